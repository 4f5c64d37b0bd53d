"""Events and repeating windows, under every method, against sums done by hand."""

from datetime import date
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp

import kermack
from kermack import KermackError, Study
from kermack.engine.dynamics import Dynamics
from kermack.engine.failures import stalled
from kermack.engine.paths import simulate_paths
from kermack.engine.stiff import stiff_paths
from kermack.model.formulas.expressions import evaluate
from kermack.model.formulas.parser import parse
from kermack.model.language.document import parse_document
from kermack.model.space import ParameterSpace
from kermack.specification.sections import Specification

METHODS = ["ode", "difference", "binomial", "gillespie"]
AGE = {"age": {"population": {"young": 300, "old": 700}}}
CAMPAIGN = {"move": "S -> V", "share": 0.3, "at": 2.5, "every": 3}


def study(events, waning=0, **sections):
    flows = {"waning": f"V -> S: {waning}"} | sections.pop("flows", {})
    initial = sections.pop("initial", {"S": "rest", "V": 0})
    return Study(population=1000, initial=initial, flows=flows, events=events, **sections)


def run(model, days=10, **options):
    return model.simulate(days=days, **options).draws.isel(draw=0)


def space_of(model, end):
    return ParameterSpace(*model._specification.runnable(), end)


def test_a_repeated_share_with_waning_by_both_ode_solvers():
    model = study({"campaign": CAMPAIGN | {"until": 8.5}}, 0.1)
    exact = sum(  # each campaign closes 30% of the gap to everybody
        300 * 0.7 ** (2 - i) * np.exp(-0.1 * (12 - at)) for i, at in enumerate((2.5, 5.5, 8.5))
    )
    assert float(run(model, 12)["V"][-1]) == pytest.approx(exact, rel=1e-7)
    space, times = space_of(model, 12), np.array([0, 2.5, 4, 8.5, 12])
    task = space, Dynamics(), space.inputs(np.zeros((0, 1))), times
    stiff = stiff_paths(*task, stalled("", {"S": 0})).recorded
    np.testing.assert_allclose(stiff, simulate_paths(*task).recorded, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_counts_happen_in_order_before_the_record_and_take_no_more_than_there_is(method):
    events = {
        "first": {"move": "S -> V", "count": {0: 100, 2: 200, 4: 5000}},
        "then": {"move": "V ->", "count": "V / 2", "at": [2]},
        "swap": {"set": {"S": "V", "V": "S + 7"}, "at": 5},
    }
    flows = {"doses": "-> C: count(100%, first)"}
    found = run(study(events, flows=flows, counters={"C": 0}), 5, method=method, runs=1)
    assert list(found["S"]) == [900, 900, 700, 700, 0, 850]
    assert list(found["V"]) == [100, 100, 150, 150, 850, 7]
    assert list(found["first"]) == [100, 0, 200, 0, 700, 0]
    assert (float(found["C"][-1]), float(found["swap"][-1])) == (1000, 7)


@settings(max_examples=10)
@given(st.sampled_from(METHODS), st.integers(0, 7))
def test_a_resumed_run_applies_each_event_once(method, pause):
    space = space_of(study({"campaign": CAMPAIGN | {"at": 0, "every": 2}}, 0.1), 8)
    dynamics, inputs, times = Dynamics(method), np.zeros((0, 16)), np.arange(9.0)
    whole = simulate_paths(space, dynamics, inputs, times)
    resume = float(pause), whole.recorded[pause, :2]
    later = simulate_paths(space, dynamics, inputs, times[pause + 1 :], resume=resume)
    np.testing.assert_allclose(later.recorded, whole.recorded[pause + 1 :], rtol=1e-6)


def test_the_laws_of_a_share_a_count_and_a_poisson_count():
    events = {
        "share": {"move": "S -> V", "share": 0.3, "at": 1},
        "count": {"move": "S ->", "count": 10.25, "at": 1},
        "arrivals": {"move": "-> V[old]", "count": "poisson(4)", "at": 1},
    }
    found = study(events, strata=AGE).simulate(days=1, method="binomial", runs=4000, seed=1).draws
    found = found.isel(time=-1)
    for key, mean, variance in (("share", 300, 210), ("count", 10.25, 3 / 16), ("arrivals", 4, 4)):
        assert float(found[key].mean()) == pytest.approx(mean, abs=4 * (variance / 4000) ** 0.5)
        assert float(found[key].var()) == pytest.approx(variance, rel=0.1)
    assert set(np.unique(found["count"])) == {10, 11}
    assert (found["S"] + found["V"] + found["count"] - found["arrivals"] == 1000).all()


def test_events_reach_groups_and_stages():
    events = {
        "moving": {"move": "*[young] -> *[old]", "count": 150, "at": 1},
        "removal": {"move": "V -> S", "count": "V / 4", "at": 2},
        "reset": {"set": {"V": {"young": 1, "old": 2}}, "at": 3},
    }
    model = study(events, "erlang(0.2, 3)", strata=AGE, initial={"S": 0, "V": "rest"})
    found = run(model, 3)
    left = 1000 * stats.gamma(3, scale=1 / 0.6).sf([1, 2])
    assert float(found["V[young]"][1]) == pytest.approx(0.15 * left[0], rel=1e-6)
    assert float(found["V"][2]) == pytest.approx(0.75 * left[1], rel=1e-6)
    assert [float(found[f"V[{age}]"][3]) for age in ("young", "old")] == pytest.approx([1, 2])


def test_dates_keep_to_the_calendar_and_a_step_on_the_day_counts():
    events = {"dose": {"move": "-> V", "count": "n", "at": date(2019, 12, 31), "every": "month"}}
    parameters = {"n": {"value": 1, "steps": {"2020-02-29": 5}}}
    found = run(study(events, start=date(2020, 1, 1), parameters=parameters), 100)["dose"]
    doses = found.to_series()[lambda x: x > 0].rename(lambda day: f"{day:%m-%d}")
    assert doses.to_dict() == {"01-31": 1, "02-29": 5, "03-31": 5}


def test_the_filter_counts_an_event_once_in_the_row_that_ends_at_it():
    events = {"dose": {"move": "S -> V", "count": 20, "at": 0, "every": 2}}
    observe = {"doses": "poisson(dose + 1)", "held": "poisson(V)"}
    rows = pd.DataFrame({"day": [1, 2, 3, 4], "doses": [1, 18, 0, 25], "held": [22, 41, 37, 66]})
    exact = stats.poisson.logpmf(rows[["doses", "held"]].T, [[1, 21, 1, 21], [20, 40, 40, 60]])
    found = study(events, observe=observe).with_data(rows).likelihood(particles=32)
    assert found.summary["log_likelihood"] == pytest.approx(exact.sum())


def test_a_share_is_estimated_for_outbreaks_fitted_together():
    days = np.arange(1, 9)
    held = [1000 * share * np.exp(-0.1 * (days - 3)) * (days >= 3) for share in (0.2, 0.6)]
    rows = pd.DataFrame({"day": [*days] * 2, "town": np.repeat(["a", "b"], 8), "y": np.ravel(held)})
    model = study(
        {"campaign": {"move": "S -> V", "share": "p", "at": 3}},
        0.1,
        parameters={"p": "uniform(0, 1)"},
        observe={"y": "normal(V, 5)"},
        fit={"by": "town", "own": ["p"]},
    )
    found = model.with_data(rows).fit(method="mle", starts=2).parameters["estimate"]
    assert list(found[["p[a]", "p[b]"]]) == pytest.approx([0.2, 0.6], abs=1e-4)


def test_scenarios_keep_the_events():
    events = {"campaign": {"move": "S -> R", "count": 1000, "at": 0, "every": 5}}
    model = Study(model="sir", events=events, measures={"masks": {"cut": "20%"}})
    result = model.scenarios(horizon=12, aftermath=0, totals=["campaign"])
    assert list(result.table["estimate"].xs("campaign", level="outcome")) == [2000, 2000]


def test_analysis_says_what_it_leaves_out():
    events = {"campaign": {"move": "S -> R", "share": 0.3, "at": 5, "every": 30}}
    result = Study(model="sir", events=events).analyze(samples=0)
    assert result.summary["r0"] == Study(model="sir").analyze(samples=0).summary["r0"]
    assert result.summary["equilibria"] is None
    assert any("leave out the events ('campaign')" in text for text in result.warnings)


@given(st.floats(-30, 30), st.integers(0, 9), st.integers(0, 9))
def test_a_window_repeats_and_may_wrap_round(time, start, end):
    phase = round(time, 3) % 10
    inside = start <= phase < end or (end < start and not end <= phase < start)
    formula = parse(f"during([{start}, {end}], every=10)")
    assert evaluate(formula, {"t": round(time, 3)}) == inside


@pytest.mark.parametrize("method", ["ode", "difference"])
def test_a_flow_runs_only_during_its_windows(method):
    flows = {"doses": "-> V: during([1, 1.25], [6.5, 0.5], every=7) + during([2, 4], clock=t/2)"}
    found = run(study({}, flows=flows), 14, method=method)
    assert float(found["V"][-1]) == pytest.approx(2 * 1.25 + 4, rel=1e-6)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('"S -> V: 0.3"', "not an event"),
        ('{ move = "S -> V", at = 1 }', "either share or count"),
        ('{ move = "S -> V", share = 30, at = 1 }', "share cannot be 30"),
        ('{ move = "S -> V", share = 0.3 }', "does not say when"),
        ('{ move = "S -> W", share = 0.3, at = 1 }', "'W' is not a compartment"),
        ('{ move = "-> V", share = 0.3, at = 1 }', "needs a source"),
        ('{ move = "S -> V", share = "q", at = 1 }', "'q' is not defined"),
        ('{ move = "S -> V", count = "waning", at = 1 }', "is a flow"),
        ('{ move = "S -> V", count = "noise(1)", at = 1 }', "cannot use it"),
        ('{ move = "S -> V", count = 1, at = "soon" }', "neither a day number nor a date"),
        ('{ move = "S -> V", count = 1, at = 1, every = 0 }', "'every' cannot be 0"),
        ('{ move = "S -> V", count = 1, at = 1, evry = 3 }', "Did you mean 'every'"),
        ('{ move = "S -> V", count = 1, at = 1, until = 3 }', "without every"),
        ('{ move = "S -> V", count = 1, at = [1, 4], every = 3 }', "twice at 4"),
        ('{ move = "S -> V", count = 1, at = -1 }', "before the model starts"),
        ('{ move = "S -> V", count = 1, at = 2020-01-01 }', "time 0 has no date"),
        ('{ move = "S -> V", count = { 2.5 = 1 } }', "quote a time"),
        ('{ move = "S -> V", share = "t / 2", at = 3 }', "exceeds 1 by 0.5 at time 3"),
        ('{ set = { S = "1 - t" }, at = 3 }', "new value in 'x' is -2 at time 3"),
    ],
)
def test_a_mistake_in_an_event_names_its_line(line, cause):
    text = f'[initial]\nS = 9\nV = 0\n[flows]\nwaning = "V -> S: 1"\n[events]\nx = {line}'
    with pytest.raises(KermackError, match=cause) as raised:
        space = ParameterSpace(*Specification.of(parse_document(text, "a.toml")).runnable(), 9)
        simulate_paths(space, Dynamics(), np.zeros((0, 1)), np.arange(10.0))
    assert raised.value.place.line == 7


def childhood_vaccination(times):
    """The example, written out for SciPy, as [time, compartment, age]."""
    people, year = np.array([20e3, 73e3, 151e3, 756e3]), 365.25
    stated = np.array([[1, 1, 1, 4], [0.3, 5, 2, 5], [0.1, 1, 12, 6], [0.1, 0.5, 1.2, 9]])
    pairs = stated * people[:, None]
    contacts = (pairs + pairs.T) / 2 / people[:, None]
    contacts /= np.abs(np.linalg.eigvals(contacts)).max()
    ageing, mu = np.array([1, 1 / 4, 1 / 10, 0]) / year, 1 / (50 * year)

    def change(_, state, season):
        s, e, i, _, _ = x = state.reshape(5, 4)
        infected = 2.8 * season * s * (contacts @ (i / x.sum(axis=0)))
        net = np.array([-infected, infected - e / 8, e / 8 - i / 5, i / 5, 0 * s])
        net += np.roll(ageing * x, 1, axis=1) - (ageing + mu) * x
        net[[0, 4], 1] += 0.6 * ageing[0] * s[0] * np.array([-1, 1])
        net[0, 0] += mu * 1e6
        return net.ravel()

    x = np.zeros((5, 4))
    x[0], x[2, 2] = [19e3, 20e3, 12e3, 10e3], 20
    x[3] = people - x.sum(axis=0)
    campaigns = [(date(y, 10, 1) - date(2020, 1, 1)).days for y in (2022, 2026, 2030)]
    visits = [(date(y, 8, 15) - date(2020, 1, 1)).days for y in range(2020, 2032)]
    edges = np.add.outer(year * np.arange(12), [7, 180, 245, 355]).ravel()
    found = {0: x}
    for start, end in pairwise(np.unique([*times, *campaigns, *visits, *edges])):
        day = (start + end) / 2 % year
        season = 1.1 if 7 <= day < 180 or 245 <= day < 355 else 0.8
        accuracy = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-14, "args": (season,)}
        x = solve_ivp(change, (start, end), x.ravel(), **accuracy).y[:, -1].reshape(5, 4)
        if end in campaigns:
            x[[0, 4]] += np.outer([-1, 1], x[0] * [0, 0.7, 0.35, 0])
        x[[0, 2], 3] += np.array([-3, 3]) * (end in visits)
        found[end] = x
    return np.array([found[time] for time in times])


def test_the_example_of_childhood_vaccination_agrees_with_scipy(root):
    found = run(kermack.load(root / "examples" / "childhood-vaccination.toml"), 4382)
    exact = childhood_vaccination(np.arange(0, 4383, 7))
    ages = "0", "1-4", "5-14", "15+"
    sizes = np.array([[found[f"{key}[{age}]"] for age in ages] for key in "SEIRV"])
    gaps = np.abs(sizes.transpose(2, 0, 1) - exact) / np.maximum(exact, 1)
    assert gaps.max() < 1e-6

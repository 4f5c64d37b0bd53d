"""Measures that are part of the fit, against simulated epidemics that SciPy solves."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import kermack
from kermack import KermackError

PEOPLE, BETA, GAMMA = 1e6, 0.4, 0.2


def infections(cuts, days, beta=BETA):
    """Each day's infections in an SIR epidemic, where `cuts` gives the cut on each day."""
    state, found = [PEOPLE - 100, 100], []
    for day in range(days):
        rate = beta * (1 - cuts(day)) / PEOPLE

        def slopes(_, x, rate=rate):
            return [-rate * x[0] * x[1], rate * x[0] * x[1] - GAMMA * x[1]]

        after = solve_ivp(slopes, (0, 1), state, rtol=1e-10, atol=1e-9).y[:, -1]
        found.append(state[0] - after[0])
        state = after
    return np.array(found)


def counts(cut=0.6, start=20, days=40, seed=1):
    cases = np.random.default_rng(seed).poisson(infections(lambda t: cut * (t >= start), days))
    return pd.DataFrame({"day": np.arange(1, days + 1), "cases": cases})


def study_of(measures, beta="uniform(0.2, 0.8)", parameters=None, **sections):
    return kermack.Study(
        population=PEOPLE,
        initial={"S": "rest", "I": 100, "R": 0},
        flows={"infection": "S -> I: beta * I / N", "recovery": f"I -> R: {GAMMA}"},
        parameters={"beta": beta, **(parameters or {})},
        observe={"cases": "poisson(infection)"},
        measures=measures,
        forecast={"process_noise": False},
        **sections,
    )


LOCKDOWN = {"cut": "beta(2, 2)", "start": 20}


@pytest.fixture(scope="module")
def fit():
    return study_of({"lockdown": LOCKDOWN}, data=counts()).fit(threads=1, draws=400)


def totals(scenarios):
    return scenarios.table.xs("infections", level="outcome")["estimate"]


def test_a_cut_that_began_during_the_data_is_estimated(fit):
    found = fit.parameters.loc["lockdown.cut"]
    assert found["lower"] < 0.6 < found["upper"]

    def means(beta, cut):
        return infections(lambda t: cut * (t >= 20), 40, beta)

    # The width that the Fisher information of the Poisson counts gives.
    at = means(BETA, 0.6)
    slopes = (np.array([means(BETA + 1e-5, 0.6), means(BETA, 0.6 + 1e-5)]) - at) / 1e-5
    sd = np.linalg.inv(slopes / at @ slopes.T)[1, 1] ** 0.5
    assert found["upper"] - found["lower"] == pytest.approx(2 * 1.96 * sd, rel=0.15)


def test_it_can_be_lifted_and_repeated_with_its_estimate(fit):
    measures = {
        "lockdown": {"end": 55},
        "reopening": {"lifts": "lockdown", "start": 45},
        "half": {"lifts": "lockdown", "start": 45, "compliance": 0.5},
        "again": {"repeats": "lockdown", "start": 60, "days": 5},
    }
    found = totals(fit.scenarios(measures=measures, horizon=30, aftermath=0, draws=100, threads=1))
    beta, cut = fit.parameters["estimate"][["beta", "lockdown.cut"]]
    for title, level in {
        "baseline": lambda t: 20 <= t < 55,
        "reopening": lambda t: 20 <= t < 45,
        "half": lambda t: (20 <= t < 55) - 0.5 * (45 <= t < 55),
        "again": lambda t: 20 <= t < 55 or 60 <= t < 65,
    }.items():
        exact = infections(lambda t, level=level: cut * level(t), 70, beta)[40:].sum()
        assert found[title] == pytest.approx(exact, rel=0.005)


def test_a_repeat_has_the_cut_of_each_draw(fit):
    measures = {"swap": {"lifts": "lockdown", "repeats": "lockdown"}}
    table = fit.scenarios(measures=measures, horizon=20, draws=50, threads=1).table
    assert np.abs(table.loc["swap", "infections"].filter(like="averted")).max() < 1e-6


def test_without_other_measures_lifting_is_compared(fit, tmp_path):
    fit.save(tmp_path / "fit.kermack")
    scenarios = kermack.load_fit(tmp_path / "fit.kermack").scenarios(horizon=10, draws=20)
    assert totals(scenarios)["lockdown_lifted"] > 2 * totals(scenarios)["baseline"]
    scenarios.write(tmp_path / "out")
    assert "estimated from the data" in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("measures", "told"),
    [
        ({"lockdown": {"end": 30}}, "changes when 'lockdown' was in force before 40"),
        ({"lockdown": {"start": 25}}, "the start of 'lockdown' is not as it was"),
        ({"lockdown": {"cut": 0.5}}, "the cut of 'lockdown' is not as it was"),
        ({"lockdown": {"fitted": False}}, "'lockdown' is part of the fit"),
        ({"masks": {"start": 5, "fitted": True}}, "'masks' was not part of the fit"),
        ({"masks": {}, "off": {"lifts": "masks"}}, "'masks' is not a fitted measure"),
    ],
)
def test_the_past_is_never_rewritten(fit, measures, told):
    with pytest.raises(KermackError, match=told):
        fit.scenarios(measures=measures, horizon=5, draws=10)


def test_an_edited_study_may_move_an_end_that_is_ahead(fit):
    edited = study_of({"lockdown": LOCKDOWN | {"end": 40}, "masks": {}}, data=counts())
    lifted = totals(fit.scenarios(horizon=10, draws=20))["lockdown_lifted"]
    assert totals(fit.scenarios(study=edited, horizon=10, draws=20))["baseline"] == pytest.approx(
        lifted
    )


def test_other_measures_keep_their_meaning():
    def unknowns(**entry):
        found = study_of({"lockdown": entry}, data=counts()).fit(method="mle", starts=2, draws=100)
        return list(found.parameters.index), " ".join(found.warnings)

    assert unknowns(cut="beta(2, 2)", start=40)[0] == ["beta"]
    assert unknowns(cut="beta(2, 2)", start=20, fitted=False)[0] == ["beta"]
    names, warnings = unknowns(cut=0.6, start=20)
    assert names == ["beta"]
    assert "give it fitted = true" in warnings


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10), st.integers(1, 15), st.sampled_from([0, 0.4, 3, 4.5, 30]))
def test_a_fitted_measure_acts_as_it_would_in_a_scenario(start, days, ramp):
    entry = {"cut": 0.5, "start": start, "days": days, "ramp": ramp, "compliance": 0.8}
    simulated = study_of({"m": entry | {"fitted": True}}, BETA).simulate(days=20).series
    total = simulated.query("variable == 'infection'")["mean"].sum()
    compared = totals(study_of({"m": entry}, BETA).scenarios(horizon=20, aftermath=0))
    assert total == pytest.approx(compared["m"], rel=1e-5)


def test_a_group_has_its_cut_estimated_by_a_parameters_name():
    # The groups never meet, so each is the SIR epidemic above.
    data = counts().assign(south=counts(cut=0, seed=2)["cases"])
    study = kermack.Study(
        strata={"region": {"population": {"north": PEOPLE, "south": PEOPLE}, "mixing": 0}},
        initial={"S": "rest", "I": 200, "R": 0},
        flows={"infection": "S -> I: beta * I / N", "recovery": f"I -> R: {GAMMA}"},
        parameters={"beta": "uniform(0.2, 0.8)", "effect": "beta(2, 2)"},
        observe={"cases": "poisson(infection[north])", "south": "poisson(infection[south])"},
        measures={"lockdown": {"cut": "effect", "start": 20, "groups": ["north"]}},
        data=data,
    )
    found = study.fit(method="mle", starts=4, draws=100, threads=1).parameters["estimate"]
    assert found["effect"] == pytest.approx(0.6, abs=0.005)


@pytest.mark.parametrize("own", [[], ["lockdown.cut"]])
def test_outbreaks_have_their_own_dates(own):
    later = counts(cut=0.3 if own else 0.6, start=25, seed=2)
    data = pd.concat([counts().assign(town="a"), later.assign(town="b")])
    outbreaks = {"b": {"lockdown.start": 25}}
    study = study_of(
        {"lockdown": LOCKDOWN}, data=data, fit={"by": "town", "own": own, "outbreaks": outbreaks}
    )
    found = study.fit(method="mle", starts=4, draws=100, threads=1).parameters["estimate"]
    truth = {"lockdown.cut[a]": 0.6, "lockdown.cut[b]": 0.3} if own else {"lockdown.cut": 0.6}
    assert found.to_dict() == pytest.approx(truth | {"beta": BETA}, abs=0.005)


def test_optimal_control_keeps_the_fitted_measure():
    study = study_of({"lockdown": LOCKDOWN}, data=counts(), fit={"draws": 100})
    controls = {"u": {"cuts": "beta", "min": 0, "max": 0.9}}
    policy = study.optimize(
        controls=controls, cost="u^2", limits={"I": 5000}, horizon=14, draws=100, threads=1
    )
    assert policy.summary["cost"] < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pmcmc", "if2", "saem", "abc", "abc-smc"])
def test_every_method_estimates_the_cut(method):
    generator, state, cases = np.random.default_rng(3), [10_000 - 100, 100], []
    for day in range(30):
        force = BETA * (1 - 0.6 * (day >= 10)) * state[1] / 10_000
        new, gone = generator.binomial(state, 1 - np.exp([-force, -GAMMA]))
        state = [state[0] - new, state[1] + new - gone]
        cases.append(new if method == "saem" else generator.poisson(new))
    data = pd.DataFrame({"day": np.arange(1, 31), "cases": cases})
    study = study_of({"lockdown": LOCKDOWN | {"start": 10}}, data=data).with_values(N=10_000)
    found = study.fit(method=method, effort=0.2, threads=1).parameters
    assert found.loc["lockdown.cut", "estimate"] == pytest.approx(0.6, abs=0.08)


@pytest.mark.parametrize(
    ("lines", "line", "told"),
    [
        ('cut = 0.5\nfitted = true\non = "I > 5"', "on =", "cannot have a trigger"),
        ("cut = 0.5\nfitted = true\nramp = 3", "ramp =", "needs a start"),
        ("cut = 0.5\nfitted = true\nstart = 3\nend = 2020-01-01", "end =", "mix a date"),
        ('cut = "wide"\nfitted = true', "cut =", "a.cut can be"),
        ('cut = 0.5\nfitted = "yes"', "fitted =", "'fitted' cannot be"),
        ('repeats = "mask"', "repeats =", "Did you mean 'masks'"),
        ('repeats = "a"', "repeats =", "'a' is not a"),
        ('repeats = "masks"\ncut = 0.5', "cut =", "takes its effect from 'masks'"),
        ('lifts = "mask"', "lifts =", "Did you mean 'masks'"),
        ('lifts = "masks"\nfitted = true', "lifts =", "Give 'masks' an end"),
        ('lifts = "masks"\nages = "65+"', "ages =", "lifted for everybody"),
        ('lifts = "masks"\n[scenarios]\nsearch = ["a"]', "search =", "only adds measures"),
    ],
)
def test_a_mistake_is_shown_on_its_line(tmp_path, lines, line, told):
    head = 'model = "sir"\n[parameters]\nwide = "normal(0.5, 0.4)"\n[measures.masks]\n[measures.a]'
    (tmp_path / "study.toml").write_text(f"{head}\n{lines}\n")
    with pytest.raises(KermackError, match=told) as caught:
        kermack.load(tmp_path / "study.toml")
    assert caught.value.place.text.startswith(line)

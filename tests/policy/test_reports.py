"""Triggers on reported counts, against answers worked out by hand or with SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kermack
from kermack import KermackError


def arrivals(observation, trigger, rate="10", **sections):
    """People arrive at a known rate, and the measure only costs 1 a day."""
    return kermack.Study(
        initial={"A": 0, "B": 1000},
        flows={"arrival": f"-> A: {rate}", "leaving": "B -> : idle"},
        parameters={"idle": 0, **sections.pop("parameters", {})},
        observe={"cases": observation},
        measures={"brake": {"set": {"idle": 0}, **trigger}},
        **sections,
    )


def days_in_force(study, horizon, **settings):
    table = study.scenarios(horizon=horizon, aftermath=0, threads=1, **settings).table
    return table.loc["brake", "cost"]["estimate"]


@pytest.mark.parametrize(
    ("observation", "condition", "first"),
    [
        ("normal(A, 0)", "reported(cases) > 45", 5),
        ("normal(A, 0)", "reported(cases, lag=3) > 45", 8),
        ("normal(A, 0)", "reported(cases, lag=2.5) > 45", 8),
        ("normal(A, 0)", "reported(cases) - reported(cases, lag=7) > 65", 7),
        ("normal(arrival, 0)", "reported(cases, days=7, lag=1) > 35", 5),
        ("normal(delayed(arrival, [0, 0, 0, 0.5, 0.5]), 0)", "reported(cases) > 7", 5),
    ],
)
def test_a_trigger_waits_for_the_reports(observation, condition, first):
    study = arrivals(observation, {"on": condition})
    assert days_in_force(study, 20, draws=10) == 20 - first


@pytest.mark.parametrize(
    ("observation", "distribution"),
    [("poisson(arrival)", stats.poisson(10)), ("negbin(arrival, 2)", stats.nbinom(2, 2 / 12))],
)
def test_noise_sets_a_trigger_off_as_often_as_it_should(observation, distribution):
    study, chance = arrivals(observation, {"on": "reported(cases) > 14"}), distribution.sf(14)
    error = np.sqrt(20 * chance * (1 - chance) / 1000)
    assert days_in_force(study, 21, draws=1000) == pytest.approx(20 * chance, abs=4 * error)


def test_a_bare_column_is_still_its_expected_value():
    assert days_in_force(arrivals("poisson(arrival)", {"on": "cases > 11"}), 20) == 0


def test_the_first_days_read_the_data_and_weekly_rows_hold_for_a_week():
    data = pd.DataFrame({"day": [7, 14, 21, 28], "cases": [7, 7, 500, 7]})
    rate = {"rate": "uniform(0.99, 1.01)"}
    trigger = {"on": "reported(cases, lag=3) > 100"}
    study = arrivals("normal(arrival, 1)", trigger, "rate", data=data, parameters=rate)
    fit = study.fit(method="mle", starts=1, draws=100, threads=1)
    assert days_in_force(fit, 14, draws=10) == 3
    with pytest.raises(KermackError, match="Write days=14"):
        fit.scenarios(
            measures={"masks": {"set": {"idle": 0}, "on": "reported(cases, days=10) > 1"}}
        )


@pytest.mark.parametrize("method", ["binomial", "ode", "gillespie"])
def test_exact_reports_change_nothing(method):
    def series(on, off):
        brake = {"cut": 0.7, "on": on, "off": off, "ramp": 4}
        study = kermack.Study(
            model="sir",
            population=2000,
            initial={"I": 10},
            observe={"ill": "normal(I, 0)", "cases": "poisson(infection)"},
            capacity={"I": 100},
            measures={"brake": brake, "masks": {"on": "infection > 8", "ramp": 2}},
            scenarios={"compare": {"both": ["brake", "masks"]}, "search": False},
        )
        found = study.scenarios(method=method, horizon=50, aftermath=0, draws=32, threads=1).series
        return found.query("variable in ['I', 'contact factor']")["mean"].to_numpy()

    expected = series("I > 40", "I < 25")
    found = series("reported(ill) > 40", "reported(ill) < 25")
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_limit_sees_the_reports_that_the_trigger_sees():
    study = arrivals("poisson(arrival)", {"on": "reported(cases) > 14"}, capacity={"cases": 14})
    decision = study.scenarios(horizon=2, aftermath=0, draws=200, search=False)._decision
    brake = decision.scenarios["brake"]
    np.testing.assert_array_equal(brake.outcome.cost, brake.series["cases"].draws[0] > 14)


@pytest.mark.parametrize(
    ("condition", "told"),
    [
        ("reported(case) > 1", "Did you mean 'cases'"),
        ("reported(cases, 3) > 1", "lag=3"),
        ("reported(cases, delay=3) > 1", "lag=3"),
        ("reported(cases, lag=beta) > 1", "numbers of days"),
        ("reported(cases, lag=-1) > 1", "cannot be -1"),
        ("reported(cases, days=0) > 1", "over 0 days"),
        ("reported(log(cases)) > 1", "takes one observed column"),
        ("reported(cases)", "must compare"),
        ("delayed(infection, 3, 1) > 5", "Put it under"),
    ],
)
def test_a_mistake_is_shown_on_its_line(tmp_path, condition, told):
    head = 'model = "sir"\n[observe]\ncases = "poisson(infection)"\n[measures.masks]'
    (tmp_path / "study.toml").write_text(f'{head}\non = "{condition}"')
    with pytest.raises(KermackError, match=told) as caught:
        kermack.load(tmp_path / "study.toml")
    assert caught.value.place.line == 5

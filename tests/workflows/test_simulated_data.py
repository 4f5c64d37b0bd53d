"""Simulated data sets, and prior predictive checks."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import kermack
from kermack import KermackError, Study

SIR = {"model": "sir", "population": 200_000, "initial": {"I": 100}}
SIR |= {"parameters": {"beta": "uniform(0.3, 0.6)"}, "observe": {"cases": "poisson(infection)"}}
DATES = pd.date_range("2021-03-07", periods=10, freq="7D")
GROUPS = {"age": {"population": {"young": 120_000, "old": 80_000}}}
STUDIES = {
    "numbered": (SIR, {"days": 50}),
    "weeks": (SIR | {"start": date(2021, 2, 28)}, {"days": 70, "every": 7}),
    "totals": (SIR | {"data": {"cumulative": ["cases"]}}, {"days": 50}),
    "dated totals with a gap, among regions": (
        SIR
        | {
            "data": {
                "file": pd.DataFrame(
                    {"when": DATES, "cases": [1, 2, 4, None, 9, 15, 22, 30, 31, 35], "area": "a"}
                ),
                "time": "when",
                "cumulative": ["cases"],
                "where": {"area": "a"},
            }
        },
        {},
    ),
    "strata": (
        {key: value for key, value in SIR.items() if key != "population"}
        | {"strata": GROUPS}
        | {"observe": {"young": "poisson(infection[young])", "old": "poisson(I[old])"}},
        {"days": 49, "every": 7},
    ),
    "outbreaks that begin apart": (
        SIR
        | {"fit": {"by": "town"}}
        | {"data": pd.DataFrame({"town": [*"aaaaaabbbb"], "date": DATES, "cases": 5})},
        {},
    ),
    "outbreaks with sizes in a column": (
        SIR
        | {"fit": {"by": "town", "outbreaks": {"N": "size"}}}
        | {
            "data": pd.DataFrame(
                {"town": [*"ab"] * 5, "date": DATES, "cases": 5, "size": [2e5, 9e5] * 5}
            )
        },
        {},
    ),
    "covariate": (
        SIR
        | {"parameters": {"beta": "uniform(0.3, 0.6)", "tested": {"column": "share"}}}
        | {"observe": {"cases": "poisson(tested * infection)"}}
        | {"data": pd.DataFrame({"date": DATES, "cases": 5, "share": [0.2, 0.9] * 5})},
        {},
    ),
}


def arrivals(**sections):
    """People arrive at a constant `rate`, so that each day's count is Poisson."""
    model = {"population": 10, "initial": {"A": "rest"}, "flows": {"arrival": "-> A: rate"}}
    return Study(**model, **{"observe": {"seen": "poisson(arrival)"}} | sections)


@pytest.mark.parametrize("name", STUDIES)
def test_the_same_study_fits_its_simulated_data_and_finds_the_truth(name):
    sections, rows = STUDIES[name]
    study = Study(**sections)
    simulated = study.simulate_data(**rows, seed=1)
    fit = study.with_data(simulated.table).fit(method="mle", starts=2, draws=200, threads=1)
    assert fit.parameters["estimate"].to_dict() == approx(simulated.parameters.to_dict(), rel=0.01)
    assert fit.summary["fits_data"]
    assert str(simulated.study) == str(study.with_data(simulated.table))


def test_each_outbreak_has_its_own_true_value():
    fit = {"by": "town", "own": ["beta"], "outbreaks": {"a": {}, "b": {}}}
    simulated = Study(**SIR, fit=fit).simulate_data({"beta[a]": 0.35}, days=40, seed=2)
    assert simulated.parameters["beta[a]"] == 0.35
    found = simulated.study.fit(method="mle", starts=2, draws=200, threads=1).parameters
    assert found["estimate"].to_dict() == approx(simulated.parameters.to_dict(), rel=0.01)


def test_simulated_counts_have_the_stated_distribution_and_follow_the_seed():
    study = arrivals(parameters={"rate": "uniform(1, 50)"})
    table = study.simulate_data({"rate": 3}, days=7 * 400, every=7).table
    assert table["time"].tolist() == list(range(7, 2801, 7))
    assert table["seen"].mean() == approx(21, abs=4 * np.sqrt(21 / 400))
    assert table["seen"].var() == approx(21, rel=0.25)
    first, again, other = (study.simulate_data(days=9, seed=seed) for seed in (1, 1, 2))
    assert first.table.equals(again.table) and not first.parameters.equals(other.parameters)


def test_a_stochastic_study_is_simulated_with_its_own_dynamics():
    study = Study(**SIR | {"observe": {"ill": "normal(I, 1e-9)"}}, fit={"method": "pmcmc"})
    ill = study.simulate_data(days=10).table["ill"]
    assert ill.to_numpy() == approx(ill.round().to_numpy(), abs=1e-6)


def test_the_prior_predictive_distribution_is_the_mixture_over_the_prior(tmp_path):
    data = pd.DataFrame({"day": [1, 2, 3], "seen": [4, 30, 9]})
    study = arrivals(parameters={"rate": "gamma(4, 0.4)"}, data=data)
    check = study.prior_predictive(draws=4000, threads=1)
    exact, draws = stats.nbinom(4, 0.4 / 1.4), check.draws["seen"].to_numpy()
    for count in (3, 9, 20):
        assert (draws <= count).mean() == approx(exact.cdf(count), abs=0.015)
    row = check.table.set_index("statistic").loc["mean"]
    totals = stats.nbinom(4, 0.4 / 3.4)
    assert row["p_value"] == approx(totals.sf(43) + totals.pmf(43) / 2, abs=0.015)
    assert check.summary["coverage"] == {"seen": approx(2 / 3)}
    assert "'Data'" in str(check.plot().to_dict())
    check.write(tmp_path)
    assert "Prior predictive check" in (tmp_path / "report.html").read_text("utf-8")


def test_draws_that_the_model_cannot_take_are_counted_and_left_out():
    parameters = {"rate": 5, "p": "uniform(0, 2)"}
    study = arrivals(parameters=parameters, observe={"seen": "binomial(20, p)"})
    check = study.prior_predictive(draws=200, days=3, threads=1)
    assert check.draws.sizes["draw"] == 100
    assert "100 of 200 draws" in check.warnings[0] and "p = 1." in check.warnings[0]
    assert check.table["observed"].isna().all() and "'Data'" not in str(check.plot().to_dict())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kermack.load("sir").simulate_data(), r"Add \[observe\]"),
        (lambda: Study(**SIR).simulate_data({"bta": 1}), "Did you mean 'beta'"),
        (lambda: Study(**SIR).simulate_data(days=7, every=7), "make 1 rows"),
        (lambda: Study(**SIR).prior_predictive(draws=0), "'draws' cannot be 0"),
        (lambda: Study(**SIR, fit={"by": "town"}).simulate_data(), "names no outbreaks"),
        (lambda: Study(**STUDIES["covariate"][0]).simulate_data(days=9), "leave out days"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises(KermackError, match=message):
        call()


def test_pooled_priors_are_simulated_through_their_parents():
    parameters = {"typical": "normal(100, 4)", "rate": "normal(typical, 3)"}
    study = arrivals(parameters=parameters, observe={"seen": "normal(arrival, 1e-6)"})
    seen = study.prior_predictive(draws=2000, days=2, threads=1).draws["seen"]
    assert (float(seen.mean()), float(seen.std())) == approx((100, 5), abs=0.25)
    simulated = study.simulate_data({"typical": 50}, days=2)
    assert simulated.parameters.to_dict() == approx(
        {"typical": 50, "rate": simulated.table["seen"][0]}
    )
    assert simulated.parameters["rate"] < 65

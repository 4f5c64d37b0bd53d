"""Gamma white noise on a rate, against the laws that follow from it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from kermack import KermackError, Study

RUNS = 4000
AGE = {"age": {"population": {"young": 500, "old": 500}}}


def study(flows, **sections):
    return Study(initial={"A": 1000, "B": 0}, flows=flows, **sections)


def last(model, **options):
    options = {"days": 1, "method": "binomial", "runs": RUNS, "seed": 1} | options
    return model.simulate(**options).draws.isel(time=-1)


@pytest.mark.parametrize(("dt", "unit", "days"), [(1, "day", 1), (0.1, "day", 1), (1, "week", 7)])
def test_arrivals_are_negative_binomial_whatever_the_step_and_the_unit(dt, unit, days):
    model = study({"arrival": "-> B: 20 * noise(0.5)"}, time_unit=unit)
    arrived = last(model, dt=dt, days=days)["B"].values
    law, values = stats.nbinom(4, 4 / 24), np.arange(100)
    gap = np.abs((arrived[:, None] <= values).mean(axis=0) - law.cdf(values)).max()
    assert gap < 1.63 / RUNS**0.5


def test_survival_has_the_mean_of_breto_and_ionides():
    left = last(study({"loss": "A -> B: 2 * noise(0.7)"}), dt=0.25)["A"]
    exact = 1000 * (1 + 2 * 0.49) ** (-1 / 0.49)
    assert float(left.mean()) == pytest.approx(exact, abs=4 * float(left.std()) / RUNS**0.5)


def test_noise_is_independent_unless_it_is_written_once():
    own, shared = "-> B: 1e4 * noise(0.3)", "-> B: 1e4 * weather"
    flows = {"a": own, "b": own, "c": shared, "d": shared}
    found = last(study(flows, strata=AGE, derived={"weather": "noise(0.3)"}))
    keys = ["a[young]", "a[old]", "b[young]", "c[young]", "c[old]", "d[young]"]
    exact = np.eye(6)
    exact[3:, 3:] = 1
    np.testing.assert_allclose(np.corrcoef([found[key] for key in keys]), exact, atol=0.06)


@pytest.mark.parametrize("method", ["ode", "difference"])
def test_a_deterministic_method_holds_it_at_1_and_says_so(method):
    result = study({"loss": "A -> B: 2 * noise(0.7)"}).simulate(days=1, method=method)
    assert float(result.draws["A"].isel(draw=0)[-1]) == pytest.approx(1000 * np.exp(-2), rel=1e-6)
    assert any("held at its mean" in text for text in result.warnings)


def test_no_noise_leaves_the_draws_as_they_were():
    quiet = study({"loss": "A -> B: 2 * noise(s)"}, parameters={"s": 0})
    assert (last(quiet, runs=32)["A"] == last(study({"loss": "A -> B: 2"}), runs=32)["A"]).all()


def test_gillespie_refuses_it():
    with pytest.raises(KermackError, match="moves several at once"):
        last(study({"loss": "A -> B: noise(0.7)"}), method="gillespie")


def test_the_filter_finds_the_exact_likelihood():
    rows = pd.DataFrame({"day": [1, 2, 3, 4], "y": [3, 19, 8, 12]})
    model = study({"arrival": "-> B: 20 * noise(0.5)"}, observe={"y": "binomial(arrival, 0.5)"})
    found = model.with_data(rows).likelihood(particles=5000, seed=1).summary["log_likelihood"]
    assert found == pytest.approx(stats.nbinom(4, 4 / 14).logpmf(rows["y"]).sum(), abs=0.1)


def test_r0_takes_its_mean():
    flows = {"infection": "S -> I: beta * I / N * noise(0.2)"}
    noisy, plain = (Study(model="sir", **x).analyze(samples=0) for x in ({"flows": flows}, {}))
    assert noisy.summary["r0"] == plain.summary["r0"]

"""Limits of detection, narrow normals, and the families beyond counts in every kind of fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kermack
from kermack import KermackError
from kermack.inference.problem.incomplete import thinned, widened
from kermack.model.formulas.expressions import evaluate


def study_of(observed, values, **sections):
    frame = pd.DataFrame({"day": np.arange(1, len(values) + 1), "y": values})
    sections = {"initial": {"A": 9}, "flows": {"arrive": "-> A: 0"}} | sections
    return kermack.Study(observe={"y": observed}, data=frame, **sections)


def filtered(study, particles=16):
    return study.likelihood(particles=particles, replicates=2, threads=1)


@pytest.mark.parametrize(
    ("observed", "values", "expected"),
    [
        (
            "lognormal(60, 0.5, limit=50)",
            [0, 25, 50, 80],
            3 * stats.lognorm(0.5, scale=60).logcdf(50) + stats.lognorm(0.5, scale=60).logpdf(80),
        ),
        ("lognormal(0, 0.5, limit=50)", [0, 0], 0),
        ("normal(2, 1, limit=1.5)", [-3, 2.5], stats.norm.logcdf(-0.5) + stats.norm.logpdf(0.5)),
        ("poisson(4, limit=3)", [0, 3], stats.poisson.logcdf(2, 4) + stats.poisson.logpmf(3, 4)),
        ("rounded_normal(3000, 900)", ["<2000", "0"], stats.norm(3000, 900).logcdf([1999.5, 0.5])),
    ],
)
def test_the_filter_takes_an_undetected_value_as_censored(observed, values, expected):
    found = filtered(study_of(observed, values)).log_likelihood
    assert found == pytest.approx(np.sum(expected), abs=1e-8)


def test_a_lognormal_value_of_zero_asks_for_the_limit():
    with pytest.raises(KermackError, match=r"(?s)'y' is 0 at.*limit=50"):
        filtered(study_of("lognormal(60, 0.5)", [3.5, 0]))


def test_a_limit_must_be_a_number():
    with pytest.raises(KermackError, match="limit of detection must be a number"):
        filtered(study_of("lognormal(60, 0.5, limit=A)", [3.5, 1]))


@pytest.mark.parametrize("sd", ["sqrt(arrive)", "sqrt(arrive) + 1e-18", "1e-9"])
def test_a_narrow_normal_on_counts_runs_and_names_the_rounded_normal(sd):
    study = study_of(f"normal(arrive, {sd})", [0, 1, 0], flows={"arrive": "-> A: 1"})
    result = filtered(study, particles=200)
    assert np.isfinite(result.log_likelihood)
    assert any("rounded_normal(mean, sd)" in warning for warning in result.warnings)


def test_a_normal_that_is_wide_enough_gets_no_warning():
    study = study_of("normal(arrive, sqrt(arrive + 1))", [0, 1, 0], flows={"arrive": "-> A: 1"})
    assert not any("rounded" in warning for warning in filtered(study).warnings)


@pytest.mark.parametrize(
    "observed", ["rounded_normal(m, 4)", "lognormal(m, 0.2)", "betabinomial(100, m / 100, 300)"]
)
def test_each_family_is_fitted_checked_and_forecast(observed):
    values = np.random.default_rng(0).normal(20, 4, 30).round()
    study = study_of(observed, values, parameters={"m": "uniform(5, 60)"})
    forecast = study.fit(method="mle", starts=1, draws=200, threads=1).forecast(horizon=3)
    assert forecast.summary["fits_data"]
    assert np.median(forecast.draws["y"].to_numpy()[-1]) == pytest.approx(values.mean(), abs=1.5)


def arguments_at_first_row(observation):
    return [float(evaluate(x, {"t": 1.0})) for x in observation.arguments]


def test_a_thinned_rounded_normal_has_the_moments_of_a_thinned_count():
    observation = study_of("rounded_normal(200, 30)", [1])._specification.model.observations["y"]
    generator = np.random.default_rng(0)
    seen = generator.binomial(generator.normal(200, 30, 100_000).round().astype(int), 0.3)
    found = arguments_at_first_row(thinned(observation, np.ones(1), np.array([0.3])))
    assert found == pytest.approx([seen.mean(), seen.std()], rel=0.01)


def test_an_incomplete_lognormal_row_is_as_uncertain_as_its_nowcast():
    observation = study_of("lognormal(200, 0)", [1])._specification.model.observations["y"]
    wider = widened(observation, np.ones(1), np.array([400.0]), np.array([100.0]))
    spread = stats.lognorm(arguments_at_first_row(wider)[1])
    assert spread.std() / spread.mean() == pytest.approx(0.2)

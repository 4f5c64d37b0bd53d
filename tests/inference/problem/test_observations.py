"""Each distribution for observations against SciPy, in the kernel and as noise."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kermack
from kermack.engine.dynamics import Dynamics
from kermack.inference.problem.objective import Objective
from kermack.model.formulas.expressions import evaluate, name
from kermack.model.observations import FAMILIES


def negbin(mean, k):
    return stats.nbinom(k, k / (k + mean))


def rounded_normal(mean, sd):
    edges = stats.norm(mean, sd).cdf(np.arange(200) + 0.5)
    return stats.rv_discrete(values=(np.arange(200), np.diff(edges, prepend=0)))


def study_of(observed, **sections):
    flows = {"arrive": "-> A: 0"}
    return kermack.Study(initial={"A": 9}, flows=flows, observe={"y": observed}, **sections)


def log_likelihood(observed, values):
    frame = pd.DataFrame({"day": np.arange(1, len(values) + 1), "y": values})
    problem = study_of(observed, data=frame)._specification.problem()
    return Objective(problem, "likelihood", Dynamics(), 1).log_likelihood(np.zeros((0, 1)))[0]


@pytest.mark.parametrize(
    ("observed", "exact", "values"),
    [
        ("poisson(3.5)", stats.poisson(3.5), [0, 1, 40]),
        ("poisson(1e7)", stats.poisson(1e7), [9_998_000, 10_003_000]),
        ("poisson(0)", stats.poisson(0), [0, 0]),
        ("poisson(0)", stats.poisson(0), [0, 1]),
        ("negbin(20, 0.3)", negbin(20, 0.3), [0, 7, 900]),
        ("negbin(1e6, 50)", negbin(1e6, 50), [800_000, 1_200_000]),
        ("negbin(20, 1e30)", stats.poisson(20), [12, 25]),
        ("negbin(0, 5)", stats.poisson(0), [0, 0]),
        ("negbin(0, 5)", stats.poisson(0), [3, 0]),
        ("binomial(206, 0.02)", stats.binom(206, 0.02), [0, 4, 206]),
        ("binomial(5, 1)", stats.binom(5, 1), [5, 5]),
        ("binomial(5, 0)", stats.binom(5, 0), [0, 0]),
        ("binomial(5, 0.5)", stats.binom(5, 0.5), [2, 6]),
        ("normal(-2, 0.3)", stats.norm(-2, 0.3), [-2.5, 0.1]),
        ("normal(3, 0)", stats.randint(3, 4), [3, 3]),
        ("normal(3, 0)", stats.randint(3, 4), [3, 4]),
        ("rounded_normal(2.2, 3)", rounded_normal(2.2, 3), [0, 1, 2, 12]),
        ("rounded_normal(-1, 0.7)", rounded_normal(-1, 0.7), [0, 1]),
        ("rounded_normal(3.2, 0)", stats.randint(3, 4), [3, 3]),
        ("rounded_normal(0, 0)", stats.randint(0, 1), [0, 0]),
        ("lognormal(40, 0.7)", stats.lognorm(0.7, scale=40), [0.01, 38, 5000]),
        ("betabinomial(50, 0.2, 7)", stats.betabinom(50, 1.4, 5.6), [0, 9, 50]),
        ("betabinomial(50, 0.2, 1e30)", stats.binom(50, 0.2), [9, 11]),
        ("betabinomial(5, 0, 2)", stats.binom(5, 0), [0, 0]),
        ("betabinomial(5, 1, 2)", stats.binom(5, 1), [5, 4]),
        ("betabinomial(5, 0.5, 2)", stats.binom(5, 0.5), [2, 6]),
        ("betabinomial(0, 0.5, 2)", stats.randint(0, 1), [0, 0]),
    ],
)
def test_a_log_likelihood_is_scipys_and_never_undefined(observed, exact, values):
    density = getattr(exact, "logpmf", None) or exact.logpdf
    assert log_likelihood(observed, values) == pytest.approx(density(values).sum(), abs=2e-6)


@pytest.mark.parametrize(
    "observed",
    [
        *("poisson(-1)", "negbin(1, -1)", "binomial(5, 2)", "normal(1, -1)"),
        *("rounded_normal(1, -1)", "betabinomial(5, 2, 1)", "betabinomial(5, 0.5, -1)"),
    ],
)
def test_arguments_out_of_range_are_impossible(observed):
    assert log_likelihood(observed, [0, 0]) == -np.inf


@pytest.mark.parametrize(
    ("observed", "exact"),
    [
        ("poisson(3.5)", stats.poisson(3.5)),
        ("negbin(20, 2)", negbin(20, 2)),
        ("binomial(A, 0.3)", stats.binom(9, 0.3)),
        ("normal(A, 2)", stats.norm(9, 2)),
        ("rounded_normal(A, 6)", rounded_normal(9, 6)),
        ("lognormal(A, 0.5)", stats.lognorm(0.5, scale=9)),
        ("betabinomial(A, 0.25, 4)", stats.betabinom(9, 1, 3)),
    ],
)
def test_noise_has_the_stated_distribution(observed, exact):
    draws = study_of(observed).simulate(days=1, runs=20_000).draws["y"][1].to_numpy()
    below = np.searchsorted(np.sort(draws), draws, side="right") / len(draws)
    # Kolmogorov's bound at a level of 0.001.
    assert np.abs(below - exact.cdf(draws)).max() < 1.95 / len(draws) ** 0.5


def test_a_rounded_normal_keeps_its_digits_in_the_tails_and_at_any_spread():
    generator = np.random.default_rng(0)
    sd = 10 ** generator.uniform(-6, 9, 300)
    y = generator.integers(0, 50, 300) * 1.0
    mean = y + sd * generator.standard_normal(300) * 10 ** generator.uniform(-1, 3, 300)
    formula = FAMILIES["rounded_normal"].log_density(*map(name, ["y", "unused", "mean", "sd"]))
    found = evaluate(formula, {"y": y, "mean": mean, "sd": sd})
    with mpmath.workdps(60):
        for count, m, s, value in zip(y, mean, sd, found, strict=True):
            high = (mpmath.mpf(count) + 0.5 - m) / s
            low = high - 1 / mpmath.mpf(s) if count else -mpmath.inf
            low, high = (-high, -low) if low > 0 else (low, high)
            exact = float(mpmath.log(mpmath.ncdf(high) - mpmath.ncdf(low)))
            assert value == pytest.approx(exact, rel=1e-9, abs=1e-9)


def test_a_count_that_a_rounded_normal_with_no_spread_misses_has_a_finite_probability():
    assert log_likelihood("rounded_normal(0, 0)", [0, 7]) == pytest.approx(np.log(1e-18))


@pytest.mark.parametrize(
    ("observed", "exact", "bound"),
    [
        ("rounded_normal(7, 3)", rounded_normal(7, 3), 4),
        ("betabinomial(30, 0.25, 4)", stats.betabinom(30, 1, 3), 4),
        ("lognormal(7, 0.6)", stats.lognorm(0.6, scale=7), 4.5),
    ],
)
def test_a_censored_row_has_the_probability_of_its_bounds(observed, exact, bound):
    density = getattr(exact, "logpmf", None) or exact.logpdf
    expected = exact.logcdf(bound) + density(9)
    assert log_likelihood(observed, ["<5", "9"]) == pytest.approx(expected, abs=1e-8)

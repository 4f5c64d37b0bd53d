"""The binomial sampler against the exact distribution, on both sides of each switch of method."""

import numba
import numpy as np
import pytest
from scipy import special, stats

from kermack.engine.dynamics import Dynamics
from kermack.engine.kernels.binomial import QUEUE_SIZE, finish_draws, start_draws
from kermack.engine.kernels.binomial_quantile import EXPANSION_FROM, expansion
from kermack.engine.kernels.simd import bits_of
from kermack.engine.paths import simulate_paths
from kermack.model.space import ParameterSpace

SIZES = [1, 2, 7, 30, 39, 40, 41, 60, 100, 301, 10**3, 10**5, 10**7, 10**9]
# A sum of masses is mirrored above one half.
CHANCES = [1e-9, 1e-6, 1e-3, 0.05, 0.3, 0.4999, 0.5]


def cases():
    for n in SIZES:
        switch = [EXPANSION_FROM / n * side for side in (0.999, 1.001, 1.5, 2.4, 15)]
        low = {p for p in [*CHANCES, *switch] if p <= 0.5}
        yield n, sorted(low | {1 - p for p in low})


@pytest.fixture(scope="module")
def draw(model):
    study = model({"A": "n", "B": 0}, "move = A -> B: p", parameters={"n": 1, "p": 0.5})
    space = ParameterSpace(*study._specification.runnable(), 1.0)
    dynamics = Dynamics("binomial", probability="linear")

    def draw(n, p, count, seed):
        inputs = np.array(np.broadcast_arrays(np.atleast_1d(n), p), float)
        return simulate_paths(space, dynamics, inputs, np.ones(1), runs=count, seed=seed).columns[
            "B"
        ][0]

    return draw


@pytest.mark.parametrize("count", [30_000, pytest.param(2_000_000, marks=pytest.mark.slow)])
def test_draws_follow_the_exact_distribution(draw, chance_of_fit, count):
    p_values = {}
    for n, ps in cases():
        for p in ps:
            draws = draw(n, p, count, seed=len(p_values))
            assert 0 <= draws.min() <= draws.max() <= n
            assert not (draws % 1).any()
            # SciPy's quantiles are sounder on the side of the rarer outcome.
            rarer, probability = (draws, p) if p <= 0.5 else (n - draws, 1 - p)
            p_values[n, p] = chance_of_fit(rarer, stats.binom(n, probability), bins=30)
    worst = min(p_values, key=p_values.get)
    assert p_values[worst] > 0.001 / len(p_values), worst
    assert np.mean(np.array(list(p_values.values())) < 0.05) < 0.1


@numba.njit(error_model="numpy")
def _draw_blocks(blocks, queue):
    lanes, queued = blocks.shape[1] // 4, 0
    for memory in blocks:
        length = start_draws(memory, lanes, 3 * lanes, 0, lanes, 2 * lanes, bits_of(0.0), queue, 0)
        finish_draws(memory, queue, length)
        queued += length
    return queued


def key_of(u):
    """Undoes SplitMix64's hash, to give a draw the uniform number on the grid next to u."""
    bits = np.floor(u * 2.0**52).astype(np.uint64) << np.uint64(12)
    for shift, factor in ((31, 0x94D049BB133111EB), (27, 0xBF58476D1CE4E5B9), (30, 1)):
        bits = bits ^ (bits >> np.uint64(shift)) ^ (bits >> np.uint64(2 * shift))
        bits = bits * np.uint64(pow(factor, -1, 2**64))
    return bits.view(float)


def quantiles(n, p, u):
    """The draws for chosen uniform numbers, and the share that single precision left open."""
    n, p, u = np.broadcast_arrays(n, p, u)
    shape = -(-len(u) // 64), 64
    blocks = np.hstack([np.resize(x, shape) for x in (n, p, key_of(u), u)])
    queued = _draw_blocks(blocks, np.full(QUEUE_SIZE, np.nan))
    return blocks[:, -64:].ravel()[: len(u)], queued / len(u)


def random_cases(generator, count, decades):
    mean = 10 ** (generator.uniform(*decades, count))
    n = np.ceil(2 * mean * 10 ** (7 * generator.random(count) ** 4))
    return n, mean / n


@pytest.mark.parametrize("count", [20_000, pytest.param(1_000_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("decades", [(-3, 1), (0.7, 1.7), (1.5, 4), (4, 7)])
def test_a_draw_steps_up_exactly_where_scipys_distribution_does(decades, count):
    """An error bound that is too small would settle one side of a step wrongly."""
    generator = np.random.default_rng(0)
    count //= 10 if decades[1] > 4 else 1
    n, p = random_cases(generator, count, decades)
    k = np.floor(n * p + np.sqrt(n * p + 1) * 2.5 * generator.standard_normal(count)).clip(0, n - 1)
    below, above = stats.binom.cdf(k, n, p), stats.binom.sf(k, n, p)
    tail = np.minimum(below, above)
    # For counts under 40, SciPy's own error grows with n.
    gap = (1e-8 + 2e-16 * n * (k < 40)) * tail + 2.0**-51
    step = np.where(below < 0.5, below, 1 - above)
    n, p, k, step, gap = (x[tail > 1e-13] for x in (n, p, k, step, gap))
    for u, expected in ((step - gap, k), (step + gap, k + 1)):
        distinct = stats.binom.pmf(expected, n, p) > 4 * gap
        np.testing.assert_array_equal(quantiles(n, p, u)[0][distinct], expected[distinct])
        # Taking p from 1 must lose none of its digits.
        distinct &= p > 1e-3
        mirrored = n - quantiles(n, 1 - p, 1 - u)[0]
        np.testing.assert_array_equal(mirrored[distinct], expected[distinct])


def test_draws_are_scipys_quantiles_and_few_need_double_precision():
    generator = np.random.default_rng(1)
    n, p = random_cases(generator, 50_000, (-2, 5))
    p, u = np.where(generator.random(len(p)) < 0.3, 1 - p, p), generator.random(len(p))
    draws, queued = quantiles(n, p, u)
    assert (stats.binom.cdf(draws - 1, n, p) < u).all() & (u <= stats.binom.cdf(draws, n, p)).all()
    assert queued < 0.005


@pytest.mark.parametrize("n", [1, 30, 45, 1000, 10**6, 2**52])
@pytest.mark.parametrize("mean", [1e-12, 0.4, 9.9, 10.1, 15, 400])
def test_the_far_tails_on_either_side(n, mean):
    tails = 2.0 ** -np.arange(2, 52.1, 0.125) // 2.0**-52 * 2.0**-52 - 2.0**-53
    p = min(mean / n, 0.5)
    low, high = quantiles(float(n), p, tails)[0], quantiles(float(n), p, 1 - tails)[0]
    exact, slack = stats.binom(n, p), 1 + 1e-9
    assert (exact.cdf(low - 1) < tails * slack).all() & (tails < exact.cdf(low) * slack).all()
    assert (exact.sf(high) < tails * slack).all() & (tails < exact.sf(high - 1) * slack).all()


def test_a_few_failures_among_very_many_trials():
    n, q, u = 2.0**52, 2.0**-46, np.random.default_rng(2).random(2000)
    np.testing.assert_array_equal(n - quantiles(n, 1 - q, u)[0], stats.poisson.ppf(1 - u, n * q))


@pytest.mark.parametrize("variance", [*(EXPANSION_FROM * 1.2 ** np.arange(12)), 300, 3000])
def test_the_series_errs_by_under_two_thirds_of_its_bound(variance):
    for p in [1e-9, 1e-3, 0.01, 0.03, *np.linspace(0.05, 0.5, 10)]:
        n = np.ceil(variance / p / (1 - p))
        k = np.arange(1, min(n, 3 * variance + 100) + 1)
        below, above = stats.binom.cdf(k - 1, n, p), stats.binom.sf(k - 1, n, p)
        z = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
        possible = abs(z) < 8.3
        offset, bound = expansion.py_func(z[possible], p, np.sqrt(n * p * (1 - p)))
        assert (abs(n * p + offset - k[possible]) < bound / 1.5).all()


def test_the_numbers_of_a_failed_run_neither_hang_nor_disturb_other_runs():
    odd = [np.nan, np.inf, -np.inf, -3, 0, 5e-324, 1e-300, 0.5, 1, 1.5, 77.7, 1e39, 1e308]
    n, p, u = (x.ravel() for x in np.meshgrid(odd, odd, [1e-15, 0.3, 1 - 1e-15]))
    sound = np.resize([20.0, 5000.0], len(n)), np.full(len(n), 0.3), u
    mixed = (np.column_stack(pair).ravel() for pair in zip((n, p, u), sound, strict=True))
    np.testing.assert_array_equal(quantiles(*mixed)[0][1::2], quantiles(*sound)[0])


def test_the_test_would_notice_a_bias_of_one_percent(chance_of_fit):
    draws = np.random.default_rng(0).binomial(100, 0.303, 30_000)
    assert chance_of_fit(draws, stats.binom(100, 0.3)) < 1e-6


def test_runs_that_use_different_methods_do_not_disturb_each_other(draw):
    generator = np.random.default_rng(0)
    n, p = np.floor(10 ** generator.uniform(0, 6, 50_000)), generator.beta(0.3, 0.3, 50_000)
    draws = draw(n, p, len(n), seed=1)
    ranks = stats.binom.cdf(draws, n, p) - generator.random(len(n)) * stats.binom.pmf(draws, n, p)
    assert stats.kstest(ranks, "uniform").pvalue > 0.001
    assert abs(np.corrcoef(ranks[1:], ranks[:-1])[0, 1]) < 4 / len(n) ** 0.5
    assert draw(n[777], p[777], 778, seed=1)[777] == draws[777]


@pytest.mark.parametrize(("n", "p"), [(0, 0.4), (9, 0), (9, 1), (10**15, 0), (10**15, 1)])
def test_certain_outcomes(draw, n, p):
    assert set(draw(n, p, 100, seed=0)) == {n * p}

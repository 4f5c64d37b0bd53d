"""Gamma draws against SciPy's distribution."""

import numba
import numpy as np
import pytest
from scipy import stats

from kermack.engine.kernels.gamma import gamma
from kermack.engine.kernels.rng import subkey
from kermack.engine.kernels.simd import WIDTH, bits_of, lane_numbers, load, store

DRAWS = 2**17


@numba.njit(error_model="numpy")
def _fill(shapes, seed, out):
    for i in range(0, len(out), WIDTH):
        store(out, i, gamma(load(shapes, i), subkey(bits_of(seed), lane_numbers() + i)))


def draws(shapes, seed=1.0):
    out = np.empty(DRAWS)
    _fill(np.resize(np.asarray(shapes, dtype=float), DRAWS), seed, out)
    return out


@pytest.mark.parametrize("shape", [0.03, 0.4, 0.999, 1, 1.7, 12, 3000, 1e9, 1e18])
def test_draws_follow_the_gamma_distribution(shape):
    exact = stats.gamma(shape) if shape < 1e12 else stats.norm(shape, shape**0.5)
    assert stats.kstest(draws(shape), exact.cdf).pvalue > 1e-4


@pytest.mark.parametrize("shape", [1e-3, 1e-5, 1e-300])
def test_tiny_shapes_have_the_right_upper_tail(shape):
    drawn = draws(shape)
    assert (drawn >= 0).all()
    for level in (1e-200, 1e-20, 0.01, 1):
        above = int((drawn > level).sum())
        assert stats.binomtest(above, DRAWS, stats.gamma.sf(level, shape)).pvalue > 1e-4


def test_shapes_at_the_edges():
    drawn = draws([0, -0.0, 5e-324, np.inf, -1, np.nan, 1e308])[:7]
    np.testing.assert_array_equal(drawn, [0, 0, 0, np.inf, np.nan, np.nan, 1e308])


def test_a_draw_does_not_depend_on_the_lanes_beside_it():
    np.testing.assert_array_equal(draws([2.5, 0.1, np.nan, 1])[::4], draws(2.5)[::4])

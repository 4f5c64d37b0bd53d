"""Block structure, the Laplace approximation and the search, on normal densities."""

import numpy as np
import pytest
from pytest import approx

from kermack.numerics.blocks import find_partition, laplace_approximation
from kermack.numerics.logdensity import LogDensity
from kermack.numerics.newton import ascend
from kermack.numerics.splines import Spline


def arrow(generator):
    """A precision of shuffled blocks with some shared coordinates, and each one's block or -1."""
    sizes = generator.integers(8, 16, 8)
    owners = generator.permutation(np.repeat(np.arange(-1, 8), [generator.integers(4), *sizes]))
    precision = np.eye(len(owners))
    for block in range(8):
        rows = generator.normal(0, 10, (5, len(owners))) * np.isin(owners, [block, -1])
        precision += rows.T @ rows
    return precision, owners


def normal(precision):
    def both(x):
        return -0.5 * (x * (precision @ x)).sum(axis=0), -precision @ x

    return LogDensity(lambda x, _: both(x)[0], both)


@pytest.mark.parametrize("seed", range(5))
def test_the_blocks_and_the_covariance_are_found(seed):
    generator = np.random.default_rng(seed)
    precision, owners = arrow(generator)
    density, point, ones = (
        normal(precision),
        generator.normal(size=len(owners)),
        np.ones(len(owners)),
    )
    partition = find_partition(density, point, ones, [])
    assert partition.shared.tolist() == np.flatnonzero(owners < 0).tolist()
    assert sorted(np.unique(owners[x]).tolist() for x in partition.blocks) == [
        [i] for i in range(8)
    ]
    factor = laplace_approximation(density, point, 2 * ones, partition, [])
    root, covariance = factor.times(np.diag(ones)), np.linalg.inv(precision)
    assert root @ root.T == approx(covariance, abs=1e-5)
    assert factor.sds() == approx(np.sqrt(np.diag(covariance)), rel=1e-4)
    assert factor.transpose_times(np.diag(ones)) == approx(root.T)
    assert factor.solve(root) == approx(np.diag(ones), abs=1e-9)


def test_a_chain_of_dependence_is_one_block():
    precision = 3 * np.eye(80) + np.eye(80, k=1) + np.eye(80, k=-1)
    partition = find_partition(normal(precision), np.zeros(80), np.ones(80), [])
    assert len(partition.blocks) == 1 and not len(partition.shared)


def test_the_search_finds_the_optimum_given_a_held_coordinate():
    precision, owners = arrow(np.random.default_rng(1))
    density, ones = normal(precision), np.ones(len(owners))
    partition = find_partition(density, ones, ones, [0])

    def laplace(point):
        return laplace_approximation(density, point, 2 * ones, partition, [0])

    optimum = ascend(density, laplace, (0, 3 * ones), [0], 1e-8)
    exact = -3 * np.linalg.solve(precision[1:, 1:], precision[1:, 0])
    assert optimum.converged and optimum.point == approx([3, *exact], abs=1e-4)


def test_a_spline_follows_its_function_and_is_flat_beyond():
    x = np.linspace(-5, 5, 777)
    assert Spline(np.sin, -4, 4)(x) == approx(np.sin(x.clip(-4, 4)), abs=1e-7)

"""The sampler's coordinates: exact maps, and the posteriors of pooled priors that they serve."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import kermack
from kermack.inference.mcmc import mass
from kermack.inference.mcmc.noncentring import noncentrings, pools_of
from kermack.inference.mcmc.reparameterisation import Reparameterisation
from kermack.inference.mcmc.shear import SharedShear, Shear, with_shears
from kermack.numerics.blocks import BlockFactor, Partition
from kermack.workflows.fit.problem import read_problem


def groups(values, observed, own, **parameters):
    count, days = np.shape(values)
    frame = pd.DataFrame(
        {
            "day": np.tile(np.arange(1, days + 1), count),
            "y": np.ravel(values),
            "place": np.repeat([f"p{i:02}" for i in range(count)], days),
        }
    )
    return kermack.Study(
        initial={"A": 10},
        flows={"arrive": "-> A: 1"},
        parameters=parameters,
        observe={"y": observed},
        data=frame,
        fit={"by": "place", "own": own},
    )


def random_factor(generator, partition, held=(), scale=0.1):
    shared, apart = len(partition.shared), np.isin(partition.shared, held)

    def root(size):
        return scale * (np.eye(size) + generator.normal(0, 0.3 / size**0.5, (size, size)))

    common = np.where(apart | apart[:, None], np.eye(shared), root(shared))
    responses = [generator.normal(0, 0.3, (len(x), shared)) * ~apart for x in partition.blocks]
    return BlockFactor(partition, common, tuple(root(len(x)) for x in partition.blocks), responses)


@pytest.mark.parametrize("seed", range(4))
def test_the_map_has_its_inverse_jacobian_and_chain_rule(seed):
    study = groups(
        np.ones((3, 6)),
        "normal(a * b * x * c, 1)",
        ["a", "b", "x", "wobble"],
        typical="uniform(1, 3)",
        spread="halfnormal(0.5)",
        a="lognormal(median=typical, sigma=spread)",
        b="gamma(4 * typical, 1 / spread)",
        c="beta(2, 3)",
        wobble="lognormal(median=spread / 3, sigma=0.3)",
        x={"value": 1, "drift": "wobble", "every": 2},
    )
    space, generator = read_problem(study._specification)[1].space, np.random.default_rng(seed)
    parents = [i for pool in pools_of(space) for i in pool.parents]
    shared = np.union1d(parents, list(space.priors).index("c"))
    rest = generator.permutation(np.setdiff1d(np.arange(space.size), shared))
    blocks = tuple(map(np.sort, np.array_split(rest, seed + 1)))
    factor = random_factor(generator, Partition(shared, blocks), space.held)
    mode = space.from_normal(generator.normal(0, 0.3, (space.size, 1)))[:, 0]
    steps, factor = noncentrings(space, mode, factor)
    steps = with_shears(space, mode, factor, steps)
    assert any(isinstance(step, SharedShear) for step in steps) == (len(blocks) > 1)
    for shear in (step for step in steps if isinstance(step, Shear)):
        shear.weights = generator.normal(0, 0.02, shear.weights.shape)
        shear.standard = generator.uniform(0.5, 1, shear.standard.shape)
    coordinates = Reparameterisation(factor, steps)

    points = factor.solve(mode[:, None]) + generator.standard_normal((space.size, 5))
    mapped, log_jacobians = coordinates.apply(points)
    assert coordinates.invert(mapped) == approx(points, abs=1e-7)
    ahead, behind = (
        coordinates.apply(points[:, [4]] + h * np.eye(space.size)) for h in (1e-5, -1e-5)
    )
    jacobian, by_jacobian = ((a - b) / 2e-5 for a, b in zip(ahead, behind, strict=True))
    assert np.linalg.slogdet(jacobian)[1] - factor.log_determinant() == approx(
        log_jacobians[4], abs=1e-5
    )
    gradients = generator.standard_normal(points.shape)
    pulled = coordinates.pull_back(points, gradients)[:, 4]
    assert pulled == approx(jacobian.T @ gradients[:, 4] + by_jacobian, abs=1e-5)


def test_the_mass_matrix_of_a_normal_density_is_found_from_draws_that_have_not_mixed():
    generator = np.random.default_rng(0)
    partition = Partition(np.array([0, 5]), (np.array([1, 2, 6]), np.array([3, 4])))
    truth, guess = (random_factor(generator, partition) for _ in range(2))
    root = truth.times(np.eye(7))
    draws = root @ (generator.uniform(0.7, 1.5, (7, 1)) * generator.standard_normal((7, 3000)))
    gradients = -np.linalg.solve(root @ root.T, draws)
    fitted = mass.refitted(guess, guess.solve(draws), guess.transpose_times(gradients), 3000)
    assert np.linalg.svd(fitted.solve(root))[1] == approx(np.ones(7), abs=0.01)


@pytest.mark.parametrize(
    ("count", "noise"),
    [(8, 3.0), (8, 0.02), pytest.param(70, 1.0, marks=pytest.mark.slow)],
    ids=["weak", "strong", "many"],
)
def test_a_normal_pool_has_its_exact_posterior(count, noise):
    generator = np.random.default_rng(count)
    values = generator.normal(generator.normal(1, 0.5, (count, 1)), noise, (count, 2))
    study = groups(
        values,
        f"normal(x, {noise})",
        ["x"],
        centre="normal(0, 3)",
        spread="halfnormal(1)",
        x="normal(centre, spread)",
    )
    fit = study.fit(seed=1)
    found = fit.summary["diagnostics"]
    assert found["converged"] and found["divergent_share"] < 0.01
    assert found["gradients"] < 100 * found["ess"]

    means, spreads = values.mean(axis=1), np.linspace(0.001, 4, 400)
    priors = spreads[:, None, None] ** 2 * np.eye(count) + 9
    seen = priors + noise**2 / 2 * np.eye(count)
    logs = -0.5 * (np.linalg.solve(seen, means) @ means + np.linalg.slogdet(seen)[1] + spreads**2)
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()

    def mixture(covariances, variances):
        gains = np.linalg.solve(seen, covariances[:, :, None])[:, :, 0]
        sds = np.sqrt(variances - (gains * covariances).sum(axis=1))
        return lambda x: stats.norm.cdf(x[:, None], gains @ means, sds) @ weights

    exact = {
        "spread": lambda x: np.interp(x, spreads + 0.005, np.cumsum(weights), left=0),
        "centre": mixture(np.full((len(spreads), count), 9.0), 9),
        "x[p00]": mixture(priors[:, 0], priors[:, 0, 0]),
    }
    draws = fit._fitted.problem.space.described(fit._estimate.pooled)
    for key, cdf in exact.items():
        size = min(fit.parameters["ess"][key], len(draws[key]))
        assert stats.kstest(draws[key], cdf).statistic < 1.95 / size**0.5, key

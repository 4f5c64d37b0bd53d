"""A partially non-centred parameterisation of pooled parameters and of random walks.

Where the data say little, the members of a pool, or the increments of a walk, shrink with their
estimated scale, and the posterior is Neal's funnel, which no step size suits. Full non-centring,
which multiplies each by the scale, is as bad where the data say much. So each eigenvector of the
members' covariance is moved and scaled by as much as a normal approximation says it would be. See
Papaspiliopoulos, Roberts and Sköld (2007), "A general framework for the parametrization of
hierarchical models", Statistical Science 22.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from kermack.inference.mcmc.reparameterisation import TapeWriter
from kermack.model.formulas.expressions import ZERO, Expression, apply
from kermack.model.pooling.joint import Pool
from kermack.model.space import ParameterSpace
from kermack.numerics.blocks import BlockFactor
from kermack.numerics.splines import Spline

_REACH = 8.0


class AdditiveFunction:
    """A formula of a few parameters, as its value at `mode` and a spline along each coordinate.

    Where the formula is no such sum, the non-centring is less apt and still exact.
    """

    def __init__(self, space: ParameterSpace, mode: np.ndarray, formula: Expression) -> None:
        self.at_mode = float(space.joint.evaluate([formula], mode[:, None])[0][0])
        self.splines: dict[int, Spline] = {}
        self.slopes = np.zeros(len(mode))

        def change(i: int, grid: np.ndarray) -> np.ndarray:
            points = np.repeat(mode[:, None], len(grid), axis=1)
            points[i] = grid
            return space.joint.evaluate([formula], points)[0] - self.at_mode

        for i in space.joint.coordinates_of(formula):
            self.splines[i] = Spline(partial(change, i), mode[i] - _REACH, mode[i] + _REACH)
            self.slopes[i] = np.diff(self.splines[i](mode[i] + np.array([-1e-4, 1e-4])))[0] / 2e-4

    def change(self, points: np.ndarray) -> np.ndarray:
        """The function less its value at the mode."""
        return sum((f(points[i]) for i, f in self.splines.items()), np.zeros(points.shape[1]))

    def write_change(self, writer: TapeWriter) -> np.ndarray:
        register = writer.new(1)
        for i, spline in self.splines.items():
            writer.add_spline(register[0], spline, i)
        return register


class NonCentring:
    """The bijection for `members` that have one location and scale, built at `mode`.

    It holds the `given` coordinates, and moves the `moved` ones along with the members. Given the
    former, the latter have `covariance` with the members, whose means follow them by `response`.
    """

    def __init__(
        self,
        functions: tuple[AdditiveFunction, AdditiveFunction],
        mode: np.ndarray,
        indices: tuple[np.ndarray, np.ndarray, np.ndarray],
        covariance: np.ndarray,
        response: np.ndarray,
        held: Sequence[int],
    ) -> None:
        (self.location, self.log_scale), (self.members, self.given, self.moved) = functions, indices
        variances, vectors = np.linalg.eigh(covariance[np.searchsorted(self.moved, self.members)])
        self.vectors, self.following = vectors, covariance @ vectors / variances
        # What the data say of each eigenvector, as a multiple of what the prior says.
        self.information = np.maximum(np.exp(2 * self.log_scale.at_mode) / variances - 1, 0)
        self.from_data = self.information / (1 + self.information)

        # These are linear in the given coordinates, the change of location, and 1.
        def linear(slopes: np.ndarray, by_location: float, at_mode: np.ndarray) -> np.ndarray:
            constant = at_mode - slopes @ mode[self.given]
            return vectors.T @ np.column_stack([slopes, by_location * ones, constant])

        ones, from_data = np.ones(len(variances)), self.from_data[:, None]
        # The normal approximation holds the held coordinates apart from all others.
        slopes = np.outer(~np.isin(self.members, held), ~np.isin(self.given, held))
        slopes = slopes * self.location.slopes[self.given]
        self.mean = linear(response, 0, mode[self.members])
        location = linear(0 * slopes, 1, self.location.at_mode * ones)
        tangent = linear(slopes, 0, self.location.at_mode * ones)
        # The mean at any scale is the location, and this pull of the data times the variance ratio.
        self.pull = self.mean - (1 - from_data) * tangent - from_data * location
        self.offset = location - self.mean

    def write(self, writer: TapeWriter) -> None:
        inputs = self.given, self.location.write_change(writer), writer.one
        log_scale = self.log_scale.write_change(writer)
        residuals, pull, change = registers = writer.new(3 * len(self.members)).reshape(3, -1)
        writer.add_linear(registers, np.vstack([-self.mean, self.pull, self.offset]), *inputs)
        writer.add_linear(residuals, self.vectors.T, self.members)
        writer.add_shrinkage(change, self.information, pull, residuals, log_scale)
        writer.add_linear(self.moved, self.following, change)

    def undo(self, points: np.ndarray) -> None:
        ones, information = np.ones(points.shape[1]), self.information[:, None]
        inputs = np.vstack([points[self.given], self.location.change(points), ones])
        ratio = (information + 1) / (information + np.exp(-2 * self.log_scale.change(points)))
        reached = self.vectors.T @ points[self.members] - self.mean @ inputs
        residuals = (reached - self.offset @ inputs - ratio * (self.pull @ inputs)) / np.sqrt(ratio)
        points[self.moved] -= self.following @ (reached - residuals)


def pools_of(space: ParameterSpace) -> list[Pool]:
    """The pools, and the increments of each walk whose sd is estimated as one more."""
    return space.pools + [
        Pool(
            members=tuple(range(walk.moves.start, walk.moves.stop)),
            location=ZERO,
            scale=walk.sd,
            parents=walk.sd_indices,
        )
        for walk in space.walks
        if walk.sd_indices
    ]


def noncentrings(
    space: ParameterSpace, mode: np.ndarray, factor: BlockFactor
) -> tuple[list[NonCentring], BlockFactor]:
    """The bijections of all pools, and the Laplace `factor` with what the data say of the scales.

    The factor must hold the scales' coordinates apart from the others.
    """
    shared, held, pools = factor.partition.shared, space.held, pools_of(space)
    function = cache(partial(AdditiveFunction, space, mode))
    functions = [(function(pool.location), function(apply("log", pool.scale))) for pool in pools]
    steps, upper = [], []
    for block, root, response in factor.parts():
        for pool, pair in zip(pools, functions, strict=True):
            if (inside := np.isin(block, pool.members)).any():
                indices, covariance = (block[inside], shared, block), root @ root[inside].T
                steps.append(NonCentring(pair, mode, indices, covariance, response[inside], held))
    factor = _with_information(factor, steps, held)

    # Members that are themselves shared move every block with them.
    for pool, pair in zip(pools, functions, strict=True):
        if (inside := np.isin(shared, pool.members)).any():
            covariance = factor.times(factor.transpose_times(_units(len(mode), shared)))
            parents = np.isin(shared, pool.parents)
            given = shared[parents]
            response = np.linalg.solve(covariance[given][:, parents], covariance[:, parents].T).T
            covariance = covariance[:, inside] - response @ covariance[given][:, inside]
            moved = np.setdiff1d(np.arange(len(mode)), given)
            indices, response = (shared[inside], given, moved), response[shared[inside]]
            upper.append(NonCentring(pair, mode, indices, covariance[moved], response, held))
    return upper + steps, _with_information(factor, upper, held)


def _units(size: int, indices: np.ndarray) -> np.ndarray:
    return (np.arange(size)[:, None] == indices).astype(float)


def _with_information(
    factor: BlockFactor, steps: list[NonCentring], held: list[int]
) -> BlockFactor:
    """Narrows the held coordinates by the Fisher information that the members give about them."""
    if not steps or not held:
        return factor
    shared, root = factor.partition.shared, factor.shared_root.copy()
    rows = np.ix_(places := np.searchsorted(shared, held), places)
    precision = np.linalg.inv(root[rows] @ root[rows].T)
    for step in steps:
        by_scale, by_location = step.log_scale.slopes[held], step.location.slopes[held]
        precision += 2 * np.square(step.from_data).sum() * np.outer(by_scale, by_scale)
        weight = step.from_data @ np.square(step.vectors.sum(axis=0))
        precision += (
            weight * np.exp(-2 * step.log_scale.at_mode) * np.outer(by_location, by_location)
        )
    root[rows] = np.linalg.inv(np.linalg.cholesky(precision)).T
    return replace(factor, shared_root=root)

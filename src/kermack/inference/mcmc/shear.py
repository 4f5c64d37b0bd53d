"""A shear reparameterisation, which straightens a curved ridge of the posterior.

Counts identify a few combinations of parameters, such as the growth rate, and leave the rest to
the priors. So some coordinates are nearly fixed by the others, along a curve that a sampler can
follow only in tiny steps. The map shifts these `sheared` coordinates by a fitted quadratic function
of the `free` ones. A shear preserves volume, so a poor fit costs time but cannot bias the draws.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kermack.inference.mcmc.noncentring import NonCentring
from kermack.inference.mcmc.reparameterisation import (
    Bijection,
    Reparameterisation,
    TapeWriter,
    undone,
)
from kermack.model.space import ParameterSpace
from kermack.numerics.blocks import BlockFactor
from kermack.numerics.splines import Spline

# A coordinate is sheared if its precision, given the others, is this many times its prior's.
_SHEARED_FROM = 12.0
_MOST_NONLINEAR = 18
_PENALTIES = (*10.0 ** np.arange(-6, 1), 1e6)


class Shear:
    """The shear of some of `coordinates` by the rest, which is the identity until it is fitted.

    `precision` has a row for each of the first coordinates, which may be sheared: minus the Hessian
    of the log posterior at `mode`. `scales` are the priors' sds. The ridge is taken to be quadratic
    in the `logarithms` of coordinates that have one.
    """

    def __init__(
        self,
        coordinates: np.ndarray,
        precision: np.ndarray,
        mode: np.ndarray,
        scales: np.ndarray,
        bounded: list[int],
        logarithms: Mapping[int, Spline],
    ) -> None:
        own = coordinates[: len(precision)]
        scaled = precision * np.outer(scales[own], scales[coordinates])
        sheared = _sheared_coordinates(scaled[:, : len(own)], np.isin(own, bounded))
        free = np.setdiff1d(np.arange(len(coordinates)), sheared)
        self.sheared, self.free, self.logarithms = own[sheared], coordinates[free], logarithms
        coefficients = -np.linalg.solve(precision[sheared][:, sheared], precision[sheared][:, free])
        # The ridge is straightened to its tangent at the mode, along which non-centring moves.
        intercepts = mode[self.sheared] - coefficients @ mode[self.free]
        self.tangent = np.column_stack([intercepts, coefficients])
        coupling = np.square(scaled[sheared][:, free]).sum(axis=0)
        self.nonlinear = self.free[np.argsort(-coupling, kind="stable")[:_MOST_NONLINEAR]]
        self.pairs = np.triu_indices(len(self.nonlinear))
        terms = 1 + len(self.free) + len(self.nonlinear) + len(self.pairs[0])
        self.weights = np.zeros((len(self.sheared), terms))
        self.standard = np.array([np.zeros(len(self.nonlinear)), np.ones(len(self.nonlinear))])

    def write(self, writer: TapeWriter) -> None:
        if not self.weights.any():
            return
        sources, natural = self.nonlinear.copy(), writer.new(len(self.nonlinear))
        for row, i in enumerate(self.nonlinear):
            if i in self.logarithms:
                sources[row] = writer.new(1)[0]
                writer.add_spline(sources[row], self.logarithms[i], i)
        means, sds = self.standard
        standardising = np.column_stack([np.diag(1 / sds), -means / sds])
        writer.add_linear(natural, standardising, sources, writer.one)
        products = writer.products(natural[self.pairs[0]], natural[self.pairs[1]])
        self._write_shift(writer, np.hstack([writer.one, self.free, natural, products]))

    def _write_shift(self, writer: TapeWriter, terms: np.ndarray) -> None:
        writer.add_linear(self.sheared, self.weights, terms)

    def undo(self, points: np.ndarray) -> None:
        if self.weights.any():
            points[self.sheared] -= self.weights @ self._terms(points)

    def fit(
        self, points: np.ndarray, gradients: np.ndarray, held_out: np.ndarray, effective: int
    ) -> None:
        """Fits the map anew to points of the posterior. `held_out` marks a half to judge by.

        A Newton step from a point lands on the ridge, so the fit sees next to no noise. The points
        are worth `effective` independent draws.
        """
        if min(held_out.sum(), (~held_out).sum()) <= len(self.nonlinear) or effective < 2 * len(
            self.sheared
        ):
            return
        sheared_gradients = gradients[self.sheared]
        precision = np.atleast_2d(np.cov(sheared_gradients))
        if not np.isfinite(precision).all() or np.linalg.cond(precision) > 1e14:
            return
        targets = points[self.sheared] + np.linalg.solve(precision, sheared_gradients)
        natural = self._natural(points)
        self.standard = np.array([natural.mean(axis=1), natural.std(axis=1) + 1e-12])
        terms, straight = self._terms(points), 1 + len(self.free)
        # The data see a bounded parameter's value, which levels off where its coordinate does not.
        is_linear = ~np.isin(self.free, self.nonlinear)
        # Too many slopes for these draws stay those of the tangent.
        kept = np.hstack([False, is_linear]) & (4 * is_linear.sum() > effective)
        targets -= self.tangent[:, kept] @ terms[:straight][kept]
        linear = np.flatnonzero([True, *is_linear & ~kept[1:], *[True] * len(natural)])
        products = np.arange(straight + len(natural), len(terms))
        rest = np.vstack([terms[products], targets])
        coefficients = rest @ np.linalg.pinv(terms[linear], 1e-10)
        rest -= coefficients @ terms[linear]
        weights = _ridge_regression(rest, len(products), held_out, precision)
        self.weights = np.zeros_like(self.weights)
        self.weights[:, products] = weights
        of_products, of_targets = np.vsplit(coefficients, [len(products)])
        self.weights[:, linear] = of_targets - weights @ of_products
        self.weights[:, :straight] -= self.tangent * ~kept

    def _natural(self, points: np.ndarray) -> np.ndarray:
        natural = points[self.nonlinear]
        for row, i in enumerate(self.nonlinear):
            if i in self.logarithms:
                natural[row] = self.logarithms[i](natural[row])
        return natural

    def _terms(self, points: np.ndarray) -> np.ndarray:
        natural = (self._natural(points) - self.standard[0, :, None]) / self.standard[1, :, None]
        products = natural[self.pairs[0]] * natural[self.pairs[1]]
        return np.vstack([np.ones(points.shape[1]), points[self.free], natural, products])


class SharedShear(Shear):
    """The shear of the shared coordinates. Every block follows it as the Laplace `factor` says."""

    def __init__(self, factor: BlockFactor, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._factor, shared = factor, factor.partition.shared
        shifts = np.zeros((factor.partition.size, len(self.sheared)))
        shifts[shared] = np.linalg.solve(factor.shared_root, shared[:, None] == self.sheared)
        self._moved = np.setdiff1d(np.arange(len(shifts)), self.free)
        self._following = factor.times(shifts)[self._moved]

    def _write_shift(self, writer: TapeWriter, terms: np.ndarray) -> None:
        writer.add_linear(shift := writer.new(len(self.sheared)), self.weights, terms)
        writer.add_linear(self._moved, self._following, shift)

    def undo(self, points: np.ndarray) -> None:
        points[self._moved] -= self._following @ (self.weights @ self._terms(points))

    def marginal(
        self, later: Sequence[Bijection], points: np.ndarray, gradients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points before the `later` steps, and the shared gradients as the blocks follow."""
        factor, shared, points = self._factor, self._factor.partition.shared, undone(later, points)
        pulled = Reparameterisation(factor, later).pull_back(factor.solve(points), gradients)
        pulled[shared] = np.linalg.solve(factor.shared_root.T, pulled[shared])
        return points, pulled


def with_shears(
    space: ParameterSpace, mode: np.ndarray, factor: BlockFactor, noncentrings: list[NonCentring]
) -> list[Bijection]:
    """The non-centrings, and a shear for each ridge of the Laplace `factor` at `mode`, in order.

    The shared coordinates go before the blocks, whose maps depend on them. Within each, the
    non-centring moves points in straight lines, so it goes before the shear curves them.
    """
    priors, scales = dict(enumerate(space.priors.values())), space.prior_scales(mode)
    bounded = [i for i, prior in priors.items() if np.isfinite(prior.support[1])]
    # Rates combine by multiplying, so a ridge is simplest in the logarithms of their values.
    positive = {i: p for i, p in priors.items() if p.support[0] >= 0}
    splines = {
        prior: Spline(lambda z, prior=prior: np.log(prior.value(z)), -6, 6)  # type: ignore[misc]
        for prior in set(positive.values())
    }
    logarithms = {
        i: splines[prior]
        for i, prior in positive.items()
        if np.abs(np.diff(splines[prior].coefficients, 2)).max() > 1e-9
    }
    found: list[Shear] = []
    shared = factor.partition.shared
    if len(factor.partition.blocks) > 1 and (free := ~np.isin(shared, space.held)).any():
        precision = np.linalg.inv(factor.shared_root @ factor.shared_root.T) * np.outer(free, free)
        found.append(SharedShear(factor, shared, precision, mode, scales, bounded, logarithms))
    for block, root, response in factor.parts():
        inverse = np.linalg.inv(root)
        precision = inverse.T @ inverse @ np.hstack([np.eye(len(block)), -response])
        coordinates = np.hstack([block, shared])
        found.append(Shear(coordinates, precision, mode, scales, bounded, logarithms))
    first, second = list[Bijection](), list[Bijection]()
    for step in noncentrings:
        (first if step.members[0] in shared else second).append(step)
    for shear in found:
        if len(shear.sheared) and len(shear.free):
            (first if isinstance(shear, SharedShear) else second).append(shear)
    return first + second


def _ridge_regression(
    rows: np.ndarray, count: int, held_out: np.ndarray, precision: np.ndarray
) -> np.ndarray:
    """Regresses the other rows on the first `count`, with the penalty that cross-validates best."""
    halves = [(x @ x.T, x.shape[1]) for x in (rows[:, held_out], rows[:, ~held_out])]

    def weights(gram: np.ndarray, size: int, penalty: float) -> np.ndarray:
        penalised = gram[:count, :count] + penalty * size * np.eye(count)
        return np.linalg.solve(penalised, gram[:count, count:]).T

    def error(penalty: float) -> float:
        total = 0.0
        for fitted, (judged, _) in (halves, halves[::-1]):
            residual = np.hstack([-weights(*fitted, penalty), np.eye(len(precision))])
            total += float((precision * (residual @ judged @ residual.T)).sum())
        return total

    return weights(halves[0][0] + halves[1][0], rows.shape[1], min(_PENALTIES, key=error))


def _sheared_coordinates(precision: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    """The coordinates that the data fix well, by a pivoted Cholesky elimination."""
    left, sheared = precision.copy(), []
    # One with bounds cannot follow a ridge far, so it is chosen only if no other will do.
    preference = np.where(bounded, 0.01, 1.0)
    while (informed := np.diag(left) > _SHEARED_FROM).any():
        chosen = int(np.argmax(np.diag(left) * preference * informed))
        sheared.append(chosen)
        left -= np.outer(left[chosen], left[chosen]) / left[chosen, chosen]
        left[chosen] = left[:, chosen] = 0
    return np.sort(np.array(sheared, dtype=int))

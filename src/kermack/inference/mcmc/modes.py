"""The search for the modes of a posterior, and the normal approximation at one."""

import math
from collections.abc import Iterator

import numpy as np

from kermack.inference.initialisation import prior_points
from kermack.inference.mcmc.noncentring import NonCentring, noncentrings, pools_of
from kermack.inference.mcmc.reparameterisation import Reparameterisation
from kermack.inference.problem.objective import Objective
from kermack.jobs.executor import collect
from kermack.jobs.threads import in_parallel
from kermack.numerics.bfgs import LocalOptimum, maximise
from kermack.numerics.blocks import BlockFactor, Partition, find_partition, laplace_approximation
from kermack.numerics.newton import ascend

_SCREENED_POINTS = 2048
_TOLERANCE = 1e-3
# With fewer unknowns, BFGS from all starts in one batch is quicker than Hessians are.
_HESSIANS_FROM = 30
_MOST_SCALE_UPDATES = 6


class ModeSearch:
    """Optimises a posterior with the scales of its pools and walks held fixed."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.space, self.posterior = objective, objective.space, objective.posterior
        self._parents = sorted({i for pool in pools_of(self.space) for i in pool.parents})
        self._partition: Partition | None = None

    def from_priors(self, count: int, seed: int) -> list[LocalOptimum]:
        """Local optima from the best of many points and, lest they mislead, from the first few."""
        screened = max(_SCREENED_POINTS, count)
        points = prior_points(self.space, screened, seed)
        logdensities = self.posterior.value(points)
        if not np.isfinite(logdensities).any():
            raise self.objective.impossible(np.zeros(self.space.size))
        ranked = np.argsort(-logdensities, kind="stable")[: math.ceil(count / 2)]
        chosen = np.hstack([ranked, np.setdiff1d(np.arange(screened), ranked)[: count // 2]])
        return collect("Searching for the best fit", self.optima(points[:, chosen]), count)

    def optima(self, starts: np.ndarray) -> Iterator[LocalOptimum]:
        """The local optimum from each column, of which the first must have a finite density."""
        held = self.space.held
        if self.space.size < _HESSIANS_FROM:
            return maximise(self.posterior, starts, held, _TOLERANCE)
        self.partition(starts[:, 0])
        return in_parallel(
            lambda start: ascend(self.posterior, self.laplace, start, held, 10 * _TOLERANCE),
            enumerate(starts.T),
            self.objective.threads,
        )

    def partition(self, near: np.ndarray) -> Partition:
        """The blocks of the posterior, as found near the first point that is asked about."""
        if self._partition is None:
            scales = self.space.prior_scales(near)
            # A flat walk, or a member at its pool's centre, can hide a dependence.
            point = near + 1e-3 * scales * np.sin(np.arange(len(near)) + 1.0)
            self._partition = find_partition(self.posterior, point, scales, self._parents)
        return self._partition

    def laplace(self, point: np.ndarray) -> BlockFactor:
        scales, partition = self.space.prior_scales(point), self.partition(point)
        return laplace_approximation(self.posterior, point, scales, partition, self.space.held)

    def centred(self, mode: np.ndarray) -> tuple[np.ndarray, BlockFactor, list[NonCentring]]:
        """The mode at scales that suit the data, with its Laplace factor and its non-centring.

        In non-centred coordinates, the gradient along the scales at the mode is that of their
        marginal density in the normal approximation. They climb it by Fisher scoring.
        """
        held = self.space.held
        for left in range(_MOST_SCALE_UPDATES, -1, -1):
            steps, factor = noncentrings(self.space, mode, self.laplace(mode))
            if not held or not left:
                break
            coordinates = Reparameterisation(factor, steps)
            centre = coordinates.invert(mode[:, None])
            gradient = self.posterior.value_and_gradient(mode[:, None])[1]
            move = np.zeros_like(centre)
            move[held] = coordinates.pull_back(centre, gradient)[held]
            if np.abs(move).max() < 1:
                break
            move /= max(np.abs(factor.times(move)).max(), 1)
            (optimum,) = self.optima(coordinates.apply(centre + move)[0])
            if not math.isfinite(optimum.log_density):
                break
            mode = optimum.point
        return mode, factor, steps

    def unvisited(
        self, best: LocalOptimum, others: list[LocalOptimum], draws: np.ndarray
    ) -> tuple[np.ndarray, float] | None:
        """The heaviest of the `others` that lies outside the draws, and its mass over the best's.

        The mass is that of the normal approximation. A lower mode has more if it is wide enough.
        """
        low, high, sds = draws.min(axis=1), draws.max(axis=1), draws.std(axis=1)
        found: list[tuple[np.ndarray, float]] = []

        def log_mass(optimum: LocalOptimum) -> float:
            return optimum.log_density + self.laplace(optimum.point).log_determinant()

        for other in sorted(others, key=lambda optimum: -optimum.log_density):
            point, known = other.point, [best.point, *(point for point, _ in found)]
            outside = (point < low) | (point > high)
            is_new = all((outside & (np.abs(point - x) > 3 * sds)).any() for x in known)
            if is_new and math.isfinite(other.log_density) and len(found) < 8:
                found.append((point, math.exp(min(log_mass(other) - log_mass(best), 50))))
        return max(found, key=lambda mode: mode[1], default=None)

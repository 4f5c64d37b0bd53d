"""BFGS maximisation from many starts at once, trying all step sizes of a line search in one batch.

See Nocedal and Wright (2006), Numerical Optimization, 2nd edition, chapter 6.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from kermack.numerics.logdensity import GRADIENT_GROUP, LogDensity, hessian_products

_STEP_SIZES = np.array([0, 4, 2, 1.4, 1, 0.7, 0.45, 0.25, 0.1, 0.03, 0.01, 1e-3, 1e-4, 1e-5, 1e-6])
_LONGEST_MOVE = 0.5
_PATIENCE = 3
_CURVATURE_STEP = 1e-4


@dataclass(frozen=True)
class LocalOptimum:
    """Where the search from one start ended. A start that failed has log density minus infinity."""

    start: int
    point: np.ndarray
    log_density: float
    converged: bool


def maximise(
    logdensity: LogDensity,
    starts: np.ndarray,
    held: list[int],
    tolerance: float,
    callback: Callable[[np.ndarray, np.ndarray], None] = lambda points, values: None,
) -> Iterator[LocalOptimum]:
    """Yields each start's local optimum when it is reached. No start depends on the others.

    The `held` coordinates do not move. A search has converged once three steps running gain no
    more than `tolerance`. `callback` sees the points and their log densities after each step.
    """
    free = np.delete(np.eye(len(starts)), held, axis=1)
    numbers, points = np.arange(starts.shape[1]), starts.copy()
    values, gradients = _each_alone(logdensity, points, free)
    inverses, stalls = (
        _diagonal_inverses(logdensity, points, free),
        np.zeros(len(numbers), dtype=int),
    )
    for steps_left in range(200 + 20 * len(starts), -1, -1):
        done = (stalls >= _PATIENCE) | ~np.isfinite(values) | (steps_left == 0)
        for i in np.flatnonzero(done):
            converged = bool(stalls[i] >= _PATIENCE)
            yield LocalOptimum(int(numbers[i]), points[:, i].copy(), float(values[i]), converged)
        numbers, points, stalls = numbers[~done], points[:, ~done], stalls[~done]
        gradients, inverses = gradients[~done], inverses[~done]
        if not len(numbers):
            return
        directions = (inverses * gradients[:, None, :]).sum(axis=2)
        longest = np.abs(directions).max(axis=1, initial=0, keepdims=True)
        directions /= np.maximum(longest / _LONGEST_MOVE, 1)
        candidates = points[:, :, None] + (free @ directions.T)[:, :, None] * _STEP_SIZES
        reached = logdensity.value_in_groups(candidates)
        best = reached.argmax(axis=1)
        with np.errstate(invalid="ignore"):
            stalls = np.where(reached.max(axis=1) - reached[:, 0] > tolerance, 0, stalls + 1)
        points, previous = candidates[:, np.arange(len(best)), best], gradients
        values, gradients = _each_alone(logdensity, points, free)
        callback(points, values)
        inverses = _updated(inverses, directions * _STEP_SIZES[best, None], previous - gradients)
        # Before giving up, forget the Hessian learnt so far: it may be what blocks the way.
        if (stalled := stalls == _PATIENCE - 1).any():
            inverses[stalled] = _diagonal_inverses(logdensity, points[:, stalled], free)


def _each_alone(
    logdensity: LogDensity, points: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log densities, and gradients as [point, direction], of points that share no steps."""
    values, gradients = logdensity.value_and_gradient(points.repeat(GRADIENT_GROUP, axis=1))
    return values[::GRADIENT_GROUP], gradients[:, ::GRADIENT_GROUP].T @ free


def _diagonal_inverses(logdensity: LogDensity, points: np.ndarray, free: np.ndarray) -> np.ndarray:
    """First guesses at the inverse Hessians, from the curvature along each direction."""
    curvatures = [
        (hessian_products(logdensity, point, free, _CURVATURE_STEP) * free).sum(axis=0)
        for point in points.T
    ]
    return np.eye(free.shape[1]) / np.maximum(np.abs(curvatures), 1)[:, None, :]


def _updated(inverses: np.ndarray, moves: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The BFGS update of inverse Hessians, skipped where the curvature condition fails."""
    with np.errstate(all="ignore"):
        curvature = (moves * changes).sum(axis=1)[:, None, None]
        predicted = (inverses * changes[:, None, :]).sum(axis=2)
        cross = predicted[:, :, None] * moves[:, None, :]
        scale = 1 + (predicted * changes).sum(axis=1)[:, None, None] / curvature
        outer = moves[:, :, None] * moves[:, None, :]
        updated = inverses + (scale * outer - cross - cross.swapaxes(1, 2)) / curvature
    usable = (curvature > 0) & np.isfinite(updated).all(axis=(1, 2), keepdims=True)
    return np.where(usable, updated, inverses)

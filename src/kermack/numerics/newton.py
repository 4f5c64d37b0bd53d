"""Maximisation by limited-memory BFGS, preconditioned by a Hessian that is renewed now and then.

The Hessian undoes the bad scaling of a large model, on which plain BFGS would spend a step for each
coordinate. See Nocedal and Wright (2006), Numerical Optimization, 2nd edition, section 7.2.
"""

from collections.abc import Callable

import numpy as np

from kermack.numerics.bfgs import LocalOptimum
from kermack.numerics.blocks import BlockFactor
from kermack.numerics.logdensity import LogDensity

# One vector of the engine tries four step sizes.
_STEP_SIZES = np.array([2.5, 1, 0.35, 0.1])
_LONGEST_MOVE = 0.5
_STEPS_A_HESSIAN, _MOST_HESSIANS = 15, 40


def ascend(
    logdensity: LogDensity,
    approximate: Callable[[np.ndarray], BlockFactor],
    start: tuple[int, np.ndarray],
    held: list[int],
    tolerance: float,
) -> LocalOptimum:
    """The local optimum from a numbered start. `approximate` gives the Laplace factor at a point.

    The `held` coordinates do not move. The search has converged when a step with a new Hessian is
    expected to gain under `tolerance`, or all the steps with one do.
    """
    number, point = start
    (value,), gradient = logdensity.value_and_gradient(point[:, None])
    point, converged = point[:, None], False
    for _ in range(_MOST_HESSIANS):
        if converged or not np.isfinite(value):
            break
        factor, before = approximate(point[:, 0]), value
        history: list[tuple[np.ndarray, np.ndarray]] = []
        for step in range(_STEPS_A_HESSIAN):
            gradient[held] = 0
            direction = _direction(factor, history, gradient)
            if np.vdot(direction, gradient) < 2 * tolerance / (1 + 9 * bool(step)):
                break
            direction /= max(np.abs(direction).max() / _LONGEST_MOVE, 1)
            for shortening in (1, 1e-2, 1e-4):
                tried = point + direction * (shortening * _STEP_SIZES)
                values, gradients = logdensity.value_and_gradient(tried)
                if values[best := values.argmax()] > value:
                    break
            else:
                break
            move, change = tried[:, [best]] - point, gradient - gradients[:, [best]]
            change[held] = 0
            if np.vdot(move, change) > 0:
                history.append((move, change))
            point, value, gradient = tried[:, [best]], values[best], gradients[:, [best]]
        converged = bool(value - before < tolerance)
    return LocalOptimum(number, point[:, 0], float(value), converged)


def _direction(
    factor: BlockFactor, history: list[tuple[np.ndarray, np.ndarray]], gradient: np.ndarray
) -> np.ndarray:
    """The inverse Hessian times the gradient, by the two-loop recursion."""
    weights = []
    for move, change in reversed(history):
        weights.append(np.vdot(move, gradient) / np.vdot(move, change))
        gradient = gradient - weights[-1] * change
    direction = factor.times(factor.transpose_times(gradient))
    for (move, change), weight in zip(history, reversed(weights), strict=True):
        direction += (weight - np.vdot(change, direction) / np.vdot(move, change)) * move
    return direction

"""Sequential quadratic programming (SQP) with an exact penalty (Fletcher 1987), in the unit box.

SciPy's SLSQP gives up as soon as the linearised limits contradict each other, which they do from
most starts once a model has a kink at its capacity. Here exceeding a limit has a penalty instead,
which rises until the limits are kept or plainly cannot be.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kermack.policy.control.qp import elastic_step

KEPT_WITHIN = 1e-4
_FIRST_RADIUS, _LEAST_RADIUS = 0.15, 1e-6
_FIRST_PENALTY, _HIGHEST_PENALTY = 0.1, 30.0
_LENGTHS = 0.7 ** np.arange(8)
_FAR_BELOW, _MOST_ROWS = -1.5, 2500


class CostAndConstraints(Protocol):
    """A problem whose constraints are the logs of quantities over their limits."""

    def __call__(self, scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By column, the cost and the constraints; not a number where the model broke down."""

    def linearised(self, scaled: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """For one schedule, the cost, its gradient, the constraints and their Jacobian."""


@dataclass(frozen=True)
class SqpResult:
    """Where a solve ended. `excess` is summed over the limits exceeded."""

    scaled: np.ndarray
    cost: float
    excess: float
    converged: bool
    steps: int

    @property
    def rank(self) -> tuple[float, float]:
        return round(self.excess, 3), self.cost


def solve_sqp(
    problem: CostAndConstraints,
    scaled: np.ndarray,
    diagonal: np.ndarray,
    tolerance: float,
    most_steps: int,
) -> SqpResult:
    """Minimises the cost from the schedule `scaled`, within a trust region.

    `diagonal` is a guess at that of the cost's Hessian, and sets its scale.
    """
    hessian, radius, steps = np.diag(diagonal), _FIRST_RADIUS, 0
    cost, gradient, excess, jacobian = problem.linearised(scaled)
    floor = 1e-3 * diagonal.sum()
    penalty, converged = _FIRST_PENALTY * max(abs(cost), 30 * floor), False
    highest = _HIGHEST_PENALTY * diagonal.sum()

    def merit(costs: np.ndarray | float, excesses: np.ndarray) -> np.ndarray:
        return np.nan_to_num(costs + penalty * np.maximum(excesses, 0).sum(axis=0), nan=np.inf)

    while steps < most_steps and not converged:
        steps += 1
        negligible = tolerance * max(abs(cost), floor)
        box = np.maximum(-scaled, -radius), np.minimum(1 - scaled, radius)
        rows = _within_reach(excess, jacobian, radius)
        fixed = jacobian[rows], box, penalty, 0.1 * negligible
        step, found = elastic_step(hessian, gradient, excess[rows], *fixed)
        multipliers = np.zeros(len(excess))
        multipliers[rows] = found
        now, predicted = merit(cost, excess), excess + jacobian @ step
        violating = predicted.clip(0).sum() > max(0.9 * excess.clip(0).sum(), 10 * KEPT_WITHIN)
        expected_gain = now - merit(cost + gradient @ step + step @ hessian @ step / 2, predicted)
        tried = np.clip(scaled[:, None] + step[:, None] * _LENGTHS, 0, 1)
        costs, excesses = problem(tried)
        merits = merit(costs, excesses)
        if now - merits[0] < 0.5 * expected_gain and np.isfinite(merits[0]):
            # A second-order correction, since the limits curve away from their tangents.
            shifted = (excesses[:, 0] - jacobian @ step)[rows]
            correction = elastic_step(hessian, gradient, shifted, *fixed)[0] - step
            corrected = np.clip(tried + correction[:, None] * _LENGTHS**2, 0, 1)
            tried = np.hstack([tried, corrected])
            merits = np.append(merits, merit(*problem(corrected)))
        best = np.argmin(merits)
        gain = now - merits[best]
        longest = np.abs(step).max()
        if gain > 0:
            moved, before = tried[:, best] - scaled, gradient + jacobian.T @ multipliers
            scaled = tried[:, best]
            cost, gradient, excess, jacobian = problem.linearised(scaled)
            hessian = _bfgs_update(hessian, moved, gradient + jacobian.T @ multipliers - before)
            length = _LENGTHS[best % len(_LENGTHS)]
            shrunk = max(1.5 * length * longest, radius / 4)
            radius = min(2 * radius, 0.5) if length == 1 else shrunk
        else:
            radius, hessian = longest * _LENGTHS[-1], np.diag(diagonal)
        if max(expected_gain, gain) < negligible or radius < _LEAST_RADIUS:
            converged = excess.max(initial=0) <= KEPT_WITHIN or penalty >= highest
            penalty, radius = 10 * penalty, max(radius, 0.01)
        elif violating and penalty < highest:
            penalty *= 2
    passed = float(np.maximum(excess - KEPT_WITHIN, 0).sum())
    return SqpResult(scaled, cost, passed, converged, steps)


def _within_reach(excess: np.ndarray, jacobian: np.ndarray, radius: float) -> np.ndarray:
    """The rows that a step might take over their limit."""
    rows = np.flatnonzero(excess > np.maximum(-radius * np.abs(jacobian).sum(axis=1), _FAR_BELOW))
    return rows[np.argsort(-excess[rows], kind="stable")[:_MOST_ROWS]]


def _bfgs_update(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS with Powell's damping, which keeps it positive definite."""
    expected = hessian @ step
    usual, seen = step @ expected, step @ change
    if seen < 0.2 * usual:
        share = 0.8 * usual / (usual - seen)
        change = share * change + (1 - share) * expected
    added = np.outer(change, change) / (step @ change)
    # A kink turns the gradient sharply in a short step, which says nothing about curvature.
    if not np.trace(added) < 100 * np.trace(hessian):
        return hessian
    return hessian + added - np.outer(expected, expected) / usual

"""Risk allocation: moves risk to where it saves most, as from an early peak to a late one.

Enforcing single draws fixes how the risk is allocated. Here the constraint is instead a smoothed
quantile of the violation over all draws (after Peña-Ordieres, Luedtke and Wächter 2020).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kermack.policy.control.design import SampledProblem
from kermack.policy.control.evaluation import Evaluation
from kermack.policy.control.qp import elastic_step

_MOST_STEPS, _MOST_FAILURES, _RETREATS, _GRADIENT_DRAWS = 24, 4, 5, 48
_FIRST_RADIUS, _LARGEST_RADIUS, _AIM = 0.08, 0.2, 2e-3
_WORTHWHILE = 0.01


@dataclass(frozen=True)
class Candidate:
    """A schedule with its cost and its risk over all draws.

    `quantile` is the violation of the worst draw that is not discarded: safe if at most 0. `near`
    are the draws around that one, and `smoothed` is their mean violation.
    """

    scaled: np.ndarray
    cost: float
    exceedances: int
    quantile: float
    smoothed: float
    near: np.ndarray

    @classmethod
    def of(cls, scaled: np.ndarray, outcome: Evaluation, discards: int) -> "Candidate":
        order, violation = np.argsort(-outcome.violation, kind="stable"), outcome.violation
        near, exceedances = order[discards // 3 : 5 * discards // 3 + 1], int(np.sum(violation > 0))
        quantile, smoothed = violation[order[discards]], violation[near].mean()
        return cls(scaled, outcome.costs.mean(), exceedances, quantile, smoothed, near)

    @property
    def rank(self) -> tuple[float, ...]:
        return (0, self.cost) if self.quantile <= 0 else (1, self.exceedances, self.quantile)


def allocate_risk(
    sampled: SampledProblem,
    tried: Callable[[np.ndarray], Candidate],
    first: Candidate,
    diagonal: np.ndarray,
) -> Candidate:
    """A point that is clearly better than `first`, or else `first`."""
    seen, point, derivatives = [first], first, _derivatives(sampled, first)
    radius, failures, scale = _FIRST_RADIUS, 0, diagonal.sum()

    def stepped(gradient: np.ndarray, excess: float, radius: float) -> tuple[Candidate, float]:
        box = np.maximum(-point.scaled, -radius), np.minimum(1 - point.scaled, radius)
        hessian, limit = np.diag(diagonal), (np.array([excess]), derivatives[1])
        step, (penalty,) = elastic_step(hessian, gradient, *limit, box, scale, 1e-7 * scale)
        seen.append(tried(np.clip(point.scaled + step, 0, 1)))
        return seen[-1], penalty

    while failures < _MOST_FAILURES and len(seen) <= _MOST_STEPS:
        moved, penalty = stepped(derivatives[0], point.quantile + _AIM, radius)
        gain = point.cost - moved.cost + penalty * (point.smoothed - moved.smoothed)
        if gain < 0.1 * _WORTHWHILE * abs(point.cost):
            radius, failures = radius / 2, failures + 1
        elif moved.quantile <= 0:
            radius = min(1.5 * radius, _LARGEST_RADIUS)
        if gain > 0:
            point, derivatives = moved, _derivatives(sampled, moved)
    # The steps end near the constraint, on either side. The shortest way back to safety comes last.
    for retreat in range(_RETREATS):
        if point.quantile > 0:
            excess = (point.quantile + _AIM) * 1.5**retreat
            point, _ = stepped(0 * derivatives[0], excess, _LARGEST_RADIUS)
    best = min(seen, key=lambda point: point.rank)
    worthwhile = first.quantile > 0 or best.cost < first.cost - _WORTHWHILE * abs(first.cost)
    return best if worthwhile else first


def _derivatives(sampled: SampledProblem, point: Candidate) -> tuple[np.ndarray, np.ndarray]:
    """The gradients of the cost and of the smoothed quantile of the violation."""
    chosen = point.near[np.unique(np.linspace(0, len(point.near) - 1, _GRADIENT_DRAWS).astype(int))]
    near = replace(sampled, enforced=tuple(chosen.tolist()))
    _, gradient, excess, jacobian = near.linearised(point.scaled)
    worst = excess.reshape(-1, len(chosen)).argmax(axis=0) * len(chosen) + np.arange(len(chosen))
    return gradient, jacobian[worst].mean(axis=0)[None]

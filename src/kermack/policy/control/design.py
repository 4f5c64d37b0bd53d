"""The cheapest schedule that keeps the limits in a few draws, with deterministic dynamics."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kermack.engine.simulator import Simulator, whole_vectors
from kermack.jobs.executor import distribute
from kermack.numerics.differences import finite_or_zero
from kermack.policy.control.sqp import KEPT_WITHIN, SqpResult, solve_sqp
from kermack.policy.control.system import ControlledModel, log_ratios

# The search stays this far under each limit, so that what it lets pass is still under it.
MARGIN = 2 * KEPT_WITHIN
ROUGH, FINE = 3e-4, 1e-5
_MULTI_START_STEPS, _MOST_STEPS = 40, 250
_SNAPS = (1e-2, 1e-3, 1e-4, 1e-6)


@dataclass(frozen=True)
class SampledProblem:
    """The cost and constraints of schedules, over a sample of the draws.

    The limits are kept in the `enforced` draws, by `backoff` in logs. The cost is the mean over the
    `costed` draws.
    """

    system: ControlledModel
    simulator: Simulator
    differentiated: Simulator
    enforced: tuple[int, ...]
    costed: tuple[int, ...]
    backoff: float = 0.0

    def __call__(self, scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        costs, ratios = self._costs_and_ratios(self._run(self.simulator, scaled))
        return costs, log_ratios(ratios) + (MARGIN + self.backoff)

    def linearised(self, scaled: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """The cost and constraints with their derivatives, from a run for each control interval.

        The constraints far outnumber the intervals, so forward mode is cheaper than reverse.
        """
        directions = np.eye(len(scaled))
        both = self._run(self.differentiated, scaled[:, None] + 0 * directions, directions)
        (costs, ratios), (gradient, slopes) = map(self._costs_and_ratios, np.split(both, 2, axis=1))
        excess = log_ratios(ratios[:, :1])
        with np.errstate(all="ignore"):
            # Where a ratio is clipped, its logarithm is flat.
            jacobian = np.where(excess == np.log(ratios[:, :1]), slopes / ratios[:, :1], 0)
        excess = excess[:, 0] + (MARGIN + self.backoff)
        return float(costs[0]), finite_or_zero(gradient), excess, finite_or_zero(jacobian)

    @property
    def _draws(self) -> list[int]:
        return list(dict.fromkeys([*self.enforced, *self.costed]))

    def _run(self, simulator: Simulator, *parts: np.ndarray) -> np.ndarray:
        """Runs the schedules, and any directions, as [time, output, draw, schedule]."""
        draws, count = self._draws, parts[0].shape[1]
        width = whole_vectors(count)
        scaled, *along = (
            np.tile(np.pad(part, [(0, 0), (0, width - count)], "edge"), len(draws))
            for part in parts
        )
        batch = self.system.run(simulator, scaled, np.repeat(draws, width), *along, group=width)
        return batch.values[1:].reshape(len(batch.values) - 1, -1, len(draws), width)[..., :count]

    def _costs_and_ratios(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        costs = values[:, 0].sum(axis=0)[list(map(self._draws.index, self.costed))].mean(axis=0)
        return costs, values[:, 1:, : len(self.enforced)].reshape(-1, len(costs))


@dataclass(frozen=True)
class InitialGuesses:
    """Simple schedules, best first: the cheapest that keep the limits, then the nearest.

    `diagonal` is a guess at that of the cost's Hessian.
    """

    scaled: np.ndarray
    costs: np.ndarray
    excesses: np.ndarray
    diagonal: np.ndarray


def initial_guesses(sampled: SampledProblem) -> InitialGuesses:
    """Tries each control alone and all together, at one strength that ends at some time."""
    system, controls = sampled.system, sampled.system.task.controls
    days = system.initial.end - system.initial.origin
    along = np.array([(span.start - system.initial.origin) / days for span in system.intervals])
    owners = np.array([controls.index(span.control) for span in system.intervals])
    groups = [owners >= 0, *(owners == i for i in range(len(controls)) if len(controls) > 1)]
    tried = [
        np.where(group & (along < until), strength, rest)
        for group in groups
        for until in (1, 0.7, 0.45, 0.2)
        for strength in np.linspace(0, 1, 16 if group.all() else 6)
        for rest in (0.0, 1.0)
    ]
    scaled = np.unique(np.array(tried), axis=0).T
    costs, excess = sampled(scaled)
    excesses = np.maximum(excess, 0).sum(axis=0)
    finite = np.flatnonzero(np.isfinite(costs + excesses))
    if not len(finite):
        draws = np.array([*sampled.enforced, *sampled.costed])
        system.run(sampled.simulator, scaled[:, :1], draws).checked()
        cause = "the cost or a limit is not a finite number under any schedule tried."
        remedy = "Look for a division by 0, or the log or root of a negative number."
        raise system.task.document.error(("optimize", "cost"), cause, remedy)
    order = finite[np.lexsort((costs[finite], excesses[finite]))]
    lengths = np.array([span.end - span.start for span in system.intervals])
    diagonal = 2 * (np.ptp(costs[finite]) or 1.0) * lengths / lengths.sum()
    return InitialGuesses(scaled[:, order], costs[order], excesses[order], diagonal)


def cheapest(sampled: SampledProblem, tolerance: float, threads: int | None) -> SqpResult:
    """Multi-start SQP: short solves from unlike guesses, then a full one from the best."""
    guesses = initial_guesses(sampled)
    starts = [guesses.scaled[:, 0]]
    good = guesses.scaled[:, : max(np.sum(guesses.excesses == 0), 8)]
    for pool in (good, guesses.scaled):
        distances = np.min([np.abs(pool.T - start).mean(axis=1) for start in starts], axis=0)
        starts += [pool[:, np.argmax(distances)]] * bool(distances.max() > 0)
    solve = partial(solve_sqp, sampled, diagonal=guesses.diagonal)
    short_solve = partial(solve, tolerance=ROUGH, most_steps=_MULTI_START_STEPS)
    attempts = list(distribute(short_solve, starts, threads))
    found = improved(sampled, min(attempts, key=lambda x: x.rank).scaled, guesses, tolerance)
    return replace(found, steps=found.steps + sum(x.steps for x in attempts))


def improved(
    sampled: SampledProblem, scaled: np.ndarray, guesses: InitialGuesses, tolerance: float
) -> SqpResult:
    """Solves from `scaled`, and from the best initial guess too if that is better still."""
    if not np.isfinite(sampled(scaled[:, None])[0]).all():
        scaled = guesses.scaled[:, 0]
    found = solve_sqp(sampled, scaled, guesses.diagonal, tolerance, _MOST_STEPS)
    if (round(guesses.excesses[0], 3), guesses.costs[0]) < found.rank:
        other = solve_sqp(sampled, guesses.scaled[:, 0], guesses.diagonal, tolerance, _MOST_STEPS)
        found = replace(min(found, other, key=lambda x: x.rank), steps=found.steps + other.steps)
    return _snapped(sampled, found, tolerance)


def _snapped(sampled: SampledProblem, found: SqpResult, tolerance: float) -> SqpResult:
    """Puts values that are all but at a bound on it, where that does no harm."""
    scaled = found.scaled[:, None]
    tried = np.where(np.abs(scaled - scaled.round()) < _SNAPS, scaled.round(), scaled)
    costs, excess = sampled(tried)
    harmless = np.maximum(excess - KEPT_WITHIN, 0).sum(axis=0) <= found.excess * (1 + tolerance)
    harmless &= costs <= found.cost + tolerance * abs(found.cost)
    if not harmless.any():
        return found
    return replace(found, scaled=tried[:, harmless.argmax()], cost=float(costs[harmless.argmax()]))

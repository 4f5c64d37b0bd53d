"""Finds a schedule, and then validates it on draws that the search never saw."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np

from kermack.engine.dynamics import Dynamics
from kermack.engine.kernels.layout import DerivativeMode
from kermack.engine.series import Series
from kermack.engine.simulator import check_size
from kermack.jobs.threads import one_blas_thread
from kermack.policy.control.chance_constraint import solve_chance_constrained
from kermack.policy.control.design import FINE, SampledProblem, cheapest
from kermack.policy.control.evaluation import Evaluation, Evaluator
from kermack.policy.control.sqp import SqpResult
from kermack.policy.control.system import ControlledModel

Status = Literal["optimal", "unfinished", "unconfirmed", "infeasible"]
_CHECKING_TOLERANCE = 1e-10
_MOST_DRAWS_SHOWN = 500
_FEWEST_EXCEEDANCES = 5


@dataclass(frozen=True)
class Solution:
    """A validated schedule.

    `checked` follows it and `uncontrolled` does not; both run on past its end.
    """

    system: ControlledModel
    probability: float | None
    found: SqpResult
    checked: Evaluation
    uncontrolled: Evaluation
    series: dict[str, Series]

    @property
    def values(self) -> np.ndarray:
        return self.system.values(self.found.scaled[:, None])[:, 0]

    @property
    def cost(self) -> float:
        return float(self.checked.costs.mean())

    @cached_property
    def kept(self) -> float:
        """The share of the fresh draws in which no limit is passed."""
        return float(np.mean(self.checked.violation <= 0))

    @property
    def status(self) -> Status:
        wanted = self.probability or 1.0
        if self.kept < wanted and self.found.excess > 0:
            return "infeasible"
        if self.kept < wanted - 2 * math.sqrt(wanted * (1 - wanted) / len(self.checked.costs)):
            return "unconfirmed"
        return "optimal" if self.found.converged else "unfinished"


@one_blas_thread()
def solve(
    system: ControlledModel, noiseless: Dynamics, probability: float, threads: int | None
) -> Solution:
    """Finds the schedule with the deterministic dynamics `noiseless`, and validates it."""
    initial, task, draws = system.initial, system.task, system.initial.draws
    ratios = [system.per_row(x, x.quantity) / system.per_row(x, x.ceiling) for x in task.limits]
    lower = partial(system.simulator, noiseless, ratios, system.times)
    sampled = SampledProblem(system, lower(), lower(DerivativeMode.FORWARD), (0,), (0,))
    dynamics, fresh = initial.dynamics, draws + np.arange(draws)
    if draws == 1:
        found = cheapest(sampled, FINE, threads)
        dynamics = replace(dynamics, tolerance=_CHECKING_TOLERANCE)
    else:
        if draws * (1 - probability) < _FEWEST_EXCEEDANCES - 1e-9:
            cause = f"{draws:,} draws are too few to judge a probability of {probability:g}."
            remedy = f"Set draws = {round(_FEWEST_EXCEEDANCES / (1 - probability))} or more."
            raise task.document.error(("optimize", "probability"), cause, remedy)
        smooth = noisy = Evaluator(system, noiseless, system.times, noisy=False)
        if dynamics.is_stochastic or any(limit.observation for limit in task.limits):
            noisy = Evaluator(system, dynamics, system.times, noisy=True)
        found = solve_chance_constrained(sampled, smooth, noisy, probability, threads)
    check = Evaluator(system, dynamics, system.all_times, noisy=True)
    checked, uncontrolled = (check.run(scaled, fresh, threads) for scaled in (found.scaled, None))
    variables, shown = task.model.variables, fresh[:_MOST_DRAWS_SHOWN]
    check_size(len(shown), len(system.times) * len(variables))
    simulator = system.simulator(dynamics, list(variables.values()), system.times)
    values = system.run(simulator, found.scaled[:, None], shown, threads=threads).checked()
    series = {key: Series(system.times, values[:, i]) for i, key in enumerate(variables, 1)}
    stated = probability if draws > 1 else None
    return Solution(system, stated, found, checked, uncontrolled, series)

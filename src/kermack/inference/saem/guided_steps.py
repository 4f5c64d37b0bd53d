"""The guided proposal as the steps of a particle filter, and as a smooth likelihood."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from kermack.engine.dynamics import Dynamics
from kermack.engine.schedule import Recording, step_counts, stops
from kermack.inference.problem import Problem
from kermack.inference.problem.densities import log_density, nearest_value
from kermack.inference.problem.objective import Objective, deterministic_dynamics
from kermack.inference.problem.observed import time_inputs_of
from kermack.inference.saem.guide import GuidedWriter, add_guide_inputs, exact_flows
from kermack.inference.smc.steps import FilterSteps
from kermack.model.formulas.expressions import Expression, apply, name, total


class GuidedSteps(FilterSteps):
    """A filter step for each time of the grid. Paths are kept there, or at `every_step` of dt."""

    def __init__(self, problem: Problem, dynamics: Dynamics, every_step: bool = False) -> None:
        self.exact, self.every_step = exact_flows(problem), every_step
        super().__init__(problem, dynamics, keeps_paths=True)
        self.writer = partial(GuidedWriter, exact=self.exact)
        for i in self.exact.values():
            add_guide_inputs(self.columns[i], self.times)

    def _step_ends(self) -> np.ndarray:
        return self.problem.grid_of(self.dynamics)

    def _recorded_times(self) -> np.ndarray:
        edges = stops(self.problem.model, self.constant.curves, self.dynamics, 0.0, self.ends)
        counts = step_counts(np.diff(edges), self.dynamics.dt)
        steps = (np.linspace(*ends, n + 1) for ends, n in zip(pairwise(edges), counts, strict=True))
        return np.unique(np.concatenate(list(steps)).round(9))

    def _weighs_apart(self, step: int) -> bool:
        return False

    def _log_density(self, column: int) -> Expression:
        rows = self.columns[column]
        if column not in self.exact.values():
            return rows.log_density()
        count = rows.over_row(rows.stream.observation.mean)
        within = apply("equal", nearest_value(rows.row, count), count)
        return rows.if_censored(apply("log", within))

    def _smooth_log_density(self, column: int) -> Expression:
        """A column's log density, with a censored count as Poisson around the mean path."""
        rows = self.columns[column]
        if column not in self.exact.values():
            return rows.log_density()
        observation = rows.stream.observation
        poisson = replace(observation, distribution="poisson", arguments=(observation.mean,))
        mean = rows.over_row(observation.mean)
        stream = replace(rows.stream, observation=poisson)
        return rows.if_censored(log_density(stream, rows.row, [mean]))

    def span(self, step: int) -> slice:
        """The recorded times of a filter step, with its start, which holds the guide's inputs."""
        span = super().span(step)
        return slice(max(span.start - 1, 0), span.stop)

    def _history_length(self, step: int) -> int:
        return super()._history_length(step) if self.every_step else 1

    def _recording(self, step: int) -> Recording:
        recording = super()._recording(step)
        time_inputs = {key: values.copy() for key, values in recording.time_inputs.items()}
        for rows in self.columns if step else ():
            time_inputs[rows.present.value][0], time_inputs[rows.goes_on.value][0] = 0, 1
        if self.every_step:
            return replace(recording, time_inputs=time_inputs)
        sums = {name(key): name(f"{key} in the step") for key in self.problem.model.flows}
        accumulators = {**recording.accumulators, **{s.value: s + flow for flow, s in sums.items()}}
        outputs = tuple(sums.get(output, output) for output in recording.outputs)
        return Recording(recording.times, outputs, time_inputs, accumulators, last_only=True)

    def split_history(self, history: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        states, *moves = super().split_history(history)
        if self.every_step:
            times = np.concatenate([self.times[self.span(step)] for step in range(len(self))])
            states = states[np.unique(times, return_index=True)[1]]
        return states, moves[0], moves[1]

    def whole_recording(self) -> Recording:
        """One run through all the data, whose one output is the sum of the log densities."""
        accumulators: dict[str, Expression] = {}
        for rows, term in zip(self.columns, self.term_names, strict=True):
            accumulators |= rows.accumulators()
            accumulators[term] = name(term) + self._smooth_log_density(rows.i)
        output, time_inputs = total(map(name, self.term_names)), time_inputs_of(self.columns)
        return Recording(self.times, (output,), time_inputs, accumulators, last_only=True)


class MeanPathObjective(Objective):
    """The likelihood of observed flows when latent ones take their means, raised to a `power`."""

    def __init__(self, steps: GuidedSteps, threads: int | None, power: float = 1.0) -> None:
        dynamics = deterministic_dynamics(steps.dynamics)
        recording = steps.whole_recording()
        recording = replace(recording, outputs=(power * recording.outputs[0],))
        super().__init__(steps.problem, "likelihood", dynamics, threads, recording, steps.writer)

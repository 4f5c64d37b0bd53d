"""Runs schedules of the controls over draws, and reads off their cost and their limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kermack.engine.dynamics import Dynamics
from kermack.engine.kernels.layout import DerivativeMode
from kermack.engine.schedule import Recording
from kermack.engine.simulator import Batch, Simulator
from kermack.model.formulas.expressions import TIME, Expression, apply, name, names_in, substitute
from kermack.model.model import Parameter
from kermack.model.space import ParameterSpace
from kermack.policy.control.task import FOLLOWED, Control, ControlTask, Limit
from kermack.policy.origin import InitialConditions

MOST_VALUES = 600
_LENGTH = name("days since the last record")
_MOST_STEPS = 200_000


@dataclass(frozen=True)
class ControlInterval:
    """The days from `start` to `end`, over which a control holds still."""

    control: Control
    start: float
    end: float


def log_ratios(ratios: np.ndarray) -> np.ndarray:
    """The logs of ratios to a limit, which are nearly linear in the controls."""
    return np.log(np.clip(ratios, 1e-9, 1e12))


class ControlledModel:
    """A model with piecewise-constant controls, to be run from its initial conditions.

    A schedule, `scaled`, is a column with a number for each control interval: 0 at the control's
    min, and 1 at its max.
    """

    def __init__(self, task: ControlTask, initial: InitialConditions) -> None:
        self.task, self.initial = task, initial
        origin, end, timeline = initial.origin, initial.end, initial.timeline
        self.intervals = [
            ControlInterval(control, start, min(start + control.every, end))
            for control in task.controls
            for start in np.arange(origin, end - 1e-6, control.every).tolist()
        ]
        if (count := len(self.intervals)) > MOST_VALUES:
            cause = f"the schedule has {count:,} values, over the limit of {MOST_VALUES}."
            remedy = "Raise every, or shorten the horizon."
            raise task.document.error(("optimize", "every"), cause, remedy)
        self.all_times = np.union1d(initial.times, np.round([p.start for p in self.intervals], 9))
        self.times = self.all_times[self.all_times <= end]
        self._lows = np.array([[span.control.low] for span in self.intervals])
        self._highs = np.array([[span.control.high] for span in self.intervals])

        place, parameters = task.document.place("optimize"), dict(initial.space.model.parameters)
        for control in task.controls:
            starts = [span.start for span in self.intervals if span.control is control]
            steps = tuple((start / timeline.unit, 0.0) for start in starts[1:])
            parameters[control.input] = Parameter(control.input, 0.0, place, steps)
        parameters[FOLLOWED] = Parameter(FOLLOWED, 1.0, place, ((end / timeline.unit, 0.0),))
        model = replace(task.model, parameters=parameters)
        self._space = ParameterSpace(model, timeline, initial.space.end)
        self._rows = range(len(initial.inputs), len(initial.inputs) + count)

    def values(self, scaled: np.ndarray) -> np.ndarray:
        """The controls in their own units, for each column of `scaled`."""
        return self._lows * (1 - scaled) + self._highs * scaled

    def per_day(self, formula: Expression, days: float = 1.0) -> Expression:
        """`formula` with each flow as its count in `days`, at the rate since the last record."""
        flows = self.task.model.flows_in(formula)
        return substitute(formula, {key: apply("per", name(key), _LENGTH) * days for key in flows})

    def per_row(self, limit: Limit, formula: Expression) -> Expression:
        """`formula` with flows for a day, or for a row of data if `limit` is on a column."""
        return self.per_day(formula, self.initial.interval if limit.observation else 1.0)

    def simulator(
        self,
        dynamics: Dynamics,
        outputs: Sequence[Expression],
        times: np.ndarray,
        mode: DerivativeMode = DerivativeMode.NONE,
    ) -> Simulator:
        """Records the cost since the time before, by the midpoint rule, and then `outputs`."""
        cost, compartments = self.task.cost, self.task.model.compartments
        before = {key: name(f"{key} before") for key in names_in(cost) if key in compartments}
        midway = {key: 0.5 * (name(key) + earlier) for key, earlier in before.items()}
        rate = substitute(self.per_day(cost), midway | {TIME.value: TIME - 0.5 * _LENGTH})
        accumulators = {"cost of the step": apply("ifelse", _LENGTH, _LENGTH * rate, 0)}
        accumulators |= {earlier.value: name(key) for key, earlier in before.items()}
        time_inputs = {_LENGTH.value: np.diff(times, prepend=times[0])}
        outputs, space = (name("cost of the step"), *outputs), self._space
        recording = Recording(times, outputs, time_inputs, accumulators)
        return Simulator(
            space,
            dynamics,
            recording,
            resume_at=times[0],
            most_steps=_MOST_STEPS,
            mode=mode,
            varied=self._rows,
        )

    def run(
        self,
        simulator: Simulator,
        scaled: np.ndarray | None,
        draws: np.ndarray,
        directions: np.ndarray | None = None,
        *,
        group: int | None = None,
        threads: int | None = 1,
    ) -> Batch:
        """A run for each of `draws`, under its column of `scaled`, or under no control at all.

        A simulator in forward mode also takes the `directions` in which to move `scaled`.
        """
        initial, shape = self.initial, (len(self.intervals), len(draws))
        values = np.zeros(shape) if scaled is None else np.broadcast_to(self.values(scaled), shape)
        followed = np.outer([scaled is not None, 0], np.ones(len(draws)))
        inputs = np.vstack([initial.inputs[:, draws], values, followed, initial.state[:, draws]])
        if directions is not None:
            tangents = np.zeros(inputs.shape)
            tangents[self._rows] = directions * (self._highs - self._lows)
            inputs = np.vstack([inputs, tangents])
        seed, first = initial.seed, int(draws[0])
        return simulator.run(inputs, seed=seed, first_run=first, group=group, threads=threads)

"""Cuts a problem into filter steps, which end at rows and at knots of random walks."""

import copy
import hashlib
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from kermack.engine.compiler.steps import StepWriter
from kermack.engine.dynamics import Dynamics
from kermack.engine.events import Occurrences, occurrences
from kermack.engine.kernels.layout import INSIDE
from kermack.engine.paths import recorded_names
from kermack.engine.schedule import Recording, stops
from kermack.engine.simulator import Simulator
from kermack.inference.problem import Problem
from kermack.inference.problem.objective import MOST_STEPS
from kermack.inference.problem.observed import rows_of, time_inputs_of
from kermack.model.formulas.expressions import Expression, name, substitute
from kermack.model.space import Curve, ParameterSpace

_OPENS = "opens the step"


class _ConstantSpace(ParameterSpace):
    """The parameters of a model without its random walks."""

    def input_rows(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """These rows of `inputs`."""
        fixed = self.fixed_inputs[rows]
        inputs, estimated = np.repeat(fixed[:, None], points.shape[1], axis=1), np.isnan(fixed)
        values = self.joint.evaluate([self._estimated[row] for row in rows[estimated]], points)
        for row, value in zip(np.flatnonzero(estimated), values, strict=True):
            inputs[row] = value
        return inputs


class _FilterStepSpace(ParameterSpace):
    """The knots that one step reads, and after them the rows that each particle carries along."""

    def __init__(self, constant: ParameterSpace, curves: dict[str, Curve], rows: int) -> None:
        vars(self).update(vars(constant))
        self.curves, self._input_count = curves, rows

    @property
    def input_count(self) -> int:
        return self._input_count


class _FilterStepSimulator(Simulator):
    def moved(
        self, space: ParameterSpace, recording: Recording, times: np.ndarray, events: Occurrences
    ) -> Simulator:
        """The same program for another step, with that step's data, knots and stop times."""
        other = copy.copy(self)
        curves, *others = self._loads
        other.space, other._loads = space, ({key: space.curves[key] for key in curves}, *others)  # type: ignore[assignment]
        other._plan_stops(self._dynamics, recording, times, events)
        return other


class FilterSteps:
    """The simulators that take particles from one observation to the next.

    Step 0 sets the initial state, and step i leads up to `ends[i]`. A particle is a column: the two
    latest knots of each walk, the count so far of each flow that a row is adding up, and the
    compartments. A step's outputs are those counts, the compartments, the flows if paths are kept,
    and the log density of each column of data.
    """

    def __init__(self, problem: Problem, dynamics: Dynamics, keeps_paths: bool) -> None:
        self.problem, self.dynamics, self.keeps_paths = problem, dynamics, keeps_paths
        space, model = problem.space, problem.model
        self.walks = space.walks
        parameters = {key: replace(p, drift=None) for key, p in model.parameters.items()}
        without_drift = replace(model, parameters=parameters)
        self.constant = _ConstantSpace(without_drift, space.timeline, space.end)
        self._constant_priors = [list(space.priors).index(label) for label in self.constant.priors]
        self.writer: Callable[..., StepWriter] = StepWriter
        self._programs: dict[object, _FilterStepSimulator] = {}
        self.ends = self._step_ends()
        self.times = self._recorded_times()
        self._stops = np.searchsorted(self.times, self.ends + 1e-8)
        self.columns = rows_of(problem, self.times)
        self.windows = [w.value for column in self.columns for w in column.windows.values()]
        self.recorded = recorded_names(model) if keeps_paths else list(model.compartments)
        self.state_rows = len(self.windows) + len(model.compartments)
        self.history_rows = len(self.windows) + len(self.recorded)
        # For each walk and step, the latest knot that the step needs.
        curves = [space.curves[walk.name] for walk in self.walks]
        self.knots = [curve.piece(self.ends) + curve.linear for curve in curves]

    def __len__(self) -> int:
        return len(self.ends)

    def _step_ends(self) -> np.ndarray:
        rows = np.concatenate([stream.times for stream in self.problem.streams.values()])
        return np.union1d(np.append(self.problem.knots, 0), rows.round(9))

    def _recorded_times(self) -> np.ndarray:
        if self.keeps_paths:
            return self.problem.grid_of(self.dynamics)
        return np.union1d(self.problem.row_edges, self.ends)

    @cached_property
    def _knots_read(self) -> dict[str, np.ndarray]:
        """For each parameter, as [step, knot], equally many knots that span each step.

        A covariate may have thousands, which are too many to give to every particle.
        """
        read, starts = {}, np.append(0.0, self.ends[:-1])
        for key, curve in self.constant.curves.items():
            first, last = curve.piece(starts), curve.piece(self.ends + 10 * INSIDE) + 1
            count = min((last - first).max() + 1, len(curve.times))
            read[key] = np.minimum(first, len(curve.times) - count)[:, None] + np.arange(count)
        return read

    @cached_property
    def constant_rows(self) -> np.ndarray:
        """As [step, row], the rows of the constant parameters' inputs that each step reads."""
        rows = [self.constant.curves[key].row + at for key, at in self._knots_read.items()]
        return np.hstack([np.empty((len(self), 0), dtype=int), *rows])

    def constant_inputs(self, normals: np.ndarray, step: int) -> np.ndarray:
        points = self.constant.from_normal(normals[self._constant_priors])
        return self.constant.input_rows(points, self.constant_rows[step])

    def first_values(self, inputs: np.ndarray) -> list[np.ndarray]:
        """Each walk's value at time 0, from the inputs of step 0."""
        curves = self._constant_curves(0)
        return [inputs[curves[walk.name].row] for walk in self.walks]

    def moving_walks(self, step: int) -> list[int]:
        """The walks that reach a new knot for this step."""
        return [i for i, at in enumerate(self.knots) if at[step] > (at[step - 1] if step else 0)]

    def span(self, step: int) -> slice:
        """The recorded times of a step."""
        return slice(self._stops[step - 1] if step else 0, self._stops[step])

    @cached_property
    def simulators(self) -> list[Simulator]:
        starts = [None, *self.ends[:-1]]
        return [self._simulator(i, self._recording(i), start) for i, start in enumerate(starts)]

    @cached_property
    def cost(self) -> int:
        """Roughly the instructions that one particle takes."""
        return sum(simulator.cost for simulator in self.simulators)

    @cached_property
    def density_simulators(self) -> list[Simulator | None]:
        """What works out the densities once, at its end, for each step that records many times."""
        steps = range(len(self))
        return [self._density_simulator(i) if self._weighs_apart(i) else None for i in steps]

    def _weighs_apart(self, step: int) -> bool:
        return self.keeps_paths and len(self.times[self.span(step)]) > 2

    def _simulator(self, step: int, recording: Recording, start: float | None) -> Simulator:
        """The simulator of a step. Steps with the same outputs share one program."""
        key, space = (start is None, recording.outputs), self._space(step)
        if key in self._programs:
            return self._programs[key].moved(space, recording, *self._stops_of(start, recording))
        options: dict[str, Any] = {"most_steps": MOST_STEPS, "writer": self.writer}
        self._programs[key] = _FilterStepSimulator(
            space, self.dynamics, recording, resume_at=start, **options
        )
        return self._programs[key]

    @cached_property
    def _all_stops(self) -> tuple[np.ndarray, Occurrences]:
        """The stop times and events of the whole run, which are slow to find step by step."""
        space, times = self.constant, np.union1d(self.times, self.ends)
        events = occurrences(space, None, float(times[-1]))
        return stops(space.model, space.curves, self.dynamics, 0.0, times, events), events

    def _stops_of(
        self, start: float | None, recording: Recording
    ) -> tuple[np.ndarray, Occurrences]:
        times, events = self._all_stops
        first = -1.0 if start is None else np.round(start, 9)
        last = np.round(recording.times[-1], 9)
        due = {key: (at > first) & (at <= last) for key, (at, _) in events.items()}
        within = times[np.searchsorted(times, first) : np.searchsorted(times, last, "right")]
        return within, {key: (at[due[key]], x[due[key]]) for key, (at, x) in events.items()}

    def _density_simulator(self, step: int) -> Simulator:
        end = slice(self._stops[step] - 1, self._stops[step])
        time_inputs = {key: values[end] for key, values in time_inputs_of(self.columns).items()}
        counted = {key: name(f"{key} before") for key in self.windows}
        densities = tuple(substitute(rows.log_density(), counted) for rows in self.columns)
        recording = Recording(self.times[end], densities, time_inputs)
        return self._simulator(step, recording, self.ends[step])

    def _constant_curves(self, step: int) -> dict[str, Curve]:
        row, curves = 0, {}
        for key, knots in self._knots_read.items():
            curve = self.constant.curves[key]
            curves[key] = Curve(row, curve.times[knots[step]], curve.linear)
            row += knots.shape[1]
        return curves

    def _space(self, step: int) -> ParameterSpace:
        row, carried = self.constant_rows.shape[1], self._constant_curves(step)
        for walk, knots in zip(self.walks, self.knots, strict=True):
            latest = knots[step] * walk.drift.every
            sloped = Curve(row, np.array([latest - walk.drift.every, latest]), linear=True)
            carried[walk.name] = sloped if walk.drift.linear else Curve(row + 1, np.zeros(1))
            row += 2
        carried |= {f"{k} before": Curve(row + i, np.zeros(1)) for i, k in enumerate(self.windows)}
        return _FilterStepSpace(self.constant, carried, row + len(self.windows))

    def _recording(self, step: int) -> Recording:
        span = self.span(step)
        times = self.times[span]
        time_inputs = {key: values[span] for key, values in time_inputs_of(self.columns).items()}
        time_inputs[_OPENS] = 1.0 * (times == times[0])
        unused = self.term_names if self._weighs_apart(step) else []
        kept = [k for k in (*self.windows, *self.recorded, *self.term_names) if k not in unused]
        accumulators = {key: x for key, x in self._accumulators.items() if key not in unused}
        outputs = tuple(map(name, kept))
        return Recording(times, outputs, time_inputs, accumulators, not self.keeps_paths)

    @property
    def term_names(self) -> list[str]:
        return [f"log density {column.i}" for column in self.columns]

    @cached_property
    def _accumulators(self) -> dict[str, Expression]:
        carried = {key: name(f"{key} before") * name(_OPENS) for key in self.windows}
        accumulators: dict[str, Expression] = {}
        for column, term in zip(self.columns, self.term_names, strict=True):
            accumulators |= column.accumulators(carried)
            accumulators[term] = name(term) + self._log_density(column.i)
        return accumulators

    def _log_density(self, column: int) -> Expression:
        return self.columns[column].log_density()

    def _history_length(self, step: int) -> int:
        return len(self.times[self.span(step)])

    def split_history(self, history: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Splits what particles recorded into states, moves of walks, and those moves' places."""
        coordinates = []
        for step in range(len(self)):
            for i in self.moving_walks(step):
                coordinates.append(self.walks[i].moves.start + self.knots[i][step] - 1)
            coordinates += [-1] * (self.history_rows * self._history_length(step))
        at = np.array(coordinates)
        states = history[at < 0].reshape(-1, self.history_rows, history.shape[1])
        return states[:, len(self.windows) :], history[at >= 0], at[at >= 0]

    def digest(self, steps: int) -> str:
        """A hash of what the model is given in the first `steps` steps."""
        seen = slice(0, self._stops[steps - 1])
        inputs = self.constant.inputs(np.zeros((self.constant.size, 1)))
        values = self.constant.values_at(inputs, self.times[seen])
        parts = [self.ends[:steps], *(x[seen] for x in time_inputs_of(self.columns).values())]
        parts += [np.broadcast_to(x, values["t"].shape) for x in values.values()]
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()

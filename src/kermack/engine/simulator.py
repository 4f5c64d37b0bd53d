"""Advances one model for a batch of parameter sets. Everything else is built on this."""

import copy
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from kermack import progress
from kermack.engine import schedule
from kermack.engine.breakpoints import reading_just_after, too_many_breakpoints, uses_time
from kermack.engine.compiler.assembler import Assembler
from kermack.engine.compiler.crossings import varying_steps
from kermack.engine.compiler.differentiation import differentiate
from kermack.engine.compiler.steps import Bind, StepWriter
from kermack.engine.dynamics import SEGMENT_END, STEP_LENGTH, Dynamics, initial_state
from kermack.engine.events import Occurrences, occurrences, stepped_parameters
from kermack.engine.failures import initial_checks, stalled, too_many_events
from kermack.engine.kernels import layout
from kermack.engine.kernels.density import Program
from kermack.engine.kernels.layout import (
    Code,
    DerivativeMode,
    ProgramSection,
    Solver,
    SolverSettings,
)
from kermack.engine.kernels.run import run_blocks
from kermack.engine.kernels.simd import WIDTH
from kermack.engine.schedule import (
    Load,
    Recording,
    curve_formula,
    curve_names,
    names_loaded_from,
    stops,
)
from kermack.errors import KermackError
from kermack.jobs.threads import in_parallel, usable_threads
from kermack.model.formulas.expressions import (
    ZERO,
    Expression,
    building_many,
    name,
    names_in,
    substitution,
)
from kermack.model.formulas.noise import silencing
from kermack.model.space import ParameterSpace

MOST_RECORDED_VALUES = 400_000_000
MOST_WORK = 1e13
MOST_STEPS = 2_000_000
MOST_EVENTS = 200_000_000
_SOLVERS = {
    "ode": Solver.ADAPTIVE,
    "binomial": Solver.FIXED,
    "difference": Solver.FIXED,
    "gillespie": Solver.EVENTS,
}
# A batch waits for its slowest run, so the more that runs differ, the fewer go together.
_BATCH_SIZES = {Solver.FIXED: 256, Solver.ADAPTIVE: 128, Solver.EVENTS: 128}
# In instructions: less than this is not worth a thread, and more delays progress and Ctrl-C.
_SMALLEST_TASK, _LARGEST_TASK = 3_000_000, 100_000_000
_MOST_RUNS_PER_TASK = 16_384


@dataclass(frozen=True)
class Batch:
    """The results of a batch of runs.

    `values` is [time, output, run], and not a number for a failed run.
    """

    values: np.ndarray
    failed: np.ndarray
    explain: Callable[[], KermackError] | None

    def checked(self) -> np.ndarray:
        """The values, or the error of the first run that failed."""
        if self.explain is not None:
            raise self.explain()
        return self.values


class Simulator:
    """A model lowered for one method and one recording.

    With `resume_at`, runs start at that time, and the inputs end with a row for each compartment.

    With a `mode`, the program has its derivatives in the `varied` rows of the inputs. In forward
    mode, the inputs are followed by a direction for each run, and the outputs by their derivatives
    along it. A stochastic method has no derivatives.
    """

    @building_many()
    def __init__(
        self,
        space: ParameterSpace,
        dynamics: Dynamics,
        recording: Recording,
        *,
        resume_at: float | None = None,
        most_steps: int = MOST_STEPS,
        writer: Callable[..., StepWriter] = StepWriter,
        mode: DerivativeMode = DerivativeMode.NONE,
        varied: Collection[int] = (),
    ) -> None:
        model = space.model
        self.space = space
        curves = {key: curve for key, curve in space.curves.items() if len(curve.times) > 1}
        constants: dict[str, Load] = {k: c.row for k, c in space.curves.items() if k not in curves}
        for i, key in enumerate(model.compartments):
            constants[f"{key} resumed"] = space.input_count + i
        interpolated = {key: curve_formula(key) for key, curve in curves.items() if curve.linear}
        stepped = [*curves, *(part for key in interpolated for part in curve_names(key))]
        counted = model.flows_in(*recording.outputs, *recording.accumulators.values())
        stepped += [STEP_LENGTH.value, SEGMENT_END.value]
        assembler = Assembler([*model.compartments, *counted], constants, stepped)
        bind = _binding(interpolated, silent=bool(model.noises))
        steps_in_time = dynamics.has_fixed_steps and uses_time(model)
        in_step = reading_just_after() if steps_in_time else substitution({})
        varied_names, vary = names_loaded_from(set(varied), curves, constants), substitution({})
        if mode and steps_in_time:
            rates = [bind(flow.rate) for flow in model.flows.values()]
            vary = varying_steps(rates, varied_names, set(map(name, model.compartments)))
        steps = writer(model, assembler, lambda x: vary(in_step(bind(x))), counted)

        if resume_at is None:
            state = initial_state(model, dynamics.is_stochastic)
            steps.require(initial_checks(model, state), ProgramSection.START)
        else:
            state = {key: name(f"{key} resumed") for key in model.compartments}
        assembler.assign({key: bind(size) for key, size in state.items()}, ProgramSection.START)
        steps.write(dynamics, recording.monitors)
        steps.write_events(dynamics, recording.monitors, bind, stepped_parameters(model, curves))
        crosses = bool(mode) and steps.write_crossings(varied_names)
        accumulators = {key: bind(x) for key, x in recording.accumulators.items()}
        assembler.assign(accumulators, ProgramSection.OBSERVE)
        outputs = [assembler.result(bind(x), ProgramSection.OBSERVE) for x in recording.outputs]
        assembler.assign(dict.fromkeys(counted, ZERO), ProgramSection.OBSERVE)

        self._checks = steps.checks
        search = steps.write_search(dynamics, bind)
        if mode:
            registers = [at for leaf, at in assembler.leaves.items() if leaf in varied_names]
            differentiate(assembler, mode, registers)
        self._executable = assembler.finish(outputs, search, len(model.compartments))
        constants |= dict.fromkeys([*recording.accumulators, *recording.monitors], 0.0)
        self._loads = curves, constants, assembler.leaves
        self._input_rows = space.input_count + (0 if resume_at is None else len(state))
        self._input_rows *= 2 if mode == DerivativeMode.FORWARD else 1
        self._most_steps = most_steps
        # A rate may also read an accumulator or a time input, which change at stop times.
        read = names_in(*(flow.rate for flow in model.flows.values()))
        self._jumps = not {"t", *recording.accumulators, *recording.time_inputs}.isdisjoint(read)
        self._jumps |= crosses
        self._plan(dynamics, recording, resume_at)

    def over(
        self,
        times: np.ndarray,
        *,
        resume_at: float | None = None,
        dt: float | None = None,
        time_inputs: Mapping[str, np.ndarray] | None = None,
    ) -> "Simulator":
        """The same program on other times or with another step, without lowering it again."""
        other = copy.copy(self)
        dynamics = replace(self._dynamics, dt=dt or self._dynamics.dt)
        given = self._recording.time_inputs if time_inputs is None else time_inputs
        other._plan(dynamics, replace(self._recording, times=times, time_inputs=given), resume_at)
        return other

    def _plan(self, dynamics: Dynamics, recording: Recording, resume_at: float | None) -> None:
        model, curves = self.space.model, self._loads[0]
        events = occurrences(self.space, resume_at, float(recording.times[-1]))
        times = stops(model, curves, dynamics, resume_at or 0.0, recording.times, events)
        self._plan_stops(dynamics, recording, times, events)

    def _plan_stops(
        self, dynamics: Dynamics, recording: Recording, times: np.ndarray, events: Occurrences
    ) -> None:
        self._dynamics, self._recording = dynamics, recording
        model, solver = self.space.model, _SOLVERS[dynamics.method]
        self._schedule = schedule.build_schedule(times, dynamics, recording, *self._loads, events)
        population = model.population.value if model.population.operation == "number" else 1.0
        self._settings = SolverSettings(
            solver.value,
            dynamics.tolerance,
            dynamics.tolerance * min(max(population, 1e-9) * 1e-9, 1e-3),
            MOST_EVENTS if solver == Solver.EVENTS else self._most_steps + 20 * len(times),
            self._jumps,
        )
        code = self._executable.code
        self._shape = (1 if recording.last_only else len(recording.times), len(code.outputs))
        self._batch_size = _BATCH_SIZES[solver]
        count = self._schedule.steps.sum() if dynamics.has_fixed_steps else 6 * (times[-1] + 1)
        count = max(count, 2 * population) if solver == Solver.EVENTS else count
        # Roughly the instructions that one run takes.
        self.cost = max(1, int(count * len(code.instructions)))

    def check_work(self, runs: int) -> None:
        if self._settings.solver == Solver.FIXED and max(runs, WIDTH) * self.cost > MOST_WORK:
            raise KermackError(
                f"{runs:,} runs of {self._schedule.steps[1:].sum():,} steps each would take hours.",
                "Use a larger dt, or fewer runs or days.",
            )

    def run(
        self,
        inputs: np.ndarray,
        runs: int | None = None,
        *,
        seed: int = 0,
        first_run: int = 0,
        group: int | None = None,
        threads: int | None = 1,
        task: str | None = None,
    ) -> Batch:
        """Simulates a batch of runs.

        `inputs` has a column for each run, or one for all. `task` names a progress bar.

        The noise of a run depends on `seed` (below 2^53) and on its number, from `first_run`. Each
        `group` of neighbouring runs, a multiple of WIDTH, shares its ODE steps with no other.
        """
        runs = runs or inputs.shape[1]
        batch_size = min(group or self._batch_size, whole_vectors(runs))
        if self._settings.solver != Solver.ADAPTIVE:
            batch_size = min(batch_size, self._batch_size)
        # The kernel checks no bounds.
        fits = len(inputs) == self._input_rows and inputs.shape[1] in (1, runs)
        if not fits or batch_size % WIDTH:
            raise ValueError(f"inputs of shape {inputs.shape} do not fit this simulator")
        check_size(runs, math.prod(self._shape))
        self.check_work(runs)
        values, failed = np.empty((*self._shape, runs)), np.zeros(runs, dtype=bool)
        share = max(runs / usable_threads(threads), _SMALLEST_TASK / self.cost)
        if self._settings.solver == Solver.FIXED:
            # Runs share nothing here, so a few runs of a large model can use every thread.
            batch_size = min(batch_size, whole_vectors(math.ceil(share)))
        per_task = min(share, _LARGEST_TASK / self.cost, _MOST_RUNS_PER_TASK)
        per_task = math.ceil(per_task / batch_size) * batch_size
        code = self._executable.for_work(batch_size, max(runs, batch_size) * self.cost)

        def work(first: int) -> Callable[[], KermackError] | None:
            stop = min(first + per_task, runs)
            columns = inputs if inputs.shape[1] == 1 else inputs[:, first:stop]
            columns = np.require(columns, float, ["C", "W"])
            task = batch_size, columns, stop - first, (seed, first_run + first)
            failures = self._run_blocks(code, *task, values, first)
            faulty = np.flatnonzero(failures[:, 0])
            if not len(faulty):
                return None
            failed[first + faulty], values[:, :, first + faulty] = True, np.nan
            return partial(self._explain_first, failures, task)

        explain = None
        with progress.bar(task, runs) as advance:
            for outcome in in_parallel(work, range(0, runs, per_task), threads):
                explain = explain or outcome
                advance(per_task)
        return Batch(values, failed, explain)

    def reverse_program(self, inputs: int) -> Program:
        """In reverse mode, what a kernel needs to run this on `inputs` rows, on one thread."""
        if self._shape[0] != 1 or inputs < self._input_rows:
            raise ValueError("a kernel takes one record, and every input")
        return self._executable.program(self._schedule, self._settings, inputs, self._shape[1])

    def _run_blocks(
        self, code: Code, lanes: int, inputs: np.ndarray, runs: int, key: tuple[int, int], *out: Any
    ) -> np.ndarray:
        """Runs the kernel, for the seed and first run in `key`, and returns the failures."""
        block = self._executable.block(lanes, runs)
        program = code, self._schedule, self._settings, block
        run_blocks(*program, inputs, runs, float(key[0]), key[1], *out, out[0], inputs)
        return block.failures[:runs]

    def _explain_first(self, failures: np.ndarray, task: tuple[Any, ...]) -> KermackError:
        """The error of a task's first failed run. The interpreter finds what machine code left."""
        (lanes, inputs, runs, key), run = task, np.flatnonzero(failures[:, 0])[0]
        if failures[run, 0] == layout.UNEXPLAINED:
            out = np.empty((*self._shape, runs))
            failures = self._run_blocks(self._executable.code, lanes, inputs, runs, key, out, 0)
        return self._explain(failures[run], inputs[:, [min(run, inputs.shape[1] - 1)]])

    def _explain(self, failure: np.ndarray, inputs: np.ndarray) -> KermackError:
        (check, time, value), sizes = np.split(failure, [layout.FAILURE_HEAD])
        state = dict(zip(self.space.model.compartments, sizes, strict=True))
        when = f"time {round(time, 4):g}"
        if self.space.timeline.start is not None:
            when += f" ({self.space.timeline.label(time)})"
        if check == layout.TOO_MANY_BREAKPOINTS:
            return too_many_breakpoints()
        if check == layout.STALLED and self._settings.solver == Solver.EVENTS:
            return too_many_events(when, MOST_EVENTS)
        if check == layout.STALLED:
            return stalled(when, state)
        parameters = self.space.values_at(inputs, np.array([time + 1e-8]))
        values = {key: x.item() for key, x in parameters.items() if key != "t"}
        return self._checks[int(check) - 1].error(value, when, values | state)


def _binding(curves: Mapping[str, Expression], *, silent: bool) -> Bind:
    """Puts each curve in place of its name and, if `silent`, 1 for noise that is not drawn."""
    interpolate, silence = substitution(curves), silencing()
    return (lambda formula: interpolate(silence(formula))) if silent else interpolate


def whole_vectors(runs: int) -> int:
    return WIDTH * math.ceil(runs / WIDTH)


def check_size(
    runs: int,
    values_per_run: int,
    most: int = MOST_RECORDED_VALUES,
    remedy: str = "Use fewer runs or days.",
) -> None:
    if runs * values_per_run > most:
        values = f"{values_per_run:,} values" + f" for each of {runs:,} runs" * (runs > 1)
        raise KermackError(f"{values} exceed the limit of {most:,} values.", remedy)

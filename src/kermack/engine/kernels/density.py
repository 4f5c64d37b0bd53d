"""A log density and its gradient in one call: from coordinates to inputs, the model, and back."""

import math
from typing import Any, NamedTuple

import numpy as np

from kermack.engine.kernels.compiling import call_kernel, entry_point, inlined, routine
from kermack.engine.kernels.layout import NARROW, Block, Code, Schedule, SolverSettings
from kermack.engine.kernels.quantiles import value_and_slope


class Program(NamedTuple):
    """The address of `run_blocks`, and its arguments for NARROW runs with one record."""

    address: int
    code: Code
    schedule: Schedule
    settings: SolverSettings
    block: Block
    inputs: np.ndarray
    out: np.ndarray
    weights: np.ndarray
    gradients: np.ndarray


class FormulaState(NamedTuple):
    """A program of formulas. Its inputs are the coordinates, and then tabulated functions of them.

    `tabulated` has the coordinate and the table of each of those.
    """

    program: Program
    tables: np.ndarray
    tabulated: np.ndarray
    slopes: np.ndarray


@routine
def _run(program: Program, inputs: Any, reverse: bool) -> None:
    memory, lanes, queue, failures, tape, taped, interpreter = program.block
    block = Block(
        memory, lanes, queue, failures, tape[: len(tape) if reverse else 0], taped, interpreter
    )
    for row in range(len(program.gradients) if reverse else 0):
        for lane in range(NARROW):
            program.gradients[row, lane] = 0.0
    runs, code, schedule, settings = (
        inputs.shape[1],
        program.code,
        program.schedule,
        program.settings,
    )
    first = runs - runs  # A literal 0 would have a type of its own.
    out, weights, gradients = program.out, program.weights, program.gradients
    call_kernel(
        program.address,
        (code, schedule, settings, block, inputs, runs, 0.0, first, out, first, weights, gradients),
    )


@inlined
def run_formulas(state: FormulaState, points: Any, first: int) -> None:
    """Fills `program.out[0]` for NARROW columns of `points`, repeating the last if they run out."""
    inputs, size = state.program.inputs, len(points)
    for i in range(size):
        for lane in range(NARROW):
            inputs[i, lane] = points[i, min(first + lane, points.shape[1] - 1)]
    for k in range(len(state.tabulated)):
        table = state.tables[state.tabulated[k, 1]]
        for lane in range(NARROW):
            found = value_and_slope(table, inputs[state.tabulated[k, 0], lane])
            inputs[size + k, lane], state.slopes[k, lane] = found
    _run(state.program, inputs, False)


@inlined
def reverse_formulas(state: FormulaState) -> None:
    """After `run_formulas`, starts `program.gradients` with those of `out` times `weights`."""
    _run(state.program, state.program.inputs, True)
    gradients = state.program.gradients
    size = len(gradients) - len(state.tabulated)
    for k in range(len(state.tabulated)):
        for lane in range(NARROW):
            gradients[state.tabulated[k, 0], lane] += (
                gradients[size + k, lane] * state.slopes[k, lane]
            )


@entry_point
def log_density(state: Any, points: Any, values: Any, gradients: Any) -> None:
    """Fills `values[point]` and `gradients[coordinate, point]`: -inf and 0 where a run fails.

    `state` holds formulas for the model's inputs and then for a log prior, and the model, whose
    one output is a log-likelihood. Each NARROW neighbouring points share their ODE steps.
    """
    formulas, model = state
    outputs, weights = formulas.program.out[0], formulas.program.weights[0]
    for first in range(0, points.shape[1], NARROW):
        run_formulas(formulas, points, first)
        _run(model, outputs, True)
        for row in range(len(weights)):
            for lane in range(NARROW):
                weights[row, lane] = model.gradients[row, lane] if row < len(weights) - 1 else 1.0
        reverse_formulas(formulas)
        for lane in range(min(NARROW, points.shape[1] - first)):
            value = model.out[0, 0, lane] + outputs[len(outputs) - 1, lane]
            usable = model.block.failures[lane, 0] == 0 and abs(value) < math.inf
            values[first + lane] = value if usable else -math.inf
            for i in range(len(points)):
                slope = formulas.program.gradients[i, lane]
                gradients[i, first + lane] = slope if usable and abs(slope) < math.inf else 0.0


@entry_point
def formula_gradients(state: FormulaState, point: Any, jacobian: Any) -> None:
    """Fills `jacobian[formula, coordinate]` at `point`, which is one column."""
    weights = state.program.weights[0]
    run_formulas(state, point, 0)
    for first in range(0, len(jacobian), NARROW):
        for row in range(len(weights)):
            for lane in range(NARROW):
                weights[row, lane] = row == first + lane
        reverse_formulas(state)
        for lane in range(min(NARROW, len(jacobian) - first)):
            for i in range(len(point)):
                jacobian[first + lane, i] = state.program.gradients[i, lane]

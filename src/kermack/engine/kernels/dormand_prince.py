"""The Dormand-Prince 5(4) Runge-Kutta solver (Dormand and Prince 1980).

A block shares its steps, sized for the lane with the largest error. The states lie side by side
in memory, as do their derivatives, so a stage is one loop whatever the number of lanes. In
forward mode the tangents take the same steps, and have no say in them.
"""

import math
from typing import Any

import numpy as np

from kermack.engine.kernels.compiling import inlined, routine
from kermack.engine.kernels.interpreter import execute, fail
from kermack.engine.kernels.layout import (
    FAILED,
    FIRST_STATE,
    INSIDE,
    ODE_SCRATCH,
    STALLED,
    TIME,
    Block,
    Code,
    DerivativeMode,
    ProgramSection,
    SolverSettings,
)
from kermack.engine.kernels.registers import fill
from kermack.engine.kernels.simd import WIDTH, absolute, broadcast, fma, load, store, where
from kermack.engine.kernels.tape import TapeEntry, execute_taped, reserve

NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR_WEIGHTS = np.array(
    [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
)
# For each pack of each state, scratch memory holds six derivatives, the start and the error.
START, _ERROR = 6 * WIDTH, 7 * WIDTH
_SHORTEST_STEP = 1e-11
# No step meets the tolerance across a jump in a rate. One this short does no harm there.
_STEP_OVER_JUMP = 1e-8


@inlined
def extent(code: Code, block: Block) -> int:
    """The numbers that the states take up, in whole packs."""
    return (code.states * block.lanes + WIDTH - 1) // WIDTH * WIDTH


@inlined
def _errors(code: Code, block: Block) -> int:
    return code.registers * block.lanes


@inlined
def scratch(code: Code, block: Block, part: int) -> int:
    """The scratch memory of the states (0), or of their shadows (1)."""
    return _errors(code, block) + max(block.lanes, WIDTH) + part * ODE_SCRATCH * extent(code, block)


@inlined
def move_to_stage(code: Code, block: Block, stage: int, step: float) -> None:
    """Stores the latest derivatives, and sets the state at which to evaluate the next."""
    lanes, size = block.lanes, extent(code, block)
    # No rate reads the counts along flows, so they wait for the last stage.
    moved = size if stage == 6 else code.compartments * lanes
    for part in range(2 if code.mode == DerivativeMode.FORWARD else 1):
        shift, floor = part * code.shadow, -math.inf if part else 0.0
        places = (FIRST_STATE + shift) * lanes, (code.derivatives + shift) * lanes
        _move(block.memory, places, scratch(code, block, part), (size, moved), floor, stage, step)


@routine
def _move(
    memory: Any, places: Any, at: int, sizes: Any, floor: float, stage: int, step: float
) -> None:
    """Calls `_combine` with a constant stage, so that the compiler can unroll its sums."""
    if stage == 1:
        _combine(memory, places, at, sizes, floor, 1, step)
    elif stage == 2:
        _combine(memory, places, at, sizes, floor, 2, step)
    elif stage == 3:
        _combine(memory, places, at, sizes, floor, 3, step)
    elif stage == 4:
        _combine(memory, places, at, sizes, floor, 4, step)
    elif stage == 5:
        _combine(memory, places, at, sizes, floor, 5, step)
    else:
        _combine(memory, places, at, sizes, floor, 6, step)


@inlined
def _combine(
    memory: Any, places: Any, first: int, sizes: Any, floor: float, stage: int, step: float
) -> None:
    (states, derivatives), (size, moved) = places, sizes
    for i in range(0, size, WIDTH):
        at = first + ODE_SCRATCH * i
        derivative = load(memory, at if stage == 1 else derivatives + i)
        store(memory, at + (stage - 1) * WIDTH, derivative)
        if i < moved:
            change = derivative * WEIGHTS[stage, stage - 1]
            for earlier in range(stage - 1):
                change = fma(load(memory, at + earlier * WIDTH), WEIGHTS[stage, earlier], change)
            value = fma(change, step, load(memory, at + START))
            store(memory, states + i, where(value < floor, floor, value))
            if stage == 6:
                store(memory, at + _ERROR, where(value < 0.0, 0.0 - value, 0.0))


@inlined
def _error_norm(code: Code, block: Block, settings: SolverSettings, step: float) -> float:
    """The largest error of the step as a share of its tolerance. Overshooting 0 counts as error."""
    memory, lanes, errors = block.memory, block.lanes, _errors(code, block)
    # In a narrow block a pack holds several states of each lane.
    stride, worst = max(lanes, WIDTH), 0.0
    for first in range(0, stride, WIDTH):
        largest = broadcast(0.0)
        for i in range(first, extent(code, block), stride):
            at = scratch(code, block, 0) + ODE_SCRATCH * i
            error = load(memory, code.derivatives * lanes + i) * _ERROR_WEIGHTS[6]
            for stage in (0, 2, 3, 4, 5):
                error = fma(load(memory, at + stage * WIDTH), _ERROR_WEIGHTS[stage], error)
            before, after = load(memory, at + START), load(memory, FIRST_STATE * lanes + i)
            size = where(before > after, before, after)
            allowed = fma(size, settings.relative_tolerance, settings.absolute_tolerance)
            share = fma(absolute(error), step, load(memory, at + _ERROR)) / allowed
            largest = where(share <= largest, largest, where(share < math.inf, share, math.inf))
        store(memory, errors + first, largest)
    for first in range(lanes, stride, lanes):
        for lane in range(lanes):
            memory[errors + lane] = max(memory[errors + lane], memory[errors + first + lane])
    for lane in range(lanes):
        worst = max(worst, memory[errors + lane] if memory[FAILED * lanes + lane] == 0 else 0.0)
    return worst


@inlined
def keep_as_start(code: Code, block: Block) -> None:
    memory, lanes = block.memory, block.lanes
    for part in range(2 if code.mode == DerivativeMode.FORWARD else 1):
        shift = part * code.shadow
        for i in range(0, extent(code, block), WIDTH):
            at = scratch(code, block, part) + ODE_SCRATCH * i
            store(memory, at, load(memory, (code.derivatives + shift) * lanes + i))
            store(memory, at + START, load(memory, (FIRST_STATE + shift) * lanes + i))


@inlined
def _tape_step(code: Code, block: Block, times: tuple[float, float, float, float]) -> None:
    size = extent(code, block)
    at = reserve(block, size, TapeEntry.ODE_STEP.value, times[0])
    if at >= 0:
        for i in range(0, size, WIDTH):
            start = load(block.memory, scratch(code, block, 0) + ODE_SCRATCH * i + START)
            store(block.tape, at + i, start)
        for k in range(1, 4):
            block.tape[at + size + 1 + k] = times[k]


@routine
def _is_negligible_step(code: Code, block: Block) -> bool:
    """Whether the step moves a negligible share of the people, unlike a stiff lane's step."""
    memory, lanes = block.memory, block.lanes
    for lane in range(lanes):
        people, change = 0.0, 0.0
        for i in range(lane, code.compartments * lanes, lanes):
            at = scratch(code, block, 0) + ODE_SCRATCH * (i - i % WIDTH) + i % WIDTH
            people += memory[at + START]
            change += abs(memory[FIRST_STATE * lanes + i] - memory[at + START])
            change += memory[at + _ERROR]
        if memory[FAILED * lanes + lane] == 0 and not change <= 1e-6 * people:
            return False
    return True


@routine
def _fail_stalled_lanes(code: Code, block: Block, time: float, worst: float) -> None:
    """Fails the lanes that hold the block back, naming a faulty rate if one lies just ahead."""
    memory, lanes = block.memory, block.lanes
    for i in range(0, extent(code, block), WIDTH):
        start = load(memory, scratch(code, block, 0) + ODE_SCRATCH * i + START)
        store(memory, FIRST_STATE * lanes + i, start)
    fill(block, TIME, time + 1e-6)
    execute_taped(code, block, ProgramSection.MONITOR.value)
    for lane in range(lanes):
        if memory[_errors(code, block) + lane] >= 0.1 * worst:
            fail(memory, lanes, block.failures, lane, float(STALLED), math.nan)


@inlined
def _monitor(code: Code, block: Block, settings: SolverSettings) -> None:
    execute_taped(code, block, ProgramSection.MONITOR.value)
    # Where a rate has jumped, so have the tangents.
    if code.mode == DerivativeMode.FORWARD and settings.jumps_in_time:
        execute(code, block, ProgramSection.STEP.value)


@routine
def solve(
    code: Code,
    block: Block,
    settings: SolverSettings,
    time: float,
    end: float,
    smooth: bool,
    step: float,
    budget: int,
) -> tuple[float, int]:
    """Advances the block to `end`. Returns the step to try next, and the steps still allowed."""
    earliest, latest = time, end
    if settings.jumps_in_time:
        earliest, latest = time + INSIDE, end - INSIDE
    if settings.jumps_in_time or not smooth:
        fill(block, TIME, earliest)
        execute(code, block, ProgramSection.STEP.value)
    if settings.jumps_in_time:
        _monitor(code, block, settings)
    keep_as_start(code, block)
    while time < end:
        pieces = math.ceil((end - time) / step - 1e-9)
        taken = (end - time) / max(pieces, 1)
        for stage in range(1, 7):
            move_to_stage(code, block, stage, taken)
            fill(block, TIME, max(earliest, min(time + NODES[stage] * taken, latest)))
            execute(code, block, ProgramSection.STEP.value)
        worst = _error_norm(code, block, settings, taken)
        budget -= 1
        proposed = taken * min(5.0, max(0.2, 0.9 * (worst + 1e-30) ** -0.2))
        if budget <= 0 or (worst > 1 and taken < _SHORTEST_STEP * max(1.0, time)):
            _fail_stalled_lanes(code, block, time, worst)
            budget = max(budget, settings.most_steps // 8)
        elif worst <= 1 or (taken <= _STEP_OVER_JUMP and _is_negligible_step(code, block)):
            _tape_step(code, block, (time, taken, earliest, latest))
            time = end if pieces <= 1 else time + taken
            _monitor(code, block, settings)
            keep_as_start(code, block)
            # A step cut short by a stop time says little about how long the next can be.
            proposed = max(proposed, step) if worst < 0.01 or worst > 1 else proposed
        step = proposed
    return step, budget

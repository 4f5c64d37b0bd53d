"""The kernel that Python calls: takes blocks of runs through a schedule and records them."""

from typing import Any

from kermack.engine.kernels.adjoint import reverse_sweep
from kermack.engine.kernels.breakpoints import (
    MOST_BREAKPOINTS,
    fail_unfinished_searches,
    next_breakpoint,
    take_split_step,
)
from kermack.engine.kernels.compiling import entry_point, inlined, routine
from kermack.engine.kernels.dormand_prince import solve
from kermack.engine.kernels.gillespie import take_events
from kermack.engine.kernels.interpreter import key_step
from kermack.engine.kernels.layout import (
    FAILED,
    FIRST_STATE,
    RUN_KEY,
    SLOTS,
    STALLED,
    TIME,
    UNEXPLAINED,
    Block,
    Code,
    DerivativeMode,
    ProgramSection,
    Schedule,
    Solver,
    SolverSettings,
)
from kermack.engine.kernels.registers import copy, fill
from kermack.engine.kernels.rng import subkey
from kermack.engine.kernels.simd import WIDTH, bits_of, from_bits, lane_numbers, store
from kermack.engine.kernels.tape import TapeEntry, execute_taped, reserve, save

_FIRST_STEP = 0.1
_STEPS_A_BREAKPOINT = 4


@inlined
def _load(code: Code, schedule: Schedule, slot: int, block: Block, columns: Any) -> None:
    """Loads a slot's inputs, from the first run and the number of runs in `columns`."""
    first, last = schedule.slots[slot], schedule.slots[slot + 1]
    if first < last and block.taped[0] >= 0:
        # Nothing is read before the first slot, so its old values are not needed.
        kept = last if slot else first
        save(block, schedule.load_registers, first, kept, TapeEntry.LOADS.value, slot)
    for entry in range(first, last):
        register, row = schedule.load_registers[entry], schedule.load_rows[entry]
        if row < 0:
            fill(block, register, schedule.load_values[entry])
            continue
        _load_row(block.memory, block.lanes, register, row, columns)
        if code.mode == DerivativeMode.FORWARD:
            row += len(columns[0]) // 2
            _load_row(block.memory, block.lanes, register + code.shadow, row, columns)


@routine
def _load_row(memory: Any, lanes: int, register: int, row: int, columns: Any) -> None:
    """Spare lanes repeat the last run."""
    inputs, first, used = columns
    if inputs.shape[1] == 1:
        first, used = 0, 1
    copy(inputs, row * inputs.shape[1] + first, memory, register * lanes, used)
    last = inputs[row, first + used - 1]
    for lane in range(register * lanes + used, (register + 1) * lanes):
        memory[lane] = last


@inlined
def _take_fixed_steps(code: Code, block: Block, start: float, end: float, steps: int) -> None:
    for step in range(steps):
        time = start + (end - start) * step / steps
        if len(code.search):
            take_split_step(code, block, time, start + (end - start) * (step + 1) / steps)
        else:
            fill(block, TIME, time)
            key_step(block, time)
            execute_taped(code, block, ProgramSection.STEP.value)
        if (
            code.sections[ProgramSection.MONITOR.value]
            < code.sections[ProgramSection.MONITOR.value + 1]
        ):
            fill(block, TIME, start + (end - start) * (step + 1) / steps)
            execute_taped(code, block, ProgramSection.MONITOR.value)


@routine
def _run_block(
    code: Code,
    schedule: Schedule,
    settings: SolverSettings,
    block: Block,
    columns: Any,
    out: Any,
    out_first: int,
) -> None:
    memory, lanes, times = block.memory, block.lanes, schedule.times
    step, budget, used = _FIRST_STEP, settings.most_steps, columns[2]
    fill(block, FAILED, 0.0)
    fill(block, TIME, times[0])
    for state in range(code.states):
        fill(block, FIRST_STATE + state, 0.0)
    for register in range(code.shadow):
        fill(block, code.shadow + register, 0.0)
    _load(code, schedule, 0, block, columns)
    execute_taped(code, block, ProgramSection.SETUP.value)
    for stop in range(len(times)):
        slot = SLOTS * stop + 1
        _load(code, schedule, slot, block, columns)
        if schedule.slots[slot] < schedule.slots[slot + 1] or stop == 0:
            execute_taped(code, block, ProgramSection.SEGMENT.value)
        if stop == 0:
            execute_taped(code, block, ProgramSection.START.value)
        elif settings.solver == Solver.ADAPTIVE:
            start, end, smooth = times[stop - 1], times[stop], schedule.smooth[stop]
            parts = 0
            while start < end:
                until = end
                if parts == MOST_BREAKPOINTS * lanes:
                    fail_unfinished_searches(code, block, end)
                elif len(code.search):
                    until = next_breakpoint(code, block, start, end, parts == 0)
                step, budget = solve(code, block, settings, start, until, smooth, step, budget)
                start, parts = until, parts + 1
                budget += _STEPS_A_BREAKPOINT * (until < end)
        elif settings.solver == Solver.EVENTS:
            budget = take_events(code, block, times[stop - 1], times[stop], budget)
        else:
            _take_fixed_steps(code, block, times[stop - 1], times[stop], schedule.steps[stop])
        fill(block, TIME, times[stop])
        if schedule.has_events[stop]:
            _load(code, schedule, slot + 1, block, columns)
            key_step(block, times[stop])
            execute_taped(code, block, ProgramSection.EVENT.value)
        if schedule.observed[stop]:
            _load(code, schedule, slot + 2, block, columns)
            execute_taped(code, block, ProgramSection.OBSERVE.value)
        record = schedule.records[stop]
        if record >= 0:
            reserve(block, 0, TapeEntry.OUTPUTS.value, record)
            for output in range(len(code.outputs)):
                to = (record * out.shape[1] + output) * out.shape[2] + out_first
                copy(memory, code.outputs[output] * lanes, out, to, used)


@entry_point
def run_blocks(
    code: Code,
    schedule: Schedule,
    settings: SolverSettings,
    block: Block,
    inputs: Any,
    runs: int,
    seed: float,
    first_run: int,
    out: Any,
    out_first: int,
    weights: Any,
    gradients: Any,
) -> None:
    """Fills `out[record, output, out_first:]` and `block.failures` for `runs` runs.

    `inputs` has a column for each run, or one for all. Run numbers, which key the noise, count
    from `first_run`. If the block has a tape, `gradients`, shaped as `inputs`, gains the
    derivatives of the sum of `out` times `weights`.
    """
    memory, lanes = block.memory, block.lanes
    for first in range(0, runs, lanes):
        for i in range(0, lanes - lanes % WIDTH, WIDTH):
            key = subkey(subkey(bits_of(0.0), seed), lane_numbers() + (first_run + first + i))
            store(memory, RUN_KEY * lanes + i, from_bits(key))
        part = Block(
            memory,
            lanes,
            block.queue,
            block.failures[first:],
            block.tape,
            block.taped,
            block.interpreter,
        )
        used = min(lanes, runs - first)
        part.taped[0] = 0 if len(part.tape) else -1
        for lane in range(lanes):
            part.failures[lane, 0] = 0
        _run_block(code, schedule, settings, part, (inputs, first, used), out, out_first + first)
        for lane in range(lanes):
            if len(part.tape) and part.taped[0] < 0:
                part.failures[lane, 0] = STALLED
            elif memory[FAILED * lanes + lane] and not part.failures[lane, 0]:
                part.failures[lane, 0] = UNEXPLAINED
        if part.taped[0] >= 0:
            reverse_sweep(code, schedule, part, weights, out_first + first, gradients, first, used)

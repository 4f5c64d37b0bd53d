"""The reverse sweep: reads the tape backwards, and carries adjoints from outputs to inputs.

The result is the exact gradient of the steps that were taken, with their lengths held fixed (a
discrete adjoint). See Griewank and Walther (2008), Evaluating Derivatives, 2nd edition.
"""

from typing import Any

from kermack.engine.kernels.compiling import inlined, routine
from kermack.engine.kernels.dormand_prince import (
    NODES,
    START,
    WEIGHTS,
    extent,
    keep_as_start,
    move_to_stage,
    scratch,
)
from kermack.engine.kernels.interpreter import execute
from kermack.engine.kernels.layout import (
    FIRST_STATE,
    ODE_SCRATCH,
    REVERSED,
    TIME,
    Block,
    Code,
    ProgramSection,
    Schedule,
)
from kermack.engine.kernels.registers import fill
from kermack.engine.kernels.simd import WIDTH, fma, load, store
from kermack.engine.kernels.tape import NOTE, TapeEntry, restore


@inlined
def _reverse_ode_step(code: Code, block: Block, note: int) -> int:
    """Works the stages out again, which keeps the tape short, and goes back through them.

    The shadows' scratch memory holds each stage's state, until its adjoint takes that place.
    Setting a state that overshot to 0 is no part of the equations, and is not differentiated.
    """
    memory, tape, lanes, size = block.memory, block.tape, block.lanes, extent(code, block)
    time, step, earliest, latest = tape[note + 1], tape[note + 2], tape[note + 3], tape[note + 4]
    states, first = FIRST_STATE * lanes, scratch(code, block, 1)
    adjoints, seeds = states + code.shadow * lanes, (code.derivatives + code.shadow) * lanes
    for i in range(0, size, WIDTH):
        store(memory, states + i, load(tape, note - size + i))
        store(memory, first + ODE_SCRATCH * i + START, load(memory, adjoints + i))
    for stage in range(5):
        for i in range(0, size, WIDTH):
            store(memory, first + ODE_SCRATCH * i + stage * WIDTH, load(memory, states + i))
        fill(block, TIME, max(earliest, min(time + NODES[stage] * step, latest)))
        execute(code, block, ProgramSection.STEP.value)
        if stage == 0:
            keep_as_start(code, block)
        move_to_stage(code, block, stage + 1, step)
    for stage in range(5, -1, -1):
        for i in range(0, size, WIDTH):
            at = first + ODE_SCRATCH * i
            if stage < 5:
                store(memory, at + (stage + 1) * WIDTH, load(memory, adjoints + i))
                store(memory, states + i, load(memory, at + stage * WIDTH))
            seed = load(memory, at + START) * WEIGHTS[6, stage]
            for later in range(stage + 1, 6):
                seed = fma(load(memory, at + later * WIDTH), WEIGHTS[later, stage], seed)
            store(memory, seeds + i, seed * step)
            store(memory, adjoints + i, 0.0)
        fill(block, TIME, max(earliest, min(time + NODES[stage] * step, latest)))
        execute(code, block, REVERSED + ProgramSection.STEP.value)
    for i in range(0, size, WIDTH):
        total = load(memory, adjoints + i)
        for slot in range(1, 7):
            total += load(memory, first + ODE_SCRATCH * i + slot * WIDTH)
        store(memory, adjoints + i, total)
    return note - size


@routine
def reverse_sweep(
    code: Code,
    schedule: Schedule,
    block: Block,
    weights: Any,
    out_first: int,
    gradients: Any,
    first_run: int,
    used: int,
) -> None:
    """Adds to `gradients[:, first_run:]` those of the outputs times `weights[..., out_first:]`."""
    memory, lanes, end = block.memory, block.lanes, block.taped[0]
    while end > 0:
        end -= NOTE
        kind, which = int(block.tape[end]), int(block.tape[end + 1])
        if kind == TapeEntry.ODE_STEP:
            end = _reverse_ode_step(code, block, end)
        elif kind == TapeEntry.SECTION:
            first, last = code.saved_starts[which], code.saved_starts[which + 1]
            end = restore(block, code.saved, first, last, end)
            execute(code, block, REVERSED + which)
        elif kind == TapeEntry.LOADS:
            first, last = schedule.slots[which], schedule.slots[which + 1]
            end = restore(block, schedule.load_registers, first, last if which else first, end)
            for entry in range(first, last):
                row = schedule.load_rows[entry]
                if row >= 0:
                    adjoint = schedule.load_registers[entry] + code.shadow
                    for lane in range(used):
                        gradients[row, first_run + lane] += memory[adjoint * lanes + lane]
                    fill(block, adjoint, 0.0)
        else:
            for output in range(len(code.outputs)):
                at = (code.outputs[output] + code.shadow) * lanes
                for lane in range(used):
                    memory[at + lane] += weights[which, output, out_first + lane]

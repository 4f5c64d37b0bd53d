"""The event loop of the stochastic simulation algorithm (Gillespie 1977)."""

import math

from kermack.engine.kernels.compiling import inlined, routine
from kermack.engine.kernels.interpreter import execute, fail, key_step
from kermack.engine.kernels.layout import (
    FAILED,
    STALLED,
    STEP_KEY,
    TIME,
    Block,
    Code,
    ProgramSection,
)
from kermack.engine.kernels.registers import fill
from kermack.engine.kernels.rng import GOLDEN
from kermack.engine.kernels.simd import WIDTH, any_of, bits_of, from_bits, load, store, where


@inlined
def _any_under_way(block: Block, end: float) -> bool:
    """Whether any lane has yet to reach `end`.

    It also moves every lane on to its next random numbers, and a failed one to the end.
    """
    memory, lanes, under_way = block.memory, block.lanes, False
    for i in range(0, lanes, WIDTH):
        key = bits_of(load(memory, STEP_KEY * lanes + i))
        store(memory, STEP_KEY * lanes + i, from_bits(key + GOLDEN))
        time = where(load(memory, FAILED * lanes + i) == 0.0, load(memory, TIME * lanes + i), end)
        store(memory, TIME * lanes + i, time)
        under_way |= any_of(time < end)
    return under_way


@routine
def take_events(code: Code, block: Block, start: float, end: float, budget: int) -> int:
    """Takes each lane through its events up to `end`. Returns the number still allowed."""
    fill(block, TIME, start)
    key_step(block, start)
    while _any_under_way(block, end):
        execute(code, block, ProgramSection.STEP.value)
        execute(code, block, ProgramSection.MONITOR.value)
        budget -= 1
        for lane in range(block.lanes if budget <= 0 else 0):
            fail(block.memory, block.lanes, block.failures, lane, float(STALLED), math.nan)
    return budget

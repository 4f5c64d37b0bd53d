"""Finds each lane's own breakpoints, where a parameter sets the time at which a rate jumps."""

import math

from kermack.engine.kernels.compiling import inlined, routine
from kermack.engine.kernels.interpreter import execute, fail, key_step
from kermack.engine.kernels.layout import (
    FAILED,
    INSIDE,
    JUMPS,
    STEP_KEY,
    TIME,
    TOO_MANY_BREAKPOINTS,
    Block,
    Code,
    ProgramSection,
    SearchRegister,
)
from kermack.engine.kernels.registers import fill
from kermack.engine.kernels.rng import subkey
from kermack.engine.kernels.simd import WIDTH, bits_of, from_bits, load, store
from kermack.engine.kernels.tape import execute_taped

# For one lane, between two stop times.
MOST_BREAKPOINTS = 2000
_PRECISION = 1e-14
# Bounds never settle a comparison of two sides that are equal throughout. After so many tests,
# a span of this share of the whole is judged by its ends alone.
_MOST_FINE_TESTS, _COARSE = 400, 1 / 256


@inlined
def _at(code: Code, block: Block, register: int) -> int:
    return code.search[register] * block.lanes


@inlined
def _begin(code: Code, block: Block, lane: int, time: float, end: float) -> None:
    memory = block.memory
    memory[_at(code, block, SearchRegister.START.value) + lane] = time + INSIDE
    memory[_at(code, block, SearchRegister.WIDTH.value) + lane] = max(end - time, 0.0)
    memory[_at(code, block, SearchRegister.FOUND.value) + lane] = math.inf


@routine
def _search(code: Code, block: Block, end: float, length: float) -> None:
    """Ends every search that has begun. FOUND stays infinite if nothing jumps before `end`."""
    memory, last, tiny = block.memory, end - INSIDE, _PRECISION * max(end, 1.0)
    starts, ends = (
        _at(code, block, SearchRegister.START.value),
        _at(code, block, SearchRegister.END.value),
    )
    widths, founds = (
        _at(code, block, SearchRegister.WIDTH.value),
        _at(code, block, SearchRegister.FOUND.value),
    )
    tests, rounds = _at(code, block, SearchRegister.TEST.value), 0
    while True:
        searching = False
        for lane in range(block.lanes):
            start, found = memory[starts + lane], memory[founds + lane]
            if start >= last or found - start <= tiny or memory[FAILED * block.lanes + lane] != 0:
                memory[widths + lane] = 0.0
            memory[ends + lane] = min(start + memory[widths + lane], 0.5 * (start + found), last)
            searching |= memory[widths + lane] > 0
        if not searching:
            return
        execute(code, block, ProgramSection.SPAN.value)
        rounds += 1
        shortest = INSIDE if rounds < _MOST_FINE_TESTS else max(_COARSE * length, INSIDE)
        for lane in range(block.lanes):
            if memory[widths + lane] == 0:
                continue
            width = memory[ends + lane] - memory[starts + lane]
            if memory[tests + lane] == JUMPS:
                memory[founds + lane] = memory[ends + lane]
            elif memory[tests + lane] != 0 and width > shortest:
                memory[widths + lane] = 0.5 * width
            else:
                memory[starts + lane] = memory[ends + lane]
                memory[widths + lane] = max(2 * width, tiny)


@routine
def next_breakpoint(code: Code, block: Block, time: float, end: float, is_first: bool) -> float:
    """The first breakpoint of any lane after `time`, or `end` if there is none.

    Within a segment, lanes keep the breakpoints that they have found.
    """
    memory, founds = block.memory, _at(code, block, SearchRegister.FOUND.value)
    for lane in range(block.lanes):
        if is_first or memory[founds + lane] <= time + INSIDE:
            _begin(code, block, lane, time, end)
    _search(code, block, end, end - time)
    for lane in range(block.lanes):
        end = min(end, memory[founds + lane])
    return end


@routine
def take_split_step(code: Code, block: Block, start: float, end: float) -> None:
    """A fixed step that each lane cuts at its own breakpoints, so that lanes stay independent.

    A lane that has arrived takes steps of no length while it waits for the others.
    """
    memory, lanes = block.memory, block.lanes
    founds, lengths = (
        _at(code, block, SearchRegister.FOUND.value),
        _at(code, block, SearchRegister.STEP_LENGTH.value),
    )
    fill(block, code.search[SearchRegister.FOUND.value], start)
    key_step(block, start)
    for part in range(MOST_BREAKPOINTS):
        for lane in range(lanes):
            time = min(memory[founds + lane], end)
            memory[lengths + lane] = end - time
            if time < end:
                memory[TIME * lanes + lane] = time
            _begin(code, block, lane, time, end)
        _search(code, block, end, end - start)
        under_way = False
        for lane in range(lanes):
            if memory[founds + lane] < end:
                memory[lengths + lane] = memory[founds + lane] - memory[TIME * lanes + lane]
                under_way = True
        execute_taped(code, block, ProgramSection.SEGMENT.value)
        execute_taped(code, block, ProgramSection.STEP.value)
        if not under_way:
            return
        for i in range(STEP_KEY * lanes, (STEP_KEY + 1) * lanes - lanes % WIDTH, WIDTH):
            store(memory, i, from_bits(subkey(bits_of(load(memory, i)), float(part))))
    fail_unfinished_searches(code, block, end)


@routine
def fail_unfinished_searches(code: Code, block: Block, end: float) -> None:
    """Fails the lanes that have yet more breakpoints before `end`."""
    for lane in range(block.lanes):
        if block.memory[_at(code, block, SearchRegister.FOUND.value) + lane] < end:
            fail(
                block.memory,
                block.lanes,
                block.failures,
                lane,
                float(TOO_MANY_BREAKPOINTS),
                math.nan,
            )

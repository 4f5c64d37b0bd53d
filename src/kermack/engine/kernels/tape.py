"""The tape: a record of what a run did and overwrote, which the reverse sweep reads backwards.

An entry is the old values of some registers, and then a note of its kind and its arguments.
"""

from enum import IntEnum
from typing import Any

from kermack.engine.kernels.compiling import inlined
from kermack.engine.kernels.interpreter import execute
from kermack.engine.kernels.layout import NARROW, Block, Code
from kermack.engine.kernels.registers import copy_narrow

NOTE = 8


class TapeEntry(IntEnum):
    """What a run did, with the arguments that are noted."""

    SECTION = 0  # the section
    LOADS = 1  # the slot
    OUTPUTS = 2  # the record
    ODE_STEP = 3  # its start and length, and the bounds on the time at which rates were read


@inlined
def reserve(block: Block, size: int, kind: int, argument: float) -> int:
    """Notes an entry, and gives the place of its `size` numbers; -1 if nothing is being taped."""
    at = block.taped[0]
    if at < 0 or at + size + NOTE > len(block.tape):
        block.taped[0] = -1
        return -1
    block.tape[at + size], block.tape[at + size + 1] = kind, argument
    block.taped[0] = at + size + NOTE
    return at


@inlined
def save(block: Block, registers: Any, first: int, last: int, kind: int, argument: int) -> None:
    """Tapes `registers[first:last]`."""
    lanes = block.lanes
    at = reserve(block, (last - first) * lanes, kind, argument)
    for entry in range(first, last if at >= 0 else first):
        for i in range(0, lanes, NARROW):
            copy_narrow(block.memory, registers[entry] * lanes + i, block.tape, at + i)
        at += lanes


@inlined
def restore(block: Block, registers: Any, first: int, last: int, end: int) -> int:
    """Undoes `save` from the numbers that lie before `end`, and returns where they start."""
    lanes = block.lanes
    for entry in range(last - 1, first - 1, -1):
        end -= lanes
        for i in range(0, lanes, NARROW):
            copy_narrow(block.tape, end + i, block.memory, registers[entry] * lanes + i)
    return end


@inlined
def execute_taped(code: Code, block: Block, section: int) -> None:
    first, last = code.saved_starts[section], code.saved_starts[section + 1]
    if block.taped[0] >= 0:
        save(block, code.saved, first, last, TapeEntry.SECTION.value, section)
    execute(code, block, section)

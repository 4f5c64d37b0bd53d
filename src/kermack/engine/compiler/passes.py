"""Rewrites a list of instructions to run faster. Temporary registers are numbered below zero."""

from collections import Counter
from collections.abc import Sequence

from kermack.engine.kernels.layout import TIME, Op

Instruction = tuple[int, int, tuple[int, ...]]

_ARITHMETIC = (Op.MULTIPLY, Op.ADD, Op.SUBTRACT)


def _last_uses(instructions: Sequence[Instruction]) -> dict[int, int]:
    return {x: row for row, (_, _, operands) in enumerate(instructions) for x in operands}


def without_variations(instructions: Sequence[Instruction], zero: int) -> list[Instruction]:
    """Puts the register `zero` for each variation, and drops what only those needed."""
    kept, needed = [], set[int]()
    for op, target, operands in reversed(instructions):
        if op == Op.VARIATION:
            op, operands = Op.COPY, (zero,)
        if target >= 0 or target in needed:
            kept.append((op, target, operands))
            needed.update(operands)
    return kept[::-1]


def without_copies(instructions: Sequence[Instruction]) -> list[Instruction]:
    """Lets an instruction write straight to the register that its result is only copied to."""
    last_use = _last_uses(instructions)
    merged: list[Instruction] = []
    for row, (op, target, operands) in enumerate(instructions):
        copied = operands[0] if op == Op.COPY else 0
        if copied < 0 and merged[-1][1] == copied and last_use[copied] == row:
            merged[-1] = (merged[-1][0], target, merged[-1][2])
        else:
            merged.append((op, target, operands))
    return merged


def fused(instructions: Sequence[Instruction]) -> list[Instruction]:
    """Merges a sum or product that is used once into the sum or product that uses it."""
    uses = Counter(operand for _, _, operands in instructions for operand in operands)
    rows = dict(enumerate(instructions))
    written: dict[int, int] = {}
    for row, (op, target, operands) in enumerate(instructions):
        for side, operand in enumerate(operands if op in _ARITHMETIC else ()):
            if operand >= 0 or uses[operand] > 1:
                continue
            inner, _, pair = rows[earlier := written[operand]]
            if inner in _ARITHMETIC and all(written.get(x, -1) < earlier for x in pair):
                outer = Op.SUBTRACT_FROM if op == Op.SUBTRACT and side else op
                rows[row] = (Op.FUSED + 4 * inner + outer, target, (*pair, operands[1 - side]))
                del rows[earlier]
                break
        if op not in (Op.CHECK, Op.SETTLE):
            written[target] = row
    return list(rows.values())


def allocated(instructions: Sequence[Instruction], first_free: int) -> list[list[int]]:
    """Reuses the registers of dead temporaries, so that a block stays in the fastest cache."""
    last_use = _last_uses(instructions)
    assigned: dict[int, int] = {}
    spare: list[int] = []
    rows = []
    for row, (op, target, operands) in enumerate(instructions):
        sources = [assigned.get(operand, operand) for operand in operands]
        spare += [assigned[x] for x in sorted(set(operands)) if x < 0 and last_use[x] == row]
        if target < 0:
            if not spare:
                spare.append(first_free)
                first_free += 1
            assigned[target] = spare.pop()
        rows.append([op, assigned.get(target, target), *sources, *[TIME] * (3 - len(sources))])
    return rows

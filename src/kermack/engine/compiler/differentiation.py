"""Differentiates a register program, in one pass over its sections.

Each register gains a shadow. In forward mode that holds its tangent, which a section updates
before it changes the registers themselves. In reverse mode it holds its adjoint, and each section
gains a reverse sweep, which runs once the tape has put back what the section overwrote.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from kermack.engine.compiler.assembler import Assembler
from kermack.engine.compiler.derivatives import active_parts, forward_mode, reverse_mode
from kermack.engine.compiler.passes import Instruction
from kermack.engine.dynamics import STEP_LENGTH
from kermack.engine.kernels.layout import (
    FIRST_STATE,
    REVERSED,
    TIME,
    DerivativeMode,
    Op,
    ProgramSection,
)
from kermack.model.formulas.expressions import ZERO, Expression, walk

# The new value of each register that a section writes, as a formula of the old values.
Writes = dict[int, Expression]
_RANDOM = (Op.DRAW, Op.UNIFORM, Op.GAMMA)


def _register(number: int) -> Expression:
    return Expression("register", value=number)


def differentiate(assembler: Assembler, mode: DerivativeMode, varied: Collection[int]) -> None:
    """Adds the derivatives in the inputs that are loaded into the `varied` registers."""
    numbers = {at: leaf for leaf, at in assembler.leaves.items() if leaf.operation == "number"}
    writes = {s: _lifted(assembler.sections[s], numbers) for s in ProgramSection}
    # The search for breakpoints only chooses the steps, which are held fixed.
    writes[ProgramSection.SPAN] = {}
    states = range(FIRST_STATE, FIRST_STATE + assembler.states)
    active = _active_registers(writes.values(), {*varied, *states})
    offset = assembler.reserve_shadows(mode)
    shadows = {_register(r): _register(r + offset) for r in active}
    reads: dict[ProgramSection, set[int]] = {}
    for section, written in writes.items():
        changed = {r: x for r, x in written.items() if r in active}
        # A rate that is not finite fails the run anyway, so the step does without guards.
        guarded = section != ProgramSection.STEP
        if mode == DerivativeMode.FORWARD:
            tangents = forward_mode(changed.values(), shadows, guarded)
            updates = dict(zip((r + offset for r in changed), tangents, strict=True))
            assembler.sections[section][:0] = _lowered(assembler, updates)
            continue
        seeds = [(x, _register(r + offset)) for r, x in changed.items()]
        updates = dict.fromkeys((r + offset for r in changed), ZERO)
        for leaf, adjoint in reverse_mode(seeds, shadows, guarded).items():
            updates[leaf.value + offset] = updates.get(leaf.value + offset, shadows[leaf]) + adjoint
        assembler.sections[REVERSED + section] = _lowered(assembler, updates)
        reads[section] = {x.value for x in walk(*updates.values()) if x.operation == "register"}
    needed = set().union(*reads.values())
    set_by_solver = {TIME, assembler.leaves.get(STEP_LENGTH, TIME)}
    for section, read in reads.items():
        overwritten = needed.intersection(writes[section]) if section else set()
        assembler.saved[section] = sorted(overwritten | read & set_by_solver)


def _lifted(instructions: Sequence[Instruction], numbers: Mapping[int, Expression]) -> Writes:
    values: Writes = {}
    for op, target, operands in instructions:
        if op in _RANDOM:
            raise ValueError("a program that draws random numbers has no derivative")
        if op not in (Op.CHECK, Op.SETTLE):
            given = tuple(values.get(x) or numbers.get(x) or _register(x) for x in operands)
            values[target] = given[0] if op == Op.COPY else Expression(Op(op).name.lower(), given)
    return {register: x for register, x in values.items() if register >= 0}


def _active_registers(sections: Collection[Writes], active: set[int]) -> set[int]:
    """The registers that derivatives can reach from the `active` ones."""
    walks = [(written, walk(*written.values())) for written in sections]
    while True:
        before = len(active)
        for written, nodes in walks:
            parts = active_parts(nodes, set(map(_register, active)))
            active |= {register for register, x in written.items() if x in parts}
        if len(active) == before:
            return active


def _lowered(assembler: Assembler, updates: Writes) -> list[Instruction]:
    """Instructions that write each register as soon as its old value is no longer needed."""
    # A register's old value is copied first, lest it be overwritten before it is stored.
    roots = {
        register: Expression("copy", (x,)) if x.operation == "register" else x
        for register, x in updates.items()
    }
    nodes = walk(*roots.values())
    position = {node: i for i, node in enumerate(nodes)}
    last_read = {x: i for i, node in enumerate(nodes) for x in node.arguments}
    due = defaultdict(list)
    for register, root in roots.items():
        due[max(position[root], last_read.get(_register(register), 0))].append(register)
    rows: list[Instruction] = []
    places: dict[Expression, int] = {}
    for i, node in enumerate(nodes):
        if node.arguments:
            places[node] = assembler.temporary()
            operands = tuple(places[x] for x in node.arguments)
            rows.append((Op[node.operation.upper()], places[node], operands))
        else:
            places[node] = node.value if node.operation == "register" else assembler.leaf(node)
        rows += [(Op.COPY, register, (places[roots[register]],)) for register in due[i]]
    return rows

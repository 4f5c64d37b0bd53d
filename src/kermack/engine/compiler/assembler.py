"""Lowers expressions to a register program, computing each part once and as seldom as it can."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from kermack.engine.compiler.executable import Executable
from kermack.engine.compiler.passes import (
    Instruction,
    allocated,
    fused,
    without_copies,
    without_variations,
)
from kermack.engine.kernels.layout import (
    FIRST_STATE,
    NARROW,
    REVERSED,
    TIME,
    Code,
    DerivativeMode,
    Op,
    ProgramSection,
)
from kermack.model.formulas import expressions
from kermack.model.formulas.expressions import Expression, name, number, walk

_HOISTED = (ProgramSection.SETUP, ProgramSection.SEGMENT)


class Assembler:
    """Builds a register program from expressions, hoisting what seldom changes.

    Names in `constants` hold for a whole run and those in `stepped` for a segment.

    Parts that use only those are moved to SETUP and SEGMENT; any other name may always change.
    """

    def __init__(self, states: Sequence[str], constants: Iterable[str], stepped: Iterable[str]):
        self.states = len(states)
        self._homes = {name(key): ProgramSection.SETUP for key in constants}
        self._homes |= {name(key): ProgramSection.SEGMENT for key in stepped}
        self.leaves = {expressions.TIME: TIME}
        self.leaves |= {name(key): FIRST_STATE + i for i, key in enumerate(states)}
        self._kept = FIRST_STATE + _padded(len(states))
        self._temporaries = self._derivatives = self._shadow = 0
        self._mode = DerivativeMode.NONE
        self._computed: dict[ProgramSection, dict[Expression, int]] = defaultdict(dict)
        self.sections: list[list[Instruction]] = [[] for _ in range(2 * REVERSED)]
        self.saved: list[list[int]] = [[] for _ in ProgramSection]

    def value(self, root: Expression, section: ProgramSection) -> int:
        """The register that holds `root` in `section`. Temporary ones are numbered below zero."""
        registers = self._computed[section]
        for node in walk(root, known=registers):
            if not node.arguments:
                if node.operation == "number":
                    self._homes[node] = ProgramSection.SETUP
                registers[node] = self.leaf(node)
                continue
            home = max(self._homes.get(argument, section) for argument in node.arguments)
            if home in _HOISTED:
                self._homes[node] = home
            if node not in self._computed[home]:
                target = self._keep() if home in _HOISTED else self.temporary()
                operands = tuple(registers[argument] for argument in node.arguments)
                self.sections[home].append((Op[node.operation.upper()], target, operands))
                self._computed[home][node] = target
            registers[node] = self._computed[home][node]
        return registers[root]

    def result(self, root: Expression, section: ProgramSection) -> int:
        """A register that still holds `root` when the section has ended."""
        register = self.value(root, section)
        if register >= 0 and not TIME <= register < FIRST_STATE + self.states:
            return register
        kept = self._keep()
        self.sections[section].append((Op.COPY, kept, (register,)))
        return kept

    def assign(self, values: Mapping[str, Expression], section: ProgramSection) -> None:
        """Gives names new values, one after another."""
        for key, root in values.items():
            register = self.value(root, section)
            self.sections[section].append((Op.COPY, self.leaf(name(key)), (register,)))
            self._computed[section].clear()

    def assign_together(self, values: Mapping[str, Expression], section: ProgramSection) -> None:
        """Gives names new values, all worked out from the old ones."""
        registers = [self.value(root, section) for root in values.values()]
        for key, register in zip(values, registers, strict=True):
            self.sections[section].append((Op.COPY, self.leaf(name(key)), (register,)))
        self._computed[section].clear()

    def uniform(self, stream: int, section: ProgramSection = ProgramSection.STEP) -> Expression:
        """A name for a new random number between 0 and 1."""
        key, operand = name(f"uniform {stream}"), self.value(number(stream), section)
        self.sections[section].append((Op.UNIFORM, self.leaf(key), (operand,)))
        return key

    def gamma(self, key: str, shape: Expression, stream: int) -> None:
        """Draws from a gamma distribution of scale 1 into the name `key`."""
        operands = tuple(self.value(x, ProgramSection.STEP) for x in (shape, number(stream)))
        self.sections[ProgramSection.STEP].append((Op.GAMMA, self.leaf(name(key)), operands))

    def draw(
        self,
        key: str,
        trials: Expression,
        probability: Expression,
        stream: int,
        section: ProgramSection = ProgramSection.STEP,
    ) -> None:
        """Draws a binomial into the name `key`, which can be used after `settle`."""
        arguments = trials, probability, number(stream)
        operands = tuple(self.value(x, section) for x in arguments)
        self.sections[section].append((Op.DRAW, self.leaf(name(key)), operands))

    def settle(self, section: ProgramSection = ProgramSection.STEP) -> None:
        self.sections[section].append((Op.SETTLE, TIME, ()))

    def check(self, root: Expression, check: int, section: ProgramSection) -> None:
        """Fails a run in which `root` is negative or not finite."""
        operands = (self.value(root, section), self.value(number(check), section))
        if root in self._homes and section != ProgramSection.START:
            # A constant is checked once START has set the state, which the error then shows.
            is_constant = self._homes[root] == ProgramSection.SETUP
            section = ProgramSection.START if is_constant else ProgramSection.SEGMENT
        self.sections[section].append((Op.CHECK, TIME, operands))

    def derivatives(self, roots: Sequence[Expression]) -> None:
        """Writes the states' rates of change, side by side as the ODE solver reads them."""
        self._derivatives, self._kept = self._kept, self._kept + _padded(self.states)
        for target, root in enumerate(roots, self._derivatives):
            register = self.value(root, ProgramSection.STEP)
            self.sections[ProgramSection.STEP].append((Op.COPY, target, (register,)))

    def reserve_shadows(self, mode: DerivativeMode) -> int:
        """Gives each register so far a shadow for its derivative, and says how far after it."""
        self._mode, self._shadow, self._kept = mode, self._kept, 2 * self._kept
        return self._shadow

    def finish(
        self, outputs: Sequence[int], search: Sequence[int] = (), compartments: int = 0
    ) -> Executable:
        """The program. In forward mode, the outputs are followed by their tangents."""
        zero = self.leaf(expressions.ZERO) if self._mode else TIME
        rows: list[list[int]] = []
        starts = [0]
        for section in self.sections:
            section = without_variations(section, zero) if self._mode else section
            rows += allocated(fused(without_copies(section)), self._kept)
            starts.append(len(rows))
        instructions = np.array(rows, dtype=np.int64).reshape(-1, 5)
        if self._mode == DerivativeMode.FORWARD:
            outputs = [*outputs, *(register + self._shadow for register in outputs)]
        code = Code(
            instructions,
            np.array(starts),
            self._derivatives,
            np.array(outputs, dtype=np.int64),
            np.array(search, dtype=np.int64),
            compartments,
            self.states,
            max(self._kept, int(instructions[:, 1].max(initial=0)) + 1),
            self._mode.value,
            self._shadow,
            np.array([register for saved in self.saved for register in saved], dtype=np.int64),
            np.cumsum([0, *map(len, self.saved)]),
        )
        return Executable(code, self._kept)

    def leaf(self, node: Expression) -> int:
        if node not in self.leaves:
            self.leaves[node] = self._keep()
        return self.leaves[node]

    def _keep(self) -> int:
        self._kept += 1
        return self._kept - 1

    def temporary(self) -> int:
        self._temporaries += 1
        return -self._temporaries


def _padded(states: int) -> int:
    """Room for the states of a narrow block in whole packs."""
    return states + -states % NARROW

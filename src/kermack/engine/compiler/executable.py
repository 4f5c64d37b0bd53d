"""A finished program with its two back ends, of which it chooses one by cost, and its memory."""

import math
from functools import cache

import numpy as np

from kermack.engine.compiler.native import to_native
from kermack.engine.kernels import layout
from kermack.engine.kernels.binomial import QUEUE_SIZE
from kermack.engine.kernels.compiling import kernel_address
from kermack.engine.kernels.density import Program
from kermack.engine.kernels.interpreter import interpret
from kermack.engine.kernels.layout import NARROW, Block, Code, Schedule, SolverSettings
from kermack.engine.kernels.run import run_blocks
from kermack.engine.kernels.simd import WIDTH
from kermack.engine.kernels.tape import NOTE

# Compiling an instruction costs what machine code saves in about this many runs of it, and the
# start of the compiler as much as so many instructions.
PAYS_AFTER, _OVERHEAD = 2e6, 300
MOST_COMPILED = 150_000
_USUAL_TAPE, _TAPED_STEPS_A_STOP = 2**25, 16


class Executable:
    """A program, interpreted until the work asked of it pays for compiling it."""

    def __init__(self, code: Code, first_temporary: int) -> None:
        self.code, self._first_temporary = code, first_temporary
        self._work = 0.0
        self._native: dict[int, tuple[Code, object]] = {}

    def __reduce__(self) -> tuple[type, tuple[Code, int]]:
        """Machine code holds only in this process, so a cluster's worker compiles its own."""
        return Executable, (self.code, self._first_temporary)

    @property
    def can_compile(self) -> bool:
        return len(self.code.instructions) <= MOST_COMPILED

    @property
    def fewest_lanes(self) -> int:
        return NARROW if self.can_compile else WIDTH

    def for_work(self, lanes: int, work: float = math.inf) -> Code:
        """The code with which to run `work` more instructions, in blocks of `lanes`."""
        self._work += work
        price = PAYS_AFTER * (len(self.code.instructions) + _OVERHEAD)
        if lanes not in self._native and self.can_compile and self._work > price:
            # Another thread may already be running the code that it compiled.
            self._native.setdefault(lanes, to_native(self.code, self._first_temporary, lanes))
            self._work = 0.0
        return self._native[lanes][0] if lanes in self._native else self.code

    def block(self, lanes: int, runs: int, tape: int = 0) -> Block:
        """Working memory for one thread, with room on the tape for `tape` numbers."""
        code = self.code
        states = (code.states + NARROW) * (2 if code.mode else 1) * bool(code.derivatives)
        memory = aligned((code.registers + layout.ODE_SCRATCH * states + NARROW) * lanes)
        failures = np.zeros((runs + lanes, layout.FAILURE_HEAD + code.compartments))
        # Only the part of the tape that is written takes up memory.
        taped = np.zeros(1, dtype=np.int64)
        parts = aligned(QUEUE_SIZE), failures, np.empty(tape), taped
        return Block(memory, lanes, *parts, _interpreter())

    def program(
        self, schedule: Schedule, settings: SolverSettings, inputs: int, outputs: int
    ) -> Program:
        """What a kernel needs to run this in reverse mode, on one thread."""
        lanes = self.fewest_lanes
        block = self.block(lanes, NARROW, self._tape_length(schedule, settings.most_steps))
        given, out = np.zeros((inputs, NARROW)), np.zeros((1, outputs, NARROW))
        parts = self.for_work(lanes), schedule, settings, block, given
        address = kernel_address(run_blocks, *parts, 0, 0.0, 0, out, 0, out, given)
        return Program(address, *parts, out, np.ones_like(out), given.copy())

    def _tape_length(self, schedule: Schedule, most_steps: int) -> int:
        """Room to tape a run of `most_steps` ODE steps, or of many a stop if that is too much."""
        code, lanes, stops = self.code, self.fewest_lanes, len(schedule.times)
        step = (code.states + NARROW + len(code.saved)) * lanes + 8 * NOTE
        loads = len(schedule.load_registers) * lanes + stops * step
        if not code.derivatives:
            return loads + (int(schedule.steps.sum()) + most_steps * bool(len(code.search))) * step
        return loads + max(min(most_steps * step, _USUAL_TAPE), _TAPED_STEPS_A_STOP * stops * step)


@cache
def _interpreter() -> int:
    rows, numbers = np.zeros((2, 5), dtype=np.int64), np.zeros((2, 2))
    return kernel_address(interpret, rows, numbers[0], WIDTH, numbers[0], numbers)


def aligned(size: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no SIMD load straddles two."""
    spare = np.zeros(size + 8)
    skip = -spare.ctypes.data % 64 // 8
    return spare[skip : skip + size]

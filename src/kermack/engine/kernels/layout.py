"""What Python hands to the kernels: the instruction set, the program, the schedule, the memory."""

from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np


class Op(IntEnum):
    """The operation codes. An instruction is a row (op, target, a, b, c) of registers."""

    MULTIPLY = 0
    ADD = auto()
    SUBTRACT = auto()
    # b - a, which only a fused instruction needs.
    SUBTRACT_FROM = auto()
    DIVIDE = auto()
    PER = auto()
    POWER = auto()
    MIN = auto()
    MAX = auto()
    LESS = auto()
    AT_MOST = auto()
    EQUAL = auto()
    IFELSE = auto()
    ABS = auto()
    FLOOR = auto()
    SQRT = auto()
    EXP = auto()
    EXPM1 = auto()
    LOG = auto()
    LOG1P = auto()
    LGAMMA = auto()
    DIGAMMA = auto()
    SIN = auto()
    COS = auto()
    COPY = auto()
    # 0, with b times the derivative of a. Only the passes that differentiate see it.
    VARIATION = auto()
    # Binomial(a, b), keyed by the number in c. It may be read after the next SETTLE.
    DRAW = auto()
    SETTLE = auto()
    # A number between 0 and 1, keyed by the number in a.
    UNIFORM = auto()
    # Gamma(a, 1), keyed by the number in b.
    GAMMA = auto()
    # Fails the lanes in which a is negative or not finite; b holds the number of the check.
    CHECK = auto()
    # Calls the machine code whose address stands in place of the target.
    NATIVE = auto()
    # FUSED + 4 * inner + outer is outer(inner(a, b), c), for the first four operations.
    FUSED = 48


class ProgramSection(IntEnum):
    """The parts of a program, by when they run."""

    SETUP = 0  # once
    SEGMENT = 1  # when a parameter steps, or the step length changes
    START = 2  # once, to set the initial state
    STEP = 3  # a whole fixed step, one event, or the derivatives of the ODE
    MONITOR = 4  # after each step that is taken
    OBSERVE = 5  # at each stop time that is observed
    SPAN = 6  # to test a span of time for a breakpoint
    EVENT = 7  # at each stop time that has an event, before it is observed


# The reverse sweep of a section is this many sections after it.
REVERSED = len(ProgramSection)


class DerivativeMode(IntEnum):
    """What a register's `shadow` holds: its tangent in forward mode, its adjoint in reverse."""

    NONE = 0
    FORWARD = 1
    REVERSE = 2


class Solver(IntEnum):
    """How a run advances: by adaptive ODE steps, by fixed steps, or event by event."""

    ADAPTIVE = 0
    FIXED = 1
    EVENTS = 2


# Fixed registers. The states follow: the compartments, then the counts along recorded flows.
TIME, RUN_KEY, STEP_KEY, FAILED, FIRST_STATE = range(5)
# A failure is a row (check, time, value, compartments...). Checks count from 1.
FAILURE_HEAD = 3
# Machine code notes only that a check has failed, and the interpreter can find which.
STALLED, TOO_MANY_BREAKPOINTS, UNEXPLAINED = -1, -2, -3
# The lanes of a narrow block, which only machine code can run. Others have whole packs.
NARROW = 4
# The slots of loads for each stop time.
SLOTS = 3
# Scratch registers that the ODE solver needs for each state.
ODE_SCRATCH = 8
# A rate that jumps at a stop time is read this far inside the segment.
INSIDE = 1e-9
# What the test of a span gives, unless it is 0.
MAY_JUMP, JUMPS = 1.0, 2.0


class SearchRegister(IntEnum):
    """The registers with which each lane looks for its next breakpoint."""

    START = 0  # of the span that is tested; nothing jumps before it
    END = 1
    TEST = 2
    STEP_LENGTH = 3
    WIDTH = 4  # of the next span; 0 once the search is over
    FOUND = 5  # a time by which something has jumped


class Code(NamedTuple):
    """A compiled model: its register program, and where its results are found."""

    instructions: np.ndarray
    sections: np.ndarray  # where each section starts, and where the last one ends
    derivatives: int  # the first of the registers that hold the states' rates of change
    outputs: np.ndarray
    search: np.ndarray  # each `SearchRegister`, or none if runs share all breakpoints
    compartments: int
    states: int
    registers: int
    mode: int
    shadow: int  # how far after a register its tangent or adjoint lies
    saved: np.ndarray  # the registers that go on the tape before a section runs
    saved_starts: np.ndarray  # where each section's are in `saved`


class Schedule(NamedTuple):
    """The stop times of a run (its breakpoints and observation times), and the inputs at each.

    Loads come in slots: 0 before SETUP, then three for each stop time: for the segment that leads
    up to it, for its events, and for its observation.
    """

    times: np.ndarray
    steps: np.ndarray  # fixed steps that lead up to each stop
    smooth: np.ndarray  # whether the rates go on from the stop before without a jump
    has_events: np.ndarray
    observed: np.ndarray
    records: np.ndarray  # the row of the output that each stop fills, or -1
    slots: np.ndarray  # where each slot's loads start
    load_registers: np.ndarray
    load_rows: np.ndarray  # the row of the inputs to load, or -1 for the value below
    load_values: np.ndarray


class SolverSettings(NamedTuple):
    """The choice of solver, with its tolerances and limits."""

    solver: int
    relative_tolerance: float
    absolute_tolerance: float
    most_steps: int
    jumps_in_time: bool  # whether a rate may jump at a stop through its use of t


class Block(NamedTuple):
    """One thread's working memory, as [register, lane].

    The `tape` records a run for its reverse sweep, and is empty if none is wanted. `taped` holds
    the length of that record, or -1 once the tape has overflowed.
    """

    memory: np.ndarray
    lanes: int
    queue: np.ndarray
    failures: np.ndarray
    tape: np.ndarray
    taped: np.ndarray
    interpreter: int  # the address of the kernel `interpret`

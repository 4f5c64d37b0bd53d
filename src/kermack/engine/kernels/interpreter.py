"""Runs a section of a register program over a block of lanes."""

import math
from typing import Any

from kermack.engine.kernels import functions
from kermack.engine.kernels.binomial import QUEUE_LENGTH, finish_draws, start_draws
from kermack.engine.kernels.compiling import announced, call_kernel, entry_point, inlined, routine
from kermack.engine.kernels.gamma import gamma
from kermack.engine.kernels.layout import (
    FAILED,
    FAILURE_HEAD,
    FIRST_STATE,
    RUN_KEY,
    STEP_KEY,
    TIME,
    Block,
    Code,
    Op,
)
from kermack.engine.kernels.registers import call_native
from kermack.engine.kernels.rng import GOLDEN, mix, subkey, uniform
from kermack.engine.kernels.simd import (
    WIDTH,
    Pack,
    absolute,
    any_of,
    bits_of,
    floor,
    from_bits,
    load,
    negated,
    sqrt,
    store,
    where,
)


@inlined
def key_step(block: Block, time: float) -> None:
    """Sets each lane's random key for the step that starts at `time`.

    The key depends on the time itself, so schedules with different stop times have common random
    numbers. A narrow block draws none.
    """
    memory, lanes, tick = block.memory, block.lanes, float(round(time * 2.0**24))
    for i in range(0, lanes - lanes % WIDTH, WIDTH):
        key = subkey(bits_of(load(memory, RUN_KEY * lanes + i)), tick)
        store(memory, STEP_KEY * lanes + i, from_bits(key))


@routine
def fail(memory: Any, lanes: int, failures: Any, lane: int, check: float, value: float) -> None:
    """Keeps a lane's first failure, with the time and the state, for the error message."""
    failure = failures[lane]
    if memory[FAILED * lanes + lane] == 0:
        memory[FAILED * lanes + lane] = 1
        failure[0], failure[1], failure[2] = check, memory[TIME * lanes + lane], value
        for state in range(len(failure) - FAILURE_HEAD):
            failure[FAILURE_HEAD + state] = memory[(FIRST_STATE + state) * lanes + lane]


@routine
def _draw(
    memory: Any, lanes: int, queue: Any, to: int, a: int, b: int, c: int, waiting: int
) -> int:
    if waiting + lanes > QUEUE_LENGTH:
        finish_draws(memory, queue, waiting)
        waiting = 0
    flow_key = mix(bits_of(load(memory, c)) + GOLDEN)
    return start_draws(memory, lanes, to, a, b, STEP_KEY * lanes, flow_key, queue, waiting)


@routine
def _execute_rare(op: int, memory: Any, lanes: int, to: int, a: int, b: int) -> None:
    """Executes an operation that is too long, or too rare, to belong in the main loop."""
    if op in (Op.POWER, Op.SIN, Op.COS):
        for i in range(lanes):
            if op == Op.POWER:
                memory[to + i] = memory[a + i] ** memory[b + i]
            else:
                memory[to + i] = (
                    math.sin(memory[a + i]) if op == Op.SIN else math.cos(memory[a + i])
                )
        return
    for i in range(0, lanes, WIDTH):
        x, y = load(memory, a + i), load(memory, b + i)
        if op == Op.EXPM1:
            result = functions.expm1(x)
        elif op == Op.LOG:
            result = functions.log(x)
        elif op == Op.EXP:
            result = functions.exp(x)
        elif op == Op.LOG1P:
            result = functions.log1p(x)
        elif op == Op.LGAMMA:
            result = functions.lgamma(x)
        elif op == Op.DIGAMMA:
            result = functions.digamma(x)
        elif op == Op.GAMMA:
            stream = mix(bits_of(y) + GOLDEN)
            result = gamma(x, bits_of(load(memory, STEP_KEY * lanes + i)) + stream)
        elif op == Op.MIN:
            result = where((x <= y) | negated(x == x), x, y)
        elif op == Op.MAX:
            result = where((x >= y) | negated(x == x), x, y)
        elif op == Op.AT_MOST:
            result = where(x <= y, 1.0, 0.0)
        elif op == Op.EQUAL:
            result = where(x == y, 1.0, 0.0)
        elif op == Op.ABS:
            result = absolute(x)
        elif op == Op.FLOOR:
            result = floor(x)
        else:
            result = sqrt(x)
        store(memory, to + i, result)


@inlined
def _arithmetic(op: int, x: Pack, y: Pack) -> Pack:
    if op == Op.MULTIPLY:
        return x * y
    return x + y if op == Op.ADD else x - y


@inlined
def _fused(
    inner: int, outer: int, memory: Any, lanes: int, to: int, a: int, b: int, c: int
) -> None:
    """Executes two operations in one pass. It rounds twice, so fusing changes no result."""
    for i in range(0, lanes, WIDTH):
        x, y = _arithmetic(inner, load(memory, a + i), load(memory, b + i)), load(memory, c + i)
        store(memory, to + i, y - x if outer == Op.SUBTRACT_FROM else _arithmetic(outer, x, y))


@inlined
def execute(code: Code, block: Block, section: int) -> None:
    """Runs a section. One that is all machine code is spared the call of the interpreter."""
    row, last = code.sections[section], code.sections[section + 1]
    while row < last and code.instructions[row, 0] == Op.NATIVE:
        call_native(code.instructions[row, 1], block.memory)
        row += 1
    if row < last:
        arguments = (
            code.instructions[row:last],
            block.memory,
            block.lanes,
            block.queue,
            block.failures,
        )
        call_kernel(block.interpreter, arguments)


@announced
@entry_point
def interpret(rows: Any, memory: Any, lanes: int, queue: Any, failures: Any) -> None:
    waiting = 0
    for row in range(len(rows)):
        op, to = rows[row, 0], rows[row, 1] * lanes
        a, b, c = rows[row, 2] * lanes, rows[row, 3] * lanes, rows[row, 4] * lanes
        if op >= Op.FUSED:
            inner, outer = (op - Op.FUSED.value) >> 2, op & 3
            if inner == Op.MULTIPLY:
                _fused(Op.MULTIPLY.value, outer, memory, lanes, to, a, b, c)
            elif inner == Op.ADD:
                _fused(Op.ADD.value, outer, memory, lanes, to, a, b, c)
            else:
                _fused(Op.SUBTRACT.value, outer, memory, lanes, to, a, b, c)
        elif op == Op.MULTIPLY:
            for i in range(0, lanes, WIDTH):
                store(memory, to + i, load(memory, a + i) * load(memory, b + i))
        elif op == Op.ADD:
            for i in range(0, lanes, WIDTH):
                store(memory, to + i, load(memory, a + i) + load(memory, b + i))
        elif op == Op.SUBTRACT:
            for i in range(0, lanes, WIDTH):
                store(memory, to + i, load(memory, a + i) - load(memory, b + i))
        elif op == Op.DIVIDE:
            for i in range(0, lanes, WIDTH):
                store(memory, to + i, load(memory, a + i) / load(memory, b + i))
        elif op == Op.PER:
            for i in range(0, lanes, WIDTH):
                x = load(memory, a + i)
                store(memory, to + i, where(x == 0.0, 0.0, x / load(memory, b + i)))
        elif op == Op.IFELSE:
            for i in range(0, lanes, WIDTH):
                unmet = load(memory, a + i) == 0.0
                store(memory, to + i, where(unmet, load(memory, c + i), load(memory, b + i)))
        elif op == Op.LESS:
            for i in range(0, lanes, WIDTH):
                store(memory, to + i, where(load(memory, a + i) < load(memory, b + i), 1.0, 0.0))
        elif op == Op.UNIFORM:
            stream = mix(bits_of(load(memory, a)) + GOLDEN)
            for i in range(0, lanes, WIDTH):
                store(memory, to + i, uniform(bits_of(load(memory, STEP_KEY * lanes + i)) + stream))
        elif op == Op.COPY:
            for i in range(0, lanes, WIDTH):
                store(memory, to + i, load(memory, a + i))
        elif op == Op.NATIVE:
            call_native(rows[row, 1], memory)
        elif op == Op.DRAW:
            waiting = _draw(memory, lanes, queue, to, a, b, c, waiting)
        elif op == Op.SETTLE:
            finish_draws(memory, queue, waiting)
            waiting = 0
        elif op == Op.CHECK:
            for i in range(0, lanes, WIDTH):
                x = load(memory, a + i)
                if any_of(negated((x >= 0.0) & (x < math.inf))):
                    for lane in range(i, i + WIDTH):
                        if not 0 <= memory[a + lane] < math.inf:
                            fail(memory, lanes, failures, lane, memory[b], memory[a + lane])
        else:
            _execute_rare(op, memory, lanes, to, a, b)

"""Writes a stretch of a register program as straight-line vector code, in LLVM's language.

Only operation codes and register numbers go in, so no user's text can reach the code.
"""

from __future__ import annotations

import math
import struct
import types
from collections.abc import Callable, Collection, Sequence
from functools import cache, partialmethod
from typing import Any

from kermack.engine.kernels import functions
from kermack.engine.kernels.layout import FAILED, Op

_FLOAT, _BITS, _MASK = "double", "i64", "i1"
_INTRINSICS = {"fabs": 1, "floor": 1, "sqrt": 1, "sin": 1, "cos": 1, "pow": 2, "fmuladd": 3}
# Each is written once in a module and called, which keeps the module quick to compile.
_CALLED = (Op.EXP, Op.EXPM1, Op.LOG, Op.LOG1P, Op.LGAMMA, Op.DIGAMMA)


class _Body:
    """The lines of one function, whose vectors have `width` lanes."""

    def __init__(self, width: int) -> None:
        self.width, self.lines = width, list[str]()

    def kind(self, element: str = _FLOAT) -> str:
        return f"<{self.width} x {element}>"

    def add(self, element: str, instruction: str) -> _Vector:
        self.lines.append(f"%v{len(self.lines)} = {instruction}")
        return _Vector(self, element, f"%v{len(self.lines) - 1}")

    def vector(self, x: Any, element: str = _FLOAT) -> _Vector:
        if isinstance(x, _Vector):
            return x
        whole = x if element == _BITS else struct.unpack("q", struct.pack("d", x))[0]
        text = str(whole) if element == _BITS else f"0x{whole % 2**64:016X}"
        return _Vector(self, element, f"<{', '.join([f'{element} {text}'] * self.width)}>")

    def call(self, function: str, *arguments: Any) -> _Vector:
        if function in _INTRINSICS:
            function = f"llvm.{function}.v{self.width}f64"
        given = ", ".join(str(self.vector(x)) for x in arguments)
        return self.add(_FLOAT, f"call {self.kind()} @{function}({given})")

    def where(self, mask: _Vector, a: Any, b: Any) -> _Vector:
        return self.add(_FLOAT, f"select {mask}, {self.vector(a)}, {self.vector(b)}")

    def cast(self, x: Any, element: str) -> _Vector:
        return self.add(element, f"bitcast {self.vector(x)} to {self.kind(element)}")

    def traced(self, function: str) -> Callable[[_Vector], _Vector]:
        """One of the interpreter's functions of packs, rebound to write its steps here."""
        names: dict[str, Any] = vars(functions) | {
            "where": self.where,
            "broadcast": self.vector,
            "any_of": lambda _: True,
            "fma": lambda *arguments: self.call("fmuladd", *arguments),
            "bits_of": lambda x: self.cast(x, _BITS),
            "from_bits": lambda x: self.cast(x, _FLOAT),
        }
        for key, kernel in list(names.items()):
            if hasattr(kernel, "py_func"):
                names[key] = types.FunctionType(kernel.py_func.__code__, names)
        return names[function]


class _Vector:
    """A value in a function's body. Its operators write instructions."""

    def __init__(self, body: _Body, element: str, text: str) -> None:
        self.body, self.element, self.text = body, element, text

    def __str__(self) -> str:
        return f"{self.body.kind(self.element)} {self.text}"

    def _binary(self, operation: str, other: Any, swapped: bool = False) -> _Vector:
        a, b = self, self.body.vector(other, self.element)
        a, b = (b, a) if swapped else (a, b)
        element = _MASK if operation.startswith("cmp") else self.element
        return self.body.add(element, f"{'f' * (self.element == _FLOAT)}{operation} {a}, {b.text}")

    __add__, __radd__ = partialmethod(_binary, "add"), partialmethod(_binary, "add", swapped=True)
    __sub__, __rsub__ = partialmethod(_binary, "sub"), partialmethod(_binary, "sub", swapped=True)
    __mul__, __rmul__ = partialmethod(_binary, "mul"), partialmethod(_binary, "mul", swapped=True)
    __truediv__ = partialmethod(_binary, "div")
    __rtruediv__ = partialmethod(_binary, "div", swapped=True)
    __and__, __or__ = partialmethod(_binary, "and"), partialmethod(_binary, "or")
    __lshift__, __rshift__ = partialmethod(_binary, "shl"), partialmethod(_binary, "lshr")
    __lt__, __le__ = partialmethod(_binary, "cmp olt"), partialmethod(_binary, "cmp ole")
    __gt__, __ge__ = partialmethod(_binary, "cmp ogt"), partialmethod(_binary, "cmp oge")
    __eq__, __ne__ = partialmethod(_binary, "cmp oeq"), partialmethod(_binary, "cmp une")


_OPERATIONS: dict[int, Callable[..., _Vector]] = {
    Op.MULTIPLY: lambda f, a, b: a * b,
    Op.ADD: lambda f, a, b: a + b,
    Op.SUBTRACT: lambda f, a, b: a - b,
    Op.SUBTRACT_FROM: lambda f, a, b: b - a,
    Op.DIVIDE: lambda f, a, b: a / b,
    Op.PER: lambda f, a, b: f.where(a == 0.0, 0.0, a / b),
    Op.POWER: lambda f, a, b: f.call("pow", a, b),
    Op.MIN: lambda f, a, b: f.where((a <= b) | (a != a), a, b),
    Op.MAX: lambda f, a, b: f.where((a >= b) | (a != a), a, b),
    Op.LESS: lambda f, a, b: f.where(a < b, 1.0, 0.0),
    Op.AT_MOST: lambda f, a, b: f.where(a <= b, 1.0, 0.0),
    Op.EQUAL: lambda f, a, b: f.where(a == b, 1.0, 0.0),
    Op.IFELSE: lambda f, a, b, c: f.where(a == 0.0, c, b),
    Op.ABS: lambda f, a: f.call("fabs", a),
    Op.FLOOR: lambda f, a: f.call("floor", a),
    Op.SQRT: lambda f, a: f.call("sqrt", a),
    Op.SIN: lambda f, a: f.call("sin", a),
    Op.COS: lambda f, a: f.call("cos", a),
    Op.COPY: lambda f, a: a,
}


def operands_of(row: Sequence[int]) -> Sequence[int]:
    """The registers that an instruction reads."""
    op = row[0]
    if op in _OPERATIONS:
        return row[2 : 1 + _OPERATIONS[op].__code__.co_argcount]
    return row[2 : 3 if op in (*_CALLED, Op.CHECK) else 5]


def is_supported(op: int) -> bool:
    """Whether machine code can do it. Draws stay with the interpreter's kernels."""
    return op >= Op.FUSED or op in _OPERATIONS or op in (*_CALLED, Op.CHECK)


def function_text(
    label: int, rows: Sequence[Sequence[int]], stored: Collection[int], lanes: int, width: int
) -> str:
    """A function that runs `rows` over a block's memory, `width` lanes at a time.

    Results stay in the processor's registers, except those of the rows numbered in `stored`.
    """
    body, values = _Body(width), dict[int, _Vector]()
    kind = body.kind()

    def place(register: int) -> str:
        found = f"getelementptr {kind}, {kind}* %lane, i64 {register * lanes // width}"
        return f"{kind}* {body.add(_FLOAT, found).text}, align 8"

    def read(register: int) -> _Vector:
        if register not in values:
            values[register] = body.add(_FLOAT, f"load {kind}, {place(register)}")
        return values[register]

    valid = None
    for number, row in enumerate(rows):
        op, target, given = row[0], row[1], list(map(read, operands_of(row)))
        if op == Op.CHECK:
            passed = (given[0] >= 0.0) & (given[0] < math.inf)
            valid = passed if valid is None else valid & passed
            continue
        if op >= Op.FUSED:
            inner, op = divmod(op - Op.FUSED, 4)
            given = [_OPERATIONS[inner](body, *given[:2]), given[2]]
        if op in _CALLED:
            values[target] = body.call(f"op{op}", *given)
        else:
            values[target] = _OPERATIONS[op](body, *given)
        if number in stored:
            body.lines.append(f"store {values[target]}, {place(target)}")
    if valid is not None:
        body.lines.append(f"store {body.where(valid, read(FAILED), 1.0)}, {place(FAILED)}")
    lines = "\n".join(body.lines)
    return f"""define void @part{label}({kind}* %memory) nounwind {{
        entry: br label %loop
        loop: %i = phi i64 [0, %entry], [%next, %loop]
        %lane = getelementptr {kind}, {kind}* %memory, i64 %i
        {lines}
        %next = add i64 %i, 1
        %done = icmp eq i64 %next, {lanes // width}
        br i1 {"true" if lanes == width else "%done"}, label %exit, label %loop
        exit: ret void
    }}"""


def preamble(ops: Collection[int], width: int) -> str:
    """What the functions of a module with these operations call."""
    kind = _Body(width).kind()
    declared = [
        f"declare {kind} @llvm.{key}.v{width}f64({', '.join([kind] * count)})"
        for key, count in _INTRINSICS.items()
    ]
    return "\n".join(declared + [_definition(op, width) for op in _CALLED if op in ops])


@cache
def _definition(op: Op, width: int) -> str:
    body = _Body(width)
    result = body.traced(op.name.lower())(_Vector(body, _FLOAT, "%x"))
    lines, kind = "\n".join([*body.lines, f"ret {result}"]), body.kind()
    return f"define internal {kind} @op{op.value}({kind} %x) nounwind {{\n{lines}\n}}"

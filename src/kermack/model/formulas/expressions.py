"""Formulas as trees of checked operations, and their value under NumPy."""

from __future__ import annotations

import gc
import math
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from typing import Any, ClassVar
from weakref import WeakValueDictionary

import numpy as np


def _log_gamma(x: Any) -> Any:
    from scipy.special import gammaln

    return np.where(x > 0, gammaln(x), np.nan)


NOISE = "noise"

OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    # Division in which nobody out of nobody is 0, as for an empty age group.
    "per": lambda a, b: np.where(a == 0, 0.0, np.divide(a, b)),
    "power": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "less": lambda a, b: np.less(a, b) * 1.0,
    "at_most": lambda a, b: np.less_equal(a, b) * 1.0,
    "equal": lambda a, b: np.equal(a, b) * 1.0,
    "ifelse": lambda test, a, b: np.where(test != 0, a, b),
    "abs": np.abs,
    "floor": np.floor,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "lgamma": _log_gamma,
    "sin": np.sin,
    "cos": np.cos,
    NOISE: lambda sd, identity: np.ones_like(sd),
}


class Expression:
    """A number, a name, or an operation on other expressions.

    Equal expressions are one object, so a repeated part is found by identity and a chain of
    derived quantities cannot grow exponentially.
    """

    __slots__ = ("__weakref__", "arguments", "operation", "value")
    _known: ClassVar[WeakValueDictionary[tuple[Any, ...], Expression]] = WeakValueDictionary()
    operation: str
    arguments: tuple[Expression, ...]
    value: Any

    def __new__(
        cls, operation: str, arguments: tuple[Expression, ...] = (), value: Any = None
    ) -> Expression:
        fresh = super().__new__(cls)
        fresh.operation, fresh.arguments, fresh.value = operation, arguments, value
        return cls._known.setdefault((operation, *map(id, arguments), repr(value)), fresh)

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self.operation, self.arguments, self.value)

    def __deepcopy__(self, memo: object) -> Expression:
        return self

    def __repr__(self) -> str:
        if not self.arguments:
            return str(self.value)
        return f"{self.operation}({', '.join(map(repr, self.arguments))})"

    def __add__(self, other: Operand) -> Expression:
        return apply("add", self, other)

    def __radd__(self, other: Operand) -> Expression:
        return apply("add", other, self)

    def __sub__(self, other: Operand) -> Expression:
        return apply("subtract", self, other)

    def __rsub__(self, other: Operand) -> Expression:
        return apply("subtract", other, self)

    def __mul__(self, other: Operand) -> Expression:
        return apply("multiply", self, other)

    def __rmul__(self, other: Operand) -> Expression:
        return apply("multiply", other, self)

    def __truediv__(self, other: Operand) -> Expression:
        return apply("divide", self, other)

    def __rtruediv__(self, other: Operand) -> Expression:
        return apply("divide", other, self)

    def __neg__(self) -> Expression:
        return apply("subtract", 0, self)


Operand = Expression | float


@contextmanager
def building_many() -> Iterator[None]:
    """Pauses the search for reference cycles, which expressions never form but are slow to pass."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def number(value: float) -> Expression:
    return Expression("number", value=float(value))


def name(text: str) -> Expression:
    return Expression("name", value=text)


ZERO, ONE, NAN = number(0), number(1), number(math.nan)
TIME = name("t")


def apply(operation: str, *operands: Operand) -> Expression:
    """An operation on expressions, worked out at once where the answer is plain."""
    arguments = tuple([x if isinstance(x, Expression) else number(x) for x in operands])
    first, middle, last = arguments[0], arguments[len(arguments) // 2], arguments[-1]
    is_known = first.operation == middle.operation == last.operation == "number"
    if is_known and operation in OPERATIONS and operation != NOISE:
        with np.errstate(all="ignore"):
            return number(OPERATIONS[operation](*(np.float64(a.value) for a in arguments)))
    if last is ZERO and operation in ("add", "subtract"):
        return first
    if last is ONE and operation in ("multiply", "divide", "per", "power"):
        return first
    if (first is ZERO and operation == "add") or (first is ONE and operation == "multiply"):
        return last
    if operation == "power" and last.operation == "number" and last.value == 2:
        return first * first
    return Expression(operation, arguments)


def total(terms: Iterable[Expression]) -> Expression:
    return reduce(Expression.__add__, terms, ZERO)


def snapped(remainder: Expression, within: Operand) -> Expression:
    """Sets a remainder within rounding of 0 to 0, so that it cannot come out negative."""
    return apply("ifelse", apply("less", apply("abs", remainder), within), 0, remainder)


def walk(*roots: Expression, known: Container[Expression] = ()) -> list[Expression]:
    """Traverses expressions: every distinct part that is not `known`, after its arguments.

    Not recursive, since sums can be long.
    """
    ordered: dict[Expression, None] = {}
    pending = [root for root in reversed(roots) if root not in known]
    while pending:
        node = pending[-1]
        waiting = [x for x in node.arguments if x not in ordered and x not in known]
        if waiting:
            pending.extend(reversed(waiting))
        else:
            ordered[pending.pop()] = None
    return list(ordered)


def names_in(*roots: Expression) -> list[str]:
    return [node.value for node in walk(*roots) if node.operation == "name"]


def rewrite(root: Expression, rule: Callable[[Expression], Expression]) -> Expression:
    """`root` with `rule` applied to each part, innermost first."""
    return rewriting(rule)(root)


def rewriting(rule: Callable[[Expression], Expression]) -> Callable[[Expression], Expression]:
    """`rewrite` for many roots, which does the parts that they share once."""
    rewritten: dict[Expression, Expression] = {}

    def rewrite_root(root: Expression) -> Expression:
        for node in walk(root, known=rewritten):
            arguments = tuple(rewritten[argument] for argument in node.arguments)
            same = arguments == node.arguments
            rewritten[node] = rule(node if same else apply(node.operation, *arguments))
        return rewritten[root]

    return rewrite_root


def substitute(root: Expression, by_name: Mapping[str, Expression]) -> Expression:
    return substitution(by_name)(root)


def substitution(by_name: Mapping[str, Expression]) -> Callable[[Expression], Expression]:
    """`substitute` for many roots, which does the parts that they share once."""
    if not by_name:
        return lambda root: root
    return rewriting(lambda x: by_name.get(x.value, x) if x.operation == "name" else x)


def evaluate(root: Expression, values: Mapping[str, Any]) -> Any:
    """The value of an expression; names may stand for arrays, which broadcast."""
    return evaluating(root)(values)[0]


def evaluating(*roots: Expression) -> Callable[[Mapping[str, Any]], list[Any]]:
    """`evaluate` for many roots and repeated calls, which does the parts that they share once."""
    nodes = walk(*roots)

    def at(values: Mapping[str, Any]) -> list[Any]:
        results: dict[Expression, Any] = {}
        with np.errstate(all="ignore"):
            for node in nodes:
                if node.arguments:
                    results[node] = OPERATIONS[node.operation](*map(results.get, node.arguments))
                else:
                    leaf = values[node.value] if node.operation == "name" else node.value
                    results[node] = np.asarray(leaf, dtype=float)
        return [results[root] for root in roots]

    return at

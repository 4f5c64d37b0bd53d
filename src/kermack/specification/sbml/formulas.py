"""Algebra on the formulas of an imported model, and their text in a study."""

import math
from collections import Counter
from collections.abc import Container, Mapping
from functools import reduce

from kermack.model.formulas.expressions import (
    ONE,
    TIME,
    ZERO,
    Expression,
    apply,
    name,
    number,
    walk,
)
from kermack.model.formulas.parser import LONGEST_FORMULA, FormulaError

# Each product, as its factors with their powers, and its coefficient.
Polynomial = dict[frozenset[tuple[Expression, int]], float]

_MOST_PRODUCTS = 200
_TEST, _SUM, _PRODUCT, _POWER, _ATOM = range(5)
_SYMBOLS = {
    "less": ("<", _TEST),
    "at_most": ("<=", _TEST),
    "equal": ("==", _TEST),
    "add": ("+", _SUM),
    "subtract": ("-", _SUM),
    "multiply": ("*", _PRODUCT),
    "divide": ("/", _PRODUCT),
    "power": ("^", _POWER),
}


def divided(x: Expression, key: str, derived: Mapping[str, Expression]) -> Expression | None:
    """`x` over the name `key`, which is never negative. None unless that is a factor of it."""
    if x is name(key) or x is ZERO:
        return ZERO if x is ZERO else ONE
    if x.operation == "name" and x.value in derived:
        return divided(derived[x.value], key, derived)
    match x.operation, x.arguments:
        case "multiply", (a, b):
            if b is name(key):
                return a
            if (part := divided(a, key, derived)) is not None:
                return _times(part, b)
            return (part := divided(b, key, derived)) and _times(a, part)
        case "divide", (a, b):
            return (part := divided(a, key, derived)) and part / b
        case "power", (a, b) if a is name(key) and b.operation == "number" and b.value > 1:
            return apply("power", a, b - 1)
        case "add" | "subtract" | "min" | "max" | "ifelse", arguments:
            kept = int(x.operation == "ifelse")
            parts = [part for a in arguments[kept:] if (part := divided(a, key, derived))]
            if len(parts) == 2:
                return apply(x.operation, *arguments[:kept], *parts)
    return None


def _times(a: Expression, b: Expression) -> Expression:
    for first, second in ((a, b), (b, a)):
        if second.operation == "divide" and second.arguments[0] is ONE:
            return first / second.arguments[1]
    return a * b


def polynomial(x: Expression) -> Polynomial:
    """`x` multiplied out, as far as that stays short."""
    found: dict[Expression, Polynomial] = {}
    for node in walk(x):
        parts = [found[argument] for argument in node.arguments]
        if node.operation == "divide" and len(parts[1]) == 1:
            parts[1] = {frozenset((f, -n) for f, n in k): 1 / c for k, c in parts[1].items()}
        elif node.operation == "divide":
            parts[1] = {frozenset({(node.arguments[1], -1)}): 1.0}
        if node.operation == "number":
            found[node] = {frozenset(): node.value} if node.value else {}
        elif node.operation in ("add", "subtract"):
            found[node] = combined(parts[0], parts[1], 1 if node.operation == "add" else -1)
        elif (
            node.operation in ("multiply", "divide") and math.prod(map(len, parts)) < _MOST_PRODUCTS
        ):
            found[node] = _multiplied(*parts)
        else:
            found[node] = {frozenset({(node, 1)}): 1.0}
    return found[x]


def combined(first: Polynomial, second: Polynomial, sign: int) -> Polynomial:
    """The sum or the difference, without the products that cancel."""
    result = dict(first)
    for key, coefficient in second.items():
        result[key] = result.get(key, 0) + sign * coefficient
        if abs(result[key]) <= 1e-15 * abs(coefficient):
            del result[key]
    return result


def _multiplied(first: Polynomial, second: Polynomial) -> Polynomial:
    result: Polynomial = {}
    for left, a in first.items():
        for right, b in second.items():
            powers = Counter(dict(left))
            powers.update(dict(right))
            result = combined(result, {frozenset(x for x in powers.items() if x[1]): a * b}, 1)
    return result


def from_polynomial(products: Polynomial, last: Container[str] = ()) -> Expression:
    """The formula of a polynomial, with the names of `last` at the end of each product."""
    result = ZERO
    for key, coefficient in sorted(products.items(), key=lambda item: item[1] < 0):
        ordered = sorted(key, key=lambda x: (x[0].value in last, text_of(x[0])))
        above = (apply("power", x, n) for x, n in ordered if n > 0)
        below = (apply("power", x, -n) for x, n in ordered if n < 0)
        term = reduce(Expression.__mul__, above, number(abs(coefficient)))
        term = reduce(Expression.__truediv__, below, term)
        result = result + term if coefficient > 0 else result - term
    return result


def text_of(formula: Expression, has_pi: bool = False) -> str:
    """A formula as a study writes it. `has_pi` says that the name pi has its usual meaning."""
    found: dict[Expression, tuple[str, int]] = {}

    def part(x: Expression, weakest: int) -> str:
        text, strength = found[x]
        is_bare = strength >= weakest and not (text[0] == "-" and x is not node.arguments[0])
        return text if is_bare else f"({text})"

    for node in walk(formula):
        operation, arguments = node.operation, node.arguments
        if operation == "name":
            found[node] = node.value, _ATOM
        elif operation == "number":
            text = "pi" if has_pi and node.value == math.pi else _number_text(node.value)
            found[node] = text, _PRODUCT if text[0] == "-" else _ATOM
        elif operation == "subtract" and arguments[0] is ZERO:
            found[node] = f"-{part(arguments[1], _PRODUCT)}", _PRODUCT
        elif operation == "multiply" and arguments[0] is arguments[1]:
            found[node] = f"{part(arguments[0], _ATOM)}^2", _POWER
        elif operation in _SYMBOLS:
            (symbol, strength), (a, b) = _SYMBOLS[operation], arguments
            if strength == _TEST and (b is TIME or a.operation == "number"):
                symbol, a, b = symbol.replace("<", ">"), b, a
            left = part(a, strength + (strength in (_TEST, _POWER)))
            right = part(b, strength + (operation not in ("add", "multiply")))
            found[node] = (
                f"{left}^{right}" if symbol == "^" else f"{left} {symbol} {right}",
                strength,
            )
        else:
            found[node] = f"{operation}({', '.join(found[x][0] for x in arguments)})", _ATOM
        if len(found[node][0]) > LONGEST_FORMULA:
            cause = f"a formula comes to more than {LONGEST_FORMULA:,} characters."
            raise FormulaError(cause, "Give its parts assignment rules of their own.")
    return found[formula][0]


def _number_text(value: float) -> str:
    if not math.isfinite(value):
        return "(0 / 0)" if math.isnan(value) else "(1 / 0)" if value > 0 else "(-1 / 0)"
    return repr(plain_number(value))


def plain_number(value: float) -> int | float:
    return int(value) if value.is_integer() and abs(value) < 1e15 else value

"""Turns libSBML's trees of MathML into expressions."""

import math
from collections.abc import Callable, Mapping
from functools import partial, reduce
from itertools import pairwise
from typing import Any

from kermack.model.formulas.expressions import ONE, TIME, ZERO, Expression, apply, number, total
from kermack.model.formulas.parser import FormulaError

_TESTS = ("less", "at_most", "equal")
_REWRITE = "Write the formula without it, and import the model again."


def _quotient(a: Expression, b: Expression) -> Expression:
    # Left undone, so that the study says 1 / 15 where the file does.
    return a if b is ONE else Expression("divide", (a, b))


def _truth(x: Expression) -> Expression:
    return x if _is_test(x) else ONE - apply("equal", x, 0)


def _is_test(x: Expression) -> bool:
    if x.operation in ("multiply", "max") or (x.operation == "subtract" and x.arguments[0] is ONE):
        return all(map(_is_test, x.arguments))
    return x.operation in _TESTS or x in (ZERO, ONE)


def _all(*tests: Expression) -> Expression:
    return reduce(Expression.__mul__, map(_truth, tests), ONE)


def _chain(test: Callable[[Expression, Expression], Expression]) -> Callable[..., Expression]:
    return lambda *x: _all(*(test(a, b) for a, b in pairwise(x)))


def _piecewise(*parts: Expression) -> Expression:
    # Where no piece applies the value is undefined, and a run that needs it stops.
    result = parts[-1] if len(parts) % 2 else _quotient(ZERO, ZERO)
    for value, test in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
        is_plain = test.operation == "number" or value is result
        result = (
            (value if test.value else result) if is_plain else apply("ifelse", test, value, result)
        )
    return result


def _truncated(x: Expression) -> Expression:
    return apply("ifelse", apply("less", x, 0), -apply("floor", -x), apply("floor", x))


_exp, _log, _sqrt, _sin, _cos = (partial(apply, f) for f in ("exp", "log", "sqrt", "sin", "cos"))
_ONE_ARGUMENT: dict[str, Callable[[Expression], Expression]] = {
    **{f: partial(apply, f) for f in ("abs", "floor", "exp", "sin", "cos")},
    "ln": _log,
    "ceiling": lambda x: -apply("floor", -x),
    "tan": lambda x: _sin(x) / _cos(x),
    "sec": lambda x: 1 / _cos(x),
    "csc": lambda x: 1 / _sin(x),
    "cot": lambda x: _cos(x) / _sin(x),
    "sinh": lambda x: (_exp(x) - _exp(-x)) / 2,
    "cosh": lambda x: (_exp(x) + _exp(-x)) / 2,
    "tanh": lambda x: 1 - 2 / (_exp(apply("min", 2 * x, 700)) + 1),
    "sech": lambda x: 2 / (_exp(x) + _exp(-x)),
    "csch": lambda x: 2 / (_exp(x) - _exp(-x)),
    "coth": lambda x: 1 + 2 / (_exp(2 * x) - 1),
    "arcsinh": lambda x: _log(x + _sqrt(x * x + 1)),
    "arccosh": lambda x: _log(x + _sqrt(x * x - 1)),
    "arctanh": lambda x: _log((1 + x) / (1 - x)) / 2,
    "arccoth": lambda x: _log((x + 1) / (x - 1)) / 2,
    "arcsech": lambda x: _log(1 / x + _sqrt(1 / (x * x) - 1)),
    "arccsch": lambda x: _log(1 / x + _sqrt(1 / (x * x) + 1)),
}
# By libSBML's name for the type of a node, without AST_.
_BUILDERS: dict[str, Callable[..., Expression]] = {
    **{f"FUNCTION_{key.upper()}": build for key, build in _ONE_ARGUMENT.items()},
    "NAME_TIME": lambda: TIME,
    "NAME_AVOGADRO": lambda: number(6.02214179e23),
    "CONSTANT_E": lambda: number(math.e),
    "CONSTANT_PI": lambda: number(math.pi),
    "CONSTANT_TRUE": lambda: ONE,
    "CONSTANT_FALSE": lambda: ZERO,
    "PLUS": lambda *x: total(x),
    "MINUS": lambda a, b=None: -a if b is None else a - b,
    "TIMES": lambda *x: reduce(Expression.__mul__, x, ONE),
    "DIVIDE": _quotient,
    "POWER": lambda a, b: apply("power", a, b),
    "FUNCTION_POWER": lambda a, b: apply("power", a, b),
    "FUNCTION_ROOT": lambda n, x: _sqrt(x) if n is number(2) else apply("power", x, 1 / n),
    "FUNCTION_LOG": lambda base, x: _log(x) / Expression("log", (base,)),
    "FUNCTION_MIN": lambda *x: reduce(partial(apply, "min"), x),
    "FUNCTION_MAX": lambda *x: reduce(partial(apply, "max"), x),
    "FUNCTION_QUOTIENT": lambda a, b: _truncated(a / b),
    "FUNCTION_REM": lambda a, b: a - b * _truncated(a / b),
    "FUNCTION_PIECEWISE": _piecewise,
    "RELATIONAL_LT": _chain(partial(apply, "less")),
    "RELATIONAL_LEQ": _chain(partial(apply, "at_most")),
    "RELATIONAL_GT": _chain(lambda a, b: apply("less", b, a)),
    "RELATIONAL_GEQ": _chain(lambda a, b: apply("at_most", b, a)),
    "RELATIONAL_EQ": _chain(partial(apply, "equal")),
    "RELATIONAL_NEQ": lambda a, b: 1 - apply("equal", a, b),
    "LOGICAL_AND": _all,
    "LOGICAL_OR": lambda *x: reduce(partial(apply, "max"), map(_truth, x or [ZERO])),
    "LOGICAL_XOR": lambda *x: reduce(lambda a, b: 1 - apply("equal", a, b), map(_truth, x), ZERO),
    "LOGICAL_NOT": lambda x: 1 - _truth(x),
    "LOGICAL_IMPLIES": lambda a, b: apply("max", 1 - _truth(a), _truth(b)),
}


class MathReader:
    """Reads formulas, and writes out the calls of these function definitions."""

    def __init__(self, functions: Mapping[str, Any]) -> None:
        import libsbml

        self._functions = functions
        self._builders = {getattr(libsbml, f"AST_{key}"): x for key, x in _BUILDERS.items()}
        self._name, self._call = libsbml.AST_NAME, libsbml.AST_FUNCTION
        self._special = {
            libsbml.AST_FUNCTION_DELAY: "delay",
            libsbml.AST_FUNCTION_RATE_OF: "rateOf",
        }
        self._calls: dict[tuple[Any, ...], Expression | None] = {}

    def read(self, node: Any, meaning: Callable[[str], Expression | None]) -> Expression:
        """The formula of a tree. `meaning` gives what an id stands for."""
        if node is None:
            raise FormulaError("a formula is missing.", "Give it one.")
        kind = node.getType()
        if node.isNumber():
            # A mantissa times a power of ten is not always the nearest number to what was written.
            has_exponent = node.getExponent() and math.isfinite(node.getMantissa())
            mantissa, _, power = f"{node.getMantissa()!r}".partition("e")
            written = f"{mantissa}e{int(power or 0) + node.getExponent()}"
            return number(float(written) if has_exponent else node.getValue())
        if kind == self._name:
            if (found := meaning(node.getName())) is None:
                raise FormulaError(f"'{node.getName()}' is not defined.", "Define it.")
            return found
        if kind != self._call and kind not in self._builders:
            head = self._special.get(kind, node.getName())
            raise FormulaError(f"the function '{head}' cannot be imported.", _REWRITE)
        arguments = [self.read(node.getChild(i), meaning) for i in range(node.getNumChildren())]
        if kind == self._call:
            return self._called(node.getName(), arguments)
        try:
            return self._builders[kind](*arguments)
        except TypeError:
            raise _misfit(node.getName() or node.getOperatorName()) from None

    def _called(self, head: str, arguments: list[Expression]) -> Expression:
        if (function := self._functions.get(head)) is None:
            raise FormulaError(f"the function '{head}' is not defined.", "Define it.")
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        if len(names) != len(arguments):
            raise _misfit(head)
        if (key := (head, *arguments)) not in self._calls:
            self._calls[key] = None
            self._calls[key] = self.read(
                function.getBody(), dict(zip(names, arguments, strict=True)).get
            )
        if (found := self._calls[key]) is None:
            raise FormulaError(f"the function '{head}' calls itself.", _REWRITE)
        return found


def _misfit(head: str) -> FormulaError:
    return FormulaError(f"'{head}' has the wrong number of arguments.", "Correct the formula.")

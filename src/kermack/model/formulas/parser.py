"""Parses a user's formula into an expression. Nothing in the text is ever executed."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

from kermack.errors import suggest
from kermack.model.formulas import markers
from kermack.model.formulas.expressions import TIME, Expression, apply, name, number
from kermack.model.formulas.groups import part_name, split_name
from kermack.model.formulas.noise import noise

LONGEST_FORMULA = 10_000
DEEPEST_FORMULA = 50
_SPLIT = "Split it into [derived] quantities."
NAME = r"[^\W\d]\w*"

_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?%?)"
    rf"|(?P<name>{NAME}(?:\[[^\[\]]+\])?)"
    r"|(?P<symbol>\*\*|[<>=!]=|\S)|(?P<end>$))"
)


def _folded(operation: str) -> Callable[..., Expression]:
    return lambda *arguments: reduce(partial(apply, operation), arguments)


def _during(call: "Call") -> Expression:
    """1 from the start of any window until its end, and else 0."""
    windows = [x.arguments if x.operation == markers.LIST else () for x in call.positional]
    settings = [x.operation != markers.LIST for x in call.keywords.values()]
    fits = call.keywords.keys() <= {"every", "clock"} and all(settings)
    if not fits or set(map(len, windows)) != {2}:
        remedy = "Write during([7, 100], [115, 199], every=year), with each window's start and end."
        raise FormulaError("the arguments of during do not fit.", remedy)
    clock, every = call.keywords.get("clock", TIME), call.keywords.get("every")
    if every is not None and every.operation == "number" and not every.value > 0:
        raise FormulaError(f"windows cannot repeat every {every.value:g}.", "Give a time above 0.")
    inside = []
    for start, end in windows:
        wraps = apply("less", end, start)
        if every is not None:
            begun, ended = (apply("floor", (clock - edge) / every) for edge in (start, end))
            inside.append(apply("min", begun - ended + wraps, 1))
        elif wraps.operation == "number" and wraps.value:
            raise FormulaError("a window ends before it starts.", "Swap its ends, or give every.")
        else:
            inside.append(apply("at_most", start, clock) * apply("less", clock, end))
    return _folded("max")(*inside)


# Name: (number of arguments, or None for two or more; what it builds).
FUNCTIONS: dict[str, tuple[int | None, Callable[..., Expression]]] = {
    **{f: (1, partial(apply, f)) for f in ("exp", "log", "sqrt", "abs", "floor", "sin", "cos")},
    "round": (1, lambda x: apply("floor", x + 0.5)),
    "min": (None, _folded("min")),
    "max": (None, _folded("max")),
    "ifelse": (3, partial(apply, "ifelse")),
    "met": (1, markers.met),
}
# These read their arguments in ways of their own.
SPECIAL_FUNCTIONS = ("delayed", "during", "noise")

_SIGN_STRENGTH = 4
# Symbol: (how tightly it binds, how tightly its right side must bind, what it builds).
_OPERATORS: dict[str, tuple[int, int, Callable[[Expression, Expression], Expression]]] = {
    "<": (1, 2, partial(apply, "less")),
    "<=": (1, 2, partial(apply, "at_most")),
    ">": (1, 2, lambda a, b: apply("less", b, a)),
    ">=": (1, 2, lambda a, b: apply("at_most", b, a)),
    "==": (1, 2, partial(apply, "equal")),
    "!=": (1, 2, lambda a, b: 1 - apply("equal", a, b)),
    "+": (2, 3, partial(apply, "add")),
    "-": (2, 3, partial(apply, "subtract")),
    "*": (3, 4, partial(apply, "multiply")),
    "/": (3, 4, partial(apply, "divide")),
    "^": (5, 5, partial(apply, "power")),
    "**": (5, 5, partial(apply, "power")),
}


class FormulaError(Exception):
    """A fault in a formula; the caller knows the file and the line."""

    def __init__(self, cause: str, remedy: str, offset: int | None = None) -> None:
        super().__init__(cause)
        self.cause, self.remedy, self.offset = cause, remedy, offset


@dataclass(frozen=True)
class Call:
    """A whole text of the form `head(a, key=b)`, such as a prior or an observation."""

    head: str
    positional: tuple[Expression, ...]
    keywords: dict[str, Expression]

    def bind(self, *names: str) -> list[Expression]:
        """The arguments in the order of `names`, all of which are needed."""
        bound = dict(zip(names, self.positional, strict=False))
        fits = len(self.positional) + len(self.keywords) == len(names)
        if not fits or set(bound) | set(self.keywords) != set(names):
            remedy = f"Write {self.head}({', '.join(names)})."
            raise FormulaError(f"the arguments of {self.head} do not fit.", remedy)
        return [(bound | self.keywords)[key] for key in names]


def call_of(node: Expression) -> Call | None:
    """The call that `node` stands for: `delayed(...)`, or a distribution among its arguments."""
    if (head := markers.called(node)) is None:
        return None
    keywords = {k: x.arguments[0] for x in node.arguments if (k := markers.keyword_of(x))}
    return Call(head, node.arguments[: len(node.arguments) - len(keywords)], keywords)


def head_of(text: str) -> str | None:
    """The name before the first bracket, if the text starts as a call."""
    match = re.match(rf"\s*({NAME})\s*\(", text)
    return match[1] if match else None


def parse(text: str, start: int = 0) -> Expression:
    parser = _Parser(text, start)
    expression = parser.expression()
    parser.finish()
    return expression


def parse_call(text: str, start: int = 0) -> Call:
    parser = _Parser(text, start)
    call = parser.call(parser.advance())
    parser.finish()
    return call


class _Parser:
    def __init__(self, text: str, start: int) -> None:
        if len(text) > LONGEST_FORMULA:
            cause = f"the formula is longer than {LONGEST_FORMULA:,} characters."
            raise FormulaError(cause, _SPLIT)
        self.text, self.end, self.depth = text, start, 0
        self.token, self.kind, self.offset = "", "end", start
        self.advance()

    def advance(self) -> str:
        """Moves to the next token and returns the one left behind."""
        passed = self.token
        match = _TOKEN.match(self.text, self.end)
        assert match is not None and match.lastgroup is not None
        self.kind = match.lastgroup
        self.token, self.offset, self.end = match[self.kind], match.start(self.kind), match.end()
        return passed

    def unexpected(self, remedy: str) -> FormulaError:
        found = "ends too soon" if self.kind == "end" else f"has an unexpected {self.token!r}"
        return FormulaError(f"the formula {found}.", remedy, self.offset)

    def too_deep(self) -> FormulaError:
        cause = f"the formula is nested more than {DEEPEST_FORMULA} deep."
        return FormulaError(cause, _SPLIT, self.offset)

    def expect(self, symbol: str) -> None:
        if self.token != symbol:
            raise self.unexpected(f"Put '{symbol}' or an operator here.")
        self.advance()

    def finish(self) -> None:
        if self.kind != "end":
            raise self.unexpected(
                "Join the parts with + - * / or ^, match the brackets, and write decimals as 0.5."
            )

    def expression(self, weakest: int = 0) -> Expression:
        self.depth += 1
        if self.depth > DEEPEST_FORMULA:
            raise self.too_deep()
        left, compared = self.operand(), False
        while self.token in _OPERATORS and _OPERATORS[self.token][0] >= weakest:
            strength, right_strength, build = _OPERATORS[self.token]
            if strength == 1 and compared:
                raise self.unexpected("Write a < x < b as (a < x) * (x < b).")
            compared = strength == 1
            self.advance()
            left = build(left, self.expression(right_strength))
        self.depth -= 1
        return left

    def operand(self) -> Expression:
        kind, offset = self.kind, self.offset
        if kind not in ("number", "name") and self.token not in ("(", "-", "+"):
            raise self.unexpected("Put a number, a name or a bracket here.")
        token = self.advance()
        if kind == "number":
            value = float(token[:-1]) / 100 if token.endswith("%") else float(token)
            if math.isinf(value):
                raise FormulaError(f"{token} is too large.", "Use a smaller number.", offset)
            return number(value)
        if kind == "name":
            if self.token == "(":
                return self.function(token, offset)
            return name(part_name(*split_name(token)))
        if token == "(":
            inner = self.expression()
            self.expect(")")
            return inner
        signed = self.expression(_SIGN_STRENGTH)
        return -signed if token == "-" else signed

    def function(self, head: str, offset: int) -> Expression:
        if head == "delayed":
            return self.kept_call(head, self.delay_argument)
        if head == "during":
            return _during(self.call(head, self.list_or_formula))
        if head == "noise":
            (sd,) = self.call(head).bind("sd")
            if sd.operation == "number" and not sd.value >= 0:
                cause = f"the sd of noise cannot be {sd.value:g}."
                raise FormulaError(cause, "Give 0 or more.", offset)
            return noise(sd, offset)
        if head in ("stay", "erlang", "total", "share", "count"):
            cause = f"{head}(...) must be the whole of a flow's rate."
            raise FormulaError(cause, "Put any factor into its arguments.", offset)
        if head not in FUNCTIONS:
            cause = f"'{head}' is not a function that a formula can use."
            nearest = suggest(head, [*FUNCTIONS, *SPECIAL_FUNCTIONS])
            raise FormulaError(cause, f"{nearest} To multiply, write {head} * (...).", offset)
        count, build = FUNCTIONS[head]
        call = self.call(head)
        given = len(call.positional)
        if call.keywords or (given < 2 if count is None else given != count):
            remedy = f"Give it {count or 'two or more'}, without names."
            raise FormulaError(f"the arguments of {head} do not fit.", remedy, offset)
        return build(*call.positional)

    def kept_call(self, head: str, argument: Callable[[], Expression]) -> Expression:
        self.depth += 1
        if self.depth > DEEPEST_FORMULA:
            raise self.too_deep()
        call = self.call(head, argument)
        self.depth -= 1
        return markers.call(head, call.positional, call.keywords)

    def list_or_formula(self) -> Expression:
        if self.token != "[":
            return self.expression()
        entries: list[Expression] = []
        while not entries or self.token == ",":
            self.advance()
            entries.append(self.expression())
        self.expect("]")
        return Expression(markers.LIST, tuple(entries))

    def delay_argument(self) -> Expression:
        """A formula, a list in square brackets, or a distribution such as `gamma(5, 2)`."""
        head = head_of(self.text[self.offset :])
        if head is None or head in (*FUNCTIONS, *SPECIAL_FUNCTIONS):
            return self.list_or_formula()
        return self.kept_call(self.advance(), self.expression)

    def call(self, head: str, argument: Callable[[], Expression] | None = None) -> Call:
        argument = argument or self.expression
        self.expect("(")
        positional, keywords = [], {}
        while True:
            if self.kind == "name" and re.match(r"\s*=(?!=)", self.text[self.end :]):
                if self.token in keywords:
                    raise self.unexpected("Give each argument once.")
                key = self.advance()
                self.advance()
                keywords[key] = argument()
            else:
                positional.append(argument())
            if self.token != ",":
                self.expect(")")
                return Call(head, tuple(positional), keywords)
            self.advance()

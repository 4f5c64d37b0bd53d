"""Judges the sign of a formula, by its values in many states of the model.

A wrong verdict cannot change a result. A rate that is taken for positive and turns negative stops
the run, and one that is needlessly split in two gives the same equations.
"""

from collections.abc import Collection

import numpy as np

from kermack.model.formulas.expressions import (
    ZERO,
    Expression,
    apply,
    evaluate,
    number,
    substitute,
    walk,
)
from kermack.specification.sbml.events import Timetable
from kermack.specification.sbml.system import EquationSystem

_STATES = 2000
_MOST_TERMS = 60

Terms = list[tuple[int, Expression]]


class SignTester:
    """Tries states of all sizes, in which the variables of `signed` may be negative."""

    def __init__(self, system: EquationSystem, table: Timetable, signed: Collection[str]) -> None:
        self._system, generator = system, np.random.default_rng(0)
        starts = {key: system.start_of(key) for key in system.initial}
        states = [key for key in starts if key in system.changing and key not in table.steps]
        last = max((at.time for steps in table.steps.values() for at, _ in steps), default=0)
        times = generator.uniform(0, 1, _STATES) * generator.choice([1, last, 100, 1e4], _STATES)
        values = {key: np.full(_STATES, x) for key, x in starts.items()}
        scale = max([1, *(abs(starts[key]) for key in states)])
        for key in states:
            values[key] = scale * 10 ** generator.uniform(-9, 4, _STATES)
            values[key] *= generator.choice([-1, 1], _STATES) if key in signed else 1
        for key, steps in table.steps.items():
            for at, value in steps:
                values[key][times > at.time] = system.at_start(value)
        self._values = values | {"t": times}

    def _tried(self, formula: Expression) -> np.ndarray:
        formula = self._system.without_rules(formula)
        values = np.broadcast_to(evaluate(formula, self._values), _STATES)
        is_possible = ~np.isnan(values)
        # No solution gets past a zero of a divisor.
        for divisor in (x.arguments[1] for x in walk(formula) if x.operation == "divide"):
            start = self._system.at_start(divisor)
            is_possible &= ~(evaluate(divisor, self._values) * np.sign(start) < 0)
        return values[is_possible]

    def can_be_negative(self, formula: Expression) -> bool:
        return bool((self._tried(formula) < 0).any())

    def vanishes_without(self, formula: Expression, key: str) -> bool:
        return not self._tried(substitute(self._system.without_rules(formula), {key: ZERO})).any()

    def terms(self, formula: Expression, of_sum: bool = False) -> Terms:
        """Parts that are never negative, each with the sign that it has in the formula.

        With `of_sum`, an outermost sum is taken apart even if all of it is positive.
        """
        if formula is ZERO:
            return []
        if formula.operation == "number":
            return [(1 if formula.value > 0 else -1, number(abs(formula.value)))]
        is_sum = formula.operation in ("add", "subtract")
        if not (of_sum and is_sum) and not self.can_be_negative(formula):
            return [(1, formula)]
        parts: Terms = []
        match formula.operation, formula.arguments:
            case "add" | "subtract", (a, b):
                flip = 1 if formula.operation == "add" else -1
                return self.terms(a, of_sum) + [(flip * s, x) for s, x in self.terms(b, of_sum)]
            case "multiply", (a, b):
                parts = [(r * s, x * y) for r, x in self.terms(a) for s, y in self.terms(b)]
            case "divide", (a, b) if not self._system.at_start(b) <= 0:
                parts = [(sign, x / b) for sign, x in self.terms(a)]
            case "name", _ if formula.value in self._system.rules:
                parts = self.terms(self._system.rules[formula.value])
        if 0 < len(parts) <= _MOST_TERMS:
            return parts
        if not self.can_be_negative(-formula):
            return [(-1, -formula)]
        return [(1, apply("max", 0, formula)), (-1, apply("max", 0, -formula))]

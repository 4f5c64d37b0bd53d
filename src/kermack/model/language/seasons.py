"""Entries of [parameters] that repeat: a weight for each weekday, and a periodic spline."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel, Field

from kermack.model.formulas.expressions import Expression, apply, name, total
from kermack.model.language.document import Document, Keys
from kermack.model.parameters import WEEKDAYS

# A cubic B-spline spans four intervals.
_FEWEST_KNOTS, _USUAL_KNOTS, _MOST_KNOTS = 4, 6, 100


class WeekdaysEntry(BaseModel, extra="forbid"):
    weekdays: Any


class SplineEntry(BaseModel, extra="forbid"):
    spline: Any
    knots: int = Field(_USUAL_KNOTS, ge=_FEWEST_KNOTS, le=_MOST_KNOTS)
    period: Any = "year"

    def check(self, document: Document, keys: Keys) -> None:
        if isinstance(self.period, int | float) and not self.period > 0:
            cause = f"the period cannot be {self.period}."
            raise document.error(keys, cause, 'Give a time above 0, or "year" or "week".')
        if not isinstance(self.spline, list):
            return
        count = len(self.spline)
        if not _FEWEST_KNOTS <= count <= _MOST_KNOTS:
            remedy = f"Give from {_FEWEST_KNOTS} to {_MOST_KNOTS}, or one prior for them all."
            raise document.error(keys, f"the spline has {count} values.", remedy)
        if "knots" in self.model_fields_set and count != self.knots:
            cause = f"the spline has {count} values, and knots is {self.knots}."
            raise document.error(keys, cause, "Remove knots.")


def listed(entry: Mapping[str, Any], kind: str) -> list[Any]:
    """The value or prior of each weekday or knot. With one prior for all, Monday's weight is 1."""
    if isinstance(given := entry[kind], list):
        return list(given)
    return [1, *[given] * 6] if kind == "weekdays" else [given] * entry.get("knots", _USUAL_KNOTS)


def part_labels(entry: Mapping[str, Any]) -> dict[str, list[str]]:
    """What stands between the brackets in the names of an entry's weekdays or knots."""
    if "weekdays" in entry:
        return {"weekdays": [f"{day}/Mon" for day in WEEKDAYS]}
    if "spline" in entry:
        return {"spline": [str(i + 1) for i in range(len(listed(entry, "spline")))]}
    return {}


def periodic_spline(coefficients: Sequence[Expression], period: Expression) -> Expression:
    """A sum of cubic B-splines that add up to 1, evenly spaced, of which the first peaks at 0."""
    count, turns = len(coefficients), name("t") / period
    phase = count * (turns - apply("floor", turns))

    def cube(x: Expression) -> Expression:
        positive = apply("max", x, 0)
        return positive * positive * positive

    def basis(knot: int) -> Expression:
        distance = apply("abs", phase - knot)
        distance = apply("min", distance, count - distance)
        return (cube(2 - distance) - 4 * cube(1 - distance)) / 6

    return total(coefficient * basis(i) for i, coefficient in enumerate(coefficients))

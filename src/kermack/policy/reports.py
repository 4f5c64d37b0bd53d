"""Reported counts in a trigger: `reported(cases, lag=3, days=7)` under `on` and `off`."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from kermack.errors import KermackError, Place, suggest
from kermack.model.formulas.parser import FormulaError, parse_call

REPORTED = re.compile(r"\breported\s*\((?P<column>[^,()]*)(?P<settings>,[^()]*)?\)")
_FORM = "Write reported(cases), or reported(cases, lag=3, days=7) with numbers of days."


@dataclass(frozen=True)
class ReportedValue:
    """The latest row of an observed column that is at least `lag` days old.

    With `days`, it is the sum over the rows of so many days up to that one.
    """

    column: str
    lag: float
    days: float | None
    place: Place = field(compare=False)

    @property
    def name(self) -> str:
        return f"reported {self.column}, {self.lag}, {self.days}"

    def rows(self, times: np.ndarray, interval: float, now: float) -> slice:
        """The rows that count at the time `now`, among rows at `times`, `interval` days apart."""
        count = 1.0 if self.days is None else self.days / interval
        if not math.isclose(count, round(count), rel_tol=0.02):
            cause = f"{self.days:g} days are not whole rows, which are {interval:g} days apart."
            remedy = f"Write days={interval * math.ceil(count):g}, or leave days out for one row."
            raise KermackError(cause, remedy, self.place)
        stop = int(np.searchsorted(times, now - self.lag + 1e-6))
        return slice(max(stop - round(count), 0), stop)


def read_report(call: re.Match[str], observed: Collection[str], place: Place) -> ReportedValue:
    """The value that a match of `REPORTED` stands for."""
    column = call["column"].strip().strip("'\"")
    if column not in observed:
        remedy = 'Add it under [observe], as in cases = "poisson(0.4 * infection)".'
        remedy = suggest(column, observed) if observed else remedy
        raise FormulaError(f"'{column}' is not an observed column.", remedy, call.start("column"))
    try:
        given = parse_call(f"reported(0{call['settings'] or ''})")
    except FormulaError:
        raise FormulaError("the arguments of reported do not fit.", _FORM, call.start()) from None
    settings = {key: x.value for key, x in given.keywords.items() if x.operation == "number"}
    is_plain = len(given.positional) == 1 and len(settings) == len(given.keywords)
    if not is_plain or settings.keys() - {"lag", "days"}:
        raise FormulaError("the arguments of reported do not fit.", _FORM, call.start())
    lag, days = settings.get("lag", 0.0), settings.get("days")
    if not 0 <= lag < math.inf:
        raise FormulaError(f"the lag cannot be {lag:g}.", "Give 0 days or more.", call.start())
    if days is not None and not 0 < days < math.inf:
        raise FormulaError(f"a sum cannot be over {days:g} days.", _FORM, call.start())
    return ReportedValue(column, lag, days, place)

"""Events: the times at which people are moved at an instant."""

import calendar
import math
from dataclasses import dataclass
from datetime import date
from itertools import count, takewhile
from typing import Literal

import numpy as np

from kermack.errors import KermackError, Place
from kermack.model.timeline import TIME_UNITS, Moment, Timeline, label_of

MOST_OCCURRENCES = 1_000_000
# Stop times are rounded to this many decimals.
_DECIMALS = 9
_MONTHS = {"month": 1, "year": 12}

Amount = Literal["share", "count", "poisson", "set"]


@dataclass(frozen=True)
class Event:
    """What the flows of one event share. All of them read the state as it was just before.

    `amount` says what a flow's `rate` is: a share of its source, or a number of people, which for
    "poisson" is a mean and for "set" is what brings a compartment to its new value.

    Each of `moments` has a number by which that is multiplied. They come again `every` so many
    days, or every unit of time that it names, up to and including `until`.
    """

    name: str
    amount: Amount
    moments: tuple[tuple[Moment, float], ...]
    place: Place
    every: float | str | None = None
    until: Moment | None = None

    @property
    def uses_dates(self) -> bool:
        return any(isinstance(x, date) for x in (self.until, *(at for at, _ in self.moments)))

    def occurrences(self, timeline: Timeline, end: float) -> tuple[np.ndarray, np.ndarray]:
        """The times from 0 to `end` at which it happens, in order, and the multiplier at each."""
        firsts = [timeline.time(moment, self.place) for moment, _ in self.moments]
        last = math.inf if self.until is None else timeline.time(self.until, self.place)
        if last < min(firsts):
            cause = f"'{self.name}' ends before it first happens."
            raise KermackError(cause, "Make until later than at.", self.place)
        if (last if self.every else max(firsts)) < 0:
            cause = f"'{self.name}' is over before the model starts, at {timeline.label(0)}."
            raise KermackError(cause, "Start earlier, or allow for it under [initial].", self.place)
        end = min(end, last) + 10.0**-_DECIMALS / 2
        series = [self._repeated(moment, timeline, end) for moment, _ in self.moments]
        times = np.concatenate(series).round(_DECIMALS)
        factors = np.repeat([factor for _, factor in self.moments], list(map(len, series)))
        order = np.argsort(times)
        order = order[(times[order] >= 0) & (times[order] <= end)]
        if (twice := times[order][1:][np.diff(times[order]) == 0]).size:
            cause = f"'{self.name}' happens twice at {label_of(timeline.moment(twice[0]))}."
            raise KermackError(cause, "Give each time once.", self.place)
        return times[order], factors[order]

    def _repeated(self, moment: Moment, timeline: Timeline, end: float) -> np.ndarray:
        first = timeline.time(moment)
        if self.every is None:
            return np.array([first])
        if isinstance(moment, date) and self.every in _MONTHS:
            dates = (_months_later(moment, n) for n in count(0, _MONTHS[str(self.every)]))
            times = (timeline.time(day) if day else math.inf for day in dates)
            return np.fromiter(takewhile(lambda time: time <= end, times), float)
        days = TIME_UNITS[self.every] if isinstance(self.every, str) else self.every
        if end / days > MOST_OCCURRENCES:
            cause = f"'{self.name}' would happen more than {MOST_OCCURRENCES:,} times."
            raise KermackError(cause, "Repeat it less often, or write it as a flow.", self.place)
        return first + days * np.arange(max(-first // days, 0), max((end - first) // days + 1, 0))


def _months_later(day: date, months: int) -> date | None:
    """The same day of a later month, or that month's last. None beyond the calendar."""
    year, month = divmod(12 * day.year + day.month - 1 + months, 12)
    if year > date.max.year:
        return None
    return date(year, month + 1, min(day.day, calendar.monthrange(year, month + 1)[1]))

"""Numbers, chances and times as a reader would say them."""

import math
from collections.abc import Sequence
from datetime import date
from typing import Literal

import numpy as np

from kermack.model.timeline import Timeline


def amount(value: float, digits: int = 3) -> str:
    """A number to a few significant digits, since more would claim a false precision."""
    if not math.isfinite(value):
        return "undefined" if math.isnan(value) else "∞"
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if 100 <= abs(rounded) < 1e15 else f"{rounded:.{digits}g}"


def exact(value: float) -> str:
    return f"{value:,.10g}"


def interval(draws: np.ndarray, whole: bool = False, kind: str = "") -> str:
    """The median with its 95% interval of a `kind`, such as credible. `whole` rounds to people."""
    return ranged(*points(draws, whole), whole, kind)


def points(draws: np.ndarray, whole: bool = False) -> tuple[float, float, float]:
    """The 2.5%, 50% and 97.5% points."""
    # As in the files: forecast.csv gives counts that occur, and other figures are interpolated.
    method: Literal["inverted_cdf", "linear"] = "inverted_cdf" if whole else "linear"
    low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975], method=method)
    return low, middle, high


def ranged(low: float, middle: float, high: float, whole: bool = False, kind: str = "") -> str:
    name = f"{kind} interval".strip()
    lower, centre, upper = (amount(np.round(x) if whole else x) for x in (low, middle, high))
    return centre if lower == upper else f"{centre} (95% {name} {lower} to {upper})"


def chance(probability: float) -> str:
    """A finite number of draws never shows that something is certain."""
    if probability < 0.01:
        return "under 1%"
    return "over 99%" if probability > 0.99 else f"{probability:.0%}"


def day(timeline: Timeline, time: float) -> str:
    moment = timeline.moment(time)
    if isinstance(moment, date):
        return f"{moment.day} {moment:%B %Y}"
    return f"{timeline.unit_name} {round(moment, 1 if abs(moment) >= 10 else 3):,.7g}"


def short_day(timeline: Timeline, time: float) -> str:
    """A day without its year, for labels on a page that gives the year elsewhere."""
    moment = timeline.moment(time)
    return f"{moment.day}\u00a0{moment:%b}" if isinstance(moment, date) else day(timeline, time)


def listed(items: Sequence[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"

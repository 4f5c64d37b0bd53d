"""The key figures and phrases that the briefs of several reports share."""

import math

import numpy as np

from kermack.report import words
from kermack.report.page import KeyFigure
from kermack.report.tables import Cell

# A direction is stated only when this share of the draws agrees on it.
_CONFIDENT = 0.9


def ranged(label: str, low: float, middle: float, high: float, *, whole: bool = False) -> KeyFigure:
    """A median with its 95% interval. `whole` rounds to people."""
    lower, centre, upper = (words.amount(np.round(x) if whole else x) for x in (low, middle, high))
    return KeyFigure(label, centre, "" if lower == upper else f"95% interval {lower} to {upper}")


def cell(low: float, middle: float, high: float, *, whole: bool = False) -> Cell:
    """The same for a table, with the interval in small type."""
    lower, centre, upper = (words.amount(np.round(x) if whole else x) for x in (low, middle, high))
    return Cell.of(centre, middle, "" if lower == upper else f"{lower} to {upper}")


def from_draws(label: str, draws: np.ndarray, whole: bool = False) -> KeyFigure:
    return ranged(label, *words.points(draws, whole), whole=whole)


def pace(growth: np.ndarray, subject: str) -> KeyFigure:
    """The doubling or halving time, from draws of the daily growth rate."""
    low, rate, high = np.quantile(growth, [0.025, 0.5, 0.975])
    change = f"{math.expm1(rate):+.1%}"
    if low * high <= 0 or (days := math.log(2) / abs(rate)) >= 365:
        ends = f"95% interval {math.expm1(low):+.1%} to {math.expm1(high):+.1%}"
        return KeyFigure(f"{subject}, change a day", change, ends)
    label = f"{subject} {'double' if rate > 0 else 'halve'} every"
    return KeyFigure(label, f"{days:.{int(days < 10)}f} days", f"{change} a day")


def direction(rt: np.ndarray) -> str | None:
    """Whether draws of Rt say that the epidemic is growing or shrinking; None if unclear."""
    growing = np.mean(rt > 1)
    if growing >= _CONFIDENT:
        return "growing"
    return "shrinking" if growing <= 1 - _CONFIDENT else None


def verdict(rt: np.ndarray) -> str:
    if trend := direction(rt):
        return f"The epidemic is {trend}"
    return "It is not clear whether the epidemic is growing or shrinking"

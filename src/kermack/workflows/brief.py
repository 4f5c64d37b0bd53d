"""The pieces of the short tables that commands print."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from kermack.forecast.checks import Assessment
from kermack.report import words

Row = Sequence[str]
RANGES = "Figures are medians with 95% intervals."
MOST_PERIODS, MOST_COLUMNS = 4, 5


def aligned(rows: Sequence[Row]) -> str:
    """Rows of cells as lines of text in columns. A row's last cell may be of any width."""
    # Control characters in a user's text must not reach the terminal.
    rows = [["".join(c if c.isprintable() else " " for c in cell) for cell in row] for row in rows]
    widths = [
        max((len(row[at]) for row in rows if at < len(row) - 1), default=0)
        for at in range(max(map(len, rows), default=0))
    ]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def blocks(*tables: Sequence[Row]) -> str:
    return "\n\n".join(aligned(rows) for rows in tables if rows)


def ranged(points: Sequence[float] | np.ndarray, whole: bool = False) -> str:
    """The 2.5%, 50% and 97.5% points as a median with its interval."""
    low, middle, high = (words.amount(float(np.round(x) + 0.0 if whole else x)) for x in points)
    return middle if low == high else f"{middle} ({low} to {high})"


def rt_text(draws: np.ndarray) -> str:
    low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975])
    return f"{middle:.2f} ({low:.2f} to {high:.2f})"


def growth_text(rates: np.ndarray, with_pace: bool = True) -> str:
    """Draws of an exponential rate a day, as a percentage with the doubling or halving time."""
    low, middle, high = np.quantile(rates, [0.025, 0.5, 0.975])
    text = f"{math.expm1(middle):+.1%} a day"
    if f"{low:.3f}" != f"{high:.3f}":
        text += f" ({math.expm1(low):+.1%} to {math.expm1(high):+.1%})"
    if with_pace and low * high > 0 and (days := math.log(2) / abs(middle)) < 365:
        text += f", {'doubling' if middle > 0 else 'halving'} in {days:.{int(days < 10)}f} days"
    return text


def period_name(days: float) -> str:
    return {1.0: "day", 7.0: "week"}.get(round(days, 6), f"{days:.3g} days")


def periods_table(heading: str, ends: Sequence[str], cells: Mapping[str, list[str]]) -> list[Row]:
    """A row for each of the first periods and the last, and a column for each series."""
    columns = list(cells)[:MOST_COLUMNS]
    shown = sorted({*range(min(len(ends), MOST_PERIODS)), len(ends) - 1} - {-1})
    rows = [[ends[at], *(cells[column][at] for column in columns)] for at in shown]
    return [[heading, *columns], *rows] if rows else []


def check_rows(assessment: Assessment) -> list[Row]:
    """That the fit has passed its checks, or why the findings are withheld."""
    if not assessment.alarm:
        return [["Checks", "passed"]]
    first, *others = assessment.alarm.splitlines()
    return [["Checks", f"FAILED. {first}"], *(["", line] for line in others)]

"""The data that a chart carries, and the tooltips that show them."""

import math
from typing import Any

import altair as alt
import numpy as np

_MOST_POINTS = 1500


def inline(**columns: Any) -> dict[str, Any]:
    """Chart data from columns. The rows are a tuple, which Altair does not copy at every step."""
    return {"values": tuple(records(**columns))}


def records(**columns: Any) -> list[dict[str, Any]]:
    """Rows from columns, with numbers cut to the digits that a chart can show."""
    size = max(len(column) for column in columns.values() if not isinstance(column, str))
    cells = [[x] * size if isinstance(x, str) else list(map(_cell, x)) for x in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*cells, strict=True)]


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return value
    return float(f"{value:.7g}") if math.isfinite(value) else None


def thinned(times: np.ndarray, origin: float | None = None, most: int = _MOST_POINTS) -> np.ndarray:
    kept = np.arange(len(times)) % -(-len(times) // most) == 0
    kept[-1] = True
    return kept | (times == origin)


def tooltips(form: str | None = None, /, **titles: str) -> list[alt.Tooltip]:
    """A tooltip for each field, under its title: numbers in the format `form`, or else text."""
    if form is None:
        return [alt.Tooltip(f"{field}:N", title=title) for field, title in titles.items()]
    return [alt.Tooltip(f"{field}:Q", title=title, format=form) for field, title in titles.items()]

"""The cells of a page's tables: how they align and sort, and the small charts among them."""

import math
import re

import numpy as np
import pandas as pd
from markupsafe import Markup

from kermack.report.colours import INK, ORANGE

_WIDTH, _HEIGHT = 110, 30


class Cell(Markup):
    """A cell that sorts by the number `order`. A plain cell sorts by the number it starts with."""

    order: float

    @classmethod
    def of(cls, text: str, order: float, note: str = "") -> "Cell":
        """A cell with `text`, and a `note` such as an interval in small type beneath."""
        cell = cls(
            Markup.escape(text) + (Markup(" <small>{}</small>").format(note) if note else "")
        )
        cell.order = float(order)
        return cell


def order_of(cell: object) -> str:
    order = getattr(cell, "order", math.nan)
    return repr(order) if math.isfinite(order) else ""


def holds_figures(column: pd.Series) -> bool:
    """Whether a table's column reads as numbers, and so is aligned to the right."""
    number = r"[-+−\d.,e%∞ ]*"  # noqa: RUF001
    return all(isinstance(x, Cell) or re.fullmatch(number, str(x)) for x in column)


def sparkline(
    past: tuple[np.ndarray, np.ndarray], ahead: tuple[np.ndarray, np.ndarray], label: str
) -> Markup:
    """A chart the size of a cell, from zero up: a solid line for the past and dashes ahead."""
    times, values = (np.concatenate(pair) for pair in zip(past, ahead, strict=True))
    span, top = np.ptp(times) or 1, np.nanmax(values, initial=0) or 1

    def line(at: np.ndarray, heights: np.ndarray, colour: str, dashes: str) -> Markup:
        known = np.isfinite(heights)
        xs = 1 + (_WIDTH - 2) * (at[known] - times.min()) / span
        ys = _HEIGHT - 1 - (_HEIGHT - 2) * heights[known] / top
        points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))
        form = Markup('<polyline points="{}" stroke="{}" stroke-dasharray="{}"/>')
        return form.format(points, colour, dashes)

    frame = Markup('<svg class="spark" role="img" aria-label="{}" width="{}" height="{}">{}</svg>')
    return frame.format(
        label, _WIDTH, _HEIGHT, line(*past, INK, "none") + line(*ahead, ORANGE, "4 2")
    )

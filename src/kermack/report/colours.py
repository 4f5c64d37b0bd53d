"""The colours of charts, and the key that explains them."""

import json
from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import Any

import altair as alt

BLUE, ORANGE, RED, INK, GREY = "#1f5fa8", "#d9730d", "#b3261e", "#16222e", "#8793a0"
SLATE = "#52606d"
PALETTE = (BLUE, ORANGE, "#2a9d6f", RED, "#7b52ab", "#8c6239", "#c2519c", GREY, "#17a2b8", INK)

# A colour, and either the lengths of a line's dashes and gaps or one of the kinds of point.
Stroke = tuple[str, tuple[int, ...] | str]
SOLID, DASHED, DOTTED = (1, 0), (7, 4), (2, 3)
DASHES = (SOLID, DASHED, DOTTED, (9, 3, 2, 3), (13, 4), (4, 2), (2, 6), (7, 2, 2, 2, 2, 2), (5, 7))
DOTS, RINGS, MARKS, SWATCH = "dots", "rings", "diamonds", "swatch"
# A legend's symbols share one size, which suits a line, so points are drawn small within it.
_CIRCLE = "M.25,0A.25,.25 0 1 1-.25,0A.25,.25 0 1 1.25,0"
_POINTS = {DOTS: _CIRCLE, RINGS: _CIRCLE, MARKS: "M-.3,0L0,-.3L.3,0L0,.3Z"}
_POINTS[SWATCH] = "M-1,-.35H1V.35H-1Z"


def colour_key(key: Mapping[str, str], shown: bool) -> alt.Color:
    columns = _columns(key)
    marks: dict[str, Any] = {"symbolOpacity": 1, "symbolType": "circle", "columns": columns}
    legend = alt.Legend(title=None, **marks) if shown else None
    scale = alt.Scale(domain=list(key), range=list(key.values()))
    return alt.Color("part:N", scale=scale, legend=legend)


def line_key(key: Mapping[str, Stroke], shown: bool) -> dict[str, Any]:
    """The `color` and `strokeDash` of named lines, so that none is known by its colour alone."""
    colours = [colour for colour, _ in key.values()]
    shapes = [_POINTS[d] if isinstance(d, str) else None for _, d in key.values()]
    opacities = {DOTS: "ff", MARKS: "ff", SWATCH: "30"}
    fills = [c + opacities.get(str(d), "00") for c, d in key.values()]
    dashes = [list(SOLID if isinstance(d, str) else d) for _, d in key.values()]

    def each(values: list[Any]) -> dict[str, str]:
        return {"expr": f"{json.dumps(values)}[datum.index]"}

    legend = {
        "title": None,
        "columns": _columns(key),
        "symbolOpacity": 1,
        "symbolType": each([shape or "stroke" for shape in shapes]),
        "symbolSize": 560,
        "symbolStrokeWidth": 2,
        "symbolDash": each(dashes),
        "symbolStrokeColor": each(colours),
        "symbolFillColor": each(fills),
        "clipHeight": 14,
    }

    def channel(kind: Any, values: list[Any]) -> Any:
        scale = {"domain": list(key), "range": values}
        return kind("part:N", scale=scale, legend=legend if shown else None)

    return {"color": channel(alt.Color, colours), "strokeDash": channel(alt.StrokeDash, dashes)}


def strokes(names: Iterable[str]) -> dict[str, Stroke]:
    """A colour and a dash pattern for each name, in turn."""
    return dict(zip(names, zip(cycle(PALETTE), cycle(DASHES)), strict=False))


def _columns(labels: Iterable[str]) -> int:
    return 0 if sum(len(label) + 6 for label in labels) < 110 else 3

"""The chart that an explorer's controls move."""

from collections.abc import Sequence
from typing import Any

import altair as alt
import numpy as np
from altair.utils.schemapi import debug_mode

from kermack.model.timeline import Timeline
from kermack.report import words
from kermack.report.chart_data import inline, records, tooltips
from kermack.report.charts import TimeAxis, layered, y_axis
from kermack.report.colours import BLUE, DASHED, DOTS, GREY, INK, RED, SOLID, Stroke, line_key
from kermack.report.explorer import Explorer

# A curve may leave the chart at this multiple of the data and the capacity, which stay readable.
_TALLEST = 3.5


@debug_mode(False)
def explorer_chart(
    explorer: Explorer,
    index: int,
    times: np.ndarray,
    timeline: Timeline,
    y_title: str,
    strokes: Sequence[Stroke],
    data: tuple[np.ndarray, np.ndarray] | None = None,
) -> alt.LayerChart:
    """The medians of the references in their `strokes`, and the selection with its 95% band.

    With nothing selected, the first reference has the band. The page's script replaces the data
    sets "curves" and "capacity".
    """
    axis, selected, drawn = TimeAxis(timeline), explorer.selected, list(explorer.references)
    is_apart = all(selected is not x for x in drawn)
    drawn += [selected] * is_apart
    banded, rows = selected if is_apart else drawn[0], []
    for x in drawn:
        low, median, high = x.curves[index].T
        texts = list(map(words.ranged, low, median, high))
        columns = {"low": low, "median": median, "high": high, "text": texts}
        flags = [int(x is banded)] * len(times)
        rows += records(**axis.columns(times), part=x.name, banded=flags, **columns)
    limit = explorer.capacities[index].limit if index < len(explorer.capacities) else None
    level = [] if limit is None else [{"level": limit, "label": f"Capacity {words.exact(limit)}"}]

    seen = data if data is not None and len(data[0]) else None
    anchor = max(limit or 0, 0 if seen is None else np.nanmax(seen[1]))
    medians = [np.nanmax(x.curves[index][:, 1]) for x in drawn]
    top = max(1.1 * anchor, min(1.4 * max(medians), np.nanmax([x.curves[index] for x in drawn])))
    if limit:
        top = min(top, max(_TALLEST * anchor, 1.3 * min(medians)))

    key = {} if seen is None else {"Data": (INK, DOTS)}
    key |= {x.name: stroke for x, stroke in zip(explorer.references, strokes, strict=True)}
    legend = line_key(key | {selected.name if is_apart else "": (BLUE, SOLID)}, shown=True)
    if not is_apart:
        for channel in legend.values():
            channel["scale"]["domain"] = list(key)
    x_axis = axis.x(times[-1], times[0] if seen is None else seen[0][0])
    y = y_axis("median", y_title, domain=[0, float(top) or 1])
    base = alt.Chart(alt.NamedData("curves")).encode(x=x_axis, color=legend["color"])
    band = base.mark_area(opacity=0.15, clip=True).transform_filter("datum.banded")
    layers: list[Any] = [
        band.encode(y=y_axis("low", y_title), y2=alt.Y2("high:Q")),
        base.mark_line(strokeWidth=2.5, clip=True).encode(y=y, strokeDash=legend["strokeDash"]),
    ]
    tooltip = tooltips(part="Line", when="Time", text="Value")
    if seen is not None:
        texts = [words.amount(value, 12) for value in seen[1]]
        dots = alt.Chart(inline(**axis.columns(seen[0]), value=seen[1], text=texts, part="Data"))
        dots = dots.mark_circle(size=22, opacity=0.9, clip=True)
        layers.append(
            dots.encode(x_axis, y_axis("value", y_title), color=legend["color"], tooltip=tooltip)
        )
        last = alt.Chart(inline(time=axis.columns(seen[0][-1:])["time"])).encode(x=x_axis)
        layers.insert(0, last.mark_rule(color=GREY, opacity=0.6))
    capacity = alt.Chart(alt.NamedData("capacity")).encode(y=y_axis("level", y_title))
    label = capacity.mark_text(align="left", dx=4, dy=-8, color=RED, fontSize=12)
    layers += [
        capacity.mark_rule(color=RED, strokeDash=list(DASHED)),
        label.encode(x=alt.XValue(0), text=alt.Text("label:N")),
        base.mark_circle(size=140, opacity=0, clip=True).encode(y=y, tooltip=tooltip),
    ]
    return layered(*layers, datasets={"curves": rows, "capacity": level})

"""The chart that an explorer's controls move."""

from collections.abc import Sequence

import numpy as np

from kermack.model.timeline import Timeline
from kermack.report import words
from kermack.report.chart_data import inline, records, tooltips
from kermack.report.charts import TimeAxis, level_layers, y_axis
from kermack.report.colours import BLUE, DOTS, GREY, INK, RED, SOLID, Stroke, line_key
from kermack.report.explorer import Explorer
from kermack.report.layers import PlainChart, layer, plain

# A curve may leave the chart at this multiple of the data and the capacity, which stay readable.
_TALLEST = 3.5


def explorer_chart(
    explorer: Explorer,
    index: int,
    times: np.ndarray,
    timeline: Timeline,
    y_title: str,
    strokes: Sequence[Stroke],
    data: tuple[np.ndarray, np.ndarray] | None = None,
) -> PlainChart:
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

    key: dict[str, Stroke] = {} if seen is None else {"Data": (INK, DOTS)}
    key |= {x.name: stroke for x, stroke in zip(explorer.references, strokes, strict=True)}
    legend = line_key(key | {selected.name if is_apart else "": (BLUE, SOLID)}, shown=True)
    colour, dashes = map(plain, legend.values())
    if not is_apart:
        colour["scale"]["domain"] = dashes["scale"]["domain"] = list(key)
    common = {
        "x": plain(axis.x(times[-1], times[0] if seen is None else seen[0][0])),
        "color": colour,
    }
    y, curves = plain(y_axis("median", y_title, domain=[0, float(top) or 1])), {"name": "curves"}
    tooltip = plain(tooltips(part="Line", when="Time", text="Value"))
    area = {"type": "area", "opacity": 0.15, "clip": True}
    band = layer(area, curves, y=y | {"field": "low"}, y2={"field": "high"}, **common)
    line = {"type": "line", "strokeWidth": 2.5, "clip": True}
    layers = [
        band | {"transform": [{"filter": "datum.banded"}]},
        layer(line, curves, y=y, strokeDash=dashes, **common),
    ]
    if seen is not None:
        texts = [words.amount(value, 12) for value in seen[1]]
        dots = inline(**axis.columns(seen[0]), median=seen[1], text=texts, part="Data")
        dot = {"type": "circle", "size": 22, "opacity": 0.9, "clip": True}
        layers.append(layer(dot, dots, y=y, tooltip=tooltip, **common))
        last = inline(time=axis.columns(seen[0][-1:])["time"])
        layers.insert(
            0, layer({"type": "rule", "color": GREY, "opacity": 0.6}, last, x=common["x"])
        )
    target = {"type": "circle", "size": 140, "opacity": 0, "clip": True}
    layers += [
        *level_layers({"name": "capacity"}, RED, y_title),
        layer(target, curves, y=y, tooltip=tooltip, **common),
    ]
    return PlainChart(layers, {"datasets": {"curves": rows, "capacity": level}})

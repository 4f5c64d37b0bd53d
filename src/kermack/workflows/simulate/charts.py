"""Charts of simulated runs: sample paths, stacked shares, the phase plane and sweeps."""

from collections.abc import Mapping
from typing import Any

import altair as alt
import numpy as np
from altair.utils.schemapi import debug_mode

from kermack.engine.series import Series
from kermack.model.timeline import Timeline
from kermack.report.chart_data import inline, records, thinned, tooltips
from kermack.report.charts import TimeAxis, hover_rule, layered, number_axis, share_axis, y_axis
from kermack.report.colours import (
    BLUE,
    DASHED,
    GREY,
    INK,
    ORANGE,
    PALETTE,
    SOLID,
    SWATCH,
    Stroke,
    colour_key,
    line_key,
    strokes,
)
from kermack.report.words import amount

SAMPLE_PATHS = 12
_POINTS_PER_PATH = 400


@debug_mode(False)
def paths_chart(series: Series, timeline: Timeline, y_title: str) -> alt.LayerChart:
    axis, kept = TimeAxis(timeline), thinned(series.times, most=_POINTS_PER_PATH)
    times, (mean, low, _, _, _, high) = axis.columns(series.times[kept]), series.bands[kept].T
    x = axis.x(series.times[-1])
    key: dict[str, Stroke] = {"Mean": (ORANGE, DASHED), "Single runs": (GREY, SOLID)}
    colour, dashes = line_key(key | {"95% of runs": (BLUE, SWATCH)}, shown=True).values()
    runs = []
    for number, path in enumerate(series.draws[kept, :SAMPLE_PATHS].T):
        runs += records(time=times["time"], value=path, run=str(number), part="Single runs")
    band = alt.Chart(inline(time=times["time"], low=low, high=high, part="95% of runs"))
    centre = alt.Chart(inline(time=times["time"], value=mean, part="Mean"))
    texts = {
        "middle": [amount(value, 4) for value in mean],
        "most": [f"{amount(a, 4)} to {amount(b, 4)}" for a, b in zip(low, high, strict=True)],
    }
    y, titles = y_axis("value", y_title), {"when": "Time", "middle": "Mean", "most": "95% of runs"}
    return layered(
        band.mark_area(opacity=0.18).encode(x, y_axis("low", y_title), colour, y2=alt.Y2("high:Q")),
        alt.Chart({"values": runs})
        .mark_line(strokeWidth=1)
        .encode(x, y, colour, detail=alt.Detail("run:N")),
        centre.mark_line(strokeWidth=2.5).encode(x, y, colour, dashes),
        hover_rule(inline(**times, **texts), x, titles),
    )


@debug_mode(False)
def shares_chart(times: np.ndarray, sizes: Mapping[str, np.ndarray], timeline: Timeline) -> Any:
    axis, kept = TimeAxis(timeline), thinned(times, most=_POINTS_PER_PATH)
    whole = np.maximum(sum(sizes.values()), 1e-300)
    rows = [
        row | {"order": order}
        for order, (part, size) in enumerate(sizes.items())
        for row in records(**axis.columns(times[kept]), part=part, share=(size / whole)[kept])
    ]
    y = share_axis("share", "Share of the population")
    tooltip = tooltips(part="Compartment", when="Time") + tooltips(".2%", share="Share")
    colour = colour_key(dict(zip(sizes, PALETTE, strict=False)), shown=True)
    area = alt.Chart({"values": rows}).mark_area(opacity=0.85, clip=True, stroke="white")
    return area.encode(axis.x(times[-1]), y, colour, order="order:Q", tooltip=tooltip)


@debug_mode(False)
def phase_chart(
    times: np.ndarray,
    across: np.ndarray,
    up: np.ndarray,
    titles: tuple[str, str],
    timeline: Timeline,
) -> alt.LayerChart:
    """The phase plane. `across` and `up` are [time, run]."""
    kept = thinned(times, most=3 * _POINTS_PER_PATH if across.shape[1] == 1 else _POINTS_PER_PATH)
    shared = {"order": times[kept], "when": [timeline.label(time) for time in times[kept]]}
    rows = []
    for run in range(min(across.shape[1], SAMPLE_PATHS)):
        rows += records(x=across[kept, run], y=up[kept, run], run=str(run), **shared)
    x = alt.X("x:Q", title=titles[0], axis=number_axis(), scale=alt.Scale(zero=False))
    base = alt.Chart().encode(x, y_axis("y", titles[1]))
    tooltip = tooltips(when="Time") + tooltips(",.4~g", x="Across", y="Up")
    line = base.mark_line(color=BLUE, strokeWidth=1.5, opacity=0.8)
    start = alt.Chart({"values": rows[:1]}).encode(x, y_axis("y", titles[1]))
    return layered(
        line.encode(order="order:Q", detail=alt.Detail("run:N")),
        base.mark_circle(size=100, opacity=0).encode(tooltip=tooltip),
        start.mark_circle(size=70, color=INK, opacity=1),
        data={"values": rows},
    )


@debug_mode(False)
def sweep_chart(
    lines: Mapping[str, tuple[np.ndarray, np.ndarray]], x_title: str, y_title: str
) -> alt.LayerChart:
    """An outcome by swept value. A line is the values and [value, (estimate, lower, upper)]."""
    rows = []
    for part, (values, found) in lines.items():
        rows += records(x=values, y=found[:, 0], low=found[:, 1], high=found[:, 2], part=part)
    x = alt.X("x:Q", title=x_title, axis=number_axis(), scale=alt.Scale(zero=False))
    colour, dashes = line_key(strokes(lines), shown=len(lines) > 1).values()
    base = alt.Chart().encode(x, colour)
    tooltip = tooltips(",.4~g", x="Swept value", y="Outcome", low="95% from", high="to")
    return layered(
        base.mark_area(opacity=0.16).encode(y_axis("low", y_title), y2=alt.Y2("high:Q")),
        base.mark_line(strokeWidth=2).encode(y_axis("y", y_title), dashes),
        base.mark_circle(size=45, opacity=1).encode(y_axis("y", y_title), tooltip=tooltip),
        data={"values": rows},
    )

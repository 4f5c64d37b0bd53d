"""Charts of phases, and of any value that holds still from one time to the next."""

from collections.abc import Sequence
from typing import Any

import altair as alt
import numpy as np
from altair.utils.schemapi import debug_mode

from kermack.model.timeline import Timeline
from kermack.report.chart_data import inline, tooltips
from kermack.report.charts import TimeAxis, layered, level_line, y_axis
from kermack.report.colours import BLUE, GREY, ORANGE, RED
from kermack.report.layers import PlainChart, layer
from kermack.report.words import amount


@debug_mode(False)
def estimates_chart(
    edges: np.ndarray,
    estimates: np.ndarray,
    timeline: Timeline,
    y_title: str,
    *,
    threshold: float | None = None,
    small: bool = False,
) -> Any:
    """A bar for each [value, lower, upper] between two `edges`, on a log scale if need be."""
    axis, (value, lower, upper) = TimeAxis(timeline, small), estimates.T
    shown = value[np.isfinite(value) & (value > 0)]
    scale: dict[str, Any] = {"zero": True}
    ticks = None
    if len(shown) and shown.max() > 8 * shown.min():
        domain = [max(shown.min(), 1e-4 * shown.max()) / 1.5, 1.5 * shown.max()]
        scale = {"type": "log", "domain": domain, "clamp": True, "nice": False}
        y_title += " (log scale)"
        steps = [1, 2, 5] if domain[1] < 300 * domain[0] else [1]
        ticks = [float(f"{step}e{power}") for power in range(-12, 12) for step in steps]
        # The scale would clamp the others to its ends, and label those with them.
        ticks = [tick for tick in ticks if domain[0] <= tick <= domain[1]]
    texts = [f"{amount(x)} ({amount(low)} to {amount(high)})" for x, low, high in estimates]
    times = axis.columns(edges[:-1]) | {"until": axis.columns(edges[1:])["time"]}
    rows = inline(**times, value=value, lower=lower, upper=upper, text=texts)
    tooltip = tooltips(when="From", text="Value")
    base = alt.Chart().encode(x=axis.x(edges[-1]), x2=alt.X2("until:Q"), tooltip=tooltip)
    y = y_axis("lower", y_title, **scale)
    if ticks:
        y["axis"]["values"] = ticks
    layers: list[Any] = [
        base.mark_rect(color=BLUE, opacity=0.2).encode(y=y, y2=alt.Y2("upper:Q")),
        base.mark_rule(color=BLUE, strokeWidth=2.5).encode(y=y_axis("value", y_title)),
    ]
    if threshold is not None:
        layers += level_line(threshold, "", RED, y_title)
    return layered(*layers, data=rows)


@debug_mode(False)
def trend_chart(
    recovered: np.ndarray, log_share: np.ndarray, labels: Sequence[str], first_rows: Sequence[int]
) -> Any:
    """The data as dots, coloured by phase in turn, and a straight line across each phase."""
    phase = np.searchsorted(first_rows, np.arange(len(labels)), "right")
    corners = [*first_rows, len(labels) - 1]
    axis = alt.Axis(grid=False, tickCount=6, format=",~f")
    x = alt.X("recovered:Q", title="Recovered (R)", axis=axis)
    y = y_axis("value", "log(S / N)")
    colours = alt.Scale(domain=[1, 0], range=[BLUE, ORANGE])
    dots = inline(recovered=recovered, value=log_share, when=labels, phase=phase, odd=phase % 2)
    tooltip = [alt.Tooltip("when:N", title="Time"), alt.Tooltip("phase:Q", title="Phase")]
    line = alt.Chart(inline(recovered=recovered[corners], value=log_share[corners]))
    circles = alt.Chart(dots).mark_circle(size=22, opacity=0.85)
    return layered(
        line.mark_line(color=GREY, strokeWidth=1).encode(x, y),
        circles.encode(x, y, alt.Color("odd:N", scale=colours, legend=None), tooltip=tooltip),
    )


def with_edges(chart: PlainChart, times: Any, timeline: Timeline, end: float) -> PlainChart:
    """A chart over time with a thin rule at each of `times`."""
    axis, rule = TimeAxis(timeline), {"type": "rule", "color": GREY, "opacity": 0.45}
    chart.layer.insert(0, layer(rule, inline(**axis.columns(times)), x=axis.x(end)))
    return chart

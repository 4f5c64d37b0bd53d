"""Charts that set scenarios side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import altair as alt
import numpy as np
from altair.utils.schemapi import debug_mode

from kermack.engine.series import Series
from kermack.model.timeline import Timeline
from kermack.report import words
from kermack.report.chart_data import inline, records, thinned, tooltips
from kermack.report.charts import TimeAxis, layered, level_line, number_axis, y_axis
from kermack.report.colours import (
    BLUE,
    DASHES,
    DOTS,
    GREY,
    INK,
    ORANGE,
    RED,
    SOLID,
    Stroke,
    line_key,
)

_MOST_POINTS = 400
KEEPS, FAILS = "Keeps the limits", "Too risky"


@debug_mode(False)
def trajectories_chart(
    trajectories: Mapping[str, Series],
    colours: Mapping[str, str],
    timeline: Timeline,
    y_title: str,
    *,
    bands: Sequence[str],
    horizon: float,
    top: float | None = None,
    limit: float | None = None,
    data: tuple[np.ndarray, np.ndarray] | None = None,
    steps: bool = False,
) -> Any:
    """Medians, with 95% bands for those named in `bands`. The days after `horizon` are shaded."""
    axis, rows = TimeAxis(timeline), []
    for part, series in trajectories.items():
        kept = thinned(series.times, most=_MOST_POINTS)
        low, median, high = series.bands[kept, 1::2].T
        texts = list(map(words.ranged, low, median, high))
        columns = {"low": low, "median": median, "high": high, "text": texts}
        rows += records(**axis.columns(series.times[kept]), part=part, **columns)
    last = max(series.times[-1] for series in trajectories.values())
    # The main scenario is the solid line. Each other keeps its dashes from chart to chart.
    others = [part for part, colour in colours.items() if colour != BLUE]
    dashes = {part: DASHES[1 + i % (len(DASHES) - 1)] for i, part in enumerate(others)}
    key: dict[str, Stroke] = {x: (colours[x], dashes.get(x, SOLID)) for x in trajectories}
    key |= {} if data is None else {"Data": (INK, DOTS)}
    x, (colour, dash) = axis.x(last), line_key(key, shown=True).values()
    y = y_axis("median", y_title, **({} if top is None else {"domain": [0, top], "nice": False}))
    base = alt.Chart().encode(x=x, color=colour)
    form: Any = "step-after" if steps else "linear"
    layers: list[Any] = []
    if last > horizon:
        first, final = axis.columns([horizon, last])["time"]
        span = inline(time=[first], until=[final], label="After the horizon")
        beyond = alt.Chart(span).encode(x=x)
        shade = beyond.mark_rect(color=GREY, opacity=0.09)
        text = beyond.mark_text(color="#566573", align="left", baseline="bottom", dx=2, dy=-3)
        layers.append(shade.encode(x2="until:Q" if timeline.start is None else "until:T"))
        layers.append(text.encode(y=alt.YValue(0), text=alt.Text("label:N")))
    if bands:
        area = base.mark_area(opacity=0.17, clip=True, interpolate=form)
        area = area.transform_filter(alt.FieldOneOfPredicate(field="part", oneOf=list(bands)))
        layers.append(area.encode(y=y_axis("low", y_title), y2=alt.Y2("high:Q")))
    layers.append(
        base.mark_line(strokeWidth=2, clip=True, interpolate=form).encode(y=y, strokeDash=dash)
    )
    if data is not None:
        dots = alt.Chart(inline(time=axis.columns(data[0])["time"], value=data[1], part="Data"))
        dots = dots.mark_circle(size=14, clip=True)
        layers.append(dots.encode(x, y_axis("value", y_title), color=colour))
    if limit is not None:
        layers += level_line(limit, f"Capacity {words.exact(limit)}", RED, y_title)
    tooltip = tooltips(part="Scenario", when="Time", text="Value")
    layers.append(base.mark_circle(size=140, opacity=0, clip=True).encode(y=y, tooltip=tooltip))
    return layered(*layers, data={"values": rows})


@debug_mode(False)
def cost_against_risk(
    plans: Sequence[tuple[str, float, float, str]], chosen: str, allowed: float
) -> Any:
    """A scatter plot of plans, each a label, cost, risk and kind: KEEPS, FAILS or `chosen`."""
    labels, costs, risks, parts = zip(*plans, strict=True)
    data = inline(plan=labels, cost=costs, risk=risks, part=parts)
    key = {chosen: ORANGE, KEEPS: BLUE, FAILS: GREY}
    title = "Chance of passing a limit"
    axis = alt.Axis(format="%", values=[0, 0.05, 0.25, 0.5, 0.75, 1])
    y = alt.Y("risk:Q", title=title, axis=axis, scale=alt.Scale(type="sqrt", domain=[0, 1]))
    tooltip = tooltips(plan="Plan") + tooltips(",.4~r", cost="Cost") + tooltips(".1%", risk=title)
    x = alt.X("cost:Q", title="Mean cost", axis=number_axis())
    shapes = {chosen: "diamond", KEEPS: "circle", FAILS: "cross"}
    drawn = [part for part in key if part in parts]

    def scale(values: Mapping[str, str]) -> alt.Scale:
        return alt.Scale(domain=drawn, range=[values[part] for part in drawn])

    colour = alt.Color("part:N", scale=scale(key), title=None)
    shape = alt.Shape("part:N", scale=scale(shapes), title=None)
    points = alt.Chart(data).encode(x=x, y=y, color=colour, shape=shape, tooltip=tooltip)
    level = alt.Chart(inline(risk=[allowed], label=f"Accepted: {100 * allowed:.3g}%")).encode(y=y)
    text = level.mark_text(align="left", dx=4, dy=-7, color=RED, fontSize=12)
    return layered(
        level.mark_rule(color=RED, strokeDash=[6, 4]),
        text.encode(x=alt.XValue(0), text=alt.Text("label:N")),
        points.mark_point(filled=True, size=60, opacity=0.7),
        points.mark_point(filled=True, size=200, opacity=1).transform_filter(
            alt.datum.part == chosen
        ),
    )

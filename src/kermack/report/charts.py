"""Chart definitions. One serves the page, notebooks, PNG, SVG and PDF.

Channels are given as objects, such as `alt.Y2`: Altair validates text or a dict in their place,
which takes longer than the rest of the chart.
"""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import altair as alt
import numpy as np
from altair.utils.schemapi import debug_mode

from kermack.engine.series import Series
from kermack.model.timeline import Timeline
from kermack.report.chart_data import inline, records, thinned, tooltips
from kermack.report.colours import (
    BLUE,
    DASHED,
    DOTS,
    GREY,
    INK,
    MARKS,
    ORANGE,
    PALETTE,
    RED,
    RINGS,
    SOLID,
    Stroke,
    line_key,
    strokes,
)
from kermack.report.layers import Layer, PlainChart, layer, layered, plain
from kermack.report.words import amount, ranged

_BAND_FIELDS = ("low", "inner_low", "median", "inner_high", "high")
_LABEL = {"field": "label", "type": "nominal"}


class TimeAxis:
    """The time axis of a chart. Dates are in UTC, so that no time zone shifts them by a day."""

    def __init__(self, timeline: Timeline, small: bool = False) -> None:
        self.timeline, self.small = timeline, small

    def columns(self, times: Any) -> dict[str, Any]:
        labels = [self.timeline.label(time) for time in times]
        numbers = np.asarray(times) / self.timeline.unit
        return {"time": numbers if self.timeline.start is None else labels, "when": labels}

    def x(self, end: float, start: float = 0) -> alt.X:
        ticks, span = 3 if self.small else 8, end - start
        if self.timeline.start is None:
            axis: Any = {"grid": False, "tickCount": ticks, "format": ",~f"}
            title = self.timeline.unit_name.capitalize()
            return alt.X("time:Q", title=title, axis=axis, scale=alt.Scale(nice=False, zero=False))
        form = "%b %Y" if span > 300 else "%-d %b"
        count = min(ticks, max(round(span), 1))
        axis = {"grid": False, "format": form, "tickCount": count, "labelSeparation": 10}
        first, last = (self.timeline.label(time)[:4] for time in (start, end))
        years = first if first == last else f"{first} to {last}"
        return alt.X("time:T", title=f"Date ({years})", axis=axis, scale=alt.Scale(type="utc"))


def number_axis() -> Any:
    # Plain, as are the other common axes: Altair is slow to copy the 80 fields of its own.
    labels = "abs(datum.value) >= 1e6 ? format(datum.value, '~s') : format(datum.value, ',~g')"
    return {"tickCount": 5, "labelExpr": labels}


def y_axis(field: str, title: str, **scale: Any) -> alt.Y:
    return alt.Y(f"{field}:Q", title=title, axis=number_axis(), scale=cast(Any, scale))


def share_axis(field: str, title: str) -> alt.Y:
    axis = alt.Axis(format="%", tickCount=5)
    return alt.Y(f"{field}:Q", title=title, axis=axis, scale=alt.Scale(domain=[0, 1]))


def hover_rule(data: dict[str, Any], x: Any, fields: Mapping[str, str]) -> Layer:
    """A stripe for each time, which shows its values under the pointer; a page shades it.

    Vega-Lite's `nearest` would be simpler, but leaves a tooltip's text fields undefined.
    """
    width = {"expr": f"max(2, width / {max(len(data['values']) - 1, 1)})"}
    mark = {"type": "rule", "color": GREY, "opacity": 0, "strokeWidth": width, "clip": True}
    return layer(mark, data, x=x, tooltip=tooltips(**fields))


def level_line(value: float, label: str, colour: str, y_title: str) -> list[Layer]:
    return level_layers(inline(level=[value], label=label), colour, y_title)


def level_layers(data: dict[str, Any], colour: str, y_title: str) -> list[Layer]:
    """A dashed line at each `level` of the data, with its `label`."""
    y = plain(y_axis("level", y_title))
    text = {"type": "text", "align": "left", "dx": 4, "dy": -7, "color": colour, "fontSize": 12}
    return [
        layer({"type": "rule", "color": colour, "strokeDash": [6, 4]}, data, y=y),
        layer(text, data, x={"value": 0}, y=y, text=_LABEL),
    ]


def fan_chart(
    series: Series,
    timeline: Timeline,
    y_title: str,
    *,
    origin: float | None = None,
    data: tuple[np.ndarray, np.ndarray] | None = None,
    nowcast: tuple[np.ndarray, ...] | None = None,
    level: tuple[float, str] | None = None,
    small: bool = False,
) -> PlainChart:
    """The median with 50% and 95% bands. Times after `origin` are coloured as a forecast.

    `data` is drawn as dots, and `level` as a labelled line. `nowcast` holds the times of the data
    that are incomplete, and the lower end, median and upper end of their final values.
    """
    axis, kept = TimeAxis(timeline, small), thinned(series.times, origin)
    times, bands = series.times[kept], series.bands[kept, 1:]
    x = plain(axis.x(times[-1], times[0]))
    parts = {"Fit": times <= origin + 1e-9} if origin is not None else {"Median": times > -np.inf}
    if origin is not None and times[-1] > origin + 1e-9:
        parts["Forecast"] = times >= origin - 1e-9
    key: dict[str, Stroke] = dict(zip(parts, ((BLUE, SOLID), (ORANGE, DASHED)), strict=False))
    key |= {} if data is None else {"Data": (INK, DOTS)}
    key |= {} if nowcast is None else {"Incomplete": (GREY, RINGS), "Nowcast": (PALETTE[2], MARKS)}
    colour, dashes = map(plain, line_key(key, shown=len(key) > 1 and not small).values())

    rows = []
    for part, at in parts.items():
        columns = dict(zip(_BAND_FIELDS, bands[at].T, strict=True))
        rows += records(time=axis.columns(times[at])["time"], part=part, **columns)
    top = _top(bands, data, level)
    height = plain(y_axis("value", y_title))

    def drawn(mark: str, y: str, table: Any = None, y2: str = "", **style: Any) -> Layer:
        channels = {"x": x, "y": height | {"field": y}, "color": colour}
        channels |= (
            {"y2": {"field": y2}} if y2 else {"strokeDash": dashes} if mark == "line" else {}
        )
        return layer({"type": mark, **style}, table, **channels)

    layers = [
        drawn("area", "low", y2="high", opacity=0.16, clip=True),
        drawn("area", "inner_low", y2="inner_high", opacity=0.26, clip=True),
        drawn("line", "median", strokeWidth=2, clip=True),
    ]
    if top is not None:
        layers[0]["encoding"]["y"]["scale"] = {"domainMax": float(top)}
    texts = {
        "middle": [amount(band[2], 4) for band in bands],
        "half": [f"{amount(band[1], 4)} to {amount(band[3], 4)}" for band in bands],
        "most": [f"{amount(band[0], 4)} to {amount(band[4], 4)}" for band in bands],
    }
    fields = {"when": "Time", "middle": "Median", "half": "50% interval", "most": "95% interval"}
    if series.draws.shape[1] == 1:
        fields = {"when": "Time", "middle": "Value"}
    if data is not None:

        def points(part: str, at: np.ndarray, value: np.ndarray, **more: np.ndarray) -> Any:
            return inline(time=axis.columns(at)["time"], value=value, part=part, **more)

        size = 36 if len(data[0]) < 40 else 14
        late = np.isin(data[0], () if nowcast is None else nowcast[0])
        dots = points("Data", data[0][~late], data[1][~late])
        layers.append(drawn("circle", "value", dots, size=size, opacity=0.85))
        if nowcast is not None:
            at, low, median, high = nowcast
            diamonds = {"shape": "diamond", "filled": True, "size": 2 * size, "clip": True}
            rings = points("Incomplete", at, data[1][late])
            layers += [
                drawn("rule", "value", points("Nowcast", at, low, high=high), "high", clip=True),
                drawn("point", "value", points("Nowcast", at, median), "", opacity=1, **diamonds),
                drawn("point", "value", rings, size=size + 10, opacity=1),
            ]
        seen = dict(zip(data[0], data[1], strict=True))
        texts["seen"] = [amount(seen[time], 12) if time in seen else "none" for time in times]
        fields["seen"] = "Data"
    if top is not None and not small:
        text = {"type": "text", "align": "right", "baseline": "bottom", "dy": -3, "color": INK}
        remark = inline(label=["The outer band goes higher"])
        corner = {"x": {"value": "width"}, "y": {"value": 0}}
        layers.append(layer(text, remark, text=_LABEL, **corner) | {"description": "ceiling"})
    if level is not None:
        layers += level_line(*level, RED, y_title)
    texts = {field: text for field, text in texts.items() if field in fields}
    layers.append(hover_rule(inline(**axis.columns(times), **texts), x, fields))
    return PlainChart(layers, {"data": {"values": rows}})


def _top(
    bands: np.ndarray, data: tuple[np.ndarray, np.ndarray] | None, level: tuple[float, str] | None
) -> float | None:
    """A ceiling for the axis, where the outer band would flatten everything else."""
    finite = np.where(np.isfinite(bands), bands, 0)
    main = max(finite[:, 3].max(), 0 if data is None else data[1].max(), level[0] if level else 0)
    return 1.5 * main if 0 < 2 * main < finite.max() else None


@debug_mode(False)
def lines_chart(
    lines: Mapping[str, tuple[np.ndarray, np.ndarray]],
    timeline: Timeline,
    y_title: str,
    *,
    shares: bool = False,
    small: bool = False,
) -> alt.LayerChart:
    """Named lines of (times, values). With `shares` the axis runs from 0 to 100%."""
    axis, rows = TimeAxis(timeline, small), []
    for part, (times, values) in lines.items():
        kept = thinned(times)
        texts = [f"{value:.1%}" if shares else amount(value, 4) for value in values[kept]]
        rows += records(**axis.columns(times[kept]), part=part, value=values[kept], text=texts)
    y = share_axis("value", y_title) if shares else y_axis("value", y_title)
    colour, dashes = line_key(strokes(lines), shown=len(lines) > 1).values()
    spans = np.array([(times[0], times[-1]) for times, _ in lines.values()])
    x = axis.x(spans.max(), spans.min())
    base = alt.Chart().encode(x=x, y=y, color=colour)
    tooltip = tooltips(part="Line", when="Time", text="Value")
    targets = base.mark_circle(size=140, opacity=0).encode(tooltip=tooltip)
    return layered(
        base.mark_line(strokeWidth=2).encode(strokeDash=dashes), targets, data={"values": rows}
    )


@debug_mode(False)
def ranking_chart(
    names: Sequence[str], points: np.ndarray, x_title: str, level: float | None = None
) -> alt.LayerChart:
    """A dot and a bar for each name's (lower, value, upper), in order, and a rule at `level`."""
    low, value, high = points.T
    texts = list(map(ranged, low, value, high))
    base = alt.Chart(inline(name=names, low=low, value=value, high=high, text=texts))
    y = alt.Y(
        "name:N",
        title=None,
        sort=None,
        axis=alt.Axis(labelLimit=130, ticks=False, domain=False, labelPadding=8),
    )
    base = base.encode(y=y, tooltip=tooltips(name="Name", text=x_title))

    def x(field: str) -> alt.X:
        return alt.X(
            f"{field}:Q", title=x_title, axis=number_axis(), scale=alt.Scale(zero=False, padding=10)
        )

    layers = [
        base.mark_rule(color=BLUE, strokeWidth=3, opacity=0.4).encode(
            x("low"), x2=alt.X2("high:Q")
        ),
        base.mark_circle(color=BLUE, size=80, opacity=1).encode(x("value")),
    ]
    if level is not None:
        rule = alt.Chart(inline(level=[level])).mark_rule(color=RED, strokeDash=[6, 4])
        layers.append(rule.encode(x("level")))
    return layered(*layers, usermeta={"rows": len(names)})

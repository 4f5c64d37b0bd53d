"""The report of a nowcast."""

from collections.abc import Sequence
from dataclasses import replace

import altair as alt
import numpy as np
import pandas as pd
from altair.utils.schemapi import debug_mode

from kermack.data import Counts
from kermack.data.messages import counted, time_text
from kermack.engine.series import LEVELS
from kermack.model.timeline import Timeline
from kermack.report import charts, key_figures
from kermack.report.colours import DOTS, INK, ORANGE, SOLID, Stroke, line_key
from kermack.report.page import Brief, Figure, KeyFigure, Page, Section
from kermack.report.words import amount, exact, ranged
from kermack.workflows.nowcast.series import NowcastSeries

_MOST_CHARTS, _MOST_FINDINGS, _MOST_ROWS = 60, 3, 14
_SO_FAR, _NOWCAST = "Reported so far", "Nowcast"
_CHARTS = (
    "Dots are the values reported so far. The thick line is the median of the nowcast, and "
    "the bands are its 50% and 95% prediction intervals."
)
_LEARNT = (
    "Each row is raised or lowered as earlier rows were from the same delay on, with more weight "
    "on recent reports. The intervals come from the errors that this method would have made on "
    "earlier report dates. A sudden change in reporting, such as a holiday, is not foreseen."
)
_STATED = "Each of the last rows is divided by the share that it was stated to hold."


def nowcast_page(
    title: str,
    counts: Counts,
    every: Sequence[NowcastSeries],
    notes: Sequence[str],
    warnings: Sequence[str],
) -> Page:
    largest = sorted(every, key=lambda series: -series.draws[-1].mean())[:_MOST_FINDINGS]
    figures = [nowcast_figure(series, len(every) > 2) for series in every[:_MOST_CHARTS]]
    remarks = [_CHARTS] + [f"The first {_MOST_CHARTS} are drawn."] * (len(every) > _MOST_CHARTS)
    known = "" if counts.as_of is None else f", as known on {time_text(counts.as_of)}"
    last = _MOST_ROWS if len(every) == 1 else 1
    rows = [
        {
            "Location": series.location,
            "Variable": series.variable,
            "Time": time_text(series.times[row]),
            _SO_FAR: exact(series.so_far.iloc[series.rows[row]]),
            _NOWCAST: _interval(series.draws[row]),
        }
        for series in every
        for row in range(len(series.rows))[: -last - 1 : -1]
    ]
    end = max(series.times[-1] for series in every)
    return Page(
        title,
        f"Data up to {time_text(end)}, from {counts.name}{known}.",
        [_finding(series) for series in largest],
        warnings,
        [
            Section("Reported so far, and the nowcast", remarks, figures=figures),
            Section("The last rows", tables=[pd.DataFrame(rows)]),
        ],
        brief=_brief(largest[0], is_one_of_many=len(every) > 1),
        details=[
            Section(
                "Method",
                [_STATED if counts.completeness else _LEARNT],
                folded=[("Notes", "\n".join(notes))] * bool(notes),
            ),
        ],
    )


def _brief(series: NowcastSeries, is_one_of_many: bool) -> Brief:
    """The brief of the largest series. If it `is_one_of_many`, its chart is drawn again."""
    when, so_far = time_text(series.times[-1]), exact(series.so_far.iloc[series.rows[-1]])

    def figure(label: str, draws: np.ndarray) -> KeyFigure:
        return key_figures.ranged(label, *np.quantile(draws, LEVELS[::2], method="inverted_cdf"))

    figures = [
        KeyFigure("Reported so far", so_far, f"for {when}"),
        figure("Expected in the end", series.draws[-1]),
        KeyFigure("Rows still incomplete", f"{len(series.nowcast.rows):,}"),
    ]
    if len(series.nowcast.rows):
        figures.append(figure("Still to come in those rows", series.to_come))
    main = [replace(nowcast_figure(series), caption=_CHARTS)] if is_one_of_many else []
    subject = f"'{series.variable}'" + f" in {series.location}" * is_one_of_many
    sentence = f"No row of {subject} is expected to change."
    if len(series.nowcast.rows):
        sentence = (
            f"For {when}, {subject} stands at {so_far} so far, and is expected to end at about "
            f"{figures[1].value} once the late reports are in."
        )
    return Brief(sentence, figures, main)


def _interval(draws: np.ndarray) -> str:
    return ranged(*np.quantile(draws, [0.025, 0.5, 0.975], method="inverted_cdf"))


def _finding(series: NowcastSeries) -> str:
    name = f"{series.location}, {series.variable}"
    if not len(series.nowcast.rows):
        return f"{name}: no row is expected to change."
    return (
        f"{name}: {time_text(series.times[-1])} has {exact(series.so_far.iloc[series.rows[-1]])} "
        f"so far, and is expected to end at {_interval(series.draws[-1])}. The sum of "
        f"{counted(len(series.nowcast.rows), 'incomplete row')} is expected to change by "
        f"{_interval(series.to_come)}."
    )


@debug_mode(False)
def nowcast_figure(series: NowcastSeries, small: bool = False) -> Figure:
    shown = series.so_far.iloc[max(series.rows[0] - (6 if small else 14), 0) :]
    index = shown.index
    if isinstance(index, pd.DatetimeIndex):
        axis = charts.TimeAxis(Timeline(index[0].date()), small)
        times = (index - index[0]).days.to_numpy(float)
    else:
        axis, times = charts.TimeAxis(Timeline(), small), index.to_numpy(float)
    x = axis.x(times[-1], times[0])
    if axis.timeline.start is None:
        x = x.title("Time")
    at = index.get_indexer(series.times)
    bands = np.quantile(series.draws, LEVELS, axis=1, method="inverted_cdf")
    fields = dict(zip(("low", "inner_low", "median", "inner_high", "high"), bands, strict=True))
    key: dict[str, Stroke] = {_SO_FAR: (INK, DOTS), _NOWCAST: (ORANGE, SOLID)}
    colour = line_key(key, shown=not small)["color"]

    def y(field: str) -> alt.Y:
        return charts.y_axis(field, "Value")

    fan = alt.Chart(charts.inline(**axis.columns(times[at]), part=_NOWCAST, **fields))
    dots = alt.Chart(charts.inline(**axis.columns(times), part=_SO_FAR, value=shown.to_numpy()))
    fan, dots = fan.encode(x, color=colour), dots.encode(x, y("value"), colour)
    texts = dict(zip(at, map(_interval, series.draws), strict=True))
    pointed = charts.inline(
        **axis.columns(times),
        seen=[amount(value, 12) if np.isfinite(value) else "none" for value in shown],
        final=[texts.get(row, "none") for row in range(len(shown))],
    )
    chart = charts.layered(
        fan.mark_area(opacity=0.16).encode(y("low"), y2=alt.Y2("high:Q")),
        fan.mark_area(opacity=0.26).encode(y("inner_low"), y2=alt.Y2("inner_high:Q")),
        fan.mark_line(strokeWidth=2).encode(y("median")),
        dots.mark_line(strokeWidth=1, opacity=0.4),
        dots.mark_circle(size=14 if small else 28, opacity=0.85),
        charts.hover_rule(pointed, x, {"when": "Time", "seen": _SO_FAR, "final": _NOWCAST}),
    )
    return Figure(f"{series.location}: {series.variable}", chart, small=small)

"""The report of a prior or posterior predictive check."""

from collections.abc import Mapping, Sequence
from typing import Any

import altair as alt
import numpy as np
import pandas as pd
from altair.utils.schemapi import debug_mode

from kermack.engine.series import Series
from kermack.inference.problem.problem import DataStream
from kermack.model.timeline import Timeline
from kermack.numerics.thinning import thin_indices
from kermack.report import sections, words
from kermack.report.chart_data import inline, thinned
from kermack.report.charts import TimeAxis, hover_rule, layered, number_axis
from kermack.report.colours import BLUE, DASHED, DOTS, GREY, INK, SOLID, Stroke, line_key
from kermack.report.page import Brief, Figure, KeyFigure, Page, Section
from kermack.specification import Specification

MOST_CHARTS = 24
_EXAMPLES, _MOST_ROWS, _MOST_COLUMNS_TOLD = 8, 400, 6
_SOURCES = {"prior": "the priors", "posterior": "the fit"}
_READING = {
    "prior": "The data should look like one of the simulated sets. If they lie outside the bands, "
    "the priors or the model rule them out. If many sets are absurd, the priors are too wide.",
    "posterior": "The data should look like one of the simulated sets, in their course and in "
    "their scatter.",
}


def predictive_page(
    specification: Specification,
    kind: str,
    count: int,
    coverage: Mapping[str, float],
    table: pd.DataFrame,
    figures: Sequence[Figure],
    warnings: Sequence[str],
    alarm: str,
) -> Page:
    findings = [
        f"{coverage[column]:.0%} of the values of {sections.title_of(specification, column)} lie "
        f"within their 95% {kind} predictive intervals."
        for column in sorted(coverage, key=coverage.__getitem__)[:_MOST_COLUMNS_TOLD]
    ]
    shown = pd.DataFrame(
        {
            "Column": table["column"],
            "Statistic": table["statistic"],
            "In the data": table["observed"].map(words.amount),
            "Simulated": list(map(words.ranged, table["lower"], table["median"], table["upper"])),
            "Share of sets above the data": table["p_value"].map(words.chance),
        }
    )
    drawn = "The bands hold 50% and 95% of the simulated values, and each thin line is one set."
    paragraphs = [f"{drawn} {_READING[kind]}" if coverage else drawn]
    statistics = "A share near 0% or 100% marks a feature that the model does not reproduce."
    tables = [shown if coverage else shown[["Column", "Statistic", "Simulated"]]]
    sentence = findings[0] if findings else f"This is what the {kind} expects of the data."
    key_figures = [KeyFigure("Data sets simulated", f"{count:,}")] + [
        KeyFigure(specification.label(column), f"{coverage[column]:.0%}", "within the 95% bands")
        for column in sorted(coverage, key=coverage.__getitem__)[:3]
    ]
    return Page(
        f"{kind.capitalize()} predictive check: {specification.schema.title}",
        f"{count:,} data sets simulated from {_SOURCES[kind]}, with reporting noise.",
        findings,
        warnings,
        [
            Section("Simulated data sets", paragraphs, figures=figures),
            Section("Test statistics", [statistics] * bool(coverage), tables=tables),
        ],
        alarm,
        brief=Brief(sentence, key_figures),
    )


@debug_mode(False)
def predictive_figure(
    specification: Specification,
    timeline: Timeline,
    column: str,
    series: Series,
    stream: DataStream | None,
    kind: str,
) -> Figure:
    """The bands of a column's replicates, a few of the replicates themselves, and the data."""
    axis, kept = TimeAxis(timeline), thinned(series.times, most=_MOST_ROWS)
    times, bands = series.times[kept], series.bands[kept, 1:]
    examples = series.draws[kept][:, np.unique(thin_indices(series.draws.shape[1], _EXAMPLES))]
    x, when = axis.x(times[-1], times[0]), axis.columns(times)
    seen = bands[:, 2] if stream is None else stream.values[kept]
    title, scale, ticks = "Value", alt.Scale(), number_axis()
    # Priors often span several powers of ten, which would flatten the data.
    if min(bands.min(), seen.min()) >= 0 and (top := bands.max()) > max(5 * seen.max(), 100):
        title, scale = "Value (log scale)", alt.Scale(type="symlog", nice=False)
        ticks["values"] = [0, *(10**power for power in range(1, int(np.log10(top)) + 1))]

    def y(field: str) -> alt.Y:
        return alt.Y(f"{field}:Q", title=title, scale=scale, axis=ticks)

    label = f"{kind.capitalize()} predictive"
    key: dict[str, Stroke] = {label: (BLUE, DASHED), "Single data sets": (GREY, SOLID)}
    key |= {} if stream is None else {"Data": (INK, DOTS)}
    colour, dashes = line_key(key, shown=True).values()
    levels = dict(zip(("low", "near", "median", "far", "high"), bands.T, strict=True))
    base = alt.Chart(inline(time=when["time"], part=label, **levels)).encode(x=x, color=colour)
    lines = inline(
        time=np.repeat(when["time"], examples.shape[1]).tolist(),
        set=np.tile(np.arange(examples.shape[1]), len(times)),
        value=examples.ravel(),
    )
    single = alt.Chart(lines).mark_line(strokeWidth=0.8, opacity=0.7, color=GREY)
    layers: list[Any] = [
        base.mark_area(opacity=0.14).encode(y=y("low"), y2=alt.Y2("high:Q")),
        base.mark_area(opacity=0.22).encode(y=y("near"), y2=alt.Y2("far:Q")),
        single.encode(x=x, y=y("value"), detail=alt.Detail("set:N")),
        base.mark_line(strokeWidth=2).encode(y=y("median"), strokeDash=dashes),
    ]
    texts = {"simulated": [words.ranged(*band[::2]) for band in bands]}
    fields = {"when": "Time", "simulated": "Simulated"}
    if stream is not None:
        dots = alt.Chart(inline(time=when["time"], value=seen, part="Data"))
        size = 36 if len(times) < 60 else 14
        layers.append(dots.mark_circle(size=size, opacity=0.9).encode(x, y("value"), colour))
        texts["seen"], fields["seen"] = (
            list(map(stream.text, np.flatnonzero(kept).tolist())),
            "Data",
        )
    layers.append(hover_rule(inline(**when, **texts), x, fields))
    return Figure(sections.title_of(specification, column), layered(*layers))

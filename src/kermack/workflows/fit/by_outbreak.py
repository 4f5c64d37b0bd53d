"""The parts of a report for outbreaks that were fitted together."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import altair as alt
import numpy as np
import pandas as pd

from kermack.forecast.by_outbreak import is_summed, observed_columns, outbreak_table
from kermack.forecast.checks import Assessment
from kermack.forecast.projection import RT, Projection
from kermack.inference.problem import Problem
from kermack.inference.problem.outbreaks import own_name
from kermack.model.language.build import build_model
from kermack.report import sections, words
from kermack.report.chart_data import inline, tooltips
from kermack.report.charts import fan_chart, layered
from kermack.report.colours import BLUE, RED
from kermack.report.page import Brief, Figure, KeyFigure, Section
from kermack.specification import Specification

# A direction is stated only when this share of the draws agrees on it.
_CONFIDENT = 0.9
_MOST_CHARTS, _MOST_NAMED, _MOST_POOLS = 120, 6, 8


@dataclass(frozen=True)
class OutbreakReport:
    """What is told outbreak by outbreak. `kind` is that of the intervals of Rt and parameters."""

    specification: Specification
    problem: Problem
    projection: Projection
    assessment: Assessment
    kind: str

    @cached_property
    def table(self) -> pd.DataFrame:
        return outbreak_table(self.problem, self.projection, self.assessment)

    @property
    def as_written(self) -> Specification:
        """The study with the one model of which each outbreak has a copy."""
        return replace(self.specification, model=build_model(self.specification.document))

    def parts(self) -> list[Section]:
        return [self._overview(), *self._charts()]

    def brief(self) -> Brief:
        """Where the epidemic is growing and where it is shrinking."""
        if "rt" not in self.table:
            return Brief(f"{len(self.table)} outbreaks were fitted together.")
        ranked = self.table.sort_values("rt", ascending=False)
        growing = ranked["outbreak"][ranked["chance_growing"] >= _CONFIDENT].tolist()
        shrinking = int((ranked["chance_growing"] <= 1 - _CONFIDENT).sum())
        unclear = len(ranked) - len(growing) - shrinking
        sentence = "No outbreak is clearly growing at its last row."
        if growing:
            more = [f"{len(growing) - _MOST_NAMED} more"] * (len(growing) > _MOST_NAMED)
            sentence = f"The epidemic is growing in {words.listed(growing[:_MOST_NAMED] + more)}."
        sure, among = f"with a chance of {_CONFIDENT:.0%} or more", f"of {len(ranked)} outbreaks"
        counted = [
            KeyFigure("Growing", str(len(growing)), f"{among}, {sure}"),
            KeyFigure("Shrinking", str(shrinking), f"{among}, {sure}"),
            KeyFigure("Not clear", str(unclear), among),
        ]
        return Brief(sentence, counted)

    def _shown_table(self) -> pd.DataFrame:
        """The table in words. An outbreak that fails its checks has no Rt or forecast in it."""
        table, problem = self.table, self.problem
        shown = {"Outbreak": table["outbreak"], "Population": table["population"].map(words.exact)}
        shown["Fits its data"] = table["fits_data"].map({True: "yes", False: "no"})

        def ranges(key: str, text: Callable[[float], str]) -> list[str]:
            rows = zip(table[key], table[f"{key} lower"], table[f"{key} upper"], strict=True)
            cells = [f"{text(x)} ({text(low)} to {text(high)})" for x, low, high in rows]
            return np.where(table["fits_data"], cells, "withheld").tolist()

        if self.assessment.convergence:
            return pd.DataFrame(shown)
        if "rt" in table:
            shown["Rt"] = ranges("rt", lambda x: f"{x:.2f}")
        end = words.day(problem.timeline, self.projection.end)
        for column in observed_columns(problem):
            if f"forecast {column}" in table:
                when = f"in all to {end}" if is_summed(problem, column) else f"on {end}"
                whole = problem.streams[
                    own_name(column, table["outbreak"][0])
                ].observation.family.counts
                heading = f"{self.specification.label(column)}, {when}"
                shown[heading] = ranges(f"forecast {column}", _people if whole else words.amount)
        return pd.DataFrame(shown)

    def _overview(self) -> Section:
        """The table, and charts that set the outbreaks' Rt and pooled parameters side by side."""
        text = (
            f"Each figure is a median with its 95% interval: a {self.kind} interval for Rt, which "
            "is that at the outbreak's last row, and a prediction interval for a forecast."
        )
        figures = []
        passed = self.table[self.table["fits_data"]]
        if "rt" in passed and len(passed) and not self.assessment.convergence:
            rt = passed.set_index("outbreak")[["rt lower", "rt", "rt upper"]]
            figures.append(Figure("Rt by outbreak", _interval_chart(rt, "Rt", level=1)))
        for key, draws in list(self._pooled().items())[:_MOST_POOLS]:
            rows = {label: np.quantile(x, [0.025, 0.5, 0.975]) for label, x in draws.items()}
            title = f"{sections.title_of(self.specification, key)} by outbreak"
            figures.append(Figure(title, _interval_chart(pd.DataFrame(rows).T, "Value")))
        tables = [self._shown_table()]
        return Section("By outbreak", [text], figures=figures, tables=tables, sortable=True)

    def _pooled(self) -> dict[str, dict[str, np.ndarray]]:
        """The draws at time 0 of each parameter that outbreaks draw from a shared distribution."""
        paths, pooled = self.projection.paths, dict[str, dict[str, np.ndarray]]()
        for label in paths.space.priors:
            if label in paths.space.joint.conditional and label in paths.space.curves:
                for outbreak in self.problem.outbreaks:
                    if (key := label.removesuffix(own_name("", outbreak))) != label:
                        draws = paths.inputs[paths.space.curves[label].row]
                        pooled.setdefault(key, {})[outbreak] = draws
        return pooled

    def _charts(self) -> list[Section]:
        """The data, fit and forecast: a section an outbreak, or one if each has one column."""
        columns, outbreaks = observed_columns(self.problem), list(self.problem.outbreaks)
        text = f"Dots are the data. {sections.BANDS} {sections.INTERVALS['prediction']}"
        if len(columns) == 1:
            figures = [replace(self._figure(columns[0], key), title=key) for key in outbreaks]
            heading = f"{self.specification.label(columns[0])} in each outbreak"
            return [Section(heading, [text], figures=figures)]
        shown = outbreaks[: max(_MOST_CHARTS // (len(columns) + 1), 1)]
        text += f" The bands of Rt are {self.kind} intervals."
        if len(shown) < len(outbreaks):
            text += f" The first {len(shown)} outbreaks are drawn here; series.csv holds them all."
        return [
            Section(
                key,
                [text] if key == shown[0] else [],
                figures=[*(self._figure(column, key) for column in columns), *self._rt(key)],
            )
            for key in shown
        ]

    def _figure(self, column: str, outbreak: str) -> Figure:
        variable, timeline = own_name(column, outbreak), self.problem.timeline
        stream, series = self.problem.streams[variable], self.projection.series[variable]
        drawn: dict[str, Any] = {"data": (stream.times, stream.reported)}
        if late := stream.incomplete:
            drawn["nowcast"] = stream.times[late.rows], late.lower, late.medians, late.upper
        drawn |= {"origin": self.projection.origin, "small": True}
        figure = sections.variable_figure(self.specification, timeline, variable, series, **drawn)
        return replace(figure, title=f"{self.specification.label(column)}, {outbreak}")

    def _rt(self, outbreak: str) -> list[Figure]:
        if (series := self.projection.series.get(own_name(RT, outbreak))) is None:
            return []
        timeline, origin = self.problem.timeline, self.projection.origin
        chart = fan_chart(series, timeline, "Rt", origin=origin, level=(1, "Rt = 1"), small=True)
        return [Figure(f"Rt, {outbreak}", chart, small=True)]


def _people(count: float) -> str:
    return words.amount(round(count))


def _interval_chart(rows: pd.DataFrame, title: str, level: float | None = None) -> alt.LayerChart:
    """The lower end, median and upper end in each row, by falling median."""
    rows = rows.sort_values(by=rows.columns[1], ascending=False)
    order, (low, median, high) = rows.index, rows.T.to_numpy()
    base = alt.Chart(inline(outbreak=list(order), low=low, median=median, high=high)).encode(
        x=alt.X("outbreak:N", title=None, sort=None, axis=alt.Axis(labelAngle=-50, labelLimit=120)),
        tooltip=tooltips(outbreak="Outbreak")
        + tooltips(".3~g", median="Median", low="95% from", high="to"),
    )
    scale = alt.Scale(zero=False)
    layers = [
        base.mark_rule(color=BLUE).encode(y=alt.Y("low:Q", title=title, scale=scale), y2="high:Q"),
        base.mark_circle(color=BLUE, size=50, opacity=1).encode(y=alt.Y("median:Q", title=title)),
    ]
    if level is not None:
        line = alt.Chart(inline(level=[level])).mark_rule(color=RED, strokeDash=[6, 4])
        layers.append(line.encode(y=alt.Y("level:Q", title=title)))
    return layered(*layers)

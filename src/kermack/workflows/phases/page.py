"""The report of an epidemic's phases."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from kermack.engine.series import Series
from kermack.forecast.checks import Assessment
from kermack.model.timeline import Timeline
from kermack.phases.projection import Change
from kermack.phases.trajectory import RT, RT_EFFECTIVE, PhaseTrajectory
from kermack.report import key_figures, sections, words
from kermack.report.charts import fan_chart, lines_chart
from kermack.report.diagram import flow_diagram
from kermack.report.page import Brief, Figure, KeyFigure, Page, Section
from kermack.specification import Specification
from kermack.workflows.phases.charts import estimates_chart, trend_chart, with_edges

_TITLES = {
    "confirmed": "Confirmed cases",
    "active": "Active cases",
    "recovered": "Recovered",
    "dead": "Dead",
}
_RESTARTS = (
    "The model starts afresh from the data on the first day of each phase, at the thin lines. The "
    "bands are 50% and 95% confidence intervals, for the uncertainty in the phase's parameters; "
    "they leave out any later change."
)
_CHECKS = "Each row gives the stretch that agrees least. Only a plain miss fails."


@dataclass(frozen=True)
class PhasesReport:
    """The page of an epidemic's phases.

    `names` gives the variable of each role, and `changed` each variable under the `changes`.
    """

    specification: Specification
    trajectory: PhaseTrajectory
    assessment: Assessment
    series: Mapping[str, Series]
    changed: Mapping[str, Series | None]
    names: Mapping[str, str]
    changes: Sequence[Change]

    @property
    def timeline(self) -> Timeline:
        return self.trajectory.totals.timeline

    def page(self, summary: Mapping[str, Any]) -> Page:
        totals, roles = self.trajectory.totals, self.trajectory.matching.roles
        first, last = (words.day(self.timeline, time) for time in totals.times[[0, -1]])
        where = summary["settings"]["data"].get("where", {}).values()
        figures = [self.figure(self.names[role]) for role in roles]
        checks = sections.checks_table(self.assessment)
        return Page(
            ", ".join(["Phases of the epidemic", *(x for x in where if isinstance(x, str))]),
            f"{totals.file}, {first} to {last}, in a population of "
            f"{words.exact(totals.population)}. Model: {self.specification.schema.title}.",
            [*self._trend(), *self._ahead()],
            summary["warnings"],
            [
                Section("Phases", figures=[self.estimate_figure(RT)], tables=[self._table()]),
                Section("Model against data", [_RESTARTS], figures=figures),
                *self._what_if_sections(),
            ],
            self.assessment.alarm,
            brief=self._brief(),
            details=[
                self._parameter_section(),
                self._trend_section(),
                Section("Checks of the latest phase", [_CHECKS], tables=[checks]),
                self._method_section(summary),
            ],
        )

    def _brief(self) -> Brief:
        phases, trend = self.trajectory.phases, self._trend()[0]
        last, (rt, low, high) = phases[-1], phases[-1].estimates[RT_EFFECTIVE]
        error = f"{np.expm1(self.trajectory.rmsle):.1%}"
        figures = [
            *[key_figures.ranged("Rt in the latest phase", low, rt, high)] * (not last.is_poor),
            KeyFigure("The latest phase began", words.short_day(self.timeline, last.start)),
            KeyFigure("Phases found", str(len(phases))),
            KeyFigure("Typical gap between model and data", error),
        ]
        return Brief(trend.partition(" The tables give")[0], figures)

    def figure(self, variable: str) -> Figure:
        totals, matching = self.trajectory.totals, self.trajectory.matching
        series, starts = self.series[variable], [phase.start for phase in self.trajectory.phases]
        role = {key: role for role, key in self.names.items()}.get(variable)
        observed = dict(zip(matching.roles, matching.observed(totals).T, strict=True))
        observed["confirmed"] = totals.confirmed
        data = None if role is None else (totals.times, observed[role])
        chart = fan_chart(series, self.timeline, "People", origin=totals.times[-1], data=data)
        chart = with_edges(chart, starts, self.timeline, series.times[-1])
        if role is None:
            return Figure(sections.title_of(self.specification, variable), chart)
        rebuilt = role in ("active", "recovered") and totals.rebuilt.any()
        caption = f"On {totals.rebuilt.sum():,} rows the dots rest on rebuilt recoveries."
        return Figure(self._title(role), chart, caption if rebuilt else "")

    def estimate_figure(self, key: str, small: bool = False) -> Figure:
        phases = self.trajectory.phases
        edges = np.array([*(phase.start for phase in phases), phases[-1].end])
        estimates = np.array([phase.estimates[key] for phase in phases])
        if key == RT:
            chart = estimates_chart(edges, estimates, self.timeline, "Rt", threshold=1, small=small)
            caption = "Each line is a phase, with its 95% confidence interval. Below 1, cases fall."
            title = "Rt, the number that each case would infect if nobody were immune"
            return Figure(title, chart, caption, small)
        unit = self.specification.schema.units.get(key, "value").capitalize()
        chart = estimates_chart(edges, estimates, self.timeline, unit, small=small)
        return Figure(key, chart, self.specification.schema.labels.get(key, ""), small)

    def overview_cells(self) -> dict[str, str]:
        last = self.trajectory.phases[-1]
        fits = self.assessment.fits_data and not last.is_poor
        rt = _with_interval(last.estimates[RT]) if fits else "does not fit"
        return {
            "Phases": str(len(self.trajectory.phases)),
            "Last phase since": self.timeline.label(last.start),
            "Its Rt (95% confidence interval)": rt,
            "RMSLE": f"{self.trajectory.rmsle:.3f}",
        }

    def _title(self, role: str) -> str:
        both = role == "recovered" and "dead" in self.trajectory.totals.columns.keys() - self.names
        return "Recovered or dead" if both else _TITLES[role]

    def _trend(self) -> list[str]:
        phases, totals = self.trajectory.phases, self.trajectory.totals
        last, rmsle = phases[-1], self.trajectory.rmsle
        naive, (_, low, high) = last.estimates[RT], last.estimates[RT_EFFECTIVE]
        unclear = "neither clearly up nor down"
        direction = "growing" if low > 1 else "shrinking" if high < 1 else unclear
        findings = [
            f"In the latest phase, since {words.day(self.timeline, last.start)}, the epidemic is "
            f"{direction}: each case infects "
            f"{_with_interval(last.estimates[RT_EFFECTIVE], '95% confidence interval ')}. "
            f"The tables give Rt as if nobody were immune, which is {_with_interval(naive)}."
        ]
        if last.is_poor:
            findings = ["The model fits the latest phase too poorly to tell the trend."]
        if len(fitting := [phase for phase in phases if not phase.is_poor]) > 1:
            among = " Of those that fit," * (len(fitting) < len(phases))
            ends = [pick(fitting, key=lambda p: p.estimates[RT][0]) for pick in (max, min)]
            highest, lowest = (
                f"from {words.day(self.timeline, p.start)} ({words.amount(p.estimates[RT][0])})"
                for p in ends
            )
            findings.append(
                f"There are {len(phases)} phases.{among} Rt was highest in the one {highest}, and "
                f"lowest in the one {lowest}."
            )
        return [
            *findings,
            f"Over {len(totals.times):,} rows the model is typically within "
            f"{np.expm1(rmsle):.1%} of the data (RMSLE {rmsle:.3f}).",
        ]

    def _ahead(self) -> list[str]:
        totals, end = self.trajectory.totals, self.series[self.names["active"]].times[-1]
        if end == totals.times[-1] or self.trajectory.phases[-1].is_poor:
            return []

        told = partial(words.interval, whole=True, kind="confidence")

        def outcome(series: Mapping[str, Any]) -> str:
            last = {role: series[key].draws[-1] for role, key in self.names.items()}
            text = f"active cases come to {told(last['active'])}"
            if "dead" not in last:
                return text
            return f"{text}, and {told(last['dead'] - totals.dead[-1])} more die"

        day = words.day(self.timeline, end)
        findings = [
            f"If the latest phase goes on unchanged, by {day} {outcome(self.series)}. There are "
            f"{totals.active[-1]:,.0f} active cases in the last row. This is no prediction: the "
            "confidence intervals leave out the chance that a new phase begins."
        ]
        if self.changes:
            findings.append(f"With {self._changes_told()}, {outcome(self.changed)}.")
        return findings

    def _changes_told(self) -> str:
        day = partial(words.day, self.timeline)
        return words.listed([f"{c.parameter} = {c.text} from {day(c.time)}" for c in self.changes])

    def _what_if_sections(self) -> list[Section]:
        figures = []
        for role in ("active", "dead"):
            if role in self.names and (changed := self.changed[self.names[role]]) is not None:
                recent = self.series[self.names[role]].after(self.trajectory.totals.times[-1])
                named = {"Unchanged": recent, "Changed": changed}
                lines = {part: (series.times, series.bands[:, 3]) for part, series in named.items()}
                chart = lines_chart(lines, self.timeline, "People")
                figures.append(Figure(f"{_TITLES[role]}, with and without the change", chart))
        if not figures:
            return []
        return [Section("What if", [f"The change is {self._changes_told()}."], figures=figures)]

    def _table(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "Phase": str(number),
                "From": self.timeline.label(phase.start),
                "To": self.timeline.label(phase.end),
                "Rt (95% confidence interval)": _with_interval(phase.estimates[RT]),
                **{key: words.amount(phase.estimates[key][0]) for key in self.trajectory.fitted},
                "RMSLE": f"{phase.rmsle:.3f}",
            }
            for number, phase in enumerate(self.trajectory.phases, 1)
        )

    def _parameter_section(self) -> Section:
        phases, fitted = self.trajectory.phases, self.trajectory.fitted
        free = [k for k in fitted if 2 * sum(k in p.undetermined for p in phases) >= len(phases)]
        text = ["The shaded boxes are 95% confidence intervals."]
        if free:
            text.append(
                f"In most phases the data do not identify {words.listed(free)}: other values fit "
                "as well, so what is shown leans on the model's own starting values."
            )
        figures = [self.estimate_figure(key, True) for key in fitted[: sections.MOST_SMALL_CHARTS]]
        return Section("Parameters by phase", text, figures=figures)

    def _trend_section(self) -> Section:
        totals = self.trajectory.totals
        log_share = np.log1p(-totals.confirmed / totals.population)
        labels = [self.timeline.label(time) for time in totals.times]
        first_rows = [phase.rows.start for phase in self.trajectory.phases]
        chart = trend_chart(totals.recovered, log_share, labels, first_rows)
        text = (
            "While parameters hold still, the logarithm of the share never confirmed falls in a "
            "straight line as more recover: the steeper, the higher Rt. A bend starts a new phase, "
            "as does a change in the pace of recoveries or of deaths."
        )
        caption = "Each dot is a row of the data. The colour changes with the phase."
        return Section("The trend", [text], figures=[Figure("log S against R", chart, caption)])

    def _method_section(self, summary: Mapping[str, Any]) -> Section:
        trajectory, model = self.trajectory, self.specification.model
        rows = [(self._title(role), " + ".join(x)) for role, x in trajectory.matching.roles.items()]
        rows.append(("Fitted in each phase", ", ".join(trajectory.fitted)))
        rows += [
            (f"Held: {key}", words.amount(values[0]))
            for key, values in trajectory.phases[-1].estimates.items()
            if key not in (*trajectory.fitted, RT, RT_EFFECTIVE)
        ]
        for key, flow in model.flows.items():
            rows.append((f"Flow: {key}", f"{flow.source or ''} → {flow.target or ''}: {flow.text}"))
        rows += [("SHA-256 of the data", summary["inputs"]["data"]["sha256"] or "none")]
        return Section(
            "The model",
            ["Active cases are the confirmed, less the recovered and the dead."],
            flow_diagram(model),
            tables=[pd.DataFrame(rows, columns=["Item", "Value"])],
            folded=[("The settings of this run", json.dumps(summary["settings"], indent=2))],
        )


def _with_interval(estimate: np.ndarray, lead: str = "") -> str:
    value, low, high = map(words.amount, estimate)
    return f"{value} ({lead}{low} to {high})"

"""The report of a fit and its forecast."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from kermack.analysis.reproduction import find_transmission
from kermack.engine.series import hidden_name
from kermack.forecast.capacity import Exceedance
from kermack.forecast.checks import Assessment
from kermack.forecast.projection import RT, Projection
from kermack.inference.estimate import Estimate
from kermack.inference.methods import method_named
from kermack.inference.problem import Problem
from kermack.inference.problem.outbreaks import own_name
from kermack.report import sections, words
from kermack.report.charts import fan_chart
from kermack.report.page import Brief, Figure, Page, Section
from kermack.specification import Specification
from kermack.workflows.analyze.findings import feedback_remark
from kermack.workflows.analyze.page import mathematics_section
from kermack.workflows.fit import diagnostic_figures, findings, method_sections
from kermack.workflows.fit.by_outbreak import OutbreakReport

_MOST_TABLE_ROWS, _MOST_MAIN_CHARTS, _FEWEST_DAYS_SHOWN = 20, 2, 90
_DIAGNOSTICS = {
    "converged": "Converged",
    "criteria": "Converged means",
    "r_hat": "Largest R-hat",
    "ess": "Smallest effective sample size (bulk)",
    "tail_ess": "Smallest effective sample size (tails)",
    "divergent_share": "Share of the sampler's moves that diverged",
    "log_likelihood": "Highest log-likelihood found",
    "rmsle": "RMSLE",
    "intervals": "Source of the intervals",
    "log_likelihood_error": "Monte Carlo error of the log-likelihood",
    "log_likelihood_sd": "Standard deviation of one filter's log-likelihood (about 1 is best)",
    "accepted_share": "Share of proposals accepted",
    "exact_columns": "Columns taken as exact",
    "starts_at_best": "Starts that reached the best fit",
}


@dataclass(frozen=True)
class FitReport:
    specification: Specification
    problem: Problem
    estimate: Estimate
    projection: Projection
    assessment: Assessment
    stays: Mapping[str, np.ndarray]

    @property
    def kind(self) -> str:
        """The kind of the intervals of everything but the observed columns."""
        return findings.interval_kind(self.estimate)

    def _kind_of(self, exceedances: Sequence[Exceedance]) -> str:
        observed = self.problem.streams
        kinds = {"prediction" if x.variable in observed else self.kind for x in exceedances}
        return " or ".join(sorted(kinds))

    def page(self, exceedances: Sequence[Exceedance], summary: Mapping[str, Any]) -> Page:
        specification, problem, projection = self.specification, self.problem, self.projection
        timeline, looks_ahead = problem.timeline, projection.end > projection.origin
        first, last = (
            words.day(timeline, problem.row_times[0]),
            words.day(timeline, projection.origin),
        )
        ahead = f", with a forecast to {words.day(timeline, projection.end)}" * looks_ahead
        title, method = partial(sections.title_of, specification), specification.fit.method
        parts = specification, problem, projection, self.assessment, self.kind
        joint = OutbreakReport(*parts) if problem.outbreaks else None
        return Page(
            specification.schema.title,
            f"Fitted to data from {first} to {last}{ahead}.",
            [
                *findings.trend(problem, projection, self.kind),
                *(
                    sections.capacity_finding(
                        specification, timeline, found, self._kind_of([found])
                    )
                    for found in exceedances
                ),
                *(() if joint else findings.forecasts(specification, problem, projection)),
                *findings.late_reports(specification, problem),
                *findings.basis(problem, projection, self.assessment),
            ],
            summary["warnings"],
            [
                *(joint.parts() if joint else [self._observed(looks_ahead)]),
                *sections.capacity_sections(
                    specification, timeline, exceedances, self._kind_of(exceedances)
                ),
                *self._transmission(),
            ],
            self.assessment.alarm,
            brief=joint.brief() if joint else self._brief(exceedances),
            description=specification.schema.description,
            details=[
                self._latent(),
                *self._parameters(),
                *method_sections.diagnostics(specification, problem, self.estimate, projection),
                *method_sections.identifiability(self.estimate, title),
                *method_sections.generations(self.estimate, title),
                *method_sections.iterations(
                    self.estimate, method, list(problem.space.priors), title
                ),
                sections.model_section(joint.as_written if joint else specification),
                *self._mathematics(),
                self._checks(f"{method} ({method_named(method).caption})"),
                sections.repeat_section(specification, summary, "run" if looks_ahead else "fit"),
            ],
        )

    def _brief(self, exceedances: Sequence[Exceedance]) -> Brief:
        """The brief, with a chart of the limit most at risk, or else of the first column."""
        problem, projection = self.problem, self.projection
        brief = findings.brief(self.specification, problem, projection, exceedances)
        limited = [x.variable for x in sorted(exceedances, key=lambda found: -found.chance)]
        # A long past would leave the forecast a sliver, so the zoom opens on the last part.
        days = projection.end - projection.origin
        shown = max(4 * days, _FEWEST_DAYS_SHOWN) / max(projection.end, 1e-9)
        opens_at = 1 - shown if days and shown < 0.8 else 0
        figures = []
        for key in list(dict.fromkeys([*limited, *problem.streams]))[:_MOST_MAIN_CHARTS]:
            caption = "Dots are the data. " * (key in problem.streams) + sections.BANDS
            title = self.specification.label(key)
            figures.append(
                replace(self.figure(key), title=title, caption=caption, opens_at=opens_at)
            )
        return replace(brief, figures=figures)

    def figure(self, variable: str, small: bool = False) -> Figure:
        series, timeline = self.projection.series[variable], self.problem.timeline
        origin, stream = self.projection.origin, self.problem.streams.get(variable)
        outbreaks = {own_name(RT, key): f" in {key}" for key in self.problem.outbreaks}
        if series is self.projection.rt or variable in outbreaks:
            chart = fan_chart(series, timeline, "Rt", origin=origin, level=(1, "Rt = 1"))
            return Figure(f"Reproduction number over time{outbreaks.get(variable, '')}", chart)
        drawn: dict[str, Any] = {"data": stream and (stream.times, stream.reported)}
        if stream and (late := stream.incomplete):
            drawn["nowcast"] = stream.times[late.rows], late.lower, late.medians, late.upper
        return sections.variable_figure(
            self.specification, timeline, variable, series, origin=origin, small=small, **drawn
        )

    def _observed(self, looks_ahead: bool) -> Section:
        text = f"Dots are the data. {sections.BANDS} {sections.INTERVALS['prediction']}"
        if self.problem.incomplete:
            text += (
                " Rings are rows that are still incomplete, as reported so far. The diamonds "
                "are their nowcast, with its 95% interval. The fit and any forecast are of final "
                "values."
            )
        if any(stream.censored.any() for stream in self.problem.effective().streams.values()):
            text += " A censored count, such as <5, is drawn at the middle of its bounds."
        if exact := self.estimate.diagnostics.get("exact_columns"):
            text += f" Counts taken as exact ({exact}) have none: the fit passes through them."
        figures = [self.figure(column) for column in self.problem.streams]
        return Section(
            "Data, fit and forecast" if looks_ahead else "Data and fit", [text], figures=figures
        )

    def _transmission(self) -> list[Section]:
        projection = self.projection
        text = (
            "Rt is the number of people whom one case would infect if conditions stayed as they "
            "are on that day. Above 1 the epidemic grows."
        )
        bands = f"The bands are 50% and 95% {self.kind} intervals."
        stays = sections.stays_sentences(self.specification, self.stays)
        if projection.rt is None or projection.r0 is None:
            return [Section("Mean stays", stays)] if stays and not self.problem.outbreaks else []
        if not self.assessment.alarm:
            first = words.interval(projection.rt.draws[0], kind=self.kind)
            text += f" On the first day it was {first}."
        text += (
            " R0 is the same "
            "number in a population that the infection has never reached, with the parameters of "
            f"that day: {words.interval(projection.r0, kind=self.kind)}."
        ) + feedback_remark(self.specification, find_transmission(self.problem.model))
        variable = next(key for key, series in projection.series.items() if series is projection.rt)
        return [Section("Transmission", [text, *stays, bands], figures=[self.figure(variable)])]

    def _latent(self) -> Section:
        model = self.problem.model
        limited = self.specification.schema.capacity
        keys = [
            key
            for key in model.variables
            if key in limited or not model.flows_in(model.variables[key])
        ]
        shown = [hidden_name(key, model.observations) for key in keys[: sections.MOST_SMALL_CHARTS]]
        text = (
            "What the model infers and the data do not show directly; these rest on its "
            "assumptions more than the charts above do. "
            f"The bands are 50% and 95% {self.kind} intervals."
        ) + " The solid line is the fit, and the dashed one the forecast." * (
            self.projection.end > self.projection.origin
        )
        figures = [self.figure(variable, small=True) for variable in shown]
        return Section("Latent (unobserved) compartments", [text], figures=figures)

    def _parameters(self) -> list[Section]:
        space = self.problem.space
        if not space.priors:
            return []
        table = self.estimate.table(space).loc[list(space.priors)]
        shown = pd.DataFrame(
            {
                "Parameter": [sections.title_of(self.specification, key) for key in table.index],
                "Estimate": table["estimate"].map(words.amount),
                f"95% {self.kind} interval from": table["lower"].map(words.amount),
                "to": table["upper"].map(words.amount),
                "Prior": table["prior"],
            }
        )
        figures = diagnostic_figures.prior_posterior(
            self.specification, self.problem, self.estimate
        )
        text = (
            "Grey is what was assumed before the data, blue what is believed after. Where the two "
            "are alike, the data say little and the assumption decides. "
        )
        return [
            Section(
                "Parameters",
                [text + sections.INTERVALS[self.kind]],
                figures=figures,
                tables=[shown],
            )
        ]

    def _mathematics(self) -> list[Section]:
        if self.problem.outbreaks:
            return []
        paths = self.projection.paths
        return mathematics_section(
            self.specification, paths.space, paths.inputs, with_figures=False
        )

    def _checks(self, method: str) -> Section:
        facts = {"method": method} | self.estimate.diagnostics | self.estimate.figures
        rows = [
            (_DIAGNOSTICS.get(key, key.replace("_", " ").capitalize()), _shown(value))
            for key, value in facts.items()
            if not isinstance(value, list | dict | None)
        ]
        tables = [sections.checks_table(self.assessment)]
        tables.append(pd.DataFrame(rows, columns=["Diagnostic", "Result"]))
        if (optima := self.estimate.tables.get("optima")) is not None:
            tables.append(optima.iloc[:_MOST_TABLE_ROWS, :12].map(_shown))
        return Section("Checks", [sections.CHECKS, *self.problem.counts.notes], tables=tables)


def _shown(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return words.amount(value, 5) if isinstance(value, int | float) else str(value)

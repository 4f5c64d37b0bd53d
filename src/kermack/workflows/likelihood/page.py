"""The report of a particle filter at given parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kermack.forecast.capacity import Exceedance
from kermack.report import sections, words
from kermack.report.charts import lines_chart
from kermack.report.page import Brief, Figure, KeyFigure, Page, Section
from kermack.workflows.fit import findings
from kermack.workflows.fit.page import FitReport


class LikelihoodReport(FitReport):
    def page(self, exceedances: Sequence[Exceedance], summary: Mapping[str, Any]) -> Page:
        specification, problem = self.specification, self.problem
        first, last = (words.day(problem.timeline, problem.row_times[at]) for at in (0, -1))
        return Page(
            specification.schema.title,
            f"Filtered through the data from {first} to {last}, at the study's own parameters.",
            [
                self._likelihood(),
                *findings.trend(problem, self.projection, self.kind),
                *findings.basis(problem, self.projection, self.assessment),
            ],
            summary["warnings"],
            [
                self._observed(looks_ahead=False),
                *self._transmission(),
                self._rows(),
            ],
            self.assessment.alarm,
            brief=self._likelihood_brief(),
            description=specification.schema.description,
            details=[
                self._latent(),
                sections.model_section(specification),
                self._checks("particle filter"),
                sections.repeat_section(specification, summary, "likelihood"),
            ],
        )

    def _likelihood_brief(self) -> Brief:
        figures, particles = self.estimate.figures, self.estimate.diagnostics["particles"]
        error = figures["log_likelihood_error"]
        note = "" if np.isnan(error) else f"Monte Carlo error {error:.2f}"
        fewest = self.estimate.tables["rows"]["effective_particles"].min()
        shown = [
            KeyFigure("Log-likelihood", f"{figures['log_likelihood']:,.2f}", note),
            KeyFigure("Fewest effective particles", f"{fewest:,.0f}", f"of {particles:,}"),
            *findings.brief(self.specification, self.problem, self.projection, ()).key_figures,
        ]
        return Brief(self._likelihood(), shown[:4])

    def _likelihood(self) -> str:
        figures, diagnostics = self.estimate.figures, self.estimate.diagnostics
        sentence = f"The log-likelihood is {figures['log_likelihood']:,.2f}"
        if np.isnan(error := figures["log_likelihood_error"]):
            sentence += ". Its Monte Carlo error is not known: that takes two filters or more."
            return sentence
        return (
            f"{sentence}, with a Monte Carlo error of {error:.2f}, from "
            f"{diagnostics['replicates']} filters of {diagnostics['particles']:,} particles."
        )

    def _rows(self) -> Section:
        rows, timeline = self.estimate.tables["rows"], self.problem.timeline
        times = np.unique(np.concatenate([s.times.round(9) for s in self.problem.streams.values()]))
        figures = [
            Figure(title, lines_chart({title: (times, rows[key].to_numpy())}, timeline, unit))
            for key, title, unit in (
                ("log_likelihood", "Each row given those before it", "Log-likelihood"),
                ("effective_particles", "Particles that still count after each row", "Particles"),
            )
        ]
        text = "A deep dip in both marks a row that the model predicted badly."
        return Section("Row by row", [text], figures=figures)

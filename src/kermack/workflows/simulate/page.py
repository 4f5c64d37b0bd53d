"""The report of a simulation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kermack.analysis.reproduction import Transmission
from kermack.engine.ensemble.outcomes import MINOR_OUTBREAK
from kermack.engine.ensemble.simulation import Ensemble
from kermack.engine.series import Series, hidden_name
from kermack.forecast.capacity import Exceedance
from kermack.model.formulas.expressions import name, total
from kermack.model.stages import as_written
from kermack.model.timeline import Timeline
from kermack.report import key_figures, sections, words
from kermack.report.charts import fan_chart, lines_chart
from kermack.report.colours import PALETTE
from kermack.report.page import Brief, Figure, KeyFigure, Page, Section
from kermack.specification import Specification
from kermack.workflows.analyze.page import mathematics_section
from kermack.workflows.simulate.charts import paths_chart, phase_chart, shares_chart
from kermack.workflows.simulate.sweep import Sweep, infection_of
from kermack.workflows.simulate.sweep_section import sweep_section

_METHODS = {
    "ode": "differential equations",
    "binomial": "chain-binomial steps",
    "difference": "difference equations",
    "gillespie": "Gillespie's exact method",
}
_OUTCOMES = {
    "peak": "Most infected at once",
    "peak_time": "Time of that peak",
    "final_size": "Infections in all",
    "extinction": "Chance that nobody is infected at the end",
    "early_extinction": "Chance of dying out early",
}


@dataclass(frozen=True)
class SimulationReport:
    specification: Specification
    transmission: Transmission | None
    ensemble: Ensemble

    @property
    def _timeline(self) -> Timeline:
        return self.ensemble.paths.space.timeline

    @property
    def _varies(self) -> bool:
        return self.ensemble.paths.runs > 1

    def page(
        self,
        r0: np.ndarray | None,
        exceedances: Sequence[Exceedance],
        sweep: Sweep | None,
        summary: Mapping[str, Any],
    ) -> Page:
        specification, timeline = self.specification, self._timeline
        paths, settings, model = self.ensemble.paths, self.ensemble.settings, specification.model
        plain = as_written(model.unstratified or model)
        compartments = [hidden_name(key, model.observations) for key in plain.compartments]
        others = [key for key in self.ensemble.series if key not in compartments]
        bands = [sections.BANDS, sections.INTERVALS["simulation"]] * self._varies
        findings = self._findings(r0)
        for found in exceedances:
            findings.append(sections.capacity_finding(specification, timeline, found, "simulation"))
        overview = [*self._overview(), *self._small(compartments)]
        return Page(
            specification.schema.title,
            f"Simulated, not fitted to data: {settings.runs:,} run{'s' * self._varies} of "
            f"{settings.days:g} days by {_METHODS[settings.method]}.",
            findings,
            summary["warnings"],
            [
                *([sweep_section(specification, sweep, paths.times, timeline)] if sweep else []),
                Section("The outbreak", figures=self._outbreak(), tables=[self._outcomes()]),
                Section("Compartments", bands, figures=overview),
                *sections.capacity_sections(specification, timeline, exceedances, "simulation"),
            ],
            brief=self._brief(r0, exceedances, findings),
            description=specification.schema.description,
            details=[
                Section("Flows and other quantities", bands, figures=self._small(others)),
                sections.model_section(specification),
                *mathematics_section(specification, paths.space, paths.inputs),
                sections.repeat_section(specification, summary, "simulate"),
            ],
        )

    def _brief(
        self, r0: np.ndarray | None, exceedances: Sequence[Exceedance], findings: Sequence[str]
    ) -> Brief:
        outcomes, label = self.ensemble.outcomes, self.specification.label
        whole = self.ensemble.paths.recorded[0].sum(axis=0).max() > 100

        def outcome(title: str, key: str) -> KeyFigure:
            middle, low, high = outcomes.loc[key].iloc[:3]
            return key_figures.ranged(title, low, middle, high, whole=whole)

        if r0 is None:
            figures = [outcome(f"{label(key[6:-1])} at the end", key) for key in outcomes.index[:4]]
        else:
            peak = outcomes.loc["peak_time", "estimate"] * self._timeline.unit
            day = words.day(self._timeline, peak)
            figures = [
                key_figures.from_draws("R0, before any infection", r0),
                outcome(_OUTCOMES["peak"], "peak"),
                outcome(_OUTCOMES["final_size"], "final_size"),
                KeyFigure("Time of the peak", day, "the median of the runs" * self._varies),
            ]
        if worst := max(exceedances, key=lambda found: found.chance, default=None):
            note = f"{label(worst.variable)} over {words.exact(worst.limit)}"
            figures[3:] = [KeyFigure("Chance of overflow", words.chance(worst.chance), note)]
        return Brief(findings[r0 is not None], figures)

    def figure(self, variable: str, small: bool = False) -> Figure:
        timeline, series = self._timeline, self.ensemble.series[variable]
        return sections.variable_figure(self.specification, timeline, variable, series, small=small)

    def _small(self, variables: list[str]) -> list[Figure]:
        return [self.figure(key, small=True) for key in variables[: sections.MOST_SMALL_CHARTS]]

    def _outbreak(self) -> list[Figure]:
        specification, paths, timeline = self.specification, self.ensemble.paths, self._timeline
        infection, unit = infection_of(self.transmission), sections.people_unit(specification)
        figures, plane = [], []
        if self.transmission is not None and infection is not None:
            prevalence = Series(paths.times, paths.of(infection.prevalence))
            incidence = Series(paths.times, paths.of(infection.incidence)).after(0)
            chart, per = paths_chart if self._varies else fan_chart, sections.flow_unit(incidence)
            figures = [
                Figure("Infected at the time (prevalence)", chart(prevalence, timeline, unit)),
                Figure("New infections (incidence)", chart(incidence, timeline, per)),
            ]
            sources = dict.fromkeys(f.source for f in self.transmission.infections if f.source)
            plane = [("Susceptible", total(map(name, sources))), ("Infected", infection.prevalence)]
        variables = specification.model.variables
        if (chosen := self.ensemble.settings.phase_plane) or not plane:
            keys = chosen or list(variables)[:2]
            plane = [(sections.title_of(specification, key), variables[key]) for key in keys]
        titles, (across, up) = (plane[0][0], plane[1][0]), (paths.of(x) for _, x in plane)
        orbit = phase_chart(paths.times, across, up, titles, self._timeline)
        return [*figures, Figure("Phase plane", orbit, "The dot marks the start.")]

    def _overview(self) -> list[Figure]:
        model, times = self.specification.model, self.ensemble.paths.times
        means = {
            sections.title_of(self.specification, key): self.ensemble.series[shown].bands[:, 0]
            for key in as_written(model.unstratified or model).people
            for shown in [hidden_name(key, model.observations)]
        }
        if len(means) > len(PALETTE):
            *named, _ = list(means)[: len(PALETTE)]
            rest = np.sum([size for key, size in means.items() if key not in named], axis=0)
            means = {key: means[key] for key in named} | {"All others": rest}
        lines = {key: (times, size) for key, size in means.items()}
        unit, timeline = sections.people_unit(self.specification), self._timeline
        of_runs = ", mean of the runs" * self._varies
        return [
            Figure(f"All compartments{of_runs}", lines_chart(lines, timeline, unit)),
            Figure(
                f"Shares of the population{of_runs}",
                shares_chart(times, means, timeline),
                "The layers are in the order of the key, from the bottom up.",
            ),
        ]

    def _outcomes(self) -> pd.DataFrame:
        outcomes, rows = self.ensemble.outcomes, []
        for key, found in outcomes.iterrows():
            compartment = str(key).removeprefix("final[").removesuffix("]")
            label = _OUTCOMES.get(key) or f"{self.specification.label(compartment)}, at the end"
            if key == "peak_time":
                label += f" ({self._timeline.unit_name}s from the start)"
            shown = [f"{x:.1%}" if "extinction" in key else words.amount(x, 4) for x in found]
            rows.append([label, *shown])
        headings = ["Outcome", "Median or chance", "95% from", "to", "Mean", "Error of the mean"]
        table = pd.DataFrame(rows, columns=headings)
        return table if self._varies else table.iloc[:, :2].set_axis(["Outcome", "Value"], axis=1)

    def _findings(self, r0: np.ndarray | None) -> list[str]:
        outcomes, timeline = self.ensemble.outcomes, self._timeline
        end = words.day(timeline, self.ensemble.paths.times[-1])
        whole = self.ensemble.paths.recorded[0].sum(axis=0).max() > 100

        def described(key: str) -> str:
            middle, low, high = outcomes.loc[key].iloc[:3]
            return words.ranged(low, middle, high, whole, "simulation")

        if r0 is None:
            compartments = [key[6:-1] for key in outcomes.index[:8]]
            label = self.specification.label
            return [f"{label(key)} on {end}: {described(f'final[{key}]')}." for key in compartments]
        peak_time = outcomes.loc["peak_time", "estimate"] * timeline.unit
        shares = "" if whole or sections.people_unit(self.specification) == "People" else " of all"
        findings = [
            "R0, the number that one case infects where there has been no infection, is "
            f"{words.interval(r0, kind='simulation')}.",
            f"The most who are infected at once is {described('peak')}{shares}, "
            f"{'typically ' * self._varies}on {words.day(timeline, peak_time)}.",
            f"Infections up to {end} come to {described('final_size')}{shares}.",
        ]
        if "extinction" in outcomes.index:
            chance, low, high = outcomes.loc["early_extinction"].iloc[:3]
            findings.append(
                f"The infection dies out before reaching {MINOR_OUTBREAK:.0%} of the population in "
                f"{chance:.1%} of the runs "
                f"(95% confidence interval for that chance {low:.1%} to {high:.1%})."
            )
        return findings

"""The report of an optimised schedule, for a reader who has to decide and is no modeller."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kermack.engine.series import Series
from kermack.forecast.capacity import spread
from kermack.model.stages import as_written
from kermack.model.timeline import Timeline
from kermack.policy.control.evaluation import Evaluation
from kermack.policy.control.solution import Solution
from kermack.policy.control.system import ControlInterval
from kermack.policy.control.task import Control
from kermack.policy.control.validation import failure
from kermack.policy.deaths import DEATHS
from kermack.report import sections, words
from kermack.report.charts import fan_chart, lines_chart
from kermack.report.page import Brief, Figure, KeyFigure, Page, Section
from kermack.specification import Specification
from kermack.workflows.phases.charts import with_edges
from kermack.workflows.scenarios.baseline import baseline_assumption
from kermack.workflows.scenarios.findings import interval

_MOST_CURVES, _MOST_TABLE_ROWS = 12, 30


@dataclass(frozen=True)
class PolicyReport:
    specification: Specification
    solution: Solution
    series: Mapping[str, Series]
    is_fitted: bool

    @property
    def timeline(self) -> Timeline:
        return self.solution.system.initial.timeline

    def page(self, summary: Mapping[str, Any]) -> Page:
        specification, system = self.specification, self.solution.system
        task, alarm = system.task, failure(self.solution)
        first = words.day(self.timeline, system.initial.origin)
        last = words.day(self.timeline, system.initial.end)
        aim = "nearest schedule" if alarm else "cheapest schedule found"
        bands = [sections.BANDS] * (self.solution.probability is not None)
        limits = [self._limit_figure(index) for index in range(len(task.limits))]
        plain = as_written(task.model.unstratified or task.model)
        shown = [key for key in plain.compartments if key in self.series][:_MOST_CURVES]
        findings = [*map(self._advice, task.controls), *self._outcomes()]
        parts = [
            Section("The nearest schedule", findings if alarm else []),
            self._schedule_section(),
            Section("Against the limits", bands if limits else [], figures=limits),
            Section("With and without it", [f"From {first} to {last}."], tables=[self._compared()]),
            Section("What this assumes", self._assumptions()),
        ]
        details = [
            Section("The epidemic under it", bands, figures=[self.figure(k, True) for k in shown]),
            sections.model_section(specification),
            sections.repeat_section(specification, summary, "optimize"),
        ]
        return Page(
            specification.schema.title,
            f"The {aim}, from {first} to {last}.",
            findings,
            summary["warnings"],
            [part for part in parts if part.paragraphs or part.figures or part.tables],
            alarm,
            brief=Brief(findings[0], self._key_figures()),
            details=[part for part in details if part.paragraphs or part.figures],
            description=specification.schema.description,
        )

    def _key_figures(self) -> list[KeyFigure]:
        solution, figures = self.solution, []
        both, limits = (solution.checked, solution.uncontrolled), solution.system.task.limits
        if solution.probability is not None and limits:
            note = f"the aim was {100 * solution.probability:g}%"
            figures.append(KeyFigure("Chance of keeping the limits", f"{solution.kept:.1%}", note))
        for index, limit in enumerate(limits[:2]):
            ours, theirs = (f"{spread(x.ratios()[index].max(axis=0))[1]:,.0%}" for x in both)
            label = f"{self.specification.label(limit.name)}: peak, as a share of the limit"
            figures.append(KeyFigure(label, ours, f"{theirs} without controls"))
        for key in sorted(solution.checked.totals, key=lambda key: key != DEATHS):
            ours, theirs = (self._people(np.array([spread(x.totals[key])[1]])) for x in both)
            figures.append(KeyFigure(key.capitalize(), ours, f"{theirs} without controls"))
        cost = "Cost" if solution.probability is None else "Mean cost"
        return [*figures[:3], KeyFigure(cost, words.amount(solution.checked.costs.mean()))]

    def withheld_page(self, summary: Mapping[str, Any], alarm: str, against_data: Section) -> Page:
        """The page for a fit that has failed its checks, with the fit for the schedule."""
        specification = self.specification
        text = "It rests on this fit, so it is not shown. It is in schedule.csv; do not act on it."
        parts = [
            against_data,
            Section("The schedule", [text]),
        ]
        details = [
            sections.model_section(specification),
            sections.repeat_section(specification, summary, "optimize"),
        ]
        subtitle = f"No schedule is advised. {specification.schema.description}"
        return Page(
            specification.schema.title,
            subtitle,
            [],
            summary["warnings"],
            parts,
            alarm,
            details=details,
        )

    def figure(self, variable: str, small: bool = False) -> Figure:
        specification, task = self.specification, self.solution.system.task
        if control := next((x for x in task.controls if x.name == variable), None):
            return self._control_figure(control)
        if not small and variable in (names := [limit.name for limit in task.limits]):
            return self._limit_figure(names.index(variable))
        series = self.series[variable]
        if sections.counts_flows(specification, variable):
            series = series.after(self.solution.system.initial.origin)
        return sections.variable_figure(specification, self.timeline, variable, series, small=small)

    def _title(self, key: str) -> str:
        return sections.title_of(self.specification, key)

    def _steps(self, control: Control) -> list[tuple[ControlInterval, float]]:
        pairs = zip(self.solution.system.intervals, self.solution.values, strict=True)
        return [(span, value) for span, value in pairs if span.control is control]

    def _shown(self, control: Control, value: float) -> str:
        is_share = control.cuts or self.specification.schema.units.get(control.name) == "share"
        if is_share and control.high - control.low > 0.2:
            return f"{value:.0%}"
        return words.amount(round(value, 3 - int(np.log10(control.high - control.low))))

    def _advice(self, control: Control) -> str:
        steps, title = self._steps(control), self._title(control.name)
        title += f", as a cut in {self._title(control.cuts)}" if control.cuts else ""
        texts = [self._shown(control, value) for _, value in steps]
        if len(set(texts)) == 1:
            return f"{title}: keep it at {texts[0]} throughout."
        values = np.array([value for _, value in steps])
        # The turning point is whichever extreme lies further from where the schedule ends.
        turn = texts.index(texts[np.argmax(np.abs(values - values[-1]))])
        rest = max(i for i, text in enumerate(texts) if text != texts[-1]) + 1
        when = [words.day(self.timeline, span.start) for span, _ in steps]
        told = [f"start at {texts[0]} on {when[0]}"]
        if turn:
            extreme = "highest" if values[turn] > values[-1] else "lowest"
            told.append(f"reach its {extreme}, {texts[turn]}, on {when[turn]}")
        return f"{title}: {words.listed([*told, f'bring it to {texts[-1]} by {when[rest]}'])}."

    def _outcomes(self) -> list[str]:
        solution, findings = self.solution, []
        checked, uncontrolled = both = solution.checked, solution.uncontrolled
        if solution.probability is not None and solution.system.task.limits:
            findings.append(
                f"Tried again on {len(checked.costs):,} fresh draws of what is uncertain, the "
                f"schedule keeps every limit in {solution.kept:.1%} of them. The aim was "
                f"{100 * solution.probability:g}%; without controls the limits hold in "
                f"{np.mean(uncontrolled.violation <= 0):.1%}."
            )
        for index, limit in enumerate(solution.system.task.limits):
            ours, theirs = (spread(x.ratios()[index].max(axis=0))[1] for x in both)
            findings.append(
                f"{self._title(limit.name)}: the {'median ' * bool(solution.probability)}peak is "
                f"{ours:.0%} of the limit, against {theirs:,.0%} without controls."
            )
        if DEATHS in checked.totals:
            ours, theirs = (self._people(x.totals[DEATHS]) for x in both)
            findings.append(f"Deaths come to {ours}, against {theirs} without controls.")
        cost = "cost" if solution.probability is None else "mean cost"
        formula = self.specification.optimize.cost
        return [*findings, f"The {cost}, {formula} added up over the days, is {_cost(checked)}."]

    def _people(self, draws: np.ndarray) -> str:
        if self.specification.schema.population == 1:
            return f"{interval(100 * draws)} in 100 people"
        return interval(draws, whole=draws.max() > 20)

    def _control_figure(self, control: Control) -> Figure:
        steps = self._steps(control)
        times = np.ravel([(span.start, span.end) for span, _ in steps])
        line = {control.name: (times, np.repeat([value for _, value in steps], 2))}
        usual = "share" if control.cuts else "value"
        unit = self.specification.schema.units.get(control.name, usual)
        chart = lines_chart(line, self.timeline, unit.capitalize(), shares=unit == "share")
        low, high = (self._shown(control, x) for x in (control.low, control.high))
        caption = f"It may lie from {low} to {high}, and change every {control.every} days."
        return Figure(self._title(control.name), chart, caption)

    def _schedule_section(self) -> Section:
        controls = self.solution.system.task.controls
        columns = {
            self._title(c.name): {span.start: self._shown(c, x) for span, x in self._steps(c)}
            for c in controls
        }
        table = pd.DataFrame(columns).sort_index().ffill()
        table = table[(table != table.shift()).any(axis=1)]
        heading = "From" if self.timeline.start else f"From {self.timeline.unit_name}"
        table.insert(0, heading, list(map(self.timeline.label, table.index)), allow_duplicates=True)
        figures = [self._control_figure(control) for control in controls]
        text = ["Values are rounded here; schedule.csv has them in full."]
        if len(table) <= _MOST_TABLE_ROWS:
            return Section("The schedule", text, figures=figures, tables=[table])
        folded = [("The schedule as a table", table.to_string(index=False))]
        return Section("The schedule", text, figures=figures, folded=folded)

    def _limit_figure(self, index: int) -> Figure:
        checked, limit = self.solution.checked, self.solution.system.task.limits[index]
        amounts, ceiling = checked.amounts[index], checked.ceilings[index]
        unit, level = "Amount", (ceiling[0, 0], f"Limit {words.exact(ceiling[0, 0])}")
        if np.ptp(ceiling):
            amounts, unit, level = amounts / ceiling, "Multiple of the limit", (1, "Limit")
        elif limit.observation or limit.name in self.specification.schema.initial:
            unit = sections.people_unit(self.specification)
        chart = fan_chart(Series(checked.times, amounts), self.timeline, unit, level=level)
        if checked.times[-1] == checked.end:
            return Figure(self._title(limit.name), chart)
        chart = with_edges(chart, [checked.end], self.timeline, checked.times[-1])
        caption = "The schedule ends at the thin upright line; after it there are no controls."
        return Figure(self._title(limit.name), chart, caption)

    def _compared(self) -> pd.DataFrame:
        def column(outcome: Evaluation) -> dict[str, str]:
            cells, within = {}, outcome.times <= outcome.end
            days = np.diff(outcome.times[within], prepend=self.solution.system.initial.origin)
            for i, limit in enumerate(self.solution.system.task.limits):
                label, over = self.specification.label(limit.name), outcome.ratios()[i] > 1
                cells[f"{label}: peak"] = self._people(outcome.amounts[i][within].max(axis=0))
                cells[f"{label}: days over the limit"] = interval(days @ over, whole=True)
                if self.solution.probability is not None:
                    cells[f"{label}: chance of passing it"] = f"{over.any(axis=0).mean():.1%}"
            cells |= {key.capitalize(): self._people(x) for key, x in outcome.totals.items()}
            cost = "Cost" if self.solution.probability is None else "Mean cost"
            return cells | {cost: _cost(outcome)}

        ours, theirs = column(self.solution.checked), column(self.solution.uncontrolled)
        table = pd.DataFrame({"With the schedule": ours, "Without": theirs})
        return table.rename_axis("Outcome").reset_index()

    def _assumptions(self) -> list[str]:
        solution, task = self.solution, self.solution.system.task
        uncertainty = (
            "The model and its values are taken as exactly right. Such a schedule runs up to the "
            "very limit, so a small error in them breaks it: give them priors to get a safe one."
        )
        if solution.probability is not None:
            source = "fit to the data" if self.is_fitted else "study's priors, with no data,"
            uncertainty = (
                f"The probability covers what the {source} and any demographic stochasticity "
                "(chance in who is infected) leave open. It does not cover a wrong model, such as "
                "one that lacks a new variant. Bands and ranges are prediction intervals."
            )
        limits = [f"{self._title(limit.name)} at most {limit.text}" for limit in task.limits]
        told = f"The limits, on every day: {words.listed(limits)}." if limits else ""
        return [
            told or "No limits are set.",
            "Only what the cost's formula names is counted as a cost. Each control is an "
            "intervention, taken to act at once and exactly as the model says.",
            baseline_assumption(self.specification, solution.system.initial, "controls"),
            uncertainty,
            "The schedule is fixed in advance and does not react to new counts. Work it out again "
            "as data arrive.",
        ]


def _cost(outcome: Evaluation) -> str:
    return words.exact(float(f"{outcome.costs.mean():.5g}"))

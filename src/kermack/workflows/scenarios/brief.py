"""The first screen of scenarios: with and without the measures, and then the recommendation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from markupsafe import Markup

from kermack.forecast.capacity import spread
from kermack.inference.problem import Problem
from kermack.policy.deaths import DEATHS
from kermack.policy.quantities import INFECTIONS
from kermack.policy.scenarios.combinations import Combinations
from kermack.policy.scenarios.decision import Decision, Scenario
from kermack.policy.scenarios.plans import BASELINE
from kermack.report import key_figures, sections, words
from kermack.report.chart_data import thinned
from kermack.report.colours import DASHED, SLATE
from kermack.report.explorer import RISK, Alternative, CapacitySlider, Explorer, Switch
from kermack.report.explorer_chart import explorer_chart
from kermack.report.page import Brief, Figure, KeyFigure
from kermack.specification import Specification
from kermack.workflows.scenarios import findings
from kermack.workflows.scenarios.baseline import baseline_name

_MOST_CHARTS, _MOST_TOTALS, _MOST_POINTS, _MOST_NAMED = 5, 3, 120, 3


@dataclass(frozen=True)
class DecisionBrief:
    specification: Specification
    decision: Decision
    combinations: Combinations
    problem: Problem | None

    def brief(self) -> Brief:
        decision = self.decision
        remarks = findings.recommendation(self.specification, decision)
        figures = [self._figure(index, key) for index, key in enumerate(self._variables)]
        explorer = self._explorer if self.combinations.switched else None
        return Brief(
            self._sentence(), self._key_figures(), figures, explorer, self._table(), remarks
        )

    @property
    def _baseline(self) -> Scenario:
        return self.decision.scenarios[BASELINE]

    @property
    def _variables(self) -> list[str]:
        return [*self.decision.peaks, *self.decision.totals][:_MOST_CHARTS]

    @property
    def _totals(self) -> list[str]:
        """Deaths first, as they weigh most."""
        return sorted(self.decision.totals, key=lambda key: key != DEATHS)[:_MOST_TOTALS]

    def _label(self, key: str) -> str:
        return findings.quantity_label(self.specification, key)

    def _day(self, time: float) -> str:
        return words.short_day(self.decision.initial.timeline, time)

    def _rows(self, key: str) -> np.ndarray:
        """The rows of a variable that are drawn."""
        times = self._baseline.series[key].times
        within = times[: max(np.sum(times <= self.decision.initial.end + 1e-9), 1)]
        rows = thinned(within, most=_MOST_POINTS)
        rows[np.argmax(self._baseline.series[key].bands[: len(within), 3])] = True
        return np.flatnonzero(rows)

    @cached_property
    def _explorer(self) -> Explorer:
        decision, combinations = self.decision, self.combinations
        baseline, switched = self._alternative(self._baseline), combinations.switched
        alternatives = {
            tuple(int(key in keys) for key in switched): self._alternative(x) if keys else baseline
            for keys, x in combinations.scenarios.items()
        }
        switches = [
            Switch(
                findings.capital(decision.measures.by_name[key].label),
                int(key in combinations.asked),
            )
            for key in switched
        ]
        capacities = [
            CapacitySlider.around(self._label(key), limit, peaks)
            for (key, limit), peaks in zip(
                decision.limits.items(), self._baseline.outcome.peaks, strict=False
            )
        ]
        readout = {RISK: self._risk_label} if decision.limits else {}
        readout |= {
            f"total-{i}": f"{self._label(key)} averted" for i, key in enumerate(self._totals)
        }
        remark = f"Each on the study's dates; counted up to {self._day(decision.initial.end)}."
        if len(switched) < len(decision.measures.by_name):
            remark += " The other measures are under 'The scenarios compared'."
        return Explorer("Measures", switches, capacities, [baseline], alternatives, readout, remark)

    @property
    def _risk_label(self) -> str:
        return "Chance of passing a limit" if self.decision.initial.draws > 1 else "The limits are"

    def _alternative(self, scenario: Scenario) -> Alternative:
        decision, outcome, keys = self.decision, scenario.outcome, scenario.plan.measures
        measures = findings.plan_label(decision, scenario.plan)
        if len(keys) > _MOST_NAMED:
            measures = f"these {len(keys)} measures"
        name = f"With {measures}" if keys else baseline_name(self.specification, decision.initial)
        texts = {"measures": measures, RISK: findings.risk_text(decision, outcome.risk)}
        gaps = dict(
            zip(decision.totals, self._baseline.outcome.totals - outcome.totals, strict=True)
        )
        for i, key in enumerate(self._totals):
            low, middle, high = map(words.amount, self._points(gaps[key]))
            texts |= {f"total-{i}": middle, f"total-{i}-note": f"({low} to {high})" * (low != high)}
        for key in self._totals[:1]:
            change = self._points(gaps[key])[1]
            texts["change"] = f"{words.amount(abs(change))} {'more' if change < 0 else 'fewer'}"
        if decision.peaks:
            texts["peak"] = words.amount(self._points(outcome.peaks[0])[1])
        curves = [scenario.series[key].bands[self._rows(key), 1::2] for key in self._variables]
        return Alternative(name, texts, curves, list(outcome.peaks[: len(decision.limits)]))

    def _points(self, draws: np.ndarray) -> np.ndarray:
        return spread(draws).round() + 0.0 if self.decision.counts_people else spread(draws)

    def _worded(self, form: str) -> Markup:
        return Markup(findings.further(self.decision, form))

    def _sentence(self) -> str:
        decision, explorer = self.decision, self._explorer
        until, slot = words.day(decision.initial.timeline, decision.initial.end), explorer.slot
        if not self.combinations.switched:
            return self._worded("No measure is in force within the horizon.")
        if decision.limits:
            form = (
                "Up to {}, the chance of passing a capacity is {} with no measures, and {} with {}."
            )
            if decision.initial.draws == 1:
                form = "Up to {}, capacity is {} with no measures, and {} with {}."
            return self._worded(form).format(
                until, explorer.risk_slot(0), slot(RISK), slot("measures")
            )
        if not self._totals:
            return self._worded("The chart compares {} with no measures.").format(slot("measures"))
        key = self._totals[0]
        noun = key if key in (INFECTIONS, DEATHS) else f"of {self._label(key)}"
        form = "Up to {}, there are {} {} with {} than with no measures."
        return self._worded(form).format(until, slot("change"), noun, slot("measures"))

    def _key_figures(self) -> list[KeyFigure]:
        decision, explorer, figures = self.decision, self._explorer, []
        without = self._worded("{} with no measures")
        if decision.limits:
            note = without.format(explorer.risk_slot(0))
            figures.append(KeyFigure(self._risk_label, explorer.slot(RISK), note))
        if decision.peaks:
            note = without.format(explorer.references[0].texts["peak"])
            figures.append(
                KeyFigure(f"{self._label(decision.peaks[0])}: peak", explorer.slot("peak"), note)
            )
        for i, key in enumerate(self._totals):
            slots = explorer.slot(f"total-{i}"), explorer.slot(f"total-{i}-note")
            figures.append(KeyFigure(f"{self._label(key)} averted", *slots))
        return [*figures[:3], *self._recommended(), *figures[3:]][:4]

    def _recommended(self) -> list[KeyFigure]:
        decision, choice = self.decision, self.decision.choice
        if choice is None:
            return []
        if not choice.keeps_limits:
            return [KeyFigure("Recommendation", "No plan is enough", "the nearest is given below")]
        if choice.plan.start is None:
            return [KeyFigure("Recommendation", self._worded("No measure is needed"))]
        label = findings.capital(findings.plan_label(decision, choice.plan))
        note = f"from {self._day(choice.plan.start)}; the cheapest that is enough"
        return [KeyFigure("Recommendation", label, note)]

    def _figure(self, index: int, key: str) -> Figure:
        decision, initial, series = self.decision, self.decision.initial, self._baseline.series[key]
        unit, data = sections.people_unit(self.specification), None
        if key in decision.totals or sections.counts_flows(self.specification, key):
            unit = sections.flow_unit(series)
        if key not in decision.totals:
            data = recent_data(self.problem, key, decision)
        times, strokes = series.times[self._rows(key)], [(SLATE, DASHED)]
        chart = explorer_chart(self._explorer, index, times, initial.timeline, unit, strokes, data)
        caption = "Lines are medians. The band is the 95% prediction interval with the measures "
        caption += "that are switched on."
        return Figure(self._label(key), chart, caption * (initial.draws > 1))

    def _table(self) -> pd.DataFrame | None:
        """The comparison that was asked for, and the recommendation, in figures."""
        decision, rows = self.decision, []
        scenarios = [self._baseline, self.combinations.scenarios[self.combinations.asked]]
        names = {x.plan: (self._alternative(x).name, x) for x in scenarios}
        if decision.chosen is not None:
            chosen = decision.scenarios[decision.chosen]
            name = findings.scenario_label(decision, decision.chosen)
            if chosen.plan in names:
                name = f"{names[chosen.plan][0]} ({decision.chosen})"
            names[chosen.plan] = name, chosen
        for name, scenario in names.values():
            row, outcome = {"Scenario": name}, scenario.outcome
            peaks = zip(decision.peaks[:2], outcome.peaks, strict=False)
            totals = zip(decision.totals[:_MOST_TOTALS], outcome.totals, strict=False)
            row |= {
                f"{self._label(key)}: peak": key_figures.cell(*self._points(x)) for key, x in peaks
            }
            row |= {self._label(key): key_figures.cell(*self._points(x)) for key, x in totals}
            rows.append(row)
        return pd.DataFrame(rows, dtype=object) if len(rows[0]) > 1 else None


def recent_data(
    problem: Problem | None, variable: str, decision: Decision
) -> tuple[np.ndarray, np.ndarray] | None:
    """The last complete rows of an observed variable, to draw ahead of its scenarios."""
    if problem is None or variable not in problem.streams:
        return None
    stream, initial = problem.streams[variable], decision.initial
    recent = stream.times > initial.origin - (initial.end - initial.origin) / 2
    if stream.incomplete:
        recent[stream.incomplete.rows] = False
    return stream.times[recent], stream.values[recent]

"""The decision page: what to do, what it rests on, and how the alternatives compare."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from kermack.forecast.capacity import spread
from kermack.inference.problem import Problem
from kermack.policy.scenarios.combinations import Combinations
from kermack.policy.scenarios.decision import Decision
from kermack.policy.scenarios.plans import BASELINE, Plan
from kermack.policy.scenarios.runner import CONTACT_FACTOR
from kermack.policy.scenarios.tables import cost_of, ranking
from kermack.report import sections, words
from kermack.report.colours import BLUE, GREY, PALETTE, RED
from kermack.report.page import Brief, Figure, Page, Section
from kermack.specification import Specification
from kermack.workflows.scenarios import findings
from kermack.workflows.scenarios.assumptions import assumptions_section
from kermack.workflows.scenarios.baseline import baseline_name
from kermack.workflows.scenarios.brief import DecisionBrief, recent_data
from kermack.workflows.scenarios.charts import FAILS, KEEPS, cost_against_risk, trajectories_chart
from kermack.workflows.scenarios.findings import capital, plan_label, scenario_label

_MOST_BANDS, _MOST_LINES, _MOST_CHARTS, _MOST_RANKED = 3, 10, 6, 15
# Curves far above a limit are cut off, so that the limit itself can be seen.
_AXIS_TOP = 2.5
_UNTRUSTED = "These scenarios rest on the fit that has failed its checks. Do not act on them."


@dataclass(frozen=True)
class DecisionReport:
    """The decision page. With an `alarm` about the fit, it singles out no plan."""

    specification: Specification
    decision: Decision
    problem: Problem | None
    alarm: str

    def page(self, summary: Mapping[str, Any], opening: Sequence[Section], brief: Brief) -> Page:
        specification = self.specification
        basis = "Simulated, not fitted to data" if self.problem is None else "Fitted to data"
        return Page(
            specification.schema.title,
            f"{basis}. {self.period}",
            findings.findings(specification, self.decision),
            summary["warnings"],
            [*opening, *self.sections()],
            self.alarm,
            brief=brief,
            description=specification.schema.description,
            details=[
                *self.details(),
                sections.model_section(specification),
                sections.repeat_section(specification, summary, "scenarios"),
            ],
        )

    @property
    def period(self) -> str:
        initial = self.decision.initial
        return f"Scenarios from {self._day(initial.origin)} to {self._day(initial.end)}."

    def brief(self, combinations: Combinations) -> Brief:
        return DecisionBrief(self.specification, self.decision, combinations, self.problem).brief()

    def sections(self) -> list[Section]:
        assumed = assumptions_section(self.specification, self.decision, self.problem is not None)
        return [self._trajectories(), self._comparison(), assumed]

    def details(self) -> list[Section]:
        return [*self._each(), *self._search()]

    def _name(self, title: str) -> str:
        if title == BASELINE:
            return baseline_name(self.specification, self.decision.initial)
        return scenario_label(self.decision, title)

    def _day(self, time: float) -> str:
        return words.day(self.decision.initial.timeline, time)

    def _label(self, key: str) -> str:
        return findings.quantity_label(self.specification, key)

    @cached_property
    def _distinct(self) -> list[str]:
        """Each plan once, the most telling first. The study's own scenarios keep their names."""
        decision, plans = self.decision, dict[Plan, str]()
        first = (BASELINE, *filter(None, [decision.chosen]), *decision.settings.compare)
        for title in (*first, *decision.scenarios):
            plans.setdefault(decision.scenarios[title].plan, title)
        return list(plans.values())

    @property
    def _main(self) -> list[str]:
        """The baseline and the choice; without one, the first few scenarios."""
        choice = self.decision.choice
        return self._distinct[: _MOST_BANDS if choice is None else 1 + bool(choice.plan.windows)]

    @cached_property
    def _colours(self) -> dict[str, str]:
        decision, free = self.decision, [c for c in PALETTE if c not in (BLUE, GREY, RED)]
        colours = {BASELINE: GREY} | dict.fromkeys(self._main[1:2], BLUE)
        others = [title for title in (*self._main, *decision.scenarios) if title not in colours]
        colours |= {title: free[i % len(free)] for i, title in enumerate(dict.fromkeys(others))}
        return {self._name(title): colour for title, colour in colours.items()}

    def figure(self, variable: str, titles: list[str] | None = None) -> Figure:
        """The main scenarios with their bands, or the medians of those in `titles`."""
        decision, initial = self.decision, self.decision.initial
        trajectories = {
            self._name(title): decision.scenarios[title].series[variable]
            for title in titles or self._main
        }
        banded = [] if titles else list(trajectories)[-1 if decision.choice else 1 :]
        limit, top, caption = decision.limits.get(variable), None, ""
        highest = max(s.bands[:, -1 if k in banded else 3].max() for k, s in trajectories.items())
        if limit and decision.chosen:
            outcome = decision.scenarios[decision.chosen].outcome
            peaks = outcome.peaks[decision.peaks.index(variable)]
            if highest > (ceiling := max(_AXIS_TOP * limit, 1.3 * float(np.median(peaks)))):
                top, caption = ceiling, "The top is cut off, so that the capacity can be seen."
        title, unit = self._label(variable), sections.people_unit(self.specification)
        if variable == CONTACT_FACTOR:
            title, unit, top = "Contact factor", "Share of infectious contacts left", 1.05
        elif variable in decision.totals or sections.counts_flows(self.specification, variable):
            unit = sections.flow_unit(next(iter(trajectories.values())))
        data = None if titles else recent_data(self.problem, variable, decision)
        chart = trajectories_chart(
            trajectories,
            self._colours,
            initial.timeline,
            unit,
            bands=banded,
            horizon=initial.end,
            top=top,
            limit=limit,
            data=data,
            steps=variable == CONTACT_FACTOR,
        )
        is_each = titles and variable != CONTACT_FACTOR
        return Figure(f"{title} in each scenario" if is_each else title, chart, caption)

    def _trajectories(self) -> Section:
        decision = self.decision
        text = "Lines are medians. A band is a 95% prediction interval for the line it matches. "
        text *= decision.initial.draws > 1
        if decision.initial.times[-1] > decision.initial.end:
            text += (
                f"Scenarios are judged up to {self._day(decision.initial.end)}. The shaded days "
                "show what follows if nothing more is done; a measure with no end stays in force."
            )
        paragraphs = [_UNTRUSTED] * bool(self.alarm) + [text] * bool(text)
        shown = decision.peaks[:_MOST_CHARTS] or decision.totals[:1]
        return Section("What would happen", paragraphs, figures=list(map(self.figure, shown)))

    def _comparison(self) -> Section:
        decision = self.decision
        baseline = decision.scenarios[BASELINE].outcome

        def shown(points: np.ndarray) -> str:
            low, middle, high = map(words.amount, points)
            return middle if low == middle == high else f"{middle} ({low}\u00a0to\u00a0{high})"

        def cell(draws: np.ndarray, whole: bool = decision.counts_people) -> str:
            return shown(spread(draws).round() if whole else spread(draws))

        capacity, burden = [], []
        for title in self._distinct:
            outcome, head = decision.scenarios[title].outcome, self._name(title)
            row = {"Scenario": head}
            if decision.limits:
                row["Chance of passing a limit"] = self._risk(outcome.risk)
            for i, key in enumerate(decision.peaks[:_MOST_CHARTS]):
                row[f"{self._label(key)}: peak"] = cell(outcome.peaks[i])
                if key in decision.limits:
                    row[f"{self._label(key)}: days over"] = cell(outcome.days_over[i], False)
            capacity.append(row)
            row = {"Scenario": head, "Mean cost": shown(cost_of(outcome))}
            totals = zip(decision.totals, outcome.totals, baseline.totals, strict=True)
            for key, own, usual in totals:
                row[self._label(key)] = cell(own)
                row[f"{self._label(key)} averted"] = cell(usual - own)
            burden.append(row)
        text = f"Figures count up to {self._day(decision.initial.end)}. "
        if decision.initial.draws > 1:
            text += (
                "Each but the cost is a median, and has its 95% prediction interval, which holds "
                "95% of the outcomes. Every scenario meets the same possible futures (common "
                "random numbers), so what it averts is counted future by future, and is not the "
                "difference of two medians."
            )
        tables = [pd.DataFrame(rows) for rows in (capacity, burden) if len(rows[0]) > 1]
        return Section("The scenarios compared", [text], tables=tables)

    def _each(self) -> list[Section]:
        decision, titles = self.decision, self._distinct[:_MOST_LINES]
        variables = decision.peaks[:_MOST_CHARTS] * (len(titles) > len(self._main))
        if any(measure.cuts for measure in decision.measures.declared.values()):
            variables.append(CONTACT_FACTOR)
        figures = [self.figure(variable, titles) for variable in variables]
        text = ["Lines are medians."] * (decision.initial.draws > 1)
        return [Section("Each scenario over time", text, figures=figures)] * bool(figures)

    def _risk(self, risk: float) -> str:
        return findings.risk_text(self.decision, risk)

    def _search(self) -> list[Section]:
        decision = self.decision
        if decision.choice is None or decision.chosen is None:
            return []
        chosen, points, rows, listed = capital(decision.chosen), [], [], set()
        enough: list[frozenset[str]] = []
        for plan, outcome in ranking(decision):
            label = capital(plan_label(decision, plan))
            start = "" if plan.start is None else self._day(plan.start)
            kind = KEEPS if plan in decision.passed else FAILS
            kind = chosen if plan == decision.choice.plan else kind
            dated = label + (start and f" from {start}")
            points.append((dated, outcome.mean_cost, outcome.risk, kind))
            names = frozenset(plan.measures)
            if kind == chosen or not (names in listed or any(part < names for part in enough)):
                listed.add(names)
                enough += [names] * (kind != FAILS)
                cost, risk = words.amount(outcome.mean_cost), self._risk(outcome.risk)
                rows.append((label, start, cost, risk, kind))
        chart = cost_against_risk(points, chosen, 1 - decision.settings.probability)
        text = (
            "Each dot is a combination of measures with a start date; point at it for its name. "
            "The best plan is the one furthest left below the line. The table gives the leading "
            "combinations with their best starts, and leaves out those that only add to one that "
            "is enough; scenario-search.csv has them all."
        )
        allowed = 1 - decision.settings.probability + 1e-12
        if any(kind == FAILS and risk <= allowed for _, _, risk, kind in points):
            text += " A cross on or below the line failed on the other set of draws."
        columns = ["Measures", "From", "Mean cost", "Chance of passing a limit", "Result"]
        table = pd.DataFrame(rows[:_MOST_RANKED], columns=columns)
        figure = Figure("Cost against risk", chart)
        return [Section("The search", [text], figures=[figure], tables=[table])]

"""What the scenarios say, in plain sentences."""

import math
import re

import numpy as np

from kermack.forecast.capacity import spread
from kermack.policy.deaths import DEATHS
from kermack.policy.fitted import fitted_period
from kermack.policy.quantities import INFECTIONS
from kermack.policy.scenarios.decision import Decision, Scenario
from kermack.policy.scenarios.plans import BASELINE, Plan
from kermack.policy.scenarios.tables import ranking
from kermack.report import words
from kermack.specification import Specification
from kermack.workflows.scenarios.baseline import reaction

# A returning wave is mentioned from this chance on.
_WORTH_TELLING = 0.05
_MOST_LIMITS_TOLD, _LONGEST_LABEL = 4, 28


def findings(specification: Specification, decision: Decision) -> list[str]:
    writer = _Sentences(specification, decision)
    if decision.chosen is None:
        return [*writer.without_measures(), *writer.each_scenario()]
    scenario = decision.scenarios[decision.chosen]
    return [
        *writer.recommendation(scenario),
        *writer.without_measures(),
        *writer.averted(scenario, "This plan"),
        *writer.single_measures(),
        *writer.runner_up(scenario),
        *writer.afterwards(scenario),
    ]


def recommendation(specification: Specification, decision: Decision) -> list[str]:
    """The advice in one paragraph, and what the baseline leaves out, as far as either applies."""
    told = [_kept(decision), reaction(specification)]
    if decision.chosen is not None:
        sentences = _Sentences(specification, decision).recommendation(
            decision.scenarios[decision.chosen]
        )
        told.insert(0, " ".join(sentences))
    return list(filter(None, told))


def _kept(decision: Decision) -> str:
    """A sentence on the fitted measures that the baseline still has; empty if there are none."""
    initial, told = decision.initial, []
    for measure in decision.measures.fitted.values():
        start, end = fitted_period(measure, initial.timeline)
        if end > initial.origin:
            told.append(f"{measure.label} {period(decision, start, end)}")
    return f"Unless a scenario says otherwise, it keeps {words.listed(told)}." if told else ""


def risk_text(decision: Decision, risk: float) -> str:
    if decision.initial.draws == 1:
        return "passed" if risk else "not passed"
    return limit_chance(decision, risk)


def quantity_label(specification: Specification, key: str) -> str:
    label = specification.label(key)
    return key.capitalize() if label == key and key in (INFECTIONS, DEATHS, "infectious") else label


def further(decision: Decision, text: str) -> str:
    """A text about having no measures, made true of a baseline that has fitted ones."""
    if not decision.measures.fitted:
        return text
    return re.sub(r"\b([Nn]o|Without) (?=measure)", r"\1 further ", text)


def plan_label(decision: Decision, plan: Plan) -> str:
    labels = [decision.measures.by_name[key].label for key in plan.measures]
    return words.listed(labels) if labels else further(decision, "no measures")


def scenario_label(decision: Decision, title: str) -> str:
    if title in decision.measures.by_name:
        return capital(decision.measures.by_name[title].label)
    measures = plan_label(decision, decision.scenarios[title].plan)
    if title == decision.chosen and len(measures) <= _LONGEST_LABEL:
        return capital(f"{title}: {measures}")
    return capital(measures if title == BASELINE else title)


def period(decision: Decision, start: float, end: float) -> str:
    first = words.day(timeline := decision.initial.timeline, start)
    return f"from {first} " + (f"until {words.day(timeline, end)}" if math.isfinite(end) else "on")


def limit_chance(decision: Decision, risk: float, *, keeping: bool = False) -> str:
    """The chance of passing a limit, or of `keeping` them all.

    It has decimals where rounding would hide that it misses the probability asked for, or would
    keep the two from adding up to 100%.
    """
    chance, allowed = 1 - risk if keeping else risk, 1 - decision.settings.probability
    if 0 < risk < 1 and (abs(risk - allowed) < 0.01 or round(100 * risk, 6) % 1 == 0.5):
        return f"{round(100 * chance, 2):g}%"
    return words.chance(chance)


def interval(draws: np.ndarray, whole: bool = False) -> str:
    """The median with its 95% prediction interval, at the points that the files give."""
    low, middle, high = spread(draws)
    return words.ranged(low, middle, high, whole, "prediction")


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


class _Sentences:
    def __init__(self, specification: Specification, decision: Decision) -> None:
        self.specification, self.decision = specification, decision
        self.baseline = decision.scenarios[BASELINE].outcome
        self.is_certain = decision.initial.draws == 1
        self.asked = f"{100 * decision.settings.probability:g}%"
        self.until = self.day(decision.initial.end)

    def day(self, time: float) -> str:
        return words.day(self.decision.initial.timeline, time)

    def label(self, key: str) -> str:
        return quantity_label(self.specification, key)

    def limits(self) -> str:
        limits = self.decision.limits
        if len(limits) > _MOST_LIMITS_TOLD:
            return f"all {len(limits)} limits"
        told = [f"{self.label(key)} {words.exact(limit)}" for key, limit in limits.items()]
        return f"the limit{'s' * (len(told) > 1)} ({'; '.join(told)})"

    def schedule(self, plan: Plan) -> str:
        periods: dict[str, list[str]] = {}
        for key, start, end in plan.windows:
            measure = self.decision.measures.by_name[key]
            when = period(self.decision, start, end)
            if measure.trigger is not None:
                when = f"whenever {measure.stated['on']}, {when}"
            periods.setdefault(when, []).append(measure.label)
        return "; ".join(f"{words.listed(labels)} {when}" for when, labels in periods.items())

    def chance(self, risk: float, *, keeping: bool = False) -> str:
        return limit_chance(self.decision, risk, keeping=keeping)

    def is_borderline(self, risk: float) -> bool:
        """Whether a plan that failed on one set of draws passes on the set that is reported."""
        return risk <= 1 - self.decision.settings.probability + 1e-12

    def recommendation(self, scenario: Scenario) -> list[str]:
        choice, until = self.decision.choice, self.until
        assert choice is not None
        plan, kept = choice.plan, self.chance(scenario.outcome.risk, keeping=True)
        surely = "" if self.is_certain else f" with a chance of at least {self.asked}"
        if not choice.keeps_limits:
            nearest = self.schedule(plan) or "to do nothing, since no measure acts in time"
            odds = "" if self.is_certain else f" Its chance of keeping them is {kept}."
            if self.is_borderline(scenario.outcome.risk):
                surely += " in both of the tests that a plan must pass"
                odds += " That is on the border: it fell short in the other test."
            return [
                f"No plan that was tried keeps {self.limits()} up to {until}{surely}.",
                f"The nearest is {nearest}.{odds} {self.needs(scenario)}".strip(),
            ]
        odds = "" if self.is_certain else f" Its chance of doing so is {kept}."
        if not plan.windows:
            needless = further(self.decision, "No measure is needed")
            told = f"{needless}: doing nothing keeps {self.limits()} up to {until}."
            return [told + odds]
        assert plan.start is not None and choice.last_start is not None
        timing = f"It can start as late as {self.day(choice.last_start)}, and no later."
        if choice.last_start <= plan.start:
            last = self.day(plan.start)
            timing = f"It cannot wait: {last} is the last day on which it can start."
        return [
            f"Recommended: {self.schedule(plan)}. Of the {len(self.decision.tried):,} plans tried, "
            f"this is the cheapest that keeps {self.limits()} up to {until}{surely}.{odds}",
            timing,
        ]

    def needs(self, scenario: Scenario) -> str:
        decision = self.decision
        level = decision.settings.probability
        peaks = np.quantile(scenario.outcome.peaks, level, axis=1, method="inverted_cdf")
        short = [
            f"{words.amount(peak)} for {self.label(key)}"
            for (key, limit), peak in zip(decision.limits.items(), peaks, strict=True)
            if peak > limit
        ]
        told = words.listed(short[:_MOST_LIMITS_TOLD]) if short else ""
        return told and f"It would need a capacity of about {told}."

    def without_measures(self) -> list[str]:
        decision = self.decision
        told = [self.baseline_risk(), reaction(self.specification)]
        if not decision.limits or (decision.choice and not decision.choice.plan.windows):
            told = told[1:]
        told.append(_kept(decision))
        return [" ".join(filter(None, told))] * any(told)

    def baseline_risk(self) -> str:
        baseline, until = self.baseline, self.until
        without = further(self.decision, "Without measures")
        if self.is_certain and not baseline.exceedances:
            return f"{without}, no limit is passed up to {until}."
        chance = self.chance(baseline.risk)
        sentence = f"{without}, the chance of passing a limit by {until} is {chance}"
        if not baseline.exceedances:
            return f"{sentence}."
        first = self.day(spread(baseline.first_over[np.isfinite(baseline.first_over)])[1])
        if self.is_certain:
            return f"{without}, a limit is first passed on {first}."
        return f"{sentence}; if it happens, it is around {first}."

    def averted(self, scenario: Scenario, subject: str) -> list[str]:
        if not scenario.plan.windows or not self.decision.totals:
            return []
        told, gaps = [], self.baseline.totals - scenario.outcome.totals
        verb, gaps = ("adds", -gaps) if (np.median(gaps, axis=1) < 0).all() else ("averts", gaps)
        for key, gap in zip(self.decision.totals, gaps, strict=True):
            middle, bracket, ends = interval(gap, self.decision.counts_people).partition(" (")
            noun = key if key in (INFECTIONS, DEATHS) else f"of {self.label(key)}"
            told.append(f"{middle} {noun}{bracket}{ends}")
        return [f"{subject} {verb} {words.listed(told)} up to {self.until}."]

    def single_measures(self) -> list[str]:
        decision, choice = self.decision, self.decision.choice
        if choice is None or not choice.keeps_limits or len(choice.plan.windows) < 2:
            return []
        enough = dict.fromkeys(
            plan_label(decision, plan)
            for plan, _ in ranking(decision)
            if len(plan.windows) == 1 and plan in decision.passed
        )
        if not enough:
            return ["No single measure is enough."]
        labels, verb = words.listed([*enough]), "is" if len(enough) == 1 else "are"
        return [f"Of single measures, only {labels} {verb} enough, and no cheaper."]

    def runner_up(self, scenario: Scenario) -> list[str]:
        """The safest other combination that costs less, for one who would accept more risk."""
        decision, cost = self.decision, scenario.outcome.mean_cost
        cheaper = {
            plan: outcome
            for plan, outcome in decision.tried.items()
            if outcome.mean_cost < cost and plan.measures not in ([], scenario.plan.measures)
        }
        plan = min(cheaper, key=lambda plan: cheaper[plan].risk, default=None)
        if plan is None or cheaper[plan].risk >= 0.5:
            return []
        head = f"The safest cheaper choice, {plan_label(decision, plan)},"
        if self.is_borderline(cheaper[plan].risk):
            return [f"{head} is on the border: it passed one test and failed the other."]
        kept = self.chance(cheaper[plan].risk, keeping=True)
        return [f"{head} keeps the limits with a chance of {kept}."]

    def afterwards(self, scenario: Scenario) -> list[str]:
        rebound = scenario.rebound
        if rebound is None or max(rebound.chance, rebound.risk) < _WORTH_TELLING:
            return []
        since, until = self.day(rebound.since), self.day(rebound.until)
        ended = [self.decision.measures.by_name[key].label for key in rebound.ended]
        after = f"after the end of {words.listed(ended)} on {since}" if ended else f"after {since}"
        sentence = f"A wave returns {after}."
        if rebound.chance < _WORTH_TELLING:
            goes_on = scenario.plan.last_end(before=rebound.until) is None
            although = ", although the plan goes on" * goes_on
            sentence = f"The danger has not passed {after}{although}."
        elif not self.is_certain:
            verb = "is likely to return" if rebound.chance > 0.5 else "may return"
            chance = words.chance(rebound.chance)
            sentence = f"A wave {verb} {after}: the chance is {chance} by {until}."
        if rebound.first_over is None or rebound.risk < 0.01:
            return [sentence]
        if self.is_certain:
            return [f"{sentence} A limit is then exceeded on {self.day(rebound.first_over)}."]
        return [
            f"{sentence} Unless more is done, the chance of being over a limit between then and "
            f"{until} is {words.chance(rebound.risk)}, from around {self.day(rebound.first_over)}."
        ]

    def each_scenario(self) -> list[str]:
        sentences = []
        for title, scenario in self.decision.scenarios.items():
            label = scenario_label(self.decision, title)
            told = self.averted(scenario, label) + self.afterwards(scenario)
            if self.decision.limits and told:
                chance = self.chance(scenario.outcome.risk)
                told.insert(1, f"Its chance of passing a limit is {chance}.")
            sentences += [" ".join(told)] * bool(told)
        return sentences or [further(self.decision, "No measure is in force within the horizon.")]

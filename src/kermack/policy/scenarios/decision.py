"""Compares a study's scenarios, and searches its measures for the one to recommend."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from kermack.engine.population_scale import counts_people
from kermack.engine.series import Series
from kermack.errors import KermackError
from kermack.policy.measures import Measures
from kermack.policy.origin import InitialConditions
from kermack.policy.quantities import peaks_of, totals_of
from kermack.policy.scenarios.plans import (
    BASELINE,
    NEAREST,
    RECOMMENDED,
    Calendar,
    Plan,
    check_lifted,
    idle_names,
    searched,
)
from kermack.policy.scenarios.rebound import Rebound, find_rebound
from kermack.policy.scenarios.runner import Outcome, ScenarioRunner, joined
from kermack.policy.scenarios.search import Choice, PlanSearch
from kermack.policy.scenarios.switches import with_switches
from kermack.policy.settings import ScenarioSettings

# With fewer exceedances allowed, passing the test says little about the true chance.
_FEWEST_ALLOWED = 20


@dataclass(frozen=True)
class Scenario:
    """One plan with its results: `outcome` to the horizon, `series` through the aftermath."""

    plan: Plan
    outcome: Outcome
    series: dict[str, Series]
    rebound: Rebound | None


@dataclass(frozen=True)
class Decision:
    """The compared scenarios, and the result of the search among plans.

    `peaks`, `totals` and `limits` name the rows of each outcome. Of the plans `tried`, those
    `passed` keep the limits. Without limits or a search there is no `choice`.

    The `scenarios` are run on draws that the search did not rank by, since the best of many plans
    looks too good on those. A plan among them has the same outcome in `tried`. The `runner`
    runs further plans on those draws.
    """

    settings: ScenarioSettings
    initial: InitialConditions
    measures: Measures
    limits: dict[str, float]
    peaks: list[str]
    totals: list[str]
    scenarios: dict[str, Scenario]
    tried: dict[Plan, Outcome]
    passed: set[Plan]
    choice: Choice | None
    warnings: tuple[str, ...]
    runner: ScenarioRunner

    @property
    def chosen(self) -> str | None:
        """The name of the choice among the scenarios."""
        if self.choice is None:
            return None
        return RECOMMENDED if RECOMMENDED in self.scenarios else NEAREST

    def without_choice(self) -> "Decision":
        """The study's own scenarios alone."""
        scenarios = {title: x for title, x in self.scenarios.items() if title != self.chosen}
        return replace(self, scenarios=scenarios, choice=None)

    @cached_property
    def counts_people(self) -> bool:
        """False for a model in shares or percentages."""
        return counts_people(self.initial.space)


def decide(
    initial: InitialConditions,
    measures: Measures,
    limits: Mapping[str, float],
    settings: ScenarioSettings,
    threads: int | None,
    *,
    is_trusted: bool,
) -> Decision:
    """Runs the scenarios, and searches for the cheapest plan that keeps the limits.

    Nothing is recommended unless the model `is_trusted`; the best plan is then the nearest.
    """
    document, timeline = measures.effects.document, initial.timeline
    check_lifted(measures)
    switched = with_switches(initial.space.model, measures)
    if lost := limits.keys() - {*switched.model.variables, *switched.model.observations}:
        cause = f"a measure makes '{min(lost)}' differ by group, so that it has no one value."
        raise KermackError(cause, "Put the limit on a compartment.", document.place("capacity"))
    peaks = peaks_of(switched.model, limits)
    totals = totals_of(document, switched.model, settings.totals)
    totals = {f"{key} in all" if key in peaks else key: x for key, x in totals.items()}
    runner = partial(ScenarioRunner, initial, switched, measures, peaks, totals, limits)
    calendar = Calendar(measures, timeline, initial.origin, initial.end)

    plans = {BASELINE: Plan()} | {key: calendar.plan([key]) for key in measures.by_name}
    plans |= {title: calendar.plan(names) for title, names in settings.compare.items()}
    detailed = runner(aftermath=True)
    scenarios = in_detail(detailed, list(plans.values()), threads)
    warnings, choice = (
        [*initial.warnings, *calendar.warnings(), *idle_names(settings, measures)],
        None,
    )
    searches: tuple[dict[Plan, Outcome], set[Plan]] = {}, set()
    if limits and settings.search:
        search = PlanSearch(runner(aftermath=False), calendar, settings.probability, threads)
        search.remember({plan: scenario.outcome for plan, scenario in scenarios.items()})
        place = document.place("scenarios", "starts")
        starts = [timeline.time(moment, place) for moment in settings.starts or ()] or None
        choice = search.choose(searched(settings, measures), starts)
        plans[RECOMMENDED if choice.keeps_limits and is_trusted else NEAREST] = choice.plan
        scenarios |= in_detail(detailed, [choice.plan] * (choice.plan not in scenarios), threads)
        search.remember({choice.plan: scenarios[choice.plan].outcome})
        searches = search.results()
        warnings += _few_draws(initial.draws, settings.probability)
    named = {title: scenarios[plan] for title, plan in plans.items()}
    judged = dict(limits), list(peaks), list(totals)
    return Decision(
        settings, initial, measures, *judged, named, *searches, choice, tuple(warnings), detailed
    )


def in_detail(
    runner: ScenarioRunner,
    plans: Sequence[Plan],
    threads: int | None,
    task: str | None = "Running scenarios",
) -> dict[Plan, Scenario]:
    """Runs plans on the draws that are reported, and keeps their series."""
    plans, blocks, scenarios = list(dict.fromkeys(plans)), runner.blocks(fresh=True), {}
    jobs = [(plan, block) for plan in plans for block in blocks]
    done = runner.run_all(jobs, threads, task)
    for i, plan in enumerate(plans):
        outcomes, parts = zip(*done[i * len(blocks) : (i + 1) * len(blocks)], strict=True)
        series = {
            key: Series(first.times, np.hstack([part[key].draws for part in parts]))
            for key, first in parts[0].items()
        }
        rebound = find_rebound(series, runner.limits, plan, runner.initial.end)
        scenarios[plan] = Scenario(plan, joined(outcomes), series, rebound)
    return scenarios


def _few_draws(draws: int, probability: float) -> list[str]:
    needed = math.ceil(_FEWEST_ALLOWED / (1 - probability) - 1e-6)
    if draws == 1 or draws >= needed:
        return []
    return [
        f"{draws:,} draws are too few to tell whether the limits hold with a probability of "
        f"{100 * probability:g}%. Use {needed:,} or more."
    ]

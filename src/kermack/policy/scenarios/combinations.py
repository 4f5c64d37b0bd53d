"""Every combination of a study's measures, each on its own dates, for a reader to switch among."""

from dataclasses import dataclass, replace

from kermack.policy.scenarios.decision import Decision, Scenario, in_detail
from kermack.policy.scenarios.plans import BASELINE, Calendar, allowed_combinations

_MOST_SWITCHES = 6


@dataclass(frozen=True)
class Combinations:
    """The scenario for each set of the measures in `switched`; any others are as in `asked`.

    `asked` is the comparison that the study asks for: its first under `compare`, or else all its
    measures together, as far as they allow one another.
    """

    asked: frozenset[str]
    switched: list[str]
    scenarios: dict[frozenset[str], Scenario]

    def named(self) -> dict[str, Scenario]:
        return {" + ".join(x.plan.measures) or BASELINE: x for x in self.scenarios.values()}


def combine(decision: Decision, threads: int | None) -> Combinations:
    """Runs the combinations on the draws of the scenarios, so that their figures agree."""
    measures, initial = decision.measures, decision.initial
    calendar = Calendar(measures, initial.timeline, initial.origin, initial.end)
    names = calendar.plan(measures.by_name).measures
    asked: list[str] = []
    for key in next(iter(decision.settings.compare.values()), names):
        if key in names and measures.clash([*asked, key]) is None:
            asked.append(key)
    chosen = decision.choice.plan.measures if decision.choice else []
    first = list(dict.fromkeys([*asked, *chosen, *names]))[:_MOST_SWITCHES]
    switched = [key for key in names if key in first]
    fixed = [key for key in asked if key not in switched]
    sets = ([*fixed, *keys] for keys in allowed_combinations(switched, measures))
    plans = {frozenset(keys): calendar.plan(keys) for keys in sets if measures.clash(keys) is None}
    done = {scenario.plan: scenario for scenario in decision.scenarios.values()}
    for plan in plans.values():
        if plan not in done:
            # One at a time, keeping only the quantiles: the draws of all would fill the memory.
            scenario = in_detail(decision.runner, [plan], threads, None)[plan]
            done[plan] = replace(
                scenario, series={k: x.first(1) for k, x in scenario.series.items()}
            )
    return Combinations(frozenset(asked), switched, {k: done[plan] for k, plan in plans.items()})

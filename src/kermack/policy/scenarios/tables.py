"""A decision as tables of numbers."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from kermack.forecast.capacity import spread
from kermack.policy.scenarios.decision import Decision, Scenario
from kermack.policy.scenarios.plans import BASELINE, Plan
from kermack.policy.scenarios.runner import Outcome

EXCEEDANCE = "chance of a breach"
_ENDS = ("lower", "estimate", "upper")


def outcomes_of(decision: Decision, outcome: Outcome) -> Iterator[tuple[str, np.ndarray]]:
    """Each quantity by draw, under its name in the table."""
    yield from zip((f"peak of {key}" for key in decision.peaks), outcome.peaks, strict=True)
    yield from zip((f"days over {key}" for key in decision.limits), outcome.days_over, strict=True)
    yield from zip(decision.totals, outcome.totals, strict=True)


def cost_of(outcome: Outcome) -> np.ndarray:
    """The mean, which is what plans are ranked by, between the 2.5% and 97.5% points."""
    low, _, high = spread(outcome.cost)
    return np.array([low, outcome.mean_cost, high])


def comparison(decision: Decision, scenarios: Mapping[str, Scenario] | None = None) -> pd.DataFrame:
    """Each outcome of each scenario, and what it averts against the baseline, draw by draw."""
    baseline, rows = decision.scenarios[BASELINE].outcome, []
    for title, scenario in (scenarios or decision.scenarios).items():
        outcome, head = scenario.outcome, {"scenario": title}
        if decision.limits:
            chances = dict(zip(_ENDS, _wilson_interval(outcome), strict=True))
            averted = baseline.risk - outcome.risk
            rows.append(head | {"outcome": EXCEEDANCE, **chances, "averted": averted})
        pairs = zip(outcomes_of(decision, outcome), outcomes_of(decision, baseline), strict=True)
        for (key, draws), (_, usual) in pairs:
            row = head | {"outcome": key} | dict(zip(_ENDS, spread(draws), strict=True))
            ends = ("averted_lower", "averted", "averted_upper")
            rows.append(row | dict(zip(ends, spread(usual - draws), strict=True)))
        rows.append(head | {"outcome": "cost"} | dict(zip(_ENDS, cost_of(outcome), strict=True)))
    values = ["estimate", "lower", "upper", "averted", "averted_lower", "averted_upper"]
    return pd.DataFrame(rows, columns=["scenario", "outcome", *values])


def _wilson_interval(outcome: Outcome) -> tuple[float, float, float]:
    """The risk, within Wilson's (1927) 95% confidence interval for its Monte Carlo error."""
    risk, draws = outcome.risk, outcome.draws
    if draws == 1:
        return risk, risk, risk
    z2_over_n = 1.96**2 / draws
    half_width = np.sqrt(z2_over_n * risk * (1 - risk) + z2_over_n**2 / 4)
    low, high = (risk + z2_over_n / 2 + np.array([-half_width, half_width])) / (1 + z2_over_n)
    return min(risk, max(low, 0.0)), risk, max(risk, min(high, 1.0))


def ranking(decision: Decision) -> list[tuple[Plan, Outcome]]:
    """The plans tried: those that keep the limits by cost, then the others by their risk."""

    def order(tried: tuple[Plan, Outcome]) -> tuple[float, ...]:
        plan, outcome = tried
        if plan in decision.passed:
            return 0, outcome.rounded_cost, outcome.risk
        return 1, round(outcome.risk, 2), float(outcome.days_over.mean()), outcome.mean_cost

    return sorted(decision.tried.items(), key=order)


def search_table(decision: Decision) -> pd.DataFrame:
    timeline = decision.initial.timeline
    peaks = [f"peak of {key}" for key in decision.peaks]
    columns = ["measures", "start", "cost", EXCEEDANCE, "keeps limits", *peaks, *decision.totals]
    rows: list[list[Any]] = [
        [
            " + ".join(plan.measures) or BASELINE,
            None if plan.start is None else timeline.moment(plan.start),
            outcome.mean_cost,
            outcome.risk,
            plan in decision.passed,
            *(spread(draws)[1] for draws in (*outcome.peaks, *outcome.totals)),
            outcome.draws,
        ]
        for plan, outcome in ranking(decision)
    ]
    return pd.DataFrame(rows, columns=[*columns, "draws"])


def choice_summary(decision: Decision) -> dict[str, Any] | None:
    choice, moment = decision.choice, decision.initial.timeline.moment
    if choice is None or decision.chosen is None:
        return None
    scenario = decision.scenarios[decision.chosen]
    facts: dict[str, Any] = {
        "measures": {
            key: {"start": moment(start), "end": moment(end) if math.isfinite(end) else None}
            for key, start, end in choice.plan.windows
        },
        "last_start": None if choice.last_start is None else moment(choice.last_start),
        "cost": scenario.outcome.mean_cost,
        "probability": 1 - scenario.outcome.risk,
        "probability_on_fresh_draws": 1 - scenario.outcome.risk,
    }
    if (rebound := scenario.rebound) is not None:
        facts["afterwards"] = {
            "since": moment(rebound.since),
            "until": moment(rebound.until),
            "chance_of_a_wave": rebound.chance,
            "chance_of_a_breach": rebound.risk,
        }
    return facts

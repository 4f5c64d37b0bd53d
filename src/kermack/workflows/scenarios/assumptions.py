"""What a decision rests on, for a reader who has not seen the study."""

from collections.abc import Callable

import pandas as pd

from kermack.forecast.capacity import spread
from kermack.model.formulas.expressions import ONE, Expression, evaluate
from kermack.policy.contacts import UNDIVIDED
from kermack.policy.fitted import fitted_period
from kermack.policy.measures import Measure
from kermack.policy.origin import drawn_effects
from kermack.policy.scenarios.decision import Decision
from kermack.report import words
from kermack.report.page import Section
from kermack.specification import Specification
from kermack.workflows.scenarios.baseline import baseline_assumption
from kermack.workflows.scenarios.findings import capital, period


def assumptions_section(specification: Specification, decision: Decision, fitted: bool) -> Section:
    measures, initial = decision.measures, decision.initial
    walks = [walk.name for walk in initial.space.walks]
    sources = [
        *["the fitted parameters" if fitted else "the parameters"] * bool(initial.space.priors),
        *[f"further change in the time-varying {words.listed(walks or [''])}"] * bool(walks),
        *["how well the measures work"] * bool(measures.effects.uncertain),
        *["noise in the reports that triggers read"] * bool(measures.effects.reports),
        *["demographic stochasticity (chance in who is infected)"] * initial.dynamics.is_stochastic,
        *["noise in reporting"] * bool(decision.limits.keys() & specification.model.observations),
    ]
    paragraphs = [
        _basis(decision, fitted),
        baseline_assumption(specification, initial, "measures"),
    ]
    if sources and initial.draws > 1:
        paragraphs.append(
            f"Chances and prediction intervals come from {initial.draws:,} possible futures, which "
            f"allow for {words.listed(sources)}. They do not allow for the model being wrong."
        )
    else:
        paragraphs.append("Every value is taken as known, so the results show no uncertainty.")
    if sum(bool(measure.cuts) for measure in measures.declared.values()) > 1:
        apart = [m.label for m in measures.declared.values() if m.cuts and m.multiplies]
        but = f" The cut from {words.listed(apart)} comes on top of that." if apart else ""
        paragraphs.append(f"Where measures cut the same contacts, the strongest counts.{but}")
    pairs = [sorted(measures.declared[key].label for key in pair) for pair in measures.exclusions]
    if clashes := [" with ".join(pair) for pair in sorted(pairs) if len(pair) == 2]:
        paragraphs.append(f"Never combined: {'; '.join(clashes)}.")
    size = _Sizes(decision)
    rows = [
        {
            "Measure": capital(measure.label),
            "Effect": _effect(specification, measure, size),
            "When": _when(decision, measure),
            "Compliance": size.share(measure.compliance),
            "Cost a day": "Not counted"
            if measure.name in measures.fitted
            else size.amount(measure.cost),
        }
        for measure in measures.declared.values()
    ]
    tables = [pd.DataFrame(rows)]
    if (table := measures.table) is not UNDIVIDED:
        shares = [f"{share:.0%}" for share in table.people / table.people.sum()]
        columns = {"Ages": list(table.groups), "Share of people": shares}
        for key, weight in table.weights.items():
            weighed = "" if weight is ONE else f" (weight {size.amount(weight)})"
            columns[f"Contacts: {key}{weighed}"] = list(map(words.amount, table.contacts[key]))
        tables.append(pd.DataFrame(columns))
    return Section("What the decision assumes", paragraphs, tables=tables)


def _basis(decision: Decision, fitted: bool) -> str:
    """Where the effects come from."""
    assumed = "are assumptions of the study. They were not learned from data, and the advice is "
    assumed += "only as good as they are."
    labels = [measure.label for measure in decision.measures.fitted.values()]
    if not labels:
        return f"Each measure is an intervention. Its effects and costs below {assumed}"
    told = f"Every scenario, the baseline too, has {words.listed(labels)} unless it says otherwise."
    if not fitted:
        return f"{told} All effects and costs below {assumed}"
    return (
        f"{told} Where such an effect is uncertain it was estimated from the data, and a measure "
        "that lifts or repeats it has the same estimate. It holds whatever else changed at that "
        f"time, and need not be the same a second time. Other effects and all costs {assumed}"
    )


class _Sizes:
    """An effect as a number, or as the range that holds 95% of its draws."""

    def __init__(self, decision: Decision) -> None:
        initial = decision.initial
        self._values = initial.space.values_at(initial.inputs, initial.times[1:2])
        self._values |= drawn_effects(initial, decision.measures.effects)

    def amount(self, effect: Expression) -> str:
        return self._range(effect, words.amount)

    def share(self, effect: Expression) -> str:
        return self._range(effect, lambda value: f"{100 * value:.{2 if value < 0.99 else 3}g}%")

    def _range(self, effect: Expression, shown: Callable[[float], str]) -> str:
        low, _, high = map(shown, spread(evaluate(effect, self._values)))
        return low if low == high else f"{low} to {high}"


def _effect(specification: Specification, measure: Measure, size: _Sizes) -> str:
    declared, stated = specification.measures.declared, measure.stated
    parts = [f"lifts {declared[key].label}" for key in measure.lifts]
    cuts = {key: size.share(cut) for key, cut in measure.cuts.items()}
    if isinstance(stated.get("cut"), dict):
        parts.append("cuts contacts: " + ", ".join(map(" ".join, cuts.items())))
    elif cuts:
        parts.append(f"cuts infection everywhere by {next(iter(cuts.values()))}")
    if measure.reach is not None:
        parts.append(f"reaches {size.share(measure.reach)} of transmission")
    label = specification.label
    parts += [f"multiplies {label(k)} by {size.amount(x)}" for k, x in measure.factors.items()]
    parts += [f"sets {label(k)} to {size.amount(x)}" for k, x in measure.values.items()]
    if measure.doses is not None:
        parts.append(f"protects {size.amount(measure.doses)} people a day")
    ages = [f"ages {stated['ages']}"] if "ages" in stated else []
    if who := [*ages, *stated.get("groups", [])]:
        parts.append(f"for {', '.join(who)}")
    return capital("; ".join(parts))


def _when(decision: Decision, measure: Measure) -> str:
    if measure.name in decision.measures.fitted:
        start, end = fitted_period(measure, decision.initial.timeline)
        return capital(f"{period(decision, start, end)}, in every scenario")
    scenario = decision.scenarios[measure.name]
    window = next((w for w in scenario.plan.windows if w[0] == measure.name), None)
    if window is None:
        return "Not within the horizon"
    text = period(decision, *window[1:])
    if measure.trigger is not None:
        text += f", on when {measure.stated['on']}"
        text += f", off when {measure.stated['off']}" if "off" in measure.stated else ""
    return capital(text + (f"; takes hold over {measure.ramp:g} days" if measure.ramp else ""))

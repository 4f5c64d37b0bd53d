"""Builds every intervention into one model, in which a run's inputs switch each on and off.

All scenarios thus run the same program with common random numbers. What the measures do is worked
out once a day, in accumulators that the rates read.
"""

import math
from dataclasses import dataclass, replace

from kermack.errors import KermackError
from kermack.model.formulas.expressions import ONE, TIME, Expression, apply, name, substitute
from kermack.model.model import Model, Parameter
from kermack.policy.application import MeasureWriter
from kermack.policy.fitted import level_name
from kermack.policy.measures import Measure, Measures

# The days from one recorded time to the next, which the recording supplies.
NEXT_DAYS = name("days to come")


@dataclass(frozen=True)
class SwitchedModel:
    """A model with a switch for each intervention.

    `model` has further parameters: the uncertain effects, then each measure's start and end.

    `factor` is the share of the usual contacts that is left. The recording supplies `levels`,
    which say how far each fitted measure is in force from then on.
    """

    model: Model
    accumulators: dict[str, Expression]
    in_force: dict[str, Expression]
    factor: Expression
    levels: dict[str, Measure]


def with_switches(model: Model, measures: Measures) -> SwitchedModel:
    return _SwitchBuilder(model, measures).build()


class _SwitchBuilder:
    def __init__(self, model: Model, measures: Measures) -> None:
        self.model, self.measures = model, measures
        self.accumulators: dict[str, Expression] = {}
        self._daily: dict[Expression, Expression] = {}
        # The fit's own parameter will not do, since an end may have been moved since.
        self.levels = {key: name(f"level of {key}") for key in measures.fitted}
        self.in_force = {key: self._switch(x) for key, x in measures.by_name.items()}

    def daily(self, formula: Expression) -> Expression:
        """A name for `formula` as it is at the start of each day."""
        if formula.arguments and formula not in self._daily:
            self._daily[formula] = name(f"daily {len(self._daily)}")
            self.accumulators[self._daily[formula].value] = formula
        return self._daily.get(formula, formula)

    def _switch(self, measure: Measure) -> Expression:
        start, end = (name(f"{bound} of {measure.name}") for bound in ("start", "end"))
        now, state = TIME + 1e-6, name(f"in force {measure.name}")
        wanted = ONE
        if measure.trigger is not None:
            on, off = (x and self._holds(x) for x in measure.trigger)
            assert on is not None
            wanted = on if off is None else apply("ifelse", state, apply("max", on, 1 - off), on)
        has_begun, goes_on = apply("at_most", start, now), apply("less", now, end)
        self.accumulators[state.value] = has_begun * goes_on * wanted
        return state

    def _holds(self, condition: Expression) -> Expression:
        levels = {level_name(key): level for key, level in self.levels.items()}
        resolved = self.measures.effects.written_out(condition, self.model)
        return 1 - apply("equal", substitute(resolved, levels), 0)

    def _strength(self, measure: Measure) -> Expression:
        level = state = self.in_force[measure.name]
        if measure.ramp:
            days = name(f"days of {measure.name}")
            self.accumulators[days.value] = state * (days + NEXT_DAYS)
            level = state * apply("min", 1, (days - 0.5 * NEXT_DAYS) / measure.ramp)
        return self.daily(level * measure.compliance)

    def build(self) -> SwitchedModel:
        measures, effects = self.measures, self.measures.effects
        if list(self.model.compartments) != list(effects.model.compartments):
            cause = "scenarios cannot start from a fit that joins several outbreaks."
            raise KermackError(cause, "Fit the one that the measures are for.")
        strength = {key: self._strength(x) for key, x in measures.by_name.items()}
        for key, measure in measures.fitted.items():
            lifted = (1 - strength[k] for k, x in measures.by_name.items() if key in x.lifts)
            left = math.prod(lifted, start=self.levels[key])
            strength[key] = self.daily(left * measure.compliance)
        bounds = {
            key: Parameter(key, 0.0, measure.place)
            for measure in measures.by_name.values()
            for key in (f"start of {measure.name}", f"end of {measure.name}")
        }
        parameters = self.model.parameters | effects.beyond(self.model) | bounds
        writer = MeasureWriter(measures, strength, self.daily)
        altered, factor = writer.write(effects.document, parameters, {})
        levels = {self.levels[key].value: x for key, x in measures.fitted.items()}
        altered = replace(altered, parameters=parameters)
        return SwitchedModel(altered, self.accumulators, self.in_force, factor, levels)

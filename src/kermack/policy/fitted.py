"""Measures that are part of the model, so that a fit estimates their effects.

Each gets a parameter that steps from 0 to 1 and back on its dates. Its uncertain sizes become
parameters too, under names such as `lockdown.cut`.
"""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import date, timedelta
from typing import Any

import numpy as np

from kermack.errors import KermackError
from kermack.model.delays.ranges import Ranges
from kermack.model.formulas.expressions import name, names_in
from kermack.model.language.build import Changes, build_unstratified
from kermack.model.language.document import Document
from kermack.model.model import Model, Parameter
from kermack.model.strata.expansion import with_strata
from kermack.model.timeline import Moment, Timeline
from kermack.policy.application import MeasureWriter
from kermack.policy.effects import range_remedy
from kermack.policy.measures import Measure, Measures

_LONGEST_RAMP = 1000
_ENDING = ("end", "days")
_NOT_FITTED = ("label", "cost", "excludes", "fitted")


def level_name(key: str) -> str:
    """The parameter that says how far a fitted measure is in force."""
    return f"{key} in force"


def fitted_model(measures: Measures) -> Model:
    """The study's model with its fitted measures."""
    effects = measures.effects
    if not measures.fitted:
        return effects.model
    model = with_fitted(measures, effects.document, {})
    sizes = {x for measure in measures.fitted.values() for x in _own_labels(measure)}
    ranges = Ranges(effects.model, {})
    for formula, most, label, place in effects.ranges:
        if any(f"{label}.".startswith(size) for size in sizes):
            drawn = ranges.draws(formula)
            if (wrong := drawn[(drawn < 0) | (drawn > most)]).size:
                bounds = "low=0, high=1" if most == 1 else "low=0"
                remedy = f"{range_remedy(most)} A prior can be truncated with {bounds}."
                raise KermackError(f"{label} can be {wrong[0]:.4g}.", remedy, place)
    return model


def _own_labels(measure: Measure) -> list[str]:
    owners = measure.name, measure.stated.get("repeats", measure.name)
    return [f"{owner}.{key}." for owner in owners for key in measure.stated if key != "cost"]


def with_fitted(measures: Measures, document: Document, first: Changes) -> Model:
    """The model of `document`, with the changes in `first` and then the fitted measures."""
    effects, fitted = measures.effects, measures.fitted
    if not fitted:
        model, strata = build_unstratified(document, first)
        return model if strata is None else with_strata(model, strata)
    levels = [_level(effects.document, x, effects.model.time_unit) for x in fitted.values()]
    sizes = []
    for x in fitted.values():
        weights = measures.table.weights.values() if x.cuts else ()
        parts = x.compliance, x.reach, x.doses, *weights
        sizes += [*x.cuts.values(), *x.factors.values(), *x.values.values(), *filter(None, parts)]
    used = names_in(*sizes)
    parameters = {key: x for key, x in effects.uncertain.items() if key in used}
    parameters |= {level.name: level for level in levels}
    strength = {key: name(level_name(key)) * x.compliance for key, x in fitted.items()}
    return MeasureWriter(measures, strength).write(document, parameters, first)[0]


def _level(document: Document, measure: Measure, unit: float) -> Parameter:
    def refuse(key: str, cause: str, remedy: str) -> KermackError:
        return document.error(("measures", measure.name, key), cause, remedy)

    start, end = measure.start, measure.end
    if measure.trigger is not None:
        remedy = "Give the start and end that it had, and add a measure that repeats it with on."
        raise refuse("on", "a fitted measure cannot have a trigger.", remedy)
    if measure.lifts:
        remedy = f"Give '{measure.lifts[0]}' an end instead."
        raise refuse("lifts", "a fitted measure cannot lift another.", remedy)
    if start is None and (measure.ramp or measure.days):
        key = "ramp" if measure.ramp else "days"
        raise refuse(key, f"a fitted measure needs a start for its {key}.", "Add start.")
    if start is not None and end is not None and type(start) is not type(end):
        cause = "a fitted measure cannot mix a date with a number."
        raise refuse("end", cause, "Give its start and its end in the same way.")
    for key, days, most in (("ramp", measure.ramp, _LONGEST_RAMP), ("days", measure.days, 1e6)):
        if days and days > most:
            raise refuse(key, f"{key} can be {most:,.0f} days at most.", "Shorten it.")
    value, steps = _steps(measure, unit)
    return Parameter(level_name(measure.name), value, measure.place, tuple(steps))


def _steps(measure: Measure, unit: float) -> tuple[float, list[tuple[Moment, float]]]:
    """A measure's level at first, and its steps. A ramp rises day by day, as in a scenario."""
    start, end = measure.start, measure.end
    if start is None:
        return 1.0, [] if end is None else [(end, 0.0)]

    def after(days: float) -> Any:
        return start + (timedelta(math.ceil(days)) if isinstance(start, date) else days / unit)  # type: ignore[operator]

    end = after(measure.days) if measure.days else end
    rising = range(math.ceil(measure.ramp - 0.5))
    steps = [(after(day), (day + 0.5) / measure.ramp) for day in rising]
    steps.append((after(len(rising)), 1.0))
    return 0.0, steps if end is None else [*(x for x in steps if x[0] < end), (end, 0.0)]


def level_from(measure: Measure, timeline: Timeline, times: np.ndarray) -> np.ndarray:
    """How far a fitted measure is in force just after each of `times`."""
    first, steps = _steps(measure, timeline.unit)
    knots = [timeline.time(moment, measure.place) for moment, _ in steps]
    return np.array([first, *(x for _, x in steps)])[np.searchsorted(knots, times + 1e-6)]


def fitted_period(measure: Measure, timeline: Timeline) -> tuple[float, float]:
    """The times at which a fitted measure starts and ends; the end is infinite if it has none."""
    steps = _steps(measure, timeline.unit)[1]
    start = 0.0 if measure.start is None else timeline.time(measure.start, measure.place)
    ends = (timeline.time(moment, measure.place) for moment, level in steps if not level)
    return start, next(ends, math.inf)


def _began_before(measures: Measures, timeline: Timeline, end: float) -> Iterator[Measure]:
    """The measures that start before `end`, of which the study does not say if they are fitted."""
    for measure in measures.by_name.values():
        # A date that cannot be placed is an error of the scenarios, and need not stop a fit.
        can_be_placed = timeline.start is not None or not isinstance(measure.start, date)
        is_open = "fitted" not in measure.stated and not measure.trigger and not measure.lifts
        if not is_open or measure.start is None or not can_be_placed:
            continue
        if timeline.time(measure.start) < end - 1e-9:
            yield measure


def with_estimable_fitted(
    document: Document, measures: Measures, timeline: Timeline, end: float
) -> Document:
    """The study, marked so that each uncertain cut that began before `end` is fitted.

    The mark is saved with a fit, which so keeps its unknowns.
    """
    parameters = measures.effects.model.parameters | measures.effects.uncertain

    def is_estimated(key: str) -> bool:
        known = all(isinstance(x, float) for x in parameters[key].values)
        return not known or parameters[key].drift is not None

    for measure in _began_before(measures, timeline, end):
        if any(map(is_estimated, names_in(*measure.cuts.values()))):
            document = _with_entry(document, measure.name, {"fitted": True})
    return document


def left_out(measures: Measures, timeline: Timeline, end: float) -> dict[str, str]:
    """A warning for each measure that began before `end`, and that is not fitted."""
    return {
        measure.name: (
            f"The measure '{measure.name}' starts before {timeline.label(end)}, but is not part of "
            "the model up to then, and scenarios apply it from then. If it was already in force, "
            "the fitted rates include its effect and it is counted twice: give it fitted = true."
        )
        for measure in _began_before(measures, timeline, end)
    }


def _with_entry(document: Document, key: str, entry: Mapping[str, Any]) -> Document:
    """A copy with keys added to a measure, in which every line keeps its place."""
    section = document.content.get("measures", {})
    section = section | {key: section.get(key, {}) | dict(entry)}
    return replace(document, content=document.content | {"measures": section})


def with_fitted_of(document: Document, measures: Measures, *, fill: bool) -> Document:
    """`document`, in which the fitted ones of `measures` are fitted too.

    With `fill`, whatever it does not say of them is as it was.
    """
    for key in measures.fitted:
        before = measures.effects.document.content["measures"][key]
        given = document.content.get("measures", {}).get(key, {} if fill else None)
        if isinstance(given, dict):
            dropped = _ENDING if given.keys() & set(_ENDING) else ()
            kept = {k: x for k, x in before.items() if fill and k not in dropped}
            document = _with_entry(document, key, kept | {"fitted": True} | given)
    if not fill or not measures.fitted:
        return document
    section = document.content["measures"]
    content = document.content | {"measures": {k: section[k] for k in measures.fitted} | section}
    return replace(document, content=content)


def with_usual_scenarios(document: Document, measures: Measures) -> Document:
    """The study with measures that lift each fitted one, or repeat it if it has an end."""
    for key, measure in measures.fitted.items():
        if measure.end is None and measure.days is None:
            entry = {"lifts": key, "label": f"lifting {measure.label}"}
            document = _with_entry(document, f"{key}_lifted", entry)
        else:
            entry = {"repeats": measure.stated.get("repeats", key)}
            entry["label"] = f"{measure.label} again"
            document = _with_entry(document, f"{key}_again", entry)
    return document


def fitted_entries(measures: Measures) -> dict[str, Any]:
    """What a fit depends on among the measures and the contacts."""
    entries = {
        key: {k: x for k, x in measure.stated.items() if k not in _NOT_FITTED}
        for key, measure in measures.fitted.items()
    }
    cuts = any(measure.cuts for measure in measures.fitted.values())
    contacts = measures.effects.document.content.get("contacts") if cuts else None
    return json.loads(json.dumps({"measures": entries, "contacts": contacts}, default=str))


def check_past_kept(now: Measures, then: Measures, timeline: Timeline, origin: float) -> None:
    """Refuses measures that would have made another fit than those of `then` did up to `origin`."""
    document, new, old = now.effects.document, fitted_entries(now), fitted_entries(then)
    for key in (x for x in now.fitted if x not in then.fitted):
        cause = f"'{key}' was not part of the fit."
        raise document.error(("measures", key, "fitted"), cause, "Fit the study again.")
    for key, before in then.fitted.items():
        if key not in now.fitted:
            remedy = f'Keep it. To end it, give it an end, or add a measure with lifts = "{key}".'
            raise document.error(("measures", key), f"'{key}' is part of the fit.", remedy)
        mine, theirs = new["measures"][key], old["measures"][key]
        for changed in sorted((mine.keys() | theirs.keys()) - set(_ENDING)):
            if mine.get(changed) != theirs.get(changed):
                cause = f"the {changed} of '{key}' is not as it was in the fit."
                remedy = f'Fit again, or add a measure with lifts = "{key}" or repeats = "{key}".'
                raise document.error(("measures", key, changed), cause, remedy)
        ends = [min(fitted_period(x, timeline)[1], origin) for x in (now.fitted[key], before)]
        if abs(ends[0] - ends[1]) > 1e-6:
            day = timeline.label(origin)
            cause = f"this changes when '{key}' was in force before {day}, where the data end."
            remedy = (
                f'Fit again, or from {day} on use an end, lifts = "{key}" or repeats = "{key}".'
            )
            raise document.error(
                ("measures", key, "days" if "days" in mine else "end"), cause, remedy
            )
    if new["contacts"] != old["contacts"]:
        cause = "the contacts are not as they were in the fit, whose measures cut them."
        raise document.error(("contacts",), cause, "Fit the study again.")
    if [x for x in now.fitted if x in then.fitted] != list(then.fitted):
        cause = "the fitted measures are not in the order that they had in the fit."
        raise document.error(("measures",), cause, f"Order them as {', '.join(then.fitted)}.")

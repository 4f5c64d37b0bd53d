"""Reads [parameters]: fixed, estimated, stepped, drifting, seasonal or following a covariate."""

import math
import re
from dataclasses import replace
from datetime import date
from typing import Any, Literal

from pydantic import BaseModel, Field

from kermack.errors import suggest
from kermack.model.formulas.expressions import Expression, apply, name, names_in, number
from kermack.model.formulas.groups import Cell, Strata
from kermack.model.formulas.parser import NAME, head_of, parse, parse_call
from kermack.model.language.document import Document, Keys
from kermack.model.language.group_values import read_by_group
from kermack.model.language.parameters import read_entry, read_formula, read_moment
from kermack.model.language.parent_values import Parents
from kermack.model.language.seasons import SplineEntry, WeekdaysEntry, listed, periodic_spline
from kermack.model.parameters import Drift, FormulaValue, Parameter, Value
from kermack.model.pooling.conditional import ConditionalPrior
from kermack.model.priors import FAMILIES, bound_arguments, check_numbers
from kermack.model.timeline import TIME_UNITS

# The time of a step is a formula if it starts with a name.
_NAMED_TIME = rf"\s*{NAME}.*"

Formulas = dict[str, tuple[Keys, Expression]]


class _ParameterEntry(BaseModel, extra="forbid"):
    value: Any
    steps: dict[Any, Any] = {}
    drift: Any = None
    every: int = Field(7, gt=0)
    scale: Literal["log", "logit"] = "log"
    between: Literal["linear", "constant"] = "linear"


class _Covariate(BaseModel, extra="forbid"):
    column: str


class _SeriesEntry(BaseModel, extra="forbid"):
    """A covariate's values by time, or by group or outbreak and then by time."""

    series: dict[Any, Any] = Field(min_length=1)
    between: Literal["linear", "constant"] = "linear"
    source: str = "the values in the study"


def read_parameters(
    document: Document, strata: Strata | None, derived: Formulas
) -> tuple[dict[str, Parameter], Formulas, set[str]]:
    """The parameters, the entries that are formulas, and the parameters that others depend on."""
    reader, formulas = _ParameterReader(document, strata), Formulas()
    for key, entry in document.content.get("parameters", {}).items():
        keys = ("parameters", key)
        if strata is None:
            formula = reader.read(keys, entry, ())
        else:
            entry = _spelt_by_group(document, strata, key, entry)
            formula = read_by_group(document, strata, keys, entry, reader.read)
        if key not in reader.parameters:
            formulas[key] = keys, formula
    known = {key: formula for key, (_, formula) in (formulas | derived).items()}
    parents = Parents(document, strata, reader.parameters, reader.origins, known)
    parameters = {key: parents.parameter(key) for key in reader.parameters}
    parents.check_arguments()
    parameters = {key: _with_drift_checked(parents, p) for key, p in parameters.items()}
    return parameters, formulas, parents.named


def _spelt_by_group(document: Document, strata: Strata, key: str, entry: Any) -> Any:
    """An entry that is each group's own without saying so, as one that says so."""
    series = entry.get("series") if isinstance(entry, dict) else None
    if isinstance(series, dict) and all(isinstance(x, dict) for x in series.values()):
        for dimension in strata.dimensions:
            if series.keys() >= set(dimension.labels):
                return {label: entry | {"series": series[label]} for label in dimension.labels}
    if _is_pooled_over_groups(document, key, entry):
        for dimension in reversed(strata.dimensions):
            entry = {dimension.name: entry}
    return entry


def _is_pooled_over_groups(document: Document, key: str, entry: Any) -> bool:
    """Whether a rate's prior names estimated parameters that serve nothing else.

    One value for everybody could tell nothing about them, so a value for each group is meant.
    """
    content = document.content
    text = entry.get("value") if isinstance(entry, dict) else entry
    fit = content["fit"] if isinstance(content.get("fit"), dict) else {}

    def words(*parts: Any) -> set[str]:
        return set(re.findall(NAME, str(parts)))

    def formulas(*sections: str) -> set[str]:
        return words(*(list(content.get(section, {}).values()) for section in sections))

    if not isinstance(text, str) or head_of(text) not in FAMILIES or key in words(fit.get("own")):
        return False
    parents = words(re.sub(rf"{NAME}\s*[(=]", "", text)) & content["parameters"].keys()
    plain = [x for x in content["parameters"].values() if head_of(str(x)) not in FAMILIES]
    dynamics = formulas("flows", "derived") | words(*(x for x in plain if isinstance(x, str)))
    others = formulas("observe", "initial", "counters")
    return bool(parents - dynamics - others) and key in dynamics - others


class _ParameterReader:
    """Reads entries one by one. `origins` holds the keys and the group of each parameter."""

    def __init__(self, document: Document, strata: Strata | None) -> None:
        self.document, self.strata = document, strata
        self.parameters: dict[str, Parameter] = {}
        self.origins: dict[str, tuple[Keys, Cell]] = {}

    def read(self, keys: Keys, entry: Any, cell: Cell) -> Expression:
        """Declares the parameters of an entry, and returns its formula in terms of them."""
        document, key = self.document, self.strata.named(keys[1], cell) if self.strata else keys[1]

        def declare(label: str, value: Value, **fields: Any) -> Expression:
            self.parameters[label] = Parameter(label, value, document.place(*keys), **fields)
            self.origins[label] = keys, cell
            return name(label)

        def part(label: str, at: Keys, given: Any) -> Expression:
            value = _read_value(document, at, given)
            return value.formula if isinstance(value, FormulaValue) else declare(label, value)

        if not isinstance(entry, dict):
            return part(key, keys, entry)
        if "series" in entry:
            value, fields = _read_series(document, keys, entry)
            return declare(key, value, **fields)
        if "column" in entry:
            return declare(key, math.nan, column=document.validate(_Covariate, entry, *keys).column)
        if "weekdays" in entry:
            return declare(key, 1.0, weekdays=_read_weekdays(document, keys, entry))
        if "spline" in entry:
            spline = document.validate(SplineEntry, entry, *keys)
            spline.check(document, keys)
            given = enumerate(listed(entry, "spline"), 1)
            heights = [part(f"{key}[{i}]", (*keys, "spline"), x) for i, x in given]
            return periodic_spline(heights, read_formula(document, keys, spline.period))
        table = document.validate(_ParameterEntry, entry, *keys)
        if table.steps and table.drift is not None:
            remedy = "Use two parameters, one stepped and one drifting, and multiply them."
            raise document.error(keys, f"'{key}' has both steps and drift.", remedy)
        drift, at = (
            _read_drift(document, keys, table),
            {x: (*keys, "steps", str(x)) for x in table.steps},
        )
        if not any(re.fullmatch(_NAMED_TIME, str(moment)) for moment in table.steps):
            steps = tuple(
                (read_moment(document, at[moment], moment), _read_value(document, at[moment], x))
                for moment, x in table.steps.items()
            )
            start = _read_value(document, (*keys, "value"), table.value)
            return declare(key, start, steps=steps, drift=drift)
        formula = part(f"{key}[before]", (*keys, "value"), table.value)
        for moment, given in table.steps.items():
            is_before = apply("less", name("t"), _step_time(document, at[moment], str(moment)))
            formula = apply(
                "ifelse", is_before, formula, part(f"{key}[{moment}]", at[moment], given)
            )
        return formula


def _step_time(document: Document, keys: Keys, moment: str) -> Expression:
    """The time of a step, in a parameter that has one or more steps at an estimated time."""
    known = document.content["parameters"] | document.content.get("derived", {})
    if re.fullmatch(_NAMED_TIME, moment):
        with document.reading(keys, moment):
            time = parse(moment)
        for key in names_in(time):
            if key not in known and key not in TIME_UNITS:
                cause = f"'{key}' is neither a parameter, a day number nor a date."
                remedy = (
                    f"Write it as 30 or as 2020-11-06, or name a parameter. {suggest(key, known)}"
                )
                raise document.error(keys, cause, remedy)
        return time
    if isinstance(found := read_moment(document, keys, moment), date):
        cause = "a step at a date cannot stand beside one whose time is a parameter."
        remedy = "Give its time as a number, or put it in a second parameter and multiply the two."
        raise document.error(keys, cause, remedy)
    return number(found)


def _read_series(document: Document, keys: Keys, entry: Any) -> tuple[float, dict[str, Any]]:
    table = document.validate(_SeriesEntry, entry, *keys)
    fields: dict[str, Any] = {"source": table.source}
    if all(isinstance(part, dict) for part in table.series.values()):
        return math.nan, fields | {"by_outbreak": True}
    steps = []
    for moment, value in table.series.items():
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
            cause = f"the value at {moment} cannot be {value!r:.60}."
            raise document.error(keys, cause, "Give a finite number.")
        steps.append((read_moment(document, keys, moment), float(value)))
    if len({type(moment) for moment, _ in steps}) > 1:
        raise document.error(keys, "the times mix dates and numbers.", "Use one or the other.")
    steps.sort()
    return steps[0][1], fields | {"steps": tuple(steps), "linear": table.between == "linear"}


def _read_weekdays(document: Document, keys: Keys, entry: Any) -> tuple[Value, ...]:
    document.validate(WeekdaysEntry, entry, *keys)
    weights = tuple(_read_value(document, keys, x) for x in listed(entry, "weekdays"))
    if len(weights) != 7:
        cause = f"weekdays has {len(weights)} values."
        raise document.error(keys, cause, "Give seven, from Monday on, or one prior for them all.")
    return weights


def _read_drift(document: Document, keys: Keys, table: _ParameterEntry) -> Drift | None:
    if table.drift is None:
        if idle := sorted(table.model_fields_set & {"every", "scale", "between"}):
            cause = f"'{idle[0]}' has no effect without drift."
            raise document.error(keys, cause, 'Remove it, or add drift = "halfnormal(0.05)".')
        return None
    sd = _read_value(document, (*keys, "drift"), table.drift)
    return Drift(sd, float(table.every), table.scale, table.between == "linear")


def _with_drift_checked(parents: Parents, parameter: Parameter) -> Parameter:
    """The parameter, if its drift and its weekdays suit the values that they can have."""
    document, keys, drift = parents.document, parents.origins[parameter.name][0], parameter.drift
    if weights := [parents.bounds(weight) for weight in parameter.weekdays]:
        lows, highs = zip(*weights, strict=True)
        if min(lows) < 0 or max(highs) == 0:
            remedy = 'Use positive numbers, or a prior such as "lognormal(median=1, sigma=0.3)".'
            raise document.error(keys, "weekdays' weights cannot be negative, or all 0.", remedy)
    if drift is None:
        return parameter
    if parents.bounds(drift.sd)[0] < 0:
        cause = "drift is a standard deviation and cannot be negative."
        raise document.error(keys, cause, 'Use a number or a prior such as "halfnormal(0.05)".')
    if drift.sd == 0:
        return replace(parameter, drift=None)
    low, high = parents.bounds(parameter.value)
    ceiling = 1 if drift.scale == "logit" else math.inf
    if low < 0 or high > ceiling or (low == high and low in (0, ceiling)):
        inside = "between 0 and 1" if drift.scale == "logit" else "above 0"
        cause = f"'{keys[-1]}' drifts on the {drift.scale} scale, so it must start {inside}."
        raise document.error(keys, cause, f"Give a value or a prior that lies {inside}.")
    return parameter


def _read_value(document: Document, keys: Keys, entry: Any) -> Value:
    if isinstance(entry, str) and head_of(entry) in FAMILIES:
        with document.reading(keys, entry):
            arguments, low, high = bound_arguments(call := parse_call(entry))
            if names_in(*arguments, low, high):
                check_numbers(call.head, arguments, low, high)
                return ConditionalPrior(call.head, tuple(arguments), low, high, entry.strip())
    value = read_entry(document, keys, entry)
    return FormulaValue(value, entry) if isinstance(value, Expression) else value

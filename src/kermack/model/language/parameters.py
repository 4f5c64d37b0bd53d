"""Reads one entry of [parameters]: fixed, estimated, stepped, drifting or following a column."""

import math
from contextlib import suppress
from datetime import date
from typing import Any, Literal

from pydantic import BaseModel, Field

from kermack.errors import suggest
from kermack.model.formulas.expressions import Expression, number
from kermack.model.formulas.parser import (
    FUNCTIONS,
    SPECIAL_FUNCTIONS,
    FormulaError,
    head_of,
    parse,
    parse_call,
)
from kermack.model.language.document import Document, Keys
from kermack.model.parameters import Drift, Parameter, Value
from kermack.model.priors import FAMILIES, Prior, prior_from
from kermack.model.timeline import Moment


class _ParameterEntry(BaseModel, extra="forbid"):
    value: Any
    steps: dict[Any, Any] = {}
    drift: Any = None
    every: int = Field(7, gt=0)
    scale: Literal["log", "logit"] = "log"
    between: Literal["linear", "constant"] = "linear"


class _Covariate(BaseModel, extra="forbid"):
    column: str


def read_formula(document: Document, keys: Keys, entry: Any) -> Expression:
    """An entry that is a number, or a formula in quotes."""
    if isinstance(entry, str):
        with document.reading(keys, entry):
            return parse(entry)
    if isinstance(entry, bool) or not isinstance(entry, int | float) or not abs(entry) < 1e300:
        cause = f"'{keys[-1]}' cannot be {entry!r:.60}."
        raise document.error(keys, cause, "Give a finite number, or a formula in quotes.")
    return number(entry)


def read_parameter(document: Document, keys: Keys, key: str, entry: Any) -> Parameter | Expression:
    """The parameter, or the formula where the entry defines it through other names."""
    if not isinstance(entry, dict):
        value = read_entry(document, keys, entry)
        if isinstance(value, Expression):
            return value
        return Parameter(key, value, document.place(*keys))
    if "column" in entry:
        column = document.validate(_Covariate, entry, *keys).column
        return Parameter(key, math.nan, document.place(*keys), column=column)
    table = document.validate(_ParameterEntry, entry, *keys)
    start = _read_value(document, (*keys, "value"), table.value)
    if table.steps and table.drift is not None:
        remedy = "Use two parameters, one stepped and one drifting, and multiply them."
        raise document.error(keys, f"'{key}' has both steps and drift.", remedy)
    steps = []
    for moment, given in table.steps.items():
        at = (*keys, "steps", str(moment))
        steps.append((read_moment(document, at, moment), _read_value(document, at, given)))
    drift = _drift(document, keys, table, start)
    return Parameter(key, start, document.place(*keys), tuple(steps), drift)


def _drift(document: Document, keys: Keys, table: _ParameterEntry, start: Value) -> Drift | None:
    if table.drift is None:
        if idle := sorted(table.model_fields_set & {"every", "scale", "between"}):
            cause = f"'{idle[0]}' has no effect without drift."
            raise document.error(keys, cause, 'Remove it, or add drift = "halfnormal(0.05)".')
        return None
    sd = _read_value(document, (*keys, "drift"), table.drift)
    if _bounds(sd)[0] < 0:
        cause = "drift is a standard deviation and cannot be negative."
        raise document.error(keys, cause, 'Use a number or a prior such as "halfnormal(0.05)".')
    if sd == 0:
        return None
    low, high = _bounds(start)
    ceiling = 1 if table.scale == "logit" else math.inf
    if low < 0 or high > ceiling or (low == high and low in (0, ceiling)):
        inside = "between 0 and 1" if table.scale == "logit" else "above 0"
        cause = f"'{keys[-1]}' drifts on the {table.scale} scale, so it must start {inside}."
        raise document.error(keys, cause, f"Give a value or a prior that lies {inside}.")
    return Drift(sd, float(table.every), table.scale, table.between == "linear")


def _bounds(value: Value) -> tuple[float, float]:
    return value.support if isinstance(value, Prior) else (value, value)


def read_entry(document: Document, keys: Keys, entry: Any) -> float | Prior | Expression:
    """A number, a prior whose arguments are numbers, or a formula."""
    head = head_of(entry) if isinstance(entry, str) else None
    if head is not None and head not in (*FUNCTIONS, *SPECIAL_FUNCTIONS):
        with document.reading(keys, entry):
            if head not in FAMILIES:
                raise FormulaError(f"'{head}' is not a distribution.", suggest(head, FAMILIES), 0)
            return prior_from(parse_call(entry))
    formula = read_formula(document, keys, entry)
    if formula.operation != "number":
        return formula
    if not math.isfinite(formula.value):
        raise document.error(keys, f"this comes to {formula.value}.", "Give a finite number.")
    return formula.value


def _read_value(document: Document, keys: Keys, entry: Any) -> Value:
    value = read_entry(document, keys, entry)
    if isinstance(value, Expression):
        cause = "a number or a prior is needed here, not a formula with names."
        remedy = "Let a factor step or drift, and multiply by it under [derived]."
        raise document.error(keys, cause, remedy)
    return value


def read_moment(document: Document, keys: Keys, moment: Any) -> Moment:
    with suppress(ValueError):
        if math.isfinite(time := float(str(moment))):
            return time
    with suppress(ValueError):
        return date.fromisoformat(str(moment))
    cause = f"'{moment}' is neither a day number nor a date."
    raise document.error(keys, cause, "Write it as 30 or as 2020-11-06.")

"""Reads the simplest entries of a study: a formula, a prior of numbers, or a moment."""

import math
from contextlib import suppress
from datetime import date
from typing import Any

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
from kermack.model.priors import FAMILIES, Prior, prior_from
from kermack.model.timeline import Moment


def read_formula(document: Document, keys: Keys, entry: Any) -> Expression:
    """An entry that is a number, or a formula in quotes."""
    if isinstance(entry, str):
        with document.reading(keys, entry):
            return parse(entry)
    if isinstance(entry, bool) or not isinstance(entry, int | float) or not abs(entry) < 1e300:
        cause = f"'{keys[-1]}' cannot be {entry!r:.60}."
        raise document.error(keys, cause, "Give a finite number, or a formula in quotes.")
    return number(entry)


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


def read_moment(document: Document, keys: Keys, moment: Any) -> Moment:
    with suppress(ValueError):
        if math.isfinite(time := float(str(moment))):
            return time
    with suppress(ValueError):
        return date.fromisoformat(str(moment))
    cause = f"'{moment}' is neither a day number nor a date."
    raise document.error(keys, cause, "Write it as 30 or as 2020-11-06.")

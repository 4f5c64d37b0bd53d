"""Reads values that are given group by group, and names such as `H[65+]`."""

from collections.abc import Callable
from typing import Any

from kermack.errors import suggest
from kermack.model.formulas.expressions import Expression
from kermack.model.formulas.groups import EVERYONE, Cell, Strata, moved
from kermack.model.formulas.markers import by_group
from kermack.model.formulas.parser import FormulaError
from kermack.model.language.document import Document, Keys
from kermack.model.language.strata import group_index, labelled

# Reads the entry at these keys, which holds for this cell.
ReadPart = Callable[[Keys, Any, Cell], Expression]


def is_by_group(strata: Strata | None, entry: Any) -> bool:
    if strata is None or not isinstance(entry, dict):
        return False
    if entry.keys() & {"value", "column", "steps", "drift"}:
        return False
    return not (entry.keys() - strata.groups.keys()) & {"file", "series", "weekdays", "spline"}


def read_by_group(
    document: Document,
    strata: Strata,
    keys: Keys,
    entry: Any,
    read: ReadPart,
    absent: Any = None,
    cell: Cell | None = None,
) -> Expression:
    """`absent` is the entry of the groups that are not named; without it, all must be."""
    cell = cell or strata.whole
    if not is_by_group(strata, entry):
        return read(keys, entry, cell)
    axis, parts = by_label(document, strata, keys, entry)
    dimension = strata.dimensions[axis]
    if cell[axis] is not None:
        cause = f"this is given by {dimension.name} twice over."
        raise document.error(keys, cause, "Give one value for each group.")
    values = []
    for index, label in enumerate(dimension.labels):
        if label not in parts and absent is None:
            cause = f"'{keys[1]}' has no value for the group '{label}'."
            raise document.error(keys, cause, "Give every group one.")
        part, inner = parts.get(label, absent), moved(cell, axis, index)
        values.append(read_by_group(document, strata, (*keys, label), part, read, absent, inner))
    return by_group(axis, values)


def by_label(
    document: Document, strata: Strata, keys: Keys, entry: dict[str, Any]
) -> tuple[int, dict[str, Any]]:
    """The axis of an entry by group, and its parts. `{ age = x }` gives each age its own x."""
    first = next(iter(entry), "")
    if first in strata.axes and len(entry) == 1:
        axis, given = strata.axes[first], entry[first]
        labels = strata.dimensions[axis].labels
        if isinstance(given, list):
            return axis, labelled(document, keys, given, labels)
        return axis, dict.fromkeys(labels, given)
    for label in entry or [""]:
        if label not in strata.groups:
            remedy = suggest(label, [*strata.groups, "value"])
            raise document.error((*keys, label), f"'{label}' is not a group.", remedy)
        if strata.groups[label][0] != strata.groups[first][0]:
            cause = f"'{first}' and '{label}' are groups of different strata."
            remedy = f'Put one inside the other: {{ "{first}" = {{ "{label}" = ... }} }}.'
            raise document.error(keys, cause, remedy)
    return strata.groups[first][0], entry


def with_group_set(
    document: Document, strata: Strata, keys: Keys, entry: Any, labels: list[str], value: Any
) -> Any:
    """`entry` with the value of one group replaced, and those of the others kept."""
    if not labels:
        is_table = isinstance(entry, dict) and "value" in entry and not isinstance(value, dict)
        return entry | {"value": value} if is_table else value
    with document.reading(keys, ""):
        axis = group_index(strata, labels[0])[0]
    if is_by_group(strata, entry):
        axis, parts = by_label(document, strata, keys, entry)
    elif keys[0] in ("initial", "counters") and entry != 0:
        cause = f"'{keys[1]}' is shared out among the groups, so one cannot be set alone."
        raise document.error(keys, cause, 'Give it by group in the study: { "65+" = 10 }.')
    else:
        parts = dict.fromkeys(strata.dimensions[axis].labels, entry)
    every = strata.dimensions[axis].labels
    chosen = [label for label in labels if label in every] or every
    others = [label for label in labels if label not in every]
    return parts | {
        label: with_group_set(document, strata, keys, parts.get(label, 0), others, value)
        for label in chosen
    }


def check_labels(strata: Strata | None, key: str, labels: list[str]) -> None:
    """Checks the labels of a name such as `H[65+]`, `H[region]` or `H[all]`."""
    if strata is None:
        cause = f"'{key}[...]' names a group, but the study has none."
        raise FormulaError(cause, "Add a section such as [strata.age].")
    if labels == [EVERYONE]:
        return
    known = strata.axes | {label: axis for label, (axis, _) in strata.groups.items()}
    for label in labels:
        if label not in known:
            raise FormulaError(f"'{label}' is not a group.", suggest(label, known))
    if len({known[label] for label in labels}) < len(labels):
        cause = f"'{key}[{','.join(labels)}]' names two groups of the same kind."
        raise FormulaError(cause, f"Add them up: {key}[{labels[0]}] + {key}[{labels[-1]}].")

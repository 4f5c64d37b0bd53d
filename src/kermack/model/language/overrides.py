"""Replaces one value of a study by its name, as `--set` does."""

from typing import Any

from kermack.errors import KermackError, Place, suggest
from kermack.model.formulas.groups import Strata, split_name
from kermack.model.language.document import Document
from kermack.model.language.group_values import check_labels, with_group_set
from kermack.model.language.seasons import listed, part_labels


def with_override(document: Document, strata: Strata | None, key: str, value: Any) -> Document:
    """A copy in which a parameter, an initial value, N or a key of a measure is `value`."""
    origin, content = f"--set {key}", document.content
    is_own = any(key in content.get(x, {}) for x in ("initial", "counters", "derived"))
    if key in ("N", "population") and not is_own:
        return document.with_value(("population",), value, origin)
    parameters = content.get("parameters", {})
    paths: dict[str, tuple[str, ...]] = {}
    for section in ("initial", "counters", "derived"):
        paths |= {name: (section, name) for name in content.get(section, {})}
    for name, entry in parameters.items():
        paths[name] = ("parameters", name)
        if isinstance(entry, dict) and "value" in entry and not isinstance(value, dict):
            paths[name] += ("value",)
            paths[f"{name}.drift"] = ("parameters", name, "drift")
            for moment in entry.get("steps", {}):
                paths[f"{name}[{moment}]"] = ("parameters", name, "steps", moment)
            if entry.get("steps"):
                paths[f"{name}[before]"] = paths[name]
    whole, labels = split_name(key)
    if isinstance(entry := parameters.get(whole), dict) and len(labels) == 1:
        for kind, parts in part_labels(entry).items():
            if labels[0] in parts:
                given = listed(entry, kind)
                given[parts.index(labels[0])] = value
                return document.with_value(("parameters", whole, kind), given, origin)
    measure, _, setting = key.rpartition(".")
    if measure in content.get("measures", {}) and key not in paths:
        return document.with_value(("measures", measure, setting), value, origin)
    if strata and key not in paths and whole in paths and labels:
        keys = paths[whole][:2]
        with document.reading((), ""):
            check_labels(strata, whole, labels)
        entry = with_group_set(document, strata, keys, content[keys[0]][whole], labels, value)
        return document.with_value(keys, entry, origin)
    if key not in paths:
        cause = f"'{key}' is not a parameter or a compartment."
        raise KermackError(cause, suggest(key, [*paths, "N"]), Place(origin))
    return document.with_value(paths[key], value, origin)

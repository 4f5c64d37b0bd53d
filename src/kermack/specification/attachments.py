"""Reads the files of populations, matrices, sizes and covariates that a study names into it.

A saved fit then opens without them.
"""

import copy
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from kermack.errors import Place
from kermack.model.language.document import Document, Keys
from kermack.specification.covariates import CovariateFile, covariate_series, outbreak_rows
from kermack.specification.tables import AttachedTable


def with_files_read(document: Document, folder: Path) -> Document:
    """The document with the content of each file in place of its path, which is from `folder`."""
    content, places = dict(document.content), dict(document.places)

    @cache
    def opened(given: str) -> AttachedTable:
        is_address = re.match(r"\w\w+://", given)
        return AttachedTable(given if is_address else str(folder / Path(given).expanduser()))

    def read(table: Any, keys: Keys, reader: Callable[[AttachedTable], Any]) -> None:
        given = table.get(keys[-1]) if isinstance(table, dict) else None
        if isinstance(given, str):
            table[keys[-1]], places[keys] = reader(opened(given)), Place(opened(given).name)

    def with_covariates(keys: Keys, entry: Any) -> Any:
        if not isinstance(entry, dict) or (len(keys) > 1 and "series" in entry):
            return entry
        if len(keys) == 1 or not isinstance(entry.get("file"), str):
            return {key: with_covariates((*keys, key), part) for key, part in entry.items()}
        named = document.validate(CovariateFile, entry, *keys)
        return covariate_series(document, keys, named, opened(named.file), fit.get("by"))

    fit = content["fit"] if isinstance(content.get("fit"), dict) else {}
    if "parameters" in content:
        content["parameters"] = with_covariates(("parameters",), content["parameters"])
    given = fit.get("outbreaks")
    given = {"file": given} if isinstance(given, str) else given
    if isinstance(given, dict) and isinstance(given.get("file"), str) and "table" not in given:
        outbreaks = outbreak_rows(document, given, opened(given["file"]), fit.get("by"))
        content["fit"] = fit | {"outbreaks": outbreaks}
    for key, entry in _tables(content, "strata"):
        keys = ("strata", key)
        read(entry, (*keys, "population"), AttachedTable.counts)
        order = entry.get("groups") or entry.get("population")
        order = entry["bands"] if isinstance(entry.get("bands"), list) else order
        order = list(map(str, order)) if isinstance(order, list | dict) else None

        matrix = partial(AttachedTable.matrix, labels=order)

        read(entry, (*keys, "contacts"), matrix)
        for setting in entry["contacts"] if isinstance(entry.get("contacts"), dict) else ():
            read(entry["contacts"], (*keys, "contacts", setting), matrix)
        if _names_a_file(entry.get("mixing")):
            read(entry, (*keys, "mixing"), matrix)
    for key, entry in _tables(content, "contacts"):
        column = entry.pop("column", None) if isinstance(entry.get("sizes"), str) else None

        read(entry, ("contacts", key, "sizes"), partial(AttachedTable.sizes, column=column))
    for key, entry in _tables(content, "events"):
        for amount in ("count", "share"):
            if _names_a_file(entry.get(amount)):
                read(entry, ("events", key, amount), AttachedTable.counts)
    read(content.get("contacts"), ("contacts", "population"), AttachedTable.counts)
    return replace(document, content=content, places=places)


def _names_a_file(entry: Any) -> bool:
    """Whether an entry that could also be a formula ends as a file's name does."""
    return isinstance(entry, str) and bool(re.search(r"\.[A-Za-z]{2,}$", entry))


def _tables(content: dict[str, Any], section: str) -> list[tuple[str, dict[str, Any]]]:
    """The tables of a section, which is first copied so that they can be changed."""
    if not isinstance(content.get(section), dict):
        return []
    content[section] = copy.deepcopy(content[section])
    return [(key, entry) for key, entry in content[section].items() if isinstance(entry, dict)]

"""Writes a study as a TOML file that loads to the same study."""

import copy
import csv
import io
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from kermack import progress
from kermack.addresses import is_address, is_masked
from kermack.data.formats.records import frame_rows
from kermack.errors import KermackError, Place
from kermack.files import staged
from kermack.model.language.document import LARGEST_STUDY
from kermack.specification import Specification

_LARGEST_INLINE_MATRIX, _LONGEST_LINE = 50, 100
# A spreadsheet would run such a cell, and a mark to stop that would change the data.
_FORMULA = re.compile(r"\s*[=@]|\s*[+-](?![\d.]*(e[+-]?\d+)?$)|[\t\r]")


def save_study(specification: Specification, file: Path) -> None:
    """Writes the study, and beside it any data frame and any large matrix."""
    if file.is_dir():
        raise KermackError("this is a folder.", "Name a file, as in study.toml.", Place(str(file)))
    content, beside = copy.deepcopy(specification.document.content), dict[str, bytes]()

    def attach(role: str, suffix: str, payload: bytes) -> str:
        """The name for a file beside the study. It never replaces one with other content."""
        for number in count(1):
            path = file.with_name(f"{file.stem}-{role}{f'-{number}' * (number > 1)}.{suffix}")
            is_free = not path.exists() or (path.is_file() and path.read_bytes() == payload)
            if is_free and beside.setdefault(path.name, payload) == payload:
                break
        return path.name

    data = content.setdefault("data", {})
    if specification.frame is not None:
        for key in ("sheet", "encoding", "separator"):  # these describe the file that it replaced
            data.pop(key, None)
        data["file"] = attach("data", *_frame_file(specification.frame))
    elif "file" in data:
        data["file"] = _seen_from(file.parent, data["file"])
    if others := content.get("backtest", {}).get("compare"):
        content["backtest"]["compare"] = [
            _seen_from(file.parent, other) if Path(other).is_file() else other
            for other in ([others] if isinstance(others, str) else others)
        ]
    for entry in content.get("strata", {}).values():
        for table, key in _matrices(entry):
            if len(table[key]) > _LARGEST_INLINE_MATRIX:
                table[key] = attach("matrix", "csv", _csv(table[key]))
    if not data:
        del content["data"]
    text = study_toml(content).encode()
    if len(text) > LARGEST_STUDY:
        cause = f"the study takes {len(text):,} bytes, and a study file may hold {LARGEST_STUDY:,}."
        raise KermackError(cause, "Keep long series in a data file.", Place(str(file)))
    with staged(file.parent) as scratch:
        for name, payload in (beside | {file.name: text}).items():
            (scratch / name).write_bytes(payload)


def study_toml(content: Mapping[str, Any]) -> str:
    """TOML that keeps the order within each section, on which the draws for a seed depend."""
    tables = {key: value for key, value in content.items() if isinstance(value, dict)}
    parts = [_lines({key: value for key, value in content.items() if key not in tables})]
    for section, table in tables.items():
        if table and all(isinstance(entry, dict) for entry in table.values()):
            parts += [f"[{section}.{_key(key)}]\n{_lines(entry)}" for key, entry in table.items()]
        else:
            parts.append(f"[{section}]\n{_lines(table)}")
    return "\n".join(filter(None, parts))


def _lines(table: Mapping[str, Any]) -> str:
    lines = []
    for key, value in table.items():
        text = _value(value)
        if len(text) > _LONGEST_LINE and isinstance(value, list):
            text = "[\n" + "".join(f"    {_value(item)},\n" for item in value) + "]"
        lines.append(f"{_key(key)} = {text}\n")
    return "".join(lines)


def _key(key: str) -> str:
    return tomli_w.dumps({key: 0}).removesuffix(" = 0\n")


def _value(value: Any) -> str:
    if isinstance(value, dict):
        inside = ", ".join(f"{_key(key)} = {_value(item)}" for key, item in value.items())
        return f"{{ {inside} }}" if inside else "{}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").removesuffix("\n")


def _matrices(dimension: Any) -> list[tuple[dict[str, Any], str]]:
    """The table and the key of each matrix of numbers in one entry of [strata]."""
    if not isinstance(dimension, dict):
        return []
    places = [(dimension, "contacts"), (dimension, "mixing")]
    if isinstance(settings := dimension.get("contacts"), dict):
        places += [(settings, key) for key in settings]
    return [
        (table, key)
        for table, key in places
        if isinstance(rows := table.get(key), list)
        and all(isinstance(x, list) and all(isinstance(n, int | float) for n in x) for x in rows)
    ]


def _seen_from(folder: Path, location: str) -> str:
    """A file's location as a study in `folder` names it."""
    if is_address(location) and is_masked(location):
        progress.note("The address of the data is saved with *** for its login and its query.")
    if location == "-" or is_address(location):
        return location
    path = Path(location).expanduser()
    path, folder = path.parent.resolve() / path.name, folder.resolve()
    if not Path(location).is_absolute() or path.is_relative_to(folder):
        with suppress(ValueError):  # no relative path leads to another drive
            path = Path(os.path.relpath(path, folder))
    return path.as_posix()


def _frame_file(frame: pd.DataFrame) -> tuple[str, bytes]:
    """The suffix and content of a file whose cells are those that the reader sees in the frame."""
    rows = [list(cells) for _, cells in frame_rows(frame, "the data frame")]
    if not any(_FORMULA.match(cell) for cells in rows for cell in cells):
        return "csv", _csv(rows)
    buffer = io.BytesIO()
    pd.DataFrame(rows[1:], columns=rows[0]).to_parquet(buffer, index=False)
    return "parquet", buffer.getvalue()


def _csv(rows: list[list[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()

"""Turns attached tables into study text: covariates by time, and values by outbreak."""

import math
from typing import Any, Literal

from pydantic import BaseModel

from kermack.data.parsing.dates import date_of, parse_date
from kermack.data.parsing.numbers import is_missing
from kermack.errors import KermackError, suggest
from kermack.model.language.document import Document, Keys
from kermack.specification.tables import AttachedTable, Row


class CovariateFile(BaseModel, extra="forbid"):
    """An entry of [parameters] that names a file. `origin` is the file's number for time 0."""

    file: str
    column: str | None = None
    time: str | None = None
    where: dict[str, str | int | float] = {}
    by: str | None = None
    origin: float | None = None
    between: Literal["linear", "constant"] = "linear"


class _HeadedTable:
    """A table with headings, whose faults of naming are put at the study's line."""

    def __init__(self, document: Document, keys: Keys, table: AttachedTable) -> None:
        self.document, self.keys, self.table = document, keys, table
        self.headings = table.rows[0][1]
        self.rows = table.rows[1:]
        for line, cells in self.rows:
            if any(cells[len(self.headings) :]):
                cause = f"this row has {len(cells)} cells, under {len(self.headings)} headings."
                raise table.error(line, cause, "Put text that holds a comma in quotes.")

    def error(self, cause: str, remedy: str) -> KermackError:
        return self.document.error(self.keys, cause, remedy)

    def cells(self, column: str, rows: list[Row]) -> list[str]:
        if column not in self.headings:
            cause = f"{self.table.name} has no column '{column}'."
            raise self.error(cause, suggest(column, self.headings))
        at = self.headings.index(column)
        return [cells[at] if at < len(cells) else "" for _, cells in rows]

    def where(self, wanted: dict[str, Any]) -> list[Row]:
        rows = self.rows
        for column, value in wanted.items():
            cells = self.cells(column, rows)
            rows = [row for row, x in zip(rows, cells, strict=True) if self._is(x, value)]
            if not rows:
                cause = f"no row of {self.table.name} has {column} = {value!r}."
                raise self.error(cause, suggest(str(value), dict.fromkeys(cells)))
        return rows

    def _is(self, cell: str, value: str | float) -> bool:
        return cell == value if isinstance(value, str) else self.table.parsed(cell) == value

    def finite(self, line: int, cell: str) -> float:
        if not math.isfinite(value := self.table.count(line, cell)):
            raise self.table.error(line, f"{cell} is not finite.", "Give a number.")
        return value


def covariate_series(
    document: Document, keys: Keys, entry: CovariateFile, table: AttachedTable, by: Any
) -> dict[str, Any]:
    """The entry with its values in place of the file. `by` is what tells outbreaks apart."""
    columns = _HeadedTable(document, keys, table)
    rows, column = columns.where(entry.where), entry.column or keys[1]
    by = entry.by or (by if by in columns.headings and by not in entry.where else None)
    others = [x for x in columns.headings if x not in (by, column, *entry.where)]
    named = [x for x in others if x.lower() in ("time", "date", "day", "week", "year", "t")]
    time = entry.time or next(iter(named or others), "time")
    labels = columns.cells(by, rows) if by else [""] * len(rows)
    series: dict[str, dict[str, float]] = {}
    cells = zip(rows, labels, columns.cells(time, rows), columns.cells(column, rows), strict=True)
    for (line, _), label, when, cell in cells:
        if is_missing(cell):
            continue
        moment, values = _moment(columns, entry, line, when), series.setdefault(label, {})
        if moment in values:
            raise columns.error(
                f"{table.name} has two rows whose {time} is {when}, one on line {line}.",
                'Choose rows as in where = { town = "London" }, give each outbreak or group its '
                'own with by = "town", or name the column of times with time = "...".',
            )
        values[moment] = columns.finite(line, cell)
    if not series:
        raise columns.error(f"'{column}' has no value in {table.name}.", "Name another column.")
    source = f"the column {column} of {table.name}"
    return {"series": series if by else series[""], "between": entry.between, "source": source}


def _moment(columns: _HeadedTable, entry: CovariateFile, line: int, cell: str) -> str:
    found = parse_date(cell)
    if found and found.form == "date" and (day := date_of(*found.numbers)):
        if entry.origin is not None:
            raise columns.error("origin is for numbered times, and these are dates.", "Remove it.")
        return day.isoformat()
    number = columns.table.parsed(cell)
    if found or number is None or not math.isfinite(number):
        remedy = 'Write dates as 2020-11-06, or name the column of times with time = "...".'
        raise columns.table.error(line, f"{cell!r:.40} is neither a number nor a date.", remedy)
    return repr(number - (entry.origin or 0.0))


def outbreak_rows(
    document: Document, entry: dict[str, Any], table: AttachedTable, by: Any
) -> dict[str, Any]:
    """[fit.outbreaks] with the rows of its `file` as `table`, by outbreak and column.

    Its other texts name columns. Without any, each column sets whatever it is named after.
    """
    columns = _HeadedTable(document, ("fit", "outbreaks"), table)
    label = by if by in columns.headings else columns.headings[0]
    named = {key: x for key, x in entry.items() if isinstance(x, str) and key != "file"}
    named = named or {heading: heading for heading in columns.headings if heading != label}
    labels, rows = columns.cells(label, columns.rows), dict[str, dict[str, float]]()
    for (line, _), key in zip(columns.rows, labels, strict=True):
        if key in rows:
            raise table.error(line, f"'{key}' is listed twice.", "Give each outbreak one row.")
        rows[key] = {}
    for column in named.values():
        cells = zip(columns.rows, labels, columns.cells(column, columns.rows), strict=True)
        for (line, _), key, cell in cells:
            if not is_missing(cell):
                rows[key][column] = columns.finite(line, cell)
    return entry | named | {"file": table.name, "table": rows}

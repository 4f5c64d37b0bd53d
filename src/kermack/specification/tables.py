"""Reads a small table that a study names, such as populations, a matrix or a covariate."""

import json
import re
from collections.abc import Iterator
from typing import Any

from kermack.errors import KermackError, Place

MOST_CELLS = 2_000_000
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")

Row = tuple[int, list[str]]


class AttachedTable:
    """A small table, with or without headings."""

    def __init__(self, location: str) -> None:
        from kermack.data.formats.delimited import delimited_rows
        from kermack.data.formats.encoding import opening_text
        from kermack.data.formats.prefilter import RowPrefilter
        from kermack.data.formats.sources import opened
        from kermack.data.messages import Findings
        from kermack.data.settings import DataSettings

        self.name, self.separator, self.rows = location, ",", list[Row]()
        with opened(location, None, findings := Findings()) as source:
            if opening_text(source).startswith(("[", "{")):
                rows = self._records(source.start(50 * MOST_CELLS))
            else:
                settings = DataSettings()
                lines, self.separator = delimited_rows(source, settings, RowPrefilter(), findings)
                rows = ((line, [cell.strip() for cell in cells]) for line, cells in lines)
            size = 0
            for line, cells in rows:
                if (size := size + len(cells)) > MOST_CELLS:
                    raise self.error(line, f"there are over {MOST_CELLS:,} cells.", "Sum them.")
                if any(cells):
                    self.rows.append((line, cells))
        if not self.rows:
            raise self.error(None, "the file holds no table.", "Check that it is the right one.")

    def _records(self, text: bytes) -> Iterator[Row]:
        try:
            records = json.loads(text)
            if isinstance(records, dict):
                records = list(records.items())
            if isinstance(records[0], dict):
                records = [list(records[0]), *([row[key] for key in records[0]] for row in records)]
            return iter([(line, list(map(str, row))) for line, row in enumerate(records, 1)])
        except (ValueError, LookupError, TypeError, RecursionError):
            cause = "this is not a JSON list of rows or of like records."
            raise self.error(None, cause, "Save the table as CSV.") from None

    def error(self, line: int | None, cause: str, remedy: str) -> KermackError:
        return KermackError(cause, remedy, Place(self.name, line))

    def parsed(self, cell: str) -> float | None:
        try:
            return float(cell if self.separator == "," else cell.replace(",", "."))
        except ValueError:
            return None

    def number(self, line: int, cell: str) -> float:
        if (value := self.parsed(cell)) is None:
            remedy = "Write plain numbers, with no marks between the thousands."
            raise self.error(line, f"{cell!r:.40} is not a number.", remedy)
        return value

    def count(self, line: int, cell: str) -> float:
        if self.separator != "," and _AMBIGUOUS.fullmatch(cell):
            cause = f"{cell} could be thousands or a fraction."
            raise self.error(line, cause, "Write it with no mark between the thousands.")
        return self.number(line, cell)

    @property
    def has_headings(self) -> bool:
        return self.parsed(self.rows[0][1][-1]) is None

    def matrix(self, labels: Any) -> list[list[float]]:
        """The file as a matrix, in the groups' order where their names head rows and columns."""
        first = self.rows[0][1]
        is_headed = self.has_headings or not first[0] or len(self.rows) == len(first) + 1
        rows = self.rows[is_headed:]
        named = bool(rows) and all(len(cells) == len(rows) + 1 for _, cells in rows)
        named = named and (is_headed or self.parsed(first[0]) is None)
        matrix = [[self.number(line, cell) for cell in cells[named:]] for line, cells in rows]
        across = first[-len(rows) :] if is_headed else [cells[0] for _, cells in rows]
        down = [cells[0] for _, cells in rows] if named else across
        is_square = all(len(row) == len(matrix) for row in matrix)
        if is_square and labels and sorted(down) == sorted(across) == sorted(map(str, labels)):
            return [[matrix[down.index(a)][across.index(b)] for b in labels] for a in labels]
        return matrix

    def counts(self) -> dict[str, Any]:
        """People by label; or by two labels, from three columns or from a column for each."""
        headings, table = self.rows[0][1], dict[str, Any]()
        for line, cells in self.rows[self.has_headings :]:
            if len(cells) != len(headings) or len(cells) < 2:
                cause = f"this row has {len(cells)} cells."
                raise self.error(line, cause, "Give each row a group and its count.")
            entry, label = table, cells[0]
            if len(cells) == 3 and (self._is_long or not self.has_headings):
                entry, label = table.setdefault(cells[0], {}), cells[1]
            if label in entry:
                raise self.error(line, f"'{label}' is listed twice.", "Give each group one row.")
            if len(cells) == 2 or entry is not table:
                entry[label] = self.count(line, cells[-1])
            else:
                pairs = zip(headings[1:], cells[1:], strict=True)
                entry[label] = {heading: self.count(line, cell) for heading, cell in pairs}
        return table

    @property
    def _is_long(self) -> bool:
        return len(self.rows) > 2 and any(row[0] == self.rows[1][1][0] for _, row in self.rows[2:])

    def sizes(self, column: Any) -> dict[str, Any]:
        """The number of places of each size: as listed, or counted from a column of sizes."""
        if column is None:
            return self.counts()
        headings, table = self.rows[0][1], dict[str, Any]()
        if column not in headings:
            cause = f"there is no column '{column}'."
            raise self.error(1, cause, f"Choose from: {', '.join(headings[:12])}.")
        for line, cells in self.rows[1:]:
            padded = [*cells, *[""] * len(headings)]
            size = f"{self.count(line, padded[headings.index(column)]):.0f}"
            table[size] = table.get(size, 0) + 1
        return table

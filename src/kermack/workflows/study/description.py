"""What a study shows of itself: its flows, starting state, parameters and data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kermack.addresses import is_address
from kermack.errors import KermackError
from kermack.report import words
from kermack.report.notebook import MOST_ROWS, page_html
from kermack.report.page import Page
from kermack.report.sections import model_section
from kermack.specification import Specification
from kermack.workflows.fit.problem import read_problem

_LONGEST_CELL = 70


@dataclass(frozen=True)
class StudyDescription:
    """A study as sentences and tables. `drawing` is the SVG of its flows, or empty."""

    page: Page
    drawing: str
    tables: list[pd.DataFrame]

    def html(self) -> str:
        drawings = [("The flows of the model", self.drawing, "")] * bool(self.drawing)
        return page_html(self.page, drawings, self.tables, '.save("study.toml") writes its file.')

    def text(self) -> str:
        page = self.page
        opening = "\n".join(filter(None, [page.title, page.subtitle, *page.findings]))
        warnings = "\n".join(f"Warning: {warning}" for warning in page.warnings)
        text = "\n\n".join(filter(None, [opening, *map(_aligned, self.tables), warnings]))
        # Control characters in a user's text must not reach the terminal.
        return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


def describe(specification: Specification) -> StudyDescription:
    schema, section = specification.schema, model_section(specification)
    strata = specification.model.strata
    findings = [_start(specification)]
    if strata:
        findings.append(f"It is stratified by {words.listed(list(schema.strata))}.")
    for key in ("events", "measures"):
        if entries := specification.document.content.get(key):
            findings.append(f"Its {key} are {words.listed(list(entries))}.")
    sentence, data, warnings = _data(specification)
    derived = pd.DataFrame(
        {"Derived": key, "Formula": _short(formula)} for key, formula in schema.derived.items()
    )
    tables = [table for table in (*section.tables, derived, data) if len(table)]
    warnings = (*specification.model.warnings, *warnings)
    page = Page(schema.title, schema.description, [*findings, sentence], warnings, ())
    return StudyDescription(page, str(section.drawing or ""), tables)


def _start(specification: Specification) -> str:
    schema = specification.schema
    state = ", ".join(f"{key} = {_short(value)}" for key, value in schema.initial.items())
    size = "" if schema.population is None else f" of {words.exact(schema.population)}"
    when = "" if schema.start is None else f" on {schema.start}"
    return f"The population{size} starts{when} with {state}. Rates are per {schema.time_unit}."


def _data(specification: Specification) -> tuple[str, pd.DataFrame, tuple[str, ...]]:
    """A sentence on the data, a row for each fitted column, and the reader's warnings."""
    file, nothing = specification.data.file, pd.DataFrame()
    if not specification.has_data:
        return "It has no data.", nothing, ()
    source = "a data frame" if specification.frame is not None else str(file)
    # Showing a study must neither download anything nor wait for input.
    if specification.frame is None and (source == "-" or is_address(source)):
        return f"Its data are read from {source} when they are needed.", nothing, ()
    try:
        problem = read_problem(specification)[1]
    except KermackError as error:
        return f"Its data, from {source}, cannot be fitted yet.", nothing, (str(error),)
    rows = [
        {
            "Data": column + " (from running totals)" * (column in problem.counts.cumulative),
            "Values": words.exact(len(stream.values)),
            "From": problem.timeline.label(stream.times[0]),
            "To": problem.timeline.label(stream.times[-1]),
            "Smallest": stream.text(int(np.argmin(stream.values))),
            "Largest": stream.text(int(np.argmax(stream.values))),
        }
        for column, stream in problem.streams.items()
    ]
    outbreaks = f", in {len(problem.outbreaks)} outbreaks" * bool(problem.outbreaks)
    sentence = f"Its data are {problem.size:,} values from {source}{outbreaks}."
    return sentence, pd.DataFrame(rows), problem.warnings


def _short(value: Any) -> str:
    text = str(value)
    return text if len(text) <= _LONGEST_CELL else text[: _LONGEST_CELL - 3] + "..."


def _aligned(table: pd.DataFrame) -> str:
    """A table as text, aligned to the left."""
    rows = [list(table.columns), *table.head(MOST_ROWS).astype(str).to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    rest = [f"and {len(table) - MOST_ROWS:,} more"] * (len(table) > MOST_ROWS)
    return "\n".join([*lines, *rest])

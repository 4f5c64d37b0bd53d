"""Joins a study to its data, for one outbreak or for several that `by` under [fit] tells apart."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from kermack import data
from kermack.data import Counts
from kermack.errors import KermackError, suggest
from kermack.inference.problem import Problem, build_problem, measurements
from kermack.inference.problem.incomplete import IncompleteRows
from kermack.inference.problem.outbreaks import joined_counts, joined_model, own_name, own_part
from kermack.specification import Specification
from kermack.workflows.fit.late_reports import with_nowcasts
from kermack.workflows.fit.outbreak_values import (
    has_table,
    named_columns,
    outbreak_study,
    outbreak_values,
    with_first_values,
)

MOST_OUTBREAKS = 100


def read_problem(specification: Specification) -> tuple[Specification, Problem]:
    """Reads the data and joins them to the model; for several outbreaks, to their joint model."""
    settings, document = specification.fit, specification.document
    if settings.by is None and (settings.own or settings.outbreaks):
        key = "own" if settings.own else "outbreaks"
        remedy = 'Name the column that tells outbreaks apart, as in by = "village".'
        raise document.error(("fit", key), f"'{key}' is for several outbreaks.", remedy)
    source = specification.data.file if specification.frame is None else specification.frame
    if source is None or not specification.model.observations:
        return specification, specification.problem()  # explains what is lacking
    if settings.by is None:
        return specification, nowcast_problem(specification, specification.counts())
    model = specification.model
    counts = _read_outbreaks(source, specification, model.columns, measurements(model))
    if len(counts) > MOST_OUTBREAKS:
        cause = f"'{settings.by}' has {len(counts):,} values, and {MOST_OUTBREAKS} is the limit."
        raise document.error(("fit", "by"), cause, "Take fewer with where under [data].")
    columns = list(dict.fromkeys(named_columns(specification).values()))
    if columns and not has_table(specification):
        # A running total is wanted as it stands.
        as_written = specification.data.model_copy(update={"cumulative": ()})
        firsts = _read_outbreaks(source, replace(specification, data=as_written), columns, columns)
        specification = with_first_values(specification, firsts)
    has_start, unit = specification.schema.start is not None, specification.model.time_unit
    counts, late = with_nowcasts(specification.model, counts)
    joined, incomplete = joined_counts(counts, has_start, unit), {}
    for (key, column), found in late.items():
        # Joining adds empty rows, and keeps the order of the others.
        found = found.among(counts[key].values[column].notna().to_numpy())
        filled = np.flatnonzero(joined.values[own_name(column, key)].notna())
        incomplete[own_name(column, key)] = replace(found, rows=filled[found.rows])
    return problem_on_counts(specification, joined, counts, incomplete)


def _read_outbreaks(
    source: Any, specification: Specification, columns: list[str], measured: list[str]
) -> dict[str, Counts]:
    by, counts = str(specification.fit.by), {}
    for key, part in data.read_regions(
        source, by, specification.data, columns=columns, measurements=measured
    ).items():
        if isinstance(part, KermackError):
            raise KermackError(f"in the outbreak '{key}', {part.cause}", part.remedy, part.place)
        counts[key] = part
    return counts


def nowcast_problem(specification: Specification, counts: Counts) -> Problem:
    """Joins the model to one outbreak's counts as reported, with a nowcast of incomplete rows."""
    corrected, late = with_nowcasts(specification.model, {counts.name: counts})
    incomplete = {column: rows for (_, column), rows in late.items()}
    return problem_on_counts(specification, corrected[counts.name], (), incomplete)[1]


def problem_on_counts(
    specification: Specification,
    counts: Counts,
    outbreaks: Collection[str],
    incomplete: Mapping[str, IncompleteRows],
) -> tuple[Specification, Problem]:
    """Joins the model to counts that are read and nowcast, and joined if there are `outbreaks`."""
    start, settings = specification.schema.start, specification.fit
    if not outbreaks:
        return specification, build_problem(specification.model, counts, start, incomplete)
    _check(specification)
    values, parameters = outbreak_values(specification, outbreaks), specification.model.parameters
    models = {key: outbreak_study(specification, key, values[key]).model for key in outbreaks}
    given = {*settings.own, *(key for each in values.values() for key in each)}
    given |= {key for key, parameter in parameters.items() if parameter.by_outbreak}
    # A parameter by group, or with steps or drift, is an outbreak's own as a whole.
    stems = set(map(_stem, given))
    parts = {
        key: own_part(model, key, [x for x in model.parameters if _stem(x) in stems])
        for key, model in models.items()
    }
    model = joined_model(parts.values())
    return replace(specification, model=model), replace(
        build_problem(model, counts, start, incomplete), outbreaks=parts
    )


def _stem(label: str) -> str:
    return re.split(r"[\[.]", label)[0]


def _check(specification: Specification) -> None:
    settings, document = specification.fit, specification.document
    parameters = dict.fromkeys(map(_stem, specification.model.parameters))
    for key in settings.own:
        if key not in parameters:
            cause = f"'{key}' is not a parameter."
            raise document.error(("fit", "own"), cause, suggest(key, parameters))
    if specification.schema.capacity:
        cause = "a capacity belongs to one outbreak, and this study fits several."
        raise document.error(("capacity",), cause, "Remove [capacity], or by under [fit].")

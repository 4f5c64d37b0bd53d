"""Joins a study to its data, for one outbreak or for several that `by` under [fit] tells apart."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from kermack import data
from kermack.data import Counts
from kermack.errors import KermackError, suggest
from kermack.inference.problem import Problem, build_problem, measurements, time_axis
from kermack.inference.problem.incomplete import IncompleteRows
from kermack.inference.problem.outbreaks import joined_counts, joined_model, own_name, own_part
from kermack.model.model import Model
from kermack.policy.fitted import left_out, level_name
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
        whole = specification.counts()
        specification = _with_past_measures(specification, whole, ())
        return specification, nowcast_problem(specification, whole)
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
    specification = _with_past_measures(specification, joined, counts)
    return problem_on_counts(specification, joined, counts, incomplete)


def _with_past_measures(
    specification: Specification, counts: Counts, outbreaks: Collection[str]
) -> Specification:
    """The study in which the uncertain cuts that began before the last observation are fitted."""
    if not specification.measures.by_name:
        return specification
    model = specification.model
    timeline, times, _ = time_axis(model, counts, specification.schema.start)
    columns = [own_name(column, key) for key in outbreaks for column in model.observations]
    observed = counts.values[columns or list(model.observations)].notna().any(axis=1).to_numpy()
    return specification.with_past_measures(timeline, times[observed].max(initial=0))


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
    specification = _with_past_measures(specification, counts, ())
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
    settings = specification.fit

    def built(model: Model) -> Problem:
        problem = build_problem(model, counts, specification.schema.start, incomplete)
        unfitted = left_out(specification.measures, problem.timeline, problem.space.end)
        return replace(problem, warnings=(*problem.warnings, *unfitted.values()))

    if not outbreaks:
        return specification, built(specification.model)
    _check(specification)
    values, parameters = outbreak_values(specification, outbreaks), specification.model.parameters
    models = {key: outbreak_study(specification, key, values[key]).model for key in outbreaks}
    given = {*settings.own, *(key for each in values.values() for key in each)}
    given |= {key for key, parameter in parameters.items() if parameter.by_outbreak}
    given |= set(map(level_name, specification.measures.fitted))
    # A parameter by group, or with steps or drift, is an outbreak's own as a whole.
    stems = set(map(_stem, given))
    parts = {
        key: own_part(model, key, [x for x in model.parameters if _stem(x) in stems])
        for key, model in models.items()
    }
    model = joined_model(parts.values())
    return replace(specification, model=model), replace(built(model), outbreaks=parts)


def _stem(label: str) -> str:
    return re.split(r"\[|\.drift$", label)[0]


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

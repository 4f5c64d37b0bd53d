"""The rows that a simulated data set has: those of the study's data, or evenly spaced ones.

They are laid out as a table of placeholders. Reading that table, as a fit would, gives the time
and the span of every value, so that simulation and reader cannot disagree.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kermack.data import Counts, read_regions
from kermack.errors import KermackError
from kermack.inference.problem import measurements
from kermack.inference.problem.building import bounds_of
from kermack.model.formulas.groups import split_name
from kermack.specification import Specification
from kermack.workflows.fit.outbreak_values import has_table
from kermack.workflows.fit.problem import read_problem

_MOST_ROWS = 100_000


def with_placeholders(
    specification: Specification, days: float | None, every: float | None
) -> Specification:
    """The study with a table of placeholders for its data, and the settings that read it."""
    if not specification.model.observations:
        specification.problem()  # explains what is lacking
    model, settings, by = specification.model, specification.data, specification.fit.by
    regular = days is not None or every is not None or not specification.has_data
    parts = _counts(specification) if specification.has_data else {}
    totals, accumulated = (
        [key for key in model.columns if {key, split_name(key)[0]} & set(names)]
        for names in (settings.cumulative, settings.accumulated)
    )
    if parts:
        totals = list(dict.fromkeys(key for part in parts.values() for key in part.cumulative))
    outbreaks: dict[str, Any] = {}
    if parts and by is not None:
        # This writes in the outbreaks' values that come from columns of the data.
        outbreaks = read_problem(specification)[0].fit.outbreaks
        specification = specification.with_settings("fit", {"outbreaks": outbreaks or None})
    if regular:
        rows = _regular_rows(specification, days, every)
        tables = dict.fromkeys(parts or _outbreak_names(specification), rows)
    else:
        tables = {key: _given_rows(specification, counts) for key, counts in parts.items()}
    time, frames = settings.time or "time", []
    for outbreak, rows in tables.items():
        table = rows.copy()
        for column in set(totals) & model.observations.keys():
            table[column] = table[column].cumsum() - 1
        for column in set(totals) - model.observations.keys():
            table[column] = table[column].cumsum()
        if by is not None:
            table.insert(0, by, outbreak)
            if outbreaks.get("file") == "the data":
                own = outbreaks["table"].get(outbreak, {})
                table = table.assign(**{key: x for key, x in own.items() if key not in table})
        frames.append(table.rename_axis(time).reset_index())
    reading = {"time": time, "cumulative": totals, "accumulated": accumulated}
    document = specification.document.with_value(("data",), None, "the simulated data")
    bare = replace(specification, document=document, frame=pd.concat(frames, ignore_index=True))
    return bare.with_settings("data", {key: value or None for key, value in reading.items()})


def _counts(specification: Specification) -> dict[str, Counts]:
    """The data of each outbreak; of a single one, under an empty name."""
    model, by = specification.model, specification.fit.by
    source = specification.data.file if specification.frame is None else specification.frame
    if by is None or source is None:
        return {"": specification.counts()}
    columns, measured, parts = model.columns, measurements(model), {}
    found = read_regions(source, by, specification.data, columns=columns, measurements=measured)
    for key, part in found.items():
        if isinstance(part, KermackError):
            raise KermackError(f"in the outbreak '{key}', {part.cause}", part.remedy, part.place)
        parts[key] = part
    return parts


def _outbreak_names(specification: Specification) -> list[str]:
    given = specification.fit.outbreaks
    names = [key for key, entry in given.items() if isinstance(entry, dict)]
    names = list(given["table"]) if has_table(specification) else names
    if specification.fit.by is not None and not names:
        remedy = "Give it data, or name them under [fit], as in outbreaks = { a = {}, b = {} }."
        raise specification.document.error(("fit", "by"), "the study names no outbreaks.", remedy)
    return [""] if specification.fit.by is None else names


def _given_rows(specification: Specification, counts: Counts) -> pd.DataFrame:
    """The covariates as they are, and 1 wherever a value was observed."""
    table = pd.DataFrame(index=counts.values.index)
    for column in specification.model.columns:
        values = np.mean(bounds_of(counts, column), axis=0)
        if column in specification.model.observations:
            given = ~np.isnan(values)
            if column in counts.cumulative:
                given |= counts.reported[column].notna().to_numpy()
            values = np.where(given, 1.0, np.nan)
        table[column] = values
    return table


def _regular_rows(
    specification: Specification, days: float | None, every: float | None
) -> pd.DataFrame:
    """A 1 for each observed column, every so many days."""
    model, unit = specification.model, specification.model.time_unit
    for key, parameter in model.parameters.items():
        if parameter.column is not None:
            cause = f"'{key}' follows the column '{parameter.column}', which cannot be simulated."
            remedy = "Give the study data with that column, and leave out days and every."
            raise KermackError(cause, remedy, parameter.place)
    settings = specification.with_settings("simulate", {"days": days, "every": every}).simulate
    step = settings.every
    if "every" not in settings.model_fields_set and settings.days >= 2 * unit:
        step = max(step, unit)
    if not 2 <= (count := int(settings.days / step + 1e-9)) <= _MOST_ROWS:
        cause = f"{settings.days:g} days with a row every {step:g} make {count:,} rows."
        raise KermackError(cause, f"Choose days and every that make 2 to {_MOST_ROWS:,} rows.")
    times, start = step * np.arange(1, count + 1), specification.schema.start
    if start is None and specification.has_data and specification.fit.by is None:
        start = specification.runnable()[1].start
    index = pd.Index(times / unit)
    if start is not None and not step % 1:
        index = pd.Timestamp(start) + pd.to_timedelta(times, "D")
    return pd.DataFrame(1.0, index, list(model.observations))

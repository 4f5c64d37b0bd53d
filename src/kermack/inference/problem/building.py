"""Builds a problem: puts the data on the model's time axis, and checks them against the model."""

import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import date, timedelta
from itertools import compress

import numpy as np
import pandas as pd

from kermack.data import Counts, looks_cumulative
from kermack.engine.ensemble.settings import LONGEST_SPAN
from kermack.errors import KermackError, Place
from kermack.inference.problem.densities import check_support
from kermack.inference.problem.incomplete import IncompleteRows
from kermack.inference.problem.problem import DataStream, Problem
from kermack.model.formulas.expressions import names_in, walk
from kermack.model.intervals import WIDEST
from kermack.model.model import Model
from kermack.model.observations import Observation
from kermack.model.space import ParameterSpace
from kermack.model.timeline import Timeline


def build_problem(
    model: Model,
    counts: Counts,
    start: date | None,
    incomplete: Mapping[str, IncompleteRows] | None = None,
) -> Problem:
    """Joins a model to its data, with errors and warnings where they do not match."""
    incomplete = dict(incomplete or {})
    timeline, times, days_each = time_axis(model, counts, start)
    model = with_covariates(model, counts, timeline, times)
    warnings = list(counts.warnings)
    streams = {}
    for column, observation in model.observations.items():
        lower, upper = observation.censor(*bounds_of(counts, column))
        if observation.family.counts:
            upper = np.where(lower < upper, np.maximum(np.floor(upper), lower), upper)
        values, spans = (lower + upper) / 2, counts.spans[column].to_numpy() * days_each
        kept = ~np.isnan(values)
        counts_flows = bool(model.flows_in(*observation.arguments))
        if counts_flows and (early := kept & (times - spans < -1e-9)).any():
            warnings.append(
                f"The value of '{column}' at {timeline.label(times[early][0])} counts events "
                "before time 0, and is left out."
            )
            kept &= ~early
        if not kept.any():
            cause = f"the column '{column}' has no value to fit."
            remedy = "Remove it from [observe], or widen since, until and where."
            raise KermackError(cause, remedy, Place(counts.name))
        stream = streams[column] = DataStream(
            observation, times, spans, values, lower, upper
        ).taken(kept)
        warnings += _check_values(stream, timeline, counts.name)
        warnings += _check_meaning(model, stream, counts_flows, column in counts.cumulative)
        if column in incomplete:
            streams[column] = stream.with_nowcast(incomplete[column].among(kept))
    end = max(stream.times[-1] for stream in streams.values())
    space = ParameterSpace(model, timeline, float(end))
    warnings += space.uncovered(interval=counts.interval * days_each)
    for stream in streams.values():
        warnings += check_support(space, stream, counts.name)
    interval = counts.interval * days_each
    rows = times[times <= end]
    return Problem(space, counts, interval, rows, streams, tuple(warnings), incomplete=incomplete)


def counts_events(model: Model, observation: Observation) -> bool:
    """Whether an observation counts events, unlike occupancy, a survey or a transformed value."""
    amount = observation.arguments[0]
    transformed = any(
        part.operation in ("log", "log1p", "sqrt") and model.flows_in(part) for part in walk(amount)
    )
    is_measured = transformed or observation.distribution == "lognormal"
    return bool(model.flows_in(amount)) and not is_measured


def measurements(model: Model) -> list[str]:
    """The model's columns that count no events, to which the checks of counts do not apply."""
    events = [key for key, seen in model.observations.items() if counts_events(model, seen)]
    return [column for column in model.columns if column not in events]


def bounds_of(counts: Counts, column: str) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that each row can be: its value, unless it is censored."""
    values = counts.values[column].to_numpy()
    bounds = counts.censored(column).reindex(counts.values.index).to_numpy()
    lower, upper = np.where(np.isnan(bounds.T), values, bounds.T)
    return lower, upper


def with_covariates(model: Model, counts: Counts, timeline: Timeline, times: np.ndarray) -> Model:
    """The model with each parameter that follows a column set to that column's values.

    A row's value holds since the value before it, and the last one holds on.
    """
    parameters = dict(model.parameters)
    for key, parameter in model.parameters.items():
        if parameter.column is None:
            continue
        values = np.mean(bounds_of(counts, parameter.column), axis=0)
        known = ~np.isnan(values)
        if not known.any():
            cause = f"'{key}' follows the column '{parameter.column}', which has no value."
            raise KermackError(cause, "Widen since, until and where.", parameter.place)
        first, *later = values[known].tolist()
        # A step at time 0 itself would replace the value of a row at time 0.
        moments = [timeline.moment(time) if time else 1e-7 for time in times[known]]
        changes = parameter.linear | (np.diff(values[known]) != 0)
        steps = compress(zip(moments, later, strict=False), changes)
        parameters[key] = replace(parameter, value=first, steps=tuple(steps))
    return replace(model, parameters=parameters)


def time_axis(
    model: Model, counts: Counts, start: date | None
) -> tuple[Timeline, np.ndarray, float]:
    """The timeline, each row's time, and the days in one unit of the data's own time."""
    index, unit = counts.values.index, model.time_unit
    if isinstance(index, pd.DatetimeIndex):
        start = start or index[0].date() - timedelta(days=round(counts.interval))
        timeline, days_each = Timeline(start, unit), 1.0
        times = np.array([timeline.time(moment.date()) for moment in index])
    else:
        times, days_each = index.to_numpy(dtype=float) * unit, unit
        timeline = Timeline(None if np.any(times % 1) else start, unit)
    if times[0] < 0:
        raise KermackError(
            f"the row at {timeline.label(times[0])} lies before time 0, the initial state.",
            "Move start earlier, or leave such rows out with since.",
            Place(counts.name),
        )
    if not 0 < times[-1] <= LONGEST_SPAN:
        raise KermackError(
            f"the last row is at time {times[-1]:g}, which is not between 0 and {LONGEST_SPAN:,}.",
            "Count time from the initial state, or give dates.",
            Place(counts.name),
        )
    return timeline, times, days_each


def _check_values(stream: DataStream, timeline: Timeline, file: str) -> list[str]:
    """Refuses values that a count distribution cannot have, and warns of fractions."""
    observation, values = stream.observation, stream.values
    if not observation.family.counts:
        return []
    if (values < 0).any():
        at = np.argmax(values < 0)
        raise KermackError(
            f"'{observation.column}' is {values[at]:g} at {timeline.label(stream.times[at])}, and "
            f"{observation.distribution} counts cannot be negative.",
            "Empty that cell to mark it as missing, or observe the column with normal(mean, sd).",
            Place(file),
        )
    widest = WIDEST if observation.family.ratio else np.inf
    for at in np.flatnonzero(stream.upper - stream.lower > widest)[:1]:
        raise KermackError(
            f"'{observation.column}' is {stream.text(at)} at "
            f"{timeline.label(stream.times[at])}, and the bounds of {observation.distribution} "
            f"counts can be at most {WIDEST:,} apart.",
            "Empty that cell to mark it as missing, or observe the column with normal(mean, sd).",
            Place(file),
        )
    if not np.any(stream.upper % 1):
        return []
    return [
        f"'{observation.column}' holds fractions, but {observation.distribution} is for counts. "
        "If these are averages or rates, the intervals will be wrong: use the counts themselves."
    ]


def _check_meaning(model: Model, stream: DataStream, counts_flows: bool, total: bool) -> list[str]:
    """Catches a running total on one side that is matched with new events on the other."""
    observation, column = stream.observation, stream.observation.column
    held = [key for key in names_in(observation.arguments[0]) if key in model.compartments]
    inflows = " + ".join(key for key, flow in model.flows.items() if flow.target in held)
    arguments = ", ".join([inflows or "a flow", *observation.family.arguments[1:]])
    use_flows = f"{observation.distribution}({arguments})"
    if total and not counts_flows:
        raise KermackError(
            f"'{column}' is declared cumulative, so it is fitted as new events in each interval, "
            "but its formula names no flow.",
            f"Observe it as {use_flows}.",
            observation.place,
        )
    accumulates = held and not counts_flows and not any(model.exits(key) for key in held)
    if accumulates and _could_be_cumulative(model, stream):
        return [
            f"'{column}' is fitted as a running total, whose errors are not independent, so the "
            f'intervals are too narrow. Put cumulative = ["{column}"] under [data], and observe '
            f"it as {use_flows}."
        ]
    events = counts_events(model, observation)
    if events and not total and _looks_like_a_total(column, stream.values[~stream.censored]):
        return [
            f"'{column}' never falls and looks like a running total, but is fitted as new events. "
            f'If it is a total, put cumulative = ["{column}"] under [data].'
        ]
    return []


def _could_be_cumulative(model: Model, stream: DataStream) -> bool:
    """Whether the values could be a cumulative count.

    A survey of all who were ever infected is not one: each row samples its people anew.
    """
    used, values = names_in(stream.observation.arguments[0]), stream.values
    if any(model.parameters[key].column for key in used if key in model.parameters):
        return False
    whole = stream.observation.family.counts or not np.any(stream.upper % 1)
    return whole and bool((np.diff(values) >= 0).all() or looks_cumulative(pd.Series(values)))


def _looks_like_a_total(column: str, values: np.ndarray) -> bool:
    """Whether a column looks like a cumulative count.

    New events never fall either while growth is exponential, so then only the name tells.
    """
    words = set(re.findall(r"[a-z]+", column.lower()))
    if words & {"new", "daily", "weekly"} or not looks_cumulative(pd.Series(values)):
        return False
    if any(word.startswith(("total", "cum")) for word in words):
        return True
    _, earlier, later = (np.ptp(np.log1p(np.abs(part))) for part in np.array_split(values, 3))
    return bool(later < 0.75 * earlier)

"""The short table of a fitted study."""

from collections.abc import Sequence

import numpy as np

from kermack.forecast.capacity import Exceedance, spread
from kermack.forecast.checks import Assessment
from kermack.forecast.periods import WEEK, period_ends, period_length, predictives
from kermack.forecast.projection import Projection
from kermack.inference.problem import Problem
from kermack.report import words
from kermack.specification import Specification
from kermack.workflows import brief
from kermack.workflows.brief import Row
from kermack.workflows.fit.outbreak_brief import brief_table


def fit_brief(
    specification: Specification,
    problem: Problem,
    projection: Projection,
    assessment: Assessment,
    exceedances: Sequence[Exceedance],
) -> str:
    day, name = problem.timeline.label, specification.schema.title or specification.document.name
    title = [[f"{name}, from data up to {day(projection.origin)}. {brief.RANGES}"]]
    if assessment.alarm:
        return brief.blocks(title, brief.check_rows(assessment))
    if problem.outbreaks:
        table = brief_table(specification, problem, projection, assessment)
        return brief.blocks(title, brief.check_rows(assessment), table)
    now: list[Row] = []
    if projection.rt is not None and np.isfinite(rt := projection.rt.at(projection.origin)).all():
        now.append(["Rt", f"{brief.rt_text(rt)} on {day(projection.origin)}"])
    now += [*_growth(specification, problem, projection), *brief.check_rows(assessment)]
    limits = [
        [f"{specification.label(x.variable)} over {words.exact(x.limit)}", words.chance(x.chance)]
        for x in exceedances
    ]
    overflow = [[f"Chance of overflow by {day(projection.end)}, as the study's model runs on"]]
    ahead = _periods(specification, problem, projection)
    return brief.blocks(title, now, ahead, [*overflow, *limits] if limits else [])


def _growth(specification: Specification, problem: Problem, projection: Projection) -> list[Row]:
    """The growth of the first column's fitted mean, from one week to the last."""
    column, series = next(iter(projection.expected.items()))
    past = series.times <= projection.origin + 1e-9
    times, means = series.times[past], series.draws[past]
    if problem.counts_flows(problem.streams[column]):
        means = means / problem.predicted_rows(column)[1][:, None]
    # An outbreak of a few weeks has turned before two whole weeks can show it.
    is_long = times[-1] - times[0] >= 4 * WEEK
    rows = min(max(round(WEEK / problem.interval), 1), len(times) // 2) if is_long else 1
    last, before = slice(-rows, None), slice(-2 * rows, -rows)
    if len(times) < 2 or not (means[last].sum(axis=0) * means[before].sum(axis=0) > 0).all():
        return []
    days = times[last].mean() - times[before].mean()
    rates = np.log(means[last].sum(axis=0) / means[before].sum(axis=0)) / days
    return [[f"Growth of {specification.label(column)}, as fitted", brief.growth_text(rates)]]


def _periods(specification: Specification, problem: Problem, projection: Projection) -> list[Row]:
    """The weeks of `forecast.csv`; or each row ahead, where rows make no whole weeks."""
    origin, timeline = projection.origin, problem.timeline
    if (horizon := projection.end - origin) == 0:
        return []
    by_week = problem.interval == 1 and horizon >= WEEK
    length = period_length(horizon, problem.interval) if by_week else problem.interval
    rows = next(iter(projection.expected.values())).after(origin).times
    ends = period_ends(timeline, origin, horizon, problem.interval) if by_week else rows
    cells = {}
    for column, predictive in predictives(problem, projection.series).items():
        whole = problem.streams[column].observation.family.counts
        label = specification.label(column)
        if by_week and predictive.seen.are_events and whole:
            label, draws = f"{label}, in the week", predictive.by_period(ends, length)
        else:
            draws = np.array([predictive.predicted.at(end) for end in ends])
        cells[column if label in cells else label] = [brief.ranged(spread(x), whole) for x in draws]
    heading = "Date" if timeline.start else timeline.unit_name.capitalize()
    return brief.periods_table(heading, list(map(timeline.label, ends)), cells)

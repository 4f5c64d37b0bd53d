"""A row of figures for each of the outbreaks that were fitted together."""

import numpy as np
import pandas as pd

from kermack.forecast.checks import Assessment
from kermack.forecast.projection import RT, Projection
from kermack.inference.problem import Problem
from kermack.inference.problem.outbreaks import own_name
from kermack.model.formulas.expressions import evaluate

_LEVELS = {"": 0.5, " lower": 0.025, " upper": 0.975}


def observed_columns(problem: Problem) -> list[str]:
    """The columns of the data, as the study names them."""
    outbreak, part = next(iter(problem.outbreaks.items()))
    return [column.removesuffix(own_name("", outbreak)) for column in part.observations]


def is_summed(problem: Problem, column: str) -> bool:
    """Whether a column's forecast is told as a total over the horizon, or as its last value."""
    stream = problem.streams[own_name(column, next(iter(problem.outbreaks)))]
    return problem.counts_flows(stream) and stream.observation.family.counts


def outbreak_table(
    problem: Problem, projection: Projection, assessment: Assessment
) -> pd.DataFrame:
    """Each outbreak's population, checks, Rt at its last row, and forecast with 95% intervals."""
    paths, origin, rows = projection.paths, projection.origin, []
    start = paths.space.values_at(paths.inputs, np.zeros(1))
    for outbreak, part in problem.outbreaks.items():
        last = max(problem.streams[column].times[-1] for column in part.observations)
        row = {
            "outbreak": outbreak,
            "population": float(np.median(evaluate(part.population, start))),
            "last_row": problem.timeline.moment(last),
            "fits_data": all(c.passed for c in assessment.checks if c.column in part.observations),
        }
        if (rt := projection.series.get(own_name(RT, outbreak))) is not None:
            now = rt.at(last)
            growing = np.nan if np.isnan(now).any() else float((now > 1).mean())
            row |= _with_interval("rt", now) | {"chance_growing": growing}
        for column in observed_columns(problem) if projection.end > origin else ():
            ahead = projection.series[own_name(column, outbreak)].after(origin).draws
            draws = ahead.sum(axis=0) if is_summed(problem, column) else ahead[-1]
            row |= _with_interval(f"forecast {column}", draws)
        rows.append(row)
    return pd.DataFrame(rows)


def _with_interval(key: str, draws: np.ndarray) -> dict[str, float]:
    return {key + end: float(np.quantile(draws, level)) for end, level in _LEVELS.items()}

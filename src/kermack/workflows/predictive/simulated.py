"""Simulates one data set from a study, laid out so that the study can fit it."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kermack import progress
from kermack.inference.diagnostics.predictive import dynamics_of, prior_predictive
from kermack.inference.problem import Problem
from kermack.inference.problem.outbreaks import own_name
from kermack.model.formulas.groups import split_name
from kermack.specification import Specification
from kermack.workflows.fit.problem import read_problem
from kermack.workflows.predictive.design import with_placeholders

# Keys of [data] for layouts, and for late reports, that the simulated table does not have.
_LATE_REPORTS = ("reported", "as_of", "triangle", "completeness")
_OUTCOMES = ("confirmed", "recovered", "deaths", "recovery_days")
_NOT_SIMULATED = ("line_list", "dated_by", "decimal", "missing_where", *_LATE_REPORTS, *_OUTCOMES)


def simulate_data(
    specification: Specification,
    values: Mapping[str, Any],
    days: float | None,
    every: float | None,
    seed: int | None,
) -> tuple[Specification, pd.Series]:
    """The study with a simulated table for its data, and the true values of its unknowns."""
    seed = specification.with_settings("simulate", {"seed": seed}).simulate.seed
    blank = with_placeholders(specification, days, every)
    fitted = problem = read_problem(blank)[1]
    if values:
        # A measure stays in the model when its cut is given a true value.
        marked = blank.with_past_measures(fitted.timeline, fitted.space.end)
        problem = read_problem(_with_true_values(marked, fitted, values))[1]
    drawn = prior_predictive(problem, dynamics_of(fitted, blank.fit), 1, seed, 1)
    if drawn.failure is not None:
        raise drawn.failure
    table = _filled(blank, problem, drawn.replicates)
    # With these columns, the study's own `where` and `sum` take every row.
    for column, wanted in specification.data.where.items():
        if column not in table:
            table[column] = wanted if isinstance(wanted, str) else wanted[0]
    for column in specification.data.sum:
        if column not in table:
            table[column] = "all"
    if unused := [key for key in _NOT_SIMULATED if getattr(specification.data, key)]:
        progress.note(
            f"The simulated table holds plain, final values, to which {', '.join(unused)} under "
            "[data] must not be applied. Fit it by the .study of this result."
        )
    return replace(blank, frame=table), _truth(fitted, problem, drawn.points, values)


def _with_true_values(
    specification: Specification, fitted: Problem, values: Mapping[str, Any]
) -> Specification:
    """The study with these values, of which one such as "beta[north]" is for one outbreak."""
    outbreaks: dict[str, Any] = copy.deepcopy(specification.fit.outbreaks)
    shared = {}
    for label, value in values.items():
        owner = next((key for key in fitted.outbreaks if label.endswith(own_name("", key))), None)
        if owner is None:
            shared[label] = value
            for key in fitted.outbreaks:
                outbreaks.get(key, {}).pop(label, None)
        else:
            outbreaks.setdefault(owner, {})[label.removesuffix(own_name("", owner))] = value
    return specification.with_values(shared).with_settings("fit", {"outbreaks": outbreaks or None})


def _filled(
    blank: Specification, problem: Problem, replicates: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """The table with the simulated values in place of its placeholders."""
    assert blank.frame is not None
    table, by = blank.frame.copy(), blank.fit.by
    for column, observation in blank.model.observations.items():
        cells = table[column].to_numpy(float, copy=True)
        for outbreak in problem.outbreaks or [""]:
            own = True if by is None else (table[by] == outbreak).to_numpy()
            rows = np.flatnonzero(own & ~np.isnan(cells))
            values = replicates[column if by is None else own_name(column, outbreak)][:, 0]
            # Rows that count events before time 0 come first, and are not simulated.
            values = np.pad(values, (len(rows) - len(values), 0), constant_values=np.nan)
            cells[rows] = np.nancumsum(values) if column in blank.data.cumulative else values
        whole = observation.family.counts and not np.isnan(cells).any()
        table[column] = cells.astype(np.int64) if whole else cells
    return table


def _truth(
    fitted: Problem, simulated: Problem, point: np.ndarray, given: Mapping[str, Any]
) -> pd.Series:
    """The value in the simulation of each unknown of the study, under the label that a fit uses."""
    drawn, truth = simulated.space.described(point), {}
    for label in fitted.space.described(np.zeros((fitted.space.size, 1))):
        if label in drawn:
            value = drawn[label][0]
        elif label in simulated.model.parameters:
            value = simulated.model.parameters[label].value
        else:
            value = given.get(label, given.get(split_name(label)[0]))
        truth[label] = value if isinstance(value, int | float) else np.nan
    return pd.Series(truth, dtype=float, name="true").rename_axis("parameter")

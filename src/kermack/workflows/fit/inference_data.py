"""A fit in the groups that ArviZ reads."""

from collections.abc import Mapping
from importlib import import_module, metadata
from importlib.util import find_spec
from typing import Any

import numpy as np
import xarray as xr

from kermack.inference.diagnostics import predictive
from kermack.inference.estimate import Estimate
from kermack.inference.problem import Problem
from kermack.inference.problem.building import bounds_of
from kermack.inference.settings import FitSettings
from kermack.numerics.thinning import thin_indices

_PRIOR_DRAWS, _MOST_VALUES = 500, 50_000_000
_SAMPLE = ("chain", "draw")

Coordinates = dict[str, np.ndarray]


def inference_data(problem: Problem, estimate: Estimate, settings: FitSettings) -> Any:
    """An `InferenceData` if ArviZ before version 1 is installed, and otherwise a `DataTree`."""
    space, seed = problem.space, settings.seed
    chains, draws = estimate.points.shape[1:]
    every = {"chain": np.arange(chains), "draw": np.arange(draws)}
    chosen, some = _replicated_draws(problem, estimate)
    replicates = predictive.posterior_predictive(problem, estimate, chosen, seed, None)
    groups = {
        "posterior": _by_draw(space.described(estimate.pooled), every),
        "posterior_predictive": _by_row(problem, replicates, some),
    }
    if predictive.has_pointwise_likelihood(settings, estimate):
        pointwise = predictive.pointwise_log_likelihood(problem, estimate, chosen, None)
        groups["log_likelihood"] = _log_likelihood(problem, pointwise, some)
    if estimate.sample_stats:
        groups["sample_stats"] = _by_draw(estimate.sample_stats, every)
    prior = predictive.prior_predictive(problem, estimate.dynamics, _PRIOR_DRAWS, seed, None)
    single = {"chain": np.arange(1), "draw": np.arange(_PRIOR_DRAWS)}
    groups["prior"] = _by_draw(space.described(prior.points), single)
    if prior.valid.any():
        replicated = _by_row(problem, prior.replicates, single)
        groups["prior_predictive"] = replicated.isel(draw=prior.valid)
    observed = problem.counts.values.rename(columns=_plain).to_xarray()
    # As coordinates, covariates stay at hand without being taken for outcomes.
    covariates = observed.data_vars.keys() - set(map(_plain, problem.streams))
    groups["observed_data"] = observed.set_coords(covariates)
    if find_spec("arviz") and metadata.version("arviz").startswith("0."):
        return import_module("arviz").InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def _plain(column: str) -> str:
    """A slash would be read as a path within the tree."""
    return column.replace("/", "_")


def _replicated_draws(problem: Problem, estimate: Estimate) -> tuple[np.ndarray, Coordinates]:
    """The draws that are run through the data, and their chains and places in the posterior."""
    chains, draws = estimate.points.shape[1:]
    positions = predictive.draws_with_paths(estimate)
    if estimate.states is None:
        room = max(_MOST_VALUES // (chains * problem.counts.values.size), 1)
        kept = thin_indices(draws, min(draws, room))
        chosen = np.add.outer(draws * np.arange(chains), kept).ravel()
        return chosen, {"chain": np.arange(chains), "draw": kept}
    positions, chosen = np.unique(positions, return_index=True)
    kept = positions[positions < draws]
    if np.array_equal(positions, np.add.outer(draws * np.arange(chains), kept).ravel()):
        return chosen, {"chain": np.arange(chains), "draw": kept}
    # The chains have paths at different draws, so they are laid end to end.
    return chosen, {"chain": np.arange(1), "draw": positions}


def _shaped(values: np.ndarray, sample: Coordinates) -> np.ndarray:
    """From [row, draw] to [chain, draw, row]."""
    return values.T.reshape(len(sample["chain"]), len(sample["draw"]), -1)


def _by_draw(variables: Mapping[str, np.ndarray], sample: Coordinates) -> xr.Dataset:
    shape = len(sample["chain"]), len(sample["draw"])
    return xr.Dataset({key: (_SAMPLE, x.reshape(shape)) for key, x in variables.items()}, sample)


def _fitted_rows(problem: Problem, column: str) -> np.ndarray:
    """The positions in the data of a column's fitted rows. Any that are left out come first."""
    given = np.flatnonzero(~np.isnan(bounds_of(problem.counts, column)[0]))
    return given[-len(problem.streams[column].times) :]


def _by_row(
    problem: Problem, replicates: Mapping[str, np.ndarray], sample: Coordinates
) -> xr.Dataset:
    """Replicates on the times of the data, with NaN in a row that was not fitted."""
    times, variables = problem.counts.values.index, {}
    for column, values in replicates.items():
        whole = np.full((len(times), values.shape[1]), np.nan)
        whole[_fitted_rows(problem, column)] = values
        variables[_plain(column)] = (*_SAMPLE, "time"), _shaped(whole, sample)
    return xr.Dataset(variables, sample | {"time": times.to_numpy()})


def _log_likelihood(
    problem: Problem, pointwise: Mapping[str, np.ndarray], sample: Coordinates
) -> xr.Dataset:
    """One variable with an entry for each fitted value, since ArviZ scores one variable at once."""
    index, columns = problem.counts.values.index.to_numpy(), list(pointwise)
    times = np.concatenate([index[_fitted_rows(problem, column)] for column in columns])
    values = _shaped(np.vstack(list(pointwise.values())), sample)
    if len(columns) == 1:
        variable = {_plain(columns[0]): ((*_SAMPLE, "time"), values)}
        return xr.Dataset(variable, sample | {"time": times})
    owners = np.repeat(list(map(_plain, columns)), [len(x) for x in pointwise.values()])
    labels = {"column": ("observation", owners), "time": ("observation", times)}
    coordinates = {**sample, "observation": np.arange(len(times)), **labels}
    return xr.Dataset({"all": ((*_SAMPLE, "observation"), values)}, coordinates)

"""The rows of a problem under draws of its parameters: their replicates and their likelihood."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from kermack.engine.dynamics import Dynamics
from kermack.engine.paths import Paths, recorded_names
from kermack.engine.schedule import Recording
from kermack.engine.simulator import Simulator
from kermack.errors import KermackError
from kermack.inference.estimate import Estimate
from kermack.inference.methods import resolve_settings
from kermack.inference.problem import Problem
from kermack.inference.problem.densities import log_densities
from kermack.inference.problem.objective import fitted_dynamics
from kermack.inference.problem.problem import DataStream
from kermack.inference.settings import FitSettings
from kermack.model.formulas.expressions import name
from kermack.model.reporting import draw_reports
from kermack.model.space import ParameterSpace
from kermack.numerics.thinning import thin_indices

_VALUES_AT_ONCE = 10_000_000


@dataclass(frozen=True)
class PriorPredictive:
    """Draws from the prior as [coordinate, draw], and each column's replicates as [row, draw].

    A draw at which the model cannot be run or observed is not `valid`, and its replicates are NaN.
    `failure` is the error of one such draw.
    """

    points: np.ndarray
    replicates: dict[str, np.ndarray]
    valid: np.ndarray
    failure: KermackError | None


def dynamics_of(problem: Problem, settings: FitSettings) -> Dynamics:
    """The process model that a fit with these settings assumes."""
    chosen = resolve_settings(problem, settings) if problem.space.priors else settings
    return fitted_dynamics(chosen)


def prior_points(space: ParameterSpace, count: int, generator: np.random.Generator) -> np.ndarray:
    """Draws from the prior, stratified in each coordinate (a Latin hypercube)."""
    strata = generator.permuted(np.tile(np.arange(count), (space.size, 1)), axis=1)
    return space.from_normal(ndtri((strata + generator.random(strata.shape)) / count))


def prior_predictive(
    problem: Problem, dynamics: Dynamics, count: int, seed: int, threads: int | None
) -> PriorPredictive:
    """Simulates the problem's rows `count` times, each from a new draw of the priors."""
    space, times = problem.space, problem.grid_of(dynamics)
    generator = np.random.default_rng([seed, 11])
    points, failure = prior_points(space, count, generator), None
    replicates = {key: np.full((len(s.times), count), np.nan) for key, s in problem.streams.items()}
    valid = np.zeros(count, bool)
    recording = Recording(times, tuple(map(name, recorded_names(problem.model))))
    simulator = Simulator(space, dynamics, recording)
    for draws in _batches(problem, count):
        inputs, own_seed = space.inputs(points[:, draws]), int(generator.integers(2**31))
        batch = simulator.run(inputs, len(draws), seed=own_seed, threads=threads)
        paths, good = Paths(space, inputs, times, batch.values), ~batch.failed.astype(bool)
        for stream in problem.streams.values():
            with np.errstate(all="ignore"):
                good &= _is_observable(stream, paths)
        if failure is None and not good.all():
            failure = batch.explain() if batch.explain else _observation_error(problem, paths)
        valid[draws] = good
        if good.any():
            kept = replace(paths, inputs=inputs[:, good], recorded=paths.recorded[:, :, good])
            for column, stream in problem.streams.items():
                replicates[column][:, draws[good]] = _replicated(stream, kept, generator, None)
    return PriorPredictive(points, replicates, valid, failure)


def draws_with_paths(estimate: Estimate) -> np.ndarray:
    """The positions of the pooled draws whose paths are known, or follow from their parameters."""
    total = estimate.pooled.shape[1]
    if estimate.states is None:
        return np.arange(total)
    return thin_indices(total, estimate.states.shape[2])


def posterior_predictive(
    problem: Problem, estimate: Estimate, chosen: np.ndarray, seed: int, threads: int | None
) -> dict[str, np.ndarray]:
    """Each column's replicates as [row, draw], for the `chosen` among `draws_with_paths`."""
    generator = np.random.default_rng([seed, 12])
    parts: dict[str, list[np.ndarray]] = {column: [] for column in problem.streams}
    for paths in _fitted_paths(problem, estimate, chosen, seed, threads):
        for column, stream in problem.streams.items():
            residual_sd = estimate.residual_log_sds.get(column)
            parts[column].append(_replicated(stream, paths, generator, residual_sd))
    return {column: np.hstack(found) for column, found in parts.items()}


def has_pointwise_likelihood(settings: FitSettings, estimate: Estimate) -> bool:
    """Whether the rows are independent given a draw, and the draws come from their likelihood."""
    deterministic = estimate.states is None and not fitted_dynamics(settings).is_stochastic
    return deterministic and settings.loss == "likelihood" and "log_likelihood" in estimate.figures


def pointwise_log_likelihood(
    problem: Problem, estimate: Estimate, chosen: np.ndarray, threads: int | None
) -> dict[str, np.ndarray]:
    """Each column's log-likelihood as [row, draw], by name, so that models line up."""
    streams = problem.effective().streams
    parts: dict[str, list[np.ndarray]] = {column: [] for column in sorted(streams)}
    for paths in _fitted_paths(problem, estimate, chosen, 0, threads):
        for column, stream in streams.items():
            arguments = paths.arguments(stream.observation, stream.times, stream.spans)
            parts[column].append(log_densities(stream, arguments))
    return {column: np.hstack(found) for column, found in parts.items()}


def quantile_residuals(
    stream: DataStream, replicates: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """The normal score of each value's rank among its replicates (Dunn and Smyth 1996).

    Ties are broken at random, so that small counts give normal residuals too. It is NaN for a row
    that is still incomplete.
    """
    draws, values = stream.as_published(replicates), stream.values[:, None]
    ties = generator.integers((draws == values).sum(axis=1) + 1)
    ranks = (draws < values).sum(axis=1) + ties + 0.5
    residuals = ndtri(ranks / (draws.shape[1] + 1))
    if stream.incomplete:
        residuals[stream.incomplete.rows] = np.nan
    return residuals


def _batches(problem: Problem, count: int) -> list[np.ndarray]:
    values = count * len(problem.grid) * len(recorded_names(problem.model))
    return np.array_split(np.arange(count), min(-(-values // _VALUES_AT_ONCE), count))


def _fitted_paths(
    problem: Problem, estimate: Estimate, chosen: np.ndarray, seed: int, threads: int | None
) -> Iterator[Paths]:
    space, positions = problem.space, draws_with_paths(estimate)
    for number, batch in enumerate(_batches(problem, len(chosen))):
        some, states = chosen[batch], estimate.states
        own = estimate if states is None else replace(estimate, states=states[:, :, some])
        inputs = space.inputs(estimate.pooled[:, positions[some]])
        yield own.fitted_paths(problem, space, inputs, seed + number, threads)


def _replicated(
    stream: DataStream, paths: Paths, generator: np.random.Generator, residual_sd: float | None
) -> np.ndarray:
    arguments = paths.arguments(stream.observation, stream.times, stream.spans)
    return draw_reports(stream.observation.family, arguments, generator, residual_sd).astype(float)


def _is_observable(stream: DataStream, paths: Paths) -> np.ndarray:
    """For each run, whether the column's distribution has its arguments in every row."""
    observation = stream.observation
    arguments = [paths.of(x, stream.times, stream.spans) for x in observation.arguments]
    return observation.family.accepts(*arguments).all(axis=0)


def _observation_error(problem: Problem, paths: Paths) -> KermackError | None:
    try:
        for stream in problem.streams.values():
            paths.arguments(stream.observation, stream.times, stream.spans)
    except KermackError as error:
        return error
    return None

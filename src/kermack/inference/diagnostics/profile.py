"""Profile likelihoods: the best fit with one parameter held at each of many values.

After Raue et al. (2009), Bioinformatics 25, 1923-1929.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from kermack import progress
from kermack.inference.checkpoint import Checkpoint
from kermack.inference.estimate import Estimate
from kermack.inference.methods import STOCHASTIC, method_named
from kermack.inference.problem import Problem
from kermack.inference.problem.objective import Objective, deterministic_dynamics
from kermack.inference.settings import FitSettings
from kermack.inference.smc.if2 import USUAL_PARTICLES
from kermack.inference.smc.iterated_filter import iterate_filter, measure_likelihoods
from kermack.inference.smc.steps import FilterSteps
from kermack.numerics.bfgs import maximise

# Half the 95% point of chi-squared with one degree of freedom.
DROP = 1.920729410347062
# In standard deviations of the fit's draws. The far ones are for a likelihood wider than they are.
_FINE = np.array([0.4, 0.8, 1.2, 1.6, 1.9, 2.2, 2.6, 3.2, 4, 6, 10, 20])
_COARSE = np.array([0.7, 1.4, 2, 2.7, 4, 8])
_FURTHEST_NORMAL = 3.5


def profiles(
    problem: Problem,
    settings: FitSettings,
    estimate: Estimate,
    threads: int | None,
    checkpoint: Checkpoint,
) -> pd.DataFrame:
    """A table of each profiled parameter's `value`, and the best `log_likelihood` there."""
    space, tables = problem.space, []
    method = method_named(settings.method)
    is_random = method.uses_filter or settings.predictor in STOCHASTIC
    filtered = is_random and method.profile_objective is None
    with progress.bar("Profiling", len(settings.profile)) as advance:
        for label in dict.fromkeys(settings.profile):
            index = list(space.priors).index(label)
            starts = _starts(estimate, index, _COARSE if filtered else _FINE)
            fitted = problem, settings, estimate, index, starts, threads
            maxima = _by_filter(*fitted, checkpoint) if filtered else _by_optimising(*fitted)
            values = space.priors[label].value(starts[index])
            table = pd.DataFrame({"parameter": label, "value": values, "log_likelihood": maxima})
            tables.append(table)
            advance(1)
    return pd.concat(tables, ignore_index=True)


def _starts(estimate: Estimate, index: int, distances: np.ndarray) -> np.ndarray:
    """For each value to hold, the draw that is nearest to it."""
    draws = estimate.thinned(2000)
    normals = draws[index]
    centre = np.median(normals) if estimate.best is None else estimate.best[index]
    wanted = centre + normals.std() * np.concatenate([-distances, [0], distances])
    reach = max(_FURTHEST_NORMAL, abs(centre))
    grid = np.unique(wanted.clip(-reach, reach))
    starts = draws[:, np.abs(normals - grid[:, None]).argmin(axis=1)]
    starts[index] = grid
    return starts


def _by_optimising(
    problem: Problem,
    settings: FitSettings,
    estimate: Estimate,
    index: int,
    starts: np.ndarray,
    threads: int | None,
) -> np.ndarray:
    if own_objective := method_named(settings.method).profile_objective:
        objective = own_objective(problem, estimate.dynamics, threads)
    else:
        dynamics = replace(deterministic_dynamics(estimate.dynamics), tolerance=1e-9)
        objective = Objective(problem, settings.loss, dynamics, threads)
    sizes = [i for i in problem.space.held if i != index]
    starts[sizes] = np.median(estimate.pooled[sizes], axis=1, keepdims=True)
    log_densities = np.empty(starts.shape[1])
    for optimum in maximise(objective.penalised, starts, [index, *sizes], 1e-5):
        log_densities[optimum.start] = optimum.log_density
    return log_densities


def _by_filter(
    problem: Problem,
    settings: FitSettings,
    estimate: Estimate,
    index: int,
    starts: np.ndarray,
    threads: int | None,
    checkpoint: Checkpoint,
) -> np.ndarray:
    size, key = len(problem.space.priors), [settings.seed, 40, index]
    steps, normals = FilterSteps(problem, estimate.dynamics, keeps_paths=False), starts[:size]
    particles = USUAL_PARTICLES
    if method_named(settings.method).uses_filter:
        particles = settings.particles or max(particles, estimate.diagnostics.get("particles", 0))
    if size > 1:
        widths = estimate.pooled[:size].std(axis=1, keepdims=True).clip(1e-6, 1)
        widths[index] = 0
        swarms, passes = np.repeat(normals[:, :, None], particles, axis=2), 30
        _, means = iterate_filter(steps, swarms, passes, 0.2, key, threads, checkpoint, widths)
        normals = means[2 * passes // 3 :].mean(axis=0)
    return measure_likelihoods(steps, normals, 2 * particles, [*key, 1000], threads)[:, 0]


def profile_intervals(table: pd.DataFrame) -> dict[str, dict[str, float | None]]:
    """Each parameter's 95% confidence interval. An end is None where the profile stays high."""
    intervals = {}
    for label, rows in table.groupby("parameter", sort=False):
        values, log_densities = rows["value"].to_numpy(), rows["log_likelihood"].to_numpy()
        # The root of the drop is close to a straight line, and so interpolates well.
        roots = np.sqrt(np.nan_to_num(log_densities.max() - log_densities, nan=1e6, posinf=1e6))
        inside = np.flatnonzero(roots**2 <= DROP)
        ends: dict[str, float | None] = {"lower": None, "upper": None}
        for end, near, step in (("lower", inside[:1], -1), ("upper", inside[-1:], 1)):
            if len(near) and 0 <= near[0] + step < len(values):
                pair = [near[0], near[0] + step]
                ends[end] = float(np.interp(DROP**0.5, roots[pair], values[pair]))
        intervals[str(label)] = ends
    return intervals

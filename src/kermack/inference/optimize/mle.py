"""Maximum likelihood, or least loss, by BFGS from many space-filling starts.

Confidence intervals come from the Hessian at the optimum (Wald intervals). Where the likelihood is
far from normal there, credible intervals are sampled with the priors instead. On multi-start
searches, see Raue et al. (2013), "Lessons learned from quantitative dynamical modeling in systems
biology", PLoS ONE 8.
"""

import math
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kermack import progress
from kermack.inference.checkpoint import Checkpoint
from kermack.inference.estimate import Estimate
from kermack.inference.initialisation import space_filling
from kermack.inference.mcmc.posterior import sample
from kermack.inference.methods import DETERMINISTIC, Method
from kermack.inference.optimize.importance import importance_draws
from kermack.inference.optimize.starts import StartsCheckpoint, open_starts
from kermack.inference.problem import Problem
from kermack.inference.problem.objective import Objective, smooth_dynamics
from kermack.inference.settings import FitSettings
from kermack.jobs.executor import distribute
from kermack.model.space import ParameterSpace
from kermack.numerics.bfgs import LocalOptimum, maximise
from kermack.numerics.logdensity import fix_coordinates, laplace_factor

_STARTS_AT_ONCE = 8
_MOST_STARTS_TO_FIND_ONE = 1024
# Two ends are one optimum if no dip this deep, in log-likelihood, lies between them.
_DIP = 0.05
_COMPETING_WITHIN = 2.0


def fit_mle(
    problem: Problem,
    settings: FitSettings,
    threads: int | None,
    *,
    record: Path | None,
    fingerprint: str,
    checkpoint: Checkpoint,
    **_: Any,
) -> Estimate:
    """Finds the best fit of the deterministic model, its other local optima, and intervals."""
    objective = Objective(problem, settings.loss, smooth_dynamics(settings, 1e-9), threads)
    space = problem.space
    labels = list(space.priors)
    held = sorted({*space.held, *map(labels.index, objective.uninformed)})
    with open_starts(record, fingerprint) as saved:
        saved.verify(objective.penalised)
        count, resumed = settings.starts, len(saved.finished())
        if resumed:
            progress.note(f"Resuming the search: {resumed} starts are done.")
        while True:
            ends = _search(objective, settings.seed, saved, count, held)
            if any(math.isfinite(optimum.log_density) for optimum, _ in ends):
                break
            if count >= _MOST_STARTS_TO_FIND_ONE:
                raise objective.impossible(np.zeros(space.size))
            count *= 4
    optima = _distinct_optima(objective, ends)
    best = optima[0][0]
    estimate = _with_uncertainty(objective, settings, best, held, checkpoint)
    if settings.predictor == "stochastic-mean":
        estimate = _refined_on_runs(objective, settings, estimate, held)
    assert estimate.best is not None
    log_likelihood = _log_likelihood(objective, settings, estimate.best)
    loss = objective.loss_of(log_likelihood)
    figures = {"rmsle": loss} if settings.loss == "rmsle" else {"log_likelihood": log_likelihood}
    failed = sum(not math.isfinite(optimum.log_density) for optimum, _ in ends)
    diagnostics = {
        "starts": len(ends),
        "resumed_starts": min(resumed, len(ends)),
        "failed_starts": failed,
        "starts_at_best": optima[0][2],
        "optima": len(optima),
        "converged": best.converged and estimate.diagnostics.get("converged", True),
    }
    rows = [{"loss": x, "starts": starts} | _named(space, end.point) for end, x, starts in optima]
    sds = {} if settings.loss == "likelihood" else _residual_log_sds(objective, estimate.best)
    return replace(
        estimate,
        figures={"loss": loss} | figures,
        diagnostics=estimate.diagnostics | diagnostics,
        warnings=(*_search_warnings(optima, failed, len(ends)), *estimate.warnings),
        tables={"optima": pd.DataFrame(rows)},
        residual_log_sds=sds,
    )


def _named(space: ParameterSpace, point: np.ndarray) -> dict[str, float]:
    return {label: float(values[0]) for label, values in space.described(point[:, None]).items()}


def _log_likelihood(objective: Objective, settings: FitSettings, point: np.ndarray) -> float:
    if settings.predictor == "stochastic-mean":
        return objective.of_stochastic_mean(point, settings.runs, settings.seed)
    return float(objective.log_likelihood(point[:, None])[0])


def _search(
    objective: Objective, seed: int, saved: StartsCheckpoint, count: int, held: list[int]
) -> list[tuple[LocalOptimum, float]]:
    """The optimum and loss from each of `count` starts. Those already `saved` are not run again."""
    space, done = objective.space, saved.finished()
    starts = space_filling(space, count, seed)
    starts[held] = 0
    waiting = [number for number in range(count) if number not in done]
    # Batches are cut by number, so that neither threads nor a restart change them.
    batches = [list(some) for _, some in groupby(waiting, lambda number: number // _STARTS_AT_ONCE)]
    alone = objective if len(batches) == 1 else objective.with_threads(1)
    work = partial(_local_search, alone, held)
    searches = distribute(work, [starts[:, batch] for batch in batches], objective.threads)
    with progress.bar("Searching for the best fit", len(waiting)) as advance:
        for numbers, ends in zip(batches, searches, strict=True):
            for optimum, loss in ends:
                number = numbers[optimum.start]
                start, end = _named(space, starts[:, number]), _named(space, optimum.point)
                saved.add(replace(optimum, start=number), loss, start, end)
            advance(len(numbers))
    done = saved.finished()
    return [done[number] for number in range(count)]


def _local_search(
    objective: Objective, held: list[int], starts: np.ndarray
) -> list[tuple[LocalOptimum, float]]:
    # The priors steer the first search, or a wild start would run onto a bound and stay.
    nearer = np.empty(starts.shape)
    for optimum in maximise(objective.posterior, starts, held, 1e-2):
        nearer[:, optimum.start] = optimum.point
    return [
        (optimum, objective.loss_of(float(objective.log_likelihood(optimum.point[:, None])[0])))
        for optimum in maximise(objective.penalised, nearer, held, 1e-7)
    ]


def _distinct_optima(
    objective: Objective, ends: list[tuple[LocalOptimum, float]]
) -> list[tuple[LocalOptimum, float, int]]:
    """Each optimum with its loss and the number of starts that reached it, best first."""
    optima: list[tuple[LocalOptimum, float, int]] = []
    along = np.linspace(0, 1, 16)
    for optimum, loss in sorted(ends, key=lambda end: -end[0].log_density):
        if not math.isfinite(optimum.log_density):
            break
        for i, (known, known_loss, starts) in enumerate(optima):
            if known.log_density - optimum.log_density > _DIP:
                continue
            line = np.outer(known.point, 1 - along) + np.outer(optimum.point, along)
            if objective.log_penalised(line).min() > optimum.log_density - _DIP:
                optima[i] = (known, known_loss, starts + 1)
                break
        else:
            optima.append((optimum, loss, 1))
    return optima


def _search_warnings(
    optima: list[tuple[LocalOptimum, float, int]], failed: int, count: int
) -> list[str]:
    best, _, reached = optima[0]
    competing = sum(best.log_density - x.log_density < _COMPETING_WITHIN for x, _, _ in optima[1:])
    warnings = []
    if not best.converged:
        warnings.append(
            "THE FIT HAS NOT CONVERGED: the best start was still improving when its steps ran out. "
            "Fix a parameter that the data cannot identify, or use the method mcmc."
        )
    if failed:
        warnings.append(f"The model failed at {failed} of the {count} starts; the others finished.")
    if competing:
        warnings.append(
            f"Other parameters fit about as well as the best: {competing} of the optima listed in "
            "optima.csv. The data do not choose between them."
        )
    elif reached == 1 and count > 1:
        warnings.append("Only one start reached the best fit. A better one may exist: add starts.")
    return warnings


def _with_uncertainty(
    objective: Objective,
    settings: FitSettings,
    best: LocalOptimum,
    held: list[int],
    checkpoint: Checkpoint,
) -> Estimate:
    """Draws from the normal approximation if it holds, or else from the posterior."""
    space, generator = objective.space, np.random.default_rng([settings.seed, 2])
    density = fix_coordinates(objective.penalised, best.point, held)
    factor = laplace_factor(density, best.point, space.prior_scales(best.point), least=1e-4)
    half = generator.standard_normal((space.size, math.ceil(settings.draws / 2)))
    half /= np.sqrt(np.square(half).mean(axis=1, keepdims=True))
    normals = np.hstack([half, -half])
    points = best.point[:, None] + factor @ normals
    drops = best.log_density - density.value(points)
    departure = np.abs(drops - 0.5 * np.square(normals).sum(axis=0))
    if np.quantile(np.minimum(departure, 1e300), 0.8) < 1 + 0.1 * space.size:
        points[space.held] = best.point[space.held, None]
        solved = points[:, None, np.isfinite(drops)]
        return Estimate(solved, objective.dynamics, {}, {"intervals": "curvature"}, best=best.point)
    dynamics = smooth_dynamics(settings, 1e-6)
    quick = Objective(objective.problem, settings.loss, dynamics, objective.threads)
    modes = list(maximise(quick.posterior, best.point[:, None], space.held, 1e-3))
    sampled = _by_importance(quick, modes[0].point, settings.draws, generator)
    sampled = sampled or sample(quick, modes, settings, checkpoint)
    warning = (
        "The fit is flat or curved around its optimum, so the intervals and the forecast are "
        "sampled with the help of the priors: they are credible intervals, not confidence "
        "intervals. The estimate itself does not use the priors."
    )
    diagnostics = sampled.diagnostics | {"intervals": "sampled"}
    warnings = (warning, *sampled.warnings)
    return replace(sampled, best=best.point, diagnostics=diagnostics, warnings=warnings)


def _by_importance(
    objective: Objective, mode: np.ndarray, draws: int, generator: np.random.Generator
) -> Estimate | None:
    if objective.space.held or objective.space.walks:
        return None
    factor = laplace_factor(objective.posterior, mode, np.ones(len(mode)), least=1.0)
    drawn = importance_draws(objective.posterior, mode, factor, max(draws, 2000), generator)
    return drawn and Estimate(drawn[0][:, None], objective.dynamics, {}, {"ess": drawn[1]})


def _refined_on_runs(
    objective: Objective, settings: FitSettings, estimate: Estimate, held: list[int]
) -> Estimate:
    """Moves the deterministic optimum to that of the mean of stochastic runs, by Nelder-Mead."""
    from scipy.optimize import minimize

    assert estimate.best is not None
    start, space = estimate.best, objective.space
    variances, factor = np.linalg.eigh(np.atleast_2d(np.cov(estimate.pooled)))
    factor = factor * np.sqrt(np.maximum(variances, 0))
    factor[held] = 0

    def loss(shift: np.ndarray) -> float:
        advance(1)
        point = start + factor @ shift
        fit = _log_likelihood(objective, settings, point) + space.log_walks(point[:, None])[0]
        return min(-fit, 1e300)

    most = round(60 * space.size * settings.effort)
    options = {"initial_simplex": np.eye(space.size + 1, space.size, -1), "maxfev": most}
    options |= {"adaptive": True, "xatol": 0.02, "fatol": 0.02}
    with progress.bar("Fitting the mean of stochastic runs", most) as advance:
        found = minimize(loss, np.zeros(space.size), method="Nelder-Mead", options=options)
    shift, dynamics = factor @ found.x, replace(estimate.dynamics, method="binomial")
    points = estimate.points + shift[:, None, None]
    return replace(estimate, best=start + shift, points=points, dynamics=dynamics)


def _residual_log_sds(objective: Objective, best: np.ndarray) -> dict[str, float]:
    """The root mean square of each column's residuals in log(1 + count)."""
    paths, sds = objective.paths(best[:, None]), {}
    for column, stream in objective.problem.streams.items():
        expected = paths.of(stream.observation.mean, stream.times, stream.spans)[:, 0]
        # A censored row has no error within its bounds.
        nearest = np.clip(expected, stream.lower, stream.upper)
        errors = np.log1p(np.maximum(nearest, 0)) - np.log1p(np.maximum(expected, 0))
        sds[column] = float(np.sqrt(np.square(errors).mean()))
    return sds


MLE = Method(
    fit_mle,
    caption="multi-start optimisation",
    dynamics=(*DETERMINISTIC, "stochastic-mean"),
    reads=("loss", "runs", "starts", "chains", "draws"),
    maximises=True,
    used=lambda _, estimate: {"chains": estimate.diagnostics.get("chains")},
)

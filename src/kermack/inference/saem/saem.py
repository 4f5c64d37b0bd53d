"""Stochastic approximation EM (Delyon, Lavielle and Moulines 1999), for flows counted exactly.

With large latent counts EM converges slowly, since a drawn path all but fixes the parameters that
drew it. So each start first maximises the likelihood in which latent flows take their means.
"""

import math
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from kermack import progress
from kermack.engine.breakpoints import fixed_values, is_known, switches
from kermack.errors import KermackError, Place
from kermack.inference.checkpoint import Checkpoint
from kermack.inference.estimate import MOST_PATHS, Estimate, iteration_table
from kermack.inference.initialisation import space_filling
from kermack.inference.mcmc.posterior import sample
from kermack.inference.methods import Method
from kermack.inference.problem import Problem
from kermack.inference.problem.objective import fitted_dynamics
from kermack.inference.resampling import resample
from kermack.inference.saem.complete_data import gradient_and_information
from kermack.inference.saem.guide import exact_flows
from kermack.inference.saem.guided_steps import GuidedSteps, MeanPathObjective
from kermack.inference.settings import FitSettings
from kermack.inference.smc.iterated_filter import acts_only_at_start, measure_likelihoods
from kermack.inference.smc.particle_filter import ParticleFilter
from kermack.inference.smc.pmcmc import sample_paths
from kermack.jobs.executor import collect
from kermack.numerics.bfgs import LocalOptimum, maximise
from kermack.numerics.logdensity import laplace_factor

_USUAL_ITERATIONS = 100
_PATHS, _FEWEST_PARTICLES, _MOST_PARTICLES = 8, 32, 4096
# Particles are doubled while one filter holds nearly all the weight, or none has any.
_LEAST_WEIGHT_SUM, _INSTRUCTIONS_A_PASS = 1.2, 1e8
_LONGEST_STEP, _FLAT_DAMPING = 0.5, 300
# Noise in the latent flows widens the posterior, so its proposal is a flattened likelihood.
_PROPOSAL_POWER, _FEWEST_EFFECTIVE = 0.4, 150


def fit_saem(
    problem: Problem, settings: FitSettings, threads: int | None, checkpoint: Checkpoint, **_: Any
) -> Estimate:
    """Finds the maximum likelihood, and samples credible intervals and latent paths around it."""
    _check(problem)
    dynamics, space = fitted_dynamics(settings), problem.space
    steps = GuidedSteps(problem, dynamics)
    count, objective = settings.starts, MeanPathObjective(steps, threads)
    ends = (_mean_path_search(objective, x) for x in space_filling(space, count, settings.seed).T)
    searches = collect("Optimising from each start", ends, count)
    log_densities = np.array([optimum.log_density for optimum, _ in searches])
    if not np.isfinite(log_densities).any():
        raise objective.impossible(np.zeros(space.size))
    leader = int(log_densities.argmax())
    fine_steps = GuidedSteps(problem, dynamics, every_step=True)
    mode = searches[leader][0]
    flat = _flat_projection(objective, mode.point)
    path, particles = _iterate(fine_steps, mode.point, flat, settings, threads, checkpoint)
    best = path[-1]

    sampled = _importance_sample(steps, mode, particles, settings, threads, checkpoint)
    sampled = sampled or sample_paths(steps, best[:, None], settings, threads, checkpoint)
    key = [settings.seed, 31]
    value, error = measure_likelihoods(steps, best[:, None], 4 * particles, key, threads)[0]
    exact = [list(problem.streams)[i] for i in steps.exact.values()]
    diagnostics = {
        "starts": count,
        "starts_at_best": int((log_densities > log_densities.max() - 1).sum()),
        "iterations": len(path),
        "exact_columns": ", ".join(exact),
    }
    searches[leader][1].extend(path)
    tables = [
        iteration_table(space, np.array(iterates)[:, :, None]).assign(start=start)
        for start, (_, iterates) in enumerate(searches, 1)
    ]
    warnings = []
    if at_start := list(compress(space.priors, acts_only_at_start(steps))):
        warnings.append(
            f"A drawn path fixes its own initial state, so EM cannot move {', '.join(at_start)}: "
            "that estimate comes from the first search, with the priors. The intervals are not "
            "affected. The method if2 estimates initial states by likelihood alone."
        )
    fixed = fixed_values(problem.model)
    if not all(is_known(switch, fixed) for switch in switches(problem.model, corners=False)):
        warnings.append(
            "A rate jumps at a time that depends on an estimated or changing parameter. The method "
            "saem moves the jump to the next step, and may miss a window that is shorter than dt. "
            "The methods if2 and pmcmc stop at the jump itself."
        )
    return replace(
        sampled,
        best=best,
        figures={"log_likelihood": float(value), "log_likelihood_error": float(error)},
        diagnostics=sampled.diagnostics | diagnostics,
        warnings=(*warnings, *sampled.warnings),
        tables={"iterations": pd.concat(tables, ignore_index=True)},
        residual_log_sds=dict.fromkeys(exact, 0.0),
    )


def _check(problem: Problem) -> None:
    model, exact = problem.model, exact_flows(problem)
    instead = "Use the method if2 or pmcmc"
    if not exact:
        raise KermackError(
            "the method saem needs a flow that is counted exactly, and no column is one.",
            f'{instead}; or, if a column does count a whole flow, observe it as "poisson(flow)".',
            next(iter(model.observations.values())).place,
        )
    for walk in problem.space.walks:
        cause = f"the method saem does not follow a time-varying parameter such as '{walk.name}'."
        raise KermackError(cause, f"{instead}.", model.parameters[walk.name].place)
    for key, flow in model.flows.items():
        if flow.is_limited_by_source:
            cause = f"the method saem needs binomial flows, and '{key}' has a total rate."
            raise KermackError(cause, f"{instead}.", flow.place)
    for compartment in model.compartments.values():
        if compartment.stage_rate:
            cause = "the method saem does not follow the stages of a stay or a delay."
            raise KermackError(
                cause, f"{instead}; or write erlang(rate, stages).", compartment.place
            )
    for event in model.events.values():
        cause = f"the method saem does not follow an event such as '{event.name}'."
        raise KermackError(cause, f"{instead}.", event.place)
    if model.noises:
        raise KermackError(
            "the method saem needs binomial flows, and a rate has noise(...).", f"{instead}."
        )
    streams = list(problem.streams.values())
    for stream in (streams[i] for i in exact.values()):
        for at in np.flatnonzero(stream.upper % 1)[:1]:
            raise KermackError(
                f"the method saem moves whole people, and '{stream.observation.column}' is "
                f"{stream.values[at]:g} at {problem.timeline.label(stream.times[at])}.",
                "Round the counts, or use the method mle.",
                Place(problem.counts.name),
            )


def _mean_path_search(
    objective: MeanPathObjective, start: np.ndarray
) -> tuple[LocalOptimum, list[np.ndarray]]:
    """The optimum from one start, and the iterates that notably raised the log density."""
    iterates, reached = [start], float(objective.log_posterior(start[:, None])[0])

    def on_iteration(points: np.ndarray, values: np.ndarray) -> None:
        nonlocal reached
        if values[0] > reached + 0.05:
            iterates.append(points[:, 0].copy())
            reached = values[0]

    (optimum,) = maximise(objective.posterior, start[:, None], [], 1e-3, on_iteration)
    return optimum, [*iterates, optimum.point]


def _flat_projection(objective: MeanPathObjective, mode: np.ndarray) -> np.ndarray:
    """Projects onto the directions in which the data say less than the priors."""
    factor = laplace_factor(objective.posterior, mode, np.ones(len(mode)), least=1.0)
    variances, eigenvectors = np.linalg.eigh(factor @ factor.T)
    return eigenvectors[:, variances > 0.5] @ eigenvectors[:, variances > 0.5].T


def _iterate(
    steps: GuidedSteps,
    point: np.ndarray,
    flat: np.ndarray,
    settings: FitSettings,
    threads: int | None,
    checkpoint: Checkpoint,
) -> tuple[np.ndarray, int]:
    """The point after each iteration, and the particles that the filter came to need.

    The running average of the complete-data log-likelihood is kept as a quadratic: its maximum is
    `point` and its information `average`. Along `flat` directions EM would only diffuse, so there
    it is slowed and drawn back to where it began.
    """
    iterations = settings.iterations or max(4, round(_USUAL_ITERATIONS * settings.effort))
    path, average = np.zeros((0, len(point))), np.zeros((len(point), len(point)))
    particles, began = settings.particles or _FEWEST_PARTICLES, point
    if saved := checkpoint.load("saem"):
        path, average, particles = saved["path"], saved["average"], saved["particles"]
        point = path[-1]
    with progress.bar("Drawing latent paths", iterations - len(path)) as advance:
        while len(path) < iterations:
            key = [settings.seed, 30, len(path), particles]
            normals = np.tile(point[:, None], _PATHS)
            run = ParticleFilter(steps, normals, particles, key, threads=threads).run()
            weights = np.exp(run.log_likelihoods - max(run.log_likelihoods.max(), -1e300))
            can_grow = not settings.particles and particles < _MOST_PARTICLES
            affordable = steps.cost * _PATHS * particles < settings.effort * _INSTRUCTIONS_A_PASS
            if can_grow and weights.sum() < (_LEAST_WEIGHT_SUM if affordable else 1):
                particles *= 2
                continue
            if not weights.any():
                raise _no_path(run)
            states = run.smoothed()[1][:, :, weights > 0]
            weights = weights[weights > 0] / weights.sum()
            gradient, information = gradient_and_information(
                steps, point, states, weights, run.generator
            )
            gain = 1 / max(1, len(path) + 1 - iterations // 2) ** 0.8
            average = (1 - gain) * average + gain * information
            damped = average + np.eye(len(point)) + _FLAT_DAMPING * flat
            step = gain * np.linalg.solve(damped, gradient - flat @ (point - began))
            point = point + step / max(1, np.abs(step).max() / _LONGEST_STEP)
            path = np.vstack([path, point])
            if checkpoint.due:
                checkpoint.save("saem", {"path": path, "average": average, "particles": particles})
            advance(1)
    return path, particles


def _no_path(run: ParticleFilter) -> KermackError:
    assert run.collapse is not None
    return KermackError(
        f"no latent path fits the counts exactly: {run.collapse.cause}",
        "Check the initial state, or use a smaller dt. If the counts have errors, use the method "
        "if2 or pmcmc.",
        run.collapse.place,
    )


def _importance_sample(
    steps: GuidedSteps,
    mode: LocalOptimum,
    particles: int,
    settings: FitSettings,
    threads: int | None,
    checkpoint: Checkpoint,
) -> Estimate | None:
    """The posterior by importance sampling, with a filter for each draw. None if too few count."""
    objective = MeanPathObjective(steps, threads, _PROPOSAL_POWER)
    fewer = settings.model_copy(update={"draws": MOST_PATHS})
    proposed = sample(objective, [mode], fewer, checkpoint)
    points, logs, states = proposed.thinned(MOST_PATHS), [], []
    count = min(math.ceil(MOST_PATHS * particles / 4096), MOST_PATHS)
    parts = np.array_split(points, count, axis=1)
    with progress.bar("Weighing draws by their latent paths", len(parts)) as advance:
        for number, some in enumerate(parts):
            key = [settings.seed, 32, number]
            run = ParticleFilter(steps, some, particles, key, threads=threads).run()
            logs.append(run.log_likelihoods - objective.log_likelihood(some))
            states.append(run.smoothed()[1])
            advance(1)
    log_densities = np.concatenate(logs)
    weights = np.exp(log_densities - max(log_densities.max(), -1e300))
    effective = float(weights.sum() ** 2 / max(np.square(weights).sum(), 1e-300))
    if effective < _FEWEST_EFFECTIVE:
        return None
    chosen = resample(weights[None], np.random.default_rng([settings.seed, 33]))
    diagnostics = {key: proposed.diagnostics[key] for key in ("converged", "r_hat")}
    diagnostics |= {"ess": min(effective, proposed.diagnostics["ess"]), "particles": particles}
    draws, paths = points[:, None, chosen], np.concatenate(states, axis=2)[:, :, chosen]
    return Estimate(draws, steps.dynamics, {}, diagnostics, proposed.warnings, states=paths)


SAEM = Method(
    fit_saem,
    caption="stochastic approximation EM",
    dynamics=("binomial",),
    reads=("starts", "chains", "draws", "particles", "iterations"),
    defaults={"starts": 8},
    maximises=True,
    uses_filter=True,
    exact_counts=True,
    iterations_caption="Each line is one search from its own start, with the latent (unobserved) "
    "flows at their means. The best of them is carried on by stochastic EM on drawn paths.",
    profile_objective=lambda problem, dynamics, threads: MeanPathObjective(
        GuidedSteps(problem, dynamics), threads
    ),
)

"""The default method: the posterior by Hamiltonian Monte Carlo (HMC), started from its modes.

`modes` finds the modes, `adaptation` tunes the chains of `hmc`, and sampling goes on until R-hat
and the effective sample sizes are good enough or the budget is spent. See Neal (2011), "MCMC using
Hamiltonian dynamics", Handbook of Markov Chain Monte Carlo, chapter 5.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from kermack import progress
from kermack.inference.checkpoint import Checkpoint
from kermack.inference.estimate import Estimate
from kermack.inference.mcmc.adaptation import NOTABLE_DIVERGENT_SHARE, AdaptiveSampler
from kermack.inference.mcmc.hmc import Chains
from kermack.inference.mcmc.kernels.tape import LANES
from kermack.inference.mcmc.modes import ModeSearch
from kermack.inference.mcmc.reparameterisation import Reparameterisation
from kermack.inference.mcmc.shear import with_shears
from kermack.inference.mcmc.trace import Trace
from kermack.inference.methods import DETERMINISTIC, Method
from kermack.inference.problem import Problem
from kermack.inference.problem.objective import Objective, smooth_dynamics
from kermack.inference.settings import FitSettings
from kermack.jobs.threads import usable_threads
from kermack.model.space import ParameterSpace
from kermack.numerics.bfgs import LocalOptimum
from kermack.numerics.convergence import ChainDiagnostics
from kermack.numerics.logdensity import LogDensity

# A mode further than this below the best, in log density, gets no chain.
_MODE_WITHIN = 7.0
_NOTABLE_MASS = 0.01
# Work is counted, not timed, so that a seed gives the same answer on any machine.
_INSTRUCTION_BUDGET = 7e12
_LEAST_BUDGET, _MOST_BUDGET = 5_000, 100_000  # leapfrog steps
_FEWEST_TRANSITIONS = 20
# Longer chains are thinned to between a half of this and all of it, unless more were asked for.
_MOST_KEPT_DRAWS = 10_000


def fit_mcmc(
    problem: Problem, settings: FitSettings, threads: int | None, checkpoint: Checkpoint, **_: Any
) -> Estimate:
    """Samples the posterior of the deterministic model."""
    dynamics = smooth_dynamics(settings, _tolerance(problem))
    search = ModeSearch(Objective(problem, "likelihood", dynamics, threads))
    count = settings.starts
    if "starts" not in settings.model_fields_set:
        count = int(np.clip(400 // problem.space.size, 6, 16))
    optima = search.from_priors(count, settings.seed)
    estimate = _sample(search, optima, settings, checkpoint)
    failed = sum(not math.isfinite(optimum.log_density) for optimum in optima)
    searched = {"starts": len(optima), "failed_starts": failed}
    return replace(estimate, diagnostics=estimate.diagnostics | searched)


def _tolerance(problem: Problem) -> float:
    """The solver's tolerance: small beside the noise, which for a count is its square root."""
    streams = problem.streams.values()
    if not all(stream.observation.family.counts for stream in streams):
        return 1e-6
    largest = max(stream.values.max() for stream in streams)
    return float(np.clip(0.02 / math.sqrt(largest + 1), 1e-6, 1e-4))


def sample(
    objective: Objective,
    optima: list[LocalOptimum],
    settings: FitSettings,
    checkpoint: Checkpoint | None = None,
) -> Estimate:
    """Draws from the posterior, with chains that start at the highest of the `optima`."""
    return _sample(ModeSearch(objective), optima, settings, checkpoint or Checkpoint())


def _sample(
    search: ModeSearch, optima: list[LocalOptimum], settings: FitSettings, checkpoint: Checkpoint
) -> Estimate:
    objective = search.objective
    ranked = sorted(optima, key=lambda optimum: (-optimum.log_density, optimum.start))
    modes = [s.point for s in ranked if s.log_density >= ranked[0].log_density - _MODE_WITHIN]
    sampler = _sampler(search, np.column_stack(modes), settings, checkpoint)
    chains, trace = sampler.chains, sampler.trace
    affordable = _INSTRUCTION_BUDGET / (search.posterior.cost * chains.count)
    budget = settings.effort * float(np.clip(affordable, _LEAST_BUDGET, _MOST_BUDGET))
    sampler.warm_up(settings.effort, budget / 3)
    points, mixing = _run(sampler, search.space, settings, budget)

    diagnostics = mixing.summary() | {
        "chains": settings.chains,
        "draws": points.shape[1] * points.shape[2],
        "thinning": trace.stride,
        "gradients": chains.leapfrog_steps * chains.count,
        "divergent_share": trace.divergent_share,
        "restarted_chains": sampler.abandoned.shape[1],
    }
    estimate = Estimate(
        points, objective.dynamics, {}, diagnostics, sample_stats=trace.sample_stats()
    )
    warnings = [
        *_mixing_warnings(mixing, trace.divergent_share),
        *_mode_warnings(search, ranked, sampler.abandoned, estimate.pooled),
    ]
    tried = np.column_stack([modes[0], estimate.thinned(1024)])
    figures = {"log_likelihood": float(objective.log_likelihood(tried).max())}
    return replace(estimate, figures=figures, warnings=tuple(warnings))


def _sampler(
    search: ModeSearch, modes: np.ndarray, settings: FitSettings, checkpoint: Checkpoint
) -> AdaptiveSampler:
    """A sampler whose reparameterisations and mass matrix suit the first of the `modes`."""
    mode, factor, noncentrings = search.centred(modes[:, 0])
    coordinates = Reparameterisation(factor, noncentrings)
    generator = np.random.default_rng([settings.seed, 1])
    # A vector costs the same however full it is. Spare chains help to tune, and are not kept.
    count = LANES * math.ceil(settings.chains / LANES)
    centres = coordinates.invert(np.column_stack([mode, modes]))
    # Every mode takes the step that brought the first to scales that suit the data.
    centres = centres[:, 1:] + centres[:, :1] - centres[:, 1:2]
    dealt = np.arange(count) % modes.shape[1]
    starts = _dispersed(search.posterior, coordinates, centres[:, dealt], generator)
    starts = np.where(np.isfinite(search.posterior.value(starts)), starts, modes[:, dealt])
    threads = usable_threads(search.objective.threads)
    chains = Chains(search.posterior, coordinates, starts, generator, threads)
    most = max(math.ceil(max(_MOST_KEPT_DRAWS, 2 * settings.draws) / settings.chains), 500)
    trace = Trace(len(mode), settings.chains, most)
    steps = with_shears(search.space, mode, factor, noncentrings)
    return AdaptiveSampler(chains, steps, trace, checkpoint)


def _dispersed(
    posterior: LogDensity,
    coordinates: Reparameterisation,
    centres: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    """Initial points: each centre plus a normal shift, halved until the density is high enough."""
    shifts = generator.standard_normal(centres.shape)
    lowest = posterior.value(coordinates.apply(centres)[0]) - 5 - 2 * len(centres)
    for _ in range(30):
        points = coordinates.apply(centres + shifts)[0]
        too_far = ~(posterior.value(points) >= lowest)
        if not too_far.any():
            break
        shifts[:, too_far] /= 2
    return points


def _run(
    sampler: AdaptiveSampler, space: ParameterSpace, settings: FitSettings, budget: float
) -> tuple[np.ndarray, ChainDiagnostics]:
    """Samples until the kept draws have converged or the budget of leapfrog steps is spent."""
    trace = sampler.trace
    wanted = max(math.ceil(settings.draws / settings.chains), _FEWEST_TRANSITIONS)
    task = "Sampling"

    def is_spent() -> bool:
        return sampler.chains.leapfrog_steps > budget and trace.transitions >= _FEWEST_TRANSITIONS

    while True:
        # A resumed fit has passed the earlier checks, which come at the same counts in any run.
        if trace.transitions <= wanted:
            with progress.bar(task, max(wanted - trace.transitions, 1)) as advance:
                while trace.transitions < wanted and not is_spent():
                    advance(sampler.draw(wanted - trace.transitions))
            points = trace.points
            mixing = ChainDiagnostics.of(
                space.described(points.reshape(space.size, -1)), trace.chains
            )
            if mixing.converged or is_spent():
                return points, mixing
        wanted, task = 10 * math.ceil(0.14 * wanted), "Sampling further"


def _mixing_warnings(mixing: ChainDiagnostics, divergent_share: float) -> list[str]:
    warnings = []
    if not mixing.converged:
        warnings.append(
            f"THE FIT HAS NOT CONVERGED: {mixing}. Do not rely on these numbers. Raise effort "
            "under [fit], narrow the priors, fix a parameter, or look for other local optima with "
            "the method mle."
        )
    if divergent_share >= NOTABLE_DIVERGENT_SHARE:
        warnings.append(
            f"{divergent_share:.0%} of HMC transitions diverged: the model fails or changes "
            "abruptly at some parameters, so the credible intervals may be too narrow. Narrow the "
            "priors, or look for ifelse, min or max in the rates."
        )
    return warnings


def _mode_warnings(
    search: ModeSearch, ranked: list[LocalOptimum], abandoned: np.ndarray, draws: np.ndarray
) -> list[str]:
    """Warns of a mode, found by the search or left by a restart, that the draws should not miss."""
    space, best, others = search.space, ranked[0], ranked[1:]
    if abandoned.size:
        # The last chains to be restarted had the longest to settle in a mode of their own.
        starts = abandoned[:, -4:].copy()
        starts[space.held] = best.point[space.held, None]
        others += search.optima(starts)
    found = search.unvisited(best, others, draws)
    if found is None or found[1] < _NOTABLE_MASS:
        return []
    point, mass = found
    distances = np.abs(point - np.median(draws, axis=1)) / (draws.std(axis=1) + 1e-300)
    label, (value,) = list(space.described(point[:, None]).items())[distances.argmax()]
    return [
        f"The posterior has another mode, with {label} near {value:.3g}, in which no chain stayed. "
        f"It may hold about {mass / (1 + mass):.0%} of the probability, which these results leave "
        "out. Narrow the priors to the mode that you believe, or list the local optima with the "
        "method mle."
    ]


MCMC = Method(
    fit_mcmc,
    caption="Hamiltonian Monte Carlo",
    dynamics=DETERMINISTIC,
    reads=("starts", "chains", "draws"),
)

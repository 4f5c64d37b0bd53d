"""The posterior of a stochastic model, by particle marginal Metropolis-Hastings.

After Andrieu, Doucet and Holenstein (2010), "Particle Markov chain Monte Carlo methods". All
chains' filters run as one batch.
"""

import math
from typing import Any

import numpy as np

from kermack import progress
from kermack.errors import KermackError
from kermack.inference.checkpoint import Checkpoint
from kermack.inference.estimate import Estimate
from kermack.inference.methods import DETERMINISTIC, STOCHASTIC, Method
from kermack.inference.problem import Problem
from kermack.inference.problem.objective import fitted_dynamics
from kermack.inference.settings import FitSettings
from kermack.inference.smc.iterated_filter import iterate_filter, replicate_filters
from kermack.inference.smc.particle_chains import ParticleChains
from kermack.inference.smc.steps import FilterSteps
from kermack.numerics.convergence import (
    GOOD_R_HAT,
    GOOD_SAMPLE_SIZE,
    ROUGH_CRITERIA,
    ChainDiagnostics,
)

_USUAL_CHAINS = 16
_WARM_UP_WINDOWS = (20, 25, 30, 40, 45)
# Chains do best for their cost at about this variance of the log-likelihood (Doucet et al. 2015).
_AIMED_VARIANCE, _NOISY_VARIANCE = 1.2, 6.0
_FEWEST_PARTICLES, _MOST_PARTICLES = 32, 20_000
_AIMED_R_HAT = 1.03
_MOVES_BETWEEN_CHECKS = 25
# Work is counted in instructions, not timed, so that a seed gives the same answer on any machine.
_INSTRUCTION_BUDGET, _INSTRUCTIONS_A_STEP = 3e10, 150_000
_FEWEST_MOVES, _MOST_MOVES = 200, 5000
# Chains that mix, but have not converged within the budget, get up to so many budgets more.
_EXTRA_BUDGETS = 6


def fit_pmcmc(
    problem: Problem, settings: FitSettings, threads: int | None, checkpoint: Checkpoint, **_: Any
) -> Estimate:
    """Samples the posterior, with chains that start where a short iterated filter ends."""
    steps = FilterSteps(problem, fitted_dynamics(settings), keeps_paths=False)
    generator = np.random.default_rng([settings.seed, 6])
    swarms = generator.standard_normal((len(problem.space.priors), 8, 256))
    if len(swarms):
        passes, key = math.ceil(20 * math.sqrt(settings.effort)) + 1, [settings.seed, 7]
        swarms = iterate_filter(steps, swarms, passes, 0.05, key, threads, checkpoint)[0]
    paths = FilterSteps(problem, steps.dynamics, keeps_paths=True)
    return sample_paths(paths, swarms.mean(axis=2), settings, threads, checkpoint)


def rough_log_likelihoods(
    steps: FilterSteps, normals: np.ndarray, particles: int, seed: int, threads: int | None
) -> np.ndarray:
    """A rough log-likelihood of each column. It is an error if no filter gets through the data."""
    for count in (particles, 8 * particles):
        values, collapse = replicate_filters(steps, normals, count, 2, [seed, 8, count], threads)
        if np.isfinite(values).any():
            return np.logaddexp(*values.T) - math.log(2)
    assert collapse is not None
    cause = f"at the best parameters that were found, {collapse.cause}"
    raise KermackError(cause, collapse.remedy, collapse.place)


def sample_paths(
    steps: FilterSteps,
    starts: np.ndarray,
    settings: FitSettings,
    threads: int | None,
    checkpoint: Checkpoint,
) -> Estimate:
    """Samples parameters with their latent paths, by chains from the best `starts`."""
    count = settings.chains if "chains" in settings.model_fields_set else _USUAL_CHAINS
    chains = ParticleChains(steps, count, settings.seed, threads)
    if saved := checkpoint.load("particle chains"):
        chains.restore(saved)
    else:
        particles = settings.particles or 500
        log_densities = rough_log_likelihoods(steps, starts, particles, settings.seed, threads)
        log_densities -= 0.5 * np.square(starts).sum(axis=0)
        order = np.argsort(-log_densities, kind="stable")
        modes = order[log_densities[order] > log_densities.max() - 7 - len(starts)]
        chains.normals[:] = starts[:, np.resize(modes, count)]

    def move() -> None:
        chains.move()
        advance(1)
        if checkpoint.due:
            checkpoint.save("particle chains", chains.state())

    windows = [max(10, round(n * math.sqrt(settings.effort))) for n in _WARM_UP_WINDOWS]
    windows = windows if len(starts) else [10]
    with progress.bar("Tuning the particle sampler", sum(windows) - chains.moves) as advance:
        while chains.moves < sum(windows):
            if chains.moves in np.cumsum([0, *windows]):
                chains.retune(*_particles(chains, settings))
            move()
    if chains.moves == sum(windows):
        chains.end_warm_up()
    work = steps.cost * chains.particles * count + _INSTRUCTIONS_A_STEP * len(steps)
    most = settings.effort * np.clip(_INSTRUCTION_BUDGET / work, _FEWEST_MOVES, _MOST_MOVES)
    most = max(round(most), _MOVES_BETWEEN_CHECKS)
    with progress.bar("Sampling (may end early)", most - len(chains.history)) as advance:
        while len(chains.history) < most and not _has_enough(chains, settings):
            move()
    with progress.bar("Sampling until the chains agree", _EXTRA_BUDGETS * most) as advance:
        while len(chains.history) < (1 + _EXTRA_BUDGETS) * most and _should_extend(chains):
            move()
    return _estimate(chains)


def _particles(chains: ParticleChains, settings: FitSettings) -> tuple[int, float]:
    """The particles that give the aimed variance at a central chain, and the variance expected."""
    steps, count = chains.steps, len(chains.log_posteriors)
    central = np.argsort(chains.log_posteriors, kind="stable")[count * 3 // 4]
    affordable = settings.effort * _INSTRUCTION_BUDGET / (_FEWEST_MOVES * count)
    most = int(np.clip(affordable / steps.cost, 500, _MOST_PARTICLES))
    particles = settings.particles or chains.particles or 128
    for attempt in range(5):
        key = [settings.seed, 9, chains.moves, attempt]
        normals = chains.normals[:, [central]]
        values = replicate_filters(steps, normals, particles, 48, key, chains.threads)[0][0]
        # A filter that collapses counts as one that is far too low.
        lowest = values.max() - 8
        variance = float(np.maximum(values, lowest).var(ddof=1)) if lowest > -np.inf else 16.0
        wanted = 16 * math.ceil(particles * variance / _AIMED_VARIANCE / 16)
        wanted = settings.particles or int(np.clip(wanted, _FEWEST_PARTICLES, most))
        variance *= particles / wanted
        is_stable, particles = wanted <= 2 * particles, wanted
        if is_stable:
            break
    return particles, variance


def _mixing(chains: ParticleChains) -> ChainDiagnostics:
    points = chains.steps.problem.space.joint.from_normal(np.stack(chains.history, axis=2))
    described = chains.steps.problem.space.described(points.reshape(len(points), -1))
    return ChainDiagnostics.of(described, points.shape[1])


def _has_converged(mixing: ChainDiagnostics) -> bool:
    return bool(mixing.r_hat.max() < GOOD_R_HAT and mixing.bulk_size.min() >= GOOD_SAMPLE_SIZE)


def _has_enough(chains: ParticleChains, settings: FitSettings) -> bool:
    length = len(chains.history)
    if length % _MOVES_BETWEEN_CHECKS or length * len(chains.log_posteriors) < settings.draws:
        return False
    mixing = _mixing(chains)
    return bool(mixing.r_hat.max() <= _AIMED_R_HAT and mixing.bulk_size.min() >= settings.draws / 4)


def _should_extend(chains: ParticleChains) -> bool:
    if len(chains.history) % _MOVES_BETWEEN_CHECKS:
        return True
    return not _has_converged(_mixing(chains)) and chains.variance <= _NOISY_VARIANCE


def _estimate(chains: ParticleChains) -> Estimate:
    mixing, (points, states) = _mixing(chains), chains.draws()
    labels, r_hats, sizes = mixing.labels, mixing.r_hat, mixing.bulk_size
    converged = _has_converged(mixing)
    diagnostics = mixing.summary() | {
        "converged": converged,
        "criteria": ROUGH_CRITERIA,
        "chains": points.shape[1],
        "draws": points.shape[1] * points.shape[2],
        "particles": chains.particles,
        "log_likelihood_sd": math.sqrt(chains.variance),
        "accepted_share": chains.accepted / (len(chains.history) * points.shape[1]),
    }
    warnings = []
    if not converged:
        warnings.append(
            f"THE FIT HAS NOT CONVERGED: R-hat is {r_hats.max():.2f} for {labels[r_hats.argmax()]} "
            f"(it should be under {GOOD_R_HAT}) and the smallest effective sample is "
            f"{sizes.min():.0f} (at least {GOOD_SAMPLE_SIZE}). Do not rely on these numbers. Raise "
            "effort under [fit], narrow the priors or fix a parameter."
        )
    if chains.variance > _NOISY_VARIANCE:
        warnings.append(
            f"With {chains.particles:,} particles the log-likelihood still varies by "
            f"{math.sqrt(chains.variance):.1f}, so chains stick. Raise particles under [fit], "
            "allow more noise in the observations, or for large counts use the method mcmc."
        )
    # The filter values that chains hold are chosen for being high, so the best is measured again.
    steps, best, key = chains.steps, chains.best[:, None], [chains.seed, 10]
    (values,), _ = replicate_filters(steps, best, 2 * chains.particles, 16, key, chains.threads)
    figures = {"log_likelihood": float(np.logaddexp.reduce(values) - math.log(len(values)))}
    return Estimate(points, steps.dynamics, figures, diagnostics, tuple(warnings), states=states)


PMCMC = Method(
    fit_pmcmc,
    caption="particle Markov chain Monte Carlo",
    dynamics=STOCHASTIC + DETERMINISTIC,
    reads=("chains", "draws", "particles"),
    uses_filter=True,
)

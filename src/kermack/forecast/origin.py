"""The forecast origin, from which projections, scenarios and optimal schedules all start."""

from dataclasses import dataclass, replace

import numpy as np

from kermack.engine.dynamics import Dynamics
from kermack.engine.paths import Paths, largest_gap, simulate_paths
from kermack.engine.population_scale import counts_people
from kermack.inference.estimate import Estimate
from kermack.inference.problem import Problem
from kermack.inference.problem.objective import deterministic_dynamics
from kermack.model.observations import round_at_random
from kermack.model.space import ParameterSpace

# Chain-binomial steps are made short enough to follow the fitted ODE this closely.
_AIMED_GAP, _LARGEST_GAP = 0.005, 0.03
_MOST_NOISY_STEPS = 16_384


@dataclass(frozen=True)
class ForecastOrigin:
    """Draws of the parameters, each with its state at the last data, and the dynamics ahead.

    `past` holds the fitted paths. Its `space` and `inputs` reach to the end of the forecast.
    """

    past: Paths
    state: np.ndarray
    dynamics: Dynamics
    warnings: tuple[str, ...]


def forecast_origin(
    problem: Problem,
    estimate: Estimate,
    future: np.ndarray,
    *,
    end: float,
    draws: int,
    process_noise: bool | None,
    generator: np.random.Generator,
    seed: int,
    threads: int | None,
) -> ForecastOrigin:
    """Carries a fit's draws to its last data, with time-varying parameters drawn up to `end`.

    The dynamics follow the fitted ones at the times `future`. If `process_noise` is None, they
    have demographic stochasticity wherever the model counts people.
    """
    walks, rounding = generator.spawn(2)
    space, inputs = extend_draws(problem.space, estimate.thinned(draws), end, walks)
    past = estimate.fitted_paths(problem, space, inputs, seed, threads)
    dynamics, warnings = _dynamics_ahead(estimate, past, future, process_noise)
    state = whole_people(past.final_state, rounding) if dynamics.is_stochastic else past.final_state
    return ForecastOrigin(past, state, dynamics, tuple(warnings))


def extend_draws(
    fitted: ParameterSpace, points: np.ndarray, end: float, generator: np.random.Generator
) -> tuple[ParameterSpace, np.ndarray]:
    """A space that reaches to `end`, and the inputs of `points` with their random walks run on."""
    space = ParameterSpace(fitted.model, fitted.timeline, end)
    return space, space.inputs(space.continuing(fitted, points, generator))


def whole_people(state: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """A state rounded without bias. A solver can leave an empty compartment just below 0."""
    return round_at_random(generator, np.nan_to_num(state).clip(0))


def _dynamics_ahead(
    estimate: Estimate, past: Paths, future: np.ndarray, process_noise: bool | None
) -> tuple[Dynamics, list[str]]:
    """The fitted dynamics, with or without process noise, and any warning about that."""
    dynamics = replace(estimate.dynamics, tolerance=1e-7)
    if not len(future):
        return dynamics, []
    if dynamics.is_stochastic:
        return deterministic_dynamics(dynamics) if process_noise is False else dynamics, []
    noisy = counts_people(past.space) if process_noise is None else process_noise
    return _with_process_noise(past, dynamics, future) if noisy else (dynamics, [])


def _with_process_noise(
    past: Paths, fitted: Dynamics, future: np.ndarray
) -> tuple[Dynamics, list[str]]:
    """Chain-binomial steps that move as the fitted dynamics do."""
    if fitted.has_fixed_steps:
        return replace(fitted, method="binomial"), []
    origin = float(past.times[-1])
    some = np.linspace(0, past.runs - 1, 16).astype(int)
    inputs, resume = past.inputs[:, some], (origin, past.final_state[:, some])
    reference = simulate_paths(past.space, fitted, inputs, future, resume=resume)
    dt = 1.0
    while True:
        stepped = simulate_paths(
            past.space, Dynamics("difference", dt), inputs, future, resume=resume
        )
        gap, _ = largest_gap(stepped, reference, floor=1.0)
        if gap <= _AIMED_GAP or 2 * (future[-1] - origin) / dt > _MOST_NOISY_STEPS:
            break
        dt /= 2
    # White noise does not fade in a large population, so it is kept even if the steps are coarse.
    if gap <= _LARGEST_GAP or past.space.model.noises:
        return Dynamics("binomial", dt), []
    return fitted, [
        "The forecast leaves out demographic stochasticity (chance in who is infected), because "
        "no affordable step follows the fitted equations this far ahead. With small counts its "
        "prediction intervals are too narrow; shorten the horizon."
    ]

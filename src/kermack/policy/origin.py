"""The initial conditions that every scenario shares: parameter draws, each with its state."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from kermack.engine.dynamics import Dynamics
from kermack.engine.ensemble.settings import SimulateSettings
from kermack.engine.ensemble.simulation import central_inputs, step_warnings
from kermack.engine.paths import simulate_paths
from kermack.errors import KermackError
from kermack.forecast.origin import forecast_origin
from kermack.inference.estimate import Estimate
from kermack.inference.problem import Problem, whole_days
from kermack.inference.problem.problem import DataStream
from kermack.model.formulas.expressions import evaluate
from kermack.model.model import Model
from kermack.model.observations import Observation
from kermack.model.priors import Prior
from kermack.model.reporting import draw_reports
from kermack.model.space import ParameterSpace
from kermack.model.timeline import Timeline
from kermack.policy.effects import Effects, range_remedy
from kermack.policy.midpoint import longer_steps
from kermack.policy.settings import ScenarioSettings


@dataclass(frozen=True)
class InitialConditions:
    """Draws of the parameters and of the state at the forecast origin.

    `inputs` and `state` have two sets of `draws` columns: to search with and to check with.

    `times` run from the origin through `end`, where the limits stop counting, to the end of the
    aftermath. Observed columns have a row every `interval` days, and `history` holds the values
    of the rows up to the origin.
    """

    space: ParameterSpace
    dynamics: Dynamics
    inputs: np.ndarray
    state: np.ndarray
    times: np.ndarray
    end: float
    interval: float
    seed: int
    warnings: tuple[str, ...]
    residual_log_sds: dict[str, float] = field(default_factory=dict)
    is_centred: bool = False
    history: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def origin(self) -> float:
        return float(self.times[0])

    @property
    def timeline(self) -> Timeline:
        return self.space.timeline

    @property
    def draws(self) -> int:
        return self.inputs.shape[1] // 2

    @property
    def settings(self) -> dict[str, float]:
        """The settings as used: spans are whole rows of data, and certainty needs one draw."""
        spans = {"horizon": self.end - self.origin, "aftermath": float(self.times[-1]) - self.end}
        days = {key: round(span, 9) for key, span in spans.items()}
        return days | {"draws": self.draws, "seed": self.seed}

    def has_row(self, times: np.ndarray) -> np.ndarray:
        """Whether observed columns have a row at each of `times`."""
        rows = (times - self.origin) / self.interval
        return np.abs(rows - rows.round()) < 1e-6

    def reported(
        self, key: str, observation: Observation, arguments: np.ndarray, noise: np.random.Generator
    ) -> np.ndarray:
        """Draws of the observed column `key`, with the reporting noise of a forecast."""
        family = observation.family
        # The ODE solver can leave an empty compartment a hair below 0.
        arguments = np.where((arguments < 0) & (arguments > -1e-6), 0, arguments)
        if not family.accepts(*arguments).all():
            cause = f"in the days ahead, the observation '{key}' does not have {family.needs}."
            raise KermackError(cause, "Correct the formula or an intervention.", observation.place)
        return draw_reports(family, arguments, noise, self.residual_log_sds.get(key))


def from_fit(
    problem: Problem,
    estimate: Estimate,
    settings: ScenarioSettings,
    process_noise: bool | None,
    seed: int,
    threads: int | None,
) -> InitialConditions:
    """Initial conditions at the end of the data, drawn as for a forecast."""
    times, end = _times(problem.space.end, problem.interval, settings, estimate.dynamics)
    future, generator = times[1:][times[1:] <= end], np.random.default_rng([seed, 7])
    start = forecast_origin(
        problem,
        estimate,
        future,
        end=float(times[-1]),
        draws=2 * settings.draws,
        process_noise=process_noise,
        generator=generator,
        seed=seed,
        threads=threads,
    )
    past, dynamics = start.past, start.dynamics
    longer = None
    if estimate.dynamics.method == "ode" and dynamics.is_stochastic:
        longer = longer_steps(past, future, dynamics)
    # Draws come chain by chain, and the first block of them must stand for all.
    order = 2 * generator.spawn(1)[0].permutation(settings.draws)
    order = np.concatenate([order, order + 1])
    return InitialConditions(
        past.space,
        longer or dynamics,
        past.inputs[:, order],
        start.state[:, order],
        times,
        end,
        problem.interval,
        seed,
        start.warnings,
        estimate.residual_log_sds,
        is_centred=longer is not None,
        history={key: _latest_values(problem, x) for key, x in problem.streams.items()},
    )


def _latest_values(problem: Problem, stream: DataStream) -> np.ndarray:
    """A column's value in each row up to the last of the data, going back in even steps.

    Events that one value counts over several rows are spread evenly. In other gaps the last holds.
    """
    origin, interval = problem.space.end, problem.interval
    times = origin - interval * np.arange(math.floor(origin / interval + 1e-9) + 1)[::-1]
    values, at = stream.values, np.searchsorted(stream.times, times + 0.25 * interval) - 1
    if problem.counts_flows(stream):
        values = values / np.maximum(np.round(stream.spans / interval), 1)
        following = np.minimum(at + 1, len(values) - 1)
        is_covered = stream.times[following] - stream.spans[following] < times - 0.25 * interval
        is_own = (at >= 0) & (stream.times[at] > times - 0.25 * interval)
        at = np.where(is_covered & ~is_own, following, at)
    return np.where(at >= 0, values[at], 0.0)


def from_priors(
    model: Model,
    timeline: Timeline,
    simulate: SimulateSettings,
    settings: ScenarioSettings,
    seed: int,
    *,
    is_random: bool,
) -> InitialConditions:
    """Initial conditions at time 0, drawn from the priors, for the method of [simulate].

    `is_random` says that something outside the model is uncertain, so that one draw will not do.
    """
    dynamics = Dynamics(simulate.method, simulate.dt, simulate.probability, simulate.tolerance)
    interval = max(dynamics.dt, 1.0) if dynamics.has_fixed_steps else 1.0
    times, end = _times(0.0, interval, settings, dynamics)
    space = ParameterSpace(model, timeline, float(times[-1]))
    draws = settings.draws if is_random or space.size or dynamics.is_stochastic else 1
    normals = np.random.default_rng([seed, 7]).standard_normal((space.size, 2 * draws))
    inputs = space.inputs(space.from_normal(normals))
    state = simulate_paths(space, dynamics, inputs, times[:1]).final_state
    warnings = tuple(step_warnings(space, dynamics, central_inputs(space), times[times <= end]))
    if dynamics.method == "ode" and "tolerance" not in simulate.model_fields_set:
        dynamics = replace(dynamics, tolerance=1e-7)
    return InitialConditions(space, dynamics, inputs, state, times, end, interval, seed, warnings)


def drawn_effects(initial: InitialConditions, effects: Effects) -> dict[str, np.ndarray]:
    """A value of each effect that was not fitted, for each draw. It depends only on the name."""
    values = initial.space.values_at(initial.inputs, initial.times) if effects.ranges else {}
    for formula, most, label, place in effects.ranges:
        found = evaluate(formula, values)
        if (wrong := found[~((found >= 0) & (found <= most))]).size:
            raise KermackError(f"{label} is {wrong[0]:.4g} in a draw.", range_remedy(most), place)
    drawn = {}
    for key, effect in effects.beyond(initial.space.model).items():
        assert isinstance(effect.value, Prior)
        noise = np.random.default_rng([initial.seed, *f"effect {key}".encode()])
        drawn[key] = effect.value.value(noise.standard_normal(initial.inputs.shape[1]))
    return drawn


def _times(
    origin: float, interval: float, settings: ScenarioSettings, dynamics: Dynamics
) -> tuple[np.ndarray, float]:
    spans = settings.horizon, settings.aftermath
    within, beyond = (math.ceil(days / interval - 1e-9) for days in spans)
    rows = (origin + interval * np.arange(within + beyond + 1)).round(9)
    return np.union1d(whole_days(origin, rows[-1], dynamics), rows), float(rows[within])

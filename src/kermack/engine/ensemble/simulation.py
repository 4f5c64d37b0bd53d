"""Simulates a study as it stands: priors are drawn afresh for each run, and no data are used."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from kermack.engine.dynamics import Dynamics, initial_state
from kermack.engine.ensemble.chunks import TimeChunks
from kermack.engine.ensemble.outcomes import Infection, OutcomeTracker, outcome_table
from kermack.engine.ensemble.sampling import random_points, sobol_points
from kermack.engine.ensemble.settings import SimulateSettings
from kermack.engine.ensemble.summaries import EnsembleSummary
from kermack.engine.paths import Paths, largest_gap, simulate_paths
from kermack.engine.schedule import Recording
from kermack.engine.series import Series
from kermack.engine.simulator import MOST_EVENTS, MOST_RECORDED_VALUES, Simulator, check_size
from kermack.errors import KermackError
from kermack.model.formulas.expressions import evaluate, name, total
from kermack.model.model import Model
from kermack.model.space import ParameterSpace
from kermack.model.timeline import Timeline

USUAL_RUNS = {"random": 1000, "sobol": 1024}
MOST_SUMMARISED_VALUES = 5_000_000_000
MOST_SERIES_ROWS = 20_000_000
MOST_EVENTS_IN_ALL = 1e11
_KEPT_VALUES, _FEWEST_KEPT = 10_000_000, 10
_AMPLE_RUNS = 100_000
_NOTABLE_STEP_EFFECT = 0.05


@dataclass(frozen=True)
class Ensemble:
    """The runs of a simulation and their summaries.

    Quantiles and outcomes are of all runs. A very large ensemble keeps only its first `paths`.
    """

    settings: SimulateSettings
    paths: Paths
    series: dict[str, Series]
    outcomes: pd.DataFrame
    warnings: tuple[str, ...]


def simulate(
    model: Model,
    timeline: Timeline,
    settings: SimulateSettings,
    infection: Infection | None,
    threads: int | None,
) -> Ensemble:
    dynamics = Dynamics(settings.method, settings.dt, settings.probability, settings.tolerance)
    space = ParameterSpace(model, timeline, settings.days)
    runs, times = checked_size(space, settings)
    warnings = _rounding_warnings(space) if dynamics.is_stochastic else []
    warnings += space.uncovered()

    parameter_noise, observation_noise = np.random.default_rng(settings.seed).spawn(2)
    replicates = settings.replicates if settings.sampling == "sobol" else None
    if replicates:
        inputs = space.inputs(sobol_points(space, runs, replicates, parameter_noise))
    else:
        inputs = space.inputs(random_points(space, runs if space.size else 1, parameter_noise))
    chunks = TimeChunks(space, dynamics, inputs, times, runs, infection, settings.seed, threads)
    kept = runs
    if chunks.length < len(times):
        kept = max(_KEPT_VALUES // (len(times) * len(model.variables)), _FEWEST_KEPT)

    tracker = OutcomeTracker(infection, dynamics.is_stochastic)
    summary = EnsembleSummary(times, kept, observation_noise, threads)
    for paths, monitored in chunks:
        tracker.add(paths, monitored)
        if paths.times[-1] == times[-1]:
            outcomes = outcome_table(tracker.outcomes(paths), replicates)
        summary.add(paths)
        del paths, monitored
    warnings += chunks.warnings + step_warnings(space, dynamics, central_inputs(space), times)
    used = settings.model_copy(update={"runs": runs})
    return Ensemble(used, summary.paths, summary.series(), outcomes, tuple(warnings))


def checked_size(space: ParameterSpace, settings: SimulateSettings) -> tuple[int, np.ndarray]:
    """The number of runs and the recorded times, if they are within every limit."""
    is_random = Dynamics(settings.method).is_stochastic or space.size or space.model.observations
    runs = settings.runs or (USUAL_RUNS[settings.sampling] if is_random else 1)
    _check_values(space, settings, runs)
    times = np.append(np.arange(0, settings.days * (1 - 1e-9), settings.every), settings.days)
    if space.timeline.start is not None and np.any(times % 1):
        cause = "with a start date, results are recorded on whole days."
        raise KermackError(cause, "Give whole numbers for days and every, or remove start.")
    if settings.method == "gillespie":
        _check_events(space, runs)
    return runs, times


def _check_values(space: ParameterSpace, settings: SimulateSettings, runs: int) -> None:
    """Refuses too many values, with a remedy that meets all three limits at once."""
    variables = len(space.model.variables) + len(space.model.observations)
    rows = (int(settings.days / settings.every) + 1) * variables
    at_once = 4 * variables + 2 * space.size
    fewer, flags = runs, []
    if runs * at_once > MOST_RECORDED_VALUES:
        sets = settings.replicates if settings.sampling == "sobol" else 1
        fewer = sets * max(min(MOST_RECORDED_VALUES // at_once, _AMPLE_RUNS) // sets, 1)
        flags.append(f"--runs {fewer}")
    if rows > (most := min(MOST_SUMMARISED_VALUES // fewer, MOST_SERIES_ROWS)):
        flags.append(f"--every {math.ceil(settings.days / max(most // variables - 1, 1))}")
    remedy = f"Simulate fewer days, or give {' and '.join(flags)}."
    check_size(runs, at_once, MOST_RECORDED_VALUES, f"Give {' and '.join(flags)}.")
    check_size(runs, rows, MOST_SUMMARISED_VALUES, remedy)
    check_size(1, rows, MOST_SERIES_ROWS, remedy)


def _check_events(space: ParameterSpace, runs: int) -> None:
    """Counts the events of a typical run from noiseless steps."""
    try:
        ends = np.array([space.end])
        paths = simulate_paths(space, Dynamics("difference"), central_inputs(space), ends)
    except KermackError:
        # The runs themselves will say what is wrong.
        return
    events = float(paths.of(total(map(name, space.model.without_events.flows))).sum())
    if events > MOST_EVENTS:
        raise KermackError(
            f"a run has about {events:,.0f} events, which exceeds the limit of {MOST_EVENTS:,} "
            "for the method gillespie.",
            "Give --method binomial and --dt 0.05: its cost does not grow with the population.",
        )
    if events * runs > MOST_EVENTS_IN_ALL:
        raise KermackError(
            f"{runs:,} runs of about {events:,.0f} events each exceed the limit of "
            f"{MOST_EVENTS_IN_ALL:,.0f} events for the method gillespie.",
            "Use fewer runs, or the method binomial with a small dt.",
        )


def central_inputs(space: ParameterSpace) -> np.ndarray:
    """Every prior at its median, and no drift."""
    return space.inputs(np.zeros((space.size, 1)))


def step_warnings(
    space: ParameterSpace, dynamics: Dynamics, inputs: np.ndarray, times: np.ndarray
) -> list[str]:
    """Flags white noise that the method leaves out, and a result that depends on the step."""
    warnings = _halving_warnings(space, dynamics, inputs, times) if dynamics.has_fixed_steps else []
    if space.model.noises and not dynamics.is_stochastic:
        warnings.append(
            f"The noise on the rates is held at its mean of 1, since {dynamics.method} is "
            "deterministic. Only binomial dynamics draw it."
        )
    return warnings


def _halving_warnings(
    space: ParameterSpace, dynamics: Dynamics, inputs: np.ndarray, times: np.ndarray
) -> list[str]:
    """Flags a result that moves when dt is halved, judged without noise."""
    times = np.union1d(times, np.arange(0, times[-1], max(dynamics.dt, 1, times[-1] // 1000)))
    recording = Recording(times, tuple(map(name, space.model.compartments)))
    try:
        simulator = Simulator(space, replace(dynamics, method="difference"), recording)
        coarse, fine = (
            Paths(space, inputs, times, stepping.run(inputs).checked())
            for stepping in (simulator, simulator.over(times, dt=dynamics.dt / 2))
        )
    except KermackError:
        # Only this comparison failed, so there is nothing to compare.
        return []
    gap, compartment = largest_gap(coarse, fine, floor=1e-9 * coarse.recorded.max() + 1e-300)
    if gap <= _NOTABLE_STEP_EFFECT:
        return []
    return [
        f"The result depends on the step: halving dt from {dynamics.dt:g} moves {compartment} by "
        f"up to {gap:.0%} of its peak. Use a smaller dt, unless the model is meant to step so."
    ]


def _rounding_warnings(space: ParameterSpace) -> list[str]:
    values = space.values_at(central_inputs(space), np.zeros(1))
    exact, whole = (
        {key: evaluate(x, values).item() for key, x in initial_state(space.model, w).items()}
        for w in (False, True)
    )
    if 0 < sum(exact.values()) < 2:
        cause = "a stochastic method moves whole people, and this population is below 2."
        remedy = "Give the population and [initial] as counts, or use the method ode."
        raise KermackError(cause, remedy)
    return [
        f"A stochastic method moves whole people: {key} starts at {whole[key]:g}, not {size:.4g}."
        for key, size in exact.items()
        if abs(whole[key] - size) > 0.1 * size and space.model.compartments[key].whole is None
    ]

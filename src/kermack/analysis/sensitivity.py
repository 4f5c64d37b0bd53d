"""Sensitivity analysis of R0, the peak and the final size: elasticities and Sobol indices.

The design and the estimators of the Sobol indices are those of Saltelli et al. (2010), "Variance
based sensitivity analysis of model output", Computer Physics Communications 181, 259-270.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from kermack.analysis.mathematics import Mathematics
from kermack.analysis.reproduction import Transmission
from kermack.analysis.settings import AnalyzeSettings
from kermack.engine.dynamics import Dynamics, initial_state
from kermack.engine.failures import StalledError
from kermack.engine.schedule import Recording
from kermack.engine.simulator import Batch, Simulator, check_size
from kermack.engine.stiff import MOST_STIFF_RUNS, stiff_paths
from kermack.errors import KermackError
from kermack.model.formulas.expressions import name, names_in, total

OUTCOMES = ("r0", "peak", "final_size")
COLUMNS = (
    *("outcome", "parameter", "value", "elasticity", "low", "high"),
    *("first_order", "first_order_error", "total", "total_error"),
)
_DYNAMICS = Dynamics(tolerance=1e-9)
_RELATIVE_STEP = 1e-4
_FEWEST_TIMES, _MOST_TIMES = 400, 4000
_FEWEST_SAMPLES, _RESAMPLES = 64, 100
# In runs times compartments.
_MOST_LOCAL_WORK, _MOST_SOBOL_WORK = 200_000, 1_000_000
_MOST_RECORDED = 8_000_000
MOST_SOBOL_INPUTS = 400_000_000


@dataclass(frozen=True)
class Outbreak:
    """The run at the study's values. `final_size` counts new infections up to the last day."""

    peak: float
    peak_time: float
    final_size: float
    is_over: bool


class Sensitivity:
    """Local and global sensitivity analysis of the deterministic model over `days`.

    A time-varying parameter is scaled as a whole. After a `stall` at the study's values, every
    run takes the stiff solver.
    """

    def __init__(
        self,
        mathematics: Mathematics,
        transmission: Transmission,
        days: float,
        threads: int | None,
        stall: StalledError | None,
    ) -> None:
        self._space, self._inputs = mathematics.space, mathematics.inputs
        self._transmission, self._threads = transmission, threads
        self._has_r0 = mathematics.r0 is not None
        self._values, self._stall = _values_in_use(mathematics), stall
        count = np.clip(10 * days * (mathematics.growth_rate or 0), _FEWEST_TIMES, _MOST_TIMES)
        # Whole days, on which interventions start, are among the times where that is affordable.
        count = days * math.ceil(count / days) if days <= _MOST_TIMES else count
        self._times = np.linspace(0, days, round(count) + 1)
        self._outputs = (
            total(map(name, transmission.infected_people)),
            total(name(flow.name) for flow in transmission.all_infections),
        )
        recording = Recording(self._times, self._outputs)
        self._simulator = Simulator(self._space, _DYNAMICS, recording)
        self.notes: list[str] = []
        self.samples = 0

    def _run(self, inputs: np.ndarray) -> Batch:
        """Simulates the prevalence and the incidence of infection."""
        if self._stall is None:
            return self._simulator.run(inputs, threads=self._threads)
        values = np.full((len(self._times), len(self._outputs), inputs.shape[1]), np.nan)
        errors = []
        for run, column in enumerate(np.hsplit(inputs, inputs.shape[1])):
            try:
                paths = stiff_paths(self._space, _DYNAMICS, column, self._times, self._stall)
                values[:, :, run] = np.hstack([paths.of(output) for output in self._outputs])
            except KermackError as error:
                errors.append(error)
        return Batch(values, np.isnan(values[0, 0]), (lambda: errors[0]) if errors else None)

    def outbreak(self) -> Outbreak:
        infected, infections = self._run(self._inputs).checked().swapaxes(0, 1)
        peak, position = (x.item() for x in _peaks(infected))
        final_size = float(infections.sum())
        is_over = infections[-len(infections) // 20 :].sum() <= 1e-3 * final_size
        return Outbreak(peak, position * self._times[1], final_size, bool(is_over))

    def table(self, settings: AnalyzeSettings, shares: Collection[str]) -> pd.DataFrame:
        """A row for each outcome and parameter. `shares` are the parameters that cannot pass 1."""
        keys = list(self._values)
        too_slow = self._stall is not None and 2 * len(keys) >= MOST_STIFF_RUNS
        if too_slow or 2 * len(keys) * len(self._space.model.compartments) > _MOST_LOCAL_WORK:
            self.notes.append("The model is too large for its sensitivities to be worked out.")
            keys = []
        if not keys:
            return pd.DataFrame(columns=COLUMNS)
        rows = pd.MultiIndex.from_product([OUTCOMES, keys], names=COLUMNS[:2])
        table = pd.DataFrame(np.nan, rows, COLUMNS[2:])
        table["value"] = list(self._values.values()) * len(OUTCOMES)
        table["elasticity"] = self._elasticities().ravel()
        if settings.samples and self._stall is not None:
            self.notes.append("Sobol indices are left out: they take too many runs for LSODA.")
        elif settings.samples:
            table.update(self._sobol(settings, shares))
        return table.iloc[0 if self._has_r0 else len(keys) :].reset_index()

    def _outcomes(self, inputs: np.ndarray) -> np.ndarray:
        """R0, the peak and the final size, as [outcome, run]; NaN for a run that fails."""
        parts, most = [], _MOST_RECORDED // (2 * len(self._times)) // 128 * 128
        for first in range(0, inputs.shape[1], most):
            some = inputs[:, first : first + most]
            batch = self._run(some)
            infected, infections = batch.values.swapaxes(0, 1)
            r0 = self._transmission.basic(self._space, some) if self._has_r0 else 0.0
            r0 = np.where(batch.failed, np.nan, r0)
            parts.append([r0, _peaks(infected)[0], infections.sum(axis=0)])
        return np.hstack(parts)

    def _rows(self, key: str) -> slice:
        curve = self._space.curves[key]
        return slice(curve.row, curve.row + len(curve.times))

    def _scaled(self, factors: dict[str, float]) -> np.ndarray:
        """A run for each parameter, in which it alone is multiplied by its factor."""
        inputs = np.repeat(self._inputs, len(factors), axis=1)
        for run, (key, factor) in enumerate(factors.items()):
            inputs[self._rows(key), run] *= factor
        return inputs

    def _elasticities(self) -> np.ndarray:
        factors = 1 + _RELATIVE_STEP, 1 - _RELATIVE_STEP
        sides = [self._scaled(dict.fromkeys(self._values, factor)) for factor in factors]
        outcomes = self._outcomes(np.hstack([self._inputs, *sides]))
        with np.errstate(all="ignore"):
            above, below = np.hsplit((outcomes[:, 1:] / outcomes[:, :1] - 1) / _RELATIVE_STEP, 2)
        # A share of exactly 1 can only be lowered.
        both = np.select([np.isnan(above), np.isnan(below)], [-below, above], (above - below) / 2)
        return both.round(6) + 0.0

    def _ranges(self, spread: float, shares: Collection[str]) -> dict[str, list[float]]:
        """The range of each fixed parameter's factor, narrowed where the model refuses an end."""
        fixed = {k: x for k, x in self._values.items() if x and k not in self._space.priors}
        ranges = {key: [1 - spread, 1 + spread] for key in fixed}
        for key, value in fixed.items():
            if key in shares and 0 < value <= 1:
                ranges[key][1] = min(1 + spread, 1 / value)
        for side in (0, 1, 1) if fixed else ():
            ends = {key: both[side] for key, both in ranges.items()}
            failed = np.isnan(self._outcomes(self._scaled(ends))).any(axis=0)
            for key in np.array(list(ends))[failed]:
                passes_one = fixed[key] <= 1 < fixed[key] * ends[key] - 1e-12
                ranges[key][side] = 1 / fixed[key] if passes_one else 1.0
        return {key: both for key, both in ranges.items() if both[0] < both[1]}

    def _sobol(self, settings: AnalyzeSettings, shares: Collection[str]) -> pd.DataFrame:
        priors = self._space.priors
        samples = _base_samples(settings)
        runs = samples * (len(self._values) + 2)
        work = runs * len(self._space.model.compartments)
        if runs * self._space.input_count > MOST_SOBOL_INPUTS:
            self.notes.append("The model is too large for its Sobol indices to be worked out.")
            return pd.DataFrame()
        if "samples" not in settings.model_fields_set and work > _MOST_SOBOL_WORK:
            self.notes.append(
                f"Sobol indices are left out, since they take {runs:,} runs "
                f"of this model. Ask for them with --samples {samples}."
            )
            return pd.DataFrame()
        ranges = self._ranges(settings.spread, shares)
        if any(parameter.parents for parameter in self._space.model.parameters.values()):
            self.notes.append(
                "Sobol indices are left out, since they need independent parameters, and some of "
                "these depend on others. Fix those others with --set."
            )
            return pd.DataFrame()
        keys = [key for key in self._values if key in ranges or key in priors]
        if not keys:
            return pd.DataFrame()
        generator = np.random.default_rng(settings.seed)
        levels = saltelli_design(len(keys), samples, generator).clip(1e-9, 1 - 1e-9)
        inputs, spans = np.repeat(self._inputs, levels.shape[1], axis=1), []
        for key, level in zip(keys, levels, strict=True):
            rows, value = self._rows(key), self._values[key]
            if key in priors:
                drawn, span = (priors[key].value(ndtri(x)) for x in (level, [0.025, 0.975]))
            else:
                drawn = value * np.interp(level, [0, 1], ranges[key])
                span = value * np.array(ranges[key])
            inputs[rows] *= drawn / value if value else 1
            inputs[rows.start] = drawn
            spans.append(np.sort(span))
        outcomes = self._outcomes(inputs)
        if failed := (~np.isfinite(outcomes)).any(axis=0).sum():
            self.notes.append(
                f"Sobol indices are left out, since {failed:,} of {len(outcomes[0]):,} runs had a "
                "negative or undefined rate. Give a smaller --spread, or narrower priors."
            )
            return pd.DataFrame()
        indices = sobol_estimates(outcomes, samples, generator).round(6) + 0.0
        tables = [pd.DataFrame(np.hstack([spans, each]), keys, COLUMNS[4:]) for each in indices]
        self.samples = samples
        return pd.concat(tables, keys=OUTCOMES)


def saltelli_design(parameters: int, samples: int, generator: np.random.Generator) -> np.ndarray:
    """Points [parameter, run] in the unit cube: A, B, then A with each row in turn from B."""
    from scipy.stats import qmc

    a, b = np.vsplit(qmc.Sobol(2 * parameters, rng=generator).random(samples).T, 2)
    return np.hstack([a, b, *(np.where(row[:, None], b, a) for row in np.eye(parameters))])


def sobol_estimates(values: np.ndarray, samples: int, generator: np.random.Generator) -> np.ndarray:
    """Sobol indices [outcome, parameter, column] of `values` [outcome, run] at a Saltelli design.

    The columns are the first-order and the total index, each followed by half the width of its
    95% bootstrap confidence interval. All are 0 for an outcome that varies only by rounding.
    """
    from scipy.stats import sobol_indices

    def estimate(runs: np.ndarray) -> np.ndarray:
        found = sobol_indices(func={"f_A": runs[0], "f_B": runs[1], "f_AB": runs[2:]}, n=samples)
        return np.reshape([found.first_order, found.total_order], (2, len(values), -1))

    runs = values.reshape(len(values), -1, samples).swapaxes(0, 1)
    # SciPy's own bootstrap adds a jackknife, whose memory grows with the square of the samples.
    resampled = [estimate(generator.choice(runs, samples, axis=2)) for _ in range(_RESAMPLES)]
    (first, whole), errors = estimate(runs), ndtri(0.975) * np.std(resampled, axis=0, ddof=1)
    varies = np.ptp(values, axis=1) > 1e-9 * np.abs(values).max(axis=1)
    return np.where(varies[:, None, None], np.dstack([first, errors[0], whole, errors[1]]), 0.0)


def _values_in_use(mathematics: Mathematics) -> dict[str, float]:
    model = mathematics.space.model.without_noise
    rates = (flow.rate for flow in model.flows.values())
    used = set(names_in(*rates, *initial_state(model, False).values()))
    return {key: mathematics.values[key] for key in model.parameters if key in used}


def _base_samples(settings: AnalyzeSettings) -> int:
    return int(2 ** math.ceil(math.log2(max(settings.samples, _FEWEST_SAMPLES))))


def check_samples(mathematics: Mathematics, settings: AnalyzeSettings) -> None:
    """Refuses more samples than there is memory for the inputs of."""
    runs_each, values = len(_values_in_use(mathematics)) + 2, mathematics.space.input_count
    room = MOST_SOBOL_INPUTS // max(runs_each * values, 1)
    if settings.samples and "samples" in settings.model_fields_set:
        most = 2 ** int(math.log2(room)) if room >= _FEWEST_SAMPLES else 0
        runs = _base_samples(settings) * runs_each
        check_size(runs, values, MOST_SOBOL_INPUTS, f"Give --samples {most}.")


def _peaks(paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The height and position of each run's highest point, between the times recorded."""
    top, runs = paths.argmax(axis=0), np.arange(paths.shape[1])
    around = paths[top.clip(2, len(paths) - 3) + np.arange(-2, 3)[:, None], runs]
    curvature = np.diff(around, 2, axis=0)
    # Where an intervention starts, the peak is a corner, and a curve through it would overshoot.
    smooth = (top >= 2) & (top < len(paths) - 2) & (np.ptp(curvature, axis=0) < -0.5 * curvature[1])
    with np.errstate(all="ignore"):
        shift = np.where(smooth, (around[1] - around[3]) / (2 * curvature[1]), 0)
    quartic = np.linalg.inv(np.vander(np.arange(-2, 3))) @ around
    return np.where(smooth, np.polyval(quartic, shift), paths[top, runs]), top + shift

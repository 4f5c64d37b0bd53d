"""Simulates what happens if contacts stay as they are, and if they are cut.

The forecast expects people to react and trends to fade, so it cannot answer either question. Its
compartmental model is fitted again without those assumptions. Every future then runs on the same
parameters, chance events and reporting noise (common random numbers), so that they differ by the
cut alone.
"""

import math
from dataclasses import replace

import numpy as np

from kermack.autoforecast.compartmental import STOCHASTIC, fit_compartmental, infection_rate_rows
from kermack.autoforecast.diseases import find_disease
from kermack.autoforecast.ensemble import by_row, reporting_noise, weekdays
from kermack.autoforecast.futures import CUT, FORECAST, UNCHANGED, Future, Futures
from kermack.autoforecast.settings import ADMISSIONS, EVENTS, HOSPITAL, ICU, CountsSettings, WhatIf
from kermack.autoforecast.summary import ForecastSummary
from kermack.autoforecast.validation import STALE
from kermack.engine.schedule import Recording
from kermack.engine.series import bands_of
from kermack.engine.simulator import Simulator
from kermack.errors import KermackError
from kermack.forecast.capacity import spread
from kermack.forecast.origin import whole_people
from kermack.jobs.threads import one_blas_thread
from kermack.model.formulas.expressions import name

_CUTS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8)
_DELAYS = (0, 7, 14, 21)
# Beyond so many paths times days, the grid has a quarter of the cells.
_MOST_FOR_FINE_GRID = 60_000


@one_blas_thread()
def compare_futures(
    settings: CountsSettings, summary: ForecastSummary, asked: WhatIf, with_grid: bool
) -> Futures:
    """The forecast beside unchanged contacts, the cut that is asked for, and a grid of others."""
    history, unit = summary.history, round(summary.history.timeline.unit)
    for column in asked.capacity.keys() - summary.predictives.keys():
        cause = f"'{column}' has no value in the last {STALE} days, so its overflow is unknown."
        raise KermackError(cause, "Leave out its capacity, or end the data earlier with --until.")
    runs = _Runs(settings, summary)
    start = history.origin + unit if asked.start is None else asked.start
    cuts, starts = {asked.cut or 0.0}, {start}
    if with_grid:
        every = 1 if runs.ahead * settings.draws <= _MOST_FOR_FINE_GRID else 2
        cuts |= set(_CUTS[every - 1 :: every])
        starts |= {history.origin + unit + days for days in _DELAYS[::every] if days < runs.ahead}
    grid = {(c, s): runs.with_cut(c, s) for c in sorted(cuts - {0}) for s in sorted(starts)}
    cut = None
    if asked.cut is not None:
        cut = grid[asked.cut, start] if asked.cut else runs.with_cut(0.0, start)
    ahead = {key: x.predicted.after(history.origin) for key, x in summary.predictives.items()}
    forecast = runs.future(FORECAST, {key: series.draws for key, series in ahead.items()})
    times = ahead[history.leading.name].times
    return Futures(
        history.timeline, times, runs.held_from, asked.capacity, forecast, runs.unchanged, cut, grid
    )


class _Runs:
    """The model with constant contacts, fitted, and its runs from the last data."""

    def __init__(self, settings: CountsSettings, summary: ForecastSummary) -> None:
        self._history = history = summary.history
        self.ahead = round(summary.end - history.origin)
        generator = np.random.default_rng([settings.seed, 7])
        disease = replace(find_disease(settings.disease), caution=0, saturation=1)
        values = {key: value for key, value in settings.values.items() if key != "caution"}
        # The infection rate bends once a week, and reports tell nothing of its last days.
        held = 7 * max(round((history.origin - summary.last_informed) / 7), 1)
        fit = fit_compartmental(
            history, disease, values, self.ahead, settings.draws, generator, held
        )
        self._days = days = fit.study.days
        self.held_from = history.origin - days + 7 * max(math.floor((days - held) / 7), 0)
        self._means, model = fit.study.means, fit.paths.space.model
        self._space, self._inputs = fit.paths.space, fit.paths.inputs
        self._events = {role: flow for role, flow in self._means.items() if role in EVENTS}
        for key, role in ((ADMISSIONS, HOSPITAL), ("icu_admissions", ICU)):
            if role in self._means:
                self._events.setdefault(key, f"{role}_admission")
        self._states = len(model.compartments)
        flows = dict.fromkeys([*self._means.values(), *self._events.values()])
        self._names = [*model.compartments, *(flow for flow in flows if flow in model.flows)]
        self._seed = int(generator.integers(2**53))
        shape = (self.ahead, settings.draws)
        self._factors = {
            role: weekdays(column, 0, self.ahead)
            * reporting_noise(column, shape, history.interval, generator)
            for role, column in history.columns.items()
        }
        self._rounding = {role: generator.random(shape) for role in history.columns}
        recording = Recording(days + np.arange(1.0, self.ahead + 1), tuple(map(name, self._names)))
        self._simulator = Simulator(self._space, STOCHASTIC, recording, resume_at=days)
        self._state = whole_people(fit.paths.recorded[days, : self._states], generator)
        self._daily = self._run(self._inputs, self._state, 0)
        self.unchanged = self.future(UNCHANGED, self._rows(self._daily))

    def with_cut(self, cut: float, start: float) -> Future:
        """The future in which contacts are lower from the beginning of the day or week `start`."""
        history = self._history
        wait = round(start - history.timeline.unit - history.origin)
        inputs = self._inputs.copy()
        inputs[infection_rate_rows(self._space)] *= 1 - cut
        state = self._daily[wait - 1, : self._states] if wait else self._state
        daily = np.concatenate([self._daily[:wait], self._run(inputs, state, wait)])
        fewer = (self._daily - daily).sum(axis=0) / history.scale
        averted = {key: spread(fewer[self._names.index(x)]) for key, x in self._events.items()}
        return replace(self.future(CUT, self._rows(daily)), cut=cut, start=start, averted=averted)

    def future(self, kind: str, rows: dict[str, np.ndarray]) -> Future:
        beds = [x.name for x in self._history.columns.values() if not x.seen.are_events]
        bands = {column: bands_of(draws) for column, draws in rows.items()}
        return Future(kind, None, None, bands, {key: rows[key].max(axis=0) for key in beds}, {})

    def _run(self, inputs: np.ndarray, state: np.ndarray, wait: int) -> np.ndarray:
        """The days from `wait` days after the data, as [day, name, path]."""
        times = self._days + np.arange(wait + 1.0, self.ahead + 1)
        simulator = self._simulator.over(times, resume_at=self._days + wait)
        batch = simulator.run(np.vstack([inputs, state]), seed=self._seed)
        if batch.failed.mean() > 0.5:
            cause = "the model cannot follow these counts with constant contacts."
            raise KermackError(cause, "Check the population and the disease.")
        if batch.failed.any():  # An impossible draw gives way to another, as in the forecast.
            valid = np.resize(np.flatnonzero(~batch.failed), batch.failed.sum())
            batch.values[:, :, batch.failed] = batch.values[:, :, valid]
        return batch.values

    def _rows(self, daily: np.ndarray) -> dict[str, np.ndarray]:
        """Each column's rows as they would be reported, in the file's units."""
        history, rows = self._history, {}
        for role, column in history.columns.items():
            people = daily[:, self._names.index(self._means[role])]
            reported = np.floor(people * self._factors[role] + self._rounding[role])
            reported = by_row(reported, column, history.interval).clip(0, history.population)
            rows[column.name] = (reported / history.scale).clip(0, history.per)
        return rows

"""Runs plans with common random numbers: the same parameter draws and the same noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial

import numpy as np

from kermack.engine.schedule import Recording
from kermack.engine.series import Series
from kermack.engine.simulator import Simulator, check_size
from kermack.jobs.executor import collect, distribute
from kermack.model.formulas.expressions import Expression, name, substitute, total
from kermack.model.model import Model
from kermack.model.space import ParameterSpace
from kermack.policy.fitted import level_from
from kermack.policy.measures import Measures
from kermack.policy.midpoint import centred
from kermack.policy.origin import InitialConditions, drawn_effects
from kermack.policy.scenarios.daily import DailySimulator
from kermack.policy.scenarios.plans import Plan
from kermack.policy.scenarios.switches import NEXT_DAYS, SwitchedModel

BLOCK = 256
CONTACT_FACTOR = "contact factor"
_NEVER = 1e30

# The first draw of a block, and the first beyond it.
Block = tuple[int, int]


@dataclass(frozen=True)
class Outcome:
    """What a plan leads to within the horizon, with the draws along the last axis.

    `first_over` is the time at which any limit is first passed, and infinite if none is.
    """

    peaks: np.ndarray
    days_over: np.ndarray
    totals: np.ndarray
    cost: np.ndarray
    first_over: np.ndarray

    @property
    def draws(self) -> int:
        return len(self.cost)

    @property
    def exceedances(self) -> int:
        return int(np.isfinite(self.first_over).sum())

    @property
    def risk(self) -> float:
        return self.exceedances / self.draws

    @property
    def mean_cost(self) -> float:
        # Summing equal costs can round them.
        return float(self.cost.mean() if np.ptp(self.cost) else self.cost[0])

    @property
    def rounded_cost(self) -> float:
        """The mean cost, rounded so that plans which cost the same are tied."""
        return float(f"{self.mean_cost:.9g}")

    def of(self, block: Block) -> "Outcome":
        return Outcome(*(getattr(self, field.name)[..., slice(*block)] for field in fields(self)))


def joined(parts: Sequence[Outcome]) -> Outcome:
    names = [field.name for field in fields(Outcome)]
    return Outcome(*(np.concatenate([getattr(p, key) for p in parts], axis=-1) for key in names))


def first_time(times: np.ndarray, happens: np.ndarray) -> np.ndarray:
    """For each draw, the first of `times` at which something `happens`; infinite if never."""
    return np.where(happens.any(axis=0), times[happens.argmax(axis=0)], np.inf)


class ScenarioRunner:
    """Simulates plans to the horizon, or on through the `aftermath` (the follow-up period)."""

    def __init__(
        self,
        initial: InitialConditions,
        switched: SwitchedModel,
        measures: Measures,
        peaks: Mapping[str, Expression | None],
        totals: Mapping[str, Expression],
        limits: Mapping[str, float],
        *,
        aftermath: bool,
    ) -> None:
        self.initial, self.limits, self.keeps_series = initial, dict(limits), aftermath
        self.peaks, self.totals, self.names = list(peaks), list(totals), list(measures.by_name)
        times = initial.times if aftermath else initial.times[initial.times <= initial.end]
        self.times, self._is_row = times, initial.has_row(times)
        model, accumulators = switched.model, dict(switched.accumulators)
        self._observed = {key: model.observations[key] for key, x in peaks.items() if x is None}
        self._limited_columns = set(self._observed)
        reports = list(measures.effects.reports.values())
        self._reported = list(dict.fromkeys(report.column for report in reports))
        self._observed |= {key: model.observations[key] for key in self._reported}
        outputs: dict[tuple[str, str], Sequence[Expression]] = {
            ("peak", key): [x] if x else self._arguments(key, model, accumulators)
            for key, x in peaks.items()
        }
        outputs |= {("total", key): [x] for key, x in totals.items()}
        outputs |= {("report", k): self._arguments(k, model, accumulators) for k in self._reported}
        costs = (switched.in_force[key] * measure.cost for key, measure in measures.by_name.items())
        outputs |= {("cost", ""): [total(costs)], (CONTACT_FACTOR, ""): [switched.factor]}
        ends = np.cumsum([len(parts) for parts in outputs.values()])
        self._rows = {k: slice(e - len(outputs[k]), e) for k, e in zip(outputs, ends, strict=True)}
        time_inputs = {
            NEXT_DAYS.value: np.diff(times, append=times[-1] + 1),
            "row goes on": np.append(0.0, ~self._is_row[:-1]),
        }
        time_inputs |= {
            k: level_from(x, initial.timeline, times) for k, x in switched.levels.items()
        }
        flat = tuple(x for parts in outputs.values() for x in parts)
        check_size(initial.draws if aftermath else BLOCK, len(times) * len(flat))
        model = centred(model) if initial.is_centred else model
        recording = Recording(times, flat, time_inputs, accumulators)
        self._simulator: Simulator | DailySimulator
        if reports:
            ahead = [self._rows[key, ""].start for key in ("cost", CONTACT_FACTOR)]
            self._simulator = DailySimulator(initial, model, recording, reports, ahead)
        else:
            space, origin = (
                ParameterSpace(model, initial.timeline, initial.space.end),
                initial.origin,
            )
            self._simulator = Simulator(space, initial.dynamics, recording, resume_at=origin)
        effects = drawn_effects(initial, measures.effects)
        self._inputs = np.vstack([initial.inputs, *effects.values()])

    def _arguments(
        self, column: str, model: Model, accumulators: dict[str, Expression]
    ) -> list[Expression]:
        """The arguments of an observed column, whose flows count all the days of a row."""
        arguments = self._observed[column].arguments
        rows = {key: name(f"{key} in row") for key in model.flows_in(*arguments)}
        for key, row in rows.items():
            accumulators[row.value] = row * name("row goes on") + name(key)
        return [substitute(argument, rows) for argument in arguments]

    def blocks(self, fresh: bool = False) -> list[Block]:
        """The blocks of the draws that rank plans, or of the `fresh` ones that are reported."""
        draws = self.initial.draws
        first = 0 if fresh else draws
        return [(first + i, first + min(i + BLOCK, draws)) for i in range(0, draws, BLOCK)]

    def run_all(
        self, jobs: Sequence[tuple[Plan, Block]], threads: int | None, task: str | None
    ) -> list[tuple[Outcome, dict[str, Series]]]:
        return collect(task, distribute(self.run, jobs, threads), len(jobs))

    def run(self, job: tuple[Plan, Block]) -> tuple[Outcome, dict[str, Series]]:
        (plan, (first, stop)), initial, times = job, self.initial, self.times
        windows = {key: (start, end) for key, start, end in plan.windows}
        bounds = np.array([windows.get(key, (_NEVER, _NEVER)) for key in self.names]).reshape(-1, 1)
        switches = bounds.clip(max=_NEVER).repeat(stop - first, 1)
        inputs = np.vstack([self._inputs[:, first:stop], switches])
        values, reported = self._simulate(inputs, initial.state[:, first:stop], first)
        read = {key: values[:, rows].swapaxes(0, 1) for key, rows in self._rows.items()}
        series = {key: self._series(key, read["peak", key], first) for key in self.peaks}
        for key in (x for x in reported if x in self._limited_columns):
            series[key] = Series(series[key].times, reported[key])
        counted = {key: Series(times[1:], read["total", key][0, 1:]) for key in self.totals}

        days = np.diff(times[times <= initial.end])
        peaks, days_over, first_over = [], [], np.full(stop - first, np.inf)
        for key, found in series.items():
            at = found.times[found.times <= initial.end]
            draws = found.draws[: len(at)]
            peaks.append(draws.max(axis=0))
            if key in self.limits:
                over = draws > self.limits[key]
                days_over.append(np.diff(at, prepend=initial.origin) @ over)
                first_over = np.minimum(first_over, first_time(at, over))
        totals = [found.draws[: len(days)].sum(axis=0) for found in counted.values()]
        cost = (days[:, None] * read["cost", ""][0, : len(days)]).sum(axis=0)
        matrices = (np.reshape(rows, (-1, len(cost))) for rows in (peaks, days_over, totals))
        peak_rows, day_rows, total_rows = matrices
        outcome = Outcome(peak_rows, day_rows, total_rows, cost, first_over)
        if not self.keeps_series:
            return outcome, {}
        factor = Series(times, read[CONTACT_FACTOR, ""][0])
        return outcome, counted | series | {CONTACT_FACTOR: factor}

    def _simulate(
        self, inputs: np.ndarray, state: np.ndarray, first: int
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The outputs, and the rows of each observed column that a trigger has read."""
        if isinstance(self._simulator, DailySimulator):
            return self._simulator.run(inputs, state, first, partial(self._report, first))
        given = np.vstack([inputs, state])
        return self._simulator.run(given, seed=self.initial.seed, first_run=first).checked(), {}

    def _report(self, first: int, key: str, outputs: np.ndarray, time: int) -> np.ndarray:
        noise = np.random.default_rng([self.initial.seed, first, self._reported.index(key), time])
        arguments = outputs[self._rows["report", key]]
        return self.initial.reported(key, self._observed[key], arguments, noise)

    def _series(self, key: str, values: np.ndarray, first: int) -> Series:
        """A quantity after the origin, with the noise of reporting if it is observed."""
        if key not in self._observed:
            return Series(self.times[1:], values[0, 1:])
        rows = np.flatnonzero(self._is_row)[1:]
        noise = np.random.default_rng([self.initial.seed, first, self.peaks.index(key)])
        # In two parts, so that the aftermath does not change the noise before it.
        parts = np.split(values[:, rows], [sum(self.times[rows] <= self.initial.end)], axis=1)
        drawn = [self.initial.reported(key, self._observed[key], part, noise) for part in parts]
        return Series(self.times[rows], np.concatenate(drawn))

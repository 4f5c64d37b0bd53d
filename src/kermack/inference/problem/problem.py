"""A model joined to its data: the observed series, and the times at which a fit is recorded."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from kermack.data import Counts
from kermack.data.parsing.censoring import bounds_text
from kermack.engine.dynamics import Dynamics
from kermack.inference.problem.incomplete import IncompleteRows, thinned, widened
from kermack.model.model import Model
from kermack.model.observations import Observation
from kermack.model.space import ParameterSpace
from kermack.model.timeline import TIME_UNITS, Timeline

_MONTH, _MOST_DAILY = TIME_UNITS["month"], 1000


@dataclass(frozen=True)
class DataStream:
    """An observed series: the values of a column that are not missing.

    Each covers `spans` up to its time.
    """

    observation: Observation
    times: np.ndarray
    spans: np.ndarray
    values: np.ndarray
    """Of a censored count, the midpoint of its bounds."""
    lower: np.ndarray
    upper: np.ndarray
    """Inclusive bounds, which equal the value where that is exact."""
    incomplete: IncompleteRows | None = None
    """Rows whose values and bounds are a nowcast's. A likelihood takes them from `effective`."""

    def with_nowcast(self, late: IncompleteRows) -> "DataStream":
        if not len(late.rows):
            return self
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[late.rows], upper[late.rows] = late.lower, late.upper
        return replace(self, lower=lower, upper=upper, incomplete=late)

    @property
    def reported(self) -> np.ndarray:
        """The values, with incomplete rows as reported so far."""
        values = self.values.copy()
        if self.incomplete:
            values[self.incomplete.rows] = self.incomplete.reported
        return values

    def effective(self) -> tuple["DataStream", np.ndarray]:
        """The stream as a likelihood takes it, and the share of each final value that it holds.

        An incomplete row becomes an exact one, whose distribution has the nowcast's variance too.
        """
        shares, late = np.ones(len(self.times)), self.incomplete
        if late is None:
            return self, shares
        values, lower, upper = self.values.copy(), self.lower.copy(), self.upper.copy()
        if self.observation.family.counts:
            values[late.rows], shares[late.rows] = late.effective_counts()
            observation = thinned(self.observation, self.times, shares)
        else:
            variances = np.zeros(len(self.times))
            variances[late.rows] = late.variances
            observation = widened(self.observation, self.times, variances, values)
        lower[late.rows] = upper[late.rows] = values[late.rows]
        return DataStream(observation, self.times, self.spans, values, lower, upper), shares

    @property
    def censored(self) -> np.ndarray:
        return self.lower < self.upper

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds as the observation's distribution takes them.

        A normal one has no floor at 0, and a whole number stands for all that round to it.
        """
        if self.observation.family.counts:
            return self.lower, self.upper
        margin = (
            0.5 * self.censored * (self.observation.limit is None and not np.any(self.upper % 1))
        )
        lower = np.where(self.censored & (self.lower == 0), -np.inf, self.lower - margin)
        return lower, self.upper + margin

    def as_published(self, draws: np.ndarray) -> np.ndarray:
        """Draws as [row, run], with a row's own value for those within its bounds."""
        lower, upper = self.limits
        within = (lower[:, None] <= draws) & (draws <= upper[:, None])
        return np.where(within, self.values[:, None], draws)

    def text(self, row: int) -> str:
        lower, upper = self.lower[row], self.upper[row]
        return bounds_text(lower, upper) if lower < upper else f"{lower:g}"

    def taken(self, rows: np.ndarray) -> "DataStream":
        arrays = self.times, self.spans, self.values, self.lower, self.upper
        return DataStream(self.observation, *(array[rows] for array in arrays))


@dataclass(frozen=True)
class Problem:
    """A model's parameter space with the observed series that it is fitted to.

    Times are in days, as is `interval`, the usual spacing of the rows. Where several `outbreaks`
    are fitted together, each has its own part of the model. `every_day` keeps the series daily
    however far apart the rows are. `incomplete` holds, by column, the rows of `counts` whose values
    are a nowcast's.
    """

    space: ParameterSpace
    counts: Counts
    interval: float
    row_times: np.ndarray
    streams: dict[str, DataStream]
    warnings: tuple[str, ...]
    outbreaks: dict[str, Model] = field(default_factory=dict)
    every_day: bool = False
    incomplete: dict[str, IncompleteRows] = field(default_factory=dict)

    def effective(self) -> "Problem":
        """The problem as a likelihood takes it, with the uncertainty of its incomplete rows."""
        streams = {column: stream.effective()[0] for column, stream in self.streams.items()}
        return replace(self, streams=streams) if self.incomplete else self

    @property
    def nowcast_values(self) -> dict[str, dict[str, list[float]]]:
        """`incomplete` as plain lists, to be saved or to tell checkpoints apart."""
        return {
            column: {key: x.tolist() for key, x in late.arrays().items()}
            for column, late in self.incomplete.items()
        }

    @property
    def model(self) -> Model:
        return self.space.model

    @property
    def timeline(self) -> Timeline:
        return self.space.timeline

    @property
    def size(self) -> int:
        return sum(len(stream.values) for stream in self.streams.values())

    @property
    def edges(self) -> np.ndarray:
        """Every time at which an observed interval starts or ends."""
        streams = self.streams.values()
        starts = [s.times - s.spans for s in streams if self.counts_flows(s)]
        return np.unique(np.round(np.concatenate([*(s.times for s in streams), *starts]), 9))

    @property
    def grid(self) -> np.ndarray:
        """The times at which the fitted period is recorded: `between` and at the rows' edges."""
        return self.grid_of(Dynamics())

    def grid_of(self, dynamics: Dynamics) -> np.ndarray:
        """The grid, without the days on which a breakpoint would cut a step of these dynamics."""
        days = self.between(self.row_edges, dynamics)
        return np.unique(np.concatenate([days, self.row_edges, self.knots]))

    @property
    def is_monthly(self) -> bool:
        """Whether series are recorded about once a month, as suits years of rows far apart."""
        return not self.every_day and self.interval >= 28 and self.space.end > _MOST_DAILY

    def between(self, edges: np.ndarray, dynamics: Dynamics) -> np.ndarray:
        """The times recorded from the first of these edges to the last: each day, or each month."""
        days = whole_days(edges[0], edges[-1], dynamics)
        if not self.is_monthly or not len(days):
            return days
        parts = (np.linspace(a, b, round((b - a) / _MONTH) + 1)[1:-1] for a, b in pairwise(edges))
        months = np.concatenate(list(parts)).round(9)
        if self.timeline.start is None and not dynamics.has_fixed_steps:
            return months
        return np.unique(days[np.searchsorted(days, months - 0.5).clip(max=len(days) - 1)])

    @property
    def knots(self) -> np.ndarray:
        """The times within the data at which a random walk turns."""
        times = np.concatenate([[], *(self.space.curves[w.name].times for w in self.space.walks)])
        return np.unique(times[times < self.space.end])

    @cached_property
    def row_edges(self) -> np.ndarray:
        """Time 0 and the edges of all rows, missing ones included."""
        rows = [edge for key in self.streams for edge in self.predicted_edges(key)]
        return np.unique(np.round(np.concatenate([[0.0], self.edges, *rows]).clip(0), 9))

    def predicted_rows(self, column: str, ahead: Any = ()) -> tuple[np.ndarray, np.ndarray]:
        """The times at which a column is predicted, gaps included, and the span of each."""
        stream, interval, known = self.streams[column], self.interval, self.row_times
        gaps = [np.arange(a + interval, b - 0.75 * interval, interval) for a, b in pairwise(known)]
        times = np.unique(np.concatenate([known, *gaps, ahead]))
        spans = np.full(len(times), interval)
        spans[np.searchsorted(times, stream.times)] = stream.spans
        whole = (times - spans > -1e-9) | (not self.counts_flows(stream))
        return times[whole], spans[whole]

    def predicted_edges(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        times, spans = self.predicted_rows(column)
        return times - spans, times

    def counts_flows(self, stream: DataStream) -> bool:
        return bool(self.model.flows_in(*stream.observation.arguments))


def whole_days(after: float, before: float, dynamics: Dynamics) -> np.ndarray:
    """The days between two times on which a step ends in any case."""
    days = np.arange(math.floor(after) + 1.0, before)
    if not dynamics.has_fixed_steps or dynamics.dt <= 1:
        return days
    return days[np.abs(days - dynamics.dt * np.round(days / dynamics.dt)) < 1e-10]

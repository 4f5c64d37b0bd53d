"""The futures that are compared: the forecast, contacts unchanged, and cuts in contacts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kermack.engine.series import STATISTICS
from kermack.model.timeline import Timeline

FORECAST, UNCHANGED, CUT = "forecast", "unchanged", "cut"
AVERTED = {
    "cases": "Cases",
    "admissions": "Hospital admissions",
    "icu_admissions": "Intensive care admissions",
    "deaths": "Deaths",
}


@dataclass(frozen=True)
class Future:
    """What the observed columns do under one assumption, with the noise of reporting.

    `name` is `FORECAST`, `UNCHANGED` or `CUT`. A cut is a share of contacts, and `start` is the
    time of its first day. `bands` holds each column as [time, statistic], in the order of
    `STATISTICS`. `peaks` holds the highest row of each path, for each column of beds; a path has
    the same place in every column. `averted` holds the 2.5%, 50% and 97.5% points of the events
    that a cut prevents within the horizon, under the keys of `AVERTED`.
    """

    name: str
    cut: float | None
    start: float | None
    bands: dict[str, np.ndarray]
    peaks: dict[str, np.ndarray]
    averted: dict[str, np.ndarray]

    def overflow(self, capacity: Mapping[str, float]) -> float:
        """The share of paths in which any of these columns exceeds its capacity."""
        over = [self.peaks[column] > beds for column, beds in capacity.items()]
        return float(np.any(over, axis=0).mean())


@dataclass(frozen=True)
class Futures:
    """The futures of one region, at the `times` of the rows ahead.

    `grid` has a future for each pair of `cuts` and `starts`; a cut of 0 is `unchanged`, and is not
    among them. `cut` is the one that was asked for, if any, and is in the grid too. `capacity` goes
    by column, and may be empty. Contacts are taken as constant from the time `held_from`.
    """

    timeline: Timeline
    times: np.ndarray
    held_from: float
    capacity: dict[str, float]
    forecast: Future
    unchanged: Future
    cut: Future | None
    grid: dict[tuple[float, float], Future]

    @property
    def cuts(self) -> list[float]:
        return sorted({cut for cut, _ in self.grid})

    @property
    def starts(self) -> list[float]:
        return sorted({start for _, start in self.grid})

    @property
    def asked(self) -> list[Future]:
        return [self.forecast, self.unchanged, *([self.cut] if self.cut else [])]

    @property
    def overflow(self) -> dict[str, float]:
        """The chance of exceeding any capacity, by the future's name; empty without a capacity."""
        return {x.name: x.overflow(self.capacity) for x in self.asked if self.capacity}

    def caption(self, future: Future) -> str:
        """A future's name for readers, which says what it assumes."""
        if future.cut is None or future.start is None:
            usual = future.name == FORECAST
            return "Forecast: people react, trends fade" if usual else "Contacts unchanged"
        unit = "" if self.timeline.start else f"{self.timeline.unit_name} "
        day = self.timeline.label(future.start)
        return f"Contacts cut by {100 * future.cut:g}% from {unit}{day}"

    def facts(self) -> dict[str, Any]:
        """This part of `summary.json`."""
        facts: dict[str, Any] = {"contacts_held_from": self.timeline.moment(self.held_from)}
        if self.capacity:
            facts["overflow"] = self.overflow
            facts["capacity"] = [
                {"variable": column, "limit": beds}
                | {"overflow": {x.name: x.overflow({column: beds}) for x in self.asked}}
                for column, beds in self.capacity.items()
            ]
        if self.cut is not None:
            keys = self._keys(self.cut)
            facts |= {"cut": keys["cut"], "cut_from": keys["cut_from"]}
            facts["averted"] = {
                key: dict(zip(("lower", "median", "upper"), points, strict=True))
                for key, points in self.cut.averted.items()
            }
        return facts

    def table(self, futures: list[Future]) -> pd.DataFrame:
        """A row for each of these futures, with its overflow and what it averts."""
        rows = []
        for future in futures:
            row = self._keys(future)
            if self.capacity:
                row["overflow"] = future.overflow(self.capacity)
            for key, (low, middle, high) in future.averted.items():
                name = f"{key}_averted"
                row |= {name: middle, f"{name}_lower": low, f"{name}_upper": high}
            rows.append(row)
        return pd.DataFrame(rows)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The CSV files by name: the futures that were asked for, and then the whole grid."""
        every = [self.forecast, self.unchanged, *self.grid.values()]
        tables = {
            "futures": self.table(self.asked),
            "futures_series": self._series(self.asked),
            "grid": self.table(every),
            "grid_series": self._series(every),
        }
        return tables | ({"grid_peaks": self._peaks(every)} if self.forecast.peaks else {})

    def _keys(self, future: Future) -> dict[str, Any]:
        start = None if future.start is None else self.timeline.moment(future.start)
        return {"future": future.name, "cut": future.cut, "cut_from": start}

    def _stacked(self, futures: list[Future], rows: int) -> pd.DataFrame:
        keys = pd.DataFrame([self._keys(future) for future in futures])
        return keys.loc[keys.index.repeat(rows)].reset_index(drop=True)

    def _series(self, futures: list[Future]) -> pd.DataFrame:
        columns, moments = list(self.forecast.bands), list(map(self.timeline.moment, self.times))
        table = self._stacked(futures, len(columns) * len(moments))
        table["time"] = moments * (len(columns) * len(futures))
        table["variable"] = [column for column in columns for _ in moments] * len(futures)
        table[list(STATISTICS)] = np.vstack([x.bands[c] for x in futures for c in columns])
        return table

    def _peaks(self, futures: list[Future]) -> pd.DataFrame:
        paths = len(next(iter(self.forecast.peaks.values())))
        table = self._stacked(futures, paths)
        table["path"] = np.tile(np.arange(paths), len(futures))
        for column in self.forecast.peaks:
            peaks = np.concatenate([future.peaks[column] for future in futures])
            table.insert(table.shape[1], column, peaks, allow_duplicates=True)
        return table

"""The file or files that a forecast reads, for one region or for all."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from kermack.autoforecast.diseases import find_disease
from kermack.autoforecast.history import WINDOW, axis_of
from kermack.autoforecast.seasonal.component import SeasonalForecast
from kermack.autoforecast.seasonal.panel import forecasts_by_region
from kermack.autoforecast.settings import EVENTS, CountsSettings, WhatIf
from kermack.data import Counts, DataSettings, names
from kermack.errors import KermackError, Place
from kermack.forecast.as_of import CountsAsOf, with_old_repairs_as_notes
from kermack.forecast.hub.quantiles import location_of
from kermack.forecast.hub.submission import Submission
from kermack.forecast.nowcast import NowcastDraws, nowcasts
from kermack.forecast.populations import Population, PopulationSource
from kermack.jobs.threads import one_blas_thread
from kermack.model.timeline import Moment

Source: TypeAlias = str | Path | pd.DataFrame


@dataclass(frozen=True)
class Region:
    """One region's counts and population.

    `counts` are the `reported` ones with their late rows nowcast. `wait` is the days from the last
    row to `until`, and `horizon` the days to forecast. `inputs` has each file's digest. `nowcasts`
    and `seasonal` go by column. Rates need no population.
    """

    location: str
    population: float | None
    counts: Counts
    reported: Counts
    wait: float
    horizon: int
    reading: DataSettings
    inputs: dict[str, dict[str, str]]
    submission: Submission | None = None
    nowcasts: dict[str, NowcastDraws] = field(default_factory=dict)
    seasonal: dict[str, SeasonalForecast] = field(default_factory=dict)
    what_if: WhatIf | None = None


class Sources:
    """The files of a forecast, from which each region's counts are taken.

    Deaths may come from a file of their own, which is read with the same settings.
    """

    def __init__(
        self,
        data: Source,
        deaths_file: Source | None,
        population: Population | None,
        by: str | None,
        settings: CountsSettings,
        reading: DataSettings,
        submission: Submission | None = None,
    ) -> None:
        self.settings, self.submission, self._reading, self._by = settings, submission, reading, by
        if population is None and settings.per is None:
            remedy = "Give population. For rates, say among how many they are with per."
            raise KermackError("a forecast needs the population.", remedy)
        self._populations = (
            None if population is None else PopulationSource(population, reading, by)
        )
        columns = list(settings.roles.values())
        if len({names.folded(column) for column in columns}) < len(columns):
            raise KermackError(
                "two kinds of count name the same column.",
                "Give each its own. A table with a column for each date takes any name for its "
                "values, as in --cases cases --deaths deaths.",
            )
        if deaths_file is None:
            self._files = [CountsAsOf(data, reading, columns, by)]
        elif settings.deaths is None:
            raise KermackError("a file of deaths needs a column.", "Add --deaths COL.")
        else:
            columns.remove(settings.deaths)
            parts = ((data, columns), (deaths_file, [settings.deaths]))
            every = list(settings.roles.values())
            self._files = [
                CountsAsOf(file, _only(reading, own, every), own, by) for file, own in parts
            ]

    @property
    def names(self) -> list[str]:
        return list(self._files[0].now)

    @property
    def report_dates(self) -> Sequence[date]:
        return self._files[0].report_dates

    def regions(
        self, until: Moment | None = None, as_of: Moment | None = None
    ) -> dict[str, Region | KermackError]:
        """Every region as it was known then, with the nowcasts and forecasts that pool them."""
        found: dict[str, Region | KermackError] = {}
        for name in self.names:
            try:
                found[name] = self._region(name, until, as_of)
            except KermackError as error:
                found[name] = error
        usable = {name: region for name, region in found.items() if isinstance(region, Region)}
        return found | _with_seasonal(self.settings, _with_nowcasts(self.settings, usable))

    def region(self, name: str) -> Region:
        """One region as it stands, with nothing that is learnt from the others."""
        return self._region(name, None, None)

    def _region(self, name: str, until: Moment | None, as_of: Moment | None) -> Region:
        counts, population = self.counts(name, until, as_of), None
        if self._populations is not None:
            population, counts = self._populations.of(counts)
        axis = axis_of(counts, self.settings.time_unit)
        last, is_latest = axis.times(counts)[-1], until is None and as_of is None
        if is_latest and last - axis.times(counts)[0] > WINDOW:
            since = axis.in_file(last - WINDOW + 1)
            counts = with_old_repairs_as_notes(counts, self._reading, since)
        origin = self._reading.until if until is None else until
        wait = 0 if origin is None else axis.read("until", origin, counts.name) - last
        inputs = {
            kind: {"name": (own := file.counts(None, name)).name, "sha256": own.digest}
            for kind, file in zip(("data", "deaths"), self._files, strict=False)
        }
        location = (
            name if self._by else self.settings.location or location_of(counts, self._reading)
        )
        horizon = self.settings.horizon
        if self.submission is not None:
            day = axis.timeline.moment(last)
            assert isinstance(day, date)
            horizon = self.submission.days_needed(day, round(counts.interval * axis.days_each))
        return Region(
            location,
            population,
            counts,
            counts,
            wait,
            horizon,
            self._reading,
            inputs,
            self.submission,
        )

    def counts(self, name: str, until: Moment | None = None, as_of: Moment | None = None) -> Counts:
        if any(name not in file.now for file in self._files):
            raise KermackError("the file of deaths has no such region.", "Spell it alike in both.")
        first, *others = (file.counts(until, name, as_of) for file in self._files)
        return _joined(first, others[0]) if others else first


def _with_nowcasts(settings: CountsSettings, regions: dict[str, Region]) -> dict[str, Region]:
    reported = {name: region.reported for name, region in regions.items()}
    for column in settings.roles.values():
        for name, found in nowcasts(reported, column, settings.draws, settings.seed).items():
            region = regions[name]
            counts = found.corrected(region.counts, column)
            counts = replace(
                counts, notes=counts.notes + found.notes, warnings=counts.warnings + found.warnings
            )
            every = region.nowcasts | {column: found}
            regions = regions | {name: replace(region, counts=counts, nowcasts=every)}
    return regions


def _with_seasonal(settings: CountsSettings, regions: dict[str, Region]) -> dict[str, Region]:
    """Adds the seasonal component, for the diseases and the spacings of rows that it suits."""
    seasons = find_disease(settings.disease).seasons
    spacings = {"yearly": (1, 7), "possible": (7,), "none": ()}[seasons]
    counts = {
        k: region.counts for k, region in regions.items() if region.counts.interval in spacings
    }
    days = max((region.horizon for region in regions.values()), default=0)
    for column in (column for role, column in settings.roles.items() if role in EVENTS):
        with one_blas_thread():
            found = forecasts_by_region(
                counts, column, float(not settings.per), days, settings.seed, seasons == "yearly"
            )
        for name, forecast in found.items():
            every = regions[name].seasonal | {column: forecast}
            regions = regions | {name: replace(regions[name], seasonal=every)}
    return regions


def _only(reading: DataSettings, own: list[str], every: list[str]) -> DataSettings:
    """The settings without the columns that belong to the other file."""
    return reading.model_copy(
        update={
            key: tuple(
                column
                for column in getattr(reading, key)
                if names.matching(column, own) or not names.matching(column, every)
            )
            for key in ("cumulative", "accumulated")
        }
    )


def _joined(cases: Counts, deaths: Counts) -> Counts:
    """The counts of several files side by side, at the times of the first."""
    index = cases.values.index
    if cases.interval != deaths.interval or not index.isin(deaths.values.index).any():
        raise KermackError(
            f"the rows are not at the same times as those of {cases.name}.",
            "Give both files daily rows, or both weekly rows that end on the same day.",
            Place(deaths.name),
        )
    index = index.union(deaths.values.index[deaths.values.index <= index[-1]])
    frames = {
        key: pd.concat([getattr(part, key).reindex(index) for part in (cases, deaths)], axis=1)
        for key in ("values", "spans", "reported", "lower", "upper", "written")
    }
    return replace(
        cases,
        **frames,
        notes=tuple(dict.fromkeys(cases.notes + deaths.notes)),
        warnings=tuple(dict.fromkeys(cases.warnings + deaths.warnings)),
        cumulative=cases.cumulative + deaths.cumulative,
        vintages={
            k: v.reindex(index) for part in (cases, deaths) for k, v in part.vintages.items()
        },
    )

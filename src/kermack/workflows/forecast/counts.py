"""Automatic forecasts, which need no study: the function that users call."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any, Unpack, overload

import numpy as np

from kermack import progress
from kermack.autoforecast.choices import choose
from kermack.autoforecast.questions import Capacity, Questions
from kermack.autoforecast.settings import CountsSettings, read_options
from kermack.autoforecast.source import Region, Source, Sources
from kermack.data.messages import counted, listed
from kermack.errors import KermackError
from kermack.forecast.as_of import WHOLE_FILE
from kermack.forecast.populations import Population
from kermack.keywords import ReadingKeys, checked_keywords, given
from kermack.workflows.backtest.counts import RegionBacktests
from kermack.workflows.forecast.brief import regions_brief
from kermack.workflows.forecast.result import CountsForecast
from kermack.workflows.forecast.submission import SubmittedForecast, regions_to_forecast
from kermack.workflows.regions import Regions, for_each_region

_NO_SETTINGS = (
    *("data", "population", "deaths_file", "by", "horizon_zero"),
    *("capacity", "cut", "cut_from"),
)
_TABLE = (
    "The table gives Rt with its 95% credible interval, the latest counts, and the end of the "
    "forecast with its 95% prediction interval."
)


@overload
def forecast_counts(data: Source, *, by: None = None, **options: Any) -> CountsForecast: ...
@overload
def forecast_counts(data: Source, *, by: str, **options: Any) -> Regions[CountsForecast]: ...
@checked_keywords  # type: ignore[misc]
def forecast_counts(
    data: Source,
    *,
    population: Population | None = None,
    cases: str | None = None,
    admissions: str | None = None,
    deaths: str | None = None,
    hospital: str | None = None,
    icu: str | None = None,
    per: float | None = None,
    capacity: Mapping[str, Capacity] | None = None,
    cut: float | str | None = None,
    cut_from: str | date | float | None = None,
    deaths_file: Source | None = None,
    by: str | None = None,
    disease: str | None = None,
    values: Mapping[str, Any] | None = None,
    time_unit: str | None = None,
    horizon: int | None = None,
    draws: int | None = None,
    location: str | None = None,
    hub: str | Path | None = None,
    target: str | Sequence[str] | None = None,
    round: str | date | None = None,
    horizon_zero: str | date | None = None,
    seed: int | None = None,
    threads: int | None = None,
    confirmed: str | None = None,
    recovered: str | None = None,
    **reading: Unpack[ReadingKeys],
) -> CountsForecast | Regions[CountsForecast]:
    """Forecasts from a file of counts, with no study.

    The forecast is an ensemble of a compartmental model, a regression on recent growth and, where
    the file has earlier seasons, a seasonal model. Late reports are nowcast first. To forecast
    with a model of your own, use `Study.fit` and `Fit.forecast`.

    Parameters
    ----------
    data
        A path, an https address or a data frame.
    population
        A number of people, the name of a column, or a table with a row for each region.
    cases, admissions, deaths
        The columns of new cases, new hospital admissions and new deaths. One of them is enough. If
        no column is named at all, they and their running totals are found as `new_study` does.
    hospital, icu
        The columns of patients in hospital and in intensive care.
    per
        The values are rates among so many people; 1 for a proportion. No population is then
        needed, and the results are rates too.
    capacity
        The beds, by role ("hospital" or "icu") or by column, as in `{"icu": 300}`. For several
        regions, give a mapping from region to beds, a column of the file, or a table.
    cut
        A share by which contacts fall, as 0.3 or "30%". It is compared with contacts unchanged.
    cut_from
        The first day of the cut; by default the day after the data.
    deaths_file
        A second file that holds the column `deaths`. It is read with the same keys.
    by
        A column of regions, each of which is forecast, learning from the others.
    disease
        The preset that gives the latent period and other delays; "covid-19" by default.
    values
        Values or priors that replace those of the compartmental model's parameters.
    time_unit
        What a numbered time column counts, "day" or "week". By default its name decides.
    horizon
        The days to look ahead; 28 by default.
    draws
        The number of simulated paths; 1,000 by default.
    location
        The location in `forecast.csv`; by default the values of `where`, or the file's name.
    hub, target, round
        A forecast hub's `tasks.json`, one or more of its targets, and a round. `forecast.csv` is
        then a submission to that round.
    horizon_zero
        The last day of the hub's horizon 0, where `tasks.json` leaves it open.
    seed
        The seed of the random numbers; 0 by default.
    threads
        The most threads to use; by default one for each core.
    confirmed, recovered
        The columns of cumulative cases and recoveries, which are checked against each other.
    **reading
        Keys of [data], as in `Study.with_data`.

    Returns
    -------
    CountsForecast
        The forecast; with `by`, a `Regions` that holds one for each region.

    Examples
    --------
    >>> import kermack
    >>> import pandas as pd
    >>> days = pd.date_range("2021-01-01", periods=70)
    >>> counts = pd.DataFrame({"date": days, "new_cases": range(100, 450, 5)})
    >>> kermack.forecast_counts(counts, population=1e6, cases="new_cases", horizon=14, draws=100)
    <CountsForecast from 2021-03-11 to 2021-03-25, ...>
    """
    options = given(locals(), *_NO_SETTINGS)
    choices = choose(data, options, population, by, has_second_file=deaths_file is not None)
    settings, how, recent = read_options(options | choices.options)
    questions = Questions(settings, capacity, cut, cut_from, by)
    for note in choices.notes:
        progress.note(note)
    read = partial(Sources, data, deaths_file, population, by)
    sources, regions, warnings = regions_to_forecast(read, settings, how, by, horizon_zero)
    settings = sources.settings
    remarks = [*choices.warnings, *questions.warnings]
    warnings += remarks
    regions = {
        name: _prepared(region, questions, choices.notes, remarks if by is None else [])
        for name, region in regions.items()
    }
    outcomes: Mapping[str, CountsForecast | KermackError]
    if by is not None:
        outcomes = for_each_region(partial(_forecast, settings, False), regions, threads)
    elif isinstance(region := regions[WHOLE_FILE], KermackError):
        raise region
    else:
        outcomes = {WHOLE_FILE: (single := _forecast(settings, True, region))}
    done = {name: x for name, x in outcomes.items() if isinstance(x, CountsForecast)}
    records = RegionBacktests.recent(sources, recent, threads)
    for name, forecast in done.items():
        forecast._look_back = partial(records.of, name)
    if by is None:
        return single
    overview = Regions(
        "Forecast by region",
        outcomes,
        findings=[*_trends(done), _TABLE],
        caption="Dots are the data, blue the fit and orange the forecast, with "
        "prediction intervals that hold 50% and 95% of the outcomes.",
        joined=("forecast", "futures"),
        warnings=warnings,
    )
    overview._given_brief = regions_brief({k: (x._summary, x._futures) for k, x in done.items()})
    return overview


def _prepared(
    region: Region | KermackError, questions: Questions, notes: list[str], warnings: list[str]
) -> Region | KermackError:
    """A region with what is asked about it, and with what was chosen among its notes."""
    if isinstance(region, KermackError):
        return region
    try:
        what_if, own = questions.about(region)
    except KermackError as error:
        return error
    counts = region.counts
    counts = replace(
        counts, notes=(*notes, *counts.notes), warnings=(*warnings, *own, *counts.warnings)
    )
    return replace(region, counts=counts, what_if=what_if)


def _forecast(settings: CountsSettings, is_alone: bool, region: Region) -> CountsForecast:
    own = settings.model_copy(update={"horizon": region.horizon})
    kind = CountsForecast if region.submission is None else SubmittedForecast
    return kind(own, region, is_alone)


def _trends(forecasts: Mapping[str, CountsForecast]) -> list[str]:
    rts = {name: f._summary.latest_rt for name, f in forecasts.items() if not f._alarm}
    by_rt = sorted(rts, key=lambda name: -np.median(rts[name]))
    chances = {name: np.mean(rts[name] > 1) for name in by_rt}
    groups = {
        "The epidemic is growing in": [name for name in by_rt if chances[name] >= 0.9],
        "The epidemic is shrinking in": [name for name in by_rt[::-1] if chances[name] <= 0.1],
        "The direction is not clear in": [name for name in by_rt if 0.1 < chances[name] < 0.9],
        "The model does not fit, so no trend is given, in": [n for n in forecasts if n not in rts],
    }
    return [
        f"{verdict} {counted(len(names), 'region')}: {listed(names, 12)}."
        for verdict, names in groups.items()
        if names
    ]

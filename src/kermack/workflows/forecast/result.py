"""The result of an automatic forecast."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kermack.autoforecast.diseases import find_disease
from kermack.autoforecast.ensemble import predict
from kermack.autoforecast.futures import Futures
from kermack.autoforecast.model_builder import COUNTS_FILE
from kermack.autoforecast.settings import ADMISSIONS, CASES, DEATHS, CountsSettings, WhatIf
from kermack.autoforecast.source import Region
from kermack.autoforecast.study_text import study_text
from kermack.autoforecast.summary import summarise
from kermack.autoforecast.what_if import compare_futures
from kermack.errors import KermackError
from kermack.files import csv_text
from kermack.forecast.backtest.runner import KERMACK
from kermack.forecast.capacity import spread
from kermack.forecast.hub import quantiles as hub
from kermack.workflows.forecast.brief import forecast_brief
from kermack.workflows.result import SeriesResult

if TYPE_CHECKING:
    from kermack.report.page import Figure, Page
    from kermack.workflows.backtest.result import Backtest
    from kermack.workflows.forecast.page import ForecastReport

_TARGETS = {CASES: hub.CASES, ADMISSIONS: hub.ADMISSIONS, DEATHS: hub.DEATHS}


class CountsForecast(SeriesResult):
    """An automatic forecast, made by `forecast_counts` from a file of counts with no study.

    `series` and `draws` cover the last weeks and the days after them. The quantiles of a count
    bound prediction intervals, which include reporting noise; those of Rt bound credible
    intervals, and those of the growth rate confidence intervals.

    Examples
    --------
    >>> import kermack
    >>> import pandas as pd
    >>> days = pd.date_range("2021-01-01", periods=70)
    >>> counts = pd.DataFrame({"date": days, "new_cases": range(100, 450, 5)})
    >>> forecast = kermack.forecast_counts(counts, population=1e6, cases="new_cases", draws=100)
    >>> forecast.hub["horizon"].unique().tolist()
    [1, 2, 3, 4]
    """

    # Set once the forecast is back from its job, because it reads the file's earlier rows.
    _look_back: Callable[[], Backtest] | None = None

    def __init__(self, settings: CountsSettings, region: Region, is_alone: bool = True) -> None:
        prediction = predict(settings, region)
        self._settings, self._region = settings, region
        self._summary = found = summarise(prediction, region.horizon, is_alone)
        self._specification = found.specification
        self._series, self._timeline = found.series, found.history.timeline
        self._is_alone = is_alone
        if region.what_if is not None:
            # Made within the job, so that regions run side by side and a fault costs one only.
            self._futures = compare_futures(settings, found, region.what_if, with_grid=is_alone)

    def __repr__(self) -> str:
        origin, end = map(self._timeline.label, (self._summary.history.origin, self._summary.end))
        return f"<CountsForecast from {origin} to {end}, {len(self.warnings)} warnings>"

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._summary.warnings

    @property
    def _alarm(self) -> str:
        return self._summary.assessment.alarm

    @property
    def parameters(self) -> pd.DataFrame:
        """The parameters of the ensemble's compartmental model.

        Returns
        -------
        pandas.DataFrame
            A row for each: the posterior median `estimate`, the `lower` and `upper` ends of its
            95% credible interval by the Laplace approximation, and its `prior`.
        """
        return self._summary.parameters.copy()

    @property
    def hub(self) -> pd.DataFrame | None:
        """The weekly quantiles of new cases, admissions and deaths, in the forecast hubs' format.

        Returns
        -------
        pandas.DataFrame or None
            What `forecast.csv` holds; None for rows without dates.
        """
        found, history = self._summary, self._summary.history
        targets = {
            target: found.predictives[history.columns[role].name]
            for role, target in _TARGETS.items()
            if role in history.columns
        }
        location = self._region.location
        return hub.weekly_quantiles(targets, self._timeline, history.origin, found.end, location)

    @property
    def futures(self) -> pd.DataFrame | None:
        """The forecast, contacts unchanged and any cut, side by side.

        Returns
        -------
        pandas.DataFrame or None
            What `futures.csv` holds: a row for each `future`, with its chance of `overflow` if a
            capacity was given, and the events that the cut averts within the horizon. None for a
            hub's round or one of several regions, unless a capacity or a cut was given.
        """
        return None if self._futures is None else self._futures.table(self._futures.asked)

    @cached_property
    def _futures(self) -> Futures | None:
        if not self._is_alone or self._region.submission is not None:
            return None
        try:
            return compare_futures(self._settings, self._summary, WhatIf(), with_grid=True)
        except KermackError:  # Nobody asked for them, and the forecast stands without.
            return None

    @cached_property
    def record(self) -> Backtest | None:
        """A backtest of this method on the last weeks, which is run when first asked for.

        It has nothing to do with a fit's `record`, which is a checkpoint file.

        Returns
        -------
        Backtest or None
            None where the file is too short for one.
        """
        try:
            return self._look_back() if self._look_back else None
        except KermackError:
            return None

    def _facts(self) -> dict[str, Any]:
        found, region = self._summary, self._region
        origin = found.history.origin
        rt, growth = found.latest_rt, found.growth.draws[-1]
        rate = float(np.median(growth))
        return {
            "title": f"Forecast for {region.location}",
            "seed": self._settings.seed,
            "settings": self._settings.model_dump()
            | {"population": region.population}
            | {"data": region.reading.model_dump(exclude_defaults=True)},
            "inputs": region.inputs,
            "origin": self._timeline.moment(origin),
            "rt": np.median(rt),
            "rt_time": self._timeline.moment(found.last_informed),
            "rt_interval": np.quantile(rt, [0.025, 0.975]).tolist(),
            "growth_rate": rate if found.growth_is_measured else None,
            "growth_rate_interval": np.quantile(growth, [0.025, 0.975]).tolist(),
            "doubling_time": math.log(2) / rate if rate > 0 else None,
            "halving_time": -math.log(2) / rate if rate < 0 else None,
            **(self._futures.facts() if self._futures and region.what_if else {}),
            **found.assessment.facts(),
            "notes": region.counts.notes + found.history.notes,
            "members": found.weights,
            "diagnostics": {
                "fitted_rows": len(found.fitted_counts),
                "noise": {c.name: c.noise for c in found.history.columns.values()},
                **({"pseudo_count_scale": found.history.scale} if found.history.per else {}),
            },
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = super()._tables() | {"parameters": self.parameters.reset_index()}
        tables |= self._futures.tables() if self._futures else {}
        return tables if (weekly := self.hub) is None else tables | {"forecast": weekly}

    def _brief(self) -> str:
        disease = find_disease(self._settings.disease).name
        futures = self._futures if self._region.what_if else None
        return forecast_brief(self._region.location, disease, self._summary, futures)

    def _other_files(self) -> dict[str, bytes]:
        history = self._summary.history
        scale = None if history.per is None else history.scale
        return {
            "study.toml": study_text(self._specification.document.content, scale).encode(),
            COUNTS_FILE: csv_text(self._summary.fitted_counts).encode(),
        }

    def _report(self) -> ForecastReport:
        from kermack.workflows.forecast.page import ForecastReport

        return ForecastReport(self._summary, self._settings, self._region, self._futures)

    def _main_variables(self) -> list[str]:
        return list(self._summary.predictives)

    def _figure(self, variable: str) -> Figure:
        return self._report().figure(variable)

    def _page(self) -> Page:
        # The backtests of all regions would take longer than the answers that were asked for.
        record = self.record if self._is_alone or self._region.what_if is None else None
        return self._report().page(record._report() if record else None, self.summary)

    def _overview_row(self) -> dict[str, float | str]:
        facts = self._facts()
        row = {key: facts[key] for key in ("rt", "growth_rate", "doubling_time", "halving_time")}
        row |= dict(zip(("rt_lower", "rt_upper"), facts["rt_interval"], strict=True))
        row |= {"population": self._region.population, "fits_data": facts["fits_data"]}
        row |= {"end": self._timeline.label(self._summary.ends[-1])}
        for column, draws in self._summary.weeks[KERMACK].items():
            low, middle, high = spread(draws[-1])
            row |= {column: middle, f"{column}_lower": low, f"{column}_upper": high}
        if (futures := self._futures) is not None:
            row |= {f"overflow_{name}": chance for name, chance in futures.overflow.items()}
            for role, own in self._summary.history.columns.items():
                if (beds := futures.capacity.get(own.name)) is not None:
                    now = self._summary.predictives[own.name].seen.values[-1]
                    row |= {f"{role}_now": now, f"{role}_capacity": beds}
        return row

    def _overview_cells(self) -> dict[str, str]:
        return self._report().overview_cells()

    def _overview_figure(self) -> Figure:
        return self._report().figure(self._summary.history.leading.name, small=True)

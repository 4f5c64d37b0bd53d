"""The ensemble: joins the compartmental, regression and seasonal components into daily paths.

Each week's quantiles are averaged on the log scale. The model's paths are then scaled to those
quantiles, each keeping its rank, so that days, weeks and totals all agree.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from kermack.autoforecast.compartmental import CompartmentalFit, fit_compartmental
from kermack.autoforecast.diseases import find_disease
from kermack.autoforecast.history import Column, History, history_of
from kermack.autoforecast.regression import RegressionForecast, regression_forecasts
from kermack.autoforecast.seasonal.component import SeasonalForecast
from kermack.autoforecast.settings import CountsSettings
from kermack.autoforecast.source import Region, Sources
from kermack.engine.series import Series
from kermack.errors import KermackError
from kermack.forecast.backtest.runner import KERMACK, ModelForecasts
from kermack.forecast.periods import PredictiveDraws
from kermack.jobs.threads import one_blas_thread
from kermack.model.observations import round_at_random
from kermack.model.timeline import Moment

MODEL, REGRESSION, SEASONAL = "Compartmental member", "Regression member", "Seasonal member"
# The compartmental share of what the seasonal component leaves.
MODEL_WEIGHT = 0.5
# Neither component knows of its own faults, and their average alone proved too sure of itself.
_WIDENING = 1.05
_DEGREES = 5
# The seasonal forecast rests on several weeks and regions, so the last row's error counts in part.
_NOWCAST_SHARE = 0.7


@dataclass(frozen=True)
class Prediction:
    """The ensemble's predictive draws by model and column, on the timeline of the history."""

    history: History
    compartmental: CompartmentalFit
    predictives: dict[str, dict[str, PredictiveDraws]]
    weights: dict[str, float]
    """Each component's share in the forecast of the leading column."""


def predict(settings: CountsSettings, region: Region) -> Prediction:
    """Fits every component to a region's counts, and joins their forecasts."""
    return _predict(settings, region, _history(settings, region))


@one_blas_thread()
def _predict(settings: CountsSettings, region: Region, history: History) -> Prediction:
    step = history.interval
    ahead = step * math.ceil(region.horizon / step)
    weeks, generator = math.ceil(ahead / 7), np.random.default_rng(settings.seed)
    disease = find_disease(settings.disease)
    compartmental = fit_compartmental(
        history, disease, settings.values, 7 * weeks, settings.draws, generator
    )
    history = _with_censored_filled(history, compartmental)
    predictives: dict[str, dict[str, PredictiveDraws]] = {KERMACK: {}, MODEL: {}, REGRESSION: {}}
    for role, regression in regression_forecasts(history, weeks).items():
        column, days = history.columns[role], compartmental.study.days
        expected = compartmental.expected(role)
        noise = reporting_noise(column, expected.shape, step, generator)
        reported = np.maximum(expected, 0) * weekdays(column, days, len(expected) - days) * noise
        past, future = generator.poisson(reported[:days]), reported[days:]
        # The paths ahead are already those of whole people, and need no Poisson noise.
        own = round_at_random(generator, by_row(future, column, 7))
        ranks = (own + generator.random(own.shape)).argsort(axis=1).argsort(axis=1)
        other = _sorted_draws(regression, settings.draws, generator)
        other = np.take_along_axis(other, ranks, axis=1)
        joined = MODEL_WEIGHT * np.log1p(own) + (1 - MODEL_WEIGHT) * np.log1p(other)
        middle = np.median(joined, axis=1, keepdims=True)
        joined = middle + _WIDENING * (joined - middle)
        members = {MODEL: own, REGRESSION: other}
        if weight := _seasonal_weight(history, region, role):
            seasonal = _seasonal_draws(history, region, role, weeks, settings.draws)[-weeks:]
            members[SEASONAL] = np.take_along_axis(seasonal, ranks, axis=1)
            joined = (1 - weight) * joined + weight * np.log1p(members[SEASONAL])
        for model, weekly in ({KERMACK: np.expm1(joined).round()} | members).items():
            weekly = weekly.clip(0, math.floor(history.population))
            scaled = _scaled(future, weekly, column, generator)
            rows = by_row(np.vstack([past, scaled[:ahead]]), column, step)
            series = Series(history.origin + ahead - step * np.arange(len(rows))[::-1], rows)
            predictive = history.predictive(role, series, generator)
            predictives.setdefault(model, {})[column.name] = predictive
    weight = _seasonal_weight(history, region, history.lead)
    weights = {MODEL: (1 - weight) * MODEL_WEIGHT, REGRESSION: (1 - weight) * (1 - MODEL_WEIGHT)}
    return Prediction(
        history, compartmental, predictives, weights | ({SEASONAL: weight} if weight else {})
    )


def forecast_round(
    sources: Sources,
    until: Moment | None,
    as_of: Moment | None,
    names: Collection[str] | None = None,
) -> dict[str, ModelForecasts | KermackError]:
    """The forecasts of all regions, or those named, from what was known then."""
    found: dict[str, ModelForecasts | KermackError] = {}
    for name, region in sources.regions(until, as_of).items():
        if names is not None and name not in names:
            continue
        if isinstance(region, KermackError):
            found[name] = region
            continue
        try:
            found[name] = forecast_region(sources.settings, region)
        except KermackError as error:
            found[name] = error
    return found


def forecast_region(settings: CountsSettings, region: Region) -> ModelForecasts:
    """As `predict`, but components without any weight are not fitted."""
    history = _history(settings, region)
    if history.interval != 7 or any(
        _seasonal_weight(history, region, r) < 1 for r in history.columns
    ):
        return ModelForecasts(history.timeline, _predict(settings, region, history).predictives)
    weeks, generator = math.ceil(region.horizon / 7), np.random.default_rng(settings.seed)
    draws = _seasonal_draws(history, region, history.lead, weeks, settings.draws)
    # Errors add up from week to week, so paths are ordered as a random walk's are.
    ranks = generator.standard_normal(draws.shape).cumsum(axis=0).argsort(axis=1).argsort(axis=1)
    paths = np.take_along_axis(draws, ranks, axis=1).clip(0, math.floor(history.population))
    series = Series(history.origin + 7 * (weeks - np.arange(len(paths))[::-1]), paths)
    predictive = history.predictive(history.lead, series, generator)
    return ModelForecasts(history.timeline, {KERMACK: {history.leading.name: predictive}})


@one_blas_thread()
def _history(settings: CountsSettings, region: Region) -> History:
    return history_of(region.counts, settings, region.population, region.wait, region.nowcasts)


def _weeks_unreported(history: History, forecast: SeasonalForecast) -> float:
    return (history.origin - history.timeline.time(date(1970, 1, 1)) - forecast.origin) / 7


def _seasonal_weight(history: History, region: Region, role: str) -> float:
    forecast = region.seasonal.get(history.columns[role].name)
    if forecast is None or _weeks_unreported(history, forecast) % 1:
        return 0.0
    # Later outcomes follow from the earlier ones, which only the other components know.
    return forecast.weight * (1 if role == history.lead else 0.5)


def _seasonal_draws(
    history: History, region: Region, role: str, weeks: int, count: int
) -> np.ndarray:
    """Sorted whole counts of any weeks that are not reported yet, and of so many more."""
    column = history.columns[role]
    forecast = region.seasonal[column.name]
    # Quartiles, since a rare large revision would make a standard deviation widen every quantile.
    low, high = np.quantile(column.log_revisions(history.days - 1), [0.25, 0.75])
    log_sd = _NOWCAST_SHARE * (high - low) / 1.349
    quantiles = forecast.quantiles((np.arange(count) + 0.5) / count, log_sd)
    rows = np.arange(round(_weeks_unreported(history, forecast)) + weeks)
    return (history.scale * quantiles.take(rows, axis=0, mode="clip")).round()


def _with_censored_filled(history: History, compartmental: CompartmentalFit) -> History:
    """The history with censored counts imputed from the compartmental fit.

    The regression needs numbers, and a row of midpoints would look like a steady level.
    """
    columns = {
        role: column.with_censored_as(
            np.median(compartmental.expected(role)[: compartmental.study.days], axis=1)
        )
        for role, column in history.columns.items()
        if column.seen.censored.any()
    }
    return replace(history, columns=history.columns | columns)


def reporting_noise(
    column: Column, shape: tuple[int, ...], step: int, generator: np.random.Generator
) -> np.ndarray:
    """Factors for daily values, with a mean of 1: the noise of reporting beyond Poisson's."""
    size = column.noise**-2 / (step if column.seen.are_events else 1)
    return generator.gamma(size, size=shape) / size


def weekdays(column: Column, days: int, ahead: int) -> np.ndarray:
    """The weekday factors of the last `days`, and of so many `ahead`."""
    past = column.pattern[len(column.pattern) - days :]
    return np.concatenate([past, np.resize(column.pattern[-7:], ahead)])[:, None]


def by_row(daily: np.ndarray, column: Column, step: int) -> np.ndarray:
    """Daily values as rows of `step` days: the sums of events, or the last occupancy."""
    rows = daily[len(daily) % step :].reshape(-1, step, daily.shape[1])
    return rows.sum(axis=1) if column.seen.are_events else rows[:, -1]


def _sorted_draws(
    regression: RegressionForecast, count: int, generator: np.random.Generator
) -> np.ndarray:
    from scipy.special import stdtrit

    errors = stdtrit(_DEGREES, (np.arange(count) + 0.5) / count) * math.sqrt(1 - 2 / _DEGREES)
    logs = regression.centre[:, None] + regression.spread[:, None] * errors
    return np.sort(generator.poisson(np.expm1(logs.clip(0, 30))), axis=1).astype(float)


def _scaled(
    daily: np.ndarray, weekly: np.ndarray, column: Column, generator: np.random.Generator
) -> np.ndarray:
    """Whole daily values shaped like `daily`, without a jump between weeks, that give `weekly`."""
    weeks, are_events = len(weekly), column.seen.are_events
    shape = daily + (0.02 if are_events else 0.5) * weekdays(column, 0, len(daily))
    ratios = np.log((weekly + 1) / (by_row(shape, column, 7) + 1))
    knots = np.concatenate([[-1], 7 * np.arange(weeks) + (3 if are_events else 6)])
    between = [np.interp(np.arange(len(daily)), knots, unit) for unit in np.eye(weeks + 1)[1:]]
    shape = (shape * np.exp(np.array(between).T @ ratios)).reshape(weeks, 7, -1)
    if not are_events:
        shape[:, -1] = weekly
        return shape.reshape(daily.shape).round()
    running = shape.cumsum(axis=1)
    running = np.floor(
        running / running[:, -1:] * weekly[:, None] + generator.random(weekly.shape)[:, None]
    )
    return np.diff(running, axis=1, prepend=0).reshape(daily.shape)

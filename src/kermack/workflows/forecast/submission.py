"""Fits an automatic forecast to a hub's round: its rows, regions and table."""

from collections.abc import Callable
from dataclasses import replace
from datetime import date

import pandas as pd

from kermack.autoforecast.settings import EVENTS, CountsSettings
from kermack.autoforecast.source import Region, Sources
from kermack.autoforecast.submission import submission_table
from kermack.data import DataSettings
from kermack.errors import KermackError, Place
from kermack.forecast.hub.submission import Submission
from kermack.workflows.forecast.result import CountsForecast

Reader = Callable[[CountsSettings, DataSettings, Submission | None], Sources]


class SubmittedForecast(CountsForecast):
    """A forecast whose `hub` table is a submission to a hub's round."""

    def __init__(self, settings: CountsSettings, region: Region, is_alone: bool) -> None:
        super().__init__(settings, region, is_alone)
        # Made within the job, so that a fault costs one region only.
        submission_table(settings, region, self._summary.predictives, self._timeline)

    @property
    def hub(self) -> pd.DataFrame:
        predictives = self._summary.predictives
        return submission_table(self._settings, self._region, predictives, self._timeline)


def regions_to_forecast(
    read: Reader,
    settings: CountsSettings,
    reading: DataSettings,
    by: str | None,
    horizon_zero: str | date | None,
) -> tuple[Sources, dict[str, Region | KermackError], list[str]]:
    """The sources, their regions, and warnings about them all. A hub may narrow each of these."""
    if settings.hub is None:
        if settings.target or settings.round or horizon_zero:
            cause = "a target, a round and its horizon 0 belong to a hub."
            raise KermackError(cause, "Add --hub with the hub's tasks.json.")
        sources = read(settings, reading, None)
        return sources, sources.regions(), []
    roles = [role for role in EVENTS if role in settings.roles]
    submission = Submission.of(
        settings.hub, settings.target, settings.round, settings.per, roles, horizon_zero
    )
    settings = settings.model_copy(update={"draws": max(settings.draws, submission.draws_needed)})
    sources, warnings = read(settings, reading, submission), []
    if "horizon" in settings.model_fields_set:
        warnings.append("The hub sets the horizons, so --horizon is not used.")
    if until := submission.until(*_last_row(sources)):
        cut = {"until": until}
        warnings.append(f"The rows after {until} came too late for the round, and are not used.")
        if reading.as_of is None and reading.reported:
            cut["as_of"] = submission.deadline
            warnings.append(f"Reports after the deadline, {submission.deadline}, are not used.")
        sources = read(settings, reading.model_copy(update=cut), submission)
    last = _last_row(sources)
    submission.days_needed(*last)
    names = sources.names if by else [sources.region(sources.names[0]).location]
    kept, remarks = submission.locations(names)
    warnings += remarks + submission.warnings(*last)
    regions = {
        name: _warned(region, last[0], [] if by else warnings)
        for name, region in sources.regions().items()
        if name in kept or not by
    }
    return sources, regions, warnings


def _last_row(sources: Sources) -> tuple[date, float]:
    """The date of the last row of any region, and the days between that region's rows."""
    ends, errors = [], []
    for name in sources.names:
        try:
            counts = sources.counts(name)
        except KermackError as error:
            errors.append(error)
            continue
        if not isinstance(last := counts.values.index[-1], pd.Timestamp):
            cause = "the rows have no dates, which a hub needs."
            raise KermackError(cause, "Give a column of dates with --time COL.", Place(counts.name))
        ends.append((last.date(), round(counts.interval)))
    if not ends:
        raise errors[0]
    return max(ends)


def _warned(
    region: Region | KermackError, last: date, warnings: list[str]
) -> Region | KermackError:
    if isinstance(region, KermackError):
        return region
    if (own := region.counts.values.index[-1].date()) < last:
        warnings = [*warnings, f"The rows end on {own}, so this forecast looks further ahead."]
    counts = replace(region.counts, warnings=(*warnings, *region.counts.warnings))
    return replace(region, counts=counts)

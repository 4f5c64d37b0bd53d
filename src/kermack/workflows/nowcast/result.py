"""The nowcast of a file of counts: the function that users call, and its result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import pandas as pd
from pydantic import Field

from kermack.data import Counts, DataSettings, read_counts, read_regions
from kermack.data.messages import listed, quoted, time_text
from kermack.engine.ensemble.settings import Seed, Settings
from kermack.errors import KermackError, Place, suggest
from kermack.forecast.hub.quantiles import location_of
from kermack.forecast.nowcast import NowcastDraws, nowcasts
from kermack.forecast.nowcast.pooling import STATE_COMPLETENESS
from kermack.keywords import ReadingKeys, checked_keywords, given
from kermack.model.language.document import Document
from kermack.specification import plain
from kermack.version import __version__
from kermack.workflows.nowcast.brief import nowcast_brief
from kermack.workflows.nowcast.series import NowcastSeries
from kermack.workflows.result import SUMMARY_FORMAT, Result, _as_json

if TYPE_CHECKING:
    import altair as alt
    import xarray as xr

    from kermack.report.page import Page


class NowcastSettings(Settings):
    max_delay: float | None = Field(None, gt=0, le=730)
    draws: int = Field(1000, ge=10, le=100_000)
    seed: Seed = 0


class Nowcast(Result):
    """What the last rows will hold once their late reports are in. Made by `nowcast_counts`.

    Attributes
    ----------
    notes : tuple of str
        What was detected or assumed.
    """

    def __init__(
        self,
        regions: Mapping[str, Counts | KermackError],
        settings: NowcastSettings,
        reading: DataSettings,
    ) -> None:
        read = {name: counts for name, counts in regions.items() if isinstance(counts, Counts)}
        self._failed = {name: e for name, e in regions.items() if isinstance(e, KermackError)}
        if not read:
            raise next(iter(self._failed.values()))
        self._settings, self._reading = settings, reading
        self._counts = next(iter(read.values()))
        _check_versions(list(read.values()))
        columns = dict.fromkeys(column for counts in read.values() for column in counts.values)
        found = {
            column: nowcasts(read, column, settings.draws, settings.seed, settings.max_delay)
            for column in columns
        }
        self._series = [
            NowcastSeries(name, column, counts.values[column], found[column][name])
            for name, counts in read.items()
            for column in columns
            if name in found[column] and counts.values[column].notna().any()
        ]
        if not self._series:
            cause, remedy = "no row has a value.", "'kermack data' shows how the file was read."
            raise KermackError(cause, remedy, Place(self._counts.name))
        parts: list[tuple[str, Counts | NowcastDraws]] = list(read.items())
        parts += [(series.location, series.nowcast) for series in self._series]
        self.notes = _gathered([(name, part.notes) for name, part in parts])
        self._warnings = _gathered([(name, part.warnings) for name, part in parts])

    def __repr__(self) -> str:
        last = max(series.times[-1] for series in self._series)
        return f"<Nowcast of {len(self._series)} series up to {time_text(last)}>"

    @property
    def warnings(self) -> tuple[str, ...]:
        left_out = [
            f"{quoted(name)} is left out: {error.cause} {error.remedy}".strip()
            for name, error in self._failed.items()
        ]
        return (*left_out, *self._warnings)

    @property
    def table(self) -> pd.DataFrame:
        """What `nowcast.csv` holds: `location`, `variable`, `time`, `level` and `value`."""
        return pd.concat([series.table() for series in self._series], ignore_index=True)

    @property
    def draws(self) -> xr.Dataset:
        """Every variable by `location`, `time` and `draw`. Draws are joint over times only."""
        import xarray as xr

        arrays: dict[str, list[xr.DataArray]] = {}
        for series in self._series:
            axes = {"location": [series.location], "time": series.times.to_numpy()}
            array = xr.DataArray(series.draws[None], axes, ("location", "time", "draw"))
            arrays.setdefault(series.variable, []).append(array)
        joined = [xr.concat(parts, "location", join="outer") for parts in arrays.values()]
        return xr.Dataset(dict(zip(arrays, xr.align(*joined, join="outer"), strict=True)))

    @property
    def summary(self) -> dict[str, Any]:
        head = {"format": SUMMARY_FORMAT, "version": __version__, "title": self._title}
        return _as_json(head | self._facts() | {"notes": self.notes, "warnings": self.warnings})

    def plot(self, *locations: str) -> alt.TopLevelMixin:
        """Charts what has been reported so far, and the nowcast.

        Parameters
        ----------
        *locations
            Values of the column `by`; all by default.

        Returns
        -------
        altair.TopLevelMixin
            A chart that shows in a notebook, and saves as PNG, SVG, PDF or HTML.

        Examples
        --------
        >>> import kermack
        >>> import pandas as pd
        >>> counts = pd.DataFrame({"day": range(1, 7), "cases": [50, 52, 49, 51, 44, 30]})
        >>> chart = kermack.nowcast_counts(counts, completeness="60%,90%").plot()
        """
        from kermack.report.page import stacked
        from kermack.workflows.nowcast.page import nowcast_figure

        known = dict.fromkeys(series.location for series in self._series)
        for location in locations:
            if location not in known:
                raise KermackError(f"'{location}' is not a location.", suggest(location, known))
        chosen = [series for series in self._series if series.location in (locations or known)]
        return stacked([nowcast_figure(series) for series in chosen])

    @property
    def _title(self) -> str:
        places = dict.fromkeys(series.location for series in self._series)
        return f"Nowcast for {next(iter(places)) if len(places) == 1 else f'{len(places)} groups'}"

    def _facts(self) -> dict[str, Any]:
        counts, used = self._counts, self._settings.model_dump()
        return {
            "as_of": None if counts.as_of is None else time_text(counts.as_of),
            "method": "stated completeness" if counts.completeness else "chain ladder",
            "nowcasts": [series.facts() for series in self._series],
            "left_out": {name: str(error) for name, error in self._failed.items()},
            "seed": self._settings.seed,
            "settings": used | {"data": self._reading.model_dump(exclude_defaults=True)},
            "inputs": {"data": {"name": counts.name, "sha256": counts.digest}},
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"nowcast": self.table}

    def _brief(self) -> str:
        return nowcast_brief(self._title, self._series)

    def _page(self) -> Page:
        from kermack.workflows.nowcast.page import nowcast_page

        return nowcast_page(self._title, self._counts, self._series, self.notes, self.warnings)


@checked_keywords
def nowcast_counts(
    data: str | Path | pd.DataFrame,
    *,
    columns: Sequence[str] | None = None,
    by: str | None = None,
    max_delay: float | None = None,
    draws: int | None = None,
    seed: int | None = None,
    confirmed: str | None = None,
    recovered: str | None = None,
    deaths: str | None = None,
    **reading: Unpack[ReadingKeys],
) -> Nowcast:
    """Estimates what the last rows will hold once their late reports are in.

    The delays are learnt from the file's versions, whose dates are in the column `reported`.
    A file without versions needs `completeness`.

    Parameters
    ----------
    data
        A path, an https address or a data frame.
    columns
        The columns to nowcast; by default all that hold numbers.
    by
        A column of regions or other groups, which share what they show of the delays.
    max_delay
        The days after its date at which a row counts as final. By default the revisions decide.
    draws
        The number of joint draws; 1,000 by default.
    seed
        The seed of the random numbers; 0 by default.
    confirmed, recovered, deaths, **reading
        Keys of [data], as in `Study.with_data`; above all `reported`, `as_of` and `completeness`.

    Returns
    -------
    Nowcast
        Quantiles and draws of the final values.

    Examples
    --------
    >>> import kermack
    >>> import pandas as pd
    >>> counts = pd.DataFrame({"day": range(1, 7), "cases": [50, 52, 49, 51, 44, 30]})
    >>> kermack.nowcast_counts(counts, completeness="60%,90%")
    <Nowcast of 1 series up to 6>
    """
    document = Document("the options given", plain(given(locals(), "data", "columns", "by")))
    own = {k: v for k, v in document.content.items() if k in NowcastSettings.model_fields}
    settings = document.validate(NowcastSettings, own)
    how = document.validate(
        DataSettings, {k: v for k, v in document.content.items() if k not in own}
    )
    if by is not None:
        return Nowcast(read_regions(data, by, how, columns=columns), settings, how)
    counts = read_counts(data, how, columns=columns)
    return Nowcast({location_of(counts, how): counts}, settings, how)


def _check_versions(regions: Sequence[Counts]) -> None:
    if any(counts.completeness for counts in regions):
        return
    place = Place(regions[0].name)
    dates = max((v.shape[1] for counts in regions for v in counts.vintages.values()), default=0)
    if not dates:
        raise KermackError(
            "a nowcast needs to know when each value was reported.",
            "Name the column of report dates with --reported COL, or state how complete the last "
            "rows usually are, as in --completeness 60%,90%.",
            place,
        )
    if dates == 1:
        cause = "there is only one report date, which shows nothing of the delays."
        raise KermackError(cause, STATE_COMPLETENESS, place)


def _gathered(parts: Sequence[tuple[str, Sequence[str]]]) -> tuple[str, ...]:
    """Each message once, with the locations that it is about unless it is about all."""
    places: dict[str, dict[str, None]] = {}
    for name, messages in parts:
        for message in messages:
            places.setdefault(message, {})[name] = None
    everywhere = len({name for name, _ in parts})
    return tuple(
        message if len(names) == everywhere else f"For {listed(map(quoted, names))}: {message}"
        for message, names in places.items()
    )

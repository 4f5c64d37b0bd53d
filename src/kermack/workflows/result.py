"""What every result with series over time can do."""

from __future__ import annotations

import json
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kermack import progress
from kermack.engine.series import STATISTICS, Series
from kermack.errors import KermackError, suggest
from kermack.files import staged, unwritable, write_csv
from kermack.model.timeline import Timeline
from kermack.specification import Specification
from kermack.version import __version__

if TYPE_CHECKING:
    import altair as alt
    import xarray as xr

    from kermack.report.page import Figure, Page

SUMMARY_FORMAT = 1
CHART_FORMATS = ("png", "svg", "pdf")


class Result(ABC):
    """The base of all results: each has warnings, a summary, tables and a report."""

    _specification: Specification
    # Set by the maker of an overview, which alone knows what its regions hold.
    _given_brief = ""

    @property
    @abstractmethod
    def warnings(self) -> tuple[str, ...]:
        """Reasons for caution about this result."""

    @abstractmethod
    def _facts(self) -> dict[str, Any]:
        """This result's own part of the summary."""

    @abstractmethod
    def _tables(self) -> dict[str, pd.DataFrame]:
        """CSV files by name."""

    @abstractmethod
    def _page(self) -> Page: ...

    @property
    def alarm(self) -> str:
        """Why the findings are withheld, as when a model does not fit; empty if they are not."""
        return self._alarm

    @property
    def _alarm(self) -> str:
        return ""

    @property
    def brief(self) -> str:
        """The short table that the command prints; empty for a result that has none."""
        return self._brief()

    def _brief(self) -> str:
        return self._given_brief

    def _other_files(self) -> dict[str, bytes]:
        return {}

    def _repr_html_(self) -> str:
        from kermack.report.notebook import result_html

        return result_html(self._page())

    @property
    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        document, facts = self._specification.document, self._facts()
        inputs = {"study": {"name": document.name, "sha256": document.digest}}
        head = {"format": SUMMARY_FORMAT, "version": __version__}
        head |= {"title": self._specification.schema.title}
        tail = {"inputs": inputs | facts.get("inputs", {}), "warnings": self.warnings}
        return _as_json(head | facts | tail | {"study": document.content})

    @staticmethod
    def check_writable(folder: str | Path, *, charts: Sequence[str] = ()) -> None:
        """Raises at once the errors that `write` would raise only after a long job.

        Parameters
        ----------
        folder
            The folder for the results. It need not exist, and is not made.
        charts
            Formats ("png", "svg", "pdf") in which to save each chart as well.

        Examples
        --------
        >>> import kermack
        >>> kermack.Result.check_writable("results", charts=["png"])
        """
        for chart in charts:
            if chart not in CHART_FORMATS:
                cause = f"charts cannot be saved as '{chart}'."
                raise KermackError(cause, suggest(chart, CHART_FORMATS))
        folder = Path(folder)
        nearest = next(x for x in (folder, *folder.absolute().parents) if os.path.lexists(x))
        if not nearest.is_dir():
            raise unwritable(folder, f"{nearest} is not a folder")
        if not os.access(nearest, os.W_OK):
            raise unwritable(folder, "permission denied")

    def write(self, folder: str | Path, *, report: bool = True, charts: Sequence[str] = ()) -> None:
        """Writes the tables, `summary.json` and `report.html`, all or none.

        Parameters
        ----------
        folder
            The folder for the results. Files of the same names are replaced.
        report
            Whether to write `report.html`.
        charts
            Formats ("png", "svg", "pdf") in which to save each chart as well.

        Examples
        --------
        >>> import kermack
        >>> result = kermack.load("sir").simulate(days=30)
        >>> result.write("results", report=False)
        """
        self.check_writable(folder, charts=charts)
        with staged(Path(folder)) as scratch:
            for name, table in self._tables().items():
                write_csv(table, scratch / f"{name}.csv")
            summary = json.dumps(self.summary, indent=2, ensure_ascii=False)
            (scratch / "summary.json").write_text(summary + "\n", encoding="utf-8")
            for name, content in self._other_files().items():
                (scratch / name).write_bytes(content)
            if report or charts:
                page = self._page()
                page.export_charts(scratch / "charts", charts)
                if report:
                    (scratch / "report.html").write_text(page.html(), encoding="utf-8")
        if not report and (Path(folder) / "report.html").exists():
            progress.note(f"{Path(folder) / 'report.html'} is from an earlier run, and was kept.")


class SeriesResult(Result):
    """A result that holds draws of variables over time."""

    _series: dict[str, Series]
    _timeline: Timeline

    @abstractmethod
    def _figure(self, variable: str) -> Figure: ...

    @abstractmethod
    def _main_variables(self) -> list[str]: ...

    @property
    def series(self) -> pd.DataFrame:
        """The mean and quantiles of each variable at each time.

        After a fit, the quantiles of an observed column bound prediction intervals: they include
        reporting noise. Those of other variables bound intervals of the kind in `Fit.parameters`,
        which a forecast widens by any demographic stochasticity.
        """
        return self._bands.assign(time=self._axis(self._bands["time"].to_numpy()))

    @property
    def draws(self) -> xr.Dataset:
        """Every variable by `time` and `draw`."""
        import xarray as xr

        arrays = {
            key: xr.DataArray(s.draws, {"time": self._axis(s.times)}, ("time", "draw"))
            for key, s in self._series.items()
        }
        aligned = xr.align(*arrays.values(), join="outer")
        return xr.Dataset(dict(zip(arrays, aligned, strict=True)))

    def plot(self, *variables: str) -> alt.TopLevelMixin:
        """Charts variables over time.

        Parameters
        ----------
        *variables
            Compartments, flows or observed columns; the main ones by default.

        Returns
        -------
        altair.TopLevelMixin
            A chart that shows in a notebook, and saves as PNG, SVG, PDF or HTML.

        Examples
        --------
        >>> import kermack
        >>> result = kermack.load("sir").simulate(days=30)
        >>> chart = result.plot("I")
        """
        from kermack.report.page import stacked

        for variable in variables:
            if variable not in self._series:
                cause = f"'{variable}' is not a variable."
                raise KermackError(cause, suggest(variable, self._series))
        return stacked([self._figure(variable) for variable in variables or self._main_variables()])

    @cached_property
    def _bands(self) -> pd.DataFrame:
        parts = self._series.values()
        bands = np.vstack([series.bands for series in parts])
        table = pd.DataFrame(bands, columns=STATISTICS, copy=False)
        names = pd.array(list(self._series), dtype="str")
        table.insert(0, "variable", names.repeat([len(series.times) for series in parts]))
        table.insert(0, "time", np.concatenate([series.times for series in parts]))
        return table

    def _axis(self, times: np.ndarray) -> np.ndarray:
        if self._timeline.start is None:
            return times / self._timeline.unit
        return np.datetime64(self._timeline.start) + np.round(times).astype("timedelta64[D]")

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"series": self.series}


def _as_json(value: Any) -> Any:
    """Strict JSON has no dates, and no numbers that are not finite."""
    if isinstance(value, dict):
        return {str(key): _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)

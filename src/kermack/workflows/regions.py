"""One job for every region of a file, with an overview page."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar, cast

import numpy as np
import pandas as pd

from kermack import progress
from kermack.data import names
from kermack.data.messages import listed
from kermack.errors import KermackError
from kermack.files import staged
from kermack.jobs.executor import distribute_resumably
from kermack.version import __version__
from kermack.workflows.result import SUMMARY_FORMAT, Result, _as_json

if TYPE_CHECKING:
    from kermack.report.page import Figure, Page

_MOST_CHARTS = 60


class Regional(Protocol):
    """A `Result` that can take its place in an overview."""

    @property
    def warnings(self) -> tuple[str, ...]: ...

    def write(self, folder: str | Path, *, report: bool, charts: Sequence[str]) -> None: ...

    def _tables(self) -> dict[str, pd.DataFrame]: ...

    def _overview_row(self) -> dict[str, float | str]:
        """The main figures, under the headings that regions.csv gives them."""

    def _overview_cells(self) -> dict[str, str]:
        """The same for readers, under the headings that the page gives them."""

    def _overview_figure(self) -> Figure:
        """One small chart; the region's name becomes its title."""


Job = TypeVar("Job")
RegionResult = TypeVar("RegionResult", bound=Regional)


def for_each_region(
    work: Callable[[Job], RegionResult], jobs: Mapping[str, Job | KermackError], threads: int | None
) -> dict[str, RegionResult | KermackError]:
    """Each region's outcome, or its error."""
    outcomes = {}
    with progress.bar("Regions", len(jobs)) as advance:
        attempts = distribute_resumably(partial(_attempt, work), jobs.values(), threads)
        for region, outcome in zip(jobs, attempts, strict=True):
            outcomes[region] = outcome
            advance(1)
    return outcomes


def _attempt(
    work: Callable[[Job], RegionResult], job: Job | KermackError
) -> RegionResult | KermackError:
    if isinstance(job, KermackError):
        return job
    try:
        return work(job)
    except KermackError as error:
        return error
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        return KermackError(f"the calculation failed ({error}).", "Look at this region's counts.")


class Regions(Result, Generic[RegionResult]):
    """Results by region, as in `regions["Veneto"]`. Made by a call with `by`.

    Asking for a region that was left out raises the error that says why.
    """

    def __init__(
        self,
        title: str,
        outcomes: Mapping[str, RegionResult | KermackError],
        *,
        findings: Sequence[str] = (),
        caption: str = "",
        joined: Sequence[str] = (),
        warnings: Sequence[str] = (),
    ) -> None:
        # The tables named in `joined` are also written for all regions together.
        self._title, self._findings, self._caption, self._joined = title, findings, caption, joined
        self._done = {r: x for r, x in outcomes.items() if not isinstance(x, KermackError)}
        self._failed = {r: x for r, x in outcomes.items() if isinstance(x, KermackError)}
        if not self._done:
            region, error = next(iter(self._failed.items()))
            cause = f"no region could be used. For '{region}': {error.cause}"
            raise KermackError(cause, error.remedy, error.place)
        self._folders = _folder_names(list(self._done))
        self._linked, self._warnings = False, warnings

    def __repr__(self) -> str:
        return f"<Regions: {len(self._done)} done, {len(self._failed)} left out>"

    def __getitem__(self, region: str) -> RegionResult:
        if region in self._failed:
            raise self._failed[region]
        return self._done[region]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each region; `problem` says why one has no figures."""
        rows: list[dict[str, Any]] = [
            {"region": region, **done._overview_row(), "warnings": len(done.warnings)}
            | {"folder": self._folders[region], "problem": ""}
            for region, done in self._done.items()
        ]
        rows += [{"region": region, "problem": e.cause} for region, e in self._failed.items()]
        return pd.DataFrame(rows)

    @property
    def warnings(self) -> tuple[str, ...]:
        warnings = [
            f"'{region}' is left out: {error.cause} {error.remedy}".strip()
            for region, error in self._failed.items()
        ]
        if warned := [f"'{region}'" for region, done in self._done.items() if done.warnings]:
            warnings.append(f"There are warnings for {listed(warned)}, in the region's own files.")
        return (*self._warnings, *warnings)

    @property
    def summary(self) -> dict[str, Any]:
        head = {"format": SUMMARY_FORMAT, "version": __version__, "title": self._title}
        return _as_json(head | self._facts() | {"warnings": self.warnings})

    def write(self, folder: str | Path, *, report: bool = True, charts: Sequence[str] = ()) -> None:
        """Writes the overview, and each region's own results under `regions/`.

        Parameters
        ----------
        folder, report, charts
            As in `Result.write`.

        Examples
        --------
        >>> import kermack
        >>> regions = kermack.forecast_counts(
        ...     "counts.csv", cases="cases", population="population", by="region"
        ... )  # doctest: +SKIP
        >>> regions.write("results")  # doctest: +SKIP
        """
        overview = copy(self)
        overview._linked = report
        with staged(Path(folder)) as scratch:
            for number, (region, done) in enumerate(self._done.items(), 1):
                if report:
                    progress.note(f"Report {number} of {len(self._done)}: {region}")
                done.write(scratch / self._folders[region], report=report, charts=charts)
            Result.write(overview, scratch, report=report, charts=charts)

    def _facts(self) -> dict[str, Any]:
        return {
            "regions": {
                region: done._overview_row()
                | {"folder": self._folders[region], "warnings": done.warnings}
                for region, done in self._done.items()
            },
            "left_out": {region: str(error) for region, error in self._failed.items()},
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        parts: dict[str, list[pd.DataFrame]] = {}
        for region, done in self._done.items() if self._joined else ():
            for name, table in done._tables().items():
                if name in self._joined:
                    # A hub accepts no column but its own, whatever it calls its locations.
                    if "location" not in table and "output_type" not in table:
                        table = table.copy()
                        table.insert(0, "region", region, allow_duplicates=True)
                    parts.setdefault(name, []).append(table)
        joined = {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items()}
        return {"regions": self.table} | joined

    def _page(self) -> Page:
        from markupsafe import Markup

        from kermack.report.page import Page, Section
        from kermack.report.tables import Cell
        from kermack.workflows.regions_brief import regions_brief

        def named(region: str) -> str:
            link = Markup('<a href="{}/report.html">{}</a>')
            return link.format(self._folders[region], region) if self._linked else region

        rows = [
            {
                "Region": named(r),
                **done._overview_cells(),
                "Warnings": Cell.of(str(len(done.warnings)), len(done.warnings)),
            }
            for r, done in self._done.items()
        ]
        figures = [
            replace(done._overview_figure(), title=region or "(no name)", caption="", small=True)
            for region, done in list(self._done.items())[:_MOST_CHARTS]
        ]
        remarks = [self._caption] * bool(self._caption)
        if len(self._done) > _MOST_CHARTS:
            remarks.append(f"The first {_MOST_CHARTS} regions are drawn.")
        count = f"{len(self._done):,} of {len(self._done) + len(self._failed):,} regions"
        hints = ["Choose a heading to sort by its column. Small figures are 95% intervals."]
        hints[0] += " Each name leads to that region's own report." * self._linked
        facts = [cast(Result, done)._facts() for done in self._done.values()]
        last = max((x["origin"] for x in facts if isinstance(x.get("origin"), date)), default=None)
        dated = "" if last is None else f"Data up to {last.day} {last:%B %Y}. "
        table = pd.DataFrame(rows, dtype=object).fillna("")
        return Page(
            self._title,
            f"{dated}Results for {count}.",
            self._findings or [f"There are results for {count}."],
            self.warnings,
            [
                Section("Regions", hints, tables=[table], sortable=True),
                Section("Charts", remarks, figures=figures),
            ],
            brief=regions_brief(self.table),
        )


def _folder_names(regions: list[str]) -> dict[str, str]:
    """Names that are safe on every system, and differ even where letter case does not count."""
    folders: dict[str, str] = {}
    taken = {"con", "prn", "aux", "nul", *(f"{x}{n}" for x in ("com", "lpt") for n in range(10))}
    for region in regions:
        stem = re.sub(r"[^a-z0-9]+", "-", names.unaccented(region))[:60].strip("-") or "region"
        name, number = stem, 1
        while name in taken:
            name = f"{stem}-{(number := number + 1)}"
        taken.add(name)
        folders[region] = f"regions/{name}"
    return folders

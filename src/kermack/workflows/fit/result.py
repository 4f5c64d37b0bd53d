"""The result of carrying a fit forward."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kermack.analysis.infection_structure import find_infection_structure
from kermack.analysis.reproduction import starting_values
from kermack.analysis.stays import mean_stays, stay_warnings
from kermack.forecast.by_outbreak import outbreak_table
from kermack.forecast.capacity import Exceedance, exceedance
from kermack.forecast.checks import Assessment, assess
from kermack.forecast.hub.quantiles import hub_table
from kermack.forecast.projection import project
from kermack.inference.estimate import Estimate
from kermack.inference.methods import used_settings
from kermack.inference.problem import Problem
from kermack.specification import Specification
from kermack.workflows.fit.archive import archive
from kermack.workflows.fit.brief import fit_brief
from kermack.workflows.result import SeriesResult

if TYPE_CHECKING:
    from kermack.report.page import Figure, Page
    from kermack.workflows.fit.page import FitReport


class Forecast(SeriesResult):
    """A fitted study over its data and the days after them. Made by `Fit.forecast`."""

    def __init__(
        self,
        specification: Specification,
        problem: Problem,
        estimate: Estimate,
        threads: int | None,
    ) -> None:
        self._specification, self._problem, self._estimate = specification, problem, estimate
        settings = specification.forecast
        self._seed = specification.fit.seed if settings.seed is None else settings.seed
        self._projection = project(problem, estimate, settings, self._seed, threads)
        self._series, self._timeline = self._projection.series, problem.timeline

    def __repr__(self) -> str:
        origin, end = map(self._timeline.label, (self._projection.origin, self._projection.end))
        return f"<Forecast from {origin} to {end}, {len(self.warnings)} warnings>"

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        model, problem = self._specification.model, self._problem
        parts = (self._estimate, self._assessment, self._projection, model, problem)
        structure = find_infection_structure(problem.model)
        infected, span = structure.infected if structure else (), self._projection.origin
        stays = stay_warnings(self._stays, infected, problem.interval, span)
        gravest = [self._assessment.convergence, *self._alarm.splitlines(), *stays]
        others = [warning for part in parts for warning in part.warnings]
        return tuple(dict.fromkeys(filter(None, [*gravest, *others])))

    @cached_property
    def _assessment(self) -> Assessment:
        seed = self._specification.fit.seed
        return assess(self._problem, self._estimate, self._projection.paths, seed)

    @property
    def _alarm(self) -> str:
        return self._assessment.alarm

    @cached_property
    def _stays(self) -> dict[str, np.ndarray]:
        paths = self._projection.paths
        return mean_stays(self._problem.model, starting_values(paths.space, paths.inputs))

    @property
    def capacity(self) -> pd.DataFrame:
        """The exceedance of each limit under [capacity]: its chance, when, and the peak."""
        return pd.DataFrame([found.summary(self._timeline) for found in self._exceedances])

    @cached_property
    def _exceedances(self) -> list[Exceedance]:
        origin = self._projection.origin
        if self._projection.end == origin:
            return []
        limits = self._specification.schema.capacity
        return [
            exceedance(key, limit, self._series[key].after(origin)) for key, limit in limits.items()
        ]

    def _facts(self) -> dict[str, Any]:
        specification, projection, counts = (
            self._specification,
            self._projection,
            self._problem.counts,
        )
        facts = {
            "seed": specification.fit.seed,
            "settings": used_settings(specification.fit, self._estimate)
            | {"forecast": projection.settings.model_dump() | {"seed": self._seed}},
            "inputs": {"data": {"name": counts.name, "sha256": counts.digest}},
            "origin": self._timeline.moment(projection.origin),
            **self._assessment.facts(),
            "notes": counts.notes,
            "diagnostics": self._estimate.diagnostics,
            **self._estimate.figures,
            "capacity": [found.summary(self._timeline) for found in self._exceedances],
        }
        if projection.r0 is not None and projection.rt is not None:
            now = projection.rt.at(projection.origin)
            facts |= {"r0": np.median(projection.r0), "rt": np.median(now)}
        return facts | {"mean_stays": {key: np.median(days) for key, days in self._stays.items()}}

    def _tables(self) -> dict[str, pd.DataFrame]:
        parameters = self._estimate.table(self._problem.space).reset_index()
        tables = super()._tables() | {"parameters": parameters} | self._estimate.tables
        if self._problem.outbreaks:
            tables["outbreaks"] = outbreak_table(self._problem, self._projection, self._assessment)
        data, labels = self._specification.data, self._specification.schema.labels
        weekly = hub_table(self._problem, self._projection, data, labels)
        return tables if weekly is None else tables | {"forecast": weekly}

    def _brief(self) -> str:
        parts = self._problem, self._projection, self._assessment, self._exceedances
        return fit_brief(self._specification, *parts)

    def _other_files(self) -> dict[str, bytes]:
        return {"fit.kermack": archive(self._specification, self._problem, self._estimate)}

    def _report(self) -> FitReport:
        from kermack.workflows.fit.page import FitReport

        parts = self._problem, self._estimate, self._projection, self._assessment, self._stays
        return FitReport(self._specification, *parts)

    def _main_variables(self) -> list[str]:
        return list(self._problem.streams)

    def _figure(self, variable: str) -> Figure:
        return self._report().figure(variable)

    def _page(self) -> Page:
        return self._report().page(self._exceedances, self.summary)

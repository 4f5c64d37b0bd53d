"""The result of simulating a study."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kermack.analysis.reproduction import find_transmission
from kermack.engine.ensemble.simulation import simulate
from kermack.engine.series import hidden_name
from kermack.errors import KermackError, suggest
from kermack.forecast.capacity import Exceedance, exceedance
from kermack.model.stages import as_written
from kermack.specification import Specification
from kermack.workflows.result import SeriesResult
from kermack.workflows.simulate.sweep import check_sweep, infection_of, run_sweep

if TYPE_CHECKING:
    from kermack.report.page import Figure, Page
    from kermack.workflows.simulate.page import SimulationReport

_DRAWS_FOR_R0 = 4000


class Simulation(SeriesResult):
    """Runs of a model. Made by `Study.simulate`."""

    def __init__(self, specification: Specification, threads: int | None) -> None:
        (model, timeline), settings = specification.runnable(), specification.simulate
        for key in settings.phase_plane or ():
            if key not in model.variables:
                cause, remedy = f"'{key}' is not a variable.", suggest(key, model.variables)
                raise specification.document.error(("simulate", "phase_plane"), cause, remedy)
        if settings.sweep:
            check_sweep(specification)
        self._specification, self._transmission = specification, find_transmission(model)
        infection = infection_of(self._transmission)
        self._ensemble = simulate(model, timeline, settings, infection, threads)
        self._sweep = run_sweep(specification, threads) if settings.sweep else None
        self._series, self._timeline = self._ensemble.series, timeline

    def __repr__(self) -> str:
        settings = self._ensemble.settings
        return f"<Simulation: {settings.runs:,} x {settings.days:g} days by {settings.method}>"

    @property
    def warnings(self) -> tuple[str, ...]:
        parts = (self._specification.model, self._ensemble, self._sweep)
        return tuple(dict.fromkeys(text for part in parts if part for text in part.warnings))

    @property
    def outcomes(self) -> pd.DataFrame:
        """The peak, the final size, the chance of extinction and more.

        `lower` and `upper` hold 95% of the runs; for a chance they are its confidence interval.
        """
        return self._ensemble.outcomes.copy()

    @property
    def sweep(self) -> pd.DataFrame:
        """The outcomes for each combination of the swept values."""
        if self._sweep is None:
            raise KermackError("nothing was swept.", 'Simulate with sweep={"beta": [0.3, 0.5]}.')
        return self._sweep.table.copy()

    @cached_property
    def _r0(self) -> np.ndarray | None:
        if self._transmission is None:
            return None
        paths = self._ensemble.paths
        return self._transmission.basic(paths.space, paths.inputs[:, :_DRAWS_FOR_R0])

    @cached_property
    def _exceedances(self) -> list[Exceedance]:
        limits = self._specification.schema.capacity
        return [exceedance(key, limit, self._series[key]) for key, limit in limits.items()]

    def _facts(self) -> dict[str, Any]:
        settings = self._ensemble.settings
        facts = {
            "seed": settings.seed,
            "settings": settings.as_used(),
            "diagnostics": {"runs_kept": self._ensemble.paths.runs},
            "outcomes": self._ensemble.outcomes.to_dict("index"),
            "capacity": [found.summary(self._timeline) for found in self._exceedances],
        }
        return facts if self._r0 is None else facts | {"r0": np.median(self._r0)}

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = super()._tables() | {"outcomes": self._ensemble.outcomes.reset_index()}
        return tables if self._sweep is None else tables | {"sweep": self._sweep.table}

    def _main_variables(self) -> list[str]:
        model = self._specification.model
        shown = as_written(model.unstratified or model).compartments
        return [hidden_name(key, model.observations) for key in shown]

    def _report(self) -> SimulationReport:
        from kermack.workflows.simulate.page import SimulationReport

        return SimulationReport(self._specification, self._transmission, self._ensemble)

    def _figure(self, variable: str) -> Figure:
        return self._report().figure(variable)

    def _page(self) -> Page:
        return self._report().page(self._r0, self._exceedances, self._sweep, self.summary)

"""The result of analysing a study."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kermack.analysis.case_growth import CaseGrowth, case_growth
from kermack.analysis.mathematics import Mathematics
from kermack.analysis.symbolic.equations import Equation
from kermack.analysis.symbolic.notation import LATEX, TEXT
from kermack.analysis.trajectories import run_trajectories
from kermack.data import read_counts
from kermack.engine.ensemble.simulation import central_inputs
from kermack.engine.series import STATISTICS
from kermack.errors import KermackError
from kermack.model.space import ParameterSpace
from kermack.model.stages import by_written_name, written_name
from kermack.specification import Specification
from kermack.workflows.result import SeriesResult

if TYPE_CHECKING:
    from kermack.report.page import Figure, Page

_MOST_VARIABLES_PLOTTED = 8


class Analysis(SeriesResult):
    """The mathematics of a model. Made by `Study.analyze`.

    Rates and times are in the study's time unit. What is not defined is None.
    """

    def __init__(self, specification: Specification, threads: int | None) -> None:
        settings, (model, timeline) = specification.analyze, specification.runnable()
        days = settings.days or specification.simulate.days
        space = ParameterSpace(model, timeline, days if timeline.start is None else math.ceil(days))
        mathematics = Mathematics(specification.document, space, central_inputs(space))
        self._growth, every = _growth(specification, mathematics), specification.simulate.every
        shares = [key for key, unit in specification.schema.units.items() if unit == "share"]
        self._trajectories = run_trajectories(mathematics, settings, every, shares, threads)
        self._specification, self._timeline = specification, timeline
        self._mathematics, self._series = mathematics, self._trajectories.series

    def __repr__(self) -> str:
        return f"<Analysis: R0 {'undefined' if self.r0 is None else f'{self.r0:.6g}'}>"

    @property
    def r0(self) -> float | None:
        """The basic reproduction number."""
        return self._mathematics.r0

    @property
    def equations(self) -> str:
        """The differential equations, one a line."""
        return "".join(equation.written(TEXT) + "\n" for equation in self._equations)

    @property
    def latex(self) -> str:
        """The equations in LaTeX, for the amsmath package."""
        lines = (f"{x.left(LATEX)} &= {LATEX(x.right)}" for x in self._equations)
        return "\\begin{align*}\n" + " \\\\\n".join(lines) + "\n\\end{align*}\n"

    @property
    def sensitivity(self) -> pd.DataFrame:
        """The elasticity and Sobol indices of each outcome for each parameter."""
        return self._trajectories.sensitivity.copy()

    @property
    def warnings(self) -> tuple[str, ...]:
        mathematics, growth = self._mathematics, self._growth
        priors = [key for key in mathematics.space.priors if key in mathematics.model.parameters]
        named = ", ".join(priors[:8]) + ", ..." * (len(priors) > 8)
        return (
            *mathematics.model.warnings,
            *filter(None, [mathematics.why_no_r0]),
            *[f"Nothing is fitted here: priors are taken at their medians ({named})."]
            * bool(priors),
            *mathematics.caveats,
            *self._trajectories.warnings,
            *(growth.warnings if growth else ()),
        )

    @cached_property
    def _equations(self) -> list[Equation]:
        equations = self._mathematics.equations
        lines = equations.differential()
        lines += equations.dimensionless() if self._specification.analyze.tau else []
        return lines + equations.where(lines)

    def _facts(self) -> dict[str, Any]:
        mathematics, trajectories, unit = self._mathematics, self._trajectories, self._timeline.unit
        settings = self._specification.analyze.model_dump()
        settings |= {"days": mathematics.space.end, "samples": trajectories.samples}
        linearisation, formula = mathematics.linearisation, mathematics.formula
        transmission, outbreak = mathematics.transmission, trajectories.outbreak
        rate, equilibria = mathematics.growth_rate, mathematics.equilibria
        infected = transmission.infected if transmission else ()
        facts = {
            "seed": settings["seed"],
            "settings": settings,
            "diagnostics": {
                "infections": [f.name for f in transmission.infections] if transmission else [],
                "infected": list(dict.fromkeys(map(written_name, infected))),
            },
            "time_unit": self._timeline.unit_name,
            "r0": self.r0,
            "r0_formula": formula and TEXT(formula.r0),
            "r0_latex": formula and LATEX(formula.r0),
            "r0_routes": linearisation.contributions if linearisation else {},
            "r0_without_immunity": mathematics.r0_without_immunity,
            "why_no_r0": mathematics.why_no_r0,
            "disease_free_state": by_written_name(mathematics.disease_free),
            "herd_immunity": mathematics.herd_immunity,
            "growth_rate": rate and rate * unit,
            "doubling_time": math.log(2) / rate / unit if rate and rate > 0 else None,
            "generation_time": linearisation and linearisation.generation_time / unit,
            "peak": outbreak and outbreak.peak,
            "peak_time": outbreak and outbreak.peak_time / unit,
            "final_size": outbreak and outbreak.final_size,
            "equilibria": None if equilibria is None else [x.summary(unit) for x in equilibria],
        }
        if self._growth is None or linearisation is None:
            return facts
        growth = self._growth
        bounds = ("estimate", "lower", "upper")
        return facts | {
            "case_growth": {
                "column": growth.column,
                "since": growth.timeline.moment(growth.times[0]),
                "until": growth.timeline.moment(growth.times[-1]),
                "method": growth.method,
                "rate": dict(zip(bounds, np.multiply(growth.rates, unit), strict=True)),
                "r": dict(zip(bounds, map(linearisation.number_for, growth.rates), strict=True)),
            },
            "inputs": {"data": {"name": growth.counts.name, "sha256": growth.counts.digest}},
        }

    @property
    def series(self) -> pd.DataFrame:
        """Each variable and Rt over time; no rows if the equations could not be solved."""
        if not self._series:
            return pd.DataFrame(columns=["time", "variable", *STATISTICS])
        return super().series

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"series": self.series, "sensitivity": self.sensitivity}

    def _other_files(self) -> dict[str, bytes]:
        return {"equations.txt": self.equations.encode(), "equations.tex": self.latex.encode()}

    def _main_variables(self) -> list[str]:
        if self._trajectories.rt is not None:
            return [key for key, series in self._series.items() if series is self._trajectories.rt]
        return list(self._series)[:_MOST_VARIABLES_PLOTTED]

    def _figure(self, variable: str) -> Figure:
        from kermack.report.sections import variable_figure
        from kermack.workflows.analyze.charts import effective_figure

        series = self._series[variable]
        if series is self._trajectories.rt:
            return effective_figure(series, self._timeline)
        return variable_figure(self._specification, self._timeline, variable, series)

    def _page(self) -> Page:
        from kermack.workflows.analyze.page import analysis_page

        parts = self._mathematics, self._trajectories, self._growth
        return analysis_page(self._specification, *parts, self.summary)

    @property
    def findings(self) -> list[str]:
        """The main results, in the sentences with which the report opens."""
        from kermack.workflows.analyze.findings import findings

        return findings(self._specification, self._mathematics, self._trajectories, self._growth)


def _growth(specification: Specification, mathematics: Mathematics) -> CaseGrowth | None:
    column = specification.analyze.cases
    if column is None:
        return None
    source = specification.data.file if specification.frame is None else specification.frame
    if source is None:
        cause = f"there are no data to take '{column}' from."
        remedy = 'Pass --data, or add [data] with file = "counts.csv".'
        raise specification.document.error(("analyze", "cases"), cause, remedy)
    if mathematics.linearisation is None:
        raise KermackError(
            "R cannot be told from growth, since this model has no generation time.",
            mathematics.why_no_r0 or "Give it a rate of infection above 0.",
            specification.document.place(),
        )
    counts = read_counts(source, specification.data, columns=[column])
    return case_growth(counts, column, mathematics.model.time_unit)

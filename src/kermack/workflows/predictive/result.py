"""The result of a prior or posterior predictive check."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kermack.engine.series import Series
from kermack.forecast.projection import check_draws
from kermack.inference.diagnostics import predictive
from kermack.inference.problem import Problem
from kermack.numerics.thinning import thin_indices
from kermack.specification import Specification
from kermack.workflows.fit.fitting import FittedStudy
from kermack.workflows.fit.problem import read_problem
from kermack.workflows.predictive.design import with_placeholders
from kermack.workflows.result import SeriesResult

if TYPE_CHECKING:
    from kermack.report.page import Figure, Page

_DRAWS = 1000


class PredictiveCheck(SeriesResult):
    """Data sets simulated from the priors or from a fit, beside the real data.

    Made by `Study.prior_predictive` and `Fit.posterior_predictive`.
    """

    def __init__(
        self,
        kind: str,
        specification: Specification,
        problem: Problem,
        replicates: Mapping[str, np.ndarray],
        seed: int,
        warnings: Sequence[str],
        alarm: str = "",
        has_data: bool = True,
    ) -> None:
        self._kind, self._specification, self._problem = kind, specification, problem
        self._seed, self._warnings, self._verdict = seed, tuple(warnings), alarm
        self._timeline, self._streams = problem.timeline, problem.streams if has_data else {}
        self._series = {
            column: Series(stream.times, replicates[column])
            for column, stream in problem.streams.items()
        }
        self._count = next(iter(replicates.values())).shape[1]

    def __repr__(self) -> str:
        head = f"{self._kind.capitalize()} predictive check, of {self._count:,} data sets"
        table = self.table.to_string(index=False, float_format="{:,.4g}".format, max_rows=40)
        return "\n".join([head, table, *(f"Warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        from kermack.report.notebook import result_html

        return result_html(self._page(), charts=4)

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._warnings

    @property
    def _alarm(self) -> str:
        return self._verdict

    @property
    def table(self) -> pd.DataFrame:
        """Test statistics of each column: `observed`, and their median and 95% interval.

        `p_value` is the share of simulated data sets with a larger statistic, ties counting half.
        A value near 0 or 1 marks a feature of the data that the model does not reproduce.
        """
        rows = []
        for column, series in self._series.items():
            stream = self._streams.get(column)
            simulated = _statistics(stream.as_published(series.draws) if stream else series.draws)
            observed = _statistics(stream.values[:, None]) if stream else {}
            for statistic, draws in simulated.items():
                seen = observed[statistic][0] if stream else np.nan
                lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975])
                share = (np.mean(draws > seen) + np.mean(draws >= seen)) / 2 if stream else np.nan
                rows.append((column, statistic, seen, median, lower, upper, share))
        headings = ["column", "statistic", "observed", "median", "lower", "upper", "p_value"]
        return pd.DataFrame(rows, columns=headings)

    def _coverage(self) -> dict[str, float]:
        """The share of each column's values that lie within their 95% prediction intervals."""
        shares = {}
        for column, stream in self._streams.items():
            draws = stream.as_published(self._series[column].draws)
            low, high = np.quantile(draws, [0.025, 0.975], axis=1)
            shares[column] = float(np.mean((low <= stream.values) & (stream.values <= high)))
        return shares

    def _facts(self) -> dict[str, Any]:
        counts = self._problem.counts
        return {
            "check": f"{self._kind} predictive",
            "seed": self._seed,
            "settings": {"draws": self._count},
            "inputs": {"data": {"name": counts.name, "sha256": counts.digest}}
            if self._streams
            else {},
            "coverage": self._coverage(),
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | {"statistics": self.table}

    def _main_variables(self) -> list[str]:
        return list(self._series)

    def _figure(self, variable: str) -> Figure:
        from kermack.workflows.predictive.page import predictive_figure

        series, stream = self._series[variable], self._streams.get(variable)
        parts = self._specification, self._timeline, variable, series, stream
        return predictive_figure(*parts, self._kind)

    def _page(self) -> Page:
        from kermack.workflows.predictive.page import MOST_CHARTS, predictive_page

        figures = [self._figure(column) for column in list(self._series)[:MOST_CHARTS]]
        parts = self._count, self._coverage(), self.table, figures, self.warnings, self.alarm
        return predictive_page(self._specification, self._kind, *parts)


def prior_check(
    specification: Specification,
    draws: int | None,
    days: float | None,
    every: float | None,
    seed: int | None,
    threads: int | None,
) -> PredictiveCheck:
    """Simulates the rows of the data from the priors; or other rows, if `days` or `every` say."""
    has_data = specification.has_data and days is None and every is None
    source = specification if has_data else with_placeholders(specification, days, every)
    joined, problem = read_problem(source)
    count, seed = _count_and_seed(specification, problem, draws, seed)
    dynamics = predictive.dynamics_of(problem, specification.fit)
    drawn = predictive.prior_predictive(problem, dynamics, count, seed, threads)
    warnings = [*specification.model.warnings, *(problem.warnings if has_data else ())]
    if (failure := drawn.failure) is not None:
        if not drawn.valid.any():
            raise failure
        warnings.append(
            f"{np.sum(~drawn.valid):,} of {count:,} draws from the priors are left out, as the "
            f"model fails at them. In one, {failure.cause} {failure.remedy}"
        )
    kept = {column: values[:, drawn.valid] for column, values in drawn.replicates.items()}
    shown = joined if has_data else specification
    return PredictiveCheck("prior", shown, problem, kept, seed, warnings, has_data=has_data)


def posterior_check(
    fitted: FittedStudy, draws: int | None, seed: int | None, threads: int | None
) -> PredictiveCheck:
    """Simulates the rows of the data from evenly spaced draws of the fit."""
    specification, problem, estimate = fitted.specification, fitted.problem, fitted.estimate
    count, seed = _count_and_seed(specification, problem, draws, seed)
    chosen = thin_indices(len(predictive.draws_with_paths(estimate)), count)
    replicates = predictive.posterior_predictive(problem, estimate, chosen, seed, threads)
    warnings = list(fitted.in_sample.warnings)
    if exact := estimate.diagnostics.get("exact_columns"):
        warnings.append(f"Counts taken as exact ({exact}) only replicate themselves.")
    verdict = warnings, fitted.in_sample.alarm
    return PredictiveCheck("posterior", specification, problem, replicates, seed, *verdict)


def _count_and_seed(
    specification: Specification, problem: Problem, draws: int | None, seed: int | None
) -> tuple[int, int]:
    """The options, checked as the keys of a study are."""
    wanted = {"draws": _DRAWS if draws is None else draws}
    count = specification.with_settings("forecast", wanted).forecast.draws
    check_draws(count, len(problem.row_times), len(problem.streams), "use draws={}")
    return count, specification.with_settings("fit", {"seed": seed}).fit.seed


def _statistics(values: np.ndarray) -> dict[str, np.ndarray]:
    """Features of each data set in [row, data set]: its level, its peak and its roughness."""
    found = {"mean": values.mean(axis=0), "maximum": values.max(axis=0)}
    if len(values) > 1:
        found["mean absolute change"] = np.abs(np.diff(values, axis=0)).mean(axis=0)
    return found

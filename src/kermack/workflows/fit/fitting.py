"""Fitting a study, by any method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from kermack.errors import KermackError, suggest
from kermack.forecast.projection import check_room
from kermack.inference import fitting
from kermack.inference.checkpoint import digest_of
from kermack.inference.estimate import Estimate
from kermack.inference.methods import resolve_settings
from kermack.inference.problem import Problem
from kermack.specification import Specification
from kermack.workflows.fit.problem import read_problem
from kermack.workflows.fit.result import Forecast

_PLOTS = ("fit", "trace", "pair", "residual", "prior-posterior")


@dataclass(frozen=True, eq=False)
class FittedStudy:
    """A study with its data and the estimate made from them."""

    specification: Specification
    problem: Problem
    estimate: Estimate

    @property
    def parameters(self) -> pd.DataFrame:
        """Each parameter's estimate and 95% interval."""
        return self.estimate.table(self.problem.space)

    @property
    def draws(self) -> pd.DataFrame:
        """Each parameter's draws, by chain and draw."""
        chains, draws = self.estimate.points.shape[1:]
        index = pd.MultiIndex.from_product([range(chains), range(draws)], names=["chain", "draw"])
        return pd.DataFrame(dict(self.problem.space.described(self.estimate.pooled)), index)

    def plot(self, names: Sequence[str], kind: str) -> Any:
        """One kind of chart, of what is named."""
        from kermack.workflows.fit import diagnostic_figures as figures

        if kind not in _PLOTS:
            raise KermackError(f"'{kind}' is not a kind of plot.", suggest(str(kind), _PLOTS))
        if kind == "fit":
            for name in (x for x in names if x not in self.in_sample._series):
                if name in _PLOTS or name in self.problem.space.priors:
                    option = f'kind="{name if name in _PLOTS else "prior-posterior"}"'
                    raise KermackError(f"'{name}' is not a variable.", f"Plot with {option}.")
            return self.in_sample.plot(*names)
        parts = self.specification, self.problem
        if kind == "residual":
            return figures.in_grid(figures.residual(*parts, self.in_sample._series, names))
        of_draws = {"trace": figures.trace, "pair": figures.pair}.get(kind, figures.prior_posterior)
        return figures.in_grid(of_draws(*parts, self.estimate, names))

    def forecast(self, threads: int | None, **settings: object) -> Forecast:
        """A forecast with these keys of [forecast] replaced."""
        specification = self.specification.with_settings("forecast", settings)
        return Forecast(specification, self.problem, self.estimate, threads)

    @cached_property
    def in_sample(self) -> Forecast:
        """The fitted period alone, which holds the checks of the fit and its warnings."""
        return self.forecast(None, horizon=0)


def fit_study(
    specification: Specification,
    threads: int | None,
    checkpoint: str | Path | None = None,
    *,
    will_forecast: bool = False,
) -> FittedStudy:
    """Fits a study. With `will_forecast`, a forecast too large to hold is refused beforehand."""
    specification, problem = read_problem(specification)
    if will_forecast:
        check_room(problem, specification.forecast)
    chosen = resolve_settings(problem, specification.fit)
    changed = {"method": chosen.method}
    if chosen.predictor != specification.fit.predictor:
        changed |= chosen.model_dump(include={"predictor"})
    specification = specification.with_settings("fit", changed)
    fingerprint = specification.fingerprint(problem.counts.digest)
    if problem.outbreaks:
        fingerprint = digest_of(fingerprint, chosen.by, chosen.own, chosen.outbreaks)
    if problem.incomplete:
        fingerprint = digest_of(fingerprint, problem.nowcast_values)
    record = None if checkpoint is None else Path(checkpoint)
    estimate = fitting.fit(
        problem, specification.fit, threads, record=record, fingerprint=fingerprint
    )
    return FittedStudy(specification, problem, estimate)

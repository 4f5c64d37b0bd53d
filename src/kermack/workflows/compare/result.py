"""The result of comparing several studies of the same data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kermack import progress
from kermack.errors import KermackError, Place
from kermack.forecast.projection import project
from kermack.inference import fitting
from kermack.inference.diagnostics.comparison import log_scores, require_same_data
from kermack.inference.diagnostics.loo import leave_one_out
from kermack.inference.diagnostics.predictive import (
    has_pointwise_likelihood,
    pointwise_log_likelihood,
)
from kermack.inference.estimate import Estimate
from kermack.inference.methods import (
    DETERMINISTIC,
    STOCHASTIC,
    maximising_settings,
    method_named,
    resolve_settings,
)
from kermack.inference.problem import Problem
from kermack.keywords import checked_keywords, given
from kermack.numerics.thinning import thin_indices
from kermack.specification import Specification, Specified
from kermack.workflows.fit.fitting import FittedStudy, fit_study
from kermack.workflows.fit.problem import problem_on_counts, read_problem
from kermack.workflows.result import Result

if TYPE_CHECKING:
    from kermack.report.page import Page

_MOST_DRAWS_SCORED = 8000


class Comparison(Result):
    """Models ranked by AIC, by leave-one-out cross-validation, or by forecasts of rows held out.

    Made by `compare`.
    """

    def __init__(
        self,
        specifications: Mapping[str, Specification],
        held_out: int | None,
        threads: int | None,
        finished: Mapping[str, FittedStudy] | None = None,
    ) -> None:
        if len(specifications) < 2:
            raise KermackError("a comparison needs two studies or more.", "Name another study.")
        finished = finished or {}
        joined = {
            key: (study, finished[key].problem) if key in finished else read_problem(study)
            for key, study in specifications.items()
        }
        problems = {key: problem for key, (_, problem) in joined.items()}
        require_same_data(problems)
        self._criterion = _criterion(specifications, problems, finished, held_out)
        self._specifications, self._held_out = specifications, held_out
        self._specification, self._problem = next(iter(joined.values()))
        self._warnings: list[str] = []
        rows, scores = [], {}
        for number, (key, problem) in enumerate(problems.items(), 1):
            doing = "Scoring" if key in finished else "Fitting"
            progress.note(f"{doing} {key} ({number} of {len(problems)}).")
            specification, fitted = specifications[key], finished.get(key)
            if held_out is not None:
                scores[key], row, estimate = _by_forecast(specification, problem, held_out, threads)
            elif self._criterion == "aic":
                row, estimate = _by_aic(specification, problem, fitted, threads)
            else:
                fitted = fitted or fit_study(specification, threads)
                scores[key], row, estimate = _by_leave_one_out(fitted, threads)
            rows.append({"study": key, "title": specification.schema.title} | row)
            rows[-1]["converged"] = estimate.diagnostics.get("converged", True)
            self._warnings += [f"{key}: {warning}" for warning in estimate.warnings]
        table = pd.DataFrame(rows)
        self._table = (
            _ranked_by_score(table, scores, self._criterion) if scores else _ranked_by_aic(table)
        )

    def __repr__(self) -> str:
        shown = self._table.drop(columns="title")
        return shown.to_string(index=False, float_format="{:.2f}".format)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each study, best first. `difference` is how far it lies behind the best."""
        return self._table.copy()

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self._warnings)

    @property
    def summary(self) -> dict[str, Any]:
        summary = super().summary
        summary["title"] = "Comparison of models"
        del summary["study"], summary["inputs"]["study"]
        return summary

    def _facts(self) -> dict[str, Any]:
        counts, studies = self._problem.counts, self._specifications.items()
        inputs = {key: {"name": s.document.name, "sha256": s.document.digest} for key, s in studies}
        return {
            "seed": self._specification.fit.seed,
            "settings": {"held_out": self._held_out},
            "inputs": {"studies": inputs, "data": {"name": counts.name, "sha256": counts.digest}},
            "criterion": self._criterion,
            "best": self._table["study"][0],
            "comparison": self._table.to_dict("records"),
            "studies": {key: specification.document.content for key, specification in studies},
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"comparison": self._table}

    def _page(self) -> Page:
        from kermack.workflows.compare.page import comparison_page

        return comparison_page(self._table, self._held_out, self.warnings)


@checked_keywords
def compare(
    studies: Mapping[str, Specified],
    *,
    held_out: int | None = None,
    method: str | None = None,
    loss: str | None = None,
    predictor: str | None = None,
    dt: float | None = None,
    probability: str | None = None,
    runs: int | None = None,
    starts: int | None = None,
    chains: int | None = None,
    draws: int | None = None,
    effort: float | None = None,
    particles: int | None = None,
    iterations: int | None = None,
    profile: Sequence[str] | None = None,
    tolerance: float | Sequence[float | str] | None = None,
    simulations: int | None = None,
    distance: str | None = None,
    summaries: Sequence[str] | None = None,
    by: str | None = None,
    own: Sequence[str] | None = None,
    outbreaks: Mapping[str, Mapping[str, Any]] | None = None,
    seed: int | None = None,
    threads: int | None = None,
) -> Comparison:
    """Ranks models of the same data, from their studies or from finished fits.

    Studies are fitted, and ranked by AIC. Finished fits are never fitted again: those that
    maximised the likelihood are ranked by AIC, and those by "mcmc" by leave-one-out
    cross-validation.

    Parameters
    ----------
    studies
        Two or more `Study` or `Fit` objects, by name.
    held_out
        Rank by the log score of forecasts of the last so many rows. This needs studies.
    method, loss, predictor, dt, probability, runs, starts, chains, draws, effort
        Keys of [fit] for all the studies, as in `Study.fit`. None means as each study says.
    particles, iterations, profile, tolerance, simulations, distance, summaries
        Further keys of [fit], likewise.
    by, own, outbreaks, seed
        Further keys of [fit], likewise.
    threads
        Threads to use; all cores by default. The numbers do not depend on it.

    Returns
    -------
    Comparison
        The ranking.

    Examples
    --------
    >>> import kermack
    >>> import pandas as pd
    >>> study = kermack.Study(
    ...     model="sir",
    ...     parameters={"beta": "uniform(0.2, 1)"},
    ...     observe={"cases": "poisson(infection)"},
    ...     data=pd.DataFrame({"day": [1, 2, 3, 4, 5], "cases": [6, 8, 10, 15, 19]}),
    ... )
    >>> slow = study.with_values(gamma=0.1)
    >>> ranking = kermack.compare({"usual": study, "slow": slow}, starts=2)
    >>> sorted(ranking.table["study"])
    ['slow', 'usual']
    """
    settings = given(locals(), "studies", "held_out")
    if not isinstance(studies, Mapping) or not all(
        hasattr(entry, "_specification") for entry in studies.values()
    ):
        cause = "compare takes studies or fits by name."
        raise KermackError(cause, 'Write compare({"first": fit, "second": load_fit(file)}).')
    finished = {key: x._fitted for key, x in studies.items() if hasattr(x, "_fitted")}
    if len(finished) == len(studies) and (options := sorted(settings.keys() - {"seed"})):
        cause = f"'{options[0]}' is for fitting, and finished fits are not fitted again."
        raise KermackError(cause, "Leave it out, or give studies in place of the fits.")
    chosen = {
        key: x._specification.with_settings("fit", {} if key in finished else settings)
        for key, x in studies.items()
    }
    return Comparison(chosen, held_out, threads, finished)


def _criterion(
    specifications: Mapping[str, Specification],
    problems: Mapping[str, Problem],
    finished: Mapping[str, FittedStudy],
    held_out: int | None,
) -> str:
    """The column to rank by. It refuses, before any fit, a model that cannot be given it."""
    for specification in specifications.values():
        if specification.fit.loss != "likelihood":
            cause = f'loss = "{specification.fit.loss}" is no likelihood to compare by.'
            raise specification.document.error(("fit", "loss"), cause, "Remove that setting.")
    if held_out is not None:
        for key in finished:
            cause = "this fit has seen the rows that are to be held out."
            raise KermackError(cause, "Give its study in place of the fit.", Place(key))
        return "log_score"
    fits = finished.values()
    if any(x.estimate.best is None or not _has_aic(x) for x in fits) and all(
        has_pointwise_likelihood(study.fit, finished[key].estimate)
        if key in finished
        else _will_be_pointwise(problems[key], study)
        for key, study in specifications.items()
    ):
        return "elpd_loo"
    for key in (key for key, problem in problems.items() if problem.space.pools):
        cause = "AIC cannot count parameters that are pooled."
        remedy = "Compare finished fits by mcmc, or the studies with --held-out (held_out)."
        raise KermackError(cause, remedy, Place(key))
    for key, fitted in finished.items():
        if not _has_aic(fitted):
            raise KermackError(
                f"this fit by {fitted.specification.fit.method} has no maximum likelihood for AIC, "
                "and not all of the models have a likelihood for each row to cross-validate by.",
                "Give its study in place of the fit, to have its likelihood maximised.",
                Place(key),
            )
    return "aic"


def _has_aic(fitted: FittedStudy) -> bool:
    """Whether the fit has a log-likelihood in which any random walk is integrated out."""
    filters = method_named(fitted.specification.fit.method).uses_filter
    return "log_likelihood" in fitted.estimate.figures and (
        filters or not fitted.problem.space.walks
    )


def _will_be_pointwise(problem: Problem, specification: Specification) -> bool:
    settings = resolve_settings(problem, specification.fit)
    method = method_named(settings.method)
    return settings.predictor in DETERMINISTIC and not set(method.dynamics) & set(STOCHASTIC)


def _by_aic(
    specification: Specification, problem: Problem, fitted: FittedStudy | None, threads: int | None
) -> tuple[dict[str, Any], Estimate]:
    if fitted is None:
        settings = maximising_settings(problem, specification.fit)
        estimate = fitting.fit(problem, settings.model_copy(update={"profile": ()}), threads)
    else:
        settings, estimate = specification.fit, fitted.estimate
    if estimate.best is None:
        warning = (
            f"The method {settings.method} does not maximise the likelihood, so this AIC, from "
            "its best draw, is too high. For the exact AIC, compare its study in place of the fit."
        )
        estimate = replace(estimate, warnings=(warning, *estimate.warnings))
    count, log_likelihood = len(problem.space.priors), estimate.figures["log_likelihood"]
    row = {"method": settings.method, "parameters": count, "log_likelihood": log_likelihood}
    error = estimate.figures.get("log_likelihood_error", 0.0)
    return row | {"aic": 2 * count - 2 * log_likelihood, "error": 2 * error}, estimate


def _by_leave_one_out(
    fitted: FittedStudy, threads: int | None
) -> tuple[np.ndarray, dict[str, Any], Estimate]:
    problem, estimate, method = fitted.problem, fitted.estimate, fitted.specification.fit.method
    total = estimate.pooled.shape[1]
    chosen = thin_indices(total, min(total, _MOST_DRAWS_SCORED))
    pointwise = pointwise_log_likelihood(problem, estimate, chosen, threads)
    found, warnings = leave_one_out(np.vstack(list(pointwise.values()))), []
    if doubtful := np.sum(~(found.pareto_k <= found.k_limit)):
        warnings.append(
            f"The leave-one-out score may be too high, since the fit rests heavily on {doubtful:,} "
            f"of the {problem.size:,} values (Pareto k over {found.k_limit:.2f}). To check it, "
            "compare the studies with rows held out."
        )
    if estimate.best is not None:
        warnings.append(
            f"The draws of {method} only approximate a posterior, and so does their leave-one-out "
            "score. For an exact one, fit by mcmc."
        )
    row = {"method": method, "parameters": len(problem.space.priors)}
    row |= {"elpd_loo": found.scores.sum(), "p_loo": found.effective_parameters}
    return found.scores, row, replace(estimate, warnings=(*warnings, *estimate.warnings))


def _by_forecast(
    specification: Specification, whole: Problem, held_out: int, threads: int | None
) -> tuple[np.ndarray, dict[str, Any], Estimate]:
    times, counts = whole.row_times, whole.counts
    if not 0 < held_out <= len(times) - 2:
        cause = f"{held_out} of the {len(times)} rows cannot be held out."
        remedy = "Hold out at least one, and leave two to fit."
        raise KermackError(cause, remedy, Place(counts.name))
    # Covariates stay, as they are taken to be known ahead.
    hidden = pd.DataFrame(False, counts.values.index, counts.values.columns)
    hidden.loc[hidden.index[len(times) - held_out :], list(whole.streams)] = True
    frames = counts.values, counts.lower, counts.upper
    values, lower, upper = (frame.reindex_like(hidden).mask(hidden) for frame in frames)
    known = replace(counts, values=values, lower=lower, upper=upper)
    _, problem = problem_on_counts(specification, known, whole.outbreaks, whole.incomplete)
    settings = resolve_settings(problem, specification.fit).model_copy(update={"profile": ()})
    if method_named(settings.method).exact_counts:
        cause = f"{settings.method} takes counts as exact, so its forecast has no density to score."
        raise specification.document.error(("fit", "method"), cause, "Use --method pmcmc.")
    estimate = fitting.fit(problem, settings, threads)
    origin = problem.space.end
    ahead = specification.forecast.model_copy(update={"horizon": whole.space.end - origin})
    paths = project(problem, estimate, ahead, settings.seed, threads).paths
    scores = log_scores(whole, paths, times[-held_out - 1])
    row = {"method": settings.method, "parameters": len(problem.space.priors)}
    return scores, row | {"log_score": scores.sum()}, estimate


def _ranked_by_aic(table: pd.DataFrame) -> pd.DataFrame:
    table = table.sort_values("aic", kind="stable", ignore_index=True)
    table["difference"] = table["aic"] - table["aic"][0]
    weights = np.exp(-table["difference"] / 2)
    return table.assign(weight=weights / weights.sum())


def _ranked_by_score(
    table: pd.DataFrame, scores: Mapping[str, np.ndarray], column: str
) -> pd.DataFrame:
    table = table.sort_values(column, ascending=False, kind="stable", ignore_index=True)
    with np.errstate(invalid="ignore"):
        gaps = [scores[table["study"][0]] - scores[key] for key in table["study"]]
        errors = [np.sqrt(len(x) * x.var(ddof=1)) if len(x) > 1 else np.nan for x in gaps]
    return table.assign(difference=[x.sum() for x in gaps], error=errors)

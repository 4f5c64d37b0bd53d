"""The diagnostic figures of a fit. With no names given, each kind chooses a few that matter."""

from collections.abc import Collection, Mapping, Sequence
from itertools import combinations
from typing import Any

import altair as alt
import numpy as np

from kermack.engine.series import Series
from kermack.errors import KermackError, suggest
from kermack.inference.diagnostics.predictive import prior_points, quantile_residuals
from kermack.inference.estimate import Estimate
from kermack.inference.problem import Problem
from kermack.numerics.convergence import r_hat
from kermack.numerics.thinning import thin_indices
from kermack.report.page import Figure
from kermack.report.sections import MOST_SMALL_CHARTS, title_of
from kermack.specification import Specification
from kermack.workflows.fit import diagnostic_charts as charts

MOST_TRACES, MOST_PAIRS, MOST_RESIDUAL_CHARTS = 9, 6, 12
_MOST_NAMES_PAIRED, _DRAWS_CORRELATED = 10, 1000


def trace(
    specification: Specification, problem: Problem, estimate: Estimate, names: Sequence[str] = ()
) -> list[Figure]:
    """Each parameter's chains; by default, of the parameters on which they agree least."""
    if estimate.points.shape[1] < 2:
        cause = f"this fit by {specification.fit.method} has no Markov chains to trace."
        raise KermackError(cause, 'Fit with method="mcmc" or "pmcmc", or use kind="pair".')
    draws = _draws(problem, estimate, names)
    labels, shape = list(draws), estimate.points.shape[1:]
    chains = np.array(list(draws.values())).reshape(-1, *shape)
    shown = np.arange(len(labels))
    if not names:
        # Much quicker than R-hat over a thousand unknowns, and in nearly the same order.
        means = np.hstack([half.mean(axis=2) for half in np.array_split(chains, 2, axis=2)])
        apart = means.var(axis=1) / np.maximum(chains.var(axis=(1, 2)), 1e-300)
        shown = np.sort(np.argsort(-apart, kind="stable")[:MOST_TRACES])
    return [
        Figure(
            title_of(specification, labels[at]),
            charts.trace_chart(chains[at], value),
            small=True,
        )
        for at, value in zip(shown, r_hat(chains[shown]), strict=True)
    ]


def pair(
    specification: Specification, problem: Problem, estimate: Estimate, names: Sequence[str] = ()
) -> list[Figure]:
    """Every pair of the named parameters; by default, the most correlated pairs.

    One name is paired with the parameters that are most correlated with it.
    """
    names = list(dict.fromkeys(names))
    draws = _draws(problem, estimate, names)
    if len(names) == 1:
        draws = draws | _draws(problem, estimate, ())
    if len(draws) < 2 or len(names) > _MOST_NAMES_PAIRED:
        cause = f"a pair plot takes 2 to {_MOST_NAMES_PAIRED} parameters, not {len(draws)}."
        remedy = "Name fewer." if len(draws) > 1 else 'Use kind="prior-posterior" for one.'
        raise KermackError(cause, remedy)
    labels, values = list(draws), np.array(list(draws.values()))
    correlations = _rank_correlations(values)
    pairs = list(combinations(range(len(names)), 2))
    if not pairs:
        first, second = np.triu_indices(len(labels), 1)
        first, second = (x[: len(labels) - 1] if names else x for x in (first, second))
        strongest = np.argsort(-np.abs(correlations[first, second]), kind="stable")[:MOST_PAIRS]
        pairs = list(zip(first[strongest], second[strongest], strict=True))
    diverging = np.ravel(estimate.sample_stats.get("diverging", False))
    return [
        Figure(
            f"{labels[b]} against {labels[a]}: correlation {round(correlations[a, b], 2) + 0:.2f}",
            charts.pair_chart((labels[a], labels[b]), values[a], values[b], diverging),
            small=True,
        )
        for a, b in pairs
    ]


def prior_posterior(
    specification: Specification, problem: Problem, estimate: Estimate, names: Sequence[str] = ()
) -> list[Figure]:
    """Each parameter's prior under its posterior; by default, of the first parameters."""
    space, draws = problem.space, _draws(problem, estimate, names)
    count = 4000 if space.size < 100 else 1000
    priors = space.described(prior_points(space, count, np.random.default_rng(0)))
    label = "Posterior" if estimate.best is None else "Uncertainty of the estimate"
    return [
        Figure(
            title_of(specification, key),
            charts.prior_posterior_chart(priors[key][np.isfinite(priors[key])], draws[key], label),
            small=True,
        )
        for key in names or list(draws)[:MOST_SMALL_CHARTS]
    ]


def residual(
    specification: Specification,
    problem: Problem,
    predicted: Mapping[str, Series],
    names: Sequence[str] = (),
) -> list[Figure]:
    """Each column's quantile residuals among `predicted`; by default, of those fitted worst."""
    _require_known(names, problem.streams, "an observed column")
    found, positions = {}, {column: at for at, column in enumerate(problem.streams)}
    for column in names or problem.streams:
        stream, series = problem.streams[column], predicted[column]
        rows = np.searchsorted(series.times, stream.times - 1e-8)
        if np.all(series.draws[rows] == stream.values[:, None]):
            continue  # counts that were taken as exact have no residuals
        generator = np.random.default_rng([specification.fit.seed, 13, positions[column]])
        residuals = quantile_residuals(stream, series.draws[rows], generator)
        if (final := ~np.isnan(residuals)).any():
            found[column] = stream.times[final], residuals[final]
    worst = sorted(found, key=lambda column: -np.mean(found[column][1] ** 2))
    small = len(found) > 1
    return [
        Figure(
            f"Residuals of {title_of(specification, column)}",
            charts.residual_chart(problem.timeline, *rows, small),
            small=small,
        )
        for column, rows in found.items()
        if names or column in worst[:MOST_RESIDUAL_CHARTS]
    ]


def in_grid(figures: Sequence[Figure]) -> Any:
    """Figures as one Altair chart, three to a row, each with its own scales."""
    if not figures:
        cause = "this fit passes through its data, so it has no residuals."
        raise KermackError(cause, 'To allow for reporting noise, fit with method="pmcmc".')
    grid = alt.concat(
        *(figure.sized() for figure in figures), columns=2 if len(figures) == 4 else 3
    )
    grid = grid.resolve_scale(color="independent", x="independent", y="independent")
    return grid.properties(config=figures[0].definition()["config"])


def _draws(problem: Problem, estimate: Estimate, names: Sequence[str]) -> dict[str, np.ndarray]:
    """The draws of the named unknowns; or of those with priors, and else of the walks' knots."""
    described = problem.space.described(estimate.pooled)
    _require_known(names, described, "an estimated parameter")
    return {key: described[key] for key in names or problem.space.priors or described}


def _require_known(names: Sequence[str], known: Collection[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise KermackError(f"'{name}' is not {kind}.", suggest(str(name), known))


def _rank_correlations(values: np.ndarray) -> np.ndarray:
    """Spearman's correlations between the rows; 0 for a row that does not vary."""
    some = values[:, np.unique(thin_indices(values.shape[1], _DRAWS_CORRELATED))]
    varies = np.ptp(some, axis=1) > 0
    return np.corrcoef(some.argsort(axis=1).argsort(axis=1)) * np.outer(varies, varies)

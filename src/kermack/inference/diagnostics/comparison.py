"""Scores by which models of the same data are compared."""

import numpy as np
from scipy.special import logsumexp

from kermack.engine.paths import Paths
from kermack.errors import KermackError, Place
from kermack.inference.problem import Problem
from kermack.inference.problem.densities import log_densities


def require_same_data(problems: dict[str, Problem]) -> None:
    """Refuses problems with different data, whose likelihoods cannot be compared."""
    (first, reference), *others = problems.items()
    remedy = "Give all the studies the same file and the same [data]."
    for key, problem in others:
        if problem.streams.keys() != reference.streams.keys():
            own, other = (", ".join(p.streams) for p in (problem, reference))
            cause = f"this study observes {own}, where {first} observes {other}."
            raise KermackError(cause, "Compare studies that observe the same columns.", Place(key))
        for column, stream in problem.streams.items():
            twin = reference.streams[column]
            if not np.array_equal([stream.lower, stream.upper], [twin.lower, twin.upper]):
                cause = f"the values of '{column}' are not those that {first} fits."
                raise KermackError(cause, remedy, Place(key))
            dated = _is_dated(problem) and _is_dated(reference)
            if dated and _dates(problem, column) != _dates(reference, column):
                cause = f"the dates of '{column}' are not those that {first} fits."
                raise KermackError(cause, remedy, Place(key))


def _is_dated(problem: Problem) -> bool:
    return problem.counts.values.index.dtype.kind == "M"


def _dates(problem: Problem, column: str) -> list[str]:
    return list(map(problem.timeline.label, problem.streams[column].times))


def log_scores(whole: Problem, paths: Paths, after: float) -> np.ndarray:
    """For each value of `whole` that is later than `after`, its log density under the forecast."""
    scores = []
    for stream in whole.effective().streams.values():
        later = stream.taken(stream.times > after + 1e-9)
        if len(later.times):
            arguments = paths.arguments(later.observation, later.times, later.spans)
            scores.append(logsumexp(log_densities(later, arguments), axis=1) - np.log(paths.runs))
    return np.concatenate(scores)

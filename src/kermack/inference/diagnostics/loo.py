"""Leave-one-out cross-validation by Pareto-smoothed importance sampling (PSIS-LOO).

See Vehtari, Gelman and Gabry (2017), Statistics and Computing 27.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel, logsumexp, softmax

_SHORTEST_TAIL = 5


@dataclass(frozen=True)
class LeaveOneOut:
    """Each value's log predictive density given all the others, and the shape of its weights' tail.

    A value whose `pareto_k` is over `k_limit` moves the fit too much for its score to be trusted.
    """

    scores: np.ndarray
    pareto_k: np.ndarray
    k_limit: float
    effective_parameters: float


def leave_one_out(log_likelihood: np.ndarray) -> LeaveOneOut:
    """The scores, from the log-likelihood of posterior draws as [value, draw]."""
    count = log_likelihood.shape[1]
    weights, shapes = zip(*(_smoothed(-row) for row in log_likelihood), strict=True)
    scores = logsumexp(np.array(weights) + log_likelihood, axis=1)
    in_sample = logsumexp(log_likelihood, axis=1) - math.log(count)
    limit = min(1 - 1 / math.log10(count), 0.7)
    return LeaveOneOut(scores, np.array(shapes), limit, float(np.sum(in_sample - scores)))


def _smoothed(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalised log weights, the largest replaced by quantiles of a fitted Pareto tail."""
    count, logs, shape = len(log_ratios), log_ratios - log_ratios.max(), math.inf
    order = np.argsort(logs)
    cutoff = max(logs[order[-1 - math.ceil(min(count / 5, 3 * math.sqrt(count)))]], -700.0)
    tail = order[logs[order] > cutoff]
    if logs[order[0]] > -1e-6:
        shape = 0.0  # all draws agree, as for a count that must be 0
    elif len(tail) >= _SHORTEST_TAIL:
        shape, scale = _generalised_pareto(math.exp(cutoff) * np.expm1(logs[tail] - cutoff))
        depths = -np.log1p(-(np.arange(len(tail)) + 0.5) / len(tail))
        excess = scale * depths * exprel(shape * depths)
        logs[tail] = np.minimum(np.log(excess + math.exp(cutoff)), 0)
    return logs - logsumexp(logs), shape


def _generalised_pareto(excess: np.ndarray) -> tuple[float, float]:
    """The shape and scale of sorted values, by the method of Zhang and Stephens (2009)."""
    size, points = len(excess), 30 + int(math.sqrt(len(excess)))
    quartile = excess[int(size / 4 + 0.5) - 1]
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-np.outer(rates, excess)).mean(axis=1)
    rate = softmax(size * (np.log(-rates / shapes) - shapes - 1)) @ rates
    shape = float(np.log1p(-rate * excess).mean())
    # A weak prior, worth ten values at 0.5, steadies the shape of a short tail.
    return (size * shape + 5) / (size + 10), float(-shape / rate)

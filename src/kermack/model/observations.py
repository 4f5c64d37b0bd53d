"""Observation models: a likelihood to fit by, and reporting noise to forecast with.

In the negative binomial, `k` sets the overdispersion: the variance is mean + mean^2 / k. In the
beta-binomial it is the concentration: the share is drawn from beta(p k, (1 - p) k).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kermack.errors import Place
from kermack.model.formulas.expressions import NAN, Expression, apply
from kermack.model.formulas.parser import Call, FormulaError
from kermack.model.intervals import count_interval, normal_interval, rounded_interval

# Above this the negative binomial is a Poisson, and its log-gamma terms would lose their digits.
_LARGEST_SIZE = 1e8
_LARGEST_POISSON_MEAN = 1e15
# Stands in for a median of 0, whose logarithm would leave no density at all.
_SMALLEST_MEDIAN = 1e-300


def _times_log(factor: Expression, x: Expression) -> Expression:
    return apply("ifelse", factor, factor * apply("log", x), 0)


def _if_not_negative(x: Expression, density: Expression) -> Expression:
    return apply("ifelse", apply("at_most", 0, x), density, NAN)


def _poisson(y: Expression, log_factorial: Expression, mean: Expression) -> Expression:
    return _if_not_negative(mean, _times_log(y, mean) - mean - log_factorial)


def _negbin(
    y: Expression, log_factorial: Expression, mean: Expression, k: Expression
) -> Expression:
    k = apply("min", k, _LARGEST_SIZE)
    ways = apply("lgamma", y + k) - apply("lgamma", k) - log_factorial
    log_powers = _times_log(y, mean / (mean + k)) - k * apply("log1p", mean / k)
    return _if_not_negative(mean, ways + log_powers)


def _binomial(y: Expression, log_factorial: Expression, n: Expression, p: Expression) -> Expression:
    ways = apply("lgamma", n + 1) - apply("lgamma", n - y + 1) - log_factorial
    misses = apply("ifelse", n - y, (n - y) * apply("log1p", -p), 0)
    possible = apply("ifelse", apply("at_most", y, n), ways + _times_log(y, p) + misses, -math.inf)
    return _if_not_negative(p * (1 - p), possible)


def _log_rising(base: Expression, count: Expression) -> Expression:
    """The logarithm of base (base + 1) ... (base + count - 1), in which `base` may be 0."""
    product = apply("lgamma", base + count) - apply("lgamma", base + 1) + apply("log", base)
    return apply("ifelse", count, product, 0)


def _betabinomial(
    y: Expression, log_factorial: Expression, n: Expression, p: Expression, k: Expression
) -> Expression:
    k = apply("min", k, _LARGEST_SIZE)
    ways = apply("lgamma", n + 1) - apply("lgamma", n - y + 1) - log_factorial
    urn = _log_rising(p * k, y) + _log_rising((1 - p) * k, n - y) - _log_rising(k, n)
    possible = apply("ifelse", apply("at_most", y, n), ways + urn, -math.inf)
    return _if_not_negative(p * (1 - p), possible)


def _normal(y: Expression, _: Expression, mean: Expression, sd: Expression) -> Expression:
    error = (y - mean) / sd
    density = -0.5 * error * error - (apply("log", sd) + 0.5 * math.log(2 * math.pi))
    # With no spread, the mean is certain.
    return apply("ifelse", sd, density, apply("log", apply("equal", y, mean)))


def _normal_between(
    lower: Expression, upper: Expression, mean: Expression, sd: Expression
) -> Expression:
    between = normal_interval((lower - mean) / sd, (upper - mean) / sd)
    inside = apply("at_most", lower, mean) * apply("at_most", mean, upper)
    return _if_not_negative(sd, apply("ifelse", sd, between, apply("log", inside)))


def _rounded_between(
    lower: Expression, upper: Expression, mean: Expression, sd: Expression
) -> Expression:
    return _if_not_negative(sd, rounded_interval(lower, upper, mean, sd))


def _log_median(median: Expression) -> Expression:
    return apply("log", apply("max", median, _SMALLEST_MEDIAN))


def _lognormal(y: Expression, _: Expression, median: Expression, sigma: Expression) -> Expression:
    log_y = apply("log", y)
    return _if_not_negative(median, _normal(log_y, _, _log_median(median), sigma) - log_y)


def _lognormal_between(
    lower: Expression, upper: Expression, median: Expression, sigma: Expression
) -> Expression:
    low, high = apply("log", apply("max", lower, 0)), apply("log", upper)
    return _if_not_negative(median, _normal_between(low, high, _log_median(median), sigma))


def _poisson_ratio(y: Expression, mean: Expression) -> Expression:
    return mean / (y + 1)


def _negbin_ratio(y: Expression, mean: Expression, k: Expression) -> Expression:
    k = apply("min", k, _LARGEST_SIZE)
    return (y + k) / (y + 1) * (mean / (mean + k))


def _binomial_ratio(y: Expression, n: Expression, p: Expression) -> Expression:
    return apply("ifelse", apply("at_most", y + 1, n), (n - y) / (y + 1) * (p / (1 - p)), 0)


def _betabinomial_ratio(y: Expression, n: Expression, p: Expression, k: Expression) -> Expression:
    k = apply("min", k, _LARGEST_SIZE)
    odds = (y + p * k) / (n - y - 1 + (1 - p) * k)
    return apply("ifelse", apply("at_most", y + 1, n), (n - y) / (y + 1) * odds, 0)


def _draw_poisson(generator: np.random.Generator, mean: Any) -> Any:
    exact = generator.poisson(np.minimum(mean, _LARGEST_POISSON_MEAN))
    return np.where(mean < _LARGEST_POISSON_MEAN, exact, mean)


def _draw_negbin(generator: np.random.Generator, mean: Any, k: Any) -> Any:
    k = np.minimum(k, _LARGEST_SIZE)
    return _draw_poisson(generator, mean * generator.gamma(k) / k)


def _draw_binomial(generator: np.random.Generator, n: Any, p: Any) -> Any:
    return generator.binomial(round_at_random(generator, n).astype(np.int64), p).astype(float)


def _draw_betabinomial(generator: np.random.Generator, n: Any, p: Any, k: Any) -> Any:
    n, p, k = np.broadcast_arrays(n, p, np.minimum(k, _LARGEST_SIZE))
    is_certain = p * (1 - p) * k == 0
    share = generator.beta(*(np.where(is_certain, 1, x * k) for x in (p, 1 - p)))
    return _draw_binomial(generator, n, np.where(is_certain, p, share))


def _draw_rounded_normal(generator: np.random.Generator, mean: Any, sd: Any) -> Any:
    return np.maximum(np.floor(generator.normal(mean, sd) + 0.5), 0)


def _draw_lognormal(generator: np.random.Generator, median: Any, sigma: Any) -> Any:
    return median * np.exp(generator.normal(np.zeros_like(median), sigma))


def round_at_random(generator: np.random.Generator, amounts: Any) -> Any:
    """Whole numbers whose expected values are `amounts`."""
    return np.floor(amounts + generator.random(np.shape(amounts)))


@dataclass(frozen=True)
class Family:
    """A distribution for observations: its arguments, log density and random draws."""

    arguments: tuple[str, ...]
    needs: str
    accepts: Callable[..., Any]
    log_density: Callable[..., Expression]
    draw: Callable[..., Any]
    mean: Callable[..., Any] = lambda mean, *_: mean
    """The central value, which for the lognormal is its median."""
    counts: bool = True
    ratio: Callable[..., Expression] | None = None
    """For counts, the probability of y + 1 over that of y."""
    between: Callable[..., Expression] | None = None
    """In place of `ratio`, the log probability of a value between two bounds."""

    def log_probability(
        self, lower: Expression, upper: Expression, width: int, *arguments: Expression
    ) -> Expression:
        """The log probability of a value between inclusive bounds (interval censoring).

        If the family has a `ratio`, the bounds are at most `width` apart.
        """
        if (ratio := self.ratio) is None:
            assert self.between is not None
            return self.between(lower, upper, *arguments)
        return count_interval(
            lambda y: self.log_density(y, apply("lgamma", y + 1), *arguments),
            lambda y: ratio(y, *arguments),
            self.mean(*arguments),
            lower,
            upper,
            width,
        )


FAMILIES = {
    "poisson": Family(
        ("mean",),
        "mean >= 0",
        lambda mean: mean >= 0,
        _poisson,
        _draw_poisson,
        ratio=_poisson_ratio,
    ),
    "negbin": Family(
        ("mean", "k"),
        "mean >= 0 and k > 0",
        lambda mean, k: (mean >= 0) & (k > 0),
        _negbin,
        _draw_negbin,
        ratio=_negbin_ratio,
    ),
    "binomial": Family(
        ("n", "p"),
        "n >= 0 and p from 0 to 1",
        lambda n, p: (n >= 0) & (p >= 0) & (p <= 1),
        _binomial,
        _draw_binomial,
        mean=lambda n, p: n * p,
        ratio=_binomial_ratio,
    ),
    "betabinomial": Family(
        ("n", "p", "k"),
        "n >= 0, p from 0 to 1 and k > 0",
        lambda n, p, k: (n >= 0) & (p >= 0) & (p <= 1) & (k > 0),
        _betabinomial,
        _draw_betabinomial,
        mean=lambda n, p, _: n * p,
        ratio=_betabinomial_ratio,
    ),
    "rounded_normal": Family(
        ("mean", "sd"),
        "a finite mean and sd >= 0",
        lambda mean, sd: np.isfinite(mean) & (sd >= 0),
        lambda y, _, mean, sd: _rounded_between(y, y, mean, sd),
        _draw_rounded_normal,
        between=_rounded_between,
    ),
    "normal": Family(
        ("mean", "sd"),
        "a finite mean and sd >= 0",
        lambda mean, sd: np.isfinite(mean) & (sd >= 0),
        _normal,
        lambda generator, mean, sd: generator.normal(mean, sd),
        counts=False,
        between=_normal_between,
    ),
    "lognormal": Family(
        ("median", "sigma"),
        "median >= 0 and sigma >= 0",
        lambda median, sigma: (median >= 0) & (sigma >= 0),
        _lognormal,
        _draw_lognormal,
        counts=False,
        between=_lognormal_between,
    ),
}


def read_arguments(call: Call) -> tuple[list[Expression], float | None]:
    """The arguments of an observation's distribution, and its limit of detection if it has one."""
    keywords = dict(call.keywords)
    limit = keywords.pop("limit", None)
    arguments = replace(call, keywords=keywords).bind(*FAMILIES[call.head].arguments)
    if limit is not None and not (limit.operation == "number" and 0 < limit.value < math.inf):
        remedy = "Write limit=50, or put <50 in the cells if the limit differs from row to row."
        raise FormulaError("the limit of detection must be a number above 0.", remedy)
    return arguments, None if limit is None else limit.value


@dataclass(frozen=True)
class Observation:
    """One data column. A flow named in `arguments` counts the interval that a row covers."""

    column: str
    distribution: str
    arguments: tuple[Expression, ...]
    text: str
    place: Place
    limit: float | None = None
    """The limit of detection."""

    @property
    def family(self) -> Family:
        return FAMILIES[self.distribution]

    @property
    def mean(self) -> Expression:
        return self.family.mean(*self.arguments)

    def censor(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows' bounds, widened to all undetected values for a row that is one of those.

        A count is undetected below the limit, and a measurement at the limit too.
        """
        if self.limit is None:
            return lower, upper
        most = math.ceil(self.limit) - 1 if self.family.counts else self.limit
        undetected = (upper <= most) & ((lower >= 0) | (not self.family.counts))
        return np.where(undetected, 0, lower), np.where(undetected, most, upper)

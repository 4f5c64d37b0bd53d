"""Prior distributions, each as a map from a standard normal coordinate z to a value.

Fitting works on these unconstrained coordinates, where every prior is the same.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from kermack.model.formulas.expressions import Expression, names_in, number
from kermack.model.formulas.parser import Call, FormulaError

_TABULATED = 8.0
# As a standard normal value: how far into a tail the whole of a truncated prior may lie.
_FURTHEST_BOUND = 20.0


def _special() -> Any:
    from scipy import special

    return special


def _uniform(z: Any, low: float, high: float) -> Any:
    return low + (high - low) * _special().ndtr(z)


def _by_nearer_tail(
    z: Any, lower: Callable[..., Any], upper: Callable[..., Any], *arguments: Any
) -> Any:
    """Inverts the nearer tail, because a probability close to 1 has lost its digits."""
    z, *each = np.broadcast_arrays(np.asarray(z, dtype=float), *arguments)
    tail, values = np.asarray(_special().ndtr(-np.abs(z))), np.empty(z.shape)
    for side, inverse in ((z < 0, lower), (~(z < 0), upper)):
        values[side] = inverse(*(argument[side] for argument in each), tail[side])
    return values


def _score(below: Any, above: Any) -> Any:
    """The standard normal quantile that has these two tail probabilities."""
    return np.where(below < above, _special().ndtri(below), -_special().ndtri(above))


def _gamma(z: Any, shape: float, rate: float) -> Any:
    return _by_nearer_tail(z, _special().gammaincinv, _special().gammainccinv, shape) / rate


def _gamma_score(x: Any, shape: float, rate: float) -> Any:
    x = rate * np.maximum(x, 0)
    return _score(_special().gammainc(shape, x), _special().gammaincc(shape, x))


def _beta(z: Any, a: float, b: float) -> Any:
    return _by_nearer_tail(z, _beta_tail, lambda a, b, p: 1 - _beta_tail(b, a, p), a, b)


def _beta_score(x: Any, a: float, b: float) -> Any:
    x = np.clip(x, 0, 1)
    return _score(_special().betainc(a, b, x), _special().betainc(b, a, 1 - x))


def _beta_tail(a: float, b: float, probability: Any) -> Any:
    """A beta quantile. Far in the tail SciPy gives up, and the series' first term is exact."""
    special = _special()
    value = special.betaincinv(a, b, probability)
    with np.errstate(divide="ignore"):
        first_term = np.exp((np.log(a * probability) + special.betaln(a, b)) / a)
    return np.where(np.isnan(value) | (first_term < 1e-30), first_term, value)


def _log_gamma(z: Any, shape: float, rate: float) -> Any:
    return np.log(_gamma(z, shape, rate))


def _logit_beta(z: Any, a: float, b: float) -> Any:
    return np.log(_beta(z, a, b)) - np.log(_beta(-z, b, a))


@lru_cache(maxsize=256)
def _table(link: Callable[..., Any], *arguments: float) -> Any:
    """An interpolant of a smooth function of z; None unless it is true to nine digits."""
    grid = np.linspace(-_TABULATED, _TABULATED, 4001)
    with np.errstate(all="ignore"):
        exact = link(grid, *arguments)
    if not np.isfinite(exact).all():
        return None
    error = np.abs(_cubic(exact[::2], grid) - exact).max()
    return partial(_cubic, exact) if error < 1e-9 else None


def _cubic(values: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Interpolates through the four nearest of evenly spaced values. SciPy's is slow to import."""
    place = (z + _TABULATED) * ((len(values) - 1) / (2 * _TABULATED))
    first = (np.nan_to_num(place).astype(int) - 1).clip(0, len(values) - 4)
    x, (a, b, c, d) = place - first, (values[first + i] for i in range(4))
    return a + x * (b - a + (x - 1) / 2 * (c - 2 * b + a + (x - 2) / 3 * (d - 3 * (c - b) - a)))


def _tabulated(
    exact: Callable[..., Any], link: Callable[..., Any], back: Callable[..., Any]
) -> Callable[..., Any]:
    """Replaces a quantile function by a spline, since inverting gamma or beta slows a fit."""

    def value(z: Any, *arguments: float) -> Any:
        are_numbers = all(isinstance(argument, float | int) for argument in arguments)
        spline, z = _table(link, *arguments) if are_numbers else None, np.asarray(z, dtype=float)
        if spline is None:
            return exact(z, *arguments)
        values = np.asarray(back(spline(z.clip(-_TABULATED, _TABULATED))))
        if (far := np.abs(z) > _TABULATED).any():
            values[far] = exact(z[far], *arguments)
        return values

    return value


def _expit(x: Any) -> Any:
    return _special().expit(x)


def _halfnormal(z: Any, sd: float) -> Any:
    special, scale = _special(), sd * math.sqrt(2)
    return scale * _by_nearer_tail(z, special.erfinv, special.erfcinv)


def _halfnormal_score(x: Any, sd: float) -> Any:
    x = np.maximum(x, 0) / (sd * math.sqrt(2))
    return _score(_special().erf(x), _special().erfc(x))


@dataclass(frozen=True)
class _PriorFamily:
    """`score` is the inverse of `value`. A family whose arguments are its bounds needs none."""

    arguments: tuple[str, ...]
    positive: tuple[str, ...]
    value: Callable[..., Any]
    score: Callable[..., Any] | None = None


FAMILIES = {
    "uniform": _PriorFamily(("low", "high"), (), _uniform),
    "loguniform": _PriorFamily(
        ("low", "high"),
        ("low",),
        lambda z, low, high: np.exp(_uniform(z, np.log(low), np.log(high))),
    ),
    "normal": _PriorFamily(
        ("mean", "sd"), ("sd",), lambda z, mean, sd: mean + sd * z, lambda x, m, sd: (x - m) / sd
    ),
    "lognormal": _PriorFamily(
        ("median", "sigma"),
        ("median", "sigma"),
        lambda z, median, sigma: median * np.exp(sigma * z),
        lambda x, median, sigma: np.log(np.maximum(x, 0) / median) / sigma,
    ),
    "halfnormal": _PriorFamily(("sd",), ("sd",), _halfnormal, _halfnormal_score),
    "exponential": _PriorFamily(
        ("mean",),
        ("mean",),
        lambda z, mean: -mean * _special().log_ndtr(-np.asarray(z)),
        lambda x, mean: -_special().ndtri_exp(-np.maximum(x, 0) / mean),
    ),
    "gamma": _PriorFamily(
        ("shape", "rate"), ("shape", "rate"), _tabulated(_gamma, _log_gamma, np.exp), _gamma_score
    ),
    "beta": _PriorFamily(
        ("a", "b"), ("a", "b"), _tabulated(_beta, _logit_beta, _expit), _beta_score
    ),
}


def quantile(family: str, z: Any, arguments: Sequence[Any], low: Any, high: Any) -> Any:
    """The quantile that matches the standard normal quantile `z`. All numbers may be arrays.

    Truncating a distribution is truncating z, between the scores of the two bounds.
    """
    value, score = FAMILIES[family].value, FAMILIES[family].score
    with np.errstate(all="ignore"):
        if score is None or (np.all(low == -math.inf) and np.all(high == math.inf)):
            return value(z, *arguments)
        log_cdf, inverse = _special().log_ndtr, _special().ndtri_exp
        z, first, last = np.asarray(z, dtype=float), score(low, *arguments), score(high, *arguments)
        passed, left = log_cdf(z), log_cdf(-z)
        below = np.logaddexp(log_cdf(first) + left, log_cdf(last) + passed)
        above = np.logaddexp(log_cdf(-first) + left, log_cdf(-last) + passed)
        values = value(np.where(below < above, inverse(below), -inverse(above)), *arguments)
        # Next to a bound the step from it is lost in rounding, and the first order is exact.
        near, far = log_cdf(np.minimum(last, -first)), log_cdf(np.minimum(first, -last))
        log_mass = near + np.log(-np.expm1(far - near))
        for bound, edge, share, sign in ((low, first, passed, 1), (high, last, left, -1)):
            step = np.exp(share + log_mass + 0.5 * edge**2) * math.sqrt(math.tau)
            if (close := step * (1 + np.abs(edge)) < 1e-8).any():
                slope = (value(edge + 1e-4, *arguments) - value(edge - 1e-4, *arguments)) / 2e-4
                values = np.where(close, bound + sign * step * slope, values)
        return np.clip(values, low, high)


@dataclass(frozen=True)
class Prior:
    """A distribution with numbers for its arguments, truncated at `low` and `high`."""

    family: str
    arguments: tuple[float, ...]
    low: float = -math.inf
    high: float = math.inf

    def value(self, z: Any) -> Any:
        """The quantile of the prior that matches the standard normal quantile `z`."""
        if self.is_truncated:
            return quantile(self.family, z, self.arguments, self.low, self.high)
        with np.errstate(over="ignore"):
            return FAMILIES[self.family].value(z, *self.arguments)

    @property
    def is_truncated(self) -> bool:
        return self.low > -math.inf or self.high < math.inf

    @property
    def support(self) -> tuple[float, float]:
        with np.errstate(over="ignore"):
            low, high = FAMILIES[self.family].value(np.array([-np.inf, np.inf]), *self.arguments)
        return max(float(low), self.low), min(float(high), self.high)

    def __str__(self) -> str:
        named = dict(zip(FAMILIES[self.family].arguments, self.arguments, strict=True))
        named |= {k: x for k, x in (("low", self.low), ("high", self.high)) if math.isfinite(x)}
        return f"{self.family}({', '.join(f'{key}={value:.6g}' for key, value in named.items())})"


def bound_arguments(call: Call) -> tuple[list[Expression], Expression, Expression]:
    """A prior's own arguments in order, and the bounds at which it is truncated."""
    family, keywords = FAMILIES[call.head], dict(call.keywords)
    low, high = number(-math.inf), number(math.inf)
    if family.score is not None:
        low, high = keywords.pop("low", low), keywords.pop("high", high)
    return replace(call, keywords=keywords).bind(*family.arguments), low, high


def check_numbers(
    head: str, arguments: Sequence[Expression], low: Expression, high: Expression
) -> None:
    """Refuses the arguments that are numbers and that the family cannot have."""
    family = FAMILIES[head]
    named = {"low": low, "high": high} | dict(zip(family.arguments, arguments, strict=True))
    values = {key: x.value for key, x in named.items() if x.operation == "number"}
    for key, value in values.items():
        if math.isnan(value) or (math.isinf(value) and key in family.arguments):
            raise FormulaError(f"the {key} of {head} comes to {value}.", "Give a finite number.")
        if key in family.positive and value <= 0:
            raise FormulaError(f"the {key} of {head} is not above 0.", "Make it positive.")
    if values.get("low", -math.inf) >= values.get("high", math.inf):
        remedy = "Put the lower bound first, or give a plain number to fix the parameter."
        raise FormulaError(f"the bounds of {head} are not in rising order.", remedy)


def fixed_prior(
    head: str, arguments: Sequence[Expression], low: Expression, high: Expression
) -> Prior:
    """The prior whose arguments and bounds are all numbers."""
    check_numbers(head, arguments, low, high)
    whole = Prior(head, tuple(argument.value for argument in arguments))
    if (score := FAMILIES[head].score) is None or (low.value, high.value) == (
        whole.low,
        whole.high,
    ):
        return whole
    with np.errstate(all="ignore"):
        first, last = (score(bound.value, *whole.arguments) for bound in (low, high))
    if first > _FURTHEST_BOUND or last < -_FURTHEST_BOUND:
        remedy = "Move low or high, or centre the prior nearer to them."
        raise FormulaError(f"{whole} has next to no probability between its bounds.", remedy)
    return replace(whole, low=low.value, high=high.value)


def prior_from(call: Call) -> Prior:
    """The prior of a call that may name no parameter."""
    arguments, low, high = bound_arguments(call)
    if named := names_in(*arguments, low, high):
        remedy = "Put this prior under [parameters], and use that parameter's name here."
        raise FormulaError(f"a prior here takes numbers, not '{named[0]}'.", remedy)
    return fixed_prior(call.head, arguments, low, high)

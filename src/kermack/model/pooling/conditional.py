"""A prior whose arguments are formulas of other parameters, and its density on the real line.

The link that takes a value to the real line follows from the support: the identity, the log of the
distance from one bound, or the logit between two. A lognormal or loguniform value is first logged.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kermack.model.formulas.expressions import (
    ONE,
    ZERO,
    Expression,
    apply,
    evaluate,
    evaluating,
    name,
    names_in,
    number,
)
from kermack.model.pooling.tails import beta_tails, gamma_tails, log_beta, log_mass, normal_tails
from kermack.model.priors import FAMILIES, quantile

_TINY = 1e-300
_TAILS = {"normal": normal_tails, "gamma": gamma_tails, "beta": beta_tails}
_SUPPORTS = {"gamma": (0.0, math.inf), "beta": (0.0, 1.0)}


@dataclass(frozen=True)
class ConditionalPrior:
    """A distribution given the parameters that its arguments and bounds name, its `parents`."""

    family: str
    arguments: tuple[Expression, ...]
    low: Expression
    high: Expression
    text: str

    @property
    def parents(self) -> list[str]:
        return names_in(*self.arguments, self.low, self.high)

    def rewritten(self, rewrite: Callable[[Expression], Expression]) -> ConditionalPrior:
        arguments = tuple(map(rewrite, self.arguments))
        return replace(self, arguments=arguments, low=rewrite(self.low), high=rewrite(self.high))

    @property
    def has_moving_bounds(self) -> bool:
        return bool(names_in(*(x for x in _Basic.of(self).bounds if x is not None)))

    @property
    def support(self) -> tuple[Expression, Expression]:
        basic = _Basic.of(self)
        low, high = basic.bounds
        return basic.unlogged(low or number(-math.inf)), basic.unlogged(high or number(math.inf))

    def value(self, linked: Expression) -> Expression:
        """The value whose link is `linked`."""
        basic = _Basic.of(self)
        return basic.unlogged(basic.value(linked))

    def log_density(self, linked: Expression) -> Expression:
        """The log density of the link of the value, whole with its normalising constant."""
        return _Basic.of(self).log_density(linked)

    def moments(self) -> tuple[Expression, Expression]:
        """The mean and sd of the link: exact for a whole normal or lognormal, and else rough."""
        return _Basic.of(self).moments()

    def requirements(self) -> dict[str, Expression]:
        """What must be above 0 for the distribution to exist, by the words for it."""
        family, (low, high) = FAMILIES[self.family], _Basic.of(self).bounds
        named = dict(zip(family.arguments, self.arguments, strict=True))
        needed = {f"its {key}": named[key] for key in family.positive}
        return needed | ({"the gap from its low to its high": high - low} if low and high else {})

    def drawn(self, z: Any, parents: Mapping[str, Any]) -> tuple[Any, Any]:
        """The quantile that matches the standard normal quantile `z`, and its link."""
        basic = _Basic.of(self)
        ends = basic.low or number(-math.inf), basic.high or number(math.inf)
        low, high, *arguments = evaluating(*ends, *basic.arguments)(parents)
        x = quantile(basic.family, z, arguments, low, high)
        with np.errstate(all="ignore"):
            gaps = [
                sign * np.log(np.maximum(sign * (x - evaluate(bound, parents)), _TINY))
                for sign, bound in zip((1, -1), basic.bounds, strict=True)
                if bound is not None
            ]
        return evaluate(basic.unlogged(name("x")), {"x": x}), sum(gaps) if gaps else x

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class _Basic:
    """A prior as a normal, uniform, gamma or beta distribution, of the value or of its log.

    `low` and `high` are None where they cut nothing off.
    """

    family: str
    arguments: tuple[Expression, ...]
    low: Expression | None
    high: Expression | None
    is_logged: bool

    @staticmethod
    def of(prior: ConditionalPrior) -> _Basic:
        family, arguments, low, high = prior.family, prior.arguments, prior.low, prior.high
        if family == "lognormal":
            family, arguments = "normal", (apply("log", arguments[0]), arguments[1])
            low, high = (
                apply("log", apply("max", x, _TINY if names_in(x) else 0)) for x in (low, high)
            )
        elif family == "loguniform":
            family, arguments = "uniform", tuple(apply("log", x) for x in arguments)
        elif family == "halfnormal":
            family, arguments, low = "normal", (ZERO, *arguments), apply("max", low, 0)
        elif family == "exponential":
            family, arguments = "gamma", (ONE, 1 / arguments[0])
        least, most = _SUPPORTS.get(family, (-math.inf, math.inf))
        cuts_below = bool(names_in(low)) or low.value > least
        cuts_above = bool(names_in(high)) or high.value < most
        is_logged = prior.family in ("lognormal", "loguniform")
        return _Basic(
            family, arguments, low if cuts_below else None, high if cuts_above else None, is_logged
        )

    @property
    def bounds(self) -> tuple[Expression | None, Expression | None]:
        """The ends of the support, or None where it has none."""
        low, high = self.low, self.high
        if self.family == "uniform":
            return self.arguments[0], self.arguments[1]
        if self.family in _SUPPORTS:
            low = apply("max", low, 0) if low else ZERO
        if self.family == "beta":
            high = apply("min", high, 1) if high else ONE
        return low, high

    def unlogged(self, x: Expression) -> Expression:
        return apply("exp", x) if self.is_logged else x

    def _log_gaps(self, linked: Expression) -> tuple[Expression, Expression]:
        """The logs of the value's distances from the lower bound and from the upper."""
        low, high = self.bounds
        if low is None or high is None:
            return linked, -linked
        # No exponent is positive, and the slope is right at 0 too.
        is_negative = apply("less", linked, 0)
        nearer = apply("ifelse", is_negative, linked, -linked)
        further = apply("log", high - low) - apply("log1p", apply("exp", nearer))
        above_low = further + apply("ifelse", is_negative, linked, 0)
        return above_low, further - apply("ifelse", is_negative, 0, linked)

    def value(self, linked: Expression) -> Expression:
        (low, high), (above_low, below_high) = self.bounds, self._log_gaps(linked)
        if low is not None:
            return low + apply("exp", above_low)
        return linked if high is None else high - apply("exp", below_high)

    def log_density(self, linked: Expression) -> Expression:
        (low, high), (above_low, below_high) = self.bounds, self._log_gaps(linked)
        x, (a, b) = self.value(linked), self.arguments
        log_slope = (above_low if low else ZERO) + (below_high if high else ZERO)
        if low and high:
            log_slope -= apply("log", high - low)
        if self.family == "uniform":
            return log_slope - apply("log", b - a)
        log_x = apply("log", x) if self.low else above_low
        if self.family == "normal":
            z = (x - a) / b
            varying, constant = -0.5 * z * z, apply("log", b) + 0.5 * math.log(math.tau)
        elif self.family == "gamma":
            varying, constant = (a - 1) * log_x - b * x, apply("lgamma", a) - a * apply("log", b)
        else:
            log_rest = apply("log1p", -x) if self.high else below_high
            varying, constant = (a - 1) * log_x + (b - 1) * log_rest, log_beta(a, b)
        kept = log_mass(lambda bound: _TAILS[self.family](bound, a, b), self.low, self.high)
        return varying + log_slope - (constant + kept)

    def moments(self) -> tuple[Expression, Expression]:
        (a, b), is_whole = self.arguments, self.low is None and self.high is None
        if self.family == "uniform":
            return ZERO, number(math.pi / math.sqrt(3))
        if self.family == "normal":
            return (a, b) if is_whole else self._through_link(a, b)
        if self.family == "gamma":
            if is_whole:
                return _digamma(a) - apply("log", b), apply("sqrt", _trigamma(a))
            return self._through_link(a / b, apply("sqrt", a) / b)
        if is_whole:
            return _digamma(a) - _digamma(b), apply("sqrt", _trigamma(a) + _trigamma(b))
        return self._through_link(a / (a + b), apply("sqrt", a * b / (a + b + 1)) / (a + b))

    def _through_link(self, mean: Expression, sd: Expression) -> tuple[Expression, Expression]:
        """The delta method, with each distance from a bound kept positive as truncation does."""
        location = scale = ZERO
        for sign, bound in zip((1, -1), self.bounds, strict=True):
            if bound is not None:
                inside = ZERO if mean is bound else sign * (mean - bound) / sd
                distance = (inside + apply("sqrt", inside * inside + 1.12)) / 2
                location += sign * apply("log", distance * sd)
                scale += 1 / (distance * distance + 0.53)
        low, high = self.bounds
        if low and high:
            # Between bounds that are close beside the sd, the distribution is uniform.
            scale += 0.7 * sd * sd / (sd * sd + (high - low) * (high - low))
        return location, apply("sqrt", scale)


def _digamma(x: Expression) -> Expression:
    """The mean of the log of a gamma variate, to within 0.1."""
    return apply("log", x + 0.5) - 1 / x


def _trigamma(x: Expression) -> Expression:
    """The variance of the log of a gamma variate, to within 2%."""
    return 1 / (x + 0.5) + 1 / (x * x)

"""The log probability that an observation lies between two bounds, as a formula for the kernel."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from kermack.model.formulas.expressions import ZERO, Expression, apply

# The formula has terms for each count between the bounds.
WIDEST = 1000
_TAIL_DEGREE, _TAIL_SCALE = 18, 4.0
_NARROW = 0.01
# An sd below this is 0, and a count that is then missed has this probability (He et al. 2010).
_MISSED = 1e-18


def count_interval(
    log_mass: Callable[[Expression], Expression],
    ratio: Callable[[Expression], Expression],
    mean: Expression,
    lower: Expression,
    upper: Expression,
    width: int,
) -> Expression:
    """The log probability of a count between inclusive bounds at most `width` apart.

    `ratio(y)` is P(y + 1) / P(y).

    The masses are added outwards from the count nearest the mean, so that none overflows.
    """
    nearest = apply("min", apply("max", apply("floor", mean), lower), upper)
    above = below = ZERO
    for step in range(width, 0, -1):
        up, down = nearest + (step - 1), nearest - step
        above = apply("ifelse", apply("less", up, upper), (1 + above) * ratio(up), 0)
        below = apply("ifelse", apply("at_most", lower, down), (1 + below) / ratio(down), 0)
    return log_mass(nearest) + apply("log1p", above + below)


def normal_interval(lower: Expression, upper: Expression) -> Expression:
    """The log probability of a standard normal interval, which may start at minus infinity."""
    # Mirrored into the lower tail, where probabilities keep their digits.
    is_low = apply("less", lower, -upper)
    low, high = apply("ifelse", is_low, lower, -upper), apply("ifelse", is_low, upper, -lower)
    whole = _log_cdf(high)
    return whole + apply("log", -apply("expm1", _log_cdf(low) - whole))


def rounded_interval(
    lower: Expression, upper: Expression, mean: Expression, sd: Expression
) -> Expression:
    """The log probability that a normal value rounds to a count between inclusive bounds.

    The count 0 takes all the mass below 0.5.
    """
    has_floor = apply("at_most", 0.5, lower)
    low = apply("ifelse", has_floor, (lower - 0.5 - mean) / sd, -math.inf)
    high, width = (upper + 0.5 - mean) / sd, (upper - lower + 1) / sd
    # Two tails that are nearly equal leave no digits in their difference.
    middle = high - 0.5 * width
    is_narrow = has_floor * apply("less", width * (1 + apply("abs", middle)), _NARROW)
    narrow = apply("log", width / math.sqrt(math.tau)) - 0.5 * middle * middle
    narrow += width * width * (middle * middle - 1) / 24
    spread = apply("ifelse", is_narrow, narrow, normal_interval(low, high))
    spread = apply("ifelse", apply("less", -math.inf, spread), spread, -0.5 * middle * middle)
    inside = apply("less", mean, upper + 0.5) * (1 - has_floor * apply("less", mean, lower - 0.5))
    certain = apply("ifelse", inside, 0, math.log(_MISSED))
    return apply("ifelse", apply("at_most", sd, _MISSED), certain, spread)


def _log_cdf(z: Expression) -> Expression:
    # Unlike abs, this has the right derivative at 0.
    share = _TAIL_SCALE / (_TAIL_SCALE + apply("ifelse", apply("less", z, 0), -z, z))
    series = ZERO
    for coefficient in _tail_coefficients():
        series = series * (2 * share - 1) + coefficient
    tail = apply("log", share) + series - 0.5 * z * z
    return apply("ifelse", apply("less", z, 0), tail, apply("log1p", -apply("exp", tail)))


@cache
def _tail_coefficients() -> list[float]:
    """A polynomial, highest power first, for the smooth part of the log of the normal tail."""
    from scipy.special import erfcx

    def smooth_part(x: np.ndarray) -> np.ndarray:
        share = (x + 1) / 2
        return np.log(erfcx(_TAIL_SCALE * (1 / share - 1) / np.sqrt(2)) / 2 / share)

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(smooth_part, _TAIL_DEGREE))[::-1].tolist()  # type: ignore[type-var, arg-type]

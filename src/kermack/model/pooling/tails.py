"""The log probability that a truncated prior keeps, as a formula of its arguments.

The incomplete gamma and beta functions are continued fractions cut at a fixed depth (NIST Digital
Library of Mathematical Functions, 8.9 and 8.17.22), so that they can be differentiated.
"""

import math
from collections.abc import Callable

from kermack.model.formulas.expressions import ONE, ZERO, Expression, apply, number
from kermack.model.intervals import _log_cdf

# The logs of the probabilities below a value and above it.
Tails = tuple[Expression, Expression]

# Enough for eight digits with shapes of up to a thousand.
_DEPTH = 50
_TINY = 1e-300


def log_mass(
    tails: Callable[[Expression], Tails], low: Expression | None, high: Expression | None
) -> Expression:
    """The log probability between two bounds, either of which may be absent."""
    if low is None:
        return ZERO if high is None else tails(high)[0]
    if high is None:
        return tails(low)[1]
    (below_low, above_low), (below_high, above_high) = tails(low), tails(high)
    # The difference is taken in the smaller tail, where probabilities keep their digits.
    from_below = apply("less", below_high, above_low)
    whole = apply("ifelse", from_below, below_high, above_low)
    part = apply("ifelse", from_below, below_low, above_high)
    return whole + apply("log", -apply("expm1", part - whole))


def normal_tails(x: Expression, mean: Expression, sd: Expression) -> Tails:
    if x is mean:
        return number(math.log(0.5)), number(math.log(0.5))
    return _log_cdf((x - mean) / sd), _log_cdf((mean - x) / sd)


def gamma_tails(x: Expression, shape: Expression, rate: Expression) -> Tails:
    x, turn = apply("max", x * rate, _TINY), shape + 1
    # Each fraction is given only values at which it converges, even where it is not chosen.
    small, large = apply("min", x, turn), apply("max", x, turn)
    lower, upper = shape + 2 * _DEPTH, large + (2 * _DEPTH + 1) - shape
    for n in range(_DEPTH, 0, -1):
        lower = shape + (2 * n - 1) + n * small / lower
        lower = shape + (2 * n - 2) - (shape + (n - 1)) * small / lower
        upper = large + (2 * n - 1) - shape - n * (n - shape) / upper
    is_below = apply("less", x, turn)
    fraction = apply("ifelse", is_below, lower, upper)
    tail = shape * apply("log", x) - x - apply("lgamma", shape) - apply("log", fraction)
    return _with_complement(tail, is_below)


def beta_tails(x: Expression, a: Expression, b: Expression) -> Tails:
    is_below = apply("less", x, (a + 1) / (a + b + 2))
    x = apply("max", apply("ifelse", is_below, x, 1 - x), _TINY)
    a, b = apply("ifelse", is_below, a, b), apply("ifelse", is_below, b, a)
    fraction = ONE
    for n in range(_DEPTH, 0, -1):
        odd = a + (2 * n - 1)
        fraction = 1 + n * (b - n) * x / (odd * (odd + 1) * fraction)
        fraction = 1 - (a + (n - 1)) * (a + b + (n - 1)) * x / ((odd - 1) * odd * fraction)
    front = a * apply("log", x) + b * apply("log1p", -x) - log_beta(a, b)
    return _with_complement(front - apply("log", a * fraction), is_below)


def log_beta(a: Expression, b: Expression) -> Expression:
    return apply("lgamma", a) + apply("lgamma", b) - apply("lgamma", a + b)


def _with_complement(tail: Expression, is_below: Expression) -> Tails:
    rest = apply("log", -apply("expm1", tail))
    return apply("ifelse", is_below, tail, rest), apply("ifelse", is_below, rest, tail)

"""One quantile of the binomial distribution, in double precision."""

import math
from typing import Any

from kermack.engine.kernels.compiling import inlined, routine

# The variance from which the error bound of `expansion` holds.
EXPANSION_FROM = 10.0
_NEGLIGIBLE = 2.0**-56


@inlined
def expansion(z: Any, p: Any, sd: Any) -> tuple[Any, Any]:
    """How far above the mean the quantile lies before it is rounded down, and an error bound.

    `z` is the normal quantile. The arguments are numbers, or packs of singles. The series is of
    Cornish and Fisher's kind, corrected for whole counts. The bound is measured: it is over 1.5
    times the greatest error on a grid of n, p and every count.
    """
    square, inverse, skew, pq = z * z, 1.0 / sd, 1.0 - 2.0 * p, p - p * p
    first = skew * (square * (1 / 6) - 1 / 6) + 0.5
    second = z * (pq * (7 / 36) - 1 / 36 - square * (pq * (1 / 36) + 1 / 72))
    third = skew * (pq + 2.0) * ((square * (3 / 1620) + 7 / 1620) * square - 16 / 1620)
    error = (square * square * (square * 0.0015) + 0.03) * (inverse * inverse * inverse)
    return (third * inverse + second) * inverse + first + sd * z, error


@inlined
def _normal_quantile(u: float) -> float:
    """Formula 26.2.23 of Abramowitz and Stegun, corrected by a Taylor series."""
    tail = min(u, 1.0 - u)
    t = math.sqrt(-2.0 * math.log(tail))
    above = (0.010328 * t + 0.802853) * t + 2.515517
    z = above / (((0.001308 * t + 0.189269) * t + 1.432788) * t + 1.0) - t
    d = (tail - 0.5 * math.erfc(-z * 0.5**0.5)) * math.exp(0.5 * z * z) * (2 * math.pi) ** 0.5
    z += d * (1.0 + d * (z / 2 + d * ((1 + 2 * z * z) / 6 + d * z * (7 + 6 * z * z) / 24)))
    return z if u < 0.5 else -z


@inlined
def _beyond(room: float, count: float, odds: float) -> float:
    """The chance of more successes than `count`, over that of `count`. `room` is the failures."""
    total, term = 0.0, 1.0
    while room > 0.0 and term > total * _NEGLIGIBLE:
        count += 1.0
        term *= odds * room / count
        total += term
        room -= 1.0
    return total


@routine
def quantile(n: float, p: float, u: float) -> float:
    """The least count whose cumulative probability reaches u, for p up to one half."""
    mean = n * p
    variance = mean * (1.0 - p)
    # A run that has failed goes on with any numbers at all.
    if not (p > 0.0 and 0.0 < variance < math.inf):
        return 0.0
    count = mean // 1.0
    if variance >= 1.0:
        offset, error = expansion(_normal_quantile(u), p, math.sqrt(variance))
        offset += mean - count
        count = min(max(count + offset // 1.0, 0.0), n // 1.0)
        if variance >= EXPANSION_FROM and (offset - error) // 1.0 == (offset + error) // 1.0:
            return count
    # The masses are added up relative to that of the count, and the nearer tail is compared.
    odds, moved = p / (1.0 - p), 0.0
    while True:
        below, above = _beyond(count, n - count, 1.0 / odds), _beyond(n - count, count, odds)
        total = below + 1.0 + above
        if u < 0.5:
            too_high, too_low = below >= u * total, below + 1.0 < u * total
        else:
            too_high, too_low = above + 1.0 <= (1.0 - u) * total, above > (1.0 - u) * total
        move = -1.0 if too_high else 1.0 if too_low else 0.0
        # Only rounding could call for a step back.
        if move == 0.0 or move == -moved:
            return min(count, n)
        count, moved = count + move, move

"""Exponentials and logarithms of packs, as polynomials good to about one part in 1e15.

The compiler traces these same functions into machine code, so that both back ends round alike.
There `any_of` is always true: a branch on it may save work, but must not change a result.
"""

import math

from kermack.engine.kernels.compiling import inlined
from kermack.engine.kernels.simd import Pack, any_of, bits_of, broadcast, fma, from_bits, where

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_LOG2_E = 1.4426950408889634
# Adding this rounds to a whole number and leaves that number in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_TINY, _HUGE = 2.0**-1000, 2.0**1000
_EXP_TERMS = tuple(1 / math.factorial(k) for k in range(13, 1, -1))
_ATANH_TERMS = tuple(2 / k for k in range(21, 1, -2))
HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
# The asymptotic series, from the Bernoulli numbers, hold from here. Smaller arguments are raised.
_SHIFT = 8
_BERNOULLI = {14: 7 / 6, 12: -691 / 2730, 10: 5 / 66, 8: -1 / 30, 6: 1 / 42, 4: -1 / 30, 2: 1 / 6}
_LGAMMA_TERMS = tuple(b / (n * (n - 1)) for n, b in _BERNOULLI.items())
_DIGAMMA_TERMS = tuple(b / n for n, b in _BERNOULLI.items())
STIRLING_FROM = 16


@inlined
def _exp_parts(x: Pack) -> tuple[Pack, Pack]:
    """A power of two, and the small part such that exp(x) = power * (1 + part)."""
    shifted = fma(x, _LOG2_E, _ROUNDER)
    twos = shifted - _ROUNDER
    rest = fma(twos, -_LN2_LOW, fma(twos, -_LN2_HIGH, x))
    square = rest * rest
    odd, even = broadcast(_EXP_TERMS[0]), broadcast(_EXP_TERMS[1])
    for k in range(2, len(_EXP_TERMS), 2):
        odd, even = fma(odd, square, _EXP_TERMS[k]), fma(even, square, _EXP_TERMS[k + 1])
    return from_bits((bits_of(shifted) + 1023) << 52), fma(fma(odd, rest, even), square, rest)


@inlined
def exp_in_range(x: Pack) -> Pack:
    """exp(x), for x from -708 to 709 only."""
    power, part = _exp_parts(x)
    return fma(power, part, power)


@inlined
def exp(x: Pack) -> Pack:
    return where(x < -708.0, 0.0, where(x > 709.0, math.inf, exp_in_range(x)))


@inlined
def expm1(x: Pack) -> Pack:
    power, part = _exp_parts(x)
    return where(x < -708.0, -1.0, where(x > 709.0, math.inf, fma(power, part, power - 1.0)))


@inlined
def twice_atanh(s: Pack) -> Pack:
    """log((1 + s) / (1 - s)), for s within 0.2 of zero."""
    square = s * s
    fourth = square * square
    odd, even = broadcast(_ATANH_TERMS[0]), broadcast(_ATANH_TERMS[1])
    for k in range(2, len(_ATANH_TERMS), 2):
        odd, even = fma(odd, fourth, _ATANH_TERMS[k]), fma(even, fourth, _ATANH_TERMS[k + 1])
    return fma(fma(odd, square, even), square * s, s + s)


@inlined
def log_ratio(a: Pack, b: Pack) -> Pack:
    """log(a / b) of ordinary positive numbers, in one division, keeping its digits near 0."""
    biased = (bits_of(a) - bits_of(b) + ((2048 << 52) - (1 << 64) + (1 << 51))) >> 52
    scaled = from_bits(bits_of(a) - ((biased - 2048) << 52))
    twos = from_bits(biased + bits_of(_ROUNDER)) - (_ROUNDER + 2048)
    return fma(twos, _LN2_HIGH + _LN2_LOW, twice_atanh((scaled - b) / (scaled + b)))


@inlined
def log(x: Pack) -> Pack:
    tiny = x < _TINY
    ordinary = log_ratio(where(tiny, x * 2.0**100, x), where(tiny, 2.0**100, 1.0))
    edge = where(x == 0.0, -math.inf, where(x > 0.0, x, math.nan))
    return where((x > 0.0) & (x < math.inf), ordinary, edge)


@inlined
def log1p(x: Pack) -> Pack:
    rounded = 1.0 + x
    lost = (x - (rounded - 1.0)) / rounded
    return log(rounded) + where((rounded > 0.0) & (rounded < _HUGE), lost, 0.0)


@inlined
def stirling_tail(inverse: Pack) -> Pack:
    """What Stirling's formula leaves out of lgamma(x), given 1 / x, for large x."""
    square = inverse * inverse
    series = fma(fma(square, 1 / 1188, -1 / 1680), square, 1 / 1260)
    return fma(fma(series, square, -1 / 360), square, 1 / 12) * inverse


@inlined
def _polynomial(x: Pack, terms: tuple[float, ...]) -> Pack:
    value = broadcast(terms[0])
    for k in range(1, len(terms)):
        value = fma(value, x, terms[k])
    return value


@inlined
def lgamma(x: Pack) -> Pack:
    """The logarithm of the gamma function; not a number unless x is positive."""
    x = where(x > 0.0, x, math.nan)
    low = x < _SHIFT
    raised = where(low, x + _SHIFT, x)
    inverse = 1.0 / raised
    value = fma(raised - 0.5, log(raised), HALF_LOG_2PI - raised)
    value = fma(_polynomial(inverse * inverse, _LGAMMA_TERMS), inverse, value)
    if not any_of(low):
        return value
    product = x
    for k in range(1, _SHIFT):
        product = product * (x + k)
    return value - log(where(low, product, 1.0))


@inlined
def digamma(x: Pack) -> Pack:
    """The derivative of `lgamma`."""
    x = where(x > 0.0, x, math.nan)
    low, product, slope = x < _SHIFT, x, broadcast(1.0)
    for k in range(1, _SHIFT):
        product, slope = product * (x + k), fma(slope, x + k, product)
    raised = where(low, x + _SHIFT, x)
    inverse = 1.0 / raised
    series = fma(_polynomial(inverse * inverse, _DIGAMMA_TERMS), inverse, 0.5) * inverse
    return log(raised) - series - where(low, slope / product, 0.0)

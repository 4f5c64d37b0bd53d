"""Exact gamma draws, by the rejection method of Marsaglia and Tsang (2000)."""

import math

from kermack.engine.kernels.compiling import inlined
from kermack.engine.kernels.functions import exp, log1p, log_ratio
from kermack.engine.kernels.rng import GOLDEN, mix, uniform
from kermack.engine.kernels.simd import Pack, any_of, broadcast, fma, negated, sqrt, where

_SINE_TERMS = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(21, 0, -2))


@inlined
def _log_uniform(key: Pack) -> Pack:
    return log_ratio(uniform(key), broadcast(1.0))


@inlined
def _normal(key: Pack) -> Pack:
    """A standard normal draw by Box and Muller's method, from this key and the next."""
    angle, series = (uniform(key + GOLDEN) - 0.5) * math.pi, broadcast(0.0)
    for k in range(len(_SINE_TERMS)):
        series = fma(series, angle * angle, _SINE_TERMS[k])
    return sqrt(-2.0 * _log_uniform(key)) * series * angle


@inlined
def gamma(shape: Pack, key: Pack) -> Pack:
    """A draw from Gamma(shape, 1), which depends on the lane's own shape and key alone.

    A shape of 0 or infinity gives itself, and a negative one gives not a number.
    """
    # A draw takes many keys in a row. Hashing keeps them apart from those after the caller's.
    first = key = mix(key)
    ordinary, small = (shape > 0.0) & (shape < math.inf), shape < 1.0
    d = where(small, shape + 1.0, shape) - 1 / 3
    c = 1 / 3 / sqrt(d)
    draw, waiting = where(shape >= 0.0, shape, math.nan), ordinary
    while any_of(waiting):
        t = c * _normal(key + GOLDEN)
        key = key + GOLDEN + GOLDEN + GOLDEN
        # The paper's bound, arranged so that nothing of the size of the shape cancels.
        bound = 3.0 * (log1p(t) - t + t * t * fma(t, -1 / 3, 0.5)) * d
        accepted = waiting & (t > -1.0) & (_log_uniform(key) < bound)
        draw = where(accepted, d * (1.0 + t) * (1.0 + t) * (1.0 + t), draw)
        waiting = waiting & negated(accepted)
    if any_of(ordinary & small):
        draw = where(ordinary & small, draw * exp(_log_uniform(first) / shape), draw)
    return draw

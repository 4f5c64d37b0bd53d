"""Exact binomial draws, a block of lanes at a time.

A draw is the binomial quantile of one uniform number. It is estimated in single precision, with a
bound on the error: by adding up masses where the variance is small, and else by a series around
the normal quantile. The few lanes in which the error could change the count wait in a queue, to
be settled in double precision. So the estimates decide how long a draw takes, but not what it is.

The work is cut into short loops that pass their results through memory. A processor overlaps the
turns of a short loop, but in one long loop it waits for each chain of arithmetic to end.
"""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from kermack.engine.kernels.binomial_quantile import EXPANSION_FROM, expansion, quantile
from kermack.engine.kernels.compiling import inlined, routine
from kermack.engine.kernels.rng import rough_uniform, uniform
from kermack.engine.kernels.simd import (
    WIDTH,
    Pack,
    absolute,
    any_of,
    bits_of,
    compress_store,
    double,
    floor,
    fma,
    lane_numbers,
    load,
    load_singles,
    negated,
    popcount,
    power_of_two,
    single,
    sqrt,
    store,
    where,
)

QUEUE_LENGTH = 1024
# A queue is four columns, then scratch. The odd stride keeps them apart in the cache.
_STRIDE = QUEUE_LENGTH + 3 * WIDTH
_TRIALS, _PROBABILITY, _UNIFORM, _TARGET = range(0, 4 * _STRIDE, _STRIDE)
_U, _P, _RARER, _MEAN, _VARIANCE, _Z = range(4 * _STRIDE, 10 * _STRIDE, _STRIDE)
_MASS, _COUNT, _MARGIN, QUEUE_SIZE = range(10 * _STRIDE, 14 * _STRIDE, _STRIDE)

# A uniform number that is nearer than this to 0 or 1 has too few digits for the normal quantile.
_LEAST_TAIL = 2.0**-14
# Bounds on rounding in single precision. That of the series is for each standard deviation: the
# normal quantile errs by 2e-6 for the bits that u lacks and 1e-6 itself, and the rest by 1.5e-6.
# That of the sum of masses is for each unit of the mean, which brings some 20 roundings of 6e-8.
_SERIES_ROUNDING, _SUM_ROUNDING = 6e-6, 2e-6
_LOG2_E = 1 / math.log(2)
_INVERSES = 1 / np.arange(1, 65, dtype=np.float32)
_EXP_TERMS = tuple(math.log(2) ** k / math.factorial(k) for k in range(7, -1, -1))
_ATANH_TERMS = tuple(2 / k for k in range(13, 0, -2))


def _fit_normal_terms() -> tuple[float, ...]:
    """The normal quantile over 2u - 1, as a polynomial in 1 - (4u(1 - u))^(1/8)."""
    gaps = (np.polynomial.chebyshev.chebpts1(10) + 1) / 2 * (1 - (4 * _LEAST_TAIL) ** 0.125)
    centred = np.sqrt(1 - (1 - gaps) ** 8)
    ratios = [NormalDist().inv_cdf((1 + x) / 2) / x for x in centred]
    return tuple(np.linalg.solve(np.vander(gaps), ratios).tolist())


_NORMAL_TERMS = _fit_normal_terms()


@inlined
def _polynomial(terms: tuple[float, ...], x: Pack) -> Pack:
    value = x * terms[0] + terms[1]
    for k in range(2, len(terms)):
        value = value * x + terms[k]
    return value


@inlined
def _least(a: Pack, b: Pack) -> Pack:
    """The smaller number, or b if either is not a number."""
    return where(a < b, a, b)


@inlined
def _normal_quantile(u: Pack) -> Pack:
    """The normal quantile of a `rough_uniform`. Square roots cost less than a logarithm."""
    tail = absolute(u)
    gap = 1.0 - sqrt(sqrt(sqrt(tail * (4.0 - 4.0 * tail))))
    return _polynomial(_NORMAL_TERMS, gap) * (u + u + where(u < 0.0, single(1.0), -1.0))


@inlined
def _expand(memory: Any, lanes: int, trials: int, probabilities: int, scratch: Any) -> None:
    """Estimates the counts of large variance."""
    for i in range(0, lanes, WIDTH):
        store(scratch, _Z + i, _normal_quantile(load_singles(scratch, _U + i)))
    for i in range(0, lanes, WIDTH):
        sd = sqrt(load_singles(scratch, _VARIANCE + i))
        offset, error = expansion(load_singles(scratch, _Z + i), load_singles(scratch, _P + i), sd)
        tail = absolute(load_singles(scratch, _U + i)) - _LEAST_TAIL
        store(scratch, _Z + i, offset)
        store(scratch, _MARGIN + i, where(tail > 0.0, 0.5 - sd * _SERIES_ROUNDING - error, 0.0))
    for i in range(0, lanes, WIDTH):
        mean = load(memory, trials + i) * load(memory, probabilities + i)
        real = mean + double(load_singles(scratch, _Z + i))
        # Among very many trials, even a double rounds the mean.
        from_middle = single(fma(mean, 2.0**-51, absolute(real - floor(real) - 0.5)))
        store(scratch, _COUNT + i, floor(real))
        store(scratch, _MARGIN + i, load_singles(scratch, _MARGIN + i) - from_middle)


@inlined
def _first_masses(lanes: int, scratch: Any) -> None:
    """The chance that the rarer outcome never happens."""
    for i in range(0, lanes, WIDTH):
        p = load_singles(scratch, _RARER + i)
        inverse = 1.0 / (2.0 - p)
        series = _polynomial(_ATANH_TERMS, (p * inverse) * (p * inverse))
        store(scratch, _MASS + i, series * (load_singles(scratch, _MEAN + i) * -_LOG2_E * inverse))
    for i in range(0, lanes, WIDTH):
        twos = load_singles(scratch, _MASS + i)
        whole = floor(twos + 0.5)
        store(scratch, _MASS + i, power_of_two(whole) * _polynomial(_EXP_TERMS, twos - whole))


@inlined
def _add_masses(memory: Any, lanes: int, trials: int, scratch: Any) -> None:
    """Estimates the counts of small variance."""
    for i in range(0, lanes, WIDTH):
        small = load_singles(scratch, _VARIANCE + i) < EXPANSION_FROM
        if not any_of(small):
            continue
        mean, p = load_singles(scratch, _MEAN + i), load_singles(scratch, _RARER + i)
        u, mass = load_singles(scratch, _U + i), load_singles(scratch, _MASS + i)
        mirrored = load_singles(scratch, _P + i) > 0.5
        left = where(mirrored, 1.0 - (u - floor(u)), u - floor(u)) - mass
        error, inverse = mean * _SUM_ROUNDING + _SUM_ROUNDING, 1.0 / (1.0 - p)
        top, odds = (mean + p) * inverse, p * inverse
        count, nearest = single(0.0), absolute(left)
        for k in range(0, len(_INVERSES), 4):
            if not any_of(left > error):
                break
            for ahead in range(4):
                count = count + where(left > 0.0, single(1.0), 0.0)
                mass = mass * (top * _INVERSES[k + ahead] - odds)
                left = left - mass
                nearest = _least(nearest, absolute(left))
        n, margin = load(memory, trials + i), nearest - error
        drawn = _least(n, double(count))
        if any_of(mirrored):
            drawn = where(mirrored, n - drawn, drawn)
        if any_of(negated(small)):
            drawn = where(small, drawn, load(scratch, _COUNT + i))
            margin = where(small, margin, load_singles(scratch, _MARGIN + i))
        store(scratch, _COUNT + i, drawn)
        store(scratch, _MARGIN + i, margin)


@inlined
def start_draws(
    memory: Any,
    lanes: int,
    target: int,
    trials: int,
    probabilities: int,
    keys: int,
    flow_key: Pack,
    queue: Any,
    length: int,
) -> int:
    """Draws `lanes` counts into `memory[target:]` and returns the new length of the queue.

    The draws are final only after `finish_draws`. The queue needs room for all the lanes.
    """
    for i in range(0, lanes, WIDTH):
        store(queue, _U + i, rough_uniform(bits_of(load(memory, keys + i)) + flow_key))
    some_small = some_large = False
    for i in range(0, lanes, WIDTH):
        probability = load(memory, probabilities + i)
        n, p, q = single(load(memory, trials + i)), single(probability), single(1.0 - probability)
        variance, rarer = n * p * q, _least(p, q)
        small = variance < EXPANSION_FROM
        some_small |= any_of(small)
        some_large |= any_of(negated(small))
        store(queue, _P + i, p)
        store(queue, _VARIANCE + i, variance)
        # In other lanes the sum of masses is to end at once.
        summed = small & (n > 0.0) & (rarer > 0.0)
        store(queue, _RARER + i, where(summed, rarer, 0.0))
        store(queue, _MEAN + i, where(summed, n * rarer, 0.0))
    if some_large:
        _expand(memory, lanes, trials, probabilities, queue)
    if some_small:
        _first_masses(lanes, queue)
        _add_masses(memory, lanes, trials, queue)
    for i in range(0, lanes, WIDTH):
        wait = negated(load_singles(queue, _MARGIN + i) > 0.0)
        if any_of(wait):
            u = uniform(bits_of(load(memory, keys + i)) + flow_key)
            compress_store(queue, _TRIALS + length, wait, load(memory, trials + i))
            compress_store(queue, _PROBABILITY + length, wait, load(memory, probabilities + i))
            compress_store(queue, _UNIFORM + length, wait, u)
            compress_store(queue, _TARGET + length, wait, lane_numbers() + (target + i))
            length += popcount(wait)
        store(memory, target + i, load(queue, _COUNT + i))
    return length


@routine
def finish_draws(memory: Any, queue: Any, length: int) -> None:
    """Settles the waiting lanes in double precision."""
    for at in range(length):
        n, p, u = queue[_TRIALS + at], queue[_PROBABILITY + at], queue[_UNIFORM + at]
        count = n - quantile(n, 1.0 - p, 1.0 - u) if p > 0.5 else quantile(n, p, u)
        memory[int(queue[_TARGET + at])] = count

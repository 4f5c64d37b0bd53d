"""Counter-based random numbers: each is a hash of the seed, the run, the step and the flow.

No generator has a state, so a draw depends neither on threads nor on the runs beside it.
The hash is the output function of SplitMix64 (Steele, Lea and Flood 2014).
"""

from kermack.engine.kernels.compiling import inlined
from kermack.engine.kernels.simd import Pack, bits_of, from_bits, signed_top

_FIRST = 0xBF58476D1CE4E5B9 - (1 << 64)
_SECOND = 0x94D049BB133111EB - (1 << 64)
GOLDEN = 0x9E3779B97F4A7C15 - (1 << 64)


@inlined
def _scramble(bits: Pack) -> Pack:
    """The hash without its last step, which leaves the first 31 bits as they are."""
    bits = (bits ^ (bits >> 30)) * _FIRST
    return (bits ^ (bits >> 27)) * _SECOND


@inlined
def mix(bits: Pack) -> Pack:
    bits = _scramble(bits)
    return bits ^ (bits >> 31)


@inlined
def subkey(key: Pack, counter: Pack) -> Pack:
    """A key of its own for each value of a counter, which is given as a float."""
    return mix(mix(bits_of(counter) + GOLDEN) + key)


@inlined
def uniform(key: Pack) -> Pack:
    """A uniform random number strictly between 0 and 1, on a grid of 2^-52.

    The key after this one is `key + GOLDEN`.
    """
    return from_bits((mix(key) >> 12) | bits_of(1.0)) - (1.0 - 2.0**-53)


@inlined
def rough_uniform(key: Pack) -> Pack:
    """`uniform` to within 2^-31, as singles: u below one half, and u - 1 above it.

    So both tails keep their digits.
    """
    return signed_top(_scramble(key)) * 2.0**-32

"""Gamma white noise on a rate (Bretó et al. 2009), as a part of a formula.

Its arguments are its intensity and a number that tells it from other noise. Its value is 1 except
in a stochastic step, which draws each distinct part once.
"""

import hashlib
from collections.abc import Callable

from kermack.model.formulas.expressions import NOISE, ONE, Expression, number, rewriting, walk

Rewrite = Callable[[Expression], Expression]


def noise(sd: Expression, identity: float) -> Expression:
    """A negative `identity` marks noise that all groups share."""
    return Expression(NOISE, (sd, number(identity)))


def noise_in(*roots: Expression) -> list[Expression]:
    return [node for node in walk(*roots) if node.operation == NOISE]


def silencing() -> Rewrite:
    """Puts the mean of any noise in its place."""
    return _rewriting_noise(lambda sd, identity: ONE)


def placing(where: str, unit: float, *, shared: bool) -> Rewrite:
    """Makes the noise of one line of a study its own, with time in days instead of `unit` days."""
    sign = -1 if shared else 1
    return _rewriting_noise(lambda sd, at: noise(sd * unit**0.5, sign * _identity(at, where)))


def separating(label: str, *, even_shared: bool = False) -> Rewrite:
    """Makes noise independent of that in the copies of a formula that have another `label`."""

    def separate(sd: Expression, identity: float) -> Expression:
        return noise(sd, _identity(identity, label) if identity > 0 or even_shared else identity)

    return _rewriting_noise(separate)


def _rewriting_noise(rule: Callable[[Expression, float], Expression]) -> Rewrite:
    return rewriting(
        lambda x: rule(x.arguments[0], x.arguments[1].value) if x.operation == NOISE else x
    )


def _identity(*parts: object) -> float:
    return 1.0 + int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:6])

"""Gamma and lognormal waiting times as chains of exponential stages (phase-type distributions).

A gamma of shape n + f is n equal stages and then a gamma of shape f, below 1. That remainder is a
mixture of exponentials, whose scales have the distribution beta(f, 1 - f). Gaussian quadrature
of the mixture leaves one to three further stages, and keeps the mean and the variance exact.
Every rate is a formula, so the mean and the sd can be estimated.
"""

import math
from dataclasses import dataclass

from kermack.model.formulas.expressions import NAN, ONE, ZERO, Expression, apply, number, total

# From this shape on, the remainder matters so little that one stage will do for it.
_COARSE_FROM = 9
_NEWTON_STEPS = 6
# Any shape short of the next whole number needs no further stage, so the limit lies just below it.
SHORT_OF_WHOLE = 1e-6


@dataclass(frozen=True)
class Stage:
    """An exponential stage: its mean length, and the chance of going on to the next."""

    mean: Expression
    goes_on: Expression


@dataclass(frozen=True)
class Chain:
    """Stages in a row, which can be left after any of them (a Coxian distribution).

    `entered` is the chance that the chain is not skipped. `scale` is the mean of a full stage.
    """

    entered: Expression
    stages: list[Stage]
    scale: Expression


@dataclass(frozen=True)
class Waiting:
    """A waiting time. Its shape, (mean / sd)², is seldom below `lowest`, and cut at `highest`."""

    mean: Expression
    sd: Expression
    lowest: float
    highest: float

    @property
    def shape(self) -> Expression:
        ratio = self.mean / self.sd
        shape = apply("min", ratio * ratio, self.highest)
        return apply("ifelse", apply("less", self.sd, 0), NAN, shape)


def shape_and_limit(node: Expression) -> tuple[Expression, float] | None:
    """The shape that is asked for, and the highest allowed, if this part of a rate limits one."""
    if node.operation != "min" or node.arguments[1].operation != "number":
        return None
    shape, limit = node.arguments[0], node.arguments[1].value
    return (shape, limit) if math.isclose(-limit % 1, SHORT_OF_WHOLE, rel_tol=1e-3) else None


def gamma(waiting: Waiting) -> list[Chain]:
    """The one chain of a gamma distribution."""
    shape = waiting.shape
    return [_chain(shape, waiting.mean / shape, waiting.lowest, waiting.highest, may_skip=False)]


def lognormal(waiting: Waiting) -> list[Chain]:
    """Two gamma distributions in a row, a narrow and a wide one, that add up to a lognormal.

    The mean and the variance are exact. The two scales were chosen by least maximum error of the
    distribution function, for an sd from 0.1 to 3 times the mean.
    """

    def parts(shape: Expression) -> list[tuple[Expression, Expression]]:
        short, long = 0.47 / (1 + 0.55 / apply("sqrt", shape) + 0.28 / shape), number(1.95)
        shares = (long - 1) / (long - short), (1 - short) / (long - short)
        return [
            (shape * share / scale, waiting.mean / shape * scale)
            for share, scale in zip(shares, (short, long), strict=True)
        ]

    ends = (parts(number(max(x, 1e-9))) for x in (waiting.lowest, waiting.highest))
    return [
        _chain(shape, scale, low.value, high.value, may_skip=i > 0)
        for i, ((shape, scale), (low, _), (high, _)) in enumerate(
            zip(parts(waiting.shape), *ends, strict=True)
        )
    ]


def _chain(
    shape: Expression, scale: Expression, lowest: float, highest: float, may_skip: bool
) -> Chain:
    whole = apply("floor", shape)
    needed, remainder = _remainder(shape - whole, lowest < _COARSE_FROM)
    stages = []
    for position in range(1, math.floor(highest + 1e-9) + len(remainder) + 1):
        mean, goes_on = ONE, apply("less", position, whole)
        for offset, stage in enumerate([Stage(ONE, needed), *remainder]):
            is_here = apply("equal", position - offset, whole)
            mean = _chosen(is_here, stage.mean, mean)
            goes_on = _chosen(is_here, stage.goes_on, goes_on)
        stages.append(Stage(mean, goes_on))
    if may_skip:
        return _scaled(_chosen(whole, ONE, needed), stages, scale)
    wide = _below_one(apply("min", shape, 1))
    stages += [Stage(ONE, ZERO)] * (len(wide) - len(stages))
    for i, (usual, other) in enumerate(zip(stages, wide, strict=False)):
        mean = _chosen(whole, usual.mean, other.mean)
        stages[i] = Stage(mean, _chosen(whole, usual.goes_on, other.goes_on))
    return _scaled(ONE, stages, scale)


def _scaled(entered: Expression, stages: list[Stage], scale: Expression) -> Chain:
    stages = [*stages[:-1], Stage(stages[-1].mean, ZERO)]
    return Chain(entered, [Stage(x.mean * scale, x.goes_on) for x in stages], scale)


def _chosen(test: Expression, met: Expression, unmet: Expression) -> Expression:
    if test.operation == "number":
        return met if test.value else unmet
    return met if met is unmet else apply("ifelse", test, met, unmet)


def _remainder(shape: Expression, fine: bool) -> tuple[Expression, list[Stage]]:
    """A gamma of shape below 1 and scale 1: the chance that it takes any time, and its stages.

    This is Gauss-Radau quadrature with a node at 0, which keeps the other stages from growing
    short as the shape nears 0. It matches two moments, or four if it is `fine`.
    """
    centre = (1 + shape) / 2
    if not fine:
        return shape / centre, [Stage(centre, ZERO)]
    reach = apply("sqrt", 1 / 12 - shape * shape / 48)
    short, long = centre - shape / 4 - reach, centre - shape / 4 + reach
    weights = (long - centre) / (2 * reach * short), (centre - short) / (2 * reach * long)
    goes_on = weights[1] / total(weights) * (1 - short / long)
    return apply("min", shape * total(weights), 1), [Stage(short, goes_on), Stage(long, ZERO)]


def _below_one(shape: Expression) -> list[Stage]:
    """A gamma of shape below 1 and scale 1, as three stages that match five moments."""
    # The nodes are the roots of the Jacobi polynomial u³ - b u² + c u - d.
    b, c = 0.6 * (shape + 2), 0.15 * (shape + 1) * (shape + 2)
    d, short = shape * c / 9, ZERO
    for _ in range(_NEWTON_STEPS):
        short -= (((short - b) * short + c) * short - d) / ((3 * short - 2 * b) * short + c)
    centre = (b - short) / 2
    reach = apply("sqrt", centre * centre - d / short)
    middle, long = centre - reach, centre + reach
    # The chances follow from the mean and the second moment, whatever the error in the nodes.
    second = shape * (shape + 1) / 2
    third_reached = (second - shape * (short + middle) + short * middle) / (long * long)
    second_reached = (shape - short - third_reached * long) / middle
    return [
        Stage(short, second_reached),
        Stage(middle, third_reached / second_reached),
        Stage(long, ZERO),
    ]

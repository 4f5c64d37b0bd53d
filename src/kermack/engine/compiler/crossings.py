"""The derivative of the time at which a rate jumps, which the steps alone do not show.

A rate jumps when a switch, such as `t > start` or `I > threshold`, flips. If that comes a little
later, the state follows the old rates a little longer. The formulas here add that term, known as
the saltation matrix, to the derivatives, and nothing to the values. See Galán, Feehery and Barton
(1999), "Parametric sensitivity functions for hybrid discrete/continuous systems".
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

from kermack.engine.compiler.derivatives import active_parts, forward_mode, variation
from kermack.engine.dynamics import STEP_LENGTH
from kermack.engine.kernels.layout import INSIDE
from kermack.model.formulas.expressions import (
    ONE,
    TIME,
    ZERO,
    Expression,
    apply,
    name,
    substitution,
    total,
    walk,
)

_BEFORE = name("time of the last check for crossings")
# A switch that flips further from its threshold than the state has moved was pushed over it by
# something else, at a time of that other's own.
_SLACK = 1e-6


def _margin(switch: Expression) -> Expression:
    """A formula that passes through 0 where the switch flips."""
    if switch.operation == "floor":
        return switch.arguments[0] - apply("floor", switch.arguments[0] + 0.5)
    return switch.arguments[0] - switch.arguments[1]


def _moving_switches(
    rates: Iterable[Expression], moving: Collection[Expression], varied: Collection[Expression]
) -> list[list[Expression]]:
    """The switches that have derivatives both in a `moving` name and in a `varied` one.

    Those that read the same names may flip as one, like the two sides of a step, and are grouped.
    """
    nodes, groups = walk(*rates), defaultdict(list)
    found = [node for node in nodes if node.operation in ("less", "at_most", "floor")]
    reached = [active_parts(nodes, leaves) for leaves in (moving, varied)] if found else []
    for switch in found:
        if not any(parts.isdisjoint(switch.arguments) for parts in reached):
            groups[frozenset(x for x in walk(switch) if x in varied)].append(switch)
    return list(groups.values())


def _delay(parts: Sequence[tuple[Expression, Expression, Expression]]) -> Expression:
    """The variation of the time of a crossing, from each switch's flip, margin and its slope."""
    flips = [apply("ifelse", slope, flipped, 0) for flipped, _, slope in parts]
    return total(
        variation(margin, apply("ifelse", flipped, -1 / (slope * total(flips)), 0))
        for flipped, (_, margin, slope) in zip(flips, parts, strict=True)
    )


def _held(roots: Collection[Expression], held: Mapping[Expression, Expression]) -> list[Expression]:
    done = dict(held)
    for node in walk(*roots, known=held):
        arguments = tuple(done[x] for x in node.arguments)
        done[node] = node if arguments == node.arguments else apply(node.operation, *arguments)
    return [done[root] for root in roots]


def ode_crossings(
    derivatives: Mapping[str, Expression], varied: Collection[Expression]
) -> tuple[dict[str, Expression], dict[str, Expression]]:
    """What to assign after each step of the ODE: the states' jumps, and what to remember."""
    states = set(map(name, derivatives))
    jumps, remembered = dict[str, Expression](), dict[str, Expression]()
    for group in _moving_switches(derivatives.values(), {TIME, *states}, {*varied, *states}):
        held = {x: name(f"switch {len(remembered) + i} before") for i, x in enumerate(group)}
        remembered |= {before.value: switch for switch, before in held.items()}
        old = dict(zip(derivatives, _held(derivatives.values(), held), strict=True))
        margins = list(map(_margin, group))
        slopes = forward_mode(margins, {TIME: ONE} | {name(key): x for key, x in old.items()})
        parts = []
        for switch, margin, slope in zip(group, margins, slopes, strict=True):
            reach = apply("abs", slope) * (2 * (TIME - _BEFORE) + _SLACK)
            crossed = apply("at_most", apply("abs", margin), reach)
            parts.append((apply("ifelse", switch - held[switch], crossed, 0), margin, slope))
        delay, any_flip = _delay(parts), total(flipped for flipped, _, _ in parts)
        for key, new in derivatives.items():
            if old[key] is not new:
                jump = apply("ifelse", any_flip, old[key] - new, 0)
                jumps[key] = jumps.get(key, name(key)) + variation(delay, jump)
    return jumps, remembered | ({_BEFORE.value: TIME} if remembered else {})


def varying_steps(
    rates: Iterable[Expression], varied: Collection[Expression], states: Collection[Expression]
) -> Callable[[Expression], Expression]:
    """Rewrites a fixed step whose start or end may be a breakpoint that a varied name moves."""
    groups = _moving_switches(rates, {TIME}, varied)
    switches = [x for group in groups for x in group if not any(y in states for y in walk(x))]

    def delay(time: Expression) -> Expression:
        at, early, late = (substitution({TIME.value: time + x}) for x in (0, -INSIDE, INSIDE))
        margins = list(map(_margin, switches))
        slopes = forward_mode(margins, {TIME: ONE})
        flips = [1 - apply("equal", early(x), late(x)) for x in switches]
        return _delay(list(zip(flips, map(at, margins), map(at, slopes), strict=True)))

    if (start := delay(TIME)) is ZERO:
        return substitution({})
    length = STEP_LENGTH + (delay(TIME + STEP_LENGTH) - start)
    return substitution({TIME.value: TIME + start, STEP_LENGTH.value: length})

"""Turns reactions and rate rules into transfers, each from one variable to another."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

from kermack.model.formulas.expressions import ONE, Expression, number, total
from kermack.specification.sbml.formulas import combined, divided, from_polynomial, polynomial
from kermack.specification.sbml.signs import SignTester
from kermack.specification.sbml.system import EquationSystem, Reaction

_TALLY = re.compile("(?i)cum|total")


@dataclass(frozen=True)
class Transfer:
    """So much in all moves in each unit of time. `flux` is never negative.

    A transfer without a `name` is named after its ends.
    """

    source: str | None
    target: str | None
    flux: Expression
    name: str = ""
    label: str = ""


def find_transfers(
    system: EquationSystem, signs: SignTester, signed: Collection[str]
) -> list[Transfer]:
    """The transfers that add up to the model's equations. Those of `signed` have one end only."""
    transfers = []
    for reaction in system.reactions:
        terms = signs.terms(reaction.law, of_sum=reaction.is_rule)
        if not reaction.is_rule:
            sums = ((way, [x for sign, x in terms if sign == way]) for way in (1, -1))
            terms = [(way, total(parts)) for way, parts in sums if parts]
        for way, law in terms:
            found = list(_of_reaction(system, signs, reaction, way, law, signed))
            if found and not reaction.is_rule:
                key, label = (
                    (reaction.name, reaction.label)
                    if way > 0
                    else (reaction.name and f"{reaction.name}_back", "")
                )
                found[0] = replace(found[0], name=key, label=label)
            transfers += found
    return _joined(system, signs, transfers, signed)


def _of_reaction(
    system: EquationSystem,
    signs: SignTester,
    reaction: Reaction,
    way: int,
    law: Expression,
    signed: Collection[str],
) -> Iterator[Transfer]:
    """Pairs what is used up with what is made, for as much as they have in common."""
    for scale in dict.fromkeys(scale for _, scale in reaction.changes):
        for sign, part in signs.terms(scale):
            flux = _scaled(law, part)
            changes = {k: way * sign * n for (k, of), n in reaction.changes.items() if of is scale}
            ends = sorted(
                changes.keys() - signed, key=lambda k: (is_tally(k), list(changes).index(k))
            )
            for source in ends:
                for target in ends:
                    if (count := min(-changes[source], changes[target])) > 0:
                        changes[source] += count
                        changes[target] -= count
                        yield Transfer(source, target, number(count) * flux)
            for key, count in changes.items():
                if count:
                    moved = number(abs(count)) * flux
                    yield Transfer(key, None, moved) if count < 0 else Transfer(None, key, moved)


def is_tally(key: str) -> bool:
    """Whether the name suggests a running total, which is then the last choice for an arrow."""
    return bool(_TALLY.search(key))


def _scaled(law: Expression, scale: Expression) -> Expression:
    """`law` times `scale`. A compartment's size mostly cancels."""
    if scale.operation == "divide" and (size := scale.arguments[1]).operation == "name":
        return scale.arguments[0] * (divided(law, size.value, {}) or law / size)
    return law if scale is ONE else scale * law


def _joined(
    system: EquationSystem, signs: SignTester, transfers: list[Transfer], signed: Collection[str]
) -> list[Transfer]:
    """Joins each gain to the losses of another variable that hold the same terms."""
    found = dict(enumerate(transfers))
    gains = [i for i, x in found.items() if x.source is None and x.target not in signed]
    losses = {
        i: polynomial(x.flux)
        for i, x in found.items()
        if x.target is None and x.source not in signed
    }

    def join(index: int) -> bool:
        gain = found[index]
        products = polynomial(gain.flux)
        sharing = [i for i, loss in losses.items() if not products.keys().isdisjoint(loss)]
        sources = dict.fromkeys(str(found[i].source) for i in sharing)
        for source in sorted(sources, key=is_tally):
            if source == gain.target or not divided(gain.flux, source, system.rules):
                continue
            own, left = (
                [i for i in sharing if found[i].source == source],
                combined({}, products, -1),
            )
            for i in own:
                left = combined(left, losses[i], 1)
            rest = from_polynomial(left, system.species)
            if signs.can_be_negative(rest):
                continue
            for i in own:
                del found[i], losses[i]
            if left:
                found[own[0]], losses[own[0]] = Transfer(source, None, rest), left
            found[index] = replace(gain, source=source)
            return True
        return False

    gains.sort(key=lambda i: is_tally(str(found[i].target)))
    while joined := next(([i] for i in gains if join(i)), None):
        gains.remove(joined[0])
    return [found[i] for i in sorted(found)]

"""Which compartments of a model are the active, recovered and dead cases of the data."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kermack.analysis.reproduction import Transmission, find_transmission
from kermack.errors import KermackError, Place, suggest
from kermack.model.formulas.expressions import Expression, name, names_in, total
from kermack.model.model import Model
from kermack.phases.totals import Totals

ROLES = ("active", "recovered", "dead")
_DEAD = re.compile(r"^[DF](_|\d|$)|\b(dead|deaths?|died|deceased|fatal)", re.IGNORECASE)
_RECOVERED = re.compile(r"^R(_|\d|$)|\b(recovered|removed|cured)", re.IGNORECASE)
_UNSEEN = re.compile(
    r"undetected|unreported|unconfirmed|not yet confirmed|asymptomatic|without symptoms",
    re.IGNORECASE,
)
_HOW = "Name them, as in --match active=I --match recovered=R --match dead=F."


@dataclass(frozen=True)
class Matching:
    """The compartments for each role. Without any for the dead, those count as recovered."""

    transmission: Transmission
    roles: dict[str, tuple[str, ...]]

    @property
    def seen(self) -> list[str]:
        return [key for members in self.roles.values() for key in members]

    @property
    def susceptible(self) -> list[str]:
        sources = (str(flow.source) for flow in self.transmission.infections)
        return [key for key in dict.fromkeys(sources) if key not in self.seen]

    @property
    def hidden(self) -> list[str]:
        """The infected whom the data do not show."""
        return [key for key in self.transmission.infected if key not in self.seen]

    @property
    def sums(self) -> dict[str, Expression]:
        return {role: total(map(name, members)) for role, members in self.roles.items()}

    def observed(self, totals: Totals) -> np.ndarray:
        """The data as [row, role]."""
        if "dead" in self.roles:
            return np.column_stack([totals.active, totals.recovered, totals.dead])
        return np.column_stack([totals.active, totals.recovered + totals.dead])


def match(
    model: Model, labels: Mapping[str, str], given: Mapping[str, Sequence[str]], place: Place
) -> Matching:
    """Assigns compartments to the active, recovered and dead.

    The recovered and dead are known by name or label; the active are on their way there.
    """
    for key, event in model.events.items():
        cause = f"phases start afresh from the data, so they cannot follow the event '{key}'."
        raise KermackError(cause, "Remove it, or fit the study with kermack run.", event.place)
    transmission = find_transmission(model)
    if transmission is None:
        cause = "no flow of this model is an infection, so it has no phases to fit."
        raise KermackError(cause, "Choose another model, such as sir-f.", place)
    named = {role: _members(model, role, keys) for role, keys in given.items()}
    taken = [key for members in named.values() for key in members]
    if twice := [key for key in taken if taken.count(key) > 1]:
        raise KermackError(f"'{twice[0]}' is matched twice.", _HOW, Place("--match"))

    def called(key: str, pattern: re.Pattern[str]) -> bool:
        label = labels.get(key) or labels.get(key.rpartition("_")[0], key)
        return bool(pattern.search(label))

    free = [key for key in model.people if key not in taken and not called(key, _UNSEEN)]
    ended = [key for key in free if key not in transmission.infected]
    recovered = named.get("recovered", [key for key in ended if called(key, _RECOVERED)])
    ended = [key for key in ended if key not in recovered and not model.exits(key)]
    dead = named.get("dead", [key for key in ended if called(key, _DEAD)])
    ill = _ill(model, transmission, [*recovered, *dead], recovered)
    active = named.get("active", [key for key in free if key in ill])
    for role, members in (("recovered", recovered), ("active", active)):
        if not members:
            cause = f"it is not clear which compartments hold the {role} cases."
            raise KermackError(cause, _HOW, place)
    roles = zip(ROLES, map(tuple, (active, recovered, dead)), strict=True)
    matching = Matching(transmission, {role: members for role, members in roles if members})
    if not matching.susceptible:
        raise KermackError("no compartment is left for the susceptible.", _HOW, Place("--match"))
    return matching


def _members(model: Model, role: str, keys: Sequence[str]) -> list[str]:
    """The compartments that `keys` name; a sum, such as one with stages, stands for its parts."""
    if role not in ROLES:
        raise KermackError(f"'{role}' is not a role.", suggest(role, ROLES), Place("--match"))
    members = []
    for key in keys:
        parts = names_in(model.derived.get(key, name(key)))
        if not parts or not set(parts) <= set(model.people):
            cause = f"'{key}' is not a compartment of the population."
            raise KermackError(cause, suggest(key, model.people), Place("--match"))
        members += parts
    return members


def _ill(
    model: Model, transmission: Transmission, ended: Sequence[str], recovered: Sequence[str]
) -> set[str]:
    """Those who can recover, their earlier stages, and wherever they go before their case ends."""
    links = [(f.source, f.target) for f in model.flows.values() if f.source and f.target]
    sources = {flow.source for flow in transmission.infections}

    def onward(found: set[str]) -> set[str]:
        more = {b for a, b in links if a in found and b not in ended and b not in sources}
        return found if more <= found else onward(found | more)

    infected = onward(set(transmission.infected))
    ill = onward({a for a, b in links if b in recovered and a in infected})
    families = {re.sub(r"_?\d+$", "", key) for key in ill}
    return ill | {key for key in infected if re.sub(r"_?\d+$", "", key) in families}

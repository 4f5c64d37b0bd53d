"""Guessing which columns of a file a model can explain, and by which flows or compartments."""

import re
from dataclasses import dataclass

from kermack.analysis.reproduction import Transmission
from kermack.data import Counts, DataSettings
from kermack.data.roles import (
    ADMISSIONS,
    CASES,
    DEATHS,
    ILL,
    ROLES,
    Role,
    count_columns,
    guess_columns,
    is_total,
    role_of,
)
from kermack.model.formulas.expressions import names_in
from kermack.specification import Specification

_UNSEEN = re.compile("without symptoms|asymptomatic")


@dataclass(frozen=True)
class Guess:
    """A column with the part of a model that it is taken to observe.

    `parts` are the flows or the compartments whose sum the column is taken to count.
    """

    role: Role
    column: str
    parts: tuple[str, ...]
    total: bool
    partly_seen: bool


def guess_observations(
    entry: Specification, transmission: Transmission | None, counts: Counts, settings: DataSettings
) -> list[Guess]:
    """Guesses which columns the model observes.

    At most one column for each role; failing all, the first column of counts.
    """
    usable, guesses = count_columns(counts), {}
    for role, (column, total) in guess_columns(counts, settings).items():
        if role is not ADMISSIONS and (parts := _parts(role, entry, transmission)):
            partly = role in (CASES, ILL) and not _models_reporting(entry, parts)
            guesses[role] = Guess(role, column, parts, total, partly)
    if CASES in guesses:
        guesses.pop(ILL, None)
    if guesses or not usable:
        return list(guesses.values())
    column = min(
        usable,
        key=lambda name: (name not in counts.cumulative, role_of(name) not in (None, ADMISSIONS)),
    )
    if role_of(column) is DEATHS and transmission:  # a model without deaths: some of the removed
        infected, flows = transmission.infected, entry.model.flows.values()
        ends = tuple(f.name for f in flows if f.source in infected and f.target not in infected)
        if ends:
            return [Guess(DEATHS, column, ends, is_total(column, counts), partly_seen=True)]
    parts = _parts(CASES, entry, transmission)
    partly = not _models_reporting(entry, parts)
    return [Guess(CASES, column, parts, is_total(column, counts), partly)]


def _models_reporting(entry: Specification, parts: tuple[str, ...]) -> bool:
    flows = entry.model.flows
    return any(part in flows and flows[part].target not in entry.model.people for part in parts)


def _parts(role: Role, entry: Specification, transmission: Transmission | None) -> tuple[str, ...]:
    model = entry.model
    labels = {key: entry.label(key).lower() for key in model.compartments}
    confirmed = [key for key, label in labels.items() if label.startswith("confirmed")]
    if role.label:
        held = [key for key, label in labels.items() if _labelled(role, label)]
    elif role is CASES and confirmed:
        held = confirmed[:1]
    elif transmission is None:
        held = [flow.target for flow in model.flows.values() if flow.target][:1]
    else:
        causes = names_in(*(flow.rate for flow in transmission.infections))
        fed = {flow.target for flow in model.flows.values() if flow.source}
        held = [key for key in transmission.infected if key in causes and key in fed]
        held = [key for key in held if not _UNSEEN.search(labels[key])] or held
        held = held or [flow.target for flow in transmission.infections if flow.target]
    if not role.events:
        return tuple(held)
    return tuple(f.name for f in model.flows.values() if f.target in held and f.source not in held)


def _labelled(role: Role, label: str) -> bool:
    """Whether a compartment's label fits a role.

    Only a label's opening words count: 'Ill at home, bound for hospital' is not on a ward.
    """
    opening = re.split(r"[,(]| or ", label)[0]
    first = next((r for r in ROLES if r.label and re.search(r.label, opening)), None)
    return first is role

"""Reads [measures], the interventions: what each changes, for whom, when, and at what cost."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import Any, Literal

from pydantic import BaseModel, Field, StrictBool

from kermack.errors import Place, suggest
from kermack.model.formulas.expressions import Expression
from kermack.model.formulas.groups import band_of
from kermack.model.language.document import Document, Keys
from kermack.model.language.parameters import read_moment
from kermack.model.language.strata import group_index
from kermack.model.model import Model
from kermack.model.strata.ages import groups_aged
from kermack.model.timeline import Moment
from kermack.policy.contacts import UNDIVIDED, ContactTable, read_contacts
from kermack.policy.effects import Effects

MOST_MEASURES = 40
MOST_WITH_REACH = 6

# The cuts are those of the course PROJ0016, University of Liège. `needs` has no sound default.
_STAYING_HOME = {"home": 0.25, "community": 0.9, "work": 1, "school": 1}
KINDS: dict[str, dict[str, Any]] = {
    "masks": {"cut": 0.2, "overlap": "multiply"},
    "distancing": {"cut": {"work": 0.75, "community": 0.75}},
    "school_closure": {"cut": {"school": 1}},
    "lockdown": {"cut": {"community": 0.75, "work": 0.75, "school": 1}},
    "case_isolation": {"cut": _STAYING_HOME, "needs": ["reach"]},
    "home_quarantine": {"cut": _STAYING_HOME, "needs": ["reach"]},
    "testing": {"cut": _STAYING_HOME, "needs": ["reach"]},
    "vaccination": {"needs": ["moves", "doses"]},
}
_EXCLUSIVE_KINDS = {"case_isolation", "home_quarantine"}
_HINTS = {
    "reach": "the share of transmission that comes from the people it keeps at home: reach = 0.4",
    "moves": 'where the protected go: moves = "S -> R"',
    "doses": "the doses given a day: doses = 5000",
}
# What a measure does and to whom, which one that `repeats` it takes over.
_EFFECTS = ("kind", "cut", "multiply", "set", "moves")
_REPEATED = (*_EFFECTS, "reach", "overlap", "doses", "efficacy", "compliance", "ramp", "cost")
_PEOPLE = ("ages", "groups")
_ARROW = re.compile(r"\s*(\w+)\s*(?:->|→)\s*(\w+)\s*")


class _MeasureEntry(BaseModel, extra="forbid", allow_inf_nan=False):
    kind: str | None = None
    label: str | None = None
    start: Any = None
    end: Any = None
    days: float | None = Field(None, gt=0)
    on: str | None = None
    off: str | None = None
    ramp: float = Field(0, ge=0)
    compliance: Any = 1
    cost: Any = 1
    ages: str | None = None
    groups: list[str] = []
    cut: Any = None
    reach: Any = None
    overlap: Literal["strongest", "multiply"] = "strongest"
    multiply: dict[str, Any] = {}
    set: dict[str, Any] = {}
    moves: str | None = None
    doses: Any = None
    efficacy: Any = 1
    excludes: list[str] = []
    fitted: StrictBool | None = None
    repeats: str | None = None
    lifts: str | list[str] = []


@dataclass(frozen=True)
class Measure:
    """One intervention, such as a non-pharmaceutical intervention (NPI) or vaccination.

    `rows` are the groups of the contact table that it applies to, and `groups` those along each
    axis of the strata that it names. `doses` are the people protected a day. `stated` is its entry
    in the study, with what its kind or the measure that it repeats adds.
    """

    name: str
    label: str
    place: Place
    stated: dict[str, Any]
    start: Moment | None
    end: Moment | None
    days: float | None
    trigger: tuple[Expression, Expression | None] | None
    ramp: float
    compliance: Expression
    cost: Expression
    rows: frozenset[int]
    groups: dict[int, frozenset[int]]
    cuts: dict[str, Expression]
    reach: Expression | None
    multiplies: bool
    factors: dict[str, Expression]
    values: dict[str, Expression]
    moves: tuple[str, str] | None
    doses: Expression | None
    lifts: tuple[str, ...]


@dataclass(frozen=True)
class Measures:
    """A study's interventions, with the pairs that exclude each other."""

    declared: dict[str, Measure]
    exclusions: frozenset[frozenset[str]]
    table: ContactTable
    effects: Effects

    @cached_property
    def fitted(self) -> dict[str, Measure]:
        """The measures that are part of the model, and so of its fit and of every scenario."""
        return {key: x for key, x in self.declared.items() if x.stated.get("fitted")}

    @cached_property
    def by_name(self) -> dict[str, Measure]:
        """The measures that scenarios take or leave."""
        return {key: x for key, x in self.declared.items() if key not in self.fitted}

    def clash(self, names: Collection[str]) -> tuple[str, str] | None:
        pairs = combinations(names, 2)
        return next((pair for pair in pairs if frozenset(pair) in self.exclusions), None)


def read_measures(document: Document, model: Model) -> Measures:
    effects, section = Effects(document, model), document.content.get("measures", {})
    table = read_contacts(document, effects)
    if len(section) > MOST_MEASURES:
        cause = f"a study can have {MOST_MEASURES} measures at most."
        raise document.error(("measures",), cause, "Merge some.")
    readers = {key: _MeasureReader(effects, table, key) for key in section}
    exclusions = {
        frozenset((a, b))
        for a, b in combinations(readers, 2)
        if {readers[a].entry.kind, readers[b].entry.kind} == _EXCLUSIVE_KINDS
    }
    for key, reader in readers.items():
        check_measure_names(document, (*reader.keys, "excludes"), reader.entry.excludes, readers)
        check_measure_names(document, (*reader.keys, "lifts"), reader.lifts, readers.keys() - {key})
        exclusions |= {frozenset((key, other)) for other in reader.entry.excludes}
    if sum(reader.entry.reach is not None for reader in readers.values()) > MOST_WITH_REACH:
        cause = f"at most {MOST_WITH_REACH} measures can have a reach."
        raise document.error(("measures",), cause, "Multiply the cuts of some by it instead.")
    measures = {key: reader.measure() for key, reader in readers.items()}
    return Measures(measures, frozenset(exclusions), table, effects)


def check_measure_names(
    document: Document, keys: Keys, names: Collection[str], known: Collection[str]
) -> None:
    for key in names:
        if key not in known:
            raise document.error(keys, f"'{key}' is not a measure.", suggest(key, known))


class _MeasureReader:
    def __init__(self, effects: Effects, table: ContactTable, key: str) -> None:
        self.effects, self.table, self.keys = effects, table, ("measures", key)
        self.document, self.model = document, _ = effects.document, effects.model
        given = document.content["measures"][key]
        validate = partial(document.validate, _MeasureEntry)
        own, self.written = validate(given, *self.keys), given
        self.source = own.repeats or key
        self.lifts = (own.lifts,) if isinstance(own.lifts, str) else tuple(own.lifts)
        if own.repeats is not None:
            given = self._repeated(own.repeats) | given
        if self.lifts:
            given = {"cost": 0} | given
        kind = given.get("kind") or (self.source if self.source in KINDS else None)
        if kind is not None and kind not in KINDS:
            raise self.error("kind", f"'{kind}' is not a kind of measure.", suggest(kind, KINDS))
        usual = dict(KINDS.get(kind or "", {}))
        needs, self.own_cut = usual.pop("needs", []), "cut" in given
        if given.keys() & {"multiply", "set"}:
            usual, needs = {}, []
        self.stated = usual | given
        self.entry = entry = validate(self.stated | {"kind": kind}, *self.keys)
        for needed in needs:
            if needed not in given:
                raise self.error("", f"'{key}' needs {needed}.", f"Give {_HINTS[needed]}.")
        for idle, needed in (
            *(("off", "on"), ("reach", "cut"), ("overlap", "cut")),
            *(("moves", "doses"), ("doses", "moves"), ("efficacy", "moves")),
        ):
            if idle in given and needed not in self.stated:
                raise self.error(idle, f"'{idle}' has no effect without {needed}.", "Add that.")
        if not self.stated.keys() & {"cut", "multiply", "set", "moves"} and not self.lifts:
            remedy = f'Give it a kind, or an effect such as cut = "30%". {suggest(key, KINDS)}'
            raise self.error("", f"the measure '{key}' changes nothing.", remedy)
        if entry.end is not None and entry.days is not None:
            raise self.error("days", "end and days both say when it ends.", "Keep one of them.")
        for other in (x for x in _PEOPLE if x in given and self.lifts):
            remedy = f"Split '{self.lifts[0]}' into a measure for each group, and lift one of them."
            raise self.error(other, "a measure is lifted for everybody it applies to.", remedy)

    def _repeated(self, other: str) -> dict[str, Any]:
        """The keys that come from the measure that this one repeats."""
        section = self.document.content["measures"]
        others = section.keys() - {self.keys[1]}
        check_measure_names(self.document, (*self.keys, "repeats"), [other], others)
        entry = self.document.validate(_MeasureEntry, section[other], "measures", other)
        if entry.repeats is not None or entry.lifts:
            cause = f"'{other}' itself {'lifts' if entry.lifts else 'repeats'} a measure."
            raise self.error("repeats", cause, "Name the measure that states the effect.")
        for key in (x for x in _EFFECTS if x in self.written):
            remedy = f"Remove {key}. For a weaker effect, give compliance."
            raise self.error(key, f"this measure takes its effect from '{other}'.", remedy)
        people = () if self.written.keys() & set(_PEOPLE) else _PEOPLE
        return {key: x for key, x in section[other].items() if key in (*_REPEATED, *people)}

    def at(self, key: str) -> Keys:
        """Where a key is written. A size is named after that place, so a repeat has its draws."""
        return (*self.keys, key) if key in self.written else ("measures", self.source, key)

    def error(self, key: str, cause: str, remedy: str) -> Exception:
        return self.document.error(self.at(key) if key else self.keys, cause, remedy)

    def measure(self) -> Measure:
        entry, keys, effects = self.entry, self.keys, self.effects
        start, end = (
            None if given is None else read_moment(self.document, (*keys, key), given)
            for key, given in (("start", entry.start), ("end", entry.end))
        )
        if start is not None and type(start) is type(end) and not start < end:  # type: ignore[operator]
            raise self.error("end", "the measure ends before it starts.", "Give a later end.")
        off = None if entry.off is None else effects.condition((*keys, "off"), entry.off)
        trigger = None if entry.on is None else (effects.condition((*keys, "on"), entry.on), off)
        doses = None
        if entry.doses is not None:
            efficacy = effects.share(self.at("efficacy"), entry.efficacy)
            doses = effects.amount(self.at("doses"), entry.doses) * efficacy
        return Measure(
            keys[1],
            entry.label or keys[1].replace("_", " "),
            self.document.place(*keys),
            self.stated,
            start,
            end,
            entry.days,
            trigger,
            entry.ramp,
            effects.share(self.at("compliance"), entry.compliance),
            effects.amount(self.at("cost"), entry.cost),
            *self._people(),
            self._cuts(),
            None if entry.reach is None else effects.share(self.at("reach"), entry.reach),
            entry.overlap == "multiply",
            self._changes("multiply", entry.multiply),
            self._changes("set", entry.set),
            self._moves(),
            doses,
            self.lifts,
        )

    def _people(self) -> tuple[frozenset[int], dict[int, frozenset[int]]]:
        entry, strata, table = self.entry, self.model.strata, self.table
        rows, labels = range(len(table.groups)), list(entry.groups)
        if labels and strata is None:
            raise self.error("groups", "the study has no [strata].", "Add some, or use ages.")
        aged = [d for d in (strata.dimensions if strata else ()) if all(map(band_of, d.labels))]
        if entry.ages is not None:
            if not aged and (table is UNDIVIDED or entry.multiply or entry.set or entry.moves):
                remedy = "Add [strata.age] with groups such as 65+; for a cut, [contacts] will do."
                raise self.error("ages", "the study has no age groups for this to act on.", remedy)
            with self.document.reading((*self.keys, "ages"), ""):
                if aged:
                    labels += groups_aged(entry.ages, aged[0].labels)
                else:
                    rows = map(table.groups.index, groups_aged(entry.ages, table.groups))  # type: ignore[assignment]
        groups: dict[int, frozenset[int]] = {}
        for label in labels:
            assert strata is not None
            with self.document.reading((*self.keys, "groups"), ""):
                axis, index = group_index(strata, label)
            groups[axis] = groups.get(axis, frozenset()) | {index}
        return frozenset(rows), groups

    def _cuts(self) -> dict[str, Expression]:
        cut, keys, strata = self.entry.cut, self.at("cut"), self.model.strata
        settings = list(self.table.contacts)
        if strata is not None and strata.contact_axis is not None:
            settings = list(strata.dimensions[strata.contact_axis].contacts)
        if not isinstance(cut, dict):
            return {} if cut is None else dict.fromkeys(settings, self.effects.share(keys, cut))
        for setting in cut:
            if setting not in settings:
                remedy = 'Give contacts by setting, or one cut for all of them: cut = "30%".'
                if settings != list(UNDIVIDED.contacts):
                    own = f"The settings are {', '.join(settings)}: give it a cut for those."
                    remedy = suggest(setting, settings) if self.own_cut else own
                cause = f"'{self.keys[1]}' cuts contacts in '{setting}', which is not a setting."
                raise self.error("cut", cause, remedy)
        return {key: self.effects.share((*keys, key), share) for key, share in cut.items()}

    def _changes(self, section: str, given: Mapping[str, Any]) -> dict[str, Expression]:
        content = self.document.content
        known = [*content.get("parameters", {}), *content.get("derived", {})]
        for key in given:
            if key not in known:
                raise self.error(section, f"'{key}' is not a parameter.", suggest(key, known))
        return {k: self.effects.amount((*self.at(section), k), x) for k, x in given.items()}

    def _moves(self) -> tuple[str, str] | None:
        if self.entry.moves is None:
            return None
        arrow = _ARROW.fullmatch(self.entry.moves)
        people = (self.model.unstratified or self.model).people
        if arrow is None or arrow[1] == arrow[2]:
            raise self.error("moves", "this is not a move.", 'Write moves = "S -> R".')
        for end in arrow.groups():
            if end not in people:
                raise self.error("moves", f"'{end}' is not a compartment.", suggest(end, people))
        return arrow[1], arrow[2]

"""Turns the model sections of a study into a Model, checking every name on the way."""

import graphlib
import math
import re
from collections import ChainMap
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from kermack.errors import Place, suggest
from kermack.model.delays import with_delays
from kermack.model.formulas import Expression, name, number, total
from kermack.model.formulas.expressions import (
    TIME,
    names_in,
    snapped,
    substitute,
    substitution,
    walk,
)
from kermack.model.formulas.groups import Cell, Strata, split_name
from kermack.model.formulas.markers import DELAYED, MET, axis_of, within
from kermack.model.formulas.noise import noise_in, placing
from kermack.model.formulas.parser import NAME, FormulaError, head_of, parse_call
from kermack.model.language.arrows import Arrows, check_unused, with_ends_settled
from kermack.model.language.document import Document, Keys
from kermack.model.language.events import EventReader
from kermack.model.language.flows import counted_twice, divide_shares, read_flows
from kermack.model.language.group_values import check_labels, is_by_group, read_by_group
from kermack.model.language.parameter_section import read_parameters
from kermack.model.language.parameters import read_formula
from kermack.model.language.populations import read_populations
from kermack.model.language.strata import read_strata
from kermack.model.model import Compartment, Flow, Model, Parameter
from kermack.model.observations import FAMILIES, Observation, read_arguments
from kermack.model.strata.expansion import with_strata
from kermack.model.timeline import TIME_UNITS

MOST_COMPARTMENTS = 10_000
MOST_FLOWS = 50_000

_KINDS = {
    "initial": "a compartment",
    "counters": "a counter",
    "flows": "a flow",
    "events": "an event",
    "populations": "a population",
    "parameters": "a parameter",
    "derived": "a derived quantity",
}
# The sections whose names say nothing until the model runs.
_COUNTED = ("flows", "events")
_RUNNING = ("initial", "counters", *_COUNTED)

Changes = Mapping[str, Callable[[Expression], Expression]]


def build_model(document: Document) -> Model:
    model, strata = build_unstratified(document, {})
    return model if strata is None else with_strata(model, strata)


def build_unstratified(document: Document, changes: Changes) -> tuple[Model, Strata | None]:
    """Builds the model that all groups share, and reads its strata.

    `changes` alter parameters or derived quantities, wherever they are used.
    """
    builder = _ModelBuilder(document, changes)
    return builder.build(), builder.strata


def _nearest(key: str, used: set[str]) -> str:
    remedy = suggest(key, sorted(used))
    return f" {remedy}" if remedy.startswith("Did you mean") else " Use it, or remove it."


def _spread_with_people(size: Expression, population: Expression) -> Expression:
    """The size of another population, so written that each group has its part of it."""
    is_spread = any(x is name("N") or axis_of(x) is not None for x in walk(size))
    return size if is_spread else size * (name("N") / population)


class _ModelBuilder:
    def __init__(self, document: Document, changes: Changes) -> None:
        self.document, self.changes, self.strata = document, changes, read_strata(document)
        own = (self.section(key) for key in ("initial", "counters", "derived"))
        # Without strata, a study may keep N for a quantity of its own, such as the living.
        self.has_own_n = not self.strata and any("N" in section for section in own)
        self.kinds = {"t": "the time"} | ({} if self.has_own_n else {"N": "the population"})
        self.definitions: dict[str, Expression] = {}
        self.unchanged: dict[str, Expression] = {}
        # Where each delayed(...) was first written.
        self.places: dict[Expression, Place] = {}
        self.used: set[str] = set()
        # The population of each compartment that does not hold people.
        self.members: dict[str, str] = {}
        self.unit = TIME_UNITS[document.content.get("time_unit", "day")]

    def section(self, key: str) -> dict[str, Any]:
        return self.document.content.get(key, {})

    def build(self) -> Model:
        self.declare_names()
        self.members = read_populations(self.document)
        parameters, formulas = self.read_parameters()
        initial = self.read_initial()
        population = self.define(formulas, initial)
        self.resolve_mixing()
        compartments = {key: self.compartment(("initial", key), x) for key, x in initial.items()}
        compartments |= self.other_populations(compartments)
        for key, entry in self.section("counters").items():
            start = self.read_amount(("counters", key), entry)
            compartments[key] = self.compartment(("counters", key), start)
        arrows, resolve = Arrows(compartments, self.strata), partial(self.resolve, without=_COUNTED)
        events, net_changes = self.read_events(arrows)
        stated, stages, stays = read_flows(self.document, arrows, resolve, self.unit, events)
        written, sums = arrows.written_out(stated)
        check_unused(written, stated, self.kinds)
        flows = divide_shares(arrows, {flow.name: flow for flow in written})
        sums |= net_changes
        observations = {key: self.read_observation(key) for key in self.section("observe")}
        derived = {key: self.definitions[key] for key in formulas}
        self.used.update(names_in(*derived.values()))
        policy = str([self.section("measures"), self.section("contacts")])
        self.used.update(re.findall(NAME, policy))
        measured = self.measured(re.findall(NAME, policy + str(self.section("optimize"))))
        warnings = [warning for flow in stated.values() if (warning := counted_twice(flow))] + [
            f"{parameter.place}: the parameter '{key}' is not used by any formula."
            + _nearest(key, self.used)
            for key, parameter in parameters.items()
            if key not in self.used
        ]
        warnings += self.document.warnings
        parts = compartments, flows, parameters, sums | derived, observations
        model = Model(population, *parts, tuple(warnings), self.unit).rewritten(substitution(sums))
        return with_ends_settled(with_delays(model, stages, stays, measured, self.places))

    def measured(self, keys: Collection[str]) -> dict[Expression, Expression]:
        """The formulas of those `keys` that a measure can change, each with its unchanged form."""
        changeable = self.section("parameters") | self.section("derived")
        formulas = {key: self.definitions.get(key, name(key)) for key in keys if key in changeable}
        return {formula: self.unchanged.get(key, formula) for key, formula in formulas.items()}

    def read_events(self, arrows: Arrows) -> tuple[dict[str, Flow], dict[str, Expression]]:
        """The flows of the events, and the net change that the name of one that sets stands for."""
        flows, net_changes = list[Flow](), dict[str, Expression]()
        resolve = partial(self.resolve, without=_COUNTED)
        for key in self.section("events"):
            own, net = EventReader(self.document, key, arrows, self.read_amount, resolve).flows()
            flows, net_changes = flows + own, net_changes | net
        moves = {flow.name: flow for flow in flows if flow.event and flow.event.amount != "set"}
        check_unused(flows, moves, self.kinds)
        return {flow.name: flow for flow in flows}, net_changes

    def other_populations(self, compartments: dict[str, Compartment]) -> dict[str, Compartment]:
        placed = {}
        for key, population in self.members.items():
            placed[key] = replace(compartments[key], is_counter=True, population=population)
            if placed[key].initial is None:
                size = self.resolve(("populations", population), name(population), _RUNNING)
                fellows = (compartments[k] for k, of in self.members.items() if of == population)
                rest = size - total(other.initial for other in fellows if other.initial)
                placed[key] = replace(
                    placed[key], initial=snapped(rest, 1e-13 * size), rest_of=size
                )
        return placed

    def compartment(self, keys: Keys, start: Expression | None) -> Compartment:
        start = start and self.resolve(keys, start, without=_RUNNING)
        return Compartment(keys[1], start, self.document.place(*keys), keys[0] == "counters")

    def declare_names(self) -> None:
        for section, example, most in (
            ("initial", 'S = "rest"', MOST_COMPARTMENTS),
            ("flows", 'recovery = "I -> R: gamma"', MOST_FLOWS),
        ):
            if not self.section(section):
                remedy = f'Add [{section}] with lines such as {example}, or set model = "sir".'
                raise self.document.error((), f"the study has no [{section}].", remedy)
            if len(self.section(section)) > most:
                cause = f"[{section}] has more than the limit of {most:,} entries."
                raise self.document.error((section,), cause, "Merge some groups.")
        for section, kind in _KINDS.items():
            for key in self.section(section):
                if not re.fullmatch(NAME, key):
                    remedy = "Use letters, digits and _, starting with a letter."
                    raise self.document.error((section, key), f"{key!r} is not a name.", remedy)
                if key in self.kinds:
                    remedy = "Give one of them another name."
                    if key == "N":
                        remedy = "Set population = ... at the top of the study instead."
                    cause = f"'{key}' is already {self.kinds[key]}."
                    raise self.document.error((section, key), cause, remedy)
                self.kinds[key] = kind

    def read_parameters(self) -> tuple[dict[str, Parameter], dict[str, tuple[Keys, Expression]]]:
        formulas = dict[str, tuple[Keys, Expression]]()
        for key, entry in self.section("derived").items():
            formulas[key] = ("derived", key), self.read_amount(("derived", key), entry, None)
        for key, entry in self.section("populations").items():
            keys = ("populations", key)
            formulas[key] = keys, self.read_amount((*keys, "size"), entry["size"], None)
        parameters, entries, parents = read_parameters(self.document, self.strata, formulas)
        self.kinds |= dict.fromkeys(parameters, _KINDS["parameters"])
        self.used |= parents
        return parameters, entries | formulas

    def read_amount(self, keys: Keys, entry: Any, absent: float | None = 0) -> Expression:
        """A formula, or one for each group. `absent` stands in for groups that are not named."""

        def read(keys: Keys, entry: Any, _: Cell = ()) -> Expression:
            return read_formula(self.document, keys, entry)

        if self.strata is None or not is_by_group(self.strata, entry):
            return read(keys, entry)
        return read_by_group(self.document, self.strata, keys, entry, read, absent=absent)

    def resolve_mixing(self) -> None:
        if self.strata is None:
            return
        dimensions = list(self.strata.dimensions)
        for axis, dimension in enumerate(dimensions):
            if isinstance(dimension.mixing, Expression):
                keys = ("strata", dimension.name, "mixing")
                share = self.resolve(keys, dimension.mixing, _RUNNING)
                if any(x.operation[0] == "@" or x is name("N") for x in walk(share)):
                    cause = "a share of mixing must be the same for all groups."
                    raise self.document.error(keys, cause, "Give a matrix instead.")
                dimensions[axis] = replace(dimension, mixing=share)
        self.strata = replace(self.strata, dimensions=tuple(dimensions))

    def read_initial(self) -> dict[str, Expression | None]:
        initial: dict[str, Expression | None] = {}
        for key, entry in self.section("initial").items():
            keys = ("initial", key)
            if entry == "rest" and key in self.members:
                initial[key] = None
                continue
            if entry == "rest" and None in self.of_people(initial):
                remedy = "Give this one a number or a formula."
                raise self.document.error(keys, 'only one compartment can be "rest".', remedy)
            if entry == "rest" and "population" not in self.document.content and not self.strata:
                remedy = "Put population = ... at the top of the study."
                raise self.document.error(keys, '"rest" needs a population.', remedy)
            initial[key] = None if entry == "rest" else self.read_amount(keys, entry)
        return initial

    def of_people(self, initial: dict[str, Expression | None]) -> list[Expression | None]:
        return [start for key, start in initial.items() if key not in self.members]

    def define(
        self, formulas: dict[str, tuple[Keys, Expression]], initial: dict[str, Expression | None]
    ) -> Expression:
        """Writes every derived quantity out in terms of compartments, flows and parameters.

        Returns the population. With strata N stays a name, since each group has its own.
        """
        constants = {"pi": math.pi} | {word: days / self.unit for word, days in TIME_UNITS.items()}
        for key, value in constants.items():
            if key not in self.kinds:
                self.kinds[key], self.definitions[key] = "a constant", number(value)
        self.definitions["t"] = TIME / self.unit
        for key, start in initial.items():
            if start is not None:
                self.check_names(("initial", key), start)
        for key in self.changes.keys() - formulas.keys():
            self.definitions[key] = self.changes[key](name(key))
            self.unchanged[key] = name(key)
        stated = self.document.content.get("population") or (self.strata and self.strata.size)
        given = total(start for start in self.of_people(initial) if start)
        population = number(float(stated)) if stated else given
        whole = "the population" if self.has_own_n else "N"
        formulas = formulas | ({} if self.strata else {whole: (("initial",), population)})
        needs = {
            key: [used if used in self.kinds else split_name(used)[0] for used in names_in(x)]
            for key, (_, x) in formulas.items()
        }
        try:
            for key in graphlib.TopologicalSorter(needs).static_order():
                if key in formulas:
                    formula = self.resolve(*formulas[key])
                    if self.strata and key in self.section("populations"):
                        formula = _spread_with_people(formula, population)
                    self.definitions[key] = self.changes.get(key, lambda x: x)(formula)
                    self.unchanged[key] = formula
        except graphlib.CycleError as error:
            cycle = error.args[1]
            cause = f"these are defined through each other: {' -> '.join(cycle)}."
            remedy = "State the population." if "N" in cycle else "Give one of them a number."
            raise self.document.error(formulas[cycle[0]][0], cause, remedy) from None
        return self.definitions.get(whole, population)

    def check_names(self, keys: Keys, formula: Expression) -> None:
        entry: Any = self.document.content
        for step in keys:
            entry = entry.get(step, "") if isinstance(entry, dict) else ""
        text = str(entry)
        if self.strata is None and any(node.operation == MET for node in walk(formula)):
            cause = "met(...) says who meets whom, but the study has no groups."
            raise self.document.error(keys, cause, "Remove it, or add [strata.age] or the like.")
        for key, labels in (split_name(x) for x in names_in(formula) if x not in self.kinds):
            if labels and key in self.kinds:
                with self.document.reading(keys, text):
                    check_labels(self.strata, key, labels)
            if key not in self.kinds:
                found = re.search(rf"\b{re.escape(key)}\b", text)
                remedy = f"{suggest(key, self.kinds)} A new parameter goes under [parameters]."
                with self.document.reading(keys, text):
                    offset = found.start() if found else None
                    raise FormulaError(f"'{key}' is not defined.", remedy, offset)

    def resolve(self, keys: Keys, formula: Expression, without: Collection[str] = ()) -> Expression:
        """`formula` with derived quantities written out. `without` bars the names of sections."""
        self.check_names(keys, formula)
        parts = {
            text: within(labels, self.definitions.get(key, name(key)))
            for text in names_in(formula)
            if text not in self.kinds
            for key, labels in [split_name(text)]
        }
        place_noise = placing(".".join(keys), self.unit, shared=keys[0] != "flows")
        resolved = substitute(place_noise(formula), ChainMap(parts, self.definitions))
        if keys[0] not in ("flows", "derived", "parameters") and noise_in(resolved):
            cause = f"noise(...) varies a rate from step to step, so [{keys[0]}] cannot use it."
            raise self.document.error(keys, cause, "Use it only in the rates of [flows].")
        self.used.update(names_in(resolved))
        delayed = {node for node in walk(resolved) if node.operation == DELAYED}
        self.places = dict.fromkeys(delayed, self.document.place(*keys)) | self.places
        # The pass that lowers delays says where a delayed flow may be used.
        passed = () if "initial" in without else delayed
        for key in (x.value for x in walk(resolved, known=passed) if x.operation == "name"):
            if any(key in self.section(section) for section in without):
                allowed = "parameters" if "initial" in without else "compartments and parameters"
                cause = f"'{key}' is {self.kinds[key]}, which cannot be used under [{keys[0]}]."
                raise self.document.error(keys, cause, f"Write this with {allowed}.")
        return resolved

    def read_observation(self, column: str) -> Observation:
        keys, text = ("observe", column), str(self.section("observe")[column])
        with self.document.reading(keys, text):
            head = head_of(text)
            if head is None:
                cause = "an observation needs a distribution."
                raise FormulaError(cause, 'Write it as "poisson(infection)".')
            if head not in FAMILIES:
                cause = f"'{head}' is not a distribution for observations."
                raise FormulaError(cause, suggest(head, FAMILIES), 0)
            arguments, limit = read_arguments(parse_call(text))
        resolved = tuple(self.resolve(keys, argument) for argument in arguments)
        return Observation(column, head, resolved, text, self.document.place(*keys), limit)

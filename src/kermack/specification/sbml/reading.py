"""Reads the equations of an SBML model, and refuses by name what a study cannot hold."""

import graphlib
import math
import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kermack.errors import KermackError, Place
from kermack.model.formulas.expressions import (
    ONE,
    ZERO,
    Expression,
    name,
    names_in,
    number,
    substitute,
)
from kermack.model.formulas.parser import FormulaError
from kermack.specification.sbml.document import open_document
from kermack.specification.sbml.mathml import MathReader
from kermack.specification.sbml.metadata import label_of, read_heading
from kermack.specification.sbml.system import (
    EquationSystem,
    Reaction,
    TriggeredEvent,
    unused_name,
)

# COPASI exports a copy of each quantity whose initial value a formula uses.
_COPY = re.compile(r"(ModelValue|Metabolite|Compartment)_\d+(_\d+)?")
_NUMBERED = re.compile(r"(?i)(r|re|j|v|reaction)?[_\d]*")


def read_system(file: Path) -> EquationSystem:
    document = open_document(file)  # It owns the model, and so must outlive the reader.
    return _SystemReader(document.getModel(), str(file)).read()


class _SystemReader:
    def __init__(self, model: Any, file: str) -> None:
        self.model, self.system = model, EquationSystem(file)
        self.math = MathReader({x.getId(): x for x in model.getListOfFunctionDefinitions()})
        self.species = {x.getId(): x for x in model.getListOfSpecies()}
        self.reactions = {x.getId(): x for x in model.getListOfReactions()}
        self.assigned = {x.getSymbol(): x for x in model.getListOfInitialAssignments()}
        self.rules = {x.getVariable(): x for x in model.getListOfRules()}
        events = model.getListOfEvents()
        self.reset = {x.getVariable() for e in events for x in e.getListOfEventAssignments()}
        self.elements: dict[str, Any] = {}
        self.meanings: dict[str, Expression] = {}
        self.laws: dict[str, Expression | None] = {}
        # The variable that holds the amount of each concentration whose compartment changes size.
        self.amounts: dict[str, str] = {}
        self.taken = {"t", *self.reactions}

    def fault(self, element: Any, cause: str, remedy: str) -> KermackError:
        return KermackError(cause, remedy, Place(self.system.file, element.getLine() or None))

    def read(self) -> EquationSystem:
        system = self.system
        system.heading = read_heading(self.model, Path(system.file), system.notes)
        self.declare()
        for key, element in self.elements.items():
            if self.meanings[key] is not ONE:
                self.read_quantity(key, element)
        system.reactions[:0] = map(self.read_reaction, self.reactions.values())
        system.events = [self.read_event(x) for x in self.model.getListOfEvents()]
        self.settle_initial_values()
        if self.model.getNumConstraints():
            system.notes.append("The file's constraints change no value, and are not checked.")
        return system

    def declare(self) -> None:
        model = self.model
        parts = [x for r in self.reactions.values() for x, _ in _participants(r)]
        named = [x for x in parts if x.isSetId() and model.getLevel() > 2]
        compartments = list(model.getListOfCompartments())
        for element in (
            *model.getListOfSpecies(),
            *model.getListOfParameters(),
            *compartments,
            *named,
        ):
            if (key := element.getId()) in self.elements or key in self.reactions:
                raise self.fault(element, f"the id '{key}' is used twice.", "Rename one.")
            self.elements[key] = element
        self.taken |= self.elements.keys()
        self.meanings = {key: name(key) for key in self.elements}
        if "t" in self.elements:
            self.meanings["t"] = name(key := unused_name("t_", self.taken))
            self.system.notes.append(f"The file's 't' is called {key}, since t is the time.")
        for rule in model.getListOfRules():
            if rule.isAlgebraic():
                remedy = "Solve it for one variable, and give that an assignment rule."
                raise self.fault(rule, "an algebraic rule cannot be imported.", remedy)
        counts = len(self.rules), len(self.assigned)
        if counts != (model.getNumRules(), model.getNumInitialAssignments()):
            cause = "a quantity has two rules, or two initial assignments."
            raise self.fault(model, cause, "Remove one.")
        for key, element in (self.rules | self.assigned).items():
            self.variable(key, element)
        for compartment in compartments:
            key = compartment.getId()
            is_stated = key in self.rules or key in self.assigned or key in self.reset
            if not is_stated and not (compartment.isSetSize() and compartment.getSize() != 1):
                self.meanings[key] = ONE

    def variable(self, key: str, user: Any) -> str:
        """The study's name for a quantity that `user` refers to."""
        if key not in self.elements:
            raise self.fault(user, f"'{key}' is not defined.", "Define it.")
        return str(self.meanings[key].value)

    def formula(self, element: Any, what: str, local: Mapping[str, Expression] = {}) -> Expression:
        def meaning(key: str) -> Expression | None:
            is_reaction = key in self.reactions and key not in local
            return self.law(key) if is_reaction else local.get(key, self.meanings.get(key))

        try:
            return self.math.read(element.getMath(), meaning)
        except FormulaError as error:
            raise self.fault(element, f"in {what}, {error.cause}", error.remedy) from None

    def size(self, species: Any) -> Expression:
        self.variable(species.getCompartment(), species)
        return self.meanings[species.getCompartment()]

    def is_concentration(self, species: Any) -> bool:
        is_sized = self.size(species) is not ONE
        is_point = self.elements[species.getCompartment()].getSpatialDimensionsAsDouble() == 0
        return is_sized and not is_point and not species.getHasOnlySubstanceUnits()

    def read_quantity(self, key: str, element: Any) -> None:
        system, own, rule = self.system, self.variable(key, element), self.rules.get(key)
        system.labels[own] = label_of(element, own)
        if key in self.species:
            system.species.append(own)
        if rule is not None and rule.isAssignment():
            system.rules[own] = self.formula(rule, f"the rule for '{key}'")
            return
        start = self.start(key, element)
        if rule is not None:
            law = self.formula(rule, f"the rate rule for '{key}'")
            system.reactions.append(Reaction(own, "", law, {(own, ONE): 1}, is_rule=True))
        if key in self.species and self.is_concentration(element):
            place = element.getCompartment()
            note = (
                f"The species in '{place}' are concentrations, as in the file. Multiply by "
                f"{self.size(element)} for amounts; stochastic runs take them for counts."
            )
            system.notes += [note] * (note not in system.notes)
            if rule is not None and place in self.reset:
                cause = f"an event resizes the compartment of '{key}', which has a rate rule."
                raise self.fault(rule, cause, "State the species as an amount.")
            if rule is None and (place in self.rules or place in self.reset):
                self.amounts[key] = unused_name(f"{own}_amount", self.taken)
                system.rules[own] = name(self.amounts[key]) / self.size(element)
                own, start = self.amounts[key], start * self.size(element)
                system.species.append(own)
        system.initial[own] = start

    def start(self, key: str, element: Any) -> Expression:
        if key in self.assigned:
            return self.formula(self.assigned[key], f"the initial assignment to '{key}'")
        if key not in self.species:
            getter = {"parameter": "getValue", "compartment": "getSize"}
            kind = element.getElementName()
            value = getattr(element, getter.get(kind, "getStoichiometry"))()
            return number(math.nan if kind == "parameter" and not element.isSetValue() else value)
        is_concentration, size = self.is_concentration(element), self.size(element)
        if element.isSetInitialAmount():
            return number(element.getInitialAmount()) / (size if is_concentration else ONE)
        if element.isSetInitialConcentration():
            return number(element.getInitialConcentration()) * (ONE if is_concentration else size)
        return number(math.nan)

    def law(self, key: str) -> Expression:
        reaction = self.reactions[key]
        if key not in self.laws:
            self.laws[key], law, local = None, reaction.getKineticLaw(), {}
            if law is None:
                cause = f"the reaction '{key}' has no kinetic law."
                raise self.fault(reaction, cause, "Give it one: a study needs every rate.")
            for parameter in map(law.getParameter, range(law.getNumParameters())):
                wanted = f"{parameter.getId()}_{self.flow_name(reaction) or key}"
                own = unused_name(wanted, self.taken)
                local[parameter.getId()] = name(own)
                value = parameter.getValue() if parameter.isSetValue() else math.nan
                self.system.initial[own] = number(value)
            self.laws[key] = self.formula(law, f"the law of '{key}'", local)
        if (found := self.laws[key]) is None:
            raise self.fault(reaction, f"the law of '{key}' uses its own rate.", "Correct it.")
        return found

    def flow_name(self, reaction: Any) -> str:
        """The reaction's id, or else its name, unless that is only a number such as r12."""
        words = "_".join(re.findall("[A-Za-z0-9]+", reaction.getName()))
        names = (reaction.getId(), words if words[:1].isalpha() and len(words) <= 40 else "")
        return next((key for key in names if not _NUMBERED.fullmatch(key)), "")

    def read_reaction(self, reaction: Any) -> Reaction:
        key, changes = reaction.getId(), defaultdict[tuple[str, Expression], float](float)
        if reaction.isSetFast() and reaction.getFast():
            remedy = 'Give it a high rate, and set fast="false".'
            raise self.fault(reaction, f"the fast reaction '{key}' cannot be imported.", remedy)
        for part, sign in _participants(reaction):
            if (species := self.species.get(member := part.getSpecies())) is None:
                raise self.fault(part, f"'{member}' is not a species.", "Define it.")
            if species.getBoundaryCondition():
                continue
            if species.getConstant() or member in self.rules:
                cause = f"'{key}' changes '{member}', which is constant or has a rule."
                raise self.fault(part, cause, 'Give that species boundaryCondition="true".')
            count, scale = self.stoichiometry(part, key)
            if factor := species.getConversionFactor() or self.model.getConversionFactor():
                scale *= name(self.variable(factor, species))
            if self.is_concentration(species) and member not in self.amounts:
                scale /= self.size(species)
            changes[self.amounts.get(member, self.variable(member, part)), scale] += sign * count
        own, net = self.flow_name(reaction), {k: count for k, count in changes.items() if count}
        label = "" if _NUMBERED.fullmatch(reaction.getName()) else label_of(reaction, own)
        return Reaction(own, label, self.law(key), net)

    def stoichiometry(self, part: Any, reaction: str) -> tuple[float, Expression]:
        what, key = f"a stoichiometry of '{reaction}'", part.getId()
        if part.isSetStoichiometryMath():
            stated = self.formula(part.getStoichiometryMath(), what)
            return (stated.value, ONE) if stated.operation == "number" else (1, stated)
        if key in self.rules or key in self.assigned or key in self.reset:
            return 1, self.meanings[key]
        if math.isnan(part.getStoichiometry()):
            raise self.fault(part, f"{what} is missing.", 'Add stoichiometry="1" or the like.')
        return part.getStoichiometry() / part.getDenominator(), ONE

    def read_event(self, event: Any) -> TriggeredEvent:
        key = event.getId() or "event"
        what, trigger, assignments = f"the event '{key}'", event.getTrigger(), {}
        if trigger is None:
            raise self.fault(event, f"{what} has no trigger.", "Give it one, or remove it.")
        if event.isSetDelay() and self.formula(event.getDelay(), what) is not ZERO:
            remedy = "Add the delay to the time in its trigger."
            raise self.fault(event, f"{what} has a delay, which cannot be imported.", remedy)
        targets = {x.getVariable(): x for x in event.getListOfEventAssignments()}
        for target, assignment in targets.items():
            own, value = self.variable(target, assignment), self.formula(assignment, what)
            if target in self.amounts:
                if self.species[target].getCompartment() in targets:
                    cause = f"{what} sets both '{target}' and the size of its compartment."
                    raise self.fault(event, cause, "State the species as an amount.")
                own, value = self.amounts[target], value * self.size(self.species[target])
            if own in self.system.rules:
                cause = f"{what} sets '{target}', which has an assignment rule."
                raise self.fault(event, cause, "Remove one of them.")
            assignments[own] = value
        priority = self.formula(event.getPriority(), what) if event.isSetPriority() else None
        return TriggeredEvent(
            key,
            self.formula(trigger, what),
            trigger.getInitialValue(),
            assignments,
            event.getUseValuesFromTriggerTime(),
            priority,
            Place(self.system.file, event.getLine() or None),
        )

    def settle_initial_values(self) -> None:
        """Rewrites each initial value in terms of constants, and does away with COPASI's copies."""
        system, starts = self.system, {"t": ZERO}
        formulas, changing = system.initial | system.rules, system.changing | {"t", *system.species}
        needs = {key: names_in(formula) for key, formula in formulas.items()}
        try:
            order = [k for k in graphlib.TopologicalSorter(needs).static_order() if k != "t"]
        except graphlib.CycleError as error:
            cause = f"these are defined through each other: {' -> '.join(error.args[1])}."
            raise self.fault(self.model, cause, "Give one of them a number.") from None
        copies = {}
        for key in order:
            start = substitute(formulas[key], starts)
            if key in system.initial:
                system.initial[key] = start
                if _COPY.fullmatch(key) and key in self.assigned and key not in changing:
                    starts[key] = copies[key] = start
            elif not changing.isdisjoint(needs[key]):
                changing.add(key)
            if key in changing:
                starts[key] = start
        system.substitute(copies)


def _participants(reaction: Any) -> list[tuple[Any, int]]:
    reactants, products = reaction.getListOfReactants(), reaction.getListOfProducts()
    return [*((x, -1) for x in reactants), *((x, 1) for x in products)]

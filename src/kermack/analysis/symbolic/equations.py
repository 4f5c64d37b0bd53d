"""A model's differential equations in the study's own names, ready to be shown."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kermack.analysis.symbolic.notation import Text, tree_sizes
from kermack.errors import KermackError
from kermack.model.formulas import ONE, ZERO, Expression, apply, name, number, total
from kermack.model.formulas.expressions import evaluate, names_in, rewrite, substitute, walk
from kermack.model.formulas.parser import FormulaError, parse
from kermack.model.language.build import build_model
from kermack.model.language.document import Document
from kermack.model.language.populations import read_populations
from kermack.model.model import Model
from kermack.model.stages import as_written
from kermack.model.timeline import TIME_UNITS

_MOST_RESTATED = 200
_LONGEST_TERM, _LONGEST_TERM_IN_GROUPS = 250, 60
_POPULATION = "population_of_the_study"


@dataclass(frozen=True)
class Equation:
    """The derivative of `key` with respect to `time`, or its value if there is no `time`."""

    key: str
    right: Expression
    time: str | None = None

    def left(self, notation: Text) -> str:
        return notation.derivative(self.key, self.time) if self.time else notation.symbol(self.key)

    def written(self, notation: Text) -> str:
        return f"{self.left(notation)} = {notation(self.right)}"


@dataclass(frozen=True)
class Equations:
    """A model's equations in the study's own names, with rates per `unit` days.

    `model` has N, constants and derived quantities as names, which `meanings` explain.
    """

    model: Model
    meanings: Mapping[str, Expression]
    definitions: Mapping[str, Expression]
    unit: float

    def values(self, values: Mapping[str, float]) -> dict[str, float]:
        """Values for the names here, from those for the model as it is run."""
        return {**values, **{k: float(evaluate(x, values)) for k, x in self.meanings.items()}}

    def flux(self, key: str) -> Expression:
        return tidied(self.model.fluxes[key])

    def change(self, key: str, terms: Mapping[str, Expression] | None = None) -> Expression:
        """What enters less what leaves. A flow too long to read stands under its name."""
        term = self._term if terms is None else terms.__getitem__
        change = ZERO
        for operation, flows in (("add", self.model.entries), ("subtract", self.model.exits)):
            for flow in flows(key):
                change = apply(operation, change, term(flow.name))
        return change

    def differential(self, most: int | None = None) -> list[Equation]:
        if (written := as_written(self.model)) is not self.model:
            return replace(self, model=written).differential(most)
        keys = list(self.model.compartments)[:most]
        return [Equation(key, self.change(key), "t") for key in keys]

    def where(self, equations: Iterable[Equation]) -> list[Equation]:
        """The definitions of the names that these use, and of those that they use in turn."""
        found: dict[str, Expression] = {}
        pending = names_in(*(equation.right for equation in equations))
        for key in pending:
            if key in self.definitions and key not in found:
                found[key] = self.definitions[key]
                pending += names_in(found[key])
        return [Equation(key, found[key]) for key in self.definitions if key in found]

    def dimensionless(self) -> list[Equation]:
        """Compartments as shares of N, and time as t' = t / tau. Nothing if N has no name here."""
        if (model := as_written(self.model)) is not self.model:
            return replace(self, model=model).dimensionless()
        if "N" not in self.meanings:
            return []
        shares = {key: key.lower() for key in model.compartments}
        taken = {*model.parameters, *model.flows, *self.meanings, "t", "tau"}
        if len(set(shares.values()) - taken) < len(shares):
            shares = {key: key for key in shares}
        tau = name(self.time_scale)
        renamed = {key: name(share) for key, share in shares.items()} | {"t": tau * name("t'")}
        terms = {key: substitute(self._as_share(self._term(key)), renamed) for key in model.flows}
        return [Equation(shares[key], tau * self.change(key, terms), "t'") for key in shares]

    @property
    def time_scale(self) -> str:
        taken = "tau" in self.model.parameters or "tau" in self.model.compartments
        return "tau_unit" if taken else "tau"

    def _term(self, key: str) -> Expression:
        longest = _LONGEST_TERM_IN_GROUPS if self.model.strata else _LONGEST_TERM
        return name(key) if self._sizes.get(key, math.inf) > longest else self.flux(key)

    @cached_property
    def _sizes(self) -> dict[str, int]:
        if len(self.model.compartments) > _MOST_RESTATED:
            return {}
        sizes = tree_sizes(*self.model.fluxes.values())
        return {key: sizes[flux] for key, flux in self.model.fluxes.items()}

    def _as_share(self, flux: Expression) -> Expression:
        """`flux / N` in shares. Where it grows as a power of the population, N cancels."""
        if flux.operation == "name" and flux.value in self.model.flows:
            return flux / name("N")
        population, compartments = name("N"), self.model.compartments.keys()
        # A parameter that counts people, such as travellers / N, stays as it is written.
        held = {
            f"{node!r} as written": node
            for node in walk(flux)
            if node.operation == "divide" and compartments.isdisjoint(names_in(node))
        }
        names = {node: name(key) for key, node in held.items()}
        for form in (flux, rewrite(flux, lambda node: names.get(node, node))):
            values = _test_values(names_in(form))
            doubled = {k: 2 * x if k in compartments or k == "N" else x for k, x in values.items()}
            with np.errstate(all="ignore"):
                degrees = np.atleast_1d(np.log2(evaluate(form, doubled) / evaluate(form, values)))
            degrees = degrees[np.isfinite(degrees)]
            for degree, factor in enumerate((1 / population, ONE, population)):
                if len(degrees) and np.allclose(degrees, degree, rtol=0, atol=1e-9):
                    return substitute(form, held | {"N": ONE}) * factor
        return substitute(flux, {key: population * name(key) for key in compartments}) / population


def equations_of(document: Document, model: Model) -> Equations:
    """The model's equations, with names for its numbers where the study can be restated so."""
    if len(model.compartments) <= _MOST_RESTATED:
        with suppress(KermackError, FormulaError):
            restated = _restated(document, model)
            if _agrees(restated, model):
                return restated
    return Equations(model, {}, {}, 1.0)


def _restated(document: Document, model: Model) -> Equations:
    """Builds the study again, with a parameter in place of all that would be worked out."""
    content, unit = dict(document.content), model.time_unit
    entries = {**content.get("parameters", {}), **content.get("derived", {})}
    variables = {*model.compartments, *model.flows}
    stated = {key: x for key, x in model.derived.items() if key in entries}
    derived = {key: x for key, x in stated.items() if variables.isdisjoint(names_in(x))}
    constants = {word: number(days / unit) for word, days in TIME_UNITS.items()}
    constants["pi"] = number(math.pi)
    own = {*entries, *variables, *content["initial"], *content["flows"], *content.get("events", {})}
    constants = {key: x for key, x in constants.items() if key not in own}
    for key in ("population", "time_unit", "observe"):
        content.pop(key, None)
    others = read_populations(document)
    people = dict.fromkeys((key for key in content["initial"] if key not in others), 0)
    content["initial"] = content["initial"] | people | {next(iter(people)): _POPULATION}
    content["derived"] = {k: x for k, x in content.get("derived", {}).items() if k not in derived}
    named = dict.fromkeys([*derived, *constants, _POPULATION], 1)
    content["parameters"] = content.get("parameters", {}) | named
    twin = build_model(replace(document, content=content)).between_events
    flows = {
        key: replace(flow, rate=substitute(flow.rate, {_POPULATION: name("N")}))
        for key, flow in twin.flows.items()
    }
    meanings = derived | constants | {"N": model.population, "t": name("t") / unit}
    definitions = {key: parse(entries[key]) for key in derived if isinstance(entries[key], str)}
    sizes = tree_sizes(*definitions.values())
    definitions = {key: x for key, x in definitions.items() if sizes[x] <= _LONGEST_TERM}
    definitions |= {word: constants[word] for word in TIME_UNITS if word in constants}
    return Equations(replace(twin, flows=flows), meanings, definitions, unit)


def _agrees(restated: Equations, model: Model) -> bool:
    if restated.model.flows.keys() != model.flows.keys():
        return False
    values = _test_values([*model.compartments, *model.parameters, "t"])
    own = values | {key: evaluate(x, values) for key, x in restated.meanings.items()}
    given, again = (total(m.fluxes.values()) for m in (model, restated.model))
    if not own.keys() >= set(names_in(again)):
        return False
    expected = evaluate(given, values) * restated.unit
    return np.allclose(expected, evaluate(again, own), equal_nan=True)


def _test_values(keys: Iterable[str]) -> dict[str, np.ndarray]:
    """Values of many sizes, so that both sides of a min or a test are met."""
    generator = np.random.default_rng(0)
    return {key: 10 ** generator.uniform(-4, 0, 40) * np.geomspace(1, 1e6, 40) for key in keys}


def tidied(formula: Expression) -> Expression:
    """Removes the guard against rounding that stands around what shares leave of a flow."""

    def rule(node: Expression) -> Expression:
        if node.operation == "ifelse" and node.arguments[1] is ZERO:
            test, _, remainder = node.arguments
            if test is apply("less", apply("abs", remainder), 1e-14):
                return remainder
        return node

    return rewrite(formula, rule)

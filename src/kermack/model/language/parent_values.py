"""Writes priors and values that name other things out in constant parameters, and checks them."""

import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from kermack.errors import suggest
from kermack.model.formulas.expressions import (
    Expression,
    evaluate,
    name,
    names_in,
    number,
    substitute,
    walk,
)
from kermack.model.formulas.groups import EVERYONE, Cell, Strata, moved, split_name
from kermack.model.formulas.markers import axis_of
from kermack.model.formulas.parser import FormulaError
from kermack.model.language.document import Document, Keys
from kermack.model.language.group_values import check_labels
from kermack.model.parameters import FormulaValue, Parameter, Value
from kermack.model.pooling.conditional import ConditionalPrior
from kermack.model.pooling.joint import JointPrior
from kermack.model.priors import Prior, fixed_prior
from kermack.model.timeline import TIME_UNITS

# A prior's argument may be impossible in so small a share of draws, as a far tail makes it.
_NEGLIGIBLE = 0.001
_DRAWS = 4000
_CONSTANTS_ONLY = "Use numbers and constant parameters here, and multiply under [derived]."


class Parents:
    """Resolves the names in the priors, starting values, steps and drifts of a study.

    `origins` holds each parameter's keys in the study and its group. `named` gathers the
    parameters that others depend on.
    """

    def __init__(
        self,
        document: Document,
        strata: Strata | None,
        parameters: Mapping[str, Parameter],
        origins: Mapping[str, tuple[Keys, Cell]],
        formulas: Mapping[str, Expression],
    ) -> None:
        self.document, self.strata, self.origins = document, strata, origins
        self.given, self.formulas = parameters, formulas
        self.named: set[str] = set()
        self.resolved: dict[str, Parameter] = {}
        self._open: list[str] = []

    def parameter(self, key: str) -> Parameter:
        """The parameter with its formulas written out, and with numbers where all is fixed."""
        if key not in self.resolved:
            keys, cell = self.origins[key]
            self._enter(key)
            with self.document.reading(keys, ""):
                self.resolved[key] = self.given[key].with_values(partial(self._value, cell))
            self._open.pop()
        return self.resolved[key]

    def _enter(self, key: str) -> None:
        if key in self._open:
            cycle = " -> ".join([*self._open[self._open.index(key) :], key])
            cause = f"these are defined through each other: {cycle}."
            raise FormulaError(cause, "Give one of them a number, or a prior with numbers.")
        self._open.append(key)

    def _value(self, cell: Cell, value: Value) -> Value:
        if not isinstance(value, ConditionalPrior | FormulaValue):
            return value
        value = value.rewritten(partial(self._constant, cell=cell))
        if value.parents:
            return value
        if isinstance(value, ConditionalPrior):
            return fixed_prior(value.family, value.arguments, value.low, value.high)
        if not math.isfinite(found := value.formula.value):
            raise FormulaError(f"{value} comes to {found}.", "Give a finite number.")
        return float(found)

    def _constant(self, formula: Expression, cell: Cell) -> Expression:
        if (axis := axis_of(formula)) is not None:
            assert self.strata is not None
            if (index := cell[axis]) is None:
                dimension = self.strata.dimensions[axis]
                raise FormulaError(
                    f"'{self._open[-1]}' differs by {dimension.name}, but '{self._open[0]}' is one "
                    "value for all groups.",
                    f'Give each group its own, as in {{ {dimension.name} = "..." }}, or name one '
                    f"group, as in {self._open[-1]}[{dimension.labels[0]}].",
                )
            return self._constant(formula.arguments[index], cell)
        if any(x.operation[0] == "@" for x in walk(formula) if axis_of(x) is None):
            raise FormulaError("a prior or value cannot follow the epidemic.", _CONSTANTS_ONLY)
        return substitute(formula, {key: self._name(key, cell) for key in names_in(formula)})

    def _name(self, text: str, cell: Cell) -> Expression:
        key, labels = split_name(text)
        if text in self.given:
            return self._parent(text)
        if labels and (key in self.given or key in self.formulas or key == "N"):
            check_labels(self.strata, key, labels)
            assert self.strata is not None
            chosen = [self.strata.groups[x] for x in labels if x in self.strata.groups]
            cell = self.strata.whole if labels == [EVERYONE] else cell
            for axis, index in chosen:
                cell = moved(cell, axis, index)
            return self._name(key, cell)
        if text in self.formulas:
            self._enter(text)
            formula = self._constant(self.formulas[text], cell)
            self._open.pop()
            return formula
        return self._given_name(key, cell)

    def _parent(self, key: str) -> Expression:
        self.named.add(key)
        if self.given[key].varies:
            cause = f"'{key}' changes over time, so no prior or value can be set by it."
            raise FormulaError(cause, _CONSTANTS_ONLY)
        value = self.parameter(key).value
        if isinstance(value, FormulaValue):
            return value.formula
        return number(value) if isinstance(value, float) else name(key)

    def _given_name(self, key: str, cell: Cell) -> Expression:
        content, strata = self.document.content, self.strata
        if key == "t" or any(key in content.get(x, {}) for x in ("initial", "counters", "flows")):
            cause = f"'{key}' changes over time, so no prior or value can be set by it."
            raise FormulaError(cause, _CONSTANTS_ONLY)
        if key == "N":
            if not (size := content.get("population") or (strata and strata.size)):
                remedy = "Put population = ... at the top of the study."
                raise FormulaError("N is needed here, but the population is not stated.", remedy)
            return number(size * (strata.share(cell) if strata else 1))
        unit = TIME_UNITS[content.get("time_unit", "day")]
        constants = {"pi": math.pi} | {word: days / unit for word, days in TIME_UNITS.items()}
        if key not in constants:
            remedy = suggest(key, [*self.given, *self.formulas])
            cause = f"'{key}' is not defined."
            raise FormulaError(cause, f"{remedy} A new parameter goes under [parameters].")
        return number(constants[key])

    @cached_property
    def _draws(self) -> Mapping[str, Any]:
        """Simulated draws of the constant parameters, for what cannot be told from a support."""
        constant = {key: p.value for key, p in self.resolved.items() if not p.varies}
        priors = {k: x for k, x in constant.items() if isinstance(x, Prior | ConditionalPrior)}
        return JointPrior(priors).simulated(_DRAWS)

    def check_arguments(self) -> None:
        """Refuses a prior whose parents can give it arguments that it cannot have."""
        for key, parameter in self.resolved.items():
            priors = {x for x in parameter.values if isinstance(x, ConditionalPrior)}
            for prior in sorted(priors, key=str):
                for words, formula in prior.requirements().items():
                    if (share := np.mean(~(evaluate(formula, self._draws) > 0))) > _NEGLIGIBLE:
                        raise self.document.error(
                            self.origins[key][0],
                            f"{prior} needs {words} to be above 0, and it is not in {share:.1%} of "
                            "the draws from the priors.",
                            f"Narrow the prior of {' or '.join(names_in(formula) or prior.parents)}"
                            ", as with low=0 among its arguments.",
                        )

    def bounds(self, value: Value) -> tuple[float, float]:
        """The least and the most that a value can be."""
        if isinstance(value, FormulaValue | ConditionalPrior):
            ends = value.support if isinstance(value, ConditionalPrior) else (value.formula,) * 2
            low, high = (evaluate(end, self._draws) for end in ends)
            return float(np.min(low)), float(np.max(high))
        return value.support if isinstance(value, Prior) else (value, value)

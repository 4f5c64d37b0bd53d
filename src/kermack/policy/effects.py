"""Reads the size of an effect, which may be uncertain, and conditions on the state of a model."""

import math
import re
from dataclasses import dataclass, field
from typing import Any

from kermack.errors import Place, suggest
from kermack.model.formulas import ONE, Expression, name, number
from kermack.model.formulas.expressions import TIME, names_in, substitute, walk
from kermack.model.formulas.markers import DELAYED, MET
from kermack.model.language.document import Document, Keys
from kermack.model.language.parameters import read_entry, read_formula
from kermack.model.model import Model, Parameter
from kermack.model.priors import Prior
from kermack.model.timeline import TIME_UNITS
from kermack.policy.reports import REPORTED, ReportedValue, read_report


@dataclass
class Effects:
    """A reader of effect sizes, which remembers those that are uncertain.

    `uncertain` gathers the distributions that are read, as parameters to add to the model.

    `ranges` holds the formulas whose values can be checked only once they are drawn, and
    `reports` the reported values that conditions read, by the names that stand for them.
    """

    document: Document
    model: Model
    uncertain: dict[str, Parameter] = field(default_factory=dict)
    ranges: list[tuple[Expression, float, str, Place]] = field(default_factory=list)
    reports: dict[str, ReportedValue] = field(default_factory=dict)

    def beyond(self, model: Model) -> dict[str, Parameter]:
        """The uncertain effects that are not among the parameters of `model`."""
        return {key: x for key, x in self.uncertain.items() if key not in model.parameters}

    def share(self, keys: Keys, entry: Any) -> Expression:
        return self.amount(keys, entry, most=1)

    def amount(self, keys: Keys, entry: Any, most: float = math.inf) -> Expression:
        """A number, a distribution, a formula of parameters, or a list of those to multiply."""
        if isinstance(entry, list) and entry:
            parts = (self.amount((*keys, str(i)), part, most) for i, part in enumerate(entry, 1))
            return math.prod(parts, start=ONE)
        value, place = read_entry(self.document, keys, entry), self.document.place(*keys)
        label = ".".join(keys[1:])
        if isinstance(value, Expression):
            formula = self.written_out(self._checked(keys, value), self.model)
            if moving := [key for key in names_in(formula) if key not in self.model.parameters]:
                cause = f"an effect can depend on parameters, but not on '{moving[0]}'."
                raise self.document.error(keys, cause, "Use on and off to follow the epidemic.")
            self.ranges.append((formula, most, label, place))
            return formula
        low, high = value.support if isinstance(value, Prior) else (value, value)
        if low < 0 or high > most:
            cause = f"{label} can be {low if low < 0 else high:g}."
            raise self.document.error(keys, cause, range_remedy(most))
        if not isinstance(value, Prior):
            return number(value)
        self.uncertain[label] = Parameter(label, value, place)
        return name(label)

    def condition(self, keys: Keys, entry: Any) -> Expression:
        """A condition in the study's own names, for `written_out`."""
        reports: dict[str, Expression] = {}

        def named(call: re.Match[str]) -> str:
            report = read_report(call, self.model.observations, self.document.place(*keys))
            self.reports.setdefault(report.name, report)
            reports[key := f"_reported_{len(reports)}"] = name(report.name)
            return f" {key} "

        if isinstance(entry, str):
            with self.document.reading(keys, entry):
                entry = REPORTED.sub(named, entry)
            if re.search(r"\breported\s*\(", entry):
                remedy = "Write reported(cases, lag=3), and put any formula around that."
                raise self.document.error(keys, "reported(...) takes one observed column.", remedy)
        formula = substitute(read_formula(self.document, keys, entry), reports)
        if not any(node.operation in ("less", "at_most", "equal") for node in walk(formula)):
            cause = f"'{keys[-1]}' must compare something that changes with a level."
            raise self.document.error(keys, cause, f'Write {keys[-1]} = "H > 1000".')
        return self._checked(keys, formula)

    def written_out(self, formula: Expression, model: Model) -> Expression:
        """`formula` in the compartments, flows and parameters of `model`."""
        return substitute(formula, self._meanings(self.model) | self._meanings(model))

    def _meanings(self, model: Model) -> dict[str, Expression]:
        unit = model.time_unit
        known = {word: number(days / unit) for word, days in TIME_UNITS.items()}
        known |= {column: observation.mean for column, observation in model.observations.items()}
        known |= {key: name(key) for key in (*model.compartments, *model.flows, *model.parameters)}
        own = {*model.compartments, *model.flows, *model.parameters}
        given = {} if "N" in own else {"N": model.population}
        return known | given | model.derived | {"t": TIME / unit}

    def _checked(self, keys: Keys, formula: Expression) -> Expression:
        known = self._meanings(self.model)
        for key in names_in(formula):
            if key not in known and key not in self.reports:
                raise self.document.error(keys, f"'{key}' is not defined.", suggest(key, known))
        if any(node.operation == MET for node in walk(formula)):
            raise self.document.error(keys, "met(...) belongs in a flow.", "Remove it.")
        if any(node.operation == DELAYED for node in walk(formula)):
            remedy = "Put it under [derived] or [observe], and use that name here."
            raise self.document.error(keys, "a measure cannot hold delayed(...) itself.", remedy)
        return formula


def range_remedy(most: float) -> str:
    if most == 1:
        return 'It is a share, from 0 to 1: write 0.9, "90%" or "uniform(0.8, 1)".'
    return "Give a number or a distribution that is not below 0."

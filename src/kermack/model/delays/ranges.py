"""The values that the arguments of a stay or a delay may take, which decide its stages."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date

import numpy as np

from kermack.model.formulas.expressions import Expression, apply, evaluate, name, names_in, walk
from kermack.model.formulas.markers import axis_of
from kermack.model.infections import reachable
from kermack.model.model import Model
from kermack.model.parameters import Parameter
from kermack.model.space import ParameterSpace
from kermack.model.timeline import Timeline

_DRAWS, _DAYS, _MOST_STEPS = 4000, 730, 200
# How far a random walk is taken to stray, as an sd on its own scale.
_STRAYING = 0.3


def replaced(root: Expression, parts: Mapping[Expression, Expression]) -> Expression:
    """`root` with these parts replaced, outermost first."""
    done = dict(parts)
    for node in walk(root, known=done):
        arguments = [done[x] for x in node.arguments]
        done[node] = apply(node.operation, *arguments) if arguments else node
    return done[root]


class Ranges:
    """Draws of formulas, over priors, groups and times.

    `measured` gives, for each formula that a measure may change, what it is without measures. The
    draws are of that, so that every scenario has the compartments of the fit that it starts from.
    """

    def __init__(self, model: Model, measured: Mapping[Expression, Expression]) -> None:
        self._model, self._measured = model, measured
        self._changeable = {self.baseline(x) for x in measured}
        self._values: dict[str, np.ndarray] = {}

    def baseline(self, formula: Expression) -> Expression:
        while (plain := replaced(formula, self._measured)) is not formula:
            formula = plain
        return formula

    def is_changeable(self, *formulas: Expression) -> bool:
        # A formula of numbers alone has been worked out, and may have gone into any other.
        if any(x.operation == "number" for x in self._changeable):
            return True
        return not self._changeable.isdisjoint(walk(*map(self.baseline, formulas)))

    def is_steady(self, formula: Expression) -> bool:
        """Whether a formula holds through a run without measures."""
        known = self._model.parameters
        used = (key for key in names_in(self.baseline(formula)) if key != "N")
        return all(key in known and not known[key].varies for key in used)

    def is_constant(self, formula: Expression) -> bool:
        """Whether a formula holds through a run, in every scenario."""
        return self.is_steady(formula) and not self.is_changeable(formula)

    def draws(self, formula: Expression) -> np.ndarray:
        """Not a number, if the formula depends on the model's state or on data."""
        plain: dict[Expression, Expression] = {}
        for node in walk(formula := self.baseline(formula)):
            arguments = [plain[x] for x in node.arguments]
            if node.operation.startswith("@") and axis_of(node) is None:
                plain[node] = arguments[0]
            elif node.operation.startswith("@"):
                plain[node], pick = arguments[0], name(f"group {axis_of(node)}") * len(arguments)
                for i, value in enumerate(arguments[1:], 1):
                    plain[node] = apply("ifelse", apply("at_most", i, pick), value, plain[node])
            else:
                plain[node] = apply(node.operation, *arguments) if arguments else node
        values = self._values
        values |= {k: self._values_of(k) for k in names_in(plain[formula]) if k not in values}
        return np.broadcast_to(evaluate(plain[formula], values), _DRAWS)

    def _values_of(self, key: str) -> np.ndarray:
        generator, parameters = _generator(f"draws of {key}"), self._model.parameters
        if key == "t" or key.startswith("group "):
            return generator.random(_DRAWS) * (_DAYS if key == "t" else 1)
        if key not in parameters or parameters[key].column or parameters[key].by_outbreak:
            return np.full(_DRAWS, np.nan)
        needed = reachable([key], lambda child: parameters[child].parents)
        own = {k: _undated(parameter) for k, parameter in parameters.items() if k in needed}
        space = ParameterSpace(replace(self._model, parameters=own), Timeline(date.min), 7.0)
        normals = [_generator(label).standard_normal(_DRAWS) for label in space.priors]
        inputs = space.inputs(space.from_normal(np.reshape(normals, (space.size, _DRAWS))))
        curve, drift = space.curves[key], parameters[key].drift
        values = inputs[
            curve.row + generator.integers(len(curve.times), size=_DRAWS), range(_DRAWS)
        ]
        if drift is None:
            return values
        moved = values * np.exp(_STRAYING * generator.standard_normal(_DRAWS))
        return moved / (1 - values + moved) if drift.scale == "logit" else moved


def _generator(label: str) -> np.random.Generator:
    """Seeded by a name, so that a study always gets the same stages."""
    return np.random.default_rng(list(label.encode()))


def _undated(parameter: Parameter) -> Parameter:
    """A parameter with no drift, and with its steps, or some of very many, on successive days."""
    some = parameter.steps[:: len(parameter.steps) // _MOST_STEPS + 1]
    steps = tuple((float(day), value) for day, (_, value) in enumerate(some, 1))
    return replace(parameter, steps=steps, drift=None)

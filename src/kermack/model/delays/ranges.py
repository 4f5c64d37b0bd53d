"""The values that the arguments of a stay or a delay may take, which decide its stages."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from kermack.model.formulas.expressions import Expression, apply, evaluate, name, names_in, walk
from kermack.model.formulas.markers import axis_of
from kermack.model.model import Model
from kermack.model.priors import Prior
from kermack.model.space import ParameterSpace
from kermack.model.timeline import Timeline

_DRAWS, _DAYS = 4000, 730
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
        values = {key: self._values_of(key) for key in names_in(plain[formula])}
        return np.broadcast_to(evaluate(plain[formula], values), _DRAWS)

    def _values_of(self, key: str) -> np.ndarray:
        # Seeded by the name, so that a study always gets the same stages.
        generator = np.random.default_rng(list(key.encode()))
        if key == "t" or key.startswith("group "):
            return generator.random(_DRAWS) * (_DAYS if key == "t" else 1)
        parameter = self._model.parameters.get(key)
        if parameter is None or parameter.column is not None:
            return np.full(_DRAWS, np.nan)
        normals, values = generator.standard_normal(_DRAWS), self._starts[key]
        turn = generator.integers(len(parameter.steps) + 1, size=_DRAWS)
        for i, (_, step) in enumerate(parameter.steps, 1):
            later = step.value(normals) if isinstance(step, Prior) else step
            values = np.where(turn == i, later, values)
        if parameter.drift is None:
            return values
        moved = values * np.exp(_STRAYING * normals)
        return moved / (1 - values + moved) if parameter.drift.scale == "logit" else moved

    @cached_property
    def _starts(self) -> dict[str, np.ndarray]:
        """Each parameter's first value, drawn from the priors."""
        held = {
            key: replace(parameter, steps=(), drift=None)
            for key, parameter in self._model.parameters.items()
        }
        space = ParameterSpace(replace(self._model, parameters=held), Timeline(), 0.0)
        normals = np.random.default_rng(0).standard_normal((space.size, _DRAWS))
        inputs = space.inputs(space.from_normal(normals))
        return {key: inputs[curve.row] for key, curve in space.curves.items()}

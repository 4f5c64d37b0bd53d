"""Which parameters are fitted in each phase, and the scale on which each is sought."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kermack.errors import KermackError, Place, suggest
from kermack.model.formulas.expressions import Expression, evaluate, names_in, total
from kermack.model.model import Model
from kermack.model.parameters import FormulaValue, Parameter, Value
from kermack.model.pooling.conditional import ConditionalPrior
from kermack.model.priors import Prior
from kermack.phases.matching import Matching

# A model's own value is taken as a guess that may be off by a factor of exp(2) or so.
_SPREAD = 2.0
_NEAR_ZERO = 1e-3


@dataclass(frozen=True)
class Unknown:
    """A fitted parameter, by its standard-normal coordinate: 0 at the study's value."""

    guess: float | Prior
    is_share: bool

    def value(self, normal: Any) -> Any:
        if isinstance(self.guess, Prior):
            return self.guess.value(normal)
        guess = self.guess or _NEAR_ZERO
        if not self.is_share:
            return guess * np.exp(_SPREAD * normal)
        odds = guess / max(1 - guess, _NEAR_ZERO) * np.exp(_SPREAD * normal)
        return odds / (1 + odds)


def central(value: Value, model: Model) -> float:
    """A number, or a prior's median given the medians of the parameters that it names."""
    if isinstance(value, FormulaValue | ConditionalPrior):
        parents = {key: central(model.parameters[key].value, model) for key in value.parents}
        if isinstance(value, FormulaValue):
            return float(evaluate(value.formula, parents))
        return float(value.drawn(0.0, parents)[0])
    return float(value.value(np.zeros(1))[0]) if isinstance(value, Prior) else value


def find_unknowns(
    model: Model,
    matching: Matching,
    units: Mapping[str, str],
    vary: Sequence[str],
    held: Collection[str],
) -> dict[str, Unknown]:
    """The parameters to fit: `vary`, or else the rates of infection and of observed flows."""
    values = {key: central(p.value, model) for key, p in model.parameters.items()}
    values = {key: 1.0 if math.isnan(value) else value for key, value in values.items()}
    values |= dict.fromkeys([*model.compartments, "t"], 1.0)
    moving = rate_parameters(model)
    for key in vary:
        if key not in moving:
            cause = f"'{key}' is not a parameter that sets the rate of a flow."
            raise KermackError(cause, suggest(key, moving), Place("--vary"))
    keys = list(vary) or [key for key in _shown(model, matching, values) if key not in held]
    if not keys:
        raise KermackError("no parameter is left to fit.", "Name one, as in --vary beta.")

    def is_share(key: str) -> bool:
        beyond = values | {key: 1.5}
        negative = any(evaluate(flow.rate, beyond) < 0 for flow in model.flows.values())
        return 0 <= values[key] <= 1 and (negative or units.get(key) == "share")

    return {
        key: Unknown(p.value if isinstance(p.value, Prior) else values[key], is_share(key))
        for key, p in model.parameters.items()
        if key in keys
    }


def rate_parameters(model: Model) -> list[str]:
    used = set(names_in(*(flow.rate for flow in model.flows.values())))
    return [key for key in model.parameters if key in used]


def _shown(model: Model, matching: Matching, values: Mapping[str, float]) -> list[str]:
    def moves(key: str, rate: Expression) -> bool:
        lowered = evaluate(rate, {**values, key: 0.9 * values[key]})
        return not math.isclose(lowered, evaluate(rate, values), rel_tol=1e-9)

    seen = matching.seen
    inner = [flow for flow in model.flows.values() if flow.source and flow.target]
    direct = [flow.rate for flow in inner if flow.source in seen]
    direct += [flow.rate for flow in matching.transmission.all_infections]
    arrivals = [flow.rate for flow in inner if flow.target in seen]
    # How long the unseen stay so cannot be told from how many of them there are.
    stays = [total(flow.rate for flow in model.exits(key)) for key in matching.hidden]

    def is_shown(key: str) -> bool:
        if any(moves(key, rate) for rate in direct):
            return True
        return any(moves(key, x) for x in arrivals) and not any(moves(key, x) for x in stays)

    return [
        key
        for key, p in model.parameters.items()
        if (isinstance(p.value, Prior) or not (p.steps or p.column or p.weekdays)) and is_shown(key)
    ]


def with_constant_parameters(model: Model, fitted: Collection[str]) -> Model:
    """The model without priors or drift, and without the steps of whatever is fitted."""
    parameters, moving = {}, rate_parameters(model)
    for key, parameter in model.parameters.items():
        follows = key in moving and key not in fitted
        if follows and parameter.column is not None:
            cause = f"'{key}' follows a data column, which phases cannot do."
            remedy = f"Give it a number with --set {key}=1, or fit it with --vary."
            raise KermackError(cause, remedy, parameter.place)
        steps = tuple(
            (moment, central(value, model)) for moment, value in parameter.steps if follows
        )
        value = 1.0 if parameter.column else central(parameter.value, model)
        weekdays = tuple(central(weight, model) for weight in parameter.weekdays if follows)
        source, linear = (parameter.source, parameter.linear) if follows else (None, False)
        parameters[key] = Parameter(
            key, value, parameter.place, steps, linear=linear, weekdays=weekdays, source=source
        )
    return replace(model, parameters=parameters, observations={})

"""Reads [optimize] into a model whose controls are inputs, with its cost and its limits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

from kermack.errors import suggest
from kermack.model.formulas.expressions import Expression, apply, name, names_in
from kermack.model.language.document import Document, Keys
from kermack.model.language.parameters import read_formula
from kermack.model.model import Model
from kermack.model.observations import Observation
from kermack.policy.control.settings import ControlSettings, OptimizeSettings
from kermack.policy.fitted import with_fitted
from kermack.policy.measures import Measures
from kermack.policy.quantities import totals_of

# 1 while the schedule is followed; at 0 every parameter has its usual value.
FOLLOWED = "schedule followed"
_EXAMPLE = 'lockdown = { max = 0.8, cuts = "beta" }'


@dataclass(frozen=True)
class Control:
    name: str
    low: float
    high: float
    every: int
    cuts: str | None

    @property
    def input(self) -> str:
        return f"control {self.name}"


@dataclass(frozen=True)
class Limit:
    """A path constraint: `quantity` may not exceed `ceiling`.

    An `observation` adds the noise of reporting to it.
    """

    name: str
    quantity: Expression
    ceiling: Expression
    text: str
    observation: Observation | None


@dataclass(frozen=True)
class ControlTask:
    """An optimal-control problem: the model, its controls, the cost and the limits.

    The formulas name each control's `input` and FOLLOWED, which are not yet parameters.
    """

    model: Model
    controls: tuple[Control, ...]
    cost: Expression
    limits: tuple[Limit, ...]
    totals: dict[str, Expression]
    document: Document


def read_task(
    document: Document,
    model: Model,
    measures: Measures,
    settings: OptimizeSettings,
    capacity: Mapping[str, float],
) -> ControlTask:
    if not settings.controls:
        remedy = f"Add [optimize.controls] with a line such as {_EXAMPLE}."
        raise document.error(("optimize",), "the study has nothing to control.", remedy)
    controls = tuple(_read_control(document, model, settings, key) for key in settings.controls)
    if settings.cost is None:
        remedy = f'Add a cost for each day under [optimize], such as cost = "{controls[0].name}^2".'
        raise document.error(("optimize",), "the study has no cost to minimise.", remedy)
    section = ("capacity",) if settings.limits is None else ("optimize", "limits")
    ceilings = capacity if settings.limits is None else settings.limits
    formulas: dict[Keys, object] = {("optimize", "cost"): settings.cost}
    formulas |= {(*section, key): entry for key, entry in ceilings.items()}
    controlled, resolved = _controlled(document, measures, controls, formulas)
    limits = tuple(
        _limit(document, controlled, (*section, key), resolved[(*section, key)], entry)
        for key, entry in ceilings.items()
    )
    rates = (flow.rate for flow in controlled.flows.values())
    used = names_in(*rates, *(x for limit in limits for x in (limit.quantity, limit.ceiling)))
    for control in controls:
        if control.input not in used:
            cause = f"'{control.name}' changes no flow and no limit, so it cannot control anything."
            keys = ("optimize", "controls", control.name)
            raise document.error(keys, cause, "Choose a parameter that a rate depends on.")
    observations = {key: controlled.observations[key] for key in model.observations}
    totals = totals_of(document, replace(controlled, observations=observations), None)
    return ControlTask(controlled, controls, resolved["optimize", "cost"], limits, totals, document)


def _read_control(
    document: Document, model: Model, settings: OptimizeSettings, key: str
) -> Control:
    keys, content = ("optimize", "controls", key), document.content
    if not isinstance(settings.controls[key], dict):
        cause = f"the control '{key}' needs its range."
        raise document.error(keys, cause, f"Write {key} = {{ min = 0, max = 0.9 }}.")
    stated = document.validate(ControlSettings, settings.controls[key], *keys)
    known = [*content.get("parameters", {}), *content.get("derived", {})]
    if (changed := stated.cuts or key) not in known:
        remedy = f"{suggest(changed, known)} A new name must cut a parameter: {_EXAMPLE}."
        raise document.error(keys, f"'{changed}' is not a parameter.", remedy)
    if stated.cuts and key in (*known, *model.variables, *model.observations):
        cause = f"'{key}' is in use, and a control that cuts a parameter needs a new name."
        raise document.error(keys, cause, "Give it another name.")
    if stated.cuts and stated.max > 1:
        raise document.error(keys, f"'{key}' cuts more than 100%.", "Make max at most 1.")
    if stated.min >= stated.max:
        remedy = f"Put min below max, or drop the control and fix it with --set {key}=X."
        raise document.error(keys, f"'{key}' has no room between min and max.", remedy)
    return Control(key, stated.min, stated.max, stated.every or settings.every, stated.cuts)


def _controlled(
    document: Document,
    measures: Measures,
    controls: tuple[Control, ...],
    formulas: Mapping[Keys, object],
) -> tuple[Model, dict[Keys, Expression]]:
    """The model under its controls. `formulas` are read as observations are: over all groups."""

    def placed(into: Document, keys: Keys, entry: object, origin: Keys) -> Document:
        changed = into.with_value(keys, entry, "")
        return replace(changed, places=changed.places | {keys: document.place(*origin)})

    def steered(key: str, usual: Expression) -> Expression:
        followed = name(FOLLOWED)
        for control in sorted(controls, key=lambda control: control.name != key):
            if control.name == key:
                usual = apply("ifelse", followed, name(control.input), usual)
            elif control.cuts == key:
                usual *= 1 - followed * name(control.input)
        return usual

    extended, columns = document, {keys: " ".join(("formula", *keys)) for keys in formulas}
    for control in controls:
        if control.cuts:
            origin = ("optimize", "controls", control.name)
            extended = placed(extended, ("parameters", control.name), 0, origin)
    for keys, entry in formulas.items():
        read_formula(document, keys, entry)
        extended = placed(extended, ("observe", columns[keys]), f"poisson({entry})", keys)
    changes: dict[str, Callable[[Expression], Expression]] = {
        key: partial(steered, key) for c in controls for key in (c.name, c.cuts) if key
    }
    model = with_fitted(measures, extended, changes)
    return model, {keys: model.observations[column].mean for keys, column in columns.items()}


def _limit(
    document: Document, model: Model, keys: Keys, ceiling: Expression, entry: object
) -> Limit:
    key, text = keys[-1], f"{entry:,.10g}" if isinstance(entry, int | float) else str(entry)
    observation = model.observations.get(key)
    if observation is None and key not in model.variables:
        cause = f"'{key}' is not a compartment, a flow or an observed column."
        raise document.error(keys, cause, suggest(key, model.variables))
    if ceiling.operation == "number" and not ceiling.value > 0:
        raise document.error(keys, f"the limit on '{key}' is {text}.", "Give one above 0.")
    quantity = observation.mean if observation else model.variables[key]
    return Limit(key, quantity, ceiling, text, observation)

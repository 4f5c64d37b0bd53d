"""What events do to the state, as formulas, and the stop times at which they are due.

An event comes before whatever is recorded at its time, and counts in the interval that ends
there. So a run that resumes at that time starts after it, and does not apply it again.
"""

from collections.abc import Mapping

import numpy as np

from kermack.engine.failures import RuntimeCheck
from kermack.model.formulas.expressions import Expression, apply, name
from kermack.model.model import Flow, Model
from kermack.model.space import Curve, ParameterSpace

# The times of each event, with its multiplier at each.
Occurrences = dict[str, tuple[np.ndarray, np.ndarray]]


def due(event: str) -> Expression:
    """The name of an event's multiplier at a stop time, which is 0 unless it happens then."""
    return name(f"due {event}")


def from_now(key: str) -> Expression:
    """The name of a parameter's value with any step at this very time taken."""
    return name(f"{key} from now")


def stepped_parameters(model: Model, curves: Mapping[str, Curve]) -> list[str]:
    """The parameters that an event reads `from_now`. A row of data speaks of the time before."""
    stepped = (p for p in model.parameters.values() if p.steps and p.column is None)
    keys = (p.name for p in stepped if p.name in curves and p.drift is None)
    return [key for key in keys if not curves[key].linear] if model.events else []


def occurrences(space: ParameterSpace, resume_at: float | None, end: float) -> Occurrences:
    """When the events happen in a run that starts at time 0, or that resumes."""
    found = {}
    for key, event in space.model.events.items():
        times, factors = event.occurrences(space.timeline, end)
        later = times > (-1 if resume_at is None else round(resume_at, 9))
        found[key] = times[later], factors[later]
    return found


def flows_by_event(model: Model) -> dict[str, list[Flow]]:
    """The flows of each event, followed by the counts of them."""
    flows: dict[str, list[Flow]] = {key: [] for key in model.events}
    for key, event in model.instant_flows.items():
        flows[event].append(model.flows[key])
    return flows


def amount(flow: Flow, event: str) -> Expression:
    """The share, the count or the counted fraction of a flow now: 0 unless its event is due."""
    return apply("ifelse", due(event), flow.rate * (due(event) if flow.event else 1), 0)


def is_share(flow: Flow) -> bool:
    return flow.event is not None and flow.event.amount == "share"


def available(flow: Flow, count: Expression) -> Expression:
    """As many of `count` as the flow's source holds."""
    return apply("min", count, apply("max", name(flow.source), 0)) if flow.source else count


def mean_moves(event: str, flows: list[Flow]) -> dict[str, Expression]:
    """The people whom each flow of one event moves, without chance."""
    moved: dict[str, Expression] = {}
    for flow in flows:
        if not flow.moves_people:
            moved[flow.name] = amount(flow, event) * moved[flow.of]
        elif is_share(flow):
            moved[flow.name] = amount(flow, event) * name(str(flow.source))
        else:
            moved[flow.name] = available(flow, amount(flow, event))
    return moved


def state_after(flows: list[Flow], moved: Mapping[str, Expression]) -> dict[str, Expression]:
    """The compartments that these flows change. Exits come first, to leave an exact 0."""
    after: dict[str, Expression] = {}
    for flow in flows:
        if flow.source:
            after[flow.source] = after.get(flow.source, name(flow.source)) - moved[flow.name]
    for flow in flows:
        if flow.target:
            after[flow.target] = after.get(flow.target, name(flow.target)) + moved[flow.name]
    return after


def event_checks(event: str, flows: list[Flow]) -> list[RuntimeCheck]:
    checks = []
    for flow in flows:
        value, is_fraction = amount(flow, event), is_share(flow) or not flow.moves_people
        key, what = flow.name, "share" if is_fraction else "count"
        if flow.event and flow.event.amount == "set":
            key, what = event, "new value"
        remedy = f"It must be {'from 0 to 1' if is_fraction else 'a finite number, 0 or more'}."
        cause = f"the {what} in '{key}' is {{value}} at {{when}}"
        checks.append(RuntimeCheck(value, cause, remedy, flow.place))
        if is_fraction:
            cause = f"the {what} in '{key}' exceeds 1 by {{excess}} at {{when}}"
            checks.append(RuntimeCheck(1 - value, cause, remedy, flow.place))
    return checks

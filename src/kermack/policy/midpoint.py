"""Chain-binomial steps whose transition probabilities come from the middle of the step.

Their mean follows an ODE to second order, as in midpoint tau-leaping (Gillespie 2001), so a search
over many plans needs far fewer of them than of the usual steps.
"""

from dataclasses import replace

import numpy as np

from kermack.engine.dynamics import STEP_LENGTH, Dynamics, net_changes
from kermack.engine.paths import Paths, largest_gap, simulate_paths
from kermack.model.formulas import ZERO, apply, name, total
from kermack.model.formulas.expressions import TIME, building_many, substitution
from kermack.model.infections import find_infections
from kermack.model.model import Model
from kermack.model.space import ParameterSpace
from kermack.policy.deaths import sum_of

_LONGEST_STEP, _AIMED_GAP = 0.25, 0.005
# With fewer, an outbreak may die out by chance, and only short steps get that chance right.
_FEWEST_INFECTIOUS = 100
_LARGEST_GROWTH, _LARGEST_CHANCE = 4, 0.999


@building_many()
def centred(model: Model) -> Model:
    """The model to be stepped with `probability = "linear"`."""
    half = 0.5 * STEP_LENGTH
    rates = net_changes(model, model.limited_fluxes, lambda _: ZERO)
    middle = {key: apply("max", name(key) + half * rate, 0) for key, rate in rates.items()}
    at_middle = substitution(middle | {"t": TIME + half})
    flows = {key: replace(flow, rate=at_middle(flow.rate)) for key, flow in model.flows.items()}
    for source, size in middle.items():
        exits = [flows[flow.name] for flow in model.exits(source) if flow.is_per_person]
        # Those who are there at the start stand for those who are there in the middle.
        growth = apply("min", apply("per", size, name(source)), _LARGEST_GROWTH)
        chance = STEP_LENGTH * total(flow.rate for flow in exits)
        scale = apply("min", growth, _LARGEST_CHANCE / apply("max", chance, 1e-300))
        flows |= {flow.name: replace(flow, rate=flow.rate * scale) for flow in exits}
    return replace(model, flows=flows)


def longer_steps(past: Paths, future: np.ndarray, usual: Dynamics) -> Dynamics | None:
    """Centred steps that follow the ODE as closely as the `usual` ones, if they save time."""
    space, model = past.space, past.space.model
    if model.events or model.noises:
        return None
    carriers = set().union(*find_infections(model.unstratified or model).values())
    infectious = sum_of(model, sorted(carriers))
    if np.quantile(past.of(infectious, past.times[-1:], np.ones(1)), 0.05) < _FEWEST_INFECTIOUS:
        return None
    some = np.linspace(0, past.runs - 1, 16).astype(int)
    inputs, resume = past.inputs[:, some], (float(past.times[-1]), past.final_state[:, some])
    reference = simulate_paths(space, Dynamics(tolerance=1e-7), inputs, future, resume=resume)
    stepped, dt = ParameterSpace(centred(model), space.timeline, space.end), _LONGEST_STEP
    while dt > 2 * usual.dt:
        steps = Dynamics("difference", dt, "linear")
        paths = simulate_paths(stepped, steps, inputs, future, resume=resume)
        if largest_gap(paths, reference, floor=1.0)[0] <= _AIMED_GAP:
            return Dynamics("binomial", dt, "linear")
        dt /= 2
    return None

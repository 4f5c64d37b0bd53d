"""The equilibria of a model, and their local stability."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kermack.analysis.infection_structure import linked_groups
from kermack.analysis.jacobian import Values
from kermack.analysis.reproduction import Transmission
from kermack.analysis.steady import System, passive_compartments
from kermack.engine.dynamics import initial_state
from kermack.model.formulas.expressions import evaluate
from kermack.model.model import Model
from kermack.model.stages import DELAY, written_name

MOST_COMPARTMENTS = 150
_MOST_STEPS = 250
_SEEDED_SHARES = (1e-5, 1e-3, 0.03, 0.3, 0.9)
_FIRST_STEPS = (0.5, 1e4)
_MOST_STRAINS = 6


@dataclass(frozen=True)
class Equilibrium:
    """An equilibrium, with the Jacobian there and its eigenvalues.

    `state` is infinite for what fills for ever. `jacobian` has its order, and is per day.
    """

    kind: str
    state: dict[str, float]
    jacobian: np.ndarray
    eigenvalues: np.ndarray

    @property
    def sizes(self) -> dict[str, float]:
        """The state with the stages of each stay added up, and without those of delays."""
        sizes: dict[str, float] = {}
        for key, size in self.state.items():
            if not key.startswith(DELAY):
                sizes[written_name(key)] = sizes.get(written_name(key), 0.0) + size
        return sizes

    @property
    def stability(self) -> str:
        """Stable, unstable or neutral, leaving out the zero eigenvalues of conserved totals."""
        moving = self.eigenvalues[self.eigenvalues != 0]
        top = moving.real.max() if len(moving) else 0
        return "unstable" if top > 0 else "stable" if top < 0 else "neutral"

    @property
    def oscillation(self) -> complex | None:
        """The eigenvalue of the longest-lived oscillation, unless that is lost in slower decay."""
        moving = self.eigenvalues[self.eigenvalues != 0]
        for root in moving[moving.imag > 0] if self.kind != "disease-free" else ():
            if root.real >= moving.real.max() or root.imag > -root.real:
                return complex(root)
        return None

    @property
    def period(self) -> float | None:
        return None if self.oscillation is None else 2 * math.pi / self.oscillation.imag

    def summary(self, unit: float) -> dict[str, object]:
        """As summary.json holds it, with `unit` days as the unit of time."""
        return {
            "kind": self.kind,
            "state": self.sizes,
            "stability": self.stability,
            "period": self.period and self.period / unit,
            "eigenvalues": [[x.real, x.imag] for x in self.eigenvalues * unit],
            "jacobian": (self.jacobian * unit).tolist(),
        }


def find_equilibria(
    model: Model,
    values: Values,
    transmission: Transmission | None,
    disease_free: Mapping[str, float],
    strains: list[tuple[str, ...]],
) -> list[Equilibrium]:
    """The disease-free state if it is at rest, then what a search from many states finds."""
    idle = passive_compartments(model)
    shown = [key for key in model.compartments if key in model.people or key not in idle]
    active = [key for key in shown if key not in idle]
    if not active:
        return []
    whole = System(model, shown, model.flows.values())
    initial = {key: float(evaluate(x, values)) for key, x in initial_state(model, False).items()}
    starts, found = [initial], []
    if transmission is not None:
        starts += _seeded(transmission, disease_free, strains)
        found += _described("disease-free", whole, values, disease_free, idle)
    states = np.array([[start[key] for key in active] for start in starts for _ in _FIRST_STEPS])
    system, steps = System(model, active, model.flows.values()), np.tile(_FIRST_STEPS, len(starts))
    ends, settled = system.settle({**initial, **values}, states, steps, _MOST_STEPS)
    seen: list[np.ndarray] = []
    for end in ends[settled]:
        end[end < 1e-13 * max(end.sum(), states.sum(axis=1).max())] = 0
        state = initial | dict(zip(active, end.tolist(), strict=True))
        if transmission is not None and not any(state[key] for key in transmission.infected):
            continue
        if not any(np.allclose(end, other, rtol=1e-5, atol=0) for other in seen):
            seen.append(end)
            if transmission is None:
                state |= _absorbed(model, idle, state, initial)
            found += _described("endemic" if transmission else "steady", whole, values, state, idle)
    groups = linked_groups(model)
    return _without_continua(found, len({groups[key] for key in shown}))


def _absorbed(
    model: Model, idle: set[str], state: dict[str, float], initial: dict[str, float]
) -> dict[str, float]:
    """What has gone to compartments that nobody leaves: known only if there is one, and no exit."""
    sinks = [key for key in model.people if key in idle]
    closed = all(f.source and f.target for key in model.people for f in model.exits(key))
    closed &= all(f.source for key in model.people for f in model.entries(key))
    if len(sinks) != 1 or not closed:
        return dict.fromkeys(sinks, math.nan)
    return {sinks[0]: state[sinks[0]] + sum(initial[key] - state[key] for key in model.people)}


def _without_continua(found: list[Equilibrium], totals: int) -> list[Equilibrium]:
    """Keeps one equilibrium of each continuum, on which every start ends somewhere else."""
    kept: list[Equilibrium] = []
    seen = set()
    for one in found:
        pattern = one.kind, one.stability, *(size > 0 for size in one.state.values())
        if (one.eigenvalues == 0).sum() <= totals or pattern not in seen:
            kept.append(one)
            seen.add(pattern)
    return kept


def _seeded(
    transmission: Transmission, clean: Mapping[str, float], strains: list[tuple[str, ...]]
) -> list[dict[str, float]]:
    """States with few to most people infected, by every strain and by each alone."""
    choices = [transmission.infected, *(strains if 1 < len(strains) <= _MOST_STRAINS else ())]
    starts = []
    for strain in choices:
        flows = [flow for flow in transmission.infections if flow.target in strain and flow.source]
        sources = [flow.source for flow in flows]
        for share in _SEEDED_SHARES:
            state = dict(clean)
            for flow in flows:
                moved = share * clean[str(flow.source)] / sources.count(flow.source)
                state[str(flow.source)] -= moved
                state[str(flow.target)] += moved
            starts.append(state)
    return starts


def _described(
    kind: str, system: System, values: Values, state: Mapping[str, float], idle: set[str]
) -> list[Equilibrium]:
    """The equilibrium at `state`; nothing if it is not at rest, or has no Jacobian."""
    sizes = np.array([[state[key] for key in system.keys]])
    net, throughput, derivatives = system.at({**state, **values}, np.nan_to_num(sizes))
    moving = np.abs(net[0]) > 1e-7 * throughput[0] + 1e-20 * np.nansum(sizes)
    jacobian = derivatives.dense().reshape(derivatives.size, derivatives.size)
    if not np.isfinite(jacobian).all() or not idle.issuperset(np.array(system.keys)[moving]):
        return []
    jacobian[np.abs(jacobian) < 1e-100] = 0
    roots = np.linalg.eigvals(jacobian)
    noise = 1e-11 * np.abs(roots).max()
    real, imaginary = (np.where(np.abs(part) > noise, part, 0) for part in (roots.real, roots.imag))
    roots = np.sort_complex(real + 1j * imaginary)[::-1]
    shown = np.where(moving, np.inf, sizes[0]).tolist()
    return [Equilibrium(kind, dict(zip(system.keys, shown, strict=True)), jacobian, roots)]

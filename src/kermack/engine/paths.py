"""Recorded runs of a model, and any formula or observation worked out along them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kermack.engine.dynamics import Dynamics
from kermack.engine.schedule import Recording
from kermack.engine.simulator import MOST_STEPS, Simulator
from kermack.errors import KermackError
from kermack.model.formulas.expressions import Expression, evaluate, name, names_in
from kermack.model.model import Model
from kermack.model.observations import Observation
from kermack.model.space import ParameterSpace
from kermack.model.stages import by_written_name

# A chain of derived quantities can double the terms at each link.
_MOST_TERMS = 50_000


def recorded_names(model: Model) -> list[str]:
    return [*model.compartments, *model.flows]


@dataclass(frozen=True)
class Paths:
    """The trajectories of a batch of runs.

    `recorded` is [time, compartment or flow, run]; a flow counts since the time before.
    """

    space: ParameterSpace
    inputs: np.ndarray
    times: np.ndarray
    recorded: np.ndarray

    @property
    def runs(self) -> int:
        return self.recorded.shape[2]

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        names = recorded_names(self.space.model)
        return dict(zip(names, self.recorded.swapaxes(0, 1), strict=True))

    @property
    def final_state(self) -> np.ndarray:
        return self.recorded[-1, : len(self.space.model.compartments)]

    def then(self, *later: Paths) -> Paths:
        if not later:
            return self
        times = np.concatenate([paths.times for paths in (self, *later)])
        recorded = np.concatenate([paths.recorded for paths in (self, *later)])
        return replace(self, times=times, recorded=recorded)

    def positions(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.times, times - 1e-8)

    def of(
        self,
        expression: Expression,
        ends: np.ndarray | None = None,
        spans: np.ndarray | None = None,
    ) -> np.ndarray:
        """A formula by time and run; or at the times `ends`, with flows counted over `spans`."""
        times = self.times if ends is None else ends
        if ends is None and (terms := _terms(expression)) and self.columns.keys() >= set(terms):
            summed = self.columns[terms[0]] + self.columns[terms[1]]
            for key in terms[2:]:
                summed += self.columns[key]
            return summed
        used = names_in(expression)
        values = self.space.values_at(self.inputs, times, only=used)
        for key in self.columns.keys() & used:
            column = self.columns[key]
            if ends is None or spans is None:
                values[key] = column
            elif key in self.space.model.flows:
                windows = zip(self.positions(ends - spans), self.positions(ends), strict=True)
                values[key] = np.array([column[a + 1 : b + 1].sum(0) for a, b in windows])
            else:
                values[key] = column[self.positions(ends)]
        return np.broadcast_to(evaluate(expression, values), (len(times), self.runs))

    def arguments(
        self,
        observation: Observation,
        ends: np.ndarray | None = None,
        spans: np.ndarray | None = None,
    ) -> list[np.ndarray]:
        """The arguments of an observation's distribution, refused where it has no such values."""
        family = observation.family
        arguments = [self.of(argument, ends, spans) for argument in observation.arguments]
        faults = np.argwhere(~family.accepts(*arguments))
        if len(faults):
            at = tuple(faults[0])
            named = zip(family.arguments, arguments, strict=True)
            given = ", ".join(f"{key} = {values[at]:.6g}" for key, values in named)
            when = self.space.timeline.label((self.times if ends is None else ends)[at[0]])
            raise KermackError(
                f"the observation '{observation.column}' has {given} at time {when}.",
                f"{observation.distribution} needs {family.needs}: correct the formula or a prior.",
                observation.place,
            )
        return arguments


def _terms(expression: Expression) -> list[str]:
    """The names of a plain sum, such as that of a thousand groups; none for another formula."""
    terms: list[str] = []
    pending = list(expression.arguments[::-1]) if expression.operation == "add" else []
    while pending:
        node = pending.pop()
        if node.operation == "add":
            pending += node.arguments[::-1]
        elif node.operation == "name" and len(terms) < _MOST_TERMS:
            terms.append(node.value)
        else:
            return []
    return terms


def simulate_paths(
    space: ParameterSpace,
    dynamics: Dynamics,
    inputs: np.ndarray,
    times: np.ndarray,
    *,
    runs: int | None = None,
    resume: tuple[float, np.ndarray] | None = None,
    seed: int = 0,
    threads: int | None = 1,
    task: str | None = None,
    most_steps: int = MOST_STEPS,
) -> Paths:
    """Records every compartment and flow, from time 0 or from the time and state in `resume`."""
    recording = Recording(times, tuple(map(name, recorded_names(space.model))))
    start = resume[0] if resume else None
    simulator = Simulator(space, dynamics, recording, resume_at=start, most_steps=most_steps)
    columns = np.vstack([inputs, resume[1]]) if resume else inputs
    batch = simulator.run(columns, runs, seed=seed, threads=threads, task=task)
    return Paths(space, inputs, times, batch.checked())


def largest_gap(paths: Paths, reference: Paths, floor: float) -> tuple[float, str]:
    """The compartment that differs most, as a share of its largest size (or of `floor`)."""
    keys = paths.space.model.compartments
    columns = (zip(keys, x.recorded.swapaxes(0, 1), strict=False) for x in (paths, reference))
    own, other = (by_written_name(dict(x)) for x in columns)
    names, (sizes, exact) = list(own), (np.stack(list(x.values()), 1) for x in (own, other))
    shares = np.abs(sizes - exact).max(axis=0) / np.maximum(exact.max(axis=0), floor)
    gaps = np.median(shares, axis=1)
    return float(gaps.max()), names[gaps.argmax()]

"""R0 and Rt of any model, from the next-generation matrix (Diekmann, Heesterbeek, Roberts 2010)."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from kermack.analysis import infection_structure
from kermack.analysis.disease_free import DiseaseFree
from kermack.analysis.infection_structure import InfectionStructure, downstream
from kermack.analysis.jacobian import ForwardDerivatives, Values
from kermack.analysis.matrices import LARGEST_DENSE, Matrices, leading, spectral_radii
from kermack.engine.paths import Paths
from kermack.model.model import Flow, Model
from kermack.model.space import ParameterSpace

_MOST_MATRIX_ENTRIES = 4_000_000
_SMALLEST_BATCH = 32
# Every stay gets an end, so late that it only counts if those who stay for ever infect others.
_LEAK, _LEAST_RATE, _ENDLESS = 1e-14, 1e-60, 1e11


class Transmission:
    """Which flows are new infections, and which compartments carry the infection onwards."""

    def __init__(self, model: Model, roles: InfectionStructure) -> None:
        self.model, self.roles = model, roles
        self.infections, self.infected = roles.infections, roles.infected
        self.disease_free = DiseaseFree(model, roles)
        self._index: Mapping[str | None, int] = {key: i for i, key in enumerate(self.infected)}
        self._entries = sorted({self._index[flow.target] for flow in self.infections})
        ends = self._index.keys()
        self._flows = [f for f in model.flows.values() if f.source in ends or f.target in ends]

    def __reduce__(self) -> tuple[Any, ...]:
        return Transmission, (self.model, self.roles)

    @property
    def all_infections(self) -> list[Flow]:
        """Infections of people, with their shares that cause no case, such as instant deaths."""
        keys = self.model.of_people(flow.name for flow in self.model.with_shares(self.infections))
        return [self.model.flows[key] for key in keys]

    @property
    def infected_people(self) -> list[str]:
        """The infected compartments, without reservoirs and other populations."""
        reached = downstream(self.model, [str(flow.target) for flow in self.infections])
        return self.model.of_people(key for key in self.infected if key in reached)

    @cached_property
    def _derivatives(self) -> ForwardDerivatives:
        formulas = [f.rate if self._is_own(f) else self.model.fluxes[f.name] for f in self._flows]
        return ForwardDerivatives(formulas, self.infected, per_case=True)

    def _is_own(self, flow: Flow) -> bool:
        return flow.is_per_person and flow.source in self._index

    def linearised(self, values: Values) -> tuple[Matrices, Matrices]:
        """F (new infections) and V (moves out), per infected person: [..., to, from]."""
        new, moves = Matrices(len(self.infected)), Matrices(len(self.infected))
        infections = {flow.name for flow in self.infections}
        for flow, (rate, gradient) in zip(self._flows, self._derivatives.at(values), strict=True):
            source, target = self._index.get(flow.source), self._index.get(flow.target)
            columns, entries = gradient
            if self._is_own(flow):
                columns, entries = np.array([source]), rate[..., None]
            if source is not None:
                moves.add(source, columns, entries)
            if target is not None and flow.name in infections:
                new.add(target, columns, entries)
            elif target is not None and (source is not None or flow.source is None):
                # Shedding into a reservoir is part of one generation, not the start of the next.
                moves.add(target, columns, -entries)
        return new, moves

    def matrices(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """F and V as arrays."""
        new, moves = np.broadcast_arrays(*(part.dense() for part in self.linearised(values)))
        return new, moves

    def number(self, values: Values) -> np.ndarray:
        """People infected by one case if all stayed as in `values`; infinite if no case ends."""
        batch = np.broadcast_shapes(*{np.shape(value) for value in values.values()})
        new, moves = self.linearised(values)
        if new.size > LARGEST_DENSE:
            pairs = zip(new.each(batch), moves.each(batch), strict=True)
            return np.array([generation_ratio(*pair) for pair in pairs]).reshape(batch)
        return np.broadcast_to(_ratios(new.dense(), moves.dense(), self._entries), batch)

    def along(self, paths: Paths) -> np.ndarray:
        """Rt by time and run."""
        numbers = np.empty((len(paths.times), paths.runs))
        most = _batch_size(len(self.infected))
        # Whole paths go together, since V is often the same at every time.
        width = max(1, most // len(numbers))
        for column in range(0, paths.runs, width):
            runs = slice(column, column + width)
            inputs = paths.inputs if paths.inputs.shape[1] == 1 else paths.inputs[:, runs]
            for row in range(0, len(numbers), most):
                rows = slice(row, row + most)
                state = {key: paths.columns[key][rows, runs] for key in self.model.compartments}
                values = paths.space.values_at(inputs, paths.times[rows]) | state
                numbers[rows, runs] = self.number(values)
        return numbers

    def basic(self, space: ParameterSpace, inputs: np.ndarray) -> np.ndarray:
        """R0 for each run: with the parameters of time 0, in the disease-free state."""
        most = _batch_size(max(len(self.infected), len(self.disease_free.system.keys)))
        numbers = []
        for first in range(0, inputs.shape[1], most):
            some = inputs[:, first : first + most]
            values = starting_values(space, some)
            number = self.number(values | self.disease_free.state(values, some.shape[1]))
            numbers.append(np.broadcast_to(number, some.shape[1]))
        return np.concatenate(numbers)


def find_transmission(model: Model) -> Transmission | None:
    """The transmission structure of a model, or None if no flow is an infection."""
    model = model.between_events
    roles = infection_structure.find_infection_structure(model)
    return None if roles is None else Transmission(model, roles)


def starting_values(space: ParameterSpace, inputs: np.ndarray) -> dict[str, np.ndarray]:
    """Time 0 and each parameter then, by run."""
    return {key: value[0] for key, value in space.values_at(inputs, np.zeros(1)).items()}


def _batch_size(size: int) -> int:
    return max(_SMALLEST_BATCH, _MOST_MATRIX_ENTRIES // size**2)


def _ratios(new: np.ndarray, moves: np.ndarray, entries: list[int]) -> np.ndarray:
    identity = np.eye(new.shape[-1])
    new = new[..., entries, :]
    known = np.isfinite(moves).all(axis=(-2, -1))
    moves = np.where(known[..., None, None], moves, identity)
    leaking = moves + (_LEAK * abs(moves) + _LEAST_RATE) * identity
    stays = np.linalg.solve(leaking, identity[:, entries])
    known = known & np.isfinite(new).all(axis=(-2, -1))
    radius = spectral_radii(np.nan_to_num(new, nan=0, posinf=0, neginf=0).clip(0) @ stays.clip(0))
    # A stay comes out negative if a reservoir grows by itself.
    is_negative = stays < -1e-9 * abs(stays).max(-2, keepdims=True)
    endless = (radius > _ENDLESS) | is_negative.any((-2, -1))
    return np.where(known, np.where(endless, np.inf, _rounded(radius)), np.nan)


def factorised(moves: Any) -> Any:
    """A sparse V, ready to be solved with."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import splu

    return splu((moves + diags_array(_LEAK * abs(moves.diagonal()) + _LEAST_RATE)).tocsc())


def next_generation(new: Any, stays: Any) -> Any:
    """F / V as an operator, from a sparse F and a factorised V."""
    from scipy.sparse.linalg import LinearOperator

    def onward(cases: np.ndarray) -> np.ndarray:
        return new @ stays.solve(cases)

    def backward(reproductive_value: np.ndarray) -> np.ndarray:
        return stays.solve(new.T @ reproductive_value, "T")

    return LinearOperator(new.shape, onward, backward, onward, float, backward)


def generation_ratio(new: Any, moves: Any) -> float:
    """The reproduction number of one sparse F and V."""
    if not (np.isfinite(new.data).all() and np.isfinite(moves.data).all()):
        return np.nan
    stays = factorised(moves)
    if (stays.solve(np.ones(new.shape[0])) <= 0).any():
        return np.inf
    root, _ = leading(next_generation(new.maximum(0), stays))
    return np.inf if root > _ENDLESS else float(_rounded(max(root, 0.0)))


def _rounded(number: Any) -> Any:
    """Rounds to 12 digits, which undoes `_LEAK`: an R0 of 1 must not come out below 1."""
    scale = 10.0 ** (11 - np.floor(np.log10(np.maximum(number, 1e-10))))
    return np.round(number * scale) / scale

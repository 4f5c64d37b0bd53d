"""The linearisation at the disease-free state: R0, its parts, growth and generation time."""

import re
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from kermack.analysis import reproduction
from kermack.analysis.infection_structure import unstratified
from kermack.analysis.jacobian import Values
from kermack.analysis.matrices import leading
from kermack.analysis.reproduction import Transmission, factorised, generation_ratio
from kermack.model.model import Model
from kermack.model.stages import written_name

_LARGEST_SPECTRUM = 500


class Linearisation:
    """The linearised infected subsystem, for one set of values. Rates are per day."""

    def __init__(self, transmission: Transmission, values: Values) -> None:
        self._transmission = transmission
        new, moves = transmission.linearised(values)
        self._new, self._moves = next(new.each()), next(moves.each())

    @cached_property
    def r0(self) -> float:
        if not (np.isfinite(self._new.data).all() and np.isfinite(self._moves.data).all()):
            return np.nan
        return max((number for number, _ in self._chains), default=0.0)

    @property
    def chains(self) -> dict[tuple[str, ...], float]:
        """The R0 of each set of compartments that keeps an infection going, such as a strain."""
        infected = self._transmission.infected
        return {tuple(infected[i] for i in members): number for number, members in self._chains}

    @cached_property
    def growth_rate(self) -> float:
        change = self._new - self._moves
        # A shift makes every entry positive, so that the leading root is also the largest.
        shift = float(self._moves.diagonal().max())
        rate = leading(change + shift * sparse.eye_array(change.shape[0]))[0] - shift
        return 0.0 if abs(rate) < 1e-12 * shift else rate

    @cached_property
    def contributions(self) -> dict[str, float]:
        """The parts of R0 that are due to each infectious compartment; they add up to it.

        Where cases differ, each infection counts by the further cases that it leads to.
        """
        members, infectiousness, stays, _ = self._typical_case
        model, infected = self._transmission.model, self._transmission.infected
        contributions: dict[str, float] = {}
        for member, part in zip(members, infectiousness * stays, strict=True):
            if part > 1e-12 * self.r0:
                stated = stated_compartment(model, infected[member])
                contributions[stated] = contributions.get(stated, 0.0) + float(part)
        return contributions

    @property
    def generation_time(self) -> float:
        """The mean time from being infected to infecting."""
        _, infectiousness, stays, solver = self._typical_case
        return float(infectiousness @ solver.solve(stays) / self.r0)

    @cached_property
    def alternates(self) -> bool:
        """Whether infection passes back and forth between two kinds, as with host and vector."""
        new, moves = self._part(self._main)
        if not 1 < len(self._main) <= _LARGEST_SPECTRUM:
            return False
        generation = reproduction.next_generation(new, factorised(moves))
        roots = np.linalg.eigvals(generation @ np.eye(new.shape[0]))
        return bool(np.isclose(roots, -self.r0, rtol=1e-8, atol=0).any())

    def number_for(self, growth_rate: float) -> float:
        """The R at which cases would grow at this rate (Wallinga and Lipsitch 2007).

        0 if they fall faster than they would with no transmission at all.
        """
        new, moves = self._part(self._main)
        discounted = moves + growth_rate * sparse.eye_array(moves.shape[0])
        return self.r0 / generation_ratio(new, discounted)

    @cached_property
    def _chains(self) -> list[tuple[float, np.ndarray]]:
        links = (self._new > 0) + (self._moves != 0)
        _, labels = connected_components(links, connection="strong")
        rows, columns = (self._new > 0).nonzero()
        looped = np.unique(labels[rows][labels[rows] == labels[columns]])
        members = [np.flatnonzero(labels == label) for label in looped]
        members.sort(key=lambda some: some[0])
        return [(generation_ratio(*self._part(some)), some) for some in members]

    @property
    def _main(self) -> np.ndarray:
        return max(self._chains, key=lambda chain: chain[0])[1]

    def _part(self, members: np.ndarray) -> tuple[Any, Any]:
        return self._new[members][:, members].maximum(0), self._moves[members][:, members]

    @cached_property
    def _typical_case(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
        """By compartment, the cases caused a day and the days spent there."""
        new, moves = self._part(self._main)
        solver = factorised(moves)
        generation = reproduction.next_generation(new, solver)
        (_, cases), (_, weights) = leading(generation), leading(generation.T)
        return self._main, new.T @ weights / (weights @ cases), solver.solve(cases), solver


def stated_compartment(model: Model, key: str) -> str:
    """The compartment as the study names it, without its stratum or stage."""
    key = written_name(key)
    whole = re.sub(r"_\d+(?=$|\[)", "", key, count=1)
    return unstratified(whole if whole in model.derived else key)

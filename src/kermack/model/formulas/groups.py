"""The groups of a stratified model, their sizes and their names."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kermack.errors import Place
from kermack.model.formulas.expressions import Expression

# A group in each dimension, or None for all of them.
Cell = tuple[int | None, ...]
Band = tuple[float, float]

EVERYONE = "all"
# As the target of a flow, the group after that of the source.
NEXT = "next"
# The name of a matrix that is not split by setting.
EVERYWHERE = "all"

_BAND = re.compile(r"(\d{1,3})\s*(?:(\+)|(?:-|\u2013|to)\s*(\d{1,3}))?")


@dataclass(frozen=True, eq=False)
class Dimension:
    """One way of dividing the population, such as by age, and how its groups mix.

    `contacts` holds a matrix for each setting, with a row for each group at risk.

    `mixing` is a matrix of shares, or the share of contacts that are made with anybody at all. With
    neither, people mix at random.
    """

    name: str
    labels: tuple[str, ...]
    place: Place
    contacts: dict[str, np.ndarray] = field(default_factory=dict)
    mixing: np.ndarray | Expression | None = None


@dataclass(frozen=True, eq=False)
class Strata:
    """The groups of a population. `people` has an axis for each dimension."""

    dimensions: tuple[Dimension, ...]
    people: np.ndarray

    @property
    def whole(self) -> Cell:
        return (None,) * len(self.dimensions)

    @property
    def contact_axis(self) -> int | None:
        return next((axis for axis, d in enumerate(self.dimensions) if d.contacts), None)

    @cached_property
    def groups(self) -> dict[str, tuple[int, int]]:
        """The axis and the position of each label."""
        return {
            label: (axis, index)
            for axis, dimension in enumerate(self.dimensions)
            for index, label in enumerate(dimension.labels)
        }

    @cached_property
    def axes(self) -> dict[str, int]:
        return {dimension.name: axis for axis, dimension in enumerate(self.dimensions)}

    def cells(
        self, within: Cell | None = None, axes: Iterable[int] | None = None
    ) -> Iterator[Cell]:
        """`within`, divided along `axes`, or along all that it leaves open."""
        within = within or self.whole
        divided = set(range(len(within)) if axes is None else axes)
        choices: list[Sequence[int | None]] = [
            range(self.people.shape[axis]) if index is None and axis in divided else [index]
            for axis, index in enumerate(within)
        ]
        return itertools.product(*choices)

    def margins(self) -> list[Cell]:
        """Each group of each dimension, over all the groups of the others."""
        return [cell for axis in self.axes.values() for cell in self.cells(axes=[axis])]

    def share(self, cell: Cell) -> float:
        """The cell's share of the whole population."""
        chosen = tuple(slice(None) if index is None else index for index in cell)
        return float(np.sum(self.people[chosen]) / self.size)

    @cached_property
    def size(self) -> float:
        return float(self.people.sum())

    def named(self, key: str, cell: Cell) -> str:
        pairs = zip(self.dimensions, cell, strict=True)
        return part_name(key, [d.labels[index] for d, index in pairs if index is not None])


def moved(cell: Cell, axis: int, index: int | None) -> Cell:
    return (*cell[:axis], index, *cell[axis + 1 :])


def part_name(key: str, labels: Sequence[str]) -> str:
    return f"{key}[{','.join(labels)}]" if labels else key


def split_name(text: str) -> tuple[str, list[str]]:
    """`S[0-4,north]` as `S` and its labels."""
    key, bracket, inside = text.partition("[")
    return key, [label.strip() for label in inside.removesuffix("]").split(",")] if bracket else []


def band_of(label: str) -> Band | None:
    """The first age of `0-4`, `7` or `65+`, and the first age beyond it."""
    match = _BAND.fullmatch(label.strip())
    if match is None:
        return None
    low, high = float(match[1]), math.inf if match[2] else float(match[3] or match[1]) + 1
    return (low, high) if low < high else None


def band_label(band: Band) -> str:
    low, high = band
    if math.isinf(high):
        return f"{low:g}+"
    return f"{low:g}" if high == low + 1 else f"{low:g}-{high - 1:g}"

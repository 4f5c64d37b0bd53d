"""Sliders and switches that choose among results worked out beforehand.

The page holds every result that the controls can reach. Its script looks one up, and counts the
paths whose peak is over a capacity; it runs no model.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from markupsafe import Markup

from kermack.report import words

RISK = "risk"
NO_CAPACITY = "not set"
# Beyond this many peaks the page would be too large, so its capacities stay as they are stated.
_MOST_PEAKS = 400_000


@dataclass(frozen=True)
class Slider:
    """A choice among `options`, which opens at `position`."""

    label: str
    options: Sequence[str]
    position: int


@dataclass(frozen=True)
class Switch:
    """A choice between off (position 0) and on (1)."""

    label: str
    position: int


@dataclass(frozen=True)
class CapacitySlider:
    """The capacity for the chart in the same place; None where none was stated."""

    label: str
    limit: float | None
    step: float
    most: float

    @classmethod
    def around(cls, label: str, limit: float | None, peaks: np.ndarray) -> "CapacitySlider":
        """A slider that reaches most of the `peaks`, in round steps that meet the limit."""
        high = float(np.quantile(peaks, 0.975))
        most = (max(2 * limit, min(high, 6 * limit)) if limit else high) or 1.0
        power = math.floor(math.log10(most / 100))
        if np.array_equal(peaks, np.round(peaks)) or most > 20:
            power = max(power, 0)
        while limit and power > -12 and abs(math.remainder(limit, 10.0**power)) > 1e-9 * limit:
            power -= 1
        step = 10.0**power
        return cls(label, limit, step, float(f"{math.ceil(most / step) * step:.12g}"))


@dataclass(frozen=True)
class Alternative:
    """One result that the controls can show.

    `curves` holds [time, (2.5%, median, 97.5%)] for each chart, and `peaks` the highest value of
    each path for each capacity. `texts` fill the slots of the page; that of `RISK` is the chance of
    overflow at the stated capacities.
    """

    name: str
    texts: Mapping[str, str]
    curves: Sequence[np.ndarray]
    peaks: Sequence[np.ndarray]


@dataclass(frozen=True)
class Explorer:
    """Controls, and the alternative for each set of their positions.

    The `references` are always drawn. A set of positions that is missing cannot be chosen.
    `readout` gives a label to the texts that are shown beside the controls.
    """

    heading: str
    controls: Sequence[Slider | Switch]
    capacities: Sequence[CapacitySlider]
    references: Sequence[Alternative]
    alternatives: Mapping[tuple[int, ...], Alternative]
    readout: Mapping[str, str]
    remark: str = ""

    @property
    def selected(self) -> Alternative:
        return self.alternatives[tuple(control.position for control in self.controls)]

    @property
    def _distinct(self) -> list[Alternative]:
        return list({id(x): x for x in (*self.references, *self.alternatives.values())}.values())

    @property
    def moves_capacities(self) -> bool:
        return sum(len(peaks) for x in self._distinct for peaks in x.peaks) <= _MOST_PEAKS

    def slot(self, key: str) -> Markup:
        """A text of the selected alternative, which follows the controls."""
        return _slot(key, self.selected.texts[key])

    def risk_slot(self, reference: int) -> Markup:
        """The chance of overflow of one of the references, which follows the capacities."""
        return _slot(f"{RISK}-{reference}", self.references[reference].texts[RISK])

    def capacity_slot(self, index: int) -> Markup:
        limit = self.capacities[index].limit
        return _slot(f"capacity-{index}", NO_CAPACITY if limit is None else words.exact(limit))

    @staticmethod
    def added_capacities_slot() -> Markup:
        """Words for the capacities that the reader sets beyond those stated; empty at first."""
        return _slot("added-capacities", "")

    def content(self) -> dict[str, Any]:
        """What the page's script reads."""
        distinct, moves = self._distinct, self.moves_capacities
        places = {id(x): place for place, x in enumerate(distinct)}
        return {
            "capacities": [asdict(capacity) for capacity in self.capacities],
            "references": len(self.references),
            "places": {
                ",".join(map(str, at)): places[id(x)] for at, x in self.alternatives.items()
            },
            "alternatives": [
                {
                    "name": x.name,
                    "texts": dict(x.texts),
                    "curves": [[list(map(_short, row)) for row in curve] for curve in x.curves],
                    "peaks": list(map(_in_steps, x.peaks, self.capacities)) if moves else [],
                }
                for x in distinct
            ],
        }


def _slot(key: str, text: str) -> Markup:
    return Markup('<span data-slot="{}">{}</span>').format(key, text)


def _short(value: float) -> float | None:
    if not math.isfinite(value):
        return None
    return round(value) if abs(value) >= 1000 or value % 1 == 0 else float(f"{value:.4g}")


def _in_steps(peaks: np.ndarray, capacity: CapacitySlider) -> list[int]:
    """Peaks in steps of the slider, rounded up: over a position exactly when the peak is."""
    steps = np.ceil((np.minimum(peaks, 2 * capacity.most) / capacity.step).round(9))
    return np.nan_to_num(steps).astype(np.int64).tolist()

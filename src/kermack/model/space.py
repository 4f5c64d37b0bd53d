"""Lays a model's parameters out as numbers: the unknowns to estimate, and the engine's inputs."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kermack.errors import KermackError
from kermack.model.formulas.expressions import ZERO, Expression, apply, number, total
from kermack.model.model import Model
from kermack.model.parameters import Drift, Parameter, Value
from kermack.model.priors import Prior
from kermack.model.timeline import Timeline, label_of


@dataclass(frozen=True)
class Curve:
    """A parameter over time: its value at each knot is one row of the inputs, from `row` on."""

    row: int
    times: np.ndarray
    linear: bool = False

    def piece(self, time: Any) -> Any:
        """The knot whose piece leads up to `time`; a jump at `time` itself comes just after."""
        return np.maximum(np.searchsorted(self.times, np.asarray(time) - 1e-9) - 1, 0)

    def at(self, inputs: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Values by time and run."""
        left = self.piece(times)
        if not self.linear:
            return inputs[self.row + left]
        right = np.minimum(left + 1, len(self.times) - 1)
        length = np.where(right > left, self.times[right] - self.times[left], np.inf)
        along = ((times - self.times[left]) / length)[:, None]
        return (1 - along) * inputs[self.row + left] + along * inputs[self.row + right]


@dataclass(frozen=True)
class Walk:
    """The place of a time-varying parameter's random-walk increments among the coordinates."""

    name: str
    drift: Drift
    moves: slice
    sd_index: int | None

    @property
    def length(self) -> int:
        return self.moves.stop - self.moves.start

    def move_sd(self, points: np.ndarray) -> np.ndarray:
        sd = self.drift.sd
        daily = sd.value(points[self.sd_index]) if isinstance(sd, Prior) else sd
        return np.broadcast_to(daily * math.sqrt(self.drift.every), points.shape[1:])


class ParameterSpace:
    """The parameters of a model up to time `end`.

    A point has a standard normal coordinate for each prior, then the increments (`moves`) of each
    random walk. Points and inputs are matrices with a column per run.
    """

    def __init__(self, model: Model, timeline: Timeline, end: float) -> None:
        self.model, self.timeline, self.end = model, timeline, end
        self.priors: dict[str, Prior] = {}
        # The parameter that each prior belongs to, which its label does not tell.
        self.owners: dict[str, str] = {}
        self.curves: dict[str, Curve] = {}
        self._rows: list[float | str] = []
        for parameter in model.parameters.values():
            self._add(parameter)
        self.walks: list[Walk] = []
        self.size = len(self.priors)
        for key, parameter in model.parameters.items():
            if parameter.drift is not None:
                moves = slice(self.size, self.size + len(self.curves[key].times) - 1)
                label = f"{key}.drift"
                sd_index = list(self.priors).index(label) if label in self.priors else None
                self.walks.append(Walk(key, parameter.drift, moves, sd_index))
                self.size = moves.stop

    def _add(self, parameter: Parameter) -> None:
        key, drift = parameter.name, parameter.drift
        knots = {0.0: (key, parameter.value)}
        timed = [(self.timeline.time(m, parameter.place), m, v) for m, v in parameter.steps]
        if len({time for time, _, _ in timed}) < len(timed):
            cause = f"'{key}' has two steps at the same time."
            raise KermackError(cause, "Remove one of them.", parameter.place)
        for time, moment, value in sorted(timed, key=lambda step: step[0]):
            knots[max(time, 0.0)] = (f"{key}[{label_of(moment)}]", value)
        times = np.array(list(knots))
        if drift is not None:
            times = drift.every * np.arange(math.ceil(self.end / drift.every - 1e-9) + 1)
        self.curves[key] = Curve(len(self._rows), times, drift is not None and drift.linear)
        self._rows += [self._declare(key, label, value) for label, value in knots.values()]
        if drift is not None:
            self._declare(key, f"{key}.drift", drift.sd)
            self._rows += [math.nan] * (len(times) - 1)

    def _declare(self, key: str, label: str, value: Value) -> float | str:
        if isinstance(value, Prior):
            self.priors[label], self.owners[label] = value, key
            return label
        return value

    @cached_property
    def fixed_inputs(self) -> np.ndarray:
        """The number in each row of the inputs; NaN where it depends on the point."""
        return np.array([math.nan if isinstance(row, str) else row for row in self._rows])

    @cached_property
    def _estimated(self) -> list[tuple[int, str]]:
        return [(index, row) for index, row in enumerate(self._rows) if isinstance(row, str)]

    @property
    def input_count(self) -> int:
        return len(self._rows)

    def unknowns(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The value of everything that has a prior."""
        return {label: p.value(points[i]) for i, (label, p) in enumerate(self.priors.items())}

    def inputs(self, points: np.ndarray) -> np.ndarray:
        """What the engine reads: a row for each parameter, or for each of its knots."""
        inputs = np.repeat(self.fixed_inputs[:, None], points.shape[1], axis=1)
        unknowns = self.unknowns(points)
        for row, label in self._estimated:
            inputs[row] = unknowns[label]
        with np.errstate(all="ignore"):
            for walk in self.walks:
                row = self.curves[walk.name].row
                start, factor = inputs[row], np.exp(np.cumsum(points[walk.moves], axis=0))
                path = start * factor
                if walk.drift.scale == "logit":
                    path /= 1 - start + path
                inputs[row + 1 : row + 1 + walk.length] = path
        return inputs

    def values_at(
        self, inputs: np.ndarray, times: np.ndarray, only: Collection[str] | None = None
    ) -> dict[str, np.ndarray]:
        """Time and each parameter, as arrays that broadcast to times by runs."""
        values = {"t": times[:, None]}
        for key in self.curves if only is None else self.curves.keys() & only:
            curve = self.curves[key]
            constant = len(curve.times) == 1
            values[key] = inputs[curve.row][None] if constant else curve.at(inputs, times)
        return values

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """The log density of points, up to a constant."""
        return -0.5 * np.square(points[: len(self.priors)]).sum(axis=0) + self.log_walks(points)

    def log_walks(self, points: np.ndarray) -> np.ndarray:
        """The part of the log prior that comes from the random walks."""
        density = np.zeros(points.shape[1])
        with np.errstate(all="ignore"):
            for walk in self.walks:
                sd, moves = walk.move_sd(points), points[walk.moves]
                density -= 0.5 * np.square(moves).sum(axis=0) / sd**2 + walk.length * np.log(sd)
        return density

    def formulas(
        self, coordinates: Sequence[Expression], quantile: Callable[[Prior, int], Expression]
    ) -> tuple[dict[int, Expression], Expression, Expression]:
        """`inputs` by row unless fixed, the standard normal part of `log_prior`, and `log_walks`.

        `quantile(prior, i)` is the formula of `prior.value` at coordinate i.
        """
        values = {label: quantile(p, i) for i, (label, p) in enumerate(self.priors.items())}
        rows = {row: values[label] for row, label in self._estimated}
        log_walks = ZERO
        for walk in self.walks:
            row, moves = self.curves[walk.name].row, coordinates[walk.moves]
            start, moved = rows.get(row, number(self.fixed_inputs[row])), ZERO
            for knot, move in enumerate(moves, 1):
                moved += move
                path = start * apply("exp", moved)
                rows[row + knot] = (
                    path / (1 - start + path) if walk.drift.scale == "logit" else path
                )
            daily = walk.drift.sd
            sd = values[f"{walk.name}.drift"] if isinstance(daily, Prior) else number(daily)
            sd *= math.sqrt(walk.drift.every)
            squares = total(move * move for move in moves)
            log_walks -= 0.5 * squares / (sd * sd) + walk.length * apply("log", sd)
        return rows, -0.5 * total(z * z for z in coordinates[: len(self.priors)]), log_walks

    def from_normal(self, normals: np.ndarray) -> np.ndarray:
        """Draws from the prior, given standard normal numbers of the same shape."""
        points = normals.copy()
        for walk in self.walks:
            points[walk.moves] *= walk.move_sd(points)
        return points

    def continuing(
        self, shorter: "ParameterSpace", points: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """Points of `shorter` in this space: every random walk goes on from where it ended."""
        longer = generator.standard_normal((self.size, points.shape[1]))
        longer[: len(self.priors)] = points[: len(self.priors)]
        longer = self.from_normal(longer)
        for walk, known in zip(self.walks, shorter.walks, strict=True):
            longer[walk.moves][: known.length] = points[known.moves]
        return longer

    def described(self, points: np.ndarray) -> Mapping[str, np.ndarray]:
        """The unknowns, then each knot of each walk, under the names that users see."""
        values, inputs = self.unknowns(points), self.inputs(points)
        for walk in self.walks:
            curve = self.curves[walk.name]
            for knot, time in enumerate(curve.times[1:], 1):
                values[f"{walk.name}[{self.timeline.label(time)}]"] = inputs[curve.row + knot]
        return values

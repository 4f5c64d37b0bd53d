"""Lays a model's parameters out as numbers: the unknowns to estimate, and the engine's inputs."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kermack.errors import KermackError
from kermack.model.formulas.expressions import Expression, apply, name, number, total
from kermack.model.model import Model
from kermack.model.parameters import WEEKDAYS, Drift, FormulaValue, Parameter, Value
from kermack.model.pooling.conditional import ConditionalPrior
from kermack.model.pooling.joint import JointPrior, Pool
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
    """The place of a time-varying parameter's random-walk increments among the coordinates.

    `sd` is that of one increment, as a formula of the labels of `joint`.
    """

    name: str
    drift: Drift
    moves: slice
    sd: Expression
    joint: JointPrior

    @property
    def length(self) -> int:
        return self.moves.stop - self.moves.start

    @property
    def sd_indices(self) -> tuple[int, ...]:
        """The coordinates that the sd depends on."""
        return self.joint.coordinates_of(self.sd)

    @property
    def sd_index(self) -> int | None:
        return next(iter(self.sd_indices), None)

    def move_sd(self, points: np.ndarray) -> np.ndarray:
        return self.joint.evaluate([self.sd], points)[0]


class ParameterSpace:
    """The parameters of a model up to time `end`.

    A point has a coordinate for each prior, then the increments (`moves`) of each random walk. The
    coordinate is standard normal unless the prior names other parameters: see `JointPrior`. Points
    and inputs are matrices with a column per run.
    """

    def __init__(self, model: Model, timeline: Timeline, end: float) -> None:
        self.model, self.timeline, self.end = model, timeline, end
        self._declared: dict[str, Prior | ConditionalPrior] = {}
        # The parameter that each prior belongs to, which its label does not tell.
        self.owners: dict[str, str] = {}
        self.curves: dict[str, Curve] = {}
        self._rows: list[float | Expression] = []
        self._drifts: dict[str, float | Expression] = {}
        for parameter in model.parameters.values():
            self._add(parameter)
        self.joint = JointPrior(self._declared)
        self.priors = self.joint.priors
        self.walks: list[Walk] = []
        self.size = len(self.priors)
        for key, parameter in model.parameters.items():
            if parameter.drift is not None:
                moves = slice(self.size, self.size + len(self.curves[key].times) - 1)
                sd = apply("multiply", self._drifts[key], math.sqrt(parameter.drift.every))
                self.walks.append(Walk(key, parameter.drift, moves, sd, self.joint))
                self.size = moves.stop

    def _add(self, parameter: Parameter) -> None:
        key, drift, row = parameter.name, parameter.drift, len(self._rows)
        if parameter.by_outbreak:
            cause = f"'{key}' has values for several outbreaks, and this run is of one."
            remedy = "Choose one with where, in place of by, or fit them with by under [fit]."
            raise KermackError(cause, remedy, parameter.place)
        times, rows = self._weekdays(parameter) if parameter.weekdays else self._knots(parameter)
        if drift is not None:
            times = drift.every * np.arange(math.ceil(self.end / drift.every - 1e-9) + 1)
            self._drifts[key] = self._declare(key, f"{key}.drift", drift.sd)
            rows += [math.nan] * (len(times) - 1)
        self.curves[key] = Curve(row, times, drift.linear if drift else parameter.linear)
        self._rows += rows

    def _knots(self, parameter: Parameter) -> tuple[np.ndarray, list[float | Expression]]:
        key = parameter.name
        timed = [(self.timeline.time(m, parameter.place), m, v) for m, v in parameter.steps]
        if len({time for time, _, _ in timed}) < len(timed):
            cause = f"'{key}' has two steps at the same time."
            raise KermackError(cause, "Remove one of them.", parameter.place)
        timed.sort(key=lambda step: step[0])
        knots = {0.0: (key, parameter.value)}
        for time, moment, value in timed:
            knots[max(time, 0.0)] = (f"{key}[{label_of(moment)}]", value)
        if parameter.linear:
            times, _, values = zip(*timed, strict=True)
            knots[0.0] = key, float(np.interp(0.0, times, values))
        return np.array(list(knots)), [self._declare(key, *knot) for knot in knots.values()]

    def _weekdays(self, parameter: Parameter) -> tuple[np.ndarray, list[float | Expression]]:
        """A knot a day. A date's value holds over the day that leads up to it, as its row does."""
        key, start = parameter.name, self.timeline.start
        if start is None:
            cause = f"'{key}' follows the days of the week, but time 0 has no date."
            remedy = "Put a line such as start = 2020-03-01 at the top of the study."
            raise KermackError(cause, remedy, parameter.place)
        days = zip(WEEKDAYS, parameter.weekdays, strict=True)
        weights = [_formula(self._declare(key, f"{key}[{day}/Mon]", x)) for day, x in days]
        effects = [weight / (total(weights) / 7) for weight in weights]
        # Time 0 itself belongs to the day before the first.
        times = np.concatenate([[0, 1e-7], np.arange(1.0, self.end)])
        rows = [effects[(start.weekday() + day) % 7] for day in range(len(times))]
        return times, [row.value if row.operation == "number" else row for row in rows]

    def _declare(self, key: str, label: str, value: Value) -> float | Expression:
        if isinstance(value, Prior | ConditionalPrior):
            self._declared[label], self.owners[label] = value, key
            return name(label)
        return value.formula if isinstance(value, FormulaValue) else value

    @cached_property
    def fixed_inputs(self) -> np.ndarray:
        """The number in each row of the inputs; NaN where it depends on the point."""
        return np.array([math.nan if isinstance(row, Expression) else row for row in self._rows])

    @cached_property
    def _estimated(self) -> dict[int, Expression]:
        return {index: row for index, row in enumerate(self._rows) if isinstance(row, Expression)}

    @property
    def input_count(self) -> int:
        return len(self._rows)

    @property
    def pools(self) -> list[Pool]:
        return self.joint.pools

    @property
    def held(self) -> list[int]:
        """The coordinates that set the sd of a walk or a pool.

        An optimiser keeps them fixed, because the joint density is unbounded as an sd nears 0.
        """
        return sorted({*self.joint.spreads, *(i for walk in self.walks for i in walk.sd_indices)})

    def prior_scales(self, point: np.ndarray) -> np.ndarray:
        """The prior standard deviation of each coordinate, given its parents at `point`."""
        scales = np.ones(self.size)
        for pool in self.pools:
            scales[list(pool.members)] = self.joint.evaluate([pool.scale], point[:, None])[0]
        for walk in self.walks:
            scales[walk.moves] = walk.move_sd(point[:, None])
        return scales

    def uninformed(self, used: Collection[str]) -> list[str]:
        """The labels of the priors on which none of the parameters in `used` depends."""
        parameters = self.model.parameters
        reached = [label for label, key in self.owners.items() if key in used]
        reached += [x for key in parameters if key in used for x in parameters[key].parents]
        informed = set(self.joint.ancestors(reached))
        return [label for label in self.priors if label not in informed]

    def uncovered(self, interval: float = 1.0) -> list[str]:
        """Warnings of covariates whose files stop short of the time from 0 to `end`.

        Falling short by one of their own steps, or by `interval`, is no fault.
        """
        warnings = []
        for key, parameter in self.model.parameters.items():
            if parameter.source is None or len(parameter.steps) < 2:
                continue
            times = np.array([self.timeline.time(moment) for moment, _ in parameter.steps])
            slack = max(np.diff(times).max(), interval) + 1e-9
            # A held covariate need have no row after its last change.
            reaches = times[-1] >= (self.end - slack if parameter.linear else -slack)
            if times[0] > slack or not reaches:
                first, last = (label_of(parameter.steps[i][0]) for i in (0, -1))
                warnings.append(
                    f"'{key}' is given from {first} to {last}, and the run is from "
                    f"{self.timeline.label(0)} to {self.timeline.label(self.end)}, so its nearest "
                    "value is held. If the file's numbers do not count from time 0, give origin."
                )
        return warnings

    def unknowns(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The value of everything that has a prior."""
        values = self.joint.evaluate(map(name, self.priors), points)
        return dict(zip(self.priors, values, strict=True))

    def inputs(self, points: np.ndarray) -> np.ndarray:
        """What the engine reads: a row for each parameter, or for each of its knots."""
        inputs = np.repeat(self.fixed_inputs[:, None], points.shape[1], axis=1)
        values = self.joint.evaluate(self._estimated.values(), points)
        for row, value in zip(self._estimated, values, strict=True):
            inputs[row] = value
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
        return -0.5 * np.square(points[self.joint.standard]).sum(axis=0) + self.log_walks(points)

    def log_walks(self, points: np.ndarray) -> np.ndarray:
        """The part of the log prior that comes from the random walks and the conditional priors."""
        density = np.zeros(points.shape[1])
        if self.joint.conditional:
            (pooled,) = self.joint.evaluate([self.joint.log_density], points)
            density += np.where(np.isnan(pooled), -np.inf, pooled)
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
        written = self.joint.substitution(coordinates, quantile)
        rows = {row: written(formula) for row, formula in self._estimated.items()}
        log_walks = written(self.joint.log_density)
        for walk in self.walks:
            row, moves = self.curves[walk.name].row, coordinates[walk.moves]
            start, moved = rows.get(row, number(self.fixed_inputs[row])), number(0)
            for knot, move in enumerate(moves, 1):
                moved += move
                path = start * apply("exp", moved)
                rows[row + knot] = (
                    path / (1 - start + path) if walk.drift.scale == "logit" else path
                )
            sd, squares = written(walk.sd), total(move * move for move in moves)
            log_walks -= 0.5 * squares / (sd * sd) + walk.length * apply("log", sd)
        standard = [coordinates[i] for i in self.joint.standard]
        return rows, -0.5 * total(z * z for z in standard), log_walks

    def from_normal(self, normals: np.ndarray) -> np.ndarray:
        """Draws from the prior, given standard normal numbers of the same shape."""
        points = self.joint.from_normal(normals).copy()
        for walk in self.walks:
            points[walk.moves] *= walk.move_sd(points)
        return points

    def continuing(
        self, shorter: "ParameterSpace", points: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """Points of `shorter` in this space: every random walk goes on from where it ended."""
        longer = generator.standard_normal((self.size, points.shape[1]))
        longer[: len(self.priors)] = points[: len(self.priors)]
        for walk, known in zip(self.walks, shorter.walks, strict=True):
            longer[walk.moves] *= walk.move_sd(longer)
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


def _formula(row: float | Expression) -> Expression:
    return row if isinstance(row, Expression) else number(row)

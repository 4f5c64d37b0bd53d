"""The Laplace approximation of a posterior, which is quick enough to repeat for many origins.

Gauss-Newton steps find the mode, and their Hessian gives a normal distribution around it. The
points are whitened, so that the priors and the random walks are all standard normal, and the whole
Jacobian is one batch of runs.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from kermack.autoforecast.history import Column, History
from kermack.engine.dynamics import Dynamics
from kermack.engine.schedule import Recording
from kermack.engine.simulator import Simulator
from kermack.errors import KermackError
from kermack.model.formulas.expressions import name
from kermack.model.space import ParameterSpace
from kermack.numerics.differences import forward_differences, forward_points

# Errors in neighbouring days go together, so days are pooled, and no block is held to be exact.
_BLOCK = 3.5
_LEAST_NOISE = {True: 0.04, False: 0.02}
_DEGREES = 6
_SHIFT = 1e-5


@dataclass(frozen=True)
class _Blocks:
    """Counts pooled over blocks of days, with a negative binomial likelihood.

    `weights` turn expected daily values into those of blocks; `size` is the negbin's k.
    `whitening` takes the nowcast's correlated errors out of the residuals, if there are any.
    """

    weights: np.ndarray
    values: np.ndarray
    size: np.ndarray
    whitening: np.ndarray | None = field(default=None, kw_only=True)

    def with_revisions(self, revisions: np.ndarray) -> "_Blocks":
        """With the errors of a nowcast, as [block, draw], added to those of reporting."""
        values = self.values[:, None]
        errors = self._stabilised(np.maximum(values + revisions, 0)) - self._stabilised(values)
        covariance = np.eye(len(errors)) + errors @ errors.T / errors.shape[1]
        return replace(self, whitening=np.linalg.inv(np.linalg.cholesky(covariance)))

    def _stabilised(self, counts: np.ndarray) -> np.ndarray:
        size = self.size[:, None]
        return 2 * np.sqrt(size) * np.arcsinh(np.sqrt((counts + 0.25) / size))

    def _whitened(self, residuals: np.ndarray) -> np.ndarray:
        return residuals if self.whitening is None else self.whitening @ residuals

    def stabilised_residuals(self, expected: np.ndarray) -> np.ndarray:
        """Variance-stabilised residuals, logarithmic for large counts, and safe far from a fit."""
        seen, mean = self.values[:, None], self.weights @ expected
        return self._whitened(self._stabilised(seen) - self._stabilised(mean))

    def residuals(self, expected: np.ndarray) -> np.ndarray:
        """Negative binomial deviance residuals, with the heavy tails of Student's t."""
        mean = self.weights @ expected + 1e-6
        best, deviance = self._deviance(mean)
        signs, squares = np.sign(best - mean), 2 * np.maximum(deviance, 0)
        if self.whitening is not None:
            whitened = self.whitening @ (signs * np.sqrt(squares))
            signs, squares = np.sign(whitened), whitened**2
        return signs * np.sqrt((_DEGREES + 1) * np.log1p(squares / _DEGREES))

    def _deviance(self, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean that suits each block best, and the log-likelihood lost beside it."""
        from scipy.special import xlogy

        seen, size = self.values[:, None], self.size[:, None]
        lost = xlogy(seen, seen / mean) - (seen + size) * np.log((seen + size) / (mean + size))
        return seen, lost


@dataclass(frozen=True)
class _CensoredRows(_Blocks):
    """Censored rows, each a block whose likelihood is the probability of its bounds."""

    lower: np.ndarray
    upper: np.ndarray

    def _deviance(self, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import betainc

        lower, upper, size = self.lower[:, None], self.upper[:, None], self.size[:, None]

        def log_probability(mean: np.ndarray) -> np.ndarray:
            share = size / (size + mean)
            below = np.where(lower > 0, betainc(size, np.maximum(lower, 1), share), 0)
            return np.log(np.maximum(betainc(size, upper + 1, share) - below, 1e-300))

        best = np.sqrt(lower * (upper + 1))
        return best, log_probability(best) - log_probability(mean)


@dataclass(frozen=True)
class LaplaceApproximation:
    """A normal posterior of whitened points, with covariance `factor` times its transpose."""

    mode: np.ndarray
    factor: np.ndarray

    def draws(self, generator: np.random.Generator, count: int) -> np.ndarray:
        half = generator.standard_normal((len(self.mode), -(-count // 2)))
        return self.mode[:, None] + self.factor @ np.hstack([half, -half])[:, :count]


def laplace_approximation(
    space: ParameterSpace,
    dynamics: Dynamics,
    history: History,
    means: Mapping[str, str],
    inputs_of: Callable[[np.ndarray], np.ndarray],
) -> LaplaceApproximation:
    """Fits a model to a history.

    `means` names the flow or the compartment that each role observes. `inputs_of` turns points of
    the space into the inputs of the engine.
    """
    days = round(space.end)
    recording = Recording(np.arange(1.0, days + 1), tuple(map(name, means.values())))
    simulator = Simulator(space, dynamics, recording)
    blocks = [
        [_blocks(column, days, history.interval), *_censored(column, days)]
        for column in (history.columns[role] for role in means)
    ]
    simulator.run(inputs_of(np.zeros((space.size, 1)))).checked()

    def residuals(of_blocks: Callable[..., np.ndarray], points: np.ndarray) -> np.ndarray:
        """Those of the data, and then the whitened points, which are those of the priors."""
        expected = np.maximum(simulator.run(inputs_of(space.from_normal(points))).values, 0)
        of_data = [of_blocks(x, expected[:, i]) for i, own in enumerate(blocks) for x in own]
        return np.vstack([*of_data, points])

    stabilised = partial(residuals, _Blocks.stabilised_residuals)
    start, _ = _least_squares(stabilised, np.zeros(space.size), 1e-2)
    mode, jacobian = _least_squares(partial(residuals, _Blocks.residuals), start, 1e-4)
    if not np.isfinite(jacobian).all():
        raise KermackError(
            "the model cannot follow these counts.", "Check the population and the disease."
        )
    factor = np.linalg.inv(np.linalg.cholesky(jacobian.T @ jacobian)).T
    return LaplaceApproximation(mode, factor)


def _least_squares(
    residuals: Callable[[np.ndarray], np.ndarray], start: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    from scipy.optimize import least_squares

    def jacobian(point: np.ndarray) -> np.ndarray:
        values = residuals(forward_points(point, _SHIFT))
        return np.nan_to_num(forward_differences(values, _SHIFT))

    found = least_squares(
        lambda point: residuals(point[:, None])[:, 0], start, jacobian, ftol=tolerance, max_nfev=60
    )
    return found.x, found.jac


def _blocks(column: Column, days: int, interval: int) -> _Blocks:
    """Blocks of days, counted back from the last one that is known."""
    daily, pattern = column.daily[-days:], column.pattern[-days:]
    known = np.flatnonzero(np.isfinite(daily))
    are_events = column.seen.are_events
    block = (known[-1] - known) // (_BLOCK if interval == 1 else interval)
    membership = np.zeros((int(block.max()) + 1, days))
    membership[block.astype(int), known] = 1
    membership[:, column.censored_row[-days:] >= 0] = 0
    membership = membership[membership @ pattern > 0.5]
    if not are_events:
        # Occupancy changes slowly, so the last of a block says all that the others do.
        membership = np.eye(days)[days - 1 - membership[:, ::-1].argmax(axis=1)]
    weights = membership * pattern
    rows = np.maximum(weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1) / interval, 1)
    variance = column.noise**2 / rows + _LEAST_NOISE[are_events] ** 2
    blocks = _Blocks(weights, membership @ np.nan_to_num(daily), 1 / variance)
    if column.revisions is None:
        return blocks
    return blocks.with_revisions(membership @ column.revisions[-days:])


def _censored(column: Column, days: int) -> list[_Blocks]:
    """The censored rows that lie wholly within the last days, if there are any."""
    numbers, seen = column.censored_row, column.seen
    rows = np.setdiff1d(numbers[-days:], np.append(numbers[:-days], -1))
    if not len(rows):
        return []
    weights = (numbers[-days:] == rows[:, None]) * column.pattern[-days:]
    size = np.full(len(rows), 1 / (column.noise**2 + _LEAST_NOISE[seen.are_events] ** 2))
    return [_CensoredRows(weights, seen.values[rows], size, seen.lower[rows], seen.upper[rows])]

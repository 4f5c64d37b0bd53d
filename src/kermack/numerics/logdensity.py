"""A log density with its gradient: all that a sampler or an optimiser knows of its target."""

import math
from collections.abc import Callable

import numpy as np

# So many neighbouring points share their solver steps: in `value_in_groups`, a multiple of the
# first, and in `value_and_gradient` the second.
_VALUE_GROUP, GRADIENT_GROUP = 16, 4


class LogDensity:
    """A log density of points, given as columns. It is minus infinity where the model fails.

    `function` takes the points and a group size, or None. The points of a group share their solver
    steps, so that the solver's error cancels in their differences. `value_and_gradient` gives the
    log densities and their exact gradients as [coordinate, point], which are 0 where not finite.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray, int | None], np.ndarray],
        value_and_gradient: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    ) -> None:
        self.function, self.value_and_gradient = function, value_and_gradient

    def value(self, points: np.ndarray) -> np.ndarray:
        """The log density of each point."""
        return self.function(points, None)

    def value_in_groups(self, groups: np.ndarray) -> np.ndarray:
        """The log densities of [coordinate, group, member]. No group's depend on another group."""
        size, count, members = groups.shape
        width = _VALUE_GROUP * math.ceil(members / _VALUE_GROUP)
        padded = np.empty((size, count, width))
        padded[:, :, :members], padded[:, :, members:] = groups, groups[:, :, :1]
        return self.function(padded.reshape(size, -1), width).reshape(count, width)[:, :members]


def fix_coordinates(logdensity: LogDensity, point: np.ndarray, held: list[int]) -> LogDensity:
    """The density with the `held` coordinates fixed at `point`, and standard normal around it."""

    def split(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fixed = points.copy()
        fixed[held] = point[held, None]
        return fixed, points[held] - fixed[held]

    def function(points: np.ndarray, group: int | None) -> np.ndarray:
        fixed, shifts = split(points)
        return logdensity.function(fixed, group) - 0.5 * np.square(shifts).sum(axis=0)

    def value_and_gradient(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fixed, shifts = split(points)
        values, gradients = logdensity.value_and_gradient(fixed)
        gradients[held] = -shifts
        return values - 0.5 * np.square(shifts).sum(axis=0), gradients

    return LogDensity(function, value_and_gradient)


def hessian_products(
    logdensity: LogDensity, point: np.ndarray, directions: np.ndarray, step: float
) -> np.ndarray:
    """The Hessian times each column of `directions`, from the gradients a `step` either side."""
    shifts = (directions[:, :, None] * [step, -step]).reshape(len(point), -1)
    values, gradients = logdensity.value_and_gradient(point[:, None] + shifts)
    both = np.isfinite(values[::2]) & np.isfinite(values[1::2])
    return both * (gradients[:, ::2] - gradients[:, 1::2]) / (2 * step)


def laplace_factor(
    logdensity: LogDensity, mode: np.ndarray, scales: np.ndarray, least: float
) -> np.ndarray:
    """A factor L of the covariance L L' of the Laplace approximation: minus the inverse Hessian.

    With each coordinate in units of its entry in `scales`, no precision counts as under `least`.
    The second pass goes along the directions that the first found, each about a standard
    deviation long, and so is more accurate.
    """
    directions = 0.01 * np.eye(len(mode))
    for _ in range(2):
        inverse, scaled = np.linalg.inv(directions), scales[:, None] * directions
        precision = -scaled.T @ hessian_products(logdensity, mode, scaled, 0.01)
        values, vectors = np.linalg.eigh(inverse.T @ ((precision + precision.T) / 2) @ inverse)
        directions = vectors / np.sqrt(np.maximum(np.abs(values), 1.0))
    # The symmetric root, since the eigenvectors of equal eigenvalues turn with rounding.
    return scales[:, None] * vectors / np.sqrt(np.maximum(values, least)) @ vectors.T

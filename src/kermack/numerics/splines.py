"""Cubic B-splines on an even grid: smooth stand-ins for functions that a kernel cannot call."""

from collections.abc import Callable

import numpy as np

_INTERVALS = 320


class Spline:
    """A function between `low` and `high`, which is taken to be constant beyond them."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], low: float, high: float):
        self.low, self.spacing = low, (high - low) / _INTERVALS
        grid = low + self.spacing * np.arange(-2, _INTERVALS + 3)
        with np.errstate(all="ignore"):
            values = np.broadcast_to(function(grid), grid.shape)
        finite = np.isfinite(values)
        values = np.interp(grid, grid[finite], values[finite]) if finite.any() else 0 * grid
        # The correction leaves an error of the fourth order in the spacing.
        self.coefficients = values[1:-1] - np.diff(values, 2) / 6

    def __call__(self, x: np.ndarray) -> np.ndarray:
        place = np.clip(np.nan_to_num((x - self.low) / self.spacing), 0, _INTERVALS)
        knot = np.minimum(place.astype(int), _INTERVALS - 1)
        t, (a, b, c, d) = place - knot, (self.coefficients[knot + i] for i in range(4))
        first, second, third = (c - a) / 2, (a + c) / 2 - b, (d - a) / 6 + (b - c) / 2
        return (a + 4 * b + c) / 6 + t * (first + t * (second + t * third))

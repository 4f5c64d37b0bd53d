"""The map from the sampler's coordinates to the posterior's, written as a tape for the kernel."""

from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from kermack.inference.mcmc.kernels.tape import LANES, LINEAR, PRODUCT, SHRINK, SPLINE, sweep
from kermack.numerics.blocks import BlockFactor
from kermack.numerics.splines import Spline


class TapeWriter:
    """Writes the operations of `kernels.tape`. The first `size` registers are the point."""

    def __init__(self, size: int) -> None:
        self.one, self.used = 2 * size, 2 * size + 2
        self._operations: list[list[int]] = []
        self._indices: list[int] = []
        self._numbers, self._number_count = [np.zeros(0)], 0

    def new(self, count: int) -> np.ndarray:
        """Registers that hold 0."""
        self.used += count
        return np.arange(self.used - count, self.used)

    def add_linear(self, targets: ArrayLike, matrix: np.ndarray, *sources: ArrayLike) -> None:
        """Adds the matrix times the sources to the targets."""
        used = matrix.any(axis=0)
        matrix = matrix[:, used]
        self._write(LINEAR, targets, np.hstack(sources)[used], matrix, matrix.T)

    def add_spline(self, target: int, spline: Spline, source: int) -> None:
        grid = spline.low, spline.spacing, len(spline.coefficients)
        self._write(SPLINE, [target], [source], grid, spline.coefficients)

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        self._write(PRODUCT, targets := self.new(len(left)), np.hstack([left, right]))
        return targets

    def add_shrinkage(
        self, targets: np.ndarray, information: np.ndarray, *sources: ArrayLike
    ) -> None:
        """Adds r a + (sqrt(r) - 1) d, with r = (information + 1) / (information + exp(-2 s)).

        The sources are a, d and s. The log Jacobian gains log sqrt(r).
        """
        self._write(SHRINK, targets, np.hstack(sources), information)

    def _write(
        self, kind: int, targets: ArrayLike, sources: ArrayLike, *numbers: ArrayLike
    ) -> None:
        row = [kind]
        for registers in (targets, sources):
            start = len(self._indices)
            self._indices += np.ravel(registers).tolist()
            row += [start, len(self._indices)]
        self._operations.append([*row, self._number_count])
        self._numbers += map(np.ravel, numbers)
        self._number_count += sum(map(np.size, numbers))

    def tape(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        operations = np.array(self._operations, dtype=np.int64)
        return operations, np.array(self._indices, dtype=np.uint32), np.hstack(self._numbers)


class Bijection(Protocol):
    """A step of the map, which writes itself on a tape and can be undone in place."""

    def write(self, writer: TapeWriter) -> None: ...

    def undo(self, points: np.ndarray) -> None: ...


class Reparameterisation:
    """The `factor` of the inverse mass matrix, and then each of the `steps`."""

    def __init__(self, factor: BlockFactor, steps: Iterable[Bijection]) -> None:
        self.factor, self.steps = factor, tuple(steps)
        size, shared = factor.partition.size, factor.partition.shared
        writer = TapeWriter(size)
        writer.add_linear(shared, factor.shared_root, size + shared)
        for block, root, response in factor.parts():
            writer.add_linear(block, np.hstack([root, response]), size + block, shared)
        for step in self.steps:
            step.write(writer)
        self.tape, self._registers = writer.tape(), writer.used

    def scratch(self) -> np.ndarray:
        """Working memory for the kernels, for one thread."""
        return np.zeros((3, LANES, self._registers))

    def apply(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points in the posterior's coordinates, and the log determinant of the Jacobian."""
        mapped = to_vectors(points)
        log_jacobians = self._sweep(mapped, mapped[:0])
        return from_vectors(mapped)[:, : points.shape[1]], log_jacobians[: points.shape[1]]

    def pull_back(self, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """The sampler's gradients at its `points`, from the posterior's at their images."""
        self._sweep(to_vectors(points), pulled := to_vectors(gradients))
        return from_vectors(pulled)[:, : points.shape[1]]

    def invert(self, mapped: np.ndarray) -> np.ndarray:
        return self.factor.solve(undone(self.steps, mapped))

    def _sweep(self, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        log_jacobians = np.empty((len(points), LANES))
        sweep(self.tape, self.scratch(), points, log_jacobians, gradients)
        return log_jacobians.ravel()


def undone(steps: Sequence[Bijection], mapped: np.ndarray) -> np.ndarray:
    """The points that these steps take to `mapped`."""
    points = mapped.copy()
    for step in reversed(steps):
        step.undo(points)
    return points


def to_vectors(columns: np.ndarray) -> np.ndarray:
    """A copy of [coordinate, column] as [vector, coordinate, lane], padded with zeros."""
    padded = np.zeros((len(columns), -(-columns.shape[1] // LANES) * LANES))
    padded[:, : columns.shape[1]] = columns
    return padded.reshape(len(columns), -1, LANES).transpose(1, 0, 2).copy()


def from_vectors(vectors: np.ndarray) -> np.ndarray:
    return vectors.transpose(1, 0, 2).reshape(vectors.shape[1], -1)

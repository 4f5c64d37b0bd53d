"""Densities whose coordinates fall into blocks that are independent given a few shared ones.

Many outbreaks with some parameters in common are such. Their Hessian then takes as many gradients
as one block has coordinates, and all linear algebra is done block by block. A density without this
structure has one block.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kermack.numerics.logdensity import LogDensity, hessian_products

_STEP = 1e-4
# Below this size dense matrices cost little, and can follow every ridge.
_SPLIT_FROM = 60


@dataclass(frozen=True)
class Partition:
    """The indices of the shared coordinates, and of each block's own."""

    shared: np.ndarray
    blocks: tuple[np.ndarray, ...]

    @property
    def size(self) -> int:
        return len(self.shared) + sum(map(len, self.blocks))


@dataclass(frozen=True)
class BlockFactor:
    """A factor L of a covariance L L' under which the blocks are independent given the rest.

    The shared coordinates have the factor `shared_root`. Given them, each block has the factor in
    `roots`, and a mean that follows them by its matrix in `responses`.
    """

    partition: Partition
    shared_root: np.ndarray
    roots: tuple[np.ndarray, ...]
    responses: tuple[np.ndarray, ...]

    def parts(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The indices, root and response of each block."""
        return zip(self.partition.blocks, self.roots, self.responses, strict=True)

    def times(self, columns: np.ndarray) -> np.ndarray:
        """L times the columns."""
        shared, product = self.partition.shared, np.empty_like(columns)
        product[shared] = common = self.shared_root @ columns[shared]
        for block, root, response in self.parts():
            product[block] = root @ columns[block] + response @ common
        return product

    def transpose_times(self, columns: np.ndarray) -> np.ndarray:
        """L' times the columns."""
        shared, product = self.partition.shared, np.empty_like(columns)
        common = columns[shared]
        for block, root, response in self.parts():
            own = columns[block]
            product[block], common = root.T @ own, common + response.T @ own
        product[shared] = self.shared_root.T @ common
        return product

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """The inverse of L times the columns."""
        shared, solved = self.partition.shared, np.empty_like(columns)
        solved[shared] = np.linalg.solve(self.shared_root, columns[shared])
        for block, root, response in self.parts():
            solved[block] = np.linalg.solve(root, columns[block] - response @ columns[shared])
        return solved

    def sds(self) -> np.ndarray:
        """The marginal standard deviation of each coordinate."""
        sds = np.empty(self.partition.size)
        sds[self.partition.shared] = np.linalg.norm(self.shared_root, axis=1)
        for block, root, response in self.parts():
            sds[block] = np.linalg.norm(np.hstack([root, response @ self.shared_root]), axis=1)
        return sds

    def log_determinant(self) -> float:
        return float(sum(np.linalg.slogdet(root)[1] for root in (self.shared_root, *self.roots)))


def find_partition(
    logdensity: LogDensity, point: np.ndarray, scales: np.ndarray, shared: Sequence[int]
) -> Partition:
    """The partition that the zeros of the Hessian at `point` give, with at least these `shared`.

    Zeros that hold at this point alone make later approximations worse, and nothing wrong.
    """
    size = len(point)
    others = np.setdiff1d(np.arange(size), np.array(shared, dtype=int))
    groups = [others] if len(others) else []
    if size >= _SPLIT_FROM and len(others):
        changes = hessian_products(logdensity, point, np.diag(scales)[:, others], _STEP)[others]
        changes = np.abs(changes) * scales[others, None]
        linked = changes > 1e-9 * np.sqrt(np.outer(np.diag(changes), np.diag(changes)))
        linked |= linked.T
        by_degree, best = np.argsort(-linked.sum(axis=0), kind="stable"), 0.7 * len(others)
        degrees = linked.sum(axis=0)[by_degree]
        for count in np.flatnonzero(np.diff(degrees, prepend=size + 1)):
            if count >= best:
                break
            rest = np.sort(by_degree[count:])
            found = _components(linked[np.ix_(rest, rest)])
            if (width := int(count) + max(map(len, found))) < best:
                best, groups = width, [others[rest[members]] for members in found]
    own = np.concatenate([np.zeros(0, dtype=int), *groups])
    return Partition(np.setdiff1d(np.arange(size), own), tuple(groups))


def _components(linked: np.ndarray) -> list[np.ndarray]:
    """The connected components of a graph, given as a symmetric matrix."""
    unseen, found = np.ones(len(linked), dtype=bool), []
    while unseen.any():
        before, reached = unseen.copy(), np.flatnonzero(unseen)[:1]
        while len(reached):
            unseen[reached] = False
            reached = np.flatnonzero(linked[reached].any(axis=0) & unseen)
        found.append(np.flatnonzero(before & ~unseen))
    return found


def laplace_approximation(
    logdensity: LogDensity,
    point: np.ndarray,
    scales: np.ndarray,
    partition: Partition,
    held: Sequence[int],
) -> BlockFactor:
    """The factor of minus the inverse Hessian, with the `held` coordinates apart from the others.

    In units of `scales`, a curvature counts by its size whatever its sign, and as at least 1.
    """
    shared, blocks = partition.shared, partition.blocks
    free = ~np.isin(shared, held)
    width = max(map(len, blocks), default=0)
    moves = np.zeros((len(point), width + free.sum()))
    for block in blocks:
        moves[block, np.arange(len(block))] = scales[block]
    moves[shared[free], width + np.arange(free.sum())] = scales[shared[free]]
    changes = -hessian_products(logdensity, point, moves, _STEP) * scales[:, None]
    marginal, roots, responses = changes[shared[free], width:], [], []
    for block in blocks:
        root, cross = _inverse_root(changes[block, : len(block)]), changes[block, width:]
        response = np.zeros((len(block), len(shared)))
        response[:, free] = -root @ (root.T @ cross)
        marginal = marginal + cross.T @ response[:, free]
        roots.append(scales[block, None] * root)
        responses.append(scales[block, None] * response / scales[shared])
    root = np.eye(len(shared))
    root[np.ix_(free, free)] = _inverse_root(marginal)
    return BlockFactor(partition, scales[shared, None] * root, tuple(roots), tuple(responses))


def _inverse_root(precision: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(np.nan_to_num(precision + precision.T).clip(-1e100, 1e100) / 2)
    return vectors / np.sqrt(np.maximum(np.abs(values), 1))

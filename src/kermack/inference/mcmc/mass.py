"""Fits the mass matrix to draws and their gradients together, as the nutpie sampler does.

The inverse mass matrix is the geometric mean of the draws' covariance and the inverse of the
gradients' covariance. For a normal density it is exact after few draws, mixed or not. Each block
is fitted given the shared coordinates, so the draws need only outnumber one block's coordinates.
"""

import numpy as np

from kermack.numerics.blocks import BlockFactor


def refitted(
    factor: BlockFactor, draws: np.ndarray, gradients: np.ndarray, effective: int
) -> BlockFactor:
    """A new factor of the inverse mass matrix, from draws and gradients whitened by `factor`.

    The draws are worth `effective` independent ones. The fewer, the less the factor changes.
    """
    draws, gradients = (x - x.mean(axis=1, keepdims=True) for x in (draws, gradients))
    shared, count = factor.partition.shared, draws.shape[1]
    common, marginal = draws[shared], gradients[shared]
    regression = common.T @ np.linalg.inv(_covariance(common, effective)) / count
    unwhitening, roots, responses = np.linalg.inv(factor.shared_root), [], []
    for block, root, response in factor.parts():
        own, pull = draws[block], gradients[block]
        residuals, forces = (x - x @ regression @ common for x in (own, pull))
        change = _geometric_root(residuals, forces, effective)
        # A Newton step lands on the block's mean, so this regression sees next to no noise.
        following = (own + change @ (change.T @ pull)) @ regression
        marginal = marginal + following.T @ pull
        roots.append(root @ change)
        responses.append(response + root @ following @ unwhitening)
    shared_root = factor.shared_root @ _geometric_root(common, marginal, effective)
    return BlockFactor(factor.partition, shared_root, tuple(roots), tuple(responses))


def _covariance(rows: np.ndarray, effective: int) -> np.ndarray:
    """The covariance of centred rows, with more of the identity the fewer draws there are."""
    size, count = rows.shape
    regularisation = min(0.1, 3 / count + 0.001) + (size / effective) ** 2
    return rows @ rows.T / count + regularisation * np.eye(size)


def _geometric_root(draws: np.ndarray, gradients: np.ndarray, effective: int) -> np.ndarray:
    root, inverse_root = _powers(_covariance(gradients, effective), 0.5, -0.5)
    return inverse_root @ _powers(root @ _covariance(draws, effective) @ root, 0.25)[0]


def _powers(matrix: np.ndarray, *exponents: float) -> list[np.ndarray]:
    values, vectors = np.linalg.eigh(matrix)
    return [vectors * np.maximum(values, 1e-12) ** power @ vectors.T for power in exponents]

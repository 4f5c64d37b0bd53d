"""Where a search for the best fit starts."""

import numpy as np
from scipy.special import ndtri

from kermack.model.space import ParameterSpace


def space_filling(space: ParameterSpace, count: int, seed: int) -> np.ndarray:
    """Scrambled Sobol points through the priors, with flat random walks.

    A larger `count` only adds to the same first points.
    """
    from scipy.stats import qmc

    if not space.priors:
        return np.zeros((space.size, count))
    sobol = qmc.Sobol(len(space.priors), rng=np.random.default_rng(seed))
    return _starts(space, sobol.random_base2(int(np.ceil(np.log2(count))))[:count].T)


def prior_points(space: ParameterSpace, count: int, seed: int) -> np.ndarray:
    """Random points through the priors, with flat random walks.

    They serve as well as Sobol's where there are many, and spare the import of scipy.stats.
    """
    return _starts(space, np.random.default_rng(seed).random((len(space.priors), count)))


def _starts(space: ParameterSpace, uniforms: np.ndarray) -> np.ndarray:
    points, priors = np.zeros((space.size, uniforms.shape[1])), len(space.priors)
    points[:priors] = ndtri(0.001 + 0.998 * uniforms)
    points[space.held] = 0
    points[:priors] = space.joint.from_normal(points[:priors])
    # A held member of a pool has moved with its parents, and must be the same in all starts.
    points[space.held] = 0
    return points

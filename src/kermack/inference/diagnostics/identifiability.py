"""Practical identifiability, from the flat directions of the Fisher information.

After Rothenberg (1971), "Identification in parametric models".
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from kermack.errors import KermackError
from kermack.inference.diagnostics.combinations import identifiable_combinations
from kermack.inference.estimate import Estimate
from kermack.inference.problem import Problem
from kermack.inference.problem.information import (
    argument_jacobians,
    coordinate_information,
    row_information,
)
from kermack.inference.problem.objective import Objective, deterministic_dynamics
from kermack.model.space import ParameterSpace

# Information is measured against the priors': under 1, the data say less than was assumed.
_FLAT = 1.0
# A parameter would be known this many times better (in variance) if the others were known.
_CONFOUNDED = 4.0
_NOTABLE_LOADING = 0.03
_MOST_COORDINATES = 600


def flat_directions(problem: Problem, estimate: Estimate) -> list[dict[str, Any]] | None:
    """Groups of `parameters` that are not separately identifiable, and single uninformed ones.

    None if the information cannot be computed. A stochastic model is judged on its deterministic
    version.
    """
    space = problem.space
    # The data inform the shared distribution of a pool only through its members.
    skipped = {*space.held, *space.joint.centred, *(i for p in space.pools for i in p.parents)}
    free = [i for i in range(len(space.priors)) if i not in skipped]
    if not free:
        return []
    if space.size > _MOST_COORDINATES:
        return None
    try:
        point = _typical_point(problem, estimate)
        information = _marginal(space, point, _information(problem, estimate, point), free)
    except (KermackError, np.linalg.LinAlgError):
        return None
    draws = estimate.thinned(2000)
    if not np.isfinite(information).all():
        return None
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    flat = eigenvalues < _FLAT
    if estimate.dynamics.is_stochastic:
        # Demographic stochasticity can tell what the mean path cannot.
        flat &= (eigenvectors.T @ draws[free]).var(axis=1) > 0.1
    variances = np.square(eigenvectors) / (1 + eigenvalues.clip(0))
    unidentified = variances[:, flat].sum(axis=1) > 0.5 * variances.sum(axis=1)
    loadings = np.linalg.norm(eigenvectors[:, flat], axis=1)
    unidentified &= loadings > _NOTABLE_LOADING
    confounded = unidentified & ((1 + np.diag(information)) * variances.sum(axis=1) > _CONFOUNDED)
    projection = eigenvectors[:, flat] @ eigenvectors[:, flat].T
    links = np.abs(projection) > 0.3 * np.outer(loadings, loadings)
    _, groups = connected_components(links & np.outer(confounded, confounded), directed=False)

    labels, found = [list(space.priors)[i] for i in free], []
    kind = "credible interval" if estimate.best is None else "interval"
    for group in dict.fromkeys(groups[unidentified]):
        members = np.flatnonzero(groups == group)
        names = [labels[i] for i in members]
        if len(members) > 1:
            loads = eigenvectors[np.ix_(members, flat)]
            directions, sizes, _ = np.linalg.svd(loads, full_matrices=False)
            at, notable = [free[i] for i in members], directions[:, sizes > 0.3]
            priors = {key: space.priors[key] for key in names}
            combinations = identifiable_combinations(priors, point[at], notable, draws[at])
            found.append(_finding(names, combinations, kind))
        elif loadings[members[0]] ** 2 > 0.5:
            found.append(_finding(names, [], kind))
    return found


def _finding(names: list[str], combinations: list[dict[str, Any]], kind: str) -> dict[str, Any]:
    sentence = f"The data say little about {names[0]}: its interval is mostly its prior's."
    if len(names) > 1:
        sentence = (
            f"{', '.join(names[:-1])} and {names[-1]} are not separately identifiable: "
            "these data cannot tell them apart."
        )
    if combinations:
        told = " and ".join(
            "{formula} = {estimate:.3g} (95% {0} {lower:.3g} to {upper:.3g})".format(kind, **x)
            for x in combinations
        )
        sentence += f" The identifiable combination is {told}."
    return {"parameters": names, "combinations": combinations, "sentence": sentence}


def _typical_point(problem: Problem, estimate: Estimate) -> np.ndarray:
    """The most probable draw, which unlike the median lies on a curved ridge."""
    # An optimum far out in a prior is no use: its coordinates no longer move the parameters.
    if estimate.best is not None and np.abs(estimate.best).max() < 1.5:
        return estimate.best
    objective = Objective(problem, "likelihood", deterministic_dynamics(estimate.dynamics), 1)
    points = estimate.thinned(256)
    log_densities = objective.log_posterior(points)
    if estimate.residual_log_sds or not np.isfinite(log_densities).any():
        log_densities = problem.space.log_prior(points)
    return points[:, log_densities.argmax()]


def _information(problem: Problem, estimate: Estimate, point: np.ndarray) -> np.ndarray:
    generator, information = np.random.default_rng(0), np.zeros((len(point), len(point)))
    dynamics = replace(deterministic_dynamics(estimate.dynamics), tolerance=1e-8)
    found = argument_jacobians(problem, dynamics, point)
    for (column, stream), (arguments, jacobian) in zip(problem.streams.items(), found, strict=True):
        family = stream.observation.family
        if (spread := estimate.residual_log_sds.get(column)) is None:
            if not family.accepts(*arguments[1:]).all():
                return information + np.nan
            each = row_information(family, list(arguments[1:]), generator)
            information += coordinate_information(each, jacobian[:, 1:])
        else:
            # A column fitted by a loss has its spread in logs; one counted exactly is Poisson.
            mean = np.abs(arguments[0, :, None, None])
            each = 1 / ((max(spread, 0.01) * (1 + mean)) ** 2 if spread else mean + 1e-9)
            information += coordinate_information(each, jacobian[:, :1])
    return information


def _marginal(
    space: ParameterSpace, point: np.ndarray, information: np.ndarray, free: list[int]
) -> np.ndarray:
    """The information about the `free` coordinates, with walks and pools integrated out."""
    latent = [*space.joint.centred, *range(len(space.priors), space.size)]
    sds = space.prior_scales(point)[latent]
    cross = information[np.ix_(free, latent)] * sds
    inner = information[np.ix_(latent, latent)] * np.outer(sds, sds) + np.eye(len(sds))
    return information[np.ix_(free, free)] - cross @ np.linalg.solve(inner, cross.T)

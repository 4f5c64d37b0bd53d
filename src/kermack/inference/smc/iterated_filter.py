"""Iterated filtering, IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015): the search itself."""

import math
from collections.abc import Sequence

import numpy as np

from kermack import progress
from kermack.errors import KermackError
from kermack.inference.checkpoint import Checkpoint
from kermack.inference.resampling import resample
from kermack.inference.smc.filtering import log_mean_likelihood
from kermack.inference.smc.particle_filter import ParticleFilter
from kermack.inference.smc.steps import FilterSteps
from kermack.model.formulas.expressions import names_in

# The sd of a parameter's perturbation over one pass through the data, in sds of its prior.
_FIRST_PERTURBATION = 0.8


class _PerturbedFilter(ParticleFilter):
    """A filter in which each particle has its own parameters, perturbed at every step."""

    perturbation_sds: np.ndarray  # [step, prior, filter]

    def _inherit(self, parents: np.ndarray) -> None:
        super()._inherit(parents)
        self.normals = self.normals.take(parents, axis=1)

    def _load_parameters(self) -> None:
        normals = self.normals.reshape(-1, self.filters, self.particles)
        sd = self.perturbation_sds[self.step][:, :, None]
        # This step leaves the prior as it is, so what the data do not tell cannot diffuse away.
        normals *= np.sqrt(1 - sd**2)
        normals += sd * self.generator.standard_normal(normals.shape, dtype=np.float32)
        self._inputs[: self._constant_rows] = self.steps.constant_inputs(self.normals, self.step)


def acts_only_at_start(steps: FilterSteps) -> np.ndarray:
    """For each prior, whether it sets nothing but the initial state or the start of a walk."""
    model, space = steps.problem.model, steps.problem.space
    arguments = [x for seen in model.observations.values() for x in seen.arguments]
    later = set(names_in(*arguments, *(flow.rate for flow in model.flows.values())))
    walking = {walk.name for walk in space.walks}
    return np.array([k in walking or k in model.parameters.keys() - later for k in space.priors])


def iterate_filter(
    steps: FilterSteps,
    swarms: np.ndarray,
    passes: int,
    last_perturbation: float,
    key: Sequence[int],
    threads: int | None,
    checkpoint: Checkpoint,
    scales: np.ndarray | float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Moves `swarms` of parameters, [prior, search, particle], towards the highest likelihood.

    Returns them, and their means as [pass, prior, search]. `scales` multiply the steps of each
    prior in each search, and hold it still where they are 0.
    """
    _, searches, particles = swarms.shape
    label = f"iterated filter {list(key)}"
    means = swarms.mean(axis=2)[None]
    if saved := checkpoint.load(label):
        swarms, means = saved["swarms"], saved["means"]
    shape = np.full((len(steps), len(swarms), searches), 1 / math.sqrt(len(steps)))
    at_start = acts_only_at_start(steps)
    shape[0, at_start], shape[1:, at_start] = 1, 0
    shape *= scales
    cooling = np.geomspace(_FIRST_PERTURBATION, last_perturbation, passes)
    with progress.bar("Searching by iterated filtering", passes + 1 - len(means)) as advance:
        for number in range(len(means) - 1, passes):
            run = _PerturbedFilter(steps, means[-1], particles, [*key, number], threads=threads)
            run.normals = swarms.reshape(len(swarms), -1).copy()
            run.perturbation_sds = cooling[number] * shape
            run.run()
            swarms = run.normals[:, resample(run.weights, run.generator)].reshape(swarms.shape)
            means = np.concatenate([means, swarms.mean(axis=2)[None]])
            if checkpoint.due:
                checkpoint.save(label, {"swarms": swarms, "means": means})
            advance(1)
    return swarms, means


def replicate_filters(
    steps: FilterSteps,
    normals: np.ndarray,
    particles: int,
    replicates: int,
    key: Sequence[int],
    threads: int | None,
) -> tuple[np.ndarray, KermackError | None]:
    """Log-likelihoods as [column of `normals`, replicate], and why any filter collapsed."""
    columns = np.repeat(normals, replicates, axis=1)
    at_once = max(1, 200_000 // particles)
    values, collapse = [], None
    for first in range(0, columns.shape[1], at_once):
        some = columns[:, first : first + at_once]
        run = ParticleFilter(steps, some, particles, [*key, first], threads=threads).run()
        values.append(run.log_likelihoods)
        collapse = collapse or run.collapse
    return np.concatenate(values).reshape(-1, replicates), collapse


def measure_likelihoods(
    steps: FilterSteps, normals: np.ndarray, particles: int, key: list[int], threads: int | None
) -> np.ndarray:
    """The log-likelihood of each column and its standard error, from eight filters."""
    values = replicate_filters(steps, normals, particles, 8, key, threads)[0]
    return np.array([log_mean_likelihood(row) for row in values])

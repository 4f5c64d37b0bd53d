"""The transition of Hamiltonian Monte Carlo, for chains that move in vectors of four.

Nothing is tuned here: see `adaptation`. The method is that of Duane, Kennedy, Pendleton and Roweth
(1987), "Hybrid Monte Carlo", Physics Letters B 195, with a random length for each trajectory.
"""

import math
from typing import NamedTuple

import numpy as np

from kermack.inference.mcmc.kernels import leapfrog
from kermack.inference.mcmc.kernels.tape import LANES
from kermack.inference.mcmc.reparameterisation import Reparameterisation, from_vectors, to_vectors
from kermack.inference.problem.compiled import CompiledDensity
from kermack.jobs.threads import in_parallel

MOST_LEAPFROG_STEPS = 128
_SHORTEST_STEP = 0.1
# Instructions in a call of the kernel, below which a thread costs more than it saves.
_WORTH_A_THREAD = 1e6


class Transitions(NamedTuple):
    """Draws as [transition, coordinate, chain], and their statistics as [transition, item, chain].

    `path` has the states along the last trajectory, as [step, field, coordinate, chain].
    """

    draws: np.ndarray
    statistics: np.ndarray
    path: np.ndarray


class Chains:
    """The state of all chains, the tuning that they share, and a count of their work.

    Their number is a multiple of four. Each four are integrated apart from the others, so the
    number of threads changes nothing.
    """

    def __init__(
        self,
        posterior: CompiledDensity,
        reparameterisation: Reparameterisation,
        points: np.ndarray,
        generator: np.random.Generator,
        threads: int,
    ) -> None:
        self.posterior, self.generator = posterior, generator
        self.count, vectors = points.shape[1], points.shape[1] // LANES
        self.states = np.zeros((vectors, 2, leapfrog.LOG_DENSITY + 1, len(points), LANES))
        self._kernels = [posterior.kernel() for _ in range(min(threads, vectors))]
        self.step_size, self.trajectory_length = 0.3, math.pi / 2
        self.leapfrog_steps = 0
        self.move_to(points)
        self.reparameterise(reparameterisation)

    @property
    def points(self) -> np.ndarray:
        """Where the chains are, in the posterior's coordinates."""
        return from_vectors(self.states[:, 0, leapfrog.MAPPED]).copy()

    def move_to(self, points: np.ndarray) -> None:
        """Places the chains. They must then be reparameterised."""
        values, gradients = self.posterior.value_and_gradient(points)
        self.states[:, 0, leapfrog.MAPPED] = to_vectors(points)
        self.states[:, 0, leapfrog.MAPPED_GRADIENT] = to_vectors(gradients)
        self.states[:, 0, leapfrog.LOG_DENSITY, 0] = values.reshape(-1, LANES)

    def reparameterise(self, reparameterisation: Reparameterisation) -> None:
        """Changes the coordinates in which the chains move, and leaves them where they are."""
        self.reparameterisation = reparameterisation
        points = reparameterisation.invert(self.points)
        gradients = from_vectors(self.states[:, 0, leapfrog.MAPPED_GRADIENT])
        self.states[:, 0, leapfrog.POINT] = to_vectors(points)
        self.states[:, 0, leapfrog.GRADIENT] = to_vectors(
            reparameterisation.pull_back(points, gradients)
        )

    def advance(self, count: int, with_path: bool = False) -> Transitions:
        """Makes `count` transitions of every chain."""
        random, (vectors, _, fields, size, _) = self.generator, self.states.shape
        # Varied lengths avoid resonance; varied step sizes let a chain out of a tight corner.
        lengths = self.trajectory_length * random.uniform(0.5, 1.5, count)
        steps = np.minimum(np.ceil(lengths / self.step_size), MOST_LEAPFROG_STEPS)
        plan = random.random((vectors, count, 3, LANES))
        usual = random.uniform(0.8, 1.2, (count, 1))
        cautious = _SHORTEST_STEP * np.exp(10 * plan[:, :, 0])
        plan[:, :, 0], plan[:, :, 1] = self.step_size * np.minimum(cautious, usual), steps[:, None]
        momenta = random.standard_normal((vectors, count, size, LANES))
        draws = np.empty_like(momenta)
        statistics = np.zeros((vectors, count + 1, leapfrog.ENERGY + 1, LANES))
        path = np.full((vectors, int(steps[-1]) * with_path, fields, size, LANES), np.inf)
        arrays = self.states, momenta, plan, draws, statistics, path
        threads = len(self._kernels) if steps.sum() * self.posterior.cost > _WORTH_A_THREAD else 1

        def integrate(thread: int) -> None:
            fixed = *self._kernels[thread], self.reparameterisation.tape
            scratch = self.reparameterisation.scratch()
            for vector in range(thread, vectors, threads):
                leapfrog.transitions(*fixed, scratch, *(array[vector] for array in arrays))

        list(in_parallel(integrate, range(threads), threads))
        self.leapfrog_steps += int(steps.sum())
        return Transitions(*(np.concatenate(x, axis=-1) for x in (draws, statistics[:, :-1], path)))

"""Window adaptation of HMC: step size, trajectory length, mass matrix and shear.

Chains that lag far behind the others during the warm-up are restarted.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from kermack import progress
from kermack.inference.checkpoint import Checkpoint
from kermack.inference.mcmc import mass
from kermack.inference.mcmc.hmc import Chains
from kermack.inference.mcmc.kernels import leapfrog
from kermack.inference.mcmc.reparameterisation import Bijection, Reparameterisation, undone
from kermack.inference.mcmc.shear import SharedShear, Shear
from kermack.inference.mcmc.trace import Trace
from kermack.numerics.blocks import BlockFactor
from kermack.numerics.thinning import thin_indices

_WINDOWS = (10, 14, 20, 40, 80, 20)
_TARGET_ACCEPTANCE, _CAUTIOUS_ACCEPTANCE = 0.88, 0.95
NOTABLE_DIVERGENT_SHARE = 0.01
_BATCH, _ADAPT_LENGTH_AT, _AIMED_ANGLE = 10, 30, 2.0
# A fit that goes on this long has met parts of the posterior that the warm-up did not.
_READAPT_AT = (500, 1000, 2000, 4000, 8000)
_MOST_POINTS, _LARGEST_ENERGY_ERROR = 4000, 5.0


class AdaptiveSampler:
    """HMC chains with their adaptation, their trace and their checkpoint.

    `abandoned` has a column for each point from which a lagging chain was taken away.
    """

    def __init__(
        self,
        chains: Chains,
        steps: list[Bijection],
        trace: Trace,
        checkpoint: Checkpoint,
    ) -> None:
        self.chains, self.trace, self._checkpoint = chains, trace, checkpoint
        self._steps, self._shears = steps, [step for step in steps if isinstance(step, Shear)]
        self._windows_done, self._target = 0, _TARGET_ACCEPTANCE
        self.abandoned = chains.points[:, :0]
        if (saved := checkpoint.load("hmc")) is not None:
            self._restore(saved)
        elif (saved := checkpoint.load("mcmc")) is not None:
            # The first release's tuning is of other coordinates, but its draws still count.
            if len(saved["kept"]):
                trace.add(saved["kept"])
            self._tune_again_from(saved["kept"][-1] if len(saved["kept"]) else saved["points"])

    def warm_up(self, effort: float, budget: float) -> None:
        """Runs the adaptation windows, cutting short any that overspend their leapfrog `budget`.

        Each ends by refitting the shear and the mass matrix; the last only adapts the step size.
        """
        windows = [max(10, round(length * math.sqrt(effort))) for length in _WINDOWS]
        with progress.bar("Tuning the sampler", sum(windows)) as advance:
            for length in windows[self._windows_done :]:
                self._windows_done += 1
                limit = self.chains.leapfrog_steps + 1.5 * budget * length / sum(windows)
                if self._windows_done < len(windows):
                    self._window(length, limit, advance)
                else:
                    self._tune_step_size(length)
                self._save_if_due()

    def draw(self, most: int) -> int:
        """Adds up to `most` transitions to the trace, and says how many. Adapts at set counts."""
        chains, trace = self.chains, self.trace
        if trace.transitions in _READAPT_AT:
            self._adapt_again()
        count = min(most, _BATCH - trace.transitions % _BATCH)
        trace.add(*chains.advance(count)[:2])
        if trace.transitions == _ADAPT_LENGTH_AT:
            _adapt_trajectory_length(chains, trace.points)
        self._save_if_due()
        return count

    def _window(self, length: int, limit: float, advance: progress.Advance) -> None:
        """Adapts the step size, and then the rest to the trajectories of chains that do not lag."""
        chains, logdensities, paths = self.chains, [], []
        each = math.ceil(_MOST_POINTS / (length * chains.count))
        for iteration in range(length):
            _, (statistics,), path = chains.advance(1, with_path=True)
            self._adapt_step_size(statistics, iteration)
            # Unlike the posterior's own density, the energy does not favour a small scale.
            logdensities.append(-statistics[leapfrog.ENERGY])
            chosen = len(path) - 1 - thin_indices(len(path), min(each, len(path)))
            paths.append(path[chosen, leapfrog.MAPPED :])
            advance(1)
            if iteration >= 9 and chains.leapfrog_steps > limit:
                break
        good = self._restart_lagging(np.array(logdensities[len(paths) // 5 :]))
        points, gradients, errors = np.concatenate(paths[len(paths) // 5 :]).transpose(1, 2, 0, 3)
        used = good & (errors[0] < _LARGEST_ENERGY_ERROR)
        held_out = np.broadcast_to(np.cumsum(good) % 2 == 0, used.shape)[used]
        # The states of one trajectory are worth about two draws.
        effective = min(len(held_out), 2 * good.sum() * (len(paths) - len(paths) // 5))
        self._refit(points[:, used], gradients[:, used], held_out, effective)

    def _tune_step_size(self, length: int) -> None:
        for iteration in range(length):
            self._adapt_step_size(self.chains.advance(1).statistics[0], iteration + 5)

    def _adapt_step_size(self, statistics: np.ndarray, iteration: int) -> None:
        """A Robbins-Monro update of the log step size, towards the target acceptance."""
        excess = statistics[leapfrog.ACCEPTANCE].mean() - self._target
        change = 1.5 / math.sqrt(iteration + 2) * excess
        self.chains.step_size = min(self.chains.step_size * math.exp(change), 1.5)

    def _adapt_again(self) -> None:
        """Adapts to the draws so far. They stay: each tuning leaves the posterior unchanged."""
        draws = self.trace.points
        draws = draws[:, :, thin_indices(draws.shape[2], math.ceil(2000 / self.trace.chains))]
        points = draws.reshape(len(draws), -1)
        held_out = np.repeat(np.arange(self.trace.chains) % 2 == 0, draws.shape[2])
        gradients = self.chains.posterior.value_and_gradient(points)[1]
        self._refit(points, gradients, held_out, len(held_out))
        if self.trace.divergent_share > NOTABLE_DIVERGENT_SHARE / 2:
            self._target = _CAUTIOUS_ACCEPTANCE
        self._tune_step_size(2 * _WINDOWS[-1])
        _adapt_trajectory_length(self.chains, self.chains.advance(20).draws.transpose(1, 2, 0))

    def _restart_lagging(self, logdensities: np.ndarray) -> np.ndarray:
        """Moves each chain whose log densities lag far behind onto a good one; marks the good."""
        chains, means = self.chains, logdensities.mean(axis=0)
        points = chains.points
        good = means >= means.max() - 10 - 2 * math.sqrt(len(points))
        if not good.all():
            self.abandoned = np.hstack([self.abandoned, points[:, ~good]])
            donors = chains.generator.choice(np.flatnonzero(good), len(good))
            chains.move_to(np.where(good, points, points[:, donors]))
        return good

    def _refit(
        self, points: np.ndarray, gradients: np.ndarray, held_out: np.ndarray, effective: int
    ) -> None:
        """Refits the shears and then the mass matrix to points of the posterior."""
        chains, present = self.chains, self.chains.reparameterisation
        if len(held_out) > 8:
            for shear in reversed(self._shears):
                if isinstance(shear, SharedShear):
                    later = self._steps[self._steps.index(shear) + 1 :]
                    shear.fit(*shear.marginal(later, points, gradients), held_out, effective)
                else:
                    shear.fit(points, gradients, held_out, effective)
            sheared = Reparameterisation(present.factor, self._steps)
            straight = undone(self._steps, points)
            whitened = present.factor.solve(straight)
            pulled = sheared.pull_back(whitened, gradients)
            factor = mass.refitted(present.factor, whitened, pulled, effective)
            present = Reparameterisation(factor, self._steps)
            widest = float((straight.std(axis=1) / factor.sds()).max())
            chains.trajectory_length = math.pi / 2 * max(widest, 1.0)
        chains.reparameterise(present)

    def _tuning(self, factor: BlockFactor) -> list[np.ndarray]:
        fitted = [x for shear in self._shears for x in (shear.weights, shear.standard)]
        return [factor.shared_root, *factor.roots, *factor.responses, *fitted]

    def _save_if_due(self) -> None:
        if not self._checkpoint.due:
            return
        chains = self.chains
        # These keys of search.sqlite never change.
        state = {
            "states": chains.states[:, 0],
            "tuning": np.hstack(
                [x.ravel() for x in self._tuning(chains.reparameterisation.factor)]
            ),
            "step": chains.step_size,
            "duration": chains.trajectory_length,
            "leaps": chains.leapfrog_steps,
            "generator": json.dumps(chains.generator.bit_generator.state),
            "windows": self._windows_done,
            "target": self._target,
            "abandoned": self.abandoned,
        }
        self._checkpoint.save("hmc", state | self.trace.state())

    def _restore(self, saved: Mapping[str, Any]) -> None:
        chains, factor = self.chains, self.chains.reparameterisation.factor
        self.trace.restore(saved)
        self.abandoned, chains.leapfrog_steps = saved["abandoned"], saved["leaps"]
        chains.generator.bit_generator.state = json.loads(saved["generator"])
        arrays, points = self._tuning(factor), np.hstack(saved["states"][:, leapfrog.MAPPED])
        ends = np.cumsum([array.size for array in arrays])
        if ends[-1] == len(saved["tuning"]):
            before = [array.copy() for array in arrays]
            for array, numbers in zip(arrays, np.split(saved["tuning"], ends[:-1]), strict=True):
                array[...] = numbers.reshape(array.shape)
            restored = Reparameterisation(factor, self._steps)
            mapped = restored.apply(np.hstack(saved["states"][:, leapfrog.POINT]))[0]
            if np.allclose(mapped, points, atol=1e-6):
                chains.states[:, 0], chains.reparameterisation = saved["states"], restored
                chains.step_size, chains.trajectory_length = saved["step"], saved["duration"]
                self._windows_done, self._target = saved["windows"], saved["target"]
                return
            for array, numbers in zip(arrays, before, strict=True):
                array[...] = numbers
        # Another processor's search may have ended elsewhere, and so built other coordinates.
        self._tune_again_from(points)

    def _tune_again_from(self, points: np.ndarray) -> None:
        """Takes over earlier chains. They have left their starts, which saves the first window."""
        chains = self.chains
        points = points[:, np.arange(chains.count) % points.shape[1]]
        solved = np.isfinite(chains.posterior.value(points))
        chains.move_to(np.where(solved, points, chains.points))
        chains.reparameterise(chains.reparameterisation)
        self._windows_done = 1


def _adapt_trajectory_length(chains: Chains, draws: np.ndarray) -> None:
    """Lengthens trajectories until the slowest coordinate swings a third of its period.

    A quarter would give independent draws of a normal density, but a curved one mixes more slowly
    than its jumps suggest.
    """
    jumps = np.square(np.diff(draws, axis=2)).mean(axis=(1, 2))
    moved = (jumps / (2 * draws.var(axis=(1, 2)) + 1e-300)).min() / 0.8
    angle = math.acos(1 - min(moved, 1))
    chains.trajectory_length *= float(np.clip(_AIMED_ANGLE / (angle + 1e-9), 1, 2))

"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), for many filters in one batch."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kermack.errors import KermackError, Place
from kermack.inference.resampling import resample
from kermack.inference.smc.genealogy import Genealogy
from kermack.inference.smc.steps import FilterSteps

# A filter is resampled when its effective size falls under this share of its particles.
_RESAMPLE_BELOW = 0.5


class ParticleFilter:
    """A batch of filters, one for each column of `normals`, the priors' standard normal values.

    `key` seeds all the noise. `paths` are drawn from each filter if the steps keep them. Where the
    model fails a particle dies, unless the filter is `strict`.
    """

    def __init__(
        self,
        steps: FilterSteps,
        normals: np.ndarray,
        particles: int,
        key: Sequence[int],
        *,
        paths: int = 1,
        threads: int | None = 1,
        strict: bool = False,
    ) -> None:
        self.steps, self.threads, self.strict = steps, threads, strict
        self.filters, self.particles, self.path_count = normals.shape[1], particles, paths
        self._key, self.generator = key, np.random.default_rng(key)
        self._seed = int(self.generator.integers(2**53))
        self._given = normals
        self.normals = np.repeat(normals, particles, axis=1)
        self._constant_rows, lanes = steps.constant_rows.shape[1], self.filters * particles
        self._inputs = np.zeros((self._constant_rows + self._particle_rows, lanes))
        self._rows_loaded = np.full(self._constant_rows, -1)
        self.step = 0
        self.log_weights = np.full((self.filters, particles), -np.log(particles))
        self.weights = np.ones((self.filters, particles))
        # By step and filter: the row's log density given those before, and the effective size.
        self.increments = np.zeros((len(steps), self.filters))
        self.sizes = np.full((len(steps), self.filters), float(particles))
        self.collapse: KermackError | None = None
        self.genealogy = Genealogy()

    @property
    def _particle_rows(self) -> int:
        return 2 * len(self.steps.walks) + self.steps.state_rows

    @property
    def particle_inputs(self) -> np.ndarray:
        """The rows of the engine's inputs that are each particle's own."""
        return self._inputs[self._constant_rows :]

    @property
    def log_likelihoods(self) -> np.ndarray:
        return self.increments.sum(axis=0)

    def run(self) -> "ParticleFilter":
        while self.step < len(self.steps):
            self.advance()
        return self

    def advance(self) -> None:
        """Resamples, propagates and weighs the particles for one filter step."""
        parents = self._resample()
        self._load_parameters()
        moves = self._move_walks()
        values, terms = self._propagate()
        self._weigh(terms)
        if self.steps.keeps_paths:
            records = values[:, : self.steps.history_rows].reshape(-1, len(parents))
            layer = np.concatenate([moves, records]) if len(moves) else records
            self.genealogy.add(layer, parents, self._final_particles)
        self.step += 1

    def _resample(self) -> np.ndarray:
        chosen = self.sizes[self.step - 1] < _RESAMPLE_BELOW * self.particles
        if not chosen.any():
            return np.arange(self.log_weights.size)
        parents = resample(self.weights, self.generator, chosen=chosen)
        self._inherit(parents)
        self.log_weights[chosen], self.weights[chosen] = -np.log(self.particles), 1
        return parents

    def _inherit(self, parents: np.ndarray) -> None:
        self.particle_inputs[:] = self.particle_inputs.take(parents, axis=1, mode="clip")

    def _load_parameters(self) -> None:
        """Gives each particle the knots of its filter's parameters that this step reads."""
        rows = self.steps.constant_rows[self.step]
        if (changed := np.flatnonzero(rows != self._rows_loaded)).size:
            constants = self.steps.constant_inputs(self._given, self.step)[changed]
            self._inputs[changed] = np.repeat(constants, self.particles, axis=1)
            self._rows_loaded = rows

    def _move_walks(self) -> np.ndarray:
        """Takes each walk to the knot that this step needs, and returns the moves."""
        steps, particle_inputs = self.steps, self.particle_inputs
        if self.step == 0:
            for i, value in enumerate(steps.first_values(self._inputs)):
                particle_inputs[2 * i : 2 * i + 2] = value
        moving = steps.moving_walks(self.step)
        moves = self.generator.standard_normal((len(moving), particle_inputs.shape[1]))
        for move, i in zip(moves, moving, strict=True):
            walk = steps.walks[i]
            move *= walk.move_sd(walk.joint.from_normal(self.normals))
            particle_inputs[2 * i] = latest = particle_inputs[2 * i + 1]
            with np.errstate(all="ignore"):
                moved = latest * np.exp(move)
                logit = walk.drift.scale == "logit"
                particle_inputs[2 * i + 1] = moved / (1 - latest + moved) if logit else moved
        return moves

    def _propagate(self) -> tuple[np.ndarray, np.ndarray]:
        """Simulates one step, and returns its records and each data column's log density."""
        steps, inputs = self.steps, self._inputs
        if self.step == 0:
            inputs = inputs[: -len(steps.problem.model.compartments)]
        batch = steps.simulators[self.step].run(inputs, seed=self._seed, threads=self.threads)
        values = batch.checked() if self.strict else batch.values
        if batch.explain is not None:
            values[:, :, batch.failed] = 0
            if self.collapse is None and batch.failed[: self.particles].all():
                self.collapse = batch.explain()
        self._inputs[-steps.state_rows :] = values[-1, : steps.state_rows]
        terms = values[-1, -len(steps.columns) :]
        if density_simulator := steps.density_simulators[self.step]:
            terms = density_simulator.run(self._inputs, threads=self.threads).values[0]
        return values, np.where(batch.failed, -np.inf, terms) if batch.explain else terms

    def _weigh(self, terms: np.ndarray) -> None:
        logs = self.log_weights + terms.sum(axis=0).reshape(self.log_weights.shape)
        maxima = logs.max(axis=1)
        if not np.isfinite(maxima).all():
            logs, maxima = self._drop_undefined(logs, terms)
        self.weights = np.exp(logs - maxima[:, None])
        sums = self.weights.sum(axis=1)
        increments = maxima + np.log(sums)
        self.log_weights = logs - increments[:, None]
        self.increments[self.step] += increments
        self.sizes[self.step] = sums**2 / np.einsum("fp,fp->f", self.weights, self.weights)

    def _drop_undefined(self, logs: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Drops particles with no density. A filter with none left goes on, with likelihood 0."""
        undefined = ~(terms < np.inf)
        if self.strict and undefined.any():
            raise self._undefined(int(undefined.any(axis=1).argmax()))
        logs = np.where(logs < np.inf, logs, -np.inf)
        dead = logs.max(axis=1) == -np.inf
        if dead.any():
            self.collapse = self.collapse or self._collapsed(terms, int(dead.argmax()))
            logs[dead], self.increments[self.step, dead] = 0, -np.inf
        return logs, logs.max(axis=1)

    def _undefined(self, column: int) -> KermackError:
        observation = self.steps.columns[column].stream.observation
        return KermackError(
            f"the observation '{observation.column}' has no density at {self._when()}.",
            f"{observation.distribution} needs {observation.family.needs}: correct the formula.",
            observation.place,
        )

    def _when(self) -> str:
        timeline = self.steps.problem.timeline
        label = timeline.label(self.steps.ends[self.step])
        return label if timeline.start else f"time {label}"

    def _collapsed(self, terms: np.ndarray, dead: int) -> KermackError:
        steps, end = self.steps, self.steps.ends[self.step]
        own = terms.reshape(-1, self.filters, self.particles)[:, dead]
        possible = np.isfinite(own + self.log_weights[dead]).any(axis=1)
        seen = {
            i: f"'{rows.stream.observation.column}' = {rows.stream.text(row)}"
            for i, rows in enumerate(steps.columns)
            for row in np.flatnonzero(np.abs(rows.stream.times - end) < 1e-8).tolist()
        }
        alone = [text for i, text in seen.items() if not possible[i]]
        values = " or ".join(alone) or " together with ".join(seen.values()) or "anything"
        return KermackError(
            f"the filter collapsed on the row at {self._when()}: none of its "
            f"{self.particles:,} particles can give {values}.",
            "Use more particles or other parameters, start the outbreak earlier or larger, or "
            "allow for more noise, as in negbin(infection + 0.1, k).",
            Place(steps.problem.counts.name),
        )

    def _final_particles(self) -> np.ndarray:
        generator = np.random.default_rng([*self._key, self.step, 1])
        return resample(self.weights, generator, self.path_count)

    def smoothed(self) -> tuple[np.ndarray, np.ndarray]:
        """Draws whole paths given all the data, filter after filter: their points and states."""
        space = self.steps.problem.space
        history = self.genealogy.paths(self._final_particles())
        states, moves, coordinates = self.steps.split_history(history)
        # A walk's last knot may lie beyond the data, where it follows its prior.
        generator = np.random.default_rng([*self._key, self.step, 2])
        normals = generator.standard_normal((space.size, history.shape[1]))
        normals[: len(space.priors)] = np.repeat(self._given, self.path_count, axis=1)
        points = space.from_normal(normals)
        points[coordinates] = moves
        return points, states

    def state(self) -> dict[str, Any]:
        """All that `restore` needs to go on from here with more rows."""
        return {
            "stage": self.step,
            "cloud": self.particle_inputs,
            "log_weights": self.log_weights,
            "weights": self.weights,
            "increments": self.increments[: self.step],
            "sizes": self.sizes[: self.step],
            "generator": json.dumps(self.generator.bit_generator.state),
            "digest": self.steps.digest(self.step),
            **self.genealogy.state(),
        }

    def restore(self, state: Mapping[str, Any]) -> bool:
        """Goes on from a saved state, or returns False if the rows that it saw have changed."""
        done = state["stage"]
        if done > len(self.steps) or state["digest"] != self.steps.digest(done):
            return False
        self.step, self.particle_inputs[:] = state["stage"], state["cloud"]
        self.log_weights, self.weights = state["log_weights"], state["weights"]
        self.increments[:done], self.sizes[:done] = state["increments"], state["sizes"]
        self.generator.bit_generator.state = json.loads(state["generator"])
        self.genealogy.restore(state)
        return True

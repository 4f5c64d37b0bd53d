"""Metropolis-Hastings chains on a likelihood that particle filters estimate."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from kermack.inference.estimate import MOST_PATHS
from kermack.inference.smc.particle_filter import ParticleFilter
from kermack.inference.smc.steps import FilterSteps
from kermack.numerics.mixture import Mixture
from kermack.numerics.thinning import thin_indices

# Of the moves that the filter's noise alone would let through (after Sherlock et al. 2015).
_AIMED_ACCEPTANCE = 0.34
_NEIGHBOURS, _MOST_PAST_DRAWS = 0.06, 3000
# A chain this far below the median chain, in log density, is restarted at another chain's point.
_RESTART_BELOW = 8.0
# A warm-up sees too little of the tails. The draws stay, since every proposal keeps the posterior.
_MOVES_TO_ADAPT_AT = (50, 100, 200, 400, 800)
# Attributes of the chains by their keys in search.sqlite, which never change.
_STORED = {
    "moves": "moves",
    "accepted": "accepted",
    "particles": "particles",
    "variance": "variance",
    "step": "scale",
    "tuning": "tuning",
    "stride": "stride",
    "seen": "past_draws",
    "leap_share": "independence_share",
    "points": "points",
    "states": "states",
    "log_likelihoods": "log_likelihoods",
    "axes": "cholesky",
    "best": "best",
    "best_height": "best_log_likelihood",
    "trail": "history",
    "kept_states": "kept_states",
}
_LISTS = ("trail", "kept_states")


class ParticleChains:
    """Chains that each hold a point, a latent path and the likelihood estimate that came with it.

    A proposal is a random-walk step, or an independence proposal from a mixture around
    `past_draws`. The noise of a move is keyed by its number, so no generator need be saved.
    """

    def __init__(self, steps: FilterSteps, count: int, seed: int, threads: int | None) -> None:
        self.steps, self.seed, self.threads = steps, seed, threads
        self._size = len(steps.problem.space.priors)
        self.points = np.zeros((steps.problem.space.size, count))
        grid = steps.problem.grid_of(steps.dynamics)
        self.states = np.zeros((len(grid), len(steps.recorded), count))
        self.log_likelihoods = np.full(count, -np.inf)
        self.past_draws, self.cholesky = np.zeros((self._size, 0)), 0.05 * np.eye(self._size)
        self._independence: Mixture | None = None
        self.best, self.best_log_likelihood = np.zeros(self._size), -math.inf
        self.moves = self.accepted = self.particles = 0
        self.variance, self.scale = 0.0, 2 / math.sqrt(self._size or 1)
        self.tuning, self.stride, self.independence_share = True, 1, 0.5
        self.history: list[np.ndarray] = []
        # The paths after every `stride`-th move of the history.
        self.kept_states: list[np.ndarray] = []

    @property
    def normals(self) -> np.ndarray:
        return self.points[: self._size]

    @property
    def log_posteriors(self) -> np.ndarray:
        return self.log_likelihoods - 0.5 * np.square(self.normals).sum(axis=0)

    def retune(self, particles: int, variance: float) -> None:
        """Adapts the proposals to the moves since the last call, and filters afresh."""
        if self.history:
            self._adapt()
        self.particles, self.variance = particles, variance
        run = self._filter(self.normals, 1)
        self._take(run, np.isfinite(run.log_likelihoods))

    def end_warm_up(self) -> None:
        """Ends the warm-up: from here on the proposal is fixed and the draws count."""
        if self.tuning:
            self._adapt()
            self.tuning, self.accepted = False, 0

    def _adapt(self) -> None:
        logs = self.log_posteriors
        stranded = (logs < np.median(logs) - _RESTART_BELOW - self._size) | ~np.isfinite(logs)
        if not stranded.all():
            others = np.resize(np.flatnonzero(~stranded), stranded.sum())
            for values in (self.points, self.states, self.log_likelihoods):
                values[..., stranded] = values[..., others]
            self._fit_proposals([x[:, ~stranded] for x in self.history[len(self.history) // 4 :]])
        self.history = []

    def _fit_proposals(self, history: list[np.ndarray]) -> None:
        if self._size:
            past_draws = np.hstack(history)[: self._size]
            earlier = 0.02 * self.scale**2 * self.cholesky @ self.cholesky.T
            self.cholesky = np.linalg.cholesky(np.atleast_2d(np.cov(past_draws)) + earlier)
            count = past_draws.shape[1]
            self.past_draws = past_draws[:, thin_indices(count, min(count, _MOST_PAST_DRAWS))]
            self._fit_independence_proposal()

    def _fit_independence_proposal(self) -> None:
        distinct, repeats = np.unique(self.past_draws, axis=1, return_counts=True)
        if len(repeats) > 8 * self._size > 0:
            self._independence = Mixture.around(distinct, 1.0 * repeats, _NEIGHBOURS, most=250)

    def move(self) -> None:
        """Makes one Metropolis-Hastings transition in every chain."""
        generator = np.random.default_rng([self.seed, 11, self.moves])
        count = len(self.log_posteriors)
        noise = generator.standard_normal(self.normals.shape)
        proposed = self.normals + self.scale * self.cholesky @ noise
        independent, log_ratio = np.zeros(count, dtype=bool), np.zeros(count)
        if self._independence is not None:
            share = 0.5 if self.tuning else self.independence_share
            independent = generator.random(count) < share
            proposed = np.where(independent, self._independence.draw(generator, count), proposed)
            both = np.hstack([self.normals, proposed])
            here, there = np.split(self._independence.log_density(both), 2)
            log_ratio = np.where(independent, here - there, 0)
        run = self._filter(proposed, 0)
        log_posteriors = run.log_likelihoods - 0.5 * np.square(proposed).sum(axis=0)
        with np.errstate(invalid="ignore"):
            log_acceptance = log_posteriors - self.log_posteriors + log_ratio
            taken = np.log(generator.random(count)) < log_acceptance
        self._take(run, taken)
        self.moves += 1
        self.accepted += int(taken.sum())
        self.history.append(self.points.copy())
        if not self.tuning:
            self._keep_states()
            if len(self.history) in _MOVES_TO_ADAPT_AT:
                self._fit_proposals(self.history)
            return
        possible = max(math.erfc(math.sqrt(self.variance) / 2), 0.1)
        if not independent.all():
            excess = taken[~independent].mean() / possible - _AIMED_ACCEPTANCE
            change = excess / len(self.history) ** 0.5
            self.scale = float(np.clip(self.scale * math.exp(change), 1e-3, 30))
        if independent.any():
            # Independence proposals earn most moves if a quarter of those possible are accepted.
            wanted = 0.25 + 2.5 * taken[independent].mean() / possible
            nearer = self.independence_share + 0.1 * (wanted - self.independence_share)
            self.independence_share = min(0.85, nearer)

    def _filter(self, normals: np.ndarray, purpose: int) -> ParticleFilter:
        key = [self.seed, 12, self.moves, purpose + 1]
        run = ParticleFilter(self.steps, normals.copy(), self.particles, key, threads=self.threads)
        return run.run()

    def _take(self, run: ParticleFilter, taken: np.ndarray) -> None:
        if not taken.any():
            return
        points, states = run.smoothed()
        # Chains move in standard normals, which are not the coordinates of pooled parameters.
        points[: self._size] = run.normals[:, :: run.particles]
        self.points[:, taken], self.states[:, :, taken] = points[:, taken], states[:, :, taken]
        self.log_likelihoods[taken] = run.log_likelihoods[taken]
        if (highest := float(self.log_likelihoods.max())) > self.best_log_likelihood:
            self.best = self.normals[:, self.log_likelihoods.argmax()].copy()
            self.best_log_likelihood = highest

    def _keep_states(self) -> None:
        if (len(self.history) - 1) % self.stride == 0:
            self.kept_states.append(self.states.copy())
        kept = len(self.kept_states)
        if kept * len(self.log_posteriors) > 2 * MOST_PATHS and kept % 2:
            self.kept_states, self.stride = self.kept_states[::2], 2 * self.stride

    def draws(self) -> tuple[np.ndarray, np.ndarray]:
        """Points as [coordinate, chain, draw], and the paths of evenly spaced ones."""
        whole = len(self.history) // self.stride
        normals = np.stack(self.history[: whole * self.stride], axis=2)
        points = self.steps.problem.space.joint.from_normal(normals)
        states = np.stack(self.kept_states[:whole], axis=3)
        return points, states.reshape(*states.shape[:2], -1)

    def state(self) -> dict[str, Any]:
        return {key: np.array(getattr(self, name)) for key, name in _STORED.items()}

    def restore(self, state: Mapping[str, Any]) -> None:
        for key, value in state.items():
            setattr(self, _STORED[key], list(value) if key in _LISTS else value)
        self._fit_independence_proposal()

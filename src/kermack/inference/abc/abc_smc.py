"""Approximate Bayesian computation, by rejection and by sequential Monte Carlo.

The second follows Toni et al. (2009) and Beaumont et al. (2009).
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from kermack.engine.series import LEVELS, STATISTICS
from kermack.inference.abc.distance import SummaryDistance
from kermack.inference.abc.generation import AcceptedRuns, GenerationPlan, run_generation
from kermack.inference.checkpoint import Checkpoint
from kermack.inference.estimate import MOST_PATHS, Estimate, with_parameter_columns
from kermack.inference.methods import DETERMINISTIC, STOCHASTIC, Method
from kermack.inference.problem import Problem
from kermack.inference.problem.objective import Objective, smooth_dynamics
from kermack.inference.resampling import resample
from kermack.inference.settings import FitSettings
from kermack.numerics.convergence import GOOD_SAMPLE_SIZE
from kermack.numerics.mixture import Mixture
from kermack.numerics.thinning import thin_indices

_USUAL_PARTICLES = 1000
# Each tolerance is the distance within which this share of the last generation lies.
_KEPT_SHARE = 0.35
_NEIGHBOURS = 0.3
_DRAWS_A_PARTICLE = 4
_INSTRUCTION_BUDGET, _INSTRUCTIONS_A_VALUE = 2e10, 100
_FEWEST_SIMULATIONS, _MOST_SIMULATIONS = 200_000, 3_000_000
# The columns of a generation's record, which go on with the quantiles of each unknown.
_RECORD = ("tolerance", "simulations", "effective_size", "failures")


def fit_abc(
    problem: Problem,
    settings: FitSettings,
    threads: int | None,
    *,
    sequential: bool,
    checkpoint: Checkpoint,
    **_: Any,
) -> Estimate:
    """Samples the approximate posterior in one generation, or in a `sequential` series of them."""
    run = _Generations(problem, settings, threads, checkpoint)
    if not sequential:
        # No distance is negative, so without a tolerance the whole budget is spent.
        run.advance(settings.tolerance[-1] if settings.tolerance else -1.0)
    else:
        while (tolerance := run.next_tolerance()) is not None and run.advance(tolerance):
            pass
    return run.estimate(sequential)


class _Generations:
    """The generations of one fit, with their tolerances, weights and budget."""

    def __init__(
        self, problem: Problem, settings: FitSettings, threads: int | None, checkpoint: Checkpoint
    ) -> None:
        self.problem, self.settings = problem, settings
        self.threads, self.checkpoint = threads, checkpoint
        self.distance = SummaryDistance(problem, settings)
        self.particles = settings.particles or _USUAL_PARTICLES
        cost = self.distance.simulator.cost + _INSTRUCTIONS_A_VALUE * problem.size
        affordable = np.clip(_INSTRUCTION_BUDGET / cost, _FEWEST_SIMULATIONS, _MOST_SIMULATIONS)
        usual = max(round(settings.effort * affordable), 10 * self.particles)
        self.budget = settings.simulations or usual
        self.spent = 0
        self.records: list[np.ndarray] = []
        self.accepted: AcceptedRuns
        if saved := checkpoint.load("abc"):
            self.spent, self.records = saved.pop("spent"), list(saved.pop("records"))
            self.weights = saved.pop("weights")
            self.accepted = AcceptedRuns.restored(saved)

    def next_tolerance(self) -> float | None:
        """The next tolerance, or None when the schedule or the budget is at an end."""
        given, done = self.settings.tolerance, len(self.records)
        if len(given) > 1:
            return given[done] if done < len(given) else None
        if not done:
            return math.inf
        target, distances = given[0] if given else 0.0, self.accepted.distances
        nearer = distances[distances < distances.max()]
        if self.records[-1][0] <= target:
            return None
        if not len(nearer):
            return target
        level = np.quantile(distances, _KEPT_SHARE, weights=self.weights, method="inverted_cdf")
        tolerance, left = float(min(level, nearer.max())), self.budget - self.spent
        if given:
            # A target that is close is taken at once, to save a short last generation.
            close = self.weights[distances <= target].sum() > 0.5 * _KEPT_SHARE
            return target if close else max(tolerance, target)
        # The last generation is as tight as the rest of the budget will surely pay for.
        share = 1.2 * self.accepted.simulations / max(left, 1)
        if share > 0.7:
            return None
        if share > 0.4 * _KEPT_SHARE:
            level = np.quantile(distances, share, weights=self.weights, method="inverted_cdf")
            tolerance = float(min(level, nearer.max()))
        return tolerance

    def advance(self, tolerance: float) -> bool:
        """Runs a generation. If the budget runs out it returns False, and the last one stands."""
        proposal, expected = None, self.particles if tolerance == math.inf else self.budget
        if self.records:
            proposal = Mixture.around(self.accepted.normals, self.weights, _NEIGHBOURS, most=1000)
            expected = 2 * self.accepted.simulations
        budget, seed = (self.spent, self.budget - self.spent, expected), self.settings.seed
        plan = GenerationPlan(self.distance, proposal, tolerance, self.particles, seed, *budget)
        task = f"Simulating generation {len(self.records) + 1}"
        accepted = run_generation(plan, task, self.threads, self.checkpoint)
        self.spent += accepted.simulations
        full = accepted.is_full(tolerance, self.particles)
        if self.records and not full:
            return False
        if not len(accepted.runs):
            quiet = Objective(self.problem, "likelihood", smooth_dynamics(self.settings, 1e-6), 1)
            raise quiet.impossible(np.zeros(self.problem.space.size))
        logs = np.zeros(len(accepted.runs))
        if proposal is not None:
            log_priors = -0.5 * np.square(accepted.normals).sum(axis=0)
            logs = log_priors - proposal.log_density(accepted.normals)
        weights = np.exp(logs - logs.max())
        self.accepted, self.weights = accepted, weights / weights.sum()
        reached = tolerance if full and tolerance < math.inf else accepted.distances.max()
        self.records.append(self._record(reached))
        if full:
            state = {"spent": self.spent, "records": self.records, "weights": self.weights}
            self.checkpoint.save("abc", accepted.state() | state)
        return full

    def _record(self, tolerance: float) -> np.ndarray:
        accepted, weights = self.accepted, self.weights
        space = self.problem.space
        quantiles = [
            np.quantile(values, LEVELS, weights=weights, method="inverted_cdf")
            for values in space.unknowns(space.from_normal(accepted.normals)).values()
        ]
        head = [tolerance, accepted.simulations, 1 / np.square(weights).sum(), accepted.failures]
        return np.concatenate([head, *quantiles])

    def estimate(self, sequential: bool) -> Estimate:
        space, accepted, seed = self.problem.space, self.accepted, self.settings.seed
        tolerance, _, effective, _ = self.records[-1][: len(_RECORD)]
        points = space.from_normal(accepted.normals)
        # Draws repeat each particle in proportion to its weight, so all that follows is weighted.
        count = _DRAWS_A_PARTICLE * max(len(accepted.runs), MOST_PATHS)
        chosen = resample(self.weights[None], np.random.default_rng([seed, 21]), count)
        states, some = None, chosen[thin_indices(count, MOST_PATHS)]
        if self.distance.dynamics.is_stochastic:
            states = self.distance.replayed(points[:, some], seed, accepted.runs[some])
        diagnostics = {
            "converged": bool(effective >= min(GOOD_SAMPLE_SIZE, self.particles) / 2),
            "tolerance": float(tolerance),
            "simulations": self.spent,
            "generations": len(self.records),
            "particles": len(accepted.runs),
            "ess": float(effective),
            "accepted_share": len(accepted.runs) / accepted.simulations,
            "failed_simulations": int(sum(record[3] for record in self.records)),
        }
        own = {"weight": self.weights, "distance": accepted.distances}
        particles = with_parameter_columns(own, space.unknowns(points))
        tables = {"particles": particles, "generations": self._generation_table()}
        warnings = tuple(self._warnings(tolerance, effective, sequential))
        draws, dynamics = points[:, None, chosen], self.distance.dynamics
        return Estimate(draws, dynamics, {}, diagnostics, warnings, tables=tables, states=states)

    def _generation_table(self) -> pd.DataFrame:
        rows = []
        for number, record in enumerate(self.records, 1):
            quantiles = record[len(_RECORD) :].reshape(-1, len(LEVELS))
            for label, levels in zip(self.problem.space.priors, quantiles, strict=True):
                rows.append((number, record[0], int(record[1]), record[2], label, *levels))
        columns = ["generation", *_RECORD[:3], "parameter", *STATISTICS[1:]]
        return pd.DataFrame(rows, columns=columns)

    def _warnings(self, tolerance: float, effective: float, sequential: bool) -> list[str]:
        given, warnings = self.settings.tolerance, []
        if given and tolerance > given[-1]:
            faster = "" if sequential else ", or use the method abc-smc"
            warnings.append(
                f"The budget of {self.budget:,} simulations ran out at a tolerance of "
                f"{tolerance:.4g}, short of {given[-1]:g}, so the credible intervals are wider "
                f"than was asked. Raise simulations under [fit]{faster}."
            )
        if effective < min(GOOD_SAMPLE_SIZE, self.particles / 2):
            warnings.append(
                f"The weighted particles are worth only {effective:.0f} independent draws, so the "
                "credible intervals are rough. Raise particles under [fit], or use pmcmc."
            )
        return warnings


def _tolerances(_: FitSettings, estimate: Estimate) -> dict[str, Any]:
    generations = estimate.tables["generations"].drop_duplicates("generation")
    return {"tolerance": tuple(generations["tolerance"].tolist())}


ABC_REJECTION = Method(
    partial(fit_abc, sequential=False),
    caption="approximate Bayesian computation by rejection",
    dynamics=STOCHASTIC + DETERMINISTIC,
    reads=("particles", "simulations", "tolerance", "distance", "summaries"),
    used=_tolerances,
)
ABC_SMC = replace(
    ABC_REJECTION,
    function=partial(fit_abc, sequential=True),
    caption="approximate Bayesian computation by sequential Monte Carlo",
)

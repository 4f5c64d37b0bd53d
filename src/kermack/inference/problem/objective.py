"""The objective of a fit: the log-likelihood of many parameter sets, summed inside the kernel."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kermack.engine.compiler.steps import StepWriter
from kermack.engine.dynamics import Dynamics
from kermack.engine.kernels.layout import DerivativeMode
from kermack.engine.paths import Paths, simulate_paths
from kermack.engine.schedule import Recording
from kermack.engine.simulator import Simulator
from kermack.errors import KermackError, Place
from kermack.inference.problem.compiled import CompiledDensity, input_formulas
from kermack.inference.problem.densities import Row, log_density, named, nearest_value
from kermack.inference.problem.observed import rows_of, time_inputs_of
from kermack.inference.problem.problem import DataStream, Problem
from kermack.inference.settings import FitSettings
from kermack.model.formulas.expressions import (
    Expression,
    apply,
    evaluate,
    name,
    names_in,
    number,
    total,
)

# A fit visits wild parameters; they must fail soon rather than be solved at any price.
MOST_STEPS = 20_000


def row_term(stream: DataStream, loss: str, row: Row) -> Expression:
    """What one row adds: its log density, or for RMSLE its squared error."""
    observation = stream.observation
    if loss == "likelihood":
        return log_density(stream, row, observation.arguments)
    y = nearest_value(row, observation.mean)
    if loss == "rmsle":
        error = apply("log1p", y) - apply("log1p", observation.mean)
        return error * error
    sd = apply("max", apply("abs", row["value"]), 1)
    error = (y - observation.mean) / sd
    return -0.5 * error * error - apply("log", sd) - 0.5 * math.log(2 * math.pi)


def loss_recording(problem: Problem, loss: str) -> Recording:
    """A recording whose one output is the log-likelihood of all rows so far."""
    times = problem.edges
    columns, terms = rows_of(problem, times), []
    accumulators: dict[str, Expression] = {}
    for rows in columns:
        term = row_term(rows.stream, loss, rows.row)
        if rows.spans_breakpoints:
            accumulators |= rows.accumulators()
            term = rows.over_row(term)
        terms.append(rows.if_present(term))
    accumulators["sum of terms"] = name("sum of terms") + total(terms)
    output = _from_sum(name("sum of terms"), loss, problem.size)
    return Recording(times, (output,), time_inputs_of(columns), accumulators, last_only=True)


def _from_sum(terms: Expression, loss: str, count: int) -> Expression:
    if loss != "rmsle":
        return terms
    # Normal errors in log(1 + count), with their variance at its best value.
    return -0.5 * count * (apply("log", 2 * math.pi * (terms / count + 1e-24)) + 1)


def smooth_dynamics(settings: FitSettings, tolerance: float) -> Dynamics:
    """The deterministic counterpart of the process model that `predictor` names."""
    if settings.predictor in ("ode", "gillespie"):
        return Dynamics(tolerance=tolerance)
    return Dynamics("difference", settings.dt, settings.probability)


def fitted_dynamics(settings: FitSettings) -> Dynamics:
    """The process model that `predictor` names, with any demographic stochasticity."""
    method = "binomial" if settings.predictor == "stochastic-mean" else settings.predictor
    return Dynamics(method, settings.dt, settings.probability, 1e-6)


def deterministic_dynamics(dynamics: Dynamics) -> Dynamics:
    return replace(dynamics, method="difference" if dynamics.has_fixed_steps else "ode")


class Objective:
    """Log-likelihoods of points, minus infinity where the model fails.

    A method with a likelihood of its own gives the `recording` of it, and the `writer` of its step.
    """

    def __init__(
        self,
        problem: Problem,
        loss: str,
        dynamics: Dynamics,
        threads: int | None,
        recording: Recording | None = None,
        writer: Callable[..., StepWriter] = StepWriter,
    ):
        self.problem, self.space, self.loss = problem, problem.space, loss
        self.dynamics, self.threads = dynamics, threads
        recording = recording or loss_recording(problem, loss)
        self._lower = partial(
            Simulator, self.space, dynamics, recording, most_steps=MOST_STEPS, writer=writer
        )
        self.simulator = self._lower()
        self._differentiated: dict[Any, Any] = {}
        used = set(names_in(*recording.accumulators.values(), *self._model_formulas()))
        self.uninformed = self.space.uninformed(used)

    def _model_formulas(self) -> list[Expression]:
        model = self.problem.model
        initial = [c.initial for c in model.compartments.values() if c.initial]
        return [*initial, *(flow.rate for flow in model.flows.values())]

    def with_threads(self, threads: int) -> "Objective":
        """The same objective, sharing its compiled model, on another number of threads."""
        other = copy.copy(self)
        other.threads = threads
        return other

    @property
    def posterior(self) -> CompiledDensity:
        """The log posterior, with its gradient."""
        return self._density(self.log_posterior, with_priors=True)

    @property
    def penalised(self) -> CompiledDensity:
        """The penalised log-likelihood, with its gradient."""
        return self._density(self.log_penalised, with_priors=False)

    def _density(self, function: Callable[..., np.ndarray], with_priors: bool) -> CompiledDensity:
        known = self._differentiated
        if "model" not in known:
            varied = np.flatnonzero(np.isnan(self.space.fixed_inputs)).tolist()
            known["model"] = self._lower(mode=DerivativeMode.REVERSE, varied=varied)
        if with_priors not in known:
            known[with_priors] = input_formulas(self.space, with_priors)
        return CompiledDensity(function, known[with_priors], known["model"], self.threads)

    def log_likelihood(self, points: np.ndarray, group: int | None = None) -> np.ndarray:
        batch = self.simulator.run(self.space.inputs(points), group=group, threads=self.threads)
        return _checked(batch.values[0, 0])

    def log_posterior(self, points: np.ndarray, group: int | None = None) -> np.ndarray:
        return _checked(self.log_likelihood(points, group) + self.space.log_prior(points))

    def log_penalised(self, points: np.ndarray, group: int | None = None) -> np.ndarray:
        """The log-likelihood plus the random walks' log priors, which it could not do without."""
        return _checked(self.log_likelihood(points, group) + self.space.log_walks(points))

    def loss_of(self, log_likelihood: float) -> float:
        """The figure that a user asked to minimise."""
        if self.loss != "rmsle":
            return -log_likelihood
        return math.sqrt(math.exp(-2 * log_likelihood / self.problem.size - 1) / (2 * math.pi))

    def paths(self, points: np.ndarray) -> Paths:
        times = np.union1d(0.0, self.problem.edges)
        return simulate_paths(self.space, self.dynamics, self.space.inputs(points), times)

    def of_stochastic_mean(self, point: np.ndarray, runs: int, seed: int) -> float:
        """The log-likelihood with each observation's arguments averaged over stochastic runs."""
        dynamics = replace(self.dynamics, method="binomial")
        inputs, times = self.space.inputs(point[:, None]), np.union1d(0.0, self.problem.edges)
        try:
            paths = simulate_paths(
                self.space, dynamics, inputs, times, runs=runs, seed=seed, threads=self.threads
            )
        except KermackError:
            return -math.inf
        terms = [
            self._terms(stream, paths, lambda x: x.mean(axis=1, keepdims=True)).sum()
            for stream in self.problem.streams.values()
        ]
        return float(_checked(_from_sum(number(np.sum(terms)), self.loss, self.problem.size).value))

    def _terms(
        self, stream: DataStream, paths: Paths, reduce: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        observation = stream.observation
        values = {
            key: reduce(paths.of(argument, stream.times, stream.spans))
            for key, argument in zip(
                observation.family.arguments, observation.arguments, strict=True
            )
        }
        plain = replace(observation, arguments=tuple(map(name, values)))
        row, known = named(stream)
        return evaluate(
            row_term(replace(stream, observation=plain), self.loss, row), values | known
        )

    def impossible(self, point: np.ndarray) -> KermackError:
        """The error that says why no parameters fit, shown on one set of them."""
        try:
            paths = self.paths(point[:, None])
            for stream in self.problem.streams.values():
                paths.arguments(stream.observation, stream.times, stream.spans)
        except KermackError as error:
            return error
        for column, stream in self.problem.streams.items():
            for row in np.flatnonzero(~np.isfinite(self._terms(stream, paths, lambda x: x)))[:1]:
                expected = paths.of(stream.observation.mean, stream.times, stream.spans)[row, 0]
                return KermackError(
                    f"no parameters that were tried can explain the row at "
                    f"{self.problem.timeline.label(stream.times[row])}: '{column}' is "
                    f"{stream.text(row)} where the model expects {expected:.4g}.",
                    "Start the outbreak earlier or larger, widen the priors, or add a small "
                    "background to the mean, as in poisson(infection + 0.1).",
                    Place(self.problem.counts.name),
                )
        return KermackError(
            "the model could not be solved for any parameters that were tried.",
            "Narrow the priors to plausible rates: very fast ones make the equations stiff.",
        )


def _checked(log_densities: np.ndarray) -> np.ndarray:
    return np.where(log_densities < np.inf, log_densities, -np.inf)

"""Runs an inference method, and makes the checks that every method's result needs."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from kermack import progress
from kermack.engine.ensemble.simulation import step_warnings
from kermack.inference.checkpoint import Checkpoint, digest_of
from kermack.inference.diagnostics.identifiability import flat_directions
from kermack.inference.diagnostics.profile import profile_intervals, profiles
from kermack.inference.estimate import Estimate
from kermack.inference.methods import method_named, resolve_settings
from kermack.inference.problem import Problem
from kermack.inference.settings import FitSettings
from kermack.jobs.threads import one_blas_thread
from kermack.model.delays.limits import stage_warnings

# As a standard normal value: beyond this lies a quarter of a percent of the prior.
_PRIOR_EDGE = 2.8


@one_blas_thread()
def fit(
    problem: Problem,
    settings: FitSettings,
    threads: int | None = None,
    *,
    record: Path | None = None,
    fingerprint: str = "",
) -> Estimate:
    """Fits a problem. Progress is kept in the checkpoint file `record`, under `fingerprint`."""
    space, settings = problem.space, resolve_settings(problem, settings)
    problem = problem.effective()
    method = method_named(settings.method)
    given = settings.model_dump(exclude_unset=True)
    checkpoint = Checkpoint(record, digest_of(fingerprint, given))
    if (finished := checkpoint.finished()) is not None:
        return finished
    if checkpoint.exists():
        progress.note(f"Resuming the fit from {record}.")
    settings = method.with_defaults(settings)
    estimate = method.function(
        problem, settings, threads, record=record, fingerprint=fingerprint, checkpoint=checkpoint
    )
    if settings.profile:
        table = profiles(problem, settings, estimate, threads, checkpoint)
        estimate.tables["profiles"] = table
        estimate.diagnostics["profile_intervals"] = profile_intervals(table)
    flat = estimate.diagnostics["identifiability"] = flat_directions(problem, estimate)
    centre = np.median(estimate.pooled, axis=1) if estimate.best is None else estimate.best
    inputs = space.inputs(centre[:, None])
    warnings = [
        *estimate.warnings,
        *(found["sentence"] for found in flat or () if len(found["parameters"]) > 1),
        *_interval_warnings(problem, estimate),
        *_edge_warnings(problem, centre),
        *step_warnings(space, estimate.dynamics, inputs, problem.edges),
        *stage_warnings(space, space.inputs(estimate.thinned(200))),
    ]
    return checkpoint.finish(replace(estimate, warnings=tuple(warnings)))


def _interval_warnings(problem: Problem, estimate: Estimate) -> list[str]:
    """Warns of an optimum, found without the priors, outside an interval sampled with them."""
    if estimate.best is None or not problem.space.priors:
        return []
    size = len(problem.space.priors)
    lows, highs = np.quantile(estimate.pooled[:size], [0.025, 0.975], axis=1)
    ends = zip(problem.space.priors, estimate.best, lows, highs, strict=False)
    outside = [label for label, best, low, high in ends if not low - 1e-9 <= best <= high + 1e-9]
    if not outside:
        return []
    return [
        f"The best fit of {', '.join(outside)} lies outside the credible interval that was sampled "
        "with the priors, which is stretched to reach it. For a confidence interval from the data "
        "alone, use profile."
    ]


def _edge_warnings(problem: Problem, centre: np.ndarray) -> list[str]:
    warnings = []
    for normal, (label, prior) in zip(centre, problem.space.priors.items(), strict=False):
        # A pooled value has no prior of its own to be far from; its parents do.
        if label in problem.space.joint.conditional:
            continue
        value = float(prior.value(normal))
        low, high = prior.support
        bound = high if normal > 0 else low
        near_bound = np.isfinite(high - low) and abs(value - bound) < 0.01 * (high - low)
        if near_bound and abs(normal) > 2.3:
            warnings.append(
                f"The estimate of {label} is on its bound of {bound:g}. The data want a value "
                f"that its prior, {prior}, rules out: widen the prior or question the model."
            )
        elif abs(normal) > _PRIOR_EDGE:
            warnings.append(
                f"The estimate of {label}, {float(f'{value:.3g}'):,g}, lies far in the tail of its "
                f"prior, {prior}. Question the prior or the model."
            )
    return warnings

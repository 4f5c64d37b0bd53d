"""Whether a fit can be believed: its predictive checks, its convergence, and what to change."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack.analysis.infection_structure import find_infection_structure, unstratified
from kermack.engine.paths import Paths
from kermack.engine.series import Series
from kermack.forecast.periods import WEEK, ObservedRows
from kermack.forecast.predictive_checks import Check, Replicates, check_all
from kermack.inference.estimate import Estimate
from kermack.inference.problem import Problem
from kermack.inference.problem.densities import too_narrow
from kermack.model.formulas.expressions import names_in
from kermack.model.model import Model, Parameter
from kermack.model.reporting import draw_reports
from kermack.model.timeline import Timeline

_UNCONVERGED = "THE FIT HAS NOT CONVERGED"
_WITHHELD = "so no trend, Rt or recommendation is given. Do not rely on the charts and tables."
# Measles, the most catching common infection, has an R0 of about 12 to 18.
_IMPLAUSIBLE_RT = 30
_FEWEST_FOR_RUNS, _STRONG_CORRELATION = 20, 0.7
_LOW_COVERAGE = 0.85
_FEWEST_REPLICATES, _MOST_FAILURES_TOLD = 1000, 4
_OVERDISPERSED = {"poisson": "negbin(mean, k)", "binomial": "betabinomial(n, p, k)"}


@dataclass(frozen=True)
class Assessment:
    """The posterior predictive checks of a fit, and the verdict on it.

    `remedy` says what to change if a check fails. `convergence` is the method's own warning if it
    has not converged, and `warnings` are milder findings.
    """

    checks: tuple[Check, ...]
    timeline: Timeline
    remedy: str
    convergence: str = ""
    warnings: tuple[str, ...] = ()
    misfits: tuple[str, ...] = ()
    """The outbreaks that fail, where others that were fitted with them pass."""

    @property
    def fits_data(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def alarm(self) -> str:
        """Why the findings are withheld, a sentence or two to a line; empty if they are not."""
        failures = [self.describe(check) for check in self._failures_told()]
        if self.convergence:
            misfit = [*failures, f"If the misfit stays: {self.remedy}"] if failures else []
            return "\n".join([f"The fit has not converged, {_WITHHELD}", self.convergence, *misfit])
        if not failures:
            return ""
        verdict = f"The model does not fit the data, {_WITHHELD}"
        if self.misfits:
            verdict = (
                f"The model does not fit the data of {', '.join(self.misfits)}, so no Rt or "
                "forecast is given for them. The other outbreaks share parameters with them: take "
                "care."
            )
        return "\n".join([verdict, *failures, self.remedy])

    def facts(self) -> dict[str, Any]:
        """The keys of summary.json."""
        checks = [
            {key: getattr(check, key) for key in ("kind", "column", "passed")}
            | {"first": self.timeline.moment(check.first), "last": self.timeline.moment(check.last)}
            | {key: getattr(check, key) for key in ("measure", "observed", "expected", "p_value")}
            for check in self.checks
        ]
        return {"fits_data": self.fits_data, "fit_checks": checks}

    def describe(self, check: Check) -> str:
        first, last = self.timeline.label(check.first), self.timeline.label(check.last)
        when = f"At {last}" if first == last else f"From {first} to {last}"
        observed, expected = map(check.format, (check.observed, check.expected))
        if check.kind == "coverage":
            inside = f"only {observed} of its values lie within their 95% prediction intervals"
            return f"The model misses '{check.column}': {inside}."
        verb = "changes by" if check.kind == "recent_trend" else "averages"
        verb = "adds up to" if check.measure == "total" else verb
        return f"{when}, '{check.column}' {verb} {observed}, where the fit has {expected}."

    def _failures_told(self) -> list[Check]:
        """The clearest failures, each stretch of rows once."""
        failed = {(c.column, c.first, c.last, c.measure): c for c in self.checks if not c.passed}
        ranked = sorted(failed.values(), key=lambda c: (c.kind == "coverage", c.p_value))
        return ranked[:_MOST_FAILURES_TOLD]


def assess(problem: Problem, estimate: Estimate, paths: Paths, seed: int) -> Assessment:
    """Checks a fit against replicates of its data along `paths`, whatever their horizon."""
    generator, columns, narrow = np.random.default_rng([seed, 5]), [], []
    copies = -(-_FEWEST_REPLICATES // paths.runs)
    for column, final in problem.streams.items():
        stream, shares = final.effective()
        arguments = paths.arguments(stream.observation, stream.times, stream.spans)
        tiled = [np.tile(x, copies) for x in np.broadcast_arrays(*arguments)]
        family, residual_sd = stream.observation.family, estimate.residual_log_sds.get(column)
        if stream.observation.distribution == "normal" and residual_sd is None:
            narrow += too_narrow(stream, np.median(tiled[1], axis=1))
        draws = stream.as_published(draw_reports(family, tiled, generator, residual_sd))
        # An incomplete row is replicated as it was fitted, and then scaled up to its final size.
        values, draws = stream.values / shares, draws / shares[:, None]
        rows = ObservedRows(stream.times, stream.spans, values, problem.counts_flows(stream))
        whole = stream.lower.min() >= 0 and not np.any(stream.lower % 1)
        columns.append(Replicates(column, rows, draws, family.counts or whole))
    checks = check_all(columns)
    fits = all(check.passed for check in checks)
    warnings = _mild_warnings(problem.model, columns, checks) if fits else []
    warnings += [warning for warning in narrow if warning not in problem.warnings]
    remedy = "" if fits else _remedy(problem, checks)
    failed, parts = {check.column for check in checks if not check.passed}, problem.outbreaks
    misfits = tuple(key for key, part in parts.items() if failed & part.observations.keys())
    findings = _convergence(estimate), tuple(warnings), misfits * (len(misfits) < len(parts))
    return Assessment(checks, problem.timeline, remedy, *findings)


def _convergence(estimate: Estimate) -> str:
    if estimate.diagnostics.get("converged", True):
        return ""
    own = (warning for warning in estimate.warnings if warning.startswith(_UNCONVERGED))
    return next(own, f"{_UNCONVERGED}: too few draws carry the weight. Raise effort under [fit].")


def _remedy(problem: Problem, checks: Sequence[Check]) -> str:
    failed = [check for check in checks if not check.passed]
    # More noise would hide a wrong shape, so it is advised only where the shape is right.
    if all(check.kind == "coverage" for check in failed):
        return _more_noise(problem.model, failed[0].column)
    late = (
        " If the last rows are still incomplete, end the data before them with --until, or say how "
        "complete they are with --completeness."
    )
    if problem.incomplete:
        late = " The last rows may also be less complete than their nowcast takes them to be."
    short = [c for c in failed if c.kind == "last_weeks" and c.last - c.first < 2 * WEEK]
    late *= any(check.observed < check.expected for check in short)
    parameter = _transmission_parameter(problem.model)
    if parameter is None:
        return f"Let a parameter vary in time, widen the priors, or change the model.{late}"
    key = unstratified(parameter.name)
    if parameter.drift is not None:
        return (
            f"Allow '{key}' a larger drift, let the rate behind '{failed[0].column}' drift too, "
            f"or change the model.{late}"
        )
    if parameter.varies:
        return f"Give '{key}' more steps or a drift, widen the priors, or change the model.{late}"
    value = parameter.value
    written = f"{value:.6g}" if isinstance(value, float) else f'"{value}"'
    return (
        f"Transmission may have changed. Let it drift, with {key} = {{ value = {written}, drift = "
        '"halfnormal(0.1)" } under [parameters], or give it a step at the date of a known change. '
        f"Check the fixed values and the priors too.{late}"
    )


def _more_noise(model: Model, column: str) -> str:
    if wider := _OVERDISPERSED.get(model.observations[column].distribution):
        return f"The counts are overdispersed: observe '{column}' with {wider}."
    return f"Allow more noise in '{column}': estimate its spread, with a wide prior."


def _transmission_parameter(model: Model) -> Parameter | None:
    """The parameter that acts on infections alone, and best stands for their rate."""
    roles = find_infection_structure(model)
    if roles is None:
        return None
    infections = {flow.whole for flow in roles.infections}
    others = [f for f in model.flows.values() if f.whole not in infections]
    elsewhere = set(names_in(*(flow.rate for flow in others)))
    rates = [set(names_in(flow.rate)) for flow in roles.infections]
    named = [p for key, p in model.parameters.items() if any(key in rate for rate in rates)]
    # A covariate, or the dates of a fitted measure, cannot be given a drift.
    return max(
        (p for p in named if not (p.column or p.source or p.name.endswith(" in force"))),
        key=lambda p: (p.name not in elsewhere, p.varies, not isinstance(p.value, float)),
        default=None,
    )


def _mild_warnings(
    model: Model, columns: Sequence[Replicates], checks: Sequence[Check]
) -> list[str]:
    warnings, in_runs = [], []
    coverage = {check.column: check for check in checks if check.kind == "coverage"}
    for replicates in columns:
        column, cover = replicates.column, coverage[replicates.column]
        if cover.observed < _LOW_COVERAGE and cover.p_value < 0.01:
            warnings.append(
                f"The model misses '{column}': only {cover.observed:.0%} of its values lie within "
                f"their 95% prediction intervals, so the forecast is too sure of itself. "
                + _more_noise(model, column)
            )
        elif _serial_correlation(replicates.residuals[:, 0]) > _STRONG_CORRELATION:
            in_runs.append(f"'{column}'")
    if in_runs:
        warnings.append(
            f"The fit of {', '.join(in_runs)} stays above or below the data for many rows at a "
            "time. Such errors are taken as independent, so intervals may be too narrow. A "
            "time-varying parameter (one with a drift) can take them up."
        )
    return warnings


def _serial_correlation(errors: np.ndarray) -> float:
    if len(errors) < _FEWEST_FOR_RUNS:
        return 0.0
    # Errors far smaller than the stated noise are harmless, however they run.
    return float(errors[1:] @ errors[:-1] / max(errors @ errors, 0.5 * len(errors)))


def reproduction_warnings(rt: Series, origin: float, timeline: Timeline) -> list[str]:
    medians = np.nan_to_num(np.median(rt.draws[rt.times <= origin], axis=1), posinf=np.inf)
    if medians.max() <= _IMPLAUSIBLE_RT:
        return []
    return [
        f"Rt reaches {medians.max():,.0f} at {timeline.label(rt.times[medians.argmax()])}, more "
        "than for any known infection. However close the fit, the model, its units or its priors "
        "are probably wrong."
    ]

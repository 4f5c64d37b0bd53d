"""The result of optimising a study's controls."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kermack.engine.series import Series, hidden_name
from kermack.forecast.capacity import spread
from kermack.inference.problem.objective import deterministic_dynamics
from kermack.policy.control.solution import Solution, solve
from kermack.policy.control.system import ControlledModel
from kermack.policy.control.task import ControlTask, read_task
from kermack.policy.control.validation import failure, limit_facts, schedule_warnings
from kermack.policy.origin import from_fit, from_priors
from kermack.policy.settings import ScenarioSettings
from kermack.specification import Specification
from kermack.workflows.fit.fitting import FittedStudy, fit_study
from kermack.workflows.result import SeriesResult

if TYPE_CHECKING:
    from kermack.report.page import Figure, Page
    from kermack.workflows.optimize.page import PolicyReport


class Policy(SeriesResult):
    """An optimal-control schedule: the cheapest one found that keeps the limits.

    It is made by `Study.optimize` or `Fit.optimize`. Its outcome is measured on draws that the
    search never saw, and its intervals are prediction intervals. For the recommended combination of
    a study's measures, see `Scenarios`.

    Examples
    --------
    >>> import kermack
    >>> policy = kermack.load("sir").optimize(
    ...     controls={"lockdown": {"max": 0.8, "cuts": "beta"}}, cost="lockdown^2", horizon=14
    ... )
    >>> policy.status
    'optimal'
    """

    def __init__(
        self,
        specification: Specification,
        threads: int | None,
        fit: FittedStudy | None = None,
        record: Path | None = None,
    ) -> None:
        """A study with data and priors is fitted first, unless its `fit` is given.

        `record` is the file from which that fit resumes.
        """
        settings, task = specification.optimize, _task_of(specification)
        seed = specification.fit.seed if settings.seed is None else settings.seed
        span = ScenarioSettings(**settings.model_dump(include={"horizon", "aftermath", "draws"}))
        if fit is None and specification.is_for_fitting:
            fit = fit_study(specification.with_settings("fit", {"seed": seed}), threads, record)
            # The data decide which measures are part of the model.
            task = _task_of(fit.specification)
        if fit is None:
            is_random = any(limit.observation for limit in task.limits)
            initial = from_priors(
                *specification.runnable(), specification.simulate, span, seed, is_random=is_random
            )
            dynamics = initial.dynamics
        else:
            noise = specification.forecast.process_noise
            initial = from_fit(fit.problem, fit.estimate, span, noise, seed, threads)
            dynamics = replace(fit.estimate.dynamics, tolerance=initial.dynamics.tolerance)
        system = ControlledModel(task, initial)
        solution = solve(system, deterministic_dynamics(dynamics), settings.probability, threads)
        self._specification, self._solution, self._fit = specification, solution, fit
        self._series, self._timeline = _series_of(solution), initial.timeline

    def __repr__(self) -> str:
        head = f"<Policy: {self.status}, costing {self._solution.cost:.6g}>"
        return "\n".join([head, *(f"Warning: {warning}" for warning in self.warnings)])

    @property
    def status(self) -> str:
        """How far the schedule can be trusted.

        Returns
        -------
        str
            "optimal"; "unfinished" if it keeps the limits but may not be the cheapest;
            "unconfirmed" if it failed on fresh draws or the fit failed its checks; or "infeasible".
        """
        status = self._solution.status
        return "unconfirmed" if self._fit_alarm and status != "infeasible" else status

    @property
    def _fit_alarm(self) -> str:
        return "" if self._fit is None else self._fit.in_sample._assessment.alarm

    @property
    def _alarm(self) -> str:
        return self._fit_alarm or failure(self._solution)

    @property
    def objective(self) -> float | None:
        """The cost of the schedule, as a mean over fresh draws.

        Returns
        -------
        float or None
            None if the schedule is unconfirmed or infeasible.
        """
        return self._solution.cost if self.status in ("optimal", "unfinished") else None

    @property
    def schedule(self) -> pd.DataFrame:
        """The controls over time.

        Returns
        -------
        pandas.DataFrame
            The `value` of each `control` from each `time` on.
        """
        intervals = self._solution.system.intervals
        times = self._axis(np.array([span.start for span in intervals]))
        controls = [span.control.name for span in intervals]
        table = pd.DataFrame({"time": times, "control": controls, "value": self._solution.values})
        return table.sort_values("time", kind="stable", ignore_index=True)

    @property
    def warnings(self) -> tuple[str, ...]:
        system, usual = self._solution.system, self._specification.model.warnings
        # A parameter that only the cost or a limit uses is not unused.
        void = set(usual) - set(system.task.model.warnings)
        known = self._fit.in_sample.warnings if self._fit else usual
        inherited = [warning for warning in known if warning not in void]
        gravest = self._fit_alarm.splitlines() or schedule_warnings(self._solution)
        return tuple(dict.fromkeys([*gravest, *system.initial.warnings, *inherited]))

    def _settings(self) -> dict[str, Any]:
        """The settings as used, with the defaults that other sections supply."""
        specification, system = self._specification, self._solution.system
        stated = specification.optimize.model_dump()
        limits = specification.schema.capacity if stated["limits"] is None else stated["limits"]
        controls = {
            control.name: {"min": control.low, "max": control.high, "every": control.every}
            | ({"cuts": control.cuts} if control.cuts else {})
            for control in system.task.controls
        }
        return stated | system.initial.settings | {"limits": limits, "controls": controls}

    def _facts(self) -> dict[str, Any]:
        solution, initial = self._solution, self._solution.system.initial
        facts: dict[str, Any] = {
            "seed": initial.seed,
            "settings": self._settings(),
            "status": self.status,
            "objective": self.objective,
            "cost": solution.cost,
            "probability_kept": solution.kept,
            "origin": self._timeline.moment(initial.origin),
            "end": self._timeline.moment(initial.end),
            "limits": limit_facts(solution),
            "totals": {key: spread(x)[1] for key, x in solution.checked.totals.items()},
            "diagnostics": {"steps": solution.found.steps, "fresh_draws": initial.draws},
        }
        if self._fit is not None:
            counts = self._fit.problem.counts
            facts["inputs"] = {"data": {"name": counts.name, "sha256": counts.digest}}
            converged = self._fit.estimate.diagnostics.get("converged", True)
            facts["diagnostics"] |= {"converged": converged}
            facts |= self._fit.in_sample._assessment.facts()
        return facts

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"schedule": self.schedule} | super()._tables()
        return tables | ({"parameters": self._fit.parameters.reset_index()} if self._fit else {})

    def _report(self) -> PolicyReport:
        from kermack.workflows.optimize.page import PolicyReport

        is_fitted = self._fit is not None
        return PolicyReport(self._specification, self._solution, self._series, is_fitted)

    def _main_variables(self) -> list[str]:
        task = self._solution.system.task
        names = [*(control.name for control in task.controls), *(x.name for x in task.limits)]
        return [key for key in dict.fromkeys(names) if key in self._series]

    def _figure(self, variable: str) -> Figure:
        return self._report().figure(variable)

    def _page(self) -> Page:
        if self._fit is None or not self._fit_alarm:
            return self._report().page(self.summary)
        against_data = self._fit.in_sample._page().sections[0]
        return self._report().withheld_page(self.summary, self._fit_alarm, against_data)


def _task_of(specification: Specification) -> ControlTask:
    parts = specification.document, specification.model, specification.measures
    return read_task(*parts, specification.optimize, specification.schema.capacity)


def _series_of(solution: Solution) -> dict[str, Series]:
    """The variables under the schedule, and the observed columns that have a limit."""
    checked, limits = solution.checked, solution.system.task.limits
    within, series, observed = checked.times <= checked.end, dict(solution.series), {}
    for limit, amounts in zip(limits, checked.amounts, strict=True):
        judged = Series(checked.times[within], amounts[within])
        if limit.observation:
            observed[limit.name] = judged
        else:
            # Only some draws of each variable are kept, but a limit is judged on them all.
            kept = series[limit.name]
            series[limit.name] = replace(kept, of_all=np.vstack([kept.bands[0], judged.bands]))
    return {hidden_name(key, observed): x for key, x in series.items()} | observed

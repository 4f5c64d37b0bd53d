"""The result of comparing a study's measures."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from kermack.engine.series import Series
from kermack.forecast.capacity import exceedance
from kermack.policy.fitted import check_past_kept
from kermack.policy.origin import from_fit, from_priors
from kermack.policy.quantities import INFECTIONS
from kermack.policy.scenarios import tables
from kermack.policy.scenarios.combinations import Combinations, combine
from kermack.policy.scenarios.decision import decide
from kermack.policy.scenarios.plans import BASELINE, NEAREST, RECOMMENDED
from kermack.specification import Specification
from kermack.workflows.fit.result import Forecast
from kermack.workflows.result import Result, SeriesResult
from kermack.workflows.simulate.result import Simulation

if TYPE_CHECKING:
    import altair as alt

    from kermack.report.page import Brief, Figure, Page
    from kermack.workflows.fit.fitting import FittedStudy
    from kermack.workflows.scenarios.page import DecisionReport


class Scenarios(Result):
    """Interventions, a study's measures, compared with each other and with doing nothing.

    It is made by `Fit.scenarios` or `Study.scenarios`. Every scenario runs on the same draws
    (common random numbers), and its intervals are prediction intervals. The recommended policy is
    here, in `recommendation`; a `Policy` is a schedule from optimal control.

    Examples
    --------
    >>> import kermack
    >>> study = kermack.Study(model="sir", measures={"masks": {"cut": 0.3}})
    >>> scenarios = study.scenarios(horizon=30, aftermath=0)
    >>> list(scenarios.table.index.unique("scenario"))
    ['baseline', 'masks']
    """

    def __init__(
        self,
        specification: Specification,
        threads: int | None,
        settings: Mapping[str, Any],
        fit: FittedStudy | None = None,
        forecast: Forecast | None = None,
    ) -> None:
        """Compares the measures. A `forecast` already made of the fit lends its checks."""
        specification = specification.for_scenarios(settings)
        chosen, measures = specification.scenarios, specification.measures
        limits = specification.schema.capacity
        if fit is None:
            seed = specification.simulate.seed if chosen.seed is None else chosen.seed
            (model, timeline), simulate = specification.runnable(), specification.simulate
            noisy = measures.effects.reports or limits.keys() & model.observations
            is_random = bool(measures.effects.uncertain or noisy)
            initial = from_priors(model, timeline, simulate, chosen, seed, is_random=is_random)
        else:
            seed = specification.fit.seed if chosen.seed is None else chosen.seed
            noise, space = specification.forecast.process_noise, fit.problem.space
            check_past_kept(measures, fit.specification.measures, space.timeline, space.end)
            initial = from_fit(fit.problem, fit.estimate, chosen, noise, seed, threads)
            forecast = forecast or fit.in_sample
        is_trusted = forecast is None or not forecast._alarm
        self._decision = decide(initial, measures, limits, chosen, threads, is_trusted=is_trusted)
        self._specification, self._fitted, self._threads = specification, forecast, threads

    def __repr__(self) -> str:
        return "\n".join([*self.findings, *(f"Warning: {warning}" for warning in self.warnings)])

    @property
    def table(self) -> pd.DataFrame:
        """Each outcome of each scenario, and what it averts against the baseline.

        Returns
        -------
        pandas.DataFrame
            By `scenario` and `outcome`: the median `estimate` and `averted`, each with a 95%
            prediction interval. For the cost, the estimate is the mean. For the chance of exceeding
            a limit, the interval is a confidence interval for the Monte Carlo error.
        """
        return tables.comparison(self._decision).set_index(["scenario", "outcome"])

    @property
    def search(self) -> pd.DataFrame:
        """Every combination of measures and start that was tried, best first.

        Returns
        -------
        pandas.DataFrame
            A row for each plan, with its cost, its chance of exceeding a limit, and its median
            peaks and totals. It is empty if there was no search.
        """
        return tables.search_table(self._decision)

    @property
    def recommendation(self) -> dict[str, Any] | None:
        """The cheapest plan that keeps the limits.

        Returns
        -------
        dict or None
            Its `measures` with their dates, `last_start`, `cost` and `probability` of keeping the
            limits. None if no plan does, if none was sought, or if the fit has failed its checks.
        """
        is_found = self._decision.chosen == RECOMMENDED
        return tables.choice_summary(self._decision) if is_found else None

    @property
    def series(self) -> pd.DataFrame:
        """The mean and quantiles of each variable at each time, by scenario.

        Returns
        -------
        pandas.DataFrame
            A row for each `scenario`, `variable` and `time`. The quantiles bound prediction
            intervals.
        """
        parts = {title: self._series_of(title).series for title in self._decision.scenarios}
        return pd.concat(parts, names=["scenario"]).reset_index(0).reset_index(drop=True)

    def plot(self, *variables: str) -> alt.TopLevelMixin:
        """A chart of the main scenarios over time.

        Parameters
        ----------
        *variables
            Variables of `series`. The default is those with a limit, or else the infectious.

        Returns
        -------
        altair.TopLevelMixin
            A chart, which shows in a notebook and saves as PNG, SVG, PDF or HTML.

        Examples
        --------
        >>> import kermack
        >>> study = kermack.Study(model="sir", measures={"masks": {"cut": 0.3}})
        >>> scenarios = study.scenarios(horizon=30, aftermath=0)
        >>> chart = scenarios.plot("infections")
        """
        return self._series_of(BASELINE).plot(*variables)

    @property
    def warnings(self) -> tuple[str, ...]:
        inherited = (self._fitted or self._specification.model).warnings
        own = [*self._alarm.splitlines(), *self._decision.warnings]
        return tuple(dict.fromkeys([*own, *inherited]))

    @property
    def _alarm(self) -> str:
        return "" if self._fitted is None else self._fitted._alarm

    @cached_property
    def findings(self) -> list[str]:
        """What the scenarios say, in plain sentences.

        Returns
        -------
        list of str
            The findings at the top of the report; empty if the fit has failed its checks.
        """
        from kermack.workflows.scenarios.findings import findings

        return [] if self._alarm else findings(self._specification, self._decision)

    @cached_property
    def _combinations(self) -> Combinations:
        return combine(self._decision, self._threads)

    def _first_screen(self) -> Brief:
        from kermack.report.page import Brief

        return Brief() if self._alarm else self._report().brief(self._combinations)

    def _series_of(self, title: str) -> _ScenarioSeries:
        return _ScenarioSeries(self, self._decision.scenarios[title].series)

    def _own_facts(self) -> dict[str, Any]:
        decision, initial = self._decision, self._decision.initial
        dynamics, moment = initial.dynamics, initial.timeline.moment
        used: dict[str, Any] = {"search": False, "starts": None}
        if decision.choice is not None:
            used = {"starts": list(map(moment, decision.choice.starts))}
        if decision.settings.totals is None:
            used["totals"] = [key for key in decision.totals if key != INFECTIONS]
        facts = {
            "settings": decision.settings.model_dump() | initial.settings | used,
            "method": dynamics.method,
            "dt": dynamics.dt if dynamics.has_fixed_steps else None,
            "from": moment(initial.origin),
            "to": moment(initial.end),
            "limits": decision.limits,
            "plans_tried": len(decision.tried),
            RECOMMENDED: self.recommendation,
        }
        if decision.chosen == NEAREST:
            facts[NEAREST] = tables.choice_summary(decision)
        return facts

    def _facts(self) -> dict[str, Any]:
        own = self._own_facts()
        alone = {"seed": own["settings"]["seed"], "settings": own["settings"], "diagnostics": {}}
        return (alone if self._fitted is None else self._fitted._facts()) | {"scenarios": own}

    def _own_tables(self) -> dict[str, pd.DataFrame]:
        found = {"scenarios": self.table.reset_index(), "scenario-series": self.series}
        combinations = tables.comparison(self._decision, self._combinations.named())
        return found | {"scenario-search": self.search, "scenario-combinations": combinations}

    def _tables(self) -> dict[str, pd.DataFrame]:
        usual = self._series_of(BASELINE) if self._fitted is None else self._fitted
        return usual._tables() | self._own_tables()

    def _other_files(self) -> dict[str, bytes]:
        return {} if self._fitted is None else self._fitted._other_files()

    def _report(self) -> DecisionReport:
        from kermack.workflows.scenarios.page import DecisionReport

        problem = None if self._fitted is None else self._fitted._problem
        decision = self._decision.without_choice() if self._alarm else self._decision
        return DecisionReport(self._specification, decision, problem, self._alarm)

    def _page(self) -> Page:
        opening = self._fitted._page().sections[:1] if self._fitted and self._alarm else []
        return self._report().page(self.summary, opening, self._first_screen())


class _ScenarioSeries(SeriesResult):
    """One scenario's variables over time."""

    warnings = ()

    def __init__(self, scenarios: Scenarios, series: dict[str, Series]) -> None:
        self._scenarios, self._series = scenarios, series
        self._timeline = scenarios._decision.initial.timeline

    def _main_variables(self) -> list[str]:
        return self._scenarios._decision.peaks or list(self._series)

    def _figure(self, variable: str) -> Figure:
        return self._scenarios._report().figure(variable)

    def _facts(self) -> dict[str, Any]:
        return self._scenarios._facts()

    def _page(self) -> Page:
        return self._scenarios._page()


class _WithDecision(Result):
    """A forecast or a simulation, with the study's scenarios ahead of it in the report."""

    def __init__(self, result: Result, scenarios: Scenarios) -> None:
        self._result, self._scenarios = result, scenarios
        self._specification = result._specification

    @property
    def warnings(self) -> tuple[str, ...]:
        own = [*self._alarm.splitlines(), *self._scenarios._decision.warnings]
        return tuple(dict.fromkeys([*own, *self._result.warnings]))

    @property
    def _alarm(self) -> str:
        return self._result._alarm

    def _facts(self) -> dict[str, Any]:
        return self._result._facts() | {"scenarios": self._scenarios._own_facts()}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return self._result._tables() | self._scenarios._own_tables()

    def _other_files(self) -> dict[str, bytes]:
        return self._result._other_files()

    def _brief(self) -> str:
        return self._result._brief()

    def _page(self) -> Page:
        page, report = self._result._page(), self._scenarios._report()
        # Where the fit has failed, its chart against the data comes first.
        first = int(bool(self._alarm))
        return replace(
            page,
            findings=self._scenarios.findings,
            subtitle=f"{page.subtitle} {report.period}",
            background=("With none of these measures", page.findings),
            warnings=self.warnings,
            sections=[*page.sections[:first], *report.sections(), *page.sections[first:]],
            brief=self._scenarios._first_screen(),
            details=[*report.details(), *page.details],
        )


def _on_the_baseline(result: Result, baseline: Mapping[str, Series]) -> Result:
    """`result` with its chances of passing a limit read from the scenarios' draws, if they reach.

    Its own draws would give a second figure for the same chance.
    """
    assert isinstance(result, Forecast | Simulation)
    exceedances = []
    for own in result._exceedances:
        series, end = baseline[own.variable], own.times[-1]
        within = series.times <= end + 1e-9
        if not within.any() or series.times[within][-1] < end - 1e-9:
            return result
        cut = Series(series.times[within], series.draws[within])
        exceedances.append(exceedance(own.variable, own.limit, cut))
    changed = copy(result)
    changed._exceedances = exceedances
    return changed


def with_decision(
    result: Result, fit: FittedStudy | None, threads: int | None, seed: int | None
) -> Result:
    """`result` with the scenarios of its study, if that has measures."""
    specification = result._specification
    if not specification.measures.by_name:
        return result
    forecast = result if isinstance(result, Forecast) else None
    scenarios = Scenarios(specification, threads, {"seed": seed}, fit, forecast)
    baseline = scenarios._decision.scenarios[BASELINE].series
    return _WithDecision(_on_the_baseline(result, baseline), scenarios)

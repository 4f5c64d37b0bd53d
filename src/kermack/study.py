"""A study: a model with its data, ready to simulate, analyse, fit or decide from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict, Unpack

import pandas as pd

from kermack import progress
from kermack.addresses import masked
from kermack.errors import KermackError, suggest
from kermack.keywords import ReadingKeys, checked_keywords, given
from kermack.model.language.document import Document
from kermack.specification import Specification, find_study, plain
from kermack.specification.sections import SETTINGS

if TYPE_CHECKING:
    from kermack.fit import Fit
    from kermack.workflows.analyze.result import Analysis
    from kermack.workflows.backtest.result import Backtest
    from kermack.workflows.fit.result import Forecast
    from kermack.workflows.likelihood.result import Likelihood
    from kermack.workflows.optimize.result import Policy
    from kermack.workflows.predictive.result import PredictiveCheck
    from kermack.workflows.result import Result
    from kermack.workflows.scenarios.result import Scenarios
    from kermack.workflows.simulate.result import Simulation

DataSource: TypeAlias = str | Path | pd.DataFrame


class StudyKeys(TypedDict, total=False):
    """The top-level keys of a study. Unlike named parameters, they keep the caller's order.

    That order is part of the fingerprint by which a checkpoint knows its study.
    """

    title: str
    description: str
    source: str
    model: str
    population: float
    start: date | str
    time_unit: str
    data: DataSource | Mapping[str, Any]
    initial: Mapping[str, Any]
    counters: Mapping[str, Any]
    strata: Mapping[str, Any]
    populations: Mapping[str, Any]
    flows: Mapping[str, Any]
    events: Mapping[str, Any]
    parameters: Mapping[str, Any]
    derived: Mapping[str, Any]
    observe: Mapping[str, Any]
    labels: Mapping[str, Any]
    units: Mapping[str, Any]
    capacity: Mapping[str, Any]
    contacts: Mapping[str, Any]
    measures: Mapping[str, Any]
    simulate: Mapping[str, Any]
    analyze: Mapping[str, Any]
    fit: Mapping[str, Any]
    forecast: Mapping[str, Any]
    likelihood: Mapping[str, Any]
    backtest: Mapping[str, Any]
    scenarios: Mapping[str, Any]
    optimize: Mapping[str, Any]


class Study:
    """A compartmental model with its data and settings, built from the keys of a study file.

    `load` reads one from a file. A study never changes: the `with_` methods return copies. A
    notebook or `print` shows its flows, parameters and data.

    Parameters
    ----------
    **sections
        The keys and sections of a study file, such as `model`, `population`, `initial`, `flows`,
        `parameters` and `observe`. `data` is the [data] section, or only its file; a pandas frame
        can stand in for the file.

    Examples
    --------
    >>> import kermack
    >>> study = kermack.Study(
    ...     population=1000,
    ...     initial={"S": "rest", "I": 5, "R": 0},
    ...     flows={"infection": "S -> I: beta * I / N", "recovery": "I -> R: gamma"},
    ...     parameters={"beta": 0.4, "gamma": 0.2},
    ... )
    >>> study
    <Study 'Untitled study': S, I, R>
    """

    def __init__(self, **sections: Unpack[StudyKeys]) -> None:
        source = sections.pop("data", None)
        data: dict[str, Any] = dict(source) if isinstance(source, Mapping) else {"file": source}
        frame = data.pop("file").copy() if isinstance(data.get("file"), pd.DataFrame) else None
        document = Document("the study", plain({**sections, "data": data}))
        self._specification = Specification.of(_without_tokens(document), frame)

    @classmethod
    def _of(cls, specification: Specification) -> Study:
        study = cls.__new__(cls)
        study._specification = specification
        return study

    def __repr__(self) -> str:
        compartments = ", ".join(list(self._specification.model.compartments)[:20])
        return f"<Study {self._specification.schema.title!r}: {compartments}>"

    def __str__(self) -> str:
        from kermack.workflows.study.description import describe

        return describe(self._specification).text()

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        from kermack.workflows.study.description import describe

        return describe(self._specification).html()

    @property
    def warnings(self) -> tuple[str, ...]:
        """Likely slips in the model, such as a parameter that nothing uses."""
        return tuple(self._specification.model.warnings)

    def with_values(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Study:
        """A copy with parameters, priors, initial values or `N` replaced, as `--set` does.

        Parameters
        ----------
        values
            Numbers or priors by name, for names that cannot be keywords, such as "beta[old]".
        **named
            Numbers or priors by name.

        Returns
        -------
        Study
            The changed copy.

        Examples
        --------
        >>> import kermack
        >>> study = kermack.load("sir").with_values(beta="uniform(0.3, 0.6)", N=5000)
        """
        return Study._of(self._specification.with_values({**(values or {}), **named}))

    @checked_keywords
    def with_data(
        self,
        file: DataSource | None = None,
        *,
        confirmed: str | None = None,
        recovered: str | None = None,
        deaths: str | None = None,
        **reading: Unpack[ReadingKeys],
    ) -> Study:
        """A copy that reads other data, or reads them differently.

        The settings are the keys of [data]. None means as the study says.

        Parameters
        ----------
        file
            A path, an https address or a pandas frame.
        confirmed, recovered, deaths
            The columns with these cumulative counts, from which active cases are derived.
        **reading
            How to read the file. Its format: `sheet`, `encoding`, `separator`, `decimal`,
            `missing`. Its times: `time`, `date_order`, `weeks`, `dated_by`. The rows to take:
            `where` (added to the study's conditions), `sum`, `since`, `until`. What the numbers
            mean: `cumulative`, `accumulated`, `line_list`, `missing_where`. Repairs: `falls`
            (downward revisions), `negatives`, `spikes`, `recovery_days`. Each is the key of [data]
            with that name.

        Returns
        -------
        Study
            The changed copy. The data are read when they are first needed.

        Examples
        --------
        >>> import kermack
        >>> study = kermack.load("sir").with_data("counts.csv", where={"state": "NY"})
        """
        settings = given(locals(), "file")
        specification = self._specification
        if isinstance(file, pd.DataFrame):
            specification, file = replace(specification, frame=file.copy()), None
        elif file is not None:
            specification = replace(specification, frame=None)
            file = masked(file) if isinstance(file, str) else file
        if isinstance(settings.get("where"), Mapping):
            settings["where"] = {**specification.data.where, **settings["where"]}
        return Study._of(specification.with_settings("data", {"file": file, **settings}))

    def with_settings(self, section: str, settings: Mapping[str, Any]) -> Study:
        """A copy with keys of one section replaced.

        This reaches the steps that a call takes on its way, such as the fits of a backtest.

        Parameters
        ----------
        section
            The name of a section of settings, such as "fit", "forecast" or "simulate".
        settings
            The new values by key. None leaves a key as it is.

        Returns
        -------
        Study
            The changed copy.

        Examples
        --------
        >>> import kermack
        >>> study = kermack.load("sir").with_settings("simulate", {"days": 30})
        >>> study.simulate()
        <Simulation: 1 x 30 days by ode>
        """
        if section not in SETTINGS:
            cause = f"'{section}' is not a section of settings."
            raise KermackError(cause, suggest(section, SETTINGS))
        if section == "data":
            return self.with_data(**settings)
        return Study._of(self._specification.with_settings(section, settings))

    def save(self, file: str | Path) -> None:
        """Writes the study as a TOML file, which `load` and the commands read as the same study.

        The file holds the whole model, with the content of attached files. It names the data file
        by its path from the new folder. A data frame is written beside it, as is a large matrix.

        Parameters
        ----------
        file
            The path to write, by custom ending in .toml.

        Examples
        --------
        >>> import kermack
        >>> kermack.load("sir").with_values(beta=0.3).save("slower.toml")
        >>> kermack.load("slower.toml").analyze(samples=0)
        <Analysis: R0 1.5>
        """
        from kermack.workflows.study.saving import save_study

        save_study(self._specification, Path(file))

    @checked_keywords
    def run(
        self,
        *,
        horizon: float | None = None,
        dt: float | None = None,
        seed: int | None = None,
        threads: int | None = None,
        record: str | Path | None = None,
    ) -> Result:
        """Fits, forecasts and compares the study's interventions, as `kermack run` does.

        A forecast too large to hold is refused before the fit. A study with neither data nor
        [observe] is simulated as it stands.

        Parameters
        ----------
        horizon
            Days to forecast after the last data (default 28).
        dt
            The step of a fixed-step method, in days (default 1).
        seed
            The same seed gives the same numbers.
        threads
            Threads to use; all cores by default. The numbers do not depend on it.
        record
            A checkpoint file (SQLite), from which an interrupted fit resumes.

        Returns
        -------
        Result
            A `Forecast` or a `Simulation`; or, if the study has [measures], a result whose tables
            and report hold the scenarios as well.

        Examples
        --------
        >>> import kermack
        >>> study = kermack.load("sir")
        >>> study.run(horizon=30).write("results", report=False)
        """
        from kermack.workflows.fit.fitting import fit_study
        from kermack.workflows.scenarios.result import with_decision

        specification = self._specification.with_settings("forecast", {"horizon": horizon})
        if not specification.has_data and not specification.model.observations:
            progress.note("The study has no data, so it is simulated as it stands.")
            simulation = self.simulate(days=horizon, dt=dt, seed=seed, threads=threads)
            return with_decision(simulation, None, threads, seed)
        specification = specification.with_settings("fit", {"dt": dt, "seed": seed})
        fitted = fit_study(specification, threads, record, will_forecast=True)
        return with_decision(fitted.forecast(threads), fitted, threads, seed)

    @checked_keywords
    def simulate(
        self,
        *,
        days: float | None = None,
        method: str | None = None,
        runs: int | None = None,
        dt: float | None = None,
        probability: str | None = None,
        every: float | None = None,
        tolerance: float | None = None,
        sampling: str | None = None,
        replicates: int | None = None,
        sweep: Mapping[str, Sequence[float]] | None = None,
        phase_plane: Sequence[str] | None = None,
        seed: int | None = None,
        threads: int | None = None,
    ) -> Simulation:
        """Runs the model forward, without fitting it.

        The settings are the keys of [simulate]. None means as the study says.

        Parameters
        ----------
        days
            Days to simulate (default 200).
        method
            "ode" (default) and "difference" are deterministic. "binomial" and "gillespie" add
            demographic stochasticity (chance in who is infected).
        runs
            Number of runs (default 1000 if anything is random).
        dt
            The step of a fixed-step method, in days (default 1).
        probability
            The chance of leaving a compartment in a step: "exponential" (default) or "linear".
        every
            Days between recorded times (default 1).
        tolerance
            The relative error allowed in a step of "ode" (default 1e-9).
        sampling
            How priors and random walks are drawn: "random" (default) or "sobol".
        replicates
            Independent sets of Sobol points (default 8).
        sweep
            Values to try for each named parameter, in every combination.
        phase_plane
            Two variables to chart against each other.
        seed
            The same seed gives the same numbers.
        threads
            Threads to use; all cores by default. The numbers do not depend on it.

        Returns
        -------
        Simulation
            The runs and their outcomes.

        Examples
        --------
        >>> import kermack
        >>> study = kermack.load("sir")
        >>> study.simulate(days=60, method="binomial", runs=100)
        <Simulation: 100 x 60 days by binomial>
        """
        settings = given(locals())
        from kermack.workflows.simulate.result import Simulation

        return Simulation(self._specification.with_settings("simulate", settings), threads)

    @checked_keywords
    def simulate_data(
        self,
        values: Mapping[str, Any] | None = None,
        *,
        days: float | None = None,
        every: float | None = None,
        seed: int | None = None,
    ) -> SimulatedData:
        """Simulates one data set, with the process model and the noise that a fit assumes.

        Parameters
        ----------
        values
            The true values by name, as for `with_values`. Others are drawn from their priors.
        days
            Days to cover with evenly spaced rows. By default the rows are those of the study's
            data; without data, the days are those under [simulate].
        every
            Days between evenly spaced rows, such as 7 for weekly counts.
        seed
            The same seed gives the same numbers.

        Returns
        -------
        SimulatedData
            The `table`, the true `parameters`, and this `study` with the table for its data.

        Examples
        --------
        >>> import kermack
        >>> study = kermack.Study(
        ...     model="sir",
        ...     parameters={"beta": "uniform(0.2, 1)"},
        ...     observe={"cases": "poisson(infection)"},
        ... )
        >>> simulated = study.simulate_data({"beta": 0.5}, days=70, every=7)
        >>> fit = simulated.study.fit(method="mle", starts=2)
        >>> round(float(fit.parameters.loc["beta", "estimate"]), 2)
        0.5
        """
        from kermack.workflows.predictive.simulated import simulate_data

        true = {} if values is None else dict(values)
        simulated, parameters = simulate_data(self._specification, true, days, every, seed)
        assert simulated.frame is not None
        return SimulatedData(simulated.frame.copy(), parameters, Study._of(simulated))

    @checked_keywords
    def prior_predictive(
        self,
        *,
        draws: int | None = None,
        days: float | None = None,
        every: float | None = None,
        seed: int | None = None,
        threads: int | None = None,
    ) -> PredictiveCheck:
        """Simulates data sets from the priors, to see what they allow before any fit.

        Parameters
        ----------
        draws
            Data sets to simulate (default 1000).
        days
            Days to cover with evenly spaced rows. By default the rows are those of the study's
            data; without data, the days are those under [simulate].
        every
            Days between evenly spaced rows, such as 7 for weekly counts.
        seed
            The same seed gives the same numbers.
        threads
            Threads to use; all cores by default. The numbers do not depend on it.

        Returns
        -------
        PredictiveCheck
            The simulated data sets. On the rows of the study's data, they are drawn with the data.

        Examples
        --------
        >>> import kermack
        >>> import pandas as pd
        >>> study = kermack.Study(
        ...     model="sir",
        ...     parameters={"beta": "uniform(0.2, 1)"},
        ...     observe={"cases": "poisson(infection)"},
        ...     data=pd.DataFrame({"day": [1, 2, 3, 4, 5], "cases": [6, 8, 10, 15, 19]}),
        ... )
        >>> chart = study.prior_predictive(draws=200).plot()
        """
        from kermack.workflows.predictive.result import prior_check

        return prior_check(self._specification, draws, days, every, seed, threads)

    @checked_keywords
    def analyze(
        self,
        *,
        days: float | None = None,
        tau: float | None = None,
        cases: str | None = None,
        samples: int | None = None,
        spread: float | None = None,
        seed: int | None = None,
        threads: int | None = None,
    ) -> Analysis:
        """Derives the model's equations, R0, equilibria and sensitivities.

        The settings are the keys of [analyze]. None means as the study says.

        Parameters
        ----------
        days
            Days to run for Rt, the peak and the final size (default: as under [simulate]).
        tau
            Also give the dimensionless form, with this many days as the unit of time.
        cases
            A column of the data, from whose growth rate R is estimated.
        samples
            Base samples for Sobol indices (default 1024; 0 for none).
        spread
            The share by which a fixed parameter varies for Sobol indices (default 0.2).
        seed
            The same seed gives the same numbers.
        threads
            Threads to use; all cores by default. The numbers do not depend on it.

        Returns
        -------
        Analysis
            The mathematics of the model, with priors taken at their medians.

        Examples
        --------
        >>> import kermack
        >>> kermack.load("sir").analyze(samples=0)
        <Analysis: R0 2.5>
        """
        settings = given(locals())
        from kermack.workflows.analyze.result import Analysis

        return Analysis(self._specification.with_settings("analyze", settings), threads)

    @checked_keywords
    def fit(
        self,
        *,
        method: str | None = None,
        loss: str | None = None,
        predictor: str | None = None,
        dt: float | None = None,
        probability: str | None = None,
        runs: int | None = None,
        starts: int | None = None,
        chains: int | None = None,
        draws: int | None = None,
        effort: float | None = None,
        particles: int | None = None,
        iterations: int | None = None,
        profile: Sequence[str] | None = None,
        tolerance: float | Sequence[float | str] | None = None,
        simulations: int | None = None,
        distance: str | None = None,
        summaries: Sequence[str] | None = None,
        by: str | None = None,
        own: Sequence[str] | None = None,
        outbreaks: Mapping[str, Mapping[str, Any]] | None = None,
        seed: int | None = None,
        threads: int | None = None,
        record: str | Path | None = None,
    ) -> Fit:
        """Estimates every parameter and initial value that has a prior.

        The settings are the keys of [fit]. None means as the study says.

        Parameters
        ----------
        method
            One of `fit_methods()`; by default the first that suits the model. Those that sample
            the posterior, such as "mcmc", give credible intervals. Those that maximise the
            likelihood, such as "mle" and "if2", give confidence intervals.
        loss
            What "mle" minimises: "likelihood" (default), "rmsle" or "relative-gaussian".
        predictor
            The process model: "ode", "difference", "stochastic-mean", "binomial" or "gillespie".
        dt
            The step of a fixed-step method, in days (default 1).
        probability
            The chance of leaving a compartment in a step: "exponential" (default) or "linear".
        runs
            Runs that "stochastic-mean" averages (default 1000).
        starts
            Starting points of the optimiser.
        chains
            Markov chains (default 8 for "mcmc" and 16 for "pmcmc").
        draws
            Draws wanted (default 2000). Samplers take more until the chains agree.
        effort
            Multiplies the budget of work (default 1).
        particles
            Particles in a filter, or in a generation of ABC.
        iterations
            Iterations of "if2" or "saem".
        profile
            Parameters for which to compute the profile likelihood.
        tolerance
            For ABC, the last tolerance or a falling schedule.
        simulations
            For ABC, the budget of simulations.
        distance
            For ABC: "root" (default), "log", "euclidean" or "manhattan".
        summaries
            For ABC, the summary statistics to compare (default: the whole series).
        by
            The column that tells several outbreaks apart, to fit them jointly.
        own
            With `by`, the outbreak-specific (unpooled) parameters.
        outbreaks
            With `by`, values or priors for single outbreaks.
        seed
            The same seed gives the same numbers.
        threads
            Threads to use; all cores by default. The numbers do not depend on it.
        record
            A checkpoint file (SQLite), from which an interrupted fit resumes.

        Returns
        -------
        Fit
            The estimates with their uncertainty.

        Examples
        --------
        >>> import kermack
        >>> import pandas as pd
        >>> study = kermack.Study(
        ...     model="sir",
        ...     parameters={"beta": "uniform(0.2, 1)"},
        ...     observe={"cases": "poisson(infection)"},
        ...     data=pd.DataFrame({"day": [1, 2, 3, 4, 5], "cases": [6, 8, 10, 15, 19]}),
        ... )
        >>> fit = study.fit(method="mle", starts=2)
        >>> round(float(fit.parameters.loc["beta", "estimate"]), 1)
        0.5
        """
        settings = given(locals(), "record")
        from kermack.fit import Fit
        from kermack.workflows.fit.fitting import fit_study

        return Fit(fit_study(self._specification.with_settings("fit", settings), threads, record))

    @checked_keywords
    def forecast(
        self,
        days: float | None = None,
        *,
        threads: int | None = None,
        record: str | Path | None = None,
    ) -> Forecast:
        """Fits as the study says and forecasts, as `kermack fit --horizon` does.

        Unlike `fit().forecast()`, it refuses a forecast too large to hold before the fit.

        Parameters
        ----------
        days
            Days to forecast after the last data (default 28); 0 gives the fitted period alone.
        threads
            Threads to use; all cores by default. The numbers do not depend on it.
        record
            A checkpoint file (SQLite), from which an interrupted fit resumes.

        Returns
        -------
        Forecast
            The fitted period and the days after it.

        Examples
        --------
        >>> import kermack
        >>> import pandas as pd
        >>> study = kermack.Study(
        ...     model="sir",
        ...     parameters={"beta": "uniform(0.2, 1)"},
        ...     observe={"cases": "poisson(infection)"},
        ...     data=pd.DataFrame({"day": [1, 2, 3, 4, 5], "cases": [6, 8, 10, 15, 19]}),
        ... )
        >>> study = study.with_settings("fit", {"method": "mle", "starts": 2})
        >>> study.forecast(7)
        <Forecast from ...>
        """
        from kermack.workflows.fit.fitting import fit_study

        specification = self._specification.with_settings("forecast", {"horizon": days})
        return fit_study(specification, threads, record, will_forecast=True).forecast(threads)

    @checked_keywords
    def likelihood(
        self,
        *,
        particles: int | None = None,
        replicates: int | None = None,
        predictor: str | None = None,
        dt: float | None = None,
        probability: str | None = None,
        seed: int | None = None,
        threads: int | None = None,
        record: str | Path | None = None,
        smooth: bool = False,
    ) -> Likelihood:
        """Estimates the log-likelihood of the stochastic model, by a particle filter.

        The settings are the keys of [likelihood]. None means as the study says.

        Parameters
        ----------
        particles
            Particles in each filter (default 5000).
        replicates
            Independent filters (default 8). One gives no standard error.
        predictor
            The process model: "binomial", "gillespie", "ode" or "difference". The default is that
            of [fit], or else "binomial".
        dt
            The step of a fixed-step method, in days (default 1).
        probability
            The chance of leaving a compartment in a step: "exponential" (default) or "linear".
        seed
            The same seed gives the same numbers.
        threads
            Threads to use; all cores by default. The numbers do not depend on it.
        record
            A checkpoint file that keeps the filter, so that new rows of data carry it on.
        smooth
            Draw the latent states in the same pass. Otherwise the filter runs again when they are
            first asked for.

        Returns
        -------
        Likelihood
            The estimate, its standard error and the latent states.

        Examples
        --------
        >>> import kermack
        >>> import pandas as pd
        >>> study = kermack.Study(
        ...     model="sir",
        ...     parameters={"beta": "uniform(0.2, 1)"},
        ...     observe={"cases": "poisson(infection)"},
        ...     data=pd.DataFrame({"day": [1, 2, 3, 4, 5], "cases": [6, 8, 10, 15, 19]}),
        ... )
        >>> study.with_values(beta=0.5).likelihood(particles=200)
        <Likelihood: log -1...>
        """
        settings = given(locals(), "record", "smooth")
        from kermack.workflows.likelihood.result import Likelihood

        specification = self._specification.with_settings("likelihood", settings)
        return Likelihood(specification, threads, None if record is None else Path(record), smooth)

    @checked_keywords
    def backtest(
        self,
        *,
        first: str | date | float | None = None,
        last: str | date | float | None = None,
        origins: int | None = None,
        every: float | None = None,
        horizon: float | None = None,
        compare: str | Path | Sequence[str | Path] | None = None,
        hub: str | Path | None = None,
        target: str | Sequence[str] | None = None,
        round: str | date | None = None,
        horizon_zero: str | date | None = None,
        seed: int | None = None,
        threads: int | None = None,
    ) -> Backtest:
        """Forecasts from past dates with the rows known by then, and scores the forecasts.

        The settings are the keys of [backtest]. None means as the study says.

        Parameters
        ----------
        first
            The first forecast origin.
        last
            The last forecast origin.
        origins
            Without `first`, the number of origins (default 8).
        every
            Days between origins (default 7).
        horizon
            Days to forecast from each origin (default 28).
        compare
            Files or folders of other forecasts, in the hub format, to score alongside.
        hub, target, round
            A hub's tasks.json, whose rounds are then the origins, its target, and a single round.
            `target` also chooses among the targets of `compare`.
        horizon_zero
            The day on which horizon 0 of that `round` ends, where tasks.json leaves it open.
        seed
            The same seed gives the same numbers.
        threads
            Threads to use; all cores by default. The numbers do not depend on it.

        Returns
        -------
        Backtest
            The forecasts and their scores.

        Examples
        --------
        >>> import kermack
        >>> study = kermack.load("study.toml")  # doctest: +SKIP
        >>> study.backtest(origins=4, horizon=14).write("backtest")  # doctest: +SKIP
        """
        settings = given(locals())
        from kermack.workflows.backtest.study import backtest_study

        return backtest_study(self._specification.with_settings("backtest", settings), threads)

    @checked_keywords
    def scenarios(
        self,
        *,
        measures: Mapping[str, Any] | None = None,
        contacts: Mapping[str, Any] | None = None,
        capacity: Mapping[str, float] | None = None,
        horizon: float | None = None,
        aftermath: float | None = None,
        probability: float | None = None,
        draws: int | None = None,
        search: bool | Sequence[str] | None = None,
        starts: Sequence[float | date | str] | None = None,
        compare: Mapping[str, Sequence[str]] | None = None,
        totals: Sequence[str] | None = None,
        seed: int | None = None,
        threads: int | None = None,
        method: str | None = None,
        dt: float | None = None,
        record: str | Path | None = None,
    ) -> Scenarios:
        """Compares interventions: after a fit if the study has data, and else from time 0.

        All scenarios share their draws (common random numbers). The settings are the keys of
        [scenarios], and three whole sections. None means as the study says.

        Parameters
        ----------
        measures
            The interventions, in place of the study's [measures].
        contacts
            Replaces [contacts].
        capacity
            The limits, in place of [capacity].
        horizon
            Days for which the limits must hold (default 180).
        aftermath
            Days of follow-up after the horizon, to see a resurgence (default 90).
        probability
            The chance with which all limits must hold (default 0.95).
        draws
            Draws for each scenario (default 1000).
        search
            The interventions to combine in the search for the cheapest plan; all by default, and
            none if False.
        starts
            The start times that the search tries (default: weekly).
        compare
            Named scenarios, each a list of interventions.
        totals
            Flows, or formulas of flows, to total beside infections (default: deaths).
        seed
            The same seed gives the same numbers.
        threads
            Threads to use; all cores by default. The numbers do not depend on it.
        method
            The method of the fit, or without data that of the simulation.
        dt
            The step of a fixed-step method, in days (default 1).
        record
            A checkpoint file (SQLite), from which an interrupted fit resumes.

        Returns
        -------
        Scenarios
            The outcomes of each scenario, and the recommended policy.

        Examples
        --------
        >>> import kermack
        >>> study = kermack.load("sir")
        >>> found = study.scenarios(measures={"masks": {"cut": "20%"}}, horizon=30, draws=10)
        >>> found.table.index.names
        FrozenList(['scenario', 'outcome'])
        """
        settings = given(locals(), "method", "dt", "record")
        from kermack.workflows.fit.fitting import fit_study
        from kermack.workflows.scenarios.result import Scenarios

        specification = self._specification.for_scenarios(settings)
        dynamics = {"method": method, "dt": dt}
        if not specification.is_for_fitting:
            return Scenarios(specification.with_settings("simulate", dynamics), threads, {})
        specification = specification.with_settings("fit", dynamics | {"seed": seed})
        fitted = fit_study(specification, threads, record)
        return Scenarios(fitted.specification, threads, {}, fitted)

    @checked_keywords
    def optimize(
        self,
        *,
        controls: Mapping[str, Any] | None = None,
        cost: str | None = None,
        limits: Mapping[str, float | str] | None = None,
        horizon: float | None = None,
        aftermath: float | None = None,
        every: int | None = None,
        probability: float | None = None,
        draws: int | None = None,
        seed: int | None = None,
        threads: int | None = None,
        record: str | Path | None = None,
    ) -> Policy:
        """Finds the cheapest schedule of controls that keeps the limits (optimal control).

        A study with data is fitted first.

        The settings are the keys of [optimize]. None means as the study says.

        Parameters
        ----------
        controls
            Each control's `min` and `max`, and the parameter that it `cuts`, if any.
        cost
            A formula for the cost of a day.
        limits
            A ceiling for each named variable (default: those under [capacity]).
        horizon
            Days over which the controls act and the limits hold (default 180).
        aftermath
            Days of follow-up without controls, to see a resurgence (default 90).
        every
            Days for which a control keeps its value (default 7).
        probability
            The chance with which all limits must hold (default 0.95).
        draws
            Draws to search with (default 2000). As many fresh ones check the answer.
        seed
            The same seed gives the same numbers.
        threads
            Threads to use; all cores by default. The numbers do not depend on it.
        record
            A checkpoint file (SQLite), from which an interrupted fit resumes.

        Returns
        -------
        Policy
            The schedule and its outcome.

        Examples
        --------
        >>> import kermack
        >>> study = kermack.load("sir")
        >>> policy = study.optimize(
        ...     controls={"lockdown": {"min": 0, "max": 0.8, "cuts": "beta"}},
        ...     cost="lockdown^2",
        ...     limits={"I": 2000},
        ...     horizon=21,
        ...     draws=100,
        ... )
        >>> list(policy.schedule)
        ['time', 'control', 'value']
        """
        settings = given(locals(), "record")
        from kermack.workflows.optimize.result import Policy

        specification = self._specification.with_settings("optimize", settings)
        return Policy(specification, threads, None, None if record is None else Path(record))


@dataclass(frozen=True, eq=False)
class SimulatedData:
    """A simulated data set with its true parameters. Made by `Study.simulate_data`.

    Attributes
    ----------
    table
        The data, with a column of times and one for each observed series.
    parameters
        The true value of each unknown, under its label in `Fit.parameters`.
    study
        The study, with its priors, and with the table for its data.
    """

    table: pd.DataFrame
    parameters: pd.Series
    study: Study

    def __repr__(self) -> str:
        true = self.parameters.rename_axis(None).to_string(
            float_format="{:.4g}".format, max_rows=20
        )
        parts = ["Simulated data", self.table.to_string(index=False, max_rows=10)]
        return "\n".join(parts + ["", "True parameters", true] * bool(len(self.parameters)))


def load(study: str | Path) -> Study:
    """Reads a study file, or takes a model from the catalogue.

    Parameters
    ----------
    study
        The path of a TOML file, or a name that `catalogue` lists.

    Returns
    -------
    Study
        The study, with every section checked.

    Examples
    --------
    >>> import kermack
    >>> kermack.load("seir")
    <Study ...: S, E, I, R>
    """
    return Study._of(Specification.of(_without_tokens(find_study(study))))


def _without_tokens(document: Document) -> Document:
    """Results hold a copy of the study, so the address of its data is masked from the start."""
    data = document.content.get("data")
    if not isinstance(data, dict) or not isinstance(data.get("file"), str):
        return document
    data = data | {"file": masked(data["file"])}
    return replace(document, content=document.content | {"data": data})

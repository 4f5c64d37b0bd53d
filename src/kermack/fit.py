"""The result of fitting a study, by any method."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from kermack.errors import KermackError
from kermack.files import staged
from kermack.keywords import checked_keywords, given
from kermack.specification import Specified
from kermack.workflows.fit.archive import archive, unarchive
from kermack.workflows.fit.fitting import FittedStudy
from kermack.workflows.fit.result import Forecast

if TYPE_CHECKING:
    import altair as alt

    from kermack.workflows.optimize.result import Policy
    from kermack.workflows.predictive.result import PredictiveCheck
    from kermack.workflows.result import Result
    from kermack.workflows.scenarios.result import Scenarios


class Fit:
    """A fitted study: estimates with their uncertainty. Made by `Study.fit` or `load_fit`."""

    def __init__(self, fitted: FittedStudy) -> None:
        self._fitted, self._specification = fitted, fitted.specification
        self._problem, self._estimate = fitted.problem, fitted.estimate

    def __repr__(self) -> str:
        shown = self.parameters[["estimate", "lower", "upper"]]
        table = shown.to_string(float_format="{:.4g}".format, max_rows=40)
        head = f"Fit of {self._specification.schema.title!r} by {self._specification.fit.method}"
        return "\n".join([head, table, *(f"Warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        from kermack.report.notebook import fit_html
        from kermack.workflows.fit.findings import interval_kind

        kind = interval_kind(self._estimate)
        return fit_html(self._specification, self.parameters, kind, self.warnings, self.alarm)

    @property
    def parameters(self) -> pd.DataFrame:
        """Each parameter's `estimate`, with the `lower` and `upper` ends of its 95% interval.

        That is a credible interval if the method samples a posterior, and a confidence interval
        for `mle`, `if2` and `saem`.
        """
        return self._fitted.parameters

    @property
    def draws(self) -> pd.DataFrame:
        """The draws, with a column for each parameter and a row for each `chain` and `draw`.

        They are from the posterior. For `mle`, `if2` and `saem` they stand for the uncertainty of
        the estimate. A method without Markov chains has the one chain 0.
        """
        return self._fitted.draws

    @property
    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds: `diagnostics`, `log_likelihood`, `r0` and more."""
        return self._fitted.in_sample.summary

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons for caution about this fit, the gravest first."""
        return self._fitted.in_sample.warnings

    @property
    def alarm(self) -> str:
        """Why this fit should not be used, if it fails its checks; otherwise empty."""
        return self._fitted.in_sample.alarm

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct optima that `mle` found, or the ends of `if2`'s searches, best first."""
        if "optima" not in self._estimate.tables:
            raise KermackError("this method lists no optima.", 'Fit with method="mle".')
        return self._estimate.tables["optima"].copy()

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The method's own tables, such as `generations`, `iterations` or `profiles`."""
        return {key: table.copy() for key, table in self._estimate.tables.items()}

    @checked_keywords
    def plot(self, *names: str, kind: str = "fit") -> alt.TopLevelMixin:
        """Charts the fit with its data, or one kind of diagnostic.

        Parameters
        ----------
        *names
            What to chart: variables for "fit", observed columns for "residual", and parameters for
            the other kinds. By default, a few are chosen.
        kind
            "fit" for the fitted curves with the data, "trace" for the Markov chains, "pair" for
            the draws of one parameter against another's, "residual" for quantile residuals over
            time, or "prior-posterior" for each prior under its posterior.

        Returns
        -------
        altair.TopLevelMixin
            A chart that shows in a notebook, and saves as PNG, SVG, PDF or HTML.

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
        >>> chart = fit.plot("beta", kind="prior-posterior")
        """
        return self._fitted.plot(names, kind)

    @checked_keywords
    def posterior_predictive(
        self, *, draws: int | None = None, seed: int | None = None, threads: int | None = None
    ) -> PredictiveCheck:
        """Simulates the data again from the fit, to see whether it reproduces them.

        Parameters
        ----------
        draws
            Data sets to simulate (default 1000).
        seed
            The same seed gives the same numbers.
        threads
            Threads to use; all cores by default. The numbers do not depend on it.

        Returns
        -------
        PredictiveCheck
            The simulated data sets, with charts and test statistics that set them beside the data.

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
        >>> fit.posterior_predictive(draws=200).table["observed"].tolist()
        [11.6, 19.0, 3.25]
        """
        from kermack.workflows.predictive.result import posterior_check

        return posterior_check(self._fitted, draws, seed, threads)

    @checked_keywords
    def run(
        self, *, horizon: float | None = None, seed: int | None = None, threads: int | None = None
    ) -> Result:
        """Forecasts and compares the study's interventions, as `kermack run` does.

        Parameters
        ----------
        horizon
            Days to forecast after the last data (default 28).
        seed
            The same seed gives the same numbers.
        threads
            Threads to use; all cores by default. The numbers do not depend on it.

        Returns
        -------
        Result
            A `Forecast`; or, if the study has [measures], a result whose tables and report hold the
            scenarios as well.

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
        >>> fit.run(horizon=7).write("results", report=False)
        """
        from kermack.workflows.scenarios.result import with_decision

        forecast = self.forecast(horizon, seed=seed, threads=threads)
        return with_decision(forecast, self._fitted, threads, seed)

    @checked_keywords
    def forecast(
        self,
        days: float | None = None,
        *,
        horizon: float | None = None,
        draws: int | None = None,
        process_noise: bool | None = None,
        cases: str | None = None,
        deaths: str | None = None,
        location: str | None = None,
        seed: int | None = None,
        threads: int | None = None,
    ) -> Forecast:
        """Carries the fit forward from the last data.

        The settings are the keys of [forecast]. None means as the study says.

        Parameters
        ----------
        days
            Days to forecast after the last data (default 28); 0 gives the fitted period alone.
        horizon
            The name that `days` has under [forecast] and in other calls. `days` overrules it.
        draws
            Paths to draw (default 2000).
        process_noise
            Whether to add demographic stochasticity (chance in who is infected). It is on unless
            the model is in shares.
        cases
            The observed column of cases, for forecast.csv.
        deaths
            The observed column of deaths, for forecast.csv.
        location
            The location in forecast.csv.
        seed
            The same seed gives the same numbers.
        threads
            Threads to use; all cores by default. The numbers do not depend on it.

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
        >>> fit = study.fit(method="mle", starts=2)
        >>> series = fit.forecast(7).series
        >>> float(series["time"].max())
        12.0
        """
        settings = given(locals(), "days")
        return self._fitted.forecast(threads, **settings | given({"horizon": days}))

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
        study: Specified | None = None,
    ) -> Scenarios:
        """Compares interventions from the last data on.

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
        study
            An edited `Study` from which to take the interventions, limits and wording, with no new
            fit. Its model must be the one that was fitted.

        Returns
        -------
        Scenarios
            The outcomes of each scenario, and the recommended policy.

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
        >>> found = fit.scenarios(measures={"masks": {"cut": "20%"}}, horizon=14, draws=10)
        """
        settings = given(locals(), "study")
        from kermack.workflows.scenarios.result import Scenarios

        specification = self._specification
        if study is not None:
            specification = specification.with_policy_of(study._specification)
        return Scenarios(specification, threads, settings, self._fitted)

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
    ) -> Policy:
        """Finds the cheapest schedule of controls that keeps the limits, from the last data on.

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

        Returns
        -------
        Policy
            The schedule and its outcome.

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
        >>> policy = fit.optimize(
        ...     controls={"lockdown": {"min": 0, "max": 0.8, "cuts": "beta"}},
        ...     cost="lockdown^2",
        ...     limits={"I": 2000},
        ...     horizon=21,
        ...     draws=100,
        ... )
        >>> list(policy.schedule)
        ['time', 'control', 'value']
        """
        settings = given(locals())
        from kermack.workflows.optimize.result import Policy

        specification = self._specification.with_settings("optimize", settings)
        return Policy(specification, threads, self._fitted)

    @checked_keywords
    def write(self, folder: str | Path, *, report: bool = True, charts: Sequence[str] = ()) -> None:
        """Writes what `kermack fit` does: the tables, `summary.json`, the report and the fit.

        Parameters
        ----------
        folder
            The folder for the results. Files of the same names are replaced.
        report
            Whether to write `report.html`.
        charts
            Formats ("png", "svg", "pdf") in which to save each chart as well.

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
        >>> fit.write("results", report=False)
        """
        self._fitted.in_sample.write(folder, report=report, charts=charts)

    def save(self, file: str | Path) -> None:
        """Saves the fit with its study and data in one file, which `load_fit` opens.

        Parameters
        ----------
        file
            The path to write, by custom ending in .kermack.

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
        >>> fit.save("sir.kermack")
        """
        with staged(Path(file).parent) as scratch:
            content = archive(self._specification, self._problem, self._estimate)
            (scratch / Path(file).name).write_bytes(content)

    def to_arviz(self) -> Any:
        """The draws, the data and their predictions, for ArviZ.

        Returns
        -------
        InferenceData or DataTree
            The groups `posterior`, `posterior_predictive`, `prior`, `prior_predictive` and
            `observed_data`, with `log_likelihood` and `sample_stats` where the method has them. It
            is an `InferenceData` if ArviZ before version 1 is installed, and otherwise an xarray
            `DataTree`.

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
        >>> list(fit.to_arviz().posterior.data_vars)
        ['beta']
        """
        from kermack.workflows.fit.inference_data import inference_data

        return inference_data(self._problem, self._estimate, self._specification.fit)


def load_fit(file: str | Path) -> Fit:
    """Opens a saved fit. It needs neither the study file nor the data file.

    Parameters
    ----------
    file
        A file from `Fit.save`, or the fit.kermack in a folder of results.

    Returns
    -------
    Fit
        The fit as it was saved.

    Examples
    --------
    >>> import kermack
    >>> fit = kermack.load_fit("results/fit.kermack")  # doctest: +SKIP
    """
    return Fit(FittedStudy(*unarchive(Path(file))))

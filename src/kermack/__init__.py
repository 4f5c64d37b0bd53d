"""Compartmental epidemic models: from a file of counts to a fitted forecast and a report.

The names listed here are the whole public API. Everything else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kermack.errors import KermackError
from kermack.version import __version__

if TYPE_CHECKING:
    from kermack.fit import Fit, load_fit
    from kermack.jobs.executor import cluster, resuming
    from kermack.study import SimulatedData, Study, load
    from kermack.workflows.analyze.result import Analysis
    from kermack.workflows.backtest.counts import backtest_counts
    from kermack.workflows.backtest.result import Backtest
    from kermack.workflows.compare.result import Comparison, compare
    from kermack.workflows.data.result import DataOverview, read_data
    from kermack.workflows.examples import copy_examples
    from kermack.workflows.fit.result import Forecast
    from kermack.workflows.forecast.counts import forecast_counts
    from kermack.workflows.forecast.result import CountsForecast
    from kermack.workflows.importing import import_sbml
    from kermack.workflows.likelihood.result import Likelihood
    from kermack.workflows.models import CatalogueModel, catalogue
    from kermack.workflows.new.result import new_study
    from kermack.workflows.nowcast.result import Nowcast, nowcast_counts
    from kermack.workflows.optimize.result import Policy
    from kermack.workflows.phases.result import Phases, find_phases
    from kermack.workflows.predictive.result import PredictiveCheck
    from kermack.workflows.regions import Regions
    from kermack.workflows.result import Result
    from kermack.workflows.scenarios.result import Scenarios
    from kermack.workflows.simulate.result import Simulation

__all__ = [
    "Analysis",
    "Backtest",
    "CatalogueModel",
    "Comparison",
    "CountsForecast",
    "DataOverview",
    "Fit",
    "Forecast",
    "KermackError",
    "Likelihood",
    "Nowcast",
    "Phases",
    "Policy",
    "PredictiveCheck",
    "Regions",
    "Result",
    "Scenarios",
    "SimulatedData",
    "Simulation",
    "Study",
    "__version__",
    "backtest_counts",
    "catalogue",
    "cluster",
    "compare",
    "copy_examples",
    "find_phases",
    "fit_methods",
    "forecast_counts",
    "import_sbml",
    "load",
    "load_fit",
    "new_study",
    "nowcast_counts",
    "read_data",
    "resuming",
]

# Imported on first use, so that the command answers --help at once.
_HOMES = {
    "Analysis": "workflows.analyze.result",
    "Backtest": "workflows.backtest.result",
    "CatalogueModel": "workflows.models",
    "Comparison": "workflows.compare.result",
    "CountsForecast": "workflows.forecast.result",
    "DataOverview": "workflows.data.result",
    "Fit": "fit",
    "Forecast": "workflows.fit.result",
    "Likelihood": "workflows.likelihood.result",
    "Nowcast": "workflows.nowcast.result",
    "Phases": "workflows.phases.result",
    "Policy": "workflows.optimize.result",
    "PredictiveCheck": "workflows.predictive.result",
    "Regions": "workflows.regions",
    "Result": "workflows.result",
    "Scenarios": "workflows.scenarios.result",
    "SimulatedData": "study",
    "Simulation": "workflows.simulate.result",
    "Study": "study",
    "backtest_counts": "workflows.backtest.counts",
    "catalogue": "workflows.models",
    "cluster": "jobs.executor",
    "compare": "workflows.compare.result",
    "copy_examples": "workflows.examples",
    "find_phases": "workflows.phases.result",
    "forecast_counts": "workflows.forecast.counts",
    "import_sbml": "workflows.importing",
    "load": "study",
    "load_fit": "fit",
    "new_study": "workflows.new.result",
    "nowcast_counts": "workflows.nowcast.result",
    "read_data": "workflows.data.result",
    "resuming": "jobs.executor",
}


def fit_methods() -> list[str]:
    """Lists the inference methods.

    Returns
    -------
    list of str
        The names that `Study.fit` takes as its `method`.

    Examples
    --------
    >>> import kermack
    >>> "mle" in kermack.fit_methods()
    True
    """
    return list(import_module("kermack.inference.registry").METHODS)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

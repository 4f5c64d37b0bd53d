"""The automatic forecasts of several regions."""

from typing import Any

from kermack.workflows.forecast.brief import regions_brief
from kermack.workflows.forecast.result import CountsForecast
from kermack.workflows.regions import Regions


class RegionalForecasts(Regions[CountsForecast]):
    """Regions whose summary has each one's `overflow`, as its own summary does."""

    def _facts(self) -> dict[str, Any]:
        facts = super()._facts()
        for region, done in self._done.items():
            if done._futures is not None and done._futures.capacity:
                facts["regions"][region]["overflow"] = done._futures.overflow
        return facts

    def _brief(self) -> str:
        return regions_brief({name: (x._summary, x._futures) for name, x in self._done.items()})

"""What a user says about a file of counts, and about the forecast wanted from it."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import Field

from kermack.autoforecast.diseases import find_disease
from kermack.data import DataSettings
from kermack.engine.ensemble.settings import Seed, Settings
from kermack.errors import KermackError
from kermack.forecast.settings import BacktestSettings
from kermack.model.language.document import Document
from kermack.specification import plain

ROLES = ("cases", "admissions", "deaths", "hospital", "icu")
CASES, ADMISSIONS, DEATHS, HOSPITAL, ICU = ROLES
# New events, any one of which is enough for a forecast, from the earliest to the latest.
EVENTS = (CASES, ADMISSIONS, DEATHS)
LONGEST_HORIZON = 364
NAME_COLUMNS = (
    "Name it with --cases COL, --admissions COL or --deaths COL; 'kermack data' shows the columns."
)


class CountsSettings(Settings):
    cases: str | None = None
    admissions: str | None = None
    deaths: str | None = None
    hospital: str | None = None
    icu: str | None = None
    per: float | None = Field(None, gt=0, allow_inf_nan=False)
    disease: str = "covid-19"
    values: dict[str, Any] = {}  # noqa: RUF012
    time_unit: Literal["day", "week"] | None = None
    horizon: int = Field(28, ge=1, le=LONGEST_HORIZON)
    draws: int = Field(1000, ge=100, le=20_000)
    location: str | None = None
    seed: Seed = 0
    hub: str | None = None
    target: tuple[str, ...] = ()
    round: str | None = None

    @property
    def lead(self) -> str:
        """The role from which Rt and growth are read."""
        return next(role for role in EVENTS if role in self.roles)

    @property
    def roles(self) -> dict[str, str]:
        """The column of each role that has one."""
        return {role: column for role in ROLES if (column := getattr(self, role)) is not None}


@dataclass(frozen=True)
class WhatIf:
    """What is asked about one region's future, beyond its forecast.

    `capacity` goes by column. `cut` is a share of contacts, and `start` the time of its first day
    on the region's timeline; None is the day after the data.
    """

    capacity: dict[str, float] = field(default_factory=dict)
    cut: float | None = None
    start: float | None = None


def read_options(options: dict[str, Any]) -> tuple[CountsSettings, DataSettings, BacktestSettings]:
    """Checks the keywords of a forecast or a backtest, and sorts them by what they set."""
    content = plain(options)
    if "round" in content:
        content["round"] = str(content["round"])
    if isinstance(content.get("target"), str):
        content["target"] = [content["target"]]
    document = Document("the options given", content)

    def part(keys: Collection[str]) -> dict[str, Any]:
        return {key: value for key, value in document.content.items() if key in keys}

    settings = document.validate(CountsSettings, part(CountsSettings.model_fields))
    if not settings.roles.keys() & set(EVENTS):
        cause = "a forecast needs the column of cases, admissions or deaths."
        raise KermackError(cause, NAME_COLUMNS)
    find_disease(settings.disease)
    reading = document.validate(DataSettings, part(DataSettings.model_fields.keys() - {"deaths"}))
    backtest = document.validate(BacktestSettings, part(BacktestSettings.model_fields))
    return settings, reading, backtest

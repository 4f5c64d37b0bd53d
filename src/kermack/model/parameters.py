"""A model's parameters: fixed or estimated, and constant or changing over time."""

from dataclasses import dataclass
from typing import Literal

from kermack.errors import Place
from kermack.model.priors import Prior
from kermack.model.timeline import Moment

Value = float | Prior


@dataclass(frozen=True)
class Drift:
    """A time-varying parameter's random walk, on the log or logit scale.

    `sd` is per square root of a day.
    """

    sd: Value
    every: float
    scale: Literal["log", "logit"]
    linear: bool


@dataclass(frozen=True)
class Parameter:
    """A fixed, estimated or time-varying parameter.

    `value` holds from time 0, until a step replaces it or drift carries it away.

    One that follows a data `column` gets its value and steps when the data are read.
    """

    name: str
    value: Value
    place: Place
    steps: tuple[tuple[Moment, Value], ...] = ()
    drift: Drift | None = None
    column: str | None = None

    @property
    def varies(self) -> bool:
        return bool(self.steps) or self.drift is not None or self.column is not None

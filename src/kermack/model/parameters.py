"""A model's parameters: fixed or estimated, and constant or changing over time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

from kermack.errors import Place
from kermack.model.formulas.expressions import Expression, names_in
from kermack.model.pooling.conditional import ConditionalPrior
from kermack.model.priors import Prior
from kermack.model.timeline import Moment

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


@dataclass(frozen=True)
class FormulaValue:
    """A starting value, step or drift that is a formula of constant parameters."""

    formula: Expression
    text: str

    @property
    def parents(self) -> list[str]:
        return names_in(self.formula)

    def rewritten(self, rewrite: Callable[[Expression], Expression]) -> FormulaValue:
        return replace(self, formula=rewrite(self.formula))

    def __str__(self) -> str:
        return self.text


Value = float | Prior | ConditionalPrior | FormulaValue
Steps = tuple[tuple[Moment, Value], ...]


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

    One that follows a data `column` gets its value and steps when the data are read. If it is
    `linear`, it runs straight from each step to the next. A covariate that is `by_outbreak` gets
    its steps when outbreaks are joined. `weekdays` holds a weight for each day from Monday on, and
    the parameter is then the day's weight over the mean of the seven.
    """

    name: str
    value: Value
    place: Place
    steps: Steps = ()
    drift: Drift | None = None
    column: str | None = None
    linear: bool = False
    by_outbreak: bool = False
    weekdays: tuple[Value, ...] = ()
    source: str | None = None
    """Where a covariate from a file of its own came from, in words."""

    @property
    def varies(self) -> bool:
        follows = self.column is not None or self.source is not None
        return bool(self.steps or self.weekdays) or self.drift is not None or follows

    @property
    def values(self) -> list[Value]:
        """Every number, prior and formula that it is made of."""
        drift = [self.drift.sd] if self.drift else []
        return [self.value, *(value for _, value in self.steps), *drift, *self.weekdays]

    @property
    def parents(self) -> list[str]:
        """The parameters that its priors and formulas name."""
        named = (x for x in self.values if isinstance(x, ConditionalPrior | FormulaValue))
        return list(dict.fromkeys(key for value in named for key in value.parents))

    def with_values(self, change: Callable[[Value], Value]) -> Parameter:
        """A copy with `change` applied to each of `values`."""
        return replace(
            self,
            value=change(self.value),
            steps=tuple((moment, change(value)) for moment, value in self.steps),
            drift=self.drift and replace(self.drift, sd=change(self.drift.sd)),
            weekdays=tuple(map(change, self.weekdays)),
        )

    def rewritten(self, rewrite: Callable[[Expression], Expression]) -> Parameter:
        """A copy with `rewrite` applied to the formulas in its priors and values."""
        return self.with_values(
            lambda x: x.rewritten(rewrite) if isinstance(x, ConditionalPrior | FormulaValue) else x
        )

"""Rows whose reports are still coming in, and how a likelihood allows for their uncertainty."""

from dataclasses import dataclass, fields, replace

import numpy as np

from kermack.model.formulas.expressions import TIME, Expression, apply, number
from kermack.model.observations import Observation


@dataclass(frozen=True)
class IncompleteRows:
    """The nowcast of a column's incomplete rows, which are at the positions `rows`."""

    rows: np.ndarray
    reported: np.ndarray
    medians: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    """The ends of each final value's 95% interval."""
    variances: np.ndarray
    """Of the final values, enlarged so that the rows can be taken as independent."""

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def among(self, kept: np.ndarray) -> "IncompleteRows":
        """Those that the mask `kept` selects, by their positions among the rows selected."""
        moved = replace(self, rows=np.cumsum(kept)[self.rows] - 1)
        return IncompleteRows(**{key: x[kept[self.rows]] for key, x in moved.arrays().items()})

    def effective_counts(self) -> tuple[np.ndarray, np.ndarray]:
        """Counts as precise as the nowcast, and the share of the final count that each stands for.

        Thinning a count m to a share w adds (1 - w) / (w m) to its relative variance, in each
        family of counts. If completeness is known, w is that and the count is the one reported.
        """
        size = self.medians + 0.5
        shares = size / (size + self.variances)
        # What a nowcast borrows from other rows is in the fit already, and must not count twice.
        counts = np.minimum(np.round(shares * self.medians), np.maximum(self.reported, 1))
        counts = np.where(self.variances > 0, counts, self.medians)
        return counts, np.divide(counts, self.medians, out=shares, where=counts > 0)


def thinned(observation: Observation, times: np.ndarray, shares: np.ndarray) -> Observation:
    """The distribution of a share of each row's count."""
    given = dict(zip(observation.family.arguments, observation.arguments, strict=True))
    share, scaled = _by_row(times, shares, 1.0), "p" if "p" in given else "mean"
    if "sd" in given:
        added = (1 - share) / share * apply("max", given["mean"], 0)
        given["sd"] = share * _with_variance(given["sd"], added)
    elif observation.distribution == "betabinomial":
        # The share then varies about as much, relative to its mean, as it did.
        given["k"] /= share
    given[scaled] *= share
    return replace(observation, arguments=tuple(given.values()))


def widened(
    observation: Observation, times: np.ndarray, variances: np.ndarray, values: np.ndarray
) -> Observation:
    """A normal or lognormal distribution with a further variance in each row's value."""
    centre, spread = observation.arguments
    if observation.distribution == "lognormal":
        variances = np.log1p(variances / np.where(values > 0, values, np.inf) ** 2)
    wider = _with_variance(spread, _by_row(times, variances, 0.0))
    return replace(observation, arguments=(centre, wider))


def _with_variance(sd: Expression, variance: Expression) -> Expression:
    """`sd` with `variance` added to its square. A negative one stays so, to be refused."""
    is_wider = apply("at_most", 0, sd) * apply("less", 0, variance)
    return apply("ifelse", is_wider, apply("sqrt", sd * sd + variance), sd)


def _by_row(times: np.ndarray, values: np.ndarray, usual: float) -> Expression:
    """A formula of time that has each row's value at that row's time."""
    formula = number(usual)
    for row in np.flatnonzero(np.diff(values, prepend=usual)):
        reached = apply("less", float(times[row]) - 1e-6, TIME)
        formula = apply("ifelse", reached, float(values[row]), formula)
    return formula

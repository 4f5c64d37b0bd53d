"""The log density of a column's rows: that of the value, or the probability of a censored one."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import gammaln

from kermack.errors import KermackError, Place
from kermack.inference.problem.problem import DataStream
from kermack.model.formulas.expressions import Expression, apply, evaluate, name, names_in
from kermack.model.space import ParameterSpace

Row = Mapping[str, Expression]
# With a smaller sd, a normal density at its mean exceeds 1, which no probability of a count can.
_NARROWEST_FOR_COUNTS = 0.39


def row_values(stream: DataStream) -> dict[str, np.ndarray]:
    """What the formulas need to know of each row, by label."""
    values = {"value": stream.values, "log factorial": gammaln(np.abs(stream.values) + 1)}
    if stream.censored.any():
        values["lower"], values["upper"] = stream.limits
    return values


def log_density(stream: DataStream, row: Row, arguments: Sequence[Expression]) -> Expression:
    """The formula of a row's log density. `row` has a formula for each label of `row_values`."""
    family = stream.observation.family
    exact = family.log_density(row["value"], row["log factorial"], *arguments)
    if "lower" not in row:
        return exact
    width = round((stream.upper - stream.lower).max())
    between = family.log_probability(row["lower"], row["upper"], width, *arguments)
    return apply("ifelse", apply("less", row["lower"], row["upper"]), between, exact)


def nearest_value(row: Row, expected: Expression) -> Expression:
    """The row's value, or of a censored row the possible value nearest to `expected`."""
    if "lower" not in row:
        return row["value"]
    return apply("min", apply("max", expected, row["lower"]), row["upper"])


def named(stream: DataStream) -> tuple[Row, dict[str, np.ndarray]]:
    """A row whose formulas are names, and the values of those names as [row, 1]."""
    values = row_values(stream)
    row = {key: name(f"{key} of the row") for key in values}
    return row, {row[key].value: x[:, None] for key, x in values.items()}


def log_densities(stream: DataStream, arguments: Sequence[np.ndarray]) -> np.ndarray:
    """The log densities as [row, run], from the family's arguments in that shape."""
    (row, known), keys = named(stream), stream.observation.family.arguments
    density = log_density(stream, row, list(map(name, keys)))
    return evaluate(density, known | dict(zip(keys, arguments, strict=True)))


def check_support(space: ParameterSpace, stream: DataStream, file: str) -> list[str]:
    """Refuses values that a lognormal cannot have, and warns of a normal too narrow for counts."""
    observation = stream.observation
    if observation.distribution == "lognormal":
        for at in np.flatnonzero(stream.upper <= 0)[:1]:
            raise KermackError(
                f"'{observation.column}' is {stream.text(at)} at "
                f"{space.timeline.label(stream.times[at])}, and lognormal values are above 0.",
                "If nothing was detected, give the limit of detection, as in lognormal(median, "
                "sigma, limit=50). If nothing was measured, empty the cell.",
                Place(file),
            )
    if observation.distribution != "normal":
        return []
    sd, model = observation.arguments[1], space.model
    people = [key for key in names_in(sd) if key in model.compartments or key in model.flows]
    # An sd that follows the model's counts is known only where there are none.
    rows = stream.values == 0 if people else np.ones(len(stream.times), dtype=bool)
    typical = space.inputs(space.from_normal(np.zeros((space.size, 1))))
    values = space.values_at(typical, stream.times) | dict.fromkeys(people, 0.0)
    sds = np.broadcast_to(evaluate(sd, values), (len(rows), 1))[:, 0]
    return too_narrow(stream, np.where(rows, sds, np.inf))


def too_narrow(stream: DataStream, sds: np.ndarray) -> list[str]:
    """A warning if a normal column holds counts, and some of the rows' `sds` are tiny."""
    column, exact = stream.observation.column, ~stream.censored
    are_counts = stream.lower.min() >= 0 and not np.any(stream.lower % 1)
    if not are_counts or not np.any(sds[exact] < _NARROWEST_FOR_COUNTS):
        return []
    return [
        f"'{column}' holds whole numbers, and the sd of its normal distribution falls below 0.4. "
        "The density there is no probability, and can make the log-likelihood far too high. "
        f"If these are counts, observe '{column}' with rounded_normal(mean, sd)."
    ]

"""Lowers stays and delays to compartments and flows."""

from collections.abc import Mapping

from kermack.errors import KermackError
from kermack.model.formulas import Expression
from kermack.model.model import Model
from kermack.model.stages import with_stages


def with_delays(
    model: Model,
    stages: Mapping[str, int],
    stays: Mapping[str, tuple[Expression, Expression]],
    *_: object,
) -> Model:
    for key in stays:
        cause = "a stay can have only a whole number of stages."
        raise KermackError(cause, "Write erlang(sigma, 3).", model.flows[key].place)
    return with_stages(model, stages)

"""Lowers stays and delays to compartments and flows, so that every method can run them.

`phase_type` has the mathematics, `waiting` chooses the number of stages, and `convolution` turns
`delayed(...)` into counters.
"""

from collections.abc import Mapping
from dataclasses import replace

from kermack.errors import Place
from kermack.model.delays.convolution import with_convolutions
from kermack.model.delays.ranges import Ranges
from kermack.model.delays.waiting import Sizer
from kermack.model.formulas.expressions import Expression
from kermack.model.model import Model
from kermack.model.stages import Stages, with_stages


def with_delays(
    model: Model,
    stages: Mapping[str, int],
    stays: Mapping[str, tuple[Expression, Expression]],
    measured: Mapping[Expression, Expression],
    places: Mapping[Expression, Place],
) -> Model:
    """The model with its stages, its stays and each `delayed(...)` written out.

    `stages` has the length of each Erlang chain and `stays` the mean and sd of each stay, in days,
    by the flow that ends it. `measured` is as for `Ranges`, and `places` locates each delay.
    """
    sizer = Sizer(Ranges(model, measured), [])
    model = with_convolutions(model, sizer, places)
    chains: dict[str, int | Stages] = dict(stages)
    chains |= {key: sizer.stages(*stay, model.flows[key].place) for key, stay in stays.items()}
    if sizer.warnings:
        model = replace(model, warnings=tuple(dict.fromkeys([*model.warnings, *sizer.warnings])))
    return with_stages(model, chains)

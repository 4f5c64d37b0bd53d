"""Tells when fitted values ask for a narrower stay or delay than its stages can give."""

import numpy as np

from kermack.model.delays.phase_type import shape_and_limit
from kermack.model.formulas.expressions import Expression, evaluate, names_in, walk
from kermack.model.space import ParameterSpace

_TOLERATED, _TIMES = 0.02, 20


def stage_warnings(space: ParameterSpace, inputs: np.ndarray) -> list[str]:
    """A warning for each stay or delay whose stages, chosen from its priors, limit these draws."""
    model, warnings, seen = space.model, [], set[Expression]()
    for flow in model.flows.values():
        if not (flow.source and model.compartments[flow.source].stage_rate):
            continue
        nodes = walk(flow.rate, known=seen)
        seen.update(nodes)
        for shape, limit in filter(None, map(shape_and_limit, nodes)):
            if not model.parameters.keys() >= (used := set(names_in(shape))) - {"t"}:
                continue
            values = space.values_at(inputs, np.linspace(0, space.end, _TIMES), only=used)
            if (beyond := np.mean(evaluate(shape, values) > limit)) > _TOLERATED:
                warnings.append(
                    f"{flow.place}: in {beyond:.0%} of the draws the sd is under {limit**-0.5:.0%} "
                    "of the mean. The stages were chosen from the priors and cannot follow that, "
                    "so the lower end of the sd's interval cannot be trusted. Give the sd a prior "
                    "that allows smaller values."
                )
    return list(dict.fromkeys(warnings))

"""Stages: a compartment becomes a chain of them, and its name stands for their sum."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from kermack.errors import KermackError
from kermack.model.formulas.expressions import (
    ONE,
    ZERO,
    Expression,
    name,
    rewriting,
    substitution,
    total,
)
from kermack.model.model import Compartment, Flow, Model, is_internal

# What the names of the counters and flows of a delay start with.
DELAY = "delay "


@dataclass(frozen=True)
class Stages:
    """The stages of a stay or a delay, which is entered at the first.

    `rates` has each stage's rates a day, to the position of a later stage or, under None, to the
    end. `fastest` is the highest rate at which a full stage is expected to be left.
    """

    rates: list[dict[int | None, Expression]]
    fastest: float


def with_stages(model: Model, stages: Mapping[str, int | Stages]) -> Model:
    """Splits compartments into stages (the linear chain trick).

    `stages` gives the length of an Erlang chain, or the stages of a stay, by the flow that ends it.
    """
    staged: dict[str | None, Flow] = {}
    for flow in [flow for key, flow in model.flows.items() if key in stages]:
        if (first := staged.setdefault(flow.source, flow)) is not flow:
            cause = f"'{flow.source}' already has stages, from '{first.name}'."
            remedy = f"Write this flow as a part of that one: share(20%, {first.name})."
            raise KermackError(cause, remedy, flow.place)
    for flow in staged.values():
        if stages[flow.name] != 1:
            model = _split(model, model.flows[flow.name], stages[flow.name])
    return model


def _split(model: Model, ending: Flow, stages: int | Stages) -> Model:
    whole = model.compartments[str(ending.source)]
    enders = [f for f in model.flows.values() if f.whole == ending.name]
    if isinstance(stages, int):
        mark, count, stage_rate = "_", stages, 0.0
    else:
        mark, count, stage_rate = "#", len(stages.rates), stages.fastest
    parts = {f"{mark}{i}": f"{whole.name}{mark}{i}" for i in range(1, count + 1)}
    first = parts[f"{mark}1"]
    # The suffixes of the copies of each flow that has some.
    copied: dict[str, list[str]] = {}
    if isinstance(stages, int):
        own = _erlang_flows(ending, enders, list(parts.values()))
    else:
        own = _stay_flows(ending, enders, list(parts.values()), stages)
        ends = [suffix for suffix, moves in zip(parts, stages.rates, strict=True) if None in moves]
        copied = {flow.name: ends for flow in enders}
    flows: list[Flow] = []
    for flow in model.flows.values():
        if flow.name in own:
            flows += own[flow.name]
        elif flow.source == whole.name or (not flow.moves_people and flow.of in copied):
            copied[flow.name] = list(parts) if flow.source else copied[flow.of]
            flows += [_for_stage(flow, suffix) for suffix in copied[flow.name]]
        else:
            flows.append(flow)
    flows = [replace(f, target=first) if f.target == whole.name else f for f in flows]
    taken = {*model.compartments, *model.flows, *model.parameters, *model.derived}
    known = {(flow.name, flow.place) for flow in model.flows.values()}
    for added in (*parts.values(), *(f.name for f in flows if (f.name, f.place) not in known)):
        if added in taken:
            cause = f"the stages of '{whole.name}' need the name '{added}', which is in use."
            raise KermackError(cause, f"Give '{added}' another name.", ending.place)
    entry = replace(whole, name=first, stage_rate=stage_rate)
    later = replace(entry, initial=ZERO, rest_of=None)
    chain = [entry if key == first else replace(later, name=key) for key in parts.values()]
    compartments = [x for c in model.compartments.values() for x in (chain if c is whole else [c])]
    sums = {whole.name: total(map(name, parts.values()))}
    sums |= {key: total(name(key + suffix) for suffix in own) for key, own in copied.items()}
    model = replace(
        model,
        compartments={compartment.name: compartment for compartment in compartments},
        flows={flow.name: flow for flow in flows},
        derived=sums | model.derived,
    )
    # A stay's length may depend on a compartment that was split before.
    return model.rewritten(substitution(model.derived)).rewritten(substitution(sums))


def _erlang_flows(ending: Flow, enders: list[Flow], parts: list[str]) -> dict[str, list[Flow]]:
    """What stands in place of each flow that ends an Erlang chain."""
    onward = len(parts) * total(flow.rate for flow in enders)
    flows = {f.name: [replace(f, source=parts[-1], rate=len(parts) * f.rate)] for f in enders}
    flows[enders[0].name][:0] = [
        _onward(ending, f"{ending.name}_{i}", parts[i - 1], parts[i], onward)
        for i in range(1, len(parts))
    ]
    return flows


def _stay_flows(
    ending: Flow, enders: list[Flow], parts: list[str], stages: Stages
) -> dict[str, list[Flow]]:
    """What stands in place of each flow that ends a stay."""
    flows: dict[str, list[Flow]] = {flow.name: [] for flow in enders}
    leaving = total(flow.rate for flow in enders)
    for i, moves in enumerate(stages.rates, 1):
        for to, rate in moves.items():
            if to is not None:
                key = f"{ending.name}#{i}>{to + 1}"
                flows[ending.name].append(_onward(ending, key, parts[i - 1], parts[to], rate))
                continue
            for flow in enders:
                share = flow.rate / leaving if len(enders) > 1 else ONE
                flows[flow.name].append(replace(_for_stage(flow, f"#{i}"), rate=share * rate))
    return flows


def _onward(ending: Flow, key: str, source: str, target: str, rate: Expression) -> Flow:
    return Flow(key, source, target, rate, ending.text, ending.place, ending.kind)


def _for_stage(flow: Flow, suffix: str) -> Flow:
    """The copy of an exit, or of a count of one, for one stage."""
    if flow.is_limited_by_source:
        cause = f"a total rate cannot leave '{flow.source}', which has stages."
        remedy = "Give a rate per person, or write the stages out as compartments."
        raise KermackError(cause, remedy, flow.place)
    source, of = (key and key + suffix for key in (flow.source, flow.of))
    return replace(flow, name=flow.name + suffix, source=source, of=of or "")


def written_name(key: str) -> str:
    """The name of the compartment or flow that an internal one is a part of, with any group."""
    if not is_internal(key):
        return key
    _, bracket, group = key.partition("[")
    return key.partition("#")[0] + bracket + group


def as_written(model: Model) -> Model:
    """The model without the stages of its stays and the counters of its delays.

    It shows the structure, and cannot be run: the total along a stay's flow is that flow's name.
    """
    if not any(map(is_internal, model.compartments)):
        return model
    compartments: dict[str, Compartment] = {}
    for key, compartment in model.compartments.items():
        if not key.startswith(DELAY):
            compartments.setdefault(written_name(key), replace(compartment, name=written_name(key)))
    wholes = {model.derived[key]: name(key) for key in compartments if key in model.derived}
    named = rewriting(lambda node: wholes.get(node, node))
    onward = {key for key in model.flows if ">" in key.partition("[")[0]}
    stays, flows = set(map(written_name, onward)), dict[str, Flow]()
    for key, flow in model.flows.items():
        if not key.startswith(DELAY) and key not in onward:
            part = replace(flow.renamed(written_name), rate=named(flow.rate))
            if flow.is_per_person and written_name(flow.whole) in stays:
                part = replace(part, kind="total", rate=name(part.name))
            flows.setdefault(part.name, part)
    return replace(model, compartments=compartments, flows=flows)


def by_written_name(sizes: Mapping[str, Any]) -> dict[str, Any]:
    """The sizes of compartments, with each stay's stages added up and no counters of delays."""
    sums: dict[str, Any] = {}
    for key, size in sizes.items():
        if not key.startswith(DELAY):
            sums[written_name(key)] = sums.get(written_name(key), 0.0) + size
    return sums

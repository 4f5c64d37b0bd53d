"""Reads [flows]: arrows with a rate, a total, stages, or a share or count of another flow."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

from kermack.errors import suggest
from kermack.model.formulas import ZERO, Expression, apply, total
from kermack.model.formulas.expressions import names_in, rewrite, snapped
from kermack.model.formulas.groups import part_name
from kermack.model.formulas.parser import FormulaError, head_of, parse, parse_call
from kermack.model.language.arrows import ARROW, EVERY, Arrows
from kermack.model.language.document import Document, Keys
from kermack.model.model import Flow

MOST_STAGES = 100

Resolve = Callable[[Keys, Expression], Expression]
# The mean and the standard deviation of a stay, in days.
Stay = tuple[Expression, Expression]

_ARROW = re.compile(ARROW + ":")


def read_flows(
    document: Document, arrows: Arrows, resolve: Resolve, unit: float, events: Mapping[str, Flow]
) -> tuple[dict[str, Flow], dict[str, int], dict[str, Stay]]:
    """The flows with their rates per day, and the stages or the stay of those that state one.

    `resolve` checks the names in a rate and writes derived quantities out. The flows of `events`
    are put among the others.
    """
    flows: dict[str, Flow] = {}
    stages: dict[str, int] = {}
    stays: dict[str, Stay] = {}
    for key, text in document.content["flows"].items():
        keys, place = ("flows", key), document.place("flows", key)
        with document.reading(keys, str(text)):
            if (arrow := _ARROW.match(text) if isinstance(text, str) else None) is None:
                remedy = 'Write "source -> target: rate", as in "I -> R: gamma".'
                raise FormulaError("this is not a flow.", remedy)
            start, stated = arrow.end(), text[arrow.end() :].strip()
            flow = arrows.attach(Flow(key, None, None, ZERO, stated, place, "per_person"), arrow)
            flow = flow if flow.source else replace(flow, kind="inflow")
            if head_of(flow.text) == "erlang":
                rate, stages[key] = _read_erlang(flow, text, start)
                flow = replace(flow, rate=rate)
            elif head_of(flow.text) == "stay":
                mean, sd = _read_stay(flow, text, start)
                stays[key] = resolve(keys, mean) * unit, resolve(keys, sd) * unit
                flow = replace(flow, rate=1 / mean)
            else:
                flow = _with_rate(flow, text, start)
            arrows.check_ends(flow)
            _check_groups(flow, key in stages or key in stays)
        rate = _with_empty_groups(resolve(keys, flow.rate), arrows.compartments)
        flow = replace(flow, rate=rate if flow.of else rate / unit)
        is_shared = flow.source == EVERY and flow.has_total_rate
        flows[key] = arrows.in_proportion(flow) if is_shared else flow
    for key, flow in events.items():
        flows[key] = replace(flow, rate=_with_empty_groups(flow.rate, arrows.compartments))
    _check_shares(document, arrows, flows)
    return _counts_last(document, flows), stages, stays


def _with_rate(flow: Flow, text: str, start: int) -> Flow:
    head = head_of(flow.text)
    if head == "total":
        (rate,) = parse_call(text, start).bind("rate")
        return replace(flow, rate=rate, kind="total" if flow.source else "inflow")
    if head not in ("share", "count"):
        return replace(flow, rate=parse(text, start))
    fraction, whole = parse_call(text, start).bind("fraction", "of")
    if whole.operation != "name":
        cause = f"the second argument of {head} must name a flow."
        raise FormulaError(cause, f"Write {head}(2%, recovery).", start)
    kind = flow.kind if head == "share" else "count"
    return replace(flow, rate=fraction, kind=kind, of=whole.value)


def _read_erlang(flow: Flow, text: str, start: int) -> tuple[Expression, int]:
    rate, stages = parse_call(text, start).bind("rate", "stages")
    if flow.source is None:
        raise FormulaError("stages need a source to be stages of.", "Give the flow a source.")
    if stages.operation != "number" or stages.value not in range(1, MOST_STAGES + 1):
        cause = f"the stages must be a whole number from 1 to {MOST_STAGES}."
        raise FormulaError(cause, "Write erlang(sigma, 3).", start)
    return rate, int(stages.value)


def _read_stay(flow: Flow, text: str, start: int) -> list[Expression]:
    if flow.source is None:
        raise FormulaError("a stay needs a source to stay in.", "Give the flow a source.")
    return parse_call(text, start).bind("mean", "sd")


def _check_groups(flow: Flow, is_staged: bool) -> None:
    changes_group_only = flow.target is None and flow.target_groups
    if is_staged and (flow.source == EVERY or flow.source_groups or changes_group_only):
        cause = "stages belong to a whole compartment, so this flow must lead from one to another."
        raise FormulaError(cause, "Name plain compartments, and give the rate by group.")
    if not flow.moves_people and flow.target_groups:
        cause = "a count is kept for each group, so its counter cannot name one."
        raise FormulaError(cause, f"Write '-> {flow.target}', and name the group where it is used.")


def _counts_last(document: Document, flows: dict[str, Flow]) -> dict[str, Flow]:
    """Puts each count after the flow that it counts."""
    ordered = {key: flow for key, flow in flows.items() if flow.moves_people}
    for key, flow in flows.items():
        if not flow.moves_people and flow.of not in ordered:
            cause = f"'{flow.of}' is neither a flow nor an earlier count."
            raise document.error(("flows", key), cause, suggest(flow.of, ordered))
        ordered[key] = flow
    return ordered


def _check_shares(document: Document, arrows: Arrows, flows: dict[str, Flow]) -> None:
    wholes = {key: flow for key, flow in flows.items() if not flow.of and not flow.event}
    for key, share in flows.items():
        if not share.of or not share.moves_people:
            continue
        keys, whole = ("flows", key), wholes.get(share.of)
        if whole is None:
            cause = f"'{share.of}' is not a flow with a rate of its own."
            raise document.error(keys, cause, suggest(share.of, wholes))
        # Of a rate per person, a share may be taken in some compartments or groups alone.
        is_alike = whole.is_per_person or set(share.source_groups) == set(whole.source_groups)
        if not is_alike or share.source not in (whole.source, *arrows.sources(whole)):
            cause = f"a share of '{share.of}' must leave the same compartment as it does."
            start = part_name(whole.source or "", whole.source_groups)
            raise document.error(keys, cause, f"Start this flow with '{start} ->'.")
        if whole.source is None and set(share.target_groups) != set(whole.target_groups):
            cause = f"a share of '{share.of}' must enter the same group as it does."
            remedy = f"Write '-> {part_name(str(share.target), whole.target_groups)}'."
            raise document.error(keys, cause, remedy)
        if share.source == EVERY and not set(arrows.sources(share)) <= set(arrows.sources(whole)):
            cause = (
                f"a share of '{share.of}' cannot leave {whole.target}, since that flow does not."
            )
            raise document.error(keys, cause, "Write a share for each compartment.")


def divide_shares(arrows: Arrows, flows: dict[str, Flow]) -> dict[str, Flow]:
    """A share takes its part of another flow's rate, which keeps the remainder."""
    divided, fractions = dict(flows), dict[str, list[Expression]]()
    for key, share in flows.items():
        if share.of and share.moves_people:
            whole = flows[share.of]
            divided[key] = replace(share, rate=share.rate * whole.rate, kind=whole.kind)
            where = arrows.indicator(set(share.source_groups) - set(whole.source_groups))
            fractions.setdefault(share.of, []).append(share.rate * where)
    for key, taken in fractions.items():
        left = 1 - total(taken)
        # One share that is a plain name has no rounding to forgive, and a snap costs time.
        left = snapped(left, 1e-14) if len(taken) > 1 or taken[0].arguments else left
        divided[key] = replace(flows[key], rate=left * flows[key].rate)
    return divided


def _with_empty_groups(rate: Expression, compartments: Collection[str]) -> Expression:
    """Makes `I / n` count as 0, not as undefined, in a group with nobody in it."""

    def rule(node: Expression) -> Expression:
        if node.operation != "divide":
            return node
        people, size = node.arguments
        if size.operation == "number" and size.value != 0:
            return node
        counts_people = any(key in compartments for key in names_in(people))
        return apply("per", people, size) if counts_people else node

    return rewrite(rate, rule)


def counted_twice(flow: Flow) -> str | None:
    """A warning if the rate has its own source as a factor, the usual slip from ODE notation."""
    factors, seen = [flow.rate] * flow.is_per_person, set()
    while factors:
        factor = factors.pop()
        if factor in seen:
            continue
        seen.add(factor)
        if factor.operation == "multiply":
            factors.extend(factor.arguments)
        elif factor.operation in ("divide", "per"):
            factors.append(factor.arguments[0])
        elif factor.operation == "name" and factor.value == flow.source:
            return (
                f"{flow.place}: rates are per person in the source, so {flow.source} is counted "
                f"twice in '{flow.name}'. Remove {flow.source} from the rate unless you mean that."
            )
    return None

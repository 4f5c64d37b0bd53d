"""Reads [flows]: arrows with a rate, a total, stages, or a share or count of another flow."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

from kermack.errors import suggest
from kermack.model.formulas import ZERO, Expression, apply, total
from kermack.model.formulas.expressions import names_in, rewrite, snapped
from kermack.model.formulas.parser import FormulaError, head_of, parse, parse_call
from kermack.model.language.document import Document, Keys
from kermack.model.model import Compartment, Flow, FlowKind

MOST_STAGES = 100

Resolve = Callable[[Keys, Expression], Expression]
# The mean and the standard deviation of a stay, in days.
Stay = tuple[Expression, Expression]

_ARROW = re.compile(r"\s*(?P<source>\w*)\s*(?:->|→)\s*(?P<target>\w*)\s*:")


def read_flows(
    document: Document, compartments: Mapping[str, Compartment], resolve: Resolve, unit: float
) -> tuple[dict[str, Flow], dict[str, int], dict[str, Stay]]:
    """The flows with their rates per day, and the stages or the stay of those that state one.

    `resolve` checks the names in a rate and writes derived quantities out.
    """
    flows: dict[str, Flow] = {}
    stages: dict[str, int] = {}
    stays: dict[str, Stay] = {}
    for key, text in document.content["flows"].items():
        keys, place = ("flows", key), document.place("flows", key)
        with document.reading(keys, str(text)):
            source, target, start = _read_arrow(text, compartments)
            kind: FlowKind = "per_person" if source else "inflow"
            flow = Flow(key, source, target, ZERO, text[start:].strip(), place, kind)
            if head_of(flow.text) == "erlang":
                rate, stages[key] = _read_erlang(flow, text, start)
                flow = replace(flow, rate=rate)
            elif head_of(flow.text) == "stay":
                mean, sd = _read_stay(flow, text, start)
                stays[key] = resolve(keys, mean) * unit, resolve(keys, sd) * unit
                flow = replace(flow, rate=1 / mean)
            else:
                flow = _with_rate(flow, text, start)
            _check_counting(flow, compartments)
        rate = _with_empty_groups(resolve(keys, flow.rate), compartments)
        flows[key] = replace(flow, rate=rate if flow.of else rate / unit)
    return _counts_last(document, _divide_shares(document, flows)), stages, stays


def _read_arrow(text: object, compartments: Collection[str]) -> tuple[str | None, str | None, int]:
    arrow = _ARROW.match(text) if isinstance(text, str) else None
    if arrow is None:
        remedy = 'Write "source -> target: rate", as in "I -> R: gamma".'
        raise FormulaError("this is not a flow.", remedy)
    for end in ("source", "target"):
        if arrow[end] and arrow[end] not in compartments:
            remedy = f"{suggest(arrow[end], compartments)} Compartments are listed under [initial]."
            raise FormulaError(f"'{arrow[end]}' is not a compartment.", remedy, arrow.start(end))
    if arrow["source"] == arrow["target"]:
        raise FormulaError("the flow ends where it starts.", "Give it a different target.")
    return arrow["source"] or None, arrow["target"] or None, arrow.end()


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


def _check_counting(flow: Flow, compartments: Mapping[str, Compartment]) -> None:
    kinds = {compartments[end].is_counter for end in (flow.source, flow.target) if end}
    if len(kinds) == 2:
        remedy = 'To count those who pass along a flow, write "-> counter: count(100%, flow)".'
        raise FormulaError("people cannot move between the population and a counter.", remedy)
    if not flow.moves_people and (flow.source or kinds != {True}):
        remedy = 'List the counter under [counters], and write "-> counter: count(100%, flow)".'
        raise FormulaError("a count takes nobody away, and can only add to a counter.", remedy)


def _counts_last(document: Document, flows: dict[str, Flow]) -> dict[str, Flow]:
    """Puts each count after the flow that it counts."""
    ordered = {key: flow for key, flow in flows.items() if flow.moves_people}
    for key, flow in flows.items():
        if not flow.moves_people and flow.of not in ordered:
            cause = f"'{flow.of}' is neither a flow nor an earlier count."
            raise document.error(("flows", key), cause, suggest(flow.of, ordered))
        ordered[key] = flow
    return ordered


def _divide_shares(document: Document, flows: dict[str, Flow]) -> dict[str, Flow]:
    """A share takes its part of another flow's rate, which keeps the remainder."""
    divided = dict(flows)
    shares = {key: flow.of for key, flow in flows.items() if flow.of and flow.moves_people}
    wholes = {key: flow for key, flow in flows.items() if not flow.of}
    for key, whole in shares.items():
        if whole not in wholes:
            cause = f"'{whole}' is not a flow with a rate of its own."
            raise document.error(("flows", key), cause, suggest(whole, wholes))
        if flows[key].source != flows[whole].source:
            cause = f"a share of '{whole}' must leave the same compartment as it does."
            remedy = f"Start this flow with '{flows[whole].source or ''} ->'."
            raise document.error(("flows", key), cause, remedy)
        rate = flows[key].rate * flows[whole].rate
        divided[key] = replace(flows[key], rate=rate, kind=flows[whole].kind)
    for whole in set(shares.values()):
        taken = [flows[key].rate for key in shares if shares[key] == whole]
        left = 1 - total(taken)
        # One share that is a plain name has no rounding to forgive, and a snap costs time.
        left = snapped(left, 1e-14) if len(taken) > 1 or taken[0].arguments else left
        divided[whole] = replace(flows[whole], rate=left * flows[whole].rate)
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

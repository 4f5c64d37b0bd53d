"""Finds the deaths of a model: among its flows, or else in the columns that observe them."""

import re
from collections.abc import Iterable, Mapping

from kermack.model.formulas.expressions import Expression, apply, name, names_in, total
from kermack.model.infections import reachable
from kermack.model.language.document import Document
from kermack.model.model import Flow, Model

DEATHS = "deaths"
_DYING = re.compile(
    r"death|dead|dying|deceased|(?<!non)(?<!non[_ -])fatal|(?<![a-z])die[sd]?(?![a-z])",
    re.IGNORECASE,
)


def find_deaths(document: Document, model: Model) -> dict[str, Expression]:
    """The deaths as formulas of flows, by name.

    Several columns stay apart, as one may include another.
    """
    content, plain = document.content, model.unstratified or model
    labels = content.get("labels", {})
    flows = [plain.flows[key] for key in plain.of_people(plain.flows)]
    dying = [flow for flow in flows if _kills(plain, flow, labels)]
    of_people = [flow for flow in dying if flow.source in plain.people]
    # Counters may count again those who have died in the population.
    if last := _last_steps(plain, of_people or dying):
        return {DEATHS: sum_of(model, last)}
    named = [content.get(section, {}).get(DEATHS) for section in ("forecast", "data")]
    columns = {
        column: formula
        for column, observation in model.observations.items()
        if column in named or _DYING.search(f"{column} {labels.get(column, '')}")
        if (formula := _events(model, observation.mean)) is not None
    }
    return {DEATHS: next(iter(columns.values()))} if len(columns) == 1 else columns


def sum_of(model: Model, keys: Iterable[str]) -> Expression:
    """The sum of these flows or compartments, each over all its groups."""
    return total(model.derived.get(key, name(key)) for key in keys)


def _kills(model: Model, flow: Flow, labels: Mapping[str, str]) -> bool:
    """Whether a flow is a death, by its name or by that of a target which nobody leaves."""
    if flow.source == flow.target:
        return False
    if _DYING.search(flow.name):
        return True
    target = flow.target or ""
    # As the name of a counter, D as often stands for detected.
    is_dead = (target == "D" and target in model.people) or _DYING.match(labels.get(target, target))
    return bool(is_dead) and all(onward.target == target for onward in model.exits(target))


def _last_steps(model: Model, flows: list[Flow]) -> list[str]:
    """The flows that lead to no other of them, so that nobody is counted twice."""
    sources = {flow.source for flow in flows}

    def onward(key: str) -> list[str]:
        return [flow.target for flow in model.exits(key) if flow.target]

    return [f.name for f in flows if not (f.target and reachable([f.target], onward) & sources)]


def _events(model: Model, mean: Expression) -> Expression | None:
    """`mean` if it counts flows; its rise if it is a share of compartments that nobody leaves."""
    if not names_in(mean) & model.compartments.keys():
        return mean if model.flows_in(mean) else None
    if mean.operation == "name":
        entries = [name(key) for key, flow in model.flows.items() if flow.target == mean.value]
        return total(entries) if entries and not model.exits(mean.value) else None
    varying = [x for x in mean.arguments if not model.is_constant(x)]
    if mean.operation != "add" and (mean.operation != "multiply" or len(varying) > 1):
        return None
    rises = [rise for x in varying if (rise := _events(model, x)) is not None]
    if len(rises) < len(varying):
        return None
    if mean.operation == "add":
        return total(rises)
    return apply("multiply", *(rises[0] if x is varying[0] else x for x in mean.arguments))

"""What the model assumes about transmission when nothing is done, in plain sentences."""

from kermack.model.formulas.expressions import ONE, ZERO, Expression, names_in, walk
from kermack.model.infections import find_infections
from kermack.model.model import Model
from kermack.policy.fitted import level_name
from kermack.policy.origin import InitialConditions
from kermack.report import sections, words
from kermack.specification import Specification


def baseline_name(specification: Specification, initial: InitialConditions) -> str:
    """A name for doing nothing that says what the model then assumes of contacts."""
    stepping, drifting, is_timed = _changes(specification, initial)
    if specification.measures.fitted:
        return "No further measures" + "; people react" * bool(reaction(specification))
    if reaction(specification):
        return "No measures; people react"
    if stepping or is_timed:
        return "No measures; contacts change as stated"
    return "No measures; contacts vary as so far" if drifting else "No measures; contacts unchanged"


def _changes(
    specification: Specification, initial: InitialConditions
) -> tuple[list[str], list[str], bool]:
    """Transmission's parameters that step later, those that vary, and whether it follows time."""
    model = specification.model.unstratified or specification.model
    used = names_in(*(model.flows[key].rate for key in find_infections(model)))
    parameters = {key: x for key, x in model.parameters.items() if key in used}
    time = initial.timeline.time
    stepping = [
        key
        for key, parameter in parameters.items()
        if any(time(moment) > initial.origin for moment, _ in parameter.steps)
    ]
    drifting = [key for key, parameter in parameters.items() if parameter.drift is not None]
    return stepping, drifting, "t" in used


def baseline_assumption(
    specification: Specification, initial: InitialConditions, actions: str
) -> str:
    """What the model assumes without `actions`, such as measures or controls."""
    stepping, drifting, is_timed = _changes(specification, initial)
    actions = f"further {actions}" if specification.measures.fitted else actions
    stepping = [
        key for key in stepping if key not in map(level_name, specification.measures.fitted)
    ]
    sentences = [f"Without {actions}, the model runs on as the study states it."]
    if drifting:
        titles = _titles(specification, drifting)
        sentences.append(f"Transmission stays time-varying, through {titles}.")
    if stepping:
        sentences.append(f"It includes the later steps of {_titles(specification, stepping)}.")
    if is_timed:
        sentences.append("Transmission changes with time, as its formula says.")
    return " ".join(filter(None, [*sentences, reaction(specification)]))


def reaction(specification: Specification) -> str:
    """A sentence on behavioural feedback; empty unless the epidemic holds transmission back."""
    model = specification.model.unstratified or specification.model
    rates = (model.flows[key].rate for key in find_infections(model))
    damping = {key for rate in rates for key in _damping(model, rate)}
    if not damping:
        return ""
    return (
        f"In this model transmission reacts to {_titles(specification, sorted(damping))}, so the "
        "epidemic can slow by itself: this is not what would happen if contacts stayed as they are."
    )


def _damping(model: Model, rate: Expression) -> set[str]:
    """The compartments in a divisor, an exponent or a condition, apart from population sizes."""
    susceptible = {model.flows[key].source for key in find_infections(model)}
    found, seen, pending = set[str](), set[tuple[Expression, bool]](), [(rate, False)]
    while pending:
        node, damps = visit = pending.pop()
        if visit in seen or (_is_sum(node) and susceptible.intersection(names_in(node))):
            continue
        seen.add(visit)
        if damps and node.operation == "name" and node.value in model.compartments:
            found.add(node.value)
        if _is_chance(node):
            pending += [(x, damps) for x in _unsigned(node.arguments[1].arguments[0])]
        else:
            pending += [(x, damps or _falls_with(node, i)) for i, x in enumerate(node.arguments)]
    return found


def _falls_with(node: Expression, argument: int) -> bool:
    if node.operation == "power" and argument == 0:
        exponent = node.arguments[1]
        is_negative = exponent.operation == "number" and exponent.value < 0
        return is_negative or _unsigned(exponent) != [exponent]
    if node.operation in ("divide", "per", "subtract", "power"):
        return argument > 0
    return node.operation in ("exp", "less", "at_most")


def _is_sum(node: Expression) -> bool:
    operations = {part.operation for part in walk(node)}
    return all(x in ("add", "name", "number") or x[0] == "@" for x in operations)


def _is_chance(node: Expression) -> bool:
    """1 - exp(-x), which only turns a rate into a chance."""
    is_rest = node.operation == "subtract" and node.arguments[0] is ONE
    return is_rest and node.arguments[1].operation == "exp"


def _unsigned(node: Expression) -> list[Expression]:
    is_negated = node.operation == "subtract" and node.arguments[0] is ZERO
    return [node.arguments[1] if is_negated else node]


def _titles(specification: Specification, keys: list[str]) -> str:
    return words.listed([f"'{sections.title_of(specification, key)}'" for key in keys])

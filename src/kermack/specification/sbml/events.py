"""Finds when each event fires, and tells steps of parameters from its other changes."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from itertools import combinations, pairwise

from kermack.errors import KermackError
from kermack.model.formulas.expressions import (
    TIME,
    ZERO,
    Expression,
    evaluate,
    name,
    names_in,
    number,
    rewrite,
    substitute,
    walk,
)
from kermack.specification.sbml.formulas import polynomial
from kermack.specification.sbml.system import EquationSystem, TriggeredEvent

_TESTS = ("less", "at_most", "equal")
_AFTER_IMPORT = "Remove the event, and write it in the study"


@dataclass(frozen=True, order=True)
class Firing:
    """A time at which a trigger turns true: at `time` itself, or if `is_after` just after it.

    `stated` is what the trigger compares the time with, if it does so directly.
    """

    time: float
    is_after: bool
    stated: Expression | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Timetable:
    """The `steps` of parameters, and the new values of other variables with the events' names."""

    steps: dict[str, list[tuple[Firing, Expression]]]
    resets: list[tuple[Firing, str, dict[str, Expression]]]


def timetable(system: EquationSystem) -> Timetable:
    due = defaultdict[Firing, list[TriggeredEvent]](list)
    for event in system.events:
        firings = _firings(system, event)
        for firing in firings:
            # Events that only happen to coincide must not follow each other's parameters.
            if any(other == firing and other.stated is not firing.stated for other in due):
                firing = replace(firing, stated=None)
                due[firing] = due.pop(firing)
            due[firing].append(event)
        if not firings:
            system.notes.append(f"The event '{event.name}' never fires, and is left out.")
    stepped = _stepped(system)
    table, values = (
        Timetable({key: [] for key in stepped}, []),
        {k: system.initial[k] for k in stepped},
    )
    for firing in sorted(due):
        changes, before = _together(system, due[firing]), values | {"t": number(firing.time)}
        # A step acts from its time on, so an event at that time must be given the earlier value.
        stepping = {
            k
            for other in due
            if other.time == firing.time
            for e in due[other]
            for k in e.assignments
        }
        resets = {}
        for key, value in changes.items():
            written_out = system.without_rules(value)
            if key in stepped:
                values[key] = substitute(written_out, before)
                table.steps[key].append((firing, values[key]))
            elif stepping.intersection(stepped, names_in(written_out)):
                resets[key] = substitute(written_out, before)
            else:
                resets[key] = value
        if resets:
            table.resets.append((firing, due[firing][0].name, resets))
    return table


def _stepped(system: EquationSystem) -> list[str]:
    """The parameters that only events change, to values that do not depend on the state."""
    # Results at the time of a step do not yet show it, but a species must show an event at once.
    shown = names_in(*(system.without_rules(name(key)) for key in system.species))
    states = {*system.integrated, *system.species, *system.changing.intersection(shown)}
    assignments = [item for event in system.events for item in event.assignments.items()]
    uses = [(key, names_in(system.without_rules(value))) for key, value in assignments]
    while more := {key for key, used in uses if not states.isdisjoint(used)} - states:
        states |= more
    return [key for key in dict(assignments) if key not in states]


def _together(system: EquationSystem, events: list[TriggeredEvent]) -> dict[str, Expression]:
    """What events at one time do in all, as formulas of the state before the first."""

    def rank(event: TriggeredEvent) -> float | None:
        is_known = event.priority and not _changing_in(system, event.priority, with_time=True)
        return system.at_start(event.priority) if event.priority and is_known else None

    def reads(event: TriggeredEvent) -> list[str]:
        formulas = () if event.reads_at_trigger else event.assignments.values()
        return names_in(*map(system.without_rules, formulas))

    for a, b in combinations(events, 2):
        shared = [k for k, x in a.assignments.items() if b.assignments.get(k, x) is not x]
        shared += [
            k for one, other in ((a, b), (b, a)) for k in reads(one) if k in other.assignments
        ]
        if shared and (rank(a) == rank(b) or None in (rank(a), rank(b))):
            cause = (
                f"the events '{a.name}' and '{b.name}' fire together, and their order matters "
                f"to '{shared[0]}'."
            )
            raise KermackError(cause, "Give them different constant priorities.", b.place)
    changes: dict[str, Expression] = {}
    for event in sorted(events, key=lambda event: -(rank(event) or 0)):
        is_direct = changes.keys().isdisjoint(reads(event))
        changes |= {
            key: x if is_direct else substitute(system.without_rules(x), changes)
            for key, x in event.assignments.items()
        }
    return changes


def _changing_in(system: EquationSystem, formula: Expression, with_time: bool = False) -> list[str]:
    changing = system.changing | ({"t"} if with_time else set())
    return [key for key in names_in(system.without_rules(formula)) if key in changing]


def _firings(system: EquationSystem, event: TriggeredEvent) -> list[Firing]:
    if changing := _changing_in(system, event.trigger):
        cause = (
            f"the event '{event.name}' is state-triggered: it depends on '{changing[0]}', and "
            "only events at known times can be imported."
        )
        remedy = f"{_AFTER_IMPORT} under [events] with its times, or as a measure with a trigger."
        raise KermackError(cause, remedy, event.place)
    trigger = system.without_rules(event.trigger)
    tests = [x for x in walk(trigger) if x.operation in _TESTS and "t" in names_in(x)]
    lines = {x: line for x in tests if (line := _line(system, x))}
    values = {key: system.start_of(key) for key in names_in(trigger) if key != "t"}

    def holds(time: float) -> bool:
        def decided(node: Expression) -> Expression:
            if node not in lines:
                return node
            root, slope = lines[node]
            gap = number(slope * (time - root))
            return number(evaluate(Expression(node.operation, (gap, ZERO)), {}))

        formula = rewrite(trigger, decided)
        if "t" in names_in(formula):
            cause = (
                f"the trigger of the event '{event.name}' does not compare the time with constants."
            )
            raise KermackError(cause, f"{_AFTER_IMPORT} under [events], with `every`.", event.place)
        return bool(evaluate(formula, values))

    stated: dict[float, Expression | None] = {0.0: None}
    for test, (root, _) in lines.items():
        if 0 <= root < math.inf:
            others = [x for x in test.arguments if x is not TIME]
            stated[root] = others[0] if len(others) == 1 and "t" not in names_in(*others) else None
    firings, was_true = [], event.was_true
    for time, following in pairwise([*sorted(stated), 2 * max(stated) + 1]):
        for is_after, is_true in enumerate((holds(time), holds((time + following) / 2))):
            if is_true and not was_true:
                firings.append(Firing(time, bool(is_after), stated[time]))
            was_true = is_true
    return firings


def _line(system: EquationSystem, test: Expression) -> tuple[float, float] | None:
    """The root and the slope of a test's left side less its right, if that is linear in time."""
    gap = test.arguments[0] - test.arguments[1]
    slope = 0.0
    for factors, coefficient in polynomial(gap).items():
        others = factors - {(name("t"), 1)}
        if "t" in names_in(*(x for x, _ in others)):
            return None
        if others != factors:
            powers = (Expression("power", (x, number(n))) for x, n in others)
            slope += coefficient * math.prod(map(system.at_start, powers))
    return (-system.at_start(gap) / slope + 0.0, slope) if slope else None

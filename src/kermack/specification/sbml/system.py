"""The equations of an SBML model, in the names that the study will use."""

from dataclasses import dataclass, field, replace

from kermack.errors import Place
from kermack.model.formulas.expressions import (
    Expression,
    evaluate,
    names_in,
    substitute,
    substitution,
)


@dataclass(frozen=True)
class Reaction:
    """A reaction or a rate rule. Each variable changes by its number times its scale times `law`.

    The scale turns an amount into a concentration, and holds any conversion factor.
    """

    name: str
    label: str
    law: Expression
    changes: dict[tuple[str, Expression], float]
    is_rule: bool = False


@dataclass(frozen=True)
class TriggeredEvent:
    """An event as the file states it. `was_true` is the value of its trigger before time 0."""

    name: str
    trigger: Expression
    was_true: bool
    assignments: dict[str, Expression]
    reads_at_trigger: bool
    priority: Expression | None
    place: Place


@dataclass
class EquationSystem:
    """Every quantity is in `rules`, or else has its value at time 0 in `initial`.

    The formulas of `initial` name only quantities that never change.
    """

    file: str
    heading: dict[str, str] = field(default_factory=dict)
    species: list[str] = field(default_factory=list)
    initial: dict[str, Expression] = field(default_factory=dict)
    rules: dict[str, Expression] = field(default_factory=dict)
    reactions: list[Reaction] = field(default_factory=list)
    events: list[TriggeredEvent] = field(default_factory=list)
    labels: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    _starts: dict[str, float] = field(default_factory=lambda: {"t": 0.0})

    @property
    def integrated(self) -> list[str]:
        """What reactions and rate rules change."""
        changed = {key for reaction in self.reactions for key, _ in reaction.changes}
        return [key for key in self.initial if key in changed]

    @property
    def changing(self) -> set[str]:
        return {*self.integrated, *(key for event in self.events for key in event.assignments)}

    def substitute(self, constants: dict[str, Expression]) -> None:
        """Writes these constants out wherever they are used."""
        put = substitution(constants)
        self.initial = {key: put(x) for key, x in self.initial.items() if key not in constants}
        self.rules = {key: put(x) for key, x in self.rules.items()}
        for i, reaction in enumerate(self.reactions):
            changes = {(key, put(scale)): n for (key, scale), n in reaction.changes.items()}
            self.reactions[i] = replace(reaction, law=put(reaction.law), changes=changes)
        for i, event in enumerate(self.events):
            self.events[i] = replace(
                event,
                trigger=put(event.trigger),
                assignments={key: put(x) for key, x in event.assignments.items()},
                priority=event.priority and put(event.priority),
            )

    def without_rules(self, formula: Expression) -> Expression:
        while not self.rules.keys().isdisjoint(names_in(formula)):
            formula = substitute(formula, self.rules)
        return formula

    def at_start(self, formula: Expression) -> float:
        return float(evaluate(formula, {key: self.start_of(key) for key in names_in(formula)}))

    def start_of(self, key: str) -> float:
        if key not in self._starts:
            self._starts[key] = self.at_start(self.rules.get(key) or self.initial[key])
        return self._starts[key]


def unused_name(wanted: str, taken: set[str]) -> str:
    """`wanted`, with a number if need be. It is added to `taken`."""
    found, count = wanted, 1
    while found in taken:
        count += 1
        found = f"{wanted}_{count}"
    taken.add(found)
    return found

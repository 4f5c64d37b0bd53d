"""Rewrites a formula of the whole model as it reads for one group, or for a sum of groups."""

from collections.abc import Callable, Container, Sequence

from kermack.model.formulas.expressions import ZERO, Expression, apply, name, walk
from kermack.model.formulas.groups import EVERYONE, Cell, Strata, moved
from kermack.model.formulas.markers import MET, axis_of, labels_of
from kermack.model.formulas.parser import FormulaError
from kermack.model.model import Model

POPULATION = name("N")

# The number met by a person in a cell, given the number in each cell.
ContactSum = Callable[[Expression, Callable[[Cell], Expression], Cell], Expression]


class UnsettledError(FormulaError):
    """A value differs by group, and nothing says which group is meant."""


class Scopes:
    """Rewrites formulas for a group.

    A formula is read with two cells: `own` picks among values that are given by group, and `scope`
    says whose people are counted by a compartment, a flow or N.

    `share` is a cell's share of the population, and `absent` names the parts that flows lack.
    """

    def __init__(
        self,
        model: Model,
        strata: Strata,
        contact_sum: ContactSum,
        share: Callable[[Cell], Expression],
        absent: Container[str] = (),
    ) -> None:
        self._share, self._absent = share, absent
        self.strata, self._contact_sum, self._population = strata, contact_sum, model.population
        self._counts = {POPULATION, *map(name, (*model.compartments, *model.flows))}
        self._counting: dict[Expression, bool] = {}
        self._needs: dict[Expression, frozenset[int]] = {}
        self._read: dict[tuple[Expression, Cell, Cell], Expression] = {}

    def needs(self, root: Expression) -> frozenset[int]:
        """The axes along which `root` has values by group."""
        for node in walk(root, known=self._needs):
            inner = node.arguments
            self._counting[node] = node in self._counts or any(self._counting[x] for x in inner)
            needs = frozenset[int]().union(*(self._needs[x] for x in inner))
            if (axis := axis_of(node)) is not None:
                needs |= {axis}
            elif node.operation == MET:
                needs = frozenset(self.strata.axes.values())
            elif labels := labels_of(node):
                fixed = {self.strata.groups[k][0] for k in labels if k in self.strata.groups}
                needs = frozenset() if self._counting[node] else needs - fixed
                needs |= {self.strata.axes[k] for k in labels if k in self.strata.axes}
            self._needs[node] = needs
        return self._needs[root]

    def counts_people(self, node: Expression) -> bool:
        self.needs(node)
        return self._counting[node]

    def adds_up(self, root: Expression, axis: int) -> bool:
        """Whether `root` is a number of people, whose sum over the groups has a meaning."""
        powers: dict[Expression, float | None] = {}
        for node in walk(root):
            powers[node] = self._power(node, [powers[x] for x in node.arguments], axis)
        return powers[root] == 1

    def _power(self, node: Expression, inner: list[float | None], axis: int) -> float | None:
        """The power of a group's size with which `node` grows, if there is one."""
        operation, known = node.operation, [power for power in inner if power is not None]
        if not inner:
            return float(node in self._counts)
        groups, labels = self.strata.groups, labels_of(node)
        is_fixed = any(x == EVERYONE or groups.get(x, [None])[0] == axis for x in labels)
        if is_fixed or operation in (MET, "less", "at_most", "equal"):
            return 0
        if len(known) < len(inner):
            return None
        if operation == "multiply":
            return known[0] + known[1]
        if operation in ("divide", "per"):
            return known[0] - known[1]
        if operation in ("add", "subtract", "min", "max", "ifelse") or operation[0] == "@":
            terms = list(zip(node.arguments, known, strict=True))[operation == "ifelse" :]
            powers = {power for term, power in terms if term is not ZERO}
            return None if len(powers) > 1 else max(powers, default=0)
        return None if any(known) else 0

    def read(self, node: Expression, own: Cell, scope: Cell) -> Expression:
        needs = self.needs(node)
        own = tuple(index if axis in needs else None for axis, index in enumerate(own))
        scope = scope if self._counting[node] else self.strata.whole
        key = node, own, scope
        if key not in self._read:
            self._read[key] = self._rewritten(node, own, scope)
        return self._read[key]

    def _rewritten(self, node: Expression, own: Cell, scope: Cell) -> Expression:
        strata = self.strata
        if node is POPULATION:
            return self._population * self._share(scope)
        if node in self._counts and None not in scope:
            part = strata.named(node.value, scope)
            return ZERO if part in self._absent else name(part)
        if not node.arguments:
            return self._sum(node, own, scope, scope.index(None)) if node in self._counts else node
        unsettled = [axis for axis in sorted(self.needs(node)) if own[axis] is None]
        for axis in unsettled:
            if scope[axis] is None and self.adds_up(node, axis):
                return self._sum(node, own, scope, axis)
        if (by := axis_of(node)) is not None:
            return self.read(node.arguments[self._index(own, by)], own, scope)
        if labels := labels_of(node):
            return self._within(labels, node.arguments[0], own, scope)
        if node.operation == MET:
            cell = tuple(self._index(own, axis) for axis in range(len(own)))
            people = node.arguments[0]
            return self._contact_sum(people, lambda other: self.read(people, other, other), cell)
        return apply(node.operation, *(self.read(x, own, scope) for x in node.arguments))

    def _sum(self, node: Expression, own: Cell, scope: Cell, axis: int) -> Expression:
        indices = range(len(self.strata.dimensions[axis].labels))
        parts = [self.read(node, moved(own, axis, i), moved(scope, axis, i)) for i in indices]
        return balanced_sum(parts)

    def _within(self, labels: list[str], inner: Expression, own: Cell, scope: Cell) -> Expression:
        for label in labels:
            if label == EVERYONE:
                own = scope = self.strata.whole
                continue
            axis = self.strata.axes.get(label)
            axis, i = self.strata.groups[label] if axis is None else (axis, self._index(own, axis))
            own, scope = moved(own, axis, i), moved(scope, axis, i)
        return self.read(inner, scope if self._counting[inner] else own, scope)

    def _index(self, own: Cell, axis: int) -> int:
        index, dimension = own[axis], self.strata.dimensions[axis]
        if index is None:
            raise UnsettledError(
                f"this uses a value that differs by {dimension.name}, without saying whose.",
                f"Name the group, as in x[{dimension.labels[0]}], or multiply the value by a "
                "compartment or a flow, which sums it over the groups.",
            )
        return index


def balanced_sum(terms: Sequence[Expression]) -> Expression:
    """Sums in halves, so that the tree stays shallow enough to be sent to another process."""
    if len(terms) <= 1:
        return terms[0] if terms else ZERO
    middle = len(terms) // 2
    return balanced_sum(terms[:middle]) + balanced_sum(terms[middle:])

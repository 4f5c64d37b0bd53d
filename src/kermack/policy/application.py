"""Writes what measures do into a model's formulas, given how strongly each is in force."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from kermack.errors import KermackError
from kermack.model.formulas.expressions import ONE, ZERO, Expression, apply, name, total, walk
from kermack.model.formulas.groups import Cell
from kermack.model.formulas.markers import axis_of, by_group, within
from kermack.model.infections import find_infections
from kermack.model.language.build import Changes, build_unstratified
from kermack.model.language.document import Document
from kermack.model.model import Flow, Model, Parameter
from kermack.model.strata.expansion import with_strata
from kermack.policy.measures import Measure, Measures

_TINY = 1e-12
Applying = tuple[Measure, ...]
ValueOf = Callable[[Applying], Expression]


class MeasureWriter:
    """Applies the measures that have a `strength`, which is from 0 to 1.

    `daily` may put a name in place of a formula that holds for a day.
    """

    def __init__(
        self,
        measures: Measures,
        strength: Mapping[str, Expression],
        daily: Callable[[Expression], Expression] = lambda formula: formula,
    ) -> None:
        self.model, self.table = measures.effects.model, measures.table
        self.strata, self.strength, self.daily = self.model.strata, strength, daily
        self.measures = tuple(x for key, x in measures.declared.items() if key in strength)
        self.cutting = tuple(measure for measure in self.measures if measure.cuts)
        self._kept: dict[tuple[str, ...], Expression] = {}

    def write(
        self, document: Document, parameters: Mapping[str, Parameter], first: Changes
    ) -> tuple[Model, Expression]:
        """The model with further `parameters`, and the share of the usual contacts that is left.

        The measures act on what the changes in `first` leave.
        """
        changes = dict(first)
        for key in dict.fromkeys(key for m in self.measures for key in (*m.factors, *m.values)):
            changes[key] = partial(self._changed, key, first)
        plain, strata = build_unstratified(document, changes)
        self._check_totals(plain)
        flows, contacts, infections = dict(plain.flows), None, find_infections(plain)
        if self.cutting and not infections:
            cause = f"'{self.cutting[0].name}' cuts contacts, but no flow is an infection."
            remedy = "Name the parameter that it changes: multiply = { beta = 0.7 }."
            raise KermackError(cause, remedy, self.cutting[0].place)
        if strata is not None and strata.contact_axis is not None:
            contacts, factor = self._matrix(strata.contact_axis)
        else:
            left = self._by_group(self.cutting, self._table_factor)
            flows |= {key: replace(flows[key], rate=flows[key].rate * left) for key in infections}
            factor = self._mean(self._table_factor)
        flows |= {flow.name: flow for m in self.measures if m.moves for flow in [self._move(m)]}
        altered = replace(plain, flows=flows, parameters={**plain.parameters, **parameters})
        return altered if strata is None else with_strata(altered, strata, contacts), factor

    def _axes(self, measures: Applying, without: int | None) -> list[int]:
        return sorted({axis for measure in measures for axis in measure.groups} - {without})

    def _over(
        self, axes: Sequence[int], value: Callable[[Cell], Expression], cell: Cell
    ) -> Expression:
        if not axes or self.strata is None:
            return value(cell)
        parts = self.strata.cells(cell, axes[:1])
        return by_group(axes[0], (self._over(axes[1:], value, part) for part in parts))

    def _by_group(
        self, measures: Applying, value: ValueOf, without: int | None = None
    ) -> Expression:
        """`value` of the measures that apply, for each group that they tell apart."""
        whole = self.strata.whole if self.strata else ()
        return self._over(self._axes(measures, without), lambda c: value(_in(measures, c)), whole)

    def _mean(self, value: ValueOf, without: int | None = None) -> Expression:
        if self.strata is None or not (axes := self._axes(self.cutting, without)):
            return value(self.cutting)
        cells = self.strata.cells(axes=axes)
        return total(self.strata.share(cell) * value(_in(self.cutting, cell)) for cell in cells)

    def _changed(self, key: str, first: Changes, usual: Expression) -> Expression:
        usual = first[key](usual) if key in first else usual

        def value(measures: Applying) -> Expression:
            changed = usual
            for measure in measures:
                strength = self.strength[measure.name]
                if key in measure.values:
                    reached = self.daily(strength * measure.values[key])
                    changed = changed * self.daily(1 - strength) + reached
                if key in measure.factors:
                    changed *= self.daily(1 - strength + strength * measure.factors[key])
            return changed

        return self._by_group(tuple(m for m in self.measures if key in m.factors | m.values), value)

    def _check_totals(self, plain: Model) -> None:
        """Refuses a total that becomes one by group, as it would count once for each."""

        def axes(flow: Flow) -> set[int | None]:
            return {axis_of(node) for node in walk(flow.rate)}

        for key, flow in (self.model.unstratified or self.model).flows.items():
            if flow.has_total_rate and axes(flow) != axes(plain.flows[key]):
                raise KermackError(
                    f"a measure changes '{key}' for some groups, but it is one total for them all.",
                    "Give its parameter a value for each group.",
                    flow.place,
                )

    def kept(self, setting: str, measures: Sequence[Measure]) -> Expression:
        """The share of contacts left: the strongest cut counts, apart from those that multiply."""
        measures = [measure for measure in measures if setting in measure.cuts]
        key = (setting, *(measure.name for measure in measures))
        if key not in self._kept:
            cuts = {m.name: self.strength[m.name] * m.cuts[setting] for m in measures}

            def left(reaching: list[Measure], cut: Expression) -> Expression:
                if not reaching:
                    return 1 - cut
                first, *others = reaching
                missed = left(others, cut)
                reached = left(others, apply("max", cut, cuts[first.name]))
                return missed + (first.reach or ONE) * (reached - missed)

            overlapping = [measure for measure in measures if not measure.multiplies]
            for_all = (cuts[measure.name] for measure in overlapping if measure.reach is None)
            strongest = reduce(partial(apply, "max"), for_all, ZERO)
            share = left([measure for measure in overlapping if measure.reach], strongest)
            for measure in measures:
                if measure.multiplies:
                    share *= 1 - (measure.reach or ONE) * cuts[measure.name]
            self._kept[key] = self.daily(share)
        return self._kept[key]

    def _table_factor(self, measures: Applying) -> Expression:
        table, usual, left = self.table, ZERO, ZERO
        for setting, contacts in table.contacts.items():
            for row in np.flatnonzero(contacts):
                weight = table.weights[setting] * float(table.people[row] * contacts[row])
                usual += weight
                left += weight * self.kept(setting, [m for m in measures if row in m.rows])
        return self.daily(left / usual) if measures else ONE

    def _matrix(self, axis: int) -> tuple[list[list[Expression]], Expression]:
        assert self.strata is not None
        matrices = self.strata.dimensions[axis].contacts
        sizes = [self.strata.share(cell) for cell in self.strata.cells(axes=[axis])]
        groups, known = range(len(sizes)), dict[tuple[object, ...], Expression]()

        def entry(a: int, b: int, measures: Applying) -> Expression:
            # A cut on either side ends a contact, but keeping cases at home acts only on theirs.
            acting = [m for m in measures if {b, b if m.reach else a} & m.groups.get(axis, {b})]
            key = (a, b, *(measure.name for measure in acting))
            if key not in known:
                parts = [(float(matrix[a, b]), setting) for setting, matrix in matrices.items()]
                known[key] = self.daily(total(c * self.kept(s, acting) for c, s in parts if c))
            return known[key]

        def factor(measures: Applying) -> Expression:
            usual = sum(float(np.dot(sizes, matrix).sum()) for matrix in matrices.values())
            rows = (total(entry(a, b, measures) for b in groups) for a in groups)
            return self.daily(total(row * (n / usual) for row, n in zip(rows, sizes, strict=True)))

        contacts = [
            [self._by_group(self.cutting, partial(entry, a, b), axis) for b in groups]
            for a in groups
        ]
        return contacts, self._mean(factor, axis)

    def _move(self, measure: Measure) -> Flow:
        assert measure.moves is not None and measure.doses is not None
        source, target = measure.moves
        rate = doses = self.daily(self.strength[measure.name] * measure.doses)
        if (strata := self.strata) is not None and measure.groups:
            axes = sorted(measure.groups)

            def held(cell: Cell) -> Expression:
                labels = [strata.dimensions[axis].labels[cell[axis] or 0] for axis in axes]
                return apply("max", within(labels, name(source)), 0) + _TINY

            chosen = {cell: held(cell) for cell in strata.cells(axes=axes) if _in([measure], cell)}
            each = doses / total(chosen.values())
            shares = {cell: each * size for cell, size in chosen.items()}
            rate = self._over(axes, lambda cell: shares.get(cell, ZERO), strata.whole)
        key, text = f"moved by {measure.name}", str(measure.stated["doses"])
        return Flow(key, source, target, rate, text, measure.place, kind="total")


def _in(measures: Sequence[Measure], cell: Cell) -> Applying:
    """The measures that apply to some of `cell`."""
    return tuple(
        measure
        for measure in measures
        if all(cell[axis] is None or cell[axis] in named for axis, named in measure.groups.items())
    )

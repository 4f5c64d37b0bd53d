"""Who meets whom. Dimensions mix one after another, so the work grows with groups x rows."""

from collections.abc import Callable, Sequence

import numpy as np

from kermack.model.formulas.expressions import ONE, ZERO, Expression, number
from kermack.model.formulas.groups import Cell, Strata, moved
from kermack.model.strata.movement import Shares
from kermack.model.strata.scopes import balanced_sum

# The contacts of a person in a cell with each group along the axis that has contacts.
ContactRow = Callable[[Cell], Sequence[Expression]]


class Mixing:
    def __init__(self, strata: Strata, row: ContactRow | None, shares: Shares) -> None:
        self._shares = shares
        self._strata, self._row = strata, row or self._usual_row
        # Contacts come last, so that a measure in one region acts on the people who live there.
        self._order = sorted(strata.axes.values(), key=lambda axis: axis == strata.contact_axis)
        self._known: dict[tuple[Expression, int, Cell], Expression] = {}

    def met(self, key: Expression, people: Callable[[Cell], Expression], cell: Cell) -> Expression:
        """The contact-weighted sum of `people`: their number if all were like `cell`'s contacts."""

        def mixed(stage: int, cell: Cell) -> Expression:
            if (key, stage, cell) not in self._known:
                self._known[key, stage, cell] = compute(stage, cell)
            return self._known[key, stage, cell]

        def compute(stage: int, cell: Cell) -> Expression:
            if stage == 0:
                share = self._shares.of(cell)
                if share.operation != "number":
                    return people(cell) / share
                return people(cell) * (1 / share.value) if share.value else ZERO
            axis = self._order[stage - 1]
            mixing, anybody = self._strata.dimensions[axis].mixing, moved(cell, axis, None)
            if cell[axis] is None:
                weights = self._sizes(cell, axis, self._order[stage:])
            elif axis == self._strata.contact_axis:
                weights = list(self._row(cell))
            elif isinstance(mixing, np.ndarray):
                weights = list(map(number, mixing[cell[axis]]))
            elif mixing is None or mixing is ONE:
                return mixed(stage, anybody)
            elif mixing is ZERO:
                return mixed(stage - 1, cell)
            else:
                return (1 - mixing) * mixed(stage - 1, cell) + mixing * mixed(stage, anybody)
            pairs = [
                (weight, mixed(stage - 1, moved(cell, axis, index)))
                for index, weight in enumerate(weights)
                if weight is not ZERO
            ]
            return balanced_sum([weight * term for weight, term in pairs if term is not ZERO])

        at_random = not any(d.contacts or d.mixing is not None for d in self._strata.dimensions)
        if at_random and self._shares.change:
            whole = key, 0, self._strata.whole
            if whole not in self._known:
                self._known[whole] = balanced_sum(list(map(people, self._strata.cells())))
            return self._known[whole]
        return mixed(len(self._order), cell)

    def _usual_row(self, cell: Cell) -> list[Expression]:
        axis = self._strata.contact_axis
        assert axis is not None
        rows = [matrix[cell[axis]] for matrix in self._strata.dimensions[axis].contacts.values()]
        return list(map(number, np.sum(rows, axis=0)))

    def _sizes(self, cell: Cell, axis: int, unmixed: Sequence[int]) -> list[Expression]:
        """The shares of the groups along `axis`, among those whom `cell` has met so far."""
        strata = self._strata
        among = tuple(
            index if other in unmixed or strata.dimensions[other].mixing is not None else None
            for other, index in enumerate(cell)
        )
        parts = list(strata.cells(among, [axis]))
        if self._shares.change:
            return [self._shares.of(part) / self._shares.of(among) for part in parts]
        sizes = list(map(strata.share, parts))
        return [number(size and size / sum(sizes)) for size in sizes]

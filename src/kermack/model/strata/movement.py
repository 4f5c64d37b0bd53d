"""Movement between groups: where each part of a flow leads, and how large the groups then are."""

from collections.abc import Sequence

from kermack.errors import KermackError
from kermack.model.formulas import ONE, Expression, name, number
from kermack.model.formulas.groups import Cell, Strata, moved
from kermack.model.model import Flow, Model
from kermack.model.strata.scopes import balanced_sum

# Added to every group, as a share of the population, so that an empty one can be divided by.
_NEGLIGIBLE_SHARE = 1e-14


def routes(model: Model, strata: Strata) -> dict[str, dict[Cell, Cell]]:
    """For each flow, the cells in which it has a part, with the cell to which that part leads."""
    found: dict[str, dict[Cell, Cell]] = {}
    everywhere = {cell: cell for cell in strata.cells()}
    for key, flow in model.flows.items():
        if not flow.moves_people:
            found[key] = {cell: cell for cell in found[flow.of]}
        elif flow.source_groups or flow.target_groups:
            found[key] = _routes(flow, strata)
        else:
            found[key] = everywhere
        if not found[key]:
            cause = "this leads from no group to any other."
            raise KermackError(cause, "Name different groups at its two ends.", flow.place)
    for key, flow in model.flows.items():
        for cell in sorted(found[key].keys() - found[flow.whole].keys()):
            cause = f"there is no flow '{strata.named(flow.whole, cell)}' to take a share of."
            raise KermackError(cause, "Name a group that the other flow leaves.", flow.place)
    return found


def _routes(flow: Flow, strata: Strata) -> dict[Cell, Cell]:
    def entered(cell: Cell) -> Cell:
        for label in flow.target_groups:
            if label in strata.groups:
                cell = moved(cell, *strata.groups[label])
            else:
                axis = next(strata.axes[x] for x in flow.source_groups if x in strata.axes)
                cell = moved(cell, axis, (cell[axis] or 0) + 1)
        return cell

    cells, start = set(strata.cells()), strata.whole
    for label in flow.source_groups if flow.source else flow.target_groups:
        start = moved(start, *strata.groups[label]) if label in strata.groups else start
    pairs = ((cell, entered(cell)) for cell in strata.cells(start))
    return {a: b for a, b in pairs if b in cells and (a, flow.source) != (b, flow.target)}


def named_cell(strata: Strata, labels: Sequence[str], cell: Cell, within: Cell) -> Cell:
    """`within`, narrowed to the groups of `cell` along the dimensions that `labels` speak of."""
    for label in labels:
        axis = strata.axes[label] if label in strata.axes else strata.groups[label][0]
        within = moved(within, axis, cell[axis])
    return within


class Shares:
    """Each cell's share of the population: as it is stated, or as it is now if it can `change`."""

    def __init__(self, model: Model, strata: Strata, *, change: bool) -> None:
        self._model, self._strata, self.change = model, strata, change
        self._sizes: dict[Cell, Expression] = {}

    def of(self, cell: Cell) -> Expression:
        if not self.change:
            return number(self._strata.share(cell))
        whole = self._strata.whole
        # A group's people are kept in the divisor, so that they never pass for a cause of a flow.
        return ONE if cell == whole else 1 / (self._size(whole) / self._size(cell))

    def _size(self, cell: Cell) -> Expression:
        if cell not in self._sizes:
            strata, model = self._strata, self._model
            if None in cell:
                parts = list(map(self._size, strata.cells(cell, [cell.index(None)])))
            else:
                parts = [name(strata.named(key, cell)) for key in model.people]
                parts.append(model.population * _NEGLIGIBLE_SHARE)
            self._sizes[cell] = balanced_sum(parts)
        return self._sizes[cell]

"""Writes the instructions for events: the moves at an instant that every method shares."""

from collections.abc import Callable, Collection, Iterator

from kermack.engine import events
from kermack.engine.compiler.assembler import Assembler
from kermack.engine.dynamics import POISSON_TRIALS
from kermack.engine.kernels.layout import ProgramSection
from kermack.model.formulas import ZERO, Expression, apply, name
from kermack.model.model import Flow

_SECTION = ProgramSection.EVENT


class EventWriter:
    """Writes one event after another. `streams` numbers their random draws."""

    def __init__(
        self,
        assembler: Assembler,
        bind: Callable[[Expression], Expression],
        counted: Collection[str],
        streams: Iterator[int],
    ) -> None:
        self._assembler, self._bind, self._streams = assembler, bind, streams
        self._counted = set(counted)

    def write(self, event: str, flows: list[Flow], is_stochastic: bool) -> None:
        moved = self._drawn(event, flows) if is_stochastic else events.mean_moves(event, flows)
        counts = {key: name(key) + x for key, x in moved.items() if key in self._counted}
        after = events.state_after(flows, moved) | counts
        self._assembler.assign_together({k: self._bind(x) for k, x in after.items()}, _SECTION)

    def _drawn(self, event: str, flows: list[Flow]) -> dict[str, Expression]:
        """Whole people. Counts are rounded systematically, so that their parts keep their sum."""
        moved: dict[str, Expression] = {}
        reached, offset = ZERO, None
        for flow in flows:
            amount = events.amount(flow, event)
            if flow.event is None:
                self._assembler.settle(_SECTION)
                moved[flow.name] = self._binomial(flow, moved[flow.of], amount)
            elif flow.event.amount == "share":
                moved[flow.name] = self._binomial(flow, name(str(flow.source)), amount)
            elif flow.event.amount == "poisson":
                wanted = self._binomial(flow, POISSON_TRIALS, amount / POISSON_TRIALS)
                moved[flow.name] = events.available(flow, wanted)
            else:
                offset = offset or self._assembler.uniform(next(self._streams), _SECTION)
                exact = events.available(flow, amount)
                whole = apply("floor", exact)
                before, reached = reached, reached + (exact - whole)
                extra = apply("floor", reached + offset) - apply("floor", before + offset)
                moved[flow.name] = whole + extra
        self._assembler.settle(_SECTION)
        return moved

    def _binomial(self, flow: Flow, trials: Expression, chance: Expression) -> Expression:
        key, stream = f"along {flow.name}", next(self._streams)
        self._assembler.draw(key, self._bind(trials), self._bind(chance), stream, _SECTION)
        return name(key)

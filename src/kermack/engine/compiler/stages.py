"""Writes the part of a fixed step that takes people through the stages of stays and delays.

If each stage took at least a step, a chain would be too slow and its spread too small. Here some
of those who arrive in a stage leave it in the same step, with the chances of the trapezoidal rule,
which give the stage its exact mean and variance. That needs a stage of at least half a step, so a
chain of shorter ones takes several passes.
"""

import math
from collections.abc import Callable, Mapping, Sequence

from kermack.engine.dynamics import STEP_LENGTH
from kermack.model.formulas import ZERO, Expression, apply, name, number, total
from kermack.model.model import Flow, Model

_MOST_PASSES = 50
# The streams of random numbers of each further draw lie this far beyond the flow's own.
_STREAM_STRIDE = 2**24

# The name to draw into, the trials, the probability, and the stream of random numbers.
Draw = tuple[Expression, Expression, Expression, int]


def leaves_stage(model: Model, flow: Flow) -> bool:
    return flow.is_per_person and model.compartments[str(flow.source)].stage_rate > 0


class StageWriter:
    """Draws the flows out of stages, and the counts, each after those that it depends on.

    `moved` holds the number along every other flow, and gets these too. `draw` writes draws.
    """

    def __init__(
        self,
        model: Model,
        dt: float,
        moved: dict[str, Expression],
        streams: Mapping[str, int],
        draw: Callable[[Sequence[Draw]], None],
    ) -> None:
        self._model, self._dt, self._moved = model, dt, moved
        self._streams, self._draw = streams, draw
        self._waiting: dict[str, list[str]] = {}
        for key, compartment in model.compartments.items():
            if compartment.stage_rate:
                self._waiting.setdefault(key.partition("#")[0], []).append(key)

    def write(self) -> None:
        for flow in self._model.flows.values():
            self._settle(flow)

    def _settle(self, flow: Flow) -> None:
        """Draws the number along `flow`, unless that closes a ring of chains."""
        model, moved = self._model, self._moved
        if flow.name in moved:
            return
        if not flow.moves_people:
            self._settle(model.flows[flow.of])
            if flow.of in moved and flow.name not in moved:
                moved[flow.name] = count = name(f"along {flow.name}")
                self._draw([(count, moved[flow.of], flow.rate, self._streams[flow.name])])
        elif leaves_stage(model, flow):
            stages = self._waiting.pop(str(flow.source).partition("#")[0], [])
            for entry in (entry for stage in stages for entry in model.entries(stage)):
                self._settle(entry)
            if stages:
                self._write_chain(stages)

    def _write_chain(self, stages: list[str]) -> None:
        model, moved = self._model, self._moved
        fastest = max(model.compartments[key].stage_rate for key in stages)
        passes = min(max(math.ceil(fastest * self._dt / 2 - 1e-9), 1), _MOST_PASSES)
        entering = {k: total(moved.get(f.name, ZERO) for f in model.entries(k)) for k in stages}
        held = {key: name(key) for key in stages}
        for turn in range(passes):
            # Arrivals are spread evenly over the passes, which keeps the mean exact.
            arriving = dict(entering)
            for key in [key for key in stages if entering[key] is not ZERO and turn < passes - 1]:
                draw = self._draw_of(
                    model.exits(key)[0], turn, 3, entering[key], number(1 / (passes - turn))
                )
                self._draw([draw])
                arriving[key] = draw[0]
                entering[key] -= draw[0]
            for key in stages:
                exits = [flow for flow in model.exits(key) if flow.is_per_person]
                arrived = arriving.pop(key)
                counts = self._write_stage(exits, held[key], arrived, turn, passes)
                held[key] += arrived - total(counts)
                for flow, count in zip(exits, counts, strict=True):
                    moved[flow.name] = moved.get(flow.name, ZERO) + count
                    joined = arriving if flow.target in arriving else held
                    if flow.target in joined:
                        joined[flow.target] += count

    def _write_stage(
        self, exits: list[Flow], held: Expression, arrived: Expression, turn: int, passes: int
    ) -> list[Expression]:
        """Draws how many take each exit of a stage in one pass."""
        hazard = total(flow.rate for flow in exits) * (STEP_LENGTH / passes)
        passing = hazard / (2 + hazard)
        draws = [self._draw_of(exits[0], turn, 0, held, apply("min", 2 * passing, 1))]
        if arrived is not ZERO:
            # A stage that is too short even so keeps its mean.
            passing = apply("ifelse", apply("less", hazard, 2), passing, 1 - 1 / hazard)
            draws.append(self._draw_of(exits[0], turn, 1, arrived, passing))
        self._draw(draws)
        left, counts = total(draw[0] for draw in draws), []
        for i, flow in enumerate(exits[:-1]):
            share = apply("per", flow.rate, total(later.rate for later in exits[i:]))
            self._draw([draw := self._draw_of(flow, turn, 2, left, share)])
            counts.append(draw[0])
            left = left - draw[0]
        return [*counts, left]

    def _draw_of(
        self, flow: Flow, turn: int, kind: int, trials: Expression, chance: Expression
    ) -> Draw:
        """One of a flow's four kinds of draw in a pass, with a name and a stream of its own."""
        index = 4 * turn + kind
        stream = self._streams[flow.name] + index * _STREAM_STRIDE
        return name(f"draw {index} of {flow.name}"), trials, chance, stream

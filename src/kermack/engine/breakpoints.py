"""Breakpoints: the times at which a part of a rate that depends on time alone jumps or bends.

Interval arithmetic tells whether a span may hold one, so no window is too short to be found.
Those that all runs share are found here. The kernel finds those that differ from run to run.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache, partial, reduce

import numpy as np

from kermack.engine.dynamics import STEP_LENGTH
from kermack.engine.kernels.layout import INSIDE, JUMPS, MAY_JUMP
from kermack.errors import KermackError
from kermack.model.formulas import ZERO, Expression, apply, expressions, name, number
from kermack.model.formulas.bounds import bounds
from kermack.model.formulas.expressions import TIME, evaluate, names_in, substitution, walk
from kermack.model.model import Model

SPAN_START, SPAN_END = name("span start"), name("span end")
_PARTS, _SPANS_AT_ONCE = 8, 32_768
_MOST_SPANS, _MOST_SPANS_A_DAY = 200_000, 4


def switches(model: Model, corners: bool) -> tuple[Expression, ...]:
    """Formulas of time and parameters that are constant except at the model's breakpoints.

    With `corners`, they also change where `min`, `max` or `abs` bends.
    """
    return _switches(_rates(model), tuple(model.compartments), corners)


def uses_time(model: Model) -> bool:
    return bool(_parts_of_time(_rates(model), tuple(model.compartments)))


def _rates(model: Model) -> tuple[Expression, ...]:
    return tuple(flow.rate for flow in model.between_events.flows.values())


@lru_cache(maxsize=4)
def _parts_of_time(rates: tuple[Expression, ...], states: tuple[str, ...]) -> list[Expression]:
    """The parts of the rates that depend on time and not on the state.

    They are cached, because a large model takes long to search and is scheduled many times.
    """
    of_state, of_time = set(map(name, states)), {}
    for node in walk(*rates):
        if not of_state.isdisjoint(node.arguments):
            of_state.add(node)
        elif node is TIME or any(argument in of_time for argument in node.arguments):
            of_time[node] = True
    return list(of_time)


@lru_cache(maxsize=4)
def _switches(
    rates: tuple[Expression, ...], states: tuple[str, ...], corners: bool
) -> tuple[Expression, ...]:
    parts = _parts_of_time(rates, states)
    found = [node for node in parts if node.operation in ("less", "at_most", "equal", "floor")]
    if parts:
        # The branches of an ifelse may depend on the state though its test does not.
        tests = {node.arguments[0]: True for node in walk(*rates) if node.operation == "ifelse"}
        plain = [node for node in parts if node in tests and node not in found]
        found += [apply("equal", test, 0) for test in plain]
    for node in parts if corners else ():
        if node.operation in ("min", "max", "abs"):
            found.append(apply("less", *(*node.arguments, ZERO)[:2]))
    # A rate that is read in the middle of a step jumps when the rate itself does.
    return tuple(dict.fromkeys(map(substitution({STEP_LENGTH.value: ZERO}), found)))


def fixed_values(model: Model) -> dict[str, float]:
    """The parameters that are the same in every run and at every time."""
    steady = (p for p in model.parameters.values() if not p.varies)
    return {p.name: p.value for p in steady if isinstance(p.value, float)}


def is_known(switch: Expression, values: Iterable[str]) -> bool:
    return not set(names_in(switch)).difference(values, [TIME.value])


def span_test(switches: Iterable[Expression]) -> Expression:
    """JUMPS if a switch differs at the ends of a span, MAY_JUMP if one may inside it, or else 0."""
    first, last = (substitution({TIME.value: time}) for time in (SPAN_START, SPAN_END))
    tests = []
    for switch in switches:
        differs = apply("less", 0, apply("abs", last(switch) - first(switch)))
        may_differ = apply("less", *bounds(switch, SPAN_START, SPAN_END))
        tests.append(apply("ifelse", differs, JUMPS, MAY_JUMP * may_differ))
    return reduce(partial(apply, "max"), tests)


def breakpoints(
    switches: Iterable[Expression], values: Mapping[str, float], start: float, end: float
) -> np.ndarray:
    """The times from `start` to `end` at which a switch that `values` determine changes."""
    settle = substitution({key: number(value) for key, value in values.items()})
    known = dict.fromkeys(x for x in map(settle, switches) if is_known(x, ()))
    found = np.concatenate([np.empty(0), *(_changes(x, start, end) for x in known)])
    return found[(found >= start) & (found <= end)]


@lru_cache(maxsize=64)
def _changes(switch: Expression, start: float, end: float) -> np.ndarray:
    """The times at which a switch changes, found by subdividing the spans that may hold one."""
    if TIME in switch.arguments and all(not x.arguments for x in switch.arguments):
        compared = [x.value for x in switch.arguments if x is not TIME]
        if compared:
            return np.array(compared)
    test, most = span_test([switch]), _MOST_SPANS + _MOST_SPANS_A_DAY * (end - start)
    spans, width = np.array([[start], [end]]), end - start
    while True:
        chunks = np.split(spans, range(_SPANS_AT_ONCE, spans.shape[1], _SPANS_AT_ONCE), axis=1)
        found = np.concatenate([_tested(test, chunk) for chunk in chunks])
        if (found == JUMPS).sum() > most:
            raise too_many_breakpoints()
        # Bounds never settle a comparison of two sides that are equal throughout.
        is_last = width < max(0.01 * INSIDE, np.spacing(end))
        spans = spans[:, found >= (JUMPS if is_last or (found > 0).sum() > most else MAY_JUMP)]
        if is_last or not spans.size:
            return spans[1]
        grid, width = np.linspace(spans[0], spans[1], _PARTS + 1), width / _PARTS
        spans = np.array([grid[:-1].ravel(), grid[1:].ravel()])


def _tested(test: Expression, spans: np.ndarray) -> np.ndarray:
    found = evaluate(test, {SPAN_START.value: spans[0], SPAN_END.value: spans[1]})
    return np.broadcast_to(found, spans.shape[1])


def too_many_breakpoints() -> KermackError:
    return KermackError(
        "a rate jumps with t too often for the solver to stop at every jump.",
        "Remove floor or round from a quantity that changes fast, or replace a window that "
        "repeats many times a day by its average.",
    )


def reading_just_after() -> Callable[[Expression], Expression]:
    """Rewrites rates for a fixed step, so that `t > 5` holds for the step that starts at 5."""
    later = name("just after")
    delay, fill_in = substitution({TIME.value: later}), substitution({later.value: TIME + INSIDE})
    jumps = ("less", "at_most", "floor")
    mark = expressions.rewriting(lambda x: delay(x) if x.operation in jumps else x)
    return lambda root: fill_in(mark(root))

"""Solves stiff equations one run at a time with SciPy's LSODA, where the kernel has stalled."""

from functools import partial
from itertools import pairwise

import numpy as np

from kermack.engine import events
from kermack.engine.breakpoints import breakpoints, switches
from kermack.engine.dynamics import Dynamics, initial_state, net_changes
from kermack.engine.failures import StalledError, rate_checks
from kermack.engine.paths import Paths, recorded_names
from kermack.engine.schedule import stops
from kermack.jobs.executor import distribute
from kermack.model.formulas.expressions import ZERO, evaluate, evaluating
from kermack.model.space import ParameterSpace

MOST_STIFF_RUNS = 200
STEPS_BEFORE_STIFF = 300_000
_MOST_EVALUATIONS, _EVALUATIONS_A_STOP = 200_000, 200
_INSIDE = 1e-8


def stiff_paths(
    space: ParameterSpace,
    dynamics: Dynamics,
    inputs: np.ndarray,
    times: np.ndarray,
    stall: StalledError,
) -> Paths:
    """The trajectories from LSODA (Petzold 1983), one for each column of `inputs`."""
    solve = partial(solve_stiff, space, dynamics, times=times, stall=stall)
    recorded = list(distribute(solve, np.hsplit(inputs, inputs.shape[1]), 1))
    return Paths(space, inputs, times, np.stack(recorded, -1))


def solve_stiff(
    space: ParameterSpace,
    dynamics: Dynamics,
    inputs: np.ndarray,
    times: np.ndarray,
    stall: StalledError,
) -> np.ndarray:
    """Solves one run, as [time, compartment or flow]. Raises `stall` if this fails too."""
    from scipy.integrate import solve_ivp

    model, taken = space.model, 0
    fluxes = model.limited_fluxes
    formulas = evaluating(*net_changes(model, fluxes, lambda _: ZERO).values(), *fluxes.values())
    checks = rate_checks(model)
    rates = evaluating(*(check.value for check in checks))

    def values_at(time: float, state: np.ndarray) -> dict[str, float]:
        given = space.values_at(inputs, np.array([time]))
        sizes = zip(model.compartments, np.maximum(state, 0), strict=False)
        return {key: value.flat[0] for key, value in given.items()} | dict(sizes)

    def derivatives(time: float, state: np.ndarray, start: float, end: float) -> np.ndarray:
        nonlocal taken
        taken += 1
        # Just inside the segment, a rate that jumps at either end has the segment's own value.
        found = formulas(values_at(max(min(time, end - _INSIDE), start + _INSIDE), state))
        if taken > _MOST_EVALUATIONS or not np.isfinite(found).all():
            raise stall
        return np.array(found)

    def after_events(time: float, state: np.ndarray) -> np.ndarray:
        """The state, with the counts of flows so far, once the events at `time` have happened."""
        for event, flows in events.flows_by_event(model).items():
            at, factors = occurrences[event]
            for factor in factors[at == time]:
                values = values_at(time, state) | {events.due(event).value: factor}
                later = values_at(time + _INSIDE, state)
                values |= {
                    key: later[key] for key in events.stepped_parameters(model, space.curves)
                }
                for check in events.event_checks(event, flows):
                    if not 0 <= (value := float(evaluate(check.value, values))) < np.inf:
                        raise check.error(value, f"time {time:.4g}", values)
                moved, state = events.mean_moves(event, flows), state.copy()
                for key, size in events.state_after(flows, moved).items():
                    state[rows_of[key]] = evaluate(size, values)
                for key, people in moved.items():
                    state[rows_of[key]] += evaluate(people, values)
        return state

    occurrences = events.occurrences(space, None, times[-1])
    rows_of = {key: row for row, key in enumerate(recorded_names(model))}
    start_values = values_at(0, np.empty(0))
    sizes = [float(evaluate(x, start_values)) for x in initial_state(model, False).values()]
    state = after_events(0.0, np.array([*sizes, *np.zeros(len(fluxes))]))
    rows = np.tile(state, (len(times), 1))
    tolerance = max(dynamics.tolerance, 1e-10)
    accuracy = {"rtol": tolerance, "atol": tolerance * 1e-6 * min(sum(sizes) or 1, 1e3)}
    solve = partial(solve_ivp, derivatives, method="LSODA", dense_output=True, **accuracy)
    for start, end in pairwise(_stops(space, dynamics, inputs, times[-1])):
        taken = max(taken - _EVALUATIONS_A_STOP, 0)
        solved = solve((start, end), state, args=(start, end))
        if not solved.success:
            raise stall
        for time, passed in zip(solved.t[1:], solved.y.T[1:], strict=True):
            found = np.array(rates(values := values_at(time, passed)))
            for i in np.flatnonzero(~(found >= 0)):
                raise checks[i].error(found[i], f"time {time:.4g}", values)
        if (inside := (times > start) & (times <= end + 1e-9)).any():
            rows[inside] = solved.sol(times[inside]).T
        state = rows[np.abs(times - end) <= 1e-9] = after_events(end, solved.y[:, -1])
    rows[:, len(sizes) :] = np.diff(rows[:, len(sizes) :], axis=0, prepend=0)
    return np.maximum(rows, 0)


def _stops(space: ParameterSpace, dynamics: Dynamics, inputs: np.ndarray, end: float) -> np.ndarray:
    """The stop times that all runs share, and the breakpoints that this run's parameters set."""
    found, own = switches(space.model, corners=True), [np.array([end])]
    knots = np.concatenate([[0, end], *(curve.times for curve in space.curves.values())])
    for left, right in pairwise(np.unique(knots.clip(0, end)) if found else ()):
        given = space.values_at(inputs, np.array([0.5 * (left + right)]))
        values = {key: value.item() for key, value in given.items() if key != "t"}
        own.append(breakpoints(found, values, left, right))
    times, occurrences = np.sort(np.concatenate(own)), events.occurrences(space, None, end)
    return stops(space.model, space.curves, dynamics, 0.0, times, occurrences)

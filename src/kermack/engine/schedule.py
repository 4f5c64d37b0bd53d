"""Cuts time into segments at the stop times, and lists what to load into registers at each."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kermack.engine.breakpoints import breakpoints, fixed_values, switches, uses_time
from kermack.engine.dynamics import SEGMENT_END, STEP_LENGTH, Dynamics
from kermack.engine.events import Occurrences, due, from_now
from kermack.engine.kernels.layout import INSIDE, SLOTS, Schedule
from kermack.model.formulas.expressions import TIME, Expression, name
from kermack.model.model import Model
from kermack.model.space import Curve

# A register takes a row of the inputs (an int), or one value for all runs (a float).
Load = int | float
_DECIMALS = 9


@dataclass(frozen=True)
class Recording:
    """What to work out at each of `times`, where a flow's name counts since the time before.

    `time_inputs` are names with a given value at each time, such as the data. `accumulators` are
    names that start at 0 and are given new values at each time, in order, before the `outputs` are
    read. `monitors` are like accumulators, but are updated at the start and after every step.
    """

    times: np.ndarray
    outputs: tuple[Expression, ...]
    time_inputs: Mapping[str, np.ndarray] = field(default_factory=dict)
    accumulators: Mapping[str, Expression] = field(default_factory=dict)
    last_only: bool = False
    monitors: Mapping[str, Expression] = field(default_factory=dict)


def curve_names(key: str) -> tuple[str, str, str, str]:
    return f"{key} from", f"{key} to", f"{key} since", f"{key} length"


def names_loaded_from(
    rows: Collection[int], curves: Mapping[str, Curve], constants: Mapping[str, Load]
) -> set[Expression]:
    """The names whose registers are loaded from any of these rows of the inputs."""
    keys = [key for key, load in constants.items() if isinstance(load, int) and load in rows]
    for key, curve in curves.items():
        if any(curve.row + knot in rows for knot in range(len(curve.times))):
            keys += curve_names(key)[:2] if curve.linear else [key, from_now(key).value]
    return set(map(name, keys))


def curve_formula(key: str) -> Expression:
    """A parameter between two knots."""
    left, right, since, length = map(name, curve_names(key))
    slope = (right - left) / length
    return left + slope * (TIME - since)


def stops(
    model: Model,
    curves: Mapping[str, Curve],
    dynamics: Dynamics,
    start: float,
    times: np.ndarray,
    events: Occurrences | None = None,
) -> np.ndarray:
    """The stop times: every breakpoint, knot, event and recorded time, at which a step must end."""
    end = times[-1]
    parts = [np.array([start]), times, *(curve.times for curve in curves.values())]
    parts += [at for at, _ in (events or {}).values()]
    if found := switches(model, corners=dynamics.method == "ode"):
        jumps = breakpoints(found, fixed_values(model), start, float(end))
        # One that is already among the times must not be rounded to a second stop beside it.
        before, after = (np.searchsorted(times, jumps + x * INSIDE) for x in (-0.9, 0.9))
        parts.append(jumps[before == after])
    # With a stop every day, no step skips a smooth pulse, and none depends on what is recorded.
    if dynamics.has_fixed_steps or uses_time(model):
        spacing = max(dynamics.dt, 1.0) if dynamics.has_fixed_steps else 1.0
        parts.append(spacing * np.arange(np.ceil(start / spacing), end / spacing))
    merged = np.unique(np.round(np.concatenate(parts), _DECIMALS))
    return merged[(merged >= round(start, _DECIMALS)) & (merged <= np.round(end, _DECIMALS))]


def step_counts(lengths: np.ndarray, dt: float) -> np.ndarray:
    """The number of equal steps, no longer than dt, in each length.

    A dt such as 0.1429 is taken for the 1/7 that it means.
    """
    wanted = lengths / dt
    nearest = np.round(wanted)
    return np.where(np.abs(wanted - nearest) <= 1e-3 * wanted, nearest, np.ceil(wanted)).astype(int)


def build_schedule(
    times: np.ndarray,
    dynamics: Dynamics,
    recording: Recording,
    curves: Mapping[str, Curve],
    constants: Mapping[str, Load],
    leaves: Mapping[Expression, int],
    events: Occurrences | None = None,
) -> Schedule:
    """The kernel's schedule for these stop times.

    `leaves` gives the register of each name and number that the program reads.
    """
    fixed = [(at, -1, leaf.value) for leaf, at in leaves.items() if leaf.operation == "number"]
    fixed += [
        (leaves[leaf], *((load, 0.0) if isinstance(load, int) else (-1, load)))
        for key, load in constants.items()
        if (leaf := name(key)) in leaves
    ]
    slots = [np.zeros(len(fixed), dtype=int)]
    loads = [np.array(fixed, dtype=float).reshape(-1, 3)]

    def add(leaf: Expression, at: np.ndarray, rows: Any = -1, values: Any = 0.0) -> None:
        if leaf in leaves:
            slots.append(at)
            loads.append(load := np.empty((len(at), 3)))
            load[:, 0], load[:, 1], load[:, 2] = leaves[leaf], rows, values

    # The first stop is loaded as the segment after it, since nothing leads up to it.
    ends = np.concatenate([times[1:2] if len(times) > 1 else times, times[1:]])
    smooth = np.arange(len(times)) > 1
    for key, curve in curves.items():
        pieces = curve.piece(ends)
        changes = _changes(pieces)
        left, at = pieces[changes], SLOTS * changes + 1
        if not curve.linear:
            add(name(key), at, rows=curve.row + left)
            smooth[changes] = False
            continue
        right = np.minimum(left + 1, len(curve.times) - 1)
        lengths = np.where(right > left, curve.times[right] - curve.times[left], 1.0)
        left_name, right_name, since, length = map(name, curve_names(key))
        add(left_name, at, rows=curve.row + left)
        add(right_name, at, rows=curve.row + right)
        add(since, at, values=curve.times[left])
        add(length, at, values=lengths)

    lengths = np.diff(times, prepend=times[0] - (ends[0] - times[0] or 1.0))
    steps = step_counts(lengths, dynamics.dt)
    changes = _changes(np.round(lengths / steps, 12))
    add(STEP_LENGTH, SLOTS * changes + 1, values=(lengths / steps)[changes])

    add(SEGMENT_END, SLOTS * np.arange(len(times)) + 1, values=times)

    has_events, factors = _due_at(times, events or {})
    if (eventful := np.flatnonzero(has_events)).size:
        smooth[1:] &= ~has_events[:-1]
        for key, values in factors.items():
            changes = eventful[_changes(values[eventful])]
            add(due(key), SLOTS * changes + 2, values=values[changes])
        for key, curve in curves.items():
            rows = curve.row + curve.piece(times[eventful] + 10 * INSIDE)
            add(from_now(key), SLOTS * eventful + 2, rows=rows)

    seen = np.searchsorted(times, np.round(recording.times, _DECIMALS))
    for key, values in recording.time_inputs.items():
        given = np.broadcast_to(values, seen.shape)
        changes = _changes(given)
        add(name(key), SLOTS * seen[changes] + 3, values=given[changes])
    observed, records = np.zeros(len(times), dtype=bool), np.full(len(times), -1)
    observed[seen] = True
    kept = seen[-1:] if recording.last_only else seen
    records[kept] = np.arange(len(kept))

    slot = np.concatenate(slots)
    order = np.argsort(slot, kind="stable")
    registers, rows, values = np.ascontiguousarray(np.concatenate(loads)[order].T)
    starts = np.searchsorted(slot[order], np.arange(SLOTS * len(times) + 2))
    loading = starts, registers.astype(int), rows.astype(int), values
    return Schedule(times, steps, smooth, has_events, observed, records, *loading)


def _due_at(times: np.ndarray, events: Occurrences) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Whether any event happens at each stop time, and each event's multiplier there."""
    has_events, factors = np.zeros(len(times), dtype=bool), {}
    for key, (at, values) in events.items():
        stop, factors[key] = np.searchsorted(times, at), np.zeros(len(times))
        has_events[stop], factors[key][stop] = True, values
    return has_events, factors


def _changes(values: np.ndarray) -> np.ndarray:
    return np.flatnonzero(values != np.concatenate([[np.nan], values[:-1]]))

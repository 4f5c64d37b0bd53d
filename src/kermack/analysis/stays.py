"""The mean stay in each compartment, which shows a slip in the units of a rate."""

from collections import defaultdict
from collections.abc import Collection, Mapping

import numpy as np

from kermack.analysis.infection_structure import unstratified
from kermack.model.formulas.expressions import evaluate, names_in
from kermack.model.model import Model, is_internal
from kermack.model.stages import written_name

_LONGEST_IN_SPANS = 20


def mean_stays(model: Model, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Days by compartment and run, where each person leaves at a rate that parameters alone set.

    Stages are added up, and groups are averaged.
    """
    by_group: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    reached: dict[str, np.ndarray] = {}
    for key in model.people:
        exits = model.exits(key)
        known = all(f.is_per_person and values.keys() >= set(names_in(f.rate)) for f in exits)
        if not exits or not known:
            continue
        rates = {flow: np.asarray(evaluate(flow.rate, values), float) for flow in exits}
        if not np.all((leaving := np.asarray(sum(rates.values()))) > 0):
            continue
        whole, share = _whole(model, key), reached.get(key, 1.0)
        for flow, rate in rates.items():
            if flow.target and flow.target != key and _whole(model, flow.target) == whole:
                reached[flow.target] = share * rate / leaving
        groups = by_group[unstratified(whole)]
        groups[whole] = groups.get(whole, 0.0) + share / leaving
    return {
        key: np.atleast_1d(np.mean(np.broadcast_arrays(*groups.values()), axis=0))
        for key, groups in by_group.items()
    }


def _whole(model: Model, key: str) -> str:
    """The compartment of which this is a stage, or else itself."""
    if is_internal(key):
        return written_name(key)
    stem, bracket, group = key.partition("[")
    for whole in (stem.rpartition("_")[0] + bracket + group, key.rpartition("_")[0]):
        if whole in model.derived and key in names_in(model.derived[whole]):
            return whole
    return key


def stay_warnings(
    stays: Mapping[str, np.ndarray], infected: Collection[str], interval: float, span: float
) -> list[str]:
    """For stays that rows `interval` days apart, over `span` days, make absurd."""
    carriers = {unstratified(written_name(key)) for key in infected}
    carriers |= {key.rpartition("_")[0] for key in carriers - stays.keys()}
    days = {key: float(np.median(draws)) for key, draws in stays.items()}
    short = [key for key, stay in days.items() if stay < min(interval / 3, 0.5)]
    long = [key for key in days if key in carriers and days[key] > _LONGEST_IN_SPANS * span]
    remedy = 'A rate is 1 divided by the stay, in the study\'s time_unit: for 7 days, write "1/7".'
    return [
        f"People stay {' and '.join(f'{duration(days[key])} in {key}' for key in keys)} on "
        f"average, but {reason}. {remedy}"
        for keys, reason in (
            (short, f"the rows are {duration(interval)} apart"),
            (long, f"the data cover {duration(span)}"),
        )
        if keys
    ]


def duration(days: float) -> str:
    """In the unit that a reader would use."""
    units = (("years", 365.25, 730), ("days", 1, 1), ("hours", 1 / 24, 1 / 24))
    unit, length = next(((u, n) for u, n, least in units if days >= least), ("minutes", 1 / 1440))
    count = days / length
    shown = f"{count:,.0f}" if count >= 10 else f"{count:.2g}"
    return f"{shown} {unit[:-1] if shown == '1' else unit}"

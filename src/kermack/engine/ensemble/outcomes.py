"""What becomes of each run: its peak, its final size and whether the infection dies out."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kermack.engine.paths import Paths
from kermack.model.formulas.expressions import TIME, Expression, apply, evaluate, name, total
from kermack.model.stages import as_written

# An outbreak that has died out is minor if it infected under this share of the population.
MINOR_OUTBREAK = 0.05
_MOST_FINAL_VALUES = 50
_NORMAL_95 = 1.959964


@dataclass(frozen=True)
class Infection:
    """The compartments whose people are infected, and the flows that infect."""

    compartments: tuple[str, ...]
    flows: tuple[str, ...]

    @property
    def prevalence(self) -> Expression:
        return total(map(name, self.compartments))

    @property
    def incidence(self) -> Expression:
        return total(map(name, self.flows))

    @property
    def monitors(self) -> dict[str, Expression]:
        """The peak and its time, followed through every step and not only those recorded."""
        peak, time = name("highest so far"), name("time of the highest")
        higher = apply("less", peak, self.prevalence)
        return {
            time.value: apply("ifelse", higher, TIME, time),
            peak.value: apply("max", peak, self.prevalence),
        }


class OutcomeTracker:
    """Accumulates the peak and final size of each run, one chunk of time after another."""

    def __init__(self, infection: Infection | None, whole_people: bool) -> None:
        self._infection, self._whole_people = infection, whole_people
        self._peak = self._time = self._size = self._people = np.zeros(1)

    def add(self, paths: Paths, monitored: np.ndarray) -> None:
        """Takes in a chunk. `monitored` holds the infection's monitors at its end."""
        if self._infection is None:
            return
        if paths.times[0] == 0:
            self._people = np.sum([paths.columns[key][0] for key in paths.space.model.people], 0)
        time, peak = monitored
        self._time = np.where(peak > self._peak, time, self._time)
        self._peak = np.maximum(peak, self._peak)
        self._size = self._size + paths.of(self._infection.incidence).sum(axis=0)

    def outcomes(self, last: Paths) -> dict[str, np.ndarray]:
        """Each outcome by run. Those that are true or false are events."""
        model, outcomes = last.space.model, {}
        final = {key: column[-1] for key, column in last.columns.items()}
        if self._infection is not None:
            peak_time = self._time / last.space.timeline.unit
            outcomes = {"peak": self._peak, "peak_time": peak_time, "final_size": self._size}
            if self._whole_people:
                extinct = evaluate(self._infection.prevalence, final) == 0
                minor = extinct & (self._size < MINOR_OUTBREAK * self._people)
                outcomes |= {"extinction": extinct, "early_extinction": minor}
        for key in list(as_written(model.unstratified or model).compartments)[:_MOST_FINAL_VALUES]:
            outcomes[f"final[{key}]"] = np.array(evaluate(model.variables[key], final))
        return outcomes


def outcome_table(outcomes: Mapping[str, np.ndarray], replicates: int | None) -> pd.DataFrame:
    """Summarises each outcome over the runs.

    `lower` and `upper` are a 95% prediction interval; for an event they are Wilson's 95% confidence
    interval for its probability. `error` is the mean's Monte Carlo standard error: over runs, or
    over so many `replicates` of them.
    """
    rows: dict[str, tuple[float, ...]] = {}
    for key, values in outcomes.items():
        mean, runs = values.mean(), len(values)
        parts = values.reshape(replicates or runs, -1).mean(axis=1)
        error = parts.std(ddof=1) / np.sqrt(len(parts)) if len(parts) > 1 else 0.0
        if values.dtype == bool:
            added = _NORMAL_95**2 / runs
            reach = np.sqrt(added * mean * (1 - mean) + added**2 / 4)
            lower, upper = (mean + added / 2 + np.array([-reach, reach])) / (1 + added)
            rows[key] = (mean, max(lower, 0), min(upper, 1), mean, error)
        else:
            rows[key] = (*np.quantile(values, [0.5, 0.025, 0.975]), mean, error)
    columns = ["estimate", "lower", "upper", "mean", "error"]
    return pd.DataFrame(rows.values(), pd.Index(rows, name="outcome"), columns)

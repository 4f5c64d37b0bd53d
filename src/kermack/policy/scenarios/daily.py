"""Runs scenarios a day at a time, so that triggers can read reported counts.

Reporting noise is drawn between the days. Random numbers depend only on the seed, the run and the
time, so stopping changes nothing as long as the state and the switches are carried over.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from kermack.engine.schedule import Recording
from kermack.engine.simulator import Simulator
from kermack.model.formulas.expressions import apply, name, names_in, substitute
from kermack.model.model import Model, Parameter
from kermack.model.space import ParameterSpace
from kermack.policy.origin import InitialConditions
from kermack.policy.reports import ReportedValue

_RESUMING = "is resuming"
# Draws an observed column, given the outputs at a time and the number of that time.
Reporter = Callable[[str, np.ndarray, int], np.ndarray]


class DailySimulator:
    """Records a model whose accumulators read `reports`.

    The outputs in the rows `ahead` say what holds from a time on, and so wait for its reports.
    """

    def __init__(
        self,
        initial: InitialConditions,
        model: Model,
        recording: Recording,
        reports: Sequence[ReportedValue],
        ahead: Sequence[int],
    ) -> None:
        times, accumulators = recording.times, recording.accumulators
        self._initial, self._reports, self._ahead = initial, reports, list(ahead)
        self._is_row, self._outputs = initial.has_row(times), len(recording.outputs)
        carried = [key for key, formula in accumulators.items() if key in names_in(formula)]
        carried += model.flows_in(*accumulators.values())
        restoring = {}
        for key in carried:
            restoring[f"{key} before"] = apply(
                "ifelse", name(_RESUMING), name(f"{key} carried"), name(key)
            )
        # An accumulator is assigned only once, so each reads the restored values by their names.
        restored = {key: name(f"{key} before") for key in carried}
        for key, formula in accumulators.items():
            restoring[key] = substitute(formula, restored)
            restored.pop(key, None)
        given = [*(report.name for report in reports), *(f"{key} carried" for key in carried)]
        parameters = {key: Parameter(key, 0.0, reports[0].place) for key in given}
        model = replace(model, parameters=model.parameters | parameters)
        kept = (*(f"{key} before" for key in carried), *model.compartments)
        inputs: Mapping[str, np.ndarray] = {**recording.time_inputs, _RESUMING: times == times[0]}
        whole = Simulator(
            ParameterSpace(model, initial.timeline, initial.space.end),
            initial.dynamics,
            Recording(times, (*recording.outputs, *map(name, kept)), inputs, restoring),
            resume_at=initial.origin,
        )
        self._carried, self._days = len(carried), []
        for i, time in enumerate(times):
            day = slice(i, i + 2)
            own = {key: values[day] for key, values in inputs.items()}
            own[_RESUMING] = 1.0 * (times[day] == time)
            self._days.append(whole.over(times[day], resume_at=float(time), time_inputs=own))
        self._rows = []
        for report in reports:
            before = len(initial.history.get(report.column, ()))
            past = initial.origin - initial.interval * np.arange(before)[::-1]
            rows = np.concatenate([past, times[self._is_row][1:]])
            self._rows.append([report.rows(rows, initial.interval, time) for time in times])

    def run(
        self, inputs: np.ndarray, state: np.ndarray, first: int, reporter: Reporter
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The outputs by time, output and run, and the rows of each column that was reported."""
        initial, runs, count = self._initial, inputs.shape[1], int(self._is_row[1:].sum())
        columns = {}
        for column in (report.column for report in self._reports):
            history = initial.history.get(column, np.empty(0))
            columns[column] = np.repeat(np.append(history, np.zeros(count))[:, None], runs, axis=1)
        values, waiting = np.empty((len(self._days), self._outputs, runs)), count
        kept = np.vstack([np.zeros((self._carried, runs)), state])
        for i, day in enumerate(self._days):
            if i and self._is_row[i]:
                for column, rows in columns.items():
                    rows[-waiting] = reporter(column, values[i], i)
                waiting -= 1
            read = zip(self._reports, self._rows, strict=True)
            seen = [columns[report.column][rows[i]].sum(axis=0) for report, rows in read]
            given = np.vstack([inputs, *seen, kept])
            found = day.run(given, seed=initial.seed, first_run=first).checked()
            now = self._ahead if i else slice(self._outputs)
            values[i, now] = found[0, now]
            values[i + 1 : i + 2], kept = found[1:, : self._outputs], found[-1, self._outputs :]
        return values, {column: rows[len(rows) - count :] for column, rows in columns.items()}

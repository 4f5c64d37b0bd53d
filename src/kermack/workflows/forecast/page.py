"""The report of an automatic forecast."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from kermack.autoforecast.diseases import find_disease
from kermack.autoforecast.ensemble import MODEL, REGRESSION, SEASONAL
from kermack.autoforecast.futures import CUT, FORECAST, UNCHANGED, Futures
from kermack.autoforecast.history import axis_of
from kermack.autoforecast.settings import CASES, CountsSettings
from kermack.autoforecast.source import Region
from kermack.autoforecast.summary import ForecastSummary
from kermack.autoforecast.validation import LOOKS_CUMULATIVE
from kermack.engine.series import Series
from kermack.forecast.backtest.runner import KERMACK
from kermack.forecast.capacity import spread
from kermack.report import key_figures, sections, words
from kermack.report.charts import fan_chart
from kermack.report.page import Brief, Figure, KeyFigure, Page, Section
from kermack.report.tables import Cell, sparkline
from kermack.workflows.backtest.page import BacktestReport, settings_section
from kermack.workflows.forecast.what_if import FuturesReport

_RATE_AMONG = 100_000
# Counts seldom rise for this many rows without a fall.
_TOO_LONG_FOR_GROWTH = 20


@dataclass(frozen=True)
class ForecastReport:
    summary: ForecastSummary
    settings: CountsSettings
    region: Region
    futures: Futures | None = None

    def page(self, record: BacktestReport | None, summary: Mapping[str, Any]) -> Page:
        found, history = self.summary, self.summary.history
        origin, end = (words.day(history.timeline, t) for t in (history.origin, found.end))
        untested = (
            "No backtest is shown: the file is too short for one, or what-if questions were asked "
            "of several regions. 'kermack backtest' shows how this method did from earlier dates."
        )
        text = f"Dots are the data. {sections.BANDS} "
        text += "They are prediction intervals, which include the noise of reporting."
        seems_cumulative = any(LOOKS_CUMULATIVE in warning for warning in found.warnings)
        seems_cumulative &= len(self.region.counts.values) >= _TOO_LONG_FOR_GROWTH
        people = f"in a population of {words.exact(history.population)}"
        if history.per is not None:
            people = f"as rates per {words.exact(history.per)}"
            people = "as proportions" if history.per == 1 else people
        what_if = (
            FuturesReport(self.futures, found.labels, self._complete_rows) if self.futures else None
        )
        return Page(
            summary["title"],
            f"Data up to {origin}, looking ahead to {end}. "
            f"{find_disease(self.settings.disease).name}, {people}.",
            [
                *self._trend(),
                *history.notes,
                *map(self._column_forecast, found.predictives),
                record.record_finding() if record else untested,
                "The forecast expects a rise or a fall to slow down, as people react and immunity "
                "changes. It is not what would happen if nothing changed, and it cannot know of "
                "new interventions, variants or changes in reporting.",
            ],
            summary["warnings"],
            [
                Section(
                    "Forecast",
                    [text, self._late_reports()],
                    figures=[self.figure(column) for column in found.predictives],
                    tables=[self._weekly_table()],
                ),
                self._transmission(),
            ],
            found.assessment.alarm
            or "A column may be a running total: see below." * seems_cumulative,
            brief=self._brief(what_if),
            details=[
                *([what_if.section()] if what_if else []),
                *([record.record_section()] if record else []),
                self._components(),
                Section(
                    "Checks", [sections.CHECKS], tables=[sections.checks_table(found.assessment)]
                ),
                sections.model_section(found.specification),
                settings_section(summary),
            ],
        )

    def _brief(self, what_if: FuturesReport | None) -> Brief:
        found, history = self.summary, self.summary.history
        lead, informed = (
            history.leading.name,
            words.short_day(history.timeline, found.last_informed),
        )
        figures = [key_figures.from_draws(f"Rt on {informed}", found.latest_rt)]
        if found.growth_is_measured:
            figures.append(key_figures.pace(found.growth.draws[-1], history.lead.capitalize()))
        ahead, events = self._last_period(lead), found.predictives[lead].seen.are_events
        clause = (
            f"{history.lead}{history.unit} are forecast at {ahead.value} {self._when(lead)}, "
            f"against {self._latest(lead)} "
            + (f"in the last {self._period()}" if events else "at the last count")
        )
        asked = what_if.key_figures() if what_if else []
        if what_if and what_if.futures.capacity:
            clause = what_if.overflow_clause()
        sentence = Markup("{}; {}.").format(key_figures.verdict(found.latest_rt), clause)
        asked = asked or [self._last_period(key) for key in found.predictives if key != lead][-1:]
        shown = [*figures[: 3 - len(asked)], ahead, *asked]
        if what_if is None or not what_if.explorer.readout:
            return Brief(sentence, shown)
        first = 0 if what_if.futures.capacity else what_if.columns.index(lead)
        remark = "The table gives medians, with 95% prediction intervals."
        return Brief(
            sentence, shown, what_if.figures(), what_if.explorer, what_if.table(), [remark], first
        )

    def _when(self, column: str) -> str:
        found = self.summary
        end = words.short_day(found.history.timeline, found.ends[-1])
        events = found.predictives[column].seen.are_events
        return f"in the {self._period()} to {end}" if events else f"on {end}"

    def _last_period(self, column: str) -> KeyFigure:
        draws, whole = self.summary.weeks[KERMACK][column][-1], self.summary.history.per is None
        return key_figures.from_draws(f"{self._label(column)} {self._when(column)}", draws, whole)

    def figure(self, variable: str, small: bool = False) -> Figure:
        found, history = self.summary, self.summary.history
        series = found.series[variable]
        timeline, origin = history.timeline, history.origin
        if series is found.rt:
            chart = fan_chart(
                series, timeline, "Rt", origin=found.last_informed, level=(1, "Rt = 1")
            )
            return Figure("Reproduction number over time", chart)
        if series is found.growth:
            percent = Series(series.times, 100 * np.expm1(series.draws))
            chart = fan_chart(percent, timeline, "Percent a day", level=(0, "No change"))
            return Figure(f"Growth of {history.lead}, from one week to the next", chart)
        if variable not in found.predictives:
            specification = found.specification
            return sections.variable_figure(
                specification, timeline, variable, series, origin=origin
            )
        unit, data = self._rows(variable)
        times, _, draws = self._incomplete(variable)
        nowcast = None
        if len(times):
            parts = self._parts(variable)[
                np.searchsorted(found.predictives[variable].seen.times, times)
            ]
            nowcast = (times, *np.quantile(draws, [0.025, 0.5, 0.975], axis=1) * parts)
        chart = fan_chart(
            series, timeline, unit, origin=origin, data=data, nowcast=nowcast, small=small
        )
        return Figure(sections.titled(found.labels[variable], variable), chart, small=small)

    def _parts(self, column: str) -> np.ndarray:
        """A row that covers a gap is drawn as its part of one interval."""
        seen, step = self.summary.predictives[column].seen, self.summary.history.interval
        return step / seen.spans if seen.are_events else np.ones(len(seen.times))

    def _complete_rows(self, column: str) -> tuple[str, tuple[np.ndarray, np.ndarray]]:
        unit, (times, values) = self._rows(column)
        kept = ~np.isin(times, self._incomplete(column)[0])
        return unit, (times[kept], values[kept])

    def _rows(self, column: str) -> tuple[str, tuple[np.ndarray, np.ndarray]]:
        """A column's unit, and the times and values that are drawn, as reported so far."""
        found, history = self.summary, self.summary.history
        seen, step = found.predictives[column].seen, history.interval
        values = seen.values.copy()
        times, reported, _ = self._incomplete(column)
        values[np.searchsorted(seen.times, times)] = reported
        shown = (seen.times > found.rt.times[0]) & np.isfinite(values)
        data = seen.times[shown], (values * self._parts(column))[shown]
        unit = {1: "Per day", 7: "Per week"}.get(step, f"Per {step} days")
        unit = unit if seen.are_events else "People"
        if history.per is not None:
            rate = {1.0: "Proportion", 100.0: "Percent"}.get(history.per, f"Rate{history.unit}")
            unit = f"{rate}, {unit.lower()}" if seen.are_events else rate
        return unit, data

    def overview_cells(self) -> dict[str, str]:
        found, history = self.summary, self.summary.history
        low, middle, high = words.points(found.latest_rt)
        cells = {"Trend": key_figures.direction(found.latest_rt) or "unclear"}
        cells["Rt"] = Cell.of(f"{middle:.2f}", middle, f"{low:.2f} to {high:.2f}")
        if found.assessment.alarm:
            cells = {"Trend": "does not fit", "Rt": ""}
        period, lead = self._period(), history.leading.name
        predictive, label = found.predictives[lead], found.labels[lead]
        label = "Cases" if lead == self.settings.roles.get(CASES) else label
        ahead = predictive.predicted.after(history.origin)
        past, median = self._complete_rows(lead)[1], ahead.bands[:, 3]
        # The mean of a week, or the pattern of weekdays would hide the trend.
        rows = round(7 / history.interval) if predictive.seen.are_events else 1
        both = pd.Series(np.append(past[1], median)).rolling(max(rows, 1), min_periods=1).mean()
        before, after = np.split(both.to_numpy(), [len(past[0])])
        line = sparkline((past[0], before), (ahead.times, after), f"{label}: data and forecast")
        cells[f"{label}, with forecast"] = Cell.of(line, self._change(lead))
        when = f"last {period}" if predictive.seen.are_events else "now"
        text, now = self._latest(lead), self._level(lead)
        is_estimate = text != (text := text.removeprefix("an estimated "))
        cells[f"{label}, {when}"] = Cell.of(text, now, "estimated" * is_estimate)
        last, among = spread(found.weeks[KERMACK][lead][-1]), _RATE_AMONG / history.population
        if history.per is None:
            cells[f"Per 100,000, {when}"] = Cell.of(words.amount(now * among), now * among)
        cells[f"{label}, {period} {len(found.ends)}"] = key_figures.cell(
            *last, whole=history.per is None
        )
        return cells | self._bed_cells()

    def _bed_cells(self) -> dict[str, str]:
        found, futures, cells = self.summary, self.futures, dict[str, str]()
        capacity = futures.capacity if futures else {}
        beds = [key for key, x in found.predictives.items() if not x.seen.are_events]
        for column in capacity or [key for key in beds if key != found.history.leading.name][-1:]:
            now, label = self._level(column), found.labels[column]
            if limit := capacity.get(column):
                note = f"{words.exact(now)} of {words.exact(limit)}"
                cells[f"{label}: beds in use"] = Cell.of(f"{now / limit:.0%}", now / limit, note)
            else:
                cells[f"{label}, now"] = Cell.of(words.exact(now), now)
        if futures and not found.assessment.alarm:
            names = {FORECAST: "forecast", UNCHANGED: "contacts unchanged", CUT: "with the cut"}
            for name, chance in futures.overflow.items():
                cells[f"Overflow: {names[name]}"] = Cell.of(words.chance(chance), chance)
        return cells

    def _level(self, column: str) -> float:
        """The last period's events, or the last count of people."""
        found, predictive = self.summary, self.summary.predictives[column]
        if not predictive.seen.are_events:
            return float(predictive.seen.values[-1])
        return float(
            np.median(predictive.by_period(np.array([found.history.origin]), found.length))
        )

    def _change(self, column: str) -> float:
        """The last period of the forecast over the last of the data."""
        now = self._level(column)
        return float(np.median(self.summary.weeks[KERMACK][column][-1])) / now if now else 0.0

    def _incomplete(self, column: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The times of the fitted rows that were nowcast, their values so far, and the draws."""
        found, region = self.summary, self.region
        if (nowcast := region.nowcasts.get(column)) is None:
            return np.zeros(0), np.zeros(0), np.zeros((0, 1))
        times = axis_of(region.counts, self.settings.time_unit).times(region.counts)[nowcast.rows]
        reported = region.reported.values[column].to_numpy()[nowcast.rows]
        kept = (nowcast.draws != reported[:, None]).any(axis=1) & (times > found.rt.times[0])
        kept &= np.isin(times, found.predictives[column].seen.times)
        return times[kept], reported[kept], nowcast.draws[kept]

    def _late_reports(self) -> str:
        if any(len(self._incomplete(column)[0]) for column in self.summary.predictives):
            return (
                "The last rows are still incomplete. Grey dots are what has been reported so far, "
                "and the nowcast estimates their final values, with 95% prediction intervals. Rt, "
                "growth and the forecast start from the nowcast, and carry its uncertainty."
            )
        if self.region.nowcasts:
            return "Nothing was corrected for late reports, as no revision is expected."
        return (
            "Nothing was corrected for late reports: every row is taken as complete. If the last "
            "rows will still grow, give the versions with --reported, or state --completeness."
        )

    def _trend(self) -> list[str]:
        found, history = self.summary, self.summary.history
        rt, growth = found.latest_rt, found.growth.draws[-1]
        verdict = key_figures.verdict(rt)
        low, rate, high = np.quantile(growth, [0.025, 0.5, 0.975])
        days, pace = math.log(2) / max(abs(rate), 1e-9), "hardly change"
        if days < 365:
            pace = f"{'double' if rate > 0 else 'halve'} every {days:.{int(days < 10)}f} days"
        if low * high > 0 and days < 365:
            soonest, latest = sorted(math.log(2) / abs(end) for end in (low, high))
            pace += f" ({words.amount(soonest, 2)} to {words.amount(latest, 2)})"
        day = words.day(history.timeline, found.last_informed)
        change = (
            f"From the week before to the last, {history.lead} changed by "
            f"{'an estimated ' * bool(len(self._incomplete(history.leading.name)[0]))}"
            f"{math.expm1(rate):+.1%} a day "
            f"(95% confidence interval {math.expm1(low):+.1%} to {math.expm1(high):+.1%}). "
            f"At that pace they {pace}."
        )
        return [
            f"{verdict}. Rt, the number that each case infects, was "
            f"{words.interval(rt, kind='credible')} on "
            f"{day}, the last day that the reports tell about. "
            f"The chance that it was above 1 is {words.chance(float(np.mean(rt > 1)))}.",
            change
            if found.growth_is_measured
            else "Growth cannot be measured yet, because the week before the last has no rows.",
        ]

    def _period(self) -> str:
        length = self.summary.length
        return {1: "day", 7: "week"}.get(round(length), f"{length:g} days")

    def _latest(self, column: str) -> str:
        """The last period as reported, or an estimate of it, so called, if some day is lacking."""
        found = self.summary
        predictive, end = found.predictives[column], np.array([found.history.origin])
        seen = predictive.seen
        if seen.censored[-1] and (not seen.are_events or seen.spans[-1] == found.length):
            return f"{words.exact(seen.lower[-1])} to {words.exact(seen.upper[-1])}"
        late, whole = self._incomplete(column)[0], found.history.per is None
        if not seen.are_events:
            return "an estimated " * (seen.times[-1] in late) + words.exact(seen.values[-1])
        estimate = float(np.median(predictive.by_period(end, found.length)))
        estimate = round(estimate) if whole else estimate
        is_reported = math.isclose(estimate, seen.by_period(end, found.length)[0])
        is_reported &= not np.any(late > end - found.length)
        is_reported &= not seen.censored[seen.times > end - found.length].any()
        return "an estimated " * (not is_reported) + (
            words.exact(estimate) if whole else words.amount(estimate, 4)
        )

    def _column_forecast(self, column: str) -> str:
        found, timeline = self.summary, self.summary.history.timeline
        draws, events = found.weeks[KERMACK][column], found.predictives[column].seen.are_events
        within = f"in the {self._period()} to" if events else "on"
        ahead = [
            f"{words.interval(draws[at], found.history.per is None, kind='prediction')} {within} "
            f"{words.day(timeline, found.ends[at])}"
            for at in sorted({0, len(draws) - 1})
        ]
        latest = f"in the last {self._period()}" if events else "at the last count"
        times, reported, _ = self._incomplete(column)
        if len(times) and times[-1] == found.history.origin and np.isfinite(reported[-1]):
            day = words.day(timeline, times[-1])
            latest += f"; the row of {day} holds {words.exact(reported[-1])} so far"
        return (
            f"{self._label(column)}: {self._latest(column)} {latest}. "
            f"The forecast is {' and '.join(ahead)}."
        )

    def _label(self, column: str) -> str:
        return self.summary.labels[column] + self.summary.history.unit

    def _range(self, draws: np.ndarray) -> str:
        points = spread(draws).round() if self.summary.history.per is None else spread(draws)
        low, middle, high = map(words.amount, points)
        return f"{middle} ({low} to {high})"

    def _weekly_table(self) -> pd.DataFrame:
        found, timeline = self.summary, self.summary.history.timeline
        table = {f"{self._period().capitalize()} to": [words.day(timeline, t) for t in found.ends]}
        for column, draws in found.weeks[KERMACK].items():
            table[f"{self._label(column)} (95% prediction interval)"] = list(
                map(self._range, draws)
            )
        return pd.DataFrame(table)

    def _transmission(self) -> Section:
        found = self.summary
        parameters = found.specification.schema.parameters
        text = (
            "Rt is the number of people whom one case would infect if conditions stayed as they "
            "are on that day. It comes from the compartmental model, with a latent period of "
            f"{parameters['latent']} days and an infectious period of {parameters['infectious']}; "
            "longer ones would put it further from 1. The latest infections are not yet "
            "reported, so its last days are a forecast too. Its ranges are credible intervals, "
            "which hold the true value with the stated probability if the model is right."
        )
        keys = [k for k, s in found.series.items() if s is found.rt or s is found.growth]
        return Section("Transmission", [text], figures=[self.figure(key) for key in keys])

    def _components(self) -> Section:
        found, timeline = self.summary, self.summary.history.timeline
        disease = find_disease(self.settings.disease)
        shares, history = found.weights, found.history
        text = (
            "The forecast is an ensemble: a weighted average of its members. "
            f"The compartmental model ({shares[MODEL]:.0%}), shown below "
            f"and written to study.toml, is fitted to the last {len(found.fitted_counts)} rows. A "
            f"ridge regression ({shares[REGRESSION]:.0%}) relates coming growth to the recent "
            "growth of each column, learning from all rows. "
        )
        if SEASONAL in shares:
            text += (
                f"The seasonal member ({shares[SEASONAL]:.0%}) learns from the earlier seasons and "
                "from every region in the file how growth depends on recent growth, the level, the "
                "time of year and Christmas, by an autoregression and a tree ensemble. Rt still "
                "comes from the compartmental model. "
            )
        text += (
            "The table gives each member's median for the "
            f"{self._period()} to {words.day(timeline, found.ends[-1])}."
        )
        if history.per is not None:
            text += (
                f" The model below counts people. It was given the rates times "
                f"{words.amount(history.scale)}, a factor at which they scatter as counts do."
            )
        headings = {m: m for m in (MODEL, REGRESSION, SEASONAL) if m in found.weeks}
        headings[KERMACK] = "Together"
        table = pd.DataFrame(
            {"Counts": self._label(column)}
            | {
                heading: words.amount(np.median(found.weeks[model][column][-1]))
                if column in found.weeks[model]
                else ""
                for model, heading in headings.items()
            }
            for column in found.predictives
        )
        remarks = [
            text,
            f"Preset for {disease.name}. {disease.credit}",
            " ".join(self.region.counts.notes),
        ]
        return Section("How it was made", remarks, tables=[table])

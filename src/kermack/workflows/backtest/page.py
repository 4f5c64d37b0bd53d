"""The report of a backtest, and the part of it that a forecast shows as its record."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kermack.data.messages import counted
from kermack.forecast.backtest.past import BASELINE, KERMACK, PastForecasts
from kermack.forecast.backtest.scores import relative_wis
from kermack.forecast.hub.quantiles import HUB_LEVELS
from kermack.report import words
from kermack.report.page import Brief, Figure, KeyFigure, Page, Section
from kermack.workflows.backtest.charts import past_forecasts_chart, scores_chart

_MOST_FANS = 16
_FEW_ORIGINS = 20
_SCORE = (
    "The weighted interval score is in the units of the data, and lower is better. It adds the "
    "width of the intervals to penalties for being too high or too low. The flat baseline is the "
    "naive (persistence) forecast: it expects no change, give or take the changes seen before. "
    "Bias runs from -1 (always too low) to 1."
)
_RATIOS = (
    "Models may have forecast different weeks, or at different quantile levels. So compare them by "
    "the ratios, which use only the forecasts and the levels that both have."
)
_REVISIONS = (
    "Each forecast saw no later row. It did see the earlier rows as the file has them today, with "
    "any corrections made since, so forecasts made at the time may have done worse."
)
_VERSIONS = (
    "Each forecast, and the baseline, saw only what had been reported by its date, with the last "
    "rows still incomplete. The outcomes are the latest values, without rows that are still "
    "filling in."
)


@dataclass(frozen=True)
class BacktestReport:
    past: PastForecasts
    scored: pd.DataFrame
    means: pd.DataFrame
    labels: Mapping[str, str]

    @property
    def _seen(self) -> str:
        return _VERSIONS if self.past.through_versions else _REVISIONS

    @property
    def columns(self) -> list[str]:
        return list(self.scored["column"].unique())

    @property
    def origins(self) -> np.ndarray:
        return np.unique(self.scored["origin"])

    def page(self, title: str, summary: Mapping[str, Any]) -> Page:
        first, last = (words.day(self.past.timeline, time) for time in self.origins[[0, -1]])
        findings = [sentence for column in self.columns for sentence in self._findings(column)]
        if len(self.origins) < _FEW_ORIGINS:
            findings.append("So few origins give only a rough idea of skill and of coverage.")
        return Page(
            title,
            f"Forecasts from {len(self.origins)} past dates, {first} to {last}.",
            [*findings, *self.past.notes, self._seen],
            summary["warnings"],
            [
                Section(
                    "Past forecasts and what happened",
                    [self._fans_remark()],
                    figures=[self.figure(column) for column in self.columns],
                ),
                *(self._scores(column) for column in self.columns),
            ],
            brief=self._brief(),
            details=[
                Section("How to read the scores", [_SCORE, *[_RATIOS] * bool(self.past.compared)]),
                settings_section(summary),
            ],
        )

    def _brief(self) -> Brief:
        column = self.columns[0]
        own, against = self._own(column), self._against(column, BASELINE, "a flat line")
        sentence = (
            f"For {self.labels[column].lower()}, the forecasts were {against}, and their 95% "
            f"intervals held {own['coverage_95']:.0%} of the outcomes."
        )
        figures = [
            KeyFigure("Score over a flat line's", _fixed(own["relative_wis"]), "under 1 is better"),
            KeyFigure("In the 50% interval", _share(own["coverage_50"]), "should be near 50%"),
            KeyFigure("In the 95% interval", _share(own["coverage_95"]), "should be near 95%"),
            KeyFigure(
                "Dates forecast from",
                f"{len(self.origins):,}",
                "too few to be sure" * (len(self.origins) < _FEW_ORIGINS),
            ),
        ]
        return Brief(sentence, [figure for figure in figures if figure.value])

    def record_finding(self) -> str:
        """One sentence on the last weeks, for the first columns."""
        parts = [
            f"for {self.labels[key].lower()} it was {self._against(key, BASELINE, 'a flat line')}, "
            f"and its 95% intervals held {self._own(key)['coverage_95']:.0%} of the outcomes"
            for key in self.columns[:2]
        ]
        count = len(self.origins)
        return (
            f"This method's record from {count} recent date{'s' * (count > 1)}: {'; '.join(parts)}."
        )

    def record_section(self) -> Section:
        own = self.means[self.means["model"] == KERMACK]
        table = self._table(own[own["horizon"] == "all"]).iloc[:, 2:]
        table.insert(0, "Counts", [self.labels[column] for column in self.columns])
        return Section(
            "Recent record",
            [f"The same method, run from recent dates. {self._fans_remark()}", self._seen, _SCORE],
            figures=[self.figure(column, small=len(self.columns) > 1) for column in self.columns],
            tables=[table],
        )

    def overview_cells(self) -> dict[str, str]:
        cells = {}
        for column in self.columns[:2]:
            own = self._own(column)
            cells[f"{self.labels[column]}: score over baseline's"] = _fixed(own["relative_wis"])
            cells[f"{self.labels[column]}: in 95% interval"] = _share(own["coverage_95"])
        return cells

    def figure(self, column: str, small: bool = False) -> Figure:
        scored, length = self.scored, self.past.length
        own = scored[(scored["model"] == KERMACK) & (scored["column"] == column)]
        rows = self.past.truth[column]
        ends = np.arange(own["end"].max(), own["end"].min() - 5 * length, -length)[::-1]
        values = rows.by_period(ends, length)
        unit = {1: "Per day", 7: "Per week"}.get(round(length), f"Per {length:g} days")
        chart = past_forecasts_chart(
            own[own["origin"].isin(self.origins[:: self._stride()])],
            (ends[(start := np.argmax(values >= 0)) :], values[start:]),
            self.past.timeline,
            unit if rows.are_events else "People",
            small,
        )
        return Figure(f"{self.labels[column]}: past forecasts", chart, small=small)

    def _stride(self) -> int:
        count = len(self.origins)
        return max(math.ceil(count / _MOST_FANS), 1 if count < 4 else 2)

    def _fans_remark(self) -> str:
        text = "The solid line is what was reported. Each fan is one forecast: its median, with "
        text += "50% and 95% prediction intervals."
        stride = self._stride()
        return text + f" One in {stride} is drawn, and all are scored." * (stride > 1)

    def _own(self, column: str) -> pd.Series:
        means = self.means
        return means[(means["model"] == KERMACK) & (means["column"] == column)].iloc[0]

    def _against(self, column: str, other: str, called: str) -> str:
        theirs = self.scored[(self.scored["column"] == column) & (self.scored["model"] == other)]
        inverse = relative_wis(theirs, "kermack_wis")
        if not inverse > 0:
            return f"not comparable with {called}"
        ratio, levels = 1 / inverse, theirs["levels"].min()
        if other in self.past.compared:
            fewer = f", at {levels} quantile levels" * bool(levels < len(HUB_LEVELS))
            called += f" (on {counted(len(theirs), 'shared forecast')}{fewer})"
        return f"{abs(ratio - 1):.0%} {'better' if ratio < 1 else 'worse'} than {called}"

    def _findings(self, column: str) -> list[str]:
        own, label = self._own(column), self.labels[column]
        models = self.scored.loc[self.scored["column"] == column, "model"].unique()
        others = [model for model in models if model in self.past.compared]
        against = [self._against(column, BASELINE, "the flat baseline")]
        against += [self._against(column, model, model) for model in others[:5]]
        lean = ""
        if abs(own["bias"]) > 0.25:
            lean = f" It tended to be too {'high' if own['bias'] > 0 else 'low'}."
        return [
            f"{label}: the mean score is {words.amount(own['wis'])}, "
            f"{words.listed(against)}. Its 50% intervals held {own['coverage_50']:.0%} of the "
            f"outcomes, and its 95% intervals {own['coverage_95']:.0%}.{lean}"
        ]

    def _scores(self, column: str) -> Section:
        means = self.means[self.means["column"] == column]
        by_horizon = means[means["horizon"] != "all"]
        figure = Figure(
            f"{self.labels[column]}: score by horizon", scores_chart(by_horizon, self._ahead())
        )
        tables = [means[means["horizon"] == "all"], by_horizon[by_horizon["model"] == KERMACK]]
        return Section(
            f"Scores: {self.labels[column]}",
            figures=[figure],
            tables=list(map(self._table, tables)),
        )

    def _ahead(self) -> str:
        return {1: "Days ahead", 7: "Weeks ahead"}.get(round(self.past.length), "Rows ahead")

    def _table(self, means: pd.DataFrame) -> pd.DataFrame:
        table = {
            "Model": means["model"],
            self._ahead(): means["horizon"],
            "Forecasts": means["forecasts"].astype(str),
            "Score": means["wis"].map(words.amount),
            "Over baseline's": means["relative_wis"].map(_fixed),
            "Width": means["dispersion"].map(words.amount),
            "Too high": means["overprediction"].map(words.amount),
            "Too low": means["underprediction"].map(words.amount),
            "In 50%": means["coverage_50"].map(_share),
            "In 95%": means["coverage_95"].map(_share),
            "Bias": means["bias"].map(_fixed),
        }
        shown = pd.DataFrame(table)
        if means["model"].isin(self.past.compared).any():
            shown.insert(5, "Over Kermack's", means["relative_to_kermack"].map(_fixed))
        return shown


def settings_section(summary: Mapping[str, Any]) -> Section:
    """How to repeat a run that is set by flags."""
    rows = [("Kermack version", summary["version"]), ("Seed", summary["seed"])]
    for kind, source in summary["inputs"].items():
        if source["sha256"]:
            rows.append((f"{kind.capitalize()} file", source["name"]))
            rows.append((f"SHA-256 of the {kind} file", source["sha256"]))
    return Section(
        "Repeat this run",
        ["The same version, data, settings and seed give the same numbers."],
        tables=[pd.DataFrame(rows, columns=["Item", "Value"])],
        folded=[("The settings", json.dumps(summary["settings"], indent=2, ensure_ascii=False))],
    )


def _fixed(value: float) -> str:
    return f"{value:.2f}" if np.isfinite(value) else ""


def _share(value: float) -> str:
    return f"{value:.0%}" if np.isfinite(value) else ""

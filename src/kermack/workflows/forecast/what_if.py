"""The futures of an automatic forecast, as the controls, charts and table of its brief."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from markupsafe import Markup

from kermack.autoforecast.futures import AVERTED, Future, Futures
from kermack.report import key_figures, words
from kermack.report.colours import DASHED, DOTTED, ORANGE, PALETTE
from kermack.report.explorer import RISK, Alternative, CapacitySlider, Explorer, Slider
from kermack.report.explorer_chart import explorer_chart
from kermack.report.page import Figure, KeyFigure, Section

_STROKES = ((ORANGE, DASHED), (PALETTE[4], DOTTED))
_AVERTED = {"admissions": "Admissions", "icu_admissions": "ICU admissions", "deaths": "Deaths"}
_DAYS_OF_DATA = 42
_CAPTION = (
    "Lines are medians. The band is the 95% prediction interval of the cut, or of the forecast "
    "where there is no cut. The upright line marks the last data."
)


@dataclass(frozen=True)
class FuturesReport:
    """`labels` names each column, and `rows` gives its unit and its data as (times, values)."""

    futures: Futures
    labels: dict[str, str]
    rows: Callable[[str], tuple[str, tuple[np.ndarray, np.ndarray]]]

    @cached_property
    def columns(self) -> list[str]:
        """Those with a capacity first, then other beds, then the rest."""
        futures = self.futures
        return list(
            dict.fromkeys([*futures.capacity, *futures.forecast.peaks, *futures.forecast.bands])
        )

    @property
    def _beds(self) -> list[str]:
        return self.columns[: len(self.futures.forecast.peaks)]

    def _day(self, time: float) -> str:
        return words.short_day(self.futures.timeline, time)

    @cached_property
    def _averted(self) -> dict[str, str]:
        known = next((future.averted for future in self.futures.grid.values()), {})
        shown = {key: label for key, label in _AVERTED.items() if key in known}
        return shown if len(shown) > 1 else {key: AVERTED[key] for key in known}

    @cached_property
    def explorer(self) -> Explorer:
        futures, cuts, starts = self.futures, self.futures.cuts, self.futures.starts
        usual, unchanged = map(self._alternative, (futures.forecast, futures.unchanged))
        alternatives: dict[tuple[int, ...], Alternative] = {(): unchanged}
        controls = []
        if futures.grid:
            asked = futures.cut
            size, start = 0, 0
            if asked and asked.cut in cuts and asked.start in starts:
                size, start = 1 + cuts.index(asked.cut), starts.index(asked.start)
            controls = [
                Slider("Cut in contacts", ["none", *(f"{100 * x:g}%" for x in cuts)], size),
                Slider("Starting on", list(map(self._day, starts)), start),
            ]
            alternatives = {(0, at): unchanged for at in range(len(starts))} | {
                (1 + cuts.index(cut), starts.index(day)): self._alternative(future)
                for (cut, day), future in futures.grid.items()
            }
        capacities = [
            CapacitySlider.around(
                self.labels[key], futures.capacity.get(key), futures.unchanged.peaks[key]
            )
            for key in self._beds
        ]
        readout = {RISK: "Chance of overflow"} if capacities else {}
        readout |= {key: f"{label} averted" for key, label in self._averted.items()}
        remark = f"Up to {self._day(futures.times[-1])}, against contacts unchanged; 95% intervals."
        remark += " Deaths lag, so more are averted later." * ("deaths" in readout)
        if not self._averted:
            remark = "With contacts unchanged."
        return Explorer(
            "What if?", controls, capacities, [usual, unchanged], alternatives, readout, remark
        )

    def _alternative(self, future: Future) -> Alternative:
        capacity, name, cut = self.futures.capacity, self.futures.caption(future), "no cut"
        if future.cut is not None and future.start is not None:
            cut = f"a cut of {100 * future.cut:g}% from {self._day(future.start)}"
            name = f"With {cut}"
        texts = {
            "cut": cut,
            RISK: words.chance(future.overflow(capacity)) if capacity else "set a capacity",
        }
        for key in self._averted:
            low, middle, high = map(
                words.amount, np.round(future.averted.get(key, np.zeros(3))) + 0.0
            )
            texts |= {key: middle, f"{key}-note": f"({low} to {high})" * (low != high)}
        curves = [future.bands[key][:, 1::2] for key in self.columns]
        return Alternative(name, texts, curves, [future.peaks[key] for key in self._beds])

    def figures(self) -> list[Figure]:
        futures, figures = self.futures, []
        for index, column in enumerate(self.columns):
            unit, (times, values) = self.rows(column)
            recent = times >= futures.times[0] - max(_DAYS_OF_DATA, np.ptp(futures.times))
            data = times[recent], values[recent]
            chart = explorer_chart(
                self.explorer, index, futures.times, futures.timeline, unit, _STROKES, data
            )
            figures.append(Figure(self.labels[column], chart, _CAPTION))
        return figures

    def overflow_clause(self) -> Markup:
        """The chance of overflow in each future, as the rest of a sentence."""
        explorer, futures = self.explorer, self.futures
        beds = Markup(" or ").join(
            Markup("{} beds {}").format(explorer.capacity_slot(i), _lower(self.labels[key]))
            for i, key in enumerate(futures.capacity)
        )
        # A capacity that the reader adds counts too, so the sentence must name it.
        beds += explorer.added_capacities_slot()
        chances = [
            Markup("{} if people react as usual").format(explorer.risk_slot(0)),
            Markup("{} if contacts stay unchanged").format(explorer.risk_slot(1)),
        ]
        if futures.cut is not None:
            chances.append(Markup("{} with {}").format(explorer.slot(RISK), explorer.slot("cut")))
        told = Markup(", ").join(chances[:-1]) + " and " + chances[-1]
        form = Markup("the chance of needing more than {} by {} is {}")
        return form.format(beds, self._day(futures.times[-1]), told)

    def key_figures(self) -> list[KeyFigure]:
        """The answers to what was asked: the chance of overflow, and what the cut does."""
        explorer, futures, figures = self.explorer, self.futures, []
        if futures.capacity:
            usual = Markup("{} if people react as usual").format(explorer.risk_slot(0))
            figures.append(KeyFigure("Overflow, contacts unchanged", explorer.risk_slot(1), usual))
        if futures.cut is not None and self._averted:
            note = Markup("with {}").format(explorer.slot("cut"))
            key, label = next(iter(self._averted.items()))
            averted = KeyFigure(f"{label} averted", explorer.slot(key), note)
            overflow = KeyFigure("Overflow with the cut", explorer.slot(RISK), note)
            figures.append(overflow if futures.capacity else averted)
        return figures

    def table(self) -> pd.DataFrame:
        """The futures that were asked for, with each column's last row."""
        futures, explorer, rows = self.futures, self.explorer, []
        drawn = [*explorer.references, explorer.selected][: len(futures.asked)]
        for future, alternative in zip(futures.asked, drawn, strict=True):
            row = {"Future": alternative.name}
            for column in self.columns[:4]:
                last = key_figures.cell(*future.bands[column][-1, 1::2], whole=True)
                unit = self.rows(column)[0].lower()
                per = f", {unit}" * unit.startswith("per")
                row[f"{self.labels[column]}{per}, on {self._day(futures.times[-1])}"] = last
            rows.append(row)
        return pd.DataFrame(rows, dtype=object)

    def section(self) -> Section:
        held = words.day(self.futures.timeline, self.futures.held_from)
        paragraphs = [
            "The forecast is what usually happens: people and authorities react, and trends fade. "
            "It is the best guess, and the only one of the futures that is tested on past weeks.",
            "Contacts unchanged comes from the compartmental model alone, fitted again with no "
            "reaction to case numbers and with everyone mixing alike. Contacts are held as they "
            f"were on {held}, the last day that the reports tell about.",
            "A cut lowers those contacts by a share, from its first day on. What it averts is "
            "counted path by path against contacts unchanged, and only within the horizon. "
            "Overflow means that a reported count is above a capacity in some row ahead.",
            "Every position of the sliders was simulated before this page was written. The results "
            "are in grid.csv, grid_series.csv and, for beds, grid_peaks.csv.",
        ]
        return Section("What each future assumes", paragraphs)


def _lower(label: str) -> str:
    return label[:1].lower() + label[1:] if label[1:2].islower() else label

"""The short table of a nowcast."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kermack.data.messages import time_text
from kermack.forecast.capacity import spread
from kermack.report import words
from kermack.workflows import brief
from kermack.workflows.nowcast.series import NowcastSeries

_MOST_ROWS = 60


def nowcast_brief(title: str, every: Sequence[NowcastSeries]) -> str:
    """The last rows of one series, or the last row of each of several."""
    shown = brief.MOST_PERIODS if len(every) == 1 else 1
    rows = [["Location", "Column", "Time", "Reported", "Nowcast", "Growth"]]
    for series in every[:_MOST_ROWS]:
        for time, draws in list(zip(series.times, series.draws, strict=True))[-shown:]:
            so_far = series.so_far[time]
            cells = [series.location, series.variable, time_text(time)]
            final = brief.ranged(spread(draws)) if np.ptp(draws) else words.exact(draws[0])
            cells += ["" if np.isnan(so_far) else words.exact(so_far), final]
            rows.append([*cells, _growth(series) if time == series.times[-1] else ""])
    remarks = [[f"Of {len(every):,} series, these are the first."]] * (len(every) > _MOST_ROWS)
    remarks.append(["For Rt and the coming weeks, give the same file to 'kermack forecast'."])
    return brief.blocks([[f"{title}. {brief.RANGES}"]], rows, remarks)


def _growth(series: NowcastSeries) -> str:
    """From one week to the last, with the nowcast's uncertainty alone; empty without dates."""
    index = series.so_far.index[: series.rows[-1] + 1]
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        return ""
    step = (index[-1] - index[-2]).days
    count = max(round(7 / step), 1)
    if len(index) < 2 * count or (index[-1] - index[-2 * count]).days != step * (2 * count - 1):
        return ""
    first = len(index) - 2 * count
    values = series.so_far.to_numpy()[first : len(index), None].repeat(series.draws.shape[1], 1)
    values[series.rows[series.rows >= first] - first] = series.draws[series.rows >= first]
    before, last = values[:count].sum(axis=0), values[count:].sum(axis=0)
    if not (np.minimum(before, last) > 0).all():
        return ""
    return brief.growth_text(np.log(last / before) / (count * step), with_pace=False)

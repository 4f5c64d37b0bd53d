"""The first screen of an overview of regions, made from the table of regions.csv."""

import numpy as np
import pandas as pd

from kermack.report import key_figures, words
from kermack.report.charts import ranking_chart
from kermack.report.page import Brief, Figure, KeyFigure

_MOST_RANKED = 15


def regions_brief(table: pd.DataFrame) -> Brief:
    """Ranks the regions by Rt, or else by their score in a backtest."""
    done = table[table["problem"] == ""]
    if "rt_lower" in done:
        return _by_rt(done.rename(columns={"Rt": "rt"}))
    score = next((key for key in done if str(key).endswith("_relative_wis")), None)
    scored = (
        done if score is None else done.dropna(subset=score).sort_values(score, ascending=False)
    )
    if score is None or scored.empty:
        return Brief(f"There are results for {_regions(len(done))}.")
    better, worst, best = int((scored[score] < 1).sum()), scored.iloc[0], scored.iloc[-1]
    column = score.removesuffix("_relative_wis")
    figures = [
        KeyFigure("Better than a flat line", f"{better} of {len(scored)}", "regions"),
        KeyFigure("Best score over a flat line's", f"{best[score]:.2f}", best["region"]),
        KeyFigure("Worst score over a flat line's", f"{worst[score]:.2f}", worst["region"]),
    ]
    sentence = (
        f"For '{column}', the forecasts beat a flat line in {better} of {_regions(len(scored))}."
    )
    title, caption = "Score over a flat line's", "Left of the dashed line is better."
    return Brief(sentence, figures, [_ranked(scored, [score] * 3, title, caption)])


def _by_rt(done: pd.DataFrame) -> Brief:
    fitting = done[done["fits_data"].astype(bool)].dropna(subset="rt")
    fitting = fitting.sort_values("rt", ascending=False)
    failed = len(done) - len(fitting)
    unfit = f"the model does not fit the data of {_regions(failed)}"
    if fitting.empty:
        return Brief(f"No trend can be given: {unfit}.")
    above, below = int((fitting["rt_lower"] > 1).sum()), int((fitting["rt_upper"] < 1).sum())
    top, count = fitting.iloc[0], len(done)
    clauses = [
        f"Rt is clearly above 1 in {above} of {_regions(count)}, and highest in {top['region']}"
    ]
    figures = [
        KeyFigure("Rt clearly above 1", f"{above} of {count}", "by its 95% interval"),
        key_figures.ranged(f"Highest Rt: {top['region']}", *top[["rt_lower", "rt", "rt_upper"]]),
        KeyFigure("Rt clearly below 1", f"{below} of {count}", "by its 95% interval"),
    ]
    if "overflow_forecast" in fitting and len(risks := fitting["overflow_forecast"].dropna()):
        likely, worst = int((risks > 0.5).sum()), fitting.loc[risks.idxmax(), "region"]
        clauses.append(f"beds are forecast to overflow in {_regions(likely)}")
        note = f"highest chance: {worst}, {words.chance(risks.max())}"
        figures.append(
            KeyFigure("Overflow more likely than not", f"{likely} of {len(risks)}", note)
        )
    clauses += [unfit] * bool(failed)
    caption = "Bars are 95% intervals. Right of the dashed line, each case infects more than one."
    chart = _ranked(fitting, ["rt_lower", "rt", "rt_upper"], "Rt", caption)
    return Brief("; ".join(clauses) + ".", figures, [chart])


def _ranked(rows: pd.DataFrame, columns: list[str], measure: str, caption: str) -> Figure:
    shown = rows[:_MOST_RANKED]
    chart = ranking_chart(list(shown["region"]), np.asarray(shown[columns], float), measure, 1)
    which = f": the {len(shown)} highest" * (len(shown) < len(rows))
    return Figure(f"{measure} by region{which}", chart, caption)


def _regions(count: int) -> str:
    return f"{count:,} region{'s' * (count != 1)}"

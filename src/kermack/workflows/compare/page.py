"""The report of a comparison of models."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kermack.report.charts import ranking_chart
from kermack.report.page import Brief, Figure, KeyFigure, Page, Section

# Burnham and Anderson's rules of thumb for a difference in AIC.
_AS_GOOD, _RULED_OUT = 2, 10
_HEADINGS = {
    "study": "Study",
    "method": "Method",
    "parameters": "Parameters",
    "log_likelihood": "Log-likelihood",
    "aic": "AIC",
    "log_score": "Log score",
    "elpd_loo": "Leave-one-out log score",
    "p_loo": "Effective parameters",
    "difference": "Behind the best",
    "error": "Error",
    "weight": "Weight",
}
_BY_AIC = (
    "AIC is twice the number of estimated parameters less twice the best log-likelihood; lower is "
    "better. The weights share out the support among these models only, and none of them need fit "
    "well. The error is that of a particle filter, where one was used."
)
_BY_SCORE = (
    "Each study was fitted without the last rows, and then forecast them. The log score adds up "
    "the log of the chance that the forecast gave to each value; higher is better. The error of "
    "the difference treats the values as independent, so it is on the small side."
)
_BY_LOO = (
    "The leave-one-out log score (elpd) adds up the log of the chance that a model gives to each "
    "value when it is fitted to all the others; higher is better. It is estimated from the draws "
    "of each fit, by Pareto-smoothed importance sampling. It measures how well a model fills a "
    "gap, not how well it forecasts. The error is the standard error of the difference."
)


def comparison_page(table: pd.DataFrame, held_out: int | None, warnings: Sequence[str]) -> Page:
    best, *others = table.to_dict("records")
    basis, method = f"at forecasting the last {held_out} rows", _BY_SCORE
    if held_out is None:
        by_loo = "by leave-one-out cross-validation", _BY_LOO
        basis, method = ("by AIC", _BY_AIC) if "aic" in table else by_loo
    findings = [f"{best['study']} does best {basis}."]
    for row in others:
        gap, noise = row["difference"], 2 * (row["error"] + best["error"])
        if not gap > max(noise, _AS_GOOD):
            support = "too little to choose between them"
        elif method is _BY_AIC and gap <= _RULED_OUT:
            support = "so it has less support, but is not ruled out"
        else:
            support = "so the data are clearly against it"
        findings.append(f"{row['study']} is {gap:,.1f} behind, {support}.")
    shown = table[[key for key in _HEADINGS if key in table]].rename(columns=_HEADINGS)
    shown = shown.map(lambda cell: f"{cell:,.2f}" if isinstance(cell, float) else str(cell))
    section = Section("Ranking", [method], figures=[_gaps(table)], tables=[shown], sortable=True)
    alarm = "" if table["converged"].all() else "A fit has not converged. The ranking may be wrong."
    subtitle = f"{len(table)} studies of the same data."
    figures = [KeyFigure("Best study", str(best["study"]), basis)]
    for row in others[:1]:
        figures.append(KeyFigure("Next best", str(row["study"])))
        figures.append(KeyFigure("It is behind by", f"{row['difference']:,.1f}"))
    if "weight" in best:
        figures.append(
            KeyFigure("Weight of the best", f"{best['weight']:.0%}", "among these studies")
        )
    brief = Brief("; ".join(x.removesuffix(".") for x in findings[:2]) + ".", figures)
    return Page("Comparison of models", subtitle, findings, warnings, [section], alarm, brief=brief)


def _gaps(table: pd.DataFrame) -> Figure:
    gaps, errors = table["difference"].to_numpy(), 2 * table["error"].fillna(0).to_numpy()
    points = np.column_stack([gaps - errors, gaps, gaps + errors])
    chart = ranking_chart(list(map(str, table["study"])), points, "Behind the best", _AS_GOOD)
    caption = (
        "Bars span two errors each way. Left of the dashed line, a study is as good as the best."
    )
    return Figure("How far each study is behind the best", chart, caption)

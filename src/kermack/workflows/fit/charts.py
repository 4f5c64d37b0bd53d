"""Charts of how a fit went: by generation, by iteration and along a profile."""

import altair as alt
import numpy as np
import pandas as pd
from altair.utils.schemapi import debug_mode

from kermack.report.charts import BLUE, PALETTE, RED, inline, layered, level_line, y_axis


def _counting(field: str, title: str) -> alt.X:
    axis = alt.Axis(grid=False, tickMinStep=1, tickCount=5, format="d")
    return alt.X(
        f"{field}:Q", title=title, axis=axis, scale=alt.Scale(nice=False, padding=10, zero=False)
    )


def _needs_logs(values: pd.Series | pd.DataFrame) -> bool:
    """Whether a few large values would flatten all the others."""
    numbers = values.to_numpy()
    return bool(numbers.min() > 0 and numbers.max() > 15 * np.median(numbers))


def _value_axis(field: str, values: pd.Series | pd.DataFrame) -> alt.Y:
    if _needs_logs(values):
        return y_axis(field, "Value (log scale)", type="log", nice=False)
    return y_axis(field, "Value", zero=False)


def _tips(**titles: str) -> list[alt.Tooltip]:
    return [alt.Tooltip(f"{key}:Q", title=text, format=",.4~g") for key, text in titles.items()]


@debug_mode(False)
def generations_chart(rows: pd.DataFrame) -> alt.LayerChart | alt.FacetChart:
    """One parameter's median, 50% and 95% intervals in each generation."""
    levels = {"low": "q0.025", "near": "q0.25", "median": "q0.5", "far": "q0.75", "high": "q0.975"}
    columns = {key: rows[key] for key in ("generation", "tolerance")}
    data = inline(**columns, **{key: rows[level] for key, level in levels.items()})
    tips = _tips(
        generation="Generation", tolerance="Tolerance", median="Median", low="95% from", high="to"
    )
    base = alt.Chart().encode(x=_counting("generation", "Generation"), tooltip=tips)
    span = rows[["q0.025", "q0.975"]]
    return layered(
        base.mark_rule(color=BLUE).encode(y=_value_axis("low", span), y2=alt.Y2("high:Q")),
        base.mark_rule(color=BLUE, strokeWidth=7).encode(
            y=_value_axis("near", span), y2=alt.Y2("far:Q")
        ),
        base.mark_circle(color="white", size=22, opacity=1).encode(y=_value_axis("median", span)),
        data=data,
    )


@debug_mode(False)
def iterations_chart(table: pd.DataFrame, values: pd.Series) -> alt.Chart:
    """A line for each start."""
    data = inline(start=table["start"], iteration=table["iteration"], value=values)
    return (
        alt.Chart(data)
        .mark_line(strokeWidth=1.5, opacity=0.85)
        .encode(
            x=_counting("iteration", "Iteration"),
            y=_value_axis("value", values),
            color=alt.Color("start:N", legend=None, scale=alt.Scale(range=list(PALETTE))),
            tooltip=_tips(start="Start", iteration="Iteration", value="Value"),
        )
    )


@debug_mode(False)
def profile_chart(rows: pd.DataFrame, drop: float) -> alt.LayerChart | alt.FacetChart:
    """The fall from the best log-likelihood, with the line that bounds the 95% interval."""
    falls = rows["log_likelihood"] - rows["log_likelihood"].max()
    near = (falls > -5 * drop) | (falls > -drop).rolling(3, 1, center=True).max().astype(bool)
    title, values = "Log-likelihood, from its best", rows["value"][near]
    wide = _needs_logs(values)
    base = alt.Chart(inline(value=values, fall=falls[near])).encode(
        x=alt.X(
            "value:Q",
            title="Value held" + " (log scale)" * wide,
            scale=alt.Scale(type="log", nice=False) if wide else alt.Scale(zero=False, nice=False),
            axis=alt.Axis(grid=False, tickCount=4, format=",.6~g"),
        ),
        y=y_axis("fall", title),
        tooltip=_tips(value="Value", fall="Log-likelihood"),
    )
    line = base.mark_line(color=BLUE, point={"color": BLUE})
    return layered(line, *level_line(-drop, "95%", RED, title))

"""Past forecasts over what happened, and scores by horizon."""

import altair as alt
import numpy as np
import pandas as pd
from altair.utils.schemapi import debug_mode

from kermack.model.timeline import Timeline
from kermack.report.charts import (
    INK,
    ORANGE,
    TimeAxis,
    inline,
    layered,
    y_axis,
)
from kermack.report.colours import DASHED, SOLID, line_key, strokes
from kermack.report.words import amount

_FIELDS = {"low": "q0.025", "inner_low": "q0.25", "median": "q0.5"}
_FIELDS |= {"inner_high": "q0.75", "high": "q0.975"}


@debug_mode(False)
def past_forecasts_chart(
    forecasts: pd.DataFrame,
    truth: tuple[np.ndarray, np.ndarray],
    timeline: Timeline,
    y_title: str,
    small: bool = False,
) -> alt.TopLevelMixin:
    """A fan for each origin of the scored `forecasts`, with a bar at each of its periods."""
    axis = TimeAxis(timeline, small)
    x = axis.x(truth[0][-1], truth[0][0])
    key = {"Past forecasts": (ORANGE, DASHED), "Reported": (INK, SOLID)}
    colour, dashes = line_key(key, shown=not small).values()
    rows = inline(
        **axis.columns(forecasts["end"]),
        part="Past forecasts",
        made=[timeline.label(origin) for origin in forecasts["origin"]],
        **{field: forecasts[key] for field, key in _FIELDS.items()},
        middle=[amount(value, 4) for value in forecasts["q0.5"]],
        most=[
            f"{amount(low, 4)} to {amount(high, 4)}"
            for low, high in zip(forecasts["q0.025"], forecasts["q0.975"], strict=True)
        ],
        seen=[amount(value, 12) for value in forecasts["observed"]],
    )
    top = 1.3 * max(np.nanmax(truth[1]), forecasts["q0.5"].max())
    scale = {"domainMax": top} if 0 < top < forecasts["q0.975"].max() else {}
    titles = {"made": "Forecast made", "when": "For", "middle": "Median"}
    titles |= {"most": "95% interval", "seen": "Reported"}
    tooltip = [alt.Tooltip(f"{field}:N", title=title) for field, title in titles.items()]
    base = alt.Chart().encode(x=x, color=colour, detail=alt.Detail("made:N"))
    outer = {"y": y_axis("low", y_title, **scale), "y2": alt.Y2("high:Q")}
    inner = {"y": y_axis("inner_low", y_title), "y2": alt.Y2("inner_high:Q")}
    # The line stops at periods without a value.
    known = truth[1] >= 0
    reported = inline(
        **axis.columns(truth[0][known]),
        value=truth[1][known],
        run=np.cumsum(~known)[known],
        part="Reported",
    )
    happened = alt.Chart(reported).encode(
        x=x, y=y_axis("value", y_title), color=colour, detail=alt.Detail("run:N")
    )
    return layered(
        base.mark_area(opacity=0.14, clip=True).encode(**outer),
        base.mark_area(opacity=0.24, clip=True).encode(**inner),
        base.mark_rule(opacity=0.4, clip=True).encode(**outer),
        base.mark_line(strokeWidth=1.5).encode(y=y_axis("median", y_title), strokeDash=dashes),
        happened.mark_line(strokeWidth=1.5),
        happened.mark_circle(size=10 if small else 22, opacity=1),
        base.mark_circle(size=16 if small else 40, opacity=0.9).encode(
            y=y_axis("median", y_title), tooltip=tooltip
        ),
        data=rows,
    )


@debug_mode(False)
def scores_chart(means: pd.DataFrame, x_title: str) -> alt.TopLevelMixin:
    """Each model's mean score at each horizon."""
    colour, dashes = line_key(strokes(means["model"].unique()), shown=True).values()
    rows = inline(
        ahead=means["horizon"].astype(int),
        value=means["wis"],
        part=list(means["model"]),
        text=[amount(value) for value in means["wis"]],
    )
    base = alt.Chart().encode(
        x=alt.X("ahead:O", title=x_title, axis=alt.Axis(labelAngle=0)),
        y=y_axis("value", "Mean score (lower is better)"),
        color=colour,
    )
    tooltip = [alt.Tooltip("part:N", title="Model"), alt.Tooltip("text:N", title="Score")]
    dots = base.mark_circle(size=50, opacity=1).encode(tooltip=tooltip)
    return layered(base.mark_line(strokeWidth=2).encode(dashes), dots, data=rows)

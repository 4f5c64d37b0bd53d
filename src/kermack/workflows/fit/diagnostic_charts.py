"""Trace, pair, residual and prior-against-posterior charts.

They carry their points as rounded columns, which take far fewer bytes than rows.
"""

import math
from typing import Any

import altair as alt
import numpy as np
from altair.utils.schemapi import debug_mode

from kermack.model.timeline import Timeline
from kermack.numerics.thinning import thin_indices
from kermack.report.chart_data import inline, thinned
from kermack.report.charts import TimeAxis, layered, y_axis
from kermack.report.colours import BLUE, GREY, PALETTE, RED, colour_key

_MOST_CHAINS, _TRACE_POINTS, _PAIR_POINTS, _MOST_DIVERGENT = 8, 800, 400, 100
_MOST_RESIDUALS, _BINS = 600, 28


def _rounded(values: np.ndarray) -> list[float]:
    """Numbers to the digits that tell them apart on a chart."""
    size = np.abs(values).max(initial=0)
    spread = np.ptp(values) if len(values) else 0
    digits = 4 + (math.ceil(math.log10(size / spread)) if 0 < spread < size < math.inf else 0)
    return [float(f"{value:.{digits}g}") for value in values]


def _columns(*series: dict[str, Any]) -> alt.Chart:
    """A chart of series, each of lists of equal length and of single values that label them."""
    fields: list[Any] = [key for key, value in series[0].items() if isinstance(value, list)]
    return alt.Chart({"values": list(series)}).transform_flatten(fields)


def _is_logarithmic(values: np.ndarray) -> bool:
    """Whether the values are positive, and spread more evenly over a log scale."""
    low, middle, high = np.quantile(values, [0.01, 0.5, 0.99])
    return bool(values.min() > 0 and high > 15 * low and middle < high / 4)


def _value_axis(title: str, logarithmic: bool, **axis: Any) -> dict[str, Any]:
    kind: dict[str, Any] = {"type": "log"} if logarithmic else {"zero": False}
    return {
        "title": title + " (log scale)" * logarithmic,
        "scale": alt.Scale(nice=False, padding=4, **kind),
        "axis": alt.Axis(tickCount=4, format=",.6~g", labelOverlap=True, labelSeparation=6, **axis),
    }


@debug_mode(False)
def trace_chart(chains: np.ndarray, r_hat: float) -> alt.Chart:
    """A line for each chain of [chain, draw]. Of many, those furthest apart are among the drawn."""
    ranked = np.argsort(chains.mean(axis=1), kind="stable")
    places = np.linspace(0, len(ranked) - 1, min(len(ranked), _MOST_CHAINS))
    shown = np.sort(ranked[places.round().astype(int)])
    draws = np.unique(thin_indices(chains.shape[1], _TRACE_POINTS // len(shown)))
    lines = [
        {"chain": int(chain), "draw": draws.tolist(), "value": _rounded(chains[chain, draws])}
        for chain in shown
    ]
    return (
        _columns(*lines)
        .mark_line(strokeWidth=1, opacity=0.75)
        .encode(
            x=alt.X("draw:Q", **_value_axis(f"Draw (R-hat {r_hat:.3f})", False, grid=False)),
            y=alt.Y("value:Q", **_value_axis("Value", _is_logarithmic(chains))),
            color=alt.Color("chain:N", legend=None, scale=alt.Scale(range=list(PALETTE))),
            tooltip=[alt.Tooltip("chain:N", title="Chain")],
        )
    )


@debug_mode(False)
def pair_chart(
    titles: tuple[str, str], across: np.ndarray, up: np.ndarray, diverging: np.ndarray
) -> alt.LayerChart:
    """The draws of one parameter against another's, with a cross at each divergent transition."""
    x = alt.X("x:Q", **_value_axis(titles[0], _is_logarithmic(across), grid=False))
    y = alt.Y("y:Q", **_value_axis(titles[1], _is_logarithmic(up), grid=False))

    def points(at: np.ndarray, most: int) -> alt.Chart:
        some = at[np.unique(thin_indices(len(at), most))]
        return _columns({"x": _rounded(across[some]), "y": _rounded(up[some])}).encode(x, y)

    # Without `aria`, the titles, which are a user's text, stay out of Vega's expressions.
    dots = points(np.arange(len(across)), _PAIR_POINTS)
    layers = [dots.mark_circle(size=16, opacity=0.4, color=BLUE, aria=False)]
    if diverging.any():
        crosses = points(np.flatnonzero(diverging), _MOST_DIVERGENT)
        style: dict[str, Any] = {"shape": "cross", "angle": 45, "filled": True, "opacity": 1}
        layers.append(crosses.mark_point(size=45, color=RED, aria=False, **style))
    return layered(*layers)


@debug_mode(False)
def residual_chart(
    timeline: Timeline, times: np.ndarray, residuals: np.ndarray, small: bool
) -> alt.LayerChart:
    """Quantile residuals over time, on the band that should hold 95% of them."""
    axis, kept = TimeAxis(timeline, small), thinned(times, most=_MOST_RESIDUALS)
    title, reach = "Quantile residual", max(3.0, float(np.abs(residuals).max()) + 0.2)
    guides = alt.Chart(inline(low=[-1.96], middle=[0], high=[1.96]))
    low = y_axis("low", title, domain=[-reach, reach], nice=False)
    when = axis.columns(times[kept])
    rows = inline(**when, residual=residuals[kept].round(2))
    tooltip = [alt.Tooltip("when:N", title="Time"), alt.Tooltip("residual:Q", title="Residual")]
    dots = alt.Chart(rows).mark_circle(size=30 if kept.sum() < 60 else 14, color=BLUE, opacity=0.9)
    return layered(
        guides.mark_rect(color=GREY, opacity=0.15).encode(y=low, y2=alt.Y2("high:Q")),
        guides.mark_rule(color=GREY).encode(y=y_axis("middle", title)),
        dots.encode(x=axis.x(times[-1], times[0]), y=y_axis("residual", title), tooltip=tooltip),
    )


@debug_mode(False)
def prior_posterior_chart(prior: np.ndarray, draws: np.ndarray, label: str) -> alt.LayerChart:
    """Both densities, at one height so that a narrow one does not hide the other."""
    logarithmic = _is_logarithmic(prior) and bool(draws.min() > 0)
    curves = []
    for part, values in (("Prior", prior), (label, draws)):
        scaled = np.log(values) if logarithmic else values
        low, high = np.quantile(scaled, [0.003, 0.997])
        margin = 0 if high - low > 1e-9 * abs(high) else 1e-6 * (abs(high) or 1)
        counts, edges = np.histogram(scaled, _BINS, (low - margin, high + margin))
        heights = np.convolve(np.pad(counts, 1, "edge"), [1, 2, 1], "valid")
        middles = (edges[1:] + edges[:-1]) / 2
        at = _rounded(np.exp(middles) if logarithmic else middles)
        curves.append({"part": part, "value": at, "height": _rounded(heights / heights.max())})
    base = _columns(*curves).encode(
        x=alt.X("value:Q", **_value_axis("Value", logarithmic, grid=False)),
        y=alt.Y("height:Q", title="Relative density", stack=None).axis(
            labels=False, ticks=False, grid=False
        ),
        color=colour_key({"Prior": GREY, label: BLUE}, shown=True),
    )
    dashes = alt.StrokeDashValue(
        [1, 0], condition={"test": "datum.part == 'Prior'", "value": [4, 3]}
    )
    outline = base.mark_line(strokeWidth=1.5, interpolate="monotone").encode(strokeDash=dashes)
    return layered(base.mark_area(opacity=0.35, interpolate="monotone"), outline)

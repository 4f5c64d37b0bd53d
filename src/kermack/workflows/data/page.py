"""What `kermack data --out` writes: the table, a summary, and a page of charts and findings."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import altair as alt
import numpy as np
import pandas as pd
from altair.utils.schemapi import debug_mode

from kermack import progress
from kermack.data.counts import Counts
from kermack.data.indicators import INDICATORS
from kermack.data.messages import counted, listed, number_text, quoted, time_text
from kermack.data.overview import Overview
from kermack.data.parsing.censoring import bounds_text
from kermack.errors import KermackError, Place
from kermack.files import staged, write_csv
from kermack.model.timeline import Timeline
from kermack.report.charts import BLUE, ORANGE, TimeAxis, inline, layered
from kermack.report.colours import DASHES, line_key, strokes
from kermack.report.page import Brief, Figure, KeyFigure, Page, Section
from kermack.version import __version__

TABLE, REPAIRS = "table.csv", "repairs.csv"

_MOST_CHARTS = 36
_MOST_WIDE_CHARTS = 3
_MOST_REGIONS_DRAWN = 6
_MOST_ROWS_DRAWN = 3_000
_MOST_WARNINGS_ON_TOP = 8
_MOST_NOTES = 16
_DOTS_UP_TO = 60


def write_overview(found: Overview, folder: Path, summary_format: int, *, report: bool) -> None:
    """Writes all the files or none."""
    source, tables = (
        Path(found.settings.file or ""),
        {TABLE: found.table(), REPAIRS: found.repairs()},
    )
    targets = [folder / name for name in (*tables, "summary.json")]
    if source.is_file() and any(path.is_file() and path.samefile(source) for path in targets):
        cause = "the results would replace the file that was read."
        raise KermackError(cause, "Choose another folder with --out.", Place(str(source)))
    summary = {"format": summary_format, "version": __version__} | _summary(found)
    with staged(folder) as scratch:
        for name, table in tables.items():
            write_csv(table, scratch / name)
        (scratch / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", "utf-8")
        if report:
            (scratch / "report.html").write_text(data_page(found).html(), "utf-8", "replace")
    if not report and (folder / "report.html").exists():
        progress.note(f"{folder / 'report.html'} is from an earlier run, and was kept.")


def _summary(found: Overview) -> dict[str, Any]:
    settings = found.settings.model_dump(mode="json", exclude_defaults=True)
    further = {"by": found.by} | (asdict(found.testing) if found.testing else {})
    return {
        "settings": settings | {key: value for key, value in further.items() if value},
        "inputs": {"data": {"name": found.first.name, "sha256": found.first.digest}},
        "rows": sum(len(counts.values) for counts in found.regions.values()),
        "columns": _columns(found),
        "notes": found.notes,
        "warnings": found.warnings,
    }


def data_page(found: Overview) -> Page:
    columns = _columns(found)
    indicators = [name for name in INDICATORS if found.testing and name in columns]
    series = [name for name in columns if name not in indicators]
    chosen = [
        f"{column} = {' or '.join(map(quoted, [value] if isinstance(value, str) else value))}"
        for column, value in found.settings.where.items()
    ]
    warnings, further = found.warnings[:_MOST_WARNINGS_ON_TOP], []
    if len(found.warnings) > len(warnings):
        label = f"All {len(found.warnings):,} warnings"
        warnings += (f"There are {len(found.warnings) - len(warnings):,} more at the end.",)
        further = [(label, "\n".join(found.warnings))]
    notes, folded = found.notes[:_MOST_NOTES], []
    if len(found.notes) > len(notes):
        folded = [(f"All {len(found.notes):,} notes", "\n".join(found.notes))]
    findings = _findings(found, series)
    return Page(
        found.first.name,
        "The file as Kermack understands it" + f", for {listed(chosen)}" * bool(chosen) + ".",
        [*findings, *_testing_findings(found, indicators)],
        warnings,
        [
            *([_testing_section(found, indicators)] if indicators else []),
            _series_section(found, series),
            Section(
                "Regions" if found.by else "Columns",
                tables=[_outline(found, series)],
                sortable=True,
            ),
        ],
        brief=Brief(findings[0], _key_figures(found, series)),
        details=[Section("How the file was read", notes, folded=[*folded, *further])],
    )


def _key_figures(found: Overview, series: list[str]) -> list[KeyFigure]:
    regions = found.regions.values()
    values = len(series) * sum(len(counts.values) for counts in regions)
    known = sum(len(_known(c, name)) + len(c.censored(name)) for c in regions for name in series)
    return [
        KeyFigure("Last row", time_text(max(counts.values.index[-1] for counts in regions))),
        KeyFigure("Values missing", f"{values - known:,}", f"of {values:,}"),
        KeyFigure("Values repaired", f"{len(found.repairs()):,}"),
        KeyFigure("Warnings", f"{len(found.warnings):,}"),
    ]


def _columns(found: Overview) -> list[str]:
    return list(dict.fromkeys(name for c in found.regions.values() for name in c.values))


def _known(counts: Counts, name: str) -> pd.Series:
    return counts.values[name].dropna() if name in counts.values else pd.Series(dtype=float)


def _share(value: float) -> str:
    return f"{100 * value:.3g}%" if value < 10 else f"{value:,.0%}"


def _findings(found: Overview, series: list[str]) -> list[str]:
    regions = found.regions.values()
    first = min(counts.values.index[0] for counts in regions)
    last = max(counts.values.index[-1] for counts in regions)
    rows = sum(len(counts.values) for counts in regions)
    known = sum(len(_known(counts, name)) for counts in regions for name in series)
    censored = sum(len(counts.censored(name)) for counts in regions for name in series)
    known += censored
    missing, repairs = rows * len(series) - known, len(found.repairs())
    return [
        f"{counted(rows, 'row')} from {time_text(first)} to {time_text(last)}, with "
        f"{counted(len(series), 'column')} of numbers"
        + (f", for {counted(len(regions), 'region')}." if found.by else "."),
        f"Missing, and not taken as 0: {missing:,} of {counted(missing + known, 'value')}."
        if missing
        else "No row lacks a value.",
        *[f"Censored, and known only within bounds: {counted(censored, 'value')}."]
        * (censored > 0),
        *[f"Repaired: {counted(repairs, 'value')}, each listed in {REPAIRS}."] * (repairs > 0),
        *["No check found a fault."] * (not found.warnings),
    ]


def _testing_findings(found: Overview, indicators: list[str]) -> list[str]:
    sentences = []
    for name in indicators:
        known = {region: _known(counts, name) for region, counts in found.regions.items()}
        known = {region: values for region, values in known.items() if len(values)}
        if not known:
            continue
        last = max(values.index[-1] for values in known.values())
        latest = pd.Series({r: values[last] for r, values in known.items() if last in values.index})
        low, high = str(latest.idxmin()), str(latest.idxmax())
        amount = _share(latest[high]) + f" in {quoted(high)}" * bool(found.by)
        if low != high:
            amount = f"from {_share(latest[low])} in {quoted(low)} to {amount}"
        sentences.append(f"{INDICATORS[name]}, on {time_text(last)}: {amount}.")
    return sentences


def _testing_section(found: Overview, indicators: list[str]) -> Section:
    figures = [
        Figure(INDICATORS[name], _chart(lines, share=True), f"Column {name} of {TABLE}.")
        for name in indicators
        if (lines := _lines(found, name))
    ]
    return Section("Testing", _drawn_regions_note(found), figures=figures)


def _series_section(found: Overview, series: list[str]) -> Section:
    regions = found.regions.values()
    varying = [
        name
        for name in series
        if any(_varies(_known(c, name)) or len(c.censored(name)) for c in regions)
    ]
    drawn = (varying or series)[:_MOST_CHARTS]
    small = len(drawn) > _MOST_WIDE_CHARTS
    figures = []
    for name in drawn:
        if lines := _lines(found, name):
            repaired = None if found.by else found.first.repairs(name).index
            caption = "New counts, from a running total." * (name in found.first.cumulative)
            bounds = {region: found.regions[region].censored(name) for region in lines}
            figures.append(
                Figure(name, _chart(lines, repaired, bounds, small=small), caption, small)
            )
    text = ["A break in a line is a missing value.", *_drawn_regions_note(found)]
    if any(len(counts.censored(name)) for counts in regions for name in drawn):
        text[0] += " A pale bar spans the bounds of a censored count."
    if not found.by and any(len(found.first.repairs(name)) for name in drawn):
        text[0] += " An upright line marks a time whose value was repaired or set aside."
    if any(len(counts.values) > _MOST_ROWS_DRAWN for counts in found.regions.values()):
        text.append(f"The charts show the last {_MOST_ROWS_DRAWN:,} rows.")
    if left := [quoted(name) for name in series if name not in drawn]:
        reason = f"as empty, constant or beyond the first {_MOST_CHARTS}"
        text.append(f"Not drawn, {reason}: {listed(left, 12)}.")
    return Section("Counts", text, figures=figures)


def _varies(values: pd.Series) -> bool:
    """Whether a column changes over time.

    A longitude that is rounded anew now and then does not.
    """
    return bool(len(values) and not np.allclose(values, values.iloc[0], rtol=1e-6, atol=0))


def _drawn_regions(found: Overview) -> list[str]:
    """The regions to draw: those with the largest counts, judged on every column that moves."""
    if len(found.regions) <= _MOST_REGIONS_DRAWN:
        return list(found.regions)
    ranges = pd.DataFrame({r: c.values.max() - c.values.min() for r, c in found.regions.items()})
    ranges = ranges.drop(index=list(INDICATORS), errors="ignore").fillna(0)
    return list(ranges.rank(axis=1).sum().nlargest(_MOST_REGIONS_DRAWN).index)


def _drawn_regions_note(found: Overview) -> list[str]:
    if len(found.regions) <= _MOST_REGIONS_DRAWN:
        return []
    return [
        f"The charts show the {_MOST_REGIONS_DRAWN} regions with the largest counts; {TABLE} has "
        f"all {len(found.regions):,}. Choose others with --where."
    ]


def _lines(found: Overview, name: str) -> dict[str, pd.Series]:
    """Each drawn region's values; nothing if none has any."""
    regions = {region: found.regions[region] for region in _drawn_regions(found)}
    if not any(len(_known(c, name)) or len(c.censored(name)) for c in regions.values()):
        return {}
    return {
        region: _with_absent_rows(counts, name).iloc[-_MOST_ROWS_DRAWN:]
        for region, counts in regions.items()
    }


def _with_absent_rows(counts: Counts, name: str) -> pd.Series:
    """The series with a missing value at each gap, so that no line bridges it."""
    values = counts.values.reindex(columns=[name])[name]
    index: Any = values.index
    step = pd.Timedelta(days=counts.interval) if index.dtype.kind == "M" else counts.interval
    absent = index[:-1][index[1:] - index[:-1] > 1.5 * step] + step
    return values.reindex(index.union(absent))


@debug_mode(False)
def _chart(
    lines: Mapping[str, pd.Series],
    repaired: pd.Index | None = None,
    bounds: Mapping[str, pd.DataFrame] | None = None,
    *,
    share: bool = False,
    small: bool = False,
) -> Any:
    """The chart of a column.

    Every row is drawn: thinning could hide the very spike that the page is there to show.
    """
    first = min(values.index[0] for values in lines.values())
    last = max(values.index[-1] for values in lines.values())
    dated = isinstance(first, pd.Timestamp)
    axis = TimeAxis(Timeline(first.date() if dated else None), small)
    x = axis.x((last - first).days) if dated else axis.x(last).title("Time")

    def times(index: pd.Index) -> dict[str, Any]:
        return axis.columns(np.asarray((index - first).days if dated else index, float))

    rows = []
    for number, (region, values) in enumerate(lines.items()):
        alone = values.shift(1).isna() & values.shift(-1).isna() | (len(values) <= _DOTS_UP_TO)
        texts = ["" if np.isnan(v) else _share(v) if share else number_text(v) for v in values]
        cells = inline(**times(values.index), part=region, value=values, text=texts, dot=alone * 1)
        rows += [row | {"line": number} for row in cells["values"]]
    labels = alt.Axis(tickCount=5, format="~%") if share else alt.Axis(tickCount=5, format=",~f")
    colour: Any = alt.ColorValue(BLUE)
    dashes: Any = alt.Undefined
    tooltip = [alt.Tooltip("when:N", title="Time"), alt.Tooltip("text:N", title="Value")]
    if list(lines) != [""]:
        key = strokes(lines)
        colour = line_key(key, shown=True)["color"]
        scale = alt.Scale(domain=list(range(len(key))), range=DASHES[: len(key)])
        dashes = alt.StrokeDash("line:O", scale=scale, legend=None)
        tooltip.insert(0, alt.Tooltip("part:N", title="Region"))
    base = alt.Chart().encode(x=x, y=alt.Y("value:Q", title=None, axis=labels), color=colour)
    layers = [
        base.mark_line(strokeWidth=1.5, invalid="break-paths-show-domains").encode(
            strokeDash=dashes
        ),
        base.mark_circle(size=90, opacity=0).encode(tooltip=tooltip),
    ]
    if any(row["dot"] and row["value"] is not None for row in rows):
        layers.insert(1, base.mark_circle(size=18, opacity=1).transform_filter("datum.dot"))
    bars = []
    for region, ends in (bounds or {}).items():
        if len(drawn := ends[ends.index >= first]):
            texts = list(map(bounds_text, drawn["lower"], drawn["upper"]))
            bars += inline(
                **times(drawn.index),
                part=region,
                value=drawn["lower"],
                upper=drawn["upper"],
                text=texts,
            )["values"]
    if bars:
        marks = base.properties(data={"values": bars}).mark_rule(strokeWidth=5, opacity=0.4)
        layers.append(marks.encode(y2=alt.Y2("upper:Q"), tooltip=tooltip))
    if repaired is not None and len(shown := repaired[repaired >= first]):
        marks = alt.Chart(inline(**times(shown))).mark_rule(color=ORANGE, opacity=0.6)
        layers.insert(0, marks.encode(x=x, tooltip=alt.Tooltip("when:N", title="Repaired")))
    return layered(*layers, data={"values": rows})


def _outline(found: Overview, series: list[str]) -> pd.DataFrame:
    if found.by is None:
        return pd.DataFrame(_column_outline(found.first, name) for name in series)
    return pd.DataFrame(
        _region_outline(region, counts, found.testing is not None)
        for region, counts in found.regions.items()
    )


def _column_outline(counts: Counts, name: str) -> dict[str, str]:
    known = _known(counts, name)
    facts = dict.fromkeys(("From", "To", "Highest", "Highest on", "Latest"), "")
    if len(known):
        first, last, peak = map(time_text, (known.index[0], known.index[-1], known.idxmax()))
        cells = first, last, number_text(known.max()), peak, number_text(known.iloc[-1])
        facts = dict(zip(facts, cells, strict=True))
    censored = counts.censored(name)
    if len(censored):
        times = known.index.union(censored.index)
        facts |= {"From": time_text(times[0]), "To": time_text(times[-1])}
        if times[-1] in censored.index:
            facts["Latest"] = bounds_text(*censored.iloc[-1])
    missing = len(counts.values) - len(known) - len(censored)
    return {"Column": name, "Missing": f"{missing:,}", **facts}


def _region_outline(region: str, counts: Counts, testing: bool) -> dict[str, str]:
    index = counts.values.index
    facts = {"Region": region, "Rows": f"{len(index):,}"}
    facts |= {"From": time_text(index[0]), "To": time_text(index[-1])}
    facts["Warnings"] = f"{len(counts.warnings):,}"
    for name in ("share_tested", "share_positive") * testing:
        known = _known(counts, name)
        facts[f"Latest {name.replace('_', ' ')}"] = _share(known.iloc[-1]) if len(known) else ""
    return facts

"""The short tables of an automatic forecast, for one region or several."""

from collections.abc import Mapping

from kermack.autoforecast.futures import AVERTED, Futures
from kermack.autoforecast.summary import ForecastSummary
from kermack.forecast.backtest.runner import KERMACK
from kermack.forecast.capacity import spread
from kermack.report import words
from kermack.workflows import brief
from kermack.workflows.brief import Row


def forecast_brief(
    place: str, disease: str, found: ForecastSummary, futures: Futures | None
) -> str:
    """`futures` are None unless a capacity or a cut was given."""
    history, day = found.history, found.history.timeline.label
    title = [[f"{place}: {disease}, from data up to {day(history.origin)}. {brief.RANGES}"]]
    checks = brief.check_rows(found.assessment)
    if found.assessment.alarm:
        return brief.blocks(title, checks)
    now = [
        ["Rt", f"{brief.rt_text(found.latest_rt)} on {day(found.last_informed)}"],
        [f"Growth of {history.lead}", _growth(found, with_pace=True)],
    ]
    cells = {
        found.labels[column] + history.unit: [
            brief.ranged(spread(period), history.per is None) for period in draws
        ]
        for column, draws in found.weeks[KERMACK].items()
    }
    heading = f"{brief.period_name(found.length).capitalize()} to"
    weeks = brief.periods_table(heading, list(map(day, found.ends)), cells)
    asked = [] if futures is None else [_overflow(found, futures), _averted(found, futures)]
    return brief.blocks(title, [*now, *checks], weeks, *asked)


def regions_brief(regions: Mapping[str, tuple[ForecastSummary, Futures | None]]) -> str:
    """A row for each region."""
    rows: list[dict[str, str]] = []
    captions: dict[tuple[str, str], None] = {}
    for name, (found, futures) in regions.items():
        rows.append(row := {"Region": name})
        if found.assessment.alarm:
            row["Rt"] = "FAILED its checks"
            continue
        history, column = found.history, found.history.leading.name
        row |= {"Rt": brief.rt_text(found.latest_rt), "Growth": _growth(found, with_pace=False)}
        heading = f"{found.labels[column]}, {brief.period_name(found.length)} {len(found.ends)}"
        row[heading] = brief.ranged(spread(found.weeks[KERMACK][column][-1]), history.per is None)
        if futures is not None and futures.capacity:
            row |= {f"Overflow: {k}": words.chance(x) for k, x in futures.overflow.items()}
            captions |= {(x.name, futures.caption(x)): None for x in futures.asked}
    headings = list(dict.fromkeys(key for row in rows for key in row))
    table = [headings, *([row.get(key, "") for key in headings] for row in rows)]
    return brief.blocks(table, [*([f"{k} = {text}"] for k, text in captions), [brief.RANGES]])


def _growth(found: ForecastSummary, with_pace: bool) -> str:
    if not found.growth_is_measured:
        return "not measured"
    return brief.growth_text(found.growth.draws[-1], with_pace)


def _overflow(found: ForecastSummary, futures: Futures) -> list[Row]:
    limits = [{column: beds} for column, beds in futures.capacity.items()]
    if not limits:
        return []
    headings = [f"{found.labels[c]} over {words.exact(x)}" for c, x in futures.capacity.items()]
    if len(limits) > 1:
        limits, headings = [futures.capacity, *limits], ["Either", *headings]
    rows = [
        [futures.caption(future), *(words.chance(future.overflow(x)) for x in limits)]
        for future in futures.asked
    ]
    return [
        [f"Chance of overflow by {futures.timeline.label(futures.times[-1])}", *headings],
        *rows,
    ]


def _averted(found: ForecastSummary, futures: Futures) -> list[Row]:
    if futures.cut is None:
        return []
    history, end = found.history, futures.timeline.label(futures.times[-1])
    rows = [
        [label + history.unit, brief.ranged(futures.cut.averted[key], history.per is None)]
        for key, label in AVERTED.items()
        if key in futures.cut.averted
    ]
    return [[f"{futures.caption(futures.cut)}: averted by {end}, against unchanged"], *rows]

"""Times that are written in parts: a year or a season, and a week, a month or a quarter."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from kermack.data import names
from kermack.data.messages import Findings, listed, quoted
from kermack.data.parsing import dates
from kermack.data.parsing.numbers import is_missing, readings
from kermack.data.table import TextTable
from kermack.errors import KermackError, Place

_SAMPLE_ROWS = 60
_CYCLES = {"week": 52, "month": 12, "quarter": 4}
_PART = re.compile(
    r"(?:w|wk|week|kw|ew|se?|sem|semana|semaine|settimana|[mqt])?[ .-]*(\d\d?)(?:\.0)?\*?"
)
_SEASON = re.compile(r"(?:[a-z]+ )?((?:19|20)?\d\d) ?[-/_\u2010-\u2015] ?((?:19|20)?\d\d)")


def sample(table: TextTable, column: int) -> list[str]:
    cells = table.cells[column]
    return [c for c in cells[cells != ""].iloc[:_SAMPLE_ROWS].tolist() if not is_missing(c)]


def most(flags: list[bool]) -> bool:
    return any(flags) and 2 * sum(flags) >= len(flags)


def part_kind(table: TextTable, column: int) -> str | None:
    """'week', 'month' or 'quarter', if the column counts these within a year."""
    word, cells = names.key(table.header[column]), sample(table, column)
    if most([dates.month_named(cell) is not None for cell in cells]):
        return "month"
    if not most([_number(cell) is not None for cell in cells]):
        return None
    patterns = {"week": names.WEEK_NAME, "month": names.MONTH_NAME, "quarter": names.QUARTER_NAME}
    kind = next((kind for kind, pattern in patterns.items() if pattern.fullmatch(word)), None)
    if kind or names.names_time(table.header[column]):
        return kind
    # Under any other name, week numbers rise by 1, and start again after 52 or 53.
    numbers = _numbers(table.cells[column].iloc[: 100 * _SAMPLE_ROWS], _number).dropna().to_numpy()
    steps = np.diff(_in_order(numbers, 52))
    restarts = np.isin(steps, (-51, -52))
    named = "week" in names.spaced(table.header[column]).split()
    steady = len(steps) > 2 and np.mean(restarts | (steps == 1)) > 0.8 and numbers.max() <= 53
    return "week" if steady and (named or restarts.any()) else None


def holds_seasons(table: TextTable, column: int) -> bool:
    """Whether all cells are like 2022-23. A column of weeks or months has others beside 2011-12."""
    cells = table.cells[column].iloc[: 100 * _SAMPLE_ROWS].unique()[:_SAMPLE_ROWS]
    seasons = [_season(cell) is not None for cell in cells if _SEASON.fullmatch(names.folded(cell))]
    return all(seasons) and most([bool(_season(cell)) for cell in sample(table, column)])


def warn_of_period_columns(table: TextTable, column: int, findings: Findings) -> None:
    """Warns of a column for each month, or for each quarter or week of the year in `column`."""
    heading = names.key(table.header[column])
    yearly = names.YEAR_NAME.fullmatch(heading) or holds_seasons(table, column)
    periods = {}
    for name in table.header:
        month = next(filter(None, map(dates.month_named, names.spaced(name).split())), None)
        if number := month or (yearly and _number(name)):
            periods[number] = quoted(name)
    if len(periods) >= _CYCLES["quarter"]:
        findings.warnings.append(
            f"The columns {listed(periods.values(), 3)} look like parts of a year, but each is "
            "read as a series of its own. If they are one series, give each count its own row, "
            "under the headings year, month (or week or quarter) and count."
        )


def joined(table: TextTable, column: int, findings: Findings) -> tuple[TextTable, tuple[int, ...]]:
    """The table with the whole time in `column`, and the columns that went into it."""
    columns = range(len(table.header))
    words = [names.key(name) for name in table.header]
    years = [c for c in columns if names.YEAR_NAME.fullmatch(words[c])]
    day, part = None, column
    if names.DAY_NAME.fullmatch(words[column]) and most(
        [len(c) <= 2 for c in sample(table, column)]
    ):
        day, part = column, next((c for c in columns if part_kind(table, c) == "month"), column)
    kind = part_kind(table, part)
    seasons = [c for c in columns if kind and c != part and holds_seasons(table, c)]
    # The year of a week may differ from that of its days: the more exact name comes first.
    years = sorted(set(years) - set(seasons), key=lambda c: (-len(words[c]) * (kind == "week"), c))
    if kind is None:
        return table, (column,)
    every = pd.concat([table.cells, table.others]).sort_index(kind="stable")
    numbers = _numbers(every[part], _number).dropna()
    if years:
        _refuse_stale_year(table, every, part, years[0], kind)
        source, opening = years[0], 0
    elif seasons:
        source, opening = seasons[0], _season_opening(table, every, part, seasons[0], kind)
        findings.notes.append(
            f"In each season of {quoted(table.header[source])}, {kind}s from {opening} on lie in "
            "its first year, and the others in its second."
        )
    elif day is None and not any(map(dates.month_named, sample(table, part))):
        return _counted_on(table, part, numbers, kind, findings), (column,)
    else:
        return table, (column,)

    # The column's name or --weeks marks 2023-05 as a week, unless its content alone does.
    marked = kind != "week" or names.WEEK_NAME.search(words[part])
    separator = "-" if marked else " week "

    def join(cells: pd.DataFrame) -> pd.DataFrame:
        number = _numbers(cells[part], _number)
        year = _numbers(cells[source], _year if years else _season) + (number < opening)
        text = _text(year) + separator + _text(number * (3 if kind == "quarter" else 1))
        text += "" if day is None else "-" + cells[day]
        cells = cells.copy()
        cells[column] = text.where(year.notna() & number.notna(), cells[column]).astype("str")
        return cells

    table = replace(table, cells=join(table.cells), others=join(table.others))
    return table, tuple(dict.fromkeys([column, source, part, *seasons]))


def _number(cell: str) -> int | None:
    # Every column of counts comes through here.
    if cell.isdecimal() and len(cell.lstrip("0")) > 2:
        return None
    found = _PART.fullmatch(names.folded(cell))
    if found:
        return int(found[1])
    number = readings(cell).get(".", 0)
    return int(number) if number in range(1, 54) else dates.month_named(cell)


def _year(cell: str) -> int | None:
    found = re.fullmatch(r"([12][,. ]?\d{3}|\d\d)(?:[.,]0+)?\*?", names.tidy(cell))
    return dates.full_year(int(re.sub(r"\D", "", found[1]))) if found else None


def _season(cell: str) -> int | None:
    """The year in which a season such as 2022-23 starts."""
    found = _SEASON.fullmatch(names.folded(cell))
    if not found or (int(found[2]) - int(found[1])) % 100 != 1:
        return None
    return dates.full_year(int(found[1]))


def _numbers(cells: pd.Series, read: Callable[[str], int | None]) -> pd.Series:
    codes, distinct = pd.factorize(cells)
    return pd.Series(np.array([read(cell) for cell in distinct], float)[codes], cells.index)


def _text(numbers: pd.Series) -> pd.Series:
    return numbers.fillna(0).astype(int).astype("str").astype(object)


def _in_order(numbers: np.ndarray, cycle: int) -> np.ndarray:
    """The numbers as they change from row to row, turned round if the newest come first."""
    numbers = numbers[np.diff(numbers, prepend=np.nan) != 0]
    forward = np.diff(numbers) % (cycle + 1) <= cycle / 2
    return numbers if 2 * forward.sum() >= len(forward) else numbers[::-1]


def _new_years(numbers: np.ndarray, cycle: int) -> np.ndarray:
    """The positions at which numbers in order start again after the end of a year."""
    if not len(numbers) or numbers.max() > cycle + (cycle == _CYCLES["week"]):
        return np.array([], int)
    return np.flatnonzero(np.diff(numbers) <= -0.75 * cycle) + 1


def _opening(numbers: np.ndarray, cycle: int) -> int | None:
    """The number at which a run of at most a year starts, if it passes New Year."""
    ordered, distinct = _in_order(numbers, cycle), np.unique(numbers)
    if len(distinct) < 2 or distinct[-1] > cycle + 1:
        return None
    gaps = np.diff(distinct)
    wraps = _new_years(ordered, cycle)
    if gaps.max() > max(cycle / 6, distinct[0] + cycle - distinct[-1]):
        return int(distinct[np.argmax(gaps) + 1])
    return int(ordered[0]) if len(wraps) and ordered[0] > distinct[0] else None


def _season_opening(
    table: TextTable, every: pd.DataFrame, part: int, season: int, kind: str
) -> int:
    cycle, numbers = _CYCLES[kind], _numbers(every[part], _number)
    runs = [
        run.dropna().to_numpy()
        for _, run in numbers.groupby(_numbers(every[season], _season).to_numpy())
    ]
    if openings := [first for run in runs if (first := _opening(run, cycle))]:
        return min(openings)
    late = [run.min() for run in runs if run.min() > cycle / 2]
    opening = int(min(late, default=0.75 * cycle + 1))
    if all(run.min() >= opening or run.max() < opening for run in runs):
        return opening
    raise KermackError(
        f"the {kind}s in {quoted(table.header[part])} do not show where New Year falls in the "
        f"seasons of {quoted(table.header[season])}.",
        f"Put the rows in order of time, with the {kind}s numbered as in the calendar, or add a "
        "column of dates.",
        Place(table.name),
    )


def _counted_on(
    table: TextTable, part: int, numbers: pd.Series, kind: str, findings: Findings
) -> TextTable:
    """Numbers the weeks after New Year on from those before it, where there is no year."""
    cycle, name = _CYCLES[kind], quoted(table.header[part])
    ordered = _in_order(numbers.to_numpy(), cycle)
    whole = table.cells[part].str.fullmatch(r"\d{3,}|\d*[.,]\d*[1-9]\d*|-\d+").sum() == 0
    if not whole:
        return table
    wraps = _new_years(ordered, cycle)
    repeated = len(set(ordered)) < len(ordered)
    labelled = any(1 < cells.nunique() <= len(table) / 8 for _, cells in table.cells.items())
    restarts = 0 < len(wraps) <= len(ordered) / cycle + 1
    if repeated and restarts and not labelled and len(table) > cycle:
        raise KermackError(
            f"the {kind}s in {name} start again at New Year, and cover more than a year.",
            "Add a column 'year', or a column of dates.",
            Place(table.name),
        )
    opening = _opening(numbers.to_numpy(), cycle)
    last = max(cycle, int(numbers.max()))
    if opening and len(wraps):
        findings.warnings.append(
            f"The {kind}s in {name} run across New Year, so {kind} 1 is taken to follow {kind} "
            f"{last} and is numbered {last + 1}. A column 'year' would give the rows their dates."
        )
    elif opening and numbers.min() == 1 and numbers.max() >= cycle:
        findings.warnings.append(
            f"The {kind}s in {name} are taken to lie in one year. If those from {opening} on come "
            "first, put their rows first, or add a column 'year'."
        )
    opening = opening if opening and len(wraps) else 0
    if not opening and all(map(readings, sample(table, part))):
        return table

    def renumber(cells: pd.DataFrame) -> pd.DataFrame:
        number, cells = _numbers(cells[part], _number), cells.copy()
        text = _text(number + last * (number < opening))
        cells[part] = text.where(number.notna(), cells[part]).astype("str")
        return cells

    return replace(table, cells=renumber(table.cells), others=renumber(table.others))


def _refuse_stale_year(
    table: TextTable, every: pd.DataFrame, part: int, year: int, kind: str
) -> None:
    """Refuses a year that does not change at New Year.

    A year that stays the same at New Year is a season's, and could be its first or its last.
    """
    cycle, numbers = _CYCLES[kind], _numbers(every[part], _number)
    for _, run in numbers.groupby(_numbers(every[year], _year).to_numpy()):
        ordered = _in_order(run.dropna().to_numpy(), cycle)
        wraps, steps = _new_years(ordered, cycle), np.diff(ordered)
        steady = len(ordered) > 3 and np.mean((steps == 1) | (steps <= 1 - cycle)) > 0.8
        if steady and len(wraps) and ordered[wraps[0]] < ordered[: wraps[0]].min():
            raise KermackError(
                f"the {kind}s in {quoted(table.header[part])} start again at New Year, but "
                f"{quoted(table.header[year])} stays the same.",
                f"Give each {kind} its own year, or write the season as in 2022-23.",
                Place(table.name),
            )

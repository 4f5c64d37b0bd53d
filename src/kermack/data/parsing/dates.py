"""Parses one cell as a date, a week or a month. Its column settles any ambiguity."""

import calendar
import datetime as dt
import re
from functools import lru_cache
from typing import Literal, NamedTuple

from kermack.data import names

_MONTH_NAMES = (
    "january janvier gennaio januar enero janeiro januari janner",
    "february fevrier febbraio februar febrero fevereiro februari",
    "march mars marzo marz marco maart mrz mrt",
    "april avril aprile abril",
    "may mai maggio mayo maio mei",
    "june juin giugno juni junio junho",
    "july juillet luglio juli julio julho",
    "august aout agosto augustus",
    "september septembre settembre septiembre setembro",
    "october octobre ottobre oktober octubre outubro",
    "november novembre noviembre novembro",
    "december decembre dicembre dezember diciembre dezembro",
)
_WEEKDAY = re.compile(
    r"^(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?"
    r"|(?:lun|mar|mercre|jeu|vendre|same)di|dimanche|(?:lune|marte|mercole|giove|vener)di"
    r"|sabato|domenica|(?:mon|diens|donners|frei|sams|sonn)tag|mittwoch)\b[.,]? *"
)
_CLOCK = re.compile(
    r"(?:t|,? |:)(?:[01]?\d|2[0-4]):[0-5]\d(?::[0-6]\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)?"
    r" ?(?:z|[a-z]{2,4})? ?(?:[+-]\d\d?:?(?:\d\d)?)?(?:\[[\w/+-]+\])?$"
    r"|t\d{4,6}(?:z|[+-]\d{2,4})?$|(?<=\d{4}-\d\d-\d\d)(?:z|[+-]\d\d:\d\d)$"
)
_YEAR = r"([12]\d{3})"
_YEAR_FIRST = re.compile(
    rf"{_YEAR}(?:[-/. \u5e74]|\. )(\d\d?)(?:[-/. \u6708]|\. )(\d\d?)[.\u65e5]?"
)
_COMPACT = re.compile(rf"{_YEAR}(\d\d)(\d\d)(?:\.0)?")
_ANY_ORDER = re.compile(r"x?(\d\d?)(?:[-/.]|\. )(\d\d?)(?:[-/.]|\. )([12]\d{3}|\d\d)\.?")
_WEEK_WORD = r"(?:w|wk|week|kw|ew|s|se)"
_WEEK = re.compile(rf"{_YEAR}[-/ _]?{_WEEK_WORD}[ -]?(\d\d?)")
_WEEK_FIRST = re.compile(rf"{_WEEK_WORD} ?(\d\d?)[-/, ]+{_YEAR}")
_WEEK_DAY = re.compile(rf"{_YEAR}-?w(\d\d)-?([1-7])")
_YEAR_AND_PART = re.compile(rf"{_YEAR}[-/_](\d\d?)")


class ParsedDate(NamedTuple):
    """The numbers in a cell. 'unordered' is 03/04/2020; 'part' is 2020-10, a week or a month."""

    form: Literal["date", "unordered", "week", "month", "part"]
    numbers: tuple[int, ...]


@lru_cache(maxsize=1 << 16)
def parse_date(cell: str) -> ParsedDate | None:
    if not 5 <= len(cell) <= 80:
        return None
    text = re.sub("[\u2010-\u2015]", "-", names.unaccented(cell)).strip("'*\u2020 ")
    text = _CLOCK.sub("", _WEEKDAY.sub("", text.removeprefix('="').removesuffix('"'))).strip()
    if match := _YEAR_FIRST.fullmatch(text.removeprefix("x")) or _COMPACT.fullmatch(text):
        return _dated(*map(int, match.groups()))
    if match := _ANY_ORDER.fullmatch(text):
        return ParsedDate("unordered", tuple(map(int, match.groups())))
    if match := _WEEK.fullmatch(text):
        return ParsedDate("week", (int(match[1]), int(match[2])))
    if match := _WEEK_FIRST.fullmatch(text):
        return ParsedDate("week", (int(match[2]), int(match[1])))
    if match := _WEEK_DAY.fullmatch(text):
        end = week_end(int(match[1]), int(match[2]), "iso")
        return _dated(*(end - dt.timedelta(7 - int(match[3]))).timetuple()[:3]) if end else None
    if match := _YEAR_AND_PART.fullmatch(text):
        return ParsedDate("part", (int(match[1]), int(match[2])))
    return _with_month_name(text)


def is_date(cell: str) -> bool:
    return parse_date(cell) is not None


def is_week(cell: str) -> bool:
    """Whether a cell could be a year and a week, as 2023-W52 and 202352 could."""
    found = parse_date(with_dash(cell))
    return found is not None and found.form in ("week", "part") and 1 <= found.numbers[1] <= 53


def with_dash(cell: str) -> str:
    return re.sub(r"^((?:18|19|20|21)\d\d)(\d\d)(?:\.0)?$", r"\1-\2", cell)


def month_named(text: str) -> int | None:
    """The number of the month that is written out or shortened in this text."""
    word = names.unaccented(text[:20]).rstrip(".*")
    if len(word) < 3 or not word[0].isalpha():
        return None
    months = [
        number
        for number, spellings in enumerate(_MONTH_NAMES, 1)
        if any(spelling.startswith(word) for spelling in spellings.split())
    ]
    return months[0] if len(months) == 1 else None


def date_of(year: int, month: int, day: int) -> dt.date | None:
    try:
        return dt.date(year, month, day)
    except ValueError:
        return None


def in_order(numbers: tuple[int, ...], order: str) -> dt.date | None:
    year, month, day = (numbers[order.index(part)] for part in "ymd")
    return date_of(full_year(year), month, day)


def month_end(year: int, month: int) -> dt.date | None:
    return dt.date(year, month, calendar.monthrange(year, month)[1]) if 1 <= month <= 12 else None


def week_end(year: int, week: int, system: str) -> dt.date | None:
    """The last day of a numbered week.

    ISO weeks end on Sunday, MMWR weeks on Saturday; in both, week 1 holds 4 January.
    """
    last_weekday = calendar.SUNDAY if system == "iso" else calendar.SATURDAY
    fourth = dt.date(year, 1, 4)
    end = fourth + dt.timedelta((last_weekday - fourth.weekday()) % 7 + 7 * (week - 1))
    return end if (end - dt.timedelta(3)).year == year else None


def full_year(year: int) -> int:
    return year if year >= 100 else year + (1900 if year >= 69 else 2000)


def _dated(year: int, month: int, day: int) -> ParsedDate | None:
    return ParsedDate("date", (year, month, day)) if date_of(year, month, day) else None


def _with_month_name(text: str) -> ParsedDate | None:
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de)\b", " ", text)
    words, digits = re.findall(r"[^\W\d_]+", text), re.findall(r"[0-9]+", text)
    month = month_named(words[0]) if len(words) == 1 else None
    if month is None or re.search(r"[^\w ,./-]", text):
        return None
    match [len(group) for group in digits]:
        case [4]:
            return ParsedDate("month", (max(int(digits[0]), 1), month))
        case [4, 1 | 2]:
            return _dated(int(digits[0]), month, int(digits[1]))
        case [1 | 2, 2 | 4]:
            return _dated(full_year(int(digits[1])), month, int(digits[0]))
    return None

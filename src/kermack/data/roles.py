"""Guesses what each column of a file counts, and which are running totals."""

import re
from dataclasses import dataclass

import pandas as pd

from kermack.data import names
from kermack.data.counts import Counts
from kermack.data.repairs.checks import looks_cumulative
from kermack.data.settings import DataSettings


@dataclass(frozen=True)
class Role:
    """A kind of column. `column` matches its name, and `label` the compartments that it counts."""

    key: str
    meaning: str
    column: str
    label: str = ""
    events: bool = False


CASES = Role(
    "cases", "new cases", "case|casi|casconfirm|caso|falle|confirm|positiv|onset|incid|infection",
    events=True,
)  # fmt: skip
ADMISSIONS = Role("admissions", "new hospital admissions", "admis|admit|hospitali.ation", "", True)
DEATHS = Role(
    "deaths", "deaths", "death|dead|died|fatal|dece[sda]|muert|fallec|todes",
    "dead|death|died|fatal", events=True,
)  # fmt: skip
ICU = Role(
    "icu", "patients in intensive care", r"^icu|inicu|icu$|\bicu\b|intensiv|critical|reanimation",
    r"intensive|\bicu\b|critical",
)  # fmt: skip
WARD = Role("ward", "patients in hospital", "hosp|ward|ricoverati|ospedal", r"\bward|hospital")
ILL = Role(
    "ill", "people ill at the time", "inbed|active|^ill|sick|infected|infectious|prevalen|^i$"
)
# A column has the first role that its name fits: 'icu_cases' are no new cases.
ROLES = (DEATHS, ICU, ADMISSIONS, WARD, ILL, CASES)

_NO_COUNT = re.compile(
    "smooth|average|avg|permillion|perthousand|per100|rate$|share|percent|ratio$|capacity|limit"
    "|^(?!.*(occup|inuse|used)).*beds|variazione|testati|population|code|fips|^id$|^lat|^lon"
)
_SAID_NEW = re.compile("new|daily|increase|nuov|nouv|incid")
_SAID_TOTAL = re.compile("total|cum")
_SAID_CURRENT = re.compile("current|occup|^in(icu|hosp|intens|pat)")
_NOT_OCCUPANCY = re.compile("cum|admi|ingress|discharg|week")


def guess_columns(counts: Counts, settings: DataSettings) -> dict[Role, tuple[str, bool]]:
    """The column that best fills each role, and whether it is a running total."""
    usable, guesses = count_columns(counts), {}
    declared = {CASES: settings.confirmed, DEATHS: settings.deaths}
    for role in reversed(ROLES):
        named = [name for name in usable if names.matching(declared.get(role) or "\0", [name])]
        fitting = [name for name in usable if role_of(name) is role and _suits(role, name, counts)]
        if named or fitting:
            column = named[0] if named else max(fitting, key=lambda name: _merit(name, counts))
            guesses[role] = column, role.events and (bool(named) or is_total(column, counts))
    return guesses


def count_columns(counts: Counts) -> list[str]:
    """The columns of whole numbers, not all 0, whose names do not say that they are no counts."""
    return [name for name in counts.reported if _holds_counts(name, _least(name, counts))]


def role_of(name: str) -> Role | None:
    key, words = names.key(name), names.spaced(name)
    if key == "totalepositivi":  # Italy's name for those who are positive at the time
        return ILL
    role = next((r for r in ROLES if re.search(r.column, key) or re.search(r.column, words)), None)
    if role is ADMISSIONS and _SAID_CURRENT.search(key):
        return WARD
    if role is ILL and _SAID_NEW.search(key) and "active" not in key:
        return CASES
    return role


def is_total(name: str, counts: Counts) -> bool:
    key, values = names.key(name), counts.reported[name]
    if name in counts.cumulative or _SAID_NEW.search(key):
        return name in counts.cumulative
    rising = values.dropna().is_monotonic_increasing
    return looks_cumulative(values) or bool(_SAID_TOTAL.search(key) and rising)


def _least(name: str, counts: Counts) -> pd.Series:
    """A column as reported, with the lower bound of each censored count."""
    return counts.reported[name].fillna(counts.censored(name)["lower"])


def _holds_counts(name: str, values: pd.Series) -> bool:
    known = values.dropna()
    plain = not _NO_COUNT.search(names.key(name)) and not names.names_time(name)
    return bool(plain and len(known) > 1 and (known > 0).any() and not (known % 1).any())


def _suits(role: Role, name: str, counts: Counts) -> bool:
    """Whether a column can fill a role.

    Admissions and their running total are not the number of patients, and a week's sum in a daily
    row is not that day's events.
    """
    key, known = names.key(name), counts.reported[name].dropna()
    if role.events:
        is_daily = counts.interval == 1 and isinstance(known.index, pd.DatetimeIndex)
        return not (is_daily and re.search("week|7day|14day", key))
    if name in counts.cumulative or _SAID_NEW.search(key) or _NOT_OCCUPANCY.search(key):
        return False
    return bool(_SAID_CURRENT.search(key)) or len(known) < 20 or not known.is_monotonic_increasing


def _merit(name: str, counts: Counts) -> tuple[bool, bool, int]:
    return name in counts.cumulative, "current" in names.key(name), _least(name, counts).count()

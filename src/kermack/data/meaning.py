"""What the name of a column, or a label in one, says that its numbers are."""

import re
from functools import lru_cache

from kermack.data import names

# Each pattern is searched for in a name's words, joined by spaces. The first that fits is taken.
_QUANTITIES = {
    "rate": r"\b(rates?|share|percent\w*|pct|proportion|ratio|positivity|average|per)\b|%",
    "deaths": r"death|\bdead\b|\bdied\b|fatal|\bdece[sda]|muert|fallec|todes",
    "recoveries": r"recover|guariti|gueris|genesen|discharg",
    "intensive care": r"\bicu\b|intensiv|critical|reanimation",
    "hospital": r"hosp|admi[st]|ricoverati|ospedal",
    "tests": r"\btest(s|ed|ing)?\b|tamponi|specimens",
    "vaccinations": r"\bvaccinations\b|\bdoses\b",
    "active cases": r"\bactive\b",
    "cases": r"\bcas(es?|i|os)?\b|cases|\bfalle\b|fallzahl|anzahl fall|confirm|positiv|infect",
}
_COUNT = r"\b(n|nb|num|count|counts|freq|frequency|value|total|anzahl|onsets?|visits)\b|^number"
_IDENTIFIER = r"\b(ids?|uid|uuid|key|code|codice|fips|zip|postcode|record|serial|phone)\b|.+ no$"
_TRAIT = (
    r"^(patient |case |fascia |classe )?(age|ages|eta|alters?|edad)( ?(group|band|range|class|years"
    r"|category|gruppe))?$|^(sex|gender|season|lat|latitude|lon|long|longitude)$"
)
_AT_THE_TIME = (
    r"\b(wards?|icu|beds?|active|current|currently|occupied|occupancy|inpatients|patients|census"
    r"|prevalence|hospitali[sz]ed|in hospital|critical|ricoverati|intensiva|ospedalizzati"
    r"|isolamento)\b|^totale positivi$"
)
_NEW = r"\b(new|daily|weekly|increase|nuov[ie]|nouveaux|incident|incidence|ingressi)\b"
_TOTAL = r"\b(total|totale|totals|cum|cumul\w*)\b"
_SIGNED = r"\b(change|diff|difference|delta|net|variazione|excess|growth|anomaly|ln|log\d*)\b"


@lru_cache(maxsize=4096)
def _says(pattern: str, name: str) -> bool:
    spaced = names.unaccented(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    return bool(re.search(pattern, " ".join(re.findall(r"[^\W_]+|%", spaced))))


def quantity(name: str) -> str | None:
    """What is counted or measured, such as "deaths" for 'new_deaths'."""
    return next((kind for kind, pattern in _QUANTITIES.items() if _says(pattern, name)), None)


def is_label(name: str) -> bool:
    """Whether numbers describe or identify a row, as an age or a postcode does."""
    return _says(_IDENTIFIER, name) or _says(_TRAIT, name) or names.names_time(name)


def is_count(name: str) -> bool:
    kind = quantity(name)
    return not is_label(name) and kind != "rate" and bool(kind or _says(_COUNT, name))


def is_new(name: str) -> bool:
    return _says(_NEW, name)


def is_total(name: str) -> bool:
    return _says(_TOTAL, name)


def is_occupancy(name: str) -> bool:
    """Whether a column counts people who are in some state at the time, such as on a ward."""
    return _says(_AT_THE_TIME, name) and not _says(rf"{_NEW}|\bcum|admi[st]|death", name)


def is_signed(name: str) -> bool:
    return _says(_SIGNED, name)

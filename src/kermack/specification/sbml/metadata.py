"""What an SBML model says about itself: its title, its sources, its names and its unit of time."""

import math
import re
from pathlib import Path
from typing import Any

from kermack.model.timeline import TIME_UNITS

_SECONDS_A_DAY = 86_400
_REFERENCE = re.compile(r"(?i)\b(pubmed|doi|biomodels\.db)[/:](\S+)")
_REGISTERS = {"pubmed": "PubMed", "doi": "DOI", "biomodels.db": "BioModels"}


def read_heading(model: Any, file: Path, notes: list[str]) -> dict[str, str]:
    """The plain keys of the study. A doubt about the unit of time is added to `notes`."""
    heading = {"title": _plain(model.getName() or model.getId() or file.stem)}
    terms = map(model.getCVTerm, range(model.getNumCVTerms()))
    links = (term.getResourceURI(i) for term in terms for i in range(term.getNumResources()))
    found = (match for link in links if (match := _REFERENCE.search(link)))
    cited = dict.fromkeys(f"{_REGISTERS[match[1].lower()]} {match[2]}" for match in found)
    heading["source"] = _plain("; ".join([*cited, f"imported from {file.name}"]))
    days = _days_in_unit(model)
    # Files take a year for 365 or 365.25 days, and a month for 30 or more.
    words = [key for key, x in TIME_UNITS.items() if math.isclose(days, x, rel_tol=0.02)]
    if words:
        return heading | {"time_unit": words[0]}
    stated = f"is {days * _SECONDS_A_DAY:g} s" if days else "is not stated"
    notes.append(
        f"The file's unit of time {stated}, and the study counts one unit as a day. "
        "If weeks or years are meant, set time_unit."
    )
    return heading


def _days_in_unit(model: Any) -> float:
    """The length of the unit of time, or 0 if the file does not give it."""
    import libsbml

    key = model.getTimeUnits() if model.getLevel() > 2 else "time"
    if (definition := model.getUnitDefinition(key)) is None or definition.getNumUnits() != 1:
        return (key == "second") / _SECONDS_A_DAY
    unit = definition.getUnit(0)
    if unit.getKind() != libsbml.UNIT_KIND_SECOND or abs(unit.getScale()) > 100:
        return 0.0
    return unit.getMultiplier() * 10.0 ** unit.getScale() / _SECONDS_A_DAY


def label_of(element: Any, key: str) -> str:
    """The element's name, unless that only repeats `key`."""
    label = _plain(element.getName())
    if re.sub(r"[\W_]", "", label) == key.replace("_", ""):
        return ""
    return re.sub(r"(?<=[^\W\d_]{2})_(?=[^\W\d_]{2})", " ", label)


def _plain(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())

"""The generated study as a file for people to read and edit."""

from collections.abc import Mapping
from typing import Any

import tomli_w

from kermack.autoforecast.settings import EVENTS

_OPENING = """\
# The compartmental member of a forecast by `kermack forecast`. To refit: kermack run study.toml
# That fits this model alone, by MCMC, so its numbers differ from those of the joint forecast.
# In this model people react to the counts (caution), so trends fade. For a baseline in which they
# do not, add: --set caution=0 --set saturation=1
# counts.csv holds the rows that were fitted, as counts for each interval, after cleaning.
# The priors are centred on the scale of those rows. Times are in days.
"""
_RATES = """\
# The file held rates. The rows and the population here are pseudo-counts, which scatter as the
# rates do: divide by {:.6g} to have rates again.
"""
_REMARKS = {
    "R": "infected earlier and still immune, judged by the events reported",
    "beta": "drift is the random walk's standard deviation a day",
    "detected": "assumed: counts cannot tell it",
    "immunity": "days until it is lost",
    "saturation": "above 1, the most exposed are infected first, so waves end sooner",
    "caution": "contacts fall as recent reports to this power",
    "memory": "days for which reports count as recent",
    "imports": "infections a day from outside",
    **{f"k_{role}": "the smaller, the noisier the reports" for role in EVENTS},
    "weekday": "0 to 6; with dates, 0 is Monday",
}


def study_text(content: Mapping[str, Any], scale: float | None = None) -> str:
    """The study's TOML. `scale` is given for rates: the pseudo-counts for one unit of them."""
    opening = _OPENING if scale is None else _OPENING + _RATES.format(scale)
    tables = {key: value for key, value in content.items() if isinstance(value, dict)}
    parts = [opening + _lines({k: v for k, v in content.items() if k not in tables}, {})]
    for section, table in tables.items():
        remarks = _REMARKS if section in ("initial", "parameters", "derived") else {}
        parts.append(f"[{section}]\n{_lines(table, remarks)}")
    return "\n".join(parts)


def _lines(table: Mapping[str, Any], remarks: Mapping[str, str]) -> str:
    return "".join(
        _entry(key, value) + (f"  # {remarks[key]}\n" if key in remarks else "\n")
        for key, value in table.items()
    )


def _entry(key: str, value: Any) -> str:
    if not isinstance(value, dict):
        return tomli_w.dumps({key: value}).rstrip("\n")
    inside = ", ".join(_entry(name, item) for name, item in value.items())
    return f"{_entry(key, 0).removesuffix('0')}{{ {inside} }}"

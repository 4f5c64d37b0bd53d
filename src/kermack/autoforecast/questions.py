"""Reads and checks the capacities and the cut that a forecast is asked about."""

import math
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from kermack.addresses import is_address
from kermack.autoforecast.history import axis_of
from kermack.autoforecast.settings import HOSPITAL, ICU, LONGEST_HORIZON, CountsSettings, WhatIf
from kermack.autoforecast.source import Region
from kermack.data import DataSettings, names, roles
from kermack.data.formats.loading import load_table
from kermack.data.messages import Findings, listed, number_text, quoted
from kermack.data.parsing.numbers import is_number, readings
from kermack.data.selection import label_key
from kermack.data.table import TextTable
from kermack.errors import KermackError, Place, suggest

Capacity: TypeAlias = float | str | Path | pd.DataFrame | Mapping[str, float]
_BEDS = {HOSPITAL: roles.WARD, ICU: roles.ICU}


class Questions:
    """The capacities and the cut as they were given, from which each region's are found."""

    def __init__(
        self,
        settings: CountsSettings,
        capacity: Mapping[str, Capacity] | None,
        cut: float | str | None,
        cut_from: str | date | float | None,
        by: str | None,
    ) -> None:
        if cut is None and cut_from is not None:
            raise KermackError("a cut has a first day, but no size.", "Add --cut 30%.")
        if not isinstance(capacity, Mapping | None):
            cause = "a capacity needs the name of what it limits."
            raise KermackError(cause, 'Write capacity={"icu": 300}.')
        self._settings, self._cut_from, self._by = settings, cut_from, by
        self._cut = None if cut is None else _share(cut)
        self._capacity: dict[str, float | str | dict[str, object]] = {}
        for name, given in (capacity or {}).items():
            if (role := _role(str(name), settings)) in self._capacity:
                cause = f"the capacity of {quoted(settings.roles[role])} is given twice."
                raise KermackError(cause, "Give it once, by its role or by its column.")
            self._capacity[role] = self._read(role, given)
        self.warnings = [
            f"Every region is given the same capacity, {number_text(beds)}, for "
            f"{quoted(settings.roles[role])}. For each its own, give a column or a table instead."
            for role, beds in self._capacity.items()
            if by is not None and isinstance(beds, float)
        ]

    def about(self, region: Region) -> tuple[WhatIf | None, list[str]]:
        """What is asked about a region, if anything, and warnings about that."""
        if not self._capacity and self._cut is None:
            return None, []
        capacity, warnings = {}, []
        for role in self._capacity:
            column = self._settings.roles[role]
            if column in region.counts.cumulative:
                raise KermackError(
                    f"{quoted(column)} is a running total of admissions, which has no capacity.",
                    f"Name the column of patients at the time with --{role}.",
                    Place(region.counts.name),
                )
            if (beds := self._beds(role, region)) is None:
                cause = f"no capacity for {quoted(column)} is given for {quoted(region.location)}."
                remedy = "Add it, with the region's name as the counts spell it."
                if self._by is None:
                    raise KermackError(cause, remedy)
                warnings.append(f"There is {cause.replace(' is given', '')} {remedy}")
                continue
            capacity[column], known = beds, region.counts.values[column].dropna()
            if len(known) and known.iloc[-1] > beds:
                warnings.append(
                    f"{quoted(column)} is at {number_text(known.iloc[-1])}, which is already over "
                    f"its capacity of {number_text(beds)}."
                )
        return WhatIf(capacity, self._cut, self._start(region)), warnings

    def _read(self, role: str, given: Capacity) -> float | str | dict[str, object]:
        """A number, the name of a column, or the beds by region."""
        if isinstance(given, Mapping):
            return {label_key(str(region)): beds for region, beds in given.items()}
        if isinstance(given, str) and not (is_address(given) or Path(given).is_file()):
            return self._number(given) if is_number(given.replace("_", "")) else given
        if isinstance(given, str | Path | pd.DataFrame):
            table = load_table(given, DataSettings(), Findings())
            table.check_widths(Findings())
            return _by_region(table, role, self._settings.roles[role], self._by)
        return self._number(given)

    def _beds(self, role: str, region: Region) -> float | None:
        given, counts = self._capacity[role], region.counts
        if isinstance(given, float):
            return given
        if isinstance(given, dict):
            beds = given.get(label_key(region.location), "")
        elif cells := [x for key, x in counts.labels.items() if names.matching(given, [key])]:
            beds = cells[0]
        else:
            raise KermackError(
                f"the capacity {quoted(given)} is not a number, a file, or a column with one value "
                "in all of a region's rows.",
                f"Give one of these, as in --capacity {role}=300.",
                Place(counts.name),
            )
        return None if beds == "" else self._number(beds)

    def _number(self, given: object) -> float:
        values = set(readings(str(given).replace("_", "")).values())
        if isinstance(given, int | float) and not isinstance(given, bool):
            values = {float(given)}
        elif self._settings.per is None:  # Beds are whole, so 1,200 is not 1.2.
            values = {value for value in values if value % 1 == 0}
        if len(values) != 1 or not 0 < (beds := float(values.pop())) < math.inf:
            cause = f"a capacity cannot be {quoted(str(given))}."
            raise KermackError(cause, "Give a number of beds above 0, such as 300.")
        return beds

    def _start(self, region: Region) -> float | None:
        if self._cut_from is None:
            return None
        counts = region.counts
        axis = axis_of(counts, self._settings.time_unit)
        try:
            start = axis.read("cut_from", self._cut_from, counts.name)
        except KermackError as error:  # It is no key of [data], as the reader would add.
            remedy = error.remedy.partition(" (in [data]")[0].removesuffix(".") + "."
            raise KermackError(error.cause, remedy, error.place) from None
        # As in `history_of`, daily rows may end a few days before the origin.
        is_late = counts.interval * axis.days_each < 1.5 and 0 < region.wait < 7
        origin = axis.times(counts)[-1] + is_late * round(region.wait)
        first, last = origin + axis.days_each, origin + region.horizon
        day, earliest = map(axis.timeline.label, (start, first))
        if start < first:
            raise KermackError(
                f"the cut starts on {day}, but the data run to {axis.timeline.label(origin)}, and "
                "already show any cut that has been made.",
                f"Start it later, as with --cut-from {earliest}, or end the data before it.",
            )
        if start > last:
            needed = round(start - origin) + 27
            raise KermackError(
                f"the cut starts on {day}, after the forecast ends on {axis.timeline.label(last)}.",
                f"Look further ahead with --horizon {needed}, or start it sooner."
                if needed <= LONGEST_HORIZON
                else f"Start it sooner, as with --cut-from {earliest}.",
            )
        if (start - origin) % 1:
            raise KermackError(f"the cut starts at {day}, within a day.", "Give a whole day.")
        return float(start)


def _share(cut: float | str) -> float:
    text = str(cut).strip()
    is_percent = text.endswith("%")
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        number = math.nan
    if not is_percent and 1 <= number <= 100:
        cause = f"the cut is {quoted(text)}, which has no percent sign and is no share under 1."
        raise KermackError(cause, f"Write --cut {number:g}%.")
    if not 0 <= (share := number / 100 if is_percent else number) <= 1:
        cause = f"contacts cannot be cut by {quoted(text)}."
        raise KermackError(cause, "Give the fall, from 0% to 100%, as in --cut 30%.")
    return round(share, 12) + 0.0


def _role(name: str, settings: CountsSettings) -> str:
    """The role of the beds that a capacity names, by that role or by their column."""
    beds = {role: column for role, column in settings.roles.items() if role in _BEDS}
    for role, column in beds.items():
        if names.matching(name, [column]):
            return role
    if (role := name.lower()) in beds:
        return role
    if role in _BEDS:
        raise KermackError(
            f"there is a capacity for {role}, but no column of {_BEDS[role].meaning}.",
            f"Name it with --{role} COL, and the other columns too.",
        )
    raise KermackError(
        f"a capacity limits patients in hospital or intensive care, and {quoted(name)} is neither.",
        suggest(name, dict.fromkeys([*_BEDS, *beds.values()])),
    )


def _by_region(table: TextTable, role: str, column: str, by: str | None) -> dict[str, object]:
    """The cells of a table's column of beds, by the name of the region in each row."""
    header, cells = table.header, table.cells
    keys = names.matching(by or "\0", header) or [
        at for at in range(len(header)) if not cells[at].map(lambda c: not c or is_number(c)).all()
    ]
    others = [at for at in range(len(header)) if at not in keys]
    kinds = {at: roles.role_of(header[at]) for at in others}
    found = (
        [at for at in others if names.matching(column, [header[at]])]
        or [at for at in others if kinds[at] is _BEDS[role]]
        or [at for at in others if not kinds[at] and names.key(header[at]) in ("beds", "capacity")]
    )
    if not keys or len(found) != 1:
        raise KermackError(
            f"the table needs a column of regions and one of the capacity for {role}.",
            f"Call them {quoted(by or 'region')} and {quoted(role)}.",
            Place(table.name, None, ",".join(header)),
        )
    regions = cells[keys[0]].map(label_key)
    if regions.duplicated().any():
        twice = listed(map(quoted, cells[keys[0]][regions.duplicated()].unique()))
        cause = f"{twice} has more than one row."
        raise KermackError(cause, "Keep one row for each region.", Place(table.name))
    return dict(zip(regions, cells[found[0]].str.strip(), strict=True))

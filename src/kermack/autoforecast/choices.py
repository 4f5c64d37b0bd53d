"""What a forecast chooses where the user has not: the columns, running totals and the disease."""

import re
from dataclasses import dataclass, field
from typing import Any

from kermack.autoforecast.diseases import DISEASES, find_disease
from kermack.autoforecast.settings import (
    HOSPITAL,
    NAME_COLUMNS,
    ROLES,
    CountsSettings,
    read_options,
)
from kermack.autoforecast.source import Source
from kermack.data import Counts, DataSettings, meaning, names, read_counts, read_regions, roles
from kermack.data.messages import listed, quoted
from kermack.errors import KermackError, Place

_USABLE = {role: role.key for role in (roles.CASES, roles.ADMISSIONS, roles.DEATHS, roles.ICU)}
_USABLE[roles.WARD] = HOSPITAL


@dataclass(frozen=True)
class Choices:
    """`options` are keywords of a forecast. The notes and warnings say what they are."""

    options: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def choose(
    data: Source, options: dict[str, Any], population: object, by: str | None, has_second_file: bool
) -> Choices:
    """Fills in the options. Columns are guessed only if none is named, and never among rates."""
    if options.keys() & {*ROLES, "per"} or has_second_file:
        return Choices()
    _, reading, _ = read_options(options | {"cases": ""})
    choices = _columns(_largest_region(data, reading, by), reading, population)
    if "disease" not in options:
        default = CountsSettings.model_fields["disease"].default
        others = ", ".join(key for key in DISEASES if key != default)
        choices.notes.append(
            f"The disease is taken to be {find_disease(default).name}, which sets the delays and "
            f"so Rt. For another, use --disease with one of: {others}."
        )
    return choices


def _largest_region(data: Source, reading: DataSettings, by: str | None) -> Counts:
    """Every column of the region whose counts show best what they are."""
    if isinstance(data, str) and data == "-":
        cause = "standard input can be read only once, so the column of cases cannot be guessed."
        raise KermackError(cause, NAME_COLUMNS)
    try:
        if by is None:
            return read_counts(data, reading)
        regions = list(read_regions(data, by, reading).values())
        if read := [counts for counts in regions if isinstance(counts, Counts)]:
            return max(read, key=lambda counts: counts.reported.max().sum())
        raise next(error for error in regions if isinstance(error, KermackError))
    except KermackError as error:
        # The reader advises --columns, which a forecast does not have.
        remedy = re.sub(r"as in --columns .*", "as in --cases COL.", error.remedy)
        raise KermackError(error.cause, remedy, error.place) from None


def _columns(counts: Counts, reading: DataSettings, population: object) -> Choices:
    guesses = roles.guess_columns(counts, reading)
    guesses = {role: guesses[role] for role in _USABLE if role in guesses}
    people = population if isinstance(population, str) else "\0"
    others = [name for name in counts.reported if not names.matching(people, [name])]
    warnings = []
    if not any(role.events for role in guesses):
        role, column = _unnamed_events(counts, others)
        guesses = {role: (column, roles.is_total(column, counts))} | guesses
        warnings.append(
            f"No column's name says what it counts, so {quoted(column)} is taken as "
            f"{role.meaning}. If it is not, name it with --cases, --admissions or --deaths."
        )
    totals = [name for name, total in guesses.values() if total and name not in counts.cumulative]
    warnings += [
        f"{quoted(name)} hardly ever falls, so it is taken as a running total. If it holds the new "
        "events of each row, name the columns, and it is used as it is."
        for name in totals
        # New cases can also rise without a fall, but deaths are too few for that.
        if not (meaning.is_total(name) or roles.role_of(name) is roles.DEATHS)
        and not names.matching(name, [reading.confirmed or ""])
    ]
    parts = [
        f"{quoted(column)} as {role.meaning}" + " (a running total)" * total
        for role, (column, total) in guesses.items()
    ]
    note = f"Columns chosen: {'; '.join(parts)}."
    options: dict[str, Any] = {_USABLE[role]: column for role, (column, _) in guesses.items()}
    if unused := [name for name in others if name not in options.values()]:
        note += f" Not used: {listed(map(quoted, unused))}."
    note += " To choose others, name each with --cases, --admissions, --deaths, --hospital, --icu."
    if totals:
        options["cumulative"] = [*reading.cumulative, *totals]
    return Choices(options, [note], warnings)


def _unnamed_events(counts: Counts, columns: list[str]) -> tuple[roles.Role, str]:
    """The only column whose name tells nothing. The file's name may tell what that counts."""
    plain = [
        name
        for name in roles.count_columns(counts)
        if name in columns
        and not (roles.role_of(name) or meaning.quantity(name) or meaning.is_label(name))
    ]
    plain = [name for name in plain if name in counts.cumulative] or plain
    # Beside the number who are ill, an unknown column is as likely to hold those who recover.
    if len(plain) != 1 or roles.ILL in map(roles.role_of, columns):
        cause = "no column could be told to hold new cases, admissions or deaths."
        shown = f" The columns are {listed(map(quoted, columns), 12)}."
        raise KermackError(cause + shown, NAME_COLUMNS, Place(counts.name))
    role = roles.role_of(counts.name)
    return role if role is not None and role.events else roles.CASES, plain[0]

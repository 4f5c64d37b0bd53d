"""The keyword arguments of public calls: a check of their names, and those that read a file."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from datetime import date
from typing import Any, ParamSpec, TypedDict, TypeVar

from kermack.errors import KermackError, Place, suggest

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


class ReadingKeys(TypedDict, total=False):
    """The keys of [data] that say how to read a file.

    A call names `file`, `confirmed`, `recovered` and `deaths` itself, as their sense varies.
    """

    sheet: str | int | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    missing: Sequence[str] | None
    time: str | None
    date_order: str | None
    weeks: str | None
    dated_by: str | None
    where: Mapping[str, Any] | None
    sum: Sequence[str] | None
    since: str | date | float | None
    until: str | date | float | None
    reported: str | None
    as_of: str | date | float | None
    triangle: str | None
    completeness: str | Sequence[str | float] | None
    cumulative: Sequence[str] | None
    accumulated: Sequence[str] | None
    line_list: bool | None
    missing_where: Mapping[str, Any] | None
    falls: str | None
    negatives: str | None
    spikes: str | None
    recovery_days: float | None


def checked_keywords(call: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Makes a misspelt keyword a `KermackError` that suggests the nearest, not a `TypeError`."""
    parameters = inspect.signature(call).parameters.values()
    known = [p.name for p in parameters if p.name != "self" and p.kind != p.VAR_POSITIONAL]
    if "reading" in known:
        known = [*known[:-1], *ReadingKeys.__annotations__]

    @functools.wraps(call)
    def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
        for key in keywords:
            if key not in known:
                cause = f"'{key}' is not an option."
                raise KermackError(cause, suggest(key, known), Place("the options given"))
        return call(*arguments, **keywords)

    return checked


def given(arguments: Mapping[str, Any], *others: str) -> dict[str, Any]:
    """The settings among a call's `locals()`, with `**reading` spread out.

    Leaves out what is None, `self`, `threads` and the `others`. It must be the call's first line.
    """
    spread = {**arguments, **arguments.get("reading", {})}
    left_out = {"self", "threads", "reading", *others}
    return {k: value for k, value in spread.items() if k not in left_out and value is not None}

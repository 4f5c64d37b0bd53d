"""Reads [events]: a share or a count that moves at an instant, or compartments that are set."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pydantic import BaseModel

from kermack.errors import suggest
from kermack.model.events import Amount, Event
from kermack.model.formulas import ONE, ZERO, Expression, apply, name, total
from kermack.model.formulas.parser import FormulaError, head_of, parse_call
from kermack.model.language.arrows import ARROW, Arrows
from kermack.model.language.document import Document, Keys
from kermack.model.language.parameters import read_moment
from kermack.model.model import Flow
from kermack.model.timeline import TIME_UNITS, Moment

_EXAMPLE = '{ move = "S -> V", share = 0.3, at = 20 }'


class _EventEntry(BaseModel, extra="forbid"):
    move: str | None = None
    share: Any = None
    count: Any = None
    set: dict[str, Any] | None = None
    scale: Any = None
    at: Any = None
    every: Any = None
    until: Any = None


class EventReader:
    """Reads one event. `read` and `resolve` read a formula, and write derived quantities out."""

    def __init__(
        self,
        document: Document,
        key: str,
        arrows: Arrows,
        read: Callable[[Keys, Any, float | None], Expression],
        resolve: Callable[[Keys, Expression], Expression],
    ) -> None:
        self.document, self.key, self.keys, self.arrows = document, key, ("events", key), arrows
        self._read, self._resolve = read, resolve
        content = document.content["events"][key]
        if not isinstance(content, dict):
            raise document.error(self.keys, "this is not an event.", f"Write {key} = {_EXAMPLE}.")
        self.entry = document.validate(_EventEntry, content, *self.keys)
        given = [k for k in ("share", "count", "set") if getattr(self.entry, k) is not None]
        if len(given) != 1 or (given == ["set"]) == (self.entry.move is not None):
            cause = "an event needs move with either share or count, or else set alone."
            raise document.error(self.keys, cause, f"Write {key} = {_EXAMPLE}.")
        self.stated = given[0]

    def fault(self, key: str, cause: str, remedy: str) -> Exception:
        return self.document.error((*self.keys, key), cause, remedy)

    def formula(self, entry: Any, *keys: str) -> Expression:
        # A move leaves alone the groups that it does not name, but a new value needs them all.
        at, absent = (*self.keys, *keys), None if self.stated == "set" else 0
        return self._resolve(at, self._read(at, entry, absent))

    def flows(self) -> tuple[list[Flow], dict[str, Expression]]:
        """The event's flows, and what its name stands for if that is not one of them."""
        if self.entry.set is None:
            return [self._move()], {}
        if not self.entry.set:
            raise self.fault("set", "this sets nothing.", 'Write set = { S = "S / 2" }.')
        event, flows, net = self._event("set"), list[Flow](), list[Expression]()
        for key, entry in self.entry.set.items():
            if key not in self.arrows.compartments:
                remedy = suggest(key, self.arrows.compartments)
                raise self.fault("set", f"'{key}' is not a compartment.", remedy)
            value, text = self.formula(entry, "set", key), self._text(f"set {key} to {entry}")
            # A negative value is passed on as it is, for the run to refuse.
            excess = apply("max", name(key) - value, 0)
            excess = apply("ifelse", apply("less", value, 0), value, excess)
            lack = apply("max", value - name(key), 0)
            added = Flow(f"{self.key}_to_{key}", None, key, lack, text, event.place, "event")
            taken = Flow(f"{self.key}_from_{key}", key, None, excess, text, event.place, "event")
            flows += [replace(x, event=event) for x in (added, self.arrows.in_proportion(taken))]
            net.append(name(added.name) - name(taken.name))
        return flows, {self.key: total(net)}

    def _move(self) -> Flow:
        given, place = getattr(self.entry, self.stated), self.document.place(*self.keys)
        amount: Amount = "share" if self.stated == "share" else "count"
        keys, scale = (*self.keys, self.stated), self.entry.scale
        if self._is_table:
            rate, given = ONE if scale is None else self.formula(scale, "scale"), "from a table"
        elif amount == "count" and isinstance(given, str) and head_of(given) == "poisson":
            with self.document.reading(keys, given):
                amount, rate = "poisson", self._resolve(keys, *parse_call(given).bind("mean"))
        else:
            rate = self.formula(given, self.stated)
        event = self._event(amount)
        if rate.operation == "number":
            for _, factor in event.moments:
                self._check_amount(rate.value * factor)
        text, move = self._text(f"{self.stated} {given}"), str(self.entry.move)
        flow = Flow(self.key, None, None, ZERO, text, place, "event", event=event)
        with self.document.reading((*self.keys, "move"), move):
            if (arrow := re.fullmatch(ARROW, move)) is None:
                remedy = 'Write "source -> target", as in "S -> V", or "-> I" from outside.'
                raise FormulaError("this is not a move.", remedy)
            flow = self.arrows.attach(replace(flow, rate=rate), arrow)
            self.arrows.check_ends(flow)
            if amount == "share" and flow.source is None:
                raise FormulaError("a share needs a source to be a share of.", "Give a count.")
        return flow if amount == "share" or not flow.source else self.arrows.in_proportion(flow)

    def _check_amount(self, value: float) -> None:
        if self.stated == "share" and not 0 <= value <= 1:
            remedy = 'Give a number from 0 to 1, such as 0.3 or "30%".'
            raise self.fault("share", f"a share cannot be {value:g}.", remedy)
        if not 0 <= value < math.inf:
            raise self.fault("count", f"a count cannot be {value:g}.", "Give 0 or more.")

    @property
    def _is_table(self) -> bool:
        given, strata = getattr(self.entry, self.stated), self.arrows.strata
        if self.stated == "set" or not isinstance(given, dict):
            return False
        return not (strata and given and given.keys() <= {*strata.groups, *strata.axes})

    def _event(self, amount: Amount) -> Event:
        entry, until = self.entry, None
        if entry.scale is not None and not self._is_table:
            cause = "scale multiplies the numbers of a table, and this event has none."
            raise self.fault("scale", cause, "Remove it, and multiply in the formula.")
        if entry.until is not None:
            if entry.every is None:
                cause = "'until' has no effect without every."
                raise self.fault("until", cause, "Remove it, or add every = 365 or the like.")
            until = self._moment("until", entry.until)
        moments = self._table() if self._is_table else [(at, 1.0) for at in self._times()]
        place = self.document.place(*self.keys)
        return Event(self.key, amount, tuple(moments), place, self._every(), until)

    def _moment(self, key: str, given: Any) -> Moment:
        return read_moment(self.document, (*self.keys, key), given)

    def _times(self) -> list[Moment]:
        at = self.entry.at
        if at is None or at == []:
            remedy = "Add at = 20, at = 2021-03-01 or a list of such times."
            raise self.fault("at", f"'{self.key}' does not say when it happens.", remedy)
        return [self._moment("at", given) for given in (at if isinstance(at, list) else [at])]

    def _table(self) -> list[tuple[Moment, float]]:
        table, rows = getattr(self.entry, self.stated), []
        if self.entry.at is not None or not table:
            cause = f"a table of {self.stated}s must be by time, without at, or else by group."
            strata = self.arrows.strata
            remedy = f"Write {self.stated} = {{ 10 = 0.2, 17 = 0.1 }} and remove at."
            wrong = [key for key in table if strata and key not in strata.groups]
            if strata and wrong and not wrong[0][:1].isdigit():
                cause, remedy = f"'{wrong[0]}' is not a group.", suggest(wrong[0], strata.groups)
            raise self.fault(self.stated, cause, remedy)
        for moment, given in table.items():
            if isinstance(given, bool) or not isinstance(given, int | float) or not given >= 0:
                cause = f"the {self.stated} at {moment} cannot be {given!r:.40}."
                remedy = 'Give a number, 0 or more, and quote a time with decimals: "2.5" = 1.'
                raise self.fault(self.stated, cause, remedy)
            rows.append((self._moment(self.stated, moment), float(given)))
        return rows

    def _every(self) -> float | str | None:
        every = self.entry.every
        if every is None or (isinstance(every, str) and every in TIME_UNITS):
            return every
        if isinstance(every, bool) or not isinstance(every, int | float) or not 0 < every < 1e15:
            remedy = 'Give a number of days above 0, or "week", "month" or "year".'
            raise self.fault("every", f"'every' cannot be {every!r:.40}.", remedy)
        return float(every)

    def _text(self, amount: str) -> str:
        """The event as reports describe it."""
        entry = self.entry
        at = ", ".join(map(str, entry.at)) if isinstance(entry.at, list) else entry.at
        every = f"{entry.every} days" if isinstance(entry.every, int | float) else entry.every
        parts = {"times": entry.scale, "at": at, "and every": every, "until": entry.until}
        return " ".join([amount, *(f"{word} {x}" for word, x in parts.items() if x is not None)])

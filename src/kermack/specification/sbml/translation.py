"""Lays the equations of an SBML model out as the sections of a study."""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from kermack.errors import KermackError, Place
from kermack.model.formulas.expressions import ZERO, Expression, apply, name, names_in, substitution
from kermack.model.infections import reachable
from kermack.model.timeline import TIME_UNITS
from kermack.specification.sbml.events import Firing, Timetable
from kermack.specification.sbml.formulas import divided, plain_number, text_of
from kermack.specification.sbml.signs import SignTester
from kermack.specification.sbml.system import EquationSystem, unused_name
from kermack.specification.sbml.transfers import Transfer, find_transfers

# In days. Results at an event's time show the state after it, which `time > 20` must not.
_JUST_AFTER = 1e-6


class Translation:
    """A study's `content`, with `notes` for its reader.

    A compartment cannot be negative, so each variable of `signed` is written as the difference of
    two counters. `at_risk` are the other variables that the file's equations could take below 0.
    """

    def __init__(self, system: EquationSystem, table: Timetable, signed: Collection[str]) -> None:
        self._system, self._table, self.notes = system, table, list(system.notes)
        self._signs = signs = SignTester(system, table, signed)
        self._transfers = find_transfers(system, signs, signed)
        self._taken = {"t", "N", *system.initial, *system.rules}
        self._has_pi, self._used = "pi" not in self._taken, set[str]()
        self._renamed: dict[str, Expression] = {}
        self._step_times: dict[Expression, tuple[str, str]] = {}
        self._labels = dict(system.labels)
        self._parts = {
            key: [unused_name(f"{key}_{end}", self._taken) for end in ("plus", "minus")]
            for key in signed
        }
        states = system.changing - table.steps.keys()
        # A species that never changes is a counter, so that the results show it.
        fixed = {key for key in system.species if system.start_of(key) >= 0}
        self._states = [key for key in system.initial if key in states or key in fixed]
        drained = {x.source for x in self._transfers if self._can_overdraw(x)}
        lowered = {k for _, _, new in table.resets for k in new if signs.can_be_negative(new[k])}
        below = {key for key in self._states if system.start_of(key) < 0}
        self.at_risk = [
            k for k in self._states if k in drained | lowered | below and k not in signed
        ]
        self._people = self._find_people()
        self.content = self._laid_out()
        for key in self._states:
            if key in signed:
                plus, minus = self._parts[key]
                self.notes.append(f"{key} can go below 0, and so is written as {plus} - {minus}.")
            elif key in drained:
                self.notes.append(
                    f"A total rate takes from {key}. Should it run out, the study holds it at 0, "
                    "where the file's equations would take it below 0."
                )

    def _can_overdraw(self, transfer: Transfer) -> bool:
        source, flux = transfer.source, transfer.flux
        if source is None or divided(flux, source, self._system.rules):
            return False
        return not self._signs.vanishes_without(flux, source)

    def _find_people(self) -> list[str]:
        """The variables between which something moves. Any other is a counter."""
        linked = {
            end for x in self._transfers if x.source and x.target for end in (x.source, x.target)
        }
        chosen = linked or set(self._system.integrated) or set(self._states)
        return [key for key in self._states if key in chosen]

    def _text(self, formula: Expression) -> str:
        self._used.update(names_in(formula))
        return text_of(substitution(self._renamed)(formula), self._has_pi)

    def _entry(self, formula: Expression) -> Any:
        is_plain = formula.operation == "number" and math.isfinite(formula.value)
        return plain_number(formula.value) if is_plain else self._text(formula)

    def _laid_out(self) -> dict[str, Any]:
        system, heading = self._system, dict[str, Any](self._system.heading)
        if population := self._settle_names():
            heading["population"] = plain_number(population)
        initial, counters, derived = dict[str, Any](), dict[str, Any](), dict[str, Any]()
        for key in self._states:
            starts = self._set(key, system.initial[key])
            (initial if key in self._people else counters).update(starts)
        if population:
            initial[max(self._people, key=system.start_of)] = "rest"
        for key, (plus, minus) in self._parts.items():
            derived[key] = f"{plus} - {minus}"
        varying = {"t", *self._states, *self._table.steps}
        for key, formula in system.rules.items():
            is_fixed = varying.isdisjoint(names_in(system.without_rules(formula)))
            if is_fixed and key in system.species and system.start_of(key) >= 0:
                counters[key] = self._entry(system.without_rules(formula))
            else:
                derived[self._own(key)] = self._entry(formula)
        flows, events = self._flows(), self._events()
        parameters = self._parameters(population)
        derived |= dict(self._step_times.values())
        if not initial:
            cause = "the model has no species or variable that could be a compartment."
            raise KermackError(cause, "Import a model that changes with time.", Place(system.file))
        # A study needs a flow, though a model may have only rules and events.
        flows = flows or {unused_name("no_flow", self._taken): f"-> {next(iter(initial))}: 0"}
        named = {*initial, *counters, *flows, *parameters, *derived}
        labels = {self._own(key): x for key, x in self._labels.items() if x}
        uses = Counter([*named, *labels.values()])
        labels = {key: x if uses[x] == 1 else f"{x} ({key})" for key, x in labels.items()}
        self._note_population()
        sections = {
            "initial": initial,
            "counters": counters,
            "flows": flows,
            "events": events,
            "parameters": parameters,
            "derived": derived,
            "labels": {key: label for key, label in labels.items() if key in named},
        }
        return heading | {key: section for key, section in sections.items() if section}

    def _note_population(self) -> None:
        if 0 < sum(map(self._system.start_of, self._people)) < 1.5:
            self.notes.append(
                "The compartments hold shares. Stochastic runs need counts of people."
            )
        arrows = [{x.source, x.target} for x in self._transfers if x.source and x.target]
        linked = reachable(
            self._people[:1], lambda k: (str(e) for x in arrows if k in x for e in x)
        )
        if arrows and (others := [key for key in self._people if key not in linked]):
            self.notes.append(
                f"Nobody moves between {self._people[0]} and {others[0]}. If one is of another "
                "population, such as mosquitoes, set that apart under [populations]."
            )

    def _own(self, key: str) -> str:
        return str(self._renamed.get(key, name(key)).value)

    def _settle_names(self) -> float | None:
        """Renames parameters whose names a study keeps for itself. Returns N if it is the total."""
        system, population = self._system, None
        for key in ("N", "rest"):
            if key not in system.initial or key in self._states:
                continue
            everybody = math.fsum(map(system.start_of, self._people))
            is_number = system.initial[key].operation == "number" and key not in self._table.steps
            is_total = key == "N" and is_number and not self._parts and 0 < everybody <= 1e15
            if is_total and math.isclose(system.start_of(key), everybody, rel_tol=1e-14):
                population = system.start_of(key)
                continue
            self._renamed[key] = name(own := unused_name(f"{key}_", self._taken))
            self.notes.append(f"The file's '{key}' is called {own}, since a study reserves {key}.")
        return population

    def _set(self, key: str, value: Expression) -> dict[str, Any]:
        if key not in self._parts:
            return {key: self._entry(value)}
        halves = apply("max", 0, value), apply("max", 0, -value)
        return dict(zip(self._parts[key], map(self._entry, halves), strict=True))

    def _flows(self) -> dict[str, str]:
        flows, carried = {}, dict[Expression, str]()
        for transfer in self._transfers:
            if transfer.source in self._parts:
                transfer = replace(transfer, source=None, target=self._parts[transfer.source][1])
            elif transfer.target in self._parts:
                transfer = replace(transfer, target=self._parts[transfer.target][0])
            source, target, flux = transfer.source, transfer.target, transfer.flux
            ends = (
                f"{source}_to_{target}"
                if source and target
                else f"from_{source}"
                if source
                else f"to_{target}"
            )
            key = unused_name(transfer.name or ends, self._taken)
            is_counter = target in self._states and target not in self._people
            if source is None:
                is_count = is_counter and flux in carried
                rate = f"count(100%, {carried[flux]})" if is_count else self._text(flux)
            elif each := divided(flux, source, self._system.rules):
                rate, carried[flux] = self._text(each), key
                if divided(each, source, self._system.rules) not in (None, ZERO):
                    self.notes.append(f"The flow {key} counts {source} twice, as the file does.")
            else:
                rate = f"total({self._text(flux)})"
            flows[key] = f"{source or ''} -> {target or ''}: {rate}".lstrip()
            self._labels[key] = transfer.label
        return flows

    def _events(self) -> dict[str, Any]:
        events: dict[str, Any] = {}
        unit, last = TIME_UNITS[self._system.heading.get("time_unit", "day")], dict[str, str]()
        for firing, wanted, values in self._table.resets:
            changes = {
                k: x for key, value in values.items() for k, x in self._set(key, value).items()
            }
            time = plain_number(firing.time + firing.is_after * _JUST_AFTER / unit)
            if wanted not in last or events[last[wanted]]["set"] != changes:
                last[wanted] = key = unused_name(wanted, self._taken)
                events[key] = {"set": changes, "at": []}
            events[last[wanted]]["at"].append(time)
        for event in events.values():
            event["at"] = event["at"][0] if len(event["at"]) == 1 else event["at"]
        if any(firing.is_after for firing, _, _ in self._table.resets):
            self.notes.append(
                "An event for time > T comes a millionth of a day after T, so that the results "
                "at T do not yet show it."
            )
        return events

    def _moment(self, firing: Firing) -> str:
        """The time of a step, as a name if the file works it out from parameters."""
        if not self._follows_parameters(firing):
            return str(plain_number(firing.time))
        stated = firing.stated or ZERO
        if stated.operation == "name":
            return self._text(stated)
        if stated not in self._step_times:
            self._step_times[stated] = unused_name("step_time", self._taken), self._text(stated)
        return self._step_times[stated][0]

    def _follows_parameters(self, firing: Firing) -> bool:
        used = names_in(firing.stated or ZERO)
        return bool(used) and set(used).isdisjoint(self._states)

    def _parameters(self, population: float | None) -> dict[str, Any]:
        system, entries = self._system, dict[str, Any]()
        stepped = {key: steps for key, steps in self._table.steps.items() if steps}
        keys = [
            k for k in system.initial if k not in self._states and not (population and k == "N")
        ]
        while wanted := [key for key in keys if key in self._used and key not in entries]:
            for key in wanted:
                entries[key] = self._entry(system.initial[key])
                if key in stepped:
                    steps = {self._moment(at): self._entry(x) for at, x in stepped[key]}
                    entries[key] = {"value": entries[key], "steps": steps}
        for key in (*self._states, *entries):
            if not math.isfinite(start := system.start_of(key)):
                cause = f"'{key}' has no value." if math.isnan(start) else f"'{key}' is infinite."
                raise KermackError(cause, "Give it a finite initial value.", Place(system.file))
        if unused := [key for key in keys if key not in entries]:
            listed = ", ".join(f"{key} = {system.start_of(key):g}" for key in unused)
            self.notes.append(
                f"No formula of the study uses these, so they are left out: {listed}."
            )
        self._note_fixed_times(entries)
        return {self._own(key): entries[key] for key in keys if key in entries}

    def _note_fixed_times(self, parameters: Collection[str]) -> None:
        """Says which parameters have lost their hold on the time of an event."""
        system, table = self._system, self._table
        steps = (at for steps in table.steps.values() for at, _ in steps)
        kept = set(names_in(*(at.stated or ZERO for at in steps if self._follows_parameters(at))))
        kept -= set(names_in(*(at.stated or ZERO for at, _, _ in table.resets)))
        unstated = any(at.stated is None and at.time for x in table.steps.values() for at, _ in x)
        kept = set() if unstated else kept
        used = names_in(*(system.without_rules(event.trigger) for event in system.events))
        if lost := [self._own(key) for key in used if key in parameters and key not in kept]:
            self.notes.append(
                f"The times of events were worked out from {', '.join(lost)}. "
                "If you change one of those, change the times too."
            )

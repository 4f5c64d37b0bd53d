"""A checked model. Its formulas name only compartments, flows, parameters and time, in days."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, assert_never

from kermack.errors import Place
from kermack.model.events import Event
from kermack.model.formulas.expressions import ZERO, Expression, apply, name, names_in, total
from kermack.model.formulas.groups import Strata
from kermack.model.formulas.noise import noise_in, silencing
from kermack.model.observations import Observation
from kermack.model.parameters import Parameter

FlowKind = Literal["per_person", "total", "inflow", "count", "event"]
# A source is empty when its total-rate flows would drain it within this many days.
_ALL_BUT_EMPTY = 1e-7


def is_internal(key: str) -> bool:
    """Whether this names a stage of a stay or a delay, which results do not show."""
    return "#" in key


@dataclass(frozen=True)
class Flow:
    """A transition between compartments. Its `kind` says what `rate` means.

    - per_person: a rate a day for each person in the source.
    - total: people a day in all, for as long as the source holds any.
    - inflow: people a day in all, from outside the model.
    - count: the fraction of the flow `of` that is added to a counter. It moves nobody.
    - event: the share or the number of people that moves at each time of its `event`.

    Until strata are expanded, `source_groups` and `target_groups` hold the labels at its ends.

    Any other flow with `of` is a share of that flow, and has its kind and a part of its rate.
    Code that tells kinds apart asks the properties here, or matches `kind` with `assert_never`,
    so that the type checker names every place that a new kind must reach.
    """

    name: str
    source: str | None
    target: str | None
    rate: Expression
    text: str
    place: Place
    kind: FlowKind
    of: str = ""
    source_groups: tuple[str, ...] = ()
    target_groups: tuple[str, ...] = ()
    event: Event | None = None

    @property
    def moves_people(self) -> bool:
        match self.kind:
            case "per_person" | "total" | "inflow" | "event":
                return True
            case "count":
                return False
        assert_never(self.kind)

    @property
    def has_total_rate(self) -> bool:
        """Whether `rate` is a number of people a day."""
        match self.kind:
            case "total" | "inflow":
                return True
            case "per_person" | "count" | "event":
                return False
        assert_never(self.kind)

    @property
    def is_per_person(self) -> bool:
        return self.kind == "per_person"

    @property
    def is_limited_by_source(self) -> bool:
        """Whether it would overdraw an empty source, and so must be stopped there."""
        return self.has_total_rate and self.source is not None

    @property
    def whole(self) -> str:
        """The name of the flow that this is a share of, or else its own."""
        return self.of if self.of and self.moves_people else self.name

    def renamed(self, rename: Callable[[str], str]) -> Flow:
        """A copy with `rename` applied to its name, its ends and the flow that it refers to."""
        source, target = (end and rename(end) for end in (self.source, self.target))
        of = self.of and rename(self.of)
        event = self.event and replace(self.event, name=rename(self.event.name))
        ends: dict[str, Any] = {"source": source, "target": target}
        return replace(self, name=rename(self.name), of=of, event=event, **ends)


@dataclass(frozen=True)
class Compartment:
    """A compartment of the population, or a counter outside it.

    `initial` is None for the one that takes the rest.

    `whole` is the initial value in whole people, where rounding `initial` would lose some.

    A compartment of another `population`, such as mosquitoes, is outside the people as a counter
    is. The one that takes the rest of it has that population's size as `rest_of`.

    For a stage of a stay or a delay, `stage_rate` is the fastest rate a day at which it is expected
    to be left.
    """

    name: str
    initial: Expression | None
    place: Place
    is_counter: bool = False
    whole: Expression | None = None
    population: str = ""
    rest_of: Expression | None = None
    stage_rate: float = 0.0


@dataclass(frozen=True)
class Model:
    """A compartmental model: its compartments, flows, parameters and observations.

    `time_unit` is in days. It is the unit in which the study gives rates and numbered times.

    With `strata`, compartments and flows are those of each group and their sums are `derived`.
    `unstratified` then shows the structure that the groups share; its formulas cannot be run.
    """

    population: Expression
    compartments: dict[str, Compartment]
    flows: dict[str, Flow]
    parameters: dict[str, Parameter]
    derived: dict[str, Expression]
    observations: dict[str, Observation]
    warnings: tuple[str, ...]
    time_unit: float = 1.0
    strata: Strata | None = None
    unstratified: Model | None = None

    @property
    def people(self) -> list[str]:
        """The compartments that make up the population."""
        return [key for key, compartment in self.compartments.items() if not compartment.is_counter]

    @property
    def variables(self) -> dict[str, Expression]:
        """Everything that can change over time, by name. Sums over groups come before parts."""
        return dict(self._variables)

    @cached_property
    def _variables(self) -> dict[str, Expression]:
        varying = [key for key, parameter in self.parameters.items() if parameter.varies]
        plain = {key: name(key) for key in (*self.compartments, *self.flows, *varying)}
        derived = {key: x for key, x in self.derived.items() if not self.is_constant(x)}
        ordered = derived | plain if self.strata else plain | derived
        # A sum of internal stages stands where they would have stood.
        shown = (key.partition("#")[0] for key in ordered)
        return {key: ordered[key] for key in shown if key in ordered}

    @property
    def columns(self) -> list[str]:
        """The data columns that are observed or followed."""
        followed = (p.column for p in self.parameters.values() if p.column is not None)
        return list(dict.fromkeys([*self.observations, *followed]))

    @property
    def uses_dates(self) -> bool:
        if any(parameter.weekdays for parameter in self.parameters.values()):
            return True
        steps = (step for parameter in self.parameters.values() for step in parameter.steps)
        is_dated = any(not isinstance(moment, float) for moment, _ in steps)
        return is_dated or any(event.uses_dates for event in self.events.values())

    @cached_property
    def events(self) -> dict[str, Event]:
        """The events, in the order in which those at one time happen."""
        return {flow.event.name: flow.event for flow in self.flows.values() if flow.event}

    @cached_property
    def instant_flows(self) -> dict[str, str]:
        """The name of the event, for each of its flows and for each count of those."""
        found = {key: flow.event.name for key, flow in self.flows.items() if flow.event}
        for key, flow in self.flows.items() if found else ():
            if flow.of in found:
                found[key] = found[flow.of]
        return found

    @cached_property
    def noises(self) -> list[Expression]:
        """The independent white noises in the rates."""
        return noise_in(*(flow.rate for flow in self.flows.values()))

    @cached_property
    def without_noise(self) -> Model:
        return self.rewritten(silencing()) if self.noises else self

    @cached_property
    def without_events(self) -> Model:
        flows = {key: flow for key, flow in self.flows.items() if key not in self.instant_flows}
        return replace(self, flows=flows) if self.events else self

    @property
    def between_events(self) -> Model:
        """The differential equations alone: no events, and any noise at its mean."""
        return self.without_noise.without_events

    def rewritten(self, rewrite: Callable[[Expression], Expression]) -> Model:
        """A copy with `rewrite` applied to every rate, derived quantity and observation."""
        return replace(
            self,
            flows={key: replace(f, rate=rewrite(f.rate)) for key, f in self.flows.items()},
            derived={key: rewrite(formula) for key, formula in self.derived.items()},
            observations={
                key: replace(seen, arguments=tuple(map(rewrite, seen.arguments)))
                for key, seen in self.observations.items()
            },
        )

    def of_people(self, keys: Iterable[str]) -> list[str]:
        """Those of these compartments and flows that are not of another population."""

        def population(key: str) -> str:
            flow = self.flows.get(key)
            end = self.compartments.get(str(flow.source or flow.target) if flow else key)
            return end.population if end else ""

        return [key for key in keys if not population(key)]

    @cached_property
    def fluxes(self) -> dict[str, Expression]:
        """People a day along each flow, as long as no source is empty."""
        return {key: self._flux(flow, {}) for key, flow in self.flows.items()}

    @cached_property
    def limited_fluxes(self) -> dict[str, Expression]:
        """As `fluxes`, but a total-rate flow takes from an empty source only what arrives there."""
        sources = self._drained_in_order()
        takers = {k: [f.name for f in self.exits(k) if f.is_limited_by_source] for k in sources}
        wanted = {key: total(self.fluxes[flow] for flow in takers[key]) for key in sources}
        stocked = {key: apply("less", _ALL_BUT_EMPTY * wanted[key], name(key)) for key in sources}
        # In a ring of such flows, one is read before its turn: as giving nothing from empty.
        limited = {flow: self.fluxes[flow] * stocked[k] for k in sources for flow in takers[k]}
        for key in sources:
            arriving = total(self._flux(flow, limited) for flow in self.entries(key))
            share = apply("min", 1, apply("per", arriving, wanted[key]))
            supplied = apply("ifelse", stocked[key], 1, share)
            limited |= {flow: self.fluxes[flow] * supplied for flow in takers[key]}
        return {key: self._flux(flow, limited) for key, flow in self.flows.items()}

    def _drained_in_order(self) -> list[str]:
        """The sources of total-rate flows, each after those that feed it where that can be."""
        limited = (flow for flow in self.flows.values() if flow.is_limited_by_source)
        waiting, ordered = dict.fromkeys(str(flow.source) for flow in limited), list[str]()
        feeders = {k: [f.source for f in self.entries(k) if f.has_total_rate] for k in waiting}
        while waiting:
            ready = [key for key in waiting if waiting.keys().isdisjoint(feeders[key])]
            for key in ready or [next(iter(waiting))]:
                ordered.append(key)
                del waiting[key]
        return ordered

    def _flux(self, flow: Flow, limited: dict[str, Expression]) -> Expression:
        """People a day along `flow`. `limited` holds the fluxes that empty sources cut down."""
        match flow.kind:
            case "per_person":
                return flow.rate * name(str(flow.source))
            case "total" | "inflow":
                return limited.get(flow.name, flow.rate)
            case "count":
                return flow.rate * self._flux(self.flows[flow.of], limited)
            case "event":
                return ZERO
        assert_never(flow.kind)

    def with_shares(self, flows: Iterable[Flow]) -> list[Flow]:
        """These flows, with the flows that they are shares of and all other shares of those."""
        wholes = {flow.whole for flow in flows}
        return [flow for flow in self.flows.values() if flow.whole in wholes]

    def is_constant(self, expression: Expression) -> bool:
        parameters = map(self.parameters.get, names_in(expression))
        return all(parameter is not None and not parameter.varies for parameter in parameters)

    def flows_in(self, *expressions: Expression) -> list[str]:
        return [key for key in names_in(*expressions) if key in self.flows]

    def exits(self, compartment: str) -> list[Flow]:
        return self._ends.get(("source", compartment), [])

    def entries(self, compartment: str) -> list[Flow]:
        return self._ends.get(("target", compartment), [])

    @cached_property
    def _ends(self) -> dict[tuple[str, str | None], list[Flow]]:
        ends = defaultdict(list)
        for flow in self.flows.values():
            ends["source", flow.source].append(flow)
            ends["target", flow.target].append(flow)
        return ends

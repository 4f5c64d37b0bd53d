"""Gives each group its own compartments and flows: `S[0-4]`, with `S` the sum."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import assert_never

from kermack.errors import KermackError, Place
from kermack.model.formulas import ONE, ZERO, Expression, apply, name, total
from kermack.model.formulas.expressions import building_many, snapped, walk
from kermack.model.formulas.groups import Cell, Strata
from kermack.model.formulas.markers import MET
from kermack.model.formulas.noise import noise_in, separating
from kermack.model.formulas.parser import FormulaError
from kermack.model.infections import find_infections, with_mixing
from kermack.model.model import Compartment, Flow, Model
from kermack.model.strata.mixing import ContactRow, Mixing
from kermack.model.strata.movement import Shares, named_cell, routes
from kermack.model.strata.scopes import Scopes, UnsettledError, balanced_sum

MOST_PARTS = 200_000
_NEGLIGIBLE_SHARE = 1e-12
# An amount exactly, and in whole people.
Start = tuple[Expression, Expression]


def with_strata(
    model: Model, strata: Strata, contacts: Sequence[Sequence[Expression]] | None = None
) -> Model:
    """Expands a model into its groups.

    `contacts` replaces the contact matrix; its entries may differ by the other dimensions.
    """
    if (len(model.compartments) + len(model.flows)) * strata.people.size > MOST_PARTS:
        cause = f"the groups have more than the limit of {MOST_PARTS:,} compartments and flows."
        raise KermackError(cause, "Merge some groups.", strata.dimensions[0].place)
    with building_many():
        return _Expander(model, strata, contacts).expand()


@contextmanager
def _reading(place: Place) -> Iterator[None]:
    try:
        yield
    except FormulaError as fault:
        raise KermackError(fault.cause, fault.remedy, place) from None
    except RecursionError:
        cause = "this formula is too long to be worked out by group."
        raise KermackError(cause, "Shorten it.", place) from None


class _Expander:
    def __init__(
        self, model: Model, strata: Strata, contacts: Sequence[Sequence[Expression]] | None
    ) -> None:
        self.model, self.strata, self.cells = model, strata, list(strata.cells())
        row: ContactRow | None = None if contacts is None else partial(self._row, contacts)
        self.routes = routes(model, strata)
        absent = {
            strata.named(key, cell)
            for key, found in self.routes.items()
            for cell in self.cells
            if cell not in found
        }
        moves = any(set(f.target_groups) - set(f.source_groups) for f in model.flows.values())
        now, at_first = Shares(model, strata, change=moves), Shares(model, strata, change=False)
        self.scopes = self.initial_scopes = Scopes(
            model, strata, Mixing(strata, row, now).met, now.of, absent
        )
        if moves:
            met = Mixing(strata, row, at_first).met
            self.initial_scopes = Scopes(model, strata, met, at_first.of)
        self._held: dict[tuple[str, Cell], Expression] = {}

    def _row(self, contacts: Sequence[Sequence[Expression]], cell: Cell) -> list[Expression]:
        index = cell[self.strata.contact_axis or 0] or 0
        return [self.scopes.read(entry, cell, cell) for entry in contacts[index]]

    def expand(self) -> Model:
        model, whole = self.model, self.strata.whole
        flows = [part for flow in self._with_mixing() for part in self._flows(flow)]
        observations = {}
        for column, observation in model.observations.items():
            with _reading(observation.place):
                arguments = tuple(self.scopes.read(x, whole, whole) for x in observation.arguments)
            observations[column] = replace(observation, arguments=arguments)
        return replace(
            model,
            compartments={part.name: part for part in self._compartments()},
            flows={flow.name: flow for flow in flows},
            derived=self._derived(),
            observations=observations,
            strata=self.strata,
            unstratified=model,
        )

    def _with_mixing(self) -> list[Flow]:
        flows = dict(self.model.flows)
        for key, infectious in find_infections(self.model).items():
            flows[key] = replace(flows[key], rate=with_mixing(flows[key].rate, infectious))
        meets = any(node.operation == MET for node in walk(*(f.rate for f in flows.values())))
        for dimension in self.strata.dimensions:
            if not meets and (dimension.contacts or dimension.mixing is not None):
                cause = "no rate depends on whom people meet, so the mixing would have no effect."
                remedy = "Mark the infectious in the rate of infection, as in beta * met(I) / N."
                raise KermackError(cause, remedy, dimension.place)
        return list(flows.values())

    def _flows(self, flow: Flow) -> Iterator[Flow]:
        named, is_noisy = self.strata.named, bool(noise_in(flow.rate))
        for cell, reached in self.routes[flow.name].items():
            with _reading(flow.place):
                rate = self._rate(flow, cell)
            yield replace(
                flow,
                name=named(flow.name, cell),
                source=flow.source and named(flow.source, cell),
                target=flow.target and named(flow.target, reached),
                of=flow.of and named(flow.of, cell),
                rate=separating(named("", cell))(rate) if is_noisy else rate,
                source_groups=(),
                target_groups=(),
            )

    def _rate(self, flow: Flow, cell: Cell) -> Expression:
        rate, read, scope = flow.rate, self.scopes.read, self.strata.whole
        amount = flow.event and flow.event.amount
        match flow.kind:
            case "per_person" | "count":
                return read(rate, cell, scope)
            case "event" if amount == "share":
                return read(rate, cell, scope)
            case "event" if amount == "set" and self._is_number_of_people(rate):
                return read(rate, cell, cell)
            case "total" | "inflow" | "event":
                if not any(node.operation == MET for node in walk(rate)):
                    scope = self._stated_for(rate, cell)
                if flow.source is None:
                    return self._arriving(flow, cell, scope)
                among = named_cell(self.strata, flow.source_groups, cell, scope)
                return read(rate, cell, scope) * self._part_of_source(flow.source, cell, among)
        assert_never(flow.kind)

    def _arriving(self, flow: Flow, cell: Cell, scope: Cell) -> Expression:
        """A group's part of those who come from outside.

        Along a dimension in which the flow names its target, they are reckoned from all groups.
        """
        named = named_cell(self.strata, flow.target_groups, cell, self.strata.whole)
        left = [axis for axis, index in enumerate(named) if index is None]
        own, scope = (
            tuple(index if axis in left else None for axis, index in enumerate(x))
            for x in (cell, scope)
        )
        # What people give rise to, such as births, comes from the group's own people.
        if all(self.scopes.adds_up(flow.rate, axis) for axis in left):
            scope = own
        try:
            return self.scopes.read(flow.rate, own, scope) * self._part(own, scope)
        except UnsettledError:
            return self.scopes.read(flow.rate, cell, scope) * self._part(own, scope)

    def _part_of_source(self, source: str, cell: Cell, scope: Cell) -> Expression:
        """A group's part of a total rate: by what it holds, or by its size once all are empty."""

        def held(cell: Cell) -> Expression:
            size = apply("max", name(self.strata.named(source, cell)), 0)
            return size + self.model.population * (_NEGLIGIBLE_SHARE * self.strata.share(cell))

        if cell == scope:
            return ONE
        if (source, scope) not in self._held:
            self._held[source, scope] = balanced_sum(list(map(held, self.strata.cells(scope))))
        return apply("per", held(cell), self._held[source, scope])

    def _is_number_of_people(self, amount: Expression) -> bool:
        return all(self.scopes.adds_up(amount, axis) for axis in self.strata.axes.values())

    def _stated_for(self, amount: Expression, cell: Cell) -> Cell:
        """The groups that share an amount: it is a group's own only where it is given by group."""
        needs = self.scopes.needs(amount)
        return tuple(index if axis in needs else None for axis, index in enumerate(cell))

    def _part(self, cell: Cell, scope: Cell) -> float:
        if cell == scope:
            return 1.0
        share = self.strata.share(cell)
        return share and share / self.strata.share(scope)

    def _compartments(self) -> Iterator[Compartment]:
        model = self.model
        starts: dict[str, list[Start]] = {}
        for key, compartment in model.compartments.items():
            if compartment.initial is not None and compartment.rest_of is None:
                with _reading(compartment.place):
                    starts[key] = self._shared_out(compartment.initial)
        for key, compartment in model.compartments.items():
            with _reading(compartment.place):
                parts = starts.get(key) or self._rest(compartment, starts)
            for cell, (exact, whole) in zip(self.cells, parts, strict=True):
                named = self.strata.named(key, cell)
                yield replace(compartment, name=named, initial=exact, whole=whole, rest_of=None)

    def _shared_out(self, amount: Expression) -> list[Start]:
        """Each cell's part of an amount: exactly, and as whole people who add up to it."""
        parts, reached = [], dict[Cell, float]()
        for cell in self.cells:
            scope = self._stated_for(amount, cell)
            stated, part = self.initial_scopes.read(amount, cell, scope), self._part(cell, scope)
            before = reached.get(scope, 0.0)
            reached[scope] = before + part
            people = apply("floor", stated + 0.5)
            low, high = (apply("floor", people * x + 0.5) for x in (before, before + part))
            parts.append((stated * part, high - low) if part else (ZERO, ZERO))
        return parts

    def _rest(self, taker: Compartment, starts: dict[str, list[Start]]) -> list[Start]:
        others = [
            starts[key]
            for key, c in self.model.compartments.items()
            if key in starts
            and (c.is_counter, c.population) == (taker.is_counter, taker.population)
        ]
        rests, size = [], taker.rest_of or self.model.population
        for i, (exact, whole) in enumerate(self._shared_out(size)):
            left = snapped(exact - total(other[i][0] for other in others), 1e-13 * exact)
            rests.append((left, apply("max", whole - total(other[i][1] for other in others), 0)))
        return rests

    def _derived(self) -> dict[str, Expression]:
        """The sums over everybody, and then those over each group of one dimension."""
        model, strata, scopes = self.model, self.strata, self.scopes
        quantities = {key: name(key) for key in (*model.compartments, *model.flows)} | model.derived
        derived = {}
        for cell in (strata.whole, *strata.margins()):
            for key, quantity in quantities.items():
                is_part = None not in cell and key not in model.derived
                differs = scopes.counts_people(quantity) or scopes.needs(quantity)
                if not is_part and (differs or cell == strata.whole):
                    with _reading(strata.dimensions[0].place), suppress(UnsettledError):
                        derived[strata.named(key, cell)] = scopes.read(quantity, cell, cell)
        return {key: x for key, x in derived.items() if key not in model.parameters}

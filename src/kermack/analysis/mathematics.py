"""All that follows from a model's flows at one set of values, without running it."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from kermack.analysis import equilibria
from kermack.analysis.jacobian import ForwardDerivatives
from kermack.analysis.linearisation import Linearisation
from kermack.analysis.reproduction import find_transmission, starting_values
from kermack.analysis.symbolic.equations import Equation, Equations, equations_of
from kermack.model.events import Event
from kermack.model.formulas.expressions import Expression, evaluate, names_in
from kermack.model.language.document import Document
from kermack.model.model import is_internal
from kermack.model.space import ParameterSpace

if TYPE_CHECKING:
    from kermack.analysis.symbolic.algebra import Formula


class Mathematics:
    """R0, growth, equilibria and equations of a model at time 0, for one column of inputs.

    Rates are per day and times in days.
    """

    def __init__(self, document: Document, space: ParameterSpace, inputs: np.ndarray) -> None:
        self._document, self.space, self.inputs = document, space, inputs
        self.model = space.model.between_events
        self.transmission = find_transmission(self.model)
        self.values = {key: x.item() for key, x in starting_values(space, inputs).items()}

    @cached_property
    def equations(self) -> Equations:
        return equations_of(self._document, self.model)

    @cached_property
    def disease_free(self) -> dict[str, float]:
        if self.transmission is None:
            return {}
        state = self.transmission.disease_free.state(self.values, 1)
        return {key: np.asarray(size).item() for key, size in state.items()}

    @cached_property
    def _linearised(self) -> Linearisation | None:
        if self.transmission is None:
            return None
        return Linearisation(self.transmission, self.values | self.disease_free)

    @property
    def r0(self) -> float | None:
        number = math.nan if self._linearised is None else self._linearised.r0
        return number if math.isfinite(number) else None

    @property
    def linearisation(self) -> Linearisation | None:
        """The linearisation at the disease-free state, if R0 is finite and above 0."""
        return self._linearised if self.r0 else None

    @property
    def growth_rate(self) -> float | None:
        if self._linearised is None or math.isnan(self._linearised.r0):
            return None
        return self._linearised.growth_rate

    @cached_property
    def r0_without_immunity(self) -> float | None:
        """R0 with everybody susceptible, where births or vaccination make that another number."""
        if self.transmission is None or self.r0 is None:
            return None
        start = self.transmission.disease_free.all_susceptible(self.values)
        if all(math.isclose(start[key], size) for key, size in self.disease_free.items()):
            return None
        number = float(self.transmission.number(self.values | start))
        return None if math.isclose(number, self.r0, rel_tol=1e-4) else number

    @property
    def herd_immunity(self) -> float | None:
        """The share of the susceptible that must be immune, if they are chosen at random."""
        return None if self.r0 is None else 1 - 1 / max(self.r0, 1)

    @cached_property
    def formula(self) -> Formula | None:
        if self.transmission is None or self.linearisation is None:
            return None
        from kermack.analysis.symbolic.algebra import r0_formula

        values = self.values | self.disease_free
        return r0_formula(self.equations, self.transmission, self.linearisation, values)

    def starred(self, formulas: list[Equation]) -> dict[str, float]:
        """The sizes in the disease-free state that these formulas name."""
        used = names_in(*(formula.right for formula in formulas))
        return {key: self.disease_free[key[:-1]] for key in used if key.endswith("*")}

    @cached_property
    def equilibria(self) -> list[equilibria.Equilibrium] | None:
        """The equilibria that a search finds, or None if there is reason not to search."""
        if self.why_no_equilibria:
            return None
        strains = list(self.linearisation.chains) if self.linearisation else []
        return equilibria.find_equilibria(
            self.model, self.values, self.transmission, self.disease_free, strains
        )

    @cached_property
    def why_no_equilibria(self) -> str | None:
        if len(self.model.compartments) > (most := equilibria.MOST_COMPARTMENTS):
            return f"Equilibria are sought only in models of up to {most} compartments."
        for key, event in self._stated_events.items():
            if event.every and event.until is None:
                return f"There is no equilibrium, because the event '{key}' repeats for ever."
        return None

    @property
    def _stated_events(self) -> dict[str, Event]:
        return {key: x for key, x in self.space.model.events.items() if not is_internal(key)}

    @cached_property
    def jacobian(self) -> list[list[Expression]] | None:
        """The Jacobian as formulas, in the order of each equilibrium's state."""
        if not self.equilibria:
            return None
        from kermack.analysis.symbolic.algebra import jacobian_formula

        typical = float(evaluate(self.model.population, self.values)) / len(self.model.compartments)
        values = self.values | dict.fromkeys(self.model.compartments, typical)
        return jacobian_formula(self.equations, list(self.equilibria[0].state), values)

    @cached_property
    def why_no_r0(self) -> str | None:
        if self.r0 is not None:
            return None
        if self.transmission is None or self._linearised is None:
            return (
                "R0 is not defined, because no flow is an infection: none moves people at a rate "
                "that rises with a compartment which they then reach. An infection is written as "
                'in "S -> E: beta * I / N".'
            )
        if math.isinf(self._linearised.r0):
            return (
                "R0 is not defined, because one case would infect without end: some of the "
                "infectious never recover, die or leave, or a reservoir grows by itself."
            )
        infected = self.transmission.infected
        flows = [f for f in self.model.flows.values() if {f.source, f.target} & set(infected)]
        fluxes = [self.model.fluxes[flow.name] for flow in flows]
        derivatives = ForwardDerivatives(fluxes, infected, per_case=True)
        found = zip(flows, derivatives.at(self.values | self.disease_free), strict=True)
        steep = [flow.name for flow, (_, (_, slope)) in found if not np.isfinite(slope).all()]
        return (
            f"R0 is not defined, because the flow '{(steep or [flows[0].name])[0]}' has no finite "
            "rate per case when cases are few, as with I^0.9 or a division by 0."
        )

    @cached_property
    def caveats(self) -> list[str]:
        """What the numbers here leave out."""
        model, caveats = self.model, []
        used = names_in(*(flow.rate for flow in model.flows.values()))
        if any(k == "t" or (k in model.parameters and model.parameters[k].varies) for k in used):
            caveats.append(
                "Some rates change over time. R0, growth and equilibria hold them at their values "
                "of time 0."
            )
        if events := ", ".join(f"'{key}'" for key in self._stated_events):
            caveats.append(
                f"The equations, R0, growth and equilibria leave out the events ({events}). Rt and "
                "the course of the outbreak include them."
            )
            caveats += filter(None, [self.why_no_equilibria])
        if self.space.model.noises:
            caveats.append("The noise on the rates is held at its mean of 1 throughout.")
        if self.transmission is None:
            return caveats
        state = self.values | self.disease_free
        fixed = [f for k in self.transmission.infected for f in model.exits(k) if f.has_total_rate]
        for flows, meaning in (
            (self.transmission.roles.imports, "brings in cases, so infection never dies out"),
            (fixed, "removes a fixed number of cases, however few there are"),
        ):
            running = (flow.name for flow in flows if evaluate(model.fluxes[flow.name], state) > 0)
            if (key := next(running, None)) is not None:
                caveats.append(f"The flow '{key}' {meaning}. R0 and Rt leave that out.")
        return caveats

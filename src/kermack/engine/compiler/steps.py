"""Writes the instructions for one step of a model under each method."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from itertools import accumulate, count, zip_longest
from typing import assert_never

from kermack.engine import breakpoints
from kermack.engine.breakpoints import SPAN_END, SPAN_START, fixed_values, is_known, switches
from kermack.engine.compiler.assembler import Assembler
from kermack.engine.compiler.crossings import ode_crossings
from kermack.engine.compiler.events import EventWriter
from kermack.engine.compiler.stages import Draw, StageWriter, leaves_stage
from kermack.engine.dynamics import POISSON_TRIALS, SEGMENT_END, STEP_LENGTH, Dynamics, net_changes
from kermack.engine.events import event_checks, flows_by_event, from_now
from kermack.engine.failures import RuntimeCheck, ceiling_check, rate_checks, step_checks
from kermack.engine.kernels.layout import ProgramSection
from kermack.errors import KermackError
from kermack.model.formulas import ONE, ZERO, Expression, apply, name, total
from kermack.model.formulas.bounds import bounds
from kermack.model.formulas.expressions import TIME, rewriting, substitution
from kermack.model.formulas.noise import noise_in
from kermack.model.model import Flow, Model

# Noise with a larger shape than this is too slight to matter, and its draws would lose digits.
_LARGEST_SHAPE = 1e12

Bind = Callable[[Expression], Expression]


class StepWriter:
    """Writes the instructions that advance a model.

    `bind` puts a parameter's curve in place of its name. `counted` flows are recorded.
    """

    # Whether a run may cut a fixed step at a breakpoint of its own.
    splits_steps = True

    def __init__(self, model: Model, assembler: Assembler, bind: Bind, counted: Collection[str]):
        self.assembler, self.bind, self.counted = assembler, bind, counted
        self.model, self._events = model.without_events, flows_by_event(model)
        # Flows have the streams of random numbers from 0 up, so other draws count down.
        self._other_streams = count(-1, -1)
        self.checks: list[RuntimeCheck] = []
        self._derivatives: dict[str, Expression] = {}
        self._streams = {key: 2 * i for i, key in enumerate(model.flows)}

    def require(self, checks: list[RuntimeCheck], section: ProgramSection) -> None:
        for check in checks:
            self.checks.append(check)
            self.assembler.check(self.bind(check.value), len(self.checks), section)

    def write(self, dynamics: Dynamics, monitors: Mapping[str, Expression]) -> None:
        """Writes the monitors and the step."""
        monitors = {key: self.bind(x) for key, x in monitors.items()}
        self.assembler.assign(monitors, ProgramSection.START)
        self.assembler.assign(monitors, ProgramSection.MONITOR)
        self._write_moves(dynamics)

    def write_events(
        self,
        dynamics: Dynamics,
        monitors: Mapping[str, Expression],
        bind: Bind,
        stepped: Collection[str],
    ) -> None:
        """Writes the events, which take any step of the `stepped` parameters as already made."""
        now, section = substitution({key: from_now(key) for key in stepped}), ProgramSection.EVENT
        writer = EventWriter(
            self.assembler, lambda x: bind(now(x)), self.counted, self._other_streams
        )
        for event, flows in self._events.items():
            for check in event_checks(event, flows):
                self.checks.append(check)
                self.assembler.check(bind(now(check.value)), len(self.checks), section)
            writer.write(event, flows, dynamics.is_stochastic)
        if self._events:
            self.assembler.assign({key: bind(x) for key, x in monitors.items()}, section)

    def write_search(self, dynamics: Dynamics, bind: Bind) -> list[int]:
        """Writes the search for each run's own breakpoints, if any, and returns its registers."""
        # Thinning is exact whatever jumps. Sensitivities of the ODE vary even fixed parameters.
        is_ode = dynamics.method == "ode"
        searches = is_ode or (dynamics.has_fixed_steps and self.splits_steps)
        found = switches(self.model, is_ode) if searches else ()
        shared = () if is_ode or not found else fixed_values(self.model)
        own = [bind(switch) for switch in found if not is_known(switch, shared)]
        if not own:
            return []
        test = breakpoints.span_test(own)
        parts = SPAN_START, SPAN_END, test, STEP_LENGTH, name("span width"), name("a jump")
        return [self.assembler.result(part, ProgramSection.SPAN) for part in parts]

    def write_crossings(self, varied: Collection[Expression]) -> bool:
        """Writes the derivatives that the ODE has where a rate jumps. Says if there are any."""
        jumps, remembered = ode_crossings(self._derivatives, varied)
        if jumps:
            self.assembler.assign_together(remembered, ProgramSection.START)
            self.assembler.assign_together(jumps | remembered, ProgramSection.MONITOR)
        return bool(jumps)

    def _write_moves(self, dynamics: Dynamics) -> None:
        if dynamics.method == "ode":
            self._write_derivatives()
            return
        if dynamics.is_stochastic and self.model.noises:
            self._draw_noise(dynamics)
        moved = self._write_step(dynamics) if dynamics.has_fixed_steps else self._write_event()
        after = net_changes(self.model, moved, name)
        if not dynamics.is_stochastic:
            after = {key: apply("max", size, 0) for key, size in after.items()}
        counts = {key: name(key) + moved[key] for key in self.counted if key in moved}
        self.assembler.assign(after | counts, ProgramSection.STEP)

    def _draw_noise(self, dynamics: Dynamics) -> None:
        """Draws each white noise for a step, and puts the draws in the model's rates."""
        drawn: dict[Expression, Expression] = {}
        for flow in self.model.flows.values():
            for noise in (x for x in noise_in(flow.rate) if x not in drawn):
                if not dynamics.has_fixed_steps:
                    raise KermackError(
                        "the method gillespie moves one person at a time, but noise(...) on the "
                        f"rate of '{flow.name}' moves several at once.",
                        "Use the method binomial with a small dt.",
                        flow.place,
                    )
                sd, key = noise.arguments[0], f"noise {len(drawn)}"
                cause = f"the sd of the noise in '{flow.name}' is not 0 or more at {{when}}"
                check = RuntimeCheck(sd, cause, "Correct the formula or the prior.", flow.place)
                self.require([check], ProgramSection.STEP)
                shape = apply("min", STEP_LENGTH / (sd * sd), _LARGEST_SHAPE)
                self.assembler.gamma(key, self.bind(shape), next(self._other_streams))
                drawn[noise] = apply("ifelse", sd, name(key) / shape, 1)
        self.model = self.model.rewritten(rewriting(lambda node: drawn.get(node, node)))

    def _write_derivatives(self) -> None:
        self.require(rate_checks(self.model), ProgramSection.MONITOR)
        fluxes = {key: self.bind(flux) for key, flux in self.model.limited_fluxes.items()}
        changes = net_changes(self.model, fluxes, lambda _: ZERO)
        self._derivatives = changes | {key: fluxes.get(key, ZERO) for key in self.counted}
        self.assembler.derivatives(list(self._derivatives.values()))

    def _write_step(self, dynamics: Dynamics) -> dict[str, Expression]:
        """Writes a chain-binomial step, with one multinomial draw for each compartment's exits."""
        self.require(rate_checks(self.model), ProgramSection.STEP)
        free: dict[str, list[Flow]] = {}
        limited: dict[str, list[Flow]] = {}
        for flow in self.model.flows.values():
            match flow.kind:
                case "per_person" if leaves_stage(self.model, flow):
                    pass
                case "per_person" | "inflow":
                    free.setdefault(flow.source or flow.name, []).append(flow)
                case "total":
                    limited.setdefault(str(flow.source), []).append(flow)
                case "count" | "event":
                    pass
                case _:
                    assert_never(flow.kind)
        moved: dict[str, Expression] = {}
        # Total rates take from those who are left, so they come second.
        for groups in (free, limited):
            plans = [self._plan(flows, dynamics, moved) for flows in groups.values()]
            for draws in zip_longest(*plans):
                self._draw(list(filter(None, draws)), dynamics)
        draw = partial(self._draw, dynamics=dynamics)
        StageWriter(self.model, dynamics.dt, moved, self._streams, draw).write()
        return moved

    def _plan(
        self, flows: Sequence[Flow], dynamics: Dynamics, moved: dict[str, Expression]
    ) -> list[Draw]:
        """The draws, in order, for flows out of one source. Adds their counts to `moved`."""
        first, hazard = flows[0], total(flow.rate for flow in flows) * STEP_LENGTH
        left = name(f"leaving by {first.name}")
        if first.has_total_rate:
            trials, probability = POISSON_TRIALS, hazard / POISSON_TRIALS
        elif dynamics.probability == "linear":
            trials, probability = name(str(first.source)), hazard
            self.require(step_checks(flows, hazard), ProgramSection.STEP)
        else:
            trials, probability = name(str(first.source)), -apply("expm1", -hazard)
        plan = [(left, trials, probability, self._streams[first.name])]
        if first.has_total_rate and first.source:
            gone = total(moved[f.name] for f in self.model.exits(first.source) if f.is_per_person)
            # A name of its own, since the source changes before the step's last use of this.
            taken = name(f"taken by {first.name}")
            plan.append((taken, apply("min", left, name(first.source) - gone), ONE, 0))
            left = taken
        for i, flow in enumerate(flows[:-1]):
            share = apply("per", flow.rate, total(later.rate for later in flows[i:]))
            moved[flow.name] = name(f"along {flow.name}")
            plan.append((moved[flow.name], left, share, self._streams[flow.name] + 1))
            left = left - moved[flow.name]
        moved[flows[-1].name] = left
        return plan

    def _draw(self, draws: Sequence[Draw], dynamics: Dynamics) -> None:
        means = {}
        for target, trials, probability, stream in draws:
            if dynamics.is_stochastic and probability is not ONE:
                self.assembler.draw(target.value, trials, self.bind(probability), stream)
            else:
                means[target.value] = trials * self.bind(probability)
        if means:
            self.assembler.assign_together(means, ProgramSection.STEP)
        self.assembler.settle()

    def _write_event(self) -> dict[str, Expression]:
        """Gillespie's direct method. Rates that change with time are thinned under a ceiling."""
        assembler, flows = self.assembler, self.model.flows
        rates = {
            key: self.bind(self.model.fluxes[key])
            * (apply("less", 0, name(flow.source)) if flow.has_total_rate and flow.source else ONE)
            for key, flow in flows.items()
            if flow.moves_people
        }
        ceiling = bounds(total(rates.values()), TIME, SEGMENT_END)[1]
        steady = ceiling is total(rates.values())
        self.require(rate_checks(self.model), ProgramSection.STEP)
        self.require([] if steady else [ceiling_check(ceiling)], ProgramSection.STEP)
        due = TIME - apply("log", assembler.uniform(0)) / apply("abs", ceiling)
        is_due = apply("less", due, SEGMENT_END)
        pick = apply("ifelse", is_due, assembler.uniform(1) * ceiling, math.inf)
        time = apply("min", due, SEGMENT_END)
        if not steady:
            assembler.assign({"pick": pick, "t": time}, ProgramSection.STEP)
            pick = name("pick")
        reached = [ZERO, *(apply("less", pick, x) for x in accumulate(rates.values()))]
        moved = {key: reached[i + 1] - reached[i] for i, key in enumerate(rates)}
        for stream, (key, flow) in enumerate(flows.items(), 2):
            if not flow.moves_people:
                seen = apply("less", assembler.uniform(stream), self.bind(flow.rate))
                moved[key] = moved[flow.of] * seen
        named = {f"along {key}": count for key, count in moved.items()}
        assembler.assign_together(named | ({"t": time} if steady else {}), ProgramSection.STEP)
        return {key: name(f"along {key}") for key in moved}


class StartWriter(StepWriter):
    """Writes a program for time 0 alone, since a large model's step takes seconds to write."""

    def _write_moves(self, dynamics: Dynamics) -> None:
        pass

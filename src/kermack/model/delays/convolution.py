"""Turns `delayed(flow, ...)` into counters that a count of the flow passes through.

They are no part of the population and feed no rate, so they leave the epidemic as it is.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kermack.errors import KermackError, Place, suggest
from kermack.model.delays import phase_type
from kermack.model.delays.ranges import replaced
from kermack.model.delays.waiting import Sizer
from kermack.model.events import Event
from kermack.model.formulas.expressions import ONE, ZERO, Expression, apply, name, total, walk
from kermack.model.formulas.markers import DELAYED, LIST, axis_of, labels_of
from kermack.model.formulas.parser import Call, FormulaError, call_of
from kermack.model.model import Compartment, Flow, Model
from kermack.model.stages import DELAY, Stages

MOST_PROBABILITIES = 400
_SUM_TOLERANCE = 0.02
_FORMS = (
    "Write delayed(flow, mean, sd), delayed(flow, lognormal(median, sigma)) or "
    "delayed(flow, [0.2, 0.5, 0.3])."
)

# The share of each flow that is to be delayed, by its name.
Counted = dict[str, Expression]
# Adds the counters for what is counted, and returns the formula of what comes out.
Convolve = Callable[[Counted], Expression]


def with_convolutions(model: Model, sizer: Sizer, places: Mapping[Expression, Place]) -> Model:
    observed = [x for seen in model.observations.values() for x in seen.arguments]
    rates = [flow.rate for flow in model.flows.values()]
    calls = [x for x in walk(*rates, *model.derived.values(), *observed) if x.operation == DELAYED]
    if not calls:
        return model
    for flow in model.flows.values():
        if any(node.operation == DELAYED for node in walk(flow.rate)):
            raise KermackError(
                "delayed(...) serves in [observe] and [derived], and not in a rate.",
                'To hold people back, give them a compartment with a stay: "E -> I: stay(5, 2)".',
                flow.place,
            )
    writer, outputs = _CounterWriter(model, sizer), dict[Expression, Expression]()
    for node in calls:
        writer.place = places.get(node) or Place(next(iter(model.flows.values())).place.file)
        call = call_of(replaced(node, outputs))
        assert call is not None
        try:
            outputs[node] = writer.delayed(call)
        except FormulaError as fault:
            raise KermackError(fault.cause, fault.remedy, writer.place) from None
    model = model.rewritten(partial(replaced, parts=outputs))
    return replace(model, compartments=writer.compartments, flows=writer.flows)


class _CounterWriter:
    place: Place

    def __init__(self, model: Model, sizer: Sizer) -> None:
        self.compartments, self.flows = dict(model.compartments), dict(model.flows)
        self._sizer, self._ranges, self._unit = sizer, sizer.ranges, model.time_unit
        self._chains = 0

    def delayed(self, call: Call) -> Expression:
        given = [*call.positional, *call.keywords.values()]
        if len(given) not in (2, 3):
            raise FormulaError("the arguments of delayed do not fit.", _FORMS)
        if len(given) == 3:
            flow, mean, sd = call.bind("flow", "mean", "sd")
            convolve = self._distribution(Call("gamma", (), {"mean": mean, "sd": sd}))
        else:
            flow, delay = call.bind("flow", "delay")
            if delay.operation == LIST:
                convolve = partial(self._shift_register, self._table(delay.arguments))
            elif (distribution := call_of(delay)) is not None:
                convolve = self._distribution(distribution)
            else:
                raise FormulaError("a delay needs a spread as well as a mean.", _FORMS)
        self._check_plain(flow)
        return self._linear(flow, ONE, convolve)

    def _check_plain(self, *formulas: Expression) -> None:
        if any(node.operation == LIST or call_of(node) for node in walk(*formulas)):
            raise FormulaError("the arguments of delayed do not fit.", _FORMS)

    def _check_delay(self, formulas: Sequence[Expression]) -> None:
        self._check_plain(*formulas)
        if any(map(self._has_flows, formulas)):
            raise FormulaError("the length of a delay cannot depend on a flow.", _FORMS)

    def _has_flows(self, formula: Expression) -> bool:
        return any(x.operation == "name" and x.value in self.flows for x in walk(formula))

    def _distribution(self, call: Call) -> Convolve:
        families = {"gamma": phase_type.gamma, "lognormal": phase_type.lognormal}
        if call.head not in families:
            cause = f"'{call.head}' is not a distribution for delays."
            raise FormulaError(cause, f"{suggest(call.head, families)} {_FORMS}")
        self._check_delay([*call.positional, *call.keywords.values()])
        if call.keywords.keys() & {"mean", "sd"}:
            mean, sd = call.bind("mean", "sd")
        elif call.head == "gamma":
            shape, rate = call.bind("shape", "rate")
            mean, sd = shape / rate, apply("sqrt", shape) / rate
        else:
            median, sigma = call.bind("median", "sigma")
            mean = median * apply("exp", sigma * sigma / 2)
            sd = mean * apply("sqrt", apply("expm1", sigma * sigma))
            sd = apply("ifelse", apply("less", sigma, 0), -sd, sd)
        days = mean * self._unit, sd * self._unit
        return partial(self._chain, self._sizer.stages(*days, self.place, families[call.head]))

    def _table(self, entries: Sequence[Expression]) -> list[Expression]:
        self._check_delay(entries)
        if len(entries) > MOST_PROBABILITIES:
            cause = f"a table of delays can have at most {MOST_PROBABILITIES} entries."
            raise FormulaError(cause, "Leave out its tail, or write delayed(flow, mean, sd).")
        if not all(map(self._ranges.is_steady, entries)):
            cause = "the probabilities in a table of delays cannot change over time."
            raise FormulaError(cause, "Write delayed(flow, mean, sd), whose mean and sd can.")
        draws = np.array([self._ranges.draws(x) for x in entries])
        if (np.median(draws, axis=1) < 0).any():
            raise FormulaError("a probability in the table is below 0.", "Correct it.")
        sums = draws.sum(axis=0)
        if np.ptp(sums) < 1e-9 and abs(sums[0] - 1) > _SUM_TOLERANCE:
            raise FormulaError(
                f"the probabilities of the delays add up to {sums[0]:.4g}, and not to 1.",
                "Correct them. If only a share is ever seen, multiply: 30% * delayed(...).",
            )
        return [x if x is ZERO else x / total(entries) for x in entries]

    def _linear(self, root: Expression, factor: Expression, convolve: Convolve) -> Expression:
        """The delayed `factor * root`. A constant multiple is applied after the delay."""
        counted, parts, pending = Counted(), list[Expression](), [(root, factor)]
        while pending:
            node, factor = pending.pop()
            operation, arguments = node.operation, node.arguments
            others = [x for x in arguments if not self._has_flows(x)]
            if operation == "name" and node.value in self.flows:
                counted[node.value] = counted.get(node.value, ZERO) + factor
            elif operation == "add":
                pending += [(x, factor) for x in reversed(arguments)]
            elif operation == "subtract" or labels_of(node) or axis_of(node) is not None:
                inner = (x if x is ZERO else self._linear(x, factor, convolve) for x in arguments)
                parts.append(apply(operation, *inner))
            elif len(others) == 1 and (
                operation == "multiply" or (operation == "divide" and others[0] is arguments[1])
            ):
                [flows] = (x for x in arguments if x is not others[0])
                multiple = others[0] if operation == "multiply" else 1 / others[0]
                if self._ranges.is_constant(multiple):
                    parts.append(multiple * self._linear(flows, factor, convolve))
                else:
                    pending.append((flows, factor * multiple))
            else:
                raise FormulaError(
                    "what is delayed must be a flow, or a sum or a multiple of flows.",
                    "Name the flow into a compartment, and apply any function afterwards, as in "
                    "log(delayed(infection, 5, 2)).",
                )
        if counted:
            # A count takes at most all of its flow, so a larger multiple is partly left outside.
            most = max(np.nan_to_num(self._ranges.draws(x)).max() for x in counted.values())
            scale = 1.0 if most <= 1 else 2 * most
            parts.append(scale * convolve({key: x / scale for key, x in counted.items()}))
        return total(parts)

    def _counters(self, counted: Counted, length: int, stage_rate: float = 0.0) -> list[str]:
        """Adds a row of counters, the first of which is fed by what is counted."""
        self._chains += 1
        keys = [f"{DELAY}{self._chains}#{i}" for i in range(1, length + 1)]
        for key in keys:
            counter = Compartment(key, ZERO, self.place, is_counter=True, stage_rate=stage_rate)
            self.compartments[key] = counter
        for i, (of, share) in enumerate(counted.items(), 1):
            key = f"{keys[0]}<{i}"
            self.flows[key] = Flow(key, None, keys[0], share, "", self.place, "count", of)
        return keys

    def _chain(self, stages: Stages, counted: Counted) -> Expression:
        keys, exits = self._counters(counted, len(stages.rates), stages.fastest), []
        for source, moves in zip(keys, stages.rates, strict=True):
            for to, rate in moves.items():
                key, target = (
                    (f"{source}>", None) if to is None else (f"{source}>{to + 1}", keys[to])
                )
                self.flows[key] = Flow(key, source, target, rate, "", self.place, "per_person")
                exits += [name(key)] * (to is None)
        return total(exits)

    def _shift_register(self, probabilities: list[Expression], counted: Counted) -> Expression:
        """Each unit of time, every counter's contents move on by one. So the result is exact."""
        keys = self._counters(counted, len(probabilities))
        event = Event(f"{keys[0]}>", "share", ((0.0, 1.0),), self.place, every=self._unit)
        for key, target in zip(keys, [*keys[1:], None], strict=True):
            shift = Flow(f"{key}>", key, target, ONE, "", self.place, "event", event=event)
            self.flows[shift.name] = shift
        lagged = zip(probabilities, keys, strict=True)
        return total(share * name(f"{key}>") for share, key in lagged if share is not ZERO)

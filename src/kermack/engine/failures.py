"""What the kernels check as they run, and the error that each failed check becomes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kermack.errors import KermackError, Place
from kermack.model.formulas.expressions import Expression, names_in, total
from kermack.model.model import Flow, Model
from kermack.model.stages import written_name

_MOST_VALUES_SHOWN = 12


@dataclass(frozen=True)
class RuntimeCheck:
    """A check that `value` is finite and not negative, with the error to give if it fails.

    In `cause`, {value} and {excess} stand for the value.
    """

    value: Expression
    cause: str
    remedy: str
    place: Place | None

    def error(self, value: float, when: str, values: Mapping[str, float]) -> KermackError:
        shown = [key for key in names_in(self.value) if key in values][:_MOST_VALUES_SHOWN]
        given = ", ".join(f"{key} = {values[key]:.6g}" for key in shown)
        cause = self.cause.format(value=f"{value:.6g}", excess=f"{-value:.6g}", when=when)
        return KermackError(cause + (f", with {given}." if given else "."), self.remedy, self.place)


class StalledError(KermackError):
    """The explicit ODE solver could not go on."""


def stalled(when: str, state: Mapping[str, float]) -> StalledError:
    largest = max(state, key=lambda key: np.nan_to_num(state[key], nan=np.inf))
    return StalledError(
        f"the ODE solver stalled at {when}, with {largest} = {state[largest]:.6g}: "
        "a rate is extremely fast (the equations are stiff) or grows without bound.",
        "Check the rates and their units, or merge a compartment that is left almost at once.",
    )


def too_many_events(when: str, most: int) -> KermackError:
    return KermackError(
        f"a run has had {most:,} events by {when}, which is the limit for the method gillespie.",
        "Use the method binomial with a small dt: its cost does not grow with the population.",
    )


def ceiling_check(ceiling: Expression) -> RuntimeCheck:
    cause = "the rates have no finite ceiling in the day after {when}"
    return RuntimeCheck(ceiling, cause, "Bound the rate that depends on t with min(...).", None)


def rate_checks(model: Model) -> list[RuntimeCheck]:
    counts, rates = [], []
    for key, flow in model.flows.items():
        if key in model.instant_flows:
            continue
        if not flow.moves_people:
            cause = f"'{key}' counts more than all of '{flow.of}' at {{when}}"
            remedy = "The fraction of a count must be from 0 to 1."
            counts.append(RuntimeCheck(1 - flow.rate, cause, remedy, flow.place))
        cause = f"the rate of '{written_name(key)}' is {{value}} at {{when}}"
        remedy = (
            "A rate must be a finite number, 0 or more, and shares of a flow at most 1 in all. "
            "Correct the formula or the parameters, or use max(0, ...)."
        )
        rates.append(RuntimeCheck(flow.rate, cause, remedy, flow.place))
    return counts + rates


def step_checks(exits: Sequence[Flow], probability: Expression) -> list[RuntimeCheck]:
    cause = f"rate x dt out of '{exits[0].source}' exceeds 1 by {{excess}} at {{when}}"
    remedy = 'Use a smaller dt, or probability = "exponential".'
    return [RuntimeCheck(1 + 1e-12 - probability, cause, remedy, exits[0].place)]


def initial_checks(model: Model, state: Mapping[str, Expression]) -> list[RuntimeCheck]:
    given = {key: c.initial for key, c in model.compartments.items() if c.initial}
    checks, remedy = [], "It must be a finite number, 0 or more."
    for key, initial in given.items():
        cause = f"the initial value of '{key}' is {{value}}"
        checks.append(RuntimeCheck(initial, cause, remedy, model.compartments[key].place))
    given = {key: given[key] for key in model.people if key in given}
    if not given:
        return checks
    rest = [state[key] for key, c in model.compartments.items() if c.initial is None]
    room = rest[0] if rest else model.population * (1 + 1e-12) - total(given.values())
    largest = max(given, key=lambda key: given[key].value if not names_in(given[key]) else np.inf)
    stated = f" of {model.population.value:,.10g}" if model.population.operation == "number" else ""
    cause = f"the initial counts exceed the population{stated} by {{excess}}"
    remedy = "Lower the counts under [initial], or raise the population."
    return [*checks, RuntimeCheck(room, cause, remedy, model.compartments[largest].place)]

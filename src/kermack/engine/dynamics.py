"""The choice of process model, and the parts that every simulation method shares."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

from kermack.model.formulas.expressions import Expression, apply, name, number, snapped, total
from kermack.model.model import Model

Method = Literal["ode", "binomial", "difference", "gillespie"]

STEP_LENGTH = name("step length")
SEGMENT_END = name("segment end")
# A Poisson count is drawn as a binomial of this many trials, which differs by under mean / 2^52.
POISSON_TRIALS = number(2.0**52)


@dataclass(frozen=True)
class Dynamics:
    """A simulation method and its step or tolerance.

    `ode` and `difference` are deterministic. `binomial` (the chain-binomial, or Euler-multinomial,
    scheme) and `gillespie` have demographic stochasticity.

    `difference` takes the steps of `binomial` with each draw replaced by its mean.
    """

    method: Method = "ode"
    dt: float = 1.0
    probability: Literal["exponential", "linear"] = "exponential"
    tolerance: float = 1e-8

    @property
    def is_stochastic(self) -> bool:
        return self.method in ("binomial", "gillespie")

    @property
    def has_fixed_steps(self) -> bool:
        return self.method in ("binomial", "difference")


def initial_state(model: Model, whole: bool) -> dict[str, Expression]:
    """Each compartment at time 0, as whole people if asked."""

    def rounded(amount: Expression) -> Expression:
        return apply("floor", amount + 0.5) if whole else amount

    given = {
        key: c.whole if whole and c.whole else rounded(c.initial)
        for key, c in model.compartments.items()
        if c.initial
    }
    rest = rounded(model.population) - total(given[key] for key in model.people if key in given)
    rest = snapped(rest, 1e-13 * model.population)
    return {key: given.get(key, rest) for key in model.compartments}


def net_changes(
    model: Model, moved: Mapping[str, Expression], start: Callable[[str], Expression]
) -> dict[str, Expression]:
    """`start` of each compartment, plus what the flows bring and minus what they take."""
    changes = {key: start(key) for key in model.compartments}
    for key, flow in model.flows.items():
        if flow.target is not None:
            changes[flow.target] += moved[key]
    for key, flow in model.flows.items():
        if flow.source is not None:
            changes[flow.source] -= moved[key]
    return changes

"""The guided proposal: steps that match exactly observed flows, and draw only the latent ones."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import assert_never

import numpy as np

from kermack.engine.compiler.assembler import Assembler
from kermack.engine.compiler.steps import Bind, StepWriter
from kermack.engine.dynamics import STEP_LENGTH, Dynamics
from kermack.engine.failures import rate_checks, step_checks
from kermack.engine.kernels.layout import ProgramSection
from kermack.inference.problem import Problem
from kermack.inference.problem.observed import RecordedRows
from kermack.model.formulas.expressions import ONE, ZERO, Expression, apply, name, number, total
from kermack.model.model import Model
from kermack.model.observations import FAMILIES

# An arrival from outside is a Poisson count: a binomial with this many trials.
_POISSON_TRIALS = number(2.0**52)


def exact_flows(problem: Problem) -> dict[str, int]:
    """The flows observed as poisson(flow) or binomial(flow, 1), with their columns' numbers."""
    exact: dict[str, int] = {}
    for i, stream in enumerate(problem.streams.values()):
        count, *others = stream.observation.arguments
        plain = (stream.observation.distribution, others) in (("poisson", []), ("binomial", [ONE]))
        if plain and count.operation == "name" and count.value in problem.model.flows:
            exact.setdefault(count.value, i)
    return exact


def along(flow: str) -> Expression:
    """The variable that holds a flow's count in the current step."""
    return name(f"along {flow}")


@dataclass(frozen=True)
class ConditionalBinomial:
    """A flow's count in one step, given the state and the counts `along` earlier flows."""

    trials: Expression
    chance: Expression


def step_binomials(
    model: Model, probability: str, first: Collection[str]
) -> dict[str, ConditionalBinomial]:
    """A chain-binomial step as one binomial after another, with the flows in `first` leading."""
    binomials: dict[str, ConditionalBinomial] = {}
    for source in model.compartments:
        exits = sorted(model.exits(source), key=lambda flow: flow.name not in first)
        rate = total(flow.rate for flow in exits)
        hazard = rate * STEP_LENGTH
        leaving = hazard if probability == "linear" else -apply("expm1", -hazard)
        people, room = name(source), ONE
        for flow in exits:
            chance = leaving * apply("per", flow.rate, rate) if len(exits) > 1 else leaving
            given_earlier = apply("min", 1, apply("per", chance, room))
            binomials[flow.name] = ConditionalBinomial(people, given_earlier)
            people = apply("max", people - along(flow.name), 0)
            room = apply("max", room - chance, 0)
    for key, flow in model.flows.items():
        match flow.kind:
            case "inflow":
                chance = flow.rate * STEP_LENGTH / _POISSON_TRIALS
                binomials[key] = ConditionalBinomial(_POISSON_TRIALS, chance)
            case "count":
                binomials[key] = ConditionalBinomial(along(flow.of), flow.rate)
            case "per_person" | "total" | "event":
                pass  # Exits are above, and the others are refused before this.
            case _:
                assert_never(flow.kind)
    return binomials


def add_guide_inputs(rows: RecordedRows, times: np.ndarray) -> None:
    """Tells each step the count that its row must reach, and its share of what is left.

    The shares follow a smooth curve through the data. They only propose: weights correct them.
    A censored row has no count to reach, and its steps are left free.
    """
    stream, middles = rows.stream, (times[1:] + times[:-1]) / 2
    rates = np.log((stream.values + 1) / stream.spans)
    centres = stream.times - stream.spans / 2
    if len(centres) > 1:
        # The first and last rows go on with the slope beside them.
        centres, rates = (np.pad(x, 1, "reflect", reflect_type="odd") for x in (centres, rates))
    expected = np.diff(times) * np.exp(np.interp(middles, centres, rates))
    steps = [np.arange(first - 1, end) for first, end in zip(rows.firsts, rows.ends, strict=True)]
    shares = [expected[some] / np.cumsum(expected[some][::-1])[::-1] for some in steps]
    at, lengths = np.concatenate(steps), list(map(len, steps))
    rows.add_time_input("is guided", at, np.repeat(~stream.censored, lengths))
    rows.add_time_input("goal", at, np.repeat(stream.values, lengths))
    rows.add_time_input("share", at, np.concatenate(shares))
    rows.add_time_input("row goes on", rows.firsts - 1, 0.0, elsewhere=1.0)


class GuidedWriter(StepWriter):
    """Writes guided steps, which add their importance weight to each exact column's log density.

    Every step must be a recorded time. Without noise, latent flows take their means given the
    observed ones, and the weight is a smooth approximation that is right up to a constant for large
    counts.
    """

    # The forced counts are given for whole steps.
    splits_steps = False

    def __init__(
        self,
        model: Model,
        assembler: Assembler,
        bind: Bind,
        counted: Collection[str],
        exact: Mapping[str, int],
    ) -> None:
        super().__init__(model, assembler, bind, counted)
        self._exact = exact

    def _write_step(self, dynamics: Dynamics) -> dict[str, Expression]:
        model, assembler = self.model, self.assembler
        self.require(rate_checks(model), ProgramSection.STEP)
        if dynamics.probability == "linear":
            for exits in filter(None, map(model.exits, model.compartments)):
                hazard = total(flow.rate for flow in exits) * STEP_LENGTH
                self.require(step_checks(exits, hazard), ProgramSection.STEP)
        binomials = step_binomials(model, dynamics.probability, self._exact)
        chances = {f"chance of {key}": self.bind(b.chance) for key, b in binomials.items()}
        assembler.assign_together(chances, ProgramSection.STEP)
        for stream, (key, binomial) in enumerate(binomials.items()):
            count, trials, chance = along(key), binomial.trials, name(f"chance of {key}")
            if (i := self._exact.get(key)) is None:
                self._draw([(count, trials, chance, stream)], dynamics)
                continue
            guided, share, term = (name(f"{x} {i}") for x in ("is guided", "share", "log density"))
            so_far = name(f"{key} in row {i}") * name(f"row goes on {i}")
            left = apply("max", name(f"goal {i}") - so_far, 0)
            either = apply("ifelse", guided, left, trials), apply("ifelse", guided, share, chance)
            self._draw([(count, *either, stream)], dynamics)
            if dynamics.is_stochastic:
                weight = _log_mass(count, trials, chance) - _log_mass(count, left, share)
            else:
                weight = _smooth_log_mass(count, trials, chance)
            weighed = term + apply("ifelse", guided, weight, 0)
            assembler.assign({term.value: weighed}, ProgramSection.STEP)
            if dynamics.is_stochastic:
                assembler.assign({count.value: apply("min", count, trials)}, ProgramSection.STEP)
        return {key: along(key) for key in model.flows}


def _log_mass(count: Expression, trials: Expression, chance: Expression) -> Expression:
    """The binomial log mass without the factorial of the count, which cancels in a weight."""
    if trials is _POISSON_TRIALS:
        return FAMILIES["poisson"].log_density(count, ZERO, trials * chance)
    return FAMILIES["binomial"].log_density(count, ZERO, trials, chance)


def _smooth_log_mass(count: Expression, trials: Expression, chance: Expression) -> Expression:
    expected = apply("max", (trials - 0.5 * (count - 1)) * chance, 1e-9)
    misses = apply("max", trials - count, 0) * apply("log1p", -apply("min", chance, 1 - 1e-9))
    return count * apply("log", expected / apply("max", count, 1e-9)) + count + misses

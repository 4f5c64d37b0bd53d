"""Checks the mean and sd of a stay or a delay, and gives it as many stages as they may need."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kermack.errors import KermackError, Place
from kermack.model.delays.phase_type import SHORT_OF_WHOLE, Chain, Waiting, gamma
from kermack.model.delays.ranges import Ranges
from kermack.model.formulas.expressions import ONE, ZERO, Expression, names_in
from kermack.model.stages import Stages

# Of (mean / sd)², which is about the number of stages.
MOST_SHAPE, _MOST_FOR_PRIORS, _UNKNOWN_SHAPE = 400, 100, 50
# A sensitivity analysis varies fixed parameters a little, and a measure may double a mean.
_FIXED_MARGIN, _MEASURE_MARGIN = 1.25, 4
_COVERED, _TOLERATED = 0.995, 0.02
# With an sd of more than so many means, the distribution function is off by 0.08 or more.
_WIDEST = 1.5


@dataclass
class Sizer:
    """Turns waiting times into stages, and collects warnings about them."""

    ranges: Ranges
    warnings: list[str]

    def stages(
        self,
        mean: Expression,
        sd: Expression,
        place: Place,
        family: Callable[[Waiting], list[Chain]] = gamma,
    ) -> Stages:
        """The stages of a waiting time whose mean and sd are in days."""
        waiting = self._waiting(mean, sd, place)
        chains, rates = family(waiting), list[dict[int | None, Expression]]()
        for chain, following in zip(chains, [*chains[1:], None], strict=True):
            end = len(rates) + len(chain.stages)
            enters = following.entered if following else ZERO
            for stage in chain.stages:
                leaves, moves = 1 - stage.goes_on, dict[int | None, Expression]()
                if len(rates) + 1 < end:
                    moves[len(rates) + 1] = stage.goes_on / stage.mean
                if following and leaves is not ZERO:
                    moves[end] = leaves * enters / stage.mean
                if leaves is not ZERO and enters is not ONE:
                    moves[None] = leaves * (1 - enters) / stage.mean
                rates.append(moves)
        speeds = self.ranges.draws(1 / chains[0].scale)
        speeds = speeds[np.isfinite(speeds) & (speeds > 0)]
        return Stages(rates, float(np.quantile(speeds, 0.9)) if len(speeds) else 2.0)

    def _waiting(self, mean: Expression, sd: Expression, place: Place) -> Waiting:
        means, sds = self.ranges.draws(mean), self.ranges.draws(sd)
        for label, values in (("mean", means), ("sd", sds)):
            if np.mean((values <= 0) | np.isinf(values)) > 0.5:
                raise KermackError(
                    f"the {label} of a stay or a delay is {np.median(values):g} days here.",
                    "Give a mean and an sd above 0."
                    + " A delay of exactly 2 is delayed(flow, [0, 0, 1])." * (label == "sd"),
                    place,
                )
        is_valid = (means > 0) & (sds > 0)
        if not is_valid.any():
            return Waiting(mean, sd, 0.0, _UNKNOWN_SHAPE)
        shapes = np.square(means[is_valid] / sds[is_valid])
        typical = float(np.median(shapes))
        if typical > MOST_SHAPE * (1 + 1e-9):
            raise KermackError(
                f"an sd of {typical**-0.5:.1%} of the mean would need {typical:,.0f} stages, and "
                f"the limit is {MOST_SHAPE}.",
                f"Give an sd of at least {MOST_SHAPE**-0.5:.0%} of the mean. An observation can "
                "have an exact delay, as a table: delayed(flow, [0, 0, 1]).",
                place,
            )
        is_named = names_in(self.ranges.baseline(mean), self.ranges.baseline(sd))
        margin = _FIXED_MARGIN if is_named and not np.ptp(shapes) else 1
        margin = _MEASURE_MARGIN if self.ranges.is_changeable(mean, sd) else margin
        most = min(max(_MOST_FOR_PRIORS, 2 * typical), MOST_SHAPE)
        highest = min(margin * float(np.quantile(shapes, _COVERED)), most)
        highest = np.floor(highest + 1e-9) + 1 - SHORT_OF_WHOLE
        if (beyond := np.mean(shapes > highest)) > _TOLERATED:
            self.warnings.append(
                f"{place}: in {beyond:.0%} of the values allowed, the sd is under "
                f"{highest**-0.5:.0%} of the mean. The stages cannot follow that, and take that "
                "share as the sd. Give the sd a prior that keeps away from 0."
            )
        if typical**-0.5 > _WIDEST:
            self.warnings.append(
                f"{place}: with an sd of {typical**-0.5:.2g} times the mean, the stages follow "
                "the shortest waits only roughly. The mean and the sd are exact all the same."
            )
        lowest = float(np.quantile(shapes, 1 - _COVERED)) / margin
        return Waiting(mean, sd, lowest, float(highest))

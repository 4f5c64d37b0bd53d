"""What every fitting method returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from kermack.engine.dynamics import Dynamics
from kermack.engine.paths import Paths, simulate_paths
from kermack.inference.problem import Problem
from kermack.model.space import ParameterSpace
from kermack.numerics.convergence import ChainDiagnostics
from kermack.numerics.thinning import thin_indices

MOST_PATHS = 1000


@dataclass(frozen=True)
class Estimate:
    """The result of a fitting method: draws of the parameters, with figures and diagnostics.

    `points` are equally weighted draws, as [coordinate, chain, draw], under `dynamics`. `best` is
    the optimum of a method that seeks one. `residual_log_sds` replaces the noise of columns that
    were fitted by a loss: their residual standard deviation in log(1 + count). A method that infers
    the latent states gives `states`, as [time on the problem's grid, compartment or flow, draw],
    for the draws at `thin_indices`. `sample_stats` are a sampler's figures for each draw, as
    [chain, draw], under ArviZ's names: `lp`, `diverging`, `energy` and so on.
    """

    points: np.ndarray
    dynamics: Dynamics
    figures: dict[str, float]
    diagnostics: dict[str, Any]
    warnings: tuple[str, ...] = ()
    best: np.ndarray | None = None
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    residual_log_sds: dict[str, float] = field(default_factory=dict)
    states: np.ndarray | None = None
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)

    @cached_property
    def pooled(self) -> np.ndarray:
        """The draws of all chains, as [coordinate, draw]."""
        return self.points.reshape(len(self.points), self.points.shape[1] * self.points.shape[2])

    def thinned(self, count: int) -> np.ndarray:
        """Evenly spaced draws, repeated if there are too few."""
        total = self.pooled.shape[1]
        if self.states is None:
            return self.pooled[:, thin_indices(total, count)]
        known = self.states.shape[2]
        return self.pooled[:, thin_indices(total, known)[thin_indices(known, count)]]

    def fitted_paths(
        self,
        problem: Problem,
        space: ParameterSpace,
        inputs: np.ndarray,
        seed: int = 0,
        threads: int | None = 1,
    ) -> Paths:
        """The fitted period for `inputs`, which come from `thinned` draws carried into `space`."""
        dynamics = replace(self.dynamics, tolerance=1e-7)
        times = problem.grid_of(dynamics)
        if self.states is None:
            return simulate_paths(space, dynamics, inputs, times, seed=seed, threads=threads)
        chosen = thin_indices(self.states.shape[2], inputs.shape[1])
        return Paths(space, inputs, times, self.states[:, :, chosen])

    def table(self, space: ParameterSpace) -> pd.DataFrame:
        """Each unknown with its 95% credible or confidence interval, as the method gives."""
        described = space.described(self.pooled)
        draws = np.array(list(described.values())).reshape(-1, self.pooled.shape[1])
        lower, centre, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=1).reshape(3, -1)
        if self.best is not None:
            centre = np.ravel(list(space.described(self.best[:, None]).values()))
        columns = {
            "estimate": centre,
            "lower": np.minimum(lower, centre),
            "upper": np.maximum(upper, centre),
            "prior": [str(space.priors.get(label, "random walk")) for label in described],
        }
        table = pd.DataFrame(columns, pd.Index(list(described), name="parameter"))
        if self.points.shape[1] > 1:
            mixing = ChainDiagnostics.of(described, self.points.shape[1])
            table["r_hat"], table["ess"] = mixing.r_hat, mixing.bulk_size
        return table


def with_parameter_columns(
    own: Mapping[str, Any], parameters: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """A table's own columns, then the parameters, which give way in a clash of names."""
    renamed = {f"{k} (parameter)" if k in own else k: x for k, x in parameters.items()}
    return pd.DataFrame({**own, **renamed})


def iteration_table(space: ParameterSpace, points: np.ndarray) -> pd.DataFrame:
    """The parameters of [iteration, prior, start], a row for each iteration of each start."""
    iterations, size, starts = points.shape
    places = {
        "start": np.repeat(np.arange(1, starts + 1), iterations),
        "iteration": np.tile(np.arange(iterations), starts),
    }
    parameters = space.unknowns(points.transpose(1, 2, 0).reshape(size, -1))
    return with_parameter_columns(places, parameters)

"""The draws that are kept, thinned as they grow so that long chains cost little later."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kermack.inference.mcmc.kernels import leapfrog

# Statistics under ArviZ's names.
_STATISTICS = {
    "lp": (leapfrog.LP, float),
    "diverging": (leapfrog.DIVERGING, bool),
    "acceptance_rate": (leapfrog.ACCEPTANCE, float),
    "step_size": (leapfrog.STEP_SIZE, float),
    "n_steps": (leapfrog.STEPS, int),
    "energy": (leapfrog.ENERGY, float),
}


class Trace:
    """Every `stride`th transition of the first `chains` chains, and at most `most` of each.

    The stride doubles when there would be more. Divergences are counted before any thinning.
    """

    def __init__(self, size: int, chains: int, most: int) -> None:
        self._size, self.chains, self._most = size, chains, most
        self.transitions = self.divergences = 0
        self.stride = 1
        # Each is [coordinate or statistic, chain].
        self._rows: list[np.ndarray] = []

    def add(self, draws: np.ndarray, statistics: np.ndarray | None = None) -> None:
        """Takes transitions as `Chains.advance` gives them."""
        if statistics is None:
            statistics = np.full((len(draws), len(_STATISTICS), draws.shape[2]), np.nan)
        self.divergences += int(np.nansum(statistics[:, leapfrog.DIVERGING, : self.chains]))
        for row in np.concatenate([draws, statistics], axis=1)[:, :, : self.chains]:
            if self.transitions % self.stride == 0:
                self._rows.append(row.copy())
            self.transitions += 1
            if len(self._rows) > self._most:
                self._rows, self.stride = self._rows[::2], 2 * self.stride

    @property
    def points(self) -> np.ndarray:
        """The draws as [coordinate, chain, draw]."""
        return np.stack([row[: self._size] for row in self._rows], axis=2)

    @property
    def divergent_share(self) -> float:
        return self.divergences / (self.transitions * self.chains)

    def sample_stats(self) -> dict[str, np.ndarray]:
        """Each statistic as [chain, draw]; none if some draws came without them."""
        rows = np.stack([row[self._size :] for row in self._rows], axis=2)
        if np.isnan(rows[leapfrog.STEPS]).any():
            return {}
        return {key: rows[item].astype(kind) for key, (item, kind) in _STATISTICS.items()}

    def state(self) -> dict[str, Any]:
        counts = {"moves": self.transitions, "divergent": self.divergences, "stride": self.stride}
        return counts | {"trace": np.array(self._rows)}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.transitions, self.divergences = saved["moves"], saved["divergent"]
        self.stride, self._rows = saved["stride"], list(saved["trace"])

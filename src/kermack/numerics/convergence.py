"""Rank-normalised split R-hat, and bulk and tail effective sample sizes (Vehtari et al. 2021)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

R_HAT_LIMIT, LEAST_SAMPLE_SIZE = 1.01, 400
# Methods that simulate for every draw settle for these, with the bulk size alone, and say so.
GOOD_R_HAT, GOOD_SAMPLE_SIZE = 1.05, 100
ROUGH_CRITERIA = f"R-hat under {GOOD_R_HAT}, bulk ESS of {GOOD_SAMPLE_SIZE}"
_NUMBERS_AT_ONCE = 500_000


@dataclass(frozen=True)
class ChainDiagnostics:
    """The diagnostics of Markov chains, with an entry for each labelled quantity."""

    labels: list[str]
    r_hat: np.ndarray
    bulk_size: np.ndarray
    tail_size: np.ndarray

    @classmethod
    def of(cls, quantities: Mapping[str, np.ndarray], chains: int) -> "ChainDiagnostics":
        """The diagnostics of quantities, each given as the draws of one chain after another."""
        rows, found = list(quantities.values()), []
        at_once = max(_NUMBERS_AT_ONCE // rows[0].size, 1)
        for first in range(0, len(rows), at_once):
            draws = np.reshape(rows[first : first + at_once], (-1, chains, rows[0].size // chains))
            scores = _normal_scores(_halves(draws))
            found.append([_r_hat(draws, scores), _size(scores), tail_effective_size(draws)])
        return cls(list(quantities), *np.hstack(found))

    @property
    def converged(self) -> bool:
        smallest = min(self.bulk_size.min(), self.tail_size.min())
        return bool(self.r_hat.max() < R_HAT_LIMIT and smallest >= LEAST_SAMPLE_SIZE)

    def summary(self) -> dict[str, Any]:
        """The worst of each figure, under the keys of summary.json."""
        return {
            "converged": self.converged,
            "criteria": f"R-hat under {R_HAT_LIMIT}, bulk and tail ESS of {LEAST_SAMPLE_SIZE}",
            "r_hat": float(self.r_hat.max()),
            "ess": float(self.bulk_size.min()),
            "tail_ess": float(self.tail_size.min()),
        }

    def __str__(self) -> str:
        # Rounded down, so that a size that fails does not seem to pass.
        bulk, tail = int(self.bulk_size.min()), int(self.tail_size.min())
        return (
            f"R-hat is {self.r_hat.max():.3f} for {self.labels[self.r_hat.argmax()]} (it should "
            f"be under {R_HAT_LIMIT}) and the smallest effective sample size is {bulk} in the bulk "
            f"and {tail} in the tails (each should be at least {LEAST_SAMPLE_SIZE})"
        )


def r_hat(draws: np.ndarray) -> np.ndarray:
    """For [quantity, chain, draw]: the worse of the centre and the tails."""
    return _r_hat(draws, _normal_scores(_halves(draws)))


def tail_effective_size(draws: np.ndarray) -> np.ndarray:
    """For [quantity, chain, draw]: the lesser effective sample size of the 5% and 95% quantiles."""
    ends = np.quantile(draws, [0.05, 0.95], axis=(1, 2), keepdims=True)
    return np.minimum(*(_size(_halves(draws <= end).astype(float)) for end in ends))


def _r_hat(draws: np.ndarray, scores: np.ndarray) -> np.ndarray:
    halves = _halves(draws)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    ratios = []
    for within, pooled in map(_variances, (scores, _normal_scores(folded))):
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios.append(np.where(within > 0, np.sqrt(pooled / within), np.inf))
    return np.maximum(*ratios)


def _size(halves: np.ndarray) -> np.ndarray:
    """The effective sample size, by Geyer's initial monotone sequence."""
    _, chains, length = halves.shape
    padded = 64 * -(-2 * length // 64)
    spectrum = np.fft.rfft(halves - halves.mean(axis=2, keepdims=True), padded)
    power = (np.square(spectrum.real) + np.square(spectrum.imag)).mean(axis=1)
    covariance = np.fft.irfft(power, padded)[:, :length] / length
    within, pooled = _variances(halves)
    correlation = 1 - (within[:, None] - covariance) / np.maximum(pooled, 1e-300)[:, None]
    correlation[:, 0] = 1
    pairs = correlation[:, : length - length % 2].reshape(len(halves), -1, 2).sum(axis=2)
    delay = 2 * np.maximum(np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1) - 1
    return chains * length / np.maximum(delay, 1 / np.log10(chains * length))


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[2] // 2
    return np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """The normal quantile of each draw's rank. Equal draws share their mean rank."""
    rows = draws.reshape(len(draws), -1)
    count, scores = rows.shape[1], np.empty(rows.shape)
    by_half_rank = ndtri((np.arange(2 * count + 1) / 2 - 0.375) / (count + 0.25))
    for row, order, scored in zip(rows, np.argsort(rows, axis=1), scores, strict=True):
        ordered = row[order]
        edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
        scored[order] = np.repeat(by_half_rank[edges[:-1] + edges[1:] + 1], np.diff(edges))
    return scores.reshape(draws.shape)


def _variances(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    within = scores.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / scores.shape[2]) + scores.mean(axis=2).var(axis=1, ddof=1)

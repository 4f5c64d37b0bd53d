"""Nowcasts the data of a study whose last rows are still incomplete."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kermack.data import Counts
from kermack.forecast.nowcast import NowcastDraws, nowcasts
from kermack.inference.problem.incomplete import IncompleteRows
from kermack.model.formulas.expressions import names_in
from kermack.model.model import Model

# The seed is fixed, so that studies of the same data fit the same values and can be compared.
_DRAWS, _SEED = 2000, 0


def with_nowcasts(
    model: Model, regions: Mapping[str, Counts]
) -> tuple[dict[str, Counts], dict[tuple[str, str], IncompleteRows]]:
    """The counts with the nowcasts' medians in place, and those rows by region and column."""
    corrected, incomplete = dict(regions), {}
    for column in model.columns:
        late = {key: part for key, part in regions.items() if _is_late(model, part, column)}
        for key, found in (nowcasts(late, column, _DRAWS, _SEED) if late else {}).items():
            reported = regions[key].values[column].to_numpy()[found.rows]
            # A row with no report stays missing, and a censored one keeps its bounds.
            kept = ~np.isnan(reported) & (found.draws != reported[:, None]).any(axis=1)
            found = replace(found, rows=found.rows[kept], draws=found.draws[kept])
            counts, notes = corrected[key], found.notes
            if kept.any():
                counts = found.corrected(counts, column)
                rows = "1 row that is" if kept.sum() == 1 else f"{kept.sum():,} rows that are"
                notes += (f"'{column}' has {rows} still incomplete, for which a nowcast is used.",)
                if column in model.observations:
                    incomplete[key, column] = _summarised(found, reported[kept])
            corrected[key] = replace(
                counts,
                notes=tuple(dict.fromkeys([*counts.notes, *notes])),
                warnings=tuple(dict.fromkeys([*counts.warnings, *found.warnings])),
            )
    return corrected, incomplete


def _is_late(model: Model, counts: Counts, column: str) -> bool:
    """Whether a column has versions, or is one to which a stated completeness applies.

    That is no covariate, and no count out of a number tested, which is as incomplete as the count.
    """
    if column in counts.vintages:
        return True
    if not counts.completeness or (seen := model.observations.get(column)) is None:
        return False
    trials = names_in(seen.arguments[0]) if "n" in seen.family.arguments else []
    return not any(model.parameters[key].column for key in trials if key in model.parameters)


def _summarised(found: NowcastDraws, reported: np.ndarray) -> IncompleteRows:
    lower, upper = np.quantile(found.draws, [0.025, 0.975], axis=1, method="inverted_cdf")
    # The central 80% of a normal is 2.563 sds wide, and a nowcast's long tail does not sway it.
    least, low, high, most = np.quantile(found.draws, [0.01, 0.1, 0.9, 0.99], axis=1)
    effects = _design_effects(found.draws.clip(least[:, None], most[:, None]))
    variances = np.square((high - low) / 2.563) * effects
    return IncompleteRows(found.rows, reported, found.medians, lower, upper, variances)


def _design_effects(draws: np.ndarray) -> np.ndarray:
    """For each row, the sum of the sizes of its correlations with all rows.

    Independent errors with variances so many times larger give every weighted sum of the rows at
    least the variance that the correlated errors give it (by Gershgorin's theorem).
    """
    centred = draws - draws.mean(axis=1, keepdims=True)
    unit = centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300)
    sizes = np.abs(unit @ unit.T)
    # Smaller correlations are the noise of the draws.
    return np.maximum(np.sum(sizes, axis=1, where=sizes > 3 / np.sqrt(draws.shape[1])), 1)

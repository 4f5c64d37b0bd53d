"""Formulas of a point's coordinates, compiled with their reverse sweep."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from kermack.engine.compiler.assembler import Assembler
from kermack.engine.compiler.differentiation import differentiate
from kermack.engine.dynamics import Dynamics
from kermack.engine.kernels.density import FormulaState, formula_gradients
from kermack.engine.kernels.layout import DerivativeMode, ProgramSection, Solver, SolverSettings
from kermack.engine.kernels.quantiles import NODES, REACH
from kermack.engine.schedule import Recording, build_schedule
from kermack.model.formulas.expressions import Expression, apply, building_many, name
from kermack.model.priors import Prior

Quantile = Callable[[Prior, int], Expression]


class CompiledFormulas:
    """The formulas that `write` gives for the names of `size` coordinates.

    Its second argument, `quantile(prior, i)`, is the prior's value at coordinate i.
    """

    @building_many()
    def __init__(
        self, size: int, write: Callable[[Sequence[Expression], Quantile], Sequence[Expression]]
    ) -> None:
        coordinates = [name(f"input {i}") for i in range(size)]
        tabulated: dict[tuple[Prior, int], Expression] = {}

        def quantile(prior: Prior, i: int) -> Expression:
            if prior.family in ("normal", "lognormal") and not prior.is_truncated:
                centre, spread = prior.arguments
                z = spread * coordinates[i]
                return centre + z if prior.family == "normal" else centre * apply("exp", z)
            return tabulated.setdefault((prior, i), name(f"input {size + len(tabulated)}"))

        roots = write(coordinates, quantile)
        self.size, self.outputs = size, len(roots)
        rows = {x.value: i for i, x in enumerate([*coordinates, *tabulated.values()])}
        assembler = Assembler((), rows, ())
        outputs = [assembler.result(root, ProgramSection.OBSERVE) for root in roots]
        varied = [at for leaf, at in assembler.leaves.items() if leaf.value in rows]
        differentiate(assembler, DerivativeMode.REVERSE, varied)
        self._executable = assembler.finish(outputs)
        recording = Recording(np.zeros(1), ())
        self._schedule = build_schedule(
            recording.times, Dynamics(), recording, {}, rows, assembler.leaves
        )
        priors = {prior: k for k, prior in enumerate(dict.fromkeys(p for p, _ in tabulated))}
        self._tables = np.array(list(map(_table, priors))).reshape(-1, NODES, 2)
        pairs = [(i, priors[prior]) for prior, i in tabulated]
        self._tabulated = np.array(pairs, dtype=np.int64).reshape(-1, 2)

    def state(self) -> FormulaState:
        """What `run_formulas` needs, for one thread."""
        settings = SolverSettings(Solver.FIXED.value, 0.0, 0.0, 0, False)
        rows = self.size + len(self._tabulated)
        program = self._executable.program(self._schedule, settings, rows, self.outputs)
        slopes = np.zeros((len(self._tabulated), program.inputs.shape[1]))
        return FormulaState(program, self._tables, self._tabulated, slopes)

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """The derivatives at one point, as [formula, coordinate]."""
        jacobian = np.zeros((self.outputs, self.size))
        formula_gradients(self.state(), np.array(point, dtype=float).reshape(-1, 1), jacobian)
        return jacobian


@lru_cache(maxsize=256)
def _table(prior: Prior) -> np.ndarray:
    """The prior's values and slopes at the nodes. The slopes are limited to keep it monotonic."""
    grid = REACH * 2 / (NODES - 1) * (np.arange(-2, NODES + 2) - NODES // 2)
    values = prior.value(np.sinh(grid)).clip(-1e300, 1e300)
    rises = np.diff(values)
    slopes = (7 * (rises[1:-2] + rises[2:-1]) - rises[:-3] - rises[3:]) / 12
    limit = 3 * np.minimum(rises[1:-2], rises[2:-1]).clip(0)
    return np.column_stack([values[2:-2], slopes.clip(0, limit)])

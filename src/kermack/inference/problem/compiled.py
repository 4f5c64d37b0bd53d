"""The log density of a fit as compiled programs, whose reverse sweep gives the exact gradient."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from kermack.engine.formulas import CompiledFormulas, Quantile
from kermack.engine.kernels.compiling import kernel_address
from kermack.engine.kernels.density import log_density
from kermack.engine.simulator import Simulator
from kermack.jobs.threads import in_parallel
from kermack.model.formulas.expressions import Expression, number
from kermack.model.space import ParameterSpace
from kermack.numerics.logdensity import GRADIENT_GROUP, LogDensity

# In instructions: less than this is not worth a thread.
_SMALLEST_TASK = 20_000_000


def input_formulas(space: ParameterSpace, with_priors: bool) -> CompiledFormulas:
    """The engine's inputs at a point, and then its log prior, or the walks' part of that alone."""

    def write(coordinates: Sequence[Expression], quantile: Quantile) -> list[Expression]:
        rows, normal, walks = space.formulas(coordinates, quantile)
        inputs = [rows.get(row) or number(x) for row, x in enumerate(space.fixed_inputs)]
        return [*inputs, normal + walks if with_priors else walks]

    return CompiledFormulas(space.size, write)


class CompiledDensity(LogDensity):
    """The sum of the last of the `formulas` and the output of the `model`, which reads the rest.

    `cost` is roughly the instructions that one gradient takes.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray, int | None], np.ndarray],
        formulas: CompiledFormulas,
        model: Simulator,
        threads: int | None,
    ) -> None:
        self._state, self.cost = partial(_state, formulas, model), model.cost
        parts = self._state, threading.local(), self.cost, threads
        super().__init__(function, partial(_value_and_gradient, *parts))

    def kernel(self) -> tuple[int, Any]:
        """The address of the kernel `log_density`, and its state for one thread.

        They hold only as long as this density is kept.
        """
        state, points = self._state(), np.zeros((1, 1))
        return kernel_address(log_density, state, points, points[0], points), state


def _state(formulas: CompiledFormulas, model: Simulator) -> Any:
    return formulas.state(), model.reverse_program(formulas.outputs)


def _value_and_gradient(
    new_state: Callable[[], Any], local: Any, cost: int, threads: int | None, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    size = GRADIENT_GROUP * math.ceil(_SMALLEST_TASK / (GRADIENT_GROUP * cost))
    if not hasattr(local, "state"):
        local.state = new_state()

    def work(first: int) -> tuple[np.ndarray, np.ndarray]:
        if not hasattr(local, "state"):
            local.state = new_state()
        some = np.array(points[:, first : first + size], dtype=float, order="C")
        values, gradients = np.empty(some.shape[1]), np.empty(some.shape)
        log_density(local.state, some, values, gradients)
        return values, gradients

    if points.shape[1] <= size:
        return work(0)
    values, gradients = zip(
        *in_parallel(work, range(0, points.shape[1], size), threads), strict=True
    )
    return np.concatenate(values), np.hstack(gradients)

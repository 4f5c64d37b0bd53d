"""The Fisher information that rows of data hold about the coordinates of a fit."""

from collections.abc import Sequence
from itertools import chain, pairwise

import numpy as np
from scipy.special import gammaln

from kermack.engine.dynamics import Dynamics
from kermack.engine.kernels.layout import DerivativeMode
from kermack.engine.schedule import Recording
from kermack.engine.simulator import Simulator
from kermack.inference.problem.compiled import input_formulas
from kermack.inference.problem.observed import rows_of, time_inputs_of
from kermack.inference.problem.problem import Problem
from kermack.model.formulas.expressions import evaluate, name
from kermack.model.observations import Family
from kermack.numerics.differences import finite_or_zero, partial_derivatives

_SIMULATED_VALUES = 64


def argument_jacobians(
    problem: Problem, dynamics: Dynamics, point: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each column, its mean and then its arguments as [argument, row], with their Jacobian.

    The Jacobian is [row, argument, coordinate], by forward mode with a run for each coordinate.
    """
    space, columns = problem.space, rows_of(problem, problem.edges)
    parts = [
        [
            rows.over_row(x)
            for x in (rows.stream.observation.mean, *rows.stream.observation.arguments)
        ]
        for rows in columns
    ]
    accumulators = {key: x for rows in columns for key, x in rows.accumulators().items()}
    recording = Recording(
        problem.edges, tuple(chain(*parts)), time_inputs_of(columns), accumulators
    )
    varied = np.flatnonzero(np.isnan(space.fixed_inputs)).tolist()
    simulator = Simulator(space, dynamics, recording, mode=DerivativeMode.FORWARD, varied=varied)
    directions = input_formulas(space, with_priors=False).jacobian(point)[:-1]
    inputs = np.broadcast_to(space.inputs(point[:, None]), directions.shape)
    values, tangents = np.split(simulator.run(np.vstack([inputs, directions])).checked(), 2, axis=1)
    edges = pairwise(np.cumsum([0, *map(len, parts)]))
    return [
        (values[rows.ends, first:last, 0].T, finite_or_zero(tangents[rows.ends, first:last]))
        for rows, (first, last) in zip(columns, edges, strict=True)
    ]


def row_information(
    family: Family, arguments: Sequence[np.ndarray], generator: np.random.Generator
) -> np.ndarray:
    """The information about a family's arguments, as [row, argument, argument].

    It is the mean square of the score over simulated values, so that any family will do.
    """
    spread = [np.repeat(argument[:, None], _SIMULATED_VALUES, axis=1) for argument in arguments]
    values, keys = family.draw(generator, *spread), family.arguments
    known = {"y": values, "log y!": gammaln(np.abs(values) + 1)}
    density = family.log_density(name("y"), name("log y!"), *map(name, keys))
    scores = partial_derivatives(
        lambda x: evaluate(density, known | dict(zip(keys, x, strict=True))), spread
    )
    return scores.swapaxes(1, 2) @ scores / _SIMULATED_VALUES


def coordinate_information(information: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """The sum over rows of J' I J, where the `jacobian` J is [row, argument, coordinate]."""
    size = jacobian.shape[2]
    return jacobian.reshape(-1, size).T @ (information @ jacobian).reshape(-1, size)

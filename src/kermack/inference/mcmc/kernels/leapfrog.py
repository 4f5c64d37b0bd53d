"""Transitions of Hamiltonian Monte Carlo for four chains, which share a vector of the engine.

The tape holds the mass matrix, so momenta are standard normal here.
"""

import math
from typing import Any

from kermack.engine.kernels.compiling import call_kernel, entry_point, routine
from kermack.inference.mcmc.kernels.tape import LANES, forward, reverse

DIVERGENCE_THRESHOLD = 1000.0
# A state is [field, coordinate, lane]. Its first two fields are in the sampler's coordinates, and
# the others in the posterior's. The log density is the first row of its field.
POINT, GRADIENT, MAPPED, MAPPED_GRADIENT, LOG_DENSITY = range(5)
# What is recorded of each transition.
LP, DIVERGING, ACCEPTANCE, STEP_SIZE, STEPS, ENERGY = range(6)


@routine
def _copy(source: Any, target: Any, lane: int) -> None:
    for field in range(len(source)):
        for i in range(source.shape[1]):
            target[field, i, lane] = source[field, i, lane]


@entry_point
def transitions(
    address: Any,
    model: Any,
    tape: Any,
    scratch: Any,
    states: Any,
    momenta: Any,
    plan: Any,
    draws: Any,
    statistics: Any,
    path: Any,
) -> None:
    """Moves the chains in `states[0]` once for each of `momenta`; `states[1]` is scratch.

    `plan` is [transition, item, lane], with the step size, the number of steps and a uniform
    number. `statistics` starts as zeros, and its last entry is scratch. The states along the
    last trajectory go to `path`, if it has room, with the energy error in place of the log density.
    """
    registers, gathered, adjoints = scratch[0], scratch[1], scratch[2]
    current, moving, size = states[0], states[1], states.shape[2]
    initial, energy = statistics[-1, 0], statistics[-1, 1]
    for number in range(len(momenta)):
        momentum, sizes, noted = momenta[number], plan[number, 0], statistics[number]
        forward(tape, registers, gathered, current[POINT])
        for lane in range(LANES):
            _copy(current, moving, lane)
            initial[lane] = -current[LOG_DENSITY, 0, lane] - registers[lane, 2 * size + 1]
            for i in range(size):
                initial[lane] += 0.5 * momentum[i, lane] ** 2
        for step in range(int(plan[number, 1, 0])):
            for lane in range(LANES):
                # A divergent chain waits at its initial point, away from slow, stiff equations.
                if noted[DIVERGING, lane]:
                    _copy(current, moving, lane)
                    continue
                noted[STEPS, lane] += 1
                for i in range(size):
                    momentum[i, lane] += 0.5 * sizes[lane] * moving[GRADIENT, i, lane]
                    moving[POINT, i, lane] += sizes[lane] * momentum[i, lane]
            forward(tape, registers, gathered, moving[POINT])
            for i in range(size):
                for lane in range(LANES):
                    moving[MAPPED, i, lane] = registers[lane, i]
            values = moving[LOG_DENSITY, 0]
            call_kernel(address, (model, moving[MAPPED], values, moving[MAPPED_GRADIENT]))
            for i in range(size):
                for lane in range(LANES):
                    moving[GRADIENT, i, lane] = moving[MAPPED_GRADIENT, i, lane]
            reverse(tape, registers, gathered, adjoints, moving[GRADIENT])
            divergent = 0.0
            for lane in range(LANES):
                energy[lane] = -values[lane] - registers[lane, 2 * size + 1]
                for i in range(size):
                    momentum[i, lane] += 0.5 * sizes[lane] * moving[GRADIENT, i, lane]
                    energy[lane] += 0.5 * momentum[i, lane] ** 2
                error = energy[lane] - initial[lane]
                if noted[DIVERGING, lane] or not error < DIVERGENCE_THRESHOLD:
                    noted[DIVERGING, lane], error = 1.0, math.inf
                divergent += noted[DIVERGING, lane]
                if step < len(path):
                    _copy(moving, path[step], lane)
                    path[step, LOG_DENSITY, 0, lane] = error
            if divergent == LANES:
                break
        for lane in range(LANES):
            if not noted[DIVERGING, lane]:
                noted[ACCEPTANCE, lane] = math.exp(min(initial[lane] - energy[lane], 0.0))
            noted[ENERGY, lane] = initial[lane]
            if plan[number, 2, lane] < noted[ACCEPTANCE, lane]:
                _copy(moving, current, lane)
                noted[ENERGY, lane] = energy[lane]
            noted[LP, lane], noted[STEP_SIZE, lane] = current[LOG_DENSITY, 0, lane], sizes[lane]
            for i in range(size):
                draws[number, i, lane] = current[MAPPED, i, lane]

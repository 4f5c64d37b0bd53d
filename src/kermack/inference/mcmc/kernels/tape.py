"""Runs a reparameterisation forwards, and its chain rule backwards, for four chains at once.

A tape is (operations, indices, numbers). An operation is a row of its kind, the start and end of
its target registers in `indices`, the same of its sources, and the place of its numbers. Each adds
to its targets, and a nonlinear one reads only registers that do not change later, so the reverse
sweep needs no copies. Registers are [lane, register]: the mapped point, the sampler's point, the
constant 1, the log Jacobian, and then intermediate values.
"""

import math
from typing import Any

import numba

from kermack.engine.kernels.compiling import entry_point, routine

LANES = 4
LINEAR, SPLINE, PRODUCT, SHRINK = range(4)


# Sums are reordered so that they vectorise, in the same way on every thread.
@numba.njit(fastmath={"reassoc", "contract"}, _nrt=False, no_cpython_wrapper=True)
def _multiply(values: Any, targets: Any, sources: Any, matrix: Any, gathered: Any) -> None:
    """Adds the matrix, given row by row, times the sources to the targets."""
    width = len(sources)
    for lane in range(LANES):
        for j in range(width):
            gathered[lane, j] = values[lane, sources[j]]
    for i in range(len(targets)):
        row, a, b, c, d = matrix[i * width :], 0.0, 0.0, 0.0, 0.0
        for j in range(width):
            a += row[j] * gathered[0, j]
            b += row[j] * gathered[1, j]
            c += row[j] * gathered[2, j]
            d += row[j] * gathered[3, j]
        values[0, targets[i]] += a
        values[1, targets[i]] += b
        values[2, targets[i]] += c
        values[3, targets[i]] += d


@routine
def _spline(numbers: Any, x: float) -> tuple[float, float]:
    """The value and slope of a `Spline`, given as its start, spacing, length and coefficients."""
    place, last = (x - numbers[0]) / numbers[1], numbers[2] - 3
    inside = 0 <= place <= last
    if not inside:
        place = last if place > last else 0.0
    knot = min(int(place), int(last) - 1)
    t = place - knot
    a, b, c, d = numbers[knot + 3], numbers[knot + 4], numbers[knot + 5], numbers[knot + 6]
    first, second, third = (c - a) / 2, (a + c) / 2 - b, (d - a) / 6 + (b - c) / 2
    value = (a + 4 * b + c) / 6 + t * (first + t * (second + t * third))
    return value, inside * (first + t * (2 * second + 3 * t * third)) / numbers[1]


@routine
def forward(tape: Any, registers: Any, gathered: Any, points: Any) -> None:
    """Fills the registers from the sampler's points, given as [coordinate, lane]."""
    operations, indices, all_numbers = tape
    size = len(points)
    for lane in range(LANES):
        for i in range(registers.shape[1]):
            registers[lane, i] = 0.0
        for i in range(size):
            registers[lane, size + i] = points[i, lane]
        registers[lane, 2 * size] = 1.0
    for number in range(len(operations)):
        row = operations[number]
        targets, sources = indices[row[1] : row[2]], indices[row[3] : row[4]]
        numbers, count = all_numbers[row[5] :], len(targets)
        if row[0] == LINEAR:
            _multiply(registers, targets, sources, numbers, gathered)
            continue
        for lane in range(LANES):
            r = registers[lane]
            if row[0] == SPLINE:
                r[targets[0]] += _spline(numbers, r[sources[0]])[0]
            elif row[0] == PRODUCT:
                for i in range(count):
                    r[targets[i]] += r[sources[i]] * r[sources[count + i]]
            else:
                precision = math.exp(-2 * r[sources[2 * count]])
                for i in range(count):
                    root = math.sqrt((numbers[i] + 1) / (numbers[i] + precision))
                    r[targets[i]] += root**2 * r[sources[i]] + (root - 1) * r[sources[count + i]]
                    r[2 * size + 1] += math.log(root)


@routine
def reverse(tape: Any, registers: Any, gathered: Any, adjoints: Any, gradients: Any) -> None:
    """Turns gradients at the mapped points into the sampler's, which include the log Jacobian."""
    operations, indices, all_numbers = tape
    size = len(gradients)
    for lane in range(LANES):
        for i in range(adjoints.shape[1]):
            adjoints[lane, i] = gradients[i, lane] if i < size else 0.0
    for number in range(len(operations) - 1, -1, -1):
        row = operations[number]
        targets, sources = indices[row[1] : row[2]], indices[row[3] : row[4]]
        numbers, count = all_numbers[row[5] :], len(targets)
        if row[0] == LINEAR:
            # The transpose follows the matrix.
            _multiply(adjoints, sources, targets, numbers[count * len(sources) :], gathered)
            continue
        for lane in range(LANES):
            r, a = registers[lane], adjoints[lane]
            if row[0] == SPLINE:
                a[sources[0]] += a[targets[0]] * _spline(numbers, r[sources[0]])[1]
            elif row[0] == PRODUCT:
                for i in range(count):
                    a[sources[i]] += a[targets[i]] * r[sources[count + i]]
                    a[sources[count + i]] += a[targets[i]] * r[sources[i]]
            else:
                precision = math.exp(-2 * r[sources[2 * count]])
                for i in range(count):
                    root = math.sqrt((numbers[i] + 1) / (numbers[i] + precision))
                    pull = a[targets[i]] * root
                    a[sources[i]] += pull * root
                    a[sources[count + i]] += pull - a[targets[i]]
                    by_log_root = pull * (2 * root * r[sources[i]] + r[sources[count + i]]) + 1
                    a[sources[2 * count]] += by_log_root * precision / (numbers[i] + precision)
    for lane in range(LANES):
        for i in range(size):
            gradients[i, lane] = adjoints[lane, size + i]


@entry_point
def sweep(tape: Any, scratch: Any, points: Any, log_jacobians: Any, gradients: Any) -> None:
    """Maps points, as [vector, coordinate, lane], and pulls back any gradients; both in place."""
    registers, gathered, adjoints = scratch[0], scratch[1], scratch[2]
    size = points.shape[1]
    for vector in range(len(points)):
        forward(tape, registers, gathered, points[vector])
        for lane in range(LANES):
            log_jacobians[vector, lane] = registers[lane, 2 * size + 1]
            for i in range(size):
                points[vector, i, lane] = registers[lane, i]
        if len(gradients):
            reverse(tape, registers, gathered, adjoints, gradients[vector])

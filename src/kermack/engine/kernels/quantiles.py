"""Tabulated functions of one number, as cubic Hermite splines on a grid that widens outwards."""

import math
from typing import Any

from kermack.engine.kernels.compiling import inlined

# The nodes are evenly spaced in asinh(z), from minus to plus this.
REACH, NODES = 4.3, 2049


@inlined
def value_and_slope(table: Any, z: float) -> tuple[float, float]:
    """`table` holds the value at each node, and its change for each node's spacing."""
    spacing = 2 * REACH / (NODES - 1)
    place = (math.asinh(z) + REACH) / spacing
    if not 0 < place < NODES - 1:
        return (table[0 if place <= 0 else NODES - 1, 0] if place == place else math.nan), 0.0
    node = int(place)
    along, rise = place - node, table[node + 1, 0] - table[node, 0]
    left, right = table[node, 1], table[node + 1, 1]
    square, cube = 3 * rise - 2 * left - right, left + right - 2 * rise
    value = table[node, 0] + along * (left + along * (square + along * cube))
    slope = left + along * (2 * square + 3 * along * cube)
    return value, slope / (spacing * math.sqrt(1 + z * z))

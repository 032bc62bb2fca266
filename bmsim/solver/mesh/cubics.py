"""Values on an even grid, read between its nodes by local cubics, and beyond it by straight lines.

A *place* is a fractional index into the grid: 2.5 lies half-way between nodes 2 and 3.
"""

import math
from typing import Any

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.compiled import as_python, kernel_part, kernel_routine

PAD_ABOVE = 5  # nodes. `drop.py` reads four at a time, and may begin one node past the grid


@kernel_part
def cubic_weights(x: Any, count: Any) -> tuple[Any, Any, Any, Any]:
    """On the values at 0, 1, 2 and 3: those that give the polynomial through the first `count` of them, at x."""
    # The factors of Newton's forward differences, of orders 1 to 3.
    first = x if count > 1 else 0 * x
    second = first * (x - 1) / 2 if count > 2 else 0 * x
    third = second * (x - 2) / 3 if count > 3 else 0 * x
    return 1 - first + second - third, first - 2 * second + 3 * third, second - 3 * third, third


def weights_at(place: Floats, size: int) -> tuple[Ints, Floats]:
    """For places in a grid of this size: the nearest four nodes, or all of fewer, and their weights."""
    count = min(size, 4)
    first = (place.astype(int) - 1).clip(0, size - count)
    weights = as_python(cubic_weights)(place - first, count)
    return first[..., None] + np.arange(count), np.stack(weights[:count], axis=-1)


@kernel_part
def _cubic(values: Floats, node: int, share: float) -> float:
    """`values` at this share of the way from a node to the next."""
    w0, w1, w2, w3 = cubic_weights(share + 1, 4)
    return w0 * values[node - 1] + w1 * values[node] + w2 * values[node + 1] + w3 * values[node + 2]


@kernel_part
def value_at(values: Floats, place: float) -> float:
    if 1 <= place < values.size - 2:
        return _cubic(values, int(place), place - int(place))
    edge = 0 if place < 1 else values.size - 2
    return values[edge] + (place - edge) * (values[edge + 1] - values[edge])


@kernel_routine
def lower(values: Floats, cells: float, out: Floats) -> None:
    """Write `value_at(values, j - cells)` to each out[j].

    Within the grid all nodes share their weights, so that loop runs on vector instructions.
    """
    size = values.size
    whole = math.ceil(min(max(cells, -size), size))
    # The nodes from `first` up to `last` land where a cubic has its four values.
    first = min(max(whole + 1, 0), size)
    last = min(max(size - 2 + whole, 0), size)
    inner = out[first:last]
    source = values[max(first - whole - 1, 0) :]
    for j in range(inner.size):
        inner[j] = _cubic(source, j + 1, whole - cells)

    low_slope = values[1] - values[0]
    for j in range(first):
        out[j] = values[0] + (j - cells) * low_slope

    high_slope = values[size - 1] - values[size - 2]
    for j in range(max(first, last), size):
        out[j] = values[size - 2] + (j - cells - (size - 2)) * high_slope


@kernel_part
def extend(values: Floats, pad: int, out: Floats) -> None:
    """`values`, continued by straight lines to `pad` nodes below and `PAD_ABOVE` above."""
    size = values.size
    lowest = values[0]
    low_slope = values[1] - values[0]
    for i in range(pad):
        out[i] = lowest + (i - pad) * low_slope
    inner = out[pad:]
    for j in range(size):
        inner[j] = values[j]
    for j in range(PAD_ABOVE):
        inner[size + j] = values[size - 1] + (j + 1) * (values[size - 1] - values[size - 2])

"""What paying a loss, up to a size b, takes off a value V on the wealth grid. By parts, with v = exp(-force t),

    drop(V, b) = V(z) - E[V(z - v min(Y, b))] = integral over [0, b] of v V'(z - v y) P(Y > y) dy.

V is a local cubic, integrated exactly against the moments of P(Y > y) on panels no wider than a cell. So
atoms and singular densities cost no accuracy.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.compiled import kernel, kernel_part
from bmsim.solver.claim_terms.cubics import extend, value_at
from bmsim.solver.claim_terms.survival import Survival, area, interval_of, last_below, log_survival, stop_losses

_ROOT_THIRD = 0.5 / math.sqrt(3)  # two-point Gauss nodes lie this far from the middle of [0, 1]


class Panels(NamedTuple):
    """Panels of loss sizes, cut into slices on which P(Y > y) is straight."""

    spacing: float  # of the wealth grid
    edges: Floats
    moments: Floats  # of P(Y > y) on each panel, about its middle: orders 0, 1 and 2
    knots: Floats  # of the slices
    panel: Ints  # of each slice
    line: Floats  # at each slice's start: the level and slope of P(Y > y), and how far it is past its panel's middle
    before: Floats  # the panel's moments up to each slice's start
    law: Survival
    stop_loss: Floats  # E[max(Y - knot, 0)] at the knots of `law`
    above_zero: float
    on_lapse: Floats  # utility on a longer grid of the same spacing; empty without lapses
    lapse_offset: int  # the place there of this grid's first node


def make_panels(law: Survival, above_zero: float, spacing: float, nodes: int, discounts: tuple[float, float]) -> Panels:
    """Panels far enough to span the grid under the least of the `discounts`."""
    least, most = discounts
    even = spacing / most * np.arange(nodes + 1)
    # Larger losses stay on the grid only when discounted, which shrinks their panels too.
    wider = even[-1] * (1 + 1 / nodes) ** np.arange(1, math.log(most / least) * (nodes + 1) + 1)
    edges = np.r_[even, wider]
    edges = edges[: np.searchsorted(edges, law.knots[-1]) + 1]
    quarters = np.interp(np.arange(0, edges.size - 0.9, 0.25), np.arange(edges.size), edges)
    knots = np.union1d(quarters, law.knots[law.knots < edges[-1]])
    start, width = knots[:-1], np.diff(knots)
    panel = np.searchsorted(edges, start, "right") - 1
    sizes = start[:, None] + width[:, None] * [0.5 - _ROOT_THIRD, 0.5 + _ROOT_THIRD]
    heights = np.exp(log_survival(law, sizes.clip(max=law.knots[-1]))) * (start < law.knots[-1])[:, None]
    rise = (heights[:, 1] - heights[:, 0]) / (2 * _ROOT_THIRD)
    line = np.c_[heights.mean(axis=1) - rise / 2, rise / width, start - (edges[panel] + edges[panel + 1]) / 2]
    empty = np.zeros((edges.size - 1, 3)), np.zeros((start.size, 3))
    panels = Panels(
        spacing, edges, empty[0], knots, panel, line, empty[1], law, stop_losses(law), above_zero, np.empty(0), 0
    )
    _sum_moments(panels)
    return panels


@kernel_part
def _slice(panels: Panels, k: int) -> tuple[float, ...]:
    line, before = panels.line, panels.before
    return panels.knots[k], line[k, 0], line[k, 1], line[k, 2], before[k, 0], before[k, 1], before[k, 2]


@kernel_part
def _moments_to(slice_: tuple[float, ...], size: float) -> tuple[float, float, float]:
    """The moments of a slice's panel, from its start up to `size` in that slice."""
    start, level, slope, offset, m0, m1, m2 = slice_
    width = size - start
    for share in (0.5 - _ROOT_THIRD, 0.5 + _ROOT_THIRD):
        mass = width / 2 * (level + slope * width * share)
        y = offset + width * share
        m0, m1, m2 = m0 + mass, m1 + mass * y, m2 + mass * y * y
    return m0, m1, m2


@kernel
def _sum_moments(panels: Panels) -> None:
    for k in range(panels.panel.size):
        p = panels.panel[k]
        for order in range(3):
            panels.before[k, order] = panels.moments[p, order]
        moments = _moments_to(_slice(panels, k), panels.knots[k + 1])
        panels.moments[p, 0], panels.moments[p, 1], panels.moments[p, 2] = moments


@kernel_part
def _taps(middle: float, cells: float, m0: float, m1: float, m2: float) -> tuple[int, float, float, float, float]:
    """A panel's part of the drop at node j, as weights on V[j - lag], ..., V[j - lag + 3]; returns lag first.

    `cells` is the number of grid cells that one unit of loss spans.
    """
    whole = math.ceil(middle * cells)
    f = whole - middle * cells
    a, b, c = cells * m0, -cells * cells * m1, cells**3 * m2 / 2  # weights of V', V'' and V'''
    return (
        whole + 1,
        a * (f - f * f / 2 - 1 / 3) + b * (1 - f) - c,
        a * (1.5 * f * f - 2 * f - 0.5) + b * (3 * f - 2) + 3 * c,
        a * (1 + f - 1.5 * f * f) + b * (1 - 3 * f) - 3 * c,
        a * (f * f / 2 - 1 / 6) + b * f + c,
    )


@kernel_part
def _stop_loss(panels: Panels, size: float) -> float:
    knots = panels.law.knots
    if size >= knots[-1]:
        return panels.stop_loss[-1] if size < math.inf else 0.0
    k = interval_of(panels.law, size)
    return panels.stop_loss[k] - area(panels.law, 0.0, k, size)


@kernel_part
def _panel_taps(panels: Panels, p: int, cells: float) -> tuple[int, float, float, float, float]:
    middle, moments = (panels.edges[p] + panels.edges[p + 1]) / 2, panels.moments
    return _taps(middle, cells, moments[p, 0], moments[p, 1], moments[p, 2])


@kernel_part
def _add_shared(panels: Panels, padded: Floats, pad: int, cells: float, count: int, taps: Floats, out: Floats) -> None:
    """The first `count` panels lie below every barrier, and make one convolution."""
    reach = math.ceil(panels.edges[count] * cells) + 2
    for i in range(reach + 6):
        taps[i] = 0.0
    for p in range(count):
        lag, w0, w1, w2, w3 = _panel_taps(panels, p, cells)
        for q, weight in enumerate((w0, w1, w2, w3)):
            taps[reach - lag + q] += weight
    for i in range(0, reach + 3 if count else 0, 4):
        w0, w1, w2, w3, x = taps[i], taps[i + 1], taps[i + 2], taps[i + 3], padded[pad - reach + i :]
        for j in range(out.size):
            out[j] += w0 * x[j] + w1 * x[j + 1] + w2 * x[j + 2] + w3 * x[j + 3]


@kernel_part
def _add_part(panels: Panels, k: int, padded: Floats, first: int, cells: float, sizes: Floats, out: Floats) -> None:
    """The part of a panel below each of the sizes, all of which lie in slice k. Node 0 is at `first` in `padded`."""
    slice_, p = _slice(panels, k), panels.panel[k]
    middle = (panels.edges[p] + panels.edges[p + 1]) / 2
    x = padded[first - math.ceil(middle * cells) - 1 :]
    for j in range(out.size):
        m0, m1, m2 = _moments_to(slice_, sizes[j])
        _, w0, w1, w2, w3 = _taps(middle, cells, m0, m1, m2)
        out[j] += w0 * x[j] + w1 * x[j + 1] + w2 * x[j + 2] + w3 * x[j + 3]


@kernel_part
def _add_last(
    panels: Panels, padded: Floats, pad: int, cells: float, sizes: Floats, on_grid: int, whole: Floats, out: Floats
) -> tuple[int, int]:
    """Add what lies past each node's `whole` panels, and return the least and the most of those.

    Neighbouring nodes have much the same barrier, so they are taken a run at a time.
    """
    knots, end, a, least, most = panels.knots, panels.edges[on_grid], 0, on_grid, 0
    while a < out.size:
        rest, count, p = sizes[a:], 1, on_grid
        if rest[0] < end:
            k = last_below(knots, rest[0], 0, knots.size)
            p, low, high = panels.panel[k], knots[k], knots[k + 1]
            while count < rest.size and low <= rest[np.uint64(count)] < high:
                count += 1
            _add_part(panels, k, padded, pad + a, cells, rest, out[a : a + count])
        else:
            while count < rest.size and rest[count] == rest[0]:
                count += 1
            beyond = cells * (_stop_loss(panels, end) - _stop_loss(panels, rest[0]))
            for j in range(a, a + count):
                out[j] += beyond * (
                    value_at(padded, pad + j - end * cells + 1) - value_at(padded, pad + j - end * cells)
                )
        run = whole[a : a + count]
        for j in range(count):
            run[j] = p
        a, least, most = a + count, min(least, p), max(most, p)
    return least, most


@kernel
def add_drop(
    panels: Panels, values: Floats, cells: float, sizes: Floats, sign: float, scratch: Floats, out: Floats
) -> None:
    """Add sign * drop(values, sizes[j]) to each out[j]."""
    n = values.size
    on_grid = max(last_below(panels.edges, n / cells, 0, panels.edges.size), 1)  # past these V is a straight line
    pad = math.ceil(panels.edges[on_grid] * cells) + 2
    padded, drop, whole = scratch[0, : pad + n + 5], scratch[1, :n], scratch[2]
    extend(values, pad, padded)
    for j in range(n):
        drop[j] = 0.0
    least, most = _add_last(panels, padded, pad, cells, sizes, on_grid, whole, drop)
    _add_shared(panels, padded, pad, cells, least, scratch[3], drop)
    for p in range(least, most):
        lag, w0, w1, w2, w3 = _panel_taps(panels, p, cells)
        x = padded[pad - lag :]
        for j in range(n):
            drop[j] += (whole[j] > p) * (w0 * x[j] + w1 * x[j + 1] + w2 * x[j + 2] + w3 * x[j + 3])
    for j in range(n):
        out[j] += sign * drop[j]

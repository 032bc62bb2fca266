"""The claim term for any utility, on an even grid in projected wealth z: discounted wealth, plus income
to come, less the outlay. Between losses z stands still. With v = exp(-force t) and deductible m,

    -dV/dt (z) = rate E[ V(z - v Y) 1{Y <= b} + T(z - v min(Y, m)) 1{Y > b} - V(z) ],
    T(z) = V_target(z - penalty),    V(z) = u(z) at the horizon,

along each characteristic. The best barrier is the root of V(z - v b) = T(z - v m), or 0 if that is below m.
By parts, the expectation needs only

    drop(V, b) = V(z) - E[V(z - v min(Y, b))] = integral over [0, b] of v V'(z - v y) P(Y > y) dy.

V is a local cubic, integrated exactly against the moments of P(Y > y) on panels no wider than a cell. So
atoms and singular densities cost no accuracy. Beyond the grid V is continued by a straight line.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.compiled import kernel, kernel_part
from bmsim.solver.claim_terms.survival import Survival, area, interval_of, log_survival, stop_losses

_ROOT_THIRD = 0.5 / math.sqrt(3)  # two-point Gauss nodes lie this far from the middle of [0, 1]


class Panels(NamedTuple):
    """Panels of loss sizes, cut into slices on which P(Y > y) is straight."""

    spacing: float  # of the wealth grid
    edges: Floats
    moments: Floats  # of P(Y > y) on each panel, about its middle: orders 0, 1 and 2
    knots: Floats  # of the slices
    panel: Ints  # of each slice
    line: Floats  # level and slope of P(Y > y) at each slice's start
    before: Floats  # the panel's moments up to each slice's start
    law: Survival
    stop_loss: Floats  # E[max(Y - knot, 0)] at the knots of `law`
    above_zero: float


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
    line = np.c_[heights.mean(axis=1) - rise / 2, rise / width]
    empty = np.zeros((edges.size - 1, 3)), np.zeros((start.size, 3))
    panels = Panels(spacing, edges, empty[0], knots, panel, line, empty[1], law, stop_losses(law), above_zero)
    _sum_moments(panels)
    return panels


@kernel_part
def _moments_to(panels: Panels, k: int, size: float) -> tuple[float, float, float]:
    """The moments of slice k's panel, from its start up to `size` in that slice."""
    p, width = panels.panel[k], size - panels.knots[k]
    offset = panels.knots[k] - (panels.edges[p] + panels.edges[p + 1]) / 2
    m0, m1, m2 = panels.before[k, 0], panels.before[k, 1], panels.before[k, 2]
    for share in (0.5 - _ROOT_THIRD, 0.5 + _ROOT_THIRD):
        mass = width / 2 * (panels.line[k, 0] + panels.line[k, 1] * width * share)
        y = offset + width * share
        m0, m1, m2 = m0 + mass, m1 + mass * y, m2 + mass * y * y
    return m0, m1, m2


@kernel
def _sum_moments(panels: Panels) -> None:
    for k in range(panels.panel.size):
        p = panels.panel[k]
        for order in range(3):
            panels.before[k, order] = panels.moments[p, order]
        panels.moments[p, 0], panels.moments[p, 1], panels.moments[p, 2] = _moments_to(panels, k, panels.knots[k + 1])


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
    k = interval_of(knots, size)
    return panels.stop_loss[k] - area(panels.law, 0.0, k, size)


@kernel_part
def _cubic(values: Floats, i: int, f: float) -> float:
    outer = f * (f - 1) / 6 * ((2 - f) * values[i - 1] + (f + 1) * values[i + 2])
    return outer + (f + 1) * (f - 2) / 2 * ((f - 1) * values[i] - f * values[i + 1])


@kernel_part
def _at(values: Floats, place: float) -> float:
    """`values` at a fractional index."""
    if 1 <= place < values.size - 2:
        return _cubic(values, int(place), place - int(place))
    i = 0 if place < 1 else values.size - 2
    return values[i] + (place - i) * (values[i + 1] - values[i])


@kernel
def _lowered(values: Floats, cells: float) -> Floats:
    """`values` at every index less `cells`. Within the grid, all share their weights."""
    n, out = values.size, np.empty(values.size)
    whole = math.ceil(min(max(cells, -n), n))
    first, last = min(max(whole + 1, 0), n), min(max(n - 2 + whole, 0), n)
    inner, source = out[first:last], values[max(first - whole - 1, 0) :]
    for j in range(inner.size):
        inner[j] = _cubic(source, j + 1, whole - cells)
    for j in range(first):
        out[j] = _at(values, j - cells)
    for j in range(max(first, last), n):
        out[j] = _at(values, j - cells)
    return out


@kernel
def _add_drop(panels: Panels, values: Floats, cells: float, sizes: Floats, sign: float, out: Floats) -> None:
    """Add sign * drop(values, sizes[j]) to each out[j]."""
    n, edges = values.size, panels.edges
    least, most = math.inf, 0.0
    for size in sizes:
        least, most = min(least, size), max(most, size)
    if most == 0:
        return
    on_grid = max(interval_of(edges, n / cells), 1)  # past these panels V is a straight line
    used, shared = min(interval_of(edges, most) + 1, on_grid), min(interval_of(edges, least), on_grid)
    pad = math.ceil(edges[used] * cells) + 2
    padded = np.empty(pad + n + 5)
    for i in range(padded.size):
        padded[i] = values[i - pad] if pad <= i < pad + n else _at(values, float(i - pad))
    lags, taps, merged = np.empty(used, np.int64), np.empty((used, 4)), np.zeros(pad + 6)
    for p in range(used):
        m0, m1, m2 = panels.moments[p, 0], panels.moments[p, 1], panels.moments[p, 2]
        lags[p], taps[p, 0], taps[p, 1], taps[p, 2], taps[p, 3] = _taps(
            (edges[p] + edges[p + 1]) / 2, cells, m0, m1, m2
        )
        if p < shared:
            for q in range(4):
                merged[pad - lags[p] + q] += sign * taps[p, q]
    for i in range(0, pad + 3 if shared else 0, 4):  # the panels below every barrier make one convolution
        w0, w1, w2, w3, x = merged[i], merged[i + 1], merged[i + 2], merged[i + 3], padded[i:]
        for j in range(n):
            out[j] += w0 * x[j] + w1 * x[j + 1] + w2 * x[j + 2] + w3 * x[j + 3]
    size, k, whole, beyond, last = -1.0, 0, 0, 0.0, (0, 0.0, 0.0, 0.0, 0.0)
    for j in range(n):
        if sizes[j] != size:
            size, beyond, last = sizes[j], 0.0, (0, 0.0, 0.0, 0.0, 0.0)
            if size >= edges[on_grid]:
                whole = on_grid
                beyond = _stop_loss(panels, edges[on_grid]) - _stop_loss(panels, size)
            else:
                if not panels.knots[k] <= size < panels.knots[k + 1]:
                    k = interval_of(panels.knots, size)
                whole = panels.panel[k]
                m0, m1, m2 = _moments_to(panels, k, size)
                last = _taps((edges[whole] + edges[whole + 1]) / 2, cells, m0, m1, m2)
        i = pad + j - max(last[0], 1)
        drop = last[1] * padded[i] + last[2] * padded[i + 1] + last[3] * padded[i + 2] + last[4] * padded[i + 3]
        for p in range(shared, whole):
            for q in range(4):
                drop += taps[p, q] * padded[pad + j - lags[p] + q]
        if beyond:
            drop += (
                beyond * cells * (_at(values, j - edges[on_grid] * cells + 1) - _at(values, j - edges[on_grid] * cells))
            )
        out[j] += sign * drop


@kernel
def find_excess(
    panels: Panels,
    own: Floats,
    target: Floats,
    discount: float,
    deductible: float,
    penalty: float,
    out: Floats,
) -> None:
    """The root b of V(z - v b) = T(z - v m) at each node, less m."""
    cells, top, i = discount / panels.spacing, own.size - 2, 0
    goals = _lowered(target, deductible * cells + penalty / panels.spacing)
    cell, near = np.empty(own.size), np.empty((4, own.size))
    for j in range(own.size):  # find each root's cell first, so that the next loop has no jumps in memory
        while i < top and own[i + 1] < goals[j]:
            i += 1
        while i > 0 and own[i] > goals[j]:
            i -= 1
        cell[j], near[1, j], near[2, j] = i, own[i], own[i + 1]
        near[0, j], near[3, j] = own[max(i - 1, 0)], own[min(i + 2, top + 1)]
    at_deductible = _lowered(own, deductible * cells)
    for j in range(own.size):
        rise, miss = near[2, j] - near[1, j], goals[j] - near[1, j]
        c2 = (near[0, j] + near[2, j]) / 2 - near[1, j]
        c3 = (near[3, j] - near[0, j] - 3 * rise) / 6
        c1 = rise - c2 - c3
        straight = f = miss / rise if rise > 0 else 0.0
        for _ in range(2):  # Newton's method on the cubic, kept inside the cell
            f -= (f * (c1 + f * (c2 + f * c3)) - miss) / max(c1 + f * (2 * c2 + 3 * f * c3), rise / 4)
            f = min(max(f, 0.0), 1.0)
        root = cell[j] + (f if (cell[j] > 0) & (cell[j] < top) & (rise > 0) else straight)
        tie = abs(at_deductible[j] - goals[j]) <= 1e-14 * abs(goals[j])  # as where the utility is flat
        out[j] = 0.0 if tie else (j - min(max(root, -4.0 * top), 2.0 * top)) / cells - deductible


@kernel
def claim_term(
    panels: Panels,
    own: Floats,
    target: Floats,
    discount: float,
    deductible: float,
    penalty: float,
    barrier: Floats,
    above: Floats,
    out: Floats,
) -> None:
    """The expectation at each node. `barrier` and `above` = P(Y > barrier) hold a value a node, one value
    for all, or none for the best barrier."""
    n, cells, shift = own.size, discount / panels.spacing, penalty / panels.spacing
    sizes = np.empty(n)
    if barrier.size == 0:
        find_excess(panels, own, target, discount, deductible, penalty, sizes)
    reported, below_deductible = _lowered(target, shift + deductible * cells), False
    for j in range(n):
        if barrier.size == 0:
            # At the root the two choices are worth the same, so P(Y > b) does not matter there.
            sizes[j], chance = (deductible + sizes[j], 0.0) if sizes[j] >= 0 else (0.0, panels.above_zero)
        else:
            sizes[j], chance = barrier[min(j, barrier.size - 1)], above[min(j, barrier.size - 1)]
        if sizes[j] < deductible:
            reported[j], below_deductible = _at(target, j - shift - sizes[j] * cells), True
        out[j] = chance * (reported[j] - _at(own, j - sizes[j] * cells)) if chance > 0 else 0.0
    _add_drop(panels, own, cells, sizes, -1.0, out)
    if below_deductible:  # losses between the barrier and the deductible are reported and still paid
        moved = _lowered(target, shift)
        for j in range(n):
            sizes[j] = min(sizes[j], deductible)
        _add_drop(panels, moved, cells, sizes, 1.0, out)
        for j in range(n):
            sizes[j] = deductible
        _add_drop(panels, moved, cells, sizes, -1.0, out)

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
from typing import Any, NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.compiled import kernel, kernel_part
from bmsim.solver.claim_terms.survival import Survival, area, interval_of, last_below, log_survival, stop_losses

_ROOT_THIRD = 0.5 / math.sqrt(3)  # two-point Gauss nodes lie this far from the middle of [0, 1]
# Rows of scratch, each twice as long as the grid. The last few serve `_add_drop` and `_break_even` in turn.
_SIZES, _REPORTED, _INNER, _SCRATCH_ROWS = 0, 1, 2, 7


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


def scratch_for(nodes: int) -> Floats:
    return np.full((_SCRATCH_ROWS, 2 * nodes + 32), np.nan)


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
def _lower(values: Floats, cells: float, out: Floats) -> None:
    """`values` at every index less `cells`. Within the grid, all share their weights."""
    n = values.size
    whole = math.ceil(min(max(cells, -n), n))
    first, last = min(max(whole + 1, 0), n), min(max(n - 2 + whole, 0), n)
    inner, source = out[first:last], values[max(first - whole - 1, 0) :]
    for j in range(inner.size):
        inner[j] = _cubic(source, j + 1, whole - cells)
    low, high = values[1] - values[0], values[n - 1] - values[n - 2]
    for j in range(first):
        out[j] = values[0] + (j - cells) * low
    for j in range(max(first, last), n):
        out[j] = values[n - 2] + (j - cells - (n - 2)) * high


@kernel_part
def _pad(values: Floats, pad: int, out: Floats) -> None:
    """`values`, continued by straight lines to `pad` nodes below and five above."""
    n, inner, lowest, rise = values.size, out[pad:], values[0], values[1] - values[0]
    for i in range(pad):
        out[i] = lowest + (i - pad) * rise
    for j in range(n):
        inner[j] = values[j]
    for j in range(5):
        inner[n + j] = values[n - 1] + (j + 1) * (values[n - 1] - values[n - 2])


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
                out[j] += beyond * (_at(padded, pad + j - end * cells + 1) - _at(padded, pad + j - end * cells))
        run = whole[a : a + count]
        for j in range(count):
            run[j] = p
        a, least, most = a + count, min(least, p), max(most, p)
    return least, most


@kernel
def _add_drop(
    panels: Panels, values: Floats, cells: float, sizes: Floats, sign: float, scratch: Floats, out: Floats
) -> None:
    """Add sign * drop(values, sizes[j]) to each out[j]."""
    n = values.size
    on_grid = max(last_below(panels.edges, n / cells, 0, panels.edges.size), 1)  # past these V is a straight line
    pad = math.ceil(panels.edges[on_grid] * cells) + 2
    padded, drop, whole = scratch[0, : pad + n + 5], scratch[1, :n], scratch[2]
    _pad(values, pad, padded)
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


@kernel
def _break_even(own: Floats, goals: Floats, deductible: float, cells: float, scratch: Floats, out: Floats) -> None:
    """The loss b at which V(z - v b) is the goal at each node, less the deductible."""
    n, top, i = own.size, own.size - 2, 0
    cell, below, low, high, above = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for j in range(n):  # find each root's cell first, so that the next loop has no jumps in memory
        i = min(i + 1, top)
        while i < top and own[np.uint64(i + 1)] < goals[j]:
            i += 1
        while i > 0 and own[np.uint64(i)] >= goals[j]:
            i -= 1
        cell[j], low[j], high[j] = i, own[np.uint64(i)], own[np.uint64(i + 1)]
        below[j], above[j] = own[np.uint64(max(i - 1, 0))], own[np.uint64(min(i + 2, top + 1))]
    for j in range(n):
        rise, miss = high[j] - low[j], goals[j] - low[j]
        c2, c3 = (below[j] + high[j]) / 2 - low[j], (above[j] - below[j] - 3 * rise) / 6
        c1 = rise - c2 - c3
        straight = f = miss / rise if rise > 0 else 0.0
        for _ in range(2):  # Newton's method on the cubic, kept inside the cell
            f -= (f * (c1 + f * (c2 + f * c3)) - miss) / max(c1 + f * (2 * c2 + 3 * f * c3), rise / 4)
            f = min(max(f, 0.0), 1.0)
        cell[j] += f if (cell[j] > 0) & (cell[j] < top) & (rise > 0) else straight
    _lower(own, deductible * cells, low[:n])
    for j in range(n):
        tie = abs(low[j] - goals[j]) <= 1e-14 * abs(goals[j])  # as where the utility is flat
        out[j] = 0.0 if tie else (j - min(max(cell[j], -4.0 * top), 2.0 * top)) / cells - deductible


@kernel
def find_excess(
    panels: Panels,
    own: Floats,
    targets: Floats,
    discount: Floats,
    penalty: Floats,
    deductible: Floats,
    scratch: Floats,
    out: Floats,
) -> None:
    """For each row: the root b of V(z - v b) = T(z - v m) at each node, less m."""
    reported = scratch[_REPORTED, : own.shape[1]]
    for k in range(discount.size):
        cells = discount[k] / panels.spacing
        _lower(targets[k], deductible[k] * cells + penalty[k] / panels.spacing, reported)
        _break_even(own[k], reported, deductible[k], cells, scratch[_INNER:], out[k])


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
    scratch: Floats,
    out: Floats,
) -> None:
    """The expectation at each node. `barrier` and `above` = P(Y > barrier) hold a value a node, one value
    for all, or none for the best barrier."""
    n, cells, shift = own.size, discount / panels.spacing, penalty / panels.spacing
    sizes, reported, inner, below_deductible = scratch[_SIZES, :n], scratch[_REPORTED, :n], scratch[_INNER:], False
    _lower(target, shift + deductible * cells, reported)
    if barrier.size == 0:
        _break_even(own, reported, deductible, cells, inner, sizes)
    for j in range(n):
        if barrier.size == 0:
            # At the root the two choices are worth the same, so P(Y > b) does not matter there.
            sizes[j], chance = (deductible + sizes[j], 0.0) if sizes[j] >= 0 else (0.0, panels.above_zero)
        else:
            sizes[j], chance = barrier[min(j, barrier.size - 1)], above[min(j, barrier.size - 1)]
        if sizes[j] < deductible:
            reported[j], below_deductible = _at(target, j - shift - sizes[j] * cells), True
        out[j] = chance * (reported[j] - _at(own, j - sizes[j] * cells)) if chance > 0 else 0.0
    _add_drop(panels, own, cells, sizes, -1.0, inner, out)
    if below_deductible:  # losses between the barrier and the deductible are reported and still paid
        _lower(target, shift, reported)
        for j in range(n):
            sizes[j] = min(sizes[j], deductible)
        _add_drop(panels, reported, cells, sizes, 1.0, inner, out)
        for j in range(n):
            sizes[j] = deductible
        _add_drop(panels, reported, cells, sizes, -1.0, inner, out)


@kernel
def advantage(
    panels: Panels,
    own: Floats,
    target: Floats,
    point: Any,
    deductible: float,
    barrier: float,
    scratch: Floats,
    out: Floats,
) -> None:
    """Two margins at each node: the gain from keeping a loss at the barrier, and how fast that falls with its size."""
    n, cells, nudge = own.size, point.discount / panels.spacing, 1e-3
    gain, fall, reported = out[0], out[1], scratch[_REPORTED, :n]
    _lower(own, barrier * cells, gain)
    _lower(own, barrier * cells + nudge, fall)
    _lower(target, point.penalty / panels.spacing + min(barrier, deductible) * cells, reported)
    for j in range(n):
        gain[j], fall[j] = gain[j] - reported[j], (gain[j] - fall[j]) * cells / nudge


@kernel_part
def add_lapse(panels: Panels, outlay: float, weight: float, own: Floats, out: Floats) -> None:
    """Add weight * (u(z + outlay) - V(z)): on a lapse, the outlay is not paid."""
    first = panels.lapse_offset + outlay / panels.spacing
    for j in range(own.size):
        out[j] += weight * (_at(panels.on_lapse, first + j) - own[j])

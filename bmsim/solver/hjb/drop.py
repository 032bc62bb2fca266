"""What paying a loss, up to a size b, takes off a value V on the wealth grid. By parts, with v = exp(-force t),

    drop(V, b) = V(z) - E[V(z - v min(Y, b))] = integral over [0, b] of v V'(z - v y) P(Y > y) dy.

The sizes y are cut into *panels*, no wider than a cell of the grid. On a panel V is one cubic, so the integral needs
only three moments of P(Y > y) there. Those are exact, so atoms and singular densities cost no accuracy. A panel's
part of the drop is then a weighted sum of four values of V, and the four weights are its *taps*.

A barrier ends within a panel. To find the moments up to it, panels are cut further, into *slices* on which
P(Y > y) is straight.

Nearly all the time of a solve on a wealth grid is spent here. So each loop over the nodes is kept free of branches and
of jumps in memory, and runs on vector instructions. `cells` is the number of cells that one unit of loss spans.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints, Records, record
from bmsim.compiled import kernel, kernel_part, kernel_routine, unsigned
from bmsim.solver.hjb.survival import Survival, area, interval_of, last_below, log_survival, stop_losses
from bmsim.solver.mesh.cubics import PAD_ABOVE, extend

_GAUSS_OFFSET = 0.5 / math.sqrt(3)  # two-point Gauss nodes lie this far from the middle of [0, 1]
_GAUSS_NODES = (0.5 - _GAUSS_OFFSET, 0.5 + _GAUSS_OFFSET)
_SLICES = 4  # in a panel at least. More would be nearer to straight, and break the nodes into shorter runs
_UNFELT = 1e-20  # of the mean loss at the utility's least slope: well below rounding, also where a value is steeper
_LANES = 8  # numbers in the widest vector instruction. One that is left over takes as long as all of these
_SLICE = record(
    start=float,
    height=float,  # of P(Y > y) there
    slope=float,
    offset=float,  # of the start from the middle of its panel
    m0=float,  # the panel's moments up to the start
    m1=float,
    m2=float,
)


class Panels(NamedTuple):
    """All kinds of claim share the panels and slices."""

    spacing: float  # of the wealth grid
    edges: Floats  # of the panels
    knots: Floats  # the edges of the slices
    panel: Ints  # of each slice
    moments: Floats  # by (kind, panel, order): of P(Y > y) about the panel's middle, for orders 0, 1 and 2
    slices: Records  # by (kind, slice)
    losses: Survival
    stop_loss: Floats  # E[max(Y - knot, 0)] at the knots of `losses`


def make_panels(losses: Survival, spacing: float, utility: Floats, discounts: tuple[float, float]) -> Panels:
    """Panels far enough to span the grid under the least of the `discounts`. `utility` is that at each node."""
    nodes = utility.size
    stop_loss = stop_losses(losses)
    least, most = discounts
    even = spacing / most * np.arange(nodes + 1)
    # Larger losses stay on the grid only when discounted, which shrinks their panels too.
    wider = even[-1] * (1 + 1 / nodes) ** np.arange(1, math.log(most / least) * (nodes + 1) + 1)
    edges = np.concatenate([even, wider])
    edges = edges[: np.searchsorted(edges, _largest_felt(losses, stop_loss, utility)) + 1]

    places = np.arange((edges.size - 1) * _SLICES + 1) / _SLICES
    knots = np.union1d(np.interp(places, np.arange(edges.size), edges), losses.knots[losses.knots < edges[-1]])
    panel = np.searchsorted(edges, knots[:-1], "right") - 1
    slices = _straight_slices(losses, knots)
    slices["offset"] = knots[:-1] - (edges[panel] + edges[panel + 1]) / 2
    moments = np.zeros((losses.laws.size, edges.size - 1, 3))
    _sum_moments(slices, knots, panel, moments)
    return Panels(spacing, edges, knots, panel, moments, slices, losses, stop_loss)


def _largest_felt(losses: Survival, stop_loss: Floats, utility: Floats) -> float:
    """The size beyond which losses are so rare that even the utility's steepest slope makes nothing of them."""
    rises = np.diff(utility)
    flatness = rises.min() / rises.max() if rises.min() > 0 else 0.0
    least_mean = stop_loss[losses.laws["first"]].min()
    felt = stop_loss >= _UNFELT * least_mean * flatness
    felt[1:] |= felt[:-1]  # so is all up to the next knot
    return float(losses.knots[felt].max())


def _straight_slices(losses: Survival, knots: Floats) -> Records:
    """Between these knots: the line through P(Y > y) at the two Gauss nodes, for each kind."""
    start = knots[:-1]
    width = np.diff(knots)
    sizes = start[:, None] + width[:, None] * _GAUSS_NODES
    slices = np.zeros((losses.laws.size, start.size), _SLICE)
    slices["start"] = start
    for kind, last_knot in enumerate(losses.knots[losses.laws["last"]]):
        heights = np.exp(log_survival(losses, kind, sizes.clip(max=last_knot)))
        heights[start >= last_knot] = 0
        rise = (heights[:, 1] - heights[:, 0]) / (2 * _GAUSS_OFFSET)
        slices["height"][kind] = heights.mean(axis=1) - rise / 2
        slices["slope"][kind] = rise / width
    return slices


@kernel_part
def _unpacked(part: Any) -> tuple[float, ...]:
    """A slice as plain numbers, which a loop can keep in registers."""
    return part.start, part.height, part.slope, part.offset, part.m0, part.m1, part.m2


@kernel_part
def _moments_to(slice_: tuple[float, ...], size: float) -> tuple[float, float, float]:
    """The moments of a slice's panel, from its start up to `size` in that slice."""
    start, height, slope, offset, m0, m1, m2 = slice_
    width = size - start
    for share in _GAUSS_NODES:
        mass = width / 2 * (height + slope * width * share)
        from_middle = offset + width * share
        m0 += mass
        m1 += mass * from_middle
        m2 += mass * from_middle * from_middle
    return m0, m1, m2


@kernel
def _sum_moments(slices: Records, knots: Floats, panel: Ints, moments: Floats) -> None:
    for kind in range(slices.shape[0]):
        for k in range(panel.size):
            part = slices[kind, k]
            sums = moments[kind, panel[k]]
            part.m0 = sums[0]
            part.m1 = sums[1]
            part.m2 = sums[2]
            sums[0], sums[1], sums[2] = _moments_to(_unpacked(part), knots[k + 1])


@kernel_part
def _taps(middle: float, cells: float, m0: float, m1: float, m2: float) -> tuple[int, float, float, float, float]:
    """A lag, and then a panel's part of the drop at node j, as weights on V[j - lag], ..., V[j - lag + 3]."""
    whole = math.ceil(middle * cells)
    x = whole - middle * cells  # the share of its cell at which the panel's middle lands
    # The cubic's slope is a parabola in the share. So the panel needs its integrals of 1, the share and share^2 / 2.
    constant = cells * m0
    off_middle = cells * cells * m1
    linear = constant * x - off_middle
    square = (linear - off_middle) * x / 2 + cells**3 * m2 / 2
    return (
        whole + 1,
        linear - square - constant / 3,
        3 * square - 2 * linear - constant / 2,
        constant + linear - 3 * square,
        square - constant / 6,
    )


@kernel_part
def _apply_taps(taps: tuple[int, float, float, float, float], padded: Floats, first: int, out: Floats) -> None:
    """The same taps at every node. Node 0 is at `first` in `padded`."""
    lag, w0, w1, w2, w3 = taps
    v = padded[first - lag :]
    for j in range(out.size):
        out[j] = w0 * v[j] + w1 * v[j + 1] + w2 * v[j + 2] + w3 * v[j + 3]


@kernel_part
def _stop_loss(losses: Survival, stop_loss: Floats, kind: int, size: float) -> float:
    """E[max(Y - size, 0)]."""
    last = losses.laws[kind].last
    if size >= losses.knots[last]:
        return stop_loss[last] if size < math.inf else 0.0
    k = interval_of(losses, kind, size, last)
    return stop_loss[k] - area(losses.knots, losses.cubics, 0.0, k, size)


@kernel_part
def _panel_taps(edges: Floats, moments: Floats, panel: int, cells: float) -> tuple[int, float, float, float, float]:
    middle = (edges[panel] + edges[panel + 1]) / 2
    return _taps(middle, cells, moments[panel, 0], moments[panel, 1], moments[panel, 2])


@kernel_part
def _add_shared(
    edges: Floats, moments: Floats, padded: Floats, pad: int, cells: float, count: int, taps: Floats, out: Floats
) -> None:
    """The first `count` panels lie below every barrier, so their taps add up to one convolution."""
    reach = math.ceil(edges[count] * cells) + 2  # the longest lag
    tap_count = reach + 3
    for i in range(tap_count + 3):  # they are read four at a time
        taps[i] = 0.0
    for panel in range(count):
        lag, w0, w1, w2, w3 = _panel_taps(edges, moments, panel, cells)
        for q, weight in enumerate((w0, w1, w2, w3)):
            taps[unsigned(reach - lag + q)] += weight
    for i in range(0, tap_count, 4):
        w = (taps[i], taps[i + 1], taps[i + 2], taps[i + 3])
        v = padded[pad - reach + i :]
        for j in range(out.size):
            out[j] += w[0] * v[j] + w[1] * v[j + 1] + w[2] * v[j + 2] + w[3] * v[j + 3]


@kernel_part
def _part_below(part: Any, middle: float, padded: Floats, first: int, cells: float, sizes: Floats, out: Floats) -> None:
    """The part of a panel below each of the sizes, all of which lie in one slice. Node 0 is at `first` in `padded`."""
    slice_ = _unpacked(part)
    v = padded[first - math.ceil(middle * cells) - 1 :]
    for j in range(out.size):
        m0, m1, m2 = _moments_to(slice_, sizes[j])
        _, w0, w1, w2, w3 = _taps(middle, cells, m0, m1, m2)
        out[j] = w0 * v[j] + w1 * v[j + 1] + w2 * v[j + 2] + w3 * v[j + 3]


@kernel_part
def _slice_of(knots: Floats, size: float, near: int) -> int:
    """The slice in which a size lies. Mostly that is next to the slice `near`."""
    low = max(near - 1, 0)
    high = min(near + 2, knots.size - 1)
    if not knots[low] <= size < knots[high]:
        low = 0
        high = knots.size
    return last_below(knots, size, low, high - low)


@kernel_part
def _last_panels(
    panels: Panels,
    kind: int,
    padded: Floats,
    pad: int,
    cells: float,
    sizes: Floats,
    on_grid: int,
    whole: Floats,
    out: Floats,
) -> tuple[int, int]:
    """Write how many `whole` panels lie below each node's size, and the part of the drop that lies past them.

    Return the fewest and the most. Neighbouring nodes have much the same size, so they are taken a *run* at a time.
    """
    knots = panels.knots
    end = panels.edges[on_grid]  # a larger loss leads off the grid from any node
    fewest = on_grid
    most = 0
    first = 0  # node of the run
    k = 0  # its slice
    while first < out.size:
        rest = sizes[first:]
        count = 1
        if rest[0] < end:  # the run's sizes lie in one slice
            k = _slice_of(knots, rest[0], k)
            low = knots[k]
            high = knots[k + 1]
            while count < rest.size and low <= rest[unsigned(count)] < high:
                count += 1
            panel = panels.panel[k]
            middle = (panels.edges[panel] + panels.edges[panel + 1]) / 2
            whole_vectors = (count + _LANES - 1) // _LANES * _LANES  # the next run overwrites what is too much
            run_out = out[first : first + whole_vectors]
            _part_below(panels.slices[kind, k], middle, padded, pad + first, cells, rest, run_out)
        else:  # they are equal, and past the end V is a straight line
            while count < rest.size and rest[count] == rest[0]:
                count += 1
            panel = on_grid
            past_end = _stop_loss(panels.losses, panels.stop_loss, kind, end)
            past_size = _stop_loss(panels.losses, panels.stop_loss, kind, rest[0])
            as_if_at_the_end = _taps(end, cells, past_end - past_size, 0.0, 0.0)
            _apply_taps(as_if_at_the_end, padded, pad + first, out[first : first + count])
        run = whole[first : first + count]
        for j in range(count):
            run[j] = panel
        fewest = min(fewest, panel)
        most = max(most, panel)
        first += count
    return fewest, most


@kernel_part
def _all_equal(sizes: Floats) -> bool:
    differ = False
    for j in range(sizes.size):
        differ |= sizes[j] != sizes[0]
    return not differ


@kernel_part
def _common_last_panel(
    panels: Panels, kind: int, padded: Floats, pad: int, cells: float, size: float, out: Floats
) -> int:
    """`_last_panels` for one size at all nodes, which then share their taps. Return the number of whole panels."""
    k = last_below(panels.knots, size, 0, panels.knots.size)
    panel = panels.panel[k]
    m0, m1, m2 = _moments_to(_unpacked(panels.slices[kind, k]), size)
    middle = (panels.edges[panel] + panels.edges[panel + 1]) / 2
    _apply_taps(_taps(middle, cells, m0, m1, m2), padded, pad, out)
    return panel


@kernel_routine
def add_drop(
    panels: Panels, kind: int, values: Floats, cells: float, sizes: Floats, sign: float, scratch: Floats, out: Floats
) -> None:
    """Add sign * drop(values, sizes[j]) to each out[j]."""
    one_size = _all_equal(sizes)  # as under most fixed policies
    if one_size and sizes[0] == 0:
        return
    nodes = values.size
    edges = panels.edges
    moments = panels.moments[kind]
    on_grid = max(last_below(edges, nodes / cells, 0, edges.size), 1)  # the panels that the grid spans
    pad = math.ceil(edges[on_grid] * cells) + 2
    padded = scratch[0, : pad + nodes + PAD_ABOVE]
    extend(values, pad, padded)
    drop = scratch[1, :nodes]

    # Three parts: each node's last panel, the panels that all nodes have, and those that only some have.
    whole = scratch[2]
    if one_size and sizes[0] < edges[on_grid]:
        fewest = most = _common_last_panel(panels, kind, padded, pad, cells, sizes[0], drop)
    else:
        fewest, most = _last_panels(panels, kind, padded, pad, cells, sizes, on_grid, whole, drop)
    if fewest:
        _add_shared(edges, moments, padded, pad, cells, fewest, scratch[3], drop)
    for panel in range(fewest, most):
        lag, w0, w1, w2, w3 = _panel_taps(edges, moments, panel, cells)
        v = padded[pad - lag :]
        for j in range(nodes):
            part = w0 * v[j] + w1 * v[j + 1] + w2 * v[j + 2] + w3 * v[j + 3]
            drop[j] += part if whole[j] > panel else 0.0

    for j in range(nodes):
        out[j] += sign * drop[j]

"""From the law of reported claims to the law of all losses, given the share W(y) that gets reported:

    losses of size y = claims of size y / W(y)

W is a staircase of thousands of steps. A law with so many kinks would slow every solve. So 1 / W is replaced by a
line through a few *knots*. The factor at a knot is the claims near it over the claims that W lets through there,

    factor = sum of (nearness * claims) / sum of (nearness * claims * W),

where nearness falls in a line from 1 at that knot to 0 at the next. Every size has a total nearness of 1, so the
number of claims comes out exactly, wherever the knots lie.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.model.loss_law import LossLaw
from bmsim.model.losses import Empirical
from bmsim.model.reweighted import Reweighted
from bmsim.portfolios.reported_share import ReportedShare

# From knot to knot, W changes by this share. The number of losses is then off by about a sixth of its square.
_CHANGE_BETWEEN_KNOTS = 0.01
_MOST_CHANGES = 200  # where W spans orders of magnitude the knots lie further apart, or the file would grow long
# Where W is nearly flat, a twentieth of that change is enough for a knot, once sizes have grown by this factor.
# Otherwise one line would span sizes that cost very different sums.
_SIZE_RATIO_BETWEEN_KNOTS = 1.15
_SLIGHT_CHANGE = 1 / 20
_JUMP = 5  # changes. So large a step of W is a barrier that many share, and the law gets a jump there too
LEAST_SHARE = 1e-6  # W is taken to be at least this, so that a size with next to no claims has finitely many losses
_UNCHANGED = 1e-9  # a share of kept losses that is only rounding
_DIGITS = 7  # of a factor in a scenario file


class AllLosses(NamedTuple):
    """Of one kind of claim."""

    law: LossLaw
    a_claim: float  # how many of them there are for each claim of the reported law


def all_losses(reported: LossLaw, share: ReportedShare) -> AllLosses:
    """The losses of which this `share` is the `reported` law."""
    share = share._replace(treads=share.treads.clip(min=LEAST_SHARE))
    if chance_by_tread(reported, share.edges) @ (1 - share.treads) < _UNCHANGED:
        return AllLosses(reported, 1.0)
    if reported.atoms is not None:
        return _with_atoms(reported, reported.atoms, share)

    knots = _knots(share)
    factors = _factors(reported, share, knots)
    rounded = [float(f"{factor:.{_DIGITS}g}") for factor in factors]
    law = Reweighted(base=reported, sizes=tuple(share.edges[knots].tolist()), factors=tuple(rounded))
    return AllLosses(law, law.curve.total)


def chance_by_tread(law: LossLaw, edges: Floats) -> Floats:
    """Of a loss up to the first edge, between each two, and beyond the last."""
    return -np.diff(np.concatenate([[1.0], law.survival(edges), [0.0]]))


def _with_atoms(reported: LossLaw, atoms: Floats, share: ReportedShare) -> AllLosses:
    """Each atom simply gets a new weight. One at 0 is no loss, and is left out."""
    weights = chance_by_tread(reported, atoms)[:-1] / share.at(atoms)
    kept = (atoms > 0) & (weights > 0)
    return AllLosses(Empirical(values=atoms[kept], weights=weights[kept]), float(weights[kept].sum()))


def _knots(share: ReportedShare) -> Ints:
    """The edges that become knots. One at which W jumps stands twice."""
    steps = np.abs(np.diff(np.log(share.treads)))
    enough = max(_CHANGE_BETWEEN_KNOTS, math.fsum(steps) / _MOST_CHANGES)

    knots = [0]
    change = 0.0  # since the last knot
    for edge, (size, step) in enumerate(zip(share.edges.tolist(), steps.tolist(), strict=True)):
        change += step
        far = size >= _SIZE_RATIO_BETWEEN_KNOTS * share.edges[knots[-1]]
        if step >= _JUMP * enough:
            knots += [edge, edge]
            change = 0.0
        elif change >= enough or (far and change >= _SLIGHT_CHANGE * enough):
            knots.append(edge)
            change = 0.0

    # The tail holds most of the cost. So it gets a factor of its own, from where W has stopped changing.
    still_to_come = np.cumsum(steps[::-1])[::-1]
    last = max(knots[-1], np.count_nonzero(still_to_come > _UNCHANGED) - 1)
    return np.array([*knots, last, last])


def _factors(reported: LossLaw, share: ReportedShare, knots: Ints) -> Floats:
    """The equation above. Lines and nearness go by rank, as in the law that is being made."""
    claims = chance_by_tread(reported, share.edges)
    rank_at_edge = np.cumsum(claims)
    middle_of_tread = rank_at_edge - claims / 2
    place = np.interp(middle_of_tread, rank_at_edge[knots], np.arange(knots.size))
    left = np.minimum(place.astype(int), knots.size - 2)
    nearness_to_right = place - left

    def near_each_knot(values: Floats) -> Floats:
        on_left = np.bincount(left, (1 - nearness_to_right) * values, knots.size)
        on_right = np.bincount(left + 1, nearness_to_right * values, knots.size)
        return on_left + on_right

    near = near_each_knot(claims)
    let_through = near_each_knot(claims * share.treads)
    where_no_claims = 1 / share.treads[knots + 1]
    return np.divide(near, let_through, out=where_no_claims, where=let_through > 0)

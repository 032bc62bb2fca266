"""What a report does, and at which loss it pays. Solvers, simulator and advice take both rules from here.

A report of a loss Y leaves the policyholder to pay min(Y, deductible), and moves them to its target state.
The *cost of a report* is what that move is worth, in money of the day. So the best barrier is

    deductible + cost of the report,    or 0 if the report is a gain.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bmsim.arrays import Bools, Floats, Ints
from bmsim.compiled import as_python, kernel_part
from bmsim.model.claims import Kind

_ROUNDING = 1e-12  # relative: what the last digits of a solve add up to


class Reports(NamedTuple):
    """By (state, kind of claim)."""

    deductible: Floats
    target: Ints  # the state after the report
    restarts_clock: Bools


def tabulate_reports(kinds: Sequence[Kind], one_point: Ints, deductible: Floats, restarts_clock: bool) -> Reports:
    """From each state's move for a report of one point, and its deductible.

    A new rule that depends on the state and the kind goes here. One that depends on the size of the loss needs
    a kind for each band of sizes.
    """
    after_points = [np.arange(one_point.size)]
    while len(after_points) <= max(kind.points for kind in kinds):
        after_points.append(one_point[after_points[-1]])
    every_state = np.ones(one_point.size, bool)
    return Reports(
        np.column_stack([deductible if kind.deductible is None else kind.deductible * every_state for kind in kinds]),
        np.column_stack([after_points[kind.points] for kind in kinds]),
        np.column_stack([every_state & (restarts_clock and kind.points > 0) for kind in kinds]),
    )


@kernel_part
def barrier_from(cost: Any, deductible: Any) -> Any:
    """The barrier when a report has this cost. Rounding must not turn a free report into a gain."""
    # Products with truth values stand for two tests, so that one line serves both a kernel and arrays.
    return (deductible + cost * (cost > 0)) * (cost >= -_ROUNDING * deductible)


barriers_from = as_python(barrier_from)  # for arrays


def is_noise(cost: Floats, error: Floats | float, unit: float) -> Bools:
    """A report that seems a gain of no more than the `error` is free: nobody should report a loss for nothing."""
    rounding = _ROUNDING * unit
    return (cost < rounding) & (cost >= -np.maximum(error, rounding))


def without_noise(cost: Floats, error: Floats | float, unit: float) -> Floats:
    return np.where(is_noise(cost, error, unit), 0.0, cost)

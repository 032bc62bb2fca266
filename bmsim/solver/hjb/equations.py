"""The two forms of the equation: how each is set up for `march`, and how its values are read.

A value is a vector, with an entry for each node of `wealth`. Both classes have the same methods.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.errors import LimitError
from bmsim.limits import check_memory
from bmsim.model.scenario import Scenario
from bmsim.solver.hjb.drop import make_panels
from bmsim.solver.hjb.reduced import ReducedSlope, stages_for
from bmsim.solver.hjb.reporting import Margins, Reporting
from bmsim.solver.hjb.survival import tabulate
from bmsim.solver.hjb.wealth_grid import GridSlope, find_report_costs, scratch_for
from bmsim.solver.hjb.wealth_range import Window, premiums_ahead_range
from bmsim.solver.mesh.cubics import weights_at
from bmsim.solver.mesh.timegrid import ROUNDING

_HEADROOM = 4  # nodes above the highest wealth that can be reached, for the cubics there
# The coarsest grid is quick, and yet fine enough that the change to the next one says something of the error.
_FEWEST_CELLS = 24
_MOST_FIRST_CELLS = 128
_WIDEST_CELL = 4  # mean losses, unless that takes more cells than the above
_BYTES_A_UTILITY = 24.0  # a node's wealth, its utility, and a temporary


class Reduced:
    """The `reduced` method, where wealth drops out. One number a state: the certain cost of the losses to come."""

    def __init__(self, scenario: Scenario, aversion: float) -> None:
        self.aversion = float(aversion)
        highest_theta = aversion * scenario.discount_range[1]
        self.losses = tabulate(scenario.states.kinds, highest_theta, scenario.force != 0)
        self.wealth = np.zeros(1)
        self.terminal = np.zeros(1)  # the value at the horizon

    def make_slope(self, reporting: Reporting, traces: Floats, margins: Margins) -> ReducedSlope:
        return ReducedSlope(self.aversion, self.losses, reporting, traces, margins, stages_for(reporting.rate.size))

    def report_cost(
        self, kept: Floats, reported: Floats, discount: Floats, surcharge: Floats, deductible: Floats, out: Floats
    ) -> None:
        """In money of the day, by (point, wealth), from the values before and after a report."""
        with np.errstate(invalid="ignore"):
            out[:] = (surcharge[:, None] + reported - kept) / discount[:, None]

    def costs(self, values: Floats, thinning: int) -> Floats:
        """Projected wealth less the certainty equivalent, at every so many nodes of wealth."""
        return values

    def spread(self, projected: Floats) -> Floats:
        """The weights that read a value at each projected wealth, by (projected, node)."""
        return np.ones((projected.size, 1))

    def marginal(self, equivalent: float) -> float:
        """How much a value rises with its certainty equivalent."""
        return 1.0

    def read(self, values: Floats, report_cost: Floats, stop: Ints, projected: Floats) -> tuple[Floats, Floats]:
        """The certainty equivalent, and the cost of each report, at these stops and this projected wealth."""
        cost = values[stop, 0]
        finite = np.isfinite(cost) & np.isfinite(projected)  # an infinite cost leaves NaN or either infinity behind
        with np.errstate(invalid="ignore"):
            return np.where(finite, projected - cost, -math.inf), report_cost[:, stop, 0]


class Axis(NamedTuple):
    """Even steps of projected wealth."""

    lowest: float
    spacing: float
    nodes: int


def wealth_axis(scenario: Scenario, window: Window, fineness: int, deepening: int) -> Axis:
    """Every second step of `fineness` halves the spacing.

    All depths share their nodes, and all spacings their lowest node or nearly so. So each error is measured apart
    from the other.
    """
    coarsest = max(_WIDEST_CELL * scenario.claims.unit, window.span / _MOST_FIRST_CELLS)
    coarsest = min(coarsest, window.span / _FEWEST_CELLS)
    coarse_cells = {
        each: math.floor((window.top - window.bottom + depth) / coarsest + ROUNDING)
        for each, depth in window.depths.items()
    }
    # Two depths that rounded to the same grid would show no error, whatever it is. So they differ by a cell at least.
    coarse_cells[-1] = min(coarse_cells[-1], coarse_cells[0] - 1)
    for each in range(1, deepening + 1):
        coarse_cells[each] = max(coarse_cells[each], coarse_cells[each - 1] + 1)

    finer = 2 ** (fineness / 2)
    cells = math.ceil(coarse_cells[deepening] * finer - ROUNDING)
    spacing = coarsest / finer
    return Axis(window.top - cells * spacing, spacing, cells + 1 + _HEADROOM)


class OnWealthGrid:
    """A vector a state: scaled expected utility at each node of projected wealth."""

    def __init__(self, scenario: Scenario, window: Window, axis: Axis) -> None:
        self.utility = scenario.utility
        self.reference = (window.low + window.high) / 2  # the wealth at which the scaled utility has slope 1
        self.axis = axis
        self.wealth = axis.lowest + axis.spacing * np.arange(axis.nodes)
        self.terminal = self._utility_at(self.wealth)
        self.panels = make_panels(tabulate(scenario.states.kinds), axis.spacing, self.terminal, scenario.discount_range)

        self.on_lapse = np.empty(0)
        self.lapse_offset = 0
        if scenario.states.lapse_force:
            # Who lapses keeps the premiums ahead, so the utility is needed that much further out, and a cubic more.
            below, above = (math.ceil(abs(ahead) / axis.spacing) + 2 for ahead in premiums_ahead_range(scenario))
            check_memory(_BYTES_A_UTILITY * (below + above), "the utility after a lapse", "Ask for a looser tolerance.")
            self.on_lapse = self._utility_at(axis.lowest + axis.spacing * np.arange(-below, axis.nodes + above))
            self.lapse_offset = below

    def make_slope(self, reporting: Reporting, traces: Floats, margins: Margins) -> GridSlope:
        rising = bool(reporting.optimal.any())
        scratch = scratch_for(self.axis.nodes)
        return GridSlope(self.panels, self.on_lapse, self.lapse_offset, rising, reporting, traces, margins, scratch)

    def _utility_at(self, wealth: Floats) -> Floats:
        values = self.utility.scaled(wealth, self.reference)
        if not np.isfinite(values).all():
            raise LimitError(
                f"the utility is not finite over the wealth grid, from {wealth[0]:.6g} to "
                f"{wealth[-1]:.6g}. Lower the risk aversion, or continue the utility by a line below."
            )
        return values

    def costs(self, values: Floats, thinning: int) -> Floats:
        with np.errstate(invalid="ignore"):
            return self.wealth[::thinning] - self.utility.equivalent(values[:, ::thinning], self.reference)

    def report_cost(
        self, kept: Floats, reported: Floats, discount: Floats, surcharge: Floats, deductible: Floats, out: Floats
    ) -> None:
        scratch = scratch_for(self.axis.nodes)
        discount = discount.copy()  # a field of records has another layout, for which the kernel would compile again
        find_report_costs(self.axis.spacing, kept, reported, discount, surcharge, deductible, scratch, out)

    def _cubic(self, projected: Floats) -> tuple[Ints, Floats]:
        place = (projected - self.axis.lowest) / self.axis.spacing
        return weights_at(place.clip(1, self.axis.nodes - 2), self.axis.nodes)

    def spread(self, projected: Floats) -> Floats:
        nodes, weights = self._cubic(projected)
        spread = np.zeros((projected.size, self.axis.nodes))
        np.put_along_axis(spread, nodes, weights, axis=1)
        return spread

    def marginal(self, equivalent: float) -> float:
        return self.utility.scaled_marginal(equivalent, self.reference) or 1.0

    def read(self, values: Floats, report_cost: Floats, stop: Ints, projected: Floats) -> tuple[Floats, Floats]:
        """Interpolates the certainty equivalent, which is nearly straight where the value is not."""
        nodes, weights = self._cubic(projected)
        with np.errstate(invalid="ignore"):
            equivalents = self.utility.equivalent(values[stop[:, None], nodes], self.reference)
            costs = report_cost[:, stop[:, None], nodes]
            return (weights * equivalents).sum(axis=1), (weights * costs).sum(axis=2)


Equation = Reduced | OnWealthGrid

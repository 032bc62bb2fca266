"""One policy in one scenario, ready to be solved at any resolution.

A `Problem` does not choose the resolution. `refinement.py` asks it for solves, each finer than the last, until two
agree within the problem's tolerance. The problem holds what those solves share, and works each part out only once:

    geometry   the rows and lines of the contract, and the coarsest time step    mesh/characteristics.py, pace.py
    window     the range of wealth, if wealth matters                            hjb/wealth_range.py
    probes     the positions at which two solves are compared                    probes.py

A solve then needs a `mesh` for its time step, and an `equation` for its wealth grid:

    problem.solve(resolution)  =  march equation(resolution) back through mesh(resolution.time)

The problem also says beforehand what a solve would cost, and which values are minus infinity.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Bools, Floats
from bmsim.errors import LimitError
from bmsim.limits import check_memory
from bmsim.model.policy import Barriers, StateBarriers, for_each_kind
from bmsim.model.positions import Positions
from bmsim.model.scenario import Scenario
from bmsim.solver.backward.discrete import DiscreteSolution, solve_backward
from bmsim.solver.backward.pace import ReportRates, longest_step, report_rates, widest_interval
from bmsim.solver.backward.probes import spread_over_contract, spread_over_window
from bmsim.solver.hjb.equations import Axis, Equation, OnWealthGrid, Reduced, wealth_axis
from bmsim.solver.hjb.reporting import OPTIMUM, Optimum
from bmsim.solver.hjb.wealth_range import Reach, Window, choose_window, reach_of
from bmsim.solver.mesh.characteristics import Geometry, Size, geometry_of
from bmsim.solver.mesh.mesh import Closing, Mesh

# *Work* is counted in plain steps of the reduced equation, which take about half a microsecond each. The weights
# below need only be right within a factor of two or so: they decide when to give up, and never what the answer is.
MAX_WORK = 2e9  # a quarter of an hour
_WORK_A_NODE = 0.3  # of a step, for each node of a wealth grid
_CELLS_A_UNIT_OF_WORK = 1000  # and more at each node, for the cells that a kept loss can span
_WORK_A_CALL = 2  # of asking a policy for its barrier at the points of a step
_EXPONENT_A_UNIT_OF_WORK = 10  # with interest, the law's power series grows with risk aversion times the barrier
_BYTES_A_NUMBER = 16  # a trace's own 8, and as much again for the coarser solves that are kept
_NARROWEST_GRID = 56  # about the nodes of wealth in the first solve that is kept

_WEALTHS_TRIED = np.array([0, -100, -10, -3, 3, 10])  # in mean losses from the start's, for a policy's highest barrier
_ROOM_FOR_AVERSION = 1.5  # on the cost of a report under linear utility, as a guess at that under any other


class Resolution(NamedTuple):
    """How fine a solve is. Where wealth drops out, only `time` counts."""

    time: int  # the mesh's *fineness*: each 1 more halves the time step
    wealth: int = 0  # each 2 more halve the spacing of the wealth grid
    depth: int = 0  # each 1 more extends the wealth grid downward


TWICE_AS_FINE = Resolution(time=1, wealth=2, depth=1)  # the steps between two solves that are compared


class SolveCost(NamedTuple):
    # For one kind of claim. Refinement goes by this, so that a contract with many kinds is solved as finely as one
    # with few. Only the hard limit, MAX_WORK, is on the work for all kinds.
    work: float
    numbers: float  # that are stored


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    scenario: Scenario  # with a finite horizon. `RepeatingProblem` is the subclass for one without
    barriers: Barriers | Optimum  # of the policy, or OPTIMUM if the best are to be found
    on_grid: bool  # whether values are kept on a wealth grid. If not, wealth must drop out of the equation
    asked: Positions  # whose values are wanted. The wealth grid is laid around them
    tolerance: float  # in mean losses: the goal of refinement. Here it only sets how deep the window must reach
    years_probed: float = math.inf  # later positions need not meet the tolerance
    closing: Closing | None = None  # where the horizon cuts an endless contract: what the later years cost
    last_entry: float = math.inf  # and there, in a table, the stay that begins at this time stands for all later ones

    _meshes: dict[int, Mesh] = field(default_factory=dict, init=False, repr=False)
    _equations: dict[Axis | None, Equation] = field(default_factory=dict, init=False, repr=False)

    @property
    def optimal(self) -> bool:
        return isinstance(self.barriers, Optimum)

    @property
    def aversion(self) -> float:
        """The risk aversion in the reduced equation. A wealth grid holds the utility itself, and needs none."""
        if self.on_grid:
            return 0.0
        # For a constant aversion this is that constant. Another utility comes here only where it `diverges`:
        # `Adaptive` then turns `on_grid` off, to find the positions that are worth minus infinity.
        return self.scenario.utility.tail_aversion or 0.0

    # Solving

    def solve(self, resolution: Resolution) -> DiscreteSolution:
        self.check_size(resolution)
        return self.solve_on(self.mesh(resolution.time), self.equation(resolution), self.barriers, shown=True)

    def solve_on(
        self, mesh: Mesh, equation: Equation, barriers: Barriers | Optimum, shown: bool = False
    ) -> DiscreteSolution:
        """With parts of the caller's choice: the search tries many barriers on one mesh. Progress may be `shown`.

        `RepeatingProblem` overrides this with Newton's method, so callers need not know which kind they have.
        """
        return solve_backward(mesh, equation, barriers, shown)

    # Time

    @cached_property
    def _report_rates(self) -> ReportRates:
        return report_rates(self.scenario, self.barriers)

    @property
    def _most_jumps(self) -> float:
        """The most jumps a year. On a wealth grid every loss moves the policyholder, and not only a report."""
        if self.on_grid:
            return self.scenario.claims.rate * self.scenario.states.highest_rate_factor
        return self._report_rates.most

    @property
    def longest_step(self) -> float:
        return longest_step(self.scenario, self._most_jumps, self.aversion)

    @cached_property
    def geometry(self) -> Geometry:
        return geometry_of(
            self.scenario,
            self.scenario.horizon,
            self.longest_step,
            settle=not self.barriers.uses_clock,
            restart_rate=self._report_rates.least,
            # A closing stands in for the later years, so the value hardly notices the horizon.
            smooth=self.closing is not None and not self.barriers.uses_time,
            # Only on a wealth grid is a solve slow enough for fewer nodes to be worth their error.
            widest_interval=widest_interval(self.scenario, self._most_jumps, self.aversion) if self.on_grid else 0.0,
        )

    def mesh(self, fineness: int) -> Mesh:
        if not self._meshes:
            self._check_least_size()
        if fineness not in self._meshes:
            self._meshes[fineness] = self.new_mesh(fineness)
        return self._meshes[fineness]

    def new_mesh(self, fineness: int, keep: bool = False, width: int = _NARROWEST_GRID) -> Mesh:
        """A mesh that is not shared. If `keep`, it holds on to its steps, for many solves.

        On a wealth grid, its batches are cut for so many numbers a step.
        """
        if not self.on_grid:
            width = 1
        return Mesh(self.scenario, self.geometry, fineness, width, keep, self.closing)

    # Wealth

    def equation(self, resolution: Resolution) -> Equation:
        axis = self._axis(resolution) if self.on_grid else None
        if axis not in self._equations:
            if axis is None:
                self._equations[axis] = Reduced(self.scenario, self.aversion)
            else:
                self._equations[axis] = OnWealthGrid(self.scenario, self.window, axis)
        return self._equations[axis]

    def _axis(self, resolution: Resolution) -> Axis:
        return wealth_axis(self.scenario, self.window, resolution.wealth, resolution.depth)

    @cached_property
    def window(self) -> Window:
        return choose_window(self.scenario, self.reach(self.asked), self._caps, self.optimal, self.tolerance)

    def reach(self, positions: Positions) -> Reach:
        """Where premiums alone can take the wealth of each position. The window must cover that."""
        return reach_of(self.mesh(0), positions)

    def covers(self, positions: Positions) -> Bools:
        """Whether this problem's solves can answer for each position. Another wealth may need another grid."""
        if not self.on_grid:
            return np.ones(positions.state.size, bool)
        return self.window.covers(self.reach(positions))

    @cached_property
    def _caps(self) -> Floats:
        """The most that one loss of each kind can cost, in money of its day: it is kept, or its deductible is paid."""
        return np.maximum(self.highest_barriers, self.scenario.states.rules.reports.deductible.max(axis=0))

    @cached_property
    def highest_barriers(self) -> Floats:
        """By kind, over the states that have losses. Exact for one barrier a state, and else a guess."""
        if isinstance(self.barriers, Optimum):
            return self._highest_optimal_barriers()
        states = self.scenario.states
        has_losses = states.rules.risk > 0
        if type(self.barriers) is StateBarriers:  # a subclass may answer otherwise than its `values` say
            return self.barriers.values[has_losses].max(axis=0, initial=0)

        # Any other policy can only be tried out.
        spread = self._spread.take(has_losses[self._spread.state])
        highest = np.zeros(len(states.kinds))
        for move in self.scenario.claims.unit * _WEALTHS_TRIED:
            barriers = for_each_kind(self.barriers, spread._replace(wealth=spread.wealth + move), states)
            highest = np.maximum(highest, barriers.max(axis=0, initial=0))
        return highest

    def _highest_optimal_barriers(self) -> Floats:
        """From a quick solve under linear utility, which needs no wealth grid."""
        states = self.scenario.states
        mesh = self.mesh(0)
        linear = solve_backward(mesh, Reduced(self.scenario, 0.0), OPTIMUM)
        # All costs to come, by (row, node). The third axis of traces is wealth, which has one entry here.
        discounted_costs = mesh.by_node(mesh.premiums_ahead + linear.traces)[..., 0]
        costs = discounted_costs * np.exp(self.scenario.force * mesh.grid.nodes)

        highest = states.barriers_if_free.max(axis=0)
        for kind in np.flatnonzero(states.to_decide):
            target = states.rules.reports.target[self.geometry.row_state, kind]  # row i is state i, so also a row
            dearest_report = (costs[target] - costs).max()
            highest[kind] += _ROOM_FOR_AVERSION * max(dearest_report, 0)
        return highest

    # Where the error is measured

    @cached_property
    def probes(self) -> Positions:
        """The positions asked for, and others spread over the contract and across the window."""
        if self.diverges:  # near the positions worth minus infinity no grid converges, and none was asked for
            return self.asked
        spread = self._spread
        if self.on_grid:
            spread = spread_over_window(spread, self.reach(spread), self.window, self.scenario.force)
        return Positions(*(np.concatenate(parts) for parts in zip(self.asked, spread, strict=True)))

    @cached_property
    def _spread(self) -> Positions:
        return spread_over_contract(self.scenario, self.geometry.span, self.years_probed, self.on_grid)

    # Values of minus infinity

    @cached_property
    def never_reported(self) -> list[int]:
        """The kinds of which some state keeps losses of any size."""
        states = self.scenario.states
        if self.optimal or not self.scenario.claims.rate * states.highest_rate_factor:
            return []
        return np.flatnonzero(np.isinf(self.highest_barriers) & (states.shares > 0)).tolist()

    @cached_property
    def diverges(self) -> bool:
        """Whether those losses have an infinite expected cost, so that some position is worth minus infinity."""
        aversion = self.scenario.utility.tail_aversion
        if aversion is None:  # the utility has a floor, or is a function of which nothing is known
            return False
        _, highest_discount = self.scenario.discount_range
        laws = [self.scenario.states.kinds[kind].law for kind in self.never_reported]
        return any(law.infinite_moment(aversion * highest_discount) for law in laws)

    # What a solve costs

    def mesh_size(self, fineness: int) -> Size:
        return self.geometry.size(fineness)

    def cost(self, resolution: Resolution) -> SolveCost:
        width = 1  # of a value
        work_a_step = 1.0
        if self.on_grid:
            axis = self._axis(resolution)
            width = axis.nodes
            cells_spanned = min(self._caps.max() / axis.spacing, width)
            work_a_step = width * (_WORK_A_NODE + cells_spanned / _CELLS_A_UNIT_OF_WORK)
        elif self.scenario.force:
            work_a_step += self.aversion * np.ptp(self.scenario.states.premium_range) / _EXPONENT_A_UNIT_OF_WORK
        if not isinstance(self.barriers, Optimum | StateBarriers):
            calls = width if self.barriers.uses_wealth else 1
            work_a_step += _WORK_A_CALL * calls

        size = self.mesh_size(resolution.time)
        return SolveCost(size.steps * work_a_step, size.nodes * self.geometry.rows * width)

    def check_size(self, resolution: Resolution) -> None:
        """Raise a `LimitError` if this solve would take too long, or too much memory."""
        self._check(self.cost(resolution))

    def _check_least_size(self) -> None:
        """The same for the cheapest solve that could be kept. `cost` cannot tell yet: its window needs a mesh."""
        size = self.mesh_size(TWICE_AS_FINE.time)
        least = SolveCost(size.steps, size.nodes * self.geometry.rows)
        if self.on_grid:
            least = SolveCost(least.work * _WORK_A_NODE * _NARROWEST_GRID, least.numbers * _NARROWEST_GRID)
        self._check(least)

    def _check(self, cost: SolveCost) -> None:
        remedy = "Shorten the horizon, lower the claim rate, use fewer classes or lengthen the shortest time-out."
        check_memory(_BYTES_A_NUMBER * cost.numbers, "the solver's grid", remedy)
        work = cost.work * len(self.scenario.states.kinds)
        if work > MAX_WORK:
            raise LimitError(f"solving would take {work:.1e} steps, and the limit is {MAX_WORK:.0e}. {remedy}")

"""An endless contract whose solution repeats from cycle to cycle. `cycle.py` says what cycles and their heads are.

That is so where nothing depends on the date: without a trend, under linear utility or under exponential utility
without interest. Let x be the cost to come, in money of the day, at each head. Marching back through one cycle from
x gives F(x), and the forward equation gives its derivative J. Newton's method solves x = F(x):

    x <- x + (1 - J)^-1 (F(x) - x),

which for the optimal policy is policy iteration. With plain chances in it, J is the matrix of transitions.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bmsim.arrays import Bools, Floats, Ints
from bmsim.compiled import kernel
from bmsim.errors import LimitError
from bmsim.model.policy import Barriers
from bmsim.model.positions import Positions, premium_due
from bmsim.model.reports import barrier_from
from bmsim.model.scenario import YEARS_SHOWN, Scenario
from bmsim.solver.backward.discrete import DiscreteSolution, Reading
from bmsim.solver.backward.problem import Problem
from bmsim.solver.endless.cycle import Cycle, cycle_geometry
from bmsim.solver.endless.twins import Followed, all_of
from bmsim.solver.forward.flow import Flow, Leaving
from bmsim.solver.forward.reports import Reported, reports_under
from bmsim.solver.hjb.equations import Equation, Reduced
from bmsim.solver.hjb.reporting import Margins, Optimum, Reporting
from bmsim.solver.hjb.survival import Survival, chance_above
from bmsim.solver.mesh.characteristics import Geometry, Size
from bmsim.solver.mesh.cubics import cubic_weights
from bmsim.solver.mesh.mesh import Mesh
from bmsim.solver.mesh.steps import EARLY, LATE, MIDDLE, STAGE_POINTS, Steps

_USUAL_ROUNDS = 10.0  # of Newton's method, for an estimate of the work
_MOST_ROUNDS = 200  # enough for the shortened moves below to reach any cost that counts as finite
_PRECISION = 1e-11  # the error left in a cost, against the largest: well below any tolerance, and above rounding
_ROUNDING = 1e-14  # relative, in F itself
_LONGEST_MOVE = 3.0  # of a cost in one round, times the risk aversion. F is exponential, so a longer one overshoots
_UNBOUNDED = 30.0  # a cost above this, times the risk aversion, dwarfs any chance of a lapse: exp(30) is 1e13
_TIE = 1e-6  # of the mean loss: a report that costs or gains less is free. It is the solver's usual tolerance

# Newton's method has stalled after so many rounds in which no miss is below this share of the least before.
_STALLED_ROUNDS = 4
_PROGRESS = 0.999
_LARGEST_JUMP = 0.03  # of F on the coarsest grid, against the largest cost. A larger miss has another cause


def repeats(scenario: Scenario, barriers: Barriers | Optimum, on_grid: bool) -> bool:
    """Whether nothing depends on the date."""
    if on_grid or barriers.uses_time or (scenario.states.trend_corners > 0).any():
        return False
    # With interest, later money counts less, and so a driver is less averse to later risks.
    return not (scenario.utility.constant_aversion and scenario.interest)


@dataclass(frozen=True, eq=False)
class Repeating(DiscreteSolution):
    """One cycle, marched back from the `costs` at its heads."""

    mesh: Cycle
    equation: Reduced
    costs: Floats
    followed: Followed
    policy: Reporting  # along the steps that were followed
    margins: Margins  # likewise

    @property
    def unbounded(self) -> bool:
        return bool(np.isinf(self.costs).any())

    def _adjoint(self) -> Leaving:
        steps, _, line, step = self.followed
        reports = np.empty(self.margins.at_barrier.shape[:3])
        _report_rates(self.equation.losses, steps, self.policy, self.margins, reports)
        reports = steps.times_rate_factor(reports).take(step, axis=0)
        return Leaving(reports, self.margins.lapse_rate.take(step, axis=0), self.margins.staying[line])

    def derivative(self) -> Floats:
        """J, as the chances of the cycle's chain. Heads whose cost is infinite are left out."""
        finite = np.isfinite(self.costs)
        adjoint = self._adjoint()
        flow = self.mesh.carry(adjoint, finite)
        chances = self.mesh.transitions(adjoint, flow, discounted=True)
        return np.where(np.isfinite(chances) & finite[self.mesh.chain.target], chances, 0.0)

    def forward(self) -> Flow:
        """From the start, summed over all cycles."""
        visits = self.mesh.chain.visits(self.derivative(), self.mesh.heads.start)
        return self.mesh.carry(self._adjoint(), visits)

    def reported(self) -> Reported:
        """Under the optimal barrier, along the cycle's steps."""
        found = reports_under(self.mesh.scenario.states, self._barrier_within_followed, self.followed.steps)
        return Reported(*(field.take(self.followed.step, axis=0) for field in found))

    def barrier_within(self, step: Ints, passed: Floats) -> Floats:
        """The optimal barrier by (step, point, kind), where `passed` is the share of each step before each point."""
        return self._barrier_within_followed(self.followed.step[step], passed)

    def _barrier_within_followed(self, step: Ints, passed: Floats) -> Floats:
        barriers = np.empty((*passed.shape, self.policy.rate.size))
        tie = _TIE * self.mesh.scenario.claims.unit
        _barriers_within(self.followed.steps, self.policy, self.margins, tie, step, passed, barriers)
        return barriers

    def read(self, positions: Positions) -> Reading:
        """The cost to come depends on the clock alone, so it is read in the cycle that begins at time 0."""
        scenario = self.mesh.scenario
        clock = np.minimum(positions.clock, self.mesh.geometry.span[positions.state])
        in_cycle = Positions(positions.state, clock, clock, np.zeros(clock.size))
        found = super().read(in_cycle)
        discounted_cost = -found.equivalent - premium_due(scenario, in_cycle)
        cost = discounted_cost * np.exp(scenario.force * clock)  # in money of the day
        wealth = (positions.wealth - cost) * np.exp(-scenario.force * positions.time)
        return Reading(wealth - premium_due(scenario, positions), found.report_cost)


def solve_repeating(
    cycle: Cycle,
    equation: Reduced,
    barriers: Barriers | Optimum,
    rate: float,
    guess: Floats | None = None,
    precision: float = _PRECISION,
    due: Floats | float = 0.0,
    miss_left: float = 0.0,
) -> Repeating:
    """Newton's method, for one driver.

    Args:
        cycle: of the contract.
        equation: with the driver's risk aversion.
        barriers: of the policy, or OPTIMUM.
        rate: the driver's claim rate, before the risk of each class.
        guess: the costs to start from, such as those of a similar driver.
        precision: the error allowed in the costs, against the largest.
        due: paid on reaching each head, beside the cycle's own premiums. So one cycle serves many tariffs.
        miss_left: the share of the guess's miss at which it may stop, whatever the precision.
    """
    aversion = equation.aversion
    traces = np.zeros((cycle.geometry.length(cycle.grid), 1))
    marcher = DiscreteSolution(cycle, equation, barriers, rate, traces)
    followed = cycle.for_the_optimum if isinstance(barriers, Optimum) else all_of(cycle.steps)
    policy = marcher.reporting(followed.steps)
    highest_cost = _highest_finite_cost(cycle, aversion, due)

    costs = np.zeros(cycle.heads.state.size) if guess is None else guess.copy()  # x
    misses: list[float] = []  # of each round: the largest residual, against the largest cost
    for _ in range(_MOST_ROUNDS):
        with np.errstate(invalid="ignore"):
            marched, margins = _through_cycle(cycle, followed, marcher, policy, costs + due)
            residual = marched - costs

        still_rising = (costs >= highest_cost) & (residual > 0)
        finite = np.isfinite(residual) & ~still_rising
        if (finite != np.isfinite(costs)).any():  # the heads that lead to these are found in the next rounds
            costs[~finite] = math.inf
            continue

        solution = Repeating(cycle, equation, barriers, rate, traces, costs, followed, policy, margins)
        misses.append(_largest(residual, finite) / (_largest(costs, finite) + cycle.scenario.claims.unit))
        if misses[-1] < miss_left * misses[0] or _is_solved(cycle, misses, precision):
            return solution

        move = cycle.chain.costs(solution.derivative(), np.where(finite, residual, 0.0))
        too_long_by = aversion * np.abs(move).max() / _LONGEST_MOVE
        costs += move / max(too_long_by, 1)
    raise LimitError("without a horizon, the solution of this contract does not settle. Raise interest or lapse.")


def _largest(values: Floats, among: Bools) -> float:
    return float(np.abs(values[among]).max(initial=0))


def _highest_finite_cost(cycle: Cycle, aversion: float, due: Floats | float) -> float:
    """A cost that rises past this rises for ever. The premiums of the first cycle are paid before any lapse."""
    if not aversion:
        return math.inf
    one_cycle = np.abs(cycle.steps.stops["premiums_ahead"]).max() + np.max(due)
    return float(_UNBOUNDED / aversion + one_cycle)


def _through_cycle(
    cycle: Cycle, followed: Followed, marcher: DiscreteSolution, policy: Reporting, costs: Floats
) -> tuple[Floats, Margins]:
    """F(costs), and the margins on the way."""
    heads = cycle.heads
    traces = cycle.by_node(marcher.traces)[..., 0]
    if cycle.yearly:  # the costs hold at the next renewal, and the march fills in the year before it
        traces[heads.state, cycle.next_renewal] = costs * cycle.top_discount[0]
        written = marcher.traces
        premiums = cycle.premiums_ahead[heads.output, 0]
    else:  # a stay can begin at any time, so the costs are the traces. The last head, the start, is never entered
        traces[:] = costs[:-1, None] * np.exp(-cycle.scenario.force * cycle.grid.nodes)
        written = np.empty((costs.size, 1))
        premiums = cycle.steps.stops["premiums_ahead"]
    margins = marcher.march_along(followed.steps, written, policy, record=True)
    if cycle.yearly:
        year = traces[:, : cycle.next_renewal]
        year[:] = year[followed.state]
    return written[heads.output, 0] + premiums, margins


def _is_solved(cycle: Cycle, misses: list[float], precision: float) -> bool:
    """Whether the last miss is as small as it need be, or can be.

    F jumps a little where the march first takes a step for a kink, and x may hop across that jump for ever.
    The jump is part of the error of the time step, which refinement measures. It is of second order.
    """
    earlier = misses[:-_STALLED_ROUNDS]
    latest = misses[-_STALLED_ROUNDS:]
    if earlier and min(latest) >= _PROGRESS * min(earlier):
        precision = max(precision, _LARGEST_JUMP / 4**cycle.fineness)
    # A miss recurs in every cycle, and about 1 / decay of those count.
    return misses[-1] <= precision * min(cycle.scenario.states.decay, 1) + _ROUNDING


@kernel
def _report_rates(losses: Survival, steps: Steps, policy: Reporting, margins: Margins, out: Floats) -> None:
    """`Leaving.reports`, before the rate factor.

    The march leaves out the chance of a report at the best barrier, so that is found here.
    """
    for step in range(out.shape[0]):
        for stage in range(4):
            discount = steps.points[step, STAGE_POINTS[stage]].discount
            for kind in range(out.shape[2]):
                margin = margins.at_barrier[step, stage, kind, 0]
                barrier = barrier_from(margin.discounted_cost / discount, steps.deductible[steps.state[step], kind])
                hazard = margin.hazard
                if policy.optimal[kind] and barrier != 0:
                    hazard = margin.fall / discount * chance_above(losses, kind, barrier)
                out[step, stage, kind] = policy.rate[kind] * hazard


@kernel
def _barriers_within(
    steps: Steps, policy: Reporting, margins: Margins, tie: float, chosen: Ints, passed: Floats, out: Floats
) -> None:
    """The cost of a report is taken as the parabola through its stages."""
    for i, step in enumerate(chosen):
        points = steps.points[step]
        for kind in range(out.shape[2]):
            stages = margins.at_barrier[step, :, kind, 0]
            late = stages[0].discounted_cost / points[LATE].discount
            middle = (stages[1].discounted_cost + stages[2].discounted_cost) / 2 / points[MIDDLE].discount
            early = stages[3].discounted_cost / points[EARLY].discount
            # Where a report changes nothing, the stages' own error must not turn it into a gain.
            error = tie + abs(stages[1].discounted_cost - stages[2].discounted_cost)
            matters = policy.optimal[kind] and max(abs(late), abs(middle), abs(early)) > error
            if_free = policy.barrier[steps.state[step], 0, kind, 0]
            for j in range(out.shape[1]):
                out[i, j, kind] = if_free
                if matters:
                    on_late, on_middle, on_early, _ = cubic_weights(2 * (1 - passed[i, j]), 3)
                    out[i, j, kind] = barrier_from(on_late * late + on_middle * middle + on_early * early, if_free)


@dataclass(frozen=True, eq=False, kw_only=True)
class RepeatingProblem(Problem):
    """A problem with no horizon, whose meshes are cycles."""

    years_probed: float = YEARS_SHOWN

    @cached_property
    def geometry(self) -> Geometry:
        return cycle_geometry(self.scenario, self.longest_step, settle=not self.barriers.uses_clock)

    def mesh_size(self, fineness: int) -> Size:
        nodes = self.geometry.size(fineness).nodes
        return Size(nodes, _USUAL_ROUNDS * nodes * self.geometry.rows)

    def new_mesh(self, fineness: int, keep: bool = False, width: int = 1) -> Mesh:
        return Cycle(self.scenario, self.geometry, fineness)

    def solve_on(self, mesh: Mesh, equation: Equation, barriers: Barriers | Optimum, shown: bool = False) -> Repeating:
        assert isinstance(mesh, Cycle)
        assert isinstance(equation, Reduced)
        return solve_repeating(mesh, equation, barriers, self.scenario.claims.rate)

"""The method of characteristics, refined to a tolerance, behind a `Solution`."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.errors import LimitError
from bmsim.model.barrier_table import BarrierTable, Tabulated
from bmsim.model.interpolant import Interpolant
from bmsim.model.policy import Policy, for_each_kind
from bmsim.model.positions import Positions
from bmsim.model.reports import barriers_from, is_noise, without_noise
from bmsim.solver.backward.discrete import Reading
from bmsim.solver.backward.problem import Problem
from bmsim.solver.backward.refinement import Refined, refine
from bmsim.solver.backward.tabulation import FOR_BARRIERS, FOR_CERTIFICATES, FOR_VALUES, Detail, SolvedTables, tabulate
from bmsim.solver.hjb.equations import Reduced
from bmsim.solver.hjb.reporting import Optimum
from bmsim.solver.hjb.survival import guessed_share
from bmsim.solver.hjb.wealth_range import sharp_utility_remedy
from bmsim.solver.solution import Answers, MinusInfinity, Notes

_MOST_GUESSED = 1e-3  # the share of the tolerance that may rest on the guess beyond the loss law's table
# A solve that missed its tolerance still serves a position whose error is up to so many times that of its probes.
# A new solve would be as slow, and hardly better.
_NEAR_ENOUGH = 3
_SHARED_SPANS = 4  # positions within so many spans of the first grid share one. A wider grid would be too coarse


def _require_computable(problem: Problem) -> None:
    if problem.on_grid:
        return
    for kind in problem.never_reported:
        losses = Reduced(problem.scenario, problem.aversion).losses
        if guessed_share(losses, kind) > _MOST_GUESSED * problem.tolerance:
            raise LimitError(
                "E[exp(risk_aversion * loss)] is too large, or too near to infinite, to compute for a "
                "policy that keeps every loss. Lower the risk aversion, or leave this policy out."
            )


class Adaptive:
    """Solves around the start, and again wherever it is asked about positions which that solve does not serve."""

    def __init__(self, problem: Problem, notes: Notes) -> None:
        self.scenario = problem.scenario
        self.barriers = problem.barriers
        self.notes = notes
        self.goal = problem.tolerance * problem.scenario.claims.unit
        self.name = "wealth-grid" if problem.on_grid else "reduced"
        self.solves: list[Refined] = []

        # A grid cannot hold a value of minus infinity. But the utility's tail alone decides where the value is that,
        # so the reduced equation finds those positions. Its finite values are then of no use.
        self.only_infinite = problem.diverges and problem.on_grid
        if problem.diverges:
            moment = "E[exp(risk_aversion * loss)]" if self.scenario.utility.tail_aversion else "the mean loss"
            reason = f"expected utility is minus infinity where every loss is kept: {moment} is infinite"
            self.notes.append(MinusInfinity(reason))
            problem = replace(problem, on_grid=False)
        else:
            _require_computable(problem)
        self._add(problem)

    @property
    def converged(self) -> bool:
        return all(refined.error <= self.goal for refined in self.solves)

    def _add(self, problem: Problem) -> Refined:
        refined = refine(problem)
        reading, error = refined.read(problem.asked)
        if problem.on_grid and not (error < self.scenario.claims.unit).all():
            raise LimitError(
                "the wealth grid cannot resolve this utility: where wealth may go, it bends too sharply or is "
                f"flat. {sharp_utility_remedy(self.scenario.utility)}"
            )
        if not problem.on_grid and not problem.diverges:
            if refined.solution.unbounded:
                self._note_unbounded()
            elif not np.isfinite(reading.equivalent).all():
                raise LimitError(
                    "the value is beyond the range of floating-point numbers. Lower the risk aversion or the "
                    "barrier, or check that wealth, losses and risk aversion are in the same unit of money."
                )
        if refined.error > self.goal:
            self.notes.doubt(
                f"the solver's error estimate is {refined.error:.2g}, above the {self.goal:.2g} asked for, "
                "and a finer grid would take too long or not help"
            )
        self.solves.append(refined)
        return refined

    def _note_unbounded(self) -> None:
        reason = "expected utility is minus infinity: under this risk aversion, costs mount faster than lapses end them"
        if isinstance(self.barriers, Optimum):
            raise LimitError(f"whatever is reported, {reason}. Give a horizon, interest or more income.")
        if reason not in self.notes:
            self.notes.append(MinusInfinity(reason))

    def answer(self, positions: Positions) -> Answers:
        states = self.scenario.states
        reading, error = self._read(positions)
        if self.only_infinite and np.isfinite(reading.equivalent[positions.time < self.scenario.horizon]).any():
            raise LimitError(
                "this policy is worth minus infinity in some states and not in others, which the wealth grid "
                "cannot hold. Give it finite barriers."
            )
        if isinstance(self.barriers, Optimum):
            noise = np.minimum(error, self.goal)[:, None]
            cost = without_noise(reading.report_cost, noise, self.scenario.claims.unit)
            barriers = barriers_from(cost, states.barriers_if_free[positions.state])
        else:
            barriers = for_each_kind(self.barriers, positions, states)
        return Answers(barriers, reading.equivalent, error)

    def _read(self, positions: Positions) -> tuple[Reading, Floats]:
        """Each position from the first solve that serves it, or else from a new one. And the errors."""
        count = positions.state.size
        reading = Reading(np.empty(count), np.empty((count, len(self.scenario.states.kinds))))
        error = np.empty(count)
        served = np.zeros(count, bool)

        def fill(refined: Refined, here: Ints) -> None:
            found, found_error = refined.read(positions.take(here))
            reading.equivalent[here] = found.equivalent
            reading.report_cost[here] = found.report_cost
            error[here] = found_error

        for refined in self.solves:
            waiting = np.flatnonzero(~served)
            if not waiting.size:
                break
            here = waiting[refined.problem.covers(positions.take(waiting))]
            if here.size:
                fill(refined, here)
                # The estimate is local as well as global, so a position may need more than the probes did.
                served[here] = error[here] <= max(self.goal, _NEAR_ENOUGH * refined.error)
        for here in self._groups(positions, np.flatnonzero(~served)):
            problem = replace(self.solves[0].problem, asked=positions.take(here))
            fill(self._add(problem), here)
        return reading, error

    def _groups(self, positions: Positions, chosen: Ints) -> list[Ints]:
        """The chosen positions, in groups that are near enough in wealth to share a grid."""
        first = self.solves[0].problem
        if not chosen.size:
            return []
        if not first.on_grid:
            return [chosen]
        projected = first.reach(positions.take(chosen)).projected
        band = (projected - projected.min()) // (_SHARED_SPANS * first.window.span)
        return [chosen[band == each] for each in np.unique(band)]

    def policy(self) -> Policy:
        return Tabulated(self.barrier_table(), self.scenario)

    def barrier_table(self) -> BarrierTable:
        report_costs = self._tables.report_costs
        noise = min(self.solves[0].error, self.goal)
        for kind in self.solves[0].solution.decisions:
            costs = report_costs[kind]
            costs[is_noise(costs, noise, self.scenario.claims.unit)] = 0.0  # in place, since the table is large
        return BarrierTable(self.scenario.states, self._tables.costs.grid, report_costs)

    def costs(self, fine: bool = False) -> Interpolant:
        tables = self._tabulate(FOR_CERTIFICATES) if fine else self._tables
        return tables.costs

    @cached_property
    def _tables(self) -> SolvedTables:
        return self._tabulate(FOR_BARRIERS if isinstance(self.barriers, Optimum) else FOR_VALUES)

    def _tabulate(self, detail: Detail) -> SolvedTables:
        first = self.solves[0]
        return tabulate(first.solution, detail, first.problem.last_entry)

"""One solve at one resolution: march the traces back from the horizon, then read any state from them."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.model.policy import Barriers, StateBarriers
from bmsim.model.positions import Positions, premium_due
from bmsim.model.premiums import annuity
from bmsim.model.scenario import Scenario
from bmsim.progress import track
from bmsim.solver.backward.characteristics import Geometry, Legs, Lines, lay_out, split, trace_outlays
from bmsim.solver.backward.march import Reporting, follow, march
from bmsim.solver.claim_terms.equations import Equation

_BATCH = 20_000  # steps a kernel call: short enough for Ctrl-C, long enough to hide Python
_KEPT = 1_000_000  # a plan of no more steps keeps its legs, since a search solves on it many times


class Plan:
    """A time grid with its outlays. It does not depend on the policy or the utility."""

    def __init__(self, scenario: Scenario, geometry: Geometry, level: int) -> None:
        self.scenario, self.geometry, self.level = scenario, geometry, level
        self.grid = geometry.grid(level)
        self._legs: dict[tuple[int, int], Legs] = {}

    @cached_property
    def outlays(self) -> Floats:
        outlays = np.zeros((self.grid.nodes.size, self.geometry.state.size, 1))
        for nodes in self.geometry.batches(self.grid, 50 * _BATCH, self.level):
            trace_outlays(
                self.geometry.rules, self.grid, outlays, self.geometry.lines_to_nodes(self.grid, nodes, self.level)
            )
        return outlays

    def lay_out(self, lines: Lines) -> Legs:
        return lay_out(self.geometry.rules, self.grid, self.outlays, lines)

    def legs_to_nodes(self, nodes: Ints, keep: bool) -> Legs:
        key = int(nodes[0]), nodes.size
        legs = self._legs.get(key) or self.lay_out(self.geometry.lines_to_nodes(self.grid, nodes, self.level))
        if keep and self.geometry.size(self.level)[1] <= _KEPT:
            self._legs[key] = legs
        return legs

    def outlook(self, time: Floats, outlay: Floats) -> Floats:
        """Projected wealth less discounted wealth."""
        return self.scenario.income * annuity(self.scenario.force, time, self.scenario.horizon) - outlay

    def outlay(self, positions: Positions) -> Floats:
        batches = map(self.lay_out, split(self.grid, self.geometry.lines_to(positions), _BATCH))
        return np.concatenate([legs.outlay[legs.stop_step, 2] for legs in batches])

    def project(self, positions: Positions, outlay: Floats) -> Floats:
        """Wealth at the horizon, in money of time 0, if no more losses come."""
        wealth = positions.wealth * np.exp(-self.scenario.force * positions.time)
        return wealth - premium_due(self.scenario, positions) + self.outlook(positions.time, outlay)


class Reading(NamedTuple):
    equivalent: Floats
    excess: Floats  # of the break-even loss over the deductible


class Traces:
    """The solution under `barriers`, or under the optimal policy if that is None."""

    def __init__(self, plan: Plan, equation: Equation, barriers: Barriers | None, searching: bool = False) -> None:
        self.plan, self.equation, self.barriers = plan, equation, barriers
        self.batch = max(_BATCH * 25 // (24 + equation.levels.size), 1)
        self.values = np.empty((*plan.outlays.shape[:2], equation.levels.size))
        self.values[-1] = equation.terminal
        batches = plan.geometry.batches(plan.grid, self.batch, plan.level)
        for nodes in batches if searching else track(batches, "Solving", len(batches)):
            legs = plan.legs_to_nodes(nodes, keep=searching)
            march(plan.grid, int(nodes[0]), legs, self._reporting(legs), self.values, *equation.models)

    def follow(self, lines: Lines) -> Iterator[tuple[Floats, Floats, Floats]]:
        """The value, the excess and the outlay at the stops, a run of stops at a time."""
        for run in split(self.plan.grid, lines, self.batch):
            legs = self.plan.lay_out(run)
            values, excess = follow(legs, self._reporting(legs), self.values, *self.equation.models)
            yield values, excess, legs.outlay[legs.stop_step, 2]

    def read(self, positions: Positions) -> Reading:
        """States that differ only in wealth share a line."""
        places = np.c_[positions.state, positions.time, positions.clock]
        _, first, line = np.unique(places, axis=0, return_index=True, return_inverse=True)
        line = line.ravel()
        reading, done = Reading(np.empty(line.size), np.empty(line.size)), 0
        for values, excess, outlay in self.follow(self.plan.geometry.lines_to(positions.take(first))):
            here = np.flatnonzero((line >= done) & (line < done + outlay.size))
            stop = line[here] - done
            projected = self.plan.project(positions.take(here), outlay[stop])
            reading.equivalent[here], reading.excess[here] = self.equation.read(values, excess, stop, projected)
            done += outlay.size
        return reading

    def _reporting(self, legs: Legs) -> Reporting:
        claims = self.plan.scenario.claims
        if self.barriers is None:
            barrier = above = np.empty((legs.state.size, 3, 0))
        elif isinstance(self.barriers, StateBarriers):
            by_state = self.barriers.values, claims.size.survival(self.barriers.values)
            barrier, above = (np.repeat(values[legs.state], 3).reshape(-1, 3, 1) for values in by_state)
        else:
            barrier = self._ask(self.barriers, legs)
            above = claims.size.survival(barrier)
        return Reporting(claims.rate, barrier, above)

    def _ask(self, barriers: Barriers, legs: Legs) -> Floats:
        # Ask just inside each step, so that a barrier that jumps at a node is seen from the right side.
        inward = 1e-8 * (legs.time[:, 1:2] - legs.time)
        wealth = np.zeros((*legs.time.shape, 1))
        if barriers.uses_wealth:
            outlook = self.plan.outlook(legs.time, legs.outlay)
            wealth = (self.equation.levels - outlook[..., None]) / legs.discount[..., None]
        parts = (
            legs.state[:, None, None],
            (legs.time + inward)[..., None],
            (legs.clock + inward)[..., None],
            wealth,
        )
        positions = Positions(*(np.broadcast_to(part, wealth.shape).flatten() for part in parts))
        return barriers.at(positions).reshape(wealth.shape)

"""The mesh of one solve: a time grid, its schedule of lines, and the premiums ahead at every node.

It does not depend on the policy or the utility, so a search solves on one mesh many times.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.model.positions import Positions, premium_due
from bmsim.model.scenario import Scenario
from bmsim.solver.mesh.characteristics import Geometry
from bmsim.solver.mesh.lines import Lines, split
from bmsim.solver.mesh.schedule import batches_of_nodes, schedule
from bmsim.solver.mesh.steps import Steps, steps_along, target_traces
from bmsim.solver.mesh.timegrid import SAME_TIME

Closing = Callable[[Ints, Floats], Floats]  # by state and clock: a sum that is paid at the horizon, like a last premium

_BATCH = 20_000  # steps a kernel call: short enough for Ctrl-C, long enough to hide Python
_OVERHEAD = 24  # what a step costs before its first number, in numbers: so many more halve a batch
_MOST_KEPT = 1_000_000  # steps that are kept for another solve. They take some 250 MB


class Mesh:
    def __init__(
        self,
        scenario: Scenario,
        geometry: Geometry,
        fineness: int,
        width: int = 1,
        keep: bool = False,
        closing: Closing | None = None,
    ) -> None:
        """Batches are shorter where values are `width` wide. If `keep`, steps that fit are laid out only once."""
        self.scenario = scenario
        self.geometry = geometry
        self.fineness = fineness
        self.closing = closing
        self.grid = geometry.grid(fineness)
        self.target_trace = target_traces(geometry.rules, self.grid)

        numbers_a_step = width * self.target_trace.shape[1]
        self.batch_size = max(_BATCH * (_OVERHEAD + 1) // (_OVERHEAD + numbers_a_step), 1)
        self.batches = batches_of_nodes(geometry, self.grid, fineness, self.batch_size)

        # Laying out a batch also fills in its premiums ahead.
        self._ahead = np.zeros((geometry.length(self.grid), 1))
        self.by_node(self._ahead)[:, -1, 0] = self._at_horizon(geometry.row_state, geometry.settled_clock)
        self._batches_filled = 0

        self._keeps = keep and geometry.size(fineness).steps <= _MOST_KEPT
        self._kept_batches: dict[int, Steps] = {}
        self._kept_lines: dict[bytes, list[Steps]] = {}

    def _at_horizon(self, state: Ints, clock: Floats) -> Floats | float:
        """The premiums ahead."""
        if self.closing is None:
            return 0.0
        return math.exp(-self.scenario.force * self.geometry.horizon) * self.closing(state, clock)

    def _steps(self, lines: Lines, ahead: Floats, fill: bool) -> Steps:
        horizon = self.geometry.horizon
        records = lines.lines
        if self.closing and (last := np.flatnonzero(records["top"] >= horizon - SAME_TIME)).size:
            records["closing"][last] = self._at_horizon(records["state"][last], horizon - records["entry"][last])
        return steps_along(self.geometry.rules, self.grid, self.target_trace, ahead, lines, fill)

    def batch(self, number: int) -> Steps:
        """One batch of the schedule."""
        if number in self._kept_batches:
            return self._kept_batches[number]
        while self._batches_filled < number:  # it needs the premiums ahead of those before it
            self.batch(self._batches_filled)
        lines = schedule(self.geometry, self.grid, self.fineness, self.batches[number])
        steps = self._steps(lines, self._ahead, fill=True)
        self._batches_filled = max(self._batches_filled, number + 1)
        if self._keeps:
            self._kept_batches[number] = steps
        return steps

    @property
    def premiums_ahead(self) -> Floats:
        """Indexed like the traces."""
        if self._batches_filled < len(self.batches):
            self.batch(len(self.batches) - 1)
        return self._ahead

    def by_node(self, traces: Floats) -> Floats:
        """A view by (row, node, wealth), without the spare entries."""
        rows = self.geometry.rows
        return traces[:-rows].reshape(rows, self.grid.nodes.size, -1)

    def with_long_steps(self) -> "Mesh":
        """With the same nodes. Lines that take free steps take the longest that the equation allows."""
        other = copy.copy(self)
        other.grid = self.grid._replace(free_step=self.geometry.grid(0).free_step)
        return other

    def lay_out(self, lines: Lines) -> Iterator[Steps]:
        """Lines that are no part of the schedule, a run at a time."""
        for run in split(self.grid, lines, self.batch_size):
            yield self._steps(run, self.premiums_ahead, fill=False)

    def steps_to(self, positions: Positions) -> Iterable[Steps]:
        """Along the line of each position, down to it."""
        if not self._keeps:
            return self.lay_out(self.geometry.lines_to(self.grid, positions))
        key = positions.state.tobytes() + positions.time.tobytes() + positions.clock.tobytes()
        if key not in self._kept_lines:
            self._kept_lines[key] = list(self.lay_out(self.geometry.lines_to(self.grid, positions)))
        return self._kept_lines[key]

    def ahead_of(self, positions: Positions) -> Floats:
        """The premiums ahead."""
        return np.concatenate([steps.stops["premiums_ahead"] for steps in self.steps_to(positions)])

    def project(self, positions: Positions, premiums_ahead: Floats) -> Floats:
        """The *projected wealth*: wealth at the horizon, in money of time 0, if no more losses come."""
        wealth = positions.wealth * np.exp(-self.scenario.force * positions.time)
        return wealth - premium_due(self.scenario, positions) - premiums_ahead

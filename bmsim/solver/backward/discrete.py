"""One solve on one mesh: march the traces back from the horizon, then read any position from them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.model.policy import Barriers, StateBarriers
from bmsim.model.positions import Positions
from bmsim.progress import track
from bmsim.solver.backward.march import march
from bmsim.solver.hjb.equations import Equation
from bmsim.solver.hjb.reporting import Margins, Optimum, Reporting, reporting_by_state, reporting_by_step
from bmsim.solver.mesh.mesh import Mesh
from bmsim.solver.mesh.steps import EARLY, NOWHERE, Steps
from bmsim.solver.mesh.timegrid import interpolate_all


class Reading(NamedTuple):
    equivalent: Floats
    report_cost: Floats  # by (position, kind): the best barrier less the deductible. 0 where none is sought


class Stops(NamedTuple):
    values: Floats  # by (stop, wealth)
    report_cost: Floats  # by (decision, stop, wealth)
    premiums_ahead: Floats


@dataclass(frozen=True, eq=False)
class DiscreteSolution:
    mesh: Mesh
    equation: Equation
    barriers: Barriers | Optimum
    rate: float  # of all losses, before the rate factor
    traces: Floats  # by (index, wealth)

    @property
    def unbounded(self) -> bool:
        """Whether some value is minus infinity because the contract has no end."""
        return self.mesh.closing is not None and not np.isfinite(self.mesh.premiums_ahead).all()

    @cached_property
    def decisions(self) -> Ints:
        """The kinds whose best barrier is sought."""
        if not isinstance(self.barriers, Optimum):
            return np.empty(0, int)
        return np.flatnonzero(self.mesh.scenario.states.to_decide)

    def reporting(self, steps: Steps) -> Reporting:
        if self._reporting_by_state is not None:
            return self._reporting_by_state
        assert not isinstance(self.barriers, Optimum)
        return reporting_by_step(self.mesh.scenario.states, self.rate, self.barriers, steps, self.equation.wealth)

    @cached_property
    def _reporting_by_state(self) -> Reporting | None:
        """A short cut for the two classes that are known to allow it. Any other is asked at every step."""
        if isinstance(self.barriers, Optimum) or type(self.barriers) is StateBarriers:
            return reporting_by_state(self.mesh.scenario.states, self.rate, self.barriers)
        return None

    def march_along(
        self, steps: Steps, values: Floats, reporting: Reporting | None = None, record: bool = False
    ) -> Margins:
        """Write the values at the stops of these steps. The margins are empty unless they are to be `record`ed."""
        width = self.equation.wealth.size
        margins = Margins.empty(steps, width, record)
        slope = self.equation.make_slope(reporting or self.reporting(steps), self.traces, margins)
        march(slope, steps, values, np.empty((4, width)))
        return margins

    def follow(self, runs: Iterable[Steps]) -> Iterator[Stops]:
        """What is found at the stops of each run of steps."""
        for steps in runs:
            halts = steps.halts
            stops = steps.stops
            state = steps.state[halts]
            values = np.empty((halts.size, self.equation.wealth.size))
            self.march_along(steps, values)

            costs = np.empty((self.decisions.size, *values.shape))
            for cost, kind in zip(costs, self.decisions, strict=True):
                target = steps.target_trace[state, kind]
                moves = target != NOWHERE
                reported = values.copy()
                reported[moves] = interpolate_all(self.traces, target[moves], stops.compress(moves))
                surcharge = steps.surcharge[halts, EARLY, kind]
                deductible = steps.deductible[state, kind]
                self.equation.report_cost(values, reported, stops["discount"], surcharge, deductible, out=cost)
            yield Stops(values, costs, stops["premiums_ahead"])

    def read(self, positions: Positions) -> Reading:
        count = positions.state.size
        kinds = self.mesh.target_trace.shape[1]
        reading = Reading(np.empty(count), np.zeros((count, kinds)))
        on_each_line, line = self._lines_of(positions)
        lines_done = 0
        for values, costs, ahead in self.follow(self.mesh.steps_to(on_each_line)):
            here = np.flatnonzero((line >= lines_done) & (line < lines_done + ahead.size))
            stop = line[here] - lines_done
            projected = self.mesh.project(positions.take(here), ahead[stop])
            equivalent, cost = self.equation.read(values, costs, stop, projected)
            reading.equivalent[here] = equivalent
            reading.report_cost[here, self.decisions[:, None]] = cost
            lines_done += ahead.size
        return reading

    def _lines_of(self, positions: Positions) -> tuple[Positions, Ints]:
        """One position on each line, and the line of each position. Those that differ only in wealth share one."""
        if self.equation.wealth.size == 1:  # a line then costs less than finding its twins
            return positions, np.arange(positions.state.size)
        places = np.column_stack([positions.state, positions.time, positions.clock])
        _, first, line = np.unique(places, axis=0, return_index=True, return_inverse=True)
        return positions.take(first), line.ravel()


def solve_backward(
    mesh: Mesh, equation: Equation, barriers: Barriers | Optimum, shown: bool = False
) -> DiscreteSolution:
    """Fill the traces. Progress is `shown` if asked."""
    traces = np.empty((mesh.geometry.length(mesh.grid), equation.wealth.size))
    mesh.by_node(traces)[:, -1] = equation.terminal
    solution = DiscreteSolution(mesh, equation, barriers, mesh.scenario.claims.rate, traces)
    batches: Iterable[int] = range(len(mesh.batches))
    if shown:
        batches = track(batches, "Solving", len(mesh.batches))
    for number in batches:
        solution.march_along(mesh.batch(number), traces)
    return solution

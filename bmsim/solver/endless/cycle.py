"""One *cycle* of an endless contract: a year of a scale, or a stay in a class.

A *head* is a place where a cycle begins: a class at a renewal or, with a clock, a class that has just been entered.
Each cycle leads from one head to another, by a time-out or by a report that restarts the clock. So a driver's way
from head to head is a Markov chain.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.limits import MAX_HORIZON
from bmsim.model.scenario import Scenario
from bmsim.model.states import distinct
from bmsim.solver.chains import Chain
from bmsim.solver.endless.twins import Followed, all_of, without_twins
from bmsim.solver.forward.flow import Flow, Leaving, carry
from bmsim.solver.mesh.characteristics import Geometry, geometry_of
from bmsim.solver.mesh.lines import Lines
from bmsim.solver.mesh.mesh import Mesh
from bmsim.solver.mesh.schedule import schedule
from bmsim.solver.mesh.steps import MIDDLE, steps_along

_MOST_KNOTS = 64  # of premium curves that begin a piece. The error estimate sees the rest
_TWO_YEARS = 2.0  # the grid of a scale: the cycle, and then a year whose first node holds the costs at the next heads


def cycle_geometry(scenario: Scenario, step: float, settle: bool) -> Geometry:
    """Every cycle begins at time 0. A class that neither times out nor settles is followed until nothing counts."""
    nothing_counts = min(scenario.last_time, MAX_HORIZON) + scenario.start.clock
    geometry = geometry_of(scenario, _TWO_YEARS, step, settle=settle, settled_by=max(nothing_counts, step))
    if geometry.rules.renews:
        return geometry

    # Time and clock are the same here, so the kinks in time are those of the premium curves.
    longest_stay = float(geometry.span.max())
    knots = distinct(np.concatenate([curve.knots for curve in scenario.states.curves]))
    knots = np.sort(knots[knots < longest_stay][:_MOST_KNOTS])
    horizon = longest_stay + geometry.step  # so that no line reaches it
    return replace(geometry, horizon=horizon, ends=np.concatenate([[0.0], knots, [horizon]]))


class Heads(NamedTuple):
    """The heads of a cycle. On a scale there is one for each class. With a clock there is one for each row of traces,
    and a last one for the scenario's start, whose clock need not be 0."""

    state: Ints
    output: Ints  # the index to which the value at each head is written
    of_line: Ints  # the head whose cycle each line belongs to
    after_time_out: Ints  # the head that follows each line
    start: int


class Cycle(Mesh):
    """A mesh whose `steps` lead from every head to the next ones."""

    def __init__(self, scenario: Scenario, geometry: Geometry, fineness: int) -> None:
        super().__init__(scenario, geometry, fineness)
        self.yearly = geometry.rules.renews
        lines, self.heads = self._year() if self.yearly else self._stays()
        self.steps = steps_along(geometry.rules, self.grid, self.target_trace, self._ahead, lines, fill=self.yearly)
        self.top_discount = np.exp(-scenario.force * lines.lines["top"])
        self.head_of_step = np.repeat(self.heads.of_line, np.diff(self.steps.first_step))
        self._lines = lines

    @cached_property
    def for_the_optimum(self) -> Followed:
        """Any other policy may tell twins apart, and must follow all `steps`."""
        if not self.yearly:
            return all_of(self.steps)
        return without_twins(self.geometry.rules, self.grid, self._ahead, self._lines, self.steps)

    @property
    def premiums_ahead(self) -> Floats:
        """Only those of this cycle: all later ones are part of the cost at the next head."""
        return self._ahead

    @property
    def next_renewal(self) -> int:
        """On a scale: the first node of the second year."""
        return self.grid.nodes.size // 2

    def _year(self) -> tuple[Lines, Heads]:
        states = self.scenario.states
        first_year = np.arange(self.next_renewal)[::-1]
        lines = schedule(self.geometry, self.grid, self.fineness, first_year)
        state = lines.lines["state"]
        without_reports = states.first_of_class[:-1]
        heads = Heads(
            state=without_reports,
            output=without_reports * self.grid.nodes.size,
            of_line=states.class_of[state],
            after_time_out=states.class_of[states.rules.on_time_out[state]],
            start=states.class_index(self.scenario.start.class_),
        )
        return lines, heads

    def _stays(self) -> tuple[Lines, Heads]:
        """One line for each head, with one stop, at time 0."""
        geometry = self.geometry
        start = self.scenario.start
        start_state = self.scenario.states.class_index(start.class_)
        state = np.append(geometry.row_state, start_state)
        clock = np.append(geometry.settled_clock, min(start.clock, geometry.span[start_state]))
        lines = geometry.lines_through(self.grid, state, -clock, np.arange(state.size + 1), np.zeros(state.size))

        # A settled class has no time-out. Its cycle lasts for one step, and then begins again.
        settled = np.flatnonzero(geometry.settled_clock > 0)
        lines.lines["top"][settled] = geometry.step
        lines.lines["near"][settled] = np.searchsorted(self.grid.nodes, geometry.step, "right") - 1

        head = np.arange(state.size)
        after_time_out = geometry.next_row[state]
        return lines, Heads(state, output=head, of_line=head, after_time_out=after_time_out, start=state.size - 1)

    def carry(self, equation: Leaving, weights: Floats) -> Flow:
        """The forward equation through one cycle, from these weights at the heads."""
        mass = np.zeros((self.geometry.length(self.grid), 1))
        # On a scale, what is reported goes on within the cycle. With a clock it begins the next one.
        waiting = mass if self.yearly else np.zeros((weights.size, 1))
        waiting[self.heads.output, 0] = weights
        return carry(equation, self.steps, waiting, mass)

    @cached_property
    def chain(self) -> Chain:
        """The moves from head to head: first each line's time-out, and then each report that begins a new stay."""
        step, kind = self._restarts
        after_report = self.geometry.rules.reports.target[self.steps.state[step], kind]
        sources = np.concatenate([self.heads.of_line, self.head_of_step[step]])
        targets = np.concatenate([self.heads.after_time_out, after_report])
        return Chain(self.heads.state.size, sources, targets)

    @cached_property
    def _restarts(self) -> tuple[Ints, ...]:
        """The steps and kinds of the reports that begin a new stay."""
        return self.geometry.rules.reports.restarts_clock[self.steps.state].nonzero()

    def transitions(self, equation: Leaving, flow: Flow, discounted: bool) -> Floats:
        """The chances of the chain's moves, from the flow of a weight of 1 at every head."""
        step, kind = self._restarts
        by_time_out = flow.passed_on
        by_report = flow.integral(equation.reports)[step, kind] if step.size else np.empty(0)
        if discounted:
            by_time_out = by_time_out * self.top_discount
            by_report = by_report * self.steps.points["discount"][step, MIDDLE]
        return self.chain.chances(np.concatenate([by_time_out, by_report]))

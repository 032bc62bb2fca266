"""The paper's scheme, kept plain as a baseline: it approximates V = sup over b of lim v[n] by iterating over
the number n of jumps, inside a policy iteration whose barriers are whole wealth steps.

It is of first order. docs/methods.md lists the choices made where the paper is silent.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats
from bmsim.errors import InputError, LimitError
from bmsim.limits import check_memory, positive_number, whole_number
from bmsim.model.interpolant import Interpolant
from bmsim.model.policy import Barriers, Policy, Rule
from bmsim.model.positions import Positions
from bmsim.model.scenario import Scenario
from bmsim.progress import track
from bmsim.solver.guess import tabulate_guess
from bmsim.solver.paper.differences import Lattice, add_a_jump, improve
from bmsim.solver.paper.steps import default_wealth_range, default_wealth_step, longest_time_step, stable_time_step
from bmsim.solver.solution import Answers, Notes

_LARGEST = 1e150  # as in a scenario: the ratio of two such numbers is still finite
_ROUNDING = 1e-9  # in steps, years or money
_MOST_POLICIES = 30  # policy iteration usually ends within ten
_CONVERGED = 1e-9  # the relative change from one more jump at which the iteration ends
_NOT_CONVERGED = 1e-6  # and from which a user's limit on jumps draws a warning
_HIGHEST_BARRIER = 1000  # wealth steps. The work at each node grows with the barrier
_BYTES_A_NODE = 28  # a barrier, two values, and one of the last policy's
_BYTES_A_TAIL_NODE = 64.0  # the utility, the law, three rows of scratch, and temporaries


@dataclass(frozen=True, kw_only=True)
class PaperSteps:
    """Options of the paper's scheme. What is left out is chosen from the scenario, or run to convergence.

    Args:
        time_step: in years, for both time and clock. By default the longest stable one that divides a quarter year.
        wealth_step: in money. By default a twentieth of the mean loss. Barriers are multiples of it.
        jumps: the most losses and time-outs on a path that counts.
        policy_iterations: the most policies that are valued, each better than the last.
        wealth_range: the lowest and the highest wealth of the grid. By default five mean losses up from the start.

    Example:
        >>> import bmsim
        >>> steps = bmsim.PaperSteps(wealth_step=0.25)
        >>> bmsim.solve(bmsim.load("paper"), method="paper", steps=steps).barrier()
        0.25
    """

    time_step: float | None = None
    wealth_step: float | None = None
    jumps: int | None = None
    policy_iterations: int | None = None
    wealth_range: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for name in ("time_step", "wealth_step"):
            step = getattr(self, name)
            if step is not None and not 1 / _LARGEST <= positive_number(name, step) <= _LARGEST:
                raise InputError(f"{name} must be from {1 / _LARGEST:g} to {_LARGEST:g}, not {step!r}.")
        for name, least in (("jumps", 0), ("policy_iterations", 1)):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), least)
        ends = self.wealth_range
        if ends is not None and not (len(ends) == 2 and -_LARGEST < ends[0] < ends[1] < _LARGEST):
            raise InputError(
                f"wealth_range must be two finite numbers below 1e150 in size, the lower first, not {ends!r}."
            )


def _require_the_papers_model(scenario: Scenario) -> None:
    states = scenario.states
    if states.rules.renews or scenario.interest:
        raise InputError("the paper's scheme knows neither scales nor interest. Use the method auto.")
    if scenario.endless or states.lapse_force:
        raise InputError("the paper's scheme needs a finite horizon, and knows no lapses. Use the method auto.")
    if scenario.claims.kinds:
        raise InputError("the paper's scheme knows no kinds of claim (claims.kinds). Use the method auto.")
    if states.rates_vary:
        raise InputError(
            "the paper's scheme knows only one claim rate, and so neither claims.trend nor the risk of a class. "
            "Use the method auto."
        )


class Iterated(NamedTuple):
    """The value of one policy."""

    values: Floats
    jumps: int  # the most on a path that it counts
    change: float  # from the last of them, against the largest value


class PaperScheme:
    name = "paper"

    def __init__(self, scenario: Scenario, fixed: Policy | None, steps: PaperSteps, notes: Notes) -> None:
        """Values the `fixed` policy or, for None, finds the optimal one."""
        _require_the_papers_model(scenario)
        self.scenario = scenario
        self.fixed = fixed
        self.notes = notes
        self.converged = True
        self.given = None if fixed is None else fixed.bind(scenario)

        self.dx = steps.wealth_step or default_wealth_step(scenario)
        longest = longest_time_step(scenario, self.dx, steps.time_step)
        time_steps = max(math.ceil(scenario.horizon / longest - _ROUNDING), 1)
        self.dt = scenario.horizon / time_steps
        low, high = steps.wealth_range or default_wealth_range(scenario, self.given)
        self.steps = replace(steps, wealth_range=(low, high))

        span = self._clocks_that_matter()
        oldest_clock = scenario.horizon + scenario.start.clock + self.dt
        self.cut_short = span > oldest_clock
        span = np.minimum(span, oldest_clock)

        wealth_nodes = (high - low) / self.dx + 1
        nodes = scenario.states.size * (time_steps + 1.0) * (float(span.max()) / self.dt + 2) * wealth_nodes
        check_memory(_BYTES_A_NODE * nodes, "the paper's scheme", "Take longer steps.")
        self.last_clock = np.maximum(np.round(span / self.dt), 1).astype(int)
        self.wealth = low + self.dx * np.arange(max(math.ceil(wealth_nodes - _ROUNDING), 3))

        shape = (scenario.states.size, time_steps + 1, self.last_clock.max() + 1, self.wealth.size)
        self.barriers = np.zeros(shape, np.int32)  # in wealth steps
        if self.given is not None:
            self._fix_barriers(self.given)
        self.values = self._iterate_policies(self._lattice())

    def _clocks_that_matter(self) -> Floats:
        """By class: up to its time-out or, without one, up to where nothing depends on the clock any more."""
        states = self.scenario.states
        if self.given and self.given.uses_clock:
            return states.rules.after
        flat_from = [curve.flat_from for curve in states.curves]
        return np.where(states.rules.after < math.inf, states.rules.after, flat_from)

    def _fix_barriers(self, given: Barriers) -> None:
        at_one_time = self.barriers[:, 0].shape
        state, clock, node = np.indices(at_one_time).reshape(3, -1)
        highest = _HIGHEST_BARRIER * self.dx
        for time in range(self.barriers.shape[1]):
            positions = Positions(state, np.full(state.size, time * self.dt), clock * self.dt, self.wealth[node])
            found = given.at(positions, 0)
            if found.max() > highest:
                raise InputError(f"the paper's scheme takes barriers up to {highest:g}. Use the method auto.")
            self.barriers[:, time] = np.round(found / self.dx).reshape(at_one_time)

    def _lattice(self) -> Lattice:
        scenario = self.scenario
        states = scenario.states
        state, clock = np.indices(self.barriers[:, 0, :, 0].shape)
        premium = states.yearly_premium(state.ravel(), self.dt * clock.ravel()).reshape(state.shape)

        # The tail below the grid must hold any loss that is kept. No report can cost more than the deductible and
        # the widest gap in premiums up to the horizon.
        deductible = states.rules.reports.deductible[:, 0]
        dearest = 2 * deductible.max() + np.ptp(premium) * scenario.horizon
        tail = max(math.ceil(dearest / self.dx), self.barriers.max()) + 2
        check_memory(_BYTES_A_TAIL_NODE * tail, "the paper's scheme", "Take a longer wealth step.")
        utility = scenario.utility(self.wealth[0] + self.dx * np.arange(-tail, self.wealth.size + 1))
        if not (np.isfinite(utility).all() and utility[tail + 1] > utility[tail] and utility[-2] > utility[-3]):
            raise LimitError("the paper's scheme needs a utility that is finite and rises at both ends of its range.")

        return Lattice(
            rules=states.rules,
            last_clock=self.last_clock,
            deductible=deductible / self.dx,
            drift=(scenario.income - premium) * self.dt / self.dx,
            rate=scenario.claims.rate * self.dt,
            above=states.kinds[0].law.survival(self.dx * np.arange(tail + 1)),
            utility=utility,
        )

    def _iterate_policies(self, lattice: Lattice) -> Floats:
        scratch = np.empty((3, lattice.utility.size))
        for _ in track(range(self.steps.policy_iterations or _MOST_POLICIES), "Iterating policies"):
            iterated = self._iterate_jumps(lattice, scratch)
            still_improving = self.given is None and improve(lattice, self.barriers, iterated.values, scratch)
            if not still_improving:
                break
        if iterated.change > _NOT_CONVERGED:
            self._doubt(f"leave out every path with more than {iterated.jumps} jumps")
        elif still_improving:
            self._doubt("lag the policy")
        return iterated.values

    def _iterate_jumps(self, lattice: Lattice, scratch: Floats) -> Iterated:
        # Before the usual number of jumps, an iteration may add next to nothing without having converged.
        scenario = self.scenario
        usual_jumps = scenario.horizon * max(scenario.claims.rate, 1 / scenario.states.rules.after.min())
        values = np.zeros(self.barriers.shape)
        before = np.zeros(self.barriers.shape)
        for jumps in count():
            values, before = before, values
            values[:, -1] = lattice.utility[-self.wealth.size - 1 : -1]
            add_a_jump(lattice, self.barriers, before, values, scratch)
            largest = np.abs(values[:, 0]).max(initial=np.finfo(float).tiny)
            change = np.abs(values[:, 0] - before[:, 0]).max() / largest
            if jumps == self.steps.jumps or (change <= _CONVERGED and jumps > usual_jumps):
                break
        return Iterated(values, jumps, change)

    def _doubt(self, reason: str) -> None:
        self.converged = False
        self.notes.doubt(f"the paper's scheme has not converged: its values {reason}")

    def _read(self, positions: Positions) -> tuple[Floats, Floats]:
        """The barrier of the nearest node, and the certainty equivalent of the interpolated value."""
        from scipy.ndimage import map_coordinates  # slow to import, and every solve imports this module

        utility = self.scenario.utility
        low = self.wealth[0]
        clock = np.minimum(positions.clock / self.dt, self.last_clock[positions.state])
        place = [positions.state, positions.time / self.dt, clock, (positions.wealth - low) / self.dx]
        barrier = self.dx * map_coordinates(self.barriers, place, order=0, mode="nearest")
        value = map_coordinates(self.values, place, order=1, mode="nearest")

        # Only the scaled utility has an inverse.
        stretch = utility.scaled_marginal(low, low) / utility.marginal(low)
        scaled = utility.scaled(np.array(low), low) + stretch * (value - utility(low))
        return barrier, utility.equivalent(scaled, low)

    @cached_property
    def _coarser(self) -> "PaperScheme":
        wealth_step = 2 * self.dx
        time_step = min(2 * self.dt, stable_time_step(self.scenario, wealth_step))
        steps = replace(self.steps, time_step=time_step, wealth_step=wealth_step)
        return PaperScheme(self.scenario, self.fixed, steps, Notes())

    def answer(self, positions: Positions) -> Answers:
        low = self.wealth[0]
        high = self.wealth[-1]
        if not ((positions.wealth >= low - _ROUNDING) & (positions.wealth <= high + _ROUNDING)).all():
            raise InputError(f"the paper's scheme covers wealth from {low:g} to {high:g}. Widen its wealth range.")
        older_than_start = positions.clock > positions.time + self.scenario.start.clock + _ROUNDING
        if (self.cut_short[positions.state] & older_than_start).any():
            raise InputError("the paper's scheme covers clocks up to time + start.clock. Raise start.clock.")

        barrier, equivalent = self._read(positions)
        _, coarser = self._coarser._read(positions)
        error = np.abs(equivalent - coarser)  # at first order, the change is the error
        if self.fixed is None:  # its barrier is a whole number of steps
            error = np.maximum(error, self.dx)
        return Answers(barrier[:, None], equivalent, error)

    def costs(self, fine: bool = False) -> Interpolant:
        def equivalent(positions: Positions) -> Floats:
            """Beyond the wealth range, the cost at its edge."""
            wealth = positions.wealth.clip(self.wealth[0], self.wealth[-1])
            _, at_edge = self._read(positions._replace(wealth=wealth))
            return at_edge + positions.wealth - wealth

        return tabulate_guess(self.scenario, equivalent)

    def policy(self) -> Policy:
        def optimal(class_: np.ndarray, time: Floats, clock: Floats, wealth: Floats) -> Floats:
            """Beyond the wealth range, the barrier at its edge."""
            names, index = np.unique(class_, return_inverse=True)
            state = np.array([self.scenario.states.class_index(name) for name in names])[index]
            barrier, _ = self._read(Positions(state, time, clock, wealth))
            return barrier

        return Rule(optimal)

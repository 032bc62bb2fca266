"""One driver's *conduct* through one cycle of a contract with no end: a year of a scale, or a stay in a class.

First come the driver's barriers, solved for if the policy is only a name. The forward equation then says, for a start
at each head of the cycle, how long the driver spends where, what is reported there, and which head comes next.
Steady states and projections are both made of these.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.errors import InputError, LimitError
from bmsim.model.policy import Barriers, Policy
from bmsim.model.positions import Positions
from bmsim.model.scenario import Scenario, without_horizon
from bmsim.model.states import StateTable
from bmsim.solver.backward.pace import longest_step
from bmsim.solver.endless.cycle import Cycle, cycle_geometry
from bmsim.solver.endless.repeating import Repeating, repeats, solve_repeating
from bmsim.solver.forward.reports import Reported, reports_along
from bmsim.solver.hjb.equations import Reduced
from bmsim.solver.hjb.reporting import OPTIMUM
from bmsim.solver.mesh.steps import EARLY, LATE
from bmsim.solver.solve import Solver

# The error allowed in a driver's costs, against the largest. It is far below the tolerance of shares, because the
# efficiency without mixing divides it by a small step.
_PRECISION = 2e-8
_KEPT_CYCLES = 8  # more would spare laying some out again, but those of drivers with many losses are large


def require_repeating(scenario: Scenario, policy: Policy | str) -> None:
    """Refuse claim rates, or a policy, that do not repeat from cycle to cycle once the horizon is taken away."""
    if scenario.claims.trend:
        raise InputError(
            "claims.trend makes the claim rate depend on the date. A steady state or a projection needs every year to "
            "be alike, and holds drivers of all ages. Remove the trend, and give a `risk` to the classes of new "
            "drivers if they have more losses. `occupancy` follows one driver under a trend."
        )
    if scenario.portfolio and not scenario.portfolio.responding:
        return  # nobody follows the policy
    scenario = without_horizon(scenario)
    if isinstance(policy, Policy):
        barriers = policy.bind(scenario)
        if barriers.uses_time or barriers.uses_wealth:
            raise InputError(
                f"the policy {policy.name} depends on {'wealth' if barriers.uses_wealth else 'the date'}, so it never "
                "settles and there is no steady state. Give one that does not, or name it, as in `optimal`."
            )
    elif not repeats(scenario, OPTIMUM, on_grid=scenario.utility.constant_aversion is None):
        raise InputError(
            f"under this utility the policy {policy} changes with wealth or with the date, so it never settles and "
            "there is no steady state. Set utility.kind=linear, or give a fixed policy."
        )
    elif scenario.decay <= 0:
        raise InputError(
            f"without a horizon, the policy {policy} needs later years to count less. Set interest or lapse above 0."
        )


def own_barriers(scenario: Scenario, policy: Policy | str, rate: float) -> Barriers:
    """Of a driver who knows their own claim rate."""
    if isinstance(policy, str):
        scenario = scenario.replace({"claims.rate": rate})
        return Solver(scenario).solve(policy).policy.bind(scenario)
    if policy.uses_claim_rate:  # unchecked, since a fixed policy needs no interest or lapse to do without a horizon
        scenario = scenario.model_copy(update={"claims": scenario.claims.model_copy(update={"rate": rate})})
    return policy.bind(scenario)


class Cycles:
    """The cycles of one contract with no horizon, laid out as they are needed.

    Those of a scale leave its premiums out, so they serve every tariff group, and every scale that a design tries.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = without_horizon(scenario, premium_factor=0.0 if scenario.scale else 1.0)
        self.states = self.scenario.states
        # Cached methods would refer back to this object, and so keep its large arrays alive after its last use.
        self.laid_out = lru_cache(_KEPT_CYCLES)(partial(_lay_out, self.scenario))
        self.shared_reports = lru_cache(_KEPT_CYCLES)(_shared_reports)

    def __reduce__(self) -> tuple[type, tuple[Scenario]]:
        return Cycles, (self.scenario,)  # another process lays out its own


def _lay_out(scenario: Scenario, step: float, halvings: int, settle: bool) -> Cycle:
    return Cycle(scenario, cycle_geometry(scenario, step, settle), halvings)


def _shared_reports(key: "_Identical", cycle: Cycle) -> tuple[Barriers, Reported]:
    """Under a policy that looks at neither premiums nor claim rate, and so is the same for every driver."""
    barriers = key.policy.bind(cycle.scenario)
    return barriers, reports_along(cycle.scenario, barriers, cycle.steps)


@dataclass(frozen=True, eq=False)
class _Identical:
    """A policy as the key of a cache. A user's own class need not be hashable, so only the very same one is equal."""

    policy: Policy

    def __hash__(self) -> int:
        return id(self.policy)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identical) and other.policy is self.policy


@dataclass(frozen=True, eq=False)
class Conduct:
    """Of one driver, through one cycle. Whatever grows with the losses is that of a claim rate of 1."""

    cycle: Cycle
    rate: float  # the claim rate that moves the driver
    step_halvings: int
    due: Floats  # the driver's premium at a renewal, by class
    barriers: Barriers
    reported: Reported
    time_spent: Floats  # by (step, stage), after a start at the head from which that step is reached
    chances: Floats  # of the moves of `cycle.chain`. What they leave over is the chance of a lapse
    costs: Floats | None  # to come, at each head, if the policy is the optimum: a good guess for a similar driver

    @property
    def states(self) -> StateTable:
        return self.cycle.scenario.states

    @cached_property
    def losses_met(self) -> Floats:
        """The losses expected, by (step, stage)."""
        return self.time_spent * self.states.rules.risk[self.cycle.steps.state, None]

    @property
    def losses_by_step(self) -> Floats:
        return np.einsum("ij->i", self.losses_met)  # several times quicker than `sum` along so short an axis

    def over_losses(self, of_a_loss: Floats) -> Floats:
        """The sum over each step's losses of something that is given by (step, stage, kind)."""
        kinds = of_a_loss.shape[2]
        over_kinds = of_a_loss.reshape(self.losses_met.size, kinds) @ np.ones(kinds)  # far quicker than `sum`
        return np.einsum("ij,ij->i", self.losses_met, over_kinds.reshape(self.losses_met.shape))

    def by_class(self, of_a_step: Floats) -> Floats:
        """The sum over the steps of each class."""
        return np.bincount(self._class_of_step, of_a_step, self.due.size)

    @cached_property
    def _class_of_step(self) -> Ints:
        return self.states.class_of[self.cycle.steps.state]


class Drivers:
    """Drivers who share a contract with no horizon and a policy, but not their claim rate.

    The `cycles` are those of this contract, or of one that differs only in its premiums.
    """

    def __init__(self, scenario: Scenario, policy: Policy | str, cycles: Cycles) -> None:
        self.scenario = scenario
        self.policy = policy
        # Classes with a clock have their premiums in the cycle, so a tariff group needs cycles of its own.
        self.cycles = cycles if scenario.classes is cycles.scenario.classes else Cycles(scenario)
        self.due = np.zeros(len(cycles.states.names))
        if scenario.scale:
            self.due[:] = [scenario.scale.base_premium * c.relativity for c in scenario.scale.classes]
        if isinstance(policy, str):
            self.aversion = scenario.utility.constant_aversion or 0.0
            self._settles = True
        else:
            self.aversion = 0.0  # it shapes only the barriers, which are given
            self._settles = bool(scenario.scale) or not policy.bind(scenario).uses_clock

    def conduct(self, rate: float, step_halvings: int, guess: Floats | None = None, miss_left: float = 0.0) -> Conduct:
        """Of the driver with this claim rate.

        A `guess` is the `costs` of a similar driver. Its miss need only shrink to the share `miss_left`.
        """
        cycle = self.cycles.laid_out(self._longest_step(rate), step_halvings, self._settles)
        costs = None
        barriers: Barriers
        if self.policy == "optimal":
            optimum = self._optimum(cycle, rate, guess, miss_left)
            costs = optimum.costs
            barriers = _OptimumOnScale(optimum)
            reported = optimum.reported()
        elif isinstance(self.policy, Policy) and not (self.policy.uses_premiums or self.policy.uses_claim_rate):
            barriers, reported = self.cycles.shared_reports(_Identical(self.policy), cycle)
        else:
            barriers = own_barriers(self.scenario, self.policy, rate)
            reported = reports_along(self.scenario, barriers, cycle.steps)

        leaving = reported.leaving(self.cycles.states, rate, cycle.steps)
        flow = cycle.carry(leaving, np.ones(cycle.heads.state.size))
        chances = cycle.transitions(leaving, flow, discounted=False)
        return Conduct(cycle, rate, step_halvings, self.due, barriers, reported, flow.weights[..., 0], chances, costs)

    def _longest_step(self, rate: float) -> float:
        """A power of 2, so that drivers share it. Under risk aversion, premiums at stake quicken the equation."""
        at_stake = self.due.max()  # a lapse saves the whole premium
        if not self.cycles.states.lapse_force:
            at_stake -= self.due.min()
        most_losses = rate * self.cycles.states.highest_rate_factor
        step = longest_step(self.cycles.scenario, most_losses + self.aversion * at_stake, self.aversion)
        return 2.0 ** math.floor(math.log2(step))

    def _optimum(self, cycle: Cycle, rate: float, guess: Floats | None, miss_left: float) -> Repeating:
        equation = Reduced(cycle.scenario, self.aversion)
        due = self.due if cycle.yearly else 0.0
        optimum = solve_repeating(cycle, equation, OPTIMUM, rate, guess, _PRECISION, due, miss_left)
        if optimum.unbounded:
            raise LimitError("for some drivers every policy is worth minus infinity. Lower the risk aversion.")
        return optimum


def steps_by_state(cycle: Cycle) -> Ints:
    """On a scale every state's year is cut into the same equal steps. Their numbers, by (state, place in the year)."""
    steps = cycle.steps
    clocks = steps.points["clock"]
    lasting = np.flatnonzero(clocks[:, LATE] > clocks[:, EARLY])
    in_order = lasting[np.lexsort((clocks[lasting, EARLY], steps.state[lasting]))]
    return in_order.reshape(cycle.scenario.states.size, -1)


@dataclass(frozen=True, eq=False)
class _OptimumOnScale:
    """The barriers of one driver's optimum, read from the cycle on which it was solved."""

    optimum: Repeating
    uses_time = False
    uses_clock = True
    uses_wealth = False

    @cached_property
    def _steps(self) -> Ints:
        return steps_by_state(self.optimum.mesh)

    def at(self, positions: Positions, kind: Ints | int) -> Floats:
        steps_a_year = self._steps.shape[1]
        steps_passed = positions.clock * steps_a_year
        place = np.minimum(steps_passed.astype(int), steps_a_year - 1)
        within = (steps_passed - place)[:, None]
        by_kind = self.optimum.barrier_within(self._steps[positions.state, place], within)[:, 0]
        return by_kind[np.arange(place.size), kind]

"""The steady state of one driver. With P the chances from each head of a cycle to the next, in which a
driver who lapses is replaced by one at the start, the rates m at which heads are entered solve

    m = m P.

All yearly means follow from m and the forward equation through one cycle.
"""

import math
from functools import lru_cache

import numpy as np

from bmsim.arrays import Bools, Floats, Ints
from bmsim.compiled import kernel
from bmsim.errors import InputError, LimitError
from bmsim.model.policy import Barriers, Lookahead, Policy
from bmsim.model.portfolio import Sums, without_mean
from bmsim.model.scenario import Scenario, without_horizon
from bmsim.solver.backward.problem import longest_step
from bmsim.solver.endless.cycle import Cycle, cycle_geometry
from bmsim.solver.endless.repeating import repeats, solve_repeating
from bmsim.solver.forward.reports import Reported, reports_along, reports_under
from bmsim.solver.hjb.equations import Reduced
from bmsim.solver.hjb.reporting import OPTIMUM
from bmsim.solver.mesh.steps import STAGE_POINTS
from bmsim.solver.solve import Solver

_PRECISION = 2e-8  # the error allowed in a driver's costs, against the largest
_KEPT = 8  # cycles: those of drivers with many losses are large


def require_steady_policy(scenario: Scenario, policy: Policy | str) -> None:
    """`scenario` has no horizon."""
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


class Cycles:
    """The cycles of one contract with no horizon, laid out as they are needed.

    Those of a scale leave its premiums out, so they serve every tariff group, and every scale that a design tries.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = without_horizon(scenario, premium_factor=0.0) if scenario.scale else scenario
        self.states = self.scenario.states
        self.laid_out, self.reports = lru_cache(_KEPT)(self._lay_out), lru_cache(_KEPT)(self._reports)

    def __reduce__(self) -> tuple[type, tuple[Scenario]]:
        return Cycles, (self.scenario,)  # another process lays out its own

    def _lay_out(self, step: float, halvings: int, settle: bool) -> tuple[Cycle, Floats]:
        """With the premium rate by (step, stage)."""
        cycle = Cycle(self.scenario, cycle_geometry(self.scenario, step, settle), halvings)
        clocks = cycle.steps.points["clock"][:, STAGE_POINTS]
        return cycle, self.states.yearly_premium(np.repeat(cycle.steps.state, 4), clocks.ravel()).reshape(clocks.shape)

    def _reports(self, policy: Policy, cycle: Cycle) -> Reported:
        """Under a policy that does not look at premiums."""
        return reports_along(self.scenario, policy.bind(self.scenario), cycle.steps)


class Drivers:
    """Drivers who share a contract with no horizon and a policy, but not their claim rate.

    The `cycles` are those of this contract, or of one that differs only in its premiums.
    """

    def __init__(self, scenario: Scenario, policy: Policy | str, cycles: Cycles) -> None:
        self.scenario, self.policy = scenario, policy
        self.cycles = cycles if scenario.classes is cycles.scenario.classes else Cycles(scenario)
        self.aversion = (scenario.utility.constant_aversion or 0.0) if isinstance(policy, str) else 0.0
        self.due = np.zeros(len(cycles.states.names))  # at a renewal, by class
        if scenario.scale:
            self.due[:] = [scenario.scale.base_premium * c.relativity for c in scenario.scale.classes]
        self._settles = isinstance(policy, str) or not policy.bind(self.cycles.scenario).uses_clock

    def steady_state(self, rate: float, halvings: int, guess: Floats | None) -> tuple[Sums, Floats | None]:
        """With the losses of a claim rate of 1, after so many halvings of the time step.

        An optimal driver's costs to come are also returned. They are a good `guess` for a similar driver.
        """
        cycle, premium = self.cycles.laid_out(self._longest_step(rate), halvings, self._settles)
        states, steps, start = self.cycles.states, cycle.steps, cycle.heads.start
        reported, costs = self._reports(cycle, rate, guess)
        leaving = reported.leaving(states, rate, steps)
        flow = cycle.carry(leaving, np.ones(cycle.heads.state.size))
        chances = cycle.transitions(leaving, flow, discounted=False)
        if self.scenario.lapse:
            entering = cycle.chain.visits(chances, start).clip(min=0)
        else:
            entering = cycle.chain.steady_state(chances, start, cycle.yearly)
        present = entering[cycle.head_of_step, None] * flow.weights[..., 0]
        sums = np.zeros((len(Sums._fields), self.due.size))
        _tally(present, states.class_of[steps.state], reported, without_mean(states.kinds), premium, self.due, sums)
        return Sums(*sums / sums[0].sum()), costs

    def _longest_step(self, rate: float) -> float:
        """A power of 2, so that drivers share it. Under risk aversion, premiums at stake quicken the equation."""
        at_stake = self.due.max() - (0 if self.scenario.lapse else self.due.min())
        step = longest_step(self.cycles.scenario, rate + self.aversion * at_stake, self.aversion)
        return 2.0 ** math.floor(math.log2(step))

    def _reports(self, cycle: Cycle, rate: float, guess: Floats | None) -> tuple[Reported, Floats | None]:
        if isinstance(self.policy, Policy) and not isinstance(self.policy, Lookahead):
            return self.cycles.reports(self.policy, cycle), None
        if self.policy != "optimal":
            return reports_along(self.scenario, own_barriers(self.scenario, self.policy, rate), cycle.steps), None
        equation, due = Reduced(cycle.scenario, self.aversion), self.due if cycle.yearly else 0.0
        optimum = solve_repeating(cycle, equation, OPTIMUM, rate, guess, _PRECISION, due)
        if optimum.unbounded:
            raise LimitError("for some drivers every policy is worth minus infinity. Lower the risk aversion.")
        return reports_under(self.cycles.states, optimum.barrier_within, cycle.steps), optimum.costs


@kernel
def _tally(
    present: Floats, class_: Ints, reported: Reported, no_mean: Bools, premium: Floats, due: Floats, sums: Floats
) -> None:
    """Add to the rows of `Sums`. `present` is the time that a driver spends at each step and stage."""
    for step, c in enumerate(class_):
        for stage in range(4):
            reports, paid, boundless, yearly = 0.0, 0.0, 0.0, due[c] + premium[step, stage]
            for kind in range(no_mean.size):
                reports += reported.chance[step, stage, kind]
                boundless += reported.chance[step, stage, kind] * no_mean[kind]
                paid += reported.amount[step, stage, kind] - reported.own_share[step, stage, kind]
            for row, value in enumerate((1.0, 1.0, reports, paid, boundless, yearly, yearly**2)):
                sums[row, c] += present[step, stage] * value


def own_barriers(scenario: Scenario, policy: Policy | str, rate: float) -> Barriers:
    """Of a driver who knows their own claim rate."""
    if isinstance(policy, str):
        scenario = scenario.replace({"claims.rate": rate})
        policy = Solver(scenario).solve(policy).policy
    return policy.bind(scenario)

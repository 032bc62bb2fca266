"""The model in plain code, to be read beside the equations of docs/equations.md.

It has three parts: the rules of a contract, an event loop that follows one policyholder, and a backward recursion
for the optimal value. It reads a `Scenario` such as a file can hold, and shares nothing with the solvers, the
simulator or their table of states, which are tested against it. Try `python -m studies.plain paper`.
"""

import math
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.integrate import quad

from bmsim import Scenario, load
from bmsim.model.claims import Kind


class State(NamedTuple):
    name: str  # of the class
    clock: float = 0.0  # years since the last report or move; on a scale, since the last renewal
    reported: int = 0  # this year's points, on a scale


class Loss(NamedTuple):
    time: float
    kind: Kind
    size: float
    mark: float = 0.0  # the loss happens only if the risk times the trend is then above this


# 1. The rules


class Contract:
    """Classes with a clock, or a scale with yearly renewals."""

    def __init__(self, scenario: Scenario) -> None:
        self.scale = scenario.scale
        self.classes = {c.name: c for c in scenario.classes or scenario.scale.classes}

    def deductible(self, state: State, kind: Kind) -> float:
        own = self.classes[state.name].deductible if kind.deductible is None else kind.deductible
        return self.scale.deductible if own is None else own

    def after_report(self, state: State, kind: Kind) -> State:
        if self.scale:  # the last entry of `next` stands for that many points or more
            return state._replace(reported=min(state.reported + kind.points, len(self.classes[state.name].next) - 1))
        for _ in range(kind.points):
            state = State(self.classes[state.name].on_report, clock=0.0)
        return state

    def time_out(self, state: State) -> tuple[float, State]:
        """The clock at which the state ends by itself, and the state that follows."""
        own = self.classes[state.name]
        if self.scale:
            return 1.0, State(own.next[state.reported])
        return (own.claim_free.after, State(own.claim_free.to)) if own.claim_free else (math.inf, state)

    def premium_points(self, state: State) -> tuple[tuple[float, float], ...]:
        """The (clock, rate) corners of the premium that is paid continuously."""
        premium = 0.0 if self.scale else self.classes[state.name].premium
        return premium if isinstance(premium, tuple) else ((0.0, float(premium)),)

    def premium_rate(self, state: State) -> float:
        return np.interp(state.clock, *zip(*self.premium_points(state), strict=True))

    def risk(self, state: State) -> float:
        """The factor on the claim rate in this state."""
        return self.classes[state.name].risk

    def renewal_premium(self, state: State) -> float:
        """What is paid at once, on entering the state."""
        return self.scale.base_premium * self.classes[state.name].relativity if self.scale else 0.0


def discount(scenario: Scenario, time: float) -> float:
    """What money of that time is worth at time 0. All wealth and costs below are in money of time 0."""
    return (1 + scenario.interest) ** -time


def trend(scenario: Scenario, time: float) -> float:
    """The factor on the claim rate at that time."""
    times, factors = zip(*scenario.claims.trend or [(0.0, 1.0)], strict=True)
    return np.interp(time, times, factors)


def net_premium(scenario: Scenario, premium_rate: np.ndarray | float, time: float) -> np.ndarray | float:
    """The rate at which wealth falls between events."""
    return discount(scenario, time) * (premium_rate - scenario.income)


# 2. One policyholder, from event to event


def draw(scenario: Scenario, rng: np.random.Generator) -> tuple[list[Loss], float]:
    """A policyholder's candidate losses, and the time at which the contract ends: at a lapse, or at the horizon.

    The claim rate may depend on the class, which is not yet known. So candidates come at the highest rate, and
    `follow` takes each with the chance of the rate that then holds.
    """
    lapse = rng.exponential(1 / scenario.lapse_force) if scenario.lapse else math.inf
    end = min(np.ceil(lapse) if scenario.scale else lapse, scenario.last_time)  # a scale is left at a renewal
    highest_risk = max(c.risk for c in Contract(scenario).classes.values())
    highest = highest_risk * max((factor for _, factor in scenario.claims.trend or ()), default=1.0)
    losses = [
        Loss(rng.uniform(0, end), kind, kind.law.quantile(rng.random(1))[0], mark=rng.uniform(0, highest))
        for kind in scenario.claims.by_kind
        for _ in range(rng.poisson(scenario.claims.rate * highest * kind.share * end))
    ]
    return sorted(losses, key=lambda loss: loss.time), end


def follow(
    scenario: Scenario, barrier: Callable[[float, State, float, Kind], float], losses: list[Loss], end: float
) -> Iterator[tuple[float, State, float]]:
    """The time, state and wealth after each event. The policy is `barrier(time, state, wealth, kind)`."""
    contract = Contract(scenario)
    waiting = list(losses)
    time = 0.0
    state = State(scenario.start.class_, scenario.start.clock)
    entered = -state.clock  # the time at which the clock was 0
    wealth = scenario.start.wealth - contract.renewal_premium(state)

    def outgo(time: float) -> float:
        return net_premium(scenario, contract.premium_rate(state._replace(clock=time - entered)), time)

    while time < end:
        stay, successor = contract.time_out(state)
        next_event = min(end, entered + stay, waiting[0].time if waiting else math.inf)
        corners = [entered + clock for clock, _ in contract.premium_points(state)]
        wealth -= quad(outgo, time, next_event, points=corners)[0]
        time = next_event
        state = state._replace(clock=time - entered)

        if time == end:
            pass  # no premium falls due on the last day
        elif time == entered + stay:
            state = successor
            wealth -= discount(scenario, time) * contract.renewal_premium(state)
        else:
            _, kind, size, mark = waiting.pop(0)
            if mark >= contract.risk(state) * trend(scenario, time):
                continue  # only a candidate
            if kind.must_report or size > barrier(time, state, wealth, kind):
                size = min(size, contract.deductible(state, kind))
                state = contract.after_report(state, kind)
            wealth -= discount(scenario, time) * size

        if state.clock == 0:
            entered = time
        yield time, state, wealth


# 3. The optimal value, backwards from the horizon
#
# Under linear and exponential utility the value is u(wealth - C), for a cost C(time, state) that solves
#
#     -(d/dt + d/ds) C = net premium + sum over kinds of rate * E[pain(cost of a loss)] + lapse rate * pain(-C)
#
# where a kind's rate is claims.rate, times its share, the risk of the class, and the trend.


def pain(cost: np.ndarray, aversion: float) -> np.ndarray:
    """The utility that a cost takes away, in units of marginal utility: (exp(g cost) - 1) / g."""
    return np.expm1(aversion * cost) / aversion if aversion else cost


def sure_cost(pain: np.ndarray, aversion: float) -> np.ndarray:
    """The inverse of `pain`."""
    return np.log1p(aversion * pain) / aversion if aversion else pain


class ClaimTerm:
    """One kind's term of the equation, in every state of a grid."""

    def __init__(self, scenario: Scenario, kind: Kind, index: dict[State, int]) -> None:
        contract = Contract(scenario)
        self.rate = scenario.claims.rate * kind.share * np.array([contract.risk(state) for state in index])
        self.must_report = kind.must_report
        self.aversion = scenario.utility.constant_aversion
        self.deductible = np.array([contract.deductible(state, kind) for state in index])
        self.target = np.array([index[contract.after_report(state, kind)] for state in index])
        sizes = kind.law.unit * np.geomspace(1e-4, 1e4, 2000)
        self.sizes = np.union1d([0.0, *sizes], [] if kind.law.atoms is None else kind.law.atoms)
        self.survival = kind.law.survival((self.sizes[:-1] + self.sizes[1:]) / 2)

    def capped_pain(self, cap: np.ndarray, v: float) -> np.ndarray:
        """E[pain(v min(Y, cap))], which is the integral of P(Y > y) d pain(v y) from 0 to the cap."""
        sizes = self.sizes[: np.searchsorted(self.sizes, cap.max()) + 1]
        pieces = self.survival[: sizes.size - 1] * np.diff(pain(v * sizes, self.aversion))
        return np.interp(cap, sizes, np.append(0.0, pieces.cumsum()))

    def __call__(self, cost: np.ndarray, v: float) -> np.ndarray:
        """The rate of losses, times the expected pain of one that is handled in the best way. `v` is the discount."""
        report_cost = cost[self.target] - cost
        # A loss costs v Y if it is kept, and v min(Y, deductible) + report_cost if not. The two meet at the barrier,
        # so the cheaper is v min(Y, barrier). But where a report is a gain, or a duty, every loss is reported.
        barrier = self.deductible + report_cost / v
        report_all = self.must_report | (report_cost < 0)
        cap = np.where(report_all, self.deductible, barrier)
        added = np.where(report_all, report_cost, 0.0)
        return self.rate * (np.exp(self.aversion * added) * self.capped_pain(cap, v) + pain(added, self.aversion))


def grid(scenario: Scenario, steps: int) -> list[State]:
    """The states at which C is kept. A scale needs no clock, since its renewals fall on whole years."""
    if scenario.scale:
        return [State(c.name, reported=n) for c in scenario.scale.classes for n in range(len(c.next))]
    contract = Contract(scenario)
    oldest = scenario.start.clock + scenario.last_time
    last = {name: min(contract.time_out(State(name))[0], oldest) for name in contract.classes}
    return [State(name, tick / steps) for name in last for tick in range(math.ceil(last[name] * steps) + 1)]


def optimal_cost(scenario: Scenario, steps: int) -> float:
    """C at the start, by Euler's method with so many steps a year."""
    contract = Contract(scenario)
    aversion = scenario.utility.constant_aversion
    states = grid(scenario, steps)
    index = {state: i for i, state in enumerate(states)}
    claim_terms = [ClaimTerm(scenario, kind, index) for kind in scenario.claims.by_kind]
    premium_rate = np.array([contract.premium_rate(state) for state in states])
    renewal_premium = np.array([contract.renewal_premium(state) for state in states])
    successor = np.array([index[contract.time_out(state)[1]] for state in states])
    older = np.array([index.get(s._replace(clock=round(s.clock * steps + 1) / steps), index[s]) for s in states])
    # A time-out that falls between two clocks of the grid is shared between them.
    timed_out = np.array([1 - (contract.time_out(s)[0] - s.clock) * steps for s in states]).clip(0, 1)

    cost = np.zeros(len(states))  # at the horizon nothing is left to pay
    for tick in reversed(range(math.ceil(scenario.last_time * steps))):
        earlier = tick / steps
        time = min((tick + 1) / steps, scenario.last_time)
        slope = net_premium(scenario, premium_rate, time)
        slope += trend(scenario, time) * sum(term(cost, discount(scenario, time)) for term in claim_terms)
        if not scenario.scale:
            slope += scenario.lapse_force * pain(-cost, aversion)
        cost = cost + (time - earlier) * slope

        if not scenario.scale:  # the clock runs with the time, until it meets the boundary
            cost = cost[older]
            cost += timed_out * (cost[successor] - cost)
        elif tick % steps == 0 and tick > 0:  # a renewal: those who do not lapse move, and pay their new premium
            renewed = (cost + discount(scenario, earlier) * renewal_premium)[successor]
            cost = sure_cost((1 - scenario.lapse) * pain(renewed, aversion), aversion)

    start = [i for i, state in enumerate(states) if state.name == scenario.start.class_ and not state.reported]
    return np.interp(scenario.start.clock, [states[i].clock for i in start], (cost + renewal_premium)[start])


def solve(scenario: Scenario, steps: int = 32) -> float:
    """The optimal certainty equivalent at the start. Its error falls as the square of `steps`, which are a year's."""
    aversion = scenario.utility.constant_aversion
    if aversion is None or (aversion and scenario.endless):
        raise ValueError("the plain recursion takes linear utility, or exponential utility with a finite horizon.")
    # Euler's error is in proportion to the step, so it cancels between two solves (Richardson's extrapolation).
    return float(scenario.start.wealth - (2 * optimal_cost(scenario, 2 * steps) - optimal_cost(scenario, steps)))


if __name__ == "__main__":
    print(solve(load(sys.argv[1])))

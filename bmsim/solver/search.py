"""The best constant barrier, and the best barrier for each class, from the scenario's start.

Raising a barrier past the loss size y changes the value by phi(y) dF(y), where phi is the gain from
keeping that loss and is nearly a straight line. Two nearby solves give two points of the line, and its root
is the next barrier. Measuring against F rather than y makes this work for atoms as for densities.
"""

import math

import numpy as np

from bmsim.arrays import Floats
from bmsim.errors import LimitError
from bmsim.model.losses import LossLaw
from bmsim.model.policy import Constant, PerClass, StateBarriers
from bmsim.model.positions import Positions, locate_one
from bmsim.model.scenario import Scenario
from bmsim.progress import track
from bmsim.solver.backward.problem import MAX_WORK, Problem
from bmsim.solver.backward.refinement import Refined, refine
from bmsim.solver.backward.traces import Traces
from bmsim.solver.reach import within_reach

_MOST_ROUNDS = 40


class Search:
    """Compares policies on one fixed grid, whose error then cancels between them."""

    def __init__(self, scenario: Scenario, aversion: float | None, tolerance: float) -> None:
        self.whole, self.scenario = scenario, within_reach(scenario)
        self.states, self.law, self.start = self.scenario.states, scenario.claims.size, locate_one(self.scenario)
        self.aversion, self.tolerance, self.goal = aversion, tolerance, tolerance * self.law.unit
        self.deductible = self.states.rules.deductible[self.states.first_of_class[:-1]]

        refined = self._optimum(self.scenario)
        problem, self.guess = refined.problem, _early_barriers(refined)
        spread = refined.traces.read(problem.probes).excess.max()
        self.highest = float(max(spread + self.deductible.max(), self.guess.max(), self.deductible.max()))
        # The error estimate is that of the coarser solve, so that one will do.
        levels = refined.levels._replace(time=refined.levels.time - 1)
        self.plan, self.equation = problem.plan(levels.time), problem.equation(levels)
        self.work = problem.size(levels)[0]
        self.noise = 1e-14 * (abs(self.value(self.guess)) + float(self.plan.outlays.max()) + self.law.unit)
        self.settled = True

    def _optimum(self, scenario: Scenario) -> Refined:
        """A rough solve of the optimal policy, whose barriers show where to look."""
        return refine(Problem(scenario, None, self.aversion, locate_one(scenario), 10 * self.tolerance), patience=0.1)

    def value(self, by_class: Floats) -> float:
        barriers = StateBarriers(np.broadcast_to(by_class, self.guess.shape)[self.states.class_of])
        value = float(Traces(self.plan, self.equation, barriers, searching=True).read(self.start).equivalent[0])
        return value if math.isfinite(value) else -math.inf

    def best_constant(self) -> Constant:
        # The value may have several peaks, so scan first.
        atoms = self.law.atoms if self.law.atoms is not None and self.law.atoms.size <= 30 else np.empty(0)
        scan = np.unique(np.r_[self.highest * np.linspace(0, 1, 13) ** 2, np.unique(self.deductible)[:10], atoms])
        values = [self.value(barrier) for barrier in track(scan, "Scanning barriers", scan.size)]
        start = scan[[np.argmax(values)]]
        return Constant(float(self._climb(start, self.deductible.max(keepdims=True))[0]))

    def best_per_class(self) -> PerClass:
        """A class that has no bearing on the value keeps the optimal policy's barrier early in its stay."""
        classes = self.guess.size
        if self.work * 10 * classes > 2 * MAX_WORK:
            raise LimitError(
                f"best-per-class would solve this contract some {10 * classes:,} times, which passes the "
                "limit on work. Name the policies that you want, and leave this one out."
            )
        best = self._climb(self.guess, self.deductible)
        constant = np.full(best.size, self.best_constant().barrier)
        if self.value(constant) > self.value(best) + self.noise:
            best = self._climb(constant, self.deductible)
        others = self.guess if self.whole is self.scenario else _early_barriers(self._optimum(self.whole))
        barriers = dict(zip(self.whole.states.names, _rounded(others).tolist(), strict=True))
        return PerClass(barriers | dict(zip(self.states.names, best.tolist(), strict=True)))

    def confirmed_by(self, policy: Constant | PerClass, solved: float) -> bool:
        """Whether the search ended, and its grid gave the policy the value that a full solve does."""
        barriers = [policy.barrier] if isinstance(policy, Constant) else [policy.barriers[n] for n in self.states.names]
        return self.settled and abs(self.value(np.array(barriers)) - solved) <= 100 * self.goal

    def _climb(self, barriers: Floats, deductible: Floats) -> Floats:
        value, free = self.value(barriers), np.arange(barriers.size)
        for _ in range(_MOST_ROUNDS):
            roots, best, best_value = barriers.copy(), barriers, value
            idle = []
            for i in track(free, "Improving barriers", free.size):
                sizes = _neighbours(self.law, barriers[i])
                trials = [np.where(np.arange(barriers.size) == i, size, barriers) for size in sizes]
                values = np.array([value if trial[i] == barriers[i] else self.value(trial) for trial in trials])
                if np.isfinite(values).all() and np.ptp(values) <= 100 * self.noise:
                    idle.append(i)  # the class is all but never reached
                elif np.isfinite(values).all():
                    limit = max(2 * barriers[i], deductible[i]) + self.law.unit / 4
                    roots[i] = np.clip(_root(self.law, sizes, values), 0, limit)
                if values.max() > best_value + self.noise:
                    best, best_value = trials[values.argmax()], values.max()
            for share in (1, 1 / 2, 1 / 4, 1 / 16):
                trial = barriers + share * (roots - barriers)
                if (trial_value := self.value(trial)) >= best_value - self.noise:
                    best, best_value = trial, trial_value
                    break
            done = np.abs(best - barriers).max() < 1e-4 * self.law.unit or best_value - value <= self.noise
            barriers, value, free = best, best_value, np.setdiff1d(free, idle)
            if done:
                break
        else:
            self.settled = False
        rounded = _rounded(barriers)
        return rounded if self.value(rounded) >= value - 1e-3 * self.goal else barriers  # it may cross an atom


def _early_barriers(optimum: Refined) -> Floats:
    """The optimal barrier of each class, half-way through a stay that begins at time 0."""
    scenario = optimum.problem.scenario
    state = scenario.states.first_of_class[:-1]
    clock = np.minimum(optimum.problem.geometry.span[state], scenario.horizon) / 2
    excess = optimum.traces.read(Positions(state, clock, clock, np.full(state.size, scenario.start.wealth))).excess
    return np.where(excess >= 0, scenario.states.rules.deductible[state] + excess, 0)


def _rounded(barriers: Floats) -> Floats:
    return np.array([float(f"{barrier:.5g}") for barrier in barriers])


def _neighbours(law: LossLaw, barrier: float) -> Floats:
    """Barriers in order, `barrier` among them, with some chance of a loss between each two."""
    if law.atoms is not None:
        ladder = np.r_[0.0, law.atoms[law.atoms > 0]]
        here = np.searchsorted(ladder, barrier, "right") - 1
        ladder[here] = barrier
        stride = 1 + ladder.size // 1000
        rungs = here + stride * (np.arange(-1, 2) + (here < stride) - (here + stride >= ladder.size))
        return ladder[np.unique(rungs.clip(0, ladder.size - 1))]
    above, further = law.survival([barrier, barrier + 4e-3 * max(barrier, law.unit / 4)])
    above = max(above, 1e-9)
    chance = np.clip(above - further, 1e-4 * above, above / 4)
    steps = np.arange(-1, 2) + (1 - above < chance)
    return np.where(steps == 0, barrier, law.distribution.isf(above - chance * steps))


def _root(law: LossLaw, sizes: Floats, values: Floats) -> float:
    """Where phi crosses 0; or an infinity, if it does not fall."""
    above = law.survival(sizes)
    if sizes.size < 3 or (np.diff(above) >= 0).any():
        return float(sizes[values.argmax()])
    phi = np.diff(values) / -np.diff(above)
    low, high = law.quantile(np.minimum(1 - (above[1:] + above[:-1]) / 2, 1 - 1e-16))
    if phi[1] >= phi[0]:
        return math.copysign(math.inf, phi.sum())
    return float(low + phi[0] * (high - low) / (phi[0] - phi[1]))

"""The best constant barrier, and the best barrier for each class, from the scenario's start.

Raising a barrier past the loss size y changes the value by phi(y) dF(y), where phi is the gain from keeping that
loss, summed over the barrier's states with the weights of the forward pass. In a state with deductible m,

    phi(y) = gain - fall (max(y, m) - max(b, m))    near the barrier b.

One backward and one forward pass give `gain` and `fall` for every state and kind of claim. From them
`shared_barrier.py` finds the root of each barrier's phi, which is its next value. So all barriers improve at once.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.limits import MAX_HORIZON
from bmsim.model.policy import Constant, PerClass, StateBarriers
from bmsim.model.positions import Positions, locate_one
from bmsim.model.reports import barriers_from
from bmsim.progress import track
from bmsim.solver.backward.discrete import DiscreteSolution
from bmsim.solver.backward.problem import Problem, Resolution
from bmsim.solver.backward.refinement import Refined
from bmsim.solver.endless.repeating import Repeating
from bmsim.solver.forward.flow import Adjoint, Flow, adjoint_of, follow_forward
from bmsim.solver.hjb.reporting import Margins
from bmsim.solver.mesh.steps import Steps
from bmsim.solver.shared_barrier import shared_barriers

_MOST_ROUNDS = 40  # a search usually takes under ten
_MOST_STRETCH = 2  # of a move, by the secant. A longer one would trust two rounds too far
_FINE_WEALTH = 8  # from this resolution on, the search takes a quarter of the nodes of wealth, and not half
_NUMBERS_A_NODE = 16  # of margins, at each step. Batches are so short that fresh memory for them costs little

# Each barrier tried costs a solve.
_SCAN = np.linspace(0, 1, 9) ** 2  # shares of the highest optimal barrier. The best constant is usually far below it
_FEW_ATOMS = 30  # up to so many are all scanned
_DEDUCTIBLES_SCANNED = 10  # the value has a kink at each
_ATOM_TRIALS = 4  # in a round

_OUT_OF_REACH = 1e-12  # a barrier's share of all weight, below which it has no bearing on the value
_DIGITS = 5  # of a barrier as it is shown. Near a peak, the sixth changes the value far less than the tolerance
_CONVERGED = 3e-5  # the change of a barrier, in mean losses, that those digits hardly show

# Changes of the value, as shares of the tolerance.
_NOISE = 1e-4  # a trial that is worse by less counts as equal
_WORTH_A_ROUND = 1e-3  # a smaller gain is not pursued
_WORTH_A_JUMP = 1e-2  # nor is an atom crossed for less
_GRID_ERROR = 1000  # the coarse grid may be off by so much, and still rank policies rightly

# What the years after a cut may count, as shares of the root of the tolerance: see `_for_fixed_barriers`.
_MOST_LATER_WEIGHT = 3.0
_AIMED_LATER_WEIGHT = 0.1


class Tried(NamedTuple):
    barriers: Floats  # one for all classes, or one each
    value: float
    solution: DiscreteSolution


class NextBarriers(NamedTuple):
    """The next value of each barrier, by the phi of one trial."""

    root: Floats
    gain: Floats  # about phi at the trial's barrier, in money
    fall: Floats  # the slope of phi, which also says how much the barrier matters


class Scan(NamedTuple):
    best: Tried
    ceiling: float  # on the value of the peak beside it


class Search:
    """Compares policies on one coarse grid, whose error then cancels between them."""

    def __init__(self, optimum: Refined) -> None:
        self.problem = _for_fixed_barriers(optimum.problem)
        self.scenario = self.problem.scenario
        self.states = self.scenario.states
        self.start = locate_one(self.scenario)
        self.unit = self.scenario.claims.unit
        self.goal = self.problem.tolerance * self.unit
        self.converged = True

        self.kinds = np.flatnonzero(self.states.to_decide)
        laws = [self.states.kinds[kind].law for kind in self.kinds]
        self.atoms = np.unique(np.concatenate([np.empty(0), *(law.atoms for law in laws if law.atoms is not None)]))
        self.deductible = np.where(self.states.to_decide, self.states.barriers_if_free, 0.0)

        coarse = _coarser(optimum.resolution)
        self.equation = self.problem.equation(coarse)
        self.mesh = self.problem.new_mesh(coarse.time, keep=True, width=_NUMBERS_A_NODE * self.equation.wealth.size)

        self.guess = _early_barriers(optimum)
        dearest_report = optimum.solves.at_probes(optimum.resolution).report_cost.max(initial=0)
        self.highest = float(max(dearest_report + self.deductible.max(), self.guess.max()))

    def best_constant(self) -> Constant:
        return Constant(float(self._constant.barriers[0]))

    def best_per_class(self) -> PerClass:
        """A class that has no bearing on the value keeps the optimal policy's barrier early in its stay."""
        best = self._climb(self._try(self.guess))
        if self._scan.ceiling > best.value and self._constant.value > best.value:  # that was the wrong peak
            best = self._climb(self._try(np.full(self.guess.size, self._constant.barriers[0])))
        return PerClass(dict(zip(self.states.names, best.barriers.tolist(), strict=True)))

    def confirmed_by(self, policy: Constant | PerClass, solved: float) -> bool:
        """Whether the search ended, and its grid gave the policy nearly the value that a full solve does."""
        barriers = [policy.barrier] if isinstance(policy, Constant) else list(policy.barriers.values())
        return self.converged and abs(self._try(np.array(barriers)).value - solved) <= _GRID_ERROR * self.goal

    @cached_property
    def _scan(self) -> Scan:
        """The value may have several peaks, so some constant barriers are tried first."""
        atoms = self.atoms if self.atoms.size <= _FEW_ATOMS else np.empty(0)
        deductibles = np.unique(self.deductible)[:_DEDUCTIBLES_SCANNED]
        sizes = np.unique(np.concatenate([self.highest * _SCAN, deductibles, atoms]))
        values = np.array([self._try(np.array([size])).value for size in track(sizes, "Scanning barriers", sizes.size)])
        best = int(values.argmax())
        # The peak is taken to lie no further above the best than the best lies above its lower neighbour.
        lower_neighbour = values[max(best - 1, 0) : best + 2].min()
        return Scan(self._try(sizes[[best]]), ceiling=float(2 * values[best] - lower_neighbour))

    @cached_property
    def _constant(self) -> Tried:
        return self._climb(self._scan.best)

    def _owner(self, barriers: Floats) -> Ints:
        """Which barrier each state has."""
        return self.states.class_of if barriers.size > 1 else np.zeros(self.states.size, int)

    def _try(self, barriers: Floats) -> Tried:
        policy = StateBarriers.of(self.states, barriers[self._owner(barriers)])
        solution = self.problem.solve_on(self.mesh, self.equation, policy)
        value = float(solution.read(self.start).equivalent[0])
        return Tried(barriers, value if math.isfinite(value) else -math.inf, solution)

    def _climb(self, trial: Tried) -> Tried:
        """Move every barrier to its root, round after round. One that overshoots comes back only part of the way."""
        best = trial
        last_round: tuple[Floats, NextBarriers] | None = None
        tried: set[bytes] = set()
        for _ in track(range(_MOST_ROUNDS), "Improving barriers"):
            proposal = self._propose(trial)
            moved = proposal.root
            if last_round is not None:
                moved = _damped(*last_round, trial.barriers, proposal)
                if self.problem.on_grid and self.problem.closing:  # whose rounds are slow enough to be worth saving
                    moved = _hastened(*last_round, trial.barriers, moved)
            tried.add(self._above(trial.barriers).tobytes())  # between two atoms, all barriers are one policy
            if self._negligible(trial.barriers, moved, proposal) or self._above(moved).tobytes() in tried:
                break
            last_round = (trial.barriers, proposal)
            trial = self._try(moved)
            if trial.value >= best.value - _NOISE * self.goal:
                best = trial
        else:
            self.converged = False
        return self._rounded(self._across_atoms(best))

    def _propose(self, trial: Tried) -> NextBarriers:
        gain, fall = self._margins(trial)
        owner = self._owner(trial.barriers)
        height = gain + fall * np.maximum(trial.barriers[owner, None], self.deductible)  # phi + fall max(y, m)
        root = shared_barriers(self.states, owner, height, fall, 2 * self.highest)
        falls = np.bincount(owner, fall.sum(axis=1))
        root = np.where(falls > _OUT_OF_REACH * falls.sum(), root, trial.barriers)
        return NextBarriers(root, falls * (root - trial.barriers), falls)

    def _margins(self, trial: Tried) -> Floats:
        """`gain` and `fall`, by (state, kind), in money."""
        sums = np.zeros((2, *self.deductible.shape))
        for steps, margins, flow in self._forward(trial.solution):
            weights = steps.times_rate_factor(flow.weights)
            for total, name in zip(sums, ("gain", "fall"), strict=True):
                for kind in self.kinds:
                    by_step = np.einsum("ijw,ijw->i", weights, margins.at_barrier[name][:, :, kind])
                    total[:, kind] += np.bincount(steps.state, by_step, len(total))
        sums *= self.scenario.claims.rate * self.states.shares / self.equation.marginal(trial.value)
        return np.nan_to_num(sums, posinf=0, neginf=0)

    def _forward(self, solution: DiscreteSolution) -> Iterable[tuple[Steps, Margins, Flow]]:
        if isinstance(solution, Repeating):
            return [(solution.mesh.steps, solution.margins, solution.forward())]

        def along(steps: Steps, scheduled: bool) -> tuple[Adjoint, Margins]:
            """March again, to record the margins: those of a whole solve would not fit in memory."""
            values = solution.traces if scheduled else np.empty((steps.state.size, self.equation.wealth.size))
            margins = solution.march_along(steps, values, record=True)
            return adjoint_of(self.equation, steps, solution.reporting(steps), margins), margins

        projected = self.mesh.project(self.start, self.mesh.ahead_of(self.start))
        return follow_forward(self.mesh, self.start, self.equation.spread(projected), along)

    def _above(self, barriers: Floats) -> Floats:
        """The share of all losses that are above each barrier, and that it decides on."""
        above = np.zeros(barriers.size)
        for index in self.kinds:
            kind = self.states.kinds[index]
            above += kind.share * kind.law.survival(barriers)
        return above

    def _negligible(self, barriers: Floats, moved: Floats, proposal: NextBarriers) -> bool:
        """Whether the move gains next to nothing, and the barriers that count all but stand still."""
        gain = np.abs(proposal.gain) @ np.abs(self._above(barriers) - self._above(moved))
        weighted_move = proposal.fall @ np.abs(moved - barriers) / max(proposal.fall.sum(), np.finfo(float).tiny)
        return gain <= _WORTH_A_ROUND * self.goal and weighted_move <= _CONVERGED * self.unit

    def _across_atoms(self, best: Tried) -> Tried:
        """Crossing a heavy atom also moves the weights, which phi does not see. So try the closest calls."""
        if not self.atoms.size:
            return best
        for _ in range(_MOST_ROUNDS):
            better = best
            for index, barrier in self._closest_calls(best):
                barriers = better.barriers.copy()
                barriers[index] = barrier
                trial = self._try(barriers)
                if trial.value > better.value + _WORTH_A_JUMP * self.goal:
                    better = trial
            if better is best:
                break
            best = better
        return best

    def _closest_calls(self, trial: Tried) -> list[tuple[int, float]]:
        """The barriers whose root is nearest to an atom, each with a value on the other side of that atom."""
        proposal = self._propose(trial)
        sizes = np.append(0.0, self.atoms)  # every barrier is the same policy as one of these
        here = np.searchsorted(sizes, trial.barriers, "right") - 1

        # By (down or up, barrier).
        crossed = np.array([here, here + 1]).clip(max=sizes.size - 1)
        landed = np.array([here - 1, here + 1])
        matters = proposal.fall > _OUT_OF_REACH * proposal.fall.sum()
        possible = (landed >= 0) & (landed < sizes.size) & matters
        distance = np.where(possible, np.abs(sizes[crossed] - proposal.root), math.inf)

        closest = np.argsort(distance, axis=None)[: min(_ATOM_TRIALS, possible.sum())]
        ways, indexes = np.unravel_index(closest, distance.shape)
        return [(index, sizes[landed[way, index]]) for way, index in zip(ways, indexes, strict=True)]

    def _rounded(self, best: Tried) -> Tried:
        """Unless that crosses an atom."""
        rounded = np.array([float(f"{barrier:.{_DIGITS}g}") for barrier in best.barriers])
        if self.atoms.size:
            rounded = np.where(self._above(rounded) == self._above(best.barriers), rounded, best.barriers)
        return best._replace(barriers=rounded)


def _for_fixed_barriers(problem: Problem) -> Problem:
    """The optimum's problem, with a later cut if it needs one.

    The closing of a cut is the optimum's, so the search does not see what a barrier does after it. That moves the
    barriers by about the weight of those years, and the value by its square.
    """
    if problem.closing is None:
        return problem
    scenario = problem.scenario
    decay = scenario.states.decay
    harmless = math.sqrt(problem.tolerance)
    if math.exp(-decay * scenario.horizon) <= _MOST_LATER_WEIGHT * harmless:
        return problem
    horizon = min(math.ceil(-math.log(_AIMED_LATER_WEIGHT * harmless) / decay), MAX_HORIZON)
    return replace(problem, scenario=scenario.replace({"horizon": horizon}))


def _coarser(resolution: Resolution) -> Resolution:
    """Steps four times as long, and half or a quarter of the nodes of wealth."""
    fewer_nodes = 2 if resolution.wealth < _FINE_WEALTH else 4
    return Resolution(max(resolution.time - 2, 0), max(resolution.wealth - fewer_nodes, 0), resolution.depth)


def _damped(before: Floats, proposed_before: NextBarriers, barriers: Floats, proposal: NextBarriers) -> Floats:
    """The roots; but where phi has changed its sign since the round before, the secant between the two rounds."""
    changed_sign = proposal.gain * proposed_before.gain < 0
    heads_back = (proposal.root - barriers) * (before - barriers) > 0
    overshot = changed_sign & heads_back
    share = np.divide(proposal.gain, proposal.gain - proposed_before.gain, out=np.zeros(barriers.size), where=overshot)
    secant = barriers + share * (before - barriers)
    is_shorter = np.abs(secant - barriers) < np.abs(proposal.root - barriers)
    return np.where(overshot & is_shorter, secant, proposal.root)


def _hastened(before: Floats, proposed_before: NextBarriers, barriers: Floats, moved: Floats) -> Floats:
    """A barrier that creeps up on its goal, by a steady share of the way in each round, goes there at once."""
    step = moved - barriers
    fall_of_step = proposed_before.root - before - step  # over the way that the barrier has come since
    with np.errstate(divide="ignore", invalid="ignore"):
        stretch = (barriers - before) / fall_of_step  # the secant's, on the step
    creeps = (stretch > 1) & (stretch < _MOST_STRETCH)
    return np.where(creeps, barriers + np.where(creeps, stretch, 1) * step, moved).clip(min=0)


def _early_barriers(optimum: Refined) -> Floats:
    """The optimal barrier of each class, half-way through a stay that begins at time 0: its mean over the kinds."""
    problem = optimum.problem
    scenario = problem.scenario
    states = scenario.states
    state = states.first_of_class[:-1]
    clock = problem.geometry.span[state].clip(max=min(problem.years_probed, scenario.horizon)) / 2
    early = optimum.solution.read(Positions(state, clock, clock, np.full(state.size, scenario.start.wealth)))
    barriers = barriers_from(early.report_cost, states.barriers_if_free[state])
    shares = np.where(states.to_decide, states.shares, 0.0)
    return barriers @ shares / (shares.sum() or 1)

"""The policies of a comparison: their labels, their solutions, and what their barriers say of the losses."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Bools, Floats, Ints
from bmsim.errors import InputError, LimitError
from bmsim.evaluation.simulate import bind
from bmsim.model.barrier_table import BarrierTable
from bmsim.model.interpolant import Interpolant
from bmsim.model.loss_law import LossLaw
from bmsim.model.policy import SOLVED, STANDARD, Barriers, Policy, PolicyLike, StateBarriers, as_policy, for_each_kind
from bmsim.model.positions import At, Positions, keywords, kinds_meant, locate_one
from bmsim.model.scenario import Scenario
from bmsim.simulation.histories import Source, rate_factor_range
from bmsim.simulation.replay import Replayer
from bmsim.simulation.workers import Workers
from bmsim.solver.borrowed import borrowed_note
from bmsim.solver.chains import within_reach
from bmsim.solver.solution import Solution, costs_of
from bmsim.solver.solve import Solver

_LOSSES_PROBED = 2000  # they take a few milliseconds, and miss what happens at under 0.1% of losses

Policies = Iterable[PolicyLike | Solution] | Mapping[str, PolicyLike | Solution] | PolicyLike | Solution | None


class Labelled(NamedTuple):
    label: str
    policy: Policy | Solution | str  # text is the name of one that the solver must find


def labelled(policies: Policies) -> list[Labelled]:
    if policies is None:
        policies = STANDARD
    if isinstance(policies, str) or not isinstance(policies, Iterable):
        policies = [policies]
    if isinstance(policies, Mapping):
        chosen = [Labelled(str(label), _parsed(policy)) for label, policy in policies.items()]
    else:
        chosen = [Labelled(name_of(policy), policy) for policy in map(_parsed, policies)]
    if not chosen:
        raise InputError("there is no policy to compare. Name at least one.")
    return chosen


def _parsed(policy: PolicyLike | Solution) -> Policy | Solution | str:
    return policy if isinstance(policy, Solution) else as_policy(policy)


def name_of(policy: Policy | Solution | str) -> str:
    return policy if isinstance(policy, str) else str(policy.name)


def told_apart(chosen: list[Labelled], is_borrowed: Callable[[object], bool]) -> list[Labelled]:
    """Relabel a policy that was solved for another scenario, if the true one of its name is there too.

    Otherwise it keeps its label, by which programs may select its rows, and only its warning tells.
    """
    labels = [one.label for one in chosen]
    borrowed = [labels.count(one.label) > 1 and is_borrowed(one.policy) for one in chosen]
    true_labels = {label for label, elsewhere in zip(labels, borrowed, strict=True) if not elsewhere}
    return [
        one._replace(label=f"{one.label} (solved elsewhere)") if elsewhere and one.label in true_labels else one
        for one, elsewhere in zip(chosen, borrowed, strict=True)
    ]


def barrier_place(scenario: Scenario, at: At) -> tuple[Positions, int]:
    """Where the column `barrier` is read: the position, and the kind of claim."""
    parts = keywords(at)
    kind = parts.pop("kind", None)
    if kind is None:
        return locate_one(scenario, parts), int(scenario.states.to_decide.argmax())
    return locate_one(scenario, parts), int(kinds_meant(scenario, kind).item())


@dataclass(frozen=True)
class SolvedPolicy:
    """A policy to compare, with its solution or the `refusal` that says why it has none."""

    scenario: Scenario
    label: str
    fixed: Policy | None  # None for this scenario's optimum, whose table is made only if it is needed
    solution: Solution | None
    refusal: str = ""
    note: str = ""  # if it was solved for another scenario

    @property
    def policy(self) -> Policy:
        if self.fixed is not None:
            return self.fixed
        assert self.solution
        return self.solution.policy

    @cached_property
    def barriers(self) -> Barriers:
        return bind(self.policy, self.scenario, locate_one(self.scenario))

    @cached_property
    def solved(self) -> float:
        """The certainty equivalent."""
        return self.solution.certainty_equivalent() if self.solution else math.nan

    @cached_property
    def costs(self) -> Interpolant | None:
        """The solved value as a control variate, if it is finite wherever the table goes."""
        if not self.solution or not math.isfinite(self.solved):
            return None
        costs = costs_of(self.solution)
        return costs if np.isfinite(costs.values).all() else None

    def barrier(self, at: At) -> float:
        position, kind = barrier_place(self.scenario, at)
        if self.fixed is not None:
            return float(self.barriers.at(position, kind)[0])
        assert self.solution  # it is more exact than its table
        name = self.scenario.states.kinds[kind].name if self.scenario.claims.kinds else None
        return self.solution.barrier(**keywords(at) | {"kind": name})

    @property
    def kept_whole(self) -> list[LossLaw]:
        """The laws of the losses that may be kept whatever their size."""
        return self._laws_where(np.isinf(self._barriers_met))

    @property
    def reported(self) -> list[LossLaw]:
        """The laws of the losses that may be reported."""
        return self._laws_where(np.isfinite(self._barriers_met))

    @cached_property
    def infinite_variance(self) -> bool:
        """Whether utility has an infinite variance, so that a sample mean has no standard error."""
        aversion = self.scenario.utility.tail_aversion
        if aversion is None or not self.kept_whole:
            return self.solved == -math.inf
        _, highest_discount = self.scenario.discount_range
        return any(law.infinite_moment(aversion * highest_discount, 2) for law in self.kept_whole)

    @property
    def surely_pays_no_loss(self) -> bool:
        """Whether every loss is known to be reported, and paid in full."""
        if not self._has_losses:
            return True
        no_deductible = not self.scenario.states.rules.reports.deductible.any()
        return no_deductible and type(self.barriers) is StateBarriers and not self.barriers.values.any()

    @cached_property
    def _has_losses(self) -> bool:
        _, highest_factor = rate_factor_range(self.scenario.states.rules, 0.0, self.scenario.last_time)
        return self.scenario.claims.rate * highest_factor > 0

    def _laws_where(self, met: Bools) -> list[LossLaw]:
        if not self._has_losses:
            return []
        return [kind.law for k, kind in enumerate(self.scenario.states.kinds) if kind.share > 0 and met[:, k].any()]

    @cached_property
    def _barriers_met(self) -> Floats:
        """By (situation, kind of claim): the barriers that a loss may meet, or a finite one that stands for them.

        Only two classes of barriers can be read off. Any other shows its barriers only along paths.
        """
        if type(self.barriers) is BarrierTable:
            return np.zeros((1, len(self.scenario.states.kinds)))
        if type(self.barriers) is StateBarriers:
            return self.barriers.values[_states_with_losses(self.scenario, self.barriers)]
        return _barriers_along_paths(self.scenario, self.barriers)


def _states_with_losses(scenario: Scenario, barriers: StateBarriers) -> Bools:
    """Those that can be reached from the start, and in which a loss can occur."""
    states = scenario.states
    at_risk = states.rules.risk > 0
    times_out = states.rules.after < scenario.horizon + scenario.start.clock
    reports = (states.survival(barriers.values) > 0) & at_risk[:, None]
    start_class = states.class_of[locate_one(scenario).state]
    return within_reach(states, start_class, np.column_stack([times_out, reports])) & at_risk


class _Probe:
    """Barriers that note, wherever they are asked, what they are for every kind of claim."""

    def __init__(self, barriers: Barriers, scenario: Scenario) -> None:
        self.barriers = barriers
        self.states = scenario.states
        self.uses_time = barriers.uses_time
        self.uses_clock = barriers.uses_clock
        self.uses_wealth = barriers.uses_wealth
        self.met = [np.empty((0, len(self.states.kinds)))]

    def at(self, positions: Positions, kind: Ints | int) -> Floats:
        self.met.append(for_each_kind(self.barriers, positions, self.states))
        return self.met[-1][np.arange(positions.state.size), kind]


def _barriers_along_paths(scenario: Scenario, barriers: Barriers) -> Floats:
    source = Source(scenario, 0.0, seed=0)
    paths = math.ceil(_LOSSES_PROBED / (1 + source.expected))
    probe = _Probe(barriers, scenario)
    start = locate_one(scenario)
    if scenario.states.rate_factor(start.state, start.time).any():  # losses may be too rare for the paths
        probe.at(start, 0)
    Replayer(scenario, start).run(source.plain_up_to(0, paths), probe)
    return np.concatenate(probe.met)


def solve_policies(scenario: Scenario, chosen: list[Labelled], workers: Workers, to_run: bool) -> list[SolvedPolicy]:
    """Policies `to_run` also get their tables of barriers."""
    solver = Solver(scenario)
    # A search must wait for the optimum, so the workers get the searches last.
    is_search = [one.policy in SOLVED and one.policy != "optimal" for one in chosen]
    order = sorted(range(len(chosen)), key=is_search.__getitem__)

    def solve_in_turn(turn: int) -> SolvedPolicy:
        solved = _solved(solver, *chosen[order[turn]])
        if to_run:
            # Here, beside the other solves. Not `barriers`: on Python 3.11 all who ask a cached property take turns.
            _ = solved.policy
        return solved

    by_place = dict(zip(order, workers.map_here(solve_in_turn, len(order), "Solving"), strict=True))
    return [by_place[place] for place in range(len(chosen))]


def _solved(solver: Solver, label: str, policy: Policy | Solution | str) -> SolvedPolicy:
    scenario = solver.scenario
    if isinstance(policy, str):
        policy = solver.solve(policy)
    if isinstance(policy, Solution) and policy.scenario == scenario:
        policy.certainty_equivalent()  # this does the work, on the present thread
        return SolvedPolicy(scenario, label, None if policy.name == "optimal" else policy.policy, policy)

    note = borrowed_note(scenario, policy)
    fixed = policy.policy if isinstance(policy, Solution) else policy
    try:
        solution = solver.solve(fixed)
        solution.certainty_equivalent()  # a refusal may come only with the first question
    except LimitError as error:
        return SolvedPolicy(scenario, label, fixed, None, str(error), note)
    return SolvedPolicy(scenario, label, fixed, solution, note=note)

"""Utility less the martingale of a guess W at the value. Along a path,

    M = sum of W's jumps at losses and at a lapse, less their compensator,

has mean 0 whatever W is. So U - M is unbiased for the value of a policy, and its variance vanishes as W nears
that value. M is a martingale under every policy, so someone who knows a path's losses in advance, and makes the
choices that maximise U - M, does at least as well as the optimum (Rogers 2007; Brown, Smith and Sun 2010).

That maximum is found exactly. Each loss with a choice doubles the *branches* of a path. Where wealth drops out,
branches that reach the same state with the same clock are one, which makes it a dynamic programme.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints, Records
from bmsim.errors import LimitError
from bmsim.model.interpolant import Interpolant
from bmsim.model.policy import Barriers
from bmsim.model.positions import premium_due
from bmsim.model.scenario import Scenario
from bmsim.model.states import Positions
from bmsim.simulation import ledger as books
from bmsim.simulation.histories import Histories, Losses, simulated_years
from bmsim.simulation.martingale.compensator import Compensator, RandomNumbers, positions_of
from bmsim.simulation.martingale.effort import work_for
from bmsim.simulation.martingale.jumps import Jumps, aversion_of
from bmsim.simulation.martingale.mean_jumps import mean_jumps
from bmsim.simulation.replay import Replayer, keep_or_report, open_paths

MOST_BRANCHES = 2**22  # of a block, whose arrays then take about a gigabyte
KEEP, REPORT = math.inf, -1.0  # the barriers that make these choices, whatever the loss


class Fork(NamedTuple):
    """The branches that meet their path's next loss, and then those that meet its end instead."""

    gain: Floats  # what each has added to U - M since the loss before
    successor: Ints  # by (choice, branch that meets a loss): the branch that it becomes
    richer: Floats  # likewise: by how much its wealth is above that successor's, with which it has merged


class Penalised:
    """U - M on each path: under the `barriers` or, with `foresight`, under the best choices for that path.

    The barriers also say which of its two jumps W takes at a loss. A `sharp` one integrates over time more finely,
    which is worth its cost only where W is very good.
    """

    def __init__(
        self, scenario: Scenario, costs: Interpolant, barriers: Barriers, foresight: bool = False, sharp: bool = False
    ) -> None:
        self.scenario = scenario
        self.costs = costs
        self.barriers = barriers
        self.foresight = foresight
        self.aversion = aversion_of(scenario, costs)
        self.work = work_for(scenario, self.aversion is None, foresight, sharp)
        self.means = mean_jumps(scenario, costs)

    def utility(
        self, replayer: Replayer, histories: Histories, reference: float, generator: np.random.Generator
    ) -> Floats:
        """Scaled at the wealth `reference`."""
        branches = _Branches(self, replayer, histories, reference)
        rounds = [slice(first, last) for first, last in pairwise(histories.first)]
        rounds.append(slice(0, 0))  # in which the longest paths meet their end
        with np.errstate(over="ignore", invalid="ignore"):
            forks = [branches.to_next_loss(losses, RandomNumbers.draw(generator, histories.paths)) for losses in rounds]
            return _best_total(forks, self.aversion or 0.0)

    def jumps(self, reference: float) -> Jumps:
        return Jumps(self.scenario, self.costs, self.barriers, reference, self.foresight)

    def compensator(self, initial: books.Initial, reference: float) -> Compensator:
        return Compensator(self.jumps(reference), self.means, initial, self.work.longest_stretch)

    def guess(self, start: Positions, reference: float) -> float:
        """W at the start, near which U - M lies."""
        due = premium_due(self.scenario, start) * np.exp(self.scenario.force * start.time)
        return self.jumps(reference).after_paying(start, due).item()

    def choices(self, at: Positions, kind: Ints) -> Floats:
        """By (position, choice): a barrier that makes it. Where nothing is to decide, both choices are the same."""
        if not self.foresight:
            return self.barriers.at(at, kind)[:, None]
        states = self.scenario.states
        return np.where(states.to_decide[kind, None], [KEEP, REPORT], states.barriers_if_free[at.state, kind, None])


class _Branches:
    """The branches of a block, in the order of their paths, so that those which end first stand last."""

    def __init__(self, penalised: Penalised, replayer: Replayer, histories: Histories, reference: float) -> None:
        self.penalised = penalised
        self.scenario = penalised.scenario
        self.histories = histories
        self.rules = replayer.rules
        self.initial = replayer.initial
        self.compensator = penalised.compensator(self.initial, reference)
        self.jumps = self.compensator.jumps

        # For each branch:
        self.path = np.arange(histories.paths)
        self.time = np.full(histories.paths, self.initial.time)
        self.ledger = np.empty(histories.paths, books.PATH)
        open_paths(self.rules, self.initial, self.ledger)

    def to_next_loss(self, this_round: slice, numbers: RandomNumbers) -> Fork:
        """`this_round` is the part of the block's losses that holds the next one of each leading path."""
        paths_with_a_loss = this_round.stop - this_round.start
        going_on = slice(int(np.searchsorted(self.path, paths_with_a_loss)))
        ending = slice(going_on.stop, None)
        losses = self.histories.losses.take(this_round.start + self.path[going_on])
        until = np.concatenate([losses.time, self.histories.end[self.path[ending]]])

        gain = self.compensator.advance(self.ledger, self.time, until, numbers.take(self.path))
        at = self._positions(self.ledger, until)
        gain[ending] += self._at_end(at.take(ending))

        at = at.take(going_on)
        occurs = losses.occur(self.rules.risk[at.state])  # a candidate may be a loss on one branch and not on another
        gain[going_on] -= np.where(occurs, self.jumps.at_loss(at, losses.kind, losses.size), 0.0)

        # A candidate that does not occur is a loss of 0 that is kept.
        barriers = np.where(occurs[:, None], self.penalised.choices(at, losses.kind), KEEP)
        successor, richer = self._choose(barriers, losses._replace(size=np.where(occurs, losses.size, 0.0)))
        return Fork(gain, successor, richer)

    def _positions(self, ledger: Records, time: Floats) -> Positions:
        return positions_of(self.rules, self.initial, ledger, time)

    def _at_end(self, at: Positions) -> Floats:
        """The utility, less the jump of W if the path ends in a lapse."""
        utility = self.scenario.utility.scaled(at.wealth * self.jumps.discount(at), self.jumps.reference)
        end = np.nextafter(at.time, math.inf)  # a path stops at the last instant before its end
        lapsed = np.flatnonzero(end < simulated_years(self.scenario))
        at = at.take(lapsed)
        if not self.rules.renews:
            utility[lapsed] -= self.jumps.at_lapse(at)
            return utility

        # The path stopped just short of the renewal at which it lapses, so the compensator still lacks that renewal.
        fee = self.rules.fee[at.state]
        renewed = Positions(self.rules.on_time_out[at.state], end[lapsed], np.zeros(lapsed.size), at.wealth - fee)
        utility[lapsed] -= (1 - self.rules.lapse_chance) * self.jumps.at_lapse(renewed, fee)
        return utility

    def _choose(self, barriers: Floats, losses: Losses) -> tuple[Ints, Floats]:
        """Meet each loss with each of its barriers, and make the results the new branches. Returns the last two
        fields of a `Fork`."""
        is_new = np.ones(barriers.shape, bool)
        is_new[:, 1:] = barriers[:, 1:] != barriers[:, :-1]
        parent = np.nonzero(is_new)[0]  # of each child
        child = (is_new.cumsum().reshape(barriers.shape) - 1).T  # by (choice, parent)
        if parent.size > MOST_BRANCHES:
            raise LimitError(f"some paths have too many losses: their choices pass the limit of {MOST_BRANCHES:,}")

        losses = losses.take(parent)
        self.path = self.path[parent]
        self.time = losses.time
        self.ledger = self.ledger[parent]
        self.ledger["barrier"] = barriers[is_new]
        keep_or_report(self.rules, self.ledger, np.empty(parent.size, np.uint32), losses)

        if not self.penalised.foresight or self.penalised.aversion is None:
            return child, np.zeros(child.shape)
        merged, richer = self._merge()
        return merged[child], richer[child]

    def _merge(self) -> tuple[Ints, Floats]:
        """Keep the richest of the branches that share a path, a state and a clock. Returns, for each branch that there
        was, the one that stands for it now, and by how much it was richer than that one: 0 or less."""
        at = self._positions(self.ledger, self.time)
        wealth = at.wealth * self.jumps.discount(at)
        entry = self.ledger["entry"]
        order = np.lexsort((-wealth, entry, at.state, self.path))
        leads_a_group = np.ones(order.size, bool)
        leads_a_group[1:] = np.any([np.diff(key[order]) != 0 for key in (self.path, at.state, entry)], axis=0)
        group = np.empty(order.size, int)
        group[order] = leads_a_group.cumsum() - 1

        richest = order[leads_a_group]
        self.path = self.path[richest]
        self.time = self.time[richest]
        self.ledger = self.ledger[richest]
        return group, wealth - wealth[richest][group]


def _best_total(forks: list[Fork], aversion: float) -> Floats:
    """Backward through the forks. More wealth adds to all that follows or, under exponential utility, scales it."""
    total = np.empty(0)
    for fork in reversed(forks):
        if aversion:
            ahead = total[fork.successor] * np.exp(-aversion * fork.richer)
        else:
            ahead = total[fork.successor] + fork.richer
        going_on = ahead.shape[1]
        total = fork.gain.copy()
        total[:going_on] += np.fmax.reduce(ahead)  # keeping a vast loss may overflow to NaN, and is never best
    return total

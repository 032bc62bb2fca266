"""Replaying a block of histories under a policy: in one kernel call, or a round at a time from Python.

Both ways move the ledger with the same kernels. The second serves a user's own barrier function, which it
calls on the exact states of each round, and anyone who wants to see every event.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from bmsim.arrays import Floats, Ints, Records
from bmsim.model.barrier_table import BarrierTable
from bmsim.model.policy import Barriers, StateBarriers
from bmsim.model.positions import Positions, premium_due
from bmsim.model.scenario import Scenario
from bmsim.simulation import ledger as books
from bmsim.simulation.histories import Histories

# Is given the event, the paths' places in the block, their positions before and after, losses and barriers.
Observer = Callable[[str, Ints, Positions, Positions, Floats | None, Floats | None], None]


class Replayer:
    """Paths of one scenario from one start. Under an observer, each path may start in its own state."""

    def __init__(self, scenario: Scenario, start: Positions) -> None:
        self.scenario, self.start, self.rules = scenario, start, scenario.states.rules
        time, clock = float(start.time[0]), float(start.clock[0])
        wealth = float(start.wealth[0]) * math.exp(-scenario.force * time)
        due = premium_due(scenario, start)
        self.outset = books.Outset(start.state, due, time, clock, wealth, scenario.income, scenario.horizon)

    def run(self, histories: Histories, barriers: Barriers, observe: Observer | None = None) -> tuple[Floats, Records]:
        """Terminal wealth, and the ledger behind it."""
        wealth, ledger = np.empty(histories.paths), np.empty(histories.paths, books.PATH)
        if observe is None and isinstance(barriers, StateBarriers):
            books.replay(self.rules, self.outset, histories, barriers.values, None, ledger, wealth)
        elif observe is None and isinstance(barriers, BarrierTable):
            books.replay(self.rules, self.outset, histories, None, barriers, ledger, wealth)
        else:
            books.open_paths(self.rules, self.outset, ledger)
            self._by_rounds(ledger, histories, barriers, observe)
            books.close_paths(self.rules, self.outset, ledger, wealth)
        return wealth, ledger

    def _by_rounds(self, ledger: Records, histories: Histories, barriers: Barriers, observe: Observer | None) -> None:
        rules, outset = self.rules, self.outset
        everyone, listed = np.arange(histories.paths), np.empty(histories.paths, np.uint32)

        def positions(paths: Ints, time: Floats) -> Positions:
            wealth = books.wealth_of(rules, outset, ledger, paths, time)
            return Positions(ledger["state"][paths].astype(int), time, time - ledger["entry"][paths], wealth)

        def time_outs(until: Floats) -> None:
            due = books.list_due(ledger, listed, until)
            while due:
                paths = listed[:due].astype(int)
                before = positions(paths, ledger["deadline"][paths]) if observe else None
                due = books.time_out(rules, ledger, listed, until, due)
                if observe and before:
                    observe("time-out", paths, before, positions(paths, before.time), None, None)

        if observe:
            now = positions(everyone, np.full(everyone.size, outset.time))
            before = now._replace(wealth=np.full(everyone.size, self.start.wealth[0]))
            observe("start", everyone, before, now, None, None)
        for a, b in pairwise(histories.first):
            paths, time, size = everyone[: b - a], histories.time[a:b], histories.size[a:b]
            time_outs(time)
            now = positions(paths, time)
            ledger["barrier"][: b - a] = barrier = barriers.at(now)
            books.settle(rules, ledger, listed, time, size, histories.discount[a:b])
            if observe:
                observe("loss", paths, now, positions(paths, time), size, barrier)
        time_outs(np.full(everyone.size, np.nextafter(outset.horizon, 0.0)))
        if observe:
            now = positions(everyone, np.full(everyone.size, outset.horizon))
            observe("end", everyone, now, now, None, None)

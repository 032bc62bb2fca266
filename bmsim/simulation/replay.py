"""Replaying a block of histories under a policy: in one kernel call, or a round at a time from Python.

Both ways move the ledger with the same kernels. The second serves a user's own barrier function, which it
calls on the exact states of each round, and anyone who wants to see every event.
"""

import math
from collections.abc import Callable

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.model.barrier_table import BarrierTable
from bmsim.model.policy import Barriers, StateBarriers
from bmsim.model.positions import Positions, premium_due
from bmsim.model.premiums import annuity
from bmsim.model.scenario import Scenario
from bmsim.simulation import ledger as books
from bmsim.simulation.histories import Histories
from bmsim.simulation.ledger import Ledger, Purse

# Called with the event, the paths' places in the block, their positions before and after, losses and barriers.
Observer = Callable[[str, Ints, Positions, Positions, Floats | None, Floats | None], None]


class Replayer:
    """Paths of one scenario from one start."""

    def __init__(self, scenario: Scenario, start: Positions) -> None:
        self.scenario, self.start, self.rules = scenario, start, scenario.states.rules
        time = float(start.time[0])
        wealth = float(start.wealth[0]) * math.exp(-scenario.force * time)
        self.purse = Purse(time, scenario.horizon, wealth, scenario.income)
        self.funds = wealth + scenario.income * float(annuity(scenario.force, time, scenario.horizon))
        self.due = premium_due(scenario, start)

    def run(
        self, histories: Histories, barriers: Barriers, observe: Observer | None = None
    ) -> tuple[Floats, Ledger]:
        """Terminal wealth, and the ledger behind it."""
        clock = float(self.start.clock[0])
        ledger = books.open_ledger(
            self.rules, histories.paths, self.start.state, self.due, self.purse.start, clock
        )
        if observe is None and isinstance(barriers, StateBarriers):
            books.replay(self.rules, self.purse, ledger, histories, barriers.values, None)
        elif observe is None and isinstance(barriers, BarrierTable):
            books.replay(self.rules, self.purse, ledger, histories, None, barriers)
        else:
            self._by_rounds(ledger, histories, barriers, observe)
        return books.close(self.rules, ledger, self.purse.horizon, self.funds), ledger

    def _by_rounds(
        self, ledger: Ledger, histories: Histories, barriers: Barriers, observe: Observer | None
    ) -> None:
        everyone = np.arange(histories.paths)

        def positions(paths: Ints, time: Floats) -> Positions:
            wealth = books.wealth_of(self.rules, self.purse, ledger, paths, time)
            return Positions(ledger.state[paths].astype(int), time, time - ledger.entry[paths], wealth)

        def time_outs(until: Floats) -> None:
            due = books.list_due(ledger, until)
            while due:
                paths = ledger.listed[:due].astype(int)
                before = positions(paths, ledger.deadline[paths]) if observe else None
                due = books.time_out(self.rules, ledger, until, due)
                if observe and before:
                    observe("time-out", paths, before, positions(paths, before.time), None, None)

        if observe:
            now = positions(everyone, np.full(everyone.size, self.purse.start))
            observe(
                "start",
                everyone,
                now._replace(wealth=np.full(everyone.size, self.start.wealth[0])),
                now,
                None,
                None,
            )
        for a, b in zip(histories.first, histories.first[1:], strict=False):
            paths, time, size = everyone[: b - a], histories.time[a:b], histories.size[a:b]
            time_outs(time)
            now = positions(paths, time)
            barrier = barriers.at(now)
            books.settle(self.rules, ledger, time, size, histories.discount[a:b], barrier)
            if observe:
                observe("loss", paths, now, positions(paths, time), size, barrier)
        time_outs(np.full(everyone.size, np.nextafter(self.purse.horizon, 0.0)))
        if observe:
            now = positions(everyone, np.full(everyone.size, self.purse.horizon))
            observe("end", everyone, now, now, None, None)

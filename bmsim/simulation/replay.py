"""Replaying a block of histories under a policy: in one kernel call, or a round at a time from Python.

Both ways move the ledger by the same steps. The second serves any barriers that are no table, such as a user's own
function, which it calls on the exact states of each round. It also serves anyone who wants to see every event.
"""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints, Records
from bmsim.compiled import as_python, kernel
from bmsim.model.policy import Barriers
from bmsim.model.positions import Positions, premium_due
from bmsim.model.scenario import Scenario
from bmsim.simulation import ledger as books
from bmsim.simulation import lows as watching
from bmsim.simulation.clean_years import tabulate_clean_years
from bmsim.simulation.histories import Histories, Losses, simulated_years
from bmsim.simulation.lookup import Lookup, as_lookup
from bmsim.simulation.lows import Dips, Lows, tabulate_dips
from bmsim.simulation.tiles import TILE, replay_tiles

# Is given the event, the paths' places in the block, their positions before and after, losses and barriers.
Observer = Callable[[str, Ints, Positions, Positions, Losses | None, Floats | None], None]

# The steps of the whole kernel, to be called one at a time.
open_paths = kernel(as_python(books.open_paths))
list_due = kernel(as_python(books.list_due))
time_out = kernel(as_python(books.time_out))
advance = kernel(as_python(books.advance))
thin = kernel(as_python(books.thin))
keep_or_report = kernel(as_python(books.keep_or_report))
close_paths = kernel(as_python(books.close_paths))
watch_dips = kernel(as_python(watching.watch_dips))
watch_losses = kernel(as_python(watching.watch_losses))


class Outcome(NamedTuple):
    """Money is in that of time 0."""

    wealth: Floats  # of each path, at its end
    totals: Floats  # of the ledger's `TOTALS`
    ledger: Records  # empty, unless it was asked for
    least_wealth: Floats  # of each path; likewise
    losses: Ints | None  # how many each path met; None if every candidate is a loss


class Replayer:
    """Paths of one scenario from one start. Under an observer, each path may start in its own state."""

    def __init__(self, scenario: Scenario, start: Positions) -> None:
        self.scenario = scenario
        self.start = start
        self.rules = scenario.states.rules
        time = float(start.time[0])
        self.initial = books.Initial(
            state=start.state,
            due=premium_due(scenario, start),
            time=time,
            clock=float(start.clock[0]),
            wealth=float(start.wealth[0]) * math.exp(-scenario.force * time),
            income=scenario.income,
        )
        self.years = tabulate_clean_years(self.rules, simulated_years(scenario)) if self.rules.renews else None

    @cached_property
    def dips(self) -> Dips:
        return tabulate_dips(self.rules, self.years, self.initial, simulated_years(self.scenario))

    def run(
        self,
        histories: Histories,
        barriers: Barriers,
        observe: Observer | None = None,
        keep_ledger: bool = False,
        find_lows: bool = False,
    ) -> Outcome:
        lookup = as_lookup(barriers)
        if observe is None and lookup is not None:
            return self.run_compiled(histories, lookup, barriers.uses_wealth, keep_ledger, find_lows)
        block = _Block(self, histories, keep_ledger, find_lows, histories.paths)
        _ByRounds(self, block, barriers, observe).run()
        return block.outcome()

    def run_compiled(
        self, histories: Histories, lookup: Lookup, uses_wealth: bool, keep_ledger: bool, find_lows: bool
    ) -> Outcome:
        block = _Block(self, histories, keep_ledger, find_lows, TILE)
        replay_tiles(
            self.rules,
            self.years,
            self.initial,
            histories,
            lookup,
            self.initial if uses_wealth else None,
            block.thinned,
            None if block.lows is None else self.dips,
            block.lows,
            block.listed,
            block.ledger,
            block.wealth,
            block.totals,
        )
        return block.outcome()


class _Block:
    """The arrays that one replay fills, since no kernel allocates. So many paths are moved `at_once`."""

    def __init__(
        self, replayer: Replayer, histories: Histories, keep_ledger: bool, find_lows: bool, at_once: int
    ) -> None:
        paths = histories.paths
        initial = replayer.initial
        self.histories = histories
        self.keep_ledger = keep_ledger
        self.find_lows = find_lows
        self.wealth = np.empty(paths)
        self.totals = np.zeros(len(books.TOTALS))
        self.ledger = np.empty(paths if keep_ledger else at_once, books.PATH)
        self.listed = np.empty(at_once, np.uint32)
        self.has_marks = histories.losses.mark.size > 0
        self.thinned = books.Thinned(size=np.empty(at_once), losses=np.zeros(paths if self.has_marks else 0, np.int32))
        self.lows = None
        if find_lows and initial.income > 0:  # without an income wealth only falls, and is least at the end
            self.lows = Lows(np.full(paths, initial.wealth - initial.due), watched_to=np.full(paths, initial.time))

    def outcome(self) -> Outcome:
        if not self.find_lows:
            least_wealth = np.empty(0)
        elif self.lows is None:
            least_wealth = self.wealth
        else:
            least_wealth = np.minimum(self.lows.least, self.wealth)
        ledger = self.ledger if self.keep_ledger else self.ledger[:0]
        losses = self.thinned.losses if self.has_marks else None
        return Outcome(self.wealth, self.totals, ledger, least_wealth, losses)


class _ByRounds:
    """One replay from Python. It takes the steps of `replay_tiles`, on all paths at once."""

    def __init__(self, replayer: Replayer, block: _Block, barriers: Barriers, observe: Observer | None) -> None:
        self.replayer = replayer
        self.rules = replayer.rules
        self.initial = replayer.initial
        self.block = block
        self.ledger = block.ledger
        self.barriers = barriers
        self.observe = observe
        self.everyone = np.arange(block.histories.paths)

    def run(self) -> None:
        block = self.block
        histories = block.histories
        open_paths(self.rules, self.initial, self.ledger)
        if self.observe:
            self._show_start(self.observe)
        for begin, stop in pairwise(histories.first):
            losses = histories.losses.take(slice(begin, stop))
            self._advance(losses.time)
            self._meet(losses)
        self._advance(histories.end)
        if self.observe:
            self._show_ends(self.observe)
        close_paths(self.rules, self.initial, self.ledger, histories.end, block.wealth, block.totals)

    def _positions(self, paths: Ints, time: Floats) -> Positions:
        wealth = np.zeros(paths.size)
        if self.observe or self.barriers.uses_wealth:
            books.wealth_of(self.rules, self.initial, self.ledger, paths, time, wealth)
        state = self.ledger["state"][paths].astype(int)
        clock = np.minimum(time - self.ledger["entry"][paths], self.rules.after[state])  # rounding may pass a time-out
        return Positions(state, time, clock, wealth)

    def _advance(self, until: Floats) -> None:
        """Fire the time-outs of the leading paths: at once or, for an observer, one at a time."""
        years = self.replayer.years
        listed = self.block.listed
        if self.block.lows is not None:
            watch_dips(self.rules, years, self.initial, self.replayer.dips, self.ledger, until, self.block.lows)
        if self.observe is None:
            advance(self.rules, years, self.ledger, listed, until)
            return
        due = list_due(self.ledger, listed, until)
        while due:
            paths = listed[:due].astype(int)
            before = self._positions(paths, self.ledger["deadline"][paths])
            due = time_out(self.rules, self.ledger, listed, until, due)
            self.observe("time-out", paths, before, self._positions(paths, before.time), None, None)

    def _meet(self, candidates: Losses) -> None:
        """One round. The barriers and the observer get only those candidates that are losses."""
        block = self.block
        leading = slice(candidates.time.size)
        struck: Ints | slice = leading
        met = candidates
        if block.has_marks:
            struck = np.flatnonzero(candidates.occur(self.rules.risk[self.ledger["state"][leading]]))
            self.ledger["barrier"][leading] = math.inf
            thin(self.rules.risk, self.ledger, candidates.size, candidates.mark, block.thinned)
            met = candidates._replace(size=block.thinned.size[leading])

        paths = self.everyone[struck]
        losses = candidates.take(struck)
        before = self._positions(paths, losses.time)
        barrier = self.barriers.at(before, losses.kind)
        self.ledger["barrier"][struck] = barrier
        keep_or_report(self.rules, self.ledger, block.listed, met)
        if block.lows is not None:
            watch_losses(self.rules, self.initial, self.replayer.dips, self.ledger, met, block.lows)
        if self.observe:
            self.observe("loss", paths, before, self._positions(paths, losses.time), losses, barrier)

    def _show_start(self, observe: Observer) -> None:
        paths = self.everyone
        after = self._positions(paths, np.full(paths.size, self.initial.time))
        before = after._replace(wealth=np.full(paths.size, self.replayer.start.wealth[0]))  # of a premium that is due
        observe("start", paths, before, after, None, None)

    def _show_ends(self, observe: Observer) -> None:
        ends = np.nextafter(self.block.histories.end, math.inf)
        lapsed = ends < simulated_years(self.replayer.scenario)
        for event, paths in (("lapse", self.everyone[lapsed]), ("end", self.everyone[~lapsed])):
            now = self._positions(paths, ends[paths])
            observe(event, paths, now, now, None, None)

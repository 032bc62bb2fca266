"""Occupancy by simulation: a census of the paths at each whole time, and a count of their reports in each year."""

import math
from functools import partial

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.model.policy import Barriers
from bmsim.model.portfolio import without_mean
from bmsim.model.positions import Positions
from bmsim.model.scenario import Scenario
from bmsim.simulation.histories import Losses, Source
from bmsim.simulation.replay import Replayer
from bmsim.simulation.streams import Purpose
from bmsim.simulation.workers import Workers
from bmsim.solver.forward.occupancy import Years

_ROUNDING = 1e-9  # years by which a sum of time-outs may miss the whole time that it stands for


def simulate_occupancy(
    scenario: Scenario, barriers: Barriers, starts: Positions, weights: Floats, paths: int, seed: int, workers: Workers
) -> Years:
    """Means over so many paths, whose starts are drawn with these weights."""
    source = Source(scenario, 0.0, seed)
    task = partial(_count_block, scenario, source, barriers, starts, weights, paths)
    total = Years.empty(scenario)
    for block in workers.map(task, math.ceil(paths / source.block), "Simulating"):
        total = Years(*map(np.add, total, block))
    return Years(*(sums / paths for sums in total))


def _count_block(
    scenario: Scenario, source: Source, barriers: Barriers, starts: Positions, weights: Floats, paths: int, index: int
) -> Years:
    histories = source.plain_up_to(index, paths)
    drawn = source.generator(Purpose.STARTS, index).choice(weights.size, histories.paths, p=weights)
    census = _Census(scenario, histories.paths)
    Replayer(scenario, starts.take(drawn)).run(histories, barriers, census.observe)
    for year in range(census.times):
        census.years.exposure[year] = (histories.end - year).clip(0, 1).sum()
    return census.years


class _Census:
    """Watches a replay. Each event ends a stay, which is then counted at all the whole times that it spanned."""

    def __init__(self, scenario: Scenario, paths: int) -> None:
        self.states = scenario.states
        self.years = Years.empty(scenario)
        self.times = len(self.years.premium)
        self.next_time = np.zeros(paths, int)  # the first at which each path has not been counted

    def observe(
        self, event: str, paths: Ints, before: Positions, _: Positions, losses: Losses | None, barrier: Floats | None
    ) -> None:
        until = np.full(paths.size, float(self.times)) if event == "end" else before.time
        self._count_stays(paths, before, until)
        if losses is not None and barrier is not None:
            reported = losses.size > barrier
            year = before.time[reported].astype(int)
            np.add.at(self.years.reports, year, 1)
            np.add.at(self.years.reported_amount, year, losses.size[reported])
            np.add.at(self.years.boundless, year, without_mean(self.states.kinds)[losses.kind[reported]])

    def _count_stays(self, paths: Ints, ending: Positions, until: Floats) -> None:
        """Count each path at every whole time before `until` at which it has not been counted."""
        first_time = self.next_time[paths]
        counts = np.maximum(np.ceil(until - _ROUNDING).astype(int) - first_time, 0)
        self.next_time[paths] += counts

        # One entry for each count: the stay that it belongs to, and its time.
        stay = np.repeat(np.arange(paths.size), counts)
        first_entry = np.cumsum(counts) - counts
        time = first_time[stay] + np.arange(stay.size) - first_entry[stay]
        state = ending.state[stay]
        clock = ending.clock[stay] - (ending.time[stay] - time)

        # A time-out on the horizon itself is no event, but the count there comes after it.
        rules = self.states.rules
        timed_out = clock >= rules.after[state] - _ROUNDING
        state = np.where(timed_out, rules.on_time_out[state], state)
        clock = np.where(timed_out, 0.0, clock)
        np.add.at(self.years.probability, (time, self.states.class_of[state]), 1)
        np.add.at(self.years.premium, time, self.states.yearly_premium(state, clock))

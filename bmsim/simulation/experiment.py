"""Several policies on the same losses, summarised. The split into tasks depends only on the scenario and
the number of paths, and tasks merge in order, so a seed gives the same numbers on any workers."""

import math
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from bmsim.arrays import Floats
from bmsim.model.policy import Barriers
from bmsim.model.positions import Positions
from bmsim.model.scenario import Scenario
from bmsim.simulation.histories import Histories, Source
from bmsim.simulation.replay import Replayer
from bmsim.simulation.summary import Estimates, Frame, Summary, add_block, estimate, frame_from
from bmsim.simulation.workers import Workers

SAMPLINGS = ("plain", "sobol")
_PILOT_PATHS = 4096
_EVENTS_A_TASK = 2_000_000  # some tens of milliseconds
_LEAST_SCRAMBLINGS = 20


class Experiment:
    def __init__(self, scenario: Scenario, start: Positions, policies: Sequence[Barriers], seed: int) -> None:
        self.utility, self.policies = scenario.utility, list(policies)
        self.source, self.replayer = Source(scenario, float(start.time[0]), seed), Replayer(scenario, start)
        time_outs = scenario.horizon / scenario.states.rules.after.min()
        blocks = _EVENTS_A_TASK / (1 + self.source.expected + time_outs / 2) / self.source.block
        self.task_size = self.source.block * max(int(blocks), 1)
        self.frames: list[Frame] = []
        self.total, self.unit = Summary.empty(len(self.policies)), 0  # so far, and the paths of each task

    def run(self, paths: int, sampling: str, workers: Workers) -> Estimates:
        """Simulate up to `paths` in all, which Sobol sampling rounds up to whole scramblings of 2^m points.

        A later call for more goes on from the earlier one, unless a fresh start with larger sets is better.
        """
        # Once glibc has freed a chunk this large, it stops handing each block's arrays back to the system.
        np.empty(4_000_000)
        self.frames = self.frames or self._pilot(min(paths, _PILOT_PATHS) if sampling == "plain" else _PILOT_PATHS)
        if sampling == "plain":
            unit = self.task_size
        elif paths <= 3 * self.total.paths:
            unit = self.unit
        else:
            unit = 2 ** int(math.log2(max(min(paths / _LEAST_SCRAMBLINGS, 4 * self.task_size), 1)))
        if unit != self.unit or self.total.paths % unit:
            self.total, self.unit = Summary.empty(len(self.policies)), unit
        done = self.total.paths // unit
        task = partial(self._plain, paths, done) if sampling == "plain" else partial(self._sobol, done)
        for summary in workers.map(task, math.ceil(paths / unit) - done, "Simulating"):
            self.total.merge(summary)
        return estimate(self.total, self.frames, self.utility, self.source.law.unit)

    def _pilot(self, paths: int) -> list[Frame]:
        blocks = range(math.ceil(paths / self.source.block))
        wealth: list[list[Floats]] = [[] for _ in self.policies]
        for histories in (self.source.plain_up_to(index, paths) for index in blocks):
            for found, barriers in zip(wealth, self.policies, strict=True):
                found.append(self.replayer.run(histories, barriers).wealth)
        pooled = [np.concatenate(found) for found in wealth]
        for values in pooled:
            self.utility.check(np.sort(values), None)
        return [frame_from(values, self.utility) for values in pooled]

    def _plain(self, paths: int, done: int, task: int) -> Summary:
        first, block = (done + task) * self.unit, self.source.block
        starts = range(first, min(first + self.unit, paths), block)
        return self._summarise(self.source.plain_up_to(start // block, paths) for start in starts)

    def _sobol(self, done: int, task: int) -> Summary:
        return self._summarise(self.source.sobol(done + task, self.unit)).as_one_replicate()

    def _summarise(self, blocks: Iterable[Histories]) -> Summary:
        frames, summary = self.frames, Summary.empty(len(self.frames))
        for histories in blocks:
            for k, (barriers, frame) in enumerate(zip(self.policies, frames, strict=True)):
                wealth, totals, _ = self.replayer.run(histories, barriers)
                utility = self.utility.scaled(wealth, frame.reference)
                if k == 0:
                    first = utility
                add_block(summary.sums[k], summary.bins[k], frame, wealth, utility, first, frames[0].utility, totals)
                if math.isnan(summary.sums[k, 0]):
                    self.utility.check(np.sort(wealth), None)
            summary.paths = summary.replicates = summary.paths + histories.paths
        return summary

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
from bmsim.simulation.parallel import Workers
from bmsim.simulation.replay import Replayer
from bmsim.simulation.summary import Estimates, Frame, Summary, add_block, estimate, frame_from

SAMPLINGS = ("plain", "sobol")
_PILOT_PATHS = 4096
_EVENTS_A_TASK = 1_000_000  # some tens of milliseconds
_LEAST_SCRAMBLINGS = 20


class Experiment:
    def __init__(self, scenario: Scenario, start: Positions, policies: Sequence[Barriers], seed: int) -> None:
        self.utility, self.policies = scenario.utility, list(policies)
        self.source, self.replayer = Source(scenario, float(start.time[0]), seed), Replayer(scenario, start)
        time_outs = scenario.horizon / scenario.states.rules.after.min()
        self.task_paths = _EVENTS_A_TASK / (1 + self.source.expected + time_outs / 2)

    def run(self, paths: int, sampling: str, workers: Workers) -> Estimates:
        """Sobol sampling rounds `paths` up to whole scramblings of 2^m points."""
        frames = self._pilot(min(paths, _PILOT_PATHS) if sampling == "plain" else _PILOT_PATHS)
        if sampling == "plain":
            blocks = max(int(self.task_paths / self.source.block), 1)
            task, tasks = (
                partial(self._plain, frames, paths, blocks),
                math.ceil(paths / (blocks * self.source.block)),
            )
        else:
            points = 2 ** int(math.log2(max(min(paths / _LEAST_SCRAMBLINGS, 8 * self.task_paths), 1)))
            task, tasks = partial(self._sobol, frames, points), math.ceil(paths / points)
        total = Summary.empty(len(frames))
        for summary in workers.map(task, tasks, "Simulating"):
            total.merge(summary)
        return estimate(total, frames, self.utility)

    def _pilot(self, paths: int) -> list[Frame]:
        blocks = range(math.ceil(paths / self.source.block))
        wealth: list[list[Floats]] = [[] for _ in self.policies]
        for histories in (self.source.plain_up_to(index, paths) for index in blocks):
            for found, barriers in zip(wealth, self.policies, strict=True):
                found.append(self.replayer.run(histories, barriers)[0])
        pooled = [np.concatenate(found) for found in wealth]
        for values in pooled:
            self.utility.check(np.sort(values), None)
        return [frame_from(values, self.utility) for values in pooled]

    def _plain(self, frames: list[Frame], paths: int, blocks: int, task: int) -> Summary:
        indexes = range(task * blocks, min((task + 1) * blocks, math.ceil(paths / self.source.block)))
        return self._summarise(frames, (self.source.plain_up_to(index, paths) for index in indexes))

    def _sobol(self, frames: list[Frame], points: int, task: int) -> Summary:
        return self._summarise(frames, self.source.sobol(task, points)).as_one_replicate()

    def _summarise(self, frames: list[Frame], blocks: Iterable[Histories]) -> Summary:
        summary = Summary.empty(len(frames))
        for histories in blocks:
            for k, (barriers, frame) in enumerate(zip(self.policies, frames, strict=True)):
                wealth, ledger = self.replayer.run(histories, barriers)
                utility = self.utility.scaled(wealth, frame.reference)
                if k == 0:
                    first = utility
                add_block(summary.sums[k], summary.bins[k], frame, wealth, utility, first, frames[0].utility, ledger)
                if math.isnan(summary.sums[k, 0]):
                    self.utility.check(np.sort(wealth), None)
            summary.paths = summary.replicates = summary.paths + histories.paths
        return summary

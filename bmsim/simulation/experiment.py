"""Several policies on the same losses, summarised.

A *pilot* of a few paths first finds rough figures, about which all sums are taken. The paths are then split into
tasks. The split depends only on the scenario and the number of paths, and tasks merge in order, so a seed gives the
same numbers on any workers.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bmsim.arrays import Floats
from bmsim.limits import default_tolerance
from bmsim.model.policy import Barriers
from bmsim.model.positions import Positions
from bmsim.model.scenario import Scenario
from bmsim.simulation.histories import Histories, Source, power_of_2_within
from bmsim.simulation.martingale.blind_spots import BlindSpots
from bmsim.simulation.martingale.effort import block_for
from bmsim.simulation.martingale.penalised import Penalised
from bmsim.simulation.martingale.tilts import TiltedHistories, Tilts
from bmsim.simulation.replay import Replayer
from bmsim.simulation.sobol import sobol_blocks
from bmsim.simulation.streams import Purpose
from bmsim.simulation.summary import Centres, Estimates, Summary, Unseen, centres_from, estimate
from bmsim.simulation.tails import NO_RISKS, Risks
from bmsim.simulation.workers import Workers

SAMPLINGS = ("plain", "sobol", "martingale")
_UNRESOLVED = 1e-5  # of the mean loss: by so much, rounding and the error of a solved barrier may move a path
_PILOT_PATHS = 4096  # they place the 5% quantile to within 0.35%, and cost little beside a run
_EVENTS_A_TASK = 2_000_000  # some tens of milliseconds: long beside handing out a task, and short beside a run

# Fewer and larger Sobol sets are more exact, but their spread says less about the error.
_LEAST_SCRAMBLINGS = 20
_LARGEST_SET = 4  # in plain tasks, so that Ctrl-C and the progress bar need not wait long
_MOST_GROWTH = 3  # of the paths, for which more sets of the same size beat a fresh start with larger ones


class Task(NamedTuple):
    sampling: str
    number: int
    size: int  # the paths of a whole task
    paths: int  # of the run, at which the last task of plain paths stops


class Experiment:
    """Under martingale sampling, a policy with one of the `penalised` has that for its utility. To see
    `rare_states` its paths are tilted, and its standard error counts the states that they are still likely to miss."""

    def __init__(
        self,
        scenario: Scenario,
        start: Positions,
        policies: Sequence[Barriers],
        seed: int,
        penalised: Sequence[Penalised | None] = (),
        rare_states: bool = True,
        risks: Risks = NO_RISKS,
    ) -> None:
        self.utility = scenario.utility
        self.unit = scenario.claims.unit
        self.policies = list(policies)
        self.penalised = list(penalised) or [None] * len(policies)
        self.rare_states = rare_states
        self.risks = risks
        self.replayer = Replayer(scenario, start)

        time = float(start.time[0])
        works = [one.work for one in penalised if one]
        if works:  # such paths are so slow that a small block makes a task
            self.source = Source(scenario, time, seed, block_for(max(work.points for work in works)))
            self.pilot_source = Source(scenario, time, seed, _PILOT_PATHS)
            self.task_size = self.source.block
            self.tilts = Tilts(scenario, time, works[0].tilt_strength if rare_states else 0.0)
        else:
            self.source = self.pilot_source = Source(scenario, time, seed)
            time_outs = self.source.years / scenario.states.rules.after.min()
            events_a_path = 1 + self.source.expected + time_outs / 2  # a time-out counts as half a loss
            blocks = int(_EVENTS_A_TASK / events_a_path / self.source.block)
            self.task_size = self.source.block * max(blocks, 1)

        # The pilot fills in these two.
        self.centres: list[Centres] = []
        self.blind_spots: list[BlindSpots | None] = [None] * len(policies)
        # What has been simulated so far, and in tasks of what size.
        self.total = self._empty_summary()
        self.last_size = 0

    def __getstate__(self) -> dict[str, Any]:
        """A worker has no use for the progress so far. Without it, all runs send a cluster the same bytes."""
        return vars(self) | {"total": None, "last_size": None, "blind_spots": None}

    def run(self, paths: int, sampling: str, workers: Workers) -> Estimates:
        """Simulate up to `paths` in all, which Sobol sampling rounds up to whole scramblings of 2^m points.

        A later call for more goes on from the earlier one, unless a fresh start with larger sets is better.
        """
        if not self.centres:
            self._run_pilot(min(paths, _PILOT_PATHS) if sampling == "plain" else _PILOT_PATHS)
        size = self._size_of_tasks(paths, sampling)
        can_go_on = size == self.last_size and self.total.paths % size == 0
        if not can_go_on:
            self.total = self._empty_summary()
            self.last_size = size

        numbers = range(self.total.paths // size, math.ceil(paths / size))
        tasks = (Task(sampling, number, size, paths) for number in numbers)
        for summary in workers.map(self._summarise, len(numbers), "Simulating", arguments=tasks):
            self.total.merge(summary)
        unseen = [spots.unseen(self.total.paths) if spots else Unseen() for spots in self.blind_spots]
        return estimate(self.total, self.utility, self._negligible(), unseen)

    def _empty_summary(self) -> Summary:
        return Summary(self.centres, self.risks, self.unit)

    def _size_of_tasks(self, paths: int, sampling: str) -> int:
        if sampling != "sobol":
            return self.task_size
        if paths <= _MOST_GROWTH * self.total.paths:
            return self.last_size
        return power_of_2_within(min(paths / _LEAST_SCRAMBLINGS, _LARGEST_SET * self.task_size))

    def _negligible(self) -> Floats:
        """By how much one path of each policy may be off. With a martingale all that is left is the error of a
        table, which counts only if it moves the mean of all paths by more than the solver's tolerance."""
        shares = [self.total.paths * default_tolerance(one.aversion) if one else _UNRESOLVED for one in self.penalised]
        return self.unit * np.array(shares)

    def _run_pilot(self, paths: int) -> None:
        source = self.pilot_source
        blocks = [source.plain_up_to(index, paths) for index in range(math.ceil(paths / source.block))]
        find_lows = self.risks.ruin_below is not None  # as in the run, so that both use one compiled kernel
        for policy, barriers in enumerate(self.policies):
            outcomes = [self.replayer.run(histories, barriers, find_lows=find_lows) for histories in blocks]
            wealth = np.concatenate([outcome.wealth for outcome in outcomes])
            self.utility.check(np.sort(wealth), None)
            centres = centres_from(wealth, self.utility, self.risks)
            if penalised := self.penalised[policy]:
                # Its values lie far closer together than the mean of the pilot lies to them.
                centres = centres._replace(utility=penalised.guess(self.replayer.start, centres.reference))
                if self.rare_states:
                    self.blind_spots[policy] = BlindSpots(penalised, self.replayer, self.tilts, centres.reference)
            self.centres.append(centres)

    def _summarise(self, task: Task) -> Summary:
        summary = self._empty_summary()
        for histories in self._blocks(task):
            self._add_block(summary, histories, task.number)
        if task.sampling == "sobol":
            summary.make_one_replicate()
        return summary

    def _blocks(self, task: Task) -> Iterator[Histories]:
        if task.sampling == "sobol":
            yield from sobol_blocks(self.source, task.number, task.size)
            return
        first_path = task.number * task.size
        for path in range(first_path, min(first_path + task.size, task.paths), self.source.block):
            yield self.source.plain_up_to(path // self.source.block, task.paths)

    def _add_block(self, summary: Summary, histories: Histories, task: int) -> None:
        if any(self.penalised):
            tilted = self.tilts.draw(self.source.generator(Purpose.TILTED_LOSSES, task), histories.paths)
        for policy, barriers in enumerate(self.policies):
            outcome = self.replayer.run(histories, barriers, find_lows=self.risks.ruin_below is not None)
            if penalised := self.penalised[policy]:
                utility = self._weighed_back(penalised, tilted, self.centres[policy], task)
            else:
                utility = self.utility.scaled(outcome.wealth, self.centres[policy].reference)
            if policy == 0:
                first_utility = utility
            summary.add(policy, outcome, utility, first_utility)
            if summary.has_nan(policy):  # a user's utility may not be defined at some wealth. This says where
                self.utility.check(np.sort(outcome.wealth), None)

    def _weighed_back(self, penalised: Penalised, tilted: TiltedHistories, centres: Centres, task: int) -> Floats:
        """Only what differs from the guess is weighed, so that the weights add no noise of their own."""
        generator = self.source.generator(Purpose.QUADRATURE, task)
        found = penalised.utility(self.replayer, tilted.histories, centres.reference, generator)
        utility = np.full(found.size, centres.utility)
        weighty = tilted.weights > 0  # a path with no weight may have overflowed
        utility[tilted.drawn[weighty]] += tilted.weights[weighty] * (found[weighty] - centres.utility)
        return utility

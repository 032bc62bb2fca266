"""Blocks of loss histories: a Poisson process of times, and a kind and a size for each. No policy affects them.

A path's end, if it may lapse, and its number of losses are drawn first. `rounds.py` then lays out their times.

A claim rate that changes with the class would make the losses depend on the policy. So a history holds *candidates*,
which arrive at the highest rate. With a uniform U for each, a candidate at time t is a loss for a path in state i if

    U * highest factor < risk[i] * trend(t).

This is thinning. The part that no policy affects, U * highest factor / trend(t), is the candidate's *mark*.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bmsim.arrays import Bools, Floats, Ints
from bmsim.compiled import kernel
from bmsim.errors import InputError, LimitError
from bmsim.limits import MAX_LOSSES_A_PATH, MAX_TIME_OUTS_A_PATH
from bmsim.model.claims import Kind
from bmsim.model.rates import Trend, trend_at, trend_over
from bmsim.model.scenario import Scenario
from bmsim.model.states import Rules
from bmsim.simulation.rounds import most_first, round_starts, to_shares_left, to_times
from bmsim.simulation.streams import Purpose, Stream
from bmsim.simulation.vector_math import exp_of_multiples

# Smaller blocks fit the cache better, but each costs some Python, for which threads queue.
_LOSSES_A_BLOCK = 400_000
_SMALLEST_BLOCK = 2**7  # paths: a round of fewer would be mostly the overhead of its loops
_LARGEST_BLOCK = 2**16  # paths: even a run of ten paths draws a whole block
_PATHS_AVERAGED = 100  # for the length of an average path, which only sizes the work
NO_MARKS = np.empty(0)


class Losses(NamedTuple):
    """An entry a loss or, if there are marks, a candidate."""

    time: Floats
    size: Floats
    kind: Ints
    discount: Floats  # is not read without interest
    mark: Floats = NO_MARKS  # it is a loss in the states whose risk is above this

    def take(self, chosen: Ints | slice) -> "Losses":
        mark = self.mark[chosen] if self.mark.size else NO_MARKS
        return Losses(self.time[chosen], self.size[chosen], self.kind[chosen], self.discount[chosen], mark)

    def occur(self, risk: Floats) -> Bools:
        """Which candidates are losses, if each meets a path in a state of that risk."""
        return self.mark < risk if self.mark.size else np.ones(self.time.size, bool)


class Histories(NamedTuple):
    """A block of paths, laid out as `rounds.py` says."""

    paths: int
    first: Ints  # round r is the slice first[r]:first[r + 1] of the losses
    losses: Losses
    end: Floats  # of each path: the last instant at which something can happen

    def select(self, places: Ints) -> "Histories":
        """Only the paths at these places, which must be in order."""
        kept_by_round = np.searchsorted(places, np.diff(self.first))
        kept_by_round = kept_by_round[kept_by_round > 0]
        first = np.concatenate([[0], kept_by_round.cumsum()])
        # For each loss that is kept: its round, its path's new place, and so where it stood.
        round_of = np.repeat(np.arange(kept_by_round.size), kept_by_round)
        new_place = np.arange(round_of.size) - first[round_of]
        kept = self.first[round_of] + places[new_place]
        return Histories(places.size, first, self.losses.take(kept), self.end[places])

    def candidates_a_path(self) -> Ints:
        """A path has one in each round that is long enough to reach its place."""
        return np.searchsorted(-np.diff(self.first), -np.arange(self.paths))


def simulated_years(scenario: Scenario) -> float:
    """When paths end, unless they lapse before."""
    years = scenario.last_time
    if scenario.endless:
        candidates = years * scenario.claims.rate * scenario.states.highest_rate_factor
        time_outs = years / min(scenario.states.rules.after.min(), 1)
        if candidates > MAX_LOSSES_A_PATH or time_outs > MAX_TIME_OUTS_A_PATH:
            raise LimitError(
                f"a path of this endless contract would have to run for {years:,.0f} years, which passes the limit on "
                "its events. Raise interest or lapse, or give a horizon."
            )
    return years


def rate_factor_range(rules: Rules, start: float, end: float) -> tuple[float, float]:
    """The lowest and the highest factor on the claim rate, over all states and between these times."""
    corners = np.concatenate([[start, end], rules.trend.times.clip(start, end)])
    trend = trend_over(rules.trend, corners)
    return float(rules.risk.min() * trend.min()), float(rules.risk.max() * trend.max())


class Source:
    """The histories from time `start` on that one seed gives, in numbered blocks of `block` paths."""

    def __init__(self, scenario: Scenario, start: float, seed: int, largest_block: int = _LARGEST_BLOCK) -> None:
        states = scenario.states
        self.seed = seed
        self.start = start
        self.horizon = simulated_years(scenario)
        if start > self.horizon:
            raise InputError(f"nothing counts after time {self.horizon:g}, so no path can start at {start:g}.")
        self.kinds = states.kinds
        self.force = scenario.force
        self.lapse_force = states.lapse_force
        self.renews = states.rules.renews
        self.trend = states.rules.trend

        lowest_factor, self.highest_factor = rate_factor_range(states.rules, start, self.horizon)
        self.needs_marks = lowest_factor < self.highest_factor
        self.rate = scenario.claims.rate * self.highest_factor  # of candidates

        ranks = (np.arange(_PATHS_AVERAGED) + 0.5) / _PATHS_AVERAGED
        self.years = float(self.ends(ranks).mean()) - start  # of an average path
        self.expected = self.rate * self.years  # its candidates
        fitting_paths = min(max(_LOSSES_A_BLOCK / (self.expected + 1), _SMALLEST_BLOCK), _LARGEST_BLOCK)
        self.block = min(power_of_2_within(fitting_paths), largest_block)

    def ends(self, uniforms: Floats) -> Floats:
        """The last instant of each path. A smaller uniform gives a later lapse."""
        if self.lapse_force:
            return self.after_hazard(-np.log(uniforms))
        return np.full(uniforms.size, self._just_before(self.horizon))

    def after_hazard(self, hazard: Floats) -> Floats:
        """The `ends` of paths that lapse once the force of lapses has added up to so much."""
        stay = hazard / self.lapse_force
        if self.renews:
            first_renewal = math.floor(self.start) + 1
            lapse = first_renewal + np.floor(stay)
        else:
            lapse = self.start + stay
        return self._just_before(np.minimum(lapse, self.horizon))

    def _just_before(self, end: Floats | float) -> Floats:
        """A loss at the end itself would follow a renewal that never comes."""
        return np.maximum(np.nextafter(end, 0.0), self.start)

    @cached_property
    def count_chances(self) -> Floats:
        """Of each number of candidates, on a path that does not lapse."""
        return poisson_chances(self.rate * (self.horizon - self.start))

    def generator(self, purpose: Purpose, number: int) -> np.random.Generator:
        seed = np.random.SeedSequence(self.seed, spawn_key=(purpose, number))
        return np.random.Generator(np.random.SFC64(seed))

    def plain(self, index: int) -> Histories:
        """Block `index`."""
        generator = self.generator(Purpose.LOSSES, index)
        if self.lapse_force:
            ends = self.ends(1 - generator.random(self.block))
            histories, _ = self.with_rates(generator, np.full(self.block, self.rate), ends)
            return histories
        # All paths are alike, so it is enough to draw how many of them have each number of candidates.
        paths_by_count = generator.multinomial(self.block, self.count_chances)
        ends = np.full(self.block, self._just_before(self.horizon))
        return self._draw(generator, round_starts(paths_by_count), ends)

    def with_rates(self, generator: np.random.Generator, rates: Floats, ends: Floats) -> tuple[Histories, Ints]:
        """Paths with their own rates of candidates and their own ends, and which of them stands at each place."""
        counts = generator.poisson(rates * (ends - self.start))
        order = most_first(counts)
        return self._draw(generator, round_starts(np.bincount(counts)), ends[order]), order

    def numbers(self, index: int) -> Ints:
        """The path number at each place in block `index`: shuffled, so that a number says nothing of its path."""
        return index * self.block + self.generator(Purpose.PATH_NUMBERS, index).permutation(self.block)

    def plain_up_to(self, index: int, paths: int) -> Histories:
        """Block `index` without the paths numbered `paths` and above."""
        if (index + 1) * self.block <= paths:
            return self.plain(index)
        return self.plain(index).select(np.flatnonzero(self.numbers(index) < paths))

    def _draw(self, generator: np.random.Generator, first: Ints, ends: Floats) -> Histories:
        stream = Stream(generator)
        candidates = first[-1]
        left = stream.random(candidates)
        to_shares_left(left, first, ends.size)
        size, kind = draw_losses(self.kinds, stream, candidates)
        for_marks = stream.random(candidates) if self.needs_marks else NO_MARKS
        return self.assemble(first, ends, left, size, kind, for_marks)

    def assemble(self, first: Ints, ends: Floats, left: Floats, size: Floats, kind: Ints, mark: Floats) -> Histories:
        """A block from its random parts. The shares `left` become its times, and the uniforms `mark` its marks."""
        to_times(left, first, self.start, ends)
        time = left
        discount = time  # without interest none is read, so any array of that length will do
        if self.force:
            discount = np.empty(time.size)
            exp_of_multiples(time, -self.force, discount)
        if self.needs_marks:
            _to_marks(mark, time, self.trend, self.highest_factor)
        return Histories(ends.size, first, Losses(time, size, kind, discount, mark), ends)


@kernel
def _to_marks(uniforms: Floats, time: Floats, trend: Trend, highest_factor: float) -> None:
    """Where the trend is 0 the mark is infinite, and no risk is above it."""
    for k in range(time.size):
        uniforms[k] *= highest_factor / trend_at(trend, time[k])


def power_of_2_within(number: float) -> int:
    """The largest that is not above the number; or 1."""
    return 2 ** int(math.log2(max(number, 1)))


def draw_losses(kinds: Sequence[Kind], generator: Any, count: int) -> tuple[Floats, Ints]:
    """Their sizes and their kinds."""
    if len(kinds) == 1:  # spares the random numbers for the kind
        return kinds[0].law.draw(generator, count), np.zeros(count, np.uint8)
    kind = kinds_at(kinds, generator.random(count))
    size = np.empty(count)
    for k, each in enumerate(kinds):
        here = np.flatnonzero(kind == k)
        size[here] = each.law.draw(generator, here.size)
    return size, kind


def kinds_at(kinds: Sequence[Kind], uniforms: Floats) -> Ints:
    """The kind in whose share of [0, 1] each uniform falls."""
    kind = np.zeros(uniforms.size, np.uint8)
    for edge in np.cumsum([each.share for each in kinds[:-1]]):
        kind += uniforms >= edge
    return kind


def poisson_chances(mean: float) -> Floats:
    """Of 0, 1, 2, ... events, up to where more have a chance below 1e-30."""
    most = mean + 12 * math.sqrt(mean) + 30  # twelve standard deviations, and room for the skew of a small mean
    with np.errstate(divide="ignore"):
        log_ratios = np.log(mean / np.arange(1, most))  # of each chance to the one before
    logs = np.concatenate([[0], log_ratios.cumsum()])
    chances = np.exp(logs - logs.max())
    return chances / chances.sum()

"""Blocks of loss histories: a Poisson process of times, and a size for each. No policy affects them.

A block's paths are sorted by their number of losses, most first, and stored a round at a time: all first
losses, then all second losses, and so on. Each round is then one unbroken loop over the leading paths.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.stats import qmc

from bmsim.arrays import Floats, Ints
from bmsim.compiled import kernel
from bmsim.model.losses import standard_exponential
from bmsim.model.scenario import Scenario

_LOSSES_A_BLOCK = 100_000
_MOST_SOBOL_LOSSES = 64
_SOBOL_BITS = 30


class Histories(NamedTuple):
    paths: int
    first: Ints  # round r is the slice first[r]:first[r + 1] of the arrays below
    time: Floats
    size: Floats
    discount: Floats

    def select(self, lanes: Ints) -> "Histories":
        """Only the paths at these places in the block, which must be in order."""
        live = np.searchsorted(lanes, np.diff(self.first))
        live = live[live > 0]
        first = np.r_[0, np.cumsum(live)]
        turn = np.repeat(np.arange(live.size), live)
        kept = self.first[turn] + lanes[np.arange(turn.size) - first[turn]]
        return Histories(lanes.size, first, self.time[kept], self.size[kept], self.discount[kept])


class Source:
    """The histories from time `start` to the horizon that one seed gives."""

    def __init__(self, scenario: Scenario, start: float, seed: int) -> None:
        self.law, self.force, self.rate = scenario.claims.size, scenario.force, scenario.claims.rate
        self.start, self.horizon, self.seed = start, scenario.horizon, seed
        self.expected = self.rate * (self.horizon - start)
        self.block = 2 ** int(np.clip(math.log2(_LOSSES_A_BLOCK / (self.expected + 1)), 7, 14))
        # The chance of more losses than these is below 1e-30.
        chances = stats.poisson.pmf(np.arange(self.expected + 12 * math.sqrt(self.expected) + 30), self.expected)
        self.chances = chances / chances.sum()
        self.sobol_losses = int(np.clip(np.searchsorted(self.chances.cumsum(), 0.999), 1, _MOST_SOBOL_LOSSES))

    def generator(self, *key: int) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=key)))

    def plain(self, index: int) -> Histories:
        """Block `index`. Given their number, a path's times are its sums of gaps, scaled to fit."""
        generator = self.generator(0, index)
        live = self.block - np.cumsum(generator.multinomial(self.block, self.chances))
        first = np.concatenate(([0], np.cumsum(live[live > 0])))
        size = self.law.quantile(generator.random(first[-1]))
        gaps = generator.random(first[-1] + self.block)
        np.log(np.subtract(1, gaps, out=gaps), out=gaps)  # the sign cancels in the scaling
        _gaps_to_times(gaps, first, self.start, self.horizon)
        return self._histories(self.block, first, gaps[: first[-1]], size)

    def numbers(self, index: int) -> Ints:
        """The path number at each place in block `index`: shuffled, so that the order says nothing."""
        return index * self.block + self.generator(1, index).permutation(self.block)

    def plain_up_to(self, index: int, paths: int) -> Histories:
        """Block `index` without the paths numbered `paths` and above."""
        if (index + 1) * self.block <= paths:
            return self.plain(index)
        return self.plain(index).select(np.flatnonzero(self.numbers(index) < paths))

    def sobol(self, scrambling: int, points: int) -> Iterator[Histories]:
        """Blocks from one scrambled Sobol set, whose coordinates are gap, size, gap, size, ..."""
        generator = self.generator(2, scrambling)
        engine = qmc.Sobol(2 * self.sobol_losses, bits=_SOBOL_BITS, rng=generator)
        low_bits = generator.random(engine.d) * (1 - 1e-6) / 2**_SOBOL_BITS  # so that no tail is cut off
        paths = min(points, self.block // 2)
        for _ in range(points // paths):
            uniforms = engine.random(paths)
            uniforms += low_bits
            yield self._from_points(uniforms, generator)

    def _from_points(self, uniforms: Floats, generator: np.random.Generator) -> Histories:
        times = standard_exponential(uniforms[:, ::2])
        counts = _arrive(times, 1 / max(self.rate, 1e-300), self.start, self.horizon)
        # A path that has used all its coordinates goes on with pseudo-random numbers.
        unfinished = np.flatnonzero(counts == self.sobol_losses)
        more = generator.poisson(self.rate * (self.horizon - times[unfinished, -1]))
        counts[unfinished] += more
        owner = np.repeat(unfinished, more)
        later = generator.uniform(times[owner, -1], self.horizon)
        later = later[np.lexsort((later, owner))]
        first, time, chance = _into_rounds(counts, times, uniforms, later, generator.random(owner.size))
        return self._histories(counts.size, first, time, self.law.quantile(chance))

    def _histories(self, paths: int, first: Ints, time: Floats, size: Floats) -> Histories:
        # Without interest no discount is read, so any array of that length will do.
        return Histories(paths, first, time, size, np.exp(-self.force * time) if self.force else time)


@kernel
def _gaps_to_times(gaps: Floats, first: Ints, start: float, horizon: float) -> None:
    """In place. After the rounds, `gaps` holds each path's last gap, which runs past the horizon."""
    total = gaps[first[-1] :]
    for r in range(1, first.size - 1):
        now, before = gaps[first[r] : first[r + 1]], gaps[first[r - 1] :]
        for p in range(now.size):
            now[p] += before[p]
    ended = 0
    for r in range(first.size - 2, -1, -1):  # the paths whose last loss is in round r
        now, live = gaps[first[r] + ended : first[r + 1]], total[ended:]
        for p in range(now.size):
            live[p] = (horizon - start) / (live[p] + now[p])
        ended += now.size
    for r in range(first.size - 1):
        now = gaps[first[r] : first[r + 1]]
        for p in range(now.size):
            now[p] = start + now[p] * total[p]


@kernel
def _arrive(gaps: Floats, mean_gap: float, start: float, horizon: float) -> Ints:
    """Turn each row of gaps into times, in place, and count those before the horizon."""
    counts = np.empty(len(gaps), np.int64)
    for p in range(len(gaps)):
        time, count = start, 0
        for r in range(gaps.shape[1]):
            time += gaps[p, r] * mean_gap
            gaps[p, r] = time
            count += time < horizon
        counts[p] = count
    return counts


@kernel
def _into_rounds(
    counts: Ints, times: Floats, uniforms: Floats, later: Floats, later_chance: Floats
) -> tuple[Ints, Floats, Floats]:
    """Sort paths by their counts. Returns where the rounds start, the times, and the uniforms for the sizes."""
    rounds, dimensions = counts.max(), times.shape[1]
    ahead = np.zeros(rounds + 1, np.int64)  # ahead[r] paths have more than r losses
    for count in counts:
        if count:
            ahead[count - 1] += 1
    for r in range(rounds - 1, 0, -1):
        ahead[r - 1] += ahead[r]
    first = np.zeros(rounds + 1, np.int64)
    for r in range(rounds):
        first[r + 1] = first[r] + ahead[r]
    time, chance = np.empty(first[-1]), np.empty(first[-1])
    path, extra = np.empty(counts.size, np.uint32), 0
    for p in range(counts.size):
        lane = ahead[counts[p]]
        ahead[counts[p]] += 1
        path[lane] = p
        for r in range(dimensions, counts[p]):
            time[first[r] + lane], chance[first[r] + lane] = later[extra], later_chance[extra]
            extra += 1
    for r in range(min(rounds, dimensions)):
        for lane in range(first[r + 1] - first[r]):
            time[first[r] + lane], chance[first[r] + lane] = (
                times[path[lane], r],
                uniforms[path[lane], 2 * r + 1],
            )
    return first, time, chance

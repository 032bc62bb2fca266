"""Blocks of loss histories: a Poisson process of times, and a size for each. No policy affects them.

A path's number of losses N is drawn first. Its times are then N sorted uniform times. A few are simply sorted.
Many, and those from Sobol points, are drawn gap by gap:

    horizon - T[r] = (horizon - T[r-1]) U^(1 / (N - r)),    r = 0, ..., N - 1.

A block's paths are sorted by N, most first, and stored a round at a time: all first losses, then all second
losses, and so on. Each round is then one unbroken loop over the leading paths.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.compiled import kernel
from bmsim.model.scenario import Scenario
from bmsim.simulation.streams import Stream

_LOSSES_A_BLOCK = 400_000  # smaller blocks fit the cache better, but threads then queue more for the GIL
_MOST_SOBOL_LOSSES = 64
_FEW_LOSSES = 12  # a path, on average
_SORTED_AT_ONCE = 256  # paths


class Histories(NamedTuple):
    paths: int
    first: Ints  # round r is the slice first[r]:first[r + 1] of the arrays below
    time: Floats
    size: Floats
    discount: Floats
    end: Floats  # of each path: the last instant at which something can happen

    def select(self, lanes: Ints) -> "Histories":
        """Only the paths at these places in the block, which must be in order."""
        live = np.searchsorted(lanes, np.diff(self.first))
        live = live[live > 0]
        first = np.r_[0, np.cumsum(live)]
        turn = np.repeat(np.arange(live.size), live)
        kept = self.first[turn] + lanes[np.arange(turn.size) - first[turn]]
        return Histories(lanes.size, first, self.time[kept], self.size[kept], self.discount[kept], self.end[lanes])


class Source:
    """The histories from time `start` to the horizon that one seed gives."""

    def __init__(self, scenario: Scenario, start: float, seed: int) -> None:
        self.law, self.force, self.rate = scenario.claims.size, scenario.force, scenario.claims.rate
        self.start, self.horizon, self.seed = start, scenario.horizon, seed
        self.expected = self.rate * (self.horizon - start)
        self.block = 2 ** int(np.clip(math.log2(_LOSSES_A_BLOCK / (self.expected + 1)), 7, 16))
        self.chances = poisson_chances(self.expected)
        self.sobol_losses = int(np.clip(np.searchsorted(self.chances.cumsum(), 0.98), 1, _MOST_SOBOL_LOSSES))

    def generator(self, *key: int) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=key)))

    def plain(self, index: int) -> Histories:
        """Block `index`."""
        generator = self.generator(0, index)
        first = _rounds(generator.multinomial(self.block, self.chances))
        stream = Stream(generator)
        left = stream.random(first[-1])
        (_sort_paths if self.expected <= _FEW_LOSSES else _from_gaps)(left, first)
        return self._histories(self.block, first, left, self.law.draw(stream, first[-1]))

    def numbers(self, index: int) -> Ints:
        """The path number at each place in block `index`: shuffled, so that the order says nothing."""
        return index * self.block + self.generator(1, index).permutation(self.block)

    def plain_up_to(self, index: int, paths: int) -> Histories:
        """Block `index` without the paths numbered `paths` and above."""
        if (index + 1) * self.block <= paths:
            return self.plain(index)
        return self.plain(index).select(np.flatnonzero(self.numbers(index) < paths))

    def sobol(self, scrambling: int, points: int) -> Iterator[Histories]:
        """Blocks from one scrambled Sobol set, whose coordinates are N, gap, size, gap, size, ..."""
        from scipy.stats import qmc  # slow to import

        generator, paths = self.generator(2, scrambling), min(points, max(self.block // 8, 64))
        bits = points.bit_length() + 6  # scrambling more digits is slow and gains nothing
        engine = qmc.Sobol(1 + 2 * self.sobol_losses, bits=bits, rng=generator)
        low_bits = generator.random(engine.d) * (1 - 1e-6) / 2**bits  # each point is then uniform, tails included
        for _ in range(points // paths):
            uniforms = engine.random(paths)
            counts = np.searchsorted(self.chances.cumsum()[:-1], uniforms[:, 0] + low_bits[0], "right")
            first = _rounds(np.bincount(counts))
            gap, size = np.empty((2, first[-1]))
            _deal(uniforms, low_bits, np.argsort(-counts.astype(np.int16), kind="stable"), first, gap, size)
            for numbers in (gap, size):  # losses beyond the coordinates go on with pseudo-random numbers
                generator.random(out=numbers[first[min(self.sobol_losses, first.size - 1)] :])
            _from_gaps(np.subtract(1, gap, out=gap), first)
            yield self._histories(paths, first, gap, self.law.quantile(size))

    def _histories(self, paths: int, first: Ints, time: Floats, size: Floats) -> Histories:
        """`time` comes as the share of time that is left after each loss, and is overwritten."""
        last = np.nextafter(self.horizon, 0.0)  # a loss on the horizon itself would follow a renewal that never comes
        _to_times(time, self.start, last)
        discount = time  # without interest none is read, so any array of that length will do
        if self.force:
            discount = -self.force * time
            np.exp(discount, out=discount)
        return Histories(paths, first, time, size, discount, np.full(paths, last))


def poisson_chances(mean: float) -> Floats:
    """Of 0, 1, 2, ... events, up to where more have a chance below 1e-30."""
    with np.errstate(divide="ignore"):
        logs = np.r_[0, np.log(mean / np.arange(1, mean + 12 * math.sqrt(mean) + 30)).cumsum()]
    chances = np.exp(logs - logs.max())
    return chances / chances.sum()


def _rounds(paths_by_count: Ints) -> Ints:
    """Where the rounds start, given how many paths have 0, 1, 2, ... losses."""
    live = paths_by_count.sum() - paths_by_count.cumsum()
    return np.concatenate(([0], live[live > 0].cumsum()))


@kernel
def _sort_paths(left: Floats, first: Ints) -> None:
    """Sort each path's numbers, largest first, by an insertion sort of many paths side by side."""
    for lane in range(0, first[1] if first.size > 1 else 0, _SORTED_AT_ONCE):
        for new in range(1, first.size - 1):
            paths = min(first[new + 1] - first[new] - lane, _SORTED_AT_ONCE)
            for r in range(new if paths > 0 else 0, 0, -1):
                earlier, later = left[first[r - 1] + lane :], left[first[r] + lane :]
                for p in range(paths):
                    earlier[p], later[p] = max(earlier[p], later[p]), min(earlier[p], later[p])


def _from_gaps(uniforms: Floats, first: Ints) -> None:
    _sum_gaps(np.log(uniforms, out=uniforms), first)
    np.exp(uniforms, out=uniforms)


@kernel
def _sum_gaps(logs: Floats, first: Ints) -> None:
    """Turn each log U into the log of the share of time that is left, in place."""
    rounds, lane = first.size - 1, 0
    for count in range(rounds, 0, -1):
        end = first[count] - first[count - 1]  # the paths from `lane` to here have `count` losses
        for r in range(count if end > lane else 0):
            now, before = logs[first[r] + lane : first[r] + end], logs[first[max(r - 1, 0)] + lane :]
            share, carried = 1 / (count - r), min(r, 1)
            for p in range(now.size):
                now[p] = share * now[p] + carried * before[p]
        lane = end


@kernel
def _to_times(left: Floats, start: float, last: float) -> None:
    for k in range(left.size):
        left[k] = min(start + (last - start) * (1 - left[k]), last)


@kernel
def _deal(uniforms: Floats, low_bits: Floats, order: Ints, first: Ints, gap: Floats, size: Floats) -> None:
    """Copy each point's coordinates to its path's place in the rounds."""
    for r in range(min(first.size - 1, uniforms.shape[1] // 2)):
        gaps, sizes = gap[first[r] : first[r + 1]], size[first[r] :]
        for lane in range(gaps.size):
            point = uniforms[np.uint32(order[lane])]
            gaps[lane], sizes[lane] = point[2 * r + 1] + low_bits[2 * r + 1], point[2 * r + 2] + low_bits[2 * r + 2]

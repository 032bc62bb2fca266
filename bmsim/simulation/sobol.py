"""Loss histories from scrambled Sobol points. One point is one path, and its coordinates give

    the lapse, if there is any;  the number of candidates;  then for each a gap, a size and, if needed, a mark.

Early coordinates are the most evenly spread, so those that matter most come first.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.compiled import kernel
from bmsim.model.claims import Kind
from bmsim.simulation.histories import NO_MARKS, Histories, Source, kinds_at, poisson_chances
from bmsim.simulation.rounds import gaps_to_shares_left, most_first, round_starts
from bmsim.simulation.streams import Purpose

# Every point pays for every coordinate, while few paths use the last ones. So there are coordinates for all the
# candidates of this share of the paths, up to so many candidates. Later ones take pseudo-random numbers.
_COVERED = 0.98
_MOST_CANDIDATES = 64
_SPARE_BITS = 6  # beyond those that tell the points apart. More are slow, and gain nothing
_BELOW_ONE = 1 - 1e-6  # keeps a coordinate from rounding up to 1
# A point holds several numbers for each candidate, so a block has this many times fewer paths than a plain one.
_SMALLER = 8
_SMALLEST_BLOCK = 64


def sobol_blocks(source: Source, scrambling: int, points: int) -> Iterator[Histories]:
    """The blocks of one scrambled set. `points` is a power of 2."""
    sobol_set = _SobolSet(source, scrambling, points)
    paths = min(points, max(source.block // _SMALLER, _SMALLEST_BLOCK))
    for _ in range(points // paths):
        yield sobol_set.next_block(paths)


class _SobolSet:
    def __init__(self, source: Source, scrambling: int, points: int) -> None:
        from scipy.stats import qmc  # slow to import

        self.source = source
        self.generator = source.generator(Purpose.SOBOL, scrambling)
        self.for_the_path = 2 if source.lapse_force else 1  # coordinates
        self.for_a_candidate = 3 if source.needs_marks else 2
        self.rounds = _rounds_covered(source)
        bits = points.bit_length() + _SPARE_BITS
        self.engine = qmc.Sobol(self.for_the_path + self.for_a_candidate * self.rounds, bits=bits, rng=self.generator)
        # Points lie on a grid of so many bits. A random shift within its cells makes each uniform, tails included.
        self.shift = self.generator.random(self.engine.d) * _BELOW_ONE / 2**bits

    def next_block(self, paths: int) -> Histories:
        points = self.engine.random(paths)
        ends = self.source.ends(1 - points[:, 0] - self.shift[0])  # not read without lapses
        for_count = self.for_the_path - 1
        counts = self._counts(points[:, for_count] + self.shift[for_count], ends)
        order = most_first(counts)
        first = round_starts(np.bincount(counts))

        left = 1 - self._uniforms(points, 0, order, first)
        gaps_to_shares_left(left, first)
        size, kind = _losses_at(self.source.kinds, self._uniforms(points, 1, order, first))
        for_marks = self._uniforms(points, 2, order, first) if self.source.needs_marks else NO_MARKS
        return self.source.assemble(first, ends[order], left, size, kind, for_marks)

    def _counts(self, uniforms: Floats, ends: Floats) -> Ints:
        from scipy.stats import poisson

        source = self.source
        if source.lapse_force:
            return poisson.ppf(uniforms, source.rate * (ends - source.start)).astype(int).clip(min=0)
        return np.searchsorted(source.count_chances.cumsum()[:-1], uniforms, "right")

    def _uniforms(self, points: Floats, which: int, order: Ints, first: Ints) -> Floats:
        """One for each candidate, in rounds: its gap (0), its size (1) or its mark (2)."""
        rounds = min(self.rounds, first.size - 1)
        columns = self.for_the_path + self.for_a_candidate * np.arange(rounds) + which
        uniforms = np.empty(first[-1])
        _deal(points, self.shift, columns, order, first, uniforms)
        self.generator.random(out=uniforms[first[rounds] :])
        return uniforms


def _rounds_covered(source: Source) -> int:
    [end_of_a_long_path] = source.ends(np.array([1 - _COVERED]))
    chances = poisson_chances(source.rate * (end_of_a_long_path - source.start))
    return int(np.clip(np.searchsorted(chances.cumsum(), _COVERED), 1, _MOST_CANDIDATES))


def _losses_at(kinds: Sequence[Kind], uniforms: Floats) -> tuple[Floats, Ints]:
    """One number gives both: the kind by the share that it falls in, and the size by where it falls within it."""
    kind = kinds_at(kinds, uniforms)
    if len(kinds) == 1:
        return kinds[0].law.quantile(uniforms), kind
    size = np.empty(uniforms.size)
    share_before = 0.0
    for k, each in enumerate(kinds):
        here = np.flatnonzero(kind == k)
        within = (uniforms[here] - share_before) / each.share
        size[here] = each.law.quantile(within.clip(0, math.nextafter(1, 0)))
        share_before += each.share
    return size, kind


@kernel
def _deal(points: Floats, shift: Floats, columns: Ints, order: Ints, first: Ints, uniforms: Floats) -> None:
    """Give round r the coordinate `columns[r]` of each of its paths. Unsigned indices spare numba a test of sign."""
    for r in range(columns.size):
        this_round = uniforms[first[r] : first[r + 1]]
        column = np.uint32(columns[r])
        for place in range(this_round.size):
            this_round[place] = points[np.uint32(order[place]), column] + shift[column]

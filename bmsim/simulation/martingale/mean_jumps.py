"""The mean jump of the guess W at a loss of one kind, over the size Y of that loss.

An error in this mean is a bias of the martingale, which no standard error shows. Where wealth drops out, the mean has
a closed form. Elsewhere it is estimated without bias, so that what the estimate misses shows as noise.
"""

from typing import NamedTuple, Protocol

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.model.interpolant import Interpolant
from bmsim.model.scenario import Scenario
from bmsim.model.states import Positions
from bmsim.simulation.martingale.bands import SizeBands
from bmsim.simulation.martingale.integrals import SurvivalIntegral
from bmsim.simulation.martingale.jumps import Jumps, aversion_of

# In mean losses. Narrower bands cost more and leave less noise; they have no bearing on the mean.
_BAND_EDGES = np.concatenate(
    [
        np.arange(1, 8) / 8,
        1.15 ** np.arange(34),  # up to 100, which covers the wealth that a rare loss may take
        100 * 2.0 ** np.arange(1, 11),
        1e5 * 1e3 ** np.arange(1, 50),  # only for a heavy tail that is kept whole
    ]
)


class SizeNumbers(NamedTuple):
    """Uniform numbers for the sizes of losses. Points of one path share theirs, which spares most of the draws."""

    uniforms: Floats
    of_point: Ints  # each point's place among the uniforms


class MeanJump(Protocol):
    def at(self, jumps: Jumps, at: Positions, numbers: SizeNumbers) -> Floats: ...


def mean_jumps(scenario: Scenario, costs: Interpolant, rough: bool = False) -> dict[int, MeanJump]:
    """For each kind of claim that occurs. `rough` ones rest on the rough twin of each table."""
    aversion = aversion_of(scenario, costs)
    occurring = [number for number, kind in enumerate(scenario.states.kinds) if kind.share * scenario.claims.rate > 0]
    if aversion is None:
        return {kind: SampledMeanJump(scenario, kind, rough) for kind in occurring}
    return {kind: ExactMeanJump(scenario, kind, aversion, rough) for kind in occurring}


class ExactMeanJump:
    """Under a constant risk aversion g, a cost c lowers W by its slope times

        pain(c) = (exp(g c) - 1) / g.

    The mean pain of what is paid of a loss is an integral of the survival function.
    """

    def __init__(self, scenario: Scenario, kind: int, aversion: float, rough: bool) -> None:
        self.kind = kind
        self.aversion = aversion
        self.law = scenario.states.kinds[kind].law
        least_discount, most_discount = scenario.discount_range
        self.integral = SurvivalIntegral(self.law, aversion * least_discount, aversion * most_discount, rough)

    def at(self, jumps: Jumps, at: Positions, numbers: SizeNumbers) -> Floats:
        barrier = jumps.barrier(at, self.kind)
        deductible = jumps.states.rules.reports.deductible[at.state, self.kind]
        discount = jumps.discount(at)
        cost = jumps.costs.at(at)
        report_cost = discount * (jumps.costs.at(jumps.states.after_report(at, self.kind)) - cost)

        # First as if every loss were paid up to the barrier.
        pain_to_barrier = self._mean_pain_up_to(barrier, discount)

        # A loss above the barrier is reported instead. That costs the report, and the deductible up to the barrier.
        reported = self.law.survival(barrier)
        barrier_met = np.where(reported > 0, barrier, 0.0)  # an infinite one is never met
        pain_of_report = self._pain(report_cost + discount * np.minimum(barrier_met, deductible))
        pain = pain_to_barrier + reported * (pain_of_report - self._pain(discount * barrier_met))

        # Where the barrier lies below the deductible, a reported loss is paid further, up to there.
        low = np.flatnonzero(barrier < deductible)
        if low.size:
            further = self._mean_pain_up_to(deductible[low], discount[low]) - pain_to_barrier[low]
            pain[low] += np.exp(self.aversion * report_cost[low]) * further

        slope = np.exp(-self.aversion * (discount * (at.wealth - cost) - jumps.reference))
        return -slope * pain

    def _pain(self, cost: Floats) -> Floats:
        return np.expm1(self.aversion * cost) / self.aversion if self.aversion else cost

    def _mean_pain_up_to(self, size: Floats, discount: Floats) -> Floats:
        return discount * self.integral.up_to(self.aversion * discount, size)


class Payment(NamedTuple):
    """W as a loss is paid from a low size up to a high one."""

    at_low: Floats
    at_high: Floats
    mean_change: Floats  # E[W after paying Y, but at least the low size and at most the high one] - at_low


class SampledMeanJump:
    """Where wealth matters. Let f(y) be W after paying y, and line(y) its chord over a band of sizes. Then

        E[f(Y)] = E[line(Y)] + sum over bands of P(band) E[f(Y) - line(Y) | band].

    The first term is an integral of the survival function. For the second, one size is drawn from every band. So each
    point of each path looks at every kind and at the whole tail, however rare they are, and however sharply f bends.
    """

    def __init__(self, scenario: Scenario, kind: int, rough: bool) -> None:
        self.kind = kind
        self.law = scenario.states.kinds[kind].law
        self.bands = SizeBands(self.law, scenario.claims.unit * _BAND_EDGES)
        self.integral = SurvivalIntegral(self.law, rough=rough)
        self.areas = self.integral.between(self.bands.edges[:-1], self.bands.edges[1:])  # under the survival function
        self.areas[-1] += self.integral.beyond_the_table()

    def at(self, jumps: Jumps, at: Positions, numbers: SizeNumbers) -> Floats:
        largest = self.bands.edges[-1]
        barrier = jumps.barrier(at, self.kind)
        kept_up_to = np.minimum(barrier, largest)
        deductible = np.minimum(jumps.states.rules.reports.deductible[at.state, self.kind], largest)
        most_paid = max(kept_up_to.max(initial=0), deductible.max(initial=0))
        _, sizes = self.bands.draw(numbers.uniforms, int(np.searchsorted(self.bands.edges, most_paid)))

        # As in the closed form: pay up to the barrier; above it, report instead, and go on paying to the deductible.
        keeping = self._payment(jumps, at, np.zeros(barrier.size), kept_up_to, sizes, numbers.of_point)
        moved = jumps.states.after_report(at, self.kind)
        low = np.minimum(kept_up_to, deductible)
        reporting = self._payment(jumps, moved, low, deductible, sizes, numbers.of_point)
        switch = self.law.survival(barrier) * (reporting.at_low - keeping.at_high)
        return keeping.mean_change + switch + reporting.mean_change

    def _payment(self, jumps: Jumps, at: Positions, low: Floats, high: Floats, sizes: Floats, row: Ints) -> Payment:
        """`sizes` has a size from each band, and `row` says which of its rows each position takes."""
        at_low = jumps.after_paying(at, low)
        paying = np.flatnonzero(high > low)
        if not paying.size:
            return Payment(at_low, at_low, np.zeros(low.size))

        # A *chord* is the part of one band between one position's low and high size. A position's stand together.
        edges = self.bands.edges
        first_band = np.searchsorted(edges, low[paying], "right") - 1
        chords = np.searchsorted(edges, high[paying], "left") - first_band
        first_chord = chords.cumsum() - chords
        position = np.repeat(paying, chords)
        band = np.arange(position.size) + np.repeat(first_band - first_chord, chords)
        start = np.maximum(edges[band], low[position])
        end = np.minimum(edges[band + 1], high[position])

        here = at.take(position)
        at_end = jumps.after_paying(here, end)
        at_start = np.roll(at_end, 1)
        at_start[first_chord] = at_low[paying]
        slope = (at_end - at_start) / (end - start)

        area = self.areas[band]
        part = np.flatnonzero((start > edges[band]) | (end < edges[band + 1]))
        area[part] = self.integral.between(start[part], end[part])

        # A size outside its chord moves to the chord's end, where the gap is 0.
        size = sizes[row[position], band].clip(start, end)
        gap = jumps.after_paying(here, size) - at_start - slope * (size - start)
        mean_change = np.bincount(position, slope * area + self.bands.chances[band] * gap, low.size)

        at_high = at_low.copy()
        at_high[paying] = at_end[first_chord + chords - 1]
        return Payment(at_low, at_high, mean_change)

"""The compensator of the martingale along paths between two losses:

    integral of (sum over kinds of rate E[jump at a loss] + lapse rate * jump at a lapse) dt
        + sum over renewals of lapse chance * jump at a lapse.

Time is cut into *stretches*. Each gets Gauss's three points, corrected by a random pair: the mean of f at the pair,
less that of the parabola through the three. So the rule is exact for cubics, and unbiased for any f, kinks included.
Stretches end where the integrand is sure to have a kink, which keeps the noise low.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Bools, Floats, Ints, Records
from bmsim.compiled import kernel, kernel_part
from bmsim.model.scenario import Scenario
from bmsim.model.states import Positions, Rules, time_out_lags
from bmsim.simulation.ledger import Initial, end_stay, wealth_at, wealth_of
from bmsim.simulation.martingale.jumps import Jumps
from bmsim.simulation.martingale.mean_jumps import MeanJump, SizeNumbers

POINTS_A_STRETCH = 5
_GAUSS_PLACE = math.sqrt(0.6)  # of the outer two of Gauss's points, on a stretch from -1 to 1
_POINTS_AT_ONCE = 8000  # more would spare calls, but their arrays would no longer fit the cache
_MOST_KINKS = 16  # from time-outs. Each costs a stretch, and those of long runs of time-outs are slight


class QuadraturePoints(NamedTuple):
    path: Ints
    weight: Floats  # in years; or, at a renewal that has just been paid for, its fee
    is_renewal: Bools
    at: Positions

    @classmethod
    def empty(cls, count: int) -> "QuadraturePoints":
        at = Positions(np.empty(count, int), np.empty(count), np.empty(count), np.empty(count))
        return cls(np.empty(count, int), np.empty(count), np.empty(count, bool), at)

    def first(self, count: int) -> "QuadraturePoints":
        chosen = slice(count)
        return QuadraturePoints(self.path[chosen], self.weight[chosen], self.is_renewal[chosen], self.at.take(chosen))


class TimeToCover(NamedTuple):
    since: Floats  # for each path
    until: Floats
    uniforms: Floats  # which place each path's random pairs
    longest_stretch: float
    kinks: Floats  # the times at which stretches must end, in order, and then infinity


class RandomNumbers(NamedTuple):
    """Two uniform numbers for each path, which must be independent of each other and of its losses."""

    for_times: Floats
    for_sizes: Floats

    @classmethod
    def draw(cls, generator: np.random.Generator, paths: int) -> "RandomNumbers":
        return cls(generator.random(paths), generator.random(paths))

    def take(self, chosen: Ints) -> "RandomNumbers":
        return RandomNumbers(self.for_times[chosen], self.for_sizes[chosen])


def stretches_a_year(scenario: Scenario, longest_stretch: float) -> float:
    """At most, and without those that losses and kinks cut."""
    rules = scenario.states.rules
    if rules.renews:
        return 1 / longest_stretch
    return 1 / longest_stretch + 1 / float(rules.after.min())


def _kinks(scenario: Scenario) -> Floats:
    """The corners of the trend, and the times from which a run of time-outs ends on the horizon."""
    states = scenario.states
    kinks = [states.trend_corners, np.array([math.inf])]
    if not (states.rules.renews or scenario.endless):
        kinks.append(scenario.horizon - time_out_lags(states, scenario.horizon, _MOST_KINKS))
    return np.sort(np.concatenate(kinks))


def positions_of(rules: Rules, initial: Initial, ledger: Records, time: Floats) -> Positions:
    """Of each path, at a time before its next event."""
    wealth = np.empty(ledger.size)
    wealth_of(rules, initial, ledger, np.arange(ledger.size), time, wealth)
    return Positions(ledger["state"].astype(int), time, time - ledger["entry"], wealth)


def drift_of_losses(jumps: Jumps, means: dict[int, MeanJump], at: Positions, numbers: SizeNumbers) -> Floats:
    """What losses are expected to do to W in a year, at these positions."""
    states = jumps.states
    mean_jump = np.zeros(at.time.size)
    for kind, mean in means.items():
        mean_jump += states.shares[kind] * mean.at(jumps, at, numbers)
    return jumps.scenario.claims.rate * states.rate_factor(at.state, at.time) * mean_jump


class Compensator:
    """`means` has the mean jump of each kind of claim that occurs."""

    def __init__(self, jumps: Jumps, means: dict[int, MeanJump], initial: Initial, longest_stretch: float) -> None:
        self.jumps = jumps
        self.means = means
        self.rules = jumps.states.rules
        self.initial = initial
        self.longest_stretch = longest_stretch
        self.kinks = _kinks(jumps.scenario)

    def advance(self, ledger: Records, since: Floats, until: Floats, numbers: RandomNumbers) -> Floats:
        """Take each path through its time-outs from `since` to `until`, and return its compensator."""
        to_cover = TimeToCover(since, until, numbers.for_times, self.longest_stretch, self.kinks)
        room = QuadraturePoints.empty(_POINTS_AT_ONCE + self._most_points_of_a_path(until - since))
        sums = np.zeros(ledger.size)
        first_path = 0
        while first_path < ledger.size:
            next_path, count = _lay_points(self.rules, self.initial, ledger, to_cover, first_path, room)
            batch = slice(first_path, next_path)
            points = room.first(count)
            path_in_batch = points.path - first_path
            terms = self._terms(points, SizeNumbers(numbers.for_sizes[batch], path_in_batch))
            sums[batch] = np.bincount(path_in_batch, terms, next_path - first_path)
            first_path = next_path
        return sums

    def _most_points_of_a_path(self, years: Floats) -> int:
        whole = years.max(initial=0) * stretches_a_year(self.jumps.scenario, self.longest_stretch)
        stretches = int(whole) + self.kinks.size + 3  # one for the rounding, and a short one at either end
        return (POINTS_A_STRETCH + 1) * stretches  # each may end in a renewal

    def _terms(self, points: QuadraturePoints, numbers: SizeNumbers) -> Floats:
        """What each point adds to its path's compensator."""
        drift = drift_of_losses(self.jumps, self.means, points.at, numbers)
        if self.rules.lapse_rate:
            drift += self.rules.lapse_rate * self.jumps.at_lapse(points.at)
        terms = points.weight * drift
        if self.rules.lapse_chance:
            renewals = np.flatnonzero(points.is_renewal)
            jump = self.jumps.at_lapse(points.at.take(renewals), fee=points.weight[renewals])
            terms[renewals] = self.rules.lapse_chance * jump
        return terms


@kernel
def _lay_points(
    rules: Rules, initial: Initial, ledger: Records, to_cover: TimeToCover, first_path: int, points: QuadraturePoints
) -> tuple[int, int]:
    """Whole paths from the first on, until there are enough points. Returns the next path, and the number of points."""
    count = 0
    p = first_path
    while p < ledger.size and count < _POINTS_AT_ONCE:
        path = ledger[p]
        now = to_cover.since[p]
        until = to_cover.until[p]
        places, shares = _randomised_rule(to_cover.uniforms[p])
        next_kink = 0
        while now < until or path.deadline <= until:
            while to_cover.kinks[next_kink] <= now:
                next_kink += 1
            end = min(now + to_cover.longest_stretch, until, path.deadline, to_cover.kinks[next_kink])
            if end > now:
                for q in range(POINTS_A_STRETCH):
                    time = (now + end + places[q] * (end - now)) / 2
                    _write_point(rules, initial, ledger, p, time, shares[q] * (end - now), points, count)
                    count += 1
                now = end
            if path.deadline <= now:
                fee = rules.fee[path.state]
                end_stay(rules, path)
                if rules.lapse_chance:
                    _write_point(rules, initial, ledger, p, now, fee, points, count)
                    points.is_renewal[count] = True
                    count += 1
        p += 1
    return p, count


@kernel_part
def _randomised_rule(uniform: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The five places on a stretch from -1 to 1, and their shares of its length.

    Gauss's shares are 4/9 in the middle and 5/18 outside. The parabola's mean at the pair is taken off them.
    """
    outer_share_of_parabola = (uniform / _GAUSS_PLACE) ** 2
    middle = 4 / 9 - (1 - outer_share_of_parabola)
    outer = 5 / 18 - outer_share_of_parabola / 2
    places = (0.0, _GAUSS_PLACE, -_GAUSS_PLACE, uniform, -uniform)
    shares = (middle, outer, outer, 0.5, 0.5)
    return places, shares


@kernel_part
def _write_point(
    rules: Rules,
    initial: Initial,
    ledger: Records,
    p: int,
    time: float,
    weight: float,
    points: QuadraturePoints,
    point: int,
) -> None:
    path = ledger[p]
    points.path[point] = p
    points.weight[point] = weight
    points.is_renewal[point] = False
    points.at.state[point] = path.state
    points.at.time[point] = time
    points.at.clock[point] = max(time - path.entry, 0.0)
    points.at.wealth[point] = wealth_at(rules, initial, path, time) * math.exp(rules.premiums.force * time)

"""The table of states: the one form of a contract that the simulator and the solvers read."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Bools, Floats, Ints
from bmsim.errors import InputError, suggest
from bmsim.model.claims import Kind
from bmsim.model.premiums import Curve, Premiums, rates_at, stack
from bmsim.model.rates import Trend, corners_of, trend_over
from bmsim.model.reports import Reports

_SAME_TIME_DECIMALS = 7  # three seconds: well above the rounding in a sum of many stays


class Positions(NamedTuple):
    """Where policyholders stand, as flat arrays of one length. Wealth is in money of its day."""

    state: Ints
    time: Floats
    clock: Floats
    wealth: Floats

    def take(self, chosen: Ints | Bools | slice) -> "Positions":
        return Positions(self.state[chosen], self.time[chosen], self.clock[chosen], self.wealth[chosen])


class Rules(NamedTuple):
    """The part of the table that kernels read. Each array but the trend's has an entry for each state."""

    reports: Reports
    after: Floats  # the clock at which the state times out; infinite if it never does
    on_time_out: Ints
    fee: Floats  # paid on a time-out before the horizon. On a scale: next year's premium, if nothing more is reported
    stay_discount: Floats  # over a stay that runs to its time-out
    stay_cost: Floats  # the premiums and the fee of such a stay, in money of its first day
    premiums: Premiums
    renews: bool  # every time-out is a renewal, at a whole year
    lapse_rate: float  # at any time
    lapse_chance: float  # at each renewal
    risk: Floats  # the factor on the claim rate in the state
    trend: Trend  # and that of the date


@dataclass(frozen=True, eq=False)
class StateTable:
    """A state is a class or, on a scale, a class with a count of this year's points."""

    names: tuple[str, ...]  # of the classes
    levels: tuple[str, ...]  # of each class: what the public sees of it
    class_of: Ints
    reported: Ints
    due: Floats  # on a scale: this year's premium, which was paid at the last renewal
    curves: tuple[Curve, ...]
    kinds: tuple[Kind, ...]  # of claim. A scenario that names none has one
    rules: Rules

    @property
    def size(self) -> int:
        return self.class_of.size

    @property
    def lapse_force(self) -> float:
        """The rate of lapses. Those at renewals count as the rate that loses as many drivers in a year."""
        return self.rules.lapse_rate - math.log1p(-self.rules.lapse_chance)

    @property
    def decay(self) -> float:
        """The rate at which later years count less, by interest and by lapses."""
        return self.rules.premiums.force + self.lapse_force

    def rate_factor(self, state: Ints | int, time: Floats | float) -> Floats:
        """What `claims.rate` is multiplied by, in these states at these times."""
        return self.rules.risk[state] * trend_over(self.rules.trend, time)

    @cached_property
    def highest_rate_factor(self) -> float:
        return float(self.rules.risk.max() * self.rules.trend.factors.max())

    @cached_property
    def trend_corners(self) -> Floats:
        """The times at which the claim rate has a kink. After the last, nothing depends on the date."""
        return corners_of(self.rules.trend)

    @cached_property
    def rates_vary(self) -> bool:
        """Whether the rate factor is anywhere other than 1."""
        return bool((self.rules.risk != 1).any() or (self.rules.trend.factors != 1).any())

    def after_report(self, positions: Positions, kind: Ints | int) -> Positions:
        """Where a report leads. What it leaves the policyholder to pay is not taken off."""
        reports = self.rules.reports
        target = reports.target[positions.state, kind]
        restarts = reports.restarts_clock[positions.state, kind]
        return positions._replace(state=target, clock=np.where(restarts, 0.0, positions.clock))

    @cached_property
    def shares(self) -> Floats:
        return np.array([kind.share for kind in self.kinds])

    @cached_property
    def forced(self) -> Bools:
        """The kinds that must be reported."""
        return np.array([kind.must_report for kind in self.kinds])

    @cached_property
    def to_decide(self) -> Bools:
        """The kinds on which there is something to decide: a report is optional, and counts."""
        return np.array([kind.points > 0 for kind in self.kinds]) & ~self.forced

    @cached_property
    def barriers_if_free(self) -> Floats:
        """By (state, kind): the barrier if a report costs nothing. It is the best one where nothing is to decide."""
        return np.where(self.forced, 0.0, self.rules.reports.deductible)

    def survival(self, sizes: Floats) -> Floats:
        """P(Y > size), where the last axis of the sizes runs over the kinds."""
        return np.stack([kind.law.survival(sizes[..., k]) for k, kind in enumerate(self.kinds)], axis=-1)

    @cached_property
    def first_of_class(self) -> Ints:
        """The state of each class with no reports, and one past the last state."""
        return np.searchsorted(self.class_of, np.arange(len(self.names) + 1))

    @cached_property
    def labels(self) -> np.ndarray:
        """The class name of each state."""
        return np.array(self.names)[self.class_of]

    @cached_property
    def premium_range(self) -> tuple[float, float]:
        """The lowest and the highest premium for a year, over all states."""
        return float(self.premium_ranges.min()), float(self.premium_ranges.max())

    @cached_property
    def premium_ranges(self) -> Floats:
        """By (state, lowest or highest). A curve counts up to its time-out, since nobody pays the rest of it."""
        first, segments, _ = self.rules.premiums
        state = np.repeat(np.arange(self.size), np.diff(first))  # of each segment
        curve_ends = [min(curve.known_to, curve.flat_from) for curve in self.curves]
        last_clock = np.minimum(self.rules.after, curve_ends)[state]
        start = np.minimum(segments["start"], last_clock)
        end = np.minimum(segments["end"], last_clock)

        # A straight segment is lowest at one end and highest at the other.
        at_start = self.yearly_premium(state, start)
        at_end = self.yearly_premium(state, np.nextafter(end, start))
        first_segment = first[:-1].astype(int)
        lowest = np.minimum.reduceat(np.minimum(at_start, at_end), first_segment)
        highest = np.maximum.reduceat(np.maximum(at_start, at_end), first_segment)
        return np.column_stack([lowest, highest])

    @cached_property
    def _index(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.names)}

    def class_index(self, name: object, place: str = "class") -> int:
        if str(name) not in self._index:
            raise InputError(f"{place}: unknown class {str(name)!r}. {suggest(name, self.names)}")
        return self._index[str(name)]

    def net_of(self, income: float) -> Rules:
        """The rules with this income taken off every premium rate."""
        if not income:
            return self.rules
        lowered = {id(curve): curve._replace(rate=curve.rate - income) for curve in self.curves}
        premiums = stack([lowered[id(curve)] for curve in self.curves], self.rules.premiums.force)
        return self.rules._replace(premiums=premiums)

    def yearly_premium(self, state: Ints, clock: Floats) -> Floats:
        """The premium in force: the rate at that clock, or what the last renewal asked."""
        return self.due[state] + rates_at(self.rules.premiums, state, clock)


def time_out_lags(states: StateTable, horizon: float, most: int) -> Floats:
    """How long runs of one, two, ... claim-free stays take, the shorter runs first."""
    rules = states.rules
    lags = np.empty(0)
    # One run starts in each state, and goes on until it passes the horizon.
    state = np.arange(states.size)
    elapsed = np.zeros(states.size)
    while state.size and lags.size < most:
        elapsed = elapsed + rules.after[state]
        in_time = elapsed < horizon
        elapsed = elapsed[in_time]
        state = rules.on_time_out[state[in_time]]
        lags = distinct(np.concatenate([lags, elapsed]))
    return lags[:most]


def distinct(times: Floats) -> Floats:
    """In their order, without those that all but repeat an earlier one."""
    _, first_seen = np.unique(times.round(_SAME_TIME_DECIMALS), return_index=True)
    return times[np.sort(first_seen)]

"""How far the wealth grid must reach. All wealth here is projected wealth, in money of time 0.

    ---------|------------------|---------|=========|-------|------>
             '----- depth ----- bottom    low       high    top

Wealth from `low` to `high` is asked about. Premiums can move it only within known bounds, `bottom` and `top`.
Losses can take it down without bound, so the grid must end at some *depth* below that, and continues the value by
a straight line from there. It goes so deep that the chance of getting further, times what the utility there
departs from that line, is negligible.

The chance has a Chernoff bound. No loss costs more than a *cap*: the barrier or the deductible. So the losses paid
sum to at most S = sum of min(Y, cap), discounted, and for every theta > 0 and c <= cap

    P(S > d) <= n P(c < min(Y, cap)) + exp(-theta d + n v theta L(theta, c)),

where n is the expected number of losses, v the mean discount, and L that of `survival.py`. The first term covers
the paths with a loss above c, and the second the others. With several kinds of claim, each adds its own terms in n.

The optimal policy is forced to pay only deductibles, and stops keeping losses where they hurt too much. Its grid
therefore also ends where the utility gets very steep: a cliff that no grid resolves, and nobody goes near.

None of this is trusted: `refinement.py` measures what a change of depth does, and *deepens* the grid if it must.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Bools, Floats
from bmsim.errors import LimitError
from bmsim.model.positions import Positions
from bmsim.model.premiums import annuity
from bmsim.model.rates import trend_over
from bmsim.model.scenario import Scenario
from bmsim.model.utility import PowerUtility, Utility
from bmsim.solver.hjb.survival import log_survival, tabulate
from bmsim.solver.mesh.mesh import Mesh

DEEPENINGS = range(-1, 5)  # 0 is expected to do, -1 checks it, and the others are there if it does not
_DEEPER = 1.5  # the depth, at each deepening
_STEEP = 1e3  # marginal utility at a cliff, against that at the bottom
_STEEPER = 10.0  # the same, at each deepening
_CLIFF_SAMPLES = 20_000  # more than any grid has nodes
_TOLERANCE_SHARE = 0.1  # for what lies below the grid
_REACHED = 1e-9  # the utility must be defined wherever the bound is above this
_CHECKED_SAMPLES = 1000  # of the utility, on each side of the bottom
_ROUNDING = 1e-10  # relative: a utility that misses a line by less is straight
_LOG_UNDERFLOW = -650  # a chance below exp(this) marks the end of the law's table, and not a tail

# In mean losses. The bound holds for any choice of these: finer ones would only make it a little tighter.
_DEPTHS_TRIED = 1.15 ** np.arange(-10.0, 200)  # from a quarter to 1e12
_THETAS_TRIED = np.geomspace(1e-12, 1e3, 100)
_EVERY_THIRD = 3  # of the depths is tried as c
_LEAST_CAP = 1e-3  # a cap of 0 would leave no interval to integrate over


class Reach(NamedTuple):
    """Where premiums alone can take the wealth of some positions."""

    projected: Floats  # if nothing more is reported
    worst: Floats  # if every premium to come were the highest
    best: Floats  # or the lowest


class WealthBounds(NamedTuple):
    """The first four fields of a `Window`."""

    low: float
    high: float
    bottom: float
    top: float


class Window(NamedTuple):
    """The range of a wealth grid, as drawn above."""

    low: float
    high: float
    bottom: float
    top: float
    depths: dict[int, float]  # by deepening

    @property
    def span(self) -> float:
        return self.top - self.bottom + self.depths[0]

    def covers(self, reach: Reach) -> Bools:
        asked_for = (reach.projected >= self.low) & (reach.projected <= self.high)
        on_every_grid = (reach.best <= self.top) & (reach.worst >= self.bottom - self.depths[-1])
        return asked_for & on_every_grid


def reach_of(mesh: Mesh, positions: Positions) -> Reach:
    scenario = mesh.scenario
    ahead = mesh.ahead_of(positions)
    projected = mesh.project(positions, ahead)
    years = annuity(scenario.force, positions.time, scenario.horizon)  # discounted
    expected = ahead + scenario.income * years  # the premiums, if nothing more is reported

    if scenario.states.rules.renews:  # premiums are then due at the renewals to come
        next_renewal = np.round(positions.time - positions.clock) + 1
        end = np.maximum(math.ceil(scenario.horizon), next_renewal)
        years = annuity(scenario.force, next_renewal, end) / annuity(scenario.force, 0.0, 1.0)
    closing = mesh.by_node(mesh.premiums_ahead)[:, -1]  # 0, unless the horizon cuts an endless contract
    lowest, highest = scenario.states.premium_range
    most = highest * years + closing.max()
    least = lowest * years + closing.min()
    return Reach(projected, projected - np.maximum(most - expected, 0), projected + np.maximum(expected - least, 0))


def premiums_ahead_range(scenario: Scenario) -> tuple[float, float]:
    """Bounds, one on each side of 0, on what premiums less income can come to."""
    years = float(annuity(scenario.force, 0.0, scenario.horizon))
    lowest, highest = scenario.states.premium_range
    timing = scenario.states.due.max() * scenario.discount_range[1]  # a scale's premium comes all at once
    least = min((lowest - scenario.income) * years, 0) - timing
    most = max((highest - scenario.income) * years, 0) + timing
    return least, most


def sharp_utility_remedy(utility: Utility) -> str:
    """What a user can do where no grid resolves this utility."""
    if isinstance(utility, PowerUtility):
        return "Raise linear_below, lower the risk aversion, or start with more wealth."
    return "Give a utility that rises and bends gently over all the wealth that can be reached, or start where it does."


def choose_window(scenario: Scenario, asked: Reach, caps: Floats, optimal: bool, tolerance: float) -> Window:
    """For the positions `asked` about, where no loss costs more than the cap of its kind."""
    margin = scenario.claims.unit / 2  # so that one grid also serves questions about wealth nearby
    bounds = WealthBounds(
        low=asked.projected.min() - margin,
        high=asked.projected.max() + margin,
        bottom=asked.worst.min() - margin,
        top=asked.best.max() + margin,
    )
    depth = _depth(scenario, caps, bounds, tolerance)
    if scenario.states.lapse_force:
        # Who lapses keeps the premiums ahead as well, and so feels the utility's bends at another place on the grid.
        at_first = scenario.start.wealth - bounds.low
        _, at_most = premiums_ahead_range(scenario)
        for kept in (at_first, at_most):
            depth = max(depth, _depth(scenario, caps, WealthBounds(*np.add(bounds, kept)), tolerance))

    depths = {deepening: depth * _DEEPER**deepening for deepening in DEEPENINGS}
    if optimal:
        depths = _ended_at_cliff(scenario, bounds, depths, tolerance)
    return Window(*bounds, depths)


def _ended_at_cliff(
    scenario: Scenario, bounds: WealthBounds, depths: dict[int, float], tolerance: float
) -> dict[int, float]:
    """The depths, cut short where the utility gets steep, unless deductibles can force wealth further down."""
    deductibles = scenario.states.rules.reports.deductible.max(axis=0)
    forced = _depth(scenario, deductibles, bounds, tolerance)
    below = np.linspace(0, max(depths.values()), _CLIFF_SAMPLES)
    with np.errstate(all="ignore"):
        slopes = -np.diff(scenario.utility.scaled(bounds.bottom - below, bounds.low))

    ended = dict(depths)
    for deepening, depth in depths.items():
        steep = np.flatnonzero(slopes > _STEEP * _STEEPER**deepening * slopes[0])
        if steep.size:
            cliff = below[steep[0]]
            ended[deepening] = min(depth, max(cliff, forced * _DEEPER**deepening))
    return ended


def _depth(scenario: Scenario, caps: Floats, bounds: WealthBounds, tolerance: float) -> float:
    """The least of the depths tried at which ending the grid does no harm."""
    unit = scenario.claims.unit
    utility = scenario.utility
    log_chance = _log_chance_of_paying(scenario, caps.clip(min=_LEAST_CAP * unit), unit * _DEPTHS_TRIED)
    depths = unit * _DEPTHS_TRIED * scenario.discount_range[1]

    likely_enough = int((log_chance > math.log(_REACHED)).sum())
    reached = depths[min(likely_enough, depths.size - 1)]
    below = np.linspace(bounds.bottom - reached, bounds.bottom, _CHECKED_SAMPLES)
    above = np.linspace(bounds.bottom, bounds.top, _CHECKED_SAMPLES)
    utility.check(np.concatenate([below, above]), tolerance * unit)

    reference = (bounds.low + bounds.high) / 2
    with np.errstate(all="ignore"):
        values = utility.scaled(bounds.bottom - depths, reference)
        harm = _harm_of_ending(utility, reference, bounds, depths, values, log_chance)
    allowed = _TOLERANCE_SHARE * tolerance * unit * (utility.scaled_marginal(bounds.low, reference) or 1.0)
    # The harm at a depth is seen at the greater ones, so the last at which the utility is finite shows none.
    finite = int(np.append(np.isfinite(values), False).argmin())
    enough = np.flatnonzero(harm[: max(finite - 1, 0)] <= allowed)

    # A utility that overflows falls exponentially or faster, and no heavy tail has such a moment.
    heavy = [kind.share > 0 and not kind.law.tail_rate for kind in scenario.states.kinds]
    diverges = np.isinf(caps[heavy]).any() and values[-1] == -math.inf
    if diverges or not enough.size:
        raise LimitError(
            "the wealth grid cannot reach far enough down: rare large losses weigh so much under this utility "
            "that the expected utility may be minus infinity. Report large losses, or give the utility a floor."
        )
    return float(depths[enough[0]])


def _harm_of_ending(
    utility: Utility, reference: float, bounds: WealthBounds, depths: Floats, values: Floats, log_chance: Floats
) -> Floats:
    """For a grid that ends at each depth: the most, over the greater depths, of the chance of getting there times
    what the utility there misses the grid's straight line by. `values` is the utility at each depth.

    The line is the utility's chord, over as much wealth as premiums can add.
    """
    chord_length = bounds.top - bounds.high + 0.01 * depths  # never 0, also where premiums add nothing
    chord_slope = (utility.scaled(bounds.bottom - depths + chord_length, reference) - values) / chord_length

    # By (depth of the end, depth reached).
    on_line = values[:, None] - chord_slope[:, None] * (depths - depths[:, None])
    misses = np.abs(values - on_line)
    misses[misses < _ROUNDING * np.abs(values)] = 0
    misses[:, ~np.isfinite(values)] = 0
    beyond_the_end = np.triu(misses)
    return np.exp(np.log(beyond_the_end) + log_chance).max(axis=1)


def _log_chance_of_paying(scenario: Scenario, caps: Floats, amounts: Floats) -> Floats:
    """The bound on log P(S > amount) for each amount: the least over some values of theta and of c."""
    states = scenario.states
    table = tabulate(states.kinds)
    thetas = _THETAS_TRIED[:, None] / scenario.claims.unit
    largest = np.searchsorted(amounts, min(caps.max(), table.knots.max()))
    splits = amounts[: largest + _EVERY_THIRD : _EVERY_THIRD]  # the values of c
    mean_discount = annuity(scenario.force, 0.0, scenario.horizon) / scenario.horizon / scenario.discount_range[1]
    all_losses = scenario.claims.rate * _mean_rate_factor(scenario) * scenario.horizon

    cumulants = np.zeros((thetas.size, splits.size))  # the sum of n v theta L(theta, c)
    log_any_large = np.full(splits.size, -math.inf)  # of the sum of n P(c < min(Y, cap))
    for index, (kind, cap) in enumerate(zip(states.kinds, caps, strict=True)):
        losses = max(all_losses * kind.share, np.finfo(float).tiny)  # so that it has a logarithm
        knots, _ = table.of(index)
        knots = np.append(knots[knots < cap], min(cap, knots[-1]))
        split_at = np.searchsorted(knots, splits).clip(1, knots.size - 1)  # each c is moved up to a knot
        with np.errstate(over="ignore", divide="ignore"):
            # Each factor of L at its largest in the interval, so that this stays a bound.
            areas = np.exp(thetas * knots[1:] + log_survival(table, index, knots[:-1]) + np.log(np.diff(knots)))
            cumulants += losses * mean_discount * thetas * areas.cumsum(axis=1)[:, split_at - 1]
        log_large = math.log(losses) + kind.law.log_survival(knots[split_at])
        log_large[(knots[split_at] >= cap) | (log_large < _LOG_UNDERFLOW)] = -math.inf
        log_any_large = np.logaddexp(log_any_large, log_large)

    log_many_small = (cumulants[:, :, None] - thetas[:, :, None] * amounts).min(axis=0)  # by (c, amount)
    return np.logaddexp(log_many_small, log_any_large[:, None]).min(axis=0).clip(max=0)


def _mean_rate_factor(scenario: Scenario) -> float:
    """Over the contract, in the riskiest class: the greater of the plain mean and the discounted one."""
    rules = scenario.states.rules
    corners = rules.trend.times.clip(0, scenario.horizon)
    times = np.union1d(corners, np.linspace(0, scenario.horizon, _CHECKED_SAMPLES))
    middles = (times[1:] + times[:-1]) / 2
    factors = trend_over(rules.trend, middles)
    plain = np.average(factors, weights=np.diff(times))
    discounted = np.average(factors, weights=annuity(scenario.force, times[:-1], times[1:]))
    return float(rules.risk.max() * max(plain, discounted))

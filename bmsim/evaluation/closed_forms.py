"""Certainty equivalents known without the solver. They read the scenario as written, not the table of
states, and integrate with scipy, so they share no code with what they check.

    no losses    wealth + the worth of income - the worth of premiums
    never        that, less, for each kind, the integral over time of its rate * E[exp(g v Y) - 1] / g
    always       on a scale under linear utility, a Markov chain with Poisson counts of reports of each kind

Here g is the risk aversion, and v the discount. The rate is that of the day and of the class, which for a driver who
never reports is known in advance. With lapses the forms hold under linear utility, each flow being weighted by the
chance of still being insured.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, stats

from bmsim.arrays import Floats
from bmsim.model.claims import Claims
from bmsim.model.contract import Premium, Scale, ScaleClass
from bmsim.model.loss_law import LossLaw
from bmsim.model.scenario import Scenario

_QUADRATURE = {"epsabs": 0, "epsrel": 1e-10, "limit": 500, "full_output": True}  # the last keeps it from warning
_CUTS_OF_A_FUNCTION = 200  # over a stay, since the kinks of a user's premium function are not known
_TAILS_TO_CUT_AT = [0.99, 0.5, 1e-2, 1e-5, 1e-10]  # so that quadrature finds the law's mass, whatever its scale

Flow = Callable[[float], Any]  # money a year, against time


class CleanStay(NamedTuple):
    """In one class, of a driver who never reports."""

    entry: float  # when the clock was 0, which may be before time 0
    start: float
    end: float
    premium: Premium  # as a rate, which is 0 on a scale
    risk: float


def _integral(function: Callable[[float], Any], start: float, end: float, kinks: ArrayLike = ()) -> float:
    cuts = np.unique(np.append([start, end], kinks).clip(start, end))
    return sum(integrate.quad(function, low, high, **_QUADRATURE)[0] for low, high in pairwise(cuts))


def _discount(scenario: Scenario, time: float) -> float:
    return (1 + scenario.interest) ** -time


def _weight(scenario: Scenario, time: float) -> float:
    """What a unit of money then counts, times the chance of no lapse so far."""
    years_of_lapses = math.floor(time) if scenario.scale else time
    return _discount(scenario, time) * (1 - scenario.lapse) ** years_of_lapses


def _worth(scenario: Scenario, flow: Flow, start: float, end: float, kinks: ArrayLike = ()) -> float:
    """The expected present value of a flow that stops at a lapse."""
    if scenario.scale and scenario.lapse:
        kinks = np.append(kinks, np.arange(math.ceil(start), end))
    return _integral(lambda time: flow(time) * _weight(scenario, time), start, end, kinks)


def _trend(claims: Claims) -> tuple[Flow, Floats]:
    """The factor on the claim rate, and the times of its kinks."""
    times, factors = np.array(claims.trend or [(0.0, 1.0)]).T
    return lambda time: np.interp(time, times, factors), times


def _funds(scenario: Scenario) -> float:
    """Wealth, and the worth of all income."""
    return scenario.start.wealth + _worth(scenario, lambda _: scenario.income, 0, scenario.last_time)


def _clean_stays(scenario: Scenario) -> Iterator[CleanStay]:
    last = scenario.last_time
    name = scenario.start.class_
    if scenario.scale:
        on_scale = {each.name: each for each in scenario.scale.classes}
        for year in range(math.ceil(last)):
            yield CleanStay(year, year, min(year + 1, last), 0.0, on_scale[name].risk)
            name = on_scale[name].next[0]
        return

    classes = {each.name: each for each in scenario.classes or ()}
    entry = -scenario.start.clock
    while entry < last:
        here = classes[name]
        leaves = entry + here.claim_free.after if here.claim_free else math.inf
        yield CleanStay(entry, max(entry, 0), min(leaves, last), here.premium, here.risk)
        name = here.claim_free.to if here.claim_free else name
        entry = leaves


def _premiums(scenario: Scenario, stay: CleanStay) -> float:
    """Their worth, over one stay of a contract with a clock."""
    premium = stay.premium
    if callable(premium):
        cuts = np.linspace(stay.start, stay.end, _CUTS_OF_A_FUNCTION)
        return _worth(scenario, lambda time: float(premium(np.float64(time - stay.entry))), stay.start, stay.end, cuts)
    clocks, rates = np.array(premium if isinstance(premium, tuple) else [(0.0, premium)]).T
    times = stay.entry + clocks
    return _worth(scenario, lambda time: np.interp(time, times, rates), stay.start, stay.end, times)


def without_losses(scenario: Scenario) -> float:
    if scenario.scale:
        return always_on_scale(scenario.replace({"claims.rate": 0}), scenario.scale)
    return _funds(scenario) - sum(_premiums(scenario, stay) for stay in _clean_stays(scenario))


def _limited(law: LossLaw, theta: float, cap: float) -> float:
    """E[exp(theta min(Y, cap)) - 1] / theta, or E[min(Y, cap)] at theta = 0."""
    if not theta and cap == math.inf:
        return law.expectation
    if law.atoms is not None:
        sizes = law.atoms.clip(max=cap)
        chances = -np.diff(law.survival(law.atoms), prepend=1)
        return float(chances @ (np.expm1(theta * sizes) / theta if theta else sizes))
    support = law.distribution.support()
    cuts = np.append(support, law.distribution.isf(_TAILS_TO_CUT_AT))
    return _integral(lambda size: np.exp(theta * size + law.log_survival(size)), 0, min(cap, support[1]), cuts)


def never(scenario: Scenario, aversion: float) -> float:
    """Under linear or exponential utility, where the value is finite and no kind must be reported."""
    kinds = [kind for kind in scenario.claims.by_kind if kind.share]
    trend, kinks = _trend(scenario.claims)

    @cache  # theta is the same at all times, unless there are both interest and risk aversion
    def cost_of_a_loss(theta: float) -> float:
        return sum(kind.share * _limited(kind.law, theta, math.inf) for kind in kinds)

    def losses(time: float) -> float:
        return scenario.claims.rate * trend(time) * cost_of_a_loss(aversion * _discount(scenario, time))

    total = 0.0
    for risk, run in groupby(_clean_stays(scenario), key=lambda stay: stay.risk):  # one integral serves a whole run
        stays = list(run)
        total += risk * _worth(scenario, losses, stays[0].start, stays[-1].end, kinks)
    return without_losses(scenario) - total


def _points_of_a_year(claims: Claims, deductible: float, most_points: int, losses: float) -> Floats:
    """Under `always`, with so many losses expected: the chances of 0, 1, ... points, the last with all above it."""
    chances = np.zeros(most_points + 1)
    chances[0] = 1.0
    for kind in claims.by_kind:
        if not kind.points:
            continue
        own_deductible = deductible if kind.deductible is None else kind.deductible
        reports = losses * kind.share * float(kind.law.survival(0.0 if kind.must_report else own_deductible))
        from_this_kind = np.zeros(most_points + 1)
        from_this_kind[:: kind.points] = stats.poisson.pmf(np.arange(most_points // kind.points + 1), reports)
        chances = np.convolve(chances, from_this_kind)[: most_points + 1]
    chances[-1] = 1 - chances[:-1].sum()
    return chances


def _own_share(claims: Claims, deductible: float) -> float:
    """What a driver who always reports pays of a loss, on average."""
    return sum(
        kind.share * _limited(kind.law, 0.0, deductible if kind.deductible is None else kind.deductible)
        for kind in claims.by_kind
    )


def always_on_scale(scenario: Scenario, scale: Scale) -> float:
    claims = scenario.claims
    place = {each.name: number for number, each in enumerate(scale.classes)}
    trend, kinks = _trend(claims)
    points_of_a_year = cache(partial(_points_of_a_year, claims))
    own_share = cache(partial(_own_share, claims))

    def deductible(each: ScaleClass) -> float:
        return scale.deductible if each.deductible is None else each.deductible

    @cache
    def moves(mean_trend: float) -> Floats:
        """By (class, next year's class)."""
        chances = np.zeros((len(place), len(place)))
        for row, each in zip(chances, scale.classes, strict=True):
            points = points_of_a_year(deductible(each), len(each.next) - 1, claims.rate * each.risk * mean_trend)
            np.add.at(row, [place[name] for name in each.next], points)
        return chances

    premiums = scale.base_premium * np.array([each.relativity for each in scale.classes])
    paid_a_year = claims.rate * np.array([each.risk * own_share(deductible(each)) for each in scale.classes])
    shares = np.zeros(len(place))
    shares[place[scenario.start.class_]] = 1.0
    wealth = _funds(scenario)
    for year in range(math.ceil(scenario.last_time)):
        exposure = _worth(scenario, trend, year, min(year + 1, scenario.last_time), kinks)
        wealth -= shares @ (premiums * _weight(scenario, year) + paid_a_year * exposure)
        shares = shares @ moves(trend(year) if year >= kinks[-1] else _integral(trend, year, year + 1, kinks))
    return float(wealth)

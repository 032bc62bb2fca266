"""Means over the drivers of a portfolio: its cohorts, and the mixing law.

The mixing factor is written as a function of a standard normal number x, and x as

    x = centre + width * sinh(u / width).

The trapezoid rule in u converges very fast, and each halving of its step keeps all earlier nodes. The nodes crowd
around the centre, where drivers have enough losses to leave the best class, and the steady state changes most.
"""

import copy
import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from bmsim.arrays import Floats, Ints
from bmsim.model.contract import Scale
from bmsim.model.policy import Policy
from bmsim.model.portfolio import PER_LOSS, Mixing
from bmsim.model.scenario import Scenario, without_horizon
from bmsim.portfolios.cohorts import Cohort, Request, cohorts_of, new_memory, steady_states
from bmsim.portfolios.steady_state import own_barriers
from bmsim.simulation.drivers import look_at_drivers
from bmsim.simulation.workers import Workers

TOLERANCE = 1e-5  # of shares; ten times that of rates and of the efficiency
NOBODY = 1e-10  # a share below this is rounding
RARE = 1e-6  # the rates of a class with a smaller share are not held to the tolerance
_NORMAL_RANGE, _CENTRE, _WIDTH = (-5.5, 7.0), 2.0, 1.5
_COARSE_NODES = 17
_LEAST_FACTOR = 1e-12
_NUDGE = 2e-3  # of the log claim rate, for the efficiency without mixing
_MOST_NODE_HALVINGS, _MOST_STEP_HALVINGS = 6, 6
_FIRST_CAP, _CAP_RISE = 46.0, 2  # on the losses a year that move a driver
_MOST_STEPS_A_YEAR = 100_000  # over all states, which limits that cap
_STRATUM = 0.1  # of x: simulated drivers within one share a solved policy


class Means(NamedTuple):
    """`Sums` over the whole portfolio, and five more."""

    share: Floats
    losses: Floats
    reports: Floats
    paid: Floats
    boundless: Floats
    premium: Floats
    premium_squared: Floats
    premium_factor: Floats  # of the groups
    paid_at_base: Floats  # each group's over its premium factor
    premium_at_base: Floats
    mixing_factor: Floats
    premium_slope: Floats  # in the logarithm of all claim rates

    @property
    def efficiency(self) -> float:
        return float(self.premium_slope.sum() / self.premium.sum()) if self.premium.sum() else math.nan

    def per_driver(self, sums: Floats) -> Floats:
        return np.divide(sums, self.share, out=np.full(sums.size, math.nan), where=self.share > NOBODY)


class Resolution(NamedTuple):
    node_halvings: int = 1
    step_halvings: tuple[int, ...] = (1,)  # of the time step: at points spread evenly over the nodes
    cap_rises: int = 0

    @property
    def checked_against(self) -> "Resolution":
        """Half of the nodes. The error estimate holds for them too, since it is their distance from all."""
        return self._replace(node_halvings=self.node_halvings - 1)


ROUGH = Resolution(0, (0,), 0)


class Integrated(NamedTuple):
    means: Means
    error: float
    resolution: Resolution


class Nodes(NamedTuple):
    factor: Floats
    weight: Floats
    slope_weight: Floats


class Population:
    """The portfolio of a scenario, of whom those who respond follow this policy."""

    def __init__(self, scenario: Scenario, policy: Policy | str, workers: Workers) -> None:
        self.scenario, self.workers, self.cohorts = scenario, workers, cohorts_of(scenario, policy)
        self.mixing = scenario.portfolio.mixing if scenario.portfolio else None
        self.memory = new_memory(scenario, self.cohorts)
        self._solved: dict[Request, Floats] = {}

    def changed(self, rate_factor: float = 1.0, scale: Scale | None = None) -> "Population":
        """With all claim rates times a factor, or on a scale with other premiums. It shares this one's memory."""
        other = copy.copy(self)
        other.cohorts = [cohort._replace(rate=rate_factor * cohort.rate) for cohort in self.cohorts]
        if scale:
            other.scenario = without_horizon(self.scenario.model_copy(update={"scale": scale}))
        other._solved = {}
        return other

    @property
    def mean_rate(self) -> float:
        return math.fsum(cohort.rate * cohort.weight for cohort in self.cohorts)

    def integrate(self, start: Resolution = Resolution()) -> Integrated:  # noqa: B008
        """Refine the cap on claim rates and the time steps, as measured on the coarsest nodes, and then the nodes."""
        most_rises = math.log(_MOST_STEPS_A_YEAR / self.memory.cycles.states.size / self._cap(0), _CAP_RISE)
        rises, in_cap = _refined(self._change_from_cap, start.cap_rises, math.floor(most_rises))
        resolution, in_time = self._refine_steps(start._replace(cap_rises=rises))

        def change_from_nodes(halvings: int) -> float:
            return _change(*(self.at(resolution._replace(node_halvings=k)) for k in (halvings, halvings - 1)))

        halvings, in_nodes = _refined(change_from_nodes, start.node_halvings, _MOST_NODE_HALVINGS)
        resolution = resolution._replace(node_halvings=halvings)
        return Integrated(self.at(resolution), in_cap + in_time + in_nodes, resolution)

    def at(self, resolution: Resolution) -> Means:
        nodes, requests = _nodes(self.mixing, resolution.node_halvings), self._requests(resolution)
        self._solve(requests)
        return _integral(nodes, np.array([self._solved[request] for request in requests]))

    def _cap(self, rises: int) -> float:
        """In the far tail of a mixing law, steps short enough for the true rate would be too many."""
        return max(_FIRST_CAP, 10 * self.scenario.claims.rate) * _CAP_RISE**rises

    def _change_from_cap(self, rises: int) -> float:
        fine, coarse = (ROUGH._replace(cap_rises=k) for k in (rises, rises - 1))
        capped = any(request.cap == self._cap(rises) for request in self._requests(fine))
        return _change(self.at(fine), self.at(coarse)) if capped else 0.0

    def _refine_steps(self, start: Resolution) -> tuple[Resolution, float]:
        """Most drivers have few losses, or little weight. So each node's step is halved only while that matters."""
        nodes = _nodes(self.mixing, 0)
        halvings = _spread(start.step_halvings, nodes.factor.size)
        while True:
            fine, coarse = (self._requests(Resolution(0, tuple(k), start.cap_rises)) for k in (halvings, halvings - 1))
            self._solve([*fine, *coarse])
            sums, coarser = (np.array([self._solved[request] for request in part]) for part in (fine, coarse))
            means = _integral(nodes, sums)
            whole = _change(means, _integral(nodes, coarser))
            by_node = np.full(halvings.size, whole)
            if self.mixing:  # each node may have an equal part of the error
                alone = np.eye(halvings.size, dtype=bool)[..., None, None]
                by_node[:] = [
                    halvings.size * _change(means, _integral(nodes, np.where(k, coarser, sums))) for k in alone
                ]
            too_coarse = (by_node > TOLERANCE / 2) & (halvings < _MOST_STEP_HALVINGS)
            if not too_coarse.any():
                return start._replace(step_halvings=tuple(halvings)), whole
            halvings = halvings + too_coarse

    def _requests(self, resolution: Resolution) -> list[Request]:
        """A request a node. Nodes at which every cohort is beyond the cap ask the same, and are solved once."""
        cap, rates = self._cap(resolution.cap_rises), [cohort.rate for cohort in self.cohorts]
        all_capped = cap / min(rates) if min(rates) else math.inf
        factors = np.minimum(_nodes(self.mixing, resolution.node_halvings).factor, all_capped)
        halvings = _spread(resolution.step_halvings, factors.size)
        return [
            Request(factor, k, cap if factor * max(rates) > cap * (1 - 1e-9) else math.inf)
            for factor, k in zip(factors.tolist(), halvings.tolist(), strict=True)
        ]

    def _solve(self, requests: Sequence[Request]) -> None:
        if missing := set(requests) - self._solved.keys():
            self._solved |= steady_states(self.scenario, self.cohorts, missing, self.memory, self.workers)

    def simulate(self, paths: int, seed: int) -> Means:
        """Drivers are dealt at random to cohorts, and to narrow strata of the mixing law."""
        edges = special.ndtr(np.r_[-math.inf, np.arange(-4, 5, _STRATUM) if self.mixing else [], math.inf])
        chances = np.outer([cohort.weight for cohort in self.cohorts], np.diff(edges))
        counts = np.random.default_rng(seed).multinomial(paths, chances.ravel()).reshape(chances.shape)
        strata = [(self.cohorts[k], edges[j], edges[j + 1], counts[k, j]) for k, j in np.argwhere(counts)]
        task = partial(_simulate_stratum, self.scenario, self.mixing, strata, seed)
        sums = sum(self.workers.map(task, len(strata), "Simulating"), np.zeros(1))
        return Means(*sums / paths, *np.full((2, sums.shape[1]), math.nan))


def _refined(change_at: Callable[[int], float], first: int, last: int) -> tuple[int, float]:
    """The first refinement whose change from the one before is small enough, or else the last; and that change."""
    while (change := change_at(first)) > TOLERANCE / 2 and first < last:
        first += 1
    return first, change


def _spread(halvings: Sequence[int], count: int) -> Ints:
    """Over so many nodes: in a straight line between those that are given, rounded up."""
    place = np.arange(count) * (len(halvings) - 1) / (count - 1)
    return np.ceil(np.interp(place, np.arange(len(halvings)), halvings)).astype(int)


@lru_cache(maxsize=16)
def _nodes(mixing: Mixing | None, halvings: int) -> Nodes:
    if mixing is None:
        return Nodes(np.exp([-_NUDGE, 0, _NUDGE]), np.array([0.0, 1, 0]), np.array([-0.5, 0, 0.5]) / _NUDGE)
    low, high = np.arcsinh(np.subtract(_NORMAL_RANGE, _CENTRE) / _WIDTH)
    even = low + (high - low) * np.linspace(0, 1, (_COARSE_NODES - 1) * 2**halvings + 1)
    normal = _CENTRE + _WIDTH * np.sinh(even)
    factor, weight = mixing.factor(normal).clip(min=_LEAST_FACTOR), np.cosh(even) * np.exp(-(normal**2) / 2)
    weight, score = weight / weight.sum(), mixing.score(factor)
    return Nodes(factor, weight, weight * (score - weight @ score))  # so that a constant has no slope at all


def _integral(nodes: Nodes, sums: Floats) -> Means:
    """From the extended sums at each node, which have the losses of a mixing factor of 1. That is also its mean."""
    weights = nodes.weight, nodes.weight * nodes.factor / (nodes.weight @ nodes.factor), nodes.slope_weight
    plain, by_factor, slope = (
        dict(zip(Means._fields, rows, strict=False)) for rows in np.einsum("wn,nrc->wrc", weights, sums)
    )
    plain |= {name: by_factor[name] for name in (*PER_LOSS, "paid_at_base")}
    return Means(**plain, mixing_factor=by_factor["share"], premium_slope=slope["premium"])


def _simulate_stratum(
    scenario: Scenario, mixing: Mixing | None, strata: list[tuple[Cohort, float, float, int]], seed: int, task: int
) -> Floats:
    cohort, low, high, count = strata[task]
    generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(task,)))
    ranks = np.r_[(low + high) / 2, generator.uniform(low, high, count)].clip(1e-16, 1 - 1e-16)
    rates = cohort.rate * (mixing.factor(special.ndtri(ranks)) if mixing else np.ones(ranks.size))
    contract = without_horizon(scenario, cohort.premium_factor)
    return cohort.extended(
        look_at_drivers(contract, own_barriers(contract, cohort.policy, rates[0]), rates[1:], generator)
    )


def _change(fine: Means, coarse: Means) -> float:
    """In shares; and a tenth of the relative change in the rates of a class, and in the efficiency."""
    common = (fine.share > RARE) & (coarse.share > RARE)
    changes = [10 * np.abs(fine.share - coarse.share).max(), abs(fine.efficiency - coarse.efficiency)]
    for name in ("losses", "reports", "paid"):
        now, before = (means.per_driver(getattr(means, name))[common] for means in (fine, coarse))
        changes.append((np.abs(now - before) / (np.abs(now) + 1e-2 * np.abs(now).max() + 1e-300)).max())
    return float(np.nanmax(changes)) / 10

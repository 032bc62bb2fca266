"""The steady state of a whole portfolio: the mean of its drivers' steady states, over cohorts and the mixing law."""

import copy
import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from bmsim.arrays import Floats
from bmsim.model.contract import Scale
from bmsim.model.policy import Policy
from bmsim.model.portfolio import PER_LOSS, Sums
from bmsim.model.scenario import Scenario, without_horizon
from bmsim.portfolios.cohorts import CohortSolver, Guesses
from bmsim.portfolios.conduct import Cycles, own_barriers, require_repeating
from bmsim.portfolios.mix import Cohort, DriverMix, Node
from bmsim.portfolios.quadrature import MixingNodes, Quadrature
from bmsim.portfolios.refinement import refine
from bmsim.portfolios.steady_state import steady_sums
from bmsim.simulation.drivers import look_at_drivers
from bmsim.simulation.workers import Workers

NOBODY = 1e-10  # a share below this is rounding
RARE = 1e-6  # the rates of a class with a smaller share are not held to the tolerance
RATES_ARE_LOOSER = 10  # a rate may be off, as a share of itself, by so many times the error of the shares
_SMALL_RATE = 1e-2  # of the largest over the classes. A rate near 0 is measured against this, and not against itself
# Solving for every simulated driver would be slow. So drivers with nearly the same claim rate share one solved policy:
# those in one slice of the mixing law. These are the ends of the slices, as standard normal numbers.
_SLICE_ENDS = np.arange(-4, 5, 0.1)
_LEAST_RANK = 1e-16  # a rank of 0 or 1 in the mixing law would give a factor of 0 or infinity


class Means(NamedTuple):
    """By class: the fields of `Sums` over the whole portfolio, and five more."""

    share: Floats
    losses: Floats
    reports: Floats
    paid: Floats
    boundless: Floats
    premium: Floats
    premium_squared: Floats
    reported_amount: Floats
    premium_factor: Floats  # of the tariff groups
    paid_at_base: Floats  # each group's claims paid, over its premium factor
    premium_at_base: Floats  # likewise
    mixing_factor: Floats
    premium_slope: Floats  # the premium's derivative with respect to the logarithm of all claim rates

    @property
    def efficiency(self) -> float:
        return float(self.premium_slope.sum() / self.premium.sum()) if self.premium.sum() else math.nan

    def per_driver(self, sums: Floats) -> Floats:
        """The mean over the drivers of each class. It is missing where there is nobody."""
        return np.divide(sums, self.share, out=np.full(sums.size, math.nan), where=self.share > NOBODY)


class Integrated(NamedTuple):
    means: Means
    error: float  # of the shares
    resolution: Quadrature


class Population:
    """The portfolio of a scenario, of whom those who respond follow this policy."""

    def __init__(self, scenario: Scenario, policy: Policy | str, workers: Workers) -> None:
        require_repeating(scenario, policy)
        self.mix = DriverMix(scenario, policy)
        self.workers = workers
        self._solver = CohortSolver(Cycles(scenario), workers, Guesses())
        self._solved: dict[Node, Floats] = {}  # the fields of `Means` over all cohorts, at a mixing factor of 1

    @property
    def scenario(self) -> Scenario:
        return self.mix.scenario

    @property
    def mean_rate(self) -> float:
        return self.mix.mean_rate

    def changed(self, rate_factor: float = 1.0, scale: Scale | None = None) -> "Population":
        """With all claim rates times a factor, or on a scale with other premiums. Its solves start from this one's."""
        scenario = self.scenario
        if scale:
            scenario = without_horizon(scenario.model_copy(update={"scale": scale}))
        other = copy.copy(self)
        other.mix = replace(self.mix, scenario=scenario, rate_factor=rate_factor * self.mix.rate_factor)
        other._solved = {}
        return other

    def integrate(self, start: Quadrature = Quadrature()) -> Integrated:  # noqa: B008
        """The steady state, refined from `start` on until it meets the tolerance."""
        quadrature, error = refine(self.mix, self.at, _change, start)
        return Integrated(self.at(quadrature), error, quadrature)

    def at(self, quadrature: Quadrature) -> Means:
        """The steady state at one quadrature. No node is solved twice."""
        nodes = self.mix.nodes(quadrature)
        if missing := set(nodes) - self._solved.keys():
            cohorts = self.mix.cohorts(nodes[0].groups)
            totals = dict.fromkeys(missing, np.zeros(1))
            for (cohort, node), sums in self._solver.solve(self.scenario, cohorts, missing, steady_sums):
                own_losses = {name: cohort.rate * getattr(sums, name) for name in PER_LOSS}
                totals[node] = totals[node] + cohort.weight * _as_means(sums._replace(**own_losses), cohort)
            self._solved |= totals
        return _over_mixing_law(self.mix.mixing_nodes(quadrature), np.array([self._solved[node] for node in nodes]))

    def simulate(self, quadrature: Quadrature, paths: int, seed: int) -> Means:
        """Drivers are dealt at random to the cohorts of that quadrature, and to narrow slices of the mixing law."""
        cohorts = self.mix.cohorts(self.mix.group_count(quadrature.group_rung))
        inner_ends = special.ndtr(_SLICE_ENDS) if self.mix.mixing else []
        ends = np.r_[0.0, inner_ends, 1.0]
        chances = np.outer([cohort.weight for cohort in cohorts], np.diff(ends))
        counts = np.random.default_rng(seed).multinomial(paths, chances.ravel()).reshape(chances.shape)
        slices = [_DriverSlice(cohorts[k], ends[j], ends[j + 1], counts[k, j]) for k, j in np.argwhere(counts)]

        task = partial(_simulate_slice, self.mix, slices, seed)
        totals = sum(self.workers.map(task, len(slices), "Simulating"), np.zeros(1))
        return Means(*totals / paths)


def _as_means(sums: Sums, cohort: Cohort) -> Floats:
    """By (field of `Means`, class). The last two fields need the mixing law, and are missing."""
    missing = np.full(sums.share.size, math.nan)
    means = Means(
        *sums,
        premium_factor=sums.share * cohort.premium_factor,
        paid_at_base=sums.paid / cohort.premium_factor,
        premium_at_base=sums.premium / cohort.premium_factor,
        mixing_factor=missing,
        premium_slope=missing,
    )
    return np.array(means)


def _over_mixing_law(nodes: MixingNodes, by_node: Floats) -> Means:
    """From the sums by (node, field, class), which have the losses of a mixing factor of 1."""

    def weighted(weights: Floats) -> Means:
        return Means(*np.einsum("n,nfc->fc", weights, by_node))

    by_losses = weighted(nodes.weight * nodes.unbiased_factor)
    return weighted(nodes.weight)._replace(
        **{name: getattr(by_losses, name) for name in (*PER_LOSS, "paid_at_base")},
        mixing_factor=by_losses.share,
        premium_slope=weighted(nodes.slope_weight).premium,
    )


def _change(fine: Means, coarse: Means) -> float:
    """The largest change in a share. Those in the rates of a class and in the efficiency count for less."""
    held = (fine.share > RARE) & (coarse.share > RARE)
    in_rates = [abs(fine.efficiency - coarse.efficiency)]
    for name in ("losses", "reports", "paid"):
        now = fine.per_driver(getattr(fine, name))[held]
        before = coarse.per_driver(getattr(coarse, name))[held]
        size = np.abs(now) + _SMALL_RATE * np.abs(now).max()
        in_rates.append((np.abs(now - before) / np.maximum(size, np.finfo(float).tiny)).max())
    in_shares = np.abs(fine.share - coarse.share).max()
    return float(max(in_shares, np.nanmax(in_rates) / RATES_ARE_LOOSER))


class _DriverSlice(NamedTuple):
    """Simulated drivers of one cohort, whose ranks in the mixing law lie between two ends."""

    cohort: Cohort
    lowest_rank: float
    highest_rank: float
    drivers: int


def _simulate_slice(mix: DriverMix, slices: list[_DriverSlice], seed: int, number: int) -> Floats:
    cohort, lowest, highest, count = slices[number]
    generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))

    def rates_at(ranks: Floats) -> Floats:
        if mix.mixing is None:
            return np.full(ranks.size, cohort.rate)
        return cohort.rate * mix.mixing.factor(special.ndtri(ranks.clip(_LEAST_RANK, 1 - _LEAST_RANK)))

    contract = without_horizon(mix.scenario, cohort.premium_factor)
    (middle_rate,) = rates_at(np.array([(lowest + highest) / 2]))
    barriers = own_barriers(contract, cohort.policy, middle_rate)
    rates = rates_at(generator.uniform(lowest, highest, count))
    return _as_means(look_at_drivers(contract, barriers, rates, generator), cohort)

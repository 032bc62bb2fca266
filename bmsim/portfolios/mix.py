"""Which drivers are solved for a portfolio: every *cohort* at every node of the mixing law.

A cohort is the drivers of one tariff group who follow one policy. They differ only in their mixing factor.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bmsim.errors import InputError
from bmsim.model.policy import Always, Policy
from bmsim.model.portfolio import Mixing, Portfolio
from bmsim.model.scenario import Scenario
from bmsim.portfolios.groups import Groups
from bmsim.portfolios.quadrature import MixingNodes, Quadrature, mixing_nodes

# How many groups stand in for all, at each rung. On a smooth law of losses each further stand-in gains about a digit,
# so most tariffs stop at the third rung. The last one bounds time and memory where nothing is smooth.
_STAND_INS = (3, 5, 7, 10, 14, 20, 28, 40, 56, 80, 128)
_FEW_GROUPS = 10  # are all solved: finding out how few would do costs as much
# Where a barrier crosses an atom of the law of losses, results jump from group to group, unless mixing smooths that.
# So without mixing the last rung is every group, up to as many as a projection can hold in memory.
_MOST_UNMIXED_GROUPS = 2_000
# Losses a year. With so many, a year without one has a chance of 1e-20, so more losses seldom change a driver's moves.
_FIRST_CAP = 46.0
_LEAST_CAP_IN_RATES = 10  # where `claims.rate` is high itself, the cap must still lie in the tail of the mixing law
_MOST_STEPS_A_YEAR = 100_000  # over all states. It bounds the memory of a cycle, and so limits the cap
_ALWAYS = Always()  # one for all cohorts, so that what it reports is worked out once


class Cohort(NamedTuple):
    rate: float  # losses a year, at a mixing factor of 1
    premium_factor: float
    policy: Policy | str
    weight: float  # its share of all drivers
    responds: bool


class Node(NamedTuple):
    """One mixing factor at which all cohorts are solved, and how finely."""

    factor: float
    step_halvings: int
    cap: float  # a driver with more losses a year moves between classes like one with so many
    groups: int  # how many tariff groups the cohorts are made of
    miss_left: float  # as in `Quadrature`

    def rate_of(self, cohort: Cohort) -> float:
        """The claim rate at which that cohort's driver is solved."""
        return min(cohort.rate * self.factor, self.cap)


@dataclass(frozen=True, eq=False)
class DriverMix:
    """The drivers of a scenario's portfolio. Those who respond follow `policy`, and the others `always`."""

    scenario: Scenario
    policy: Policy | str
    rate_factor: float = 1.0  # on all claim rates, with the premiums held

    last_group_rung = len(_STAND_INS) - 1

    @cached_property
    def portfolio(self) -> Portfolio:
        return self.scenario.portfolio or Portfolio()

    @property
    def mixing(self) -> Mixing | None:
        return self.portfolio.mixing

    @cached_property
    def groups(self) -> Groups:
        """All of them, as the scenario gives them. One without groups has one."""
        listed = self.portfolio.groups
        if not listed:
            return Groups(np.array([self.scenario.claims.rate]), np.ones(1))
        if not self.scenario.claims.rate:
            raise InputError("claims.rate is 0, but a group's premiums are set by its rate over that. Give it a value.")
        return Groups.merged(np.array([group.rate for group in listed]), np.array([group.weight for group in listed]))

    @property
    def mean_rate(self) -> float:
        return self.rate_factor * float(self.groups.rates @ self.groups.weights)

    def group_count(self, rung: int) -> int:
        """How many groups are solved at that rung."""
        count = self.groups.rates.size
        if count <= _FEW_GROUPS:
            return count
        if rung == self.last_group_rung and self.mixing is None and count <= _MOST_UNMIXED_GROUPS:
            return count
        return min(count, _STAND_INS[rung])

    def solves_every_group(self, rung: int) -> bool:
        return self.group_count(rung) == self.groups.rates.size

    def cohorts(self, group_count: int) -> list[Cohort]:
        """Of so many groups: first those who respond, then the others. A cohort with no drivers is left out."""
        groups = self.groups.stand_ins(group_count)
        responding = self.portfolio.responding
        cohorts = []
        for responds, policy, share in ((True, self.policy, responding), (False, _ALWAYS, 1 - responding)):
            for rate, weight in zip(groups.rates.tolist(), groups.weights.tolist(), strict=True):
                premium_factor = rate / self.scenario.claims.rate if self.portfolio.groups else 1.0
                cohorts.append(Cohort(self.rate_factor * rate, premium_factor, policy, weight * share, responds))
        return [cohort for cohort in cohorts if cohort.weight]

    def mixing_nodes(self, quadrature: Quadrature) -> MixingNodes:
        return mixing_nodes(self.mixing, quadrature.node_halvings)

    def nodes(self, quadrature: Quadrature) -> list[Node]:
        """One for each mixing node. Those at which every cohort is beyond the cap are equal, and so are solved once."""
        cap = self.cap(quadrature.cap_rises)
        lowest_rate = self.rate_factor * self.groups.rates[0]
        highest_rate = self.rate_factor * self.groups.rates[-1]
        factors = self.mixing_nodes(quadrature).factor
        if lowest_rate:
            factors = np.minimum(factors, cap / lowest_rate)
        halvings = quadrature.step_halvings_by_node(factors.size)
        group_count = self.group_count(quadrature.group_rung)

        nodes = []
        for factor, step_halvings in zip(factors.tolist(), halvings.tolist(), strict=True):
            # A cap that binds for nobody is left out, so that the node is not solved again when the cap rises.
            binds = factor * highest_rate > cap * (1 - 1e-9)
            nodes.append(Node(factor, step_halvings, cap if binds else math.inf, group_count, quadrature.miss_left))
        return nodes

    def cap(self, rises: int) -> float:
        """On the losses a year that move a driver. In the far tail of a mixing law, time steps short enough for the
        true rate would be too many."""
        return max(_FIRST_CAP, _LEAST_CAP_IN_RATES * self.scenario.claims.rate) * 2**rises

    @property
    def most_cap_rises(self) -> int:
        highest_cap = _MOST_STEPS_A_YEAR / self.scenario.states.size
        return math.floor(math.log2(highest_cap / self.cap(0)))

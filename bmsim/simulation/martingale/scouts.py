"""Scouts go wherever a policy can lead, however rarely, and know their chance of being there.

They move in steps of time. In a step each scout splits into all that can happen to it: no loss or several, of each
kind and from each band of sizes, kept or reported. Scouts in one *cell* of state, clock and wealth then merge. So their
number stays small, and no cell is lost for being unlikely. Their chances are rough: they judge a sample, and enter no
mean.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Bools, Floats, Ints, Records
from bmsim.model.interpolant import Interpolant
from bmsim.model.policy import Barriers
from bmsim.model.states import Positions
from bmsim.simulation import ledger as books
from bmsim.simulation.histories import Losses, poisson_chances
from bmsim.simulation.martingale.bands import SizeBands
from bmsim.simulation.martingale.compensator import positions_of
from bmsim.simulation.martingale.penalised import KEEP, REPORT
from bmsim.simulation.martingale.tilts import TILT_SHARES, Tilts, most_losses
from bmsim.simulation.replay import Replayer, keep_or_report, open_paths

# In mean losses: where the sizes of a loss are cut into bands, as far as the driver pays them and wealth matters.
# They are narrow from 2 to 100, where one loss may take all the wealth.
_BAND_EDGES = np.concatenate([[0.25, 0.5, 1.0], 2 * 1.25 ** np.arange(18), 100 * 4.0 ** np.arange(1, 6)])

_STEP_WITH_A_CLOCK = 0.5  # years; on a scale a step is a year
_FEWEST_STEPS = 4
_STEP_GROWTH = 1 / 30  # a late step is this share of the time so far, so that centuries take only some hundred steps
# The chance of more losses in one step than scouts meet. On a scale some classes are reached in no other way.
_UNMET_WITH_A_CLOCK = 1e-3
_UNMET_ON_A_SCALE = 1e-8
_LIGHTEST = 1e-30  # the share of all scouts' weight below which a cell is dropped

# Finer cells find narrower faults, and take longer.
_CLOCK_CELLS = 8  # to a stay
_WEALTH_CELLS = 8  # to a factor of e in the shortfall from the richest scout
_MARGINAL_CELLS = 2  # and, on top of those, to a factor of e in marginal utility, where risk aversion is not constant
_MOST_SCOUTS = 1000  # beyond which the cells of clock and wealth are made coarser

_LARGEST_EXPONENT = 600  # leaves room for sums below the overflow at 710
_SLOPE_STEP = 1e-3  # in mean losses: the rise in wealth over which marginal utility is taken


class Party(NamedTuple):
    """An entry a scout."""

    ledger: Records
    time: Floats
    chance: Floats  # for one who does not lapse
    log_ratios: Floats  # by (scout, tilt): log(q_k / q_true) of a typical way here

    def take(self, chosen: Ints) -> "Party":
        return Party(self.ledger[chosen], self.time[chosen], self.chance[chosen], self.log_ratios[chosen])

    def times(self, chance: Floats | float) -> "Party":
        return self._replace(chance=self.chance * chance)


def _joined(parties: list[Party]) -> Party:
    return Party(*map(np.concatenate, zip(*parties, strict=True)))


class ScoutStep(NamedTuple):
    """The caller must bring each scout's ledger to its time in `until`. There it meets all the step's losses."""

    start: float
    party: Party
    until: Floats
    losses: float  # expected in the step, in the riskiest state
    is_last: bool  # the last step lies on the horizon, and has no length


class Outcomes(NamedTuple):
    """Of one loss: an entry for each scout and each band of sizes that it can meet."""

    scout: Ints
    chance: Floats
    tail: Floats  # of a size drawn from the band
    reported: Bools


class Scouts:
    """With the chance `straying`, a scout that has a choice does the opposite of what the barriers say.
    With `costs`, a scout counts as poor by its wealth less the costs to come."""

    def __init__(
        self,
        replayer: Replayer,
        barriers: Barriers,
        tilts: Tilts,
        straying: float = 0.0,
        costs: Interpolant | None = None,
    ) -> None:
        self.scenario = replayer.scenario
        self.rules = replayer.rules
        self.initial = replayer.initial
        self.barriers = barriers
        self.tilts = tilts
        self.straying = straying
        self.costs = costs
        self.aversion = self.scenario.utility.constant_aversion
        self.wealth_matters = self.aversion != 0 or barriers.uses_wealth
        self.generator = np.random.default_rng(0)

    @cached_property
    def bands(self) -> list[SizeBands]:
        """By kind."""
        return [SizeBands(kind.law, self.scenario.claims.unit * _BAND_EDGES) for kind in self.scenario.states.kinds]

    def steps(self) -> Iterator[ScoutStep]:
        party = Party(
            ledger=np.empty(1, books.PATH),
            time=np.full(1, self.initial.time),
            chance=np.ones(1),
            log_ratios=np.zeros((1, TILT_SHARES.size)),
        )
        open_paths(self.rules, self.initial, party.ledger)
        edges = self._step_edges()
        for start, end in pairwise(edges):
            until = self.generator.uniform(start, end, party.time.size)
            losses = most_losses(self.scenario, start, np.array([end])).item()
            yield ScoutStep(start, party, until, losses, is_last=False)
            party = self._after_losses(party._replace(time=until), losses)
        last_instant = max(math.nextafter(edges[-1], 0), edges[0])
        yield ScoutStep(edges[-1], party, np.full(party.time.size, last_instant), 0.0, is_last=True)

    def positions(self, ledger: Records, time: Floats) -> Positions:
        return positions_of(self.rules, self.initial, ledger, time)

    def share_of_highest_risk(self, state: Ints) -> Floats:
        return self.rules.risk[state] / self.rules.risk.max()

    def _step_edges(self) -> list[float]:
        start = self.initial.time
        end = self.tilts.source.horizon
        shortest = 1.0 if self.rules.renews else min(_STEP_WITH_A_CLOCK, (end - start) / _FEWEST_STEPS)
        edges = [start]
        while edges[-1] < end:
            step = shortest * max(round(_STEP_GROWTH * edges[-1] / shortest), 1)
            edges.append(min(edges[-1] + step, end))
        return edges

    def _after_losses(self, party: Party, mean: float) -> Party:
        """A Poisson number of candidates for a loss, all at one instant. In the riskiest state each is a loss."""
        if not mean:
            return party
        chances = poisson_chances(mean)
        unmet = _UNMET_ON_A_SCALE if self.rules.renews else _UNMET_WITH_A_CLOCK
        most = max(int(np.searchsorted(chances.cumsum(), 1 - unmet)), 2)

        party = party._replace(log_ratios=party.log_ratios + self.tilts.log_ratios_of_waiting(np.array([mean])))
        by_count = [party.times(chances[0])]
        for count in range(1, most + 1):
            party = self._after_one_candidate(party)
            by_count.append(party.times(chances[count]))
        return self._merged(_joined(by_count))

    def _after_one_candidate(self, party: Party) -> Party:
        at = self.positions(party.ledger, party.time)
        occurs = self.share_of_highest_risk(at.state)
        kinds = np.flatnonzero(self.tilts.kind_shares).tolist()
        parties = [self._after_one_loss(party.times(occurs), at, kind) for kind in kinds]

        spared = party.times(1 - occurs).take(np.flatnonzero(occurs < 1))
        more_candidates = np.log1p(self.tilts.added)  # whatever their kind and size
        parties.append(spared._replace(log_ratios=spared.log_ratios + more_candidates))
        return self._merged(_joined(parties))

    def _after_one_loss(self, party: Party, at: Positions, kind: int) -> Party:
        outcomes = self._outcomes(at, kind)
        ledger, time, chance, log_ratios = party.take(outcomes.scout)
        size = self.tilts.sizes[kind].at(outcomes.tail) if self.wealth_matters else np.zeros(time.size)
        losses = Losses(time, size, np.full(time.size, kind, np.uint8), np.exp(-self.scenario.force * time))
        ledger["barrier"] = np.where(outcomes.reported, REPORT, KEEP)
        keep_or_report(self.rules, ledger, np.empty(time.size, np.uint32), losses)

        chance = chance * self.tilts.kind_shares[kind] * outcomes.chance
        return Party(ledger, time, chance, log_ratios + self.tilts.log_ratios(kind, outcomes.tail))

    def _outcomes(self, at: Positions, kind: int) -> Outcomes:
        """Each scout keeps a loss from each band below its barrier. It reports one from each band between there and its
        deductible, and one from above both."""
        states = self.scenario.states
        barrier = self.barriers.at(at, kind)[:, None]
        most_paid = np.maximum(barrier, self.rules.reports.deductible[at.state, kind, None])
        if self.wealth_matters:
            cuts = self.bands[kind].edges[1:]
            cuts = np.append(cuts[cuts < most_paid.max()], math.inf)
            edges = np.sort(np.hstack([barrier, np.minimum(cuts, most_paid)]), axis=1)
        else:
            edges = barrier

        # By (scout, band). The first band starts at 0, and the last has no end.
        tails = states.kinds[kind].law.survival(edges)
        upper_tail = np.pad(tails, [(0, 0), (1, 0)], constant_values=1.0)
        chances = upper_tail - np.pad(tails, [(0, 0), (0, 1)])
        reported = np.pad(edges >= barrier, [(0, 0), (1, 0)])

        scout, band = np.nonzero(chances > 0)
        tail = upper_tail[scout, band] - chances[scout, band] * self.generator.random(scout.size)
        outcomes = Outcomes(scout, chances[scout, band], tail, reported[scout, band])
        if self.straying and states.to_decide[kind]:
            return self._with_strays(outcomes)
        return outcomes

    def _with_strays(self, outcomes: Outcomes) -> Outcomes:
        """A stray keeps a loss of no size where the barriers report, and the other way round. Keeping a large loss
        would lead to states that are poor, but which no driver with foresight chooses."""
        scouts = outcomes.scout.max() + 1
        reports = np.bincount(outcomes.scout, np.where(outcomes.reported, outcomes.chance, 0.0), scouts)
        everyone = np.arange(scouts)
        smallest = np.ones(scouts)  # as a tail
        parts = [
            outcomes._replace(chance=(1 - self.straying) * outcomes.chance),
            Outcomes(everyone, self.straying * reports, smallest, np.zeros(scouts, bool)),
            Outcomes(everyone, self.straying * (1 - reports).clip(min=0), smallest, np.ones(scouts, bool)),
        ]
        return Outcomes(*map(np.concatenate, zip(*parts, strict=True)))

    def _merged(self, party: Party) -> Party:
        """One scout stands for each cell. It is drawn by its weight, which is its chance times its marginal utility."""
        at = self.positions(party.ledger, party.time)
        discount = np.exp(-self.scenario.force * at.time)
        marginal = self._marginal_utility(at, discount)
        weight = party.chance * marginal
        cell = self._cells(at, at.wealth * discount, marginal)
        cell_weight = np.bincount(cell, weight)

        # Of weights that are each divided by an exponential number, each is the largest with a chance in proportion.
        lot = weight / self.generator.standard_exponential(weight.size)
        winning_lot = np.zeros(cell_weight.size)
        np.maximum.at(winning_lot, cell, lot)
        counts = cell_weight > _LIGHTEST * cell_weight.sum()
        chosen = np.flatnonzero((lot == winning_lot[cell]) & counts[cell])

        their_cells = cell[chosen]
        their_weight = cell_weight[their_cells]
        log_ratios = np.column_stack([np.bincount(cell, weight * logs)[their_cells] for logs in party.log_ratios.T])
        chance = their_weight / marginal[chosen]
        return Party(party.ledger[chosen], party.time[chosen], chance, log_ratios / their_weight[:, None])

    def _marginal_utility(self, at: Positions, discount: Floats) -> Floats:
        """Against that of the richest scout, and never less."""
        if self.aversion is not None:
            wealth = at.wealth * discount
            return np.exp(np.minimum(self.aversion * (wealth.max() - wealth), _LARGEST_EXPONENT))
        wealth = discount * (at.wealth if self.costs is None else at.wealth - self.costs.at(at))
        step = _SLOPE_STEP * self.scenario.claims.unit
        utility = self.scenario.utility
        with np.errstate(all="ignore"):
            rise = utility.scaled(wealth + step, wealth.max()) - utility.scaled(wealth, wealth.max())
            ratio = rise / rise[wealth.argmax()]
        return np.where(np.isfinite(ratio), ratio, 1.0).clip(1, math.exp(_LARGEST_EXPONENT))

    def _cells(self, at: Positions, wealth: Floats, marginal: Floats) -> Ints:
        """The cell of each scout, numbered without gaps."""
        clock_place = np.zeros(wealth.size)
        if not self.rules.renews:
            stay = np.minimum(self.rules.after[at.state], at.clock.max()) + 1e-9  # never 0
            clock_place = _CLOCK_CELLS * at.clock / stay
        wealth_place = np.zeros(wealth.size)
        if self.wealth_matters:
            wealth_place = _WEALTH_CELLS * np.log1p((wealth.max() - wealth) / self.scenario.claims.unit)
        if self.aversion is None:
            wealth_place += _MARGINAL_CELLS * np.log(marginal)

        while True:
            places = at.state, clock_place.astype(int), wealth_place.astype(int)
            cell = np.ravel_multi_index(places, [place.max() + 1 for place in places])
            used = np.bincount(cell) > 0
            coarsest = max(clock_place.max(), wealth_place.max()) < 2
            if used.sum() <= _MOST_SCOUTS or coarsest:
                return (used.cumsum() - 1)[cell]
            clock_place /= 2
            wealth_place /= 2

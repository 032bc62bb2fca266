"""What a sample cannot know: how much its mean could be off by what no path shows. Scouts measure four things.

| what           | it is                                                                                 | counts    |
|----------------|---------------------------------------------------------------------------------------|-----------|
| the *residual* | the change in W between losses, plus the compensator. It is 0 where W is right        | if unseen |
| the *regret*   | what a driver with foresight gains at a loss, where the barrier is not the best for W | if unseen |
| the tables     | how much the compensator changes with rough tables of the loss laws                   | always    |
| the cut        | what W still expects when the paths of an endless contract stop                       | always    |

Residuals and regrets are all that moves U - M. So a guess that is wrong in rare states gives a sample that looks exact.
Let r be one of them, p its true chance and q its chance in the sample, so that one visit adds p r / q. If Q is the
sample's chance of the places at which a visit adds as much or more, then n paths visit those places about n Q times.
A place counts as unseen until that is more than a few:

    unseen = sum over steps and places of p |r| exp(-n Q / 3).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.model.states import Positions
from bmsim.simulation.martingale.compensator import RandomNumbers, drift_of_losses
from bmsim.simulation.martingale.mean_jumps import SizeNumbers, mean_jumps
from bmsim.simulation.martingale.penalised import Penalised
from bmsim.simulation.martingale.scouts import Scouts, ScoutStep
from bmsim.simulation.martingale.tilts import Tilts
from bmsim.simulation.replay import Replayer
from bmsim.simulation.summary import Unseen

_FEW_VISITS = 3  # after so many on average, 19 samples in 20 have had one
_MOST_STRAYING = 0.25  # the chance at a loss; on a long path a scout strays about once


class ScoutFindings(NamedTuple):
    """An entry for each place at which scouts measured something."""

    amount: Floats  # its true chance times its size, in utility: p |r|
    seen: Floats  # the chance that one path shows this or something worse: Q
    state: Ints
    time: Floats


class BlindSpots:
    """Utility is scaled at the wealth `reference`. Under foresight the scouts stray from the policy now and then."""

    def __init__(self, penalised: Penalised, replayer: Replayer, tilts: Tilts, reference: float) -> None:
        self.scenario = penalised.scenario
        with np.errstate(all="ignore"):
            found = list(_Survey(penalised, replayer, tilts, reference).findings())
        self.findings = ScoutFindings(*map(np.concatenate, zip(*found, strict=True)))

    def unseen(self, paths: int) -> Unseen:
        findings = self.findings
        with np.errstate(all="ignore"):
            missed = findings.amount * np.exp(-paths * findings.seen / _FEW_VISITS)
        missed[np.isnan(missed)] = math.inf  # an overflow
        worst = missed.argmax()
        place = f"class {self.scenario.states.labels[findings.state[worst]]} in year {int(findings.time[worst]) + 1}"
        return Unseen(float(missed.sum()), place)


class _Survey:
    """One journey of the scouts, from the start to the horizon."""

    def __init__(self, penalised: Penalised, replayer: Replayer, tilts: Tilts, reference: float) -> None:
        scenario = penalised.scenario
        self.scenario = scenario
        self.tilts = tilts
        self.compensator = penalised.compensator(replayer.initial, reference)
        self.jumps = self.compensator.jumps
        self.rough_means = mean_jumps(scenario, penalised.costs, rough=True)

        straying = 0.0
        if penalised.foresight:
            straying = min(_MOST_STRAYING, 1 / max(tilts.source.expected, 1))
        self.scouts = Scouts(replayer, penalised.barriers, tilts, straying, penalised.costs)

        self.kinds_with_regret: list[int] = []
        if penalised.foresight and not self.jumps.breaks_even:
            self.kinds_with_regret = np.flatnonzero(scenario.states.to_decide).tolist()

    def findings(self) -> Iterator[ScoutFindings]:
        for step in self.scouts.steps():
            party = step.party
            numbers = RandomNumbers.draw(self.scouts.generator, step.until.size)
            before = self.scouts.positions(party.ledger, party.time)
            compensator = self.compensator.advance(party.ledger, party.time, step.until, numbers)
            after = self.scouts.positions(party.ledger, step.until)
            true, sampled = self.tilts.chances(party.chance, party.log_ratios, float(party.time.min()))

            residual = compensator + self.jumps.value(after) - self.jumps.value(before)
            if step.is_last:  # where utility takes the place of W, as at a lapse
                left_over = self.jumps.at_lapse(after)
                residual += left_over
                if self.scenario.endless:
                    staying, _ = self.tilts.lapses.chances_of_staying(step.start)
                    yield _never_seen(staying * party.chance * np.abs(left_over), after)
            yield _seen_by_visits(true * np.abs(residual), sampled, before)
            yield _never_seen(true * (step.until - party.time) * self._error_of_tables(after, numbers), after)
            if step.losses:
                for kind in self.kinds_with_regret:
                    yield self._regrets(step, after, kind)

    def _error_of_tables(self, at: Positions, numbers: RandomNumbers) -> Floats:
        """In the compensator of one year."""
        same_sizes = SizeNumbers(numbers.for_sizes, np.arange(at.time.size))
        fine = drift_of_losses(self.jumps, self.compensator.means, at, same_sizes)
        rough = drift_of_losses(self.jumps, self.rough_means, at, same_sizes)
        return np.abs(fine - rough)

    def _regrets(self, step: ScoutStep, at: Positions, kind: int) -> ScoutFindings:
        """At a loss from each band of sizes, for each scout."""
        party = step.party
        bands = self.scouts.bands[kind]
        tails, sizes = bands.draw(self.scouts.generator.random(at.time.size), bands.chances.size)
        scout, band = np.indices(sizes.shape).reshape(2, -1)
        at = at.take(scout)
        regret = self.jumps.regret(at, kind, sizes.ravel())

        losses_of_kind = step.losses * self.scouts.share_of_highest_risk(at.state) * self.tilts.kind_shares[kind]
        chance = party.chance[scout] * losses_of_kind * bands.chances[band]
        log_ratios = party.log_ratios[scout] + self.tilts.log_ratios(kind, tails.ravel())
        true, sampled = self.tilts.chances(chance, log_ratios, step.start)
        regretted = np.flatnonzero(true * regret > 0)
        return _seen_by_visits((true * regret)[regretted], sampled[regretted], at.take(regretted))


def _seen_by_visits(amount: Floats, sampled: Floats, at: Positions) -> ScoutFindings:
    """`sampled` is the chance that a path of the sample visits each place."""
    worst_first = np.argsort(-amount / sampled)
    return ScoutFindings(
        amount[worst_first], sampled[worst_first].cumsum(), at.state[worst_first], at.time[worst_first]
    )


def _never_seen(amount: Floats, at: Positions) -> ScoutFindings:
    """A bias, which every path shares."""
    return ScoutFindings(amount, np.zeros(amount.size), at.state, at.time)

"""Importance sampling: some paths get more losses, larger losses or a later lapse, and are weighed back.

The losses of a path come from one of four *tilts*, chosen by its share:

| tilt   | its losses                                                                                             |
|--------|--------------------------------------------------------------------------------------------------------|
| true   | as the scenario has them                                                                               |
| more   | more of them, shared evenly between the kinds, and larger: P(Y > y) is raised to a power below 1       |
| most   | likewise, and further                                                                                  |
| shock  | the true ones, and about one *shock*: a loss of any kind, from anywhere in its tail down to 1e-30      |

With q_k the density of a path under tilt k, its weight is

    L = q_true / (sum over k of share_k q_k),

so E[L Z] is the true mean of any Z, and no weight is above 1 / share_true. Lapses have a mixture of their own. Rare
classes, rare kinds, late years and low wealth are then common in the sample.

Where the claim rate changes, it is the candidates for a loss that are tilted. Their marks keep their true law.

The *tail* of a loss is P(Y > y) at its size y, and its *log ratio* under a tilt is what it adds to log(q_k / q_true).
"""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.model.scenario import Scenario
from bmsim.simulation.histories import Histories, Source
from bmsim.simulation.martingale.bands import TailSizes

# By tilt. With half of the paths left true, the variance is at worst twice that of plain sampling.
TILT_SHARES = np.array([0.5, 0.2, 0.12, 0.18])
_SHOCK = 3
_ADDED_DEVIATIONS = np.array([0.0, 2.0, 5.0, 0.0])  # the losses added to a path, in standard deviations of their number
_LEAST_POWER = 0.5  # a lower one would put most losses in the far tail, and leave few paths of ordinary ones
_SHOCKS_A_PATH = 1.0  # each doubles the branches under foresight
_RAREST_SHOCK = 70.0  # -log of its tail. A tail of 1e-30 counts only under a marginal utility that is 1e24 times higher

_LATE_SHARE = 0.4  # of the paths, whose lapse is spread evenly over the years
_LATE_REACH = 1.25  # times the horizon, so that a fifth of those paths stay to the end
_TYPICAL_LENGTHS = 20  # which only serve to judge the work and the number of losses


class TiltedHistories(NamedTuple):
    histories: Histories
    weights: Floats
    drawn: Ints  # the number of each path in the order of drawing, which says nothing about it


def most_losses(scenario: Scenario, start: float, ends: Floats) -> Floats:
    """The losses that a driver in the riskiest state expects from `start` to each of the `ends`."""
    states = scenario.states
    riskiest = int(states.rules.risk.argmax())
    times = np.unique(np.concatenate([[start], states.trend_corners[states.trend_corners > start], ends]))
    rates = scenario.claims.rate * states.rate_factor(riskiest, times)
    between_times = np.diff(times) * (rates[:-1] + rates[1:]) / 2
    return np.append(0.0, between_times.cumsum())[np.searchsorted(times, ends)]


class Tilts:
    """`strength` runs from 1 down to 0, where every tilt is the true law. Any strength above 0 has all its shocks."""

    def __init__(self, scenario: Scenario, start: float, strength: float) -> None:
        self.source = Source(scenario, start, 0)
        self.lapses = LateLapses(self.source, strength)
        self.kind_shares = scenario.states.shares
        self.sizes = [TailSizes(kind.law) for kind in scenario.states.kinds]

        # By tilt: the losses that it adds for each true one, and the power to which it raises their tails.
        self.added = np.zeros(TILT_SHARES.size)
        true_losses = self.source.rate * self.lapses.mean_length
        if true_losses and strength:
            deviation = 0.5 + math.sqrt(true_losses)  # the half keeps it from vanishing where losses are rare
            self.added = strength * _ADDED_DEVIATIONS * deviation / true_losses
            self.added[_SHOCK] = _SHOCKS_A_PATH / true_losses
        self.powers = np.maximum((1 + self.added) ** -0.5, _LEAST_POWER)
        self.powers[_SHOCK] = 1.0

        # By kind: its share of the added losses, and how many times its true share that is.
        occurs = self.kind_shares > 0
        self.even_shares = occurs / occurs.sum()
        self.over_representation = self.even_shares / np.where(occurs, self.kind_shares, 1)

    def draw(self, generator: np.random.Generator, paths: int) -> TiltedHistories:
        source = self.source
        tilt = generator.choice(TILT_SHARES.size, paths, p=TILT_SHARES)
        ends, lapse_weights = self.lapses.draw(generator, paths)
        histories, drawn = source.with_rates(generator, source.rate * (1 + self.added[tilt]), ends)

        # Within each round, the losses belong to the leading paths in turn.
        path = np.arange(histories.first[-1]) - np.repeat(histories.first[:-1], np.diff(histories.first))
        kind, tail = self._kinds_and_tails(generator, tilt[drawn][path])
        size = np.empty(path.size)
        for number, sizes in enumerate(self.sizes):
            size[kind == number] = sizes.at(tail[kind == number])
        histories = histories._replace(losses=histories.losses._replace(size=size, kind=kind))

        of_losses = np.column_stack([np.bincount(path, logs, paths) for logs in self.log_ratios(kind, tail).T])
        log_ratios = of_losses + self.log_ratios_of_waiting(source.rate * (histories.end - source.start))
        return TiltedHistories(histories, lapse_weights[drawn] / _likelier(log_ratios), drawn)

    def _kinds_and_tails(self, generator: np.random.Generator, tilt: Ints) -> tuple[Ints, Floats]:
        """Of a loss under each of these tilts."""
        added = self.added[tilt]
        is_added = generator.random(tilt.size) < added / (1 + added)
        true_kind = generator.choice(self.kind_shares.size, tilt.size, p=self.kind_shares / self.kind_shares.sum())
        added_kind = generator.choice(self.kind_shares.size, tilt.size, p=self.even_shares)
        kind = np.where(is_added, added_kind, true_kind).astype(np.uint8)

        uniform = generator.random(tilt.size)
        ordinary_tail = (1 - uniform) ** (1 / self.powers[tilt])
        shock_tail = np.exp(1 - (1 + _RAREST_SHOCK) ** uniform)
        return kind, np.where(is_added & (tilt == _SHOCK), shock_tail, ordinary_tail)

    def log_ratios(self, kind: Ints | int, tail: Floats) -> Floats:
        """By (loss, tilt)."""
        tail = tail.clip(min=1e-300)
        added = np.broadcast_to(self.over_representation[kind], tail.shape)[:, None] * self.added
        added[:, _SHOCK] *= _shock_density(tail)
        return np.log1p(added) + np.log(self.powers) + np.outer(np.log(tail), self.powers - 1)

    def log_ratios_of_waiting(self, true_losses: Floats) -> Floats:
        """By (path, tilt): for a time in which so many true losses are expected, apart from the losses that came."""
        return -np.outer(true_losses, self.added)

    def chances(self, chance: Floats, log_ratios: Floats, time: float) -> tuple[Floats, Floats]:
        """Of pasts up to `time` that have this `chance` without lapses: their true chance, and that in the sample.

        A tilted path that goes on to an untypical future gets a tiny weight, and tells nothing about its past. So the
        chance in the sample is the one that goes with a typical future.
        """
        source = self.source
        years_ahead = source.horizon - time
        if source.lapse_force:
            years_ahead = min(years_ahead, 1 / source.lapse_force)
        losses_ahead = source.rate * years_ahead
        kinds = np.arange(self.kind_shares.size)
        typical_loss = self.kind_shares @ self.log_ratios(kinds, np.full(kinds.size, 1 / math.e))  # E[log tail] is -1
        future = losses_ahead * typical_loss + self.log_ratios_of_waiting(np.array([losses_ahead]))
        stays, stays_in_sample = self.lapses.chances_of_staying(time)
        return chance * stays, chance * stays_in_sample * _likelier(log_ratios + future)


def _shock_density(tail: Floats) -> Floats:
    """Of a shock's tail, where a true loss's is uniform. The logarithm of 1 - log(tail) is uniform, which spreads
    shocks about evenly over the orders of magnitude of their sizes."""
    rarity = -np.log(tail)
    return np.where(rarity <= _RAREST_SHOCK, 1 / (tail * (1 + rarity) * math.log1p(_RAREST_SHOCK)), 0.0)


def _likelier(log_ratios: Floats) -> Floats:
    """How many times likelier paths are in the sample than in truth, lapses apart."""
    with np.errstate(over="ignore"):
        return np.exp(log_ratios) @ TILT_SHARES


class LateLapses:
    """The ends of paths. The *hazard* that a path lives through, the force of lapses times its years, is in truth
    exponential. Where most drivers lapse before the horizon, a share of the paths get a uniform one instead."""

    def __init__(self, source: Source, strength: float) -> None:
        self.source = source
        self.first_time = math.floor(source.start) if source.renews else source.start  # from which hazard adds up
        self.whole_hazard = source.lapse_force * (source.horizon - self.first_time)
        self.late_share = _LATE_SHARE * strength if self.whole_hazard > 1 else 0.0

        # Some lengths, in years, that stand for all paths, and the share of the paths that each stands for.
        ranks = (np.arange(_TYPICAL_LENGTHS) + 0.5) / _TYPICAL_LENGTHS
        true_lengths = source.ends(ranks) - source.start
        late_lengths = (source.horizon - source.start) * (_LATE_REACH * ranks).clip(max=1)
        self.lengths = np.concatenate([true_lengths, late_lengths])
        self.length_shares = np.repeat([1 - self.late_share, self.late_share], _TYPICAL_LENGTHS) / _TYPICAL_LENGTHS
        self.mean_length = float(self.length_shares @ self.lengths)

    def draw(self, generator: np.random.Generator, paths: int) -> tuple[Floats, Floats]:
        """The ends of the paths, and their weights."""
        hazard = generator.standard_exponential(paths)
        if not self.late_share:
            return self.source.ends(np.exp(-hazard)), np.ones(paths)
        reach = _LATE_REACH * self.whole_hazard
        is_late = generator.random(paths) < self.late_share
        hazard = np.where(is_late, reach * generator.random(paths), hazard)

        # The density of a lapse at that hazard or, for a path that stays to the horizon, the chance of that.
        true = np.exp(-hazard.clip(max=self.whole_hazard))
        late = np.where(hazard < self.whole_hazard, 1 / reach, 1 - 1 / _LATE_REACH)
        return self.source.after_hazard(hazard), true / self._mixed(true, late)

    def chances_of_staying(self, time: float) -> tuple[float, float]:
        """In truth, and in the sample."""
        hazard = self.source.lapse_force * (time - self.first_time)
        true = math.exp(-hazard)
        if not self.late_share:
            return true, true
        return true, float(self._mixed(true, 1 - hazard / (_LATE_REACH * self.whole_hazard)))

    def _mixed(self, true: Floats | float, late: Floats | float) -> Floats | float:
        return (1 - self.late_share) * true + self.late_share * late

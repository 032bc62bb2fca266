"""The search for a scale that still pays for itself once drivers have responded to it:

    design = the design called for by (the steady state on that design)

There may be several such scales, since a high relativity can deter every report that would lead to it. So the search
starts from a flat scale, on which nothing is deterred, and the old relativities play no part in it.

An exact steady state is slow. A rough one is cheap, but biased. So each *round* of the search has two parts:

1. Find the fixed point of rough steady states, each corrected for the bias as far as we know it.
2. Take one exact steady state there. Either it confirms the design, or it tells us the bias better.

The first tries are far from the answer anyway. They use a *sketch*, which is rougher still.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats
from bmsim.errors import InputError, LimitError
from bmsim.model.contract import Scale
from bmsim.portfolios.acceleration import accelerated
from bmsim.portfolios.population import RARE, Integrated, Population
from bmsim.portfolios.quadrature import ROUGH, Quadrature
from bmsim.portfolios.relativities import Pricing
from bmsim.progress import track

# How far a relativity may be from the one that it calls for. Shares are known no better, so less would buy nothing.
LARGEST_MISS = 1e-5
# A design that settles takes 2 to 5 rounds. These limits bound the wait for one that does not.
_MOST_ROUNDS = 12
_MOST_ROUGH_TRIES = 25  # in one round
# While a rough design misses by more than this, the bias is the lesser fault, and no exact steady state is taken.
_NEAR = 0.1
# A try starts from the drivers of the try before, and one round of Newton's method takes them nearly all the way.
# What it leaves is a small share of the change in the design, and so vanishes as the design settles.
_TRY = ROUGH._replace(miss_left=0.01)
# Half of a rough quadrature's nodes. It is off by about a hundredth, so it serves until the miss is a few of those.
_SKETCH = _TRY._replace(node_halvings=-1)
_SKETCHED = 0.03
# A round shrinks the last miss to this share. Going further is wasted, since the next correction moves the target.
_ROUGH_GAIN = 0.01
# Rough tries that the acceleration looks back on. Older ones lie too far away to help.
_TRIES_REMEMBERED = 20
# Each rounding to steps costs a search of its own. One that still changes after so many is taken as it is.
_MOST_ROUNDINGS = 5


class DesignTrial(NamedTuple):
    """A design, and the design that its rough steady state calls for."""

    design: Floats
    answer: Floats


class Corrections:
    """What is added to a rough answer to make it an exact one.

    The bias depends a little on the design, and so on the correction that led there. The right correction equals
    the bias that it leads to. That is a fixed point too, and is accelerated like the other.
    """

    def __init__(self, first: Floats) -> None:
        self.current = first
        self._tried: list[Floats] = []
        self._biases: list[Floats] = []

    def learn(self, bias: Floats, weight: Floats) -> None:
        """Take in the bias that was found under the current correction, and move on to a better correction."""
        self._tried.append(self.current)
        self._biases.append(bias)
        self.current = accelerated(np.array(self._tried), np.array(self._biases), weight)


def designed_scale(population: Population, pricing: Pricing, quadrature: Quadrature) -> tuple[Scale, Integrated]:
    """The scale that pays for itself, and its steady state. `quadrature` is one that was fine enough for today's."""
    on_flat_scale = population.changed(scale=pricing.scale_of(pricing.flat)).at(_SKETCH._replace(miss_left=0.0))
    if not on_flat_scale.paid.sum() > 0:
        raise InputError("the insurer pays no claims under this policy, so there is nothing to design a scale for.")
    pricing.note_cells_out_of_reach(on_flat_scale)

    search = DesignSearch(population, pricing, rounded=None)
    search.sketch(pricing.called_for(on_flat_scale).clip(min=0))
    steady = search.settle(quadrature)
    scale = pricing.final_scale(steady.means, rounded=None)
    if pricing.filing.limits.step is None:
        return scale, steady
    return _in_steps(population, pricing, steady)


def _in_steps(population: Population, pricing: Pricing, steady: Integrated) -> tuple[Scale, Integrated]:
    """Round the relativities, let drivers respond to the rounded ones, and round again, until a rounding comes back.

    Mostly it is the last one that comes back. But a relativity near the middle of a step may call for the step above
    when it is rounded down, and for the one below when it is rounded up. Then either will do.
    """
    held = np.bincount(pricing.cell, steady.means.share) > RARE
    roundings: list[Floats] = []
    for _ in range(_MOST_ROUNDINGS):
        rounded = pricing.filing.round_relativities(pricing.ideal(steady.means))
        if any(np.array_equal(rounded[held], earlier[held]) for earlier in roundings):
            break
        roundings.append(rounded)
        search = DesignSearch(population, pricing, rounded)
        search.attempt(pricing.called_for(steady.means, rounded), _TRY)
        steady = search.settle(steady.resolution)
    return pricing.final_scale(steady.means, roundings[-1]), steady


class DesignSearch:
    """One search for a fixed point. If `rounded` relativities are given, they stay, and only the base moves."""

    def __init__(self, population: Population, pricing: Pricing, rounded: Floats | None) -> None:
        self.population = population
        self.pricing = pricing
        self.rounded = rounded
        self.trials: list[DesignTrial] = []

    def attempt(self, design: Floats, quadrature: Quadrature) -> None:
        """Add the trial of this design."""
        means = self._on(design).at(quadrature)
        self.pricing.note_rare_cells(means)
        self.trials.append(DesignTrial(design, self.pricing.called_for(means, self.rounded)))

    def sketch(self, first: Floats) -> None:
        """Get near the fixed point, from the design `first`. The trials are left as if they had been rough ones."""
        self.attempt(first, _SKETCH)
        self._approach(_SKETCH, correction=np.zeros(first.size), allowed=_SKETCHED)

        sketched = self.trials.pop()
        self.attempt(sketched.design, _TRY)
        *earlier, rough = self.trials
        bias = rough.answer - sketched.answer
        self.trials = [*(DesignTrial(trial.design, trial.answer + bias) for trial in earlier), rough]

    def settle(self, quadrature: Quadrature) -> Integrated:
        """The exact steady state on a design that is its own answer, found from the trials so far."""
        pricing = self.pricing
        corrections = Corrections(np.zeros(pricing.flat.size))
        miss = math.inf

        for _ in track(range(_MOST_ROUNDS), "Designing"):
            allowed = _ROUGH_GAIN * min(miss, _NEAR)
            allowed = max(allowed, LARGEST_MISS / 2)  # which leaves the other half for the error of the correction
            miss = self._approach(_TRY, corrections.current, allowed)
            if miss > _NEAR:
                continue

            # Half of the quadrature's nodes are as good as exact. The other half only measures their error.
            trial = self.trials[-1]
            population = self._on(trial.design)
            means = population.at(quadrature.checked_against)

            if pricing.miss(trial.design, pricing.called_for(means, self.rounded)) <= LARGEST_MISS:
                steady = population.integrate(quadrature)
                if steady.resolution == quadrature:
                    return steady
                # The new scale needs a finer quadrature than the old one. What we learnt of the bias is out of date.
                quadrature = steady.resolution
                means = population.at(quadrature.checked_against)
                if pricing.miss(trial.design, pricing.called_for(means, self.rounded)) <= LARGEST_MISS:
                    return steady
                corrections = Corrections(corrections.current)

            pricing.note_cells_out_of_reach(means)
            exact_answer = pricing.called_for(means, self.rounded)
            miss = pricing.miss(trial.design, exact_answer)
            corrections.learn(exact_answer - trial.answer, pricing.miss_weight)

        raise LimitError(
            f"the design does not settle: after {_MOST_ROUNDS} rounds a relativity still moves by {miss:.2g}, "
            "as drivers respond to it. If the premiums are high against the claims, give a loss ratio. Otherwise try "
            "the form linear, or a lower portfolio.responding."
        )

    def _approach(self, quadrature: Quadrature, correction: Floats, allowed: float) -> float:
        """Try designs until the latest is near enough to its corrected answer. Return its miss."""
        for _ in track(range(_MOST_ROUGH_TRIES), "Designing"):
            recent = self.trials[-_TRIES_REMEMBERED:]
            designs = np.array([trial.design for trial in recent])
            answers = np.array([trial.answer + correction for trial in recent]).clip(min=0)
            if self.pricing.miss(designs[-1], answers[-1]) <= allowed:
                break
            proposal = accelerated(designs, answers, self.pricing.miss_weight)
            # A blend may overshoot to 0 or below. Half of the last answer is a floor that a fixed point never meets.
            self.attempt(proposal.clip(min=answers[-1] / 2), quadrature)

        latest = self.trials[-1]
        return self.pricing.miss(latest.design, latest.answer + correction)

    def _on(self, design: Floats) -> Population:
        return self.population.changed(scale=self.pricing.scale_of(design))

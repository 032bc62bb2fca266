"""Relativities at which each class pays for itself, when drivers respond to them.

    new relativity of a class  ~  mean of (claims paid / the group's base premium) in that class,

scaled to a mean of 1. Where every loss is reported this is the scale of Norberg (1976). Otherwise the means depend
on the relativities, and the answer is a fixed point. There may be several, since a high relativity can deter every
report that would lead to it. So the search starts from a flat scale, on which nothing is deterred, and the old
relativities play no part in it.

Exact steady states are slow. So each round finds the fixed point of rough ones, by Anderson's acceleration, and then
takes one exact steady state there. The difference between the two corrects the rough ones of the next round.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats
from bmsim.errors import InputError, LimitError
from bmsim.model.contract import Scale
from bmsim.portfolios.levels import numbered
from bmsim.portfolios.population import NOBODY, RARE, ROUGH, Integrated, Means, Population, Resolution
from bmsim.progress import track
from bmsim.solver.chains import within_reach

FORMS = ("free", "monotone", "linear")
LARGEST_MISS = 1e-5  # how far a relativity may be from the one that it calls for
_MOST_ROUNDS, _MOST_ROUGH_ROUNDS = 12, 25
_ROUGH_GAIN = 0.01  # the share of a round's miss to which its rough rounds converge
_NEAR = 0.1  # the rough miss from which an exact steady state is worth its time
_BORROWED = 1e-13  # a share of all drivers
_MEMORY = 20  # rough rounds that the acceleration looks back on
_CURVATURE = 0.1  # a guess at that of an answer, as a function of the design


class Round(NamedTuple):
    design: Floats
    answer: Floats  # the design that it calls for


class Designer:
    """A design is a vector: the relativities, and then the base premium over the old one."""

    def __init__(self, population: Population, scale: Scale, form: str, loss_ratio: float | None) -> None:
        self.population, self.states, self.scale = population, population.scenario.states, scale
        self.form, self.loss_ratio = form, loss_ratio
        self.old, levels = np.array([c.relativity for c in scale.classes]), self.states.levels
        # The classes of one cell share a relativity.
        self.cell = numbered(list(zip(levels, self.old, strict=True)) if form == "free" else levels)
        self.weight = np.ones(self.old.size + 1)  # of each miss: a rare class need not come as close
        self.out_of_reach = np.zeros(self.old.size, bool)

    def fixed_point(self, resolution: Resolution) -> tuple[Scale, Integrated]:
        """The new scale, and its steady state."""
        on_flat_scale = self._on(np.ones(self.old.size + 1)).at(ROUGH)
        if not on_flat_scale.paid.sum() > 0:
            raise InputError("the insurer pays no claims under this policy, so there is nothing to design a scale for.")
        self._note_who_is_where(on_flat_scale)
        rounds = [self._rough_round(self._paying_for_itself(on_flat_scale).clip(min=0))]
        tried, found, miss = [np.zeros(self.old.size + 1)], list[Floats](), math.inf  # corrections
        for _ in track(range(_MOST_ROUNDS), "Designing"):
            allowed = max(_ROUGH_GAIN * min(miss, _NEAR), LARGEST_MISS / 4)
            if (miss := self._converge_roughly(rounds, tried[-1], allowed)) > _NEAR:
                continue
            design = rounds[-1].design
            population = self._on(design)
            means = population.at(resolution.checked_against)
            if not found or self._miss(design, self._paying_for_itself(means)) <= LARGEST_MISS:
                steady = population.integrate(resolution)
                answer = self._paying_for_itself(steady.means)
                if self._miss(design, answer) <= LARGEST_MISS or (found and steady.resolution == resolution):
                    self._require_positive(answer)
                    return self._scale_of(answer), steady
                resolution, tried, found = steady.resolution, tried[-1:], []
                means = population.at(resolution.checked_against)
            self._note_who_is_where(means)
            answer = self._paying_for_itself(means)
            miss = self._miss(design, answer)
            found.append(answer - rounds[-1].answer)
            tried.append(_accelerated(np.array(tried), np.array(found), self.weight))
        raise LimitError(
            f"the design does not settle: after {_MOST_ROUNDS} rounds a relativity still moves by {miss:.2g}, "
            "as drivers respond to it. If the premiums are high against the claims, give a loss ratio. Otherwise try "
            "the form linear, or a lower portfolio.responding."
        )

    def _converge_roughly(self, rounds: list[Round], correction: Floats, allowed: float) -> float:
        """Add rough rounds until the last design is its own corrected answer, and return its miss."""
        for _ in track(range(_MOST_ROUGH_ROUNDS), "Designing"):
            designs = np.array([latest.design for latest in rounds[-_MEMORY:]])
            answers = np.array([latest.answer + correction for latest in rounds[-_MEMORY:]]).clip(min=0)
            if self._miss(designs[-1], answers[-1]) <= allowed:
                break
            rounds.append(self._rough_round(_accelerated(designs, answers, self.weight).clip(min=answers[-1] / 2)))
        return self._miss(rounds[-1].design, rounds[-1].answer + correction)

    def _rough_round(self, design: Floats) -> Round:
        return Round(design, self._paying_for_itself(self._on(design).at(ROUGH)))

    def _miss(self, design: Floats, answer: Floats) -> float:
        return float((self.weight * np.abs(answer.clip(min=0) - design)).max())

    def _on(self, design: Floats) -> Population:
        return self.population.changed(scale=self._scale_of(design))

    def _scale_of(self, design: Floats) -> Scale:
        *relativities, base = design.tolist()
        pairs = zip(self.scale.classes, relativities, strict=True)
        classes = tuple(c.model_copy(update={"relativity": relativity}) for c, relativity in pairs)
        return self.scale.model_copy(update={"classes": classes, "base_premium": base * self.scale.base_premium})

    def _note_who_is_where(self, means: Means) -> None:
        share = np.bincount(self.cell, means.share)
        self.weight[:-1] = np.sqrt(share.clip(_BORROWED, RARE) / RARE)[self.cell]
        if self.form == "free":  # a relativity to which no run of reports leads deters nobody, and may stay
            reached = within_reach(self.states, np.flatnonzero(means.share > NOBODY))[self.states.first_of_class[:-1]]
            self.out_of_reach = np.bincount(self.cell, reached)[self.cell] == 0

    def _paying_for_itself(self, means: Means) -> Floats:
        """The design that these drivers call for, if they went on as they do."""
        if not means.paid.sum() > 0:  # every report is deterred, so all classes cost the same
            return np.ones(self.old.size + 1)
        share, paid = np.bincount(self.cell, means.share), np.bincount(self.cell, means.paid_at_base)
        costs = _with_neighbours(paid / paid.sum(), share)
        relativities = _in_form(self.form, costs, share + _BORROWED)[self.cell]
        relativities = np.where(self.out_of_reach, self.old, relativities)
        if self.loss_ratio is None:
            return np.r_[relativities, 1.0]
        premiums = self.scale.base_premium * means.premium_factor @ relativities
        return np.r_[relativities, means.paid.sum() / self.loss_ratio / premiums]

    def _require_positive(self, design: Floats) -> None:
        if design.min() < 0:
            name = self.states.names[int(design.argmin())]
            raise LimitError(
                f"the {self.form} scale would give class {name!r} a negative relativity, {design.min():.3g}. "
                "Try the form monotone or free."
            )


def _with_neighbours(paid: Floats, share: Floats) -> Floats:
    """Claims paid a driver. Each cell borrows a trace of its neighbours' drivers, which counts where it has none."""
    held = np.flatnonzero(share > NOBODY)
    between = np.interp(np.arange(share.size), held, paid[held] / share[held])
    return (paid + _BORROWED * between) / (share + _BORROWED)


def _in_form(form: str, costs: Floats, share: Floats) -> Floats:
    """The nearest scale of this form, by least squares weighted by share."""
    if form == "free" or costs.size == 1:
        return costs
    if form == "linear":
        place = np.arange(costs.size)
        return np.polyval(np.polyfit(place, costs, 1, w=np.sqrt(share)), place)
    from scipy.optimize import isotonic_regression  # slow to import

    fits = [isotonic_regression(costs, weights=share, increasing=rising).x for rising in (True, False)]
    return min(fits, key=lambda fit: share @ (fit - costs) ** 2)


def _accelerated(points: Floats, answers: Floats, weight: Floats) -> Floats:
    """Anderson's step: the blend of the answers whose blend of misses is least.

    An answer far from the last says little about the slope there. So the blend is kept from leaning on it, by a
    penalty that grows with the square of its distance, as the error of a straight line does.
    """
    misses = weight * (answers - points)
    distance = np.abs(weight * (points[:-1] - points[-1])).max(axis=1)
    system = np.r_[(misses[-1] - misses[:-1]).T, np.diag(_CURVATURE * distance**2)]
    blend = np.linalg.lstsq(system, np.r_[misses[-1], 0 * distance], rcond=1e-12)[0]
    return answers[-1] - blend @ (answers[-1] - answers[:-1])

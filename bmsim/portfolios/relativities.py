"""The scale that a steady state calls for: the one on which each class pays for itself.

    relativity of a class = its claims per driver / the portfolio's claims per driver

Claims are what the insurer pays. Each driver's are first divided by the premium factor of their tariff group, since the
tariff already charges for that. Where every loss is reported, these are the relativities of Norberg (1976).

This module takes the drivers' behaviour as given. But drivers respond to a new scale, and then call for another.
`designer.py` repeats the step until the scale stands still.

A *design* is a scale as one vector: a relativity for each class, and last the base premium over today's.
A *cell* is a set of classes that must share one relativity.
The *anchor*, if the user names one, is the level that is to be shown with a relativity of 1.
"""

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.errors import LimitError
from bmsim.model.contract import Scale
from bmsim.model.scenario import Scenario
from bmsim.portfolios.filing import Filing, FilingLimits, Ideal, Tariff
from bmsim.portfolios.levels import numbered
from bmsim.portfolios.population import NOBODY, RARE, Means
from bmsim.solver.chains import within_reach

FORMS = ("free", "monotone", "linear")

# An empty cell has no claims of its own to go by. So each cell borrows this share of all drivers from its neighbours.
# It is above the rounding of shares, and far too small to move a cell that anyone holds.
_BORROWED = 1e-13


class Pricing:
    """The rule that turns a steady state into a design: in a form, at a loss ratio, and within limits.

    With no `loss_ratio`, the base premium stays as it is.
    """

    def __init__(self, scenario: Scenario, form: str, loss_ratio: float | None, limits: FilingLimits) -> None:
        assert scenario.scale
        self.old_scale = scenario.scale
        self.old_relativities = np.array([class_.relativity for class_ in scenario.scale.classes])
        self.states = scenario.states
        self.form = form
        self.loss_ratio = loss_ratio
        self.cell = self._cells(limits.anchor)
        self.filing = Filing(scenario, limits, self.cell, form, loss_ratio)

        # These two depend on where the drivers are. The two `note_` methods set them.
        self.miss_weight = np.ones(self.cell.size + 1)
        self.out_of_reach = np.zeros(self.cell.max() + 1, bool)

    def _cells(self, anchor: str | None) -> Ints:
        """The cell of each class, which is its level.

        On a free scale, classes of one level whose relativities differ today stay apart. Only the anchor stays whole,
        since all of its classes must come out as 1.
        """
        if self.form != "free":
            return numbered(self.states.levels)
        keys = []
        for level, relativity in zip(self.states.levels, self.old_relativities, strict=True):
            keys.append(level if level == anchor else (level, relativity))
        return numbered(keys)

    @property
    def flat(self) -> Floats:
        """The design in which every class pays today's base premium."""
        return np.ones(self.cell.size + 1)

    def called_for(self, means: Means, rounded: Floats | None = None) -> Floats:
        """The design that these drivers call for, if they went on as they do.

        If `rounded` relativities are given, by cell, they are kept, and only the base premium is sought.
        """
        ideal = self.ideal(means)
        tariff = self._filed(ideal, rounded)
        return np.append(tariff.relativities[self.cell], tariff.base)

    def _filed(self, ideal: Ideal, rounded: Floats | None) -> Tariff:
        """The relativities and the base premium that come nearest to the ideal, within the limits of the filing."""
        return self.filing.within_limits(ideal) if rounded is None else self.filing.with_rounded(ideal, rounded)

    def ideal(self, means: Means) -> Ideal:
        """What the drivers call for before any limit, by cell."""
        share = np.bincount(self.cell, means.share)
        if not means.paid.sum() > 0:  # every report is deterred, so all classes cost the same
            return Ideal(np.ones(share.size), 1.0, share)

        # A cell's share of the claims over its share of the drivers is the equation above. So its mean is 1.
        claims = np.bincount(self.cell, means.paid_at_base)
        costs = _per_driver(claims / claims.sum(), share)
        relativities = _in_form(self.form, costs, share + _BORROWED)
        keeps_its_own = self.out_of_reach[self.cell]
        relativities[self.cell[keeps_its_own]] = self.old_relativities[keeps_its_own]

        # With no loss ratio to meet, the limits must only keep the mean relativity. In that, every driver counts alike.
        if self.loss_ratio is None:
            return Ideal(relativities, base=1.0, payers=share)

        # With one, they must keep the income. In that, a driver counts by the premium factor of their tariff group.
        payers = np.bincount(self.cell, means.premium_factor)
        income_at_old_base = self.old_scale.base_premium * payers @ relativities
        income_needed = means.paid.sum() / self.loss_ratio
        return Ideal(relativities, income_needed / income_at_old_base, payers)

    def note_rare_cells(self, means: Means) -> None:
        """The cost of a very rare cell is noisy, and matters to few. So its miss counts less, the rarer it is."""
        share = np.bincount(self.cell, means.share)
        rarity = share.clip(_BORROWED, RARE) / RARE
        self.miss_weight[:-1] = np.sqrt(rarity)[self.cell]

    def note_cells_out_of_reach(self, means: Means) -> None:
        """A cell to which no run of reports leads has no cost to go by, and deters nobody. A free scale leaves it."""
        if self.form == "free":
            held_classes = np.flatnonzero(means.share > NOBODY)
            reached_states = within_reach(self.states, held_classes)
            # Each class has a first state, with no reports yet. The list's last entry only marks its end.
            first_states = self.states.first_of_class[:-1]
            reached_classes = reached_states[first_states]
            self.out_of_reach = np.bincount(self.cell, reached_classes) == 0

    def miss(self, design: Floats, answer: Floats) -> float:
        """How far a design is from the `answer` that it calls for. No design is tried with a relativity below 0."""
        gaps = np.abs(answer.clip(min=0) - design)
        return float((self.miss_weight * gaps).max())

    def scale_of(self, design: Floats) -> Scale:
        """Today's scale with the premiums of a design."""
        *relativities, base = design.tolist()
        classes = []
        for class_, relativity in zip(self.old_scale.classes, relativities, strict=True):
            classes.append(class_.model_copy(update={"relativity": relativity}))
        base_premium = base * self.old_scale.base_premium
        return self.old_scale.model_copy(update={"classes": tuple(classes), "base_premium": base_premium})

    def final_scale(self, means: Means, rounded: Floats | None) -> Scale:
        """The scale that these drivers call for, as it is shown. What a trial may get away with is an error here."""
        ideal = self.ideal(means)
        tariff = self._filed(ideal, rounded)
        relativities = tariff.relativities[self.cell]
        if relativities.min() < 0:
            name = self.states.names[int(relativities.argmin())]
            raise LimitError(
                f"the {self.form} scale would give class {name!r} a negative relativity, {relativities.min():.3g}. "
                "Try the form monotone or free, or set a lowest relativity with --between."
            )
        # This rescales the tariff so that the anchor has a relativity of 1, or raises an error if a limit is not met.
        shown = self.filing.as_shown(tariff, ideal)
        if rounded is None:  # rounding is expected to move the mean a little
            self.filing.warn_if_mean_gives_way(tariff, ideal)
        return self.scale_of(np.append(shown.relativities[self.cell], shown.base))


def _per_driver(share_of_claims: Floats, share_of_drivers: Floats) -> Floats:
    """The one over the other, by cell. An empty cell gets a value between those of its neighbours."""
    held = np.flatnonzero(share_of_drivers > NOBODY)
    of_neighbours = np.interp(np.arange(share_of_drivers.size), held, share_of_claims[held] / share_of_drivers[held])
    return (share_of_claims + _BORROWED * of_neighbours) / (share_of_drivers + _BORROWED)


def _in_form(form: str, costs: Floats, share: Floats) -> Floats:
    """The nearest scale of this form, by least squares weighted by share. That leaves the mean as it is."""
    if form == "free" or costs.size == 1:
        return costs
    if form == "linear":
        place = np.arange(costs.size)  # in the list of levels, whatever their names
        line = np.polyfit(place, costs, deg=1, w=np.sqrt(share))
        return np.polyval(line, place)

    from scipy.optimize import isotonic_regression  # slow to import

    # Levels may be listed from best to worst, or the reverse.
    rising = isotonic_regression(costs, weights=share, increasing=True).x
    falling = isotonic_regression(costs, weights=share, increasing=False).x
    return min(rising, falling, key=lambda fit: share @ (fit - costs) ** 2)

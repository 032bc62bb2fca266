"""A tariff that can be filed: the premiums that drivers call for, brought within limits.

    premium of a cell = clip(loading * ideal premium, lowest allowed, highest allowed)

The *loading* is one number, chosen so that the insurer's income is that of the ideal premiums. So what a capped cell
does not pay is spread over the others in proportion, and those that meet no limit still share one loss ratio.
A linear scale must stay a line, so it is tilted and not clipped.

Arrays are by cell, as in `relativities.py`. Money is in units of today's base premium.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.errors import DataWarning, InputError, warn_caller
from bmsim.model.scenario import Scenario

# A premium that passes a limit by less than this is on it: in floats, 1.1 is not quite 11 steps of 0.1.
_ROUNDING = 1e-9
# The income may miss its target by this share, which does not show in a loss ratio quoted as 70.0%.
_INCOME_SLACK = 5e-4
# The loading is sought between exp(-20) and exp(20). By then every premium is at a limit.
_LOG_LOADING_RANGE = 20.0
# Whether rounded relativities keep within --max-change depends on the base premium. So bases up to a tenth away
# are tried, the nearest first. They lie as close together as the income's slack.
_BASE_FACTORS = 1 + np.array(sorted(np.arange(-200, 201) * _INCOME_SLACK, key=abs))


class FilingLimits(NamedTuple):
    """The options of `design` that a filed tariff must meet. None stands for no limit."""

    anchor: str | None = None
    between: tuple[float, float] | None = None
    step: float | None = None
    max_change: float | None = None

    def as_options(self) -> list[str]:
        """Those that are set, as they are typed."""
        options = []
        if self.anchor is not None:
            options.append(f"--anchor {self.anchor}")
        if self.between is not None:
            options.append("--between {:g},{:g}".format(*self.between))
        if self.step is not None:
            options.append(f"--step {self.step:g}")
        if self.max_change is not None:
            options.append(f"--max-change {self.max_change:g}")
        return options


class Ideal(NamedTuple):
    """The tariff that drivers call for before any limit."""

    relativities: Floats
    base: float
    payers: Floats  # the weight of each cell's premium in the income that is to be kept

    @property
    def premiums(self) -> Floats:
        return self.base * self.relativities

    @property
    def income(self) -> float:
        return float(self.payers @ self.premiums)


class Tariff(NamedTuple):
    """A tariff within the limits, or as near as it gets. `conflict` then says why they cannot all be met.

    That is no error until the search ends, since drivers who have yet to respond may be the only cause.
    """

    relativities: Floats
    base: float
    conflict: str = ""


class Allowed(NamedTuple):
    """The lowest and the highest premium of each cell."""

    lowest: Floats
    highest: Floats

    def clip(self, premiums: Floats) -> Floats:
        return premiums.clip(self.lowest, self.highest)

    def holds(self, premiums: Floats) -> bool:
        return bool(np.all((premiums >= self.lowest - _ROUNDING) & (premiums <= self.highest + _ROUNDING)))

    def closed_cells(self) -> Ints:
        """Those in which no premium is allowed."""
        return np.flatnonzero(self.lowest > self.highest + _ROUNDING)

    def in_order(self, rising: bool) -> "Allowed":
        """Narrowed, so that a monotone scale is still monotone when it has been clipped."""
        cheap_first = slice(None) if rising else slice(None, None, -1)
        lowest = np.maximum.accumulate(self.lowest[cheap_first])
        highest = np.minimum.accumulate(self.highest[cheap_first][::-1])[::-1]
        return Allowed(lowest[cheap_first], highest[cheap_first])


class Filing:
    """The limits, as they bear on the cells of one scale."""

    def __init__(
        self, scenario: Scenario, limits: FilingLimits, cell: Ints, form: str, loss_ratio: float | None
    ) -> None:
        assert scenario.scale
        self.limits = limits
        self.form = form
        self.loss_ratio = loss_ratio
        first_class = np.unique(cell, return_index=True)[1]
        self.names = [scenario.states.names[class_] for class_ in first_class]

        self.anchor: int | None = None
        if limits.anchor is not None:
            self.anchor = int(cell[scenario.states.levels.index(limits.anchor)])
        self.base_may_move = self.anchor is not None or loss_ratio is not None

        # Under --max-change, a cell must suit each of its classes.
        self.near_today = Allowed(np.full(first_class.size, -math.inf), np.full(first_class.size, math.inf))
        if limits.max_change is not None:
            today = np.array([class_.relativity for class_ in scenario.scale.classes])
            np.maximum.at(self.near_today.lowest, cell, today * max(1 - limits.max_change, 0))
            np.minimum.at(self.near_today.highest, cell, today * (1 + limits.max_change))

    def within_limits(self, ideal: Ideal) -> Tariff:
        """The tariff within --between and --max-change. It keeps the ideal's base until `as_shown` anchors it."""
        if self._allowed(self._base_of(ideal.premiums, ideal), ideal).holds(ideal.premiums):
            return Tariff(ideal.relativities, ideal.base)

        premiums = self._tilted(ideal) if self.form == "linear" else self._loaded(ideal)
        allowed = self._allowed(self._base_of(premiums, ideal), ideal)
        conflict = ""
        if (closed := allowed.closed_cells()).size:
            conflict = f"they leave no premium for class {self.names[closed[0]]!r}"
        elif not allowed.holds(premiums):
            conflict = "no straight line with this mean premium lies within them"
        return Tariff(allowed.clip(premiums) / ideal.base, ideal.base, conflict)

    def round_relativities(self, ideal: Ideal) -> Floats:
        """Relativities, as shown, that are multiples of --step, and meet the other limits at some base premium."""
        smooth = self.within_limits(ideal)
        premiums = smooth.base * smooth.relativities
        smooth_base = self._base_of(premiums, ideal)
        factors = _BASE_FACTORS if self.base_may_move else [1.0]

        best_rounded = None
        least_miss = math.inf
        for factor in factors:
            rounded = self._rounded_at(factor * smooth_base, premiums, ideal)
            if rounded is None:
                continue
            miss = abs(_income_share(self.with_rounded(ideal, rounded), ideal) - 1)
            if self.loss_ratio is None or miss < _ROUNDING:
                return rounded
            if miss < least_miss:
                best_rounded = rounded
                least_miss = miss
        if best_rounded is None:
            raise self._cannot_be_met("for some class, no multiple of the step lies within the others")
        return best_rounded

    def with_rounded(self, ideal: Ideal, rounded: Floats) -> Tariff:
        """These relativities, at the base premium that brings in the ideal's income, or as near as is allowed."""
        if not self.base_may_move:
            return Tariff(rounded, ideal.base)
        paying = rounded > 0
        if not ideal.payers @ rounded > 0:
            raise self._cannot_be_met("every driver's relativity would be rounded to 0")
        lowest_base = (self.near_today.lowest[paying] / rounded[paying]).max()
        highest_base = (self.near_today.highest[paying] / rounded[paying]).min()
        base = ideal.income / (ideal.payers @ rounded)
        return Tariff(rounded, float(np.clip(base, lowest_base, highest_base)))

    def as_shown(self, tariff: Tariff, ideal: Ideal) -> Tariff:
        """The last tariff of a search, with its anchor at 1. Limits that it cannot meet are an error now."""
        if tariff.conflict:
            raise self._cannot_be_met(tariff.conflict)
        share = _income_share(tariff, ideal)
        if self.loss_ratio is not None and abs(share - 1) > _INCOME_SLACK:
            raise self._cannot_be_met(f"the nearest loss ratio that they allow is {self.loss_ratio / share:.3g}")

        divisor = 1.0 if self.anchor is None else float(tariff.relativities[self.anchor])
        if divisor < _ROUNDING:
            raise self._cannot_be_met(
                "the anchor's drivers cost nothing, so no base premium gives it a relativity of 1"
            )
        relativities = tariff.relativities / divisor
        if self.limits.between is not None:
            relativities = relativities.clip(*self.limits.between)  # the division may have moved a last digit
        return Tariff(relativities, tariff.base * divisor)

    def warn_if_mean_gives_way(self, tariff: Tariff, ideal: Ideal) -> None:
        """A loss ratio was asked for, and must be met. Without one, the limits have the last word on the mean."""
        share = _income_share(tariff, ideal)
        if abs(share - 1) <= _INCOME_SLACK:
            return
        direction = "rises" if share < 1 else "falls"
        warn_caller(
            "without a loss ratio, design aims at a mean premium equal to today's base premium. The limits allow "
            f"{share:.3g} times that, so every premium {direction} as far as it may. Give --loss-ratio same, to share "
            "out today's income anew.",
            DataWarning,
        )

    def _cannot_be_met(self, reason: str) -> InputError:
        options = self.limits.as_options()
        if self.form != "free":
            options.append(f"--form {self.form}")
        if self.loss_ratio is not None:
            options.append(f"--loss-ratio {self.loss_ratio:.4g}")
        advice = "Loosen one of them."
        if self.anchor is None:
            advice += " Mind that relativities have a mean of 1, unless --anchor names a level to have 1."
        return InputError(f"the limits {', '.join(options)} cannot all be met: {reason}. {advice}")

    def _base_of(self, premiums: Floats, ideal: Ideal) -> float:
        """The base premium against which these premiums are shown."""
        return ideal.base if self.anchor is None else float(premiums[self.anchor])

    def _allowed(self, base: float, ideal: Ideal) -> Allowed:
        """What all limits but --step allow, where the tariff is shown against this base premium."""
        lowest = self.near_today.lowest.copy()
        highest = self.near_today.highest.copy()
        if self.limits.between is not None:
            low, high = self.limits.between
            lowest = np.maximum(lowest, low * base)
            highest = np.minimum(highest, high * base)
        if self.anchor is not None:
            lowest[self.anchor] = max(lowest[self.anchor], base)
            highest[self.anchor] = min(highest[self.anchor], base)
        return self._in_form(Allowed(lowest, highest), ideal)

    def _in_form(self, allowed: Allowed, ideal: Ideal) -> Allowed:
        if self.form != "monotone":
            return allowed
        # A flat ideal runs neither way. Then today's scale decides.
        ends = ideal.relativities if np.ptp(ideal.relativities) > _ROUNDING else self.near_today.highest
        return allowed.in_order(rising=bool(ends[-1] >= ends[0]))

    def _allowed_bases(self, ideal: Ideal) -> tuple[float, float]:
        """The range of the anchor's premium in which --between leaves every cell some premium near today's."""
        near_today = self._in_form(self.near_today, ideal)
        lowest = near_today.lowest[self.anchor]
        highest = near_today.highest[self.anchor]
        if self.limits.between is not None:
            low, high = self.limits.between
            lowest = max(lowest, near_today.lowest.max() / high)
            if low > 0:
                highest = min(highest, near_today.highest.min() / low)
        return float(lowest), float(highest)

    def _loaded(self, ideal: Ideal) -> Floats:
        """The premiums of the equation above."""

        def premiums_at(loading: float) -> Floats:
            loaded = loading * ideal.premiums
            base = ideal.base
            if self.anchor is not None:
                base = float(np.clip(loaded[self.anchor], *self._allowed_bases(ideal)))
            return self._allowed(base, ideal).clip(loaded)

        return _with_income(premiums_at, ideal)

    def _tilted(self, ideal: Ideal) -> Floats:
        """The line within the limits whose slope is nearest to the ideal's. A tilt about the mean keeps the income."""
        place = np.arange(ideal.payers.size)
        tilt = place - np.average(place, weights=ideal.payers)

        # The room that a limit leaves is linear in the amount of tilt. So each limit bounds that amount on one side.
        room = self._room(ideal.premiums, ideal)
        gain = self._room(ideal.premiums + tilt, ideal) - room
        from_below = gain > _ROUNDING
        from_above = gain < -_ROUNDING
        least = (-room[from_below] / gain[from_below]).max(initial=-math.inf)
        most = (-room[from_above] / gain[from_above]).min(initial=math.inf)
        return ideal.premiums + np.clip(0.0, least, most) * tilt

    def _room(self, premiums: Floats, ideal: Ideal) -> Floats:
        """By how much the premiums keep each limit. It is negative where they break one."""
        rooms = [np.zeros(0)]
        if self.limits.max_change is not None:
            rooms += [premiums - self.near_today.lowest, self.near_today.highest - premiums]
        if self.limits.between is not None:
            low, high = self.limits.between
            base = self._base_of(premiums, ideal)
            rooms += [premiums - low * base, high * base - premiums]
        return np.concatenate(rooms)

    def _rounded_at(self, base: float, premiums: Floats, ideal: Ideal) -> Floats | None:
        """The rounded relativities at this base premium, or None if some cell has no step within the limits."""
        assert self.limits.step
        money_step = self.limits.step * base
        allowed = self._allowed(base, ideal)
        on_steps = Allowed(
            money_step * np.ceil(allowed.lowest / money_step - _ROUNDING),
            money_step * np.floor(allowed.highest / money_step + _ROUNDING),
        )
        if on_steps.closed_cells().size:
            return None
        # Limits are rounded inwards, which costs or brings income. So the loading is found anew.
        reloaded = _with_income(lambda loading: on_steps.clip(loading * premiums), ideal)
        multiples = np.round(reloaded / money_step)
        return np.round(multiples * self.limits.step, 12)  # so that 3 steps of 0.1 are written as 0.3


def _with_income(premiums_at: Callable[[float], Floats], ideal: Ideal) -> Floats:
    """The premiums at the loading that brings in the ideal's income, or else at the one that comes nearest."""
    from scipy.optimize import brentq  # slow to import

    def surplus(log_loading: float) -> float:
        return float(ideal.payers @ premiums_at(math.exp(log_loading))) - ideal.income

    if surplus(-_LOG_LOADING_RANGE) >= 0:
        log_loading = -_LOG_LOADING_RANGE
    elif surplus(_LOG_LOADING_RANGE) <= 0:
        log_loading = _LOG_LOADING_RANGE
    else:
        log_loading = brentq(surplus, -_LOG_LOADING_RANGE, _LOG_LOADING_RANGE)
    return premiums_at(math.exp(log_loading))


def _income_share(tariff: Tariff, ideal: Ideal) -> float:
    """The tariff's income over the ideal's."""
    return tariff.base * float(ideal.payers @ tariff.relativities) / ideal.income

"""How far the wealth grid must reach. Premiums can move projected wealth only within known bounds, and the
losses paid, which sum to at most S = sum of min(Y, cap), obey for every theta > 0 and c <= cap

    P(S > d) <= n P(c < min(Y, cap)) + exp(-theta d + n theta L(theta, c)),    n = rate * horizon.

The grid goes so deep that this bound, times what the utility departs from a straight line, is negligible.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats
from bmsim.errors import LimitError
from bmsim.model.scenario import Scenario
from bmsim.solver.survival import Survival, log_survival

_REACHED = 1e-9  # the utility must be defined wherever the bound is above this


class Window(NamedTuple):
    """Projected wealth from `low` to `high` is asked for. Premiums can take it up to `top` and down to
    `bottom`, and losses a further `depth`."""

    low: float
    high: float
    bottom: float
    top: float
    depth: float


def _log_chance_of_paying(scenario: Scenario, law: Survival, cap: float, amounts: Floats) -> Floats:
    losses = max(scenario.claims.rate * scenario.horizon, 1e-300)
    knots = law.knots[law.knots < cap]
    knots = np.r_[knots, min(cap, law.knots[-1])]
    cuts = np.unique(np.searchsorted(knots, amounts[::3]).clip(1, knots.size - 1))
    thetas = np.geomspace(1e-12, 1e3, 100)[:, None] / scenario.claims.size.unit
    with np.errstate(over="ignore", divide="ignore"):
        areas = np.exp(thetas * knots[1:] + log_survival(law, knots[:-1]) + np.log(np.diff(knots)))
        cumulants = losses * thetas * areas.cumsum(axis=1)[:, cuts - 1]
    within = (cumulants[:, :, None] - thetas[:, :, None] * amounts).min(axis=0)
    beyond = math.log(losses) + scenario.claims.size.log_survival(knots[cuts])
    beyond[knots[cuts] >= cap] = -math.inf
    return np.logaddexp(within, beyond[:, None]).min(axis=0).clip(max=0)


def choose_window(
    scenario: Scenario, law: Survival, cap: float, bounds: tuple[float, float, float, float], tolerance: float
) -> Window:
    """`bounds` is (low, high, bottom, top), and no loss costs more than `cap`."""
    low, high, bottom, top = bounds
    utility, unit, reference = scenario.utility, scenario.claims.size.unit, (low + high) / 2
    amounts = unit * 1.15 ** np.arange(-10.0, 200)
    log_chance = _log_chance_of_paying(scenario, law, max(cap, 1e-3 * unit), amounts)
    amounts *= scenario.discount_range[1]
    reached = amounts[min(int((log_chance > math.log(_REACHED)).sum()), amounts.size - 1)]
    utility.check(np.r_[np.linspace(bottom - reached, bottom, 1000), np.linspace(bottom, top, 1000)], tolerance * unit)

    # A grid that ends at some depth continues the value by a line. That is right if the utility follows
    # its chord from there down, the chord being as long as premiums can lift wealth.
    rise = top - high + 0.01 * amounts
    with np.errstate(all="ignore"):
        values = utility.scaled(bottom - amounts, reference)
        chords = (utility.scaled(bottom - amounts + rise, reference) - values) / rise
        misses = np.abs(values - values[:, None] + chords[:, None] * (amounts - amounts[:, None]))
        misses[misses < 1e-10 * np.abs(values)] = 0
        damage = np.exp(np.log(np.triu(np.where(np.isfinite(values), misses, 0))) + log_chance).max(axis=1)
    slope = utility.scaled_marginal(low, reference) or 1.0
    last = int(np.isfinite(np.r_[values, np.nan]).argmin()) - 1
    enough = np.flatnonzero(damage[: max(last, 0)] <= 0.1 * tolerance * unit * slope)
    if not enough.size:
        raise LimitError(
            "the wealth grid cannot reach far enough down: rare large losses weigh so much under this utility "
            "that the expected utility may be minus infinity. Report large losses, or give the utility a floor."
        )
    return Window(low, high, bottom, top, float(amounts[enough[0]]))

"""The factor on all claim rates at which a portfolio reports a given number of claims a year.

It is the root of

    shortfall(log factor) = log(wanted reports / reports at that factor),

which is bracketed from below and then found by Brent's method.
"""

import itertools
import math
from contextlib import closing
from functools import cache

from bmsim.errors import DataWarning, InputError, warn_caller
from bmsim.limits import positive_number
from bmsim.portfolios.population import Population
from bmsim.portfolios.quadrature import Quadrature
from bmsim.progress import track

_HIGHEST_RATE = 50.0  # losses a year, up to which a true rate is sought. Solves grow slow with it
_LIKELY_PER_CENT = 2.0  # reports a year. More are probably a percentage
# Reports may grow more slowly than losses, so a step in the log factor overshoots the shortfall by half. It is kept
# short enough not to leap to rates that are slow to solve, and long enough to get on.
_OVERSHOOT = 1.5
_LONGEST_STEP = 2.0
_SHORTEST_STEP = 0.01
_PRECISION = 1e-8  # of the log factor: far below the error of the steady state
_FEWEST_REPORTS = 1e-300  # in place of none, whose logarithm is infinite


def rate_factor_for(population: Population, frequency: float) -> float:
    """By how much all claim rates must be scaled for the portfolio to report `frequency`."""
    from scipy import optimize  # slow to import

    frequency = positive_number("reported_frequency", frequency)
    if _LIKELY_PER_CENT < frequency < _HIGHEST_RATE:
        warn_caller(f"reported_frequency is {frequency:g} reports a policy and year. Write 14% as 0.14.", DataWarning)
    most_losses = population.mean_rate * population.scenario.states.highest_rate_factor
    if not most_losses:
        raise InputError("claims.rate is 0, and no multiple of it gives any reports. Give a first guess above 0.")
    quadrature = Quadrature()
    tries = (number for number in track(itertools.count(), "Seeking the true claim rate"))

    @cache
    def shortfall(log_factor: float) -> float:
        nonlocal quadrature
        next(tries)
        means, _, quadrature = population.changed(rate_factor=math.exp(log_factor)).integrate(quadrature)
        return math.log(frequency / max(means.reports.sum(), _FEWEST_REPORTS))

    # Nobody reports more losses than they have. The margin keeps the error of a steady state from hiding that.
    low = math.log(frequency / most_losses) - 1e-6
    high = low
    limit = math.log(_HIGHEST_RATE / most_losses)
    with closing(tries):
        while high > limit or shortfall(high) > 0:
            if high >= limit:
                reported = round(frequency / math.exp(shortfall(limit)), 9)
                raise InputError(
                    f"no claim rate gives a reported frequency of {frequency:g}, up to the limit of "
                    f"{_HIGHEST_RATE:g} losses a year: there this policy reports {reported:.3g}. Give reports a "
                    "policy and year, as 0.14 for 14%, or another policy."
                )
            step = min(_OVERSHOOT * shortfall(high), _LONGEST_STEP) + _SHORTEST_STEP
            low = high
            high = min(high + step, limit)
        if high == low:
            return math.exp(high)
        return math.exp(optimize.brentq(shortfall, low, high, xtol=_PRECISION))

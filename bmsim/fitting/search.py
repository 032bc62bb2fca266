"""The maximum of a likelihood in two positive parameters (a, b), and the standard errors there.

    profile(a) = max over b of log L(a, b)

The search runs along the profile, whose ends show plainly when the likelihood has no maximum at all.
The inverse of the observed information splits in the same way. In logs, with b(a) the best b,

    var a = -1 / profile''(a),      var (b - b(a)) = -1 / (d2 log L / db2),

and these two are independent. Differences along them stay exact where a and b are strongly correlated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bmsim.arrays import Floats

_GRID = 13
_FLAT = 1e-10  # Gains in log-likelihood an observation that are below this are rounding.
_UNLIKELY = 1e100  # The cost of the impossible: Brent's method cannot work with infinity.
_PROFILE_STEP, _SLICE_STEP, _TANGENT_STEP = 3e-3, 1e-4, 1e-4
_NO_CONVERGENCE = "the search did not converge"


class Slice(NamedTuple):
    """The log-likelihood an observation as a function of b, and a guess at the best b, which may be `exact`."""

    log_likelihood: Callable[[float], float]
    guess: float
    exact: bool = False


@dataclass(frozen=True)
class Maximum:
    """Where a search ended. `fault` is empty at a true maximum.

    Each of the `errors` is an independent error of one standard deviation, in (log a, log b).
    """

    a: float
    b: float
    log_likelihood: float
    errors: tuple[Floats, ...] = ()
    fault: str = ""

    def standard_error(self, quantity: Callable[[float, float], float]) -> float:
        """Of a function of (a, b), by the delta method."""
        if self.fault:
            return np.nan
        point, variance = np.array([self.a, self.b]), 0.0
        for error in self.errors:
            step = _TANGENT_STEP / max(np.abs(error).max(), 1)
            rise = quantity(*point * np.exp(step * error)) - quantity(*point * np.exp(-step * error))
            variance += (rise / (2 * step)) ** 2
        return float(np.sqrt(variance))


def maximise_slice(section: Slice, n: float, a: float = 1.0) -> Maximum:
    """Maximise over b alone, for `n` observations."""
    b, height = _top(section)
    information = -n * _curvature(lambda x: section.log_likelihood(b * np.exp(x)), _SLICE_STEP)
    if not n * _FLAT / _SLICE_STEP < information < np.inf:
        return Maximum(a, b, n * height, fault=_NO_CONVERGENCE)
    return Maximum(a, b, n * height, (np.array([0, information**-0.5]),))


def maximise(slice_at: Callable[[float], Slice], name: str, ends: tuple[float, float], n: float) -> Maximum:
    """Maximise over both parameters, for `n` observations. The first, called `name`, lies between the `ends`."""

    def top(log_a: float) -> tuple[float, float]:
        return _top(slice_at(np.exp(log_a)))

    log_a, fault = _along_profile(lambda log_a: min(-top(log_a)[1], _UNLIKELY), name, ends)
    found = maximise_slice(slice_at(np.exp(log_a)), n, np.exp(log_a))
    if fault := fault or found.fault:
        return Maximum(found.a, found.b, found.log_likelihood, fault=fault)

    (b_before, before), (b_after, after) = top(log_a - _PROFILE_STEP), top(log_a + _PROFILE_STEP)
    information = (2 * found.log_likelihood - n * (before + after)) / _PROFILE_STEP**2
    if not 0 < information < np.inf:
        return Maximum(found.a, found.b, found.log_likelihood, fault=_NO_CONVERGENCE)
    along = np.array([1, np.log(b_after / b_before) / (2 * _PROFILE_STEP)]) / np.sqrt(information)
    return Maximum(found.a, found.b, found.log_likelihood, (along, *found.errors))


def _along_profile(cost: Callable[[float], float], name: str, ends: tuple[float, float]) -> tuple[float, str]:
    """The best log a, and its fault: a grid first, then Brent's method round the grid's best point."""
    grid = np.linspace(np.log(ends[0]), np.log(ends[1]), _GRID)
    costs = np.array([cost(point) for point in grid])
    best = int(costs.argmin())
    left, right = max(best - 1, 0), min(best + 1, _GRID - 1)
    found = optimize.minimize_scalar(cost, bounds=grid[[left, right]], method="bounded", options={"xatol": 1e-9})
    point = found.x if found.fun < costs[best] else grid[best]

    as_good = costs < min(found.fun, costs[best]) + _FLAT
    if as_good.sum() > 1:
        return point, f"no maximum: the data do not settle the {name}"
    if as_good[0] or as_good[-1]:
        return grid[best], f"no maximum: the {name} runs to {'0' if as_good[0] else 'infinity'}"
    return point, "" if found.success else _NO_CONVERGENCE


def _top(section: Slice) -> tuple[float, float]:
    """The best b, and the log-likelihood there."""

    def cost(x: float) -> float:  # The guess lies at 1, since Brent's tolerance is relative.
        height = section.log_likelihood(section.guess * np.exp(x - 1))
        return -height if np.isfinite(height) else _UNLIKELY

    x, least = 1.0, cost(1.0)
    if not section.exact:
        found = optimize.minimize_scalar(cost, bracket=(1, 1.05), options={"xtol": 1e-8})
        if found.fun < least:
            x, least = found.x, found.fun
    return section.guess * np.exp(x - 1), -least if least < _UNLIKELY else -np.inf


def _curvature(function: Callable[[float], float], step: float) -> float:
    return (function(-step) - 2 * function(0) + function(step)) / step**2

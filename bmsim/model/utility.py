"""Utilities u of wealth at the horizon.

Choices do not change when u is shifted or stretched. So the solver and the simulator work with `scaled`,
a copy of u with slope 1 at a reference wealth, which neither overflows nor loses its digits far from 0.
"""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from bmsim.arrays import Floats
from bmsim.errors import DataWarning, InputError, warn_caller
from bmsim.model.functions import call_vectorised
from bmsim.model.schema import NonNegative, Number, Part, Positive, select

_DIFFERENCE_STEP = 1e-6  # of the wealth: a central difference is then right to about ten digits
_ROUNDING = 1e-14  # of a utility's value, after some tens of operations
_CLEAR_OF_ROUNDING = 100  # times the rounding: by so much must u rise over the least wealth that is to be told apart


class Utility(Part):
    @property
    def constant_aversion(self) -> float | None:
        """The absolute risk aversion if it is the same at every wealth, so that wealth drops out."""
        return None

    @property
    def tail_aversion(self) -> float | None:
        """The absolute risk aversion at very low wealth. None if u is bounded below, or not known."""
        return self.constant_aversion

    def __call__(self, wealth: ArrayLike) -> Floats:
        raise NotImplementedError

    def marginal(self, wealth: float) -> float:
        """The slope of u."""
        raise NotImplementedError

    def scaled(self, wealth: Floats, reference: float) -> Floats:
        raise NotImplementedError

    def scaled_marginal(self, wealth: float, reference: float) -> float:
        raise NotImplementedError

    def equivalent(self, scaled: Floats, reference: float) -> Floats:
        """The wealth whose scaled utility is `scaled`."""
        raise NotImplementedError

    def check(self, wealth: Floats, resolution: float | None) -> None:
        """Refuse a u that does not rise over these ordered levels of wealth, clearly enough to resolve."""


class LinearUtility(Utility):
    tag: ClassVar = {"kind": "linear"}

    @property
    def constant_aversion(self) -> float:
        return 0.0

    def __call__(self, wealth: ArrayLike) -> Floats:
        return np.array(wealth, dtype=float)

    def marginal(self, wealth: float) -> float:
        return 1.0

    def scaled(self, wealth: Floats, reference: float) -> Floats:
        return wealth - reference

    def scaled_marginal(self, wealth: float, reference: float) -> float:
        return 1.0

    def equivalent(self, scaled: Floats, reference: float) -> Floats:
        return scaled + reference


class ExponentialUtility(Utility):
    """max(floor, -exp(-g x))."""

    tag: ClassVar = {"kind": "exponential"}
    risk_aversion: NonNegative  # a 0 never gets here: see `_from_table`
    floor: Annotated[Number, Field(lt=0)] | None = None

    @property
    def constant_aversion(self) -> float | None:
        return self.risk_aversion if self.floor is None else None

    def _floored(self, wealth: ArrayLike) -> Floats:
        if self.floor is None:
            return np.asarray(wealth)
        return np.maximum(wealth, -math.log(-self.floor) / self.risk_aversion)

    def __call__(self, wealth: ArrayLike) -> Floats:
        with np.errstate(over="ignore"):
            return -np.exp(-self.risk_aversion * self._floored(wealth))

    def marginal(self, wealth: float) -> float:
        return -self.risk_aversion * float(self(wealth))

    def scaled(self, wealth: Floats, reference: float) -> Floats:
        exponent = self._floored(reference) - self._floored(wealth)
        exponent *= self.risk_aversion
        with np.errstate(over="ignore"):
            return np.exp(exponent) * (-1 / self.risk_aversion)

    def scaled_marginal(self, wealth: float, reference: float) -> float:
        return -self.risk_aversion * float(self.scaled(np.array(wealth), reference))

    def equivalent(self, scaled: Floats, reference: float) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            change = -np.log(-self.risk_aversion * scaled) / self.risk_aversion
        return self._floored(self._floored(reference) + change)


class PowerUtility(Utility):
    """(x^(1-e) - 1)/(1-e), or log x at e = 1, continued by its tangent below `linear_below`."""

    tag: ClassVar = {"kind": "power"}
    risk_aversion: NonNegative  # a 0 never gets here: see `_from_table`
    linear_below: Positive

    @property
    def tail_aversion(self) -> float:
        return 0.0

    @property
    def _near_log(self) -> bool:
        """Near e = 1 the constant -1 saves digits; elsewhere it swamps them."""
        return abs(1 - self.risk_aversion) < 0.5

    def _curve(self, wealth: ArrayLike, unit: float, constant: bool) -> Floats:
        """With wealth measured in this `unit`, and with or without the `constant` -1."""
        power = 1 - self.risk_aversion
        knee = self.linear_below
        log = np.log(np.maximum(wealth, knee) / unit)
        with np.errstate(over="ignore", invalid="ignore"):
            if power == 0:
                curve = log
            elif constant:
                curve = np.expm1(power * log) / power
            else:
                curve = np.exp(power * log) / power
            tangent = np.exp(-self.risk_aversion * log) * np.subtract(wealth, knee)
            return unit * curve + np.where(np.less(wealth, knee), tangent, 0.0)

    def __call__(self, wealth: ArrayLike) -> Floats:
        return self._curve(wealth, 1.0, constant=True)

    def marginal(self, wealth: float) -> float:
        return max(wealth, self.linear_below) ** -self.risk_aversion

    def scaled(self, wealth: Floats, reference: float) -> Floats:
        return self._curve(wealth, max(reference, self.linear_below), self._near_log)

    def scaled_marginal(self, wealth: float, reference: float) -> float:
        return (max(wealth, self.linear_below) / max(reference, self.linear_below)) ** -self.risk_aversion

    def equivalent(self, scaled: Floats, reference: float) -> Floats:
        power = 1 - self.risk_aversion
        knee = self.linear_below
        unit = max(reference, knee)
        at_knee = self.scaled(np.array(knee), reference)
        with np.errstate(all="ignore"):
            curve = scaled / unit
            if power == 0:
                log = curve
            elif self._near_log:
                log = np.log1p(power * curve) / power
            else:
                log = np.log(power * curve) / power
            tangent = knee + (scaled - at_knee) * (knee / unit) ** self.risk_aversion
            return np.where(scaled < at_knee, tangent, unit * np.exp(log))


class NumericalUtility(Utility):
    """The base of a utility that gives only its values. Its slope and its inverse are found from those."""

    def marginal(self, wealth: float) -> float:
        step = _DIFFERENCE_STEP * max(abs(wealth), 1.0)
        below, above = self(np.array([wealth - step, wealth + step]))
        return float(above - below) / (2 * step)

    def scaled(self, wealth: Floats, reference: float) -> Floats:
        return self(wealth)

    def scaled_marginal(self, wealth: float, reference: float) -> float:
        return self.marginal(wealth)

    def equivalent(self, scaled: Floats, reference: float) -> Floats:
        from scipy.optimize import elementwise  # slow to import, and only such a utility needs it

        def excess(wealth: Floats, goal: Floats) -> Floats:
            # Off its domain a utility such as log gives NaN: count that as very low.
            return np.nan_to_num(self(wealth) - goal, nan=-1e300, neginf=-1e300, posinf=1e300)

        with np.errstate(all="ignore"):
            start = np.full(np.shape(scaled), reference)
            just_above = start + 1e-3 * abs(start) + 1e-3  # the bracket grows from there
            bracket = elementwise.bracket_root(excess, start, just_above, args=(scaled,))
            root = elementwise.find_root(excess, bracket.bracket, args=(scaled,))
        return np.where(np.isfinite(scaled), root.x, scaled)

    def check(self, wealth: Floats, resolution: float | None) -> None:
        values = self(wealth)
        bad = np.flatnonzero(~np.isfinite(values))
        if bad.size:
            raise InputError(
                f"the utility function returns {values[bad[-1]]} at wealth {wealth[bad[-1]]:.6g}, which the "
                "policyholder can reach. Give it a finite value there, such as its tangent's."
            )
        rounding = _ROUNDING * np.abs(values)
        falls = np.flatnonzero(np.diff(values) < -rounding[1:])
        if falls.size:
            low, high = wealth[falls[0] : falls[0] + 2]
            raise InputError(f"the utility function decreases from wealth {low:.6g} to {high:.6g}. It must rise.")
        rise = values[-1] - values[0]
        width = wealth[-1] - wealth[0]
        if resolution and rise * resolution <= _CLEAR_OF_ROUNDING * rounding.max() * width:
            raise InputError(
                f"the utility function is too flat from wealth {wealth[0]:.6g} to {wealth[-1]:.6g} to tell "
                "outcomes apart. Drop any constant that it adds, or measure wealth in larger units."
            )


class FunctionUtility(NumericalUtility):
    """Any increasing Python function."""

    function: Callable[..., Any]

    def to_data(self) -> Any:
        return self.function

    def __call__(self, wealth: ArrayLike) -> Floats:
        return call_vectorised(self.function, "the utility function", np.asarray(wealth, dtype=float))


# Those that a scenario file can name.
UTILITIES: list[type[Utility]] = [LinearUtility, ExponentialUtility, PowerUtility]


def as_utility(value: Any) -> Utility:
    if isinstance(value, Utility):
        return value
    if isinstance(value, Mapping):
        return _from_table(value)
    if callable(value):
        return FunctionUtility(function=value)
    raise ValueError(f'must be a table such as {{ kind = "linear" }} or a function, not {value!r}.')


def _from_table(keys: Mapping[str, Any]) -> Utility:
    """A risk aversion of 0 is the linear limit, so that a sweep can start there."""
    aversion = keys.get("risk_aversion")
    if isinstance(aversion, bool) or not isinstance(aversion, Real) or aversion != 0:
        return select(keys, "kind", UTILITIES)
    select({**keys, "risk_aversion": 1.0}, "kind", UTILITIES)  # the other keys must still be right
    if keys.get("floor") is not None:
        warn_caller("utility.floor has no effect: at a risk aversion of 0 the utility is linear.", DataWarning)
    return LinearUtility()

"""Reporting policies. A loss is reported if and only if it exceeds the policy's barrier."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar, Protocol

import numpy as np

from bmsim.arrays import Bools, Floats, Ints, Records, record
from bmsim.errors import InputError, suggest
from bmsim.limits import MAX_HORIZON, whole_number
from bmsim.model.functions import call_vectorised, watched
from bmsim.model.lookahead import LookaheadBarriers
from bmsim.model.pairs import class_meant, pairs, pairs_text
from bmsim.model.scenario import Scenario
from bmsim.model.states import Positions, StateTable

SOLVED = ("optimal", "best-per-class", "best-constant")  # the policies that only the solver can find
STANDARD = (*SOLVED, "always", "never")
CEILING = record(height=float, slope=float)  # by (state, kind): a line in the clock that no barrier is above
_ARGUMENTS = ("class_", "time", "clock", "reported", "wealth")


class Barriers(Protocol):
    """A policy bound to one table of states."""

    @property
    def uses_time(self) -> bool: ...

    @property
    def uses_clock(self) -> bool: ...

    @property
    def uses_wealth(self) -> bool: ...

    def at(self, positions: Positions, kind: Ints | int) -> Floats:
        """For a loss of one kind at every position, or of its own kind at each."""
        ...


def for_each_kind(barriers: Barriers, positions: Positions, states: StateTable) -> Floats:
    """By (position, kind)."""
    return np.column_stack([barriers.at(positions, kind) for kind in range(len(states.kinds))])


@dataclass(frozen=True, eq=False)
class StateBarriers:
    """One barrier for each state and kind."""

    values: Floats
    uses_time = False
    uses_clock = False
    uses_wealth = False

    @classmethod
    def of(cls, states: StateTable, by_state: Floats) -> "StateBarriers":
        """These barriers for every kind on which there is something to decide."""
        return cls(np.where(states.to_decide, by_state[:, None], states.barriers_if_free))

    def at(self, positions: Positions, kind: Ints | int) -> Floats:
        return self.values[positions.state, kind]

    @cached_property
    def ceiling(self) -> Records:
        lines = np.zeros(self.values.shape, CEILING)
        lines["height"] = self.values
        return lines


@dataclass(frozen=True, eq=False)
class StateFunction:
    """A user's function, given the parts of the state that its arguments name. `role` names it in messages."""

    function: Callable[..., Any]
    states: StateTable
    role: str
    known: tuple[str, ...] = _ARGUMENTS

    @cached_property
    def arguments(self) -> tuple[str, ...]:
        named = []
        for name, parameter in inspect.signature(self.function).parameters.items():
            if parameter.kind is parameter.VAR_KEYWORD:
                return self.known
            if name in self.known:
                named.append(name)
            elif parameter.default is parameter.empty:
                raise InputError(
                    f"{self.role} has an argument {name!r}. Name its arguments from "
                    f"{', '.join(self.known)}, as in `lambda time, clock: ...`."
                )
        return tuple(named)

    def checked(self, positions: Positions, good: Callable[[Floats], Bools], rule: str, kind: Ints | int = 0) -> Floats:
        parts = {name: self._part(name, positions, kind) for name in self.arguments}
        values = np.empty(positions.state.size)
        if values.size:
            values[:] = call_vectorised(self._call, self.role, **parts)
        bad = np.flatnonzero(~good(values))
        if bad.size:
            where = ", ".join(f"{name}={part[bad[0]]}" for name, part in parts.items())
            raise InputError(f"{self.role} gives {values[bad[0]]} at ({where}). It must be {rule}.")
        return values

    def _part(self, name: str, positions: Positions, kind: Ints | int) -> np.ndarray:
        if name == "class_":
            return self.states.labels[positions.state]
        if name == "reported":
            return self.states.reported[positions.state]
        if name == "kind":
            kind_names = np.array([each.name for each in self.states.kinds])
            return kind_names[np.broadcast_to(kind, positions.state.shape)]
        return getattr(positions, name).copy()  # the function may write into it

    def _call(self, **parts: Any) -> Any:
        names = {key: watched(parts[key]) for key in ("class_", "kind") if key in parts}
        return self.function(**(parts | names))


class FunctionBarriers:
    def __init__(self, function: Callable[..., Any], scenario: Scenario) -> None:
        known = (*_ARGUMENTS, "kind") if scenario.claims.kinds else _ARGUMENTS
        self.function = StateFunction(function, scenario.states, "the policy function", known)
        self.uses_time = "time" in self.function.arguments
        self.uses_clock = "clock" in self.function.arguments
        self.uses_wealth = "wealth" in self.function.arguments

    def at(self, positions: Positions, kind: Ints | int) -> Floats:
        barriers = self.function.checked(positions, lambda barriers: barriers >= 0, "0 or more", kind)
        return np.where(self.function.states.forced[kind], 0.0, barriers)


class Policy:
    """A rule for the barrier. `name` labels its rows in tables, and `bind` gives its barriers in one scenario.

    A portfolio binds a policy again for each premium and each claim rate of its drivers. A policy whose `bind` does
    not look at one of these may say so, which only saves time.
    """

    uses_premiums: ClassVar[bool] = True
    uses_claim_rate: ClassVar[bool] = True

    @property
    def name(self) -> str:
        """The label of its rows in tables."""
        raise NotImplementedError

    def bind(self, scenario: Scenario) -> Barriers:
        """Its barriers in one scenario. The solvers and the simulator call this."""
        raise NotImplementedError

    def check_start(self, start: Positions) -> None:
        """Refuse a start from which the policy does not know its barriers. Most know them everywhere."""


PolicyLike = Policy | str | float | Callable[..., Any]


def _barrier(value: Any, place: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
        raise InputError(f"{place}: the barrier must be a number, 0 or more, not {value!r}.")
    return float(value)


@dataclass(frozen=True)
class Constant(Policy):
    """The policy with the same barrier everywhere.

    Args:
        barrier: A loss above this is reported. With `math.inf`, none is.

    Example:
        >>> import bmsim
        >>> bmsim.solve(bmsim.load("paper"), bmsim.Constant(0.3)).barrier("C2")
        0.3
    """

    barrier: float
    uses_premiums = False
    uses_claim_rate = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "barrier", _barrier(self.barrier, "constant policy"))

    @property
    def name(self) -> str:
        return "never" if self.barrier == math.inf else f"constant:{self.barrier:.10g}"

    def bind(self, scenario: Scenario) -> StateBarriers:
        states = scenario.states
        if self.barrier == math.inf:  # `never` keeps even the losses that it would cost nothing to report
            by_kind = np.where(states.forced, 0.0, math.inf)
            return StateBarriers(np.tile(by_kind, (states.size, 1)))
        return StateBarriers.of(states, np.full(states.size, self.barrier))


@dataclass(frozen=True, init=False)
class PerClass(Policy):
    """The policy with one barrier for each class: a table of retentions.

    Args:
        barriers: A mapping from the name of every class to its barrier.

    Example:
        >>> import bmsim
        >>> bmsim.solve(bmsim.load("paper"), bmsim.PerClass({"C1": 0.3, "C2": 0})).barrier(["C1", "C2"])
        array([0.3, 0. ])
    """

    _items: tuple[tuple[str, float], ...]
    uses_premiums = False
    uses_claim_rate = False

    def __init__(self, barriers: Mapping[Any, float]) -> None:
        if not hasattr(barriers, "items"):
            raise InputError(f"a per-class policy takes a mapping from classes to barriers, not {barriers!r}.")
        items = tuple((str(k), _barrier(value, f"per-class policy, class {k}")) for k, value in barriers.items())
        object.__setattr__(self, "_items", items)

    def __repr__(self) -> str:
        return f"PerClass({self.barriers})"

    @property
    def barriers(self) -> dict[str, float]:
        """By the name of the class."""
        return dict(self._items)

    @property
    def name(self) -> str:
        return "per-class:" + pairs_text((name, f"{value:.10g}") for name, value in self._items)

    def bind(self, scenario: Scenario) -> StateBarriers:
        states = scenario.states
        values = np.full(len(states.names), np.nan)
        for name, value in self._items:
            index = states.class_index(class_meant(name, states.names), "per-class policy")
            if not np.isnan(values[index]):
                raise InputError(f"per-class policy: class {states.names[index]!r} has two barriers. Give one.")
            values[index] = value
        if np.isnan(values).any():
            missing = states.names[int(np.isnan(values).argmax())]
            raise InputError(f"per-class policy: class {missing!r} has no barrier. Give one for every class.")
        return StateBarriers.of(states, values[states.class_of])


@dataclass(frozen=True)
class Always(Policy):
    """Report whatever the insurer would pay for: the barrier is the deductible."""

    uses_premiums = False
    uses_claim_rate = False

    @property
    def name(self) -> str:
        return "always"

    def bind(self, scenario: Scenario) -> StateBarriers:
        return StateBarriers(scenario.states.barriers_if_free)


@dataclass(frozen=True)
class Lookahead(Policy):
    """The deductible plus the extra premiums, discounted, that a report brings in the next `years` years.

    On a scale those are the next `years` renewals. It assumes that nothing more is reported, counts nothing
    past the horizon, and ignores lapses.

    Args:
        years: How far the policyholder looks ahead.

    Example:
        >>> import bmsim
        >>> brazil = bmsim.load("brazil", {"horizon": 5, "interest": 0, "scale.base_premium": 1000})
        >>> round(bmsim.solve(brazil, bmsim.Lookahead(1)).barrier("0"), 2)
        100.0
    """

    years: int
    uses_claim_rate = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "years", whole_number("lookahead: the number of years", self.years, 0, MAX_HORIZON))

    @property
    def name(self) -> str:
        return f"lookahead:{self.years}"

    def bind(self, scenario: Scenario) -> LookaheadBarriers:
        return LookaheadBarriers(scenario, self.years)


@dataclass(frozen=True)
class Rule(Policy):
    """A function whose arguments are named from class_, time, clock, reported, wealth and kind."""

    function: Callable[..., Any]
    uses_premiums = False
    uses_claim_rate = False

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", "function").replace("<lambda>", "function")

    def bind(self, scenario: Scenario) -> FunctionBarriers:
        return FunctionBarriers(self.function, scenario)


def as_policy(policy: PolicyLike) -> Policy | str:
    """The policy meant, or its name if it is one of `SOLVED`."""
    if isinstance(policy, Policy):
        return policy
    if callable(policy):
        return Rule(policy)
    if isinstance(policy, Real):
        return Constant(policy)
    if not isinstance(policy, str):
        raise InputError(
            f"a policy is a name, a number, a function, Constant(...), PerClass(...) or Lookahead(...), not {policy!r}."
        )
    text = policy.strip()
    if text in SOLVED:
        return text
    if text == "always":
        return Always()
    if text == "never":
        return Constant(math.inf)
    form, colon, rest = text.partition(":")
    if colon and form == "constant":
        return Constant(_number(rest))
    if colon and form == "lookahead":
        return Lookahead(_number(rest))
    if colon and form == "per-class":
        return PerClass({name: _number(value) for name, value in pairs(rest, "policy", named_keys=True).items()})
    if isinstance(_number(text), float):
        return Constant(_number(text))
    forms = (*STANDARD, "lookahead:3", "constant:0.3", "per-class:C1=0.3,C2=0")
    raise InputError(f"unknown policy {policy!r}. {suggest(policy, forms)}")


def _number(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text

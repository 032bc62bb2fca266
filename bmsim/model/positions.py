"""Where a policyholder stands: (class, time, clock, wealth), checked against a scenario."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bmsim.arrays import Bools, Floats, Ints
from bmsim.errors import InputError, suggest
from bmsim.model.pairs import class_meant, pairs
from bmsim.model.scenario import Scenario

KEYS = ("class", "time", "clock", "reported", "wealth")
At = str | Mapping[str, Any] | None


class Positions(NamedTuple):
    """Flat arrays of one length. Wealth is in money of its day."""

    state: Ints
    time: Floats
    clock: Floats
    wealth: Floats

    def take(self, chosen: Ints | Bools | slice) -> "Positions":
        return Positions(self.state[chosen], self.time[chosen], self.clock[chosen], self.wealth[chosen])


def keywords(at: At) -> dict[str, Any]:
    """The keywords of `locate` for one state, given as `"class=C2,time=1.6"` or as a mapping."""
    if not isinstance(at, str | Mapping | None):
        raise InputError(f'a state is text such as "class=C2,time=1.6" or a mapping, not {at!r}.')
    parts = pairs(at, "state") if isinstance(at, str) else dict(at or {})
    for key, value in parts.items():
        if key not in (*KEYS, "class_"):
            raise InputError(f"state: unknown key {key!r}. {suggest(key, KEYS)}")
        if np.ndim(value):
            raise InputError(f"state: {key} must be one value, not {value!r}.")
    return {"class_" if key == "class" else key: value for key, value in parts.items()}


def locate(
    scenario: Scenario,
    class_: Any = None,
    time: ArrayLike | None = None,
    clock: ArrayLike | None = None,
    reported: ArrayLike | None = None,
    wealth: ArrayLike | None = None,
) -> tuple[Positions, tuple[int, ...]]:
    """Broadcast and check the parts of some states. Missing parts come from the start, at time 0."""
    states, start = scenario.states, scenario.start
    names, index = np.unique(np.asarray(start.class_ if class_ is None else class_, str), return_inverse=True)
    parts = (
        np.array([states.class_index(class_meant(name, states.names)) for name in names], dtype=int)[index],
        _numbers("time", time, 0.0),
        _numbers("clock", clock, start.clock),
        _numbers("reported", reported, 0),
        _numbers("wealth", wealth, start.wealth),
    )
    try:
        shape = np.broadcast_shapes(*(np.shape(part) for part in parts))
    except ValueError:
        raise InputError(f"the parts of the state do not broadcast: {[np.shape(p) for p in parts]}.") from None
    classes, times, clocks, counts, wealths = (np.broadcast_to(part, shape).flatten() for part in parts)
    _require("time", times, (times >= 0) & (times <= scenario.horizon), f"from 0 to {scenario.horizon:g}")
    first = states.first_of_class
    if states.rules.renews:
        _require("reported", counts, (counts >= 0) & (counts % 1 == 0), "a whole number, 0 or more")
        if clock is not None:
            _require("clock", clocks, np.abs(clocks - times % 1) < 1e-9, "left out on a scale: give `reported`")
        state = np.minimum(first[classes] + counts, first[classes + 1] - 1).astype(int)
        return Positions(state, times, times % 1, wealths), shape
    _require("reported", counts, counts == 0, "left out unless the contract is a scale: give `clock`")
    for i in np.unique(classes):
        here, name = classes == i, states.names[i]
        after, known = states.rules.after[i], states.curves[i].known_to
        most = min(after, scenario.longest_clock)
        _require("clock", clocks, ~here | ((clocks >= 0) & (clocks <= most)), f"from 0 to {most:g} in class {name!r}")
        beyond = here & (np.minimum(clocks + scenario.horizon - times, after) > known + 1e-9)
        _require("clock", clocks, ~beyond, f"lower: the premium function of {name!r} is known up to clock {known:g}")
    return Positions(classes, times, clocks, wealths), shape


def locate_one(scenario: Scenario, at: At = None) -> Positions:
    return locate(scenario, **keywords(at))[0]


def premium_due(scenario: Scenario, positions: Positions) -> Floats:
    """What is owed at this very moment, in money of time 0: a scale's premium, at a renewal date."""
    owed = (positions.clock == 0) & (positions.time < scenario.horizon)
    return scenario.states.due[positions.state] * owed * np.exp(-scenario.force * positions.time)


def _numbers(name: str, values: ArrayLike | None, default: float) -> Floats:
    try:
        numbers = np.asarray(default if values is None else values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {values!r}.") from None
    _require(name, numbers.ravel(), np.abs(numbers.ravel()) < 1e150, "a finite number")
    return numbers


def _require(name: str, values: Floats, good: Bools, rule: str) -> None:
    if not good.all():
        raise InputError(f"{name} is {values[~good][0]:g}, but must be {rule}.")

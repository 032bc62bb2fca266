"""Where a policyholder stands: (class, time, clock, wealth), checked against a scenario."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bmsim.arrays import Bools, Floats, Ints
from bmsim.errors import InputError, suggest
from bmsim.model.pairs import class_meant, pairs
from bmsim.model.scenario import Scenario
from bmsim.model.schema import LARGEST_NUMBER
from bmsim.model.states import Positions

KEYS = ("class", "time", "clock", "reported", "wealth", "kind")
_ROUNDING = 1e-9  # years by which a clock that is a difference of two times may be off
_LARGEST_COUNT = 1e15  # up to here a float holds every whole number
At = str | Mapping[str, Any] | None


def keywords(at: At) -> dict[str, Any]:
    """The keywords of `locate`, and any `kind`, for one state given as `"class=C2,time=1.6"` or as a mapping."""
    if not isinstance(at, str | Mapping | None):
        raise InputError(f'a state is text such as "class=C2,time=1.6" or a mapping, not {at!r}.')
    parts = pairs(at, "state") if isinstance(at, str) else dict(at or {})
    for key, value in parts.items():
        if key not in (*KEYS, "class_"):
            raise InputError(f"state: unknown key {key!r}. {suggest(key, KEYS)}")
        if np.ndim(value):
            raise InputError(f"state: {key} must be one value, not {value!r}.")
    return {"class_" if key == "class" else key: value for key, value in parts.items()}


def each_state(scenario: Scenario, at: At) -> list[dict[str, Any]]:
    """The `keywords` of every state that `at` stands for. Its arrays broadcast, and the class `*` is every class."""
    if isinstance(at, Mapping) and any(np.ndim(value) for value in at.values()):
        arrays = [np.asarray(value, object) for value in at.values()]
        try:
            entries = np.broadcast(*arrays)
        except ValueError:
            raise InputError(f"the parts of the state do not broadcast: {[a.shape for a in arrays]}.") from None
        return [state for entry in entries for state in each_state(scenario, dict(zip(at, entry, strict=True)))]
    parts = keywords(at)
    names = scenario.states.names
    if parts.get("class_") == "*" and "*" not in names:
        return [parts | {"class_": name} for name in names]
    return [parts]


def locate(
    scenario: Scenario,
    class_: Any = None,
    time: ArrayLike | None = None,
    clock: ArrayLike | None = None,
    reported: ArrayLike | None = None,
    wealth: ArrayLike | None = None,
) -> tuple[Positions, tuple[int, ...]]:
    """Broadcast and check the parts of some states. Missing parts come from the start, at time 0."""
    states = scenario.states
    start = scenario.start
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
    if states.rules.renews:
        state, times, clocks = _on_scale(scenario, classes, times, None if clock is None else clocks, counts)
        return Positions(state, times, clocks, wealths), shape
    _require("reported", counts, counts == 0, "left out unless the contract is a scale: give `clock`")
    return Positions(classes, times, _checked_clocks(scenario, classes, times, clocks), wealths), shape


def _on_scale(
    scenario: Scenario, classes: Ints, times: Floats, clocks: Floats | None, counts: Floats
) -> tuple[Ints, Floats, Floats]:
    """The clock follows from the time, except that a clock of 1 is the instant before a renewal."""
    is_count = (counts >= 0) & (counts % 1 == 0) & (counts < _LARGEST_COUNT)
    _require("reported", counts, is_count, "a whole number from 0 to 1e15")
    renewals = np.floor(times)
    if clocks is not None:
        renewals = np.round(times - clocks)
        starts_at_a_renewal = (np.abs(times - clocks - renewals) < _ROUNDING) & (renewals >= 0)
        within_the_year = (clocks > -_ROUNDING) & (clocks < 1 + _ROUNDING)
        _require("clock", clocks, starts_at_a_renewal & within_the_year, "left out on a scale: give `reported`")
        times = times.clip(renewals, renewals + 1)
    first = scenario.states.first_of_class
    last_of_class = first[classes + 1] - 1  # stands for that many points or more
    state = np.minimum(first[classes] + counts, last_of_class).astype(int)
    return state, times, times - renewals


def _checked_clocks(scenario: Scenario, classes: Ints, times: Floats, clocks: Floats) -> Floats:
    states = scenario.states
    for i in np.unique(classes):
        name = states.names[i]
        time_out = states.rules.after[i]
        time = times[classes == i]
        clock = clocks[classes == i]

        most = np.minimum(time_out, time + scenario.longest_clock)
        good = (clock >= -_ROUNDING) & (clock <= most + _ROUNDING)
        _require("clock", clock, good, f"from 0 to {most[good.argmin()]:g} in class {name!r}")

        known_to = states.curves[i].known_to
        time_left = 0 if scenario.endless else scenario.horizon - time
        reached = np.minimum(clock + time_left, time_out)
        rule = f"lower: the premium function of {name!r} is known up to clock {known_to:g}"
        _require("clock", clock, reached <= known_to + _ROUNDING, rule)
    return clocks.clip(0, states.rules.after[classes])


def locate_one(scenario: Scenario, at: At = None) -> Positions:
    parts = keywords(at)
    if "kind" in parts:
        raise InputError("state: kind describes a loss, and no loss is in hand here. Leave it out.")
    return locate(scenario, **parts)[0]


def kinds_meant(scenario: Scenario, kind: Any = None) -> Ints:
    """The index of each kind of claim that is given by its name or its description; or of all kinds, for None."""
    names = [each.name for each in scenario.states.kinds]
    if kind is None:
        return np.arange(len(names))
    if not scenario.claims.kinds:
        raise InputError(f"kind is {kind!r}, but this scenario has no claims.kinds. Leave it out.")
    written, which = np.unique(np.asarray(kind, str), return_inverse=True)
    described = {each.description: each.name for each in scenario.states.kinds if each.description}
    meant = [described.get(str(name)) or class_meant(str(name), names) for name in written]
    if unknown := [name for name in meant if name not in names]:
        raise InputError(f"kind: unknown kind of claim {unknown[0]!r}. {suggest(unknown[0], names)}")
    return np.array([names.index(name) for name in meant], int)[which]


def premium_due(scenario: Scenario, positions: Positions) -> Floats:
    """What is owed at this very moment, in money of time 0: a scale's premium, at a renewal date."""
    owed = (positions.clock == 0) & (positions.time < scenario.horizon)
    due = np.where(owed, scenario.states.due[positions.state], 0.0)
    return due * np.exp(-scenario.force * positions.time)


def _numbers(name: str, values: ArrayLike | None, default: float) -> Floats:
    try:
        numbers = np.asarray(default if values is None else values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {values!r}.") from None
    _require(name, numbers.ravel(), np.abs(numbers.ravel()) < LARGEST_NUMBER, "a finite number")
    return numbers


def _require(name: str, values: Floats, good: Bools, rule: str) -> None:
    if not good.all():
        raise InputError(f"{name} is {values[~good][0]:.12g}, but must be {rule}.")

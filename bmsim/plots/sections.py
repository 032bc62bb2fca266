"""A solution along a section: a line through the states, on which time, the clock or wealth runs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bmsim.arrays import Floats
from bmsim.errors import DataWarning, InputError, warn_caller
from bmsim.model.pairs import class_meant
from bmsim.model.positions import locate
from bmsim.model.scenario import Scenario
from bmsim.plots.canvas import require_choice
from bmsim.solver.solution import Solution

TIME_AXIS = "time (years)"
_POINTS = 121  # on a curve
_WEALTH_POINTS = 41  # fewer, since each stretch of wealth may cost a solve
_POINTS_A_YEAR = 9  # on a scale
_MANY_YEARS = 60  # from which a year of a scale is so narrow that its two ends will do
_ENDLESS_YEARS = 5.0  # drawn of a contract with no end
_USUAL_TIME = 0.4  # as a share of the horizon: the paper's figures are at time 2 of 5
_WEALTH_SPAN = 5  # mean losses, as in the paper
_JUST_BEFORE = 1 - 1e-9  # a line ends here, since at a renewal or time-out the state is another


class Curves(NamedTuple):
    x: Floats  # by (class, point)
    y: Floats  # the same, after any axes of the answer's own
    x_name: str
    facts: list[str]  # what is held fixed, in words
    remarks: list[str]  # for each class: how it departs from those facts


class _Line(NamedTuple):
    x: Floats
    state: dict[str, Any]  # keywords of `Solution.barrier`
    fact: str


def require_solution(solution: object) -> None:
    if not isinstance(solution, Solution):
        raise InputError("this figure needs the solution that solve returns.")


def years_drawn(scenario: Scenario) -> float:
    return _ENDLESS_YEARS if scenario.endless else scenario.horizon


def clock_axis(scenario: Scenario) -> str:
    return "years since the renewal" if scenario.scale else "clock (years since the last report or move)"


def time_outs(scenario: Scenario, classes: Sequence[str]) -> Floats:
    states = scenario.states
    indices = [states.class_index(name) for name in classes]
    return states.rules.after[states.first_of_class[indices]]


def wealth_fact(solution: Solution, wealth: float | None) -> str:
    return f"with wealth {solution.scenario.start.wealth if wealth is None else wealth:g}"


def classes_meant(scenario: Scenario, classes: Any, most: int) -> list[str]:
    """Those that are named; or else the start, and one class from each of some levels spread over the contract."""
    states = scenario.states
    if classes is not None:
        named = [class_meant(str(name), states.names) for name in np.asarray(classes, dtype=object).ravel()]
        if not named:
            raise InputError("classes names no class. Leave it out to draw a choice of them.")
        return named
    start = states.class_index(scenario.start.class_)
    # Of a level's classes, that with the shortest name is the plainest: "18", and not "18/2".
    plainest: dict[str, int] = {states.levels[start]: start}
    for index in sorted(range(len(states.names)), key=lambda index: len(states.names[index])):
        plainest.setdefault(states.levels[index], index)
    candidates = sorted(plainest.values())
    picks = np.linspace(0, len(candidates) - 1, most).round().astype(int)
    place_of_start = candidates.index(start)
    picks[np.abs(picks - place_of_start).argmin()] = place_of_start
    return [states.names[candidates[pick]] for pick in np.unique(picks)]


def classes_heading(scenario: Scenario, classes: Sequence[str]) -> str:
    total = len(scenario.states.names)
    return "class" if len(classes) == total else f"{len(classes)} of {total}\nclasses"


@dataclass(frozen=True, kw_only=True)
class Section:
    """What the user asked for. None stands for a default."""

    solution: Solution
    classes: list[str]
    against: str
    time: float | None
    clock: float | None
    wealth: float | None
    span: tuple[float, float] | None

    def __post_init__(self) -> None:
        require_choice("against", self.against, ("time", "clock", "wealth"))
        for name in ("time", "clock", "wealth"):
            if np.ndim(getattr(self, name)):
                raise InputError(f"{name} must be one number. For the range that is drawn, give span=(low, high).")
        locate(self.scenario, time=self.time, wealth=self.wealth)
        if self.span is not None and not _is_range(self.span):
            raise InputError(f"span must be two finite numbers, the lower first, not {self.span!r}.")
        self._note_idle_options()

    @property
    def scenario(self) -> Scenario:
        return self.solution.scenario

    def _note_idle_options(self) -> None:
        # Where there is no end, a time says how far the curve is to go.
        sets_the_end = self.against == "time" and self.scenario.endless
        if getattr(self, self.against) and not sets_the_end:
            text = f"{self.against} has no effect: it runs along the axis. For its range, give span=(low, high)."
            warn_caller(text, DataWarning)
        elif self.clock and self.scenario.scale:
            warn_caller("clock has no effect: on a scale it follows from the time.", DataWarning)

    def curves(self, answer: Callable[..., Floats], wealth_matters: bool) -> Curves:
        """`answer` is a method of the solution, such as `barrier`."""
        names = np.array(self.classes)[:, None]
        line = self._line(reached_only=False)
        try:
            y = answer(names, **line.state)
        except InputError:
            # A premium function, or the paper's scheme, may cover only the states that can follow from the start.
            line = self._line(reached_only=True)
            y = answer(names, **line.state)
        facts = [line.fact]
        if wealth_matters and self.against != "wealth":
            facts.append(wealth_fact(self.solution, self.wealth))
        x_name = {"time": TIME_AXIS, "clock": clock_axis(self.scenario), "wealth": "wealth"}[self.against]
        return Curves(np.broadcast_to(line.x, y.shape[-2:]), y, x_name, facts, self._remarks())

    def _line(self, reached_only: bool) -> _Line:
        if self.against == "wealth":
            return self._along_wealth()
        if self.scenario.scale:
            line = self._along_years() if self.against == "time" else self._along_one_year()
        elif self.against == "time":
            line = self._along_time(reached_only)
        else:
            line = self._along_clock(reached_only)
        return line._replace(state=line.state | {"wealth": self.wealth})

    @property
    def _last_time(self) -> float:
        if self.scenario.endless:
            return max(years_drawn(self.scenario), (self.time or 0) + 1)
        return self.scenario.horizon

    @property
    def _clocks(self) -> Floats:
        """The clock that is held fixed in each class: as given, unless the class times out before."""
        return np.minimum(self.clock or 0.0, time_outs(self.scenario, self.classes))[:, None]

    def _remarks(self) -> list[str]:
        if self.against == "clock" or self.scenario.scale:
            return [""] * len(self.classes)
        return [f"at its time-out, {clock:g}" if clock < (self.clock or 0) else "" for clock in self._clocks.ravel()]

    def _along_time(self, reached_only: bool) -> _Line:
        first, last = self.span or (0.0, self._last_time)
        earliest = self._clocks - self.scenario.start.clock if reached_only else first
        times = _points(np.clip(earliest, first, last), last)
        return _Line(times, {"time": times, "clock": self._clocks}, f"at clock {self.clock or 0:g}")

    def _along_clock(self, reached_only: bool) -> _Line:
        """Early on, few clocks can have been reached. The line then goes on to those of a driver who starts later."""
        scenario = self.scenario
        usual_time = _USUAL_TIME * years_drawn(scenario)
        time = usual_time if self.time is None else self.time
        reached = time + scenario.start.clock
        ends = time_outs(scenario, self.classes)[:, None]
        times_out = np.isfinite(ends) & (ends <= scenario.horizon)
        usual_last = np.where(times_out, ends, max(reached, usual_time)).clip(max=time + scenario.longest_clock)
        first, last = self.span or (0.0, usual_last)
        if reached_only:
            ends = np.minimum(ends, reached)
        clocks = _points(np.minimum(first, ends), np.minimum(last, ends))
        return _Line(clocks, {"time": time, "clock": clocks}, f"at time {time:g}")

    def _along_years(self) -> _Line:
        """On a scale. Each year has points close to both its ends, so that the jumps at renewals are upright."""
        first, last = self.span or (0.0, self._last_time)
        years = np.arange(math.floor(first), math.ceil(last))
        points = _POINTS_A_YEAR if years.size < _MANY_YEARS else 2
        within_a_year = np.r_[0, np.linspace(1 - _JUST_BEFORE, _JUST_BEFORE, points)]
        times = np.add.outer(years, within_a_year).ravel().clip(first, last)
        return _Line(times, {"time": times}, "before any report in the year")

    def _along_one_year(self) -> _Line:
        """On a scale: the year that holds the time. The horizon itself belongs to the last year."""
        year = math.floor(min(self.time or 0, self.scenario.horizon * _JUST_BEFORE))
        first, last = self.span or (0.0, min(1, self.scenario.horizon - year))
        if first < 0 or last > 1:
            raise InputError(f"span is {self.span!r}, but on a scale the clock runs from 0 to 1.")
        clocks = _points(first, last)
        return _Line(clocks, {"time": year + clocks}, f"in year {year}, before any report")

    def _along_wealth(self) -> _Line:
        start = self.scenario.start.wealth
        low = start
        high = start + _WEALTH_SPAN * self.scenario.claims.unit
        if self.solution.method == "wealth-grid" and start > 0:  # then wealth matters in proportion to itself
            low = start / 2
            high = max(high, 2 * start)
        wealths = np.linspace(*(self.span or (low, high)), _WEALTH_POINTS)
        time = self.time or 0.0
        if self.scenario.scale:
            return _Line(wealths, {"time": time, "wealth": wealths}, f"at time {time:g}, before any report")
        state = {"time": time, "clock": self._clocks, "wealth": wealths}
        return _Line(wealths, state, f"at time {time:g} and clock {self.clock or 0:g}")


def _points(first: Any, last: Any) -> Floats:
    return first + (last - first) * np.linspace(0, _JUST_BEFORE, _POINTS)


def _is_range(span: Any) -> bool:
    try:
        low, high = span
        return bool(-math.inf < low < high < math.inf)
    except (TypeError, ValueError):
        return False

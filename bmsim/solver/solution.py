"""What `solve` returns."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from bmsim.arrays import Floats
from bmsim.errors import AccuracyWarning, warn_caller
from bmsim.model.policy import Policy
from bmsim.model.positions import At, Positions, keywords, locate, locate_one
from bmsim.model.scenario import Scenario
from bmsim.model.surface import Surface

if TYPE_CHECKING:
    import pandas as pd

_LONGEST_NAME = 40


class Answers(NamedTuple):
    barrier: Floats
    equivalent: Floats
    error: Floats


class Notes(list[str]):
    """What a user should know about a solution."""

    def __init__(self, warn: bool = False) -> None:
        self.warn = warn

    def doubt(self, text: str) -> None:
        self.append(text)
        if self.warn:
            warn_caller(text, AccuracyWarning)


class Method(Protocol):
    """What a numerical method gives to a `Solution`."""

    name: str
    notes: Notes

    @property
    def converged(self) -> bool: ...

    def answer(self, positions: Positions) -> Answers: ...

    def policy(self) -> Policy: ...

    def costs(self) -> Surface:
        """Wealth less the certainty equivalent, as a table for the simulator."""
        ...


class Solution:
    """A policy and its value at every state.

    `barrier`, `value` and `certainty_equivalent` take a class and, by keyword, `time`, `clock` (or on a scale
    `reported`) and `wealth`. Arrays broadcast. Missing parts come from the scenario's start, at time 0.
    Wealth and barriers are in money of their day, and values in money of time 0.
    """

    def __init__(self, scenario: Scenario, name: str, method: Method) -> None:
        self.scenario = scenario
        self.name = name
        self._method = method

    def __repr__(self) -> str:
        name = self.name if len(self.name) <= _LONGEST_NAME else f"{self.name[:_LONGEST_NAME]}..."
        lines = [
            f"Solution for {name}, by the {self.method} method. From class {self.scenario.start.class_} at time 0:",
            f"  certainty equivalent {self.certainty_equivalent():.7g}, "
            f"barrier {self.barrier():.6g}, error {self.error:.1g}",
        ]
        return "\n".join([*lines, *(f"  note: {note}" for note in self.notes)])

    @property
    def method(self) -> str:
        """`reduced`, `wealth-grid` or `paper`."""
        return self._method.name

    @property
    def converged(self) -> bool:
        """Whether the tolerance was met."""
        return self._method.converged

    @property
    def notes(self) -> tuple[str, ...]:
        """Why the tolerance was missed, or why a value is minus infinity."""
        return tuple(self._method.notes)

    @cached_property
    def error(self) -> float:
        """The estimated error of certainty equivalents and optimal barriers, in money."""
        return float(self._method.answer(locate_one(self.scenario)).error[0])

    @cached_property
    def policy(self) -> Policy:
        """The policy, ready for `simulate` and `compare`."""
        return self._method.policy()

    def barrier(
        self,
        class_: Any = None,
        *,
        time: ArrayLike | None = None,
        clock: ArrayLike | None = None,
        reported: ArrayLike | None = None,
        wealth: ArrayLike | None = None,
    ) -> Any:
        """A loss is reported if and only if it exceeds this."""
        return self._ask("barrier", class_, time, clock, reported, wealth)

    def certainty_equivalent(
        self,
        class_: Any = None,
        *,
        time: ArrayLike | None = None,
        clock: ArrayLike | None = None,
        reported: ArrayLike | None = None,
        wealth: ArrayLike | None = None,
    ) -> Any:
        """The certain wealth that is as good as the wealth at the horizon."""
        return self._ask("equivalent", class_, time, clock, reported, wealth)

    def value(
        self,
        class_: Any = None,
        *,
        time: ArrayLike | None = None,
        clock: ArrayLike | None = None,
        reported: ArrayLike | None = None,
        wealth: ArrayLike | None = None,
    ) -> Any:
        """The expected utility of wealth at the horizon."""
        values = self.scenario.utility(self._ask("equivalent", class_, time, clock, reported, wealth))
        return values if np.ndim(values) else float(values)

    def table(self, at: At | Iterable[At] = None) -> "pd.DataFrame":
        """A row for each state, given as `"class=C2,time=1.6"` or as a mapping. The default is the start.

        The class `*` stands for every class.
        """
        return as_table(self._columns(at))

    def _columns(self, at: At | Iterable[At]) -> dict[str, Any]:
        names = self.scenario.states.names
        asked: list[dict[str, Any]] = []
        for one in [at] if isinstance(at, str | Mapping) or not isinstance(at, Iterable) else list(at) or [None]:
            parts = keywords(one)
            every = parts.get("class_") == "*" and "*" not in names
            asked += [parts | {"class_": name} for name in names] if every else [parts]
        positions = Positions(
            *map(np.concatenate, zip(*(locate_one(self.scenario, one) for one in asked), strict=True))
        )
        answers, states = self._method.answer(positions), self.scenario.states
        reported = [int(float(one.get("reported", 0))) for one in asked]
        return {
            "class": states.labels[positions.state],
            "time": positions.time,
            "clock": positions.clock,
            "reported": reported if states.rules.renews else [None] * len(asked),
            "wealth": positions.wealth,
            "barrier": answers.barrier,
            "value": self.scenario.utility(answers.equivalent),
            "certainty_equivalent": answers.equivalent,
            "error": answers.error,
        }

    def _ask(self, what: str, *parts: Any) -> Any:
        positions, shape = locate(self.scenario, *parts)
        if not positions.state.size:
            return np.empty(shape)
        values = getattr(self._method.answer(positions), what).reshape(shape)
        return values if shape else float(values)


def as_table(columns: Mapping[str, Any]) -> "pd.DataFrame":
    import pandas as pd  # slow to import, and a sentence of advice does without it

    return pd.DataFrame(columns).astype({"reported": "Int64"})


def costs_of(solution: Solution) -> Surface:
    return solution._method.costs()

"""What `solve` returns."""

from __future__ import annotations  # so that `help` shows ArrayLike by its name

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from bmsim.arrays import Floats
from bmsim.errors import AccuracyWarning, InputError, warn_caller
from bmsim.model.interpolant import Interpolant
from bmsim.model.policy import Policy
from bmsim.model.positions import At, Positions, each_state, kinds_meant, locate, locate_one
from bmsim.model.scenario import Scenario

if TYPE_CHECKING:
    import pandas as pd

_LONGEST_NAME = 40  # letters: a per-class policy's name lists every class


class Answers(NamedTuple):
    barrier: Floats  # by (position, kind)
    equivalent: Floats
    error: Floats


class MinusInfinity(str):
    """A note on why a value is minus infinity. That is an answer, where the other notes are doubts."""


class Notes(list[str]):
    """What a user should know about a solution."""

    def __init__(self, warn: bool = False) -> None:
        self.warn = warn

    def doubt(self, text: str) -> None:
        self.append(text)
        if self.warn:
            warn_caller(text, AccuracyWarning)


class NumericalMethod(Protocol):
    """What a numerical method gives to a `Solution`."""

    name: str
    notes: Notes

    @property
    def converged(self) -> bool: ...

    def answer(self, positions: Positions) -> Answers: ...

    def policy(self) -> Policy:
        """The optimal one."""
        ...

    def costs(self, fine: bool = False) -> Interpolant:
        """Wealth less the certainty equivalent, as a table for the simulator. A `fine` one takes longer."""
        ...


class Solution:
    """A policy and its value at every state. `solve` makes one.

    A state is a class with a `time`, a `clock` (or on a scale `reported`) and a `wealth`. Arrays broadcast. Missing
    parts come from the scenario's start, at time 0. Wealth and barriers are in money of their day, and values in
    money of time 0.

    Attributes:
        scenario: The scenario that was solved.
        name: That of the policy.

    Example:
        >>> import bmsim
        >>> solution = bmsim.solve(bmsim.load("paper"))
        >>> round(solution.barrier("C2", time=1.6, clock=1.6), 5)
        0.13327
    """

    def __init__(self, scenario: Scenario, name: str, method: NumericalMethod, given: Policy | None = None) -> None:
        self.scenario = scenario
        self.name = name
        self._method = method
        self._given = given

    def __repr__(self) -> str:
        name = self.name if len(self.name) <= _LONGEST_NAME else f"{self.name[:_LONGEST_NAME]}..."
        kinds = [kind.name for kind in self.scenario.states.kinds]
        barriers = self._at_start.barrier
        by_kind = (f"{b:.6g} for {kind}" if kind else f"{b:.6g}" for kind, b in zip(kinds, barriers, strict=True))
        lines = [
            f"Solution for {name}, by the {self.method} method. From class {self.scenario.start.class_} at time 0:",
            f"  certainty equivalent {self.certainty_equivalent():.7g}, "
            f"barrier {', '.join(by_kind)}, error {self.error:.1g}",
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
        """Why the tolerance was missed or a value is minus infinity, or that the policy is another scenario's."""
        return tuple(self._method.notes)

    @property
    def error(self) -> float:
        """The estimated error of certainty equivalents and optimal barriers, in money."""
        return float(self._at_start.error)

    @cached_property
    def policy(self) -> Policy:
        """The policy, ready for `simulate` and `compare`."""
        return self._given or self._method.policy()

    def barrier(
        self,
        class_: Any = None,
        *,
        time: ArrayLike | None = None,
        clock: ArrayLike | None = None,
        reported: ArrayLike | None = None,
        wealth: ArrayLike | None = None,
        kind: Any = None,
    ) -> Any:
        """A loss is reported if and only if it exceeds this.

        Args:
            class_: The name of the class.
            time: The years since the start.
            clock: The years since the last report or move. Not on a scale.
            reported: On a scale, this year's reports or points so far.
            wealth: In money of that time.
            kind: The kind of claim, if the scenario has several.

        Returns:
            A number in money of that time, or an array of them.

        Example:
            >>> import bmsim
            >>> solution = bmsim.solve(bmsim.load("paper"))
            >>> solution.barrier("C2", time=1.6, clock=[0, 1.6]).round(3)
            array([0.   , 0.133])
        """
        kinds = kinds_meant(self.scenario, kind)
        if kind is None and kinds.size > 1:
            names = ", ".join(repr(each.name) for each in self.scenario.states.kinds)
            raise InputError(f"each kind of claim has its own barrier. Give kind, as one of {names}.")
        barriers = self._ask(class_, time, clock, reported, wealth).barrier
        try:
            return _plain(np.choose(kinds.reshape(np.shape(kind)), np.moveaxis(barriers, -1, 0)))
        except ValueError:
            raise InputError(f"kind does not broadcast with the state: {np.shape(kind)}.") from None

    def certainty_equivalent(
        self,
        class_: Any = None,
        *,
        time: ArrayLike | None = None,
        clock: ArrayLike | None = None,
        reported: ArrayLike | None = None,
        wealth: ArrayLike | None = None,
    ) -> Any:
        """The certain wealth that is as good as the wealth at the horizon.

        Args:
            class_: The name of the class.
            time: The years since the start.
            clock: The years since the last report or move. Not on a scale.
            reported: On a scale, this year's reports or points so far.
            wealth: In money of that time.

        Returns:
            A number in money of time 0, or an array of them.

        Example:
            >>> import bmsim
            >>> solution = bmsim.solve(bmsim.load("paper"))
            >>> round(solution.certainty_equivalent(), 5)
            0.82207
        """
        return _plain(self._ask(class_, time, clock, reported, wealth).equivalent)

    def value(
        self,
        class_: Any = None,
        *,
        time: ArrayLike | None = None,
        clock: ArrayLike | None = None,
        reported: ArrayLike | None = None,
        wealth: ArrayLike | None = None,
    ) -> Any:
        """The expected utility of wealth at the horizon.

        Args:
            class_: The name of the class.
            time: The years since the start.
            clock: The years since the last report or move. Not on a scale.
            reported: On a scale, this year's reports or points so far.
            wealth: In money of that time.

        Returns:
            A number, or an array of them.

        Example:
            >>> import bmsim
            >>> solution = bmsim.solve(bmsim.load("paper"))
            >>> round(solution.value(), 4)
            -0.663
        """
        return _plain(self.scenario.utility(self._ask(class_, time, clock, reported, wealth).equivalent))

    def table(self, at: At | Iterable[At] = None, **parts: Any) -> pd.DataFrame:
        """The barrier and the value, with a row for each state.

        Args:
            at: A state or a list of them, each as `"class=C2,time=1.6"` or as a mapping, whose arrays broadcast.
                The class `*` stands for every class. The default is the start.
            **parts: In place of `at`, the keywords of `barrier`.

        Returns:
            The columns of the command `solve`. A state without a `kind` has a row for each kind of claim.

        Example:
            >>> import bmsim
            >>> solution = bmsim.solve(bmsim.load("paper"))
            >>> solution.table({"class": "C2", "time": 1.6, "clock": [0, 1.6]}).barrier.round(3).tolist()
            [0.0, 0.133]
        """
        if parts and at is not None:
            raise InputError(f"give the state as `at` or by keywords such as {next(iter(parts))}, not both.")
        return as_table(self._columns(parts or at))

    def _columns(self, at: At | Iterable[At]) -> dict[str, Any]:
        scenario = self.scenario
        states = scenario.states
        asked = [state for given in _listed(at) for state in each_state(scenario, given)]
        if not asked:
            raise InputError("the arrays of the state are empty. Give at least one entry.")
        kinds = [kinds_meant(scenario, state.pop("kind", None)).ravel() for state in asked]
        located = [locate_one(scenario, state) for state in asked]
        positions = Positions(*map(np.concatenate, zip(*located, strict=True)))
        answers = self._method.answer(positions)

        # For each row of the table: which of the asked states it shows, and which kind of claim.
        row = np.repeat(np.arange(len(asked)), [each.size for each in kinds])
        kind = np.concatenate(kinds)
        reported = [int(float(asked[k].get("reported", 0))) if states.rules.renews else None for k in row]
        return {
            "class": states.labels[positions.state[row]],
            "time": positions.time[row],
            "clock": positions.clock[row],
            "reported": reported,
            "wealth": positions.wealth[row],
            **({"kind": [states.kinds[k].name for k in kind]} if scenario.claims.kinds else {}),
            "barrier": answers.barrier[row, kind],
            "value": scenario.utility(answers.equivalent[row]),
            "certainty_equivalent": answers.equivalent[row],
            "error": answers.error[row],
        }

    @cached_property
    def _at_start(self) -> Answers:
        return self._answers()

    def _ask(self, *parts: Any) -> Answers:
        """The start is asked about many times, in every row of a comparison."""
        return self._at_start if all(part is None for part in parts) else self._answers(*parts)

    def _answers(self, *parts: Any) -> Answers:
        """In the shape of the parts. Barriers have a last axis for the kind."""
        positions, shape = locate(self.scenario, *parts)
        shape_by_kind = (*shape, len(self.scenario.states.kinds))
        if not positions.state.size:
            return Answers(np.empty(shape_by_kind), np.empty(shape), np.empty(shape))
        barrier, equivalent, error = self._method.answer(positions)
        return Answers(barrier.reshape(shape_by_kind), equivalent.reshape(shape), error.reshape(shape))


def _listed(at: Any) -> list[At]:
    if hasattr(at, "columns"):  # a DataFrame, with a row a state
        return [at.to_dict("list")]
    if isinstance(at, str | Mapping) or not isinstance(at, Iterable):
        return [at]
    return list(at) or [None]


def _plain(values: Floats) -> Any:
    return values if np.ndim(values) else float(values)


def as_table(columns: Mapping[str, Any]) -> pd.DataFrame:
    import pandas as pd  # slow to import, and a sentence of advice does without it

    return pd.DataFrame(columns).astype({"reported": "Int64"})


def costs_of(solution: Solution, fine: bool = False) -> Interpolant:
    return solution._method.costs(fine)


def add_note(solution: Solution, text: str) -> None:
    solution._method.notes.append(text)

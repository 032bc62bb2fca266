"""The two ways to write a contract: classes with a clock, and a scale with yearly renewals."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, PlainValidator, model_validator

from bmsim.errors import DataWarning, InputError, LimitError, suggest, warn_caller
from bmsim.limits import MAX_CLASSES, whole_number
from bmsim.model.functions import first_argument
from bmsim.model.memory import default_name, explore
from bmsim.model.schema import Name, NonNegative, Part, Positive, number
from bmsim.model.summaries import scale_summary

Premium = float | tuple[tuple[float, float], ...] | Callable[..., Any]

# What else a user may think that a premium function is given: another part of the state, or a key of the scenario.
_NOT_THE_CLOCK = (
    *("time", "date", "year", "age", "wealth", "class_", "reported", "kind", "loss"),
    *("deductible", "rate", "risk", "income", "interest", "horizon", "barrier"),
)


def _premium(value: Any) -> Premium:
    if callable(value):
        return value
    if not hasattr(value, "__len__") or isinstance(value, str):
        if number(value) < 0:
            raise ValueError(f"must be 0 or more, not {value!r}.")
        return float(value)
    try:
        points = tuple((number(clock), number(rate)) for clock, rate in value)
    except (TypeError, ValueError):
        points = ()
    if not points or min(min(point) for point in points) < 0:
        raise ValueError(f"must be a number or [clock, rate] points, finite and 0 or more, not {value!r}.")
    for (before, _), (clock, _) in pairwise(points):
        if clock <= before:
            raise ValueError(f"the clocks must rise from point to point, but {clock:g} follows {before:g}.")
    return points


def times(premium: Premium, factor: float) -> Premium:
    if callable(premium):
        return lambda clock: factor * premium(clock)
    return tuple((clock, factor * rate) for clock, rate in premium) if isinstance(premium, tuple) else factor * premium


def check_names(names: Sequence[str], references: Mapping[str, str]) -> None:
    """Each class is named once, and each reference, keyed by its place, names a class."""
    if len(names) > MAX_CLASSES:
        raise LimitError(f"the contract has {len(names):,} classes, and the limit is {MAX_CLASSES:,}.")
    known = set(names)
    if len(known) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"two classes are named {twice!r}. Rename one.")
    for place, name in references.items():
        if name not in known:
            raise ValueError(f"{place} names the unknown class {name!r}. {suggest(name, names)}")


class ClaimFree(Part):
    after: Positive
    to: Name


class ClockClass(Part):
    """A class of the paper's kind: a report moves the policyholder at once and restarts the clock."""

    unwritten_defaults: ClassVar = ("risk",)

    name: Name
    premium: Annotated[Any, PlainValidator(_premium)]
    deductible: NonNegative = 0.0
    on_report: Name
    claim_free: ClaimFree | None = None
    risk: NonNegative = 1.0

    @model_validator(mode="after")
    def _premium_takes_the_clock(self) -> Self:
        argument = first_argument(self.premium) if callable(self.premium) else None
        if argument in _NOT_THE_CLOCK:
            warn_caller(
                f"classes.{self.name}.premium: the function's argument is named {argument!r}, but it is given the "
                "clock: the years since the last report or change of class. Name it `clock` if that is meant.",
                DataWarning,
            )
        return self


class ScaleClass(Part):
    """A class of a scale. `next[k]` follows a year with k reports; the last entry covers more.

    Classes that differ only in memory share a `level`, which is the class's name unless given.
    """

    unwritten_defaults: ClassVar = ("risk",)

    name: Name
    relativity: NonNegative
    next: Annotated[tuple[Name, ...], Field(min_length=1)]
    deductible: NonNegative | None = None
    level: Name | None = None
    risk: NonNegative = 1.0


class Scale(Part):
    """A contract that renews each year, at a premium of `base_premium * relativity`.

    `from_rules` and `from_function` build the classes from a rule.

    Args:
        base_premium: The premium at a relativity of 1.
        deductible: The policyholder's part of a reported loss.
        classes: Each has a `name`, a `relativity`, and `next`: the class after a year with 0, 1, 2, ... reports.
            It may have its own `deductible`, a `level` and a `risk`.

    Example:
        >>> import bmsim
        >>> good = {"name": "good", "relativity": 0.7, "next": ["good", "bad"]}
        >>> bad = {"name": "bad", "relativity": 1.0, "next": ["good", "bad"]}
        >>> bmsim.Scale(base_premium=400, classes=[good, bad])
        Scale of 2 classes: base_premium 400, deductible 0
          good  relativity 0.7, next [good, bad]
          bad   relativity 1, next [good, bad]
    """

    shown: ClassVar = ("from_rules", "from_function")

    base_premium: NonNegative
    deductible: NonNegative = 0.0
    classes: Annotated[tuple[ScaleClass, ...], Field(min_length=1)]

    @model_validator(mode="after")
    def _linked(self) -> Self:
        links = {f"classes.{c.name}.next[{k}]": to for c in self.classes for k, to in enumerate(c.next)}
        check_names([c.name for c in self.classes], links)
        return self

    def __repr__(self) -> str:
        return scale_summary(self.to_data())

    __str__ = __repr__

    @classmethod
    def from_rules(
        cls,
        relativities: Sequence[float] | Mapping[str, float],
        *,
        base_premium: float,
        down: int = 1,
        up: int,
        up_further: int | None = None,
        deductible: float = 0.0,
    ) -> Scale:
        """A scale that moves down after a clean year, and up for each report.

        Args:
            relativities: From the best class to the worst: a list, whose classes are named 0, 1, 2, ..., or a
                mapping from names.
            base_premium: The premium at a relativity of 1.
            down: The classes gained by a year without a report.
            up: The classes lost by a year's first report.
            up_further: The classes lost by each further report. It is `up` unless given.
            deductible: The policyholder's part of a reported loss.

        Returns:
            The scale.

        Example:
            >>> import bmsim
            >>> scale = bmsim.Scale.from_rules([0.6, 0.8, 1.0, 1.3], base_premium=400, up=2)
            >>> scale.classes[0].next
            ('0', '2', '3')
        """
        down = whole_number("down", down, 0)
        up = whole_number("up", up, 0)
        further = up if up_further is None else whole_number("up_further", up_further, 0)
        if not isinstance(relativities, Iterable):
            raise InputError(f"relativities must be a list or a mapping, not {relativities!r}.")
        by_name: Mapping[Any, float] = dict(
            relativities.items() if hasattr(relativities, "items") else enumerate(relativities)
        )
        names = list(by_name)
        worst = len(names) - 1
        classes: Any = []
        for level, name in enumerate(names):
            moves = [max(level - down, 0), min(level + up, worst)]
            while further and moves[-1] < worst:
                moves.append(min(moves[-1] + further, worst))
            classes.append({"name": name, "relativity": by_name[name], "next": [names[to] for to in moves]})
        return cls(base_premium=base_premium, deductible=deductible, classes=classes)

    @classmethod
    def from_function(
        cls,
        start: Hashable,
        move: Callable[[Any, int], Hashable],
        relativity: Callable[[Any], float],
        *,
        base_premium: float,
        deductible: float = 0.0,
        name: Callable[[Any], str | int] = default_name,
        level: Callable[[Any], str | int] | None = None,
    ) -> Scale:
        """The scale of all states that can be reached from `start`, for rules with memory.

        Args:
            start: A state: a number, text or a tuple, such as (level, clean years).
            move: `move(state, reports)` is the state after a year with that many reports.
            relativity: `relativity(state)` is its premium, where 1 is the base premium.
            base_premium: The premium at a relativity of 1.
            deductible: The policyholder's part of a reported loss.
            name: `name(state)` names its class. By default (18, 2) is "18/2".
            level: `level(state)` is what the public sees of it. By default that is its name.

        Returns:
            The scale.

        Example:
            >>> import bmsim
            >>> def clean_years(years, reports):
            ...     return 0 if reports else min(years + 1, 2)
            >>> scale = bmsim.Scale.from_function(0, clean_years, lambda years: 1 - years / 4, base_premium=400)
            >>> [c.relativity for c in scale.classes]
            [1.0, 0.75, 0.5]
        """
        for role, function in (("move", move), ("relativity", relativity), ("name", name), ("level", level or name)):
            if not callable(function):
                raise InputError(f"{role} must be a function of the state, not {function!r}.")
        classes: Any = [
            {"name": name(state), "relativity": relativity(state), "next": [name(to) for to in moves]}
            | ({"level": level(state)} if level else {})
            for state, moves in explore(start, move).items()
        ]
        return cls(base_premium=base_premium, deductible=deductible, classes=classes)

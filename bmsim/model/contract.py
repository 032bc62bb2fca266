"""The two ways to write a contract: classes with a clock, and a scale with yearly renewals."""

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
    """A contract that renews each year, at a premium of `base_premium * relativity`."""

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
    ) -> "Scale":
        """A scale that moves `down` classes after a clean year and `up` for a year's first report.

        Each further report adds `up_further` classes, which is `up` unless given. `relativities` run from
        the best class to the worst: a list, whose classes are named 0, 1, 2, ..., or a mapping from names.
        """
        down, up = whole_number("down", down, 0), whole_number("up", up, 0)
        further = up if up_further is None else whole_number("up_further", up_further, 0)
        if not isinstance(relativities, Iterable):
            raise InputError(f"relativities must be a list or a mapping, not {relativities!r}.")
        levels: Mapping[Any, float] = dict(
            relativities.items() if hasattr(relativities, "items") else enumerate(relativities)
        )
        names, top = list(levels), len(levels) - 1
        classes: Any = []
        for level, name in enumerate(names):
            moves = [max(level - down, 0), min(level + up, top)]
            while further and moves[-1] < top:
                moves.append(min(moves[-1] + further, top))
            classes.append({"name": name, "relativity": levels[name], "next": [names[to] for to in moves]})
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
    ) -> "Scale":
        """The scale of all states that can be reached from `start`, for rules with memory.

        A state is a number, text or a tuple, such as (level, clean years). `move(state, reports)` is the state
        after a year with that many reports, and `relativity(state)` its premium, where 1 is the base premium.
        `name(state)` names its class: by default (18, 2) is "18/2". `level(state)` is what the public sees.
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

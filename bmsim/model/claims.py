"""A driver's losses: their rate and, for each kind of claim, its share, its law of sizes and what its report counts."""

import math
import reprlib
from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise, permutations
from typing import Annotated, Any, NamedTuple, Self

from pydantic import Field, PlainValidator, model_validator

from bmsim.errors import LimitError
from bmsim.limits import MAX_HORIZON, MAX_KINDS, MAX_POINTS, MAX_TREND_POINTS
from bmsim.model.loss_law import LossLaw
from bmsim.model.losses import as_loss_law
from bmsim.model.schema import KeyFault, Name, NonNegative, Number, Part, number

_SHARE_ROUNDING = 1e-6  # by which typed shares may miss a sum of 1


def _points(value: Any) -> int:
    if not (0 <= number(value) <= MAX_POINTS and float(value).is_integer()):
        hint = " For half a report, give this kind 1 point and a full one 2." if 0 < value < MAX_POINTS else ""
        raise ValueError(f"must be a whole number from 0 to {MAX_POINTS}, not {value!r}.{hint}")
    return int(value)


def _flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"must be true or false, not {value!r}.")
    return value


def _law(value: Any) -> LossLaw | None:
    return None if value is None else as_loss_law(value)


def _trend(value: Any) -> tuple[tuple[float, float], ...] | None:
    if value is None:
        return None
    try:
        points = tuple((number(time), number(factor)) for time, factor in value)
    except (TypeError, ValueError):
        points = ()
    if not points:
        raise ValueError(f"must be [time, factor] points, as in [[0, 1.5], [5, 1]], not {reprlib.repr(value)}.")
    if len(points) > MAX_TREND_POINTS:
        raise LimitError(f"claims.trend has {len(points):,} points, and the limit is {MAX_TREND_POINTS}. Give fewer.")
    for time, factor in points:
        if factor < 0:
            raise ValueError(f"the factor at time {time:g} is {factor:g}. It must be 0 or more.")
        if not 0 <= time <= MAX_HORIZON:
            raise ValueError(f"a time is in years since the start, from 0 to {MAX_HORIZON:,}, not {time:g}.")
    for (before, _), (time, _) in pairwise(points):
        if time <= before:
            raise ValueError(f"the times must rise from point to point, but {time:g} follows {before:g}.")
    return points


class ClaimKind(Part):
    """An entry of `claims.kinds`, as it was written."""

    name: Name
    share: Annotated[Number, Field(ge=0, le=1)] | None = None
    points: Annotated[int, PlainValidator(_points)] = 1
    size: Annotated[LossLaw | None, PlainValidator(_law)] = None
    deductible: NonNegative | None = None
    must_report: Annotated[bool, PlainValidator(_flag)] = False
    description: Name | None = None

    @model_validator(mode="before")
    @classmethod
    def _no_rate(cls, keys: Any) -> Any:
        if isinstance(keys, Mapping) and "rate" in keys:
            raise KeyFault("rate", "a kind has no rate of its own. Give its share of claims.rate, which is the total.")
        return keys


class Kind(NamedTuple):
    """A kind of claim with its defaults filled in."""

    name: str
    share: float  # of all losses
    law: LossLaw
    points: int = 1
    deductible: float | None = None  # None stands for that of the class
    must_report: bool = False
    description: str = ""  # which losses these are, in a driver's words; empty if the name says it


class Claims(Part):
    rate: NonNegative
    size: Annotated[LossLaw | None, PlainValidator(_law)] = None
    kinds: Annotated[tuple[ClaimKind, ...], Field(min_length=1)] | None = None
    trend: Annotated[tuple[tuple[float, float], ...] | None, PlainValidator(_trend)] = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        kinds = self.kinds or ()
        if len(kinds) > MAX_KINDS:
            raise LimitError(f"claims.kinds has {len(kinds):,} kinds, and the limit is {MAX_KINDS}. Merge some.")
        names = [kind.name for kind in kinds]
        if twice := [name for name in names if names.count(name) > 1]:
            raise KeyFault("kinds", f"two kinds are named {twice[0]!r}. Rename one.")
        _check_descriptions(kinds)
        if self.size is None and (bare := [kind.name for kind in kinds if kind.size is None]):
            raise KeyFault(f"kinds.{bare[0]}.size", "is missing. Add it, or give claims.size for all such kinds.")
        if self.size is None and not kinds:
            raise KeyFault("size", "is missing. Add it.")
        if kinds:
            _check_shares(kinds)
        return self

    @cached_property
    def by_kind(self) -> tuple[Kind, ...]:
        """A scenario that names no kinds has one, with no name. So no code that reads this has two cases."""
        if not self.kinds:
            assert self.size
            return (Kind("", 1.0, self.size),)
        rest = max(1 - math.fsum(kind.share or 0 for kind in self.kinds), 0.0)
        shares = [rest if kind.share is None else kind.share for kind in self.kinds]
        laws: list[Any] = [kind.size or self.size for kind in self.kinds]
        return tuple(
            Kind(
                name=kind.name,
                share=share / math.fsum(shares),
                law=law,
                points=kind.points,
                deductible=kind.deductible,
                must_report=kind.must_report,
                description=kind.description or "",
            )
            for kind, share, law in zip(self.kinds, shares, laws, strict=True)
        )

    @cached_property
    def mean_loss(self) -> float:
        return math.fsum(kind.share * kind.law.expectation for kind in self.by_kind if kind.share)

    @cached_property
    def unit(self) -> float:
        """The money unit of tolerances: the mean loss over all kinds. An infinite mean gives way to the median."""
        return math.fsum(kind.share * kind.law.unit for kind in self.by_kind)


def _check_descriptions(kinds: tuple[ClaimKind, ...]) -> None:
    """A description stands for its kind, so it must fit no other."""
    for kind, other in permutations(kinds, 2):
        if kind.description and kind.description in (other.name, other.description):
            raise KeyFault(
                f"kinds.{kind.name}.description",
                f"{kind.description!r} also stands for the kind {other.name!r}. Tell the two apart.",
            )


def _check_shares(kinds: tuple[ClaimKind, ...]) -> None:
    without = [kind.name for kind in kinds if kind.share is None]
    if len(without) > 1:
        raise KeyFault(
            f"kinds.{without[1]}.share", f"is missing. Only one kind may take the rest, and {without[0]!r} does."
        )
    total = math.fsum(kind.share or 0 for kind in kinds)
    if total > 1 + _SHARE_ROUNDING or (total < 1 - _SHARE_ROUNDING and not without):
        raise KeyFault(
            "kinds",
            f"each share is of all losses, so they must add up to 1, not {total:.7g}. "
            "One kind may leave its share out and take the rest.",
        )

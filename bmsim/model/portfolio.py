"""The drivers of a portfolio: their tariff groups, the spread of their claim rates, and how many respond."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from bmsim.arrays import Bools, Floats
from bmsim.errors import LimitError
from bmsim.limits import MAX_GROUPS
from bmsim.model.claims import Kind
from bmsim.model.schema import NonNegative, Number, Part, Positive, select


class Mixing(Part):
    """The law of the factor, of mean 1, by which a driver's claim rate differs from the group's."""

    @property
    def variance(self) -> float:
        raise NotImplementedError

    def factor(self, normal: Floats) -> Floats:
        """The factor that has the same rank as a standard normal number."""
        raise NotImplementedError

    def score(self, factor: Floats) -> Floats:
        """E[f(c * factor)] has the derivative E[f(factor) * score] in c, at c = 1."""
        raise NotImplementedError


class GammaMixing(Mixing):
    tag: ClassVar = {"law": "gamma"}
    shape: Annotated[Number, Field(ge=0.05, le=1e6)]

    @property
    def variance(self) -> float:
        return 1 / self.shape

    def factor(self, normal: Floats) -> Floats:
        from scipy import special  # slow to import

        tail = special.ndtr(-np.abs(normal))  # each half is found from its own end, where it keeps its digits
        lower = special.gammaincinv(self.shape, tail)
        upper = special.gammainccinv(self.shape, tail)
        return np.where(normal < 0, lower, upper) / self.shape

    def score(self, factor: Floats) -> Floats:
        return self.shape * (factor - 1)


class LognormalMixing(Mixing):
    tag: ClassVar = {"law": "lognormal"}
    sdlog: Annotated[Number, Field(ge=1e-3, le=2)]

    @property
    def variance(self) -> float:
        return math.expm1(self.sdlog**2)

    def factor(self, normal: Floats) -> Floats:
        return np.exp(self.sdlog * normal - self.sdlog**2 / 2)

    def score(self, factor: Floats) -> Floats:
        return np.log(factor) / self.sdlog**2 + 0.5


def _mixing(value: Any) -> Mixing | None:
    if value is None or isinstance(value, Mixing):
        return value
    if not isinstance(value, Mapping):
        raise ValueError(f'must be a table such as {{ law = "gamma", shape = 1.5 }}, not {value!r}.')
    return select(value, "law", [GammaMixing, LognormalMixing])


class Group(Part):
    rate: Positive
    weight: NonNegative


class Portfolio(Part):
    mixing: Annotated[Mixing | None, PlainValidator(_mixing)] = None
    groups: Annotated[tuple[Group, ...], Field(min_length=1)] | None = None
    responding: Annotated[Number, Field(ge=0, le=1)] = 1.0

    @model_validator(mode="after")
    def _some_drivers(self) -> Self:
        if self.groups and len(self.groups) > MAX_GROUPS:
            raise LimitError(
                f"the portfolio has {len(self.groups):,} groups, and the limit is {MAX_GROUPS:,}. "
                "Merge groups with similar rates."
            )
        if self.groups and not math.fsum(group.weight for group in self.groups):
            raise ValueError("every group has a weight of 0. Give some a weight above 0.")
        return self


class Sums(NamedTuple):
    """Over the drivers of each class, per driver of the whole portfolio and per year."""

    share: Floats
    losses: Floats
    reports: Floats
    paid: Floats  # by the insurer
    boundless: Floats  # reports of a kind whose mean loss is infinite. Where there are any, `paid` means nothing
    premium: Floats
    premium_squared: Floats
    reported_amount: Floats  # the reported losses, before any deductible


PER_LOSS = ("losses", "reports", "paid", "boundless", "reported_amount")  # the sums that grow with the claim rate


def without_mean(kinds: Sequence[Kind]) -> Bools:
    """The kinds whose mean loss is infinite."""
    return np.isinf([kind.law.expectation for kind in kinds])

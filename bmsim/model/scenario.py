"""A scenario: the contract, the losses, the utility, and where the policyholder starts."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field, PlainValidator, model_validator

from bmsim import limits
from bmsim.errors import InputError, LimitError
from bmsim.model.contract import ClockClass, Scale, check_names
from bmsim.model.losses import LossLaw, as_loss_law
from bmsim.model.overrides import override
from bmsim.model.schema import Name, NonNegative, Number, Part, Positive, number
from bmsim.model.utility import Utility, as_utility

if TYPE_CHECKING:
    from bmsim.model.states import StateTable


def _interest(value: Any) -> float:
    if isinstance(value, str) or not -0.5 < number(value) <= 1:
        raise ValueError(f"must be above -0.5 and at most 1, not {value!r}. Write 4% as 0.04.")
    return float(value)


class Start(Part):
    class_: Name = Field(alias="class")
    clock: NonNegative = 0.0
    wealth: Number = 0.0


class Claims(Part):
    rate: NonNegative
    size: Annotated[LossLaw, PlainValidator(as_loss_law)]


class Scenario(Part):
    """One policyholder's problem. The keywords are the keys of a scenario file, with tables as dictionaries.

    In Python `claims["size"]` may also be a frozen scipy law, a `premium` a function of the clock, and
    `utility` an increasing function of wealth. A scenario is immutable: `replace` makes a changed copy.
    """

    horizon: Annotated[Positive, Field(ge=1e-6)]
    income: NonNegative = 0.0
    interest: Annotated[float, PlainValidator(_interest)] = 0.0
    start: Start
    claims: Claims
    utility: Annotated[Utility, PlainValidator(as_utility)]
    classes: Annotated[tuple[ClockClass, ...], Field(min_length=1)] | None = None
    scale: Scale | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.classes is None) == (self.scale is None):
            raise ValueError("a scenario needs one contract: either [[classes]] or [scale].")
        links = {"start.class": self.start.class_}
        for c in self.classes or ():
            links[f"classes.{c.name}.on_report"] = c.on_report
            if c.claim_free:
                links[f"classes.{c.name}.claim_free.to"] = c.claim_free.to
                if c.name == self.start.class_ and self.start.clock > c.claim_free.after:
                    raise ValueError(
                        f"start.clock: {self.start.clock:g} is past the time-out of class {c.name!r}. "
                        f"Give {c.claim_free.after:g} or less."
                    )
        check_names([c.name for c in (self.scale.classes if self.scale else self.classes or ())], links)
        if self.scale and self.start.clock:
            raise ValueError(f"start.clock: a scale starts at a renewal, so remove {self.start.clock:g}.")
        return self

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        shortest = min((c.claim_free.after for c in self.classes or () if c.claim_free), default=1.0)
        states = sum(len(c.next) for c in self.scale.classes) if self.scale else 0
        for what, size, limit in (
            ("horizon", self.horizon, limits.MAX_HORIZON),
            ("start.clock", self.start.clock, self.longest_clock),
            ("claims.rate * horizon", self.claims.rate * self.horizon, limits.MAX_LOSSES_A_PATH),
            ("horizon / claim_free.after", self.horizon / shortest, limits.MAX_TIME_OUTS_A_PATH),
            ("horizon * |log(1 + interest)|", self.horizon * abs(self.force), 300),
            ("the number of entries in all `next` lists", states, limits.MAX_STATES),
        ):
            if size > limit:
                raise LimitError(f"{what} is {size:,.6g}, and the limit is {limit:,.6g}. Make it smaller.")
        return self

    @property
    def force(self) -> float:
        """The force of interest: a cash flow at time t counts exp(-force t)."""
        return math.log1p(self.interest)

    @property
    def discount_range(self) -> tuple[float, float]:
        """The least and the most that a unit of money counts, up to the horizon."""
        last = math.exp(-self.force * self.horizon)
        return min(last, 1.0), max(last, 1.0)

    @property
    def longest_clock(self) -> float:
        """Premiums are discounted to the clock's start, so an older clock would lose too many digits."""
        return min(limits.MAX_HORIZON, 16 / abs(self.force)) if self.force else limits.MAX_HORIZON

    @cached_property
    def states(self) -> "StateTable":
        from bmsim.model.states import from_classes, from_scale  # brings in numba, which checking a file does not need

        if self.scale:
            return from_scale(self.scale, self.force)
        return from_classes(self.classes or (), self.force, reach=self.horizon + self.start.clock)

    def replace(self, changes: Mapping[str, Any]) -> "Scenario":
        """A copy with other values at dotted keys, as in `{"claims.rate": 2, "classes.C2.premium": 1.3}`."""
        return Scenario(**override(self.to_data(), changes))


def require_scenario(scenario: object) -> None:
    if not isinstance(scenario, Scenario):
        raise InputError(f"expected a Scenario, not {scenario!r}. bmsim.load reads one from a name or a path.")

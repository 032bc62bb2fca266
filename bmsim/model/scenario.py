"""A scenario: the contract, the losses, the utility, and where the policyholder starts."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

from pydantic import Field, PlainValidator, model_validator

from bmsim import limits
from bmsim.errors import InputError, LimitError
from bmsim.model.claims import Claims  # pickles of earlier releases look for it here
from bmsim.model.contract import ClockClass, Scale, ScaleClass, check_names, times
from bmsim.model.overrides import override
from bmsim.model.portfolio import Portfolio
from bmsim.model.schema import Name, NonNegative, Number, Part, number
from bmsim.model.summaries import scenario_summary
from bmsim.model.utility import Utility, as_utility

if TYPE_CHECKING:
    from bmsim.model.states import StateTable

YEARS_SHOWN = 30  # of an endless contract, in tables and figures that would have no end
_NOTHING_LEFT = 1e-10  # what a unit of money counts, times the chance of staying, where an endless path is cut
_LARGEST_LOG_GROWTH = 300  # of money, by interest: the square of exp(300) is still a float
_LARGEST_LOG_GROWTH_IN_A_STAY = 16  # exp(16) costs 7 of a float's 16 digits


def _horizon(value: Any) -> float:
    if isinstance(value, float) and value == math.inf:
        return value
    if not number(value) > 0:
        raise ValueError(f"must be above 0, not {value!r}. For a contract with no end, write inf.")
    if value < 1e-6:
        raise ValueError(f"must be 1e-06 or more, not {value!r}.")
    return float(value)


def _lapse(value: Any) -> float:
    if isinstance(value, str) or not 0 <= number(value) < 1:
        raise ValueError(f"must be a yearly chance, 0 or more and below 1, not {value!r}. Write 10% as 0.1.")
    return float(value)


def _interest(value: Any) -> float:
    if isinstance(value, str) or not -0.5 < number(value) <= 1:
        raise ValueError(f"must be above -0.5 and at most 1, not {value!r}. Write 4% as 0.04.")
    return float(value)


class Start(Part):
    class_: Name = Field(alias="class")
    clock: NonNegative = 0.0
    wealth: Number = 0.0


class Scenario(Part):
    """One policyholder's problem: the contract, the losses, the utility and the start.

    The keywords are the keys of a scenario file, with its tables as dictionaries, and each is an attribute too.
    A scenario is immutable: `replace` makes a changed copy. `bmsim.load` reads one from a file or by its name.

    Args:
        horizon: The years until the end, or `math.inf`.
        income: What is earned in a year.
        interest: The effective yearly rate, as 0.04.
        lapse: The yearly chance of leaving.
        start: `class`, and optionally `clock` and `wealth`.
        claims: `rate` and `size`, and optionally `kinds` and `trend`. The size may be a frozen scipy law.
        utility: `kind` and its keys, or an increasing function of wealth.
        classes: A contract with a clock. Each class has a `name`, a `premium` and `on_report`, and optionally
            `deductible`, `claim_free` and `risk`. The premium may be a function of the clock.
        scale: A contract with yearly renewals, in place of `classes`: a `Scale`, or its keys.
        portfolio: An insurer's drivers: `mixing`, `groups` and `responding`.

    Example:
        >>> import bmsim
        >>> scenario = bmsim.Scenario(
        ...     horizon=3,
        ...     start={"class": 0},
        ...     claims={"rate": 0.1, "size": {"law": "exponential", "mean": 1000}},
        ...     utility={"kind": "linear"},
        ...     scale=bmsim.Scale.from_rules([0.7, 1.0], base_premium=400, up=1),
        ... )
        >>> round(bmsim.solve(scenario, "always").certainty_equivalent(), 2)
        -862.84
    """

    shown: ClassVar = ("replace",)
    unwritten_defaults: ClassVar = ("lapse",)

    horizon: Annotated[float, PlainValidator(_horizon)]
    income: NonNegative = 0.0
    interest: Annotated[float, PlainValidator(_interest)] = 0.0
    lapse: Annotated[float, PlainValidator(_lapse)] = 0.0
    start: Start
    claims: Claims
    utility: Annotated[Utility, PlainValidator(as_utility)]
    classes: Annotated[tuple[ClockClass, ...], Field(min_length=1)] | None = None
    scale: Scale | None = None
    portfolio: Portfolio | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.classes is None) == (self.scale is None):
            raise ValueError("a scenario needs one contract: either [[classes]] or [scale].")
        if self.endless and self.decay <= 0:
            raise ValueError(
                "horizon: a contract with no end costs without bound, unless later years count less. "
                "Set interest or lapse above 0, with (1 - lapse) / (1 + interest) below 1, or give a finite horizon."
            )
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
        check_names([c.name for c in self._contract_classes], links)
        if self.scale and self.start.clock:
            raise ValueError(f"start.clock: a scale starts at a renewal, so remove {self.start.clock:g}.")
        return self

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        shortest_stay = min((c.claim_free.after for c in self.classes or () if c.claim_free), default=1.0)
        states = sum(len(c.next) for c in self.scale.classes) if self.scale else 0
        # An endless contract has its limits where it is cut, but one year of it must be within them.
        years = 0.0 if self.endless else self.horizon
        path_years = 1.0 if self.endless else self.horizon
        highest_risk = max(c.risk for c in self._contract_classes)
        highest_trend = max((factor for _, factor in self.claims.trend or ()), default=1.0)
        losses = self.claims.rate * highest_risk * highest_trend * path_years
        factors = "" if highest_risk == highest_trend == 1 else " * the highest risk * the highest of claims.trend"
        for what, size, limit in (
            ("horizon", years, limits.MAX_HORIZON),
            ("start.clock", self.start.clock, self.longest_clock),
            (f"claims.rate * horizon{factors}", losses, limits.MAX_LOSSES_A_PATH),
            ("horizon / claim_free.after", path_years / shortest_stay, limits.MAX_TIME_OUTS_A_PATH),
            ("horizon * |log(1 + interest)|", years * abs(self.force), _LARGEST_LOG_GROWTH),
            ("the number of entries in all `next` lists", states, limits.MAX_STATES),
        ):
            if size > limit:
                raise LimitError(f"{what} is {size:,.6g}, and the limit is {limit:,.6g}. Make it smaller.")
        return self

    @property
    def _contract_classes(self) -> tuple[ClockClass, ...] | tuple[ScaleClass, ...]:
        return self.scale.classes if self.scale else self.classes or ()

    @property
    def force(self) -> float:
        """The force of interest: a cash flow at time t counts exp(-force t)."""
        return math.log1p(self.interest)

    @property
    def lapse_force(self) -> float:
        """The rate of lapses that gives the yearly chance `lapse`."""
        return -math.log1p(-self.lapse)

    @property
    def decay(self) -> float:
        """The rate at which later years count less, by interest and by lapses."""
        return self.force + self.lapse_force

    @property
    def endless(self) -> bool:
        return self.horizon == math.inf

    @property
    def last_time(self) -> float:
        """The horizon or, if there is none, the time after which nothing counts."""
        return float(math.ceil(-math.log(_NOTHING_LEFT) / max(self.decay, 1e-12))) if self.endless else self.horizon

    @property
    def discount_range(self) -> tuple[float, float]:
        """The least and the most that a unit of money counts, up to the horizon."""
        last = math.exp(min(-self.force * self.last_time, _LARGEST_LOG_GROWTH))
        return min(last, 1.0), max(last, 1.0)

    @property
    def longest_clock(self) -> float:
        """Premiums are discounted to the clock's start, so an older clock would lose too many digits."""
        if not self.force:
            return limits.MAX_HORIZON
        return min(limits.MAX_HORIZON, _LARGEST_LOG_GROWTH_IN_A_STAY / abs(self.force))

    @cached_property
    def states(self) -> "StateTable":
        from bmsim.model import contract_states  # brings in numba, which checking a file does not need

        if self.scale:
            return contract_states.from_scale(self.scale, self.claims, force=self.force, lapse=self.lapse)
        assert self.classes
        highest_clock = min(self.last_time, limits.MAX_HORIZON) + self.start.clock
        return contract_states.from_classes(
            self.classes, self.claims, force=self.force, lapse=self.lapse, highest_clock=highest_clock
        )

    def __repr__(self) -> str:
        return scenario_summary(self.to_data())

    __str__ = __repr__

    def replace(self, changes: Mapping[str, Any]) -> "Scenario":
        """A copy with other values.

        Args:
            changes: The new values, by dotted key. A class or a kind of claim is reached by its name, and `*` is all.

        Returns:
            The new scenario, checked as any other.

        Example:
            >>> import bmsim
            >>> riskier = bmsim.load("paper").replace({"claims.rate": 2, "classes.C2.premium": 1.3})
            >>> riskier.claims.rate
            2.0
        """
        return Scenario(**override(self.to_data(), changes))


def require_scenario(scenario: object) -> None:
    if not isinstance(scenario, Scenario):
        raise InputError(f"expected a Scenario, not {scenario!r}. bmsim.load reads one from a name or a path.")


def without_horizon(scenario: Scenario, premium_factor: float = 1.0) -> Scenario:
    """Without its horizon, and with every premium times a factor. Unchecked: it needs no interest or lapse."""
    parts: dict[str, Any] = {key: getattr(scenario, key) for key in Scenario.model_fields} | {"horizon": math.inf}
    if scenario.scale:
        parts["scale"] = scenario.scale.model_copy(
            update={"base_premium": premium_factor * scenario.scale.base_premium}
        )
    elif premium_factor != 1:
        parts["classes"] = tuple(
            c.model_copy(update={"premium": times(c.premium, premium_factor)}) for c in parts["classes"]
        )
    return Scenario.model_construct(**parts)

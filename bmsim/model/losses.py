"""The loss laws that a scenario file can name. scipy is slow to import, so they call on it only where they must."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from bmsim.arrays import Floats
from bmsim.model.loss_law import LossLaw, scipy_special, scipy_stats
from bmsim.model.reweighted import Reweighted
from bmsim.model.schema import Number, Positive, select
from bmsim.model.scipy_law import ScipyLaw  # pickles of earlier releases look for it here

_RARE = 0.01  # a chance of a smaller loss below which 1 less it has lost two digits


def _standard_exponential(probability: Floats) -> Floats:
    """The quantile function of the exponential law with mean 1."""
    values = 1 - probability
    return np.negative(np.log(values, out=values), out=values)


class Exponential(LossLaw):
    tag: ClassVar = {"law": "exponential"}
    mean: Positive

    @cached_property
    def distribution(self) -> Any:
        return scipy_stats().expon(scale=self.mean)

    @cached_property
    def expectation(self) -> float:
        return self.mean

    @cached_property
    def tail_rate(self) -> float:
        return 1 / self.mean

    def _log_survival(self, size: Floats) -> Floats:
        return -size / self.mean

    def draw(self, generator: Any, count: int) -> Floats:
        return generator.exponential(self.mean, count)

    def quantile(self, probability: Floats) -> Floats:
        return self.mean * _standard_exponential(probability)


class Gamma(LossLaw):
    tag: ClassVar = {"law": "gamma"}
    mean: Positive
    sd: Positive

    @cached_property
    def distribution(self) -> Any:
        return scipy_stats().gamma(self._shape, scale=1 / self.tail_rate)

    @property
    def _shape(self) -> float:
        return (self.mean / self.sd) ** 2

    @cached_property
    def expectation(self) -> float:
        return self.mean

    @cached_property
    def tail_rate(self) -> float:
        return self.mean / self.sd**2

    def _log_survival(self, size: Floats) -> Floats:
        special, scaled = scipy_special(), size * self.tail_rate
        logs = np.asarray(np.log(special.gammaincc(self._shape, scaled)))
        near_one = logs > -_RARE  # There the chance of a smaller loss has the digits that a likelihood needs.
        logs[near_one] = np.log1p(-special.gammainc(self._shape, scaled[near_one]))
        return logs

    def draw(self, generator: Any, count: int) -> Floats:
        return generator.gamma(self._shape, 1 / self.tail_rate, count)


class Lognormal(LossLaw):
    tag: ClassVar = {"law": "lognormal"}
    mean: Positive | None = None
    sd: Positive | None = None
    meanlog: Annotated[Number, Field(gt=-200, lt=200)] | None = None
    sdlog: Annotated[Positive, Field(lt=15)] | None = None

    @model_validator(mode="after")
    def _one_pair(self) -> Self:
        given = [key for key in type(self).model_fields if getattr(self, key) is not None]
        if given not in (["mean", "sd"], ["meanlog", "sdlog"]):
            found = ", ".join(given) or "neither"
            raise ValueError(f"lognormal takes mean and sd, or meanlog and sdlog; it has {found}.")
        return self

    @cached_property
    def _log_parameters(self) -> tuple[Any, Any]:
        if self.mean is None or self.sd is None:
            return self.meanlog, self.sdlog
        variance = math.log1p((self.sd / self.mean) ** 2)
        return math.log(self.mean) - variance / 2, math.sqrt(variance)

    @cached_property
    def distribution(self) -> Any:
        meanlog, sdlog = self._log_parameters
        return scipy_stats().lognorm(sdlog, scale=math.exp(meanlog))

    @cached_property
    def expectation(self) -> float:
        meanlog, sdlog = self._log_parameters
        return self.mean or math.exp(meanlog + sdlog**2 / 2)

    def _log_survival(self, size: Floats) -> Floats:
        meanlog, sdlog = self._log_parameters
        return scipy_special().log_ndtr((meanlog - np.log(size)) / sdlog)

    def draw(self, generator: Any, count: int) -> Floats:
        return generator.lognormal(*self._log_parameters, size=count)

    def quantile(self, probability: Floats) -> Floats:
        meanlog, sdlog = self._log_parameters
        return np.exp(meanlog + sdlog * scipy_special().ndtri(probability))


class Weibull(LossLaw):
    tag: ClassVar = {"law": "weibull"}
    shape: Annotated[Number, Field(ge=0.05)]
    scale: Positive

    @cached_property
    def distribution(self) -> Any:
        return scipy_stats().weibull_min(self.shape, scale=self.scale)

    @cached_property
    def tail_rate(self) -> float:
        return 0.0 if self.shape < 1 else 1 / self.scale if self.shape == 1 else math.inf

    @cached_property
    def expectation(self) -> float:
        return self.scale * math.gamma(1 + 1 / self.shape)

    def _log_survival(self, size: Floats) -> Floats:
        return -((size / self.scale) ** self.shape)

    def quantile(self, probability: Floats) -> Floats:
        return self.scale * _standard_exponential(probability) ** (1 / self.shape)


class Pareto(LossLaw):
    """The Lomax form, which starts at 0."""

    tag: ClassVar = {"law": "pareto"}
    shape: Annotated[Number, Field(ge=0.2)]
    scale: Positive

    @cached_property
    def distribution(self) -> Any:
        return scipy_stats().lomax(self.shape, scale=self.scale)

    @cached_property
    def expectation(self) -> float:
        return self.scale / (self.shape - 1) if self.shape > 1 else math.inf

    @cached_property
    def finite_variance(self) -> bool:
        return self.shape > 2

    def _log_survival(self, size: Floats) -> Floats:
        return -self.shape * np.log1p(size / self.scale)

    def quantile(self, probability: Floats) -> Floats:
        return self.scale * np.expm1(_standard_exponential(probability) / self.shape)


def _positive_numbers(values: Any) -> Floats:
    try:
        numbers = np.asarray(values)
    except ValueError:
        numbers = np.array([])
    if numbers.ndim != 1 or numbers.size == 0 or numbers.dtype.kind not in "iuf":
        raise ValueError("must be a list of one or more numbers.")
    bad = np.flatnonzero(~((numbers > 0) & (numbers < 1e150)))
    if bad.size:
        raise ValueError(f"entry {bad[0] + 1} is {numbers[bad[0]]}; every one must be finite and above 0.")
    return numbers.astype(float)


class Empirical(LossLaw):
    """The chance of each value is in proportion to its weight. Without weights, all are equally likely."""

    tag: ClassVar = {"law": "empirical"}
    values: Annotated[Any, PlainValidator(_positive_numbers)]
    weights: Annotated[Any, PlainValidator(_positive_numbers)] = None

    @model_validator(mode="before")
    @classmethod
    def _no_file(cls, data: Any) -> Any:
        if isinstance(data, Mapping) and "file" in data:
            raise ValueError("only bmsim.load reads a claims file. Here, give values=[...].")
        return data

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.weights is not None and self.weights.size != self.values.size:
            raise ValueError(f"there are {self.values.size} values and {self.weights.size} weights. Give one each.")
        order = np.argsort(self.values, kind="stable")
        for numbers in (self.values, self.weights):
            if numbers is not None:
                numbers[:] = numbers[order]
                numbers.flags.writeable = False
        return self

    @cached_property
    def atoms(self) -> Floats:
        return np.unique(self.values)

    @cached_property
    def support(self) -> tuple[float, float]:
        return float(self.values[0]), float(self.values[-1])

    @cached_property
    def expectation(self) -> float:
        return float(np.average(self.values, weights=self.weights))

    @cached_property
    def tail_rate(self) -> float:
        return math.inf

    @cached_property
    def _from_here_up(self) -> Floats:
        """The chance of each value or a later one, and a last 0."""
        weights = np.ones(self.values.size) if self.weights is None else self.weights
        sums = np.r_[np.cumsum(weights[::-1])[::-1], 0.0]
        return sums / sums[0]

    def _log_survival(self, size: Floats) -> Floats:
        return np.log(self._from_here_up[np.searchsorted(self.values, size, side="right")])

    def quantile(self, probability: Floats) -> Floats:
        if self.weights is None:
            return self.values[(probability * self.values.size).astype(np.intp)]
        return self.values[np.searchsorted(1 - self._from_here_up[1:-1], probability, side="right")]


# Those that a scenario file can name.
LAWS: list[type[LossLaw]] = [Exponential, Gamma, Lognormal, Weibull, Pareto, Empirical, Reweighted]


def as_loss_law(value: Any) -> LossLaw:
    if isinstance(value, LossLaw):
        return value
    if isinstance(value, Mapping):
        return select(value, "law", LAWS)
    scipy_laws = (scipy_stats().rv_continuous, scipy_stats().rv_discrete)
    if isinstance(value, scipy_laws) and not value.numargs:
        value = value.freeze()
    if isinstance(getattr(value, "dist", None), scipy_laws):
        return ScipyLaw.model_validate({"frozen": value})
    raise ValueError(
        f'must be a table such as {{ law = "exponential", mean = 1.0 }} or a frozen scipy law, not {value!r}.'
    )

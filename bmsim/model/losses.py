"""Laws of the size Y of a loss. scipy is slow to import, so the named laws call on it only where they must."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PlainValidator, model_validator

from bmsim.arrays import Floats
from bmsim.errors import silenced
from bmsim.model.schema import Number, Part, Positive, select

_FAR_TAIL = 1e-6  # beyond this probability the exact quantile function replaces the fast one
_MAX_ATOMS = 1_000_000


class LossLaw(Part):
    """What the solver and the simulator ask of a law."""

    @cached_property
    def distribution(self) -> Any:
        """The law as a frozen scipy distribution."""
        raise NotImplementedError

    @cached_property
    def atoms(self) -> Floats | None:
        """The values of a discrete law, in order."""
        return None

    @cached_property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @cached_property
    def expectation(self) -> float:
        raise NotImplementedError

    @cached_property
    def finite_variance(self) -> bool:
        return True

    @cached_property
    def tail_rate(self) -> float:
        """E[exp(g Y)] is finite for g below this, and infinite from it on."""
        return 0.0

    @cached_property
    def unit(self) -> float:
        """The money unit of tolerances: the mean loss, or the median if the mean is infinite."""
        return self.expectation if self.expectation < math.inf else float(self.quantile(np.array([0.5]))[0])

    def survival(self, size: ArrayLike) -> Floats:
        """P(Y > size)."""
        return np.exp(self.log_survival(size))

    def log_survival(self, size: ArrayLike) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self._log_survival(np.asarray(size, dtype=float)))

    def _log_survival(self, size: Floats) -> Floats:
        return self.distribution.logsf(size)

    def draw(self, generator: Any, count: int) -> Floats:
        """`generator` has the methods `random`, `normal` and `gamma` of NumPy's."""
        return self.quantile(generator.random(count))

    def quantile(self, probability: Floats) -> Floats:
        """The inverse of the distribution function on [0, 1), fast enough to draw losses with."""
        sizes = self._inverse(probability)
        far = np.flatnonzero(np.abs(probability - 0.5) > 0.5 - _FAR_TAIL)
        if far.size:
            sizes[far] = self.distribution.ppf(probability[far])
        return sizes

    @cached_property
    def _inverse(self) -> Callable[[Floats], Floats]:
        """A polynomial inverse where it proves accurate: many of scipy's search for each root."""
        sampling = _stats().sampling
        law, probes = self.distribution, np.linspace(_FAR_TAIL, 1 - _FAR_TAIL, 201)
        try:
            with silenced():
                inverse = sampling.NumericalInversePolynomial(law, center=law.median(), u_resolution=1e-12).ppf
        except (sampling.UNURANError, ValueError):
            return law.ppf
        return inverse if np.abs(law.cdf(inverse(probes)) - probes).max() < 1e-10 else law.ppf

    def infinite_moment(self, aversion: float, power: int = 1) -> bool:
        """Whether E[exp(aversion Y)^power] is infinite; at aversion 0, whether E[Y^power] is."""
        if aversion > 0:
            return power * aversion >= self.tail_rate * (1 - 1e-12)
        return self.expectation == math.inf if power == 1 else not self.finite_variance


def _stats() -> Any:
    import scipy.stats.sampling

    return scipy.stats


def _special() -> Any:
    import scipy.special

    return scipy.special


def _standard_exponential(probability: Floats) -> Floats:
    """The quantile function of the exponential law with mean 1."""
    values = 1 - probability
    return np.negative(np.log(values, out=values), out=values)


class Exponential(LossLaw):
    tag: ClassVar = {"law": "exponential"}
    mean: Positive

    @cached_property
    def distribution(self) -> Any:
        return _stats().expon(scale=self.mean)

    @cached_property
    def expectation(self) -> float:
        return self.mean

    @cached_property
    def tail_rate(self) -> float:
        return 1 / self.mean

    def _log_survival(self, size: Floats) -> Floats:
        return -size / self.mean

    def draw(self, generator: Any, count: int) -> Floats:
        sizes = generator.random(count)
        return np.multiply(np.log(sizes, out=sizes), -self.mean, out=sizes)

    def quantile(self, probability: Floats) -> Floats:
        return self.mean * _standard_exponential(probability)


class Gamma(LossLaw):
    tag: ClassVar = {"law": "gamma"}
    mean: Positive
    sd: Positive

    @cached_property
    def distribution(self) -> Any:
        return _stats().gamma(self._shape, scale=1 / self.tail_rate)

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
        return np.log(_special().gammaincc(self._shape, size * self.tail_rate))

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
        return _stats().lognorm(sdlog, scale=math.exp(meanlog))

    @cached_property
    def expectation(self) -> float:
        meanlog, sdlog = self._log_parameters
        return self.mean or math.exp(meanlog + sdlog**2 / 2)

    def _log_survival(self, size: Floats) -> Floats:
        meanlog, sdlog = self._log_parameters
        return _special().log_ndtr((meanlog - np.log(size)) / sdlog)

    def draw(self, generator: Any, count: int) -> Floats:
        logs = generator.normal(*self._log_parameters, size=count)
        return np.exp(logs, out=logs)

    def quantile(self, probability: Floats) -> Floats:
        meanlog, sdlog = self._log_parameters
        return np.exp(meanlog + sdlog * _special().ndtri(probability))


class Weibull(LossLaw):
    tag: ClassVar = {"law": "weibull"}
    shape: Annotated[Number, Field(ge=0.05)]
    scale: Positive

    @cached_property
    def distribution(self) -> Any:
        return _stats().weibull_min(self.shape, scale=self.scale)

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
        return _stats().lomax(self.shape, scale=self.scale)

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


class ScipyLaw(LossLaw):
    """Any frozen scipy distribution on the positive numbers."""

    frozen: Any

    @model_validator(mode="after")
    def _positive(self) -> Self:
        if np.ndim(self.frozen.support()[0]) or np.ndim(self.frozen.support()[1]):
            raise ValueError("this scipy law has arrays as parameters, so it is many laws. Give it plain numbers.")
        lowest = self.support[0]
        if not lowest >= 0:
            raise ValueError(f"losses must not be negative, but this law starts at {lowest}. Check its parameters.")
        if self.atoms is not None and self.atoms.size >= _MAX_ATOMS:
            raise ValueError(f"a discrete law may take {_MAX_ATOMS:,} values at most. Use a continuous one.")
        return self

    def to_data(self) -> Any:
        return self.frozen

    @cached_property
    def distribution(self) -> Any:
        return self.frozen

    @cached_property
    def support(self) -> tuple[float, float]:
        lowest, highest = self.frozen.support()
        return float(lowest), float(highest)

    @cached_property
    def atoms(self) -> Floats | None:
        if not isinstance(self.frozen.dist, _stats().rv_discrete):
            return None
        lowest, highest = self.frozen.support()
        if hasattr(self.frozen.dist, "xk"):
            return self.frozen.dist.xk - self.frozen.dist.xk[0] + float(lowest)
        values = lowest + np.arange(min(highest - lowest + 1, _MAX_ATOMS), dtype=float)
        return values[self.frozen.logpmf(values) > -700]

    @cached_property
    def _inverse(self) -> Callable[[Floats], Floats]:
        return super()._inverse if self.atoms is None else self.frozen.ppf

    def quantile(self, probability: Floats) -> Floats:
        return np.maximum(super().quantile(probability), 0.0)  # a discrete ppf(0) lies below the support

    @cached_property
    def _tail(self) -> tuple[float, float]:
        """(r, a) such that the density falls like exp(-r y) / y^a, as far out as scipy can compute it."""
        if self.frozen.support()[1] < math.inf:
            return math.inf, 0.0
        log_density = self.frozen.logpdf if self.atoms is None else self.frozen.logpmf
        sizes = 2.0 ** np.arange(60) * (self.frozen.median() or 1)
        with silenced():
            logs = log_density(sizes)
        sizes, logs = sizes[np.isfinite(logs)], logs[np.isfinite(logs)]
        if sizes.size < 4:
            return math.inf, 0.0
        slopes = -np.diff(logs) / np.diff(sizes)
        slack = min(30 / abs(logs[-1]), 0.1) + 1e-9  # for the power that may go with an exponential
        if slopes[-1] > (1 + slack) * slopes[-2]:
            return math.inf, 0.0
        rate = float(slopes[-1]) if slopes[-1] > (1 - slack) * slopes[-2] else 0.0
        k = min(sizes.size - 1, 20) if rate else -1  # further out, rounding of r y would swamp the power
        return rate, float(logs[k - 1] - logs[k] - rate * sizes[k - 1]) / math.log(2)

    @cached_property
    def tail_rate(self) -> float:
        rate, power = self._tail
        return rate * (1 + 1e-9) if power > 1.01 else rate  # then the moment is still finite at the rate

    # For some laws scipy gives a finite moment that does not exist, so the tail has the last word.
    @cached_property
    def expectation(self) -> float:
        return _moment(self.frozen.mean) if self._tail > (0, 2 + 1e-6) else math.inf

    @cached_property
    def finite_variance(self) -> bool:
        return self._tail > (0, 3 + 1e-6) and _moment(self.frozen.var) < math.inf


def _moment(method: Callable[[], float]) -> float:
    with silenced():
        value = float(method())
    return value if value >= 0 else math.inf  # scipy marks some infinite moments with NaN


def as_loss_law(value: Any) -> LossLaw:
    if isinstance(value, LossLaw):
        return value
    if isinstance(value, Mapping):
        return select(value, "law", [Exponential, Gamma, Lognormal, Weibull, Pareto, Empirical])
    scipy_laws = (_stats().rv_continuous, _stats().rv_discrete)
    if isinstance(value, scipy_laws) and not value.numargs:
        value = value.freeze()
    if isinstance(getattr(value, "dist", None), scipy_laws):
        return ScipyLaw.model_validate({"frozen": value})
    raise ValueError(
        f'must be a table such as {{ law = "exponential", mean = 1.0 }} or a frozen scipy law, not {value!r}.'
    )

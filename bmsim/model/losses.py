"""Laws of the size Y of a loss."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PlainValidator, model_validator
from scipy import special, stats
from scipy.stats.sampling import NumericalInversePolynomial, UNURANError

from bmsim.arrays import Floats
from bmsim.errors import silenced
from bmsim.model.schema import Number, Part, Positive, select

_FAR_TAIL = 1e-6  # beyond this probability the exact quantile function replaces the fast one
_MAX_ATOMS = 1_000_000


class LossLaw(Part):
    """What the solver and the simulator ask of a law. The defaults read `distribution`."""

    @cached_property
    def distribution(self) -> Any:
        """The law as a frozen scipy distribution."""
        raise NotImplementedError

    @cached_property
    def atoms(self) -> Floats | None:
        """The values of a discrete law, in order."""
        return None

    @cached_property
    def expectation(self) -> float:
        return _moment(self.distribution.mean)

    @cached_property
    def finite_variance(self) -> bool:
        return _moment(self.distribution.var) < math.inf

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
            return np.asarray(self.distribution.logsf(size))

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
        law, probes = self.distribution, np.linspace(_FAR_TAIL, 1 - _FAR_TAIL, 201)
        try:
            with silenced():
                inverse = NumericalInversePolynomial(law, center=law.median(), u_resolution=1e-12).ppf
        except (UNURANError, ValueError):
            return law.ppf
        return inverse if np.abs(law.cdf(inverse(probes)) - probes).max() < 1e-10 else law.ppf

    def infinite_moment(self, aversion: float, power: int = 1) -> bool:
        """Whether E[exp(aversion Y)^power] is infinite; at aversion 0, whether E[Y^power] is."""
        if aversion > 0:
            return power * aversion >= self.tail_rate * (1 - 1e-12)
        return self.expectation == math.inf if power == 1 else not self.finite_variance


def _moment(method: Callable[[], float]) -> float:
    with silenced():
        value = float(method())
    return value if value >= 0 else math.inf  # scipy marks some infinite moments with NaN


def _standard_exponential(probability: Floats) -> Floats:
    """The quantile function of the exponential law with mean 1."""
    values = 1 - probability
    return np.negative(np.log(values, out=values), out=values)


class Exponential(LossLaw):
    tag: ClassVar = {"law": "exponential"}
    mean: Positive

    @cached_property
    def distribution(self) -> Any:
        return stats.expon(scale=self.mean)

    @cached_property
    def tail_rate(self) -> float:
        return 1 / self.mean

    def quantile(self, probability: Floats) -> Floats:
        sizes = _standard_exponential(probability)
        sizes *= self.mean
        return sizes


class Gamma(LossLaw):
    tag: ClassVar = {"law": "gamma"}
    mean: Positive
    sd: Positive

    @cached_property
    def distribution(self) -> Any:
        return stats.gamma((self.mean / self.sd) ** 2, scale=1 / self.tail_rate)

    @cached_property
    def tail_rate(self) -> float:
        return self.mean / self.sd**2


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
        return stats.lognorm(sdlog, scale=math.exp(meanlog))

    def quantile(self, probability: Floats) -> Floats:
        meanlog, sdlog = self._log_parameters
        return np.exp(meanlog + sdlog * special.ndtri(probability))


class Weibull(LossLaw):
    tag: ClassVar = {"law": "weibull"}
    shape: Annotated[Number, Field(ge=0.05)]
    scale: Positive

    @cached_property
    def distribution(self) -> Any:
        return stats.weibull_min(self.shape, scale=self.scale)

    @cached_property
    def tail_rate(self) -> float:
        return 0.0 if self.shape < 1 else 1 / self.scale if self.shape == 1 else math.inf

    def quantile(self, probability: Floats) -> Floats:
        return self.scale * _standard_exponential(probability) ** (1 / self.shape)


class Pareto(LossLaw):
    """The Lomax form, which starts at 0."""

    tag: ClassVar = {"law": "pareto"}
    shape: Annotated[Number, Field(ge=0.2)]
    scale: Positive

    @cached_property
    def distribution(self) -> Any:
        return stats.lomax(self.shape, scale=self.scale)

    def quantile(self, probability: Floats) -> Floats:
        return self.scale * np.expm1(_standard_exponential(probability) / self.shape)


def _sample(values: Any) -> Floats:
    try:
        sample = np.asarray(values)
    except ValueError:
        sample = np.array([])
    if sample.ndim != 1 or sample.size == 0 or sample.dtype.kind not in "iuf":
        raise ValueError("must be a list of one or more numbers.")
    bad = np.flatnonzero(~((sample > 0) & (sample < 1e150)))
    if bad.size:
        raise ValueError(f"entry {bad[0] + 1} is {sample[bad[0]]}; every loss must be finite and above 0.")
    sample = np.sort(sample.astype(float))
    sample.flags.writeable = False
    return sample


class Empirical(LossLaw):
    """Each of the values is equally likely."""

    tag: ClassVar = {"law": "empirical"}
    values: Annotated[Any, PlainValidator(_sample)]

    @model_validator(mode="before")
    @classmethod
    def _no_file(cls, data: Any) -> Any:
        if isinstance(data, Mapping) and "file" in data:
            raise ValueError("only bmsim.load reads a claims file. Here, give values=[...].")
        return data

    @cached_property
    def atoms(self) -> Floats:
        return np.unique(self.values)

    @cached_property
    def expectation(self) -> float:
        return float(self.values.mean())

    @cached_property
    def finite_variance(self) -> bool:
        return True

    @cached_property
    def tail_rate(self) -> float:
        return math.inf

    def log_survival(self, size: ArrayLike) -> Floats:
        above = self.values.size - np.searchsorted(self.values, size, side="right")
        with np.errstate(divide="ignore"):
            return np.log(above / self.values.size)

    def quantile(self, probability: Floats) -> Floats:
        return self.values[(probability * self.values.size).astype(np.intp)]


class ScipyLaw(LossLaw):
    """Any frozen scipy distribution on the positive numbers."""

    frozen: Any

    @model_validator(mode="after")
    def _positive(self) -> Self:
        lowest = float(self.frozen.support()[0])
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
    def atoms(self) -> Floats | None:
        if not isinstance(self.frozen.dist, stats.rv_discrete):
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


def as_loss_law(value: Any) -> LossLaw:
    if isinstance(value, LossLaw):
        return value
    if isinstance(value, Mapping):
        return select(value, "law", [Exponential, Gamma, Lognormal, Weibull, Pareto, Empirical])
    scipy_laws = (stats.rv_continuous, stats.rv_discrete)
    if isinstance(value, scipy_laws) and not value.numargs:
        value = value.freeze()
    if isinstance(getattr(value, "dist", None), scipy_laws):
        return ScipyLaw.model_validate({"frozen": value})
    raise ValueError(
        f'must be a table such as {{ law = "exponential", mean = 1.0 }} or a frozen scipy law, not {value!r}.'
    )

"""Sums over paths that merge across blocks, so that memory does not grow with the number of paths.

With U the scaled utility, the certainty equivalent is u^-1(mean U), and by the delta method

    se = sd(U) / (u'(ce) sqrt(n)),    se of a difference = sd(U / u'(ce) - U_0 / u'(ce_0)) / sqrt(n),

where 0 marks the first policy. The n *replicates* are independent: paths under plain sampling, and the means of whole
scramblings under Sobol sampling.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Bools, Floats, Records, record
from bmsim.compiled import kernel
from bmsim.model.utility import Utility
from bmsim.simulation.ledger import TOTALS
from bmsim.simulation.replay import Outcome
from bmsim.simulation.tails import Risks, RuinCount, TailHistogram

FEW_CARRY = "a few paths carry the simulated value"
_TOO_RARE = "states too rare for the paths, such as {}, could change the simulated value"
_BLIND = 2.0  # standard errors of the sample that unseen states may be worth, before it counts as blind

_QUANTILE = 0.05  # of the column `wealth_q05`
_WINDOW = (0.015, 0.11)  # a pilot's quantiles. With 4,096 paths each is ten standard errors or more from that one
_BINS = 2048  # across the window: narrow beside the error of a million paths, and still cheap to merge

# With light tails the number of paths that carry the variance grows in step with the paths, and with heavy ones it
# stays small. So it must pass half their square root, within these bounds: below the first a variance is mostly
# noise, and above the second it is known to 8%.
_FEWEST_CARRIERS = 10
ENOUGH_CARRIERS = 150

# D is a path's scaled utility and W its wealth, each less its centre. D0 is the first policy's D.
_SUMS = record(
    d=float,  # these three are sums over replicates
    d_squared=float,
    d_times_d0=float,
    path_d_squared=float,  # and these over paths
    path_d_fourth=float,
    w=float,
    w_squared=float,
)


class Centres(NamedTuple):
    """Rough figures for one policy, from a pilot of a few paths. Sums taken about them keep their digits."""

    reference: float  # the wealth at which utility is scaled
    utility: float
    wealth: float
    low: float  # the window of the histogram for `wealth_q05`
    high: float
    tail: float  # the quantile that was asked for, if any


def centres_from(wealth: Floats, utility: Utility, risks: Risks) -> Centres:
    worst = float(wealth.min())  # scaled there, no utility overflows
    mean_utility = utility.scaled(wealth, worst).mean(keepdims=True)
    reference = float(utility.equivalent(mean_utility, worst)[0])
    low, high, tail = np.quantile(wealth, [*_WINDOW, risks.tail or _QUANTILE], method="inverted_cdf")
    margin = 1e-9 * (high - low + abs(high)) + 1e-300  # takes in an atom at either end, even if all wealth is 0
    return Centres(
        reference=reference,
        utility=float(utility.scaled(wealth, reference).mean()),
        wealth=float(wealth.mean()),
        low=float(low - margin),
        high=float(high + margin),
        tail=float(tail),
    )


class Summary:
    """Each array and list has an entry a policy."""

    def __init__(self, centres: list[Centres], risks: Risks, unit: float) -> None:
        self.centres = centres
        self.paths = 0
        self.replicates = 0
        self.sums = np.zeros(len(centres), _SUMS)
        self.totals = np.zeros((len(centres), len(TOTALS)))
        # The count and the sum of wealth in each bin. The first takes all below the window, and the last any rounding.
        self.bins = np.zeros((len(centres), _BINS + 2, 2))
        self.tails = [] if risks.tail is None else [TailHistogram(risks.tail, one.tail, unit) for one in centres]
        self.ruins = [] if risks.ruin_below is None else [RuinCount(risks.ruin_below, unit) for _ in centres]

    def add(self, policy: int, outcome: Outcome, utility: Floats, first_utility: Floats) -> None:
        """One policy's paths of a block. `first_utility` is the first policy's, on the same paths."""
        if policy == 0:
            self.paths += utility.size
            self.replicates += utility.size
        sums = self.sums[policy : policy + 1]
        first_centre = self.centres[0].utility
        _add_paths(sums, self.bins[policy], self.centres[policy], outcome.wealth, utility, first_utility, first_centre)
        self.totals[policy] += outcome.totals
        if self.tails:
            self.tails[policy].add(outcome.wealth)
        if self.ruins:
            self.ruins[policy].add(outcome.least_wealth)

    def has_nan(self, policy: int) -> bool:
        return math.isnan(self.sums["d"][policy])

    def merge(self, other: "Summary") -> None:
        self.paths += other.paths
        self.replicates += other.replicates
        for name in _SUMS.names or ():
            self.sums[name] += other.sums[name]
        self.totals += other.totals
        self.bins += other.bins
        for tail, theirs in zip(self.tails, other.tails, strict=True):
            tail.merge(theirs)
        for ruin, their_ruin in zip(self.ruins, other.ruins, strict=True):
            ruin.merge(their_ruin)

    def make_one_replicate(self) -> None:
        """For paths that are not independent of each other."""
        self.replicates = 1
        mean = self.sums["d"] / self.paths
        with np.errstate(over="ignore", invalid="ignore"):
            self.sums["d"] = mean
            self.sums["d_squared"] = mean * mean
            self.sums["d_times_d0"] = mean * mean[0]
        for risk in self._risks():
            risk.make_one_replicate(self.paths)

    def risk_columns(self) -> dict[str, Floats]:
        columns: dict[str, list[float]] = {}
        for risk in self._risks():
            for name, value in risk.columns(self.replicates).items():
                columns.setdefault(name, []).append(value)
        return {name: np.array(values) for name, values in columns.items()}

    def _risks(self) -> list[TailHistogram | RuinCount]:
        return [*self.tails, *self.ruins]


@kernel
def _add_paths(
    sums: Records,
    bins: Floats,
    centres: Centres,
    wealth: Floats,
    utility: Floats,
    first_utility: Floats,
    first_centre: float,
) -> None:
    # As locals, the sums stay in registers.
    sum_d = sum_d_squared = sum_d_fourth = sum_d_times_d0 = sum_w = sum_w_squared = 0.0
    bins_a_unit = _BINS / (centres.high - centres.low)
    for p in range(wealth.size):
        d = utility[p] - centres.utility
        sum_d += d
        sum_d_squared += d * d
        sum_d_fourth += d * d * d * d
        sum_d_times_d0 += d * (first_utility[p] - first_centre)
        w = wealth[p] - centres.wealth
        sum_w += w
        sum_w_squared += w * w
        if wealth[p] < centres.high:
            k = int(max((wealth[p] - centres.low) * bins_a_unit + 1, 0.0))
            bins[k, 0] += 1
            bins[k, 1] += wealth[p]
    row = sums[0]
    row.d += sum_d
    row.d_squared += sum_d_squared
    row.d_times_d0 += sum_d_times_d0
    row.path_d_squared += sum_d_squared
    row.path_d_fourth += sum_d_fourth
    row.w += sum_w
    row.w_squared += sum_w_squared


class Unseen(NamedTuple):
    """How much the states that a sample is likely to miss could add to its mean, and where most of that lies."""

    utility: float = 0.0
    place: str = ""


class Estimates(NamedTuple):
    """Each array has an entry a policy."""

    columns: dict[str, Floats]
    doubts: list[str]  # why a standard error is unreliable; or empty
    paths: int
    freedom: int  # degrees of freedom of the standard errors


@np.errstate(all="ignore")  # a value may be minus infinity, and its errors are then missing
def estimate(summary: Summary, utility: Utility, negligible: Floats, unseen: list[Unseen]) -> Estimates:
    """For each policy, a path that differs from the rest by `negligible`, in money, cannot carry its value.

    What is `unseen`, in utility, counts in the standard errors.
    """
    paths = summary.paths
    equivalent, slope = _equivalents(summary, utility)
    variance, paired_variance = _variances(summary, slope)

    missed = (np.array([one.utility for one in unseen]) / slope) ** 2
    blind = missed > np.maximum(_BLIND**2 * variance, (negligible / paths) ** 2)
    variance = variance.clip(min=0) + missed
    paired_variance[1:] += missed[1:] + missed[0]

    centre = np.array([one.wealth for one in summary.centres])
    wealth_squares = summary.sums["w_squared"] - summary.sums["w"] ** 2 / paths
    columns = {
        "certainty_equivalent": equivalent,
        "ce_se": np.sqrt(variance),
        "difference_se": np.sqrt(paired_variance),
        "mean_wealth": centre + summary.sums["w"] / paths,
        "sd_wealth": np.sqrt(np.maximum(wealth_squares, 0) / (paths - 1)),
        "wealth_q05": np.array([_quantile(bins, paths) for bins in summary.bins]),
        **dict(zip(TOTALS, summary.totals.T / paths, strict=True)),
        **summary.risk_columns(),
    }

    rounding = 1e-12 * np.abs(centre)
    few_carry = _few_paths_carry(summary, slope * (negligible + rounding))
    doubts = []
    for policy, one in enumerate(unseen):
        if blind[policy]:
            doubts.append(_TOO_RARE.format(one.place))
        else:
            doubts.append(FEW_CARRY if few_carry[policy] else "")
    return Estimates(columns, doubts, paths, summary.replicates - 1)


def _equivalents(summary: Summary, utility: Utility) -> tuple[Floats, Floats]:
    """The certainty equivalents, and the slope of scaled utility at each."""
    equivalents = []
    slopes = []
    for centres, mean in zip(summary.centres, summary.sums["d"] / summary.replicates, strict=True):
        [equivalent] = utility.equivalent(np.array([centres.utility + mean]), centres.reference)
        equivalents.append(equivalent)
        slopes.append(utility.scaled_marginal(equivalent, centres.reference))
    return np.array(equivalents), np.array(slopes)


def _variances(summary: Summary, slope: Floats) -> tuple[Floats, Floats]:
    """Of each certainty equivalent, and of its difference from the first."""
    n = summary.replicates
    mean = summary.sums["d"] / n
    variance = (summary.sums["d_squared"] - n * mean * mean) / (n - 1) / n / slope**2
    covariance = (summary.sums["d_times_d0"] - n * mean * mean[0]) / (n - 1) / n / (slope * slope[0])
    paired = variance + variance[0] - 2 * covariance
    paired[paired < 1e-14 * variance] = 0  # all that is left of two equal policies is rounding
    return variance, paired


def _few_paths_carry(summary: Summary, negligible: Floats) -> Bools:
    """`negligible` is in utility."""
    fourth_powers = summary.sums["path_d_fourth"]
    carriers = np.nan_to_num(summary.sums["path_d_squared"] ** 2 / fourth_powers, posinf=summary.paths)
    needed = np.clip(math.sqrt(summary.paths) / 2, _FEWEST_CARRIERS, ENOUGH_CARRIERS)
    all_alike = fourth_powers**0.25 <= negligible
    return (carriers < needed) & ~all_alike


def _quantile(bins: Floats, paths: int) -> float:
    """The mean of the bin that holds the quantile, which is exact where wealth has an atom."""
    count, total = bins.T
    k = int(np.searchsorted(count.cumsum(), math.ceil(_QUANTILE * paths)))
    if not 0 < k < len(bins):  # outside the window
        return math.nan
    return float(total[k] / count[k])

"""How many drivers respond, estimated from how the sizes of claims differ between levels.

Responding drivers report no loss below their barrier, and barriers differ between levels. So the more drivers respond,
the scarcer small claims are in the levels with high barriers. Take the policies with exactly one claim, whose amount
is that claim's size. Given its size y, such a claim lies in level c with the chance

    a_c W_c(y) / (sum over the levels d of a_d W_d(y)).

W_c(y) is the chance that a loss of that size in level c is reported, and is the year's only report. The a_c are free,
so the number of claims in a level plays no part. The law of sizes cancels, with any heaps at round amounts. This
assumes that true sizes do not depend on the level.

W_c depends on the share that responds. The estimate is the share with the highest likelihood, and its interval holds
the shares that a likelihood-ratio test does not reject.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats
from bmsim.errors import DataWarning, InputError, LimitError, warn_caller
from bmsim.model.states import StateTable
from bmsim.portfolios.book import PolicyRecords
from bmsim.portfolios.calibration import Calibration, SeatedBook
from bmsim.portfolios.levels import grouping
from bmsim.portfolios.reported_share import moments_of
from bmsim.portfolios.seating import Driver
from bmsim.progress import track

# The book is calibrated at these shares, and W_c is a straight line between them, which is off by about 1e-3.
# They crowd near 1, where W_c bends most. At 1 itself most books cannot be calibrated.
_SHARES = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.87, 0.92, 0.96, 0.98)
_DROP_AT_THE_ENDS = 1.9207  # of the log likelihood, for a 95% interval: half that quantile of chi-square
_HOPELESS_DROP = 8.0  # four standard errors past the best share. Higher shares are then not tried
_PRECISION = 1e-4  # of the estimate and of its ends, far below the width of any book's interval
_MOST_BANDS = 1000  # of sizes, each with as many claims. W_c changes by about a thousandth within one
_KIND_WINDOW = 1.05  # a claim's kind is guessed from the losses within this factor of its size
_MOST_SCALINGS = 500  # of the a_c. They take about 10, unless the levels have hardly any sizes in common
_SETTLED = 1e-8  # the gain in log likelihood at which that ends


class RespondingEstimate(NamedTuple):
    share: float
    low: float
    high: float
    claims: float  # that it rests on
    nearest: SeatedBook  # calibrated at a share near the estimate


class SingleClaims(NamedTuple):
    """The claims of the policies that had exactly one, in bands of sizes."""

    sizes: Floats  # the largest of each band
    counts: Floats  # by (level, band)


def estimate_responding(calibration: Calibration, records: PolicyRecords) -> RespondingEstimate:
    """The share of responding drivers that best explains these policies, with a 95% interval."""
    from scipy import optimize  # slow to import

    claims = _single_claims(records, len(set(calibration.reported.states.levels)))
    books = [calibration.roughly(0.0)]
    chances = [_chances_of_a_single_claim(books[0], claims.sizes)]
    counts = _without_impossible(claims.counts, chances[0])
    at_shares = [_log_likelihood(counts, chances[0])]

    for share in track(_SHARES[1:], "Trying shares of responding drivers"):
        try:
            books.append(calibration.roughly(share, start=books[-1]))
        except LimitError:  # so many small losses that drivers give up their bonus: higher shares are no better
            if len(books) == 1:
                raise
            break
        chances.append(_chances_of_a_single_claim(books[-1], claims.sizes))
        at_shares.append(_log_likelihood(counts, chances[-1]))
        if at_shares[-1] < max(at_shares) - _HOPELESS_DROP:
            break
    shares = _SHARES[: len(books)]

    def log_likelihood(share: float) -> float:
        place = float(np.interp(share, shares, range(len(shares))))
        below = min(int(place), len(shares) - 2)
        past = place - below
        return _log_likelihood(counts, (1 - past) * chances[below] + past * chances[below + 1])

    nearest = int(np.argmax(at_shares))
    neighbours = (shares[max(nearest - 1, 0)], shares[min(nearest + 1, len(shares) - 1)])
    search = optimize.minimize_scalar(lambda x: -log_likelihood(x), bounds=neighbours, options={"xatol": _PRECISION})
    best = max(shares[nearest], float(search.x), key=log_likelihood)  # the search never tries an end, such as 0

    lowest_accepted = log_likelihood(best) - _DROP_AT_THE_ENDS
    accepted = [best, *(share for share, value in zip(shares, at_shares, strict=True) if value > lowest_accepted)]

    def end(inside: float, outside: float) -> float:
        return optimize.brentq(lambda x: log_likelihood(x) - lowest_accepted, inside, outside, xtol=_PRECISION)

    low = 0.0 if min(accepted) == 0 else end(min(accepted), 0.0)
    high = 1.0 if max(accepted) == shares[-1] else end(max(accepted), shares[-1])
    return RespondingEstimate(best, low, high, float(counts.sum()), books[nearest])


def _single_claims(records: PolicyRecords, level_count: int) -> SingleClaims:
    assert records.count is not None
    assert records.amount is not None
    single = (records.count == 1) & (records.amount > 0) & (records.weight > 0)
    if not single.any():
        raise InputError(
            "--estimate-responding goes by the policies with exactly one claim and an amount above 0, and this book "
            "has none. It needs a row for each policy."
        )
    amounts = records.amount[single]
    ranks = np.linspace(0, 1, _MOST_BANDS + 1)[1:]
    sizes = np.unique(np.quantile(amounts, ranks, method="inverted_cdf"))
    counts = np.zeros((level_count, sizes.size))
    np.add.at(counts, (records.level[single], np.searchsorted(sizes, amounts)), records.weight[single])
    return SingleClaims(sizes, counts)


def _without_impossible(counts: Floats, chances: Floats) -> Floats:
    """Claims that not even a driver who reports everything would make say nothing of how many respond."""
    impossible = counts[chances <= 0].sum()
    if impossible == counts.sum():
        raise InputError("no single claim of the book is above its deductible. Amounts must be whole losses.")
    if impossible:
        warn_caller(
            f"the estimate of responding leaves out {impossible:,.0f} claims that are not above their level's "
            "deductible. Amounts must be whole losses: if they are payments, add the deductible back.",
            DataWarning,
        )
    return np.where(chances > 0, counts, 0.0)


def _log_likelihood(counts: Floats, chances: Floats) -> float:
    """At the best a_c. Each is scaled in turn, until its level is expected to have the claims that it has."""
    levels = counts.any(axis=1)
    bands = counts.any(axis=0)
    counts = counts[levels][:, bands]
    chances = chances[levels][:, bands]
    by_level = counts.sum(axis=1)
    by_band = counts.sum(axis=0)
    from_chances = float(counts[counts > 0] @ np.log(chances[counts > 0]))

    level_factors = by_level
    value = -math.inf
    for _ in range(_MOST_SCALINGS):
        of_all_levels = level_factors @ chances
        last_value = value
        value = from_chances + by_level @ np.log(level_factors) - by_band @ np.log(of_all_levels)
        if value - last_value < _SETTLED:
            break
        level_factors = by_level / (chances @ (by_band / of_all_levels))
    return float(value)


def _chances_of_a_single_claim(seated: SeatedBook, sizes: Floats) -> Floats:
    """W_c(y), by (level, size), up to a factor for each level."""
    states = seated.scenario.states
    level_of_class = grouping(states, "level")[1]
    first_state = states.first_of_class[:-1]
    # By (kind, level, size): the losses that become single claims from that size on. The last column is for never.
    starting = np.zeros((len(states.kinds), level_of_class.max() + 1, sizes.size + 1))

    for driver, seats in zip(seated.drivers, seated.seating.seats, strict=True):
        moments = moments_of(driver.timetable)
        losses_a_year = seats * driver.rate * states.rules.risk[first_state]
        alone = _chance_of_no_other_report(states, driver)
        for kind, of_kind in enumerate(starting):
            losses = losses_a_year[:, None] * moments.years * (alone[..., kind] @ moments.from_clocks).clip(min=0)
            barriers = moments.barriers(driver.timetable.barriers[first_state, :, kind], states.kinds[kind].law.unit)
            first_size_above = np.searchsorted(sizes, barriers, "right")
            cell = level_of_class[:, None] * (sizes.size + 1) + first_size_above
            of_kind += np.bincount(cell.ravel(), losses.ravel(), of_kind.size).reshape(of_kind.shape)

    # Each level is scaled to its own losses, so that the tables of neighbouring shares can be blended.
    in_all = np.einsum("k,kls->l", states.shares, starting)
    by_kind = np.cumsum(starting, axis=2)[..., :-1] / np.where(in_all > 0, in_all, 1)[:, None]
    return np.einsum("ks,kls->ls", _kinds_at(states, sizes), by_kind)


def _chance_of_no_other_report(states: StateTable, driver: Driver) -> Floats:
    """By (class, clock, kind): that nothing is reported before that clock, nor after a report of that kind then."""
    timetable = driver.timetable
    report_rate = driver.rate * states.rules.risk[:, None] * (states.survival(timetable.barriers) @ states.shares)
    in_each_stretch = (report_rate[:, :-1] + report_rate[:, 1:]) / 2 * np.diff(timetable.clocks)
    reports_before = np.pad(np.cumsum(in_each_stretch, axis=1), [(0, 0), (1, 0)])  # by (state, clock)
    reports_after = reports_before[:, -1:] - reports_before

    first_state = states.first_of_class[:-1]
    after_the_report = reports_after[states.rules.reports.target[first_state]]  # by (class, kind, clock)
    return np.exp(-reports_before[first_state, :, None] - after_the_report.transpose(0, 2, 1))


def _kinds_at(states: StateTable, sizes: Floats) -> Floats:
    """By (kind, size): the chance that a loss of that size is of that kind. The book's file does not say."""
    near = np.array(
        [kind.law.survival(sizes / _KIND_WINDOW) - kind.law.survival(sizes * _KIND_WINDOW) for kind in states.kinds]
    )
    losses = states.shares[:, None] * (near + 1e-300)  # at a size that no law has, the kinds keep their shares
    return losses / losses.sum(axis=0)

"""The true losses behind what a book reports. For each kind of claim, and each size y above the deductible,

    true rate * true density(y) * W(y) = reported rate * reported density(y),

where W(y) is the share of the book's losses of that size that gets reported. W depends on the barriers and on who
sits where, and so on the true losses, but only weakly. So a few *rounds* settle it: solve the drivers for the losses
as they are known so far, seat them in the book, find W, and divide by it.

Walhin and Paris (2000, ASTIN Bulletin) first recovered true losses under bonus hunger, by maximum likelihood for an
assumed law. Reweighting needs no such law.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bmsim.arrays import Floats
from bmsim.digits import significant
from bmsim.errors import InputError, LimitError
from bmsim.model.policy import Policy
from bmsim.model.scenario import Scenario
from bmsim.portfolios.book import Book, Seating
from bmsim.portfolios.cohorts import Guesses
from bmsim.portfolios.levels import grouping, summed
from bmsim.portfolios.population import RARE
from bmsim.portfolios.quadrature import ROUGH, Quadrature
from bmsim.portfolios.refinement import refine
from bmsim.portfolios.reported_share import ReportedShare, reported_share
from bmsim.portfolios.reweighting import AllLosses, all_losses, chance_by_tread
from bmsim.portfolios.rounds import BookReporting, Rounds
from bmsim.portfolios.seating import Driver, SolvedDrivers, seat
from bmsim.progress import track
from bmsim.simulation.workers import Workers

# The rounds end when the number of losses above any size moves by less than this share.
_SETTLED = 2e-5
_ROUGHLY_SETTLED = 1e-2  # the barriers are then right to a few thousandths, which is enough to start from
# Each round chooses the law's knots anew, which alone can move the losses by this much where most are kept.
# So after the usual number of rounds, that has to do.
_NOISE = 2e-4
_USUAL_ROUNDS = 3
_MOST_ROUNDS = 30  # half of the drivers responding takes about 3, and 99% about 8
# A level's reports and costs are held to this times the tolerance of a steady state's shares, which makes 5e-4 of
# themselves. No book's own are known as well, and where most losses are kept, each further digit takes minutes.
_LOOSER_THAN_SHARES = 50
_NO_BARRIER = 1e4  # mean losses. A higher barrier stands for never reporting
_TOO_MANY_CLAIMS = 1e-4  # a share of the claims. Fewer below every barrier are only the thin end of a fitted law


class ByLevel(NamedTuple):
    """Sums over the policies of each level, for a policy of the whole book and a year."""

    share: Floats
    losses: Floats
    reports: Floats
    paid: Floats
    premium: Floats


@dataclass(frozen=True, eq=False)
class SeatedBook:
    """A book whose drivers have the losses of `scenario`."""

    scenario: Scenario
    drivers: list[Driver]
    seating: Seating

    @cached_property
    def reported_shares(self) -> list[ReportedShare]:
        """W, by kind."""
        states = self.scenario.states
        return [reported_share(states, self.drivers, self.seating.seats, kind) for kind in range(len(states.kinds))]

    @cached_property
    def by_level(self) -> ByLevel:
        seats = self.seating.seats
        by_class = [seats.sum(axis=0)]
        for name in ByLevel._fields[1:]:
            of_each_driver = np.array([getattr(driver.year, name) for driver in self.drivers])
            by_class.append((seats * of_each_driver).sum(axis=0))
        level_of_class = grouping(self.scenario.states, "level")[1]
        return ByLevel(*summed(np.array(by_class), level_of_class))

    @cached_property
    def mean_risk(self) -> float:
        """By how much the `risk` of its classes raises the book's losses."""
        states = self.scenario.states
        if not states.rates_vary:
            return 1.0
        losses_by_class = np.array([driver.rate for driver in self.drivers]) @ self.seating.seats
        return float(np.average(states.rules.risk[states.first_of_class[:-1]], weights=losses_by_class))


class Calibration:
    """Of one book to the claims of the scenario `reported`, for any share of responding drivers."""

    def __init__(self, reported: Scenario, policy: Policy | str, book: Book | None, workers: Workers) -> None:
        self.reported = reported
        self.policy = policy
        self.book = book
        self._workers = workers
        self._guesses = Guesses()

    def roughly(self, responding: float, start: SeatedBook | None = None) -> SeatedBook:
        """The calibrated book, to about two digits. A `start` at a similar share saves rounds."""
        guess = _with_responding(self.reported, responding)
        if start and responding_in(start.scenario):
            guess = self._true_scenario(_extrapolated(start, responding), responding)
        return self._settle(self._seated(guess, self._solved(guess).at(ROUGH)), ROUGH, _ROUGHLY_SETTLED)[0]

    def exactly(self, rough: SeatedBook) -> tuple[SeatedBook, float]:
        """The calibrated book, and the relative error of its rates."""
        seated, quadrature, error = self._refined(rough.scenario)
        exact, last_change = self._settle(seated, quadrature, _SETTLED)
        return exact, _LOOSER_THAN_SHARES * error + last_change + self._largest_miss(exact)

    def _refined(self, true: Scenario) -> tuple[SeatedBook, Quadrature, float]:
        """The book at a quadrature that is fine enough, that quadrature, and its error."""
        solved = self._solved(true)

        def by_level(quadrature: Quadrature) -> ByLevel:
            return self._seated(true, solved.at(quadrature)).by_level

        quadrature, error = refine(solved.mix, by_level, _change_by_level, Quadrature())
        # Half of the quadrature's nodes are as good as exact. The other half only measured their error.
        enough = quadrature.checked_against
        return self._seated(true, solved.at(enough)), enough, error

    def _settle(self, seated: SeatedBook, quadrature: Quadrature, allowed: float) -> tuple[SeatedBook, float]:
        """Go on from this book until its losses are those that its own W calls for. Also return their last change."""
        responding = responding_in(seated.scenario)
        rounds = Rounds(self.reported.claims.by_kind)
        for done in track(range(_MOST_ROUNDS), "Calibrating"):
            found = self._reporting(seated)
            true = self._true_scenario(found, responding)
            change = _change_of_losses(seated, true)
            if change <= allowed or (done >= _USUAL_ROUNDS and change <= _NOISE):
                return seated, change
            to_try = rounds.after(found)
            if to_try is not found:
                true = self._true_scenario(to_try, responding)
            seated = self._seated(true, self._solved(true).at(quadrature))
        raise LimitError(
            f"the calibration does not settle: after {_MOST_ROUNDS} rounds the true claim rate is "
            f"{true.claims.rate:.3g}, and still moves by {change:.1g} of itself. Nearly all small losses would have to "
            "be kept. Give a lower portfolio.responding."
        )

    def _solved(self, true: Scenario) -> SolvedDrivers:
        return SolvedDrivers(true, self.policy, self._workers, self._guesses)

    def _seated(self, true: Scenario, drivers: list[Driver]) -> SeatedBook:
        return SeatedBook(true, drivers, seat(drivers, self.book))

    def _reporting(self, seated: SeatedBook) -> BookReporting:
        if not seated.mean_risk:
            raise InputError("every class that the book holds has a risk of 0, so no claim rate gives it any claims.")
        if all(driver.responds for driver in seated.drivers):
            self._refuse_claims_below_every_barrier(seated)
        return BookReporting(seated.reported_shares, seated.mean_risk)

    def _true_scenario(self, reporting: BookReporting, responding: float) -> Scenario:
        """The scenario whose losses give the reported claims, in a book that reports like this."""
        kinds = self.reported.claims.by_kind
        losses = [all_losses(kind.law, share) for kind, share in zip(kinds, reporting.shares, strict=True)]
        return _with_responding(_with_losses(self.reported, losses, reporting.mean_risk), responding)

    def _refuse_claims_below_every_barrier(self, seated: SeatedBook) -> None:
        """Where everyone responds, such a claim could only be a year's second. Its W is next to 0."""
        claims = 0.0
        too_small = 0.0
        barriers = []
        for kind, share in zip(self.reported.claims.by_kind, seated.reported_shares, strict=True):
            by_tread = kind.share * chance_by_tread(kind.law, share.edges) * share.covered
            below = by_tread[:-1][share.edges <= share.lowest_first_barrier].sum()
            claims += by_tread.sum()
            too_small += below
            if below:
                barriers.append(share.lowest_first_barrier)
        if too_small <= _TOO_MANY_CLAIMS * claims:
            return

        how_many = f"{100 * too_small / claims:.3g}% of the reported claims"
        records = self.book.records if self.book else None
        if records and records.count is not None:
            counted = np.nansum(records.weight * records.count)
            how_many += f" (about {too_small / claims * counted:,.0f} of the book's {counted:,.0f})"
        lowest = min(barriers)
        size = f"of under {significant(lowest, 3)}" if lowest < _NO_BARRIER * self.reported.claims.unit else "at all"
        raise InputError(
            f"{how_many} lie below every barrier: no responding driver reports a year's first loss {size}. "
            "With portfolio.responding at 1, nobody would have reported them. Give a share below 1, as with "
            "--set portfolio.responding=0.5, or find it with --estimate-responding."
        )

    def _largest_miss(self, seated: SeatedBook) -> float:
        """By what share the claims above any size, or their cost, differ from those that the book is to report."""
        rate_factor = seated.mean_risk * seated.scenario.claims.rate / self.reported.claims.rate
        kinds = zip(self.reported.claims.by_kind, seated.scenario.claims.by_kind, seated.reported_shares, strict=True)
        misses = [0.0]
        for reported, true, share in kinds:
            wanted = reported.share * chance_by_tread(reported.law, share.edges) * share.covered
            made = rate_factor * true.share * chance_by_tread(true.law, share.edges) * share.covered * share.treads
            wanted_above = np.cumsum(wanted[::-1])
            made_above = np.cumsum(made[::-1])
            enough = wanted_above > RARE
            misses.append(np.abs(made_above[enough] / wanted_above[enough] - 1).max(initial=0))
        return float(max(misses))


def responding_in(scenario: Scenario) -> float:
    return scenario.portfolio.responding if scenario.portfolio else 1.0


def _extrapolated(seated: SeatedBook, responding: float) -> BookReporting:
    """A guess at W for another share of responding: each responding driver keeps as many losses as before."""
    known = responding_in(seated.scenario)
    shares = []
    for share in seated.reported_shares:
        kept_by_a_responder = ((1 - share.treads) / known).clip(max=1)
        shares.append(share._replace(treads=1 - responding * kept_by_a_responder))
    return BookReporting(shares, seated.mean_risk)


def _with_responding(scenario: Scenario, responding: float) -> Scenario:
    if responding == responding_in(scenario):
        return scenario
    return scenario.replace({"portfolio.responding": responding})


def _with_losses(reported: Scenario, losses: list[AllLosses], mean_risk: float) -> Scenario:
    """The scenario with these losses for its claims, by kind."""
    kinds = reported.claims.by_kind
    unchanged = [found.law is kind.law for kind, found in zip(kinds, losses, strict=True)]
    if all(unchanged) and mean_risk == 1:
        return reported

    counts = np.array([kind.share * found.a_claim for kind, found in zip(kinds, losses, strict=True)])
    rate_factor = float(counts.sum()) / mean_risk
    changes: dict[str, Any] = {"claims.rate": rate_factor * reported.claims.rate}
    if reported.claims.kinds:
        written = [kind.to_data() for kind in reported.claims.kinds]
        for kind, count, found, same_law in zip(written, counts, losses, unchanged, strict=True):
            kind["share"] = float(count / counts.sum())
            if not same_law:
                kind["size"] = found.law
        changes["claims.kinds"] = written
    else:
        changes["claims.size"] = losses[0].law

    # A group's premium goes by its rate over `claims.rate`. Both grow alike, so the premiums stay.
    if reported.portfolio and reported.portfolio.groups:
        groups = reported.portfolio.groups
        changes["portfolio.groups"] = [{"rate": rate_factor * group.rate, "weight": group.weight} for group in groups]
    return reported.replace(changes)


def _change_of_losses(seated: SeatedBook, new: Scenario) -> float:
    """The largest relative change in the number of losses of a kind above any size."""
    old = seated.scenario
    changes = [0.0]
    for before, after, share in zip(old.claims.by_kind, new.claims.by_kind, seated.reported_shares, strict=True):
        sizes = np.append(0.0, share.edges)
        above_before = old.claims.rate * before.share * before.law.survival(sizes)
        above_after = new.claims.rate * after.share * after.law.survival(sizes)
        enough = above_after > RARE * new.claims.rate
        changes.append(np.abs(above_before[enough] / above_after[enough] - 1).max(initial=0))
    return float(max(changes))


def _change_by_level(fine: ByLevel, coarse: ByLevel) -> float:
    """The largest change of a share, or relative change of a level's reports or claims paid, in `refine`'s units."""
    held = (fine.share > RARE) & (coarse.share > RARE)
    changes = [np.abs(fine.share - coarse.share).max()]
    for name in ("reports", "paid"):
        now = getattr(fine, name)[held] / fine.share[held]
        before = getattr(coarse, name)[held] / coarse.share[held]
        scale = np.maximum(now, now.max() / 100)  # a level that reports next to nothing is held to less
        if now.max() > 0:
            changes.append((np.abs(now - before) / scale).max())
    return float(max(changes)) / _LOOSER_THAN_SHARES

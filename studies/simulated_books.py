"""Does `calibrate --estimate-responding` find a known share of responding drivers, and does its interval cover it?

    python -m studies.simulated_books [BOOKS]

Books are simulated here in plain code, loss by loss. Of bmsim they use only the barriers of `solve`. Each is then
treated as an insurer would treat it: the claims that it reports are fitted, and the share is estimated from them.
"""

import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import RegularGridInterpolator

import bmsim
from bmsim.evaluation.books import read_book
from bmsim.portfolios.calibration import Calibration
from bmsim.portfolios.responding import estimate_responding
from bmsim.simulation.workers import Workers
from studies.common import ROOT, save_table

SHARES = (0.0, 0.3, 0.7)
POLICIES = 100_000
BOOKS = 100  # for each share
POOL = 1_000_000  # drivers in the steady state. Each book draws its policies from them, and simulates a year anew
MEANLOG, SDLOG = 5.8, 1.4  # of all losses: a mean of 880
TRUTH = {"claims.rate": 0.19, "claims.size": {"law": "lognormal", "meanlog": MEANLOG, "sdlog": SDLOG}}
FACTORS = np.linspace(0.03, 3.6, 18) ** 2  # mixing factors at which barriers are solved. Others lie between
CLOCKS = np.linspace(0, 1 - 1e-9, 5)


class Drivers(NamedTuple):
    factor: np.ndarray
    responds: np.ndarray
    class_: np.ndarray

    def take(self, chosen: np.ndarray) -> "Drivers":
        return Drivers(*(column[chosen] for column in self))


class Market:
    """Drivers on a scale with no deductible, whose losses have the rate and the sizes of `TRUTH`."""

    def __init__(self, scenario: bmsim.Scenario) -> None:
        self.scenario = scenario.replace(TRUTH)
        classes = scenario.scale.classes
        names = [class_.name for class_ in classes]
        self.start = names.index(scenario.start.class_)
        self.levels = np.array([class_.level or class_.name for class_ in classes])
        self.most_reports = max(len(class_.next) for class_ in classes) - 1
        reports = np.arange(self.most_reports + 1)
        self.next = np.array([[names.index(c.next[min(k, len(c.next) - 1)]) for k in reports] for c in classes])

        barriers = []  # by (factor, class, reports so far, clock)
        for factor in FACTORS:
            solution = bmsim.solve(self.scenario.replace({"claims.rate": factor * TRUTH["claims.rate"]}))
            barriers.append(solution.barrier(np.array(names)[:, None, None], time=CLOCKS, reported=reports[:, None]))
        axes = (np.sqrt(FACTORS), np.arange(len(names)), reports, CLOCKS)
        self.barrier = RegularGridInterpolator(axes, np.array(barriers), bounds_error=False, fill_value=None)

    def year(self, drivers: Drivers, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The number of claims that each driver reports in a year, and their total."""
        count = np.zeros(drivers.factor.size, int)
        amount = np.zeros(drivers.factor.size)
        clock = np.zeros(drivers.factor.size)
        who = np.arange(drivers.factor.size)
        while who.size:
            clock[who] += random.exponential(size=who.size) / (TRUTH["claims.rate"] * drivers.factor[who])
            who = who[clock[who] < 1]
            size = random.lognormal(MEANLOG, SDLOG, who.size)
            root = np.sqrt(drivers.factor[who].clip(max=FACTORS[-1]))
            barrier = self.barrier((root, drivers.class_[who], count[who].clip(max=self.most_reports), clock[who]))
            reported = ~drivers.responds[who] | (size > barrier)
            count[who] += reported
            amount[who] += np.where(reported, size, 0)
        return count, amount

    def steady_state(self, size: int, responding: float, random: np.random.Generator) -> Drivers:
        """Each driver has been followed from the starting class for as many years as the lapses make likely."""
        shape = self.scenario.portfolio.mixing.shape
        factor = random.gamma(shape, 1 / shape, size)
        drivers = Drivers(factor, random.random(size) < responding, np.full(size, self.start))
        age = random.geometric(self.scenario.lapse, size) - 1
        for year in range(age.max()):
            older = np.flatnonzero(age > year)
            count, _ = self.year(drivers.take(older), random)
            drivers.class_[older] = self.next[drivers.class_[older], count.clip(max=self.most_reports)]
        return drivers

    def book(self, drivers: Drivers, random: np.random.Generator) -> pd.DataFrame:
        """What the insurer sees of these drivers in one year."""
        count, amount = self.year(drivers, random)
        return pd.DataFrame({"level": self.levels[drivers.class_], "claims": count, "amount": amount})


def fitted(scenario: bmsim.Scenario, book: pd.DataFrame) -> bmsim.Scenario:
    """With what the book reports: a lognormal law from its single claims, and a mixing law from its counts."""
    logs = np.log(book.amount[book.claims == 1])
    rate = book.claims.mean()
    return scenario.replace(
        {
            "claims.rate": rate,
            "claims.size": {"law": "lognormal", "meanlog": logs.mean(), "sdlog": logs.std()},
            "portfolio.mixing.shape": rate**2 / (book.claims.var() - rate),
        }
    )


def estimated(scenario: bmsim.Scenario, book: pd.DataFrame) -> dict[str, float]:
    """The estimate of `calibrate`, without the final calibration, which would take as long again."""
    rows = book.value_counts().rename("policies").reset_index()  # equal policies share a row, which is quicker to read
    read = read_book(scenario, book=rows, class_="level", count="claims", amount="amount", weight="policies")
    with Workers(1) as workers:
        estimate = estimate_responding(Calibration(fitted(scenario, book), "optimal", read, workers), read.records)
    return {"responding": estimate.share, "responding_low": estimate.low, "responding_high": estimate.high}


if __name__ == "__main__":
    books = int(sys.argv[1]) if sys.argv[1:] else BOOKS
    belgium = bmsim.load(ROOT / "data" / "reference" / "reported.toml")
    market = Market(belgium)
    random = np.random.default_rng(1)
    pools = {share: market.steady_state(POOL, share, random) for share in SHARES}
    rows = []
    for _ in range(books):
        for share, pool in pools.items():
            book = market.book(pool.take(random.choice(POOL, POLICIES, replace=False)), random)
            rows.append({"true_share": share, **estimated(belgium, book)})
            print(*(f"{value:.4f}" for value in rows[-1].values()), flush=True)
    table = pd.DataFrame(rows)
    save_table(table, "simulated-books", show=False)

    table["covered"] = table.true_share.between(table.responding_low, table.responding_high)
    table["width"] = table.responding_high - table.responding_low
    print(table.groupby("true_share")[["covered", "responding", "width"]].mean().round(4))

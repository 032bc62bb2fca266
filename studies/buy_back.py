"""What the offer to buy claims back is worth on the Belgian scale, and so what the solver loses by ignoring it.

A driver who can count on the offer reports every loss, and chooses at the renewal which of them to repay.
"""

import numpy as np
import pandas as pd
from scipy import stats

import bmsim
from studies.common import save_table

MOST_LOSSES = 7  # in a year
POINTS = 2**13  # of the integral over their sizes


def costs_with_the_offer(scenario: bmsim.Scenario) -> list[dict[str, float]]:
    """By year and class, in money of the day. For linear utility, with no deductible and no lapse."""
    scale = scenario.scale
    counts = range(MOST_LOSSES + 1)
    chances = stats.poisson.pmf(counts, scenario.claims.rate)
    sizes = scenario.claims.size.quantile(stats.qmc.Sobol(MOST_LOSSES, seed=1).random(POINTS).T)
    # Of n losses, what it costs to repay the smallest 0, 1, ..., n.
    repayments = [np.vstack([np.zeros(POINTS), np.sort(sizes[:n], axis=0).cumsum(axis=0)]) for n in counts]

    def at_renewal(moves: tuple[str, ...], n: int) -> float:
        ahead = np.array([costs[0][moves[min(n - repaid, len(moves) - 1)]] for repaid in range(n + 1)])
        return (repayments[n] + ahead[:, None]).min(axis=0).mean()

    def from_this_year(relativity: float, moves: tuple[str, ...]) -> float:
        expected = chances @ [at_renewal(moves, n) for n in counts]
        return scale.base_premium * relativity + expected / (1 + scenario.interest)

    costs = [{c.name: 0.0 for c in scale.classes}]
    for _ in range(int(scenario.horizon)):
        costs.insert(0, {c.name: from_this_year(c.relativity, c.next) for c in scale.classes})
    return costs


def compared(rate: float) -> dict[str, float]:
    """The cost of the contract, and the most that is worth repaying for one claim at the first renewal."""
    scenario = bmsim.load("belgium", {"claims.rate": rate})
    solution = bmsim.solve(scenario)
    costs = costs_with_the_offer(scenario)
    start = scenario.start.class_
    clean, one_claim, *_ = next(c.next for c in scenario.scale.classes if c.name == start)
    return {
        "rate": rate,
        "cost": -solution.certainty_equivalent(),
        "cost_with_offer": costs[0][start],
        "repay_up_to": solution.barrier(time=1, clock=1),
        "repay_up_to_with_offer": costs[1][one_claim] - costs[1][clean],
    }


if __name__ == "__main__":
    save_table(pd.DataFrame(map(compared, (0.07, 0.14, 0.28))), "buy-back")

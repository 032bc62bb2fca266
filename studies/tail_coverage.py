"""How often the 95% intervals of tail risk and ruin hold the truth, on contracts that have closed forms.

In each, the policyholder keeps every loss, so wealth is the surplus of classical risk theory: it starts at 0, rises
at the net income c, and falls by a compound Poisson process S with rate 1.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats

import bmsim

SEEDS = 400
SHARE = 0.05
# The first has the fewest paths that draw no warning. The last has the fewest scramblings that a run can have.
RUNS = (("plain", 2_000), ("plain", 20_000), ("sobol", 20 * 1024))
NET_INCOME = 1.5
YEARS = 4.0
COUNTS = np.arange(1, 80)  # of losses: more have a chance below 1e-70


class Case(NamedTuple):
    scenario: bmsim.Scenario
    ruin_below: float
    truth: dict[str, float]


def surplus(**keys: object) -> bmsim.Scenario:
    usual = {
        "horizon": YEARS,
        "income": NET_INCOME + 1,
        "start": {"class": "only"},
        "claims": {"rate": 1, "size": {"law": "exponential", "mean": 1}},
        "utility": {"kind": "linear"},
        "classes": [{"name": "only", "premium": 1, "on_report": "only"}],
    }
    return bmsim.Scenario(**usual | keys)


def fixed_horizon() -> Case:
    """Given n losses, S is gamma. By the ballot theorem, ruin from 0 has the chance 1 - E[(cT - S)+] / cT."""
    chances = stats.poisson.pmf(COUNTS, YEARS)
    earned = NET_INCOME * YEARS

    def beyond(total: float) -> float:
        return chances @ stats.gamma.sf(total, COUNTS)

    def mean_beyond(total: float) -> float:
        return chances @ (COUNTS * stats.gamma.sf(total, COUNTS + 1))

    worst = optimize.brentq(lambda total: beyond(total) - SHARE, 0, 100)
    left = earned * (1 - beyond(earned)) - (YEARS - mean_beyond(earned))
    truth = {
        "tail_quantile": earned - worst,
        "tail_mean": earned - mean_beyond(worst) / SHARE,
        "ruin": 1 - left / earned,
    }
    return Case(surplus(), 0.0, truth)


def until_a_lapse() -> Case:
    """With lapses at the rate q, let R and -Phi solve r / (1 - r) - c r = q. Ruin below -u has the chance
    (1 - R) exp(-R u), and the density of terminal wealth below 0 is q (1 - R) / (c (Phi + R)) exp(R w)."""
    lapse = 0.2
    q = -math.log1p(-lapse)
    minus_phi, r = sorted(np.roots([NET_INCOME, 1 - NET_INCOME + q, -q]))
    below_zero = q * (1 - r) / (NET_INCOME * (r - minus_phi)) / r
    quantile = math.log(SHARE / below_zero) / r
    truth = {"tail_quantile": quantile, "tail_mean": quantile - 1 / r, "ruin": (1 - r) * math.exp(-2 * r)}
    return Case(surplus(horizon=math.inf, lapse=lapse), -2.0, truth)


def one_size_of_loss() -> Case:
    """Every loss is 1, so wealth has atoms, and the worst share takes a part of one."""
    chances = stats.poisson.pmf(COUNTS, YEARS)
    earned = NET_INCOME * YEARS
    worst = stats.poisson.isf(SHARE, YEARS)
    left = math.exp(-YEARS) * earned + chances @ np.maximum(earned - COUNTS, 0)
    truth = {
        "tail_quantile": earned - worst,
        "tail_mean": earned - worst - chances @ np.maximum(COUNTS - worst, 0) / SHARE,
        "ruin": 1 - left / earned,
    }
    return Case(surplus(claims={"rate": 1, "size": {"law": "empirical", "values": [1]}}), 0.0, truth)


CASES = {"fixed horizon": fixed_horizon, "until a lapse": until_a_lapse, "one size of loss": one_size_of_loss}


def errors(case: Case, sampling: str, paths: int, seeds: int) -> pd.DataFrame:
    """In standard errors: a row a seed, and a column a figure."""
    policy = bmsim.solve(case.scenario, "never")
    options = {"paths": paths, "sampling": sampling, "tail": SHARE, "ruin_below": case.ruin_below, "n_jobs": 1}
    rows = pd.concat(bmsim.compare(case.scenario, policy, seed=seed, **options) for seed in range(seeds))
    rounding = 1e-9  # a quantile within an atom has no error at all
    return pd.DataFrame(
        {name: (rows[name] - true) / (rows[f"{name}_se"] + rounding) for name, true in case.truth.items()}
    )


def main() -> None:
    covered = {
        (name, sampling, paths): (errors(case(), sampling, paths, SEEDS).abs() <= 1.96).mean()
        for name, case in CASES.items()
        for sampling, paths in RUNS
    }
    print(f"Per cent of {SEEDS} seeds in which the truth is within 1.96 standard errors:")
    print((100 * pd.DataFrame(covered).T).round(1).to_string())


if __name__ == "__main__":
    main()

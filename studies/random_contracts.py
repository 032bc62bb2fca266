"""Does `validate` raise false alarms? It is run on random contracts, with a clock or a scale and under every
utility: COUNT plain ones, as many with kinds of claim, and as many with claim rates that change.

python -m studies.random_contracts [COUNT [FAMILY...]]
"""

import math
import sys
from collections.abc import Callable

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bmsim
from studies.common import save_table
from tests.cases import random_scenario


def with_kinds(scenario: bmsim.Scenario, seed: int) -> bmsim.Scenario:
    """Two to four kinds of claim, of 0 to 3 points. Some have their own law or deductible, or must be reported."""
    rng = np.random.default_rng([seed, 1])
    kinds = []
    for number, share in enumerate(rng.dirichlet(np.full(rng.integers(2, 5), 2.0))):
        mean = rng.uniform(0.3, 1.5) * scenario.claims.unit
        laws = [
            {"law": "exponential", "mean": mean},
            {"law": "gamma", "mean": mean, "sd": 0.7 * mean},
            {"law": "lognormal", "mean": mean, "sd": 1.5 * mean},
            {"law": "empirical", "values": mean * np.array([0.3, 0.8, 1.9])},
        ]
        kind = {"name": f"kind {number}", "share": share, "points": int(rng.choice([0, 1, 1, 2, 3]))}
        kind |= {"size": laws[rng.integers(len(laws))]} if rng.random() < 0.6 else {}
        kind |= {"deductible": mean * rng.choice([0, rng.uniform(0, 0.5)])} if rng.random() < 0.4 else {}
        kinds.append(kind | {"must_report": bool(rng.random() < 0.25)})
    return scenario.replace({"claims.kinds": kinds})


def with_changing_rates(scenario: bmsim.Scenario, seed: int) -> bmsim.Scenario:
    """A trend, a risk for each class, or both. Half of the trends fall to 0 and return, and some risks are 0."""
    rng = np.random.default_rng([seed, 2])
    has_trend, has_risks = [(True, False), (False, True), (True, True)][rng.integers(3)]
    changes: dict[str, object] = {}
    if has_trend:
        times = np.sort(rng.uniform(0, 6, rng.integers(4, 7)))
        factors = rng.uniform(0.2, 2, times.size)
        if rng.random() < 0.5:
            factors[1 : rng.integers(2, 4)] = 0  # at one instant, or for a while
        changes["claims.trend"] = np.column_stack([times, factors]).tolist()
    if has_risks:
        table = "scale.classes" if scenario.scale else "classes"
        for name in scenario.states.names:
            changes[f"{table}.{name}.risk"] = 0.0 if rng.random() < 0.1 else rng.uniform(0.3, 1.8)
    return scenario.replace(changes)


def contract(seed: int, kinds: bool = False) -> bmsim.Scenario:
    """Those of the tests. Some get a lapse, some no end, and some a utility under which wealth matters."""
    scenario = with_kinds(random_scenario(seed), seed) if kinds else random_scenario(seed)
    if seed % 7 == 1:
        return scenario.replace({"lapse": 0.15})
    if seed % 7 == 3:
        return scenario.replace({"horizon": math.inf, "lapse": 0.3, "utility.kind": "linear"})
    if seed % 14 == 6:
        return scenario.replace(
            {"utility": {"kind": "power", "risk_aversion": 2, "linear_below": 2}, "start.wealth": 6}
        )
    return scenario


FAMILIES: dict[str, Callable[[int], bmsim.Scenario]] = {
    "plain": contract,
    "kinds": lambda seed: contract(seed, kinds=True),
    "rates": lambda seed: with_changing_rates(contract(seed, kinds=seed % 4 == 0), seed),
}


def outcome(seed: int, family: str) -> dict[str, object]:
    table = bmsim.validate(FAMILIES[family](seed), paths=1000, seed=seed, n_jobs=1)
    ran = table[table.passed.notna()]
    return {
        "seed": seed,
        "family": family,
        "checks": len(ran),
        "not_run": len(table) - len(ran),
        "failed": "; ".join(ran.check[~ran.passed.astype(bool)]),
        "widest_simulation": ran.tolerance[ran.check.str.startswith("simulation")].max(),
    }


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 200)
    families = sys.argv[2:] or FAMILIES
    table = pd.DataFrame(Parallel(-1)(delayed(outcome)(seed, family) for family in families for seed in seeds))
    save_table(table, "random-contracts", show=False)
    print(table[table.failed != ""].to_string(index=False))
    print(f"{(table.failed == '').sum()} of {len(table)} passed, in {table.checks.sum()} checks.")
    print(f"{table.not_run.sum()} could not run.")
    print(f"Median of the widest tolerance: {table.widest_simulation.median():.1g}.")

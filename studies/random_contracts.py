"""Does `validate` raise false alarms? It is run on random contracts, of both kinds and under every utility.

python -m studies.random_contracts [COUNT]
"""

import math
import sys

import pandas as pd
from joblib import Parallel, delayed

import bmsim
from studies.common import save_table
from tests.cases import random_scenario


def contract(seed: int) -> bmsim.Scenario:
    """Those of the tests. Some get a lapse, some no end, and some a utility under which wealth matters."""
    scenario = random_scenario(seed)
    if seed % 7 == 1:
        return scenario.replace({"lapse": 0.15})
    if seed % 7 == 3:
        return scenario.replace({"horizon": math.inf, "lapse": 0.3, "utility.kind": "linear"})
    if seed % 14 == 6:
        return scenario.replace(
            {"utility": {"kind": "power", "risk_aversion": 2, "linear_below": 2}, "start.wealth": 6}
        )
    return scenario


def outcome(seed: int) -> dict[str, object]:
    table = bmsim.validate(contract(seed), seed=seed)
    ran = table[table.passed.notna()]
    return {
        "seed": seed,
        "checks": len(ran),
        "not_run": len(table) - len(ran),
        "failed": "; ".join(ran.check[~ran.passed.astype(bool)]),
        "widest_simulation": ran.tolerance[ran.check.str.startswith("simulation")].max(),
    }


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 200)
    table = pd.DataFrame(Parallel(-1)(delayed(outcome)(seed) for seed in seeds))
    save_table(table, "random-contracts", show=False)
    print(table[table.failed != ""].to_string(index=False))
    print(f"{(table.failed == '').sum()} of {len(table)} passed, in {table.checks.sum()} checks.")
    print(
        f"{table.not_run.sum()} could not run. Median of the widest tolerance: {table.widest_simulation.median():.1g}."
    )

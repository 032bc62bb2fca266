"""Is the stated error of an endless contract true? Each of COUNT random ones is compared with a long finite horizon.

They are chosen to be hard. Interest is from 1e-5 to 0.1. Most have exponential utility, with a risk aversion near
the *edge*: that from which the contract would be worth minus infinity without interest. There the far end counts
most. Some have a clock, a trend, a power utility, or no lapses.

python -m studies.stated_errors [COUNT]
"""

import math
import sys
import warnings

import numpy as np
import pandas as pd

import bmsim
from studies.common import save_table

STATES = ["class=*", "class=*,time=3.3"]
COLUMNS = ["certainty_equivalent", "barrier"]
LAWS = [
    {"law": "exponential", "mean": 1.0},
    {"law": "gamma", "mean": 1.0, "sd": 0.6},
    {"law": "lognormal", "mean": 1.0, "sd": 2.0},
]
SHARPER = 5  # the finite horizon must be so many times as exact as the stated error that it checks
PAST_EVERY_CUT = 2000
LONGEST_HORIZON = 32_000


def random_contract(rng: np.random.Generator, with_clock: bool) -> bmsim.Scenario:
    """Two to four classes. A claim-free stay leads one class down, and a report one or more up."""
    count = int(rng.integers(2, 5))
    premiums = np.sort(rng.uniform(0.2, 1.0, count))
    up = int(rng.integers(1, count))
    deductible = float(rng.choice([0, 0.2]))
    keys = {
        "horizon": math.inf,
        "lapse": rng.uniform(0.3, 0.6) if with_clock else rng.uniform(0.05, 0.6),
        "start": {"class": "0"},
        "claims": {"rate": rng.uniform(0.1, 0.6), "size": LAWS[rng.integers(len(LAWS))]},
        "utility": {"kind": "linear"},
    }
    if not with_clock:
        scale = bmsim.Scale.from_rules(premiums.tolist(), base_premium=1, up=up)
        return bmsim.Scenario(**keys, scale=scale).replace({"scale.deductible": deductible})
    classes = [
        {"name": str(k), "premium": premium, "deductible": deductible, "on_report": str(min(k + up, count - 1))}
        for k, premium in enumerate(premiums)
    ]
    for k in range(1, count):
        classes[k]["claim_free"] = {"after": float(rng.choice([0.5, 1])), "to": str(k - 1)}
    return bmsim.Scenario(**keys, classes=classes)


def averse(scenario: bmsim.Scenario, aversion: float) -> bmsim.Scenario:
    return scenario.replace({"utility": {"kind": "exponential", "risk_aversion": aversion}})


def edge(scenario: bmsim.Scenario, policy: str) -> float:
    """By bisection, to 0.1%. The scenario has no interest."""
    finite = 0.02
    infinite = 8.0
    while infinite > 1.001 * finite:
        middle = math.sqrt(finite * infinite)
        try:
            value = bmsim.solve(averse(scenario, middle), policy, tolerance=1e-2).certainty_equivalent()
        except bmsim.LimitError:
            value = -math.inf
        if math.isfinite(value):
            finite = middle
        else:
            infinite = middle
    return finite


def case(seed: int) -> tuple[bmsim.Scenario, str, float]:
    """A scenario, a policy, and the risk aversion as a share of the edge."""
    rng = np.random.default_rng(seed)
    scenario = random_contract(rng, with_clock=seed % 5 == 1)
    policy = str(rng.choice(["optimal", "optimal", "always", "constant:0.4"]))
    if seed % 20 == 7:
        utility = {"kind": "power", "risk_aversion": rng.uniform(1, 3), "linear_below": 2.0}
        scenario = scenario.replace({"utility": utility, "start.wealth": 6, "lapse": rng.uniform(0.4, 0.6)})
        share = math.nan
    elif seed % 10 == 9:  # without lapses there is no edge, and only interest ends the contract
        scenario = scenario.replace({"lapse": 0, "interest": 10 ** rng.uniform(-2.7, -1)})
        return averse(scenario, rng.uniform(0.1, 3)), policy, math.nan
    else:
        # Interest keeps a value finite past the edge too, so some lie there.
        share = rng.uniform(1, 1.1) if seed % 8 == 2 else 1 - 10 ** rng.uniform(-2.3, -0.3)
        scenario = averse(scenario, share * edge(scenario, policy))
    if seed % 10 == 4:
        scenario = scenario.replace({"claims.trend": [[0, rng.uniform(0, 3)], [rng.uniform(1, 12), 1]]})
    return scenario.replace({"interest": 10 ** rng.uniform(-5, -1)}), policy, share


def at_long_horizon(scenario: bmsim.Scenario, policy: str, error: float, horizon: int) -> tuple[np.ndarray, float, int]:
    """The values, how far they may be off, and the horizon. That doubles until it changes them less than `error`."""
    before = math.inf
    while True:
        finite = scenario.model_copy(update={"horizon": float(horizon)})  # unchecked, so it may pass 1,000 years
        table = bmsim.solve(finite, policy, tolerance=error / scenario.claims.unit).table(STATES)
        values = table[COLUMNS].to_numpy()
        change = np.abs(values - before).max()
        if change <= error or 2 * horizon > LONGEST_HORIZON:
            return values, max(change, table.error.max()), horizon
        before = values
        horizon *= 2


def outcome(seed: int) -> dict[str, object]:
    with warnings.catch_warnings(action="ignore", category=bmsim.AccuracyWarning):
        scenario, policy, share = case(seed)
        solution = bmsim.solve(scenario, policy)
        table = solution.table(STATES)
        row = {
            "seed": seed,
            "contract": "scale" if scenario.scale else "clock",
            "method": solution.method,
            "policy": policy,
            "interest": scenario.interest,
            "lapse": scenario.lapse,
            "share_of_edge": share,
            "warned": not solution.converged,
            "stated_error": table.error.max(),
        }
        if np.isinf(table.error).all():  # the solver says that it does not know
            return row
        # A large error could be met by a short horizon, long before the far end shows. So that starts past the cut.
        shortest = math.ceil(8 / scenario.decay) if solution.converged else PAST_EVERY_CUT
        expected, doubt, horizon = at_long_horizon(scenario, policy, table.error.min() / SHARPER, shortest)
    true_errors = np.abs(table[COLUMNS].to_numpy() - expected).max(axis=1)
    return row | {
        "true_error": true_errors.max(),
        "ratio": (true_errors / table.error).max(),
        "horizon": horizon,
        "horizon_error": doubt,
    }


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    results = pd.DataFrame([outcome(seed) for seed in range(count)])
    save_table(results, "stated-errors", show=False)
    print(results.nlargest(5, "ratio").to_string(index=False))
    print(f"The true error passes twice the stated one in {(results.ratio > 2).sum()} of {count}.")
    print(f"Their ratio is at most {results.ratio.max():.2g}, and its median is {results.ratio.median():.2g}.")
    print(f"{results.warned.sum()} came with a warning, and {results.ratio.isna().sum()} of those with no bound.")

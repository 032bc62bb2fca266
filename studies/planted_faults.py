"""Does `certify` pass a candidate that is wrong where few paths go? And does it refute one that is right, where the
contract is hard? Faults are planted in COUNT random contracts, and as many hard contracts get their right solution.

A certificate is *falsely true* if `holds` is true although its bounds, widened by four standard errors, miss the
optimum by more than the error of a sharp solve. It is *falsely false* if it refutes a claim that is right.

python -m studies.planted_faults [COUNT]
"""

import signal
import sys
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bmsim
from bmsim.model.positions import locate, premium_due
from bmsim.solver.solution import costs_of
from studies.common import save_table
from studies.hard_contracts import HARD_CONTRACTS, log_uniform, one_of

Planted = tuple[bmsim.Scenario, Any]  # a contract and a candidate

_HARD_PATHS = 400  # fewer than by default, which saves time and makes it easier to miss what is rare
_SECONDS_TO_SOLVE = 3  # of processor time, for a hard contract. A few would take the solver minutes


def climbing_contract(rng: np.random.Generator, **changes: Any) -> bmsim.Scenario:
    """A scale or a contract with a clock, whose top classes take several reports in a row to reach."""
    size = int(rng.integers(4, 10))
    jump = int(rng.integers(1, 3))
    premiums = np.sort(rng.uniform(0.1, 0.6, size))
    deductible = rng.choice([0, 0.1])
    laws = [{"law": "exponential", "mean": 1.0}, {"law": "lognormal", "mean": 1.0, "sd": 2.0}]
    utilities = [{"kind": "linear"}, {"kind": "exponential", "risk_aversion": rng.uniform(0.1, 0.5)}]
    keys: dict[str, Any] = {
        "horizon": int(rng.integers(4, 11)),
        "interest": rng.choice([0, 0.04]),
        "start": {"class": "0"},
        "claims": {"rate": log_uniform(rng, 0.02, 0.3), "size": one_of(rng, *laws)},
        "utility": one_of(rng, *utilities),
    }

    def moved(k: int, steps: int) -> str:
        return str(np.clip(k + steps, 0, size - 1))

    if rng.random() < 0.5:
        classes = [
            {"name": str(k), "relativity": premium, "next": [moved(k, steps) for steps in (-1, jump, 2 * jump)]}
            for k, premium in enumerate(premiums)
        ]
        keys["scale"] = {"base_premium": 1.0, "deductible": deductible, "classes": classes}
    else:
        keys["classes"] = [
            {"name": str(k), "premium": premium, "deductible": deductible, "on_report": moved(k, jump)}
            | ({"claim_free": {"after": rng.choice([1.0, 1.5]), "to": moved(k, -1)}} if k else {})
            for k, premium in enumerate(premiums)
        ]
    return bmsim.Scenario(**keys).replace(changes)


def bumped(solution: bmsim.Solution, bump: Callable[..., Any]) -> Planted:
    """The solver's own certainty equivalents, plus a function of the class, the time and wealth."""
    scenario = solution.scenario
    costs = costs_of(solution)

    def candidate(class_: Any, time: Any, clock: Any, reported: Any, wealth: Any) -> Any:
        at = locate(scenario, class_, time, clock, reported, wealth)[0]
        paid = at._replace(wealth=at.wealth - premium_due(scenario, at) * np.exp(scenario.force * time))
        return (paid.wealth - costs.at(paid)) * np.exp(-scenario.force * time) + bump(class_, time, wealth)

    return scenario, candidate


def some_size(rng: np.random.Generator) -> float:
    return float(rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 1.3))


def high_class(rng: np.random.Generator, scenario: bmsim.Scenario) -> str:
    return str(rng.choice(scenario.states.names[-2:]))


def no_fault(rng: np.random.Generator) -> Planted:
    return climbing_contract(rng, lapse=rng.choice([0, 0.3])), None


def premium_of_a_rare_class(rng: np.random.Generator) -> Planted:
    scenario = climbing_contract(rng)
    key = "scale.classes.{}.relativity" if scenario.scale else "classes.{}.premium"
    wrong = {key.format(high_class(rng, scenario)): rng.choice([1e-6, 1.0, 10.0])}
    return scenario, bmsim.solve(scenario.replace(wrong))


def one_year_of_a_rare_class(rng: np.random.Generator) -> Planted:
    scenario = climbing_contract(rng)
    name = high_class(rng, scenario)
    year = rng.integers(1, scenario.horizon)
    size = some_size(rng)
    return bumped(bmsim.solve(scenario), lambda class_, time, _: size * (class_ == name) * (np.floor(time) == year))


def late_years(rng: np.random.Generator) -> Planted:
    """The candidate counts on a gift, or a bill, for those who stay to the last years."""
    scenario = climbing_contract(rng, horizon=20, lapse=rng.uniform(0.3, 0.6))
    year = rng.integers(12, 20)
    size = some_size(rng)
    return bumped(bmsim.solve(scenario), lambda _, time, __: size * (time >= year))


def wrong_horizon(rng: np.random.Generator) -> Planted:
    scenario = climbing_contract(rng, horizon=int(rng.integers(12, 25)), lapse=rng.uniform(0.3, 0.6))
    return scenario, bmsim.solve(scenario.replace({"horizon": scenario.horizon + rng.integers(1, 10)}))


def points_of_a_rare_kind(rng: np.random.Generator) -> Planted:
    """The candidate does not know that one kind, which must be reported, leads straight to the top class."""
    rare = {"name": "rare", "share": 10 ** rng.uniform(-5, -2), "points": 9, "must_report": True}
    scenario = climbing_contract(rng, **{"claims.kinds": [{"name": "common"}, rare]})
    return scenario, bmsim.solve(scenario.replace({"claims.kinds.rare.points": 0}))


def _with_wealth(rng: np.random.Generator) -> tuple[bmsim.Scenario, float]:
    """Under power utility, and a wealth below which between 1 path in 300 and 1 in 100,000 ends."""
    utility = {"kind": "power", "risk_aversion": rng.uniform(1, 4), "linear_below": 0.5}
    scenario = climbing_contract(rng, horizon=3, utility=utility, **{"start.wealth": rng.uniform(3, 4)})
    wealth = bmsim.simulate(scenario, paths=200_000, seed=0).terminal_wealth
    return scenario, float(wealth.quantile(10 ** rng.uniform(-5, -2.5)))


def utility_of_the_poor(rng: np.random.Generator) -> Planted:
    scenario, poor = _with_wealth(rng)
    return scenario, bmsim.solve(scenario.replace({"utility.linear_below": max(poor, 0.1)}))


def low_wealth(rng: np.random.Generator) -> Planted:
    scenario, poor = _with_wealth(rng)
    size = some_size(rng)
    return bumped(bmsim.solve(scenario), lambda _, __, wealth: size * (wealth < poor))


FAULTS = (
    no_fault,
    premium_of_a_rare_class,
    one_year_of_a_rare_class,
    late_years,
    wrong_horizon,
    points_of_a_rare_kind,
    utility_of_the_poor,
    low_wealth,
)


def sharply_solved(scenario: bmsim.Scenario) -> bmsim.Solution:
    return bmsim.solve(scenario, tolerance=1e-5 if scenario.utility.constant_aversion is None else 1e-8)


def with_a_fault(seed: int) -> dict[str, object]:
    fault = FAULTS[seed % len(FAULTS)]
    with warnings.catch_warnings(action="ignore", category=bmsim.AccuracyWarning):  # each error is counted below
        scenario, candidate = fault(np.random.default_rng(seed))
        sharp = sharply_solved(scenario)
    certificate = bmsim.certify(scenario, candidate, seed=seed, n_jobs=1)
    return judged(seed, fault.__name__, certificate, sharp)


def with_a_hard_contract(seed: int) -> dict[str, object]:
    """A contract that is too hard for the solver has no right candidate. Then another is drawn, and that is counted."""
    draw = HARD_CONTRACTS[seed % len(HARD_CONTRACTS)]
    rng = np.random.default_rng(seed)
    redrawn = 0
    with warnings.catch_warnings(action="ignore", category=bmsim.AccuracyWarning):
        while (solution := solved_in_time(draw(rng))) is None:
            redrawn += 1
        certificate = bmsim.certify(solution.scenario, solution, paths=_HARD_PATHS, seed=seed, n_jobs=1)
        if not certificate.holds.astype("boolean").fillna(True).item():
            solution = sharply_solved(solution.scenario)  # to see whether the claim was right after all
    return judged(seed, f"nothing, with {draw.__name__}", certificate, solution) | {"redrawn": redrawn}


def solved_in_time(scenario: bmsim.Scenario) -> bmsim.Solution | None:
    """None if the solver refuses it, or passes the budget. The timer needs a Unix system."""

    def give_up(*_: object) -> None:
        raise TimeoutError

    compile_the_solver()
    signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, _SECONDS_TO_SOLVE)
    try:
        return bmsim.solve(scenario, tolerance=1e-3 if scenario.utility.constant_aversion is None else None)
    except (bmsim.LimitError, TimeoutError):
        return None
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


@cache
def compile_the_solver() -> None:
    """So that the budget is not spent on that."""
    for name in ("paper", "power-utility", "brazil"):
        bmsim.solve(bmsim.load(name, {"horizon": 1}))


def judged(seed: int, fault: str, certificate: pd.DataFrame, right: bmsim.Solution) -> dict[str, object]:
    row = certificate.iloc[0]
    optimum = right.certainty_equivalent()
    lowest = row.lower - 4 * row.lower_se
    highest = row.upper + 4 * row.upper_se
    miss = np.fmax(lowest - optimum, optimum - highest) - right.error
    verdict = "missing" if row.holds is pd.NA else str(row.holds).lower()
    return {
        "seed": seed,
        "fault": fault.replace("_", " "),
        "holds": verdict,
        "claim_error": row.claimed_ce - optimum,
        "width": highest - lowest,
        "falsely_true": verdict == "true" and miss > 0,
        "falsely_false": verdict == "false" and abs(row.claimed_ce - optimum) <= row.claimed_error,
    }


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 200)
    trials = [delayed(trial)(seed) for trial in (with_a_fault, with_a_hard_contract) for seed in seeds]
    table = pd.DataFrame(Parallel(-1)(trials))
    save_table(table, "planted-faults", show=False)
    wrong = table.groupby("fault")[["falsely_true", "falsely_false"]].sum()
    print(pd.crosstab(table.fault, table.holds).join(wrong).to_string())

"""Random contracts that are hard for a certificate: what decides their value is rare, large, or both.

`planted_faults` gives each of them its right solution as the candidate.
"""

import math
from typing import Any

import numpy as np

import bmsim

Keys = dict[str, Any]


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def one_of(rng: np.random.Generator, *options: Any) -> Any:
    return options[rng.integers(len(options))]


def _power(rng: np.random.Generator) -> Keys:
    return {"kind": "power", "risk_aversion": rng.uniform(1, 5), "linear_below": rng.uniform(0.3, 1)}


def _large_losses(rng: np.random.Generator, wealth: float) -> Keys:
    mean = wealth * log_uniform(rng, 0.3, 5)
    return one_of(
        rng,
        {"law": "exponential", "mean": mean},
        {"law": "lognormal", "mean": mean, "sd": 2 * mean},
        {"law": "gamma", "mean": mean, "sd": 0.2 * mean},
        {"law": "empirical", "values": [0.1 * wealth, 0.95 * wealth, 3 * wealth], "weights": [50, 1, 1]},
    )


def _contract(
    rng: np.random.Generator, wealth: float, claims: Keys, utility: Keys, deductible: float
) -> bmsim.Scenario:
    """Two to four classes, on a scale or with a clock. A report leads one class up, and a clean stay one down."""
    premiums = np.sort(rng.uniform(0.1, 1.0, rng.integers(2, 5)))
    top = premiums.size - 1
    keys: Keys = {
        "horizon": int(rng.integers(2, 5)),
        "income": rng.uniform(0.2, 0.8),
        "interest": one_of(rng, 0, 0.04),
        "lapse": one_of(rng, 0, 0, 0.15),
        "start": {"class": "0", "wealth": wealth},
        "claims": {"rate": log_uniform(rng, 0.05, 0.4), "size": {"law": "exponential", "mean": 1.0}} | claims,
        "utility": utility,
    }
    on_a_scale = rng.random() < 0.6
    classes = []
    for number, premium in enumerate(premiums):
        down = str(max(number - 1, 0))
        up = str(min(number + 1, top))
        if on_a_scale:
            classes.append({"name": str(number), "relativity": premium, "next": [down, up, str(top)]})
        else:
            terms = {"deductible": deductible, "on_report": up, "claim_free": {"after": 1.5, "to": down}}
            classes.append({"name": str(number), "premium": premium} | terms)
    if on_a_scale:
        return bmsim.Scenario(**keys, scale={"base_premium": 1.0, "deductible": deductible, "classes": classes})
    return bmsim.Scenario(**keys, classes=classes)


def a_rare_kind(rng: np.random.Generator) -> bmsim.Scenario:
    """Between 1 loss in 1,000 and 1 in ten million leaves the driver to pay most of their wealth, or more."""
    wealth = log_uniform(rng, 4, 30)
    rare = {
        "name": "rare",
        "share": log_uniform(rng, 1e-7, 1e-3),
        "points": one_of(rng, 0, 1, 3),
        "must_report": one_of(rng, True, False),
        "deductible": wealth * rng.uniform(0.7, 1.1),
        "size": _large_losses(rng, wealth),
    }
    exponential = {"kind": "exponential", "risk_aversion": rng.uniform(3, 10) / wealth}
    utility = one_of(rng, _power(rng), _power(rng), exponential)
    return _contract(rng, wealth, {"kinds": [{"name": "common"}, rare]}, utility, one_of(rng, 0, 0.1))


def a_deductible_near_the_whole_wealth(rng: np.random.Generator) -> bmsim.Scenario:
    """It applies to every loss, and only the far tail of an ordinary law reaches it."""
    wealth = rng.uniform(5, 14)
    size = one_of(rng, {"law": "exponential", "mean": 1.0}, {"law": "lognormal", "mean": 1.0, "sd": 1.0})
    exponential = {"kind": "exponential", "risk_aversion": rng.uniform(0.4, 1.0)}
    utility = one_of(rng, _power(rng), _power(rng), exponential)
    return _contract(rng, wealth, {"size": size}, utility, wealth * rng.uniform(0.8, 1.05))


def a_heavy_tail(rng: np.random.Generator) -> bmsim.Scenario:
    wealth = log_uniform(rng, 4, 30)
    size = one_of(
        rng,
        {"law": "pareto", "shape": rng.uniform(0.7, 2.5), "scale": 0.5},
        {"law": "lognormal", "meanlog": -2.0, "sdlog": rng.uniform(1.5, 2.5)},
        {"law": "weibull", "shape": rng.uniform(0.25, 0.5), "scale": 0.1},
    )
    exponential = {"kind": "exponential", "risk_aversion": rng.uniform(1, 6) / wealth}
    utility = one_of(rng, _power(rng), exponential, {"kind": "linear"})
    return _contract(rng, wealth, {"size": size}, utility, wealth * rng.uniform(0, 1))


def a_sharp_utility(rng: np.random.Generator) -> bmsim.Scenario:
    """A few ordinary losses in a row raise marginal utility a thousand times or more."""
    wealth = rng.uniform(3, 8)
    aversion = rng.uniform(1, 3)
    utility = one_of(
        rng,
        {"kind": "power", "risk_aversion": rng.uniform(4, 10), "linear_below": log_uniform(rng, 0.2, 1)},
        {"kind": "exponential", "risk_aversion": aversion},
        {"kind": "exponential", "risk_aversion": aversion, "floor": -1.0},
    )
    return _contract(rng, wealth, {}, utility, rng.uniform(0, 1.5))


HARD_CONTRACTS = (a_rare_kind, a_deductible_near_the_whole_wealth, a_heavy_tail, a_sharp_utility)

"""Scenarios that several tests share, and seeded random ones."""

from pathlib import Path

import numpy as np

import bmsim

ROOT = Path(__file__).parent.parent
DATA = ROOT / "data"
HEAVY_TAILS = [
    {"law": "lognormal", "mean": 1.0, "sd": 2.0},
    {"law": "pareto", "shape": 2.5, "scale": 1.5},
    {"law": "weibull", "shape": 0.6, "scale": 0.7},
]


def reference(name):
    path = DATA / "reference" / f"{name}.toml"
    return bmsim.load(path if path.exists() else name)


def small_scale(**changes):
    """Three classes with their own deductibles, over a horizon that ends in mid-year."""
    classes = [
        {"name": "low", "relativity": 0.6, "next": ["low", "mid", "top"]},
        {"name": "mid", "relativity": 1.0, "next": ["low", "top"], "deductible": 0.3},
        {"name": "top", "relativity": 1.5, "next": ["mid", "top"]},
    ]
    keys = {
        "horizon": 4.5,
        "income": 1.5,
        "interest": 0.05,
        "start": {"class": "mid", "wealth": 2.0},
        "claims": {"rate": 0.7, "size": {"law": "gamma", "mean": 1.0, "sd": 0.8}},
        "utility": {"kind": "exponential", "risk_aversion": 0.4},
        "scale": {"base_premium": 1.0, "deductible": 0.1, "classes": classes},
    }
    return bmsim.Scenario(**keys | changes)


def scale_with_kinds(**changes):
    """The small scale with a kind of each sort: of one point, of two, one that must be reported, and one of none."""
    kinds = [
        {"name": "scrape", "share": 0.4},
        {"name": "crash", "share": 0.2, "points": 2, "deductible": 0.25},
        {"name": "injury", "share": 0.1, "points": 2, "must_report": True},
        {"name": "glass", "points": 0, "deductible": 0.05, "size": {"law": "exponential", "mean": 0.9}},
    ]
    return small_scale(**changes).replace({"claims.kinds": kinds})


def scale_with_moves(moves, start=0, relativities=None, **changes):
    """Classes 0, 1, 2, ... with these lists of next classes, under linear utility and with no interest."""
    classes = [{"name": k, "relativity": (relativities or [1] * 9)[k], "next": to} for k, to in enumerate(moves)]
    keys = {
        "scale": {"base_premium": 1, "classes": classes},
        "start": {"class": start},
        "interest": 0,
        "utility": {"kind": "linear"},
    }
    return small_scale(**keys).replace(changes)


def random_scenario(seed, money=1.0):
    """Uneven times and arbitrary moves, so that a report is often a gain. Every third one is a scale.

    `money` is how many units make one.
    """
    rng = np.random.default_rng(seed)
    names = [f"K{k}" for k in range(rng.integers(2, 5))]

    def pick():
        return str(rng.choice(names))

    def deductible():
        return money * float(rng.choice([0, rng.uniform(0, 0.5)]))

    laws = [
        {"law": "exponential", "mean": money},
        {"law": "gamma", "mean": money, "sd": 1.4 * money},
        {"law": "lognormal", "mean": money, "sd": 2 * money},
        {"law": "empirical", "values": money * np.array([0.2, 0.2, 0.55, 1.3, 4.0])},
        {"law": "pareto", "shape": 1.8, "scale": money},
    ]
    utilities = [{"kind": "linear"}, {"kind": "exponential", "risk_aversion": rng.uniform(0.1, 0.4) / money}]
    keys = {
        "horizon": rng.uniform(2, 5),
        "income": money * rng.uniform(0, 2),
        "interest": float(rng.choice([0, 0.06, -0.02])),
        "start": {"class": names[0], "wealth": money * rng.normal()},
        "claims": {"rate": rng.uniform(0.3, 1.5), "size": laws[seed % 5]},
        "utility": utilities[seed % 2],
    }
    if seed % 3 == 2:
        classes = [
            {"name": name, "relativity": rng.uniform(0.5, 1.5), "deductible": deductible()}
            | {"next": [pick() for _ in range(rng.integers(1, 4))]}
            for name in names
        ]
        return bmsim.Scenario(**keys, scale={"base_premium": money, "classes": classes})
    classes = [
        {"name": name, "deductible": deductible(), "on_report": pick()}
        | {"premium": np.c_[np.sort(rng.uniform(0, 3, 2)), money * rng.uniform(0.4, 1.6, 2)]}
        | ({"claim_free": {"after": rng.uniform(0.4, 2), "to": pick()}} if rng.random() < 0.7 else {})
        for name in names
    ]
    keys["start"]["clock"] = rng.uniform(0, 0.4)
    return bmsim.Scenario(**keys, classes=classes)

"""The solver: against simulation, and against its own size."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import bmsim
from studies import accuracy
from studies.benchmark.timing import OPTIMUM, PAPER, Row, race, ratio, run
from studies.common import ROOT

REFERENCE = ROOT / "data" / "reference"


def solving() -> Iterator[Row]:
    def scale(classes: int, horizon: float) -> bmsim.Scenario:
        rules = bmsim.Scale.from_rules(np.linspace(0.5, 2, classes), base_premium=400, up=4, up_further=classes)
        return bmsim.load("belgium").replace({"scale": rules, "horizon": horizon})

    belgium = bmsim.load(REFERENCE / "belgium-23.toml")
    scenarios = {"paper": PAPER, "belgium": belgium, "power": bmsim.load("power-utility")}
    scenarios |= {"base": scale(23, 30), "long": scale(23, 300), "wide": scale(230, 30)}
    jobs = {name: partial(bmsim.solve, scenario) for name, scenario in scenarios.items()}
    seconds = race(jobs | {"paths": partial(run, OPTIMUM, 10**7)})
    yield "solving the paper's example / a million paths", (10 * seconds.paper / seconds.paths).median(), "<= 1"
    yield "solving the 23 Belgian levels / 10 million paths", (seconds.belgium / seconds.paths).median(), "<= 1"
    yield "solving power-utility / 10 million paths", (seconds.power / seconds.paths).median(), "<= 10"
    yield "solving a scale for 10 times the horizon", (seconds.long / seconds.base).median(), "<= 12"
    yield "solving a scale with 10 times the classes", (seconds.wide / seconds.base).median(), "<= 12"

    accuracy.warm_up()
    paper = accuracy.measure("paper", 0.05)
    grids = [accuracy.measure("wealth-grid", tolerance) for tolerance in (1e-3, 1e-4, 1e-5)]
    in_time = min(grid["barrier_error"] for grid in grids if grid["seconds"] <= paper["seconds"])
    yield "barrier error, paper's scheme / wealth grid in no more time", paper["barrier_error"] / in_time, ">= 100"


def searching() -> Iterator[Row]:
    power = {
        "utility": {"kind": "power", "risk_aversion": 3, "linear_below": 2000},
        "start.wealth": 20_000,
        "income": 500,
    }
    scenarios = {name: bmsim.load(name) for name in ("paper", "belgium", "japan", "france", "power-utility")}
    for name, scenario in (scenarios | {"belgium under power utility": bmsim.load("belgium", power)}).items():
        seconds = race({policy: partial(bmsim.solve, scenario, policy) for policy in ("optimal", "best-per-class")})
        yield f"{name}: best-per-class / optimal", ratio(seconds, "best-per-class", "optimal"), "<= 10"


def lasting() -> Iterator[Row]:
    for name in ("belgium", "france"):
        seconds = race(
            {years: partial(bmsim.solve, bmsim.load(name, {"horizon": float(years)})) for years in ("inf", "30")}, 9
        )
        yield f"{name}: solving with no end / for 30 years", ratio(seconds, "inf", "30"), "<= 1" * (name == "belgium")
    jobs = {}
    for name, count in (("few", 5), ("many", 50)):
        groups = [{"rate": rate, "weight": 1} for rate in np.linspace(0.05, 0.23, count)]  # mean: Belgium's
        jobs[name] = partial(bmsim.portfolio, bmsim.load("belgium", {"portfolio.groups": groups}), n_jobs=1)
    yield "portfolio for 10 times the groups", ratio(race(jobs, 3), "many", "few"), "<= 12"


def kinds() -> Iterator[Row]:
    """Each contract against itself with one kind, whose law is that of its first."""
    for name in (REFERENCE / "clock-kinds.toml", REFERENCE / "two-kinds.toml", "japan-kinds", "france-kinds"):
        several = bmsim.load(name)
        one = several.replace({"claims.kinds": None, "claims.size": several.states.kinds[0].law})
        seconds = race({"several": partial(bmsim.solve, several), "one": partial(bmsim.solve, one)}, 9)
        count = len(several.states.kinds)
        yield f"{Path(name).stem}: solving its {count} kinds / one", ratio(seconds, "several", "one"), f"<= {count}"

"""The solver: against simulation, against its own size, and against the first release."""

import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import bmsim
from bmsim.io.scenario_file import dumps
from studies import accuracy
from studies.benchmark.timing import OPTIMUM, PAPER, Row, race, ratio, run
from studies.common import ROOT

REFERENCE = ROOT / "data" / "reference"
FIRST_RELEASE = "2328d66"
_SOLVE_ONCE = """
import sys, time, bmsim
scenario = bmsim.load(sys.argv[1])
bmsim.solve(scenario.replace({"horizon": 0.5}))
started = time.perf_counter()
bmsim.solve(scenario)
print(time.perf_counter() - started)
"""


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
        groups = [{"rate": rate, "weight": 1} for rate in np.linspace(0.05, 0.3, count)]
        jobs[name] = partial(bmsim.portfolio, bmsim.load("belgium", {"portfolio.groups": groups}), n_jobs=1)
    yield "portfolio for 10 times the groups", ratio(race(jobs, 3), "many", "few"), "<= 12"


def against_the_first_release() -> Iterator[Row]:
    """Each solve is timed within a process of its own, after a short one that loads the kernels."""
    archive = subprocess.run(["git", "archive", FIRST_RELEASE, "bmsim"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        return  # this copy has no history
    with tempfile.TemporaryDirectory() as old:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(old, filter="data")
        france = Path(old, "france.toml")  # without the keys that the first release did not know
        france.write_text(dumps(bmsim.load("france", {"scale.classes.*.level": None, "portfolio": None})))

        def seconds(code: str | Path, path: Path) -> float:
            command = [sys.executable, "-c", _SOLVE_ONCE, str(path)]
            return float(subprocess.run(command, cwd=code, capture_output=True, check=True).stdout)

        for path in (france, REFERENCE / "slow-clocks.toml", REFERENCE / "slow-grid.toml"):
            faster = np.median([seconds(old, path) / seconds(ROOT, path) for _ in range(3)])
            yield f"{path.stem}: the optimal solve of version 0.1.0 / this one", float(faster), ">= 5"

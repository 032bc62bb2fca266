"""Speed and memory, as ratios from one run: `python -m studies.benchmark`. It takes a few minutes.

The jobs in a ratio take turns, several times over, and the ratio is the median over the turns. So a machine
whose speed drifts affects both sides alike. Everything is compiled first.
"""

import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

import bmsim
from studies import accuracy, baselines
from studies.common import timed

Row = tuple[str, float, str]  # what was measured, the figure, and its target
PAPER = bmsim.load("paper")
OPTIMUM = bmsim.solve(PAPER)


def race(jobs: dict[str, Callable[[], Any]], turns: int = 5) -> pd.DataFrame:
    """Seconds: a row a turn, and a column a job."""
    for job in jobs.values():
        job()
    return pd.DataFrame([{name: timed(job)[0] for name, job in jobs.items()} for _ in range(turns)])


def run(solution: bmsim.Solution, paths: int, n_jobs: int = 1) -> pd.DataFrame:
    return bmsim.compare(solution.scenario, [solution], paths=paths, seed=1, n_jobs=n_jobs)


def floor(paths: int) -> None:
    """The 11 exponentials of an average path, from NumPy's default generator into a buffer in the cache."""
    rng, buffer = np.random.default_rng(1), np.empty(11 * 2**12)
    for _ in range(paths // 2**12):
        rng.standard_exponential(out=buffer)


def throughput() -> Iterator[Row]:
    table = baselines.barrier_table(OPTIMUM)
    for name, baseline, paths in (("NumPy", baselines.with_numpy, 2**22), ("SimPy", baselines.with_simpy, 2**17)):
        value, se = baseline(table, paths, 1)
        yield (
            f"{name} baseline: standard errors from the solved value",
            abs(value - OPTIMUM.certainty_equivalent()) / se,
            "<= 4",
        )
    belgium, power = (bmsim.solve(bmsim.load(name)) for name in ("belgium", "power-utility"))
    jobs: dict[str, tuple[Callable[[int], Any], int]] = {
        "floor": (floor, 2**23),
        "bmsim": (partial(run, OPTIMUM), 2**23),
        "NumPy baseline": (lambda n: baselines.with_numpy(table, n, 1), 2**21),
        "SimPy baseline": (lambda n: baselines.with_simpy(table, n, 1), 2**13),
        "bmsim, Belgian scale": (partial(run, belgium), 2**21),
        "bmsim, wealth-dependent policy": (partial(run, power), 2**22),
    }
    cost = race({name: partial(*job) for name, job in jobs.items()}, 9) / [paths for _, paths in jobs.values()]
    yield "floor: nanoseconds a path", 1e9 * cost.floor.median(), ""
    for name in list(jobs)[1:]:
        yield f"{name} / floor", (cost[name] / cost.floor).median(), "<= 3.5" if name == "bmsim" else ""
    yield "NumPy baseline / bmsim", (cost["NumPy baseline"] / cost.bmsim).median(), ">= 2"
    yield "SimPy baseline / bmsim", (cost["SimPy baseline"] / cost.bmsim).median(), ">= 80"


def on_its_own(paths: int) -> None:
    run(OPTIMUM, paths)


def scaling() -> Iterator[Row]:
    n, before = 2**24, psutil.cpu_times()
    # Two unconnected processes show the most that this machine's second core can give.
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        jobs = {
            "one": partial(run, OPTIMUM, n),
            "two": partial(run, OPTIMUM, n, 2),
            "tenth": partial(run, OPTIMUM, n // 10),
        }
        seconds = race(jobs | {"apart": lambda: list(pool.map(on_its_own, [n // 2] * 2))}, 7)
    yield "one core / two cores", (seconds.one / seconds.two).median(), ">= 1.7"
    yield "one core / two unconnected processes", (seconds.one / seconds.apart).median(), ""
    after = psutil.cpu_times()
    stolen = getattr(after, "steal", 0) - getattr(before, "steal", 0)
    yield (
        "per cent of processor time that a virtual machine lost meanwhile",
        100 * stolen / (after.user - before.user),
        "",
    )
    yield "time for 10 times the paths", (seconds.one / seconds.tenth).median(), "<= 12"


def sobol() -> Iterator[Row]:
    belgium = bmsim.solve(bmsim.load("belgium"))
    cases = [("paper", OPTIMUM, 2e-4, ""), ("paper", OPTIMUM, 5e-5, ""), ("paper", OPTIMUM, 2e-5, ">= 25")]
    for name, solution, se, target in (*cases, ("Belgian", belgium, 0.1, "")):
        # The time that Sobol sampling takes depends on the seed, so it is the mean over five.
        job = partial(bmsim.compare, solution.scenario, [solution], target_se=se, n_jobs=1)
        job(sampling="sobol")
        quasi = np.mean([timed(partial(job, sampling="sobol", seed=seed))[0] for seed in range(5)])
        yield (
            f"{name}: time to a standard error of {se:g}, plain / Sobol",
            timed(partial(job, seed=1))[0] / quasi,
            target,
        )
    exact = OPTIMUM.certainty_equivalent()
    for sampling in ("plain", "sobol"):
        rows = pd.concat(bmsim.compare(PAPER, [OPTIMUM], paths=2**17, seed=k, sampling=sampling) for k in range(200))
        yield (
            f"{sampling}: per cent of 200 intervals that cover",
            100 * ((rows.ce_low <= exact) & (exact <= rows.ce_high)).mean(),
            "90 to 99",
        )


def solving() -> Iterator[Row]:
    def scale(classes: int, horizon: float) -> bmsim.Scenario:
        rules = bmsim.Scale.from_rules(np.linspace(0.5, 2, classes), base_premium=400, up=4, up_further=classes)
        return bmsim.load("belgium").replace({"scale": rules, "horizon": horizon})

    belgium = bmsim.load(Path(__file__).parent.parent / "data" / "reference" / "belgium-23.toml")
    scenarios = {"paper": PAPER, "belgium": belgium, "power": bmsim.load("power-utility")}
    scenarios |= {"base": scale(23, 30), "long": scale(23, 300), "wide": scale(230, 30)}
    jobs = {name: partial(bmsim.solve, scenario) for name, scenario in scenarios.items()}
    seconds = race(jobs | {"paths": partial(run, OPTIMUM, 10**7)})
    yield "solving the paper's example / a million paths", (10 * seconds.paper / seconds.paths).median(), "<= 1"
    yield "solving the 23 Belgian levels / 10 million paths", (seconds.belgium / seconds.paths).median(), "<= 1"
    yield "solving power-utility / 10 million paths", (seconds.power / seconds.paths).median(), "<= 10"
    yield (
        "best-per-class for 23 levels / 10 million paths",
        timed(lambda: bmsim.solve(belgium, "best-per-class"))[0] / seconds.paths.median(),
        "",
    )
    yield "solving a scale for 10 times the horizon", (seconds.long / seconds.base).median(), "<= 12"
    yield "solving a scale with 10 times the classes", (seconds.wide / seconds.base).median(), "<= 12"

    accuracy.warm_up()
    paper = accuracy.measure("paper", 0.05)
    grids = [accuracy.measure("wealth-grid", tolerance) for tolerance in (1e-3, 1e-4, 1e-5)]
    in_time = min(grid["barrier_error"] for grid in grids if grid["seconds"] <= paper["seconds"])
    yield "barrier error, paper's scheme / wealth grid in no more time", paper["barrier_error"] / in_time, ">= 100"


def reading() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        jobs = {}
        for name, rows in (("small", 10**5), ("large", 10**6)):
            amounts = np.random.default_rng(1).lognormal(7, 1, rows).round(2)
            pd.DataFrame({"policy": np.arange(rows), "paid": amounts}).to_csv(f"{folder}/{name}.csv", index=False)
            size = {"law": "empirical", "file": f"{folder}/{name}.csv", "column": "paid"}
            jobs[name] = partial(bmsim.load, "brazil", {"claims.size": size})
        seconds = race(jobs, 3)
    yield "reading 10 times the rows", (seconds.large / seconds.small).median(), "<= 12"


def peak_megabytes(statement: str) -> float:
    """Of a fresh process, sampled from within it."""
    program = (
        "import threading, time, psutil, bmsim\n"
        "peak = [0]\n"
        "def watch():\n"
        "    while True:\n"
        "        peak[0] = max(peak[0], psutil.Process().memory_info().rss)\n"
        "        time.sleep(0.002)\n"
        "threading.Thread(target=watch, daemon=True).start()\n"
        f"{statement}\n"
        "print(peak[0] / 1e6)"
    )
    return float(subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout)


def memory() -> Iterator[Row]:
    few, many = (
        peak_megabytes(f"bmsim.compare(bmsim.load('paper'), 'optimal', paths={n}, n_jobs=-1)") for n in (10**6, 10**8)
    )
    yield "MB more for 100 million paths than for a million", many - few, "<= 100"
    yield (
        "MB at the peak of solving power-utility",
        peak_megabytes("bmsim.solve(bmsim.load('power-utility')).policy"),
        "<= 1000",
    )


def met(figure: float, target: str) -> str:
    match target.split():
        case ["<=", bound]:
            good = figure <= float(bound)
        case [">=", bound]:
            good = figure >= float(bound)
        case [low, "to", high]:
            good = float(low) <= figure <= float(high)
        case _:
            return ""
    return "yes" if good else "NO"


if __name__ == "__main__":
    print(f"{platform.platform()}, Python {platform.python_version()}, bmsim {bmsim.__version__}")
    print("\n| measure | figure | target | met |\n|---|--:|---|---|")
    for part in (throughput, scaling, sobol, solving, reading, memory):
        for name, figure, target in part():
            print(f"| {name} | {float(f'{figure:.3g}'):,g} | {target} | {met(figure, target)} |", flush=True)

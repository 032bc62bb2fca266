"""The simulator: what a path costs, what a second core gives, and how soon each sampling gets precise."""

from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
import psutil

import bmsim
from studies import baselines
from studies.benchmark.timing import OPTIMUM, PAPER, Row, floor, race, ratio, run
from studies.common import timed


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
        yield (
            f"{name} / floor",
            (cost[name] / cost.floor).median(),
            {"bmsim": "<= 2", "bmsim, Belgian scale": "<= 2"}.get(name, ""),
        )
    yield "NumPy baseline / bmsim", (cost["NumPy baseline"] / cost.bmsim).median(), ">= 2"
    yield "SimPy baseline / bmsim", (cost["SimPy baseline"] / cost.bmsim).median(), ">= 80"


def options() -> Iterator[Row]:
    """What a run pays for each thing that it may ask for. Every rate here peaks at the paper's, so all draw as many."""
    paths = 2**22
    trend = bmsim.solve(PAPER.replace({"claims.trend": [[0, 1], [5, 0.4]]}))
    risk = bmsim.solve(PAPER.replace({"classes.C1.risk": 0.7}))
    jobs = {
        "plain": partial(run, OPTIMUM, paths),
        "a trend": partial(run, trend, paths),
        "a risk": partial(run, risk, paths),
        "tail and ruin": partial(bmsim.compare, PAPER, [OPTIMUM], paths=paths, seed=1, tail=0.05, ruin_below=0),
    }
    seconds = race(jobs, 9)
    for name, target in (("a trend", "<= 2"), ("a risk", "<= 2"), ("tail and ruin", "<= 1.5")):
        yield f"paths with {name} / without", ratio(seconds, name, "plain"), target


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
        seconds = race(jobs | {"apart": lambda: list(pool.map(on_its_own, [n // 2] * 2))}, 15)
    yield "one core / two cores", (seconds.one / seconds.two).median(), ">= 1.7"
    yield "two cores / two unconnected processes", (seconds.two / seconds.apart).median(), "<= 1.05"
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


def martingale() -> Iterator[Row]:
    """The time of plain sampling is extrapolated from a run of a second or so, by the square-root law."""
    for name, se, target in (("paper", 1e-6, ">= 10000"), ("belgium", 1e-3, ""), ("power-utility", 1e-5, "")):
        scenario = bmsim.load(name)
        sharp = partial(bmsim.compare, scenario, "optimal", sampling="martingale", target_se=se, seed=1, n_jobs=1)
        plain = partial(run, bmsim.solve(scenario), 10**7)
        slower = ratio(race({"plain": plain, "sharp": sharp}, 3), "plain", "sharp") * (plain().ce_se[0] / se) ** 2
        yield f"{name}: time to a standard error of {se:g}, plain / martingale with its solve", slower, target
        jobs = {
            sampling: partial(bmsim.compare, scenario, sampling=sampling, seed=1)
            for sampling in ("plain", "martingale")
        }
        yield f"{name}: a default compare, martingale / plain", ratio(race(jobs), "martingale", "plain"), "<= 1"

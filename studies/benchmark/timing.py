"""Jobs that take turns, and the jobs that others are measured against."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import bmsim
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


def ratio(seconds: pd.DataFrame, job: str, other: str) -> float:
    return float((seconds[job] / seconds[other]).median())

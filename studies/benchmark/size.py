"""Large files, and memory."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import bmsim
from studies.benchmark.timing import Row, race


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

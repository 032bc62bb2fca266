"""Whole commands, from the start of Python to its end.

`calibrate` is timed only if the environment variable BMSIM_BELGIAN_FILE names a copy of beMTPL97.csv.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import bmsim
from studies.benchmark.size import peak_megabytes
from studies.benchmark.timing import Row, race, ratio
from studies.common import ROOT

_ENDLESS_POWER = "compare data/reference/endless-power.toml"


def _python(*words: str, **options: Any) -> str:
    """Returns what it wrote to standard error."""
    return subprocess.run(
        [sys.executable, *words], cwd=ROOT, capture_output=True, check=True, **options
    ).stderr.decode()


def _with_an_empty_cache() -> None:
    with tempfile.TemporaryDirectory() as folder:
        _python("-m", "bmsim", "compare", "paper", env=os.environ | {"NUMBA_CACHE_DIR": folder})


def start_up() -> Iterator[Row]:
    jobs = {
        "imports": partial(_python, "-c", "import numpy, pandas, numba"),
        "advise": partial(_python, "-m", "bmsim", "advise", "belgium", "--loss", "700"),
        "first": _with_an_empty_cache,
    }
    seconds = race(jobs)
    yield "`advise belgium --loss 700` / importing numpy, pandas and numba", ratio(seconds, "advise", "imports"), "<= 2"
    yield "a first `compare paper`, which compiles / the same imports", ratio(seconds, "first", "imports"), "<= 9"


def _groups(count: int) -> list[dict[str, float]]:
    """A tariff whose rates span a factor of ten, around that of the bundled scales."""
    return [{"rate": rate, "weight": 1.0} for rate in np.geomspace(0.04, 0.4, count).tolist()]


def _against_compare(jobs: dict[str, tuple[str, str]]) -> Iterator[Row]:
    """Each job has a name, the words of its command, and its target."""
    lines = {"compare paper": "compare paper"} | {name: line for name, (line, _) in jobs.items()}
    seconds = race({name: partial(_python, "-m", "bmsim", *line.split()) for name, line in lines.items()}, 3)
    yield "`compare paper`: seconds", seconds["compare paper"].median(), ""
    for name, (_, target) in jobs.items():
        yield f"`{name}` / `compare paper`", ratio(seconds, name, "compare paper"), target


def commands() -> Iterator[Row]:
    targets = {
        "compare france": "<= 4",
        "compare japan-kinds": "<= 3",
        "compare france-kinds": "<= 5",
        _ENDLESS_POWER: "<= 6",
        "certify paper": "<= 2",
        "validate paper": "",
        "sweep paper --vary claims.rate=0.5:2:200 --paths 0": "",
        "sweep paper --vary claims.rate=0.5:2:200 --paths 0 --policy optimal": "<= 3",
        "portfolio belgium": "<= 1",
        'portfolio belgium --set portfolio.mixing={law="lognormal",sdlog=2}': "<= 4",
        "portfolio france": "",
        "design belgium": "<= 4",
        "design belgium --form linear --set portfolio.mixing.shape=0.889": "<= 3",
        "design france": "<= 8",
        "design france-kinds": "<= 8",
        "project france-kinds --change scale.deductible=150": "<= 8",
    }
    jobs = {line: (line, target) for line, target in targets.items()}
    groups = ",".join(f"{{rate={group['rate']},weight=1}}" for group in _groups(300))
    jobs["portfolio belgium, with 300 groups"] = (f"portfolio belgium --set portfolio.groups=[{groups}]", "<= 5")
    if belgian_file := os.environ.get("BMSIM_BELGIAN_FILE"):
        book = f"--book {belgian_file} --class bm --exposure expo --count nclaims --amount amount"
        line = f"calibrate data/reference/reported.toml {book}"
        jobs["calibrate, on the Belgian file"] = (line, "<= 4")
        jobs["calibrate --estimate-responding, on it"] = (f"{line} --estimate-responding", "<= 15")
    with tempfile.TemporaryDirectory() as folder:
        yield from _against_compare(jobs | {"page france": (f"page france --out {folder}", "<= 10")})
    warnings = _python("-m", "bmsim", *_ENDLESS_POWER.split()).count("Warning:")
    yield f"warnings from `{_ENDLESS_POWER}`", warnings, "<= 0"


def large_scales() -> Iterator[Row]:
    """Cores are compared within one process, which leaves start-up aside."""
    france = bmsim.load("france")
    seconds = race({f"{jobs} jobs": partial(bmsim.design, france, n_jobs=jobs) for jobs in (1, 2)})
    yield "`design france`: one core / two", ratio(seconds, "1 jobs", "2 jobs"), ">= 1.6"
    for line in ("design france", "design france-kinds", "compare japan-kinds", "compare france-kinds"):
        command, name = line.split()
        peak = peak_megabytes(f"bmsim.{command}(bmsim.load({name!r}), n_jobs=-1)")
        yield f"MB at the peak of `{line}`", peak, "<= 1000"
    project = "bmsim.project(bmsim.load('france-kinds'), change={'scale.deductible': 150}, n_jobs=-1)"
    yield "MB at the peak of `project france-kinds`, with a change", peak_megabytes(project), "<= 1500"
    groups = "[{'rate': 0.04 * 10 ** (k / 9999), 'weight': 1} for k in range(10_000)]"
    portfolio = f"bmsim.portfolio(bmsim.load('belgium', {{'portfolio.groups': {groups}}}), n_jobs=-1)"
    yield "MB at the peak of `portfolio belgium`, with 10,000 groups", peak_megabytes(portfolio), "<= 1000"

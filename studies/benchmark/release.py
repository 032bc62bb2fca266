"""This code against the last release, taken from git. Each runs in a process of its own, and they take turns."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from studies.benchmark.timing import Row, race, ratio
from studies.common import ROOT

LAST_RELEASE = "c39720d"
_TARGET = "<= 1.05"
_SERVER = """
import functools, sys, bmsim
load = functools.cache(bmsim.load)
optimum = functools.cache(lambda name: bmsim.solve(load(name)))
def solve(name, policy="optimal"): bmsim.solve(load(name), policy).certainty_equivalent()
def paths(name, count): bmsim.compare(load(name), [optimum(name)], paths=count, seed=1, n_jobs=1)
for line in sys.stdin:
    exec(line)
    print(flush=True)
"""
_JOBS = (
    *(f"solve({name!r})" for name in ("paper", "three-classes", "belgium", "france", "power-utility")),
    *(f"solve({name!r}, 'best-per-class')" for name in ("paper", "belgium", "power-utility")),
    *(f"paths({name!r}, {count})" for name, count in (("paper", 2**22), ("belgium", 2**20), ("power-utility", 2**21))),
)
_FIRST_JOBS = ("solve('paper')", "solve('power-utility')", "bmsim.compare(load('paper'), n_jobs=1)")


@contextmanager
def _server(code: Path | str, **environment: str) -> Iterator[subprocess.Popen[str]]:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", _SERVER], cwd=code, env=os.environ | environment, **pipes) as server:
        yield server


def _ask(server: subprocess.Popen[str], job: str) -> None:
    print(job, file=server.stdin, flush=True)
    if not server.stdout.readline():
        raise RuntimeError(f"{job} failed")


def _with_an_empty_cache(code: Path | str, job: str) -> None:
    with tempfile.TemporaryDirectory() as cache, _server(code, NUMBA_CACHE_DIR=cache) as server:
        _ask(server, job)


def against_the_last_release() -> Iterator[Row]:
    archive = subprocess.run(["git", "archive", LAST_RELEASE, "bmsim"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        return  # this copy has no history
    with tempfile.TemporaryDirectory() as released:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(released, filter="data")
        with _server(ROOT) as new, _server(released, NUMBA_CACHE_DIR=released) as old:
            for job in _JOBS:
                seconds = race({"new": partial(_ask, new, job), "old": partial(_ask, old, job)}, 21)
                yield f"`{job}` / the last release", ratio(seconds, "new", "old"), _TARGET
        for job in _FIRST_JOBS:
            jobs = {name: partial(_with_an_empty_cache, code, job) for name, code in (("new", ROOT), ("old", released))}
            yield f"a first `{job}`, which compiles / the last release", ratio(race(jobs, 3), "new", "old"), _TARGET

"""Whole commands, from the start of Python to its end."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

from studies.benchmark.timing import Row, race, ratio
from studies.common import ROOT, timed


def _python(*words: str, **options: Any) -> None:
    subprocess.run([sys.executable, *words], cwd=ROOT, capture_output=True, check=True, **options)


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
    yield "a first `compare paper`, which compiles / the same imports", ratio(seconds, "first", "imports"), "<= 13"


def commands() -> Iterator[Row]:
    targets = {
        "compare france": "<= 4",
        "certify paper": "<= 2",
        "validate paper": "",
        "portfolio belgium": "<= 1",
        "design belgium": "<= 4",
        "portfolio france": "",
        "page france": "<= 10",
    }
    with tempfile.TemporaryDirectory() as folder:
        lines = {
            line: line.split() + ["--out", folder] * line.startswith("page") for line in ("compare paper", *targets)
        }
        seconds = race({line: partial(_python, "-m", "bmsim", *words) for line, words in lines.items()}, 3)
    yield "`compare paper`: seconds", seconds["compare paper"].median(), ""
    for line, target in targets.items():
        yield f"`{line}` / `compare paper`", ratio(seconds, line, "compare paper"), target
    once = timed(partial(_python, "-m", "bmsim", "design", "france"))[0]
    yield "`design france`, run once / `compare paper`", once / seconds["compare paper"].median(), ""

import contextlib
import io
import json
from typing import NamedTuple

import matplotlib
import pytest

import bmsim
from bmsim.cli import main

matplotlib.use("agg")


@pytest.fixture(scope="session")
def paper():
    return bmsim.load("paper")


@pytest.fixture(scope="session")
def optimum(paper):
    return bmsim.solve(paper)


@pytest.fixture(scope="session")
def power_optimum():
    return bmsim.solve(bmsim.load("power-utility"))


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def records(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is not strict JSON"))


@pytest.fixture(scope="session")
def command():
    """Run `bmsim` in this process: on the words of a line, then on any further arguments as they are."""

    def run(line, *more):
        out, err = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err), pytest.raises(SystemExit) as stop:
            main([*line.split(), *map(str, more)])
        return Run(stop.value.code, out.getvalue(), err.getvalue())

    return run

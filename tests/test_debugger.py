"""Kernels without numba's compiler."""

import json
import os
import subprocess
import sys

import pytest

from tests.cases import ROOT

SMALL_JOBS = """
import json, math, bmsim
from tests.cases import small_scale

kinds = [{"name": "dent", "share": 0.6}, {"name": "glass", "points": 0}]
clocks = bmsim.load("paper", {"horizon": 1, "claims.rate": 0.1, "interest": 0.02, "lapse": 0.1, "claims.kinds": kinds})
scale = small_scale(horizon=2, utility={"kind": "linear"}).replace({"claims.rate": 0.03})
numbers = []
for scenario, policy, method in [
    (clocks, "best-constant", "auto"),
    (scale.replace({"horizon": math.inf, "lapse": 0.5}), "optimal", "auto"),
    (scale, "optimal", "wealth-grid"),
]:
    numbers.append(bmsim.solve(scenario, policy, method=method, tolerance=0.01).certainty_equivalent())
for scenario in (clocks, scale):
    table = bmsim.solve(scenario, tolerance=0.01).policy
    numbers += bmsim.simulate(scenario, table, paths=200, seed=1).terminal_wealth.tolist()
numbers += bmsim.occupancy(scale, "always").probability.tolist()
"""


def python(code, **settings):
    run = subprocess.run(
        [sys.executable, "-W", "error", "-c", code], env=os.environ | settings, cwd=ROOT, capture_output=True
    )
    assert run.returncode == 0, run.stderr.decode()
    return json.loads(run.stdout)


def test_small_jobs_give_the_same_numbers_as_plain_python():
    compiled = {}
    exec(SMALL_JOBS, compiled)
    interpreted = python(SMALL_JOBS + "print(json.dumps(numbers))", NUMBA_DISABLE_JIT="1")
    assert interpreted == pytest.approx(compiled["numbers"], abs=1e-10)

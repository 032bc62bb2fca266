"""The helper that shares the compilation of a first run."""

import json
import subprocess
import sys

import joblib
import psutil
import pytest

from bmsim import progress
from bmsim.evaluation.first_run import compiling_aside
from tests.cases import ROOT

pytestmark = pytest.mark.skipif(joblib.cpu_count() < 2, reason="one core has no use for a helper")


def helpers():
    return [child for child in psutil.Process().children() if "first_run" in " ".join(child.cmdline())]


def test_one_helper_starts_at_the_first_compilation_and_finishes_its_work(paper, monkeypatch):
    started = []
    popen = subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *words, **keys: started.append(popen(*words, **keys)) or started[-1]
    )
    with compiling_aside(paper, set(), find_lows=False):
        assert not helpers()
        progress.compile_started(abs)
        progress.compile_ended(abs)
        progress.compile_started(abs)
        progress.compile_ended(abs)
    assert [process.returncode for process in started if "-P" in process.args] == [0]


def test_an_error_ends_the_helper(paper):
    def fail_while_compiling():
        with compiling_aside(paper, set(), find_lows=False):
            progress.compile_started(abs)
            progress.compile_ended(abs)
            raise KeyboardInterrupt(len(helpers()))

    with pytest.raises(KeyboardInterrupt, match="1"):
        fail_while_compiling()
    assert not helpers()


def test_a_warm_up_loads_every_kernel_that_a_comparison_needs():
    code = """
import json, sys, bmsim
from bmsim.simulation.warm_up import compile_simulator

def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith("bmsim.simulation")]
    kernels = {each for module in modules for each in vars(module).values() if hasattr(each, "py_func")}
    return sum(len(kernel.signatures) for kernel in kernels)

counts = []
for name in ("paper", "malaysia"):
    compile_simulator(bmsim.load(name))
    before = loaded()
    bmsim.compare(bmsim.load(name), ["optimal", "never"], paths=100, n_jobs=1)
    counts.append([before, loaded()])
print(json.dumps(counts))
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert run.returncode == 0, run.stderr
    for before, after in json.loads(run.stdout):
        assert 0 < before == after

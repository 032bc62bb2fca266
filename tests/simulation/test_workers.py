import os
import subprocess
import sys
import threading

import joblib
import pytest

from bmsim.simulation.workers import Workers
from tests.cases import ROOT


def test_one_job_or_one_task_imports_no_library():
    code = """
import sys
from bmsim.limits import check_memory
from bmsim.simulation.workers import Workers
check_memory(1e6, "a small table", "")
print([list(Workers(jobs).map(abs, count, "")) for jobs, count in ((1, 2), (None, 2), (-1, 1))])
print({"joblib", "psutil", "rich", "numpy"} & set(sys.modules))
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert run.stdout.splitlines() == ["[[0, 1], [0, 1], [0]]", "set()"], run.stderr


def test_several_jobs_run_at_once():
    both = threading.Barrier(2, timeout=60)
    assert sorted(Workers(2).map(lambda _: both.wait(), 2, "Meeting")) == [0, 1]


@pytest.mark.parametrize("count", [1, 3])
def test_the_users_backend_gets_even_one_task(count):
    with joblib.parallel_config(backend="loky", n_jobs=2):
        processes = list(Workers().map(lambda _: os.getpid(), count, "Asking"))
    assert len(processes) == count
    assert os.getpid() not in processes

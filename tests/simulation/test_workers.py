import os
import subprocess
import sys
import threading
import time

import joblib
import psutil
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


def test_worker_processes_end_when_their_parent_is_killed():
    """One worker is in the middle of a long task, and the other is idle."""
    code = """
import time
from bmsim.simulation.workers import Workers
for _ in Workers(2).map(lambda index: time.sleep(600 * index), 2, "", prefer="processes"):
    print("working", flush=True)
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, cwd=ROOT) as parent:
        assert parent.stdout.readline().strip() == b"working"
        children = psutil.Process(parent.pid).children(recursive=True)
        parent.kill()
    deadline = time.monotonic() + 60
    while (alive := list(filter(is_at_work, children))) and time.monotonic() < deadline:
        time.sleep(0.1)
    for orphan in alive:
        orphan.kill()
    assert len(children) >= 2
    assert not alive


def is_at_work(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False

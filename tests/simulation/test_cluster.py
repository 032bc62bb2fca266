"""A real Dask cluster on loopback: a scheduler and two workers, started as the manual says."""

import socket
import subprocess
import sys
import threading
import time

import pandas as pd
import pytest
from distributed import Client

import bmsim


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    address, folder = free_address(), tmp_path_factory.mktemp("dask")
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    scheduler = ["scheduler", "--port", address.rpartition(":")[2], *local]
    worker = ["worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", str(folder), *local]
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *words], stderr=subprocess.DEVNULL, cwd=folder)
        for words in (scheduler, worker, worker)
    ]
    try:
        with Client(address, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            yield address, client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_local_numbers(cluster, paper, optimum, command):
    address, client, _ = cluster
    for sampling in ("plain", "sobol"):
        options = {"paths": 400_000, "seed": 1, "sampling": sampling}
        policies = [optimum, lambda clock: 0.1 * clock]
        remote = bmsim.compare(paper, policies, scheduler=address, **options)
        pd.testing.assert_frame_equal(remote, bmsim.compare(paper, policies, **options), check_exact=True)
    line = "sweep paper --vary claims.rate=1,2 --policy always --paths 1000 --seed 1 --format json"
    assert command(line, "--scheduler", address).records == command(line).records
    assert min(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0


def test_a_worker_killed_in_mid_run_changes_nothing(cluster, paper, optimum):
    address, client, workers = cluster
    finished, killed_in_time = threading.Event(), threading.Event()

    def kill_a_busy_worker():
        while not finished.is_set():
            if all(client.processing().values()):
                workers[0].kill()
                killed_in_time.set()
                return
            time.sleep(0.005)

    killer = threading.Thread(target=kill_a_busy_worker)
    killer.start()
    try:
        remote = bmsim.compare(paper, [optimum], paths=12_000_000, seed=2, scheduler=address)
    finally:
        finished.set()
        killer.join()
    assert killed_in_time.is_set()
    assert len(client.nthreads()) == 1
    local = bmsim.compare(paper, [optimum], paths=12_000_000, seed=2, n_jobs=2)
    pd.testing.assert_frame_equal(remote, local, check_exact=True)


def test_an_unreachable_scheduler_is_bad_input(command):
    run = command("compare paper --scheduler", free_address())
    assert run.status == 2
    assert "no Dask scheduler answers" in run.err

"""Real Dask clusters on loopback, started with the manual's commands."""

import os
import re
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from functools import partial

import cloudpickle
import joblib
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client

import bmsim
from bmsim.simulation import cluster as backend
from bmsim.simulation.workers import Workers
from tests.cases import ROOT


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def from_the_manual(role, address):
    line = re.search(rf"^dask ({role} [^#\n]*)", (ROOT / "docs" / "performance.md").read_text("utf-8"), re.MULTILINE)[1]
    assert "--host 127.0.0.1" in line
    assert "--dashboard-address 127.0.0.1:" in line
    ports = {"8786": address.rpartition(":")[2], "8787": "0"}
    return re.sub("|".join(ports), lambda port: ports[port[0]], line).replace("--nworkers 2", "").split()


@contextmanager
def started(folder, workers, *options):
    """The address, a client, and the processes: first the scheduler, then workers of one thread each."""
    address = free_address()
    worker = [*from_the_manual("worker", address), "--nthreads", "1", "--no-nanny", "--local-directory", str(folder)]
    # A task is given up once it has killed every worker.
    env = os.environ | {"PYTHONPATH": str(ROOT), "DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": str(workers - 1)}
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "dask", *words, *options], stderr=subprocess.DEVNULL, cwd=folder, env=env
        )
        for words in (from_the_manual("scheduler", address), *[worker] * workers)
    ]
    try:
        with Client(address, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=60)
            yield address, client, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with started(tmp_path_factory.mktemp("dask"), 2) as running:
        yield running


def test_the_manuals_cluster_listens_on_loopback_only(cluster):
    for process in map(psutil.Process, (process.pid for process in cluster[2])):
        sockets = (getattr(process, "net_connections", None) or process.connections)()
        assert {one.laddr.ip for one in sockets if one.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


def test_a_cluster_gives_the_local_numbers(cluster, paper, optimum, command):
    address, client, _ = cluster
    for sampling, paths in (("plain", 400_000), ("sobol", 400_000), ("martingale", 2000)):
        options = {"paths": paths, "seed": 1, "sampling": sampling, "tail": 0.05, "ruin_below": 0}
        policies = [optimum, lambda clock: 0.1 * clock]
        local = bmsim.compare(paper, policies, **options)  # first, so that the workers find the kernels compiled
        remote = bmsim.compare(paper, policies, scheduler=address, **options)
        pd.testing.assert_frame_equal(remote, local, check_exact=True)
    line = "sweep paper --vary claims.rate=1,2 --policy always --paths 1000 --seed 1 --tail 0.1 --format json"
    assert command(line, "--scheduler", address).records == command(line).records
    assert min(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0


def test_a_solved_table_travels_once(cluster, paper, optimum, monkeypatch):
    """Over many tasks, and the several stages of a target error."""
    sizes = []

    def counted(method):
        def count(client, *arguments, **options):
            sizes.append(len(cloudpickle.dumps(arguments)))
            return method(client, *arguments, **options)

        return count

    monkeypatch.setattr(Client, "submit", counted(Client.submit))
    monkeypatch.setattr(Client, "scatter", counted(Client.scatter))
    bmsim.compare(paper, [optimum], target_se=6e-4, seed=1, scheduler=cluster[0])
    table = optimum.policy.table.report_costs.nbytes
    assert len(sizes) > 3
    assert sum(size > table for size in sizes) == 1


def test_a_task_whose_copies_are_lost_is_sent_again(cluster):
    large = np.ones(100_000)
    task = partial(np.take, large)
    with Workers(scheduler=cluster[0]) as workers:
        assert list(workers.map(task, 2, "Taking")) == [1, 1]
        cluster[1].run_on_scheduler(forget_all_data)
        assert list(workers.map(task, 2, "Taking")) == [1, 1]


def forget_all_data(dask_scheduler):
    """As when every worker that holds a copy dies. Results are left alone, since Dask may be releasing them."""
    sent = [key for key, task in dask_scheduler.tasks.items() if task.state == "memory" and task.run_spec is None]
    lost = dict.fromkeys(sent, "released")
    assert lost
    dask_scheduler.transitions(lost, stimulus_id="lost")


def test_a_worker_killed_in_mid_run_changes_nothing(cluster, paper, optimum):
    address, client, (_, *workers) = cluster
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
        remote = bmsim.compare(paper, [optimum], paths=6_000_000, seed=2, scheduler=address)
    finally:
        finished.set()
        killer.join()
    assert killed_in_time.is_set()
    assert len(client.nthreads()) == 1
    local = bmsim.compare(paper, [optimum], paths=6_000_000, seed=2, n_jobs=2)
    pd.testing.assert_frame_equal(remote, local, check_exact=True)


def test_an_error_in_a_task_comes_back_as_it_is(cluster):
    with pytest.raises(ZeroDivisionError), Workers(scheduler=cluster[0]) as workers:
        list(workers.map(lambda index: 1 / index, 3, "Dividing"))


def test_a_small_cluster_from_its_first_task_to_its_end(tmp_path, command, paper, monkeypatch):
    """One story, since each step leaves less of the cluster, and a cluster takes seconds to start."""
    monkeypatch.setattr(backend, "_SILENT_SECONDS", 60)
    without_bmsim = ("--preload", "import sys; sys.modules['bmsim'] = None")
    with started(tmp_path, 1, *without_bmsim) as (address, client, (scheduler, worker)):
        # Its one thread is used, by either way of naming the cluster.
        with Workers(scheduler=address) as workers:
            assert list(workers.map(lambda _: os.getpid(), 3, "Asking")) == [worker.pid] * 3
        with joblib.parallel_config(backend="dask", client=client):
            assert list(Workers(-1).map(lambda _: os.getpid(), 1, "Asking")) == [worker.pid]

        # It cannot import bmsim.
        for line in ("compare paper", "sweep paper --vary claims.rate=1,2"):
            run = command(line, "--policy", "always", "--paths", 100, "--scheduler", address)
            assert run.status == 2
            assert re.search("cannot load its task .*bmsim", run.err)
        with (
            joblib.parallel_config(backend="dask", client=client),
            pytest.raises(bmsim.BmsimError, match="cannot load"),
        ):
            bmsim.simulate(paper, "always", paths=10, n_jobs=-1)

        # A task kills it.
        with pytest.raises(bmsim.BmsimError, match="died"), Workers(scheduler=address) as workers:
            list(workers.map(lambda _: os._exit(1), 1, "Dying"))

        # No worker is left: at the start of a sweep, or after it.
        monkeypatch.setattr(backend, "_SILENT_SECONDS", 0.2)
        for first_worker_seconds in (0.2, 0):
            monkeypatch.setattr(backend, "_FIRST_WORKER_SECONDS", first_worker_seconds)
            with pytest.raises(bmsim.BmsimError, match="no result in time"):
                bmsim.sweep(paper, {"claims.rate": [1, 2]}, "always", paths=100, scheduler=address)

        # The scheduler stops while tasks wait.
        def kill_the_scheduler(*arguments, **options):
            future = submit(*arguments, **options)
            scheduler.kill()
            return future

        client.close()
        submit = backend.Cluster.submit
        monkeypatch.setattr(backend.Cluster, "submit", kill_the_scheduler)
        monkeypatch.setattr(backend, "_SILENT_SECONDS", 60)
        with pytest.raises(bmsim.BmsimError, match="scheduler has stopped"), Workers(scheduler=address) as workers:
            list(workers.map(abs, 1, "Waiting"))


def test_an_unreachable_scheduler_is_bad_input(command, monkeypatch):
    monkeypatch.setattr(backend, "_CONNECT_SECONDS", 0.3)
    run = command("compare paper --scheduler", free_address())
    assert run.status == 2
    assert "no Dask scheduler answers" in run.err

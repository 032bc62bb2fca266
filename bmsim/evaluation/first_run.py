"""Sharing the compilation of a first `compare` between two cores.

numba compiles one kernel at a time in a process. So a second core can help only as a second process, which leaves
its kernels in the cache. The two shares take about equally long:

    this process    the solver's march, the forward pass, and the simulator's small kernels
    the helper      the solver's steps, and the simulator's replay

If the helper fails in any way, the run compiles those too, when it needs them.
"""

import gc
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numba

from bmsim import compiled, progress
from bmsim.errors import BmsimError
from bmsim.model.scenario import Scenario
from bmsim.simulation.warm_up import compile_draws_and_sums, compile_replay
from bmsim.simulation.workers import end_with
from bmsim.solver.backward.march import march
from bmsim.solver.dry_runs import compile_forward_pass, compile_march, compile_steps

_LONGEST_WAIT = 60  # seconds: about ten times what the helper takes. After that it counts as stuck

# It reads its orders before the slow imports, since the parent waits until they have left the pipe.
_HELPER = "import sys; orders = sys.stdin.buffer.read(); from bmsim.evaluation.first_run import serve; serve(orders)"


class _Orders(NamedTuple):
    parent: int
    scenario: Scenario
    steps: bool  # whether the solver's steps are the helper's to compile
    find_lows: bool


@contextmanager
def compiling_aside(scenario: Scenario, to_find: set[str], find_lows: bool) -> Iterator[None]:
    """A context for solving, at whose end the simulator is ready. With a warm cache it starts no helper.

    `to_find` has the names of the policies that the solver must find.
    """
    # A solve starts with its steps. So to leave those to the helper, this process must begin with the march.
    march_first = bool(to_find) and scenario.utility.constant_aversion is not None and not _is_loaded(march)
    helper = _Helper(_Orders(os.getpid(), scenario, march_first, find_lows))
    progress.on_compile.append(helper.start_once)
    try:
        if march_first:
            with suppress(BmsimError):  # the solve will say what is wrong
                compile_march(scenario)
        if march_first and helper.process and (scenario.endless or to_find != {"optimal"}):
            compile_forward_pass(scenario)
        yield
        if helper.process:
            compile_draws_and_sums(scenario)
            helper.wait()
    finally:
        progress.on_compile.remove(helper.start_once)
        helper.stop()


def _is_loaded(kernel: object) -> bool:
    return bool(getattr(kernel, "signatures", True))  # without numba's compiler, a kernel is a plain function


class _Helper:
    def __init__(self, orders: _Orders) -> None:
        self.orders = orders
        self.process: subprocess.Popen[bytes] | None = None
        self._asked = threading.Lock()

    def start_once(self) -> None:
        if not self._asked.acquire(blocking=False) or not _can_help():
            return
        settings = {
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),  # so that it finds this very bmsim
            "NUMBA_CACHE_DIR": numba.config.CACHE_DIR,
        }
        with suppress(Exception):  # as where the scenario holds a function that cannot be pickled
            orders = pickle.dumps(self.orders)
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _HELPER],  # -P: the working folder must not supply modules
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | settings,
            )
            assert self.process.stdin
            with self.process.stdin as pipe:
                pipe.write(orders)

    def wait(self) -> None:
        if self.process:
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(_LONGEST_WAIT)

    def stop(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()


def _can_help() -> bool:
    import joblib

    has_python = bool(sys.executable) and not getattr(sys, "frozen", False)
    return has_python and compiled.cache_folder() is not None and joblib.cpu_count() > 1


def serve(pickled: bytes) -> None:
    """The helper's whole work."""
    gc.disable()  # compiling makes many objects and little garbage, and this process is soon over
    orders = pickle.loads(pickled)
    end_with(orders.parent)
    if orders.steps:
        compile_steps(orders.scenario)
    compile_replay(orders.scenario, orders.find_lows)
    os._exit(0)  # all is in the cache, and the parent may be waiting

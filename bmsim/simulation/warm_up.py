"""Compiling the simulator ahead of its use, so that a first run need not wait for it after the solver.

numba compiles one kernel at a time in a process. So a second core can help only as a second process, which leaves
its kernels in the cache. If that process fails in any way, the run compiles them itself, as it would have.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numba

from bmsim import compiled, progress
from bmsim.model.policy import Always
from bmsim.model.positions import locate_one
from bmsim.model.scenario import Scenario
from bmsim.simulation.experiment import Experiment
from bmsim.simulation.lookup import Lookup
from bmsim.simulation.tails import NO_RISKS, Risks
from bmsim.simulation.workers import Workers, end_with

_LONGEST_WAIT = 60  # seconds: ten times what the helper takes on a laptop. After that it counts as stuck

# It reads its orders before the slow imports, since the parent waits until they have left the pipe.
_HELPER = "import sys; orders = sys.stdin.buffer.read(); from bmsim.simulation.warm_up import serve; serve(orders)"


def compile_simulator(scenario: Scenario, risks: Risks = NO_RISKS) -> None:
    """Compile, or load, the kernels that plain sampling of this scenario runs. Nothing is solved.

    A kernel is compiled for the types of its arguments, and fixed barriers have those of a solved table.
    """
    barriers = Always().bind(scenario)
    experiment = Experiment(scenario, locate_one(scenario), [barriers], seed=0, risks=risks)
    experiment.run(2, "plain", Workers(1))
    if scenario.utility.constant_aversion is None:  # the optimal table then depends on wealth
        experiment.replayer.run_compiled(
            experiment.source.plain_up_to(0, 2),
            Lookup(barriers.ceiling),
            uses_wealth=True,
            keep_ledger=False,
            find_lows=risks.ruin_below is not None,
        )


@contextmanager
def compiling_aside(scenario: Scenario, risks: Risks = NO_RISKS, wanted: bool = True) -> Iterator[None]:
    """If the code within has to compile anything, a helper process compiles the simulator meanwhile.

    With a warm cache nothing is started. The context ends when the helper has finished.
    """
    if not wanted:
        yield
        return
    helper = _Helper(scenario, risks)
    progress.on_compile.append(helper.start_once)
    try:
        yield
        helper.wait()
    finally:
        progress.on_compile.remove(helper.start_once)
        helper.stop()


class _Helper:
    def __init__(self, scenario: Scenario, risks: Risks) -> None:
        self.orders = (os.getpid(), scenario, risks)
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


def serve(orders: bytes) -> None:
    """The helper's whole work."""
    parent, scenario, risks = pickle.loads(orders)
    end_with(parent)
    compile_simulator(scenario, risks)
    os._exit(0)  # all is in the cache, and the parent may be waiting

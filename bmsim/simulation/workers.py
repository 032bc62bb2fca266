"""Running numbered tasks: in this thread, or through joblib on threads, on processes or on a Dask cluster."""

import atexit
import gc
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Any, Self, TypeVar

from bmsim.limits import whole_number
from bmsim.progress import track

if TYPE_CHECKING:
    from bmsim.simulation.cluster import Cluster

Result = TypeVar("Result")
_MOST_JOBS = 1024  # more than any one machine has cores, so a larger number is a slip
_OBJECTS_A_COLLECTION = 1_000_000  # a new process imports many objects, and makes little garbage
_SECONDS_BETWEEN_LOOKS = 0.2  # at the parent: an orphan works on for this long, and each look takes the GIL


class Workers:
    """A context in which `map` runs. With no `n_jobs` and no `scheduler`, joblib's own settings apply."""

    def __init__(self, n_jobs: int | None = None, scheduler: str | None = None) -> None:
        if n_jobs is not None and n_jobs != -1:
            n_jobs = whole_number("jobs (or -1 for all cores)", n_jobs, 1, _MOST_JOBS)
        self.n_jobs = n_jobs
        self.scheduler = scheduler
        self._cluster: Cluster | None = None
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        if self.scheduler is not None:
            from bmsim.simulation.cluster import connect

            self._cluster = self._exits.enter_context(connect(self.scheduler))
        return self

    def __exit__(self, *problem: Any) -> None:
        self._exits.close()

    @property
    def may_use_another_core(self) -> bool:
        """Of this machine, for a short while."""
        return self.n_jobs != 1

    def map(
        self,
        task: Callable[..., Result],
        count: int,
        label: str,
        ordered: bool = True,
        prefer: str = "threads",
        arguments: Iterable[Any] | None = None,
    ) -> Iterator[Result]:
        """The results of `task(0)` to `task(count - 1)`: in that order, or else as they finish.

        A long task that holds the GIL may `prefer` "processes". If there are `arguments`, their `count` items take
        the place of the numbers. They should be small: a cluster gets each of them, but the task only once.
        """
        arguments = range(count) if arguments is None else arguments
        yield from track(self._results(task, arguments, count, ordered, prefer), label, count)

    def map_here(self, task: Callable[[int], Result], count: int, label: str) -> Iterator[Result]:
        """`map` for tasks that share objects: on threads of this process, whatever the backend or cluster."""
        if self._needs_one_thread(count):
            return map(task, range(count))
        import joblib

        calls = (joblib.delayed(task)(index) for index in range(count))
        threads = joblib.Parallel(self.n_jobs, backend="threading", return_as="generator")
        return track(threads(calls), label, count)

    def _results(
        self, task: Callable[..., Result], arguments: Iterable[Any], count: int, ordered: bool, prefer: str
    ) -> Iterator[Result]:
        backend = _users_backend()
        if self._cluster is None and backend is None and self._needs_one_thread(count):
            return map(task, arguments)
        import joblib

        from bmsim.simulation.cluster import cluster_behind

        return_as = "generator" if ordered else "generator_unordered"
        if self._cluster is None:
            self._cluster = cluster_behind(backend)
        if self._cluster is not None:
            return self._cluster.run(task, arguments, return_as)
        calls = (joblib.delayed(task)(argument) for argument in arguments)
        return joblib.Parallel(self.n_jobs, prefer=prefer, return_as=return_as, **_tied_to_us(backend))(calls)

    def _needs_one_thread(self, count: int) -> bool:
        nobody_chose = self.n_jobs is None and "joblib" not in sys.modules
        return count <= 1 or self.n_jobs == 1 or nobody_chose


def end_with(parent: int) -> None:
    """End this process as soon as the process `parent` has ended. One that is killed cannot stop its workers."""
    threading.Thread(target=_outlive_briefly, args=(parent,), daemon=True).start()


def _outlive_briefly(parent: int) -> None:
    import psutil

    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
    os._exit(1)


def _start_worker(parent: int) -> None:
    end_with(parent)
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    atexit.register(gc.freeze)  # the parent waits for its exit, which need not sort through all that it has loaded


def _tied_to_us(backend: Any) -> dict[str, Any]:
    """The options that make joblib's worker processes end with this one. Threads ignore them."""
    if backend is not None:
        is_joblibs_own = type(backend).__name__ in ("LokyBackend", "MultiprocessingBackend")
        if not is_joblibs_own or "initializer" in backend.backend_kwargs:
            return {}  # its workers may be on other machines, or the user starts them in a way of their own
    return {"initializer": _start_worker, "initargs": (os.getpid(),)}


def _users_backend() -> Any:
    """The backend chosen with `joblib.parallel_config`, unless it is threads. Without joblib, nobody chose one."""
    if "joblib" not in sys.modules:
        return None
    from joblib.parallel import get_active_backend

    backend, _ = get_active_backend(prefer="threads")
    return None if getattr(backend, "uses_threads", False) else backend

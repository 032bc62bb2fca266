"""A Dask cluster as a joblib backend.

joblib's own backend for Dask never hears of a task that fails outside its function, as when a worker cannot
load it or dies of it. It also runs everything locally if the cluster has one thread.
"""

import asyncio
import logging
import multiprocessing
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from typing import Any

from joblib.parallel import AutoBatchingMixin, Parallel, ParallelBackendBase

from bmsim.errors import BmsimError, InputError

_CONNECT_SECONDS = 5
_FIRST_WORKER_SECONDS = 10
_SILENT_SECONDS = 600  # a cluster that returns nothing for this long has lost its workers
_LEAST_JOBS = 2  # joblib sends nothing to a backend of one job


class Cluster(AutoBatchingMixin, ParallelBackendBase):
    supports_retrieve_callback = True

    def __init__(self, client: Any, first_worker_seconds: float, silent_seconds: float | None) -> None:
        super().__init__(nesting_level=0)
        self.client, self.first_worker_seconds, self.silent_seconds = client, first_worker_seconds, silent_seconds
        self._name = f"the cluster at {client.scheduler.address}"

    def run(self, calls: Iterable[Any], return_as: str) -> Iterator[Any]:
        try:
            yield from Parallel(-1, backend=self, return_as=return_as, timeout=self.silent_seconds)(calls)
        except (TimeoutError, multiprocessing.TimeoutError) as error:
            raise BmsimError(f"{self._name} gave no result in time. Start workers with `dask worker`.") from error

    def effective_n_jobs(self, n_jobs: int) -> int:
        if self.client.status != "running":
            raise self._lost()
        if not self.client.nthreads() and self.first_worker_seconds:
            # A waiting task, unlike a waiting client, makes an adaptive cluster start a worker.
            self.client.submit(int, pure=False).result(timeout=self.first_worker_seconds)
        return max(sum(self.client.nthreads().values()), _LEAST_JOBS)

    def submit(self, func: Callable[[], Any], callback: Callable[[Future], None]) -> Future:
        future = asyncio.run_coroutine_threadsafe(self._result_of(func), self.client.loop.asyncio_loop)
        future.add_done_callback(callback)
        return future

    async def _result_of(self, func: Callable[[], Any]) -> Any:
        """All steps are in one coroutine, so that a failure of any of them reaches joblib."""
        import cloudpickle

        # Nested, so that it travels by value and runs where bmsim is missing.
        def bmsim_tasks(pickled: bytes) -> Any:
            try:
                batch = pickle.loads(pickled)
            except Exception as error:
                raise pickle.UnpicklingError(f"{type(error).__name__}: {error}") from error
            return batch()

        task = self.client.submit(bmsim_tasks, cloudpickle.dumps(func), pure=False)
        return await self.client.gather(task, asynchronous=True)

    def retrieve_result_callback(self, future: Future) -> Any:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        if self.client.status != "running":
            raise self._lost()
        try:
            return future.result()
        except (CancelledError, asyncio.CancelledError, CommClosedError) as error:
            raise self._lost() from error
        except pickle.UnpicklingError as error:
            raise BmsimError(
                f"a worker of {self._name} cannot load its task ({error}). Every worker needs the same versions "
                "of Python and bmsim, and any module of your own that the scenario or a policy uses."
            ) from error
        except KilledWorker as error:
            raise BmsimError(
                f"workers of {self._name} died, one after another, on the same task. Their logs say why: "
                "they may need more memory."
            ) from error

    def _lost(self) -> BmsimError:
        return BmsimError(f"{self._name} dropped the work: its scheduler has stopped or restarted. Run again.")


@contextmanager
def connect(address: str) -> Iterator[Cluster]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask. Install bmsim with its `cluster` extra.") from None
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"scheduler must be an address such as tcp://127.0.0.1:8786, not {address!r}.")
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`, or leave it out."
        ) from None
    log = logging.getLogger("distributed.client")
    log.addFilter(_is_news)
    try:
        with client:
            yield Cluster(client, _FIRST_WORKER_SECONDS, _SILENT_SECONDS)
    finally:
        log.removeFilter(_is_news)


def _is_news(record: logging.LogRecord) -> bool:
    """Closing a client cancels its attempt to reach a lost scheduler, which Dask logs with a long trace."""
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))


def cluster_behind(backend: Any) -> Cluster | None:
    """The cluster of `joblib.parallel_config(backend="dask")`.

    joblib keeps the work if it was given options for Dask's tasks, or if this is itself a task of the cluster.
    """
    if type(backend).__name__ != "DaskDistributedBackend" or backend.submit_kwargs:
        return None
    try:
        sys.modules["distributed"].get_worker()
    except ValueError:
        return Cluster(backend.client, backend.wait_for_workers_timeout, silent_seconds=None)
    return None

"""A Dask cluster as a joblib backend.

joblib's own backend for Dask never hears of a task that fails outside its function, as when a worker cannot
load it or dies of it. It also runs everything locally if the cluster has one thread, and sends the
whole task with every call.
"""

import asyncio
import logging
import multiprocessing
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from joblib.parallel import AutoBatchingMixin, Parallel, ParallelBackendBase

from bmsim.errors import BmsimError, InputError

# Each wait trades a slow cluster's chance to answer against a user's wait for the error.
_CONNECT_SECONDS = 5
_FIRST_WORKER_SECONDS = 10
_SILENT_SECONDS = 600  # a cluster that returns nothing for this long has lost its workers
_LEAST_JOBS = 2  # joblib sends nothing to a backend of one job
_SMALL_BYTES = 2**16  # a smaller task is cheaper to send with every call than to place on the workers


class Parcel(NamedTuple):
    """A pickled task. One that holds a solved table may have many megabytes."""

    pickled: bytes
    on_workers: Any  # Dask's future of the copies that the workers hold; or None


class Cluster(AutoBatchingMixin, ParallelBackendBase):
    supports_retrieve_callback = True

    def __init__(self, client: Any, first_worker_seconds: float, silent_seconds: float | None) -> None:
        super().__init__(nesting_level=0)
        self.client = client
        self.first_worker_seconds = first_worker_seconds
        self.silent_seconds = silent_seconds
        self._name = f"the cluster at {client.scheduler.address}"
        self._last_sent = Parcel(b"", None)  # a run to a target error goes on with the same task

    def run(self, task: Callable[[Any], Any], arguments: Iterable[Any], return_as: str) -> Iterator[Any]:
        """The result of the task for each argument."""
        try:
            parcel = self._send(task)
            # A call is a function with its arguments and keywords, as `joblib.delayed` writes it.
            calls: Iterator[Any] = ((parcel, (argument,), {}) for argument in arguments)
            yield from Parallel(-1, backend=self, return_as=return_as, timeout=self.silent_seconds)(calls)
        except (TimeoutError, multiprocessing.TimeoutError) as error:
            raise BmsimError(f"{self._name} gave no result in time. Start workers with `dask worker`.") from error

    def _send(self, task: Callable[[Any], Any]) -> Parcel:
        """Give each worker a copy of a large task. One that joins later fetches it from the others."""
        import cloudpickle
        from distributed.comm import CommClosedError

        pickled = cloudpickle.dumps(task)
        if pickled == self._last_sent.pickled:
            return self._last_sent
        on_workers = None
        if len(pickled) > _SMALL_BYTES and self._threads():
            try:
                [on_workers] = self.client.scatter([pickled], broadcast=True, hash=False)
            except CommClosedError as error:
                raise self._lost() from error
        self._last_sent = Parcel(pickled, on_workers)
        return self._last_sent

    def effective_n_jobs(self, n_jobs: int) -> int:
        return max(self._threads(), _LEAST_JOBS)

    def _threads(self) -> int:
        """Of all the workers, after a wait for the first."""
        if self.client.status != "running":
            raise self._lost()
        if not self.client.nthreads() and self.first_worker_seconds:
            # A waiting task, unlike a waiting client, makes an adaptive cluster start a worker.
            self.client.submit(int, pure=False).result(timeout=self.first_worker_seconds)
        return sum(self.client.nthreads().values())

    def submit(self, func: Any, callback: Callable[[Future], None]) -> Future:
        """`func` is a batch of the calls that `run` made."""
        parcel = func.items[0][0]
        arguments = [argument for _, (argument,), _ in func.items]
        future = asyncio.run_coroutine_threadsafe(self._results(parcel, arguments), self.client.loop.asyncio_loop)
        future.add_done_callback(callback)
        return future

    async def _results(self, parcel: Parcel, arguments: list[Any]) -> list[Any]:
        """All steps are in one coroutine, so that a failure of any of them reaches joblib."""
        if parcel.on_workers is not None and parcel.on_workers.status == "finished":
            with suppress(CancelledError):  # every worker that held a copy has died
                return await self._run_batch(parcel.on_workers, arguments)
        return await self._run_batch(parcel.pickled, arguments)

    async def _run_batch(self, task: Any, arguments: list[Any]) -> list[Any]:
        import cloudpickle

        # Nested, so that it travels by value and runs where bmsim is missing.
        def bmsim_tasks(pickled_task: bytes, pickled_arguments: bytes) -> list[Any]:
            try:
                task = pickle.loads(pickled_task)
                arguments = pickle.loads(pickled_arguments)
            except Exception as error:
                raise pickle.UnpicklingError(f"{type(error).__name__}: {error}") from error
            return [task(argument) for argument in arguments]

        batch = self.client.submit(bmsim_tasks, task, cloudpickle.dumps(arguments), pure=False)
        return await self.client.gather(batch, asynchronous=True)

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

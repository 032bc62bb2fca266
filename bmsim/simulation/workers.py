"""Running numbered tasks through joblib: on threads, or on a Dask cluster. Results come back in order."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, Self, TypeVar

import joblib

from bmsim.errors import BmsimError, InputError
from bmsim.limits import whole_number
from bmsim.progress import track

Result = TypeVar("Result")
_CONNECT_SECONDS = 5
_SILENT_SECONDS = 600  # a cluster that returns nothing for this long has lost its workers or scheduler
_MOST_JOBS = 1024


class Workers:
    """A context in which `map` runs. With no `n_jobs` and no `scheduler`, joblib's own settings apply."""

    def __init__(self, n_jobs: int | None = None, scheduler: str | None = None) -> None:
        if n_jobs is not None and n_jobs != -1:
            n_jobs = whole_number("jobs (or -1 for all cores)", n_jobs, 1, _MOST_JOBS)
        self.n_jobs, self.scheduler = n_jobs, scheduler
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        if self.scheduler is not None:
            client = self._exits.enter_context(_connect(self.scheduler))
            self._exits.enter_context(joblib.parallel_config(backend="dask", client=client))
            self.n_jobs = -1
        return self

    def __exit__(self, *problem: Any) -> None:
        self._exits.close()

    def map(self, task: Callable[[int], Result], count: int, label: str, ordered: bool = True) -> Iterator[Result]:
        # The task travels as the function, not as an argument: joblib would scatter an argument to
        # one worker, and lose it with that worker.
        parallel = joblib.Parallel(
            self.n_jobs,
            prefer="threads",
            return_as="generator" if ordered else "generator_unordered",
            timeout=_SILENT_SECONDS if self.scheduler else None,
        )
        try:
            yield from track(parallel(joblib.delayed(task)(index) for index in range(count)), label, count)
        except (TimeoutError, joblib.parallel.TimeoutError) as error:
            raise BmsimError(
                f"the cluster at {self.scheduler} gave no result in time. Start workers with `dask worker`."
            ) from error


def _connect(address: str) -> Any:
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
    return client

"""The decorator for numba kernels, with a cache that cannot go stale or break a read-only install."""

import hashlib
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event
from platformdirs import user_cache_dir

from bmsim import progress

Function = TypeVar("Function", bound=Callable[..., Any])


class _Announcer(event.Listener):
    def on_start(self, _: Any) -> None:
        for announce in progress.on_compile:
            announce()

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


@cache
def _cache_folder() -> str | None:
    """A writable folder named for the source of every kernel.

    numba checks only a kernel's own file, so an edit to a kernel that it calls would go unseen.
    """
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    digest = hashlib.sha256(b"".join(source for source in sources if b"@kernel" in source))
    folder = Path(numba.config.CACHE_DIR or user_cache_dir("bmsim")) / digest.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return str(folder)


def _compile(function: Function, **options: Any) -> Function:
    folder, theirs = _cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder or theirs  # read once, when a function is decorated
    try:
        # Fused multiply-adds and reciprocals only: infinities and the order of sums keep their meaning.
        options |= {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "arcp"}}
        return numba.njit(function, cache=folder is not None, **options)
    finally:
        numba.config.CACHE_DIR = theirs


def kernel(function: Function) -> Function:
    """Compile on first use, without the GIL. Write it as `@kernel`."""
    return _compile(function, _nrt=True)


def kernel_part(function: Function) -> Function:
    """A kernel that allocates nothing, so that its callers need not count references to its arrays."""
    return _compile(function, _nrt=False, forceinline=True)

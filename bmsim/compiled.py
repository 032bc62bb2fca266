"""The decorators for numba kernels, with a cache that cannot go stale, break a read-only install, or stay damaged.

No kernel allocates: callers pass in its results and its scratch space. So arrays need no reference counts,
and kernels compile and load faster.
"""

import hashlib
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import caching, event
from platformdirs import user_cache_dir

from bmsim import progress
from bmsim.errors import InputError

if numba.config.DISABLE_JIT:
    raise InputError("NUMBA_DISABLE_JIT is set, and bmsim cannot run without numba's compiler. Unset it.")

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-adds and reciprocals only: infinities and the order of sums keep their meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "arcp"}, "_nrt": False, "no_cfunc_wrapper": True}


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


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any], folder: str) -> None:
        theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder  # numba reads this once, here
        try:
            super().__init__(function)
        finally:
            numba.config.CACHE_DIR = theirs

    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba would first set up its whole compiler, which takes longer than most commands do."""
        try:
            return self._load_overload(signature, context)
        except Exception:  # a damaged file can fail in any way, and is compiled again
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # a full disk costs only the next run's time
            super().save_overload(signature, compiled)


def kernel(function: Function) -> Function:
    """Compile on first use, to run without the GIL. Write it as `@kernel`."""
    compiled = numba.njit(function, nogil=True, **_OPTIONS)
    if folder := _cache_folder():
        compiled._cache = _Cache(function, folder)
    return compiled


def kernel_part(function: Function) -> Function:
    """A step of a kernel, which is inlined there. Python may call only its `as_python`."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


def as_python(part: Function) -> Function:
    return part.py_func  # type: ignore[attr-defined]

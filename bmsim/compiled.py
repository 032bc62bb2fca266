"""The decorators for numba kernels, with a cache that cannot go stale, break a read-only install, or stay damaged.

No kernel allocates: callers pass in its results and its scratch space. So arrays need no reference counts,
and kernels compile and load faster. With `NUMBA_DISABLE_JIT=1` they stay plain Python, which a debugger can enter.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.extending import overload_method
from platformdirs import user_cache_dir

from bmsim import progress
from bmsim.folders import make_writable

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-adds and reciprocals only: infinities and the order of sums keep their meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "arcp"}, "_nrt": False, "no_cfunc_wrapper": True}
_OPTIONS["forceinline"] = False  # or numba would inherit it from the caller
_INLINED = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
_METHODS: set[str] = set()

unsigned: Any = np.uint64  # an index of this type spares numba its test for a negative one


class _Announcer(event.Listener):
    def on_start(self, compiling: Any) -> None:
        progress.compile_started(compiling.data["dispatcher"].py_func)

    def on_end(self, compiling: Any) -> None:
        progress.compile_ended(compiling.data["dispatcher"].py_func)


event.register("numba:compile", _Announcer())


@cache
def cache_folder() -> str | None:
    """A writable folder named for the source of every kernel.

    numba checks only a kernel's own file, so an edit to a kernel that it calls would go unseen.
    """
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    digest = hashlib.sha256(b"".join(source for source in sources if b"@kernel" in source))
    folder = Path(numba.config.CACHE_DIR or user_cache_dir("bmsim")) / digest.hexdigest()[:16]
    try:
        make_writable(folder)
    except OSError:
        return None
    return str(folder)


class _Cache:
    """numba's own cache, in our folder. It is private to numba, so whatever fails here only costs a compilation."""

    def __init__(self, function: Callable[..., Any], folder: str) -> None:
        from numba.core.caching import FunctionCache

        theirs = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = folder  # numba reads this once, here
        try:
            self._files = FunctionCache(function)
        finally:
            numba.config.CACHE_DIR = theirs

    def __getattr__(self, name: str) -> Any:
        return getattr(self._files, name)

    def load_overload(self, argument_types: Any, context: Any) -> Any:
        """numba would first set up its whole compiler, which takes longer than most commands do."""
        with suppress(Exception):
            found = self._files._load_overload(argument_types, context)
            # numba numbers a kernel's files as they come. Two runs at once, or one that is killed between writing the
            # index and the file, can leave the code for other arguments under a number.
            if found is None or tuple(found.signature.args) == tuple(argument_types):
                return found
        with suppress(Exception):  # a damaged file must not stay
            self._files.flush()
        return None

    def save_overload(self, *entry: Any) -> None:
        with suppress(Exception):
            self._files.save_overload(*entry)


def kernel(function: Function) -> Function:
    """Compile on first use, to run without the GIL. Write it as `@kernel`."""
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)  # as silent as the compiled code
    compiled = numba.njit(function, nogil=True, **_OPTIONS)
    if folder := cache_folder():
        with suppress(Exception):
            compiled._cache = _Cache(function, folder)
    return compiled


def kernel_part(function: Function) -> Function:
    """A step of a kernel, which is inlined there. Python may call only its `as_python`."""
    return numba.njit(function, **_INLINED)


def kernel_routine(function: Function) -> Function:
    """A long step of kernels, which is not inlined: each copy would add seconds to the first compilation."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def kernel_method(method: Function) -> Function:
    """A step of a kernel that is a method of a NamedTuple. The kernel is compiled once for each such class, and
    methods of one name must take the same arguments."""
    if method.__name__ not in _METHODS:
        _METHODS.add(method.__name__)
        find = wraps(method)(lambda self, *_: getattr(self.instance_class, method.__name__))
        overload_method(numba.types.BaseNamedTuple, method.__name__, jit_options=_INLINED, strict=False)(find)
    return method


def as_python(part: Function) -> Function:
    return getattr(part, "py_func", part)

"""The decorators for numba kernels, with a cache that cannot go stale, break a read-only install, or stay damaged.

No kernel allocates: callers pass in its results and its scratch space. So arrays need no reference counts,
and kernels compile and load faster. With `NUMBA_DISABLE_JIT=1` they stay plain Python, which a debugger can enter.
"""

import hashlib
import shutil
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
_NAME_LENGTH = 16  # hexadecimal digits: too many for two versions to share by chance
_VERSIONS_KEPT = 20  # of some megabytes each: enough for several installs and branches side by side

unsigned: Any = np.uint64  # an index of this type spares numba its test for a negative one

# Callers make fresh arrays for each call. glibc hands large ones back to the system when they are freed, and getting
# them again can take longer than the kernel does. It stops that once it has freed a chunk as large as this one.
np.empty(4_000_000)


class _Announcer(event.Listener):
    def on_start(self, compiling: Any) -> None:
        progress.compile_started(compiling.data["dispatcher"].py_func)

    def on_end(self, compiling: Any) -> None:
        progress.compile_ended(compiling.data["dispatcher"].py_func)


event.register("numba:compile", _Announcer())


@cache
def cache_folder() -> str | None:
    """A writable folder named for the source of the whole package.

    numba checks only a kernel's own file. But its code also holds the kernels that it calls, the constants that it
    reads and the order of the fields in its arguments, and those can be in any file.
    """
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    folder = Path(numba.config.CACHE_DIR or user_cache_dir("bmsim")) / digest.hexdigest()[:_NAME_LENGTH]
    if not (folder.exists() or numba.config.CACHE_DIR):  # a folder of the user's own may hold anything
        _clear_old_versions(folder.parent)
    try:
        make_writable(folder)
    except OSError:
        return None
    return str(folder)


def _clear_old_versions(cache: Path) -> None:
    """Each edit of the package starts a new folder, so only the newest are kept."""
    with suppress(OSError):
        versions = sorted(cache.glob("[0-9a-f]" * _NAME_LENGTH), key=lambda folder: folder.stat().st_mtime)
        for folder in versions[:-_VERSIONS_KEPT]:
            shutil.rmtree(folder, ignore_errors=True)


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

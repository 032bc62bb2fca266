"""The stated limits, and the checks that refuse a job before it allocates."""

import math
from collections.abc import Iterator
from numbers import Integral, Real
from pathlib import Path

from bmsim.errors import InputError, LimitError

# Each is well beyond any real contract, and is there to refuse a slip before it fills the memory or runs for days.
MAX_HORIZON = 1_000  # years: one who wants more means a contract with no end
MAX_CLASSES = 2_000  # the French scale, with its memory and kinds of claim, has 526
MAX_KINDS = 20  # each is a term of the equation at every step
MAX_POINTS = 100  # of one report
MAX_TREND_POINTS = 200  # a point a year of a lifetime, or a month of 16 years; each corner is a node of the mesh
MAX_GROUPS = 10_000  # the cells of a large tariff
MAX_STATES = 250_000  # the most classes, with over a hundred counts of points each
MAX_LOSSES_A_PATH = 20_000  # expected: the losses of a block of paths are held at once
MAX_TIME_OUTS_A_PATH = 100_000  # each is an event of the simulator
MAX_PATHS = 10**11  # some hours of one core

_ALWAYS_FITS = 2**24  # bytes: less than an import takes, so not worth asking the system
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def default_tolerance(aversion: float | None) -> float:
    """In mean losses. `aversion` is None where wealth matters."""
    return 1e-4 if aversion is None else 1e-6


def total_memory() -> float:
    """The machine's memory, or the limit of a container or batch job if that is less."""
    import psutil

    return min([psutil.virtual_memory().total, *_cgroup_limits()])


def _cgroup_limits() -> Iterator[int]:
    """Those of this process's control group and of every group above it, in versions 1 and 2."""
    for line in _system_file(_OWN_CGROUPS).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            root, name = _CGROUP_ROOT, "memory.max"
        elif "memory" in controllers.split(","):
            root, name = _CGROUP_ROOT / controllers, "memory.limit_in_bytes"
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):  # a container may see its own group as the root
            if (limit := _system_file(root / folder / name).strip()).isdigit():
                yield int(limit)


def _system_file(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


def _memory_room() -> float:
    """Half of the tightest limit on memory, and no more than this process has left under any of them."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    limits = [(total_memory(), used.rss)]
    if hasattr(process, "rlimit"):  # ulimit -v and -d, on the systems that enforce them
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (cap := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append((cap, taken))
    return max(min(min(cap / 2, cap - taken) for cap, taken in limits), 0)


def check_memory(size: float, what: str, remedy: str) -> None:
    """Refuse an allocation of `size` bytes for which there is no room."""
    if size > _ALWAYS_FITS and size > (room := _memory_room()):
        raise LimitError(
            f"{what} would need {_gigabytes(size)} of memory, and the limit here is {_gigabytes(room)}. {remedy}"
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{1 if size >= 1e9 else 2}f} GB" if size < 1e15 else "over a million GB"


def whole_number(name: str, value: object, least: int, most: float = math.inf) -> int:
    """Check an option that counts something."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or int(value) < least:  # type: ignore[call-overload]
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    number: int = int(value)  # type: ignore[call-overload]
    if number > most:
        raise LimitError(f"{name} is {number:,}, and the limit is {most:,.0f}. Ask for fewer.")
    return number


def positive_number(name: str, value: object) -> float:
    """Check an option that is a size."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number above 0, not {value!r}.")
    return float(value)

"""Progress of long jobs. The library only reports it; a front end may listen and draw it."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

Item = TypeVar("Item")
Listener = Callable[[Iterable[Any], str, int | None], Iterator[Any]]

listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def track(items: Iterable[Item], label: str, total: int | None = None) -> Iterator[Item]:
    """Go through `items`, telling the listener, if there is one."""
    listen = listener.get()
    return iter(items) if listen is None else listen(items, label, total)


class Compiling(NamedTuple):
    """How far the compilation of a kernel has come."""

    part: str  # of bmsim, in words
    kernel: str
    step: str | None  # the function that is being compiled for it; None once the kernel is ready


# Called whenever something has to be compiled because the cache does not hold it.
on_compile: list[Callable[[], None]] = []
# Called at each step of that, and when a kernel is ready.
on_compile_step: list[Callable[[Compiling], None]] = []

# By package. The first that fits is taken.
_PARTS = {
    "bmsim.solver.forward": "the forward equation",
    "bmsim.solver.paper": "the paper's scheme",
    "bmsim.solver": "the solver",
    "bmsim.simulation.martingale": "the martingale",
    "bmsim.simulation": "the simulator",
    "bmsim.": "the model",
}


class _Begun(threading.local):
    """The functions that a thread has begun to compile: a kernel, a step of it, a step of that step, and so on."""

    def __init__(self) -> None:
        self.functions: list[Callable[..., Any]] = []


_begun = _Begun()


def compile_started(function: Callable[..., Any]) -> None:
    """numba begins to compile `function`: a kernel, or a step of the kernel that it began before."""
    _begun.functions.append(function)
    for announce in on_compile:
        announce()
    _tell(_begun.functions[0], step=function)


def compile_ended(function: Callable[..., Any]) -> None:
    """numba has finished with `function`, or has given up."""
    unfinished = _begun.functions
    if unfinished:
        unfinished.pop()
    if unfinished:
        _tell(unfinished[0], step=unfinished[-1])
    else:
        _tell(function, step=None)


def _tell(kernel: Callable[..., Any], step: Callable[..., Any] | None) -> None:
    part = _part_of(kernel)
    is_numbas_own = step is not None and _part_of(step) is None
    if part is None or is_numbas_own:
        return
    news = Compiling(part, _name(kernel), None if step is None else _name(step))
    for listen in on_compile_step:
        listen(news)


def _part_of(function: Callable[..., Any]) -> str | None:
    module = function.__module__ or ""
    return next((part for package, part in _PARTS.items() if module.startswith(package)), None)


def _name(function: Callable[..., Any]) -> str:
    return function.__name__.lstrip("_")

"""Progress of long jobs. The library only reports it; a front end may listen and draw it."""

from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")
Listener = Callable[[Iterable[Any], str, int | None], Iterator[Any]]

listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def track(items: Iterable[Item], label: str, total: int | None = None) -> Iterator[Item]:
    """Go through `items`, telling the listener, if there is one."""
    listen = listener.get()
    return iter(items) if listen is None else listen(items, label, total)


# Called whenever a kernel has to be compiled because the cache does not hold it.
on_compile: list[Callable[[], None]] = []


def compile_started(function: Callable[..., Any]) -> None:
    """numba begins to compile `function`: a kernel, or a step of the kernel that it began before."""
    for announce in on_compile:
        announce()


def compile_ended(function: Callable[..., Any]) -> None:
    """numba has finished with `function`."""

"""The files that a command has read, so that it never writes over one.

Every reader goes through `text.read_bytes` and every writer through `files.write_files`. The first tells this
module, and the second asks it, so a command need do nothing.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

_READ: ContextVar[list[Path] | None] = ContextVar("files read", default=None)


@contextmanager
def protecting_inputs() -> Iterator[None]:
    """For the length of one command."""
    token = _READ.set([])
    try:
        yield
    finally:
        _READ.reset(token)


def remember(path: Path) -> None:
    if (read := _READ.get()) is not None:
        read.append(path)


def was_read(target: Path) -> bool:
    """Under any name: through a link, by another path, or in another letter case."""
    for path in _READ.get() or ():
        with suppress(OSError):  # A file that does not exist was not read.
            if os.path.samefile(path, target):
                return True
    return False

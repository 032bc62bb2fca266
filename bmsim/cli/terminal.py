"""What the terminal shows while a command runs: progress, a word on compiling, warnings, and Ctrl-C."""

import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from bmsim import progress
from bmsim.cli.output import messages, say
from bmsim.cli.status import INTERRUPTED

_QUIET_SECONDS = 0.5  # shorter loops get no bar
_GRACE_SECONDS = 2.0


class _Bars:
    """One bar, for the outermost loop that has run for a while."""

    def __init__(self) -> None:
        self.showing = False

    def __call__(self, items: Iterable[Any], label: str, total: int | None) -> Iterator[Any]:
        from rich.console import Console
        from rich.progress import Progress

        bar, started = None, time.monotonic()
        try:
            for done, item in enumerate(items):
                if bar is None and not self.showing and time.monotonic() - started > _QUIET_SECONDS:
                    bar, self.showing = Progress(console=Console(stderr=True), transient=True), True
                    task = bar.add_task(label, total=total)
                    bar.start()
                if bar is not None:
                    bar.update(task, completed=done)
                yield item
        finally:
            if bar is not None:
                bar.stop()
                self.showing = False


def _interrupt(*_: Any) -> None:
    # Compiling and worker threads can swallow or outlast the exception, so leave soon whatever happens.
    timer = threading.Timer(_GRACE_SECONDS, os._exit, [INTERRUPTED])
    timer.daemon = True
    timer.start()
    raise KeyboardInterrupt


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"Warning: {message}")


@contextmanager
def attended() -> Iterator[None]:
    notice = threading.Lock()

    def compiling() -> None:
        if notice.acquire(blocking=False):
            say(
                "Compiling a part of bmsim on its first use. This takes a little while, and is done once.", passing=True
            )

    messages.clear()
    progress.on_compile.append(compiling)
    token = progress.listener.set(_Bars() if sys.stderr.isatty() else None)
    previous = signal.signal(signal.SIGINT, _interrupt)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            yield
    finally:
        signal.signal(signal.SIGINT, previous)
        progress.listener.reset(token)
        progress.on_compile.remove(compiling)

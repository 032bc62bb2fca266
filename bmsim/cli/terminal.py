"""What the terminal shows while a command runs: progress, what is being compiled, warnings, and Ctrl-C."""

import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from bmsim import progress
from bmsim.cli.output import messages, say
from bmsim.cli.status import INTERRUPTED

_QUIET_SECONDS = 0.5  # shorter loops get no bar
_GRACE_SECONDS = 2.0  # for a command to tidy up after Ctrl-C
_FIRST_USE = "Compiling parts of bmsim on their first use. This is done once."


class _Board:
    """Lines at the foot of the terminal, which vanish with their jobs. Loops and the compiler share it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()  # a worker thread may compile while the main one loops
        self._shown: set[str] = set()
        self._tasks: dict[str, Any] = {}

    @cached_property
    def _lines(self) -> Any:
        from rich import progress as bars  # slow to import, and most runs are over before they need it
        from rich.console import Console

        columns = (
            bars.BarColumn(bar_width=15),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
            bars.TimeRemainingColumn(),
            bars.TextColumn("{task.description}", markup=False),
        )
        # Results must stay on standard output, whichever thread has a line on show.
        return bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)

    def show(self, job: str, text: str, done: int = 0, total: int | None = None) -> None:
        with self._lock:
            if job not in self._tasks:
                self._tasks[job] = self._lines.add_task(text, total=total)
            self._lines.update(self._tasks[job], description=text, completed=done, visible=True)
            self._shown.add(job)
            self._lines.start()

    def hide(self, job: str, for_good: bool) -> None:
        """A job that is hidden only for now keeps its clock running."""
        with self._lock:
            if job not in self._shown:
                return
            self._shown.remove(job)
            if not self._shown:
                self._lines.stop()
            self._lines.update(self._tasks[job], visible=False)
            if for_good:
                self._lines.remove_task(self._tasks.pop(job))

    def clear(self) -> None:
        for job in list(self._shown):
            self.hide(job, for_good=True)


class _LoopBar:
    """One bar, for the first loop to have run for a while."""

    def __init__(self, board: _Board) -> None:
        self._board = board
        self._is_taken = False

    def __call__(self, items: Iterable[Any], label: str, total: int | None) -> Iterator[Any]:
        started = time.monotonic()
        has_the_bar = False
        try:
            for done, item in enumerate(items):
                if not self._is_taken and time.monotonic() - started > _QUIET_SECONDS:
                    self._is_taken = True
                    has_the_bar = True
                if has_the_bar:
                    self._board.show("loop", label, done, total)
                yield item
        finally:
            if has_the_bar:
                self._board.hide("loop", for_good=True)
                self._is_taken = False


class _CompilerWatch:
    """Says what is being compiled: on a terminal step by step, and in a log once for each part of bmsim.

    It counts the kernels that are ready. How many are to come depends on the run, and is not known beforehand.
    """

    def __init__(self, board: _Board | None) -> None:
        self._board = board
        self._said: set[str] = set()
        self._ready = 0

    def announce(self) -> None:
        self._say_once(_FIRST_USE)

    def follow(self, news: progress.Compiling) -> None:
        if self._board is None:
            self._say_once(f"Compiling {news.part}.")
        elif news.step is None:
            self._ready += 1
            self._board.hide(news.part, for_good=False)
        else:
            place = news.kernel if news.step == news.kernel else f"{news.kernel}, {news.step}"
            self._board.show(news.part, f"Compiling {news.part} ({self._ready} done): {place}")

    def _say_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            say(text, passing=True)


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
    board = _Board() if sys.stderr.isatty() else None
    compiler = _CompilerWatch(board)
    messages.clear()
    progress.on_compile.append(compiler.announce)
    progress.on_compile_step.append(compiler.follow)
    token = progress.listener.set(_LoopBar(board) if board else None)
    previous = signal.signal(signal.SIGINT, _interrupt)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            yield
    finally:
        signal.signal(signal.SIGINT, previous)
        progress.listener.reset(token)
        progress.on_compile_step.remove(compiler.follow)
        progress.on_compile.remove(compiler.announce)
        if board:
            board.clear()  # or the cursor would stay hidden after Ctrl-C

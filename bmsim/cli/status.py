"""The exit statuses, and the last guard, which turns any error into a short message and one of them."""

import errno
import os
import textwrap
from collections.abc import Callable
from typing import Any

from typer.core import TyperGroup

from bmsim.cli.output import say
from bmsim.errors import BmsimError
from bmsim.io.inputs import protecting_inputs

# 1 is for a failed check alone: a command says so with `raise typer.Exit(1)`.
REFUSED = 2
UNFORESEEN = 70  # EX_SOFTWARE of sysexits.h
INTERRUPTED = 130
TRACE_VARIABLE = "BMSIM_TRACEBACK"
_LONGEST_REASON = 300


class _Carried(Exception):
    """Takes its cause past Typer's handlers."""


class Commands(TyperGroup):
    """What holds for every command."""

    def invoke(self, ctx: Any) -> Any:
        try:
            with protecting_inputs():
                return super().invoke(ctx)
        except (EOFError, BrokenPipeError) as error:
            # Typer would take these two for a user who has left, and exit 1 without a reason.
            raise _Carried from error


def status_of(step: Callable[[], object]) -> int:
    """Run a step, and say what went wrong, if anything did."""
    try:
        step()
    except SystemExit as stop:
        return _report(stop) if isinstance(stop.code, str) else stop.code or 0
    except KeyboardInterrupt:
        return INTERRUPTED
    except _Carried as carried:
        return _report(carried.__cause__ or carried)
    except BaseException as error:  # a panic in a library written in Rust is no Exception
        return _report(error)
    return 0


def _report(error: BaseException) -> int:
    traced = os.environ.get(TRACE_VARIABLE, "") not in ("", "0")
    if traced:
        import traceback

        say("".join(traceback.format_exception(error)))
    if isinstance(error, BmsimError):
        say(f"Error: {error}")
        return REFUSED
    reason = textwrap.shorten(f"{type(error).__name__}: {error}", _LONGEST_REASON).rstrip(".:")
    if isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno == errno.ENOMEM):
        say(f"Error: the memory ran out ({reason}). Ask for a smaller job, or allow bmsim more memory.")
        return REFUSED
    say(f"Error: bmsim met a fault that it does not foresee ({reason}).")
    if not traced:
        say(f"To see where, set the environment variable {TRACE_VARIABLE}=1 and run the command again.")
    return UNFORESEEN

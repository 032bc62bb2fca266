"""The `bmsim` command. Commands import the numerical libraries only when they run."""

import io
import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from bmsim import __version__
from bmsim.cli import advise, compare, fit, occupancy, scenarios, simulate, solve, sweep, validate
from bmsim.cli.output import say
from bmsim.cli.terminal import INTERRUPTED, attended
from bmsim.errors import BmsimError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    compare.compare,
    solve.solve,
    simulate.simulate,
    validate.validate,
    advise.advise,
    occupancy.occupancy,
    fit.fit,
    sweep.sweep,
    scenarios.scenarios,
):
    app.command()(command)


def _version(asked: bool) -> None:
    if asked:
        print(f"bmsim {__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Which losses should a policyholder report under bonus-malus, and what is the choice worth?

    Try: bmsim compare paper
    """


def main(arguments: Sequence[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a file or pipe on Windows would otherwise get a code page
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    try:
        with attended():
            app(args=arguments, prog_name="bmsim")
    except BmsimError as error:
        say(f"Error: {error}")
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

"""The `bmsim` command. Commands import the numerical libraries only when they run."""

import gc
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from bmsim import __version__
from bmsim.cli import (
    advise,
    certify,
    compare,
    design,
    fit,
    occupancy,
    page,
    portfolio,
    scenarios,
    simulate,
    solve,
    sweep,
    validate,
)
from bmsim.cli.status import INTERRUPTED, Commands, status_of
from bmsim.cli.streams import outlets
from bmsim.cli.terminal import attended

_OBJECTS_A_COLLECTION = 200_000  # importing and compiling make many objects, and little garbage

app = typer.Typer(
    cls=Commands, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for command in (
    compare.compare,
    solve.solve,
    simulate.simulate,
    validate.validate,
    certify.certify,
    advise.advise,
    page.page,
    occupancy.occupancy,
    portfolio.portfolio,
    design.design,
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
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    with outlets() as results, attended():
        status = status_of(lambda: app(args=arguments, prog_name="bmsim"))
        if status != INTERRUPTED:  # a result is shown even if it could not be saved
            delivery = status_of(results.release)
            status = status or delivery
    if arguments is None:
        gc.freeze()  # the process is about to end, and need not sort through all that it has loaded
    sys.exit(status)

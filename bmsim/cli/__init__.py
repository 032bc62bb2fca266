"""The `bmsim` command. Commands import the numerical libraries only when they run."""

import gc
import sys
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Annotated, Any

import typer

from bmsim import __version__
from bmsim.cli import (
    advise,
    calibrate,
    certify,
    compare,
    design,
    fit,
    occupancy,
    page,
    portfolio,
    project,
    scenarios,
    simulate,
    solve,
    sweep,
    validate,
)
from bmsim.cli.status import INTERRUPTED, Commands, status_of
from bmsim.cli.streams import outlets
from bmsim.cli.terminal import attended

_OBJECTS_A_COLLECTION = 1_000_000  # importing and compiling make half as many, and little garbage

GROUPS: dict[str, tuple[Callable[..., None], ...]] = {
    "For a policyholder": (advise.advise, page.page),
    "Policies": (compare.compare, solve.solve, simulate.simulate, sweep.sweep),
    "For an insurer": (calibrate.calibrate, project.project, portfolio.portfolio, design.design, occupancy.occupancy),
    "Checks": (validate.validate, certify.certify),
    "Scenarios and data": (scenarios.scenarios, fit.fit),
}


class _Grouped(Commands):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for title, commands in GROUPS.items():
            with formatter.section(title):
                formatter.write_dl([(f"{c.__name__:<9}", (c.__doc__ or "").partition("\n")[0]) for c in commands])


app = typer.Typer(
    cls=_Grouped, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for command in chain(*GROUPS.values()):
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

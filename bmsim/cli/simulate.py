"""`bmsim simulate`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

import bmsim
from bmsim.cli import options as o
from bmsim.cli.options import Format
from bmsim.cli.output import Destination, headings, report_seed, save, show, write

if TYPE_CHECKING:
    import pandas as pd

_EVENT_COLUMNS = ("path", "time", "event", "class", "clock", "kind", "loss", "barrier", "wealth")
_PATHS_SHOWN = 20  # they fit on a screen


def simulate(
    scenario: o.ScenarioArgument,
    policy: o.PolicyOption = "optimal",
    events: Annotated[bool, Option("--events", help="A row an event instead of a row a path.")] = False,
    path: Annotated[list[int] | None, Option(help="The events of the path with this number. Repeatable.")] = None,
    at: o.StateOption = None,
    years: o.YearsOption = None,
    changes: o.SetOption = None,
    paths: Annotated[
        int | None, Option(parser=o.count, metavar="N", help="Paths to simulate. Default: 10,000; with --events, 10.")
    ] = None,
    seed: o.SeedOption = None,
    jobs: o.JobsOption = -1,
    format: o.FormatOption = Format.table,
    out: o.OutOption = None,
    xlsx: o.XlsxOption = False,
) -> None:
    """Simulate paths, or list their events."""
    destination = Destination(out, xlsx)
    model = o.load_scenario(scenario, changes)
    table = bmsim.simulate(
        model, policy, paths=paths, seed=seed, n_jobs=jobs, events=path or events, at=at, years=years
    )
    summary = None
    if path or events:
        show(table, format, headings(*(name for name in _EVENT_COLUMNS if name in table)))
        figures = {"paths": lambda ax: bmsim.plots.plot_paths(table, ax)}
    else:
        _show_paths(table, format)
        figures = {"wealth": lambda ax: bmsim.plots.plot_wealth({policy: table}, ax)}
        summary = {
            "paths": len(table),
            "mean terminal wealth": table.terminal_wealth.mean(),
            "standard deviation of terminal wealth": table.terminal_wealth.std(),
            "reports a path": table.reports.mean(),
        }
    report_seed(seed, table)
    settings = {"policy": policy, "events": events, "path": path, "at": at, "years": years, "paths": paths}
    save(destination, "simulate", table, figures, settings, model, summary=summary)


def _show_paths(table: "pd.DataFrame", format: Format) -> None:
    shown = table.head(_PATHS_SHOWN) if format is Format.table else table
    show(shown, format, headings(*table.columns))
    if len(shown) < len(table):
        write(f"... and {len(table) - len(shown):,} more paths. --format csv or --out gives them all.")

"""`bmsim simulate`."""

from typing import Annotated

from typer import Option

import bmsim
from bmsim.cli import options as o
from bmsim.cli.options import Format
from bmsim.cli.output import Destination, headings, report_seed, save, show, write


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
    if path or events:
        columns = "path", "time", "event", "class", "clock", "kind", "loss", "barrier", "wealth"
        show(table, format, headings(*(name for name in columns if name in table)))
        figures = {"paths": lambda ax: bmsim.plots.plot_paths(table, ax)}
    else:
        show(table.head(20) if format is Format.table else table, format, headings(*table.columns))
        if format is Format.table and len(table) > 20:
            write(f"... and {len(table) - 20:,} more paths. --format csv or --out gives them all.")
        figures = {"wealth": lambda ax: bmsim.plots.plot_wealth({policy: table}, ax)}
    report_seed(seed, table)
    save(
        destination,
        "simulate",
        table,
        figures,
        {"policy": policy, "events": events, "path": path, "at": at, "years": years, "paths": paths},
        model,
    )

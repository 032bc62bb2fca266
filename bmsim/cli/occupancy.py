"""`bmsim occupancy`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

import bmsim
from bmsim.cli import options as o
from bmsim.cli.options import Format
from bmsim.cli.output import Destination, explain_bands, report_seed, save, show, shown_by, write

if TYPE_CHECKING:
    import pandas as pd


def occupancy(
    scenario: o.ScenarioArgument,
    policy: o.PolicyOption = "optimal",
    spread: Annotated[
        str | None, Option(help="Starting classes: uniform, or weights as in C1=3,C2=1. Default: the start.")
    ] = None,
    by: o.ByOption = None,
    years: o.YearsOption = None,
    changes: o.SetOption = None,
    paths: Annotated[
        int | None,
        Option(parser=o.count, metavar="N", help="Simulate this many paths, even if an exact answer exists."),
    ] = None,
    seed: o.SeedOption = None,
    jobs: o.JobsOption = -1,
    format: o.FormatOption = Format.table,
    out: o.OutOption = None,
    xlsx: o.XlsxOption = False,
) -> None:
    """Show the insurer's view: classes, premiums and reports by year."""
    destination = Destination(out, xlsx)
    model = o.load_scenario(scenario, changes)
    table = bmsim.occupancy(
        model, policy, spread=spread, paths=paths, seed=seed, n_jobs=jobs, by=by or "class", years=years
    )
    if format is Format.table:
        _show_years(table, by)
    else:
        show(table, format, {})
    report_seed(seed, table)
    figures = {"occupancy": lambda ax: bmsim.plots.plot_occupancy(table, ax)}
    save(
        destination,
        "occupancy",
        table,
        figures,
        {"policy": policy, "spread": spread, "by": by, "years": years, "paths": paths},
        model,
    )


def _show_years(table: "pd.DataFrame", by: o.By | None) -> None:
    from bmsim.portfolios.levels import shares_by_year

    years = table.drop_duplicates("time")
    titles = {
        "mean_premium": "mean\npremium",
        "reported_frequency": "reports\na year",
        "mean_reported_size": "mean size\nreported",
    }
    show(
        years,
        Format.table,
        {"time": "year", **({"in_force": "still\ninsured"} if years.in_force.min() < 1 else {}), **titles},
    )
    last = int(years.time.max())
    shown = (
        range(last + 1) if last <= 10 else sorted({*(t for t in (0, 1, 2, 3, 5, 10, 20, 50, 100) if t < last), last})
    )
    what = shown_by(table, by)
    shares = shares_by_year(table[table.time.isin(shown)], what, len(table) if by else o.MOST_BANDS)
    columns = {"name": list(shares), **{str(year): (100 * shares.loc[year]).round(2).tolist() for year in shown}}
    write()
    write(f"Per cent in each {what}, by year:")
    show(columns, Format.table, {"name": what, **{str(year): str(year) for year in shown}}, most=len(table))
    explain_bands(table, what, len(shares.columns))
    if paths := table.attrs.get("paths"):
        write(f"From {paths:,} simulated paths: standard errors are up to {100 * table.error.max():.2g} points.")

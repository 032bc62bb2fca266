"""`bmsim occupancy`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

import bmsim
from bmsim.cli import options as o
from bmsim.cli.options import Format
from bmsim.cli.output import Destination, explain_bands, headings, report_seed, save, show, shown_by, write

if TYPE_CHECKING:
    import pandas as pd

_EVERY_YEAR_UP_TO = 10  # more columns would not fit the screen
_ROUND_YEARS = (0, 1, 2, 3, 5, 10, 20, 50, 100)
_YEARLY = {
    "time": "year",
    "in_force": "still\ninsured",
    "mean_premium": "mean\npremium",
    "reported_frequency": "reports\na year",
    "mean_reported_size": "mean size\nreported",
}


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
    """Follow one kind of driver: classes, premiums and reports by year."""
    destination = Destination(out, xlsx)
    model = o.load_scenario(scenario, changes)
    table = bmsim.occupancy(
        model, policy, spread=spread, paths=paths, seed=seed, n_jobs=jobs, by=by or "class", years=years
    )
    if format is Format.table:
        _show_years(table, by)
    else:
        show(table, format, headings("time", by or "class", "probability", "mean_premium", "reported_frequency"))
    report_seed(seed, table)
    save(
        destination,
        "occupancy",
        table,
        figures={"occupancy": lambda ax: bmsim.plots.plot_occupancy(table, ax)},
        settings={"policy": policy, "spread": spread, "by": by, "years": years, "paths": paths},
        scenario=model,
        summary={"by year": table.drop_duplicates("time")[list(_YEARLY)]},
    )


def _show_years(table: "pd.DataFrame", by: o.By | None) -> None:
    years = table.drop_duplicates("time")
    titles = dict(_YEARLY)
    if years.in_force.min() >= 1:
        del titles["in_force"]
    show(years, Format.table, titles)

    what = shown_by(table, by)
    write()
    write(f"Per cent in each {what}, by year:")
    show_shares(table, what, most=len(table) if by else o.MOST_BANDS, column="probability")
    if paths := table.attrs.get("paths"):
        write(f"From {paths:,} simulated paths: standard errors are up to {100 * table.error.max():.2g} points.")


def years_shown(last: int) -> list[int]:
    """All up to the last, if they are few. Otherwise some round ones, and the last."""
    if last <= _EVERY_YEAR_UP_TO:
        return list(range(last + 1))
    return [*(year for year in _ROUND_YEARS if year < last), last]


def show_shares(table: "pd.DataFrame", by: str, most: int, column: str) -> None:
    """The shares in that column, in per cent: in at most so many rows, and with a column for each year shown."""
    from bmsim.portfolios.levels import shares_by_year

    years = years_shown(int(table.time.max()))
    shares = shares_by_year(table[table.time.isin(years)], by, most, column)
    by_year = {str(year): (100 * shares.loc[year]).round(2).tolist() for year in years}
    titles = {"name": by} | {year: year for year in by_year}
    show({"name": list(shares)} | by_year, Format.table, titles, most=len(table))
    explain_bands(table, by, len(shares.columns))

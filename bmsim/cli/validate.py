"""`bmsim validate`."""

import math
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

import bmsim
from bmsim.cli import options as o
from bmsim.cli.options import Format
from bmsim.cli.output import Destination, report_seed, save, show, write

if TYPE_CHECKING:
    import pandas as pd


def validate(
    scenario: o.ScenarioArgument,
    changes: o.SetOption = None,
    paths: Annotated[
        int | None, Option(parser=o.count, metavar="N", help="Paths for each simulated check. Default: up to 4,000.")
    ] = None,
    seed: o.SeedOption = None,
    jobs: o.JobsOption = -1,
    format: o.FormatOption = Format.table,
    out: o.OutOption = None,
    xlsx: o.XlsxOption = False,
) -> None:
    """Check the solver on this scenario; exit 1 if a check fails."""
    destination = Destination(out, xlsx)
    model = o.load_scenario(scenario, changes)
    table = bmsim.validate(model, paths=paths, seed=seed, n_jobs=jobs)
    if format is Format.table:
        verdict = table.passed.map({True: "yes", False: "NO"}).fillna("not run") + table.note.map(
            lambda note: " (!)" if note else ""
        )
        digits = {
            name: table[name].map(lambda x: f"{x:z.9g}".replace("nan", "").rjust(13)) for name in ("expected", "found")
        }
        shown = table.assign(passed=verdict, **digits)
        show(
            _shortened(shown),
            format,
            {name: name.rjust(13 * (name in digits)) for name in table.columns[:5]},
            most=len(table),
        )
        write()
        for note, rows in table[table.note != ""].groupby("note", sort=False):
            write(
                f"(!) {rows.check.iloc[0]}{f' and {len(rows) - 1} more' if len(rows) > 1 else ''}: {note}",
                indent="    ",
            )
        ran = table.passed.count()
        write(
            f"{table.passed.sum()} of {ran} checks passed."
            + (f" {len(table) - ran} more could not run." if ran < len(table) else "")
        )
    else:
        show(table, format, {})
    report_seed(seed, table)
    save(destination, "validate", table, {}, {"paths": paths}, model)
    if not table.passed.all():
        raise Exit(1)


def _shortened(shown: "pd.DataFrame") -> "pd.DataFrame":
    """Of very many simulations, those that simply passed are shown only in part."""
    plain = shown.check.str.startswith("simulation from") & (shown.passed == "yes")
    hidden = plain & (plain.cumsum() % math.ceil(max(plain.sum(), 1) / o.MOST_BANDS / 2) != 0)
    if hidden.any():
        write(f"{hidden.sum()} simulations that passed are not shown. --format csv gives them all.")
    return shown[~hidden]

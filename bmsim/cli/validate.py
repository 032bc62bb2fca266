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

_NUMBER_WIDTH = 13  # of nine digits with their sign, point and exponent, as most are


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
        _show_checks(table)
        _show_summary(table)
    else:
        show(table, format, {})
    report_seed(seed, table)

    passed = int(table.passed.sum())
    ran = int(table.passed.count())
    summary = {"checks passed": passed, "checks failed": ran - passed, "checks not run": len(table) - ran}
    save(destination, "validate", table, {}, {"paths": paths}, model, summary=summary)
    if passed < ran:
        raise Exit(1)


def _show_checks(table: "pd.DataFrame") -> None:
    verdict = table.passed.map({True: "yes", False: "NO"}).fillna("not run")
    mark = table.note.map(lambda note: " (!)" if note else "")
    shown = table.assign(expected=table.expected.map(_written), found=table.found.map(_written), passed=verdict + mark)
    titles = {
        "check": "check",
        "expected": "expected".rjust(_NUMBER_WIDTH),
        "found": "found".rjust(_NUMBER_WIDTH),
        "tolerance": "tolerance",
        "passed": "passed",
    }
    show(_shortened(shown), Format.table, titles, most=len(table))


def _written(number: float) -> str:
    return ("" if math.isnan(number) else f"{number:z.9g}").rjust(_NUMBER_WIDTH)


def _shortened(shown: "pd.DataFrame") -> "pd.DataFrame":
    """Of very many simulations, those that simply passed are shown only in part."""
    plain = shown.check.str.startswith("simulation from") & (shown.passed == "yes")
    one_in = math.ceil(max(plain.sum(), 1) / (2 * o.MOST_BANDS))
    hidden = plain & (plain.cumsum() % one_in != 0)
    if hidden.any():
        write(f"{hidden.sum()} simulations that passed are not shown. --format csv gives them all.")
    return shown[~hidden]


def _show_summary(table: "pd.DataFrame") -> None:
    """Each note once, and the count."""
    write()
    for note, rows in table[table.note != ""].groupby("note", sort=False):
        others = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
        write(f"(!) {rows.check.iloc[0]}{others}: {note}", indent="    ")
    ran = table.passed.count()
    not_run = f" {len(table) - ran} more could not run." if ran < len(table) else ""
    write(f"{table.passed.sum()} of {ran} checks passed.{not_run}")

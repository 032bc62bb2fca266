"""`bmsim certify`."""

import math
from typing import Annotated, Any

from typer import Exit, Option

import bmsim
from bmsim.cli import options as o
from bmsim.cli.options import Format, Method
from bmsim.cli.output import Destination, report_seed, save, show, write


def certify(
    scenario: o.ScenarioArgument,
    method: Annotated[Method, Option(help="The method whose solution is checked.")] = Method.auto,
    changes: o.SetOption = None,
    paths: Annotated[
        int | None, Option(parser=o.count, metavar="N", help="Paths for each bound. Default: up to 10,000.")
    ] = None,
    seed: o.SeedOption = None,
    jobs: o.JobsOption = -1,
    format: o.FormatOption = Format.table,
    out: o.OutOption = None,
    xlsx: o.XlsxOption = False,
) -> None:
    """Bound the optimum by simulation; exit 1 if the solver's value lies outside."""
    destination = Destination(out, xlsx)
    model = o.load_scenario(scenario, changes)
    table = bmsim.certify(model, bmsim.solve(model, method=method.value), paths=paths, seed=seed, n_jobs=jobs)
    row = table.astype(object).where(table.notna(), None).iloc[0]
    if format is Format.table:
        _show_bounds(row)
    else:
        show(table, format, {})
    report_seed(seed, table)
    save(destination, "certify", table, {}, {"method": method.value, "paths": paths}, model)
    if row.holds is not None and not row.holds:
        raise Exit(1)


def _show_bounds(row: Any) -> None:
    from bmsim.evaluation.certify import NOISE

    least = min(error for error in (row.lower_se, row.upper_se, 1e-3) if error is not None)
    decimals = 1 - math.floor(math.log10(max(least, 1e-10 * abs(row.claimed_ce), 1e-12)))
    claimed, lower, upper = ("" if x is None else f"{x:.{decimals}f}" for x in (row.claimed_ce, row.lower, row.upper))
    width = max(map(len, (claimed, lower, upper, "equivalent")))
    columns = {
        "what": ["the solver's claim", "lower bound: its policy", "upper bound: foresight, less a penalty"],
        "value": [text.rjust(width) for text in (claimed, lower, upper)],
        "error": [row.claimed_error, row.lower_se, row.upper_se],
        "paths": [None, row.lower_paths or None, row.upper_paths or None],
    }
    titles = {
        "what": "",
        "value": f"{'certainty':>{width}}\n{'equivalent':>{width}}",
        "error": "error",
        "paths": "paths",
    }
    show(columns, Format.table, titles)
    sides = ("least", row.lower, row.lower_se, -NOISE), ("most", row.upper, row.upper_se, NOISE)
    bounds = " and ".join(f"at {side} {x + by * se:.{decimals}f}" for side, x, se, by in sides if x is not None)
    verdict = (
        "cannot be checked"
        if row.holds is None
        else f"holds, within its stated error of {row.claimed_error:.2g}"
        if row.holds
        else "DOES NOT HOLD"
    )
    found = (
        f"Allowing {NOISE} standard errors, the best possible certainty equivalent is {bounds}. "
        if bounds and row.holds is not None
        else ""
    )
    write()
    write(f"{found}The claim of {claimed} {verdict}.")
    if row.note:
        write(f"(!) {row.note}.", indent="    ")

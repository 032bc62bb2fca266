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
    solution = bmsim.solve(model, method=method.value)
    table = bmsim.certify(model, solution, paths=paths, seed=seed, n_jobs=jobs)
    row = table.astype(object).where(table.notna(), None).iloc[0]  # with None for all that is missing
    if format is Format.table:
        _show_bounds(row)
        _show_verdict(row)
    else:
        show(table, format, {})
    report_seed(seed, table)
    save(destination, "certify", table, {}, {"method": method.value, "paths": paths}, model)
    if row.holds is not None and not row.holds:
        raise Exit(1)


def _written(value: float | None, row: Any) -> str:
    """To the second digit of the smaller standard error; but to four decimals at least, and not into rounding."""
    least_error = min(error for error in (row.lower_se, row.upper_se, 1e-3) if error is not None)
    rounding = max(1e-10 * abs(row.claimed_ce), 1e-12)
    decimals = 1 - math.floor(math.log10(max(least_error, rounding)))
    return "" if value is None else f"{value:.{decimals}f}"


def _show_bounds(row: Any) -> None:
    values = [_written(value, row) for value in (row.claimed_ce, row.lower, row.upper)]
    width = max(len(text) for text in [*values, "equivalent"])
    columns = {
        "what": ["the solver's claim", "lower bound: its policy", "upper bound: foresight, less a penalty"],
        "value": [text.rjust(width) for text in values],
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


def _show_verdict(row: Any) -> None:
    from bmsim.evaluation.bounds import NOISE

    sentences = []
    ends = []
    if row.lower is not None:
        ends.append(f"at least {_written(row.lower - NOISE * row.lower_se, row)}")
    if row.upper is not None:
        ends.append(f"at most {_written(row.upper + NOISE * row.upper_se, row)}")
    if ends and row.holds is not None:
        bracket = " and ".join(ends)
        sentences.append(f"Allowing {NOISE} standard errors, the best possible certainty equivalent is {bracket}.")

    if row.holds is None:
        verdict = "cannot be checked"
    elif row.holds:
        verdict = f"holds, within its stated error of {row.claimed_error:.2g}"
    else:
        verdict = "DOES NOT HOLD"
    sentences.append(f"The claim of {_written(row.claimed_ce, row)} {verdict}.")

    write()
    write(" ".join(sentences))
    if row.note:
        write(f"(!) {row.note}.", indent="    ")

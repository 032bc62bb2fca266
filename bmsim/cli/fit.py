"""`bmsim fit`: from a claims file to a `[claims]` block."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bmsim.cli.options import Format, FormatOption, OutOption
from bmsim.cli.output import save, say, show

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_HEADINGS = {
    "law": "law",
    "parameters": "parameters",
    "n": "claims",
    "rate": "rate",
    "aic": "AIC",
    "ks": "KS",
}


def _option(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help, show_default=False)


def fit(
    file: Annotated[Path, typer.Argument(help="A text file or workbook, with a row a claim or a row a policy.")],
    amount: Annotated[str | None, _option("COLUMN", "The claim's amount, or the policy's total.")] = None,
    count: Annotated[str | None, _option("COLUMN", "The policy's number of claims.")] = None,
    exposure: Annotated[
        str | None,
        _option("COLUMN", "The policy's years in force; without --count, their total as a number."),
    ] = None,
    reported_above: Annotated[float | None, _option("X", "No loss below this amount is in the file.")] = None,
    decimal: Annotated[str | None, _option("MARK", "The decimal mark, '.' or ',', if in doubt.")] = None,
    encoding: Annotated[str | None, _option("NAME", "The encoding, such as cp1250, if in doubt.")] = None,
    sheet: Annotated[str | None, _option("NAME", "The sheet of a workbook, if several would do.")] = None,
    format: FormatOption = Format.table,
    out: OutOption = None,
) -> None:
    """Estimate the claim rate and fit each loss law to a claims file."""
    from bmsim.evaluation import fit as fitting

    options: dict[str, Any] = {
        "amount": amount,
        "count": count,
        "exposure": exposure,
        "reported_above": reported_above,
        "decimal": decimal,
        "encoding": encoding,
        "sheet": sheet,
    }
    table = fitting.fit(file, **options)
    show(_for_people(table) if format is Format.table else table, format, columns=_HEADINGS)
    for law, warning in zip(table["law"], table["warning"], strict=True):
        if warning:
            say(f"Warning: {law}: {warning}.")
    for note in table.attrs["notes"]:
        say(note)
    if format is Format.table:
        typer.echo(f"\n{_claims_block(table)}")
    else:
        say(_claims_block(table))
    settings = {"file": str(file)} | options
    save(out, "fit", table, figures={"qq": lambda ax: _draw(table, ax)}, settings=settings)


def _for_people(table: "pd.DataFrame") -> "pd.DataFrame":
    """Where a search failed, its last point would pass for an estimate, so it is not shown."""
    parameters = table["parameters"].map(_assignments).where(table["converged"], "no estimate")
    return table.assign(parameters=parameters, aic=table["aic"].round(1), ks=table["ks"].round(3))


def _assignments(parameters: dict[str, float]) -> str:
    return ", ".join(f"{key} = {value:.6g}" for key, value in parameters.items())


def _claims_block(table: "pd.DataFrame") -> str:
    """The best law that has a maximum, as TOML for a scenario."""
    if not table["converged"].any():
        return "# No law fits these claims, so there is no [claims] block. Check --reported-above."
    best = table[table["converged"]].iloc[0]
    unknown = "# rate = ?  There is no exposure to estimate it from: fill in the losses a year."
    lines = [
        "[claims]",
        unknown if math.isnan(best["rate"]) else f"rate = {best['rate']:.6g}",
        f'size = {{ law = "{best["law"]}", {_assignments(best["parameters"])} }}',
    ]
    if best["warning"]:
        lines.append(f"# Warning: {best['warning']}.")
    return "\n".join(lines)


def _draw(table: "pd.DataFrame", ax: "Axes") -> "Axes":
    from bmsim.plots.quantiles import plot_fit  # Matplotlib is slow to import, and only --out needs it.

    return plot_fit(table, ax)

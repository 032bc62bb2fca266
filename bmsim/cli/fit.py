"""`bmsim fit`: from a claims file to a `[claims]` block, and a `[portfolio]` block where drivers differ."""

import math
import textwrap
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bmsim.cli.options import Format, FormatOption, OutOption, XlsxOption
from bmsim.cli.output import WIDTH, Destination, headings, printable, save, say, show, write

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_LAWS = {"law": "law", "parameters": "parameters", "parameters_se": "their se"}
_RATE = {"rate": "rate", "rate_se": "se"}
_QUALITY = {"aic": "AIC", "ks": "KS"}
_MIXING = {"mixing_shape": "mixing shape", "mixing_shape_se": "se"}


def _option(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help, show_default=False)


WhereOption = Annotated[
    list[str] | None,
    _option(
        "CONDITION", "Use only the rows that meet it, as in cover=glass, 'cover!=glass' or 'year>=2024'. Repeatable."
    ),
]


def fit(
    file: Annotated[Path, typer.Argument(help="A table of claims or policies: text, a workbook, Parquet, R or ARFF.")],
    amount: Annotated[str | None, _option("COLUMN", "The claim's amount or band, or the policy's total.")] = None,
    count: Annotated[str | None, _option("COLUMN", "The policy's number of claims.")] = None,
    exposure: Annotated[str | None, _option("COLUMN", "The policy's years in force; or a number, their total.")] = None,
    weight: Annotated[str | None, _option("COLUMN", "How many claims or policies the row stands for.")] = None,
    lower: Annotated[str | None, _option("COLUMN", "The start of a band of amounts.")] = None,
    upper: Annotated[str | None, _option("COLUMN", "The end of a band of amounts; empty for no end.")] = None,
    where: WhereOption = None,
    id: Annotated[list[str] | None, _option("COLUMN", "Rows with one id are one claim or policy. Repeatable.")] = None,
    kind: Annotated[str | None, _option("COLUMN", "The kind of claim, or cover. Each is fitted apart.")] = None,
    limit: Annotated[str | None, _option("X", "Amounts at this policy limit are capped. A number or a column.")] = None,
    reported_above: Annotated[
        str | None, _option("X", "No loss below this is in the file. A number or a column.")
    ] = None,
    policies: Annotated[Path | None, _option("FILE", "A second file, which has the counts and exposures.")] = None,
    decimal: Annotated[str | None, _option("MARK", "The decimal mark, '.' or ',', if in doubt.")] = None,
    encoding: Annotated[str | None, _option("NAME", "The encoding, such as cp1250, if in doubt.")] = None,
    sheet: Annotated[str | None, _option("NAME", "The sheet, or the table in an R file, if several would do.")] = None,
    policies_sheet: Annotated[str | None, _option("NAME", "The same for --policies.")] = None,
    format: FormatOption = Format.table,
    out: OutOption = None,
    xlsx: XlsxOption = False,
) -> None:
    """Estimate the claim rate and fit each loss law to a claims file."""
    destination = Destination(out, xlsx)
    from bmsim.evaluation import fit as fitting

    options: dict[str, Any] = {
        "amount": amount,
        "count": count,
        "exposure": exposure,
        "weight": weight,
        "lower": lower,
        "upper": upper,
        "where": where or None,
        "id": id or None,
        "kind": kind,
        "limit": fitting.number_or_name(limit, "--limit"),
        "reported_above": fitting.number_or_name(reported_above, "--reported-above"),
        "policies": policies,
        "decimal": decimal,
        "encoding": encoding,
        "sheet": sheet,
        "policies_sheet": policies_sheet,
    }
    table = fitting.fit(file, **options)
    figures = {name: partial(_draw, table) for name in _figure_names(table)}
    _report(table, format)
    settings = {"file": str(file)} | options
    save(destination, "fit", table, figures=figures, settings=settings, summary=_summary(table))


def _summary(table: "pd.DataFrame") -> dict[str, Any]:
    """For the first sheet of a workbook: what the block to paste says."""
    best = table[table["converged"]].drop_duplicates("kind" if "kind" in table else "converged")
    summary: dict[str, Any] = {}
    if len(best) == len(_by_kind(table)) and best["rate"].notna().all():
        summary["Losses a policy and year"] = best["rate"].sum()
    if not math.isnan(shape := table["mixing_shape"].iloc[0]):
        summary["Shape of the gamma mixing law"] = shape
    if _has_laws(best):
        laws = best.assign(parameters=best["parameters"].map(_assignments)).rename(columns={"n": "claims"})
        summary["Best law of losses"] = laws.filter(["kind", "share", "law", "parameters", "mean", "claims"])
    return summary


def _report(table: "pd.DataFrame", format: Format) -> None:
    for kind, rows in _by_kind(table) if format is Format.table else ():
        if kind:
            write(f"{kind}: {rows['n'].iloc[0]:,.10g} claims")
        show(_for_people(rows), format, columns=_headings(table))
        if kind and kind != table["kind"].iloc[-1]:
            write()
    if format is not Format.table:
        main = table.filter(["kind", "law", "parameters", "rate", "rate_se", "aic", "ks"]).columns
        show(_for_people(table) if format is Format.latex else table, format, columns=headings(*main))
    for row in table[table["warning"] != ""].to_dict("records"):
        say(f"Warning: {_label(row)}: {row['warning']}.")
    for note in table.attrs["notes"]:
        say(note)
    blocks = "\n".join([*_claims_block(table), *_doubts(table), *_portfolio_block(table)])
    if format is Format.table:
        typer.echo(f"\n{blocks}")
    else:
        say(blocks)


def _by_kind(table: "pd.DataFrame") -> list[tuple[str, "pd.DataFrame"]]:
    return list(table.groupby("kind", sort=False)) if "kind" in table else [("", table)]


def _label(row: Any) -> str:
    return f"{row['kind']}, {row['law']}" if "kind" in row else row["law"]


def _headings(table: "pd.DataFrame") -> dict[str, str]:
    if not _has_laws(table):
        return _RATE | _MIXING
    return _LAWS | (_RATE if table["rate"].notna().any() else {"n": "claims"}) | _QUALITY


def _has_laws(table: "pd.DataFrame") -> bool:
    return bool(table["law"].notna().any())


def _for_people(table: "pd.DataFrame") -> "pd.DataFrame":
    """Where a search failed, its last point would pass for an estimate, so it is not shown."""
    return table.assign(
        parameters=table["parameters"].map(_assignments).where(table["converged"], "no estimate"),
        parameters_se=table["parameters_se"].map(_errors).where(table["converged"], ""),
        aic=table["aic"].round(1),
        ks=table["ks"].round(3),
    )


def _assignments(parameters: dict[str, float]) -> str:
    return ", ".join(f"{key} = {value:.6g}" for key, value in parameters.items())


def _errors(errors: dict[str, float]) -> str:
    return ", ".join(f"{float(f'{error:.2g}'):g}" for error in errors.values())


def _claims_block(table: "pd.DataFrame") -> list[str]:
    """The best law that has a maximum, of each kind, as TOML for a scenario."""
    best = []
    for kind, rows in _by_kind(table):
        if not rows["converged"].any():
            which = f"the claims of {kind!r}" if kind else "these claims"
            return _as_comment(f"No law fits {which}, so there is no [claims] block. Check --reported-above.")
        best.append(rows[rows["converged"]].iloc[0])
    rate = "# rate = ?  There is no exposure to estimate it from: fill in the losses a year."
    if not math.isnan(total := sum(row["rate"] for row in best)):
        rate = f"rate = {total:.6g}"
    sizes = ["# size = ?  There are no amounts to estimate it from: fill in a law."]
    if _has_laws(table):
        sizes = _kinds(best) if "kind" in table else [_size(best[0])]
    warnings = [
        f"Warning: {row['kind'] + ': ' if 'kind' in row else ''}{row['warning']}." for row in best if row["warning"]
    ]
    return ["[claims]", rate, *sizes, *chain(*map(_as_comment, warnings))]


def _size(row: "pd.Series") -> str:
    return f'size = {{ law = "{row["law"]}", {_assignments(row["parameters"])} }}'


def _kinds(best: list["pd.Series"]) -> list[str]:
    """The first and commonest kind takes up the rounding of the others' shares, so that they add up to 1."""
    shares = [round(row["share"], 6) for row in best[1:]]
    lines = [
        "# Each kind counts as one report and may go unreported. Add points or must_report where not.",
        "kinds = [",
    ]
    for row, share in zip(best, [1 - sum(shares), *shares], strict=True):
        name = "".join(c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08X}" for c in row["kind"])
        lines.append(f'  {{ name = "{name}", share = {share:.6g}, {_size(row)} }},')
    return [*lines, "]"]


def _doubts(table: "pd.DataFrame") -> list[str]:
    """What may make the block wrong altogether travels with it."""
    return [line for doubt in table.attrs["doubts"] for line in _as_comment(doubt)]


def _as_comment(text: str) -> list[str]:
    return textwrap.wrap(printable(text), WIDTH, initial_indent="# ", subsequent_indent="# ", break_on_hyphens=False)


def _portfolio_block(table: "pd.DataFrame") -> list[str]:
    shape = table["mixing_shape"].iloc[0]
    if math.isnan(shape):
        return []
    mixing = f'mixing = {{ law = "gamma", shape = {shape:.6g} }}'
    return ["", "# In place of the scenario's own, if it has one:", "[portfolio]", mixing]


def _figure_names(table: "pd.DataFrame") -> list[str]:
    """Bands that all overlap leave no quantile to draw."""
    if not _has_laws(table):
        return ["counts"]
    quantiles = table.attrs["quantiles"]
    return ["qq"] if any(each["observed"] for each in (quantiles.values() if "kind" in table else [quantiles])) else []


def _draw(table: "pd.DataFrame", ax: "Axes") -> "Axes":
    from bmsim.plots.quantiles import plot_fit  # Matplotlib is slow to import, and only --out needs it.

    return plot_fit(table, ax)

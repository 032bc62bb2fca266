"""`bmsim project`."""

import math
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import bmsim
from bmsim.cli import book as b
from bmsim.cli import options as o
from bmsim.cli.fit import WhereOption
from bmsim.cli.occupancy import show_shares, years_shown
from bmsim.cli.options import Format
from bmsim.cli.output import Destination, explain_bands, headings, report_seed, save, show, write
from bmsim.cli.portfolio import say_horizon_is_ignored
from bmsim.digits import decimals_for

if TYPE_CHECKING:
    import pandas as pd

_MEASURES = {
    "mean_premium": "premium",
    "claims_paid": "claims paid",
    "loss_ratio": "loss ratio",
    "reported_frequency": "reports",
    "self_paid": "paid by drivers",
}
_CASES = {"today": "today", "new": "proposal", "old-habits": "old habits"}
_DIGITS = 4  # of money and frequencies: about as many as the stated error leaves


def _option(flag: str, metavar: str, help: str, panel: str = "The proposal") -> Any:
    return Option(flag, metavar=metavar, help=help, show_default=False, rich_help_panel=panel)


def project(
    scenario: o.ScenarioArgument,
    policy: o.PolicyOption = "optimal",
    to: Annotated[
        str | None, _option("--to", "FILE", "A scenario, or a scale's table. Only its contract counts.")
    ] = None,
    change: Annotated[
        list[str] | None, _option("--change", "KEY=VALUE", "A key to change, as in scale.deductible=250. Repeatable.")
    ] = None,
    map: Annotated[
        str | None, _option("--map", "OLD=NEW,...", "Where each class or level goes. Default: to its own name.")
    ] = None,
    years: Annotated[int, Option("--years", metavar="N", help="Follow the times 0 to N - 1.")] = 10,
    churn: Annotated[
        float, Option("--churn", metavar="X", help="The share who move to another insurer at each renewal.")
    ] = 0.0,
    entrants: Annotated[
        str | None,
        Option(metavar="WEIGHTS", help="The classes of those who replace them, as in 0=3,5=1. Default: as the book."),
    ] = None,
    by: Annotated[o.By | None, Option("--by", help="Add the share of each class, or of each level.")] = None,
    winners: Annotated[bool, Option("--winners", help="Show who gains and who loses, by today's level.")] = False,
    spread: b.SpreadOption = None,
    book: b.BookOption = None,
    class_: b.ClassOption = None,
    exposure: b.ExposureOption = None,
    count: b.CountOption = None,
    amount: b.AmountOption = None,
    weight: b.WeightOption = None,
    where: WhereOption = None,
    id: b.IdOption = None,
    decimal: b.DecimalOption = None,
    encoding: b.EncodingOption = None,
    sheet: b.SheetOption = None,
    changes: o.SetOption = None,
    paths: Annotated[
        int | None, Option(parser=o.count, metavar="N", help="Also simulate this many policies, as a check.")
    ] = None,
    seed: o.SeedOption = None,
    jobs: o.JobsOption = -1,
    format: o.FormatOption = Format.table,
    out: o.OutOption = None,
    xlsx: o.XlsxOption = False,
) -> None:
    """Follow a book year by year, with and without a change of rules.

    --set changes today's scenario and its drivers. --to and --change give the proposal.
    """
    destination = Destination(out, xlsx)
    model = o.load_scenario(scenario, changes)
    changed = o.assignments(change, "--change", "scale.deductible=250")
    settings: dict[str, Any] = {
        "to": to,
        "change": {key: o.parse_value(key, text) for key, text in changed.items()} or None,
        "map": map,
        "years": years,
        "churn": churn,
        "entrants": entrants,
        "by": by,
        "winners": winners,
        "spread": spread,
        "book": book,
        "class_": class_,
        "exposure": exposure,
        "count": count,
        "amount": amount,
        "weight": weight,
        "where": where or None,
        "id": id or None,
        "decimal": decimal,
        "encoding": encoding,
        "sheet": sheet,
        "paths": paths,
    }
    table = bmsim.project(model, policy, **settings, seed=seed, n_jobs=jobs)
    proposal = table.attrs.pop("proposal", None)

    say_horizon_is_ignored(model, "a projection")
    if format is not Format.table:
        show(table, format, headings(*_main_columns(by, winners)))
    elif winners:
        _show_winners(table, by)
    else:
        _show_overview(table)
        _show_years(table)
        _show_classes(table, by)
        _show_check(table)
    report_seed(seed, table)
    save(
        destination,
        "project",
        table,
        figures={"project": lambda ax: bmsim.plots.plot_projection(table, ax)},
        settings={"policy": policy} | {name.removesuffix("_"): value for name, value in settings.items()},
        scenario=model,
        more={"project-proposal.toml": proposal} if proposal else None,
        summary=_summary_of_winners(table) if winners else _summary_of_years(table),
    )


def _main_columns(by: o.By | None, winners: bool) -> list[str]:
    """Those that fit a page."""
    if winners:
        return [by or "level", "share", "premium_before", "premium", "cost_before", "cost"]
    if by:
        return ["case", "time", by, "share", "premium", "reports", "paid"]
    return ["case", "time", *_MEASURES]


def _text(measure: str, value: float, size: float, sign: str = "") -> str:
    """A value of that measure or, with the sign "+", a change in it. Values of one `size` get the same decimals."""
    if math.isnan(value):
        return ""
    if measure == "loss_ratio":
        return f"{100 * value:{sign}z.1f}" + (" points" if sign else "%")
    return f"{value:{sign}z,.{decimals_for(size, _DIGITS)}f}"


def _per_cent(change: float, base: float) -> str:
    return f"{change / base:+z.1%}" if base > 0 else ""


def _show_texts(columns: dict[str, list[str]], left: int = 0) -> None:
    """Columns of text under their headings. All but the first `left` are set to the right, as numbers are."""
    aligned = {}
    for place, (heading, texts) in enumerate(columns.items()):
        lines = heading.split("\n")
        width = 0 if place < left else max(map(len, [*lines, *texts]))
        aligned["\n".join(line.rjust(width) for line in lines)] = [text.rjust(width) for text in texts]
    rows = len(next(iter(aligned.values())))
    show(aligned, Format.table, {heading: heading for heading in aligned}, most=rows)


def _show_overview(table: "pd.DataFrame") -> None:
    from bmsim.evaluation.project_summary import overview

    cases = overview(table)
    if "new" not in cases:
        return
    sizes = cases[["today", "new"]].max(axis=1)
    sizes["self_paid"] = sizes["claims_paid"]

    def texts(column: str, sign: str = "") -> list[str]:
        return [_text(measure, cases[column][measure], sizes[measure], sign) for measure in _MEASURES]

    columns = {"": list(_MEASURES.values()), "today": texts("today"), "proposal": texts("new")}
    columns["change"] = texts("change", "+")
    columns["in\nper cent"] = [
        "" if measure == "loss_ratio" else _per_cent(cases["change"][measure], cases["today"][measure])
        for measure in _MEASURES
    ]
    if "response" in cases:
        columns["of the change,\ndrivers' response"] = texts("response", "+")
    years = table.time.nunique()
    write(f"A policy and year, as a mean over {'the first year' if years == 1 else f'{years} years'}:")
    _show_texts(columns, left=1)
    if "response" in cases:
        write("The response is the proposal less the same under old habits, in which drivers keep today's barriers.")
    else:
        write("The drivers' response is included. It is not shown apart, since some new class has no namesake today.")
    write()


def _show_years(table: "pd.DataFrame") -> None:
    from bmsim.evaluation.project_summary import by_year

    years = by_year(table)
    shown = years_shown(int(years.time.max()))
    years = years[years.time.isin(shown)]
    cases = years.case.unique()
    measures = ["mean_premium", "claims_paid", "loss_ratio"] if len(cases) > 1 else list(_MEASURES)
    columns = {"year": [str(year) for year in shown]}
    for measure in measures:
        size = years["claims_paid" if measure == "self_paid" else measure].max()
        for case in cases:
            heading = _MEASURES[measure].replace(" ", "\n", 1)
            if len(cases) > 1:
                first_word, _, second_word = _CASES[case].partition(" ")
                heading = f"{_MEASURES[measure].removesuffix(' paid')}\n{first_word}\n{second_word}"
            columns[heading] = [_text(measure, value, size) for value in years[measure][years.case == case]]
    write("A policy, year by year:")
    _show_texts(columns)
    if len(shown) <= shown[-1]:
        write("--format csv or --out gives every year.")


def _show_classes(table: "pd.DataFrame", by: o.By | None) -> None:
    if by is None:
        return
    for case, rows in table.groupby("case", sort=False):
        write()
        write(f"Per cent in each {by}, by year ({_CASES[str(case)]}):")
        show_shares(rows, by, most=len(rows), column="share")


def _show_check(table: "pd.DataFrame") -> None:
    if paths := table.attrs.get("paths"):
        write()
        write(
            f"{paths:,} simulated policies differ from these solved values by at most {table.z.abs().max():.1f} "
            "standard errors."
        )


def _show_winners(table: "pd.DataFrame", by: o.By | None) -> None:
    from bmsim.evaluation.project_summary import banded_winners

    what = by or "level"
    rows = banded_winners(table, len(table) if by else o.MOST_BANDS)
    columns = {what: list(rows.index), "per cent\nof policies": [f"{100 * share:.1f}" for share in rows.share]}
    for name, heading in (("premium", "premium"), ("cost", "all costs")):
        before = rows[f"{name}_before"]
        size = before.min()
        columns[f"{heading}\ntoday"] = [_text(name, value, size) for value in before]
        columns[f"{heading}\nproposal"] = [_text(name, value, size) for value in rows[name]]
        columns[f"{heading}\nchange"] = [_per_cent(new - old, old) for old, new in zip(before, rows[name], strict=True)]
    _show_texts(columns, left=1)
    explain_bands(table, what, len(rows))
    write()
    write(
        "The premium is that of the next renewal. All costs are the expected present value of all premiums and own "
        f"losses to come. Over the whole book they change by {_mean_change(table, 'cost'):+z.1%}, and "
        f"{_share_with_higher_costs(table):.1%} of policies are in a {what} where they rise."
    )


def _share_with_higher_costs(winners: "pd.DataFrame") -> float:
    return float(winners.share[winners.cost > winners.cost_before * (1 + winners.error)].sum())


def _mean_change(winners: "pd.DataFrame", column: str) -> float:
    before = winners.share @ winners[f"{column}_before"]
    return float(winners.share @ winners[column] / before - 1) if before else math.nan


def _summary_of_winners(table: "pd.DataFrame") -> dict[str, Any]:
    return {
        "relative change in the premium at the next renewal": _mean_change(table, "premium"),
        "relative change in all costs to come": _mean_change(table, "cost"),
        "share of policies whose level pays more in all": _share_with_higher_costs(table),
    }


def _summary_of_years(table: "pd.DataFrame") -> dict[str, Any]:
    from bmsim.evaluation.project_summary import by_year, overview

    cases = overview(table)
    summary: dict[str, Any] = {"years, over which these are means": table.time.nunique()}
    labels = _CASES | {"change": "change", "response": "of the change, drivers' response"}
    for measure, name in (_MEASURES | {"loss_ratio": "overall loss ratio"}).items():
        summary |= {f"{name}: {labels[case]}": cases[case][measure] for case in cases}
    return summary | {"by case and year": by_year(table)}

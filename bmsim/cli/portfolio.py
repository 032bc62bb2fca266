"""`bmsim portfolio`."""

import math
from typing import TYPE_CHECKING, Annotated

from typer import Option

import bmsim
from bmsim.cli import options as o
from bmsim.cli.options import Format
from bmsim.cli.output import Destination, explain_bands, report_seed, save, say, show, shown_by, write
from bmsim.digits import significant

if TYPE_CHECKING:
    import pandas as pd

_LARGE_PREMIUM = 10_000  # from which decimals are noise
_HEADINGS = {
    "relativity": "relativity",
    "share": "per cent\nof drivers",
    "true_rate": "losses\na year",
    "reported_frequency": "reports\na year",
    "claims_paid": "claims\npaid",
    "premium": "premium",
    "loss_ratio": "loss\nratio",
}


def portfolio(
    scenario: o.ScenarioArgument,
    policy: o.PolicyOption = "optimal",
    reported_frequency: Annotated[
        float | None,
        Option(
            metavar="X",
            help="Find the true claim rate at which the portfolio reports X a year. calibrate matches sizes too.",
        ),
    ] = None,
    by: o.ByOption = None,
    changes: o.SetOption = None,
    paths: Annotated[
        int | None, Option(parser=o.count, metavar="N", help="Simulate this many drivers, as a check.")
    ] = None,
    seed: o.SeedOption = None,
    jobs: o.JobsOption = -1,
    format: o.FormatOption = Format.table,
    out: o.OutOption = None,
    xlsx: o.XlsxOption = False,
) -> None:
    """Show the steady state of a portfolio, with its mean premium and efficiency.

    With --reported-frequency and --out, true-rates.toml is the scenario with the claim rates that were found.
    """
    destination = Destination(out, xlsx)
    model = o.load_scenario(scenario, changes)
    table = bmsim.portfolio(
        model, policy, by=by or "class", seed=seed, n_jobs=jobs, reported_frequency=reported_frequency, paths=paths
    )
    true_rates = table.attrs.pop("true_rates", None)
    say_horizon_is_ignored(model)
    if format is Format.table:
        _show_rows(table, by)
        if true_rates:
            _show_true_rate(table, model)
        _show_measures(table)
    else:
        show(table, format, {by or "class": ""} | _HEADINGS)
    report_seed(seed, table)
    if out:
        save(
            destination,
            "portfolio",
            table,
            figures={"portfolio": lambda ax: bmsim.plots.plot_portfolio(table, ax)},
            settings={"policy": policy, "by": by, "reported_frequency": reported_frequency, "paths": paths},
            scenario=model,
            more={"true-rates.toml": model.replace(true_rates)} if true_rates else None,
            summary=_summary(table),
        )


def say_horizon_is_ignored(scenario: "bmsim.Scenario", result: str = "a steady state") -> None:
    if not scenario.endless:
        say(f"The horizon of {scenario.horizon:g} years is ignored: {result} is that of a contract with no end.")


def _show_rows(table: "pd.DataFrame", by: o.By | None) -> None:
    from bmsim.evaluation.portfolio import banded

    what = shown_by(table, by)
    rows = banded(table, what, len(table) if by else o.MOST_BANDS)
    money_decimals = 3 if table.mean_premium.iloc[0] < _LARGE_PREMIUM else 0
    rows = rows.assign(share=100 * rows.share)
    rows = rows.round({"relativity": 3, "share": 3, "loss_ratio": 3, "claims_paid": money_decimals})
    headings = {name: heading for name, heading in _HEADINGS.items() if rows[name].notna().any()}
    show(rows.rename_axis("name").reset_index(), Format.table, {"name": what, **headings}, most=len(rows))
    explain_bands(table, what, len(rows))
    write()


def _show_true_rate(table: "pd.DataFrame", guessed: "bmsim.Scenario") -> None:
    """`guessed` is the scenario, whose claim rates were only a first guess."""
    whole = table.iloc[0]
    if guessed.portfolio and guessed.portfolio.groups:
        write(
            f"The true claim rate is {whole.mean_true_rate:.6g}, as a mean over the groups. To use it, multiply "
            f"claims.rate and every group's rate by {whole.claim_rate / guessed.claims.rate:.6g}, or save the "
            "scenario with --out."
        )
    elif guessed.states.rates_vary:
        write(
            f"The true claim rate is {whole.mean_true_rate:.6g}, as a mean over the classes and their risks. To use "
            f"it, set claims.rate={whole.claim_rate:.6g}."
        )
    else:
        write(f"The true claim rate is {whole.mean_true_rate:.6g}.")


def _measures(table: "pd.DataFrame") -> dict[str, float]:
    """Of the whole portfolio. Those that it does not have are left out."""
    whole = table.iloc[0]
    claims_paid = (table.share * table.claims_paid).sum()
    measures = {
        "mean premium": whole.mean_premium,
        "reports a year": whole.mean_reported_frequency,
        "loss ratio": claims_paid / whole.mean_premium if whole.mean_premium else math.nan,
        "relative stationary average level (RSAL)": whole.rsal,
        "coefficient of variation of premiums": whole.premium_cv,
        "efficiency": whole.efficiency,
        "share of unseen risk explained": whole.explained,
    }
    return {name: value for name, value in measures.items() if not math.isnan(value)}


def _show_measures(table: "pd.DataFrame") -> None:
    for name, value in _measures(table).items():
        write(f"{name:<42}{significant(value, 5)}")
    if paths := table.attrs.get("paths"):
        write()
        write(
            f"From {paths:,} simulated drivers. The mean premium has a standard error of "
            f"{significant(table.mean_premium_se.iloc[0], 2)}. "
            f"The shares differ from the solved ones by at most {table.z.abs().max():.1f} standard errors."
        )


def _summary(table: "pd.DataFrame") -> dict[str, object]:
    from bmsim.evaluation.portfolio import banded

    measures = _measures(table)
    overall = {"overall loss ratio": measures.pop("loss ratio", None)}
    levels = banded(table, "level", len(table)).rename_axis("level").reset_index()
    return overall | measures | {"by level": levels[["level", *_HEADINGS]]}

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
        float | None, Option(metavar="X", help="Find the true claim rate at which the portfolio reports X a year.")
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
    settings = {"reported_frequency": reported_frequency, "paths": paths}
    table = bmsim.portfolio(
        model, policy, by=by or "class", seed=seed, n_jobs=jobs, reported_frequency=reported_frequency, paths=paths
    )
    true_rates = table.attrs.pop("true_rates", None)
    say_horizon_is_ignored(model)
    if format is Format.table:
        _show_steady_state(table, by, model if true_rates else None)
    else:
        show(table, format, {})
    report_seed(seed, table)
    figures = {"portfolio": lambda ax: bmsim.plots.plot_portfolio(table, ax)}
    more = {"true-rates.toml": model.replace(true_rates)} if true_rates and out else None
    save(destination, "portfolio", table, figures, {"policy": policy, "by": by, **settings}, model, more)


def say_horizon_is_ignored(scenario: "bmsim.Scenario") -> None:
    if not scenario.endless:
        say(f"The horizon of {scenario.horizon:g} years is ignored: a steady state is that of a contract with no end.")


def _show_steady_state(table: "pd.DataFrame", by: o.By | None, guessed: "bmsim.Scenario | None") -> None:
    """`guessed` is the scenario, if its claim rates were only a first guess."""
    from bmsim.evaluation.portfolio import banded

    what, whole = shown_by(table, by), table.iloc[0]
    rows = banded(table, what, len(table) if by else o.MOST_BANDS)
    rows = rows.assign(share=100 * rows.share).round({"relativity": 3, "share": 3, "loss_ratio": 3})
    rows["claims_paid"] = rows.claims_paid.round(3 if whole.mean_premium < _LARGE_PREMIUM else 0)
    headings = {name: heading for name, heading in _HEADINGS.items() if rows[name].notna().any()}
    show(rows.rename_axis("name").reset_index(), Format.table, {"name": what, **headings}, most=len(rows))
    explain_bands(table, what, len(rows))
    write()
    if guessed and guessed.portfolio and guessed.portfolio.groups:
        write(
            f"The true claim rate is {whole.mean_true_rate:.6g}, as a mean over the groups. To use it, multiply "
            f"claims.rate and every group's rate by {whole.claim_rate / guessed.claims.rate:.6g}, or save the "
            "scenario with --out."
        )
    elif guessed:
        write(f"The true claim rate is {whole.mean_true_rate:.6g}.")
    ratio = (table.share * table.claims_paid).sum() / whole.mean_premium if whole.mean_premium else math.nan
    measures = {
        "mean premium": whole.mean_premium,
        "reports a year": whole.mean_reported_frequency,
        "loss ratio": ratio,
        "relative stationary average level (RSAL)": whole.rsal,
        "coefficient of variation of premiums": whole.premium_cv,
        "efficiency": whole.efficiency,
        "share of unseen risk explained": whole.explained,
    }
    for name, value in measures.items():
        if not math.isnan(value):
            write(f"{name:<42}{significant(value, 5)}")
    if paths := table.attrs.get("paths"):
        write()
        write(
            f"From {paths:,} simulated drivers. The mean premium has a standard error of "
            f"{significant(whole.mean_premium_se, 2)}. "
            f"The shares differ from the solved ones by at most {table.z.abs().max():.1f} standard errors."
        )

"""`bmsim calibrate`."""

import math
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import bmsim
from bmsim.cli import book as b
from bmsim.cli import options as o
from bmsim.cli.fit import WhereOption
from bmsim.cli.options import Format
from bmsim.cli.output import Destination, headings, save, say, show, write
from bmsim.cli.portfolio import say_horizon_is_ignored
from bmsim.digits import decimals_for, significant

if TYPE_CHECKING:
    import pandas as pd

_HEADINGS = {
    "share": "per cent\nof policies",
    "reported_frequency": "expected\nfrequency",
    "actual_frequency": "actual\nfrequency",
    "z": "z",
    "claims_paid": "expected\npaid",
    "actual_paid": "actual\npaid",
}
_DIGITS = 4  # about as many as the stated error leaves


def calibrate(
    scenario: o.ScenarioArgument,
    policy: o.PolicyOption = "optimal",
    estimate_responding: Annotated[
        bool,
        Option(
            "--estimate-responding", help="Estimate how many drivers respond, from the book's --count and --amount."
        ),
    ] = False,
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
    jobs: o.JobsOption = -1,
    format: o.FormatOption = Format.table,
    out: o.OutOption = None,
    xlsx: o.XlsxOption = False,
) -> None:
    """Find the true losses behind the claims that a book reports.

    The scenario's claims are read as reported ones, as fit gives them. With --out, calibrated.toml is the scenario
    with all losses, which the other commands need.
    """
    destination = Destination(out, xlsx)
    model = o.load_scenario(scenario, changes)
    settings: dict[str, Any] = {
        "estimate_responding": estimate_responding,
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
    }
    table = bmsim.calibrate(model, policy, **settings, n_jobs=jobs)
    calibrated = table.attrs.pop("scenario")

    say_horizon_is_ignored(model, "a calibration")
    if format is Format.table:
        _show_levels(table)
        _sum_up(table)
    else:
        filled = [name for name in _HEADINGS if table[name].notna().any()]
        show(table, format, headings("level", *filled))
        if estimate_responding:
            say(_estimate_in_words(table.iloc[0]))
    if out is None:
        say("To use these losses in other commands, give --out DIR, which writes calibrated.toml.")
    save(
        destination,
        "calibrate",
        table,
        figures={"calibrate": lambda ax: bmsim.plots.plot_calibration(table, ax)},
        settings={"policy": policy} | {name.removesuffix("_"): value for name, value in settings.items()},
        scenario=model,
        more={"calibrated.toml": calibrated},
        summary=_summary(table),
    )


def _show_levels(table: "pd.DataFrame") -> None:
    from bmsim.evaluation.actual_claims import banded, beyond_chance

    rows = banded(table, o.MOST_BANDS)
    money = decimals_for(table.mean_claims_paid[0], _DIGITS)
    rows["share"] = 100 * rows.share
    rows = rows.round({"share": 2, "claims_paid": money, "actual_paid": money})
    shown = {name: heading for name, heading in _HEADINGS.items() if rows[name].notna().any()}
    for name in ("reported_frequency", "actual_frequency"):
        rows[name] = rows[name].map(lambda frequency: "" if math.isnan(frequency) else f"{frequency:9.4f}")

    misfit = beyond_chance(rows.z)
    if misfit.any():
        rows["verdict"] = rows.z.map(lambda z: "more claims" if z > 0 else "fewer claims").where(misfit, "")
        shown["verdict"] = "beyond chance,\nthe book has"
    show(rows.rename_axis("level").reset_index(), Format.table, {"level": "level", **shown}, most=len(rows))
    if len(rows) < len(table):
        write("Neighbours with small shares are taken together. --format csv shows each.")
    if "z" in shown:
        verdict = "" if beyond_chance(table.z).any() else " No level is further off than chance explains."
        write(f"z is the actual frequency less the expected one, in standard errors.{verdict}")


def _sum_up(table: "pd.DataFrame") -> None:
    whole = table.iloc[0]
    write()
    if "responding_low" in table:
        write(_estimate_in_words(whole))
        write()
    write(
        f"With {100 * whole.responding:.3g}% of drivers responding, a policy has "
        f"{significant(whole.mean_true_rate, _DIGITS)} losses a year, of mean size "
        f"{significant(whole.mean_true_size, _DIGITS)}. It reports "
        f"{significant(whole.mean_reported_frequency, _DIGITS)} of them, for which the insurer pays "
        f"{significant(whole.mean_claims_paid, _DIGITS)}."
    )
    if not math.isnan(whole.overall_loss_ratio):
        write(
            f"At a mean premium of {significant(whole.mean_premium, _DIGITS)}, the loss ratio is "
            f"{whole.overall_loss_ratio:.1%}."
        )
    if actual := _actual_in_words(table):
        write(f"The book itself has {actual}.")


def _actual_in_words(table: "pd.DataFrame") -> str:
    from bmsim.evaluation.actual_claims import banded

    book = banded(table, most=1).iloc[0]
    parts = []
    if not math.isnan(book.actual_frequency):
        parts.append(f"{significant(book.actual_frequency, _DIGITS)} claims")
    if not math.isnan(book.actual_paid):
        parts.append(f"{significant(book.actual_paid, _DIGITS)} paid")
    return f"{' and '.join(parts)}, a policy and year" if parts else ""


def _estimate_in_words(whole: "pd.Series") -> str:
    from bmsim.evaluation.calibrate import ASSUMPTION

    if (whole.responding_low, whole.responding_high) == (0, 1):
        return f"The estimate of how many drivers respond rules out no share from 0 to 1. {ASSUMPTION}"
    return (
        f"The estimated share of drivers who respond is {whole.responding:.3f}, with a 95% interval from "
        f"{whole.responding_low:.3f} to {whole.responding_high:.3f}. {ASSUMPTION}"
    )


def _summary(table: "pd.DataFrame") -> dict[str, Any]:
    """For the workbook."""
    whole = table.iloc[0]
    estimated = "responding_low" in table
    by_level = table[["level", *_HEADINGS]].dropna(axis="columns", how="all")
    return {
        "true losses a year": whole.mean_true_rate,
        "mean true size": whole.mean_true_size,
        "reported claims a year": whole.mean_reported_frequency,
        "claims paid": whole.mean_claims_paid,
        "mean premium": whole.mean_premium,
        "overall loss ratio": whole.overall_loss_ratio,
        "responding": whole.responding,
        "responding, lower end of the 95% interval": whole.get("responding_low"),
        "responding, upper end of the 95% interval": whole.get("responding_high"),
        "the estimate": _estimate_in_words(whole) if estimated else None,
        "actual against expected": by_level,
    }

"""`bmsim design`."""

import math
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import bmsim
from bmsim.cli import options as o
from bmsim.cli.options import Format
from bmsim.cli.output import Destination, explain_bands, headings, save, show, shown_by, write
from bmsim.cli.portfolio import say_horizon_is_ignored
from bmsim.digits import decimals_for, significant

if TYPE_CHECKING:
    import pandas as pd

_NOTICEABLE = 0.01  # a change of the mean premium, as a share of it, from which drivers' response is worth a word
_HEADINGS = {
    "relativity": "old\nrelativity",
    "new_relativity": "new\nrelativity",
    "premium": "old\npremium",
    "new_premium": "new\npremium",
    "share_before": "old % of\ndrivers",
    "share": "new % of\ndrivers",
    "loss_ratio_before": "old loss\nratio",
    "loss_ratio": "new loss\nratio",
}
_LATEX_COLUMNS = ("class", "relativity", "new_relativity", "premium", "new_premium", "share", "loss_ratio")


class Form(StrEnum):
    free = "free"
    monotone = "monotone"
    linear = "linear"


def design(
    scenario: o.ScenarioArgument,
    policy: o.PolicyOption = "optimal",
    form: Annotated[Form, Option(help="Any relativities, or the nearest monotone or linear ones.")] = Form.free,
    loss_ratio: Annotated[
        str | None,
        Option(metavar="X", help="Also set the base premium, for this loss ratio: such as 0.7, or same for today's."),
    ] = None,
    anchor: Annotated[
        str | None, Option(metavar="LEVEL", help="Give this level a relativity of 1. The base premium makes up for it.")
    ] = None,
    between: Annotated[
        str | None, Option(metavar="LOW,HIGH", help="The lowest and the highest relativity, as 0.5,2.")
    ] = None,
    step: Annotated[float | None, Option(metavar="X", help="Relativities are multiples of X, such as 0.05.")] = None,
    max_change: Annotated[
        float | None, Option(metavar="X", help="No class's premium moves by more than this share of today's.")
    ] = None,
    by: o.ByOption = None,
    changes: o.SetOption = None,
    jobs: o.JobsOption = -1,
    format: o.FormatOption = Format.table,
    out: o.OutOption = None,
    xlsx: o.XlsxOption = False,
) -> None:
    """Find the relativities at which each class pays for itself, as drivers respond.

    With --out, designed.toml is the scenario with the new scale.
    """
    destination = Destination(out, xlsx)
    model = o.load_scenario(scenario, changes)
    settings: dict[str, Any] = {
        "policy": policy,
        "form": form.value,
        "loss_ratio": None if loss_ratio is None else _number_or_word(loss_ratio),
        "anchor": anchor,
        "between": between,
        "step": step,
        "max_change": max_change,
    }
    table = bmsim.design(model, **settings, n_jobs=jobs)
    designed = table.attrs.pop("scenario")

    say_horizon_is_ignored(model)
    if format is Format.table:
        _show_scales(table, by)
        _sum_up(table.iloc[0], mean_is_chosen=loss_ratio is not None)
    else:
        show(table, format, headings(*_LATEX_COLUMNS))

    figures = {"design": lambda ax: bmsim.plots.plot_design(table, ax)}
    results = {"designed.toml": designed}
    save(destination, "design", table, figures, settings, model, more=results, summary=_summary(table, model))


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _show_scales(table: "pd.DataFrame", by: o.By | None) -> None:
    from bmsim.evaluation.design import banded

    what = shown_by(table, by)
    most_rows = len(table) if by else o.MOST_BANDS
    rows = banded(table, what, most_rows)
    rows = rows.assign(share=100 * rows.share, share_before=100 * rows.share_before).round(3)
    money = decimals_for(table.mean_premium[0], digits=4)
    rows = rows.round({"premium": money, "new_premium": money})
    show(rows.rename_axis("name").reset_index(), Format.table, {"name": what, **_HEADINGS}, most=len(rows))
    explain_bands(table, what, len(rows))


def _sum_up(whole: "pd.Series", mean_is_chosen: bool) -> None:
    write()
    if not math.isnan(whole.explained):
        write(
            f"The classes explain {whole.explained:.1%} of the drivers' unseen risk, "
            f"against {whole.explained_before:.1%} on the old scale."
        )
    if not math.isnan(whole.overall_loss_ratio_before):
        write(f"The loss ratio goes from {whole.overall_loss_ratio_before:.1%} to {whole.overall_loss_ratio:.1%}.")
    sentence = (
        f"At a base premium of {significant(whole.base_premium, 6)}, the mean premium goes from "
        f"{significant(whole.mean_premium_before, 5)} to {significant(whole.mean_premium, 5)}."
    )
    if not mean_is_chosen and not math.isclose(whole.mean_premium, whole.mean_premium_before, rel_tol=_NOTICEABLE):
        sentence += " Drivers respond to that too: --loss-ratio same keeps the present loss ratio instead."
    write(sentence)


def _summary(table: "pd.DataFrame", scenario: "bmsim.Scenario") -> dict[str, Any]:
    """For the workbook."""
    from bmsim.evaluation.design import banded

    assert scenario.scale
    whole = table.iloc[0]
    by_level = banded(table, "level", len(table))[list(_HEADINGS)]
    return {
        "overall loss ratio": whole.overall_loss_ratio,
        "overall loss ratio before": whole.overall_loss_ratio_before,
        "base premium": whole.base_premium,
        "base premium before": scenario.scale.base_premium,
        "mean premium": whole.mean_premium,
        "mean premium before": whole.mean_premium_before,
        "unseen risk explained": whole.explained,
        "unseen risk explained before": whole.explained_before,
        "by level": by_level.rename_axis("level").reset_index(),
    }

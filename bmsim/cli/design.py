"""`bmsim design`."""

import math
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

from typer import Option

import bmsim
from bmsim.cli import options as o
from bmsim.cli.options import Format
from bmsim.cli.output import Destination, explain_bands, save, show, shown_by, write
from bmsim.cli.portfolio import say_horizon_is_ignored
from bmsim.digits import significant

if TYPE_CHECKING:
    import pandas as pd

_NOTICEABLE = 0.01  # a relative change of the mean premium
_HEADINGS = {
    "relativity": "old\nrelativity",
    "new_relativity": "new\nrelativity",
    "share_before": "old per cent\nof drivers",
    "share": "new per cent\nof drivers",
    "loss_ratio_before": "old loss\nratio",
    "loss_ratio": "new loss\nratio",
}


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
    ratio = None if loss_ratio is None else _number_or_word(loss_ratio)
    table = bmsim.design(model, policy, form=form.value, loss_ratio=ratio, n_jobs=jobs)
    designed = table.attrs.pop("scenario")
    say_horizon_is_ignored(model)
    if format is Format.table:
        _show_scales(table, by)
        _sum_up(table.iloc[0], base_stays=ratio is None)
    else:
        show(table, format, {})
    figures = {"design": lambda ax: bmsim.plots.plot_design(table, ax)}
    settings = {"policy": policy, "form": form.value, "loss_ratio": ratio}
    save(destination, "design", table, figures, settings, model, more={"designed.toml": designed})


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _show_scales(table: "pd.DataFrame", by: o.By | None) -> None:
    from bmsim.evaluation.design import banded

    what = shown_by(table, by)
    rows = banded(table, what, len(table) if by else o.MOST_BANDS)
    rows = rows.assign(share=100 * rows.share, share_before=100 * rows.share_before).round(3)
    show(rows.rename_axis("name").reset_index(), Format.table, {"name": what, **_HEADINGS}, most=len(rows))
    explain_bands(table, what, len(rows))


def _sum_up(whole: "pd.Series", base_stays: bool) -> None:
    write()
    if not math.isnan(whole.explained):
        write(
            f"The classes explain {whole.explained:.1%} of the drivers' unseen risk, "
            f"against {whole.explained_before:.1%} on the old scale."
        )
    sentence = (
        f"At a base premium of {significant(whole.base_premium, 6)}, the mean premium goes from "
        f"{significant(whole.mean_premium_before, 5)} to {significant(whole.mean_premium, 5)}."
    )
    if base_stays and not math.isclose(whole.mean_premium, whole.mean_premium_before, rel_tol=_NOTICEABLE):
        sentence += " Drivers respond to that too: --loss-ratio same keeps the present loss ratio instead."
    write(sentence)

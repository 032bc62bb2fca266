"""`bmsim advise`, `bmsim occupancy` and `bmsim scenarios`."""

import math
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import bmsim
from bmsim.cli import options as o
from bmsim.cli.options import Format
from bmsim.cli.output import report_seed, save, show, write
from bmsim.errors import InputError, suggest
from bmsim.scenarios import bundled

if TYPE_CHECKING:
    import pandas as pd


def advise(
    scenario: o.ScenarioArgument,
    loss: Annotated[float, Option(help="The size of the loss.")],
    at: o.StateOption = None,
    changes: o.SetOption = None,
    format: o.FormatOption = Format.table,
    out: o.OutOption = None,
) -> None:
    """Say whether to report a loss, and what that saves."""
    model = o.load_scenario(scenario, changes)
    table = bmsim.advise(model, loss=loss, at=at)
    if format is Format.table:
        write(_sentences(table.iloc[0], model.claims.size.unit))
    else:
        show(table, format, {})
    save(out, "advise", table, {}, {"loss": loss, "at": at}, model)


def _sentences(row: Any, unit: float) -> str:
    decimals = max(3 - math.floor(math.log10(unit)), 2)
    loss, barrier, saving = (f"{row[name]:,.{decimals}f}" for name in ("loss", "barrier", "saving"))
    reports = row.decision == "report"
    action = f"Report this loss of {loss}." if reports else f"Pay this loss of {loss} yourself."
    if round(row.saving, decimals) and row.saving > row.error:
        other = "paying it yourself" if reports else "reporting it"
        worth = f"Counting future premiums, that leaves you {saving} better off than {other}."
    elif row.loss <= row.deductible:
        worth = "It is within your deductible, so the insurer would pay nothing."
    else:
        worth = "It is a close call: the other choice is about as good."
    if row.barrier > 0:
        return f"{action} {worth} The break-even loss is {barrier}: report anything larger."
    return f"{action} {worth} The break-even loss is 0: just now any loss is worth reporting."


def occupancy(
    scenario: o.ScenarioArgument,
    policy: o.PolicyOption = "optimal",
    spread: Annotated[
        str | None, Option(help="Starting classes: uniform, or weights as in C1=3,C2=1. Default: the start.")
    ] = None,
    changes: o.SetOption = None,
    paths: Annotated[
        int | None,
        Option(parser=o.count, metavar="N", help="Simulate this many paths, even if an exact answer exists."),
    ] = None,
    seed: o.SeedOption = None,
    jobs: o.JobsOption = -1,
    format: o.FormatOption = Format.table,
    out: o.OutOption = None,
) -> None:
    """Show the insurer's view: classes, premiums and reports by year."""
    model = o.load_scenario(scenario, changes)
    table = bmsim.occupancy(model, policy, spread=spread, paths=paths, seed=seed, n_jobs=jobs)
    if format is Format.table:
        _show_years(table)
    else:
        show(table, format, {})
    report_seed(seed, table)
    figures = {"occupancy": lambda ax: bmsim.plots.plot_occupancy(table, ax)}
    save(out, "occupancy", table, figures, {"policy": policy, "spread": spread, "paths": paths}, model)


def _show_years(table: "pd.DataFrame") -> None:
    years = table.drop_duplicates("time")
    headings = {
        "mean_premium": "mean\npremium",
        "reported_frequency": "reports\na year",
        "mean_reported_size": "mean size\nreported",
    }
    show(years, Format.table, {"time": "year", **headings})
    last = int(years.time.max())
    shown = (
        range(last + 1) if last <= 10 else sorted({*(t for t in (0, 1, 2, 3, 5, 10, 20, 50, 100) if t < last), last})
    )
    spread = years.iloc[:0, :0].assign(name=table["class"].unique())
    for year in shown:
        spread[str(year)] = (100 * table.probability[table.time == year]).round(2).to_numpy()
    write()
    write("Per cent in each class, by year:")
    show(spread, Format.table, {"name": "class", **{str(year): str(year) for year in shown}})
    if paths := table.attrs.get("paths"):
        write(f"From {paths:,} simulated paths: standard errors are up to {100 * table.error.max():.2g} points.")


def scenarios(
    name: Annotated[str | None, Argument(help="Print this one, to save and edit.")] = None,
    format: o.FormatOption = Format.table,
) -> None:
    """List the bundled scenarios, or print one to start from."""
    texts = {key: path.read_text(encoding="utf-8") for key, path in bundled().items()}
    if name is not None:
        if name not in texts:
            raise InputError(f"no bundled scenario is named {name!r}. {suggest(name, texts)}")
        print(texts[name], end="")
        return
    import pandas as pd

    table = pd.DataFrame({"name": list(texts), "description": [text.split("\n")[0][2:] for text in texts.values()]})
    show(table, format, {"name": "name", "description": "description"})

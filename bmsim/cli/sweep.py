"""`bmsim sweep`."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import bmsim
from bmsim.cli import options as o
from bmsim.cli.compare import SOLVED, WORTH, BarrierStateOption, PathsOption, RuinOption, TailOption, asked_for, marked
from bmsim.cli.options import Format, Sampling
from bmsim.cli.output import Destination, report_seed, save, say, show, write

if TYPE_CHECKING:
    import pandas as pd

_MOST_KEYS_BESIDE_ALL_COLUMNS = 2  # within the width of a table for people

VaryOption = Annotated[
    list[str],
    Option(
        metavar="KEY=VALUES",
        help="A key and its values: a list such as 0.5,1,2, or 0.5:2:7 for seven from 0.5 to 2. Repeat for a grid.",
    ),
]


def sweep(
    scenario: o.ScenarioArgument,
    vary: VaryOption,
    policy: o.PoliciesOption = None,
    changes: o.SetOption = None,
    paths: PathsOption = None,
    seed: o.SeedOption = None,
    jobs: o.JobsOption = -1,
    sampling: o.SamplingOption = Sampling.plain,
    target_se: o.TargetOption = None,
    tail: TailOption = None,
    ruin_below: RuinOption = None,
    at: BarrierStateOption = None,
    scheduler: o.SchedulerOption = None,
    format: o.FormatOption = Format.table,
    out: o.OutOption = None,
    xlsx: o.XlsxOption = False,
) -> None:
    """Compare over a grid of scenario keys.

    With --out, an interrupted sweep resumes when the command is given again.
    """
    destination = Destination(out, xlsx)
    model = o.load_scenario(scenario, changes)
    texts = o.assignments(vary, "--vary", "claims.rate=0.5,1,2")
    grid = {key: _values(key, text) for key, text in texts.items()}
    options: dict[str, Any] = {
        "paths": paths,
        "sampling": sampling.value,
        "target_se": target_se,
        "tail": tail,
        "ruin_below": ruin_below,
        "at": at,
    }
    try:
        table = bmsim.sweep(
            model, grid, policy or None, seed=seed, n_jobs=jobs, scheduler=scheduler, out=out, **options
        )
    except KeyboardInterrupt:
        if out:
            say(f"Stopped. The finished settings are kept in {out}: give the same command to resume.")
        raise
    if table.attrs["resumed"]:
        say(f"Resumed: {table.attrs['resumed']} settings were already finished.")

    keys = {key: key.replace(".", ".\n") for key in grid} | {"policy": "policy"}
    if paths == 0:
        _show(table, format, keys, SOLVED, {})
    else:
        _show(table, format, keys, _worth(len(grid)), asked_for(at, tail, ruin_below))
    failed = int((table.error != "").sum())
    if failed:
        say(f"{failed} of {len(table)} rows failed. The column `error` says why.")
    report_seed(seed, table)
    figures = {"sweep": lambda ax: bmsim.plots.plot_sweep(table, ax)}
    summary = {"rows": len(table), "rows that failed": failed, "rows with a warning": int((table.warning != "").sum())}
    save(destination, "sweep", table, figures, {"vary": vary, "policy": policy, **options}, model, summary=summary)


def _values(key: str, text: str) -> list[Any]:
    if text.startswith(("[", "{", '"')):  # such values may have commas of their own
        listed = o.parse_value("", f"[{text}]")
        if isinstance(listed, list):
            return listed
    takes_text = isinstance(o.parse_value(key, "1"), str) or key.endswith((".level", ".description"))
    values = []
    for part in text.split(","):
        if ":" in part and not takes_text:
            from bmsim.evaluation.grid import value_range

            values += value_range(key, part)
        else:
            values.append(o.parse_value(key, part))
    return values


def _worth(keys: int) -> dict[str, str]:
    if keys <= _MOST_KEYS_BESIDE_ALL_COLUMNS:
        return WORTH
    return {name: heading for name, heading in WORTH.items() if name not in ("z", "solver_ce")}


def _show(
    table: "pd.DataFrame", format: Format, keys: dict[str, str], main: dict[str, str], extra: dict[str, str]
) -> None:
    if format is not Format.table:
        show(table, format, keys | main | extra)
        return
    show(marked(table), format, keys | main)
    if extra:
        write()
        show(marked(table), format, keys | extra)
    flagged = table[table.warning != ""]
    if len(flagged):
        write()
    for warning, rows in flagged.groupby("warning", sort=False):
        write(f"(!) {', '.join(rows.policy.unique())}: {warning.rstrip('.')}.", indent="    ")

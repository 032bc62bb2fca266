"""`bmsim sweep`."""

from typing import Annotated, Any

from typer import Option

import bmsim
from bmsim.cli import options as o
from bmsim.cli.compare import WORTH, marked
from bmsim.cli.options import Format, Sampling
from bmsim.cli.output import Destination, report_seed, save, say, show, write


def sweep(
    scenario: o.ScenarioArgument,
    vary: Annotated[list[str], Option(metavar="KEY=V1,V2", help="A key and its values. Repeat for a grid.")],
    policy: o.PoliciesOption = None,
    changes: o.SetOption = None,
    paths: o.PathsOption = None,
    seed: o.SeedOption = None,
    jobs: o.JobsOption = -1,
    sampling: o.SamplingOption = Sampling.plain,
    target_se: o.TargetOption = None,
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
    grid = {key: _values(key, text) for key, text in o.assignments(vary, "--vary", "claims.rate=0.5,1,2").items()}
    settings: dict[str, Any] = {"paths": paths, "sampling": sampling.value, "target_se": target_se}
    try:
        table = bmsim.sweep(
            model, grid, policy or None, seed=seed, n_jobs=jobs, scheduler=scheduler, out=out, **settings
        )
    except KeyboardInterrupt:
        if out:
            say(f"Stopped. The finished settings are kept in {out}: give the same command to resume.")
        raise
    if table.attrs["resumed"]:
        say(f"Resumed: {table.attrs['resumed']} settings were already finished.")
    keys = {key: key.replace(".", ".\n") for key in grid}
    worth = {name: heading for name, heading in WORTH.items() if len(grid) < 3 or name not in ("z", "solver_ce")}
    show(marked(table) if format is Format.table else table, format, {**keys, "policy": "policy", **worth})
    flagged = table[table.warning != ""]
    if format is Format.table and len(flagged):
        write()
        for warning, rows in flagged.groupby("warning", sort=False):
            write(f"(!) {', '.join(rows.policy.unique())}: {warning.rstrip('.')}.", indent="    ")
    if failed := int((table.error != "").sum()):
        say(f"{failed} of {len(table)} rows failed. The column `error` says why.")
    report_seed(seed, table)
    figures = {"sweep": lambda ax: bmsim.plots.plot_sweep(table, ax)}
    save(destination, "sweep", table, figures, {"vary": vary, "policy": policy, **settings}, model)


def _values(key: str, text: str) -> list[Any]:
    listed = o.parse_value("", f"[{text}]") if text.startswith(("[", "{", '"')) else None
    return listed if isinstance(listed, list) else [o.parse_value(key, part) for part in text.split(",")]

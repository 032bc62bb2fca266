"""`bmsim solve`, `bmsim simulate` and `bmsim validate`."""

from enum import StrEnum
from functools import partial
from typing import Annotated, Any

from typer import Exit, Option

import bmsim
from bmsim.cli import options as o
from bmsim.cli.options import Format
from bmsim.cli.output import report_seed, save, say, show, write


class Method(StrEnum):
    auto = "auto"
    wealth_grid = "wealth-grid"
    paper = "paper"


def _headings(*names: str) -> dict[str, str]:
    return {name: name.replace("_", "\n") for name in names}


def solve(
    scenario: o.ScenarioArgument,
    policy: o.PolicyOption = "optimal",
    at: o.StatesOption = None,
    changes: o.SetOption = None,
    method: Annotated[Method, Option(help="auto uses a wealth grid only where wealth matters.")] = Method.auto,
    tolerance: Annotated[
        float | None,
        Option(help="Error allowed, as a share of the mean loss. Default: 1e-6; on a wealth grid 1e-4."),
    ] = None,
    time_step: Annotated[float | None, Option(help="Method paper: the step in time and clock.")] = None,
    wealth_step: Annotated[float | None, Option(help="Method paper: the step in wealth.")] = None,
    wealth_range: Annotated[
        tuple[float, float] | None, Option(metavar="LOW HIGH", help="Method paper: the ends of its grid.")
    ] = None,
    jumps: Annotated[int | None, Option(help="Method paper: stop at this many jumps.")] = None,
    policy_iterations: Annotated[int | None, Option(help="Method paper: stop after this many policies.")] = None,
    format: o.FormatOption = Format.table,
    out: o.OutOption = None,
) -> None:
    """Give the barrier and the value at any states."""
    from bmsim.model.positions import keywords, locate

    model = o.load_scenario(scenario, changes)
    anywhere = {"class_": None, "clock": None}  # the class may be *, and only the wealth is needed here
    wealths = [float(locate(model, **keywords(state) | anywhere)[0].wealth[0]) for state in (None, *(at or ()))]
    low, high = model.start.wealth, model.start.wealth + 5 * model.claims.size.unit
    if method is Method.paper and not wealth_range and model.utility.constant_aversion is not None:
        wealth_range = min(low, *wealths), max(high, *wealths)
    steps: dict[str, Any] = {"time_step": time_step, "wealth_step": wealth_step, "wealth_range": wealth_range}
    steps |= {"jumps": jumps, "policy_iterations": policy_iterations}
    given = bmsim.PaperSteps(**steps) if any(value is not None for value in steps.values()) else None
    solution = bmsim.solve(model, policy, method=method.value, tolerance=tolerance, steps=given)
    table = solution.table(at)
    place = "reported" if model.scale else "clock"
    show(
        table,
        format,
        _headings("class", "time", place, "wealth", "barrier", "value", "certainty_equivalent", "error"),
    )
    if policy.startswith("best-"):
        say(f"{policy} is {solution.policy.name}")
    for note in solution.notes:
        if "infinity" in note:  # the other notes came as warnings
            say(f"Note: {note}.")
    figures = {}
    for against in ("time", "clock") if out else ():
        figures[f"barrier-{against}"] = partial(bmsim.plots.plot_barrier, solution, against=against)
    settings = {"policy": policy, "at": at, "method": method.value, "tolerance": tolerance, **steps}
    save(out, "solve", table, figures, settings, model)


def simulate(
    scenario: o.ScenarioArgument,
    policy: o.PolicyOption = "optimal",
    events: Annotated[bool, Option("--events", help="A row an event instead of a row a path.")] = False,
    path: Annotated[list[int] | None, Option(help="The events of the path with this number. Repeatable.")] = None,
    at: o.StateOption = None,
    changes: o.SetOption = None,
    paths: Annotated[
        int | None, Option(parser=o.count, metavar="N", help="Paths to simulate. Default: 10,000; with --events, 10.")
    ] = None,
    seed: o.SeedOption = None,
    jobs: o.JobsOption = -1,
    format: o.FormatOption = Format.table,
    out: o.OutOption = None,
) -> None:
    """Simulate paths, or list their events."""
    model = o.load_scenario(scenario, changes)
    table = bmsim.simulate(model, policy, paths=paths, seed=seed, n_jobs=jobs, events=path or events, at=at)
    if path or events:
        show(table, format, _headings("path", "time", "event", "class", "clock", "loss", "barrier", "wealth"))
        figures = {"paths": lambda ax: bmsim.plots.plot_paths(table, ax)}
    else:
        show(table.head(20) if format is Format.table else table, format, _headings(*table.columns))
        if format is Format.table and len(table) > 20:
            write(f"... and {len(table) - 20:,} more paths. --format csv or --out gives them all.")
        figures = {"wealth": lambda ax: bmsim.plots.plot_wealth({policy: table}, ax)}
    report_seed(seed, table)
    save(
        out,
        "simulate",
        table,
        figures,
        {"policy": policy, "events": events, "path": path, "at": at, "paths": paths},
        model,
    )


def validate(
    scenario: o.ScenarioArgument,
    changes: o.SetOption = None,
    paths: Annotated[
        int | None, Option(parser=o.count, metavar="N", help="Paths for each simulated check. Default: up to 500,000.")
    ] = None,
    seed: o.SeedOption = None,
    jobs: o.JobsOption = -1,
    format: o.FormatOption = Format.table,
    out: o.OutOption = None,
) -> None:
    """Check the solver on this scenario; exit 1 if a check fails."""
    model = o.load_scenario(scenario, changes)
    table = bmsim.validate(model, paths=paths, seed=seed, n_jobs=jobs)
    if format is Format.table:
        verdict = table.passed.map({True: "yes", False: "NO"}) + table.note.map(lambda note: " (!)" if note else "")
        digits = {
            name: table[name].map(lambda x: f"{x:z.7g}".replace("nan", "").rjust(13)) for name in ("expected", "found")
        }
        shown = table.assign(passed=verdict, **digits)
        show(shown, format, {name: name.rjust(13 * (name in digits)) for name in table.columns[:5]})
        write()
        for note, rows in table[table.note != ""].groupby("note", sort=False):
            write(
                f"(!) {rows.check.iloc[0]}{f' and {len(rows) - 1} more' if len(rows) > 1 else ''}: {note}",
                indent="    ",
            )
        write(f"{table.passed.sum()} of {len(table)} checks passed.")
    else:
        show(table, format, {})
    report_seed(seed, table)
    save(out, "validate", table, {}, {"paths": paths}, model)
    if not table.passed.all():
        raise Exit(1)

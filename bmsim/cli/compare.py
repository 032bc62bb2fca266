"""`bmsim compare`, and the options and headings that `sweep` shares with it."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import bmsim
from bmsim.cli import options as o
from bmsim.cli.options import Format, Sampling
from bmsim.cli.output import Destination, report_seed, save, show, write
from bmsim.model.pairs import spaced

if TYPE_CHECKING:
    import pandas as pd

    from bmsim.evaluation.compare_options import CompareOptions
    from bmsim.evaluation.solved_policy import SolvedPolicy

PathsOption = Annotated[
    int | None,
    Option(
        "--paths",
        parser=o.count,
        metavar="N",
        help="Paths to simulate; 0 only solves. "
        "Default: a million; martingale, a thousand; with --target-se, a cap of a billion.",
    ),
]
TailOption = Annotated[
    float | None,
    Option("--tail", metavar="P", help="Add the P-quantile of terminal wealth, and the mean of that worst share."),
]
RuinOption = Annotated[
    float | None, Option("--ruin-below", metavar="X", help="Add the chance that wealth is ever below X.")
]
BarrierStateOption = Annotated[
    str | None,
    Option(
        "--at",
        metavar="STATE",
        help="The state for the column barrier, as class=C2,time=1.6. Paths still begin at the start.",
    ),
]

_MOST_BARRIERS = 40  # some four lines
# Paths for the figure of wealth: enough for a smooth histogram, and drawn in a moment.
_MOST_FIGURE_PATHS = 50_000
_FIGURE_PATHS_AFTER_MARTINGALE = 20_000
_PATHS_DRAWN = 4  # more lines would hide each other

# Columns, and their headings for people.
WORTH = {
    "certainty_equivalent": "certainty\nequivalent",
    "ce_se": "standard\nerror",
    "solver_ce": "solver_ce",
    "z": "z",
    "difference": "gain over\nfirst row",
    "difference_se": "standard\nerror",
}
SOLVED = {"solver_ce": "certainty\nequivalent", "solver_error": "error", "barrier": "barrier"}
_WEALTH = {
    "mean_wealth": "mean\nwealth",
    "sd_wealth": "sd of\nwealth",
    "wealth_q05": "5%\nquantile",
    "reports": "reports",
    "premiums": "premiums",
    "self_paid": "holder\npays",
    "insurer_paid": "insurer\npays",
}


def asked_for(at: str | None, tail: float | None, ruin_below: float | None) -> dict[str, str]:
    """The columns that people see only if they ask."""
    headings = {}
    if at is not None:
        headings["barrier"] = "barrier"
    if tail is not None:
        headings["tail_quantile"] = f"{100 * tail:g}%\nquantile"
        headings["tail_quantile_se"] = "standard\nerror"
        headings["tail_mean"] = f"mean of\nworst {100 * tail:g}%"
        headings["tail_mean_se"] = "standard\nerror"
    if ruin_below is not None:
        headings["ruin"] = f"chance ever\nbelow {ruin_below:g}"
        headings["ruin_se"] = "standard\nerror"
    return headings


def _spaced(policy: str) -> str:
    """So that a long per-class policy wraps between classes, and not inside a number."""
    kind, _, barriers = policy.partition(":")
    return f"{kind}: {spaced(barriers)}" if kind == "per-class" else policy


def found_barriers(policy: Any) -> str:
    """What a search found, or its range where there are too many to read."""
    barriers = getattr(policy, "barriers", {})
    if len(barriers) <= _MOST_BARRIERS:
        return spaced(policy.name.partition(":")[2])
    return (
        f"{len(barriers)} barriers from {min(barriers.values()):g} to {max(barriers.values()):g}. "
        'For each, run solve with --policy best-per-class --at "class=*".'
    )


def marked(table: "pd.DataFrame") -> "pd.DataFrame":
    """With a sign on the policy of each row that has a warning."""
    signs = table.warning.map(lambda warning: " (!)" if warning else "")
    return table.assign(policy=table.policy.map(_spaced) + signs)


def compare(
    scenario: o.ScenarioArgument,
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
    """Solve and simulate policies on the same losses."""
    destination = Destination(out, xlsx)
    model = o.load_scenario(scenario, changes)  # first, so that a mistake is refused before the slow imports

    from bmsim.evaluation.compare import run_comparison
    from bmsim.evaluation.compare_options import checked_options
    from bmsim.evaluation.simulate import choose_seed
    from bmsim.evaluation.solved_policy import labelled
    from bmsim.simulation.workers import Workers

    options = checked_options(paths, sampling.value, target_se, tail, ruin_below, at)
    chosen = labelled(policy or None)
    seed_used = choose_seed(seed)
    with Workers(jobs, scheduler) as workers:
        comparison = run_comparison(model, chosen, options, seed_used, workers)
    table = comparison.table()

    extra = asked_for(at, tail, ruin_below)
    main_columns = {"policy": "policy", **(WORTH if options.simulates else SOLVED), **extra}
    if format is Format.table:
        _show_people(model, table, comparison.policies, options, extra)
    else:
        show(table, format, main_columns)
    report_seed(seed, table)
    figures = _figures(model, table, comparison.policies, options) if out else {}
    settings = {"policy": policy, **vars(options)}
    summary = {"policies": table[[*main_columns, "warning"]]}
    save(destination, "compare", table, figures, settings, model, summary=summary)


def _show_people(
    scenario: "bmsim.Scenario",
    table: "pd.DataFrame",
    policies: list["SolvedPolicy"],
    options: "CompareOptions",
    extra: dict[str, str],
) -> None:
    effort = f"over {table.paths[0]:,} paths" if options.simulates else "solved without simulation"
    write(f"Wealth {_when(scenario)}, in money of time 0, {effort}.")
    if options.at or not options.simulates:
        write(f"Barriers are those at {options.at or 'the start'}, in money of that day.")
    write()
    if options.simulates:
        show(marked(table), Format.table, {"policy": "policy", "expected_utility": "expected\nutility", **WORTH})
        for headings in filter(None, [_WEALTH, extra]):
            write()
            show(table.assign(policy=table.policy.map(_spaced)), Format.table, {"policy": "policy", **headings})
    else:
        show(marked(table), Format.table, {"policy": "policy", **SOLVED})

    searched = [one for one in policies if one.label.startswith("best-")]
    notes = [f"{one.label}: {found_barriers(one.policy)}" for one in searched]
    notes += [f"(!) {row.policy}: {row.warning.rstrip('.')}." for row in table.itertuples() if row.warning]
    if notes:
        write()
    for note in notes:
        write(note, indent="    ")


def _when(scenario: "bmsim.Scenario") -> str:
    if scenario.endless:
        return "on lapsing" if scenario.lapse else "over a contract with no end"
    at_the_horizon = f"after {scenario.horizon:g} years"
    return f"{at_the_horizon} or on lapsing" if scenario.lapse else at_the_horizon


def _figures(
    scenario: "bmsim.Scenario", table: "pd.DataFrame", policies: list["SolvedPolicy"], options: "CompareOptions"
) -> dict[str, Callable[[Any], Any]]:
    plots = bmsim.plots
    figures: dict[str, Callable[[Any], Any]] = {}
    if options.simulates:
        simulate = partial(bmsim.simulate, scenario, seed=table.attrs["seed"])
        paths = min(int(table.paths[0]), _MOST_FIGURE_PATHS)
        if options.sampling == "martingale":
            paths = _FIGURE_PATHS_AFTER_MARTINGALE
        figures["paths"] = partial(plots.plot_paths, simulate(policies[0].policy, paths=_PATHS_DRAWN, events=True))
        figures["wealth"] = partial(
            plots.plot_wealth, {one.label: simulate(one.policy, paths=paths) for one in policies}
        )
    figures["differences"] = partial(plots.plot_differences, table)

    optimal_first = sorted(policies, key=lambda one: one.label != "optimal")
    solutions = [one.solution for one in optimal_first if one.solution]
    if solutions:
        figures["barrier-time"] = partial(plots.plot_barrier, solutions[0], against="time")
        figures["barrier-clock"] = partial(plots.plot_barrier, solutions[0], against="clock")
    return figures

"""`bmsim compare`."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import bmsim
from bmsim.cli import options as o
from bmsim.cli.options import Format, Sampling
from bmsim.cli.output import Destination, report_seed, save, show, write
from bmsim.model.pairs import spaced

if TYPE_CHECKING:
    import pandas as pd

    from bmsim.evaluation.comparison_table import SolvedPolicy

_MOST_BARRIERS = 40
WORTH = {
    "certainty_equivalent": "certainty\nequivalent",
    "ce_se": "standard\nerror",
    "solver_ce": "solver_ce",
    "z": "z",
    "difference": "gain over\nfirst row",
    "difference_se": "standard\nerror",
}


_WEALTH = {
    "mean_wealth": "mean\nwealth",
    "sd_wealth": "sd of\nwealth",
    "wealth_q05": "5%\nquantile",
    "reports": "reports",
    "premiums": "premiums",
    "self_paid": "holder\npays",
    "insurer_paid": "insurer\npays",
}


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
    return table.assign(policy=table.policy.map(_spaced) + table.warning.map(lambda warning: " (!)" if warning else ""))


def compare(
    scenario: o.ScenarioArgument,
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
    """Solve and simulate policies on the same losses."""
    destination = Destination(out, xlsx)
    model = o.load_scenario(scenario, changes)  # first, so that a mistake is refused before the slow imports

    from bmsim.evaluation.compare import Effort, labelled, solve_policies, tabulate
    from bmsim.evaluation.simulate import choose_seed
    from bmsim.simulation.workers import Workers

    effort, chosen = Effort(paths, sampling.value, target_se), labelled(policy or None)
    used = choose_seed(seed)
    with Workers(jobs, scheduler) as workers:
        compared = solve_policies(model, chosen, workers)
        table = tabulate(model, compared, effort, used, workers)
    if format is Format.table:
        end = "over a contract with no end" if model.endless else f"after {model.horizon:g} years"
        end = ("on lapsing" if model.endless else f"{end} or on lapsing") if model.lapse else end
        write(f"Wealth {end}, in money of time 0, over {table.paths[0]:,} paths.")
        write()
        show(marked(table), format, {"policy": "policy", "expected_utility": "expected\nutility", **WORTH})
        write()
        show(table.assign(policy=table.policy.map(_spaced)), format, {"policy": "policy", **_WEALTH})
        notes = [f"{one.label}: {found_barriers(one.policy)}" for one in compared if one.label.startswith("best-")]
        notes += [f"(!) {r.policy}: {r.warning.rstrip('.')}." for r in table.itertuples() if r.warning]
        for note in ["", *notes] if notes else []:
            write(note, indent="    ")
    else:
        show(table, format, {})
    report_seed(seed, table)
    settings = {"policy": policy, "paths": paths, "sampling": sampling.value, "target_se": target_se}
    save(destination, "compare", table, _figures(model, compared, table) if out else {}, settings, model)


def _figures(
    scenario: "bmsim.Scenario", compared: list["SolvedPolicy"], table: "pd.DataFrame"
) -> dict[str, Callable[[Any], Any]]:
    plots, seed, first = bmsim.plots, table.attrs["seed"], compared[0]
    paths = 20_000 if table.attrs["sampling"] == "martingale" else int(min(table.paths[0], 50_000))
    samples = {e.label: bmsim.simulate(scenario, e.policy, paths=paths, seed=seed) for e in compared}
    figures = {
        "paths": partial(plots.plot_paths, bmsim.simulate(scenario, first.policy, paths=4, seed=seed, events=True)),
        "wealth": partial(plots.plot_wealth, samples),
        "differences": partial(plots.plot_differences, table),
    }
    solutions = [e.solution for e in sorted(compared, key=lambda e: e.label != "optimal") if e.solution]
    for against in ("time", "clock") if solutions else ():
        figures[f"barrier-{against}"] = partial(plots.plot_barrier, solutions[0], against=against)
    return figures  # type: ignore[return-value]

"""`sweep`: `compare` over a grid of scenario keys."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bmsim.errors import BmsimError, DataWarning, InputError, warn_caller
from bmsim.evaluation.compare import run_comparison
from bmsim.evaluation.compare_options import CompareOptions, checked_options
from bmsim.evaluation.comparison_table import FIRST_COLUMNS, later_columns
from bmsim.evaluation.grid import Grid, Setting, as_grid, settings_of
from bmsim.evaluation.simulate import choose_seed
from bmsim.evaluation.solved_policy import Labelled, Policies, barrier_place, labelled, name_of, told_apart
from bmsim.io.checkpoints import Checkpoints, Rows
from bmsim.io.scenario_file import dumps
from bmsim.model.policy import as_policy
from bmsim.model.positions import At, keywords
from bmsim.model.scenario import Scenario, require_scenario
from bmsim.simulation.workers import Workers
from bmsim.solver.borrowed import borrowed_note

if TYPE_CHECKING:
    import pandas as pd

# Small solves are mostly Python, which threads cannot share out. But a process takes as long to start as some
# fifty of them, so two processes gain from a hundred on.
_SOLVES_WORTH_PROCESSES = 100


def sweep(
    scenario: Scenario,
    vary: Mapping[str, Iterable[Any] | str],
    policies: Policies = None,
    *,
    paths: int | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    sampling: str = "plain",
    target_se: float | None = None,
    scheduler: str | None = None,
    out: str | PathLike[str] | None = None,
    tail: float | None = None,
    ruin_below: float | None = None,
    at: At = None,
) -> "pd.DataFrame":
    """Run `compare` at every combination of some values of the scenario's keys.

    Args:
        scenario: The scenario whose keys are varied.
        vary: The values of each key: a list, as in `{"claims.rate": [0.5, 1, 2]}`, or a range such as "0.5:2:7",
            which is seven values from 0.5 to 2.
        policies: As in `compare`. A name such as "optimal" is solved again in each setting. A `Solution` is not,
            so its rows have a warning.
        paths: How many to simulate in each setting. With 0 the policies are only solved, which is far quicker.
        seed: Repeats a run. All settings share it.
        n_jobs: The cores among which the settings are shared; -1 is all.
        sampling: "plain", "sobol" or "martingale".
        target_se: Add paths until each certainty equivalent has this standard error.
        scheduler: The address of a Dask cluster to run on.
        out: A folder in which each finished setting is kept. The same call then resumes from there.
        tail: A share, such as 0.05. Adds `tail_quantile` and `tail_mean` of terminal wealth.
        ruin_below: A sum of money. Adds `ruin`, the chance that wealth is ever below it.
        at: The state in which the column `barrier` is read. By default the start.

    Returns:
        A row for each setting and policy: the varied keys, the columns of `compare`, and `error`, which says why a
        setting failed. A failure does not stop the other settings.

    Example:
        >>> import bmsim
        >>> table = bmsim.sweep(bmsim.load("paper"), {"claims.rate": "0.5:1.5:3"}, "optimal", paths=0)
        >>> table[["claims.rate", "barrier"]].round(2)
           claims.rate  barrier
        0          0.5     0.53
        1          1.0     0.24
        2          1.5     0.13
    """
    import pandas as pd  # slow to import, and worker processes do without it

    require_scenario(scenario)
    options = checked_options(paths, sampling, target_se, tail, ruin_below, at)
    chosen = labelled(policies)
    grid = as_grid(vary)
    settings = settings_of(grid)
    _require_one_valid(scenario, settings, at)
    _note_idle_keys(grid)
    chosen = told_apart(chosen, lambda policy: any(borrowed_note(one, policy) for one in _valid(scenario, settings)))

    store = None if out is None else Checkpoints(Path(out))
    if seed is None and store and store.plan:
        seed = store.plan.get("seed")
    job = _Job(scenario, chosen, options, choose_seed(seed))
    with Workers(n_jobs, scheduler) as workers:
        results = _resume(store, job, grid, settings)
        resumed = len(results)
        pending = [(number, setting) for number, setting in enumerate(settings) if number not in results]
        for number, rows in _run_all(job, pending, workers):
            results[number] = rows
            if store and not rows[0]["error"]:  # a failure may be the machine's, so it is tried again
                store.save(number, rows)

    records = [setting | row for number, setting in enumerate(settings) for row in results[number]]
    table = pd.DataFrame(records, columns=[*grid, *FIRST_COLUMNS, "error", *later_columns(options)])
    table = table.astype({"paths": "Int64"})
    if options.simulates:
        table.attrs.update(seed=job.seed, sampling=sampling)
    table.attrs["resumed"] = resumed
    return table


@dataclass(frozen=True)
class _Job:
    """All that the settings share."""

    scenario: Scenario
    chosen: list[Labelled]
    options: CompareOptions
    seed: int

    def run(self, numbered: tuple[int, Setting]) -> tuple[int, Rows]:
        number, setting = numbered
        try:
            changed = self.scenario.replace(setting)
            rows = run_comparison(changed, self.chosen, self.options, self.seed, Workers(1)).rows
        except Exception as error:
            reason = str(error) if isinstance(error, BmsimError) else repr(error)
            failure = {"warning": f"failed: {reason}", "barriers": "", "error": reason}
            return number, [{"policy": one.label} | failure for one in self.chosen]
        return number, [row | {"error": ""} for row in rows]


def _run_all(job: _Job, pending: list[tuple[int, Setting]], workers: Workers) -> Iterator[tuple[int, Rows]]:
    """In the order in which they finish."""
    on_processes = not job.options.simulates and len(pending) * len(job.chosen) >= _SOLVES_WORTH_PROCESSES
    prefer = "processes" if on_processes else "threads"
    return workers.map(job.run, len(pending), "Sweeping", ordered=False, prefer=prefer, arguments=pending)


def _valid(scenario: Scenario, settings: list[Setting]) -> Iterator[Scenario]:
    for setting in settings:
        try:
            yield scenario.replace(setting)
        except BmsimError:
            continue


def _require_one_valid(scenario: Scenario, settings: list[Setting], at: At) -> None:
    """A fault that every setting shares, such as a mistyped key, is bad input and not a result."""
    faults = []
    for setting in settings:
        try:
            changed = scenario.replace(setting)
            if at is not None:
                barrier_place(changed, at)
        except BmsimError as error:
            faults.append(error)
        else:
            return
    raise faults[0]


def _note_idle_keys(grid: Grid) -> None:
    for key in grid:
        if key.partition(".")[0] == "portfolio" or (key.startswith("scale.") and key.endswith(".level")):
            warn_caller(f"vary: {key} has no effect on a sweep, which follows one policyholder.", DataWarning)


def _resume(store: Checkpoints | None, job: _Job, grid: Grid, settings: list[Setting]) -> dict[int, Rows]:
    """The rows of the settings that are already finished, by their numbers."""
    if store is None:
        return {}
    store.claim(_plan(job, grid))
    solving = _Job(job.scenario, job.chosen, CompareOptions(paths=0), job.seed)
    results = {}
    for number, setting in enumerate(settings):
        if rows := store.load(number):
            if "barrier" not in rows[0]:  # releases up to 0.3.0 had no such column
                _, solved = solving.run((number, setting))
                rows = [row | {"barrier": new.get("barrier")} for row, new in zip(rows, solved, strict=False)]
            results[number] = rows
    return results


def _plan(job: _Job, grid: Grid) -> dict[str, Any]:
    """All that decides the numbers."""
    if not all(_name_says_all(one.policy) for one in job.chosen) or not _is_data(grid):
        raise InputError(
            "a sweep with `out` cannot tell whether a function, a law, a solution or a policy of your own has "
            "changed. Leave `out` out."
        )
    options = job.options
    plan = {
        "scenario": hashlib.sha256(dumps(_numbers_only(job.scenario)).encode()).hexdigest(),
        "varied keys": list(grid.items()),
        "policies": [[one.label, name_of(one.policy)] for one in job.chosen],
        "paths": options.paths,
        "seed": job.seed if options.simulates else None,
        "sampling": options.sampling,
        "target_se": options.target_se,
    }
    # These are written only where they are given, so that other plans are as in every release.
    state = {key: str(value) for key, value in keywords(options.at).items()}
    optional = {"tail": options.tail, "ruin_below": options.ruin_below, "state for the barrier": state or None}
    return plan | {key: value for key, value in optional.items() if value is not None}


def _name_says_all(policy: Any) -> bool:
    """Whether the policy's name, given as text, makes a policy of the very same class."""
    try:
        return type(as_policy(name_of(policy))) is type(policy)
    except InputError:
        return False


def _numbers_only(scenario: Scenario) -> Scenario:
    """Levels, descriptions and portfolio change no result, so a sweep still resumes if its scale has gained them."""
    changes: dict[str, Any] = {"portfolio": None}
    if scenario.scale:
        changes["scale.classes.*.level"] = None
    if scenario.claims.kinds:
        changes["claims.kinds.*.description"] = None
    return scenario.replace(changes)


def _is_data(value: Any) -> bool:
    if isinstance(value, dict):
        return all(map(_is_data, value.values()))
    if isinstance(value, list | tuple):
        return all(map(_is_data, value))
    return isinstance(value, str | int | float | None)

"""`simulate`, and what every simulating function shares: the seed, and policies made ready to run."""

import math
import secrets
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bmsim.errors import InputError
from bmsim.limits import MAX_HORIZON, MAX_PATHS, whole_number
from bmsim.model.barrier_table import Tabulated
from bmsim.model.policy import Barriers, Policy, PolicyLike, as_policy
from bmsim.model.positions import At, Positions, locate_one
from bmsim.model.scenario import YEARS_SHOWN, Scenario, require_scenario
from bmsim.simulation.histories import Source
from bmsim.simulation.replay import Replayer
from bmsim.simulation.tables import check_log_fits, event_table, path_table
from bmsim.simulation.workers import Workers
from bmsim.solver.borrowed import warn_if_borrowed
from bmsim.solver.solution import Solution
from bmsim.solver.solve import solve


def choose_seed(seed: int | None) -> int:
    return secrets.randbits(32) if seed is None else whole_number("seed", seed, 0)


def years_to_show(scenario: Scenario, years: int | None) -> float:
    if years is None:
        return YEARS_SHOWN if scenario.endless else scenario.horizon
    return whole_number("years", years, 1, MAX_HORIZON - 1)


def runnable(scenario: Scenario, policy: PolicyLike | Solution) -> Policy:
    """The policy itself, solved for first if it is only a name such as `optimal`."""
    chosen = policy.policy if isinstance(policy, Solution) else as_policy(policy)
    return solve(scenario, chosen).policy if isinstance(chosen, str) else chosen


def bind(policy: Policy, scenario: Scenario, start: Positions) -> Barriers:
    barriers = policy.bind(scenario)
    if isinstance(policy, Tabulated):
        policy.check_start(start)
    return barriers


def simulate(
    scenario: Scenario,
    policy: PolicyLike | Solution = "optimal",
    *,
    paths: int | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    events: bool | Iterable[int] = False,
    at: At = None,
    years: int | None = None,
) -> pd.DataFrame:
    """Simulate the policyholder: a row a path, with money in that of time 0.

    With `events`, a row an event instead, with money in that of its day: for all paths, or for those with
    the given numbers. `paths` is 10,000 by default, or 10 for events. A path depends only on the seed and
    its number. `at` starts the paths from another state. The seed is in the table's `attrs["seed"]`.

    `years` ends the event log that long after the start: by default after 30, if no horizon or lapse ends it.
    """
    require_scenario(scenario)
    paths = whole_number("paths", (10 if events is True else 10_000) if paths is None else paths, 1, MAX_PATHS)
    start, seed = locate_one(scenario, at), choose_seed(seed)
    source, replayer = Source(scenario, float(start.time[0]), seed), Replayer(scenario, start)
    if isinstance(events, bool):
        chosen: Iterable[int] = range(paths if events else 0)
    elif not isinstance(events, Iterable) or not (
        chosen := [whole_number("a path's number", n, 0, MAX_PATHS) for n in events]
    ):
        raise InputError(f"events must be True, False or a list of path numbers, not {events!r}.")
    if years is not None and events is False:
        raise InputError("years shortens the event log only. Ask for events, or set the horizon.")
    shown = math.inf if years is None and scenario.lapse else years_to_show(scenario, years)
    check_log_fits(source, replayer, len(chosen))  # type: ignore[arg-type]
    with Workers(n_jobs) as workers:
        barriers = bind(runnable(scenario, policy), scenario, start)
        if events is False:
            table = path_table(source, replayer, barriers, paths, workers)
        else:
            table = event_table(source, replayer, barriers, np.unique(np.fromiter(chosen, int)), workers)
            table = table[table.time <= start.time[0] + shown].reset_index(drop=True)
    warn_if_borrowed(scenario, policy)
    table.attrs["seed"] = seed
    return table

"""`simulate`, and what every simulating function shares: the seed, and policies made ready to run."""

import math
import secrets
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from bmsim.errors import DataWarning, InputError, warn_caller
from bmsim.limits import MAX_HORIZON, MAX_PATHS, whole_number
from bmsim.model.policy import Barriers, Policy, PolicyLike, as_policy
from bmsim.model.positions import At, Positions, locate_one
from bmsim.model.scenario import YEARS_SHOWN, Scenario, require_scenario
from bmsim.simulation.histories import Source
from bmsim.simulation.replay import Replayer
from bmsim.simulation.workers import Workers
from bmsim.solver.borrowed import warn_if_borrowed
from bmsim.solver.solution import Solution
from bmsim.solver.solve import solve

if TYPE_CHECKING:
    import pandas as pd

_DEFAULT_PATHS = 10_000  # enough for a histogram
_DEFAULT_LOGGED_PATHS = 10  # few enough to read
_SEED_BITS = 32  # short enough to type again


def choose_seed(seed: int | None) -> int:
    return secrets.randbits(_SEED_BITS) if seed is None else whole_number("seed", seed, 0)


def years_to_show(scenario: Scenario, years: int | None) -> float:
    if years is None:
        return YEARS_SHOWN if scenario.endless else scenario.horizon
    return whole_number("years", years, 1, MAX_HORIZON - 1)


def runnable(scenario: Scenario, policy: PolicyLike | Solution) -> Policy:
    """The policy itself, solved for first if it is only a name such as `optimal`."""
    chosen = policy.policy if isinstance(policy, Solution) else as_policy(policy)
    return solve(scenario, chosen).policy if isinstance(chosen, str) else chosen


def bind(policy: Policy, scenario: Scenario, start: Positions) -> Barriers:
    """The policy's barriers, once it is known to hold for paths from this start."""
    barriers = policy.bind(scenario)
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
) -> "pd.DataFrame":
    """Simulate the policyholder under one policy, and keep every path or every event.

    Args:
        scenario: The contract and the policyholder.
        policy: A name such as "always" or "constant:0.3", a policy, a function, or a `Solution`. One that was solved
            for another scenario is used as it is, with a `DataWarning`.
        paths: How many to simulate: by default 10,000, or 10 with `events`.
        seed: Repeats a run. By default a fresh one. A path depends only on the seed and its number.
        n_jobs: The cores to use; -1 is all. The numbers do not depend on it.
        events: True for a row an event. Or a list of the numbers of the paths whose events are wanted.
        at: Start the paths from this state, as in "class=C2,time=1.6,wealth=5".
        years: End the event log so long after the start: by default after 30, if no horizon or lapse ends it.

    Returns:
        A row a path, with money in that of time 0: its terminal and its least wealth, its counts, and who paid what.
        With `events`, a row an event, with money in that of its day. The seed is in the table's `attrs["seed"]`.

    Example:
        >>> import bmsim
        >>> paths = bmsim.simulate(bmsim.load("paper"), "never", seed=1)
        >>> print(round(paths.losses.mean()), paths.reports.sum())
        5 0
        >>> bmsim.simulate(bmsim.load("paper"), "never", seed=1, events=[17]).event.unique().tolist()
        ['start', 'keep', 'end']
    """
    from bmsim.simulation.tables import check_log_fits, event_table, path_table  # brings in pandas

    require_scenario(scenario)
    count = _DEFAULT_LOGGED_PATHS if events is True else _DEFAULT_PATHS
    if paths is not None:
        count = whole_number("paths", paths, 1, MAX_PATHS)
    logged = _paths_to_log(events, count)
    if paths is not None and not isinstance(events, bool):
        warn_caller("paths has no effect, since the paths are chosen by their numbers.", DataWarning)
    if years is not None and not logged:
        raise InputError("years shortens the event log only. Ask for events, or set the horizon.")
    ends_by_lapse = years is None and scenario.states.lapse_force > 0
    years_shown = math.inf if ends_by_lapse else years_to_show(scenario, years)

    start = locate_one(scenario, at)
    seed = choose_seed(seed)
    source = Source(scenario, float(start.time[0]), seed)
    replayer = Replayer(scenario, start)
    check_log_fits(source, replayer, len(logged))
    with Workers(n_jobs) as workers:
        barriers = bind(runnable(scenario, policy), scenario, start)
        warn_if_borrowed(scenario, policy)
        if logged:
            table = event_table(source, replayer, barriers, np.unique(logged), workers)
            table = table[table.time <= source.start + years_shown].reset_index(drop=True)
        else:
            table = path_table(source, replayer, barriers, count, workers)
    table.attrs["seed"] = seed
    return table


def _paths_to_log(events: bool | Iterable[int], paths: int) -> Sequence[int]:
    if events is True:
        return range(paths)
    if events is False:
        return []
    numbers = list(events) if isinstance(events, Iterable) else []
    if not numbers:
        raise InputError(f"events must be True, False or a list of path numbers, not {events!r}.")
    return [whole_number("a path's number", number, 0, MAX_PATHS) for number in numbers]

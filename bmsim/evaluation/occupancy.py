"""`occupancy`: the insurer's view of one kind of driver, year by year."""

import math

import numpy as np
import pandas as pd

from bmsim.arrays import Floats, Ints
from bmsim.errors import AccuracyWarning, DataWarning, warn_caller
from bmsim.evaluation.simulate import bind, choose_seed, runnable, years_to_show
from bmsim.limits import MAX_HORIZON, MAX_PATHS, whole_number
from bmsim.model.policy import PolicyLike
from bmsim.model.positions import Positions, locate, locate_one
from bmsim.model.scenario import Scenario, require_scenario
from bmsim.portfolios.census import simulate_occupancy
from bmsim.portfolios.levels import Labels, grouping, summed
from bmsim.portfolios.weights import Weights, named_weights
from bmsim.simulation.workers import Workers
from bmsim.solver.borrowed import warn_if_borrowed
from bmsim.solver.forward.occupancy import TOLERANCE, Years, solve_occupancy
from bmsim.solver.solution import Solution

_DEFAULT_PATHS = 200_000  # which give a chance a standard error of at most 0.0011
_WORTH_A_WARNING = 10 * TOLERANCE  # a smaller error does not show in a share that is printed to 0.01 per cent


def occupancy(
    scenario: Scenario,
    policy: PolicyLike | Solution = "optimal",
    *,
    spread: Weights | None = None,
    paths: int | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    by: str = "class",
    years: int | None = None,
) -> pd.DataFrame:
    """Find the chance of each class at the times 0, 1, 2, ..., for a driver with the scenario's claim rate.

    It leaves out the scenario's `portfolio`: `project` follows many kinds of driver. The result has no simulation
    noise, unless the policy depends on wealth or `paths` is given.

    Args:
        scenario: The contract and the driver.
        policy: What the driver does: a name such as "optimal", a policy, a function or a `Solution`.
        spread: Weights of the starting classes, as {"C1": 3, "C2": 1}, "C1=3,C2=1" or "uniform". By default the
            scenario's start.
        paths: Simulate so many paths, even if an exact answer exists.
        seed: Repeats a simulation. By default a fresh one, which is kept in `attrs["seed"]`.
        n_jobs: Cores to simulate on; -1 is all. The numbers do not depend on it.
        by: "class", or "level" to sum the classes of each level.
        years: The last time to show. By default the horizon, or 30 if the contract has no end.

    Returns:
        A row a time and class, with its `probability` after any renewal, and the `error` of that: an estimate, or the
        standard error. `in_force` is the chance of not having lapsed. Over those who have not, `mean_premium` is the
        yearly premium then in force, and `reported_frequency` and `mean_reported_size` cover the year that follows.

    Example:
        >>> import bmsim
        >>> table = bmsim.occupancy(bmsim.load("paper"), "always", years=2)
        >>> table[table["class"] == "C1"].probability.round(3).tolist()
        [1.0, 0.368, 0.135]
    """
    require_scenario(scenario)
    warn_if_borrowed(scenario, policy)
    starts, weights = _starts(scenario, spread)
    labels, row = grouping(scenario.states, by)
    if paths is not None:
        paths = whole_number("paths", paths, 2, MAX_PATHS)
    seed = choose_seed(seed)
    workers = Workers(n_jobs)
    last_time = years_to_show(scenario, years)

    chosen = runnable(scenario, policy)
    for k in range(weights.size):  # a solved policy checks that it covers each start
        barriers = bind(chosen, scenario, starts.take(slice(k, k + 1)))
    # One year more, since the frequency of reports covers the year that follows.
    followed = scenario.replace({"horizon": min(scenario.horizon, last_time + 1, MAX_HORIZON)})
    if paths or barriers.uses_wealth:
        paths = paths or _DEFAULT_PATHS
        counts = simulate_occupancy(followed, barriers, starts, weights, paths, seed, workers)
        chance = summed(counts.probability, row).ravel()
        standard_error = np.sqrt((chance * (1 - chance)).clip(min=0) / paths)
        table = _table(followed, counts, labels, row, standard_error)
        table.attrs.update(seed=seed, paths=paths)
    else:
        counts, error = solve_occupancy(followed, barriers, starts, weights)
        if error > _WORTH_A_WARNING:
            warn_caller(f"the probabilities or frequencies may be off by {error:.1g}", AccuracyWarning)
        table = _table(followed, counts, labels, row, error)
    _warn_if_portfolio_is_left_out(scenario)
    return table[table.time <= last_time].copy()


def _warn_if_portfolio_is_left_out(scenario: Scenario) -> None:
    drivers = scenario.portfolio
    if drivers is None:
        return
    keys = {"mixing": drivers.mixing is not None, "groups": bool(drivers.groups), "responding": drivers.responding < 1}
    if left_out := [key for key, matters in keys.items() if matters]:
        others = "`portfolio` gives the steady state of all drivers"
        if scenario.scale:
            others += ", and `project` follows them year by year"
        warn_caller(
            f"occupancy follows one kind of driver, with claims.rate = {scenario.claims.rate:g}, and leaves out "
            f"[portfolio] ({', '.join(left_out)}). {others}.",
            DataWarning,
        )


def _starts(scenario: Scenario, spread: Weights | None) -> tuple[Positions, Floats]:
    """And their weights."""
    if spread is None:
        return locate_one(scenario), np.ones(1)
    weights = named_weights(spread, scenario.states.names, "spread")
    starts, _ = locate(scenario, list(weights), clock=0.0)
    return starts, np.array(list(weights.values()))


def _table(scenario: Scenario, years: Years, labels: Labels, row: Ints, error: Floats | float) -> pd.DataFrame:
    time = np.arange(len(years.premium))
    by = next(iter(labels))
    rows_a_year = len(labels[by])
    in_force = years.probability.sum(axis=1) if scenario.states.lapse_force else np.ones(time.size)
    reports = np.where(time < scenario.horizon, years.reports, math.nan)  # no year follows the horizon
    amount = np.where(years.boundless > 0, math.inf, years.reported_amount)
    with np.errstate(invalid="ignore", divide="ignore"):
        yearly = {
            "mean_premium": years.premium / in_force,
            "reported_frequency": reports / years.exposure,
            "mean_reported_size": amount / reports,
        }
    return pd.DataFrame(
        {
            "time": np.repeat(time, rows_a_year),
            by: np.tile(labels[by], time.size),
            "probability": summed(years.probability, row).ravel(),
            **{name: np.repeat(values, rows_a_year) for name, values in yearly.items()},
            "error": error,
            "level": np.tile(labels["level"], time.size),
            "in_force": np.repeat(in_force, rows_a_year),
        }
    )

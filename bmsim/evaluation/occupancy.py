"""`occupancy`: the insurer's view of a policy, year by year."""

import math
from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bmsim.arrays import Floats, Ints
from bmsim.errors import AccuracyWarning, InputError, warn_caller
from bmsim.evaluation.simulate import bind, choose_seed, runnable, years_to_show
from bmsim.limits import MAX_HORIZON, MAX_PATHS, whole_number
from bmsim.model.pairs import pairs
from bmsim.model.policy import Barriers, PolicyLike
from bmsim.model.portfolio import without_mean
from bmsim.model.positions import Positions, locate, locate_one
from bmsim.model.scenario import Scenario, require_scenario
from bmsim.portfolios.levels import Labels, grouping, summed
from bmsim.simulation.histories import Losses, Source
from bmsim.simulation.replay import Replayer
from bmsim.simulation.streams import Purpose
from bmsim.simulation.workers import Workers
from bmsim.solver.forward.occupancy import TOLERANCE, Years, solve_occupancy
from bmsim.solver.solution import Solution

_DEFAULT_PATHS = 200_000


def occupancy(
    scenario: Scenario,
    policy: PolicyLike | Solution = "optimal",
    *,
    spread: Mapping[Any, float] | str | None = None,
    paths: int | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    by: str = "class",
    years: int | None = None,
) -> pd.DataFrame:
    """The chance of each class at the times 0, 1, 2, ..., after any renewal: a row a year and class.

    `mean_premium` is the yearly premium then in force. `reported_frequency` and `mean_reported_size` cover
    the year that follows. These three are means over all who have not lapsed, in money of their day, and
    `in_force` is their share. The table ends at the horizon, or after `years`: 30 if the contract has no end.

    `spread` gives weights of the starting classes, or is "uniform"; the default is the scenario's start.
    The result has no simulation noise unless the policy depends on wealth or `paths` is given. `error` is
    the estimated error of the probability, or its standard error. `by="level"` sums the classes of each level.
    """
    require_scenario(scenario)
    (starts, weights), (labels, row) = _starts(scenario, spread), grouping(scenario.states, by)
    paths = None if paths is None else whole_number("paths", paths, 2, MAX_PATHS)
    seed, workers = choose_seed(seed), Workers(n_jobs)
    chosen = runnable(scenario, policy)
    for k in range(weights.size):
        barriers = bind(chosen, scenario, starts.take(slice(k, k + 1)))
    last = years_to_show(scenario, years)
    # One year more, since the frequency of reports covers the year that follows.
    followed = scenario.replace({"horizon": min(scenario.horizon, last + 1, MAX_HORIZON)})
    if paths or barriers.uses_wealth:
        paths = paths or _DEFAULT_PATHS
        counts = _simulate(followed, barriers, starts, weights, paths, seed, workers)
        chance = summed(counts.probability, row).ravel()
        table = _table(followed, counts, labels, row, np.sqrt((chance * (1 - chance)).clip(min=0) / paths))
        table.attrs.update(seed=seed, paths=paths)
    else:
        counts, error = solve_occupancy(followed, barriers, starts, weights)
        if error > 10 * TOLERANCE:
            warn_caller(f"the probabilities or frequencies may be off by {error:.1g}", AccuracyWarning)
        table = _table(followed, counts, labels, row, error)
    return table[table.time <= last].copy()


def _table(scenario: Scenario, years: Years, labels: Labels, row: Ints, error: Floats | float) -> pd.DataFrame:
    time, (by, names) = np.arange(len(years.premium)), next(iter(labels.items()))
    in_force = years.probability.sum(axis=1) if scenario.lapse else np.ones(time.size)
    reports = np.where(time < scenario.horizon, years.reports, math.nan)  # no year follows the horizon
    with np.errstate(invalid="ignore", divide="ignore"):
        amount = np.where(years.boundless > 0, math.inf, years.reported_amount)
        yearly = {
            "mean_premium": years.premium / in_force,
            "reported_frequency": reports / years.exposure,
            "mean_reported_size": amount / reports,
        }
    return pd.DataFrame(
        {
            "time": np.repeat(time, len(names)),
            by: np.tile(names, time.size),
            "probability": summed(years.probability, row).ravel(),
            **{name: np.repeat(values, len(names)) for name, values in yearly.items()},
            "error": error,
            "level": np.tile(labels["level"], time.size),
            "in_force": np.repeat(in_force, len(names)),
        }
    )


def _starts(scenario: Scenario, spread: Mapping[Any, Any] | str | None) -> tuple[Positions, Floats]:
    if spread is None:
        return locate_one(scenario), np.ones(1)
    if isinstance(spread, str):
        named = (
            dict.fromkeys(scenario.states.names, "1")
            if spread == "uniform"
            else pairs(spread, "spread", named_keys=True)
        )
        try:
            spread = {name: float(weight) for name, weight in named.items()}
        except ValueError:
            spread = named
    weights: list[Any] = [weight for _, weight in spread.items()] if hasattr(spread, "items") else []
    if not all(isinstance(weight, Real) and 0 <= float(weight) < math.inf for weight in weights) or not sum(weights):
        raise InputError(f'spread must be "uniform", or weights of classes, 0 or more and not all 0; not {spread!r}.')
    starts = locate(scenario, [str(name) for name, _ in spread.items()], clock=0.0)[0]
    return starts, np.array(weights, float) / sum(weights)


def _simulate(
    scenario: Scenario,
    barriers: Barriers,
    starts: Positions,
    weights: Floats,
    paths: int,
    seed: int,
    workers: Workers,
) -> Years:
    source = Source(scenario, 0.0, seed)
    task = partial(_count_block, scenario, source, barriers, starts, weights, paths)
    total = None
    for years in workers.map(task, math.ceil(paths / source.block), "Simulating"):
        total = years if total is None else Years(*map(np.add, total, years))
    return Years(*(sums / paths for sums in total or ()))


def _count_block(
    scenario: Scenario,
    source: Source,
    barriers: Barriers,
    starts: Positions,
    weights: Floats,
    paths: int,
    index: int,
) -> Years:
    states, count = scenario.states, math.floor(scenario.horizon) + 1
    years = Years.empty(scenario)
    histories = source.plain_up_to(index, paths)
    counted = np.zeros(histories.paths, int)  # the first time at which each path has not been counted

    def count_until(paths: Ints, stay: Positions, until: Floats) -> None:
        """Count the stay at each whole time before `until`."""
        times = np.maximum(np.ceil(until - 1e-9).astype(int) - counted[paths], 0)
        k = np.repeat(np.arange(paths.size), times)
        time = counted[paths][k] + np.arange(k.size) - np.repeat(np.cumsum(times) - times, times)
        state, clock = stay.state[k], stay.clock[k] - (stay.time[k] - time)
        over = clock >= states.rules.after[state] - 1e-9  # a time-out on the horizon itself is no event
        state, clock = np.where(over, states.rules.on_time_out[state], state), np.where(over, 0.0, clock)
        np.add.at(years.probability, (time, states.class_of[state]), 1)
        np.add.at(years.premium, time, states.yearly_premium(state, clock))
        counted[paths] += times

    def observe(
        event: str, paths: Ints, before: Positions, _: Positions, losses: Losses | None, barrier: Floats | None
    ) -> None:
        count_until(paths, before, np.full(paths.size, float(count)) if event == "end" else before.time)
        if losses is not None and barrier is not None:
            reported = losses.size > barrier
            year = before.time.astype(int)[reported]
            np.add.at(years.reports, year, 1)
            np.add.at(years.reported_amount, year, losses.size[reported])
            np.add.at(years.boundless, year, without_mean(states.kinds)[losses.kind[reported]])

    years.exposure[:] = [(histories.end - year).clip(0, 1).sum() for year in range(count)]
    drawn = source.generator(Purpose.STARTS, index).choice(weights.size, histories.paths, p=weights)
    Replayer(scenario, starts.take(drawn)).run(histories, barriers, observe)
    return years

"""What happens to a block of paths at each event. There is no time step:

    between events   dX = (income - premium(clock)) dt, summed exactly when a stay in a state ends
    at a loss Y      pay Y if Y <= barrier; else pay min(Y, deductible) and move to `on_report`
    at a time-out    move to `on_time_out` and pay its fee, with the clock back at 0

A round takes every path to its next loss. Whether a path times out or reports is a coin toss that a
processor cannot predict, so those paths are first listed without a branch and then moved together.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.compiled import kernel, kernel_part
from bmsim.model.barrier_table import BarrierTable, look_up, look_up_with_wealth
from bmsim.model.premiums import paid
from bmsim.model.states import Rules
from bmsim.simulation.histories import Histories


class Ledger(NamedTuple):
    """An entry a path. Money is in that of time 0."""

    state: Ints
    entry: Floats  # when the clock was 0
    worth: Floats  # the discount at that time
    deadline: Floats  # of the next time-out
    premiums: Floats  # up to `entry`
    self_paid: Floats
    insurer_paid: Floats
    reports: Floats
    listed: Ints  # room for the paths that are about to move


class Purse(NamedTuple):
    """What is the same for all paths: the start, and the income."""

    start: float
    horizon: float
    wealth: float  # at the start, in money of time 0
    income: float


@kernel_part
def _enter(rules: Rules, ledger: Ledger, p: int, state: int, time: float, discount: float) -> None:
    ledger.state[p], ledger.entry[p], ledger.worth[p] = state, time, discount
    ledger.deadline[p] = time + rules.after[state]


@kernel_part
def _premiums_to(rules: Rules, ledger: Ledger, p: int, time: float) -> float:
    return ledger.premiums[p] + ledger.worth[p] * paid(
        rules.premiums, ledger.state[p], time - ledger.entry[p]
    )


@kernel
def open_ledger(rules: Rules, paths: int, state: Ints, due: Floats, time: float, clock: float) -> Ledger:
    """Paths that start in `state`, one for all or one each, owing that state's entry of `due` at once."""
    f = np.zeros((7, paths))
    ledger = Ledger(
        np.empty(paths, np.uint32), f[0], f[1], f[2], f[3], f[4], f[5], f[6], np.empty(paths, np.uint32)
    )
    worth, owed = math.exp(-rules.premiums.force * (time - clock)), 0.0
    for p in range(paths):
        i = state[min(p, state.size - 1)]
        if p < state.size:
            owed = due[p] - worth * paid(rules.premiums, i, clock)
        _enter(rules, ledger, p, i, time - clock, worth)
        ledger.premiums[p] = owed
    return ledger


@kernel
def list_due(ledger: Ledger, until: Floats) -> int:
    """List the paths that time out by `until`, and count them."""
    count = np.uint32(0)
    for p in range(until.size):
        ledger.listed[count] = p
        count = np.uint32(count + (ledger.deadline[p] <= until[p]))
    return int(count)


@kernel
def time_out(rules: Rules, ledger: Ledger, until: Floats, listed: int) -> int:
    """Fire one time-out of each listed path. Then list and count those that have another by `until`."""
    count = np.uint32(0)
    for k in range(listed):
        p = ledger.listed[k]
        state, time = ledger.state[p], ledger.deadline[p]
        discount = ledger.worth[p] * rules.stay_discount[state]
        ledger.premiums[p] += ledger.worth[p] * rules.stay_cost[state]
        _enter(rules, ledger, p, np.uint32(rules.on_time_out[state]), time, discount)
        ledger.listed[count] = p
        count = np.uint32(count + (ledger.deadline[p] <= until[p]))
    return int(count)


@kernel
def settle(
    rules: Rules, ledger: Ledger, time: Floats, size: Floats, discount: Floats, barrier: Floats
) -> None:
    """Keep or report one loss of each leading path."""
    count, interest = np.uint32(0), rules.premiums.force != 0
    for p in range(time.size):
        report, v = size[p] > barrier[p], discount[p] if interest else 1.0
        ledger.self_paid[p] += v * (size[p] * (not report))
        ledger.listed[count] = p
        count = np.uint32(count + report)
    for k in range(count):
        q = ledger.listed[k]
        state, v = ledger.state[q], discount[q] if interest else 1.0
        own = min(size[q], rules.deductible[state])
        ledger.self_paid[q] += v * own
        ledger.insurer_paid[q] += v * (size[q] - own)
        ledger.reports[q] += 1
        if rules.renews:
            ledger.state[q] = rules.on_report[state]
        else:
            ledger.premiums[q] = _premiums_to(rules, ledger, q, time[q])
            _enter(rules, ledger, q, np.uint32(rules.on_report[state]), time[q], v)


@kernel_part
def _wealth(rules: Rules, purse: Purse, ledger: Ledger, p: int, time: float) -> float:
    force, years = rules.premiums.force, time - purse.start
    if force != 0:
        years = math.exp(-force * purse.start) * -math.expm1(-force * years) / force
    return purse.wealth + purse.income * years - _premiums_to(rules, ledger, p, time) - ledger.self_paid[p]


@kernel
def wealth_of(rules: Rules, purse: Purse, ledger: Ledger, paths: Ints, time: Floats) -> Floats:
    """The wealth of these paths, in money of the day, at times before their next events."""
    wealth = np.empty(paths.size)
    for k in range(paths.size):
        wealth[k] = _wealth(rules, purse, ledger, paths[k], time[k]) * math.exp(
            rules.premiums.force * time[k]
        )
    return wealth


@kernel
def close(rules: Rules, ledger: Ledger, horizon: float, funds: float) -> Floats:
    """Pay the premiums of each last stay, and return terminal wealth: `funds` less all that was paid."""
    wealth = np.empty(ledger.state.size)
    for p in range(wealth.size):
        ledger.premiums[p] = _premiums_to(rules, ledger, p, horizon)
        wealth[p] = funds - ledger.premiums[p] - ledger.self_paid[p]
    return wealth


@kernel
def _time_outs_until(rules: Rules, ledger: Ledger, until: Floats) -> None:
    due = list_due(ledger, until)
    while due:
        due = time_out(rules, ledger, until, due)


@kernel
def replay(
    rules: Rules,
    purse: Purse,
    ledger: Ledger,
    histories: Histories,
    by_state: Floats | None,
    table: BarrierTable | None,
) -> None:
    """Take a block up to the horizon under one barrier a state, or under a table: give one of the two."""
    barrier = np.empty(histories.paths)
    for r in range(histories.first.size - 1):
        a, b = histories.first[r], histories.first[r + 1]
        time = histories.time[a:b]
        _time_outs_until(rules, ledger, time)
        if by_state is not None:
            for p in range(time.size):
                barrier[p] = by_state[ledger.state[p]]
        if table is not None:
            _read_table(rules, purse, ledger, table, time, barrier)
        settle(rules, ledger, time, histories.size[a:b], histories.discount[a:b], barrier)
    _time_outs_until(rules, ledger, np.full(histories.paths, np.nextafter(purse.horizon, 0.0)))


@kernel
def _read_table(
    rules: Rules, purse: Purse, ledger: Ledger, table: BarrierTable, time: Floats, out: Floats
) -> None:
    if table.excess.shape[1] == 1:
        for p in range(time.size):
            out[p] = look_up(table, ledger.state[p], time[p], time[p] - ledger.entry[p])
    else:
        for p in range(time.size):
            wealth = _wealth(rules, purse, ledger, p, time[p])
            out[p] = look_up_with_wealth(table, ledger.state[p], time[p], time[p] - ledger.entry[p], wealth)[
                0
            ]

"""What happens to a block of paths at each event. There is no time step:

    between events   dX = (income - premium(clock)) dt, summed exactly when a stay in a state ends
    at a loss Y      pay Y if Y <= barrier; else pay min(Y, deductible) and move to `on_report`
    at a time-out    move to `on_time_out` and pay its fee, with the clock back at 0

A round takes every path to its next loss. Whether a path times out or reports is a coin toss that a
processor cannot predict, so those paths are first listed without a branch and then moved together.
Indexes are unsigned, which spares numba a test for negative ones.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints, Records
from bmsim.compiled import kernel, kernel_part
from bmsim.model.barrier_table import BarrierTable, look_up, look_up_with_wealth
from bmsim.model.premiums import paid
from bmsim.model.states import Rules
from bmsim.simulation.histories import Histories

# A ledger holds one of these a path: 64 bytes, one cache line. Money is in that of time 0.
PATH = np.dtype(
    [
        ("state", np.uint32),
        ("reports", np.uint32),
        ("entry", float),  # when the clock was 0
        ("worth", float),  # the discount at that time
        ("deadline", float),  # of the next time-out
        ("premiums", float),  # up to `entry`
        ("self_paid", float),
        ("insurer_paid", float),
        ("barrier", float),  # for the loss in hand
    ],
    align=True,
)
_TILE = 512  # paths taken through all their rounds at once, so that they stay in the fastest cache


class Outset(NamedTuple):
    """Where the paths start. `state` and `due` hold one entry for all paths, or one each."""

    state: Ints
    due: Floats  # owed at once
    time: float
    clock: float
    wealth: float  # in money of time 0
    income: float
    horizon: float


@kernel_part
def _enter(rules: Rules, path: Any, state: int, time: float, discount: float) -> None:
    path.state, path.entry, path.worth = state, time, discount
    path.deadline = time + rules.after[path.state]


@kernel_part
def _premiums_to(rules: Rules, path: Any, time: float) -> float:
    return path.premiums + path.worth * paid(rules.premiums, path.state, time - path.entry)


@kernel_part
def _funds(rules: Rules, outset: Outset, time: float) -> float:
    """Starting wealth plus the income up to `time`."""
    force, years = rules.premiums.force, time - outset.time
    if force != 0:
        years = math.exp(-force * outset.time) * -math.expm1(-force * years) / force
    return outset.wealth + outset.income * years


@kernel_part
def _wealth(rules: Rules, outset: Outset, path: Any, time: float) -> float:
    return _funds(rules, outset, time) - _premiums_to(rules, path, time) - path.self_paid


@kernel_part
def open_paths(rules: Rules, outset: Outset, ledger: Records) -> None:
    entry, owed, state = outset.time - outset.clock, 0.0, 0
    worth = math.exp(-rules.premiums.force * entry)
    for p in range(ledger.size):
        if p < outset.state.size:  # the premiums from before the start are not the policyholder's to pay
            state = outset.state[p]
            owed = outset.due[p] - worth * paid(rules.premiums, state, outset.clock)
        path = ledger[p]
        _enter(rules, path, state, entry, worth)
        path.premiums, path.self_paid, path.insurer_paid, path.reports = owed, 0.0, 0.0, 0


@kernel_part
def list_due(ledger: Records, listed: Ints, until: Floats) -> int:
    """List the paths that time out by `until`, and count them."""
    count = np.uint64(0)
    for p in range(until.size):
        listed[count] = p
        count += np.uint64(ledger[p].deadline <= until[p])
    return int(count)


@kernel_part
def time_out(rules: Rules, ledger: Records, listed: Ints, until: Floats, due: int) -> int:
    """Fire one time-out of each listed path. Then list and count those that have another by `until`."""
    count = np.uint64(0)
    for k in range(due):
        p = listed[k]
        path = ledger[p]
        state = path.state
        path.premiums += path.worth * rules.stay_cost[state]
        _enter(rules, path, rules.on_time_out[state], path.deadline, path.worth * rules.stay_discount[state])
        listed[count] = p
        count += np.uint64(path.deadline <= until[p])
    return int(count)


@kernel_part
def settle(rules: Rules, ledger: Records, listed: Ints, time: Floats, size: Floats, discount: Floats) -> None:
    """Keep or report one loss of each leading path, by the barrier in its ledger."""
    count, interest = np.uint64(0), rules.premiums.force != 0
    for p in range(time.size):
        path = ledger[p]
        report = size[p] > path.barrier
        path.self_paid += (discount[p] if interest else 1.0) * size[p] * (1 - report)
        listed[count] = p
        count += np.uint64(report)
    for k in range(count):
        q = listed[k]
        path, loss, now, v = ledger[q], size[q], time[q], discount[q] if interest else 1.0
        own, target = min(loss, rules.deductible[path.state]), rules.on_report[path.state]
        path.self_paid += v * own
        path.insurer_paid += v * (loss - own)
        path.reports += 1
        if rules.renews:
            path.state = target
        else:
            path.premiums = _premiums_to(rules, path, now)
            _enter(rules, path, target, now, v)


@kernel_part
def close_paths(rules: Rules, outset: Outset, ledger: Records, wealth: Floats) -> None:
    """Pay the premiums of each last stay, and fill in terminal wealth."""
    funds = _funds(rules, outset, outset.horizon)
    for p in range(ledger.size):
        path = ledger[p]
        path.premiums = _premiums_to(rules, path, outset.horizon)
        wealth[p] = funds - path.premiums - path.self_paid


@kernel
def wealth_of(rules: Rules, outset: Outset, ledger: Records, paths: Ints, time: Floats) -> Floats:
    """The wealth of these paths, in money of the day, at times before their next events."""
    wealth = np.empty(paths.size)
    for k in range(paths.size):
        wealth[k] = _wealth(rules, outset, ledger[paths[k]], time[k]) * math.exp(rules.premiums.force * time[k])
    return wealth


@kernel_part
def _time_outs_until(rules: Rules, ledger: Records, listed: Ints, until: Floats) -> None:
    due = list_due(ledger, listed, until)
    while due:
        due = time_out(rules, ledger, listed, until, due)


@kernel_part
def _read_table(
    rules: Rules, outset: Outset, table: BarrierTable, ledger: Records, listed: Ints, time: Floats, size: Floats
) -> None:
    """A loss above its state's highest barrier is reported anyway, so only the others are looked up."""
    count = np.uint64(0)
    for p in range(time.size):
        path = ledger[p]
        path.barrier = table.sheets[path.state].highest
        listed[count] = p
        count += np.uint64(size[p] <= path.barrier)
    for k in range(count):
        path, now = ledger[listed[k]], time[listed[k]]
        if table.excess.shape[1] == 1:
            path.barrier = look_up(table, path.state, now, now - path.entry)
        else:
            wealth = _wealth(rules, outset, path, now)
            path.barrier = look_up_with_wealth(table, path.state, now, now - path.entry, wealth)[0]


@kernel
def replay(
    rules: Rules,
    outset: Outset,
    histories: Histories,
    by_state: Floats | None,
    table: BarrierTable | None,
    ledger: Records,
    wealth: Floats,
) -> None:
    """Take a block from one start to the horizon, under one barrier a state or under a table: give one."""
    listed, end = np.empty(_TILE, np.uint32), np.full(_TILE, np.nextafter(outset.horizon, 0.0))
    for lane in range(0, histories.paths, _TILE):
        tile = ledger[lane : lane + _TILE]
        open_paths(rules, outset, tile)
        for r in range(histories.first.size - 1):
            a = histories.first[r] + lane
            b = min(a + _TILE, histories.first[r + 1])
            if b <= a:
                break
            time, size = histories.time[a:b], histories.size[a:b]
            _time_outs_until(rules, tile, listed, time)
            if by_state is not None:
                for p in range(time.size):
                    tile[p].barrier = by_state[tile[p].state]
            if table is not None:
                _read_table(rules, outset, table, tile, listed, time, size)
            settle(rules, tile, listed, time, size, histories.discount[a:b])
        _time_outs_until(rules, tile, listed, end[: tile.size])
        close_paths(rules, outset, tile, wealth[lane : lane + _TILE])

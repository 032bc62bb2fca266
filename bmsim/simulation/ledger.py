"""What happens to paths at each event. There is no time step:

    between events   dX = (income - premium(clock)) dt, summed exactly when a stay in a state ends
    at a loss Y      pay Y if Y <= barrier; else pay min(Y, deductible) and move to the report's target
    at a time-out    move to `on_time_out` and pay its fee, with the clock back at 0

A *ledger* has a record for each path. The steps here take its leading paths through one round of losses.

Whether a path times out or reports is a coin toss, and a processor loses much time on each `if` that it guesses
wrong. So a step first lists the paths concerned without one, and then goes through its list:

    listed[count] = p               # always written, and overwritten by the next path
    count += unsigned(concerned)    # unless this moves on
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints, Records, record
from bmsim.compiled import kernel, kernel_part, unsigned
from bmsim.model.premiums import paid
from bmsim.model.states import Rules
from bmsim.simulation.clean_years import CleanYears
from bmsim.simulation.histories import Losses

# 64 bytes, which is one cache line. Money is in that of time 0.
PATH = record(
    state=np.uint32,
    reports=np.uint32,
    entry=float,  # when the clock was 0
    entry_discount=float,
    deadline=float,  # of the next time-out
    premiums=float,  # up to `entry`
    self_paid=float,
    insurer_paid=float,
    barrier=float,  # for the loss in hand
)
TOTALS = ("reports", "premiums", "self_paid", "insurer_paid")


class Initial(NamedTuple):
    """Where the paths start. `state` and `due` hold one entry for all paths, or one each."""

    state: Ints
    due: Floats  # owed at once
    time: float
    clock: float
    wealth: float  # in money of time 0
    income: float


# Money


@kernel_part
def premiums_to(rules: Rules, path: Any, time: float) -> float:
    """All that a path has paid by a time before its next event."""
    if rules.renews:
        return path.premiums
    return path.premiums + path.entry_discount * paid(rules.premiums, path.state, time - path.entry)


@kernel_part
def funds_at(initial: Initial, force: float, time: float) -> float:
    """Starting wealth plus the income up to `time`."""
    years = time - initial.time
    if force == 0:
        return initial.wealth + initial.income * years
    annuity = math.exp(-force * initial.time) * -math.expm1(-force * years) / force
    return initial.wealth + initial.income * annuity


@kernel_part
def wealth_at(rules: Rules, initial: Initial, path: Any, time: float) -> float:
    """In money of time 0."""
    return funds_at(initial, rules.premiums.force, time) - premiums_to(rules, path, time) - path.self_paid


@kernel
def wealth_of(rules: Rules, initial: Initial, ledger: Records, paths: Ints, time: Floats, wealth: Floats) -> None:
    """The wealth of these paths, in money of the day, at times before their next events."""
    for k in range(paths.size):
        wealth[k] = wealth_at(rules, initial, ledger[paths[k]], time[k]) * math.exp(rules.premiums.force * time[k])


# The start and the end


@kernel_part
def _enter(after: Floats, path: Any, state: np.uint32, time: float, discount: float) -> None:
    path.state = state
    path.entry = time
    path.entry_discount = discount
    path.deadline = time + after[state]


@kernel_part
def open_paths(rules: Rules, initial: Initial, ledger: Records) -> None:
    entry = initial.time - initial.clock
    entry_discount = math.exp(-rules.premiums.force * entry)
    state: Any = np.uint32(0)  # of the ledger's type, since each step is compiled again for another
    owed = 0.0
    for p in range(ledger.size):
        if p < initial.state.size:  # or else this path starts as the one before it
            state = np.uint32(initial.state[p])
            # A stay's premiums count from its entry, but those from before the start are not to be paid.
            owed = initial.due[p] - entry_discount * paid(rules.premiums, state, initial.clock)
        path = ledger[p]
        _enter(rules.after, path, state, entry, entry_discount)
        path.premiums = owed
        path.self_paid = 0.0
        path.insurer_paid = 0.0
        path.reports = 0


@kernel_part
def close_paths(rules: Rules, initial: Initial, ledger: Records, end: Floats, wealth: Floats, totals: Floats) -> None:
    """Pay the premiums of each last stay, fill in terminal wealth, and add to the `TOTALS`."""
    reports, premiums, self_paid, insurer_paid = totals  # as locals, the sums stay in registers
    last_end = math.nan
    funds = 0.0
    for p in range(ledger.size):
        if end[p] != last_end:  # without lapses all paths end together, and share this exponential
            last_end = end[p]
            funds = funds_at(initial, rules.premiums.force, last_end)
        path = ledger[p]
        path.premiums = premiums_to(rules, path, last_end)
        wealth[p] = funds - path.premiums - path.self_paid
        reports += path.reports
        premiums += path.premiums
        self_paid += path.self_paid
        insurer_paid += path.insurer_paid
    totals[0] = reports
    totals[1] = premiums
    totals[2] = self_paid
    totals[3] = insurer_paid


# Time-outs


@kernel_part
def end_stay(rules: Rules, path: Any) -> None:
    """Fire the time-out of one path."""
    state = path.state
    path.premiums += path.entry_discount * rules.stay_cost[state]
    discount = path.entry_discount * rules.stay_discount[state]
    _enter(rules.after, path, np.uint32(rules.on_time_out[state]), path.deadline, discount)


@kernel_part
def list_due(ledger: Records, listed: Ints, until: Floats) -> int:
    """List the paths that time out by `until`, and count them."""
    count = unsigned(0)
    for p in range(until.size):
        listed[count] = p
        count += unsigned(ledger[p].deadline <= until[p])
    return np.int64(count)  # type: ignore[return-value]


@kernel_part
def time_out(rules: Rules, ledger: Records, listed: Ints, until: Floats, due: int) -> int:
    """Fire one time-out of each of the `due` listed paths. Then list and count those that have another by `until`."""
    count = unsigned(0)
    for k in range(due):
        p = listed[k]
        path = ledger[p]
        end_stay(rules, path)
        listed[count] = p
        count += unsigned(path.deadline <= until[p])
    return np.int64(count)  # type: ignore[return-value]


@kernel_part
def _renew(years: CleanYears, ledger: Records, until: Floats) -> None:
    """Take each path through all its renewals up to `until` at once. Nothing on a scale reads the `deadline` or the
    `entry_discount` afterwards, so they are left as they were."""
    longest = np.uint32(years.runs.shape[1] - 1)
    for p in range(until.size):
        path = ledger[p]
        year = np.uint32(path.entry)
        last_year = np.uint32(until[p])
        # Nearly always once. A run of no years changes nothing, and costs less than a test for it would.
        while True:
            passed = min(np.uint32(last_year - year), longest)
            run = years.runs[path.state, passed]
            path.state = run.state
            path.premiums += years.discount[year] * run.cost
            year = np.uint32(year + passed)
            if year == last_year:
                break
        path.entry = last_year


@kernel_part
def advance(rules: Rules, years: CleanYears | None, ledger: Records, listed: Ints, until: Floats) -> None:
    """Fire all time-outs of the leading paths up to `until`. A scale has its `years`."""
    if years is None:
        due = list_due(ledger, listed, until)
        while due:
            due = time_out(rules, ledger, listed, until, due)
    else:
        _renew(years, ledger, until)


# Losses


@kernel_part
def flat_index(state: np.uint32, kind: Ints, p: np.uint32, kinds: int) -> int:
    """Of path p's loss, in a table by (state, kind). The compiler makes a faster copy of the loop for one kind."""
    if kinds == 1:
        return unsigned(state)
    return unsigned(state * kinds + kind[p])


class Thinned(NamedTuple):
    """What became of the candidates."""

    size: Floats  # in the present round: that of each loss, and 0 for a candidate that is none
    losses: Ints  # of each path so far


@kernel_part
def thin(risk: Floats, ledger: Records, size: Floats, mark: Floats, thinned: Thinned) -> None:
    """A candidate that is no loss gets the size 0. That is above no barrier, so it is kept and changes nothing."""
    for p in range(size.size):
        occurs = mark[p] < risk[ledger[p].state]
        thinned.size[p] = size[p] if occurs else 0.0
        thinned.losses[p] += occurs


@kernel_part
def keep_or_report(rules: Rules, ledger: Records, listed: Ints, losses: Losses) -> None:
    """One loss of each leading path, by the barrier in its ledger. Marks are not read."""
    has_interest = rules.premiums.force != 0
    count = unsigned(0)
    for p in range(losses.time.size):
        path = ledger[p]
        reported = losses.size[p] > path.barrier
        discount = losses.discount[p] if has_interest else 1.0
        kept_share = 1 - reported  # the compiler would turn an `if` into a jump here
        path.self_paid += discount * losses.size[p] * kept_share
        listed[count] = p
        count += unsigned(reported)

    reports = rules.reports
    for k in range(count):
        reporter = listed[k]
        path = ledger[reporter]
        size = losses.size[reporter]
        discount = losses.discount[reporter] if has_interest else 1.0
        rule = flat_index(path.state, losses.kind, reporter, reports.target.shape[1])
        own_part = min(size, reports.deductible.flat[rule])
        target = np.uint32(reports.target.flat[rule])
        path.self_paid += discount * own_part
        path.insurer_paid += discount * (size - own_part)
        path.reports += 1
        if reports.restarts_clock.flat[rule]:
            time = losses.time[reporter]
            path.premiums = premiums_to(rules, path, time)
            _enter(rules.after, path, target, time, discount)
        else:
            path.state = target

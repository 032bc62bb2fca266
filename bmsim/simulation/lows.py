"""The least wealth of each path, exactly, in money of time 0. Between events wealth moves by

    dX = exp(-force t) (income - premium(clock)) dt.

So it is least at the start, at the end, just after a loss, or at a *dip*, where it stops falling without a loss.
On a scale every renewal is a dip. With a clock, a dip is where the premium comes down to the income: within a stay,
or at its time-out. Interest changes no sign above, so each state has its dips at fixed clocks, which are tabulated.
"""

from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints, Records
from bmsim.compiled import kernel_part
from bmsim.model.premiums import annuity, paid_to
from bmsim.model.states import Rules
from bmsim.simulation.clean_years import CleanYears
from bmsim.simulation.histories import Losses
from bmsim.simulation.ledger import Initial, funds_at, premiums_to

# Income so far is a difference of two discounts over the force. Below this force, that keeps under 12 digits.
_SMALL_FORCE = 1e-4


class Dips(NamedTuple):
    """A *gain* is income less premiums since the clock was 0, in money of that day."""

    start_discount: float
    # With a clock:
    first: Ints = np.empty(0, int)  # the dips of state i are first[i]:first[i + 1], in order
    clock: Floats = np.empty(0)
    gain: Floats = np.empty(0)
    stay_gain: Floats = np.empty(0)  # by state: of a stay that runs to its time-out
    # On a scale, by (state, renewals passed): the least gain just after any of those renewals.
    least_gain: Floats = np.empty((0, 0))


@np.errstate(over="ignore", invalid="ignore")  # under negative interest, in years that no path reaches
def tabulate_dips(rules: Rules, years: CleanYears | None, initial: Initial, horizon: float) -> Dips:
    force = rules.premiums.force
    start_discount = float(np.exp(-force * initial.time))
    if years is not None:
        passed = np.arange(years.runs.shape[1], dtype=float)
        gain = initial.income * annuity(force, 0.0, passed) - years.runs["cost"]
        gain[:, 0] = np.inf  # no renewal, no dip
        return Dips(start_discount, least_gain=np.minimum.accumulate(gain, axis=1))

    longest_stay = np.minimum(rules.after, initial.clock + horizon - initial.time)
    state, clock = _turning_points(rules, initial.income, longest_stay)
    return Dips(
        start_discount,
        first=np.searchsorted(state, np.arange(rules.after.size + 1)),
        clock=clock,
        gain=initial.income * annuity(force, 0.0, clock) - paid_to(rules.premiums, state, clock),
        stay_gain=initial.income * annuity(force, 0.0, longest_stay) - rules.stay_cost,
    )


def _turning_points(rules: Rules, income: float, longest_stay: Floats) -> tuple[Ints, Floats]:
    """The state and the clock of each dip. A premium is straight on each segment, so a segment has at most one."""
    first_segment = rules.premiums.first
    state = np.repeat(np.arange(rules.after.size), np.diff(first_segment))
    reached = rules.premiums.segments["start"] <= longest_stay[state]
    segments = rules.premiums.segments[reached]
    state = state[reached]

    end = np.minimum(segments["end"], longest_stay[state])
    excess_at_start = segments["rate"] - income  # of the premium: wealth falls while it is above 0
    excess_at_end = excess_at_start + segments["slope"] * (end - segments["start"])
    ends_the_stay = np.diff(state, append=-1) != 0
    after_time_out = rules.premiums.segments["rate"][first_segment[rules.on_time_out[state]]] - income
    excess_next = np.where(ends_the_stay, after_time_out, np.roll(excess_at_start, -1))

    turns_within = (excess_at_start > 0) & (excess_at_end <= 0)
    turns_at_end = (excess_at_end > 0) & (excess_next <= 0)
    clock = end.copy()
    crossing = segments["start"][turns_within] - excess_at_start[turns_within] / segments["slope"][turns_within]
    clock[turns_within] = np.minimum(crossing, end[turns_within])
    turns = turns_within | turns_at_end
    return state[turns], clock[turns]


class Lows(NamedTuple):
    """An entry a path."""

    least: Floats  # its wealth so far
    watched_to: Floats  # the time of its last loss. Dips before that have been seen


@kernel_part
def _funds(initial: Initial, force: float, start_discount: float, time: float, discount: float) -> float:
    """`funds_at`, without its exponentials, for a time whose discount is known."""
    if abs(force) < _SMALL_FORCE:
        return funds_at(initial, force, time)
    return initial.wealth + initial.income * (start_discount - discount) / force


@kernel_part
def watch_losses(rules: Rules, initial: Initial, dips: Dips, ledger: Records, losses: Losses, lows: Lows) -> None:
    """Note the wealth of the leading paths, which have just met these losses."""
    for p in range(losses.time.size):
        path = ledger[p]
        time = losses.time[p]
        funds = _funds(initial, rules.premiums.force, dips.start_discount, time, losses.discount[p])
        wealth = funds - premiums_to(rules, path, time) - path.self_paid
        lows.least[p] = min(lows.least[p], wealth)
        lows.watched_to[p] = time


@kernel_part
def watch_dips(
    rules: Rules, years: CleanYears | None, initial: Initial, dips: Dips, ledger: Records, until: Floats, lows: Lows
) -> None:
    """Note the wealth of the leading paths at their dips up to `until`. This looks ahead, and moves no path."""
    if years is None:
        if dips.clock.size:
            _watch_stays(rules, initial, dips, ledger, until, lows)
    else:
        _watch_renewals(rules.premiums.force, years, initial, dips, ledger, until, lows)


@kernel_part
def _watch_stays(rules: Rules, initial: Initial, dips: Dips, ledger: Records, until: Floats, lows: Lows) -> None:
    for p in range(until.size):
        path = ledger[p]
        state = np.uint32(path.state)
        entry = path.entry
        discount = path.entry_discount
        # As if the losses of this stay had been paid on entering it. That is right for all dips after the last one.
        funds = _funds(initial, rules.premiums.force, dips.start_discount, entry, discount)
        wealth_at_entry = funds - path.premiums - path.self_paid
        least = lows.least[p]
        while True:
            for dip in range(dips.first[state], dips.first[state + 1]):
                time = entry + dips.clock[dip]
                passed = (lows.watched_to[p] <= time) & (time <= until[p])
                least = min(least, wealth_at_entry + discount * dips.gain[dip] if passed else np.inf)
            entry += rules.after[state]
            if entry > until[p]:
                break
            wealth_at_entry += discount * dips.stay_gain[state]
            discount *= rules.stay_discount[state]
            state = np.uint32(rules.on_time_out[state])
        lows.least[p] = least


@kernel_part
def _watch_renewals(
    force: float, years: CleanYears, initial: Initial, dips: Dips, ledger: Records, until: Floats, lows: Lows
) -> None:
    """The loop has the shape of the ledger's `_renew`."""
    longest = np.uint32(years.runs.shape[1] - 1)
    for p in range(until.size):
        path = ledger[p]
        state = path.state
        spent = path.premiums + path.self_paid
        year = np.uint32(path.entry)
        last_year = np.uint32(until[p])
        while True:
            passed = min(np.uint32(last_year - year), longest)
            discount = years.discount[year]
            wealth = _funds(initial, force, dips.start_discount, float(year), discount) - spent
            lows.least[p] = min(lows.least[p], wealth + discount * dips.least_gain[state, passed])
            year = np.uint32(year + passed)
            if year == last_year:
                break
            run = years.runs[state, passed]
            state = run.state
            spent += discount * run.cost

"""The forward equation of the contract under a policy that ignores wealth. The chance p of being in a state
with a given entry time flows out by reports, and moves on whole at a time-out:

    (d/dt + d/ds) p = -rate P(Y > barrier) p,    with the outflow entering `on_report`.

Those who enter within one step are a cohort at its middle. That is of second order, and Richardson
extrapolation over halved steps gives the result and its error.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.errors import LimitError
from bmsim.model.policy import Barriers
from bmsim.model.positions import Positions
from bmsim.model.scenario import Scenario
from bmsim.progress import track
from bmsim.solver.backward.timegrid import SAME_TIME, make_grid, steps_in_pieces, time_out_lags
from bmsim.solver.claim_terms.survival import limited_means, tabulate

TOLERANCE = 1e-5
_REPORTS_A_STEP = 3  # more of them weigh less than the scheme's own error
_PATIENCE, _MAX_WORK = 3e7, 1e9  # in cohorts times steps


class Cohorts(NamedTuple):
    state: Ints
    entry: Floats
    chance: Floats


class Years(NamedTuple):
    """A row for each of the times 0, 1, 2, ... The last two fields cover the year that follows."""

    probability: Floats  # a column a class
    premium: Floats
    reports: Floats
    reported_amount: Floats


def _merged(parts: list[Cohorts]) -> Cohorts:
    state, entry, chance = map(np.concatenate, zip(*parts, strict=True))
    keys, group = np.unique(state + 1j * entry.round(10), return_inverse=True)
    total = np.bincount(group, chance, keys.size)
    kept = total > 1e-18
    return Cohorts(keys.real.astype(int)[kept], keys.imag[kept], total[kept])


class Forward:
    def __init__(self, scenario: Scenario, barriers: Barriers, start: Cohorts) -> None:
        self.scenario, self.barriers, self.start = scenario, barriers, start
        self.rules, self.law = scenario.states.rules, tabulate(scenario.claims.size)
        self.step = min(0.25, 0.25 / max(scenario.claims.rate, 1e-9), self.rules.after.min() / 2)
        # Who has timed out by a year's end, and when the first cohort does, must be settled at a node.
        lags = np.empty(0) if self.rules.renews else time_out_lags(scenario.states, scenario.horizon, 6)
        within = np.unique((np.r_[0.0, -lags, lags + start.entry[0]] % 1).round(9) % 1)
        ends = np.add.outer(np.arange(math.ceil(scenario.horizon)), within).ravel()
        self.ends = np.r_[ends[ends < scenario.horizon - 1e-9], scenario.horizon]

    def solve(self) -> tuple[Years, float]:
        """The result, and the estimated error of its probabilities and frequencies."""
        if self._work(2) > _MAX_WORK:
            raise LimitError("the exact occupancy of this scenario would take too long. Give paths, to simulate it.")
        coarse, fine, level = self._march(0), self._march(1), 1
        best = _extrapolate(coarse, fine)
        while True:
            level += 1
            coarse, fine, before = fine, self._march(level), best
            best = _extrapolate(coarse, fine)
            reports = np.abs(best.reports - before.reports) / np.maximum(best.reports, 1)
            error = max(np.abs(best.probability - before.probability).max(), reports.max())
            if error <= TOLERANCE or self._work(level + 1) > _PATIENCE:
                return best._replace(probability=best.probability.clip(0, 1)), float(error)

    def _work(self, level: int) -> float:
        steps = float(steps_in_pieces(self.ends, self.step, level).sum())
        lives = np.minimum(self.rules.after, self.scenario.horizon) / self.scenario.horizon
        return steps * (3000 + (lives.size if self.rules.renews else steps * lives.sum() / 2))

    def _march(self, level: int) -> Years:
        states, count = self.scenario.states, math.floor(self.scenario.horizon) + 1
        years = Years(np.zeros((count, len(states.names))), *np.zeros((3, count)))
        times = np.unique(make_grid(self.ends, steps_in_pieces(self.ends, self.step, level)).nodes)
        cohorts = self.start
        for early, late in track(zip(np.r_[0, times], times, strict=False), "Following the portfolio", times.size):
            cohorts = self._advance(cohorts, early, late, years)
            if late % 1 == 0:
                state, entry, chance = cohorts
                years.probability[int(late)] = np.bincount(states.class_of[state], chance, len(states.names))
                years.premium[int(late)] = chance @ states.yearly_premium(state, late - entry)
        return years

    def _advance(self, cohorts: Cohorts, early: float, late: float, years: Years) -> Cohorts:
        done: list[Cohorts] = []
        for turn in range(_REPORTS_A_STEP):
            # The k-th report in a step comes, on average, with 1 / (k + 1) of the step left.
            cohorts = self._expose(cohorts, late - (late - early) / (turn + 1), early, late, years, done)
        self._expose(cohorts, late, early, late, years, done)
        return _merged(done)

    def _expose(
        self, cohorts: Cohorts, since: float, early: float, late: float, years: Years, done: list[Cohorts]
    ) -> Cohorts:
        """Add to `done` those who reach `late` without a report, and return those who make one."""
        rules, claims = self.rules, self.scenario.claims
        (state, entry, chance), begin = cohorts, np.full(cohorts.state.size, since)
        reporting = [Cohorts(state[:0], entry[:0], chance[:0])]
        while state.size:
            deadline = entry + rules.after[state]
            end = np.clip(deadline, begin, late)
            if (end > begin).any():
                above, amount = self._reported(state, entry, begin, end)
                leaving = -chance * np.expm1(-claims.rate * above * (end - begin))
                some = leaving > 0
                years.reports[int(early)] += leaving.sum()
                years.reported_amount[int(early)] += leaving[some] @ (amount[some] / above[some])
                entered = entry if rules.renews else np.full(state.size, (early + late) / 2)
                reporting.append(Cohorts(rules.on_report[state], entered, leaving))
                chance = chance - leaving
            out = deadline <= late + 100 * SAME_TIME
            done.append(Cohorts(state[~out], entry[~out], chance[~out]))
            state, entry, chance, begin = rules.on_time_out[state[out]], deadline[out], chance[out], end[out]
        return _merged(reporting)

    def _reported(self, state: Ints, entry: Floats, begin: Floats, end: Floats) -> Floats:
        """P(Y > barrier) and E[Y; Y > barrier], averaged from `begin` to `end`."""
        law = self.scenario.claims.size

        def sample(chosen: Ints, shares: Floats) -> Floats:
            time = (begin[chosen, None] + (end - begin)[chosen, None] * shares).ravel()
            cohort = np.repeat(chosen, shares.size)
            barrier = self.barriers.at(Positions(state[cohort], time, np.maximum(time - entry[cohort], 0), 0 * time))
            above = law.survival(barrier)
            amount, some = np.zeros(above.size), above > 0
            amount[some] = barrier[some] * above[some] + law.expectation - limited_means(self.law, barrier[some])
            return np.array([above, amount]).reshape(2, -1, shares.size)

        three = sample(np.arange(state.size), np.array([1e-6, 0.5, 1 - 1e-6]))
        means = three @ np.array([1, 4, 1]) / 6
        # Where the barrier jumps or crosses an atom, three points cannot tell when.
        rough = np.flatnonzero(np.abs(three[0] @ np.array([1, -2, 1])) > 1e-3)
        if rough.size:
            means[:, rough] = sample(rough, (np.arange(128) + 0.5) / 128).mean(axis=2)
        return means


def _extrapolate(coarse: Years, fine: Years) -> Years:
    with np.errstate(invalid="ignore"):  # an infinite mean loss stays infinite
        return Years(*(np.where(np.isfinite(b), b + (b - a) / 3, b) for a, b in zip(coarse, fine, strict=True)))

"""Where policyholders are, year by year, under a policy that ignores wealth.

This is the forward pass with h = P(Y > barrier), on finer and finer grids. A *count* is taken at each whole year.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats
from bmsim.errors import LimitError
from bmsim.model.policy import Barriers
from bmsim.model.portfolio import without_mean
from bmsim.model.positions import Positions
from bmsim.model.scenario import Scenario
from bmsim.model.states import distinct, time_out_lags
from bmsim.progress import track
from bmsim.solver.forward.flow import Flow, Leaving, follow_forward
from bmsim.solver.forward.reports import Reported, reports_along
from bmsim.solver.mesh.characteristics import Geometry, geometry_of
from bmsim.solver.mesh.mesh import Mesh
from bmsim.solver.mesh.steps import EARLY, LATE, Steps

TOLERANCE = 1e-5  # of a chance: one driver in a large portfolio
_PATIENCE = 3e6  # steps, or a few seconds. No refinement takes more
_MAX_STEPS = 5e8  # some minutes. If even the first refinement takes more, it is refused
_LONGEST_STEP = 0.5  # in years, and in mean waits for an event
_MARGIN = 1e-4  # years by which the grid reaches past the first and the last count, so that a step crosses each
_GAP = 1e-8  # between pieces. A count is taken on the steps that cross it
_ALIGNED_LAGS = 8  # the shortest runs of time-outs, whose ends before each count begin a piece. Each adds one a year
_LAGS_A_STEP = 8  # the most runs of time-outs from the start, for each step of the coarsest grid


class Years(NamedTuple):
    """A row for each of the times 0, 1, 2, ... The last four fields cover the year that follows."""

    probability: Floats  # a column a class
    premium: Floats
    reports: Floats
    reported_amount: Floats
    boundless: Floats  # reports of a kind whose mean loss is infinite. With any, `reported_amount` means nothing
    exposure: Floats  # years in force

    @classmethod
    def empty(cls, scenario: Scenario) -> "Years":
        count = math.floor(scenario.horizon) + 1
        return cls(np.zeros((count, len(scenario.states.names))), *np.zeros((5, count)))


def solve_occupancy(scenario: Scenario, barriers: Barriers, starts: Positions, weights: Floats) -> tuple[Years, float]:
    """The result, and the estimated error of its probabilities and frequencies."""
    geometry = _geometry(scenario, barriers, float(starts.clock[0]))
    if geometry.size(1).steps > _MAX_STEPS:
        raise LimitError("the exact occupancy of this scenario would take too long. Give paths, to simulate it.")
    fineness = 0
    fine = _count(Mesh(scenario, geometry, fineness), barriers, starts, weights)
    while True:
        fineness += 1
        coarse = fine
        fine = _count(Mesh(scenario, geometry, fineness), barriers, starts, weights)
        of_chances = np.abs(fine.probability - coarse.probability)
        of_reports = np.abs(fine.reports - coarse.reports) / np.maximum(fine.reports, 1)
        error = float(max(of_chances.max(), of_reports.max()))
        if error <= TOLERANCE or geometry.size(fineness + 1).steps > _PATIENCE:
            return fine._replace(probability=fine.probability.clip(0, 1)), error


def _geometry(scenario: Scenario, barriers: Barriers, start_clock: float) -> Geometry:
    states = scenario.states
    horizon = scenario.horizon
    events = scenario.claims.rate * states.highest_rate_factor + states.lapse_force
    geometry = geometry_of(scenario, horizon + _MARGIN, _LONGEST_STEP / max(events, 1), settle=not barriers.uses_clock)
    if states.rules.renews:
        return geometry

    # Who has timed out by a count, and when the starting classes do, must be decided between two pieces.
    counts = np.append(np.arange(math.floor(horizon) + 1.0), horizon)
    most_lags = int(_LAGS_A_STEP * horizon / geometry.step) + _ALIGNED_LAGS
    lags = time_out_lags(states, horizon + start_clock + _MARGIN, most_lags)
    kinks = np.concatenate([counts, states.trend_corners])
    echoes = np.subtract.outer(kinks, lags[:_ALIGNED_LAGS]).ravel()
    ends = np.concatenate([counts, lags - start_clock, echoes, states.trend_corners])
    ends = np.sort(distinct(ends[(ends >= 0) & (ends <= horizon)]))
    return replace(geometry, ends=np.concatenate([[-_MARGIN], ends, [horizon + _MARGIN]]), gap=_GAP)


def _count(mesh: Mesh, barriers: Barriers, starts: Positions, weights: Floats) -> Years:
    scenario = mesh.scenario

    def along(steps: Steps, _: bool) -> tuple[Leaving, Reported]:
        reported = reports_along(scenario, barriers, steps)
        return reported.leaving(scenario.states, scenario.claims.rate, steps), reported

    years = Years.empty(scenario)
    batches = follow_forward(mesh, starts, weights[:, None], along)
    for steps, reported, flow in track(batches, "Following the portfolio", len(mesh.batches) + 1):
        _add_counts(years, scenario, steps, flow)
        _add_yearly_sums(years, scenario, steps, reported, flow)
    return years


def _add_counts(years: Years, scenario: Scenario, steps: Steps, flow: Flow) -> None:
    """Who is present on the steps that cross a whole year."""
    states = scenario.states
    year = np.ceil(steps.points["time"][:, EARLY]).astype(int)
    crosses = (year < steps.points["time"][:, LATE]) & (year <= scenario.horizon)
    # At a renewal nobody has reported yet: what stands in such a state there is a weight of the quadrature.
    counted = np.flatnonzero(crosses & (states.reported[steps.state] == 0))
    state = steps.state[counted]
    present = flow.present[counted]
    premium = states.yearly_premium(state, steps.points["clock"][counted, EARLY])
    np.add.at(years.probability, (year[counted], states.class_of[state]), present)
    np.add.at(years.premium, year[counted], present * premium)


def _add_yearly_sums(years: Years, scenario: Scenario, steps: Steps, reported: Reported, flow: Flow) -> None:
    """What happens during each step."""
    early = steps.points["time"][:, EARLY]
    late = steps.points["time"][:, LATE]
    in_contract = (np.minimum(late, scenario.horizon) - np.maximum(early, 0)).clip(min=0)
    share = np.divide(in_contract, late - early, out=np.zeros(early.size), where=late > early)
    year = ((early + late) / 2).clip(0, scenario.horizon).astype(int)
    always = np.ones(reported.chance.shape[:2])
    rate = steps.times_rate_factor(scenario.claims.rate * always)
    for total, a_year in (
        (years.reports, rate * reported.chance.sum(axis=2)),
        (years.reported_amount, rate * reported.amount.sum(axis=2)),
        (years.boundless, rate * (reported.chance @ without_mean(scenario.states.kinds))),
        (years.exposure, always),
    ):
        total += np.bincount(year, share * flow.integral(a_year), total.size)

"""Refining a solution until it meets the tolerance.

A solve can be refined in three *directions*: the time step and, on a wealth grid, its spacing and its depth.
The error in each is estimated as the change from the next coarser solve, and the estimate is their sum. That is the
error of the coarser solves, so it overstates the error of the one that is kept: about tenfold on smooth problems.

Where the tolerance is out of reach, the work allowed goes to the direction that needs it most. So a tolerance that
is too tight does not spend it all on one direction, and leave another coarser than a looser tolerance would.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from bmsim.arrays import Floats
from bmsim.model.positions import Positions
from bmsim.solver.backward.discrete import DiscreteSolution, Reading
from bmsim.solver.backward.problem import TWICE_AS_FINE, Problem, Resolution
from bmsim.solver.hjb.wealth_range import DEEPENINGS

PATIENCE = 4e7  # no refinement takes more work than this: some 10 to 20 seconds
_MOST_NUMBERS = 3e7  # or stores more than these: some 500 MB, with the coarser solves
_CHEAP = 1 / 16  # of the patience. A grid's depth is put right before its spacing may take more
_WEALTH_SHARE = 0.7  # of the tolerance. The spacing gets most, since it is the dearest to refine
_DEPTH_SHARE = 0.25
_DEPTH_SHARE_IN_A_CUT = 0.1  # its grid spans the premiums of so many years that a deepening adds little to it
_BEST_GAIN = 4  # by which one step of wealth divides its error, at fourth order
_SMALL_BESIDE = 4  # an error this many times smaller than one that cannot be mended is not worth mending either
_ROUNDING = 1e-13  # relative: a change this small is noise, which no finer solve removes
_LEAST_ERROR = 1e-12  # of the mean loss: no answer claims to be better
_GRIDS_FOR_AN_ORDER = 3  # fewer give no order at all
_PATIENCE_FOR_AN_ORDER = 0.1  # of the patience, for any further grid: the order is only a check


def change_between(problem: Problem, fine: Reading, coarse: Reading) -> Floats:
    """At each position, the larger change: of the certainty equivalent, or of the cost of any report."""
    with np.errstate(invalid="ignore"):
        of_value = np.abs(fine.equivalent - coarse.equivalent)
        of_barriers = np.abs(fine.report_cost - coarse.report_cost).max(axis=1)
    change = np.maximum(of_value, of_barriers)
    if problem.diverges or problem.scenario.endless or problem.closing:  # minus infinity may then be the answer
        change[np.isinf(fine.equivalent) & (fine.equivalent == coarse.equivalent)] = 0
    return np.nan_to_num(change, nan=np.inf, posinf=np.inf)


def _moved(resolution: Resolution, direction: str, by: int) -> Resolution:
    return resolution._replace(**{direction: getattr(resolution, direction) + by})


class Solves:
    """The solves of one problem, each made once."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.directions = Resolution._fields if problem.on_grid else ("time",)
        self._solutions: dict[Resolution, DiscreteSolution] = {}
        self._readings: dict[Resolution, Reading] = {}

    def at(self, resolution: Resolution) -> DiscreteSolution:
        if resolution not in self._solutions:
            self._solutions[resolution] = self.problem.solve(resolution)
        return self._solutions[resolution]

    def at_probes(self, resolution: Resolution) -> Reading:
        if resolution not in self._readings:
            self._readings[resolution] = self.at(resolution).read(self.problem.probes)
        return self._readings[resolution]

    def change(self, fine: Resolution, direction: str, read: Callable[[Resolution], Reading] | None = None) -> Floats:
        """From the next coarser solve in one direction, at the probes or wherever `read` looks.

        The effect of the spacing hardly depends on the time step, nor that of the depth on either. So those are left
        coarse, which is cheaper.
        """
        read = read or self.at_probes
        if direction != "time":
            fine = fine._replace(time=0)
        if direction == "depth":
            fine = fine._replace(wealth=max(fine.wealth - TWICE_AS_FINE.wealth, 0))
        coarse = _moved(fine, direction, -getattr(TWICE_AS_FINE, direction))
        return change_between(self.problem, read(fine), read(coarse))

    def affordable(self, resolution: Resolution, share: float = 1.0) -> bool:
        """Within this share of the patience."""
        if resolution.depth > DEEPENINGS[-1]:
            return False
        cost = self.problem.cost(resolution)
        return cost.work <= share * PATIENCE and cost.numbers <= _MOST_NUMBERS


@dataclass(frozen=True)
class Refined:
    """A problem that is solved as finely as it will be."""

    problem: Problem
    solves: Solves
    resolution: Resolution
    error: float  # the largest over the probes

    @property
    def solution(self) -> DiscreteSolution:
        return self.solves.at(self.resolution)

    def read(self, positions: Positions) -> tuple[Reading, Floats]:
        """The result, and its error estimate at each position."""
        read = cache(lambda resolution: self.solves.at(resolution).read(positions))
        local = sum(self.solves.change(self.resolution, direction, read) for direction in self.solves.directions)
        return read(self.resolution), np.maximum(local, self.error)


def refine(problem: Problem) -> Refined:
    unit = problem.scenario.claims.unit
    goal = problem.tolerance * unit
    solves = Solves(problem)
    resolution = TWICE_AS_FINE._replace(depth=0)  # the coarsest that has a coarser one in each direction
    problem.check_size(resolution)
    if problem.on_grid:  # these two are cheap to measure, so they go first
        depth_share = _DEPTH_SHARE_IN_A_CUT if problem.closing else _DEPTH_SHARE
        for share in (_CHEAP, 1.0):
            resolution = _refine_along(solves, resolution, "wealth", goal * _WEALTH_SHARE, share)
            resolution = _refine_along(solves, resolution, "depth", goal * depth_share, 1.0)

    while True:
        changes = {direction: solves.change(resolution, direction) for direction in solves.directions}
        error = float(np.sum(list(changes.values()), axis=0).max())
        finer = _next_resolution(solves, resolution, changes) if error > goal else None
        if finer is None:
            return Refined(problem, solves, resolution, max(error, _LEAST_ERROR * unit))
        resolution = finer


def _refine_along(solves: Solves, resolution: Resolution, direction: str, goal: float, share: float) -> Resolution:
    """Until the change in one direction is within the goal, or would take more than this share of the patience."""
    while True:
        change = solves.change(resolution, direction).max()
        one_step = _moved(resolution, direction, 1)
        if change <= goal or not solves.affordable(one_step, share):
            return resolution
        # If one step of wealth cannot be enough, take two. They are then compared with this very solve.
        two_steps = _moved(resolution, direction, 2)
        if direction == "wealth" and change > _BEST_GAIN * goal and solves.affordable(two_steps):
            resolution = two_steps
        else:
            resolution = one_step


def _next_resolution(solves: Solves, resolution: Resolution, changes: dict[str, Floats]) -> Resolution | None:
    """One step finer in the direction with the largest error. None if that would not help, or take too long."""
    errors = {direction: float(change.max()) for direction, change in changes.items()}
    values = np.nan_to_num(solves.at_probes(resolution).equivalent, neginf=0)
    noise = _ROUNDING * np.abs(values).max()
    if resolution.depth == DEEPENINGS[-1]:  # its error is as small as it will get
        noise = max(noise, errors.pop("depth") / _SMALL_BESIDE)

    worst = max(errors, key=errors.__getitem__)
    if errors[worst] <= noise:
        return None
    finer = _moved(resolution, worst, 1)
    if solves.affordable(finer):
        return finer
    if worst == "wealth" or not solves.problem.on_grid:
        return None

    # A spacing that is needlessly fine gives way, as long as its error stays below the one that this mends.
    while not solves.affordable(finer):
        finer = _moved(finer, "wealth", -1)
        if finer.wealth < TWICE_AS_FINE.wealth:
            return None
    spacing_error = solves.change(finer._replace(depth=resolution.depth), "wealth").max()
    return finer if spacing_error < errors[worst] else None


def observed_order(problem: Problem, grids: int = 5) -> tuple[float, Floats]:
    """The order at which the values converge as the grid gets finer, and the error on each grid.

    The finest solve stands for the truth.
    """
    values = []
    for halvings in range(grids):
        resolution = Resolution(halvings, TWICE_AS_FINE.wealth * halvings)
        if halvings >= _GRIDS_FOR_AN_ORDER and problem.cost(resolution).work > _PATIENCE_FOR_AN_ORDER * PATIENCE:
            break
        values.append(problem.solve(resolution).read(problem.probes).equivalent)
    finest = values.pop()
    errors = np.abs(values - finest).mean(axis=1)

    geometry = problem.geometry
    halvings = len(values) - 1
    # Short pieces gain their steps more slowly than by halving.
    finer_by = 2**halvings if geometry.smooth else geometry.intervals(halvings).sum() / geometry.intervals(0).sum()
    with np.errstate(all="ignore"):
        return float(np.log(errors[0] / errors[-1]) / np.log(finer_by)), errors

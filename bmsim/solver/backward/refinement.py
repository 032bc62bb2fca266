"""Refining a solution until it meets the tolerance.

The error in each direction (time step, wealth spacing, depth of the grid) is estimated as the change from
the next coarser solve, and the estimate is their sum. That is the error of the coarser solves, so it
overstates the error of the one that is kept: about tenfold on smooth problems.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from bmsim.arrays import Floats
from bmsim.model.positions import Positions
from bmsim.solver.backward.problem import Levels, Problem
from bmsim.solver.backward.traces import Reading, Traces
from bmsim.solver.claim_terms.wealth_range import DEPTH_LEVELS

PATIENCE = 4e7  # no refinement takes more work than this
_MOST_NUMBERS = 3e7


@dataclass(frozen=True)
class Refined:
    problem: Problem
    levels: Levels
    traces: Traces
    pairs: list[tuple[Traces, Traces]]  # in each direction, a solve and the next coarser
    error: float  # the largest over the probes

    def read(self, positions: Positions) -> tuple[Reading, Floats]:
        """The result, and its error estimate at each state."""
        read = cache(lambda traces: traces.read(positions))
        local = sum(_change(self.problem, read(fine), read(coarse)) for fine, coarse in self.pairs)
        return read(self.traces), np.maximum(local, self.error)


def _change(problem: Problem, fine: Reading, coarse: Reading) -> Floats:
    with np.errstate(invalid="ignore"):
        change = np.abs(fine.equivalent - coarse.equivalent)
        if problem.barriers is None:
            change = np.maximum(change, np.abs(fine.excess - coarse.excess))
    if problem.diverges:
        change[fine.equivalent == coarse.equivalent] = 0
    return np.nan_to_num(change, nan=np.inf, posinf=np.inf)


def _moved(levels: Levels, direction: str, by: int) -> Levels:
    return levels._replace(**{direction: getattr(levels, direction) + by})


def refine(problem: Problem, patience: float = 1.0) -> Refined:
    """`patience` is the share of the usual limit on work."""
    goal = problem.tolerance * problem.scenario.claims.size.unit
    solve = cache(problem.solve)
    read = cache(lambda levels: solve(levels).read(problem.probes))

    def change(levels: Levels, direction: str) -> Floats:
        return _change(problem, read(levels), read(_moved(levels, direction, -1)))

    def affordable(levels: Levels) -> bool:
        work, numbers = problem.size(levels)
        return work <= patience * PATIENCE and numbers <= _MOST_NUMBERS

    levels = Levels(time=1, wealth=int(problem.on_grid))
    problem.check_size(levels)
    directions, settled, pairs = ["time"], np.zeros(1), []
    if problem.on_grid:  # the edge's effect hardly depends on the steps, so measure it on the coarsest
        coarse = Levels(0, 0, 0)
        while (settled := change(coarse, "depth")).max() > goal / 4 and coarse.depth + 1 in DEPTH_LEVELS:
            if not affordable(levels._replace(depth=coarse.depth + 1)):
                break
            coarse = _moved(coarse, "depth", 1)
        pairs.append((solve(coarse), solve(_moved(coarse, "depth", -1))))
        levels, directions = levels._replace(depth=coarse.depth), ["time", "wealth"]
    while True:
        changes = {direction: change(levels, direction) for direction in directions}
        error = float((settled + sum(changes.values())).max())
        worst = max(changes, key=lambda direction: changes[direction].max())
        rounding = 1e-13 * np.abs(np.nan_to_num(read(levels).equivalent, neginf=0)).max()
        hopeless = changes[worst].max() <= max(rounding, settled.max() / 4)
        if error <= goal or hopeless or not affordable(_moved(levels, worst, 1)):
            break
        levels = _moved(levels, worst, 1)
    pairs += [(solve(levels), solve(_moved(levels, direction, -1))) for direction in directions]
    return Refined(problem, levels, solve(levels), pairs, max(error, 1e-12 * goal / problem.tolerance))


def observed_order(problem: Problem) -> tuple[float, float]:
    """The order at which the values settle as every step is halved, and their last change."""
    ladder = [Levels(k, k * problem.on_grid) for k in range(4)]
    ladder = [levels for k, levels in enumerate(ladder) if k < 3 or problem.size(levels)[0] <= PATIENCE]
    values = [problem.solve(levels).read(problem.probes).equivalent for levels in ladder]
    changes = np.abs(np.diff(values, axis=0)).mean(axis=1)
    with np.errstate(all="ignore"):
        return float(np.log2(changes[0] / changes[-1]) / (changes.size - 1)), float(changes[-1])

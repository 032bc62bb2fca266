"""Refining a `Quadrature` until an answer about the whole portfolio stands still.

Four things are approximate: the cap on claim rates, the time step, the nodes of the mixing law, and the stand-ins for
many tariff groups. Each is refined in turn, and its error is taken to be the change from the next coarser answer.
The stated error is the sum of the four.

The first two hardly depend on the nodes, so they are measured on the fewest. The stand-ins come after the nodes: on too
few of those, the answer would ripple with a group's rate, and need many more stand-ins than it truly does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from bmsim.portfolios.mix import DriverMix
from bmsim.portfolios.quadrature import Quadrature

TOLERANCE = 1e-5  # of a share of the drivers
_GOAL = TOLERANCE / 2  # for each of the four. Most end far below it, so their sum seldom passes the tolerance
# Each halving doubles the work. Beyond these, an answer with a warning is better than a longer wait.
_MOST_NODE_HALVINGS = 6
_MOST_STEP_HALVINGS = 6

Answer = TypeVar("Answer")


def refine(
    mix: DriverMix, at: Callable[[Quadrature], Answer], change: Callable[[Answer, Answer], float], start: Quadrature
) -> tuple[Quadrature, float]:
    """The first quadrature from `start` on that meets the tolerance, or else the finest allowed; and its error.

    `at` gives the answer at a quadrature. It is called often, so it should remember the drivers that it has solved.
    `change` measures a finer answer's distance from a coarser one, in the units of `TOLERANCE`.
    """
    refiner = _Refiner(mix, at, change)
    quadrature, from_cap = refiner.climb(start, "cap_rises", mix.most_cap_rises, refiner.change_from_cap)
    quadrature, from_steps = refiner.refine_steps(quadrature)
    quadrature, from_nodes = refiner.refine_nodes(quadrature)
    from_groups = 0.0
    if not mix.solves_every_group(quadrature.group_rung):
        quadrature = quadrature._replace(group_rung=max(quadrature.group_rung, 1))  # the first has none below it
        quadrature, from_groups = refiner.climb(
            quadrature, "group_rung", mix.last_group_rung, refiner.change_from_groups
        )
        quadrature, from_nodes = refiner.refine_nodes(quadrature)
    return quadrature, from_cap + from_steps + from_groups + from_nodes


@dataclass(frozen=True)
class _Refiner(Generic[Answer]):
    mix: DriverMix
    at: Callable[[Quadrature], Answer]
    change: Callable[[Answer, Answer], float]

    def climb(
        self, quadrature: Quadrature, field: str, most: int, change_at: Callable[[Quadrature], float]
    ) -> tuple[Quadrature, float]:
        """Raise one field until its change is small enough, or it has reached the `most`. Also return that change."""
        change = change_at(quadrature)
        while change > _GOAL and getattr(quadrature, field) < most:
            quadrature = quadrature._replace(**{field: getattr(quadrature, field) + 1})
            change = change_at(quadrature)
        return quadrature, change

    def change_from_cap(self, quadrature: Quadrature) -> float:
        fine = quadrature._replace(node_halvings=0, step_halvings=(0,))
        if all(np.isinf(node.cap) for node in self.mix.nodes(fine)):
            return 0.0
        return self._between(fine, fine._replace(cap_rises=fine.cap_rises - 1))

    def change_from_groups(self, quadrature: Quadrature) -> float:
        if self.mix.solves_every_group(quadrature.group_rung):
            return 0.0
        fine = quadrature.checked_against
        return self._between(fine, fine._replace(group_rung=fine.group_rung - 1))

    def refine_nodes(self, start: Quadrature) -> tuple[Quadrature, float]:
        def change_from_nodes(quadrature: Quadrature) -> float:
            return self._between(quadrature, quadrature.checked_against)

        return self.climb(start, "node_halvings", _MOST_NODE_HALVINGS, change_from_nodes)

    def refine_steps(self, start: Quadrature) -> tuple[Quadrature, float]:
        """Most drivers have few losses, or little weight. So each node's step is halved only while that matters."""
        few_nodes = start._replace(node_halvings=0)
        count = self.mix.mixing_nodes(few_nodes).factor.size

        def with_steps(halvings: np.ndarray) -> Answer:
            return self.at(few_nodes._replace(step_halvings=tuple(halvings.tolist())))

        halvings = start.step_halvings_by_node(count)
        while True:
            coarse = with_steps(halvings - 1)  # first, since it gives the finer solves a good start
            fine = with_steps(halvings)
            from_all = self.change(fine, coarse)
            if self.mix.mixing:
                one_node_coarser = halvings - np.eye(count, dtype=int)
                from_each = np.array([self.change(fine, with_steps(row)) for row in one_node_coarser])
                too_coarse = from_each > _GOAL / count  # each node may have an equal part of the error
            else:
                too_coarse = np.full(count, from_all > _GOAL)
            to_halve = too_coarse & (halvings < _MOST_STEP_HALVINGS)
            if not to_halve.any():
                return start._replace(step_halvings=tuple(halvings.tolist())), from_all
            halvings[to_halve] += 1

    def _between(self, fine: Quadrature, coarse: Quadrature) -> float:
        return self.change(self.at(fine), self.at(coarse))

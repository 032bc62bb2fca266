"""Markov chains whose moves are few and fixed, while their chances P vary: who gets where, and how often.

Both questions about chances are sparse linear systems. A cost to come solves (1 - P) x = c, and the number of
visits solves m (1 - P) = start. scipy.sparse is slow to import, and most solves need none of this.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bmsim.arrays import Bools, Floats, Ints
from bmsim.errors import InputError
from bmsim.model.states import StateTable

_ROUNDING = 1e-12  # a chance of ending that is just enough to make a system solvable
_ADVICE = "Set a lapse, or follow the years with occupancy."


class _Layout(NamedTuple):
    """A chain's matrix with its states in an order that keeps the factors sparse."""

    place: Ints  # of each state in that order
    moves: Ints  # sorted by the places of their sources, and then of their targets
    target_place: Ints  # of those moves
    first: Ints  # of those moves, for each place of a source


class Chain:
    """Its moves are sorted by their `source`, and include one from each state to itself."""

    def __init__(self, size: int, sources: Ints, targets: Ints) -> None:
        """A move may be given more than once."""
        self.size = size
        states = np.arange(size)
        given = sources * size + targets  # each move as one number
        moves, index = np.unique(np.concatenate([given, states * size + states]), return_inverse=True)
        self.source = (moves // size).astype(np.int32)
        self.target = (moves % size).astype(np.int32)
        self._merged = index[:-size]  # the move that each given one became
        self._stays = index[-size:]  # each state's move to itself
        self._recurrent: dict[bytes, Bools] = {}  # for each set of possible moves

    def chances(self, given: Floats) -> Floats:
        """Of the chain's moves, from those of the moves as they were given."""
        return np.bincount(self._merged, given, self.source.size)

    def costs(self, chances: Floats, of_a_visit: Floats) -> Floats:
        """Of all visits to come, from each state."""
        return self._solve(-chances, 1 - chances[self._stays], of_a_visit, "T")

    def visits(self, chances: Floats, start: int) -> Floats:
        """To each state, until the chain ends: it does so with the chance that a state's moves leave over."""
        return self._solve(-chances, 1 - chances[self._stays], self._only(start))

    def steady_state(self, chances: Floats, start: int, yearly: bool) -> Floats:
        """Of a chain that never ends. If its moves are `yearly`, it must also forget the year in which it began."""
        possible = chances != 0
        pattern = np.packbits(possible).tobytes()
        if pattern not in self._recurrent:
            source = self.source[possible]
            self._recurrent[pattern] = _recurrent(self.size, source, self.target[possible], start, yearly)
        recurrent = self._recurrent[pattern]

        moving = np.where(recurrent[self.source] & (self.source != self.target), chances, 0.0)
        leaving = np.bincount(self.source, moving, self.size)  # 1 less the chance of staying would lose its digits
        # Shares are known only up to a factor, so one is pinned: that of a state which is likely to be full.
        pinned = self._only(int(np.where(recurrent, leaving, np.inf).argmin()))
        diagonal = np.where(recurrent, leaving + pinned, 1.0)  # the other states get a share of 0
        shares = self._solve(-moving, diagonal, pinned)
        return (shares / shares.sum()).clip(min=0)

    def _only(self, state: int) -> Floats:
        weights = np.zeros(self.size)
        weights[state] = 1
        return weights

    @cached_property
    def _layout(self) -> _Layout:
        """Finding a good order takes longer than solving does. It depends only on the moves, so it is done once."""
        from scipy.sparse import csc_array, linalg

        entries = np.ones(self.source.size)
        entries[self._stays] = self.size + 1  # so that the matrix is not singular
        pattern = csc_array((entries, (self.target, self.source)), (self.size, self.size))
        place = linalg.splu(pattern, "MMD_AT_PLUS_A").perm_c
        moves = np.lexsort((place[self.target], place[self.source]))
        first = np.searchsorted(place[self.source[moves]], np.arange(self.size + 1))
        return _Layout(place, moves, place[self.target[moves]], first.astype(np.int32))

    def _solve(self, entries: Floats, diagonal: Floats, right_side: Floats, transposed: str = "N") -> Floats:
        """With the transpose of the matrix that has these entries, or, for "T", with that matrix itself."""
        entries[self._stays] = diagonal
        try:
            factors = self._factors(entries)
        except RuntimeError:  # it is singular: as far as rounding can tell, nothing ends the chain
            entries[self._stays] += _ROUNDING
            factors = self._factors(entries)
        place = self._layout.place
        in_order = np.empty(self.size)
        in_order[place] = right_side
        return factors.solve(in_order, transposed)[place]

    def _factors(self, entries: Floats) -> Any:
        from scipy.sparse import csc_array, linalg

        layout = self._layout
        matrix = csc_array((entries[layout.moves], layout.target_place, layout.first), (self.size, self.size))
        return linalg.splu(matrix, "NATURAL")


def within_reach(states: StateTable, classes: Ints, taken: Bools | bool = True) -> Bools:
    """The states to which some run of reports and time-outs leads from these classes.

    `taken` says which moves occur, by state: its time-out, and then a report of each kind.
    """
    targets = np.column_stack([states.rules.on_time_out, states.rules.reports.target])
    possible = np.ones(targets.shape, bool)
    possible[:, 1:] = (states.rules.risk[:, None] > 0) & (states.shares > 0)  # a report needs a loss
    source, move = np.nonzero(possible & taken)
    graph = _graph(states.size, source, targets[source, move])
    return np.isfinite(_distances(graph, states.first_of_class[classes]))


def _recurrent(size: int, source: Ints, target: Ints, start: int, yearly: bool) -> Bools:
    """The states to which the chain keeps coming back from its start, if there is one such set."""
    from scipy.sparse import csgraph

    graph = _graph(size, source, target)
    _, part = csgraph.connected_components(graph, connection="strong")  # of each state
    left_for_good = part[source[part[source] != part[target]]]
    recurrent = np.isfinite(_distances(graph, start)) & ~np.isin(part, left_for_good)
    if np.ptp(part[recurrent]):
        raise InputError(
            "there is no single steady state: a driver ends up for good in one of several sets of classes, as "
            f"chance has it. {_ADVICE}"
        )

    # The period divides the length of every detour: what a move adds to the shortest way to its target.
    distance = _distances(graph, recurrent.argmax())
    within = recurrent[source]
    detours = distance[source[within]] + 1 - distance[target[within]]
    if yearly and np.gcd.reduce(detours.astype(int)) > 1:
        raise InputError(f"there is no steady state: drivers go round the classes in a cycle of some years. {_ADVICE}")
    return recurrent


def _graph(size: int, source: Ints, target: Ints) -> Any:
    from scipy.sparse import csr_array

    return csr_array((np.ones(source.size), (source.astype(np.int32), target.astype(np.int32))), (size, size))


def _distances(graph: Any, starts: Any) -> Floats:
    """The fewest moves from any of the starts."""
    from scipy.sparse import csgraph

    return csgraph.dijkstra(graph, indices=starts, unweighted=True, min_only=True)

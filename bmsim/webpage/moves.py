"""A scale's moves by class, and which classes and states have the same future."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import pairwise

from bmsim.model.states import StateTable

Moves = list[list[int]]  # for each class, the class after a year with 0, 1, 2, ... points


def moves_of(states: StateTable) -> Moves:
    following = states.class_of[states.rules.on_time_out].tolist()
    return [following[first:end] for first, end in pairwise(states.first_of_class)]


def equivalent_classes(states: StateTable) -> list[int]:
    """A number for each class. Classes share one if no history of reports tells them apart.

    Classes start in one group if they look alike this year. A group is then split until its classes also move alike.
    """
    moves = moves_of(states)
    groups = _numbered(
        (level, states.due[state], _exposure(states, state))
        for level, state in zip(states.levels, states.first_of_class[:-1], strict=True)
    )
    while True:
        finer = _numbered((group, _outcomes(targets, groups)) for group, targets in zip(groups, moves, strict=True))
        if finer == groups:
            return groups
        groups = finer


def equivalent_states(states: StateTable) -> list[int]:
    """A number for each state. States share one if they have the same future once this year's premium is paid."""
    groups = equivalent_classes(states)
    moves = moves_of(states)
    futures = []
    for state in range(states.size):
        still_possible = moves[states.class_of[state]][states.reported[state] :]
        futures.append((_exposure(states, state), _outcomes(still_possible, groups)))
    return _numbered(futures)


def _exposure(states: StateTable, state: int) -> tuple[float, ...]:
    """What the losses of the rest of the year depend on: the factor on their rate, and each kind's deductible."""
    return (states.rules.risk[state], *states.rules.reports.deductible[state].tolist())


def _outcomes(targets: Sequence[int], groups: Sequence[int]) -> tuple[int, ...]:
    """The groups of the targets. The last stands for any more points, so its repeats say nothing."""
    outcomes = [groups[target] for target in targets]
    while len(outcomes) > 1 and outcomes[-1] == outcomes[-2]:
        outcomes.pop()
    return tuple(outcomes)


def _numbered(keys: Iterable[Hashable]) -> list[int]:
    numbers: dict[Hashable, int] = {}
    return [numbers.setdefault(key, len(numbers)) for key in keys]

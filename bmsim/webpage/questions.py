"""The question that finds a person's class, where their level has several.

A scale describes none of its classes, so the question comes from its moves. Each level gets the first question that
tells its classes apart: claim-free years in a row, those spent at this level, the years that a surcharge still
runs, or else what the next renewal brings. `assets/levels.js` puts the questions and their answers into words.
"""

import math
from itertools import pairwise
from typing import NamedTuple, NotRequired, TypedDict

from bmsim.model.scenario import Scenario
from bmsim.model.states import StateTable
from bmsim.webpage.moves import Moves, equivalent_classes, moves_of

_LONG_RUN = 100  # years: longer than anyone drives, so a run of this length stands for any longer one


class MemoryAnswer(TypedDict):
    classes: list[int]  # equivalent, so any of them serves
    years: NotRequired[tuple[int, int | None]]  # the fewest and the most that lead to them. None is no end


class PageLevel(TypedDict):
    name: str
    question: str  # a key under [memory] in the words; empty if there is nothing to ask
    answers: list[MemoryAnswer]


class YearSpan(NamedTuple):
    fewest: int
    most: int


class YearCount(NamedTuple):
    """A number of years that a person knows about their own policy."""

    question: str
    years: list[set[int]]  # what it can be in each class; empty if it has no meaning there


def levels_of(scenario: Scenario) -> list[PageLevel]:
    states = scenario.states
    groups_by_level: dict[str, dict[int, list[int]]] = {}
    for class_, group in enumerate(equivalent_classes(states)):
        groups = groups_by_level.setdefault(states.levels[class_], {})
        groups.setdefault(group, []).append(class_)
    counts = _counts(states, start=states.class_index(scenario.start.class_))
    return [_level(name, list(groups.values()), counts) for name, groups in groups_by_level.items()]


def _level(name: str, groups: list[list[int]], counts: list[YearCount]) -> PageLevel:
    if len(groups) == 1:
        return PageLevel(name=name, question="", answers=[MemoryAnswer(classes=groups[0])])
    for count in counts:
        if answers := _counted(count, groups):
            return PageLevel(name=name, question=count.question, answers=answers)
    return PageLevel(name=name, question="class", answers=[MemoryAnswer(classes=group) for group in groups])


def _counted(count: YearCount, groups: list[list[int]]) -> list[MemoryAnswer]:
    """An answer for each group, or none if some number of years would fit two of them."""
    if not all(count.years[class_] for group in groups for class_ in group):
        return []
    ranked = sorted((_span(count, group), group) for group in groups)
    spans = [span for span, _ in ranked]
    if any(before.most >= after.fewest for before, after in pairwise(spans)):
        return []

    # A surcharge may run out before it reaches a level at which it costs anything. That is as good as none.
    if count.question == "surcharge" and spans[0].fewest == 0:
        spans[0] = YearSpan(0, spans[1].fewest - 1)
    return [
        MemoryAnswer(classes=group, years=(span.fewest, span.most if span.most < _LONG_RUN else None))
        for span, (_, group) in zip(spans, ranked, strict=True)
    ]


def _span(count: YearCount, group: list[int]) -> YearSpan:
    possible = [years for class_ in group for years in count.years[class_]]
    return YearSpan(min(possible), max(possible))


def _counts(states: StateTable, start: int) -> list[YearCount]:
    moves = moves_of(states)
    levels = states.levels
    keeps_level = [levels[targets[0]] == level for targets, level in zip(moves, levels, strict=True)]
    premiums = states.due[states.first_of_class[:-1]].tolist()
    return [
        YearCount("claim_free", _claim_free_runs(moves, start, counted=[True] * len(moves))),
        YearCount("claim_free_here", _claim_free_runs(moves, start, counted=keeps_level)),
        YearCount("surcharge", _surcharge_years(moves, levels, premiums)),
    ]


def _claim_free_runs(moves: Moves, start: int, counted: list[bool]) -> list[set[int]]:
    """The runs with which each class can be entered. A year in a class that is not `counted` ends a run."""
    after_report = {target for targets in moves for target in targets[1:] or targets}
    after_uncounted = {targets[0] for targets, counts in zip(moves, counted, strict=True) if not counts}
    only_by_entry = set(range(len(moves))).difference(*moves)
    reached = {start} | after_report | after_uncounted | only_by_entry
    runs: list[set[int]] = [set() for _ in moves]
    for years in range(_LONG_RUN + 1):
        for class_ in reached:
            runs[class_].add(years)
        reached = {moves[class_][0] for class_ in reached if counted[class_]}
    return runs


def _surcharge_years(moves: Moves, levels: tuple[str, ...], premiums: list[float]) -> list[set[int]]:
    """The claim-free years after which a class never again costs more than the cheapest of its level."""
    cheapest: dict[str, float] = {}
    for level, premium in zip(levels, premiums, strict=True):
        cheapest[level] = min(premium, cheapest.get(level, math.inf))

    def years_left(class_: int) -> set[int]:
        last_dear_year = 0
        for year in range(1, 2 * _LONG_RUN):  # well past a long run, to see a surcharge that keeps coming back
            if premiums[class_] > cheapest[levels[class_]]:
                last_dear_year = year
            class_ = moves[class_][0]
        return {last_dear_year} if last_dear_year < _LONG_RUN else set()

    return [years_left(class_) for class_ in range(len(moves))]

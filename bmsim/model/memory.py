"""Rules with memory: finding every state that a yearly move can reach."""

import re
from collections.abc import Callable, Hashable
from typing import Any

from bmsim.errors import InputError, LimitError
from bmsim.limits import MAX_CLASSES

Move = Callable[[Any, int], Hashable]
_SETTLED_AFTER = 20  # further reports that change nothing, before no more are tried
_MOST_REPORTS = 1_000  # in a year: a rule that still moves then has no cap


def default_name(state: Any) -> str:
    return "/".join(map(str, state)) if isinstance(state, tuple) else str(state)


def explore(start: Hashable, move: Move) -> dict[Hashable, list[Hashable]]:
    """Each state, with its moves after 0, 1, 2, ... reports. States are sorted, if they can be."""
    found: dict[Hashable, list[Hashable]] = {}
    waiting = [_checked(start, "start is")]
    while waiting:
        state = waiting.pop()
        if state not in found:
            found[state] = _moves(state, move)
            waiting += reversed(found[state])
        if len(found) > MAX_CLASSES:
            raise LimitError(
                f"the rule reaches more than the limit of {MAX_CLASSES:,} classes, such as {state!r}. "
                "Cap every counter in the state, and round every coefficient."
            )
    try:
        return dict(sorted(found.items(), key=lambda item: _natural(item[0])))
    except TypeError:
        return found


def _natural(state: Any) -> Any:
    """So that "2" comes before "10"."""
    if isinstance(state, str):
        return [float(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+(?:\.\d+)?)", state))]
    return tuple(map(_natural, state)) if isinstance(state, tuple) else state


def _moves(state: Hashable, move: Move) -> list[Hashable]:
    """Up to the count from which more reports change nothing."""
    moves: list[Hashable] = []
    last_change = 0
    while len(moves) <= last_change + _SETTLED_AFTER:
        reports = len(moves)
        moves.append(_checked(move(state, reports), f"move({state!r}, {reports}) returns"))
        if moves[reports] != moves[last_change]:
            last_change = reports
        if last_change > _MOST_REPORTS:
            raise LimitError(f"from {state!r} the rule still moves on after {_MOST_REPORTS:,} reports. Give it a cap.")
    return moves[: last_change + 1]


def _checked(state: Any, source: str) -> Hashable:
    try:
        if state is not None and {state} and state == state:  # hashable, and not NaN
            return state
    except TypeError:
        pass
    raise InputError(f"{source} {state!r}, but a state is a number, text or a tuple of them.")

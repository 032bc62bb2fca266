"""A *borrowed* policy is one that was found best in one scenario, and is used in another.

That is allowed, since it shows what a wrong belief costs. But it must not pass as the best policy there.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bmsim.errors import DataWarning, warn_caller
from bmsim.model.barrier_table import Tabulated
from bmsim.model.policy import SOLVED
from bmsim.model.scenario import Scenario
from bmsim.solver.solution import Solution

_MOST_KEYS_NAMED = 3  # more would bury the message


def borrowed_note(scenario: Scenario, policy: object) -> str:
    """What a user must be told about using `policy`, in any of its forms, in `scenario`. Empty if nothing."""
    if not isinstance(policy, Solution | Tabulated) or policy.name not in SOLVED:
        return ""
    source = policy.source if isinstance(policy, Tabulated) else policy.scenario
    keys = list(_differing_keys(_decisive(source, policy.name), _decisive(scenario, policy.name)))
    if not keys:
        return ""
    named = ", ".join(keys[:_MOST_KEYS_NAMED])
    if len(keys) > _MOST_KEYS_NAMED:
        named += " and more"
    return (
        f"this policy was solved for another scenario, which differs in {named}, so it need not be {policy.name} "
        f'here. To solve for this scenario, give the policy as "{policy.name}"'
    )


def warn_if_borrowed(scenario: Scenario, policy: object) -> None:
    """For commands whose table has no column for warnings."""
    if note := borrowed_note(scenario, policy):
        warn_caller(f"{note}.", DataWarning)


def _decisive(scenario: Scenario, name: str) -> dict[str, Any]:
    """The keys that decide which policy is the one of this name."""
    data = scenario.to_data()
    data.pop("portfolio", None)
    if name == "optimal":  # it is best from every state, while the best fixed barriers depend on the start
        data.pop("start")
    return data


def _differing_keys(ours: Any, theirs: Any, key: str = "") -> Iterator[str]:
    if isinstance(ours, Mapping) and isinstance(theirs, Mapping):
        for name in {**ours, **theirs}:
            yield from _differing_keys(ours.get(name), theirs.get(name), f"{key}.{name}" if key else name)
    elif not _same(ours, theirs):
        yield key


def _same(ours: Any, theirs: Any) -> bool:
    if isinstance(ours, Mapping) and isinstance(theirs, Mapping):
        return not any(_differing_keys(ours, theirs, "part"))
    if isinstance(ours, list) and isinstance(theirs, list):
        return len(ours) == len(theirs) and all(map(_same, ours, theirs))
    if isinstance(ours, np.ndarray) or isinstance(theirs, np.ndarray):
        return np.array_equal(ours, theirs)
    return bool(ours == theirs)

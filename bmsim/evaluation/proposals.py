"""What a user proposes to `project`: a scenario, a scale's table or changed keys, and a map between the scales."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bmsim.arrays import Ints
from bmsim.errors import DataWarning, InputError, suggest, warn_caller
from bmsim.io.named_files import with_files_read
from bmsim.io.scales.table import read_scale
from bmsim.io.scenario_file import load
from bmsim.model.contract import Scale
from bmsim.model.pairs import class_meant, pairs
from bmsim.model.scenario import Scenario
from bmsim.model.states import StateTable
from bmsim.portfolios.levels import NameFinder
from bmsim.portfolios.proposal import ProposedRules

Proposed: TypeAlias = Scenario | Scale | pd.DataFrame | str | os.PathLike[str]
ClassMap = Mapping[Any, Any] | str  # from old names to new ones; or text, as in "0=A,1=A"

_TERMS_OF_A_KIND = ("points", "deductible", "must_report")  # its share and its sizes belong to the drivers


def read_proposal(
    today: Scenario, to: Proposed | None, change: Mapping[str, Any] | None, class_map: ClassMap | None
) -> ProposedRules | None:
    """Today's drivers on the proposed contract, or None if nothing is proposed. A map alone is a proposal too."""
    if not isinstance(change, Mapping | None):
        raise InputError(f'change must be a mapping such as {{"scale.deductible": 250}}, not {change!r}.')
    if to is None and not change and class_map is None:
        return None
    moves = _moves_given(today.states, class_map)
    proposed = _as_written(today, to, change or {}, moves)
    if not proposed.scale:
        raise InputError(
            "the proposal has [[classes]], but a book is followed from renewal to renewal. Give a [scale]."
        )
    scenario = _with_todays_drivers(today, proposed)
    _warn_of_what_does_not_count(today, proposed)
    return ProposedRules(scenario, _class_map(today.states, scenario.states, moves))


def _as_written(today: Scenario, to: Proposed | None, change: Mapping[str, Any], moves: dict[str, str]) -> Scenario:
    """The proposal as a whole scenario. The changes come last."""
    if isinstance(to, str | os.PathLike) and Path(to).suffix.lower() in ("", ".toml"):
        return load(to, change)
    data = (to if isinstance(to, Scenario) else today).to_data()
    if isinstance(to, Scale):
        data["scale"] = to.to_data()
    elif isinstance(to, pd.DataFrame | str | os.PathLike):
        classes, notes = read_scale(to if isinstance(to, pd.DataFrame) else Path(to), today.start.class_)
        for note in notes:
            warn_caller(f"the proposal: {note.removeprefix('Warning: ')}", DataWarning)
        data["scale"] |= {"classes": classes}
    elif not isinstance(to, Scenario | None):
        raise InputError(f"to must be a scenario, a scale, or the file or DataFrame of a scale's table, not {to!r}.")
    data = with_files_read(data, change, Path())
    if not isinstance(to, Scenario) and not any(str(key) in ("start", "start.class") for key in change):
        data["start"] |= {"class": _start_on(data.get("scale"), today.start.class_, moves)}
    return Scenario(**data)


def _start_on(scale: Any, start: str, moves: dict[str, str]) -> str:
    """A table names no starting class. So it is today's or, if the table lacks that, where today's is mapped."""
    try:
        names = [str(c["name"]) for c in scale["classes"]]
    except (KeyError, TypeError):
        return start  # the scenario's own check says what is wrong with such a scale
    if start in names:
        return start
    if start not in moves:
        raise InputError(
            f"the proposal has no class {start!r}, in which new drivers start today. Map that class with --map, or "
            "name the new starting class with --change start.class=NAME."
        )
    return moves[start]


def _with_todays_drivers(today: Scenario, proposed: Scenario) -> Scenario:
    assert proposed.scale
    changes = {"scale": proposed.scale.to_data(), "start.class": proposed.start.class_}
    kinds = {kind.name: kind for kind in today.claims.kinds or ()}
    proposed_kinds = {kind.name: kind for kind in proposed.claims.kinds or ()}
    if kinds.keys() != proposed_kinds.keys():
        raise InputError(
            f"the proposal has other kinds of claim ({', '.join(proposed_kinds) or 'none'}) than today's scenario "
            f"({', '.join(kinds) or 'none'}). Drivers have the same losses under both, so give both the same kinds. "
            "Only their points, deductible and must_report may differ."
        )
    if kinds:
        changes["claims.kinds"] = [
            kind.to_data() | {term: getattr(proposed_kinds[name], term) for term in _TERMS_OF_A_KIND}
            for name, kind in kinds.items()
        ]
    return today.replace(changes)


def _of_the_drivers(scenario: Scenario) -> dict[str, Any]:
    """The keys that are no part of the contract."""
    keys = {key: getattr(scenario, key) for key in ("horizon", "income", "interest", "lapse", "utility", "portfolio")}
    return keys | {
        "start.wealth": scenario.start.wealth,
        "claims.rate": scenario.claims.rate,
        "claims.trend": scenario.claims.trend,
        "the sizes of losses": {kind.name: kind.law for kind in scenario.claims.by_kind},
        "the shares of kinds": {kind.name: kind.share for kind in scenario.claims.by_kind},
    }


def _warn_of_what_does_not_count(today: Scenario, proposed: Scenario) -> None:
    theirs = _of_the_drivers(proposed)
    if ignored := [key for key, value in _of_the_drivers(today).items() if value != theirs[key]]:
        warn_caller(
            f"the proposal differs in {', '.join(ignored)}, which has no effect. Only its contract counts: the scale, "
            "the starting class and the terms of kinds. The drivers stay those of today's scenario.",
            DataWarning,
        )
    assert today.scale
    assert proposed.scale
    risks = {c.name: c.risk for c in today.scale.classes}
    for c in proposed.scale.classes:
        if c.risk != risks.get(c.name, c.risk):
            warn_caller(
                f"class {c.name!r} has a risk of {risks[c.name]:g} today, and of {c.risk:g} in the proposal. So the "
                "proposal changes how many losses its drivers have. If it should not, give it today's risks.",
                DataWarning,
            )
            return


def _moves_given(today: StateTable, class_map: ClassMap | None) -> dict[str, str]:
    """The new name for each of today's classes that the map covers: by its level, or by its own name."""
    given: Any = pairs(class_map, "map", named_keys=True) if isinstance(class_map, str) else class_map
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise InputError(f'map must take old classes or levels to new ones, as in "0=A,1=A", not {class_map!r}.')
    known = list(dict.fromkeys([*today.levels, *today.names]))
    finder = NameFinder(known)
    by_name: dict[str, str] = {}
    for written, target in given.items():
        place = finder.find(class_meant(str(written), known))
        if place is None:
            raise InputError(f"map: unknown class {str(written)!r} on today's scale. {suggest(written, known)}")
        if known[place] in by_name:
            raise InputError(f"map: class {known[place]!r} is mapped twice. Give it once.")
        by_name[known[place]] = str(target)
    return {
        name: by_name[name] if name in by_name else by_name[level]
        for name, level in zip(today.names, today.levels, strict=True)
        if name in by_name or level in by_name
    }


def _class_map(today: StateTable, new: StateTable, moves: dict[str, str]) -> Ints:
    finder = NameFinder(new.names)

    def class_called(written: str) -> int | None:
        """A level that has only one class stands for it."""
        name = class_meant(written, new.names)
        if (place := finder.find(name)) is not None:
            return place
        return new.levels.index(name) if new.levels.count(name) == 1 else None

    targets = []
    for name, level in zip(today.names, today.levels, strict=True):
        choices = [moves[name]] if name in moves else [name, level]
        found = [place for place in map(class_called, choices) if place is not None]
        if found:
            targets.append(found[0])
        elif name in moves:
            raise InputError(f"map: unknown class {moves[name]!r} in the proposal. {suggest(moves[name], new.names)}")
        else:
            raise InputError(
                f"today's class {name!r} is unmapped: the proposal has no class of that name, or of its level's. "
                f'Say where its drivers go, as in --map "{name}={new.names[0]}".'
            )
    return np.array(targets)

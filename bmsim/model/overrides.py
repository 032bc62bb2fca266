"""Setting values at dotted keys in a scenario's nested tables, as `--set` does."""

import re
from collections.abc import Mapping
from typing import Any

from bmsim.errors import InputError, suggest

_SELECTORS = ("law", "kind")  # the keys that choose which other keys their table has
_KEY_OF_A_KINDS_LAW = re.compile(r"claims\.kinds\..+\.size\..+")
# The tables whose entries are named, and what to say when a scenario lacks one.
_ABSENT = {
    "claims.kinds": "this scenario has no kinds of claim. Add claims.kinds to it first.",
    "classes": "this scenario has no [[classes]]. The classes of a scale are at scale.classes.",
    "scale.classes": "this scenario has no [scale]. Its [[classes]] are at classes.",
}


def override(data: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A changed copy of `data`."""
    if not isinstance(changes, Mapping):
        raise InputError(f'changes must be a mapping such as {{"claims.rate": 2}}, not {changes!r}.')
    for key in sorted(changes, key=lambda key: _turn(str(key))):
        data = _Change(str(key), changes[key], data).applied(data, str(key))
    return data


def _turn(key: str) -> int:
    """A new `law` or `kind` goes first, since it clears its table. A kind's law goes last, since it may inherit."""
    if key.rpartition(".")[2] in _SELECTORS:
        return 0
    return 2 if _KEY_OF_A_KINDS_LAW.fullmatch(key) else 1


class _Change:
    """One value, for one key of the scenario `root`. In each method, `path` is the part of the key below `node`."""

    def __init__(self, key: str, value: Any, root: dict[str, Any]) -> None:
        self.key = key
        self.value = value
        self.root = root

    def applied(self, node: Any, path: str) -> Any:
        if isinstance(node, list) and all(isinstance(entry, dict) for entry in node):
            return self._in_named_entries(node, path)
        above = self.key.removesuffix(path)
        if not isinstance(node, dict):
            raise InputError(f"{self.key}: {above[:-1]} is a value, and has no key {path!r}.")
        step, dot, rest = path.partition(".")
        if not dot:
            return self._in_table(node, step)
        if node.get(step) is None and above + step in _ABSENT:
            raise InputError(f"{self.key}: {_ABSENT[above + step]}")
        return node | {step: self.applied(node.get(step, {}), rest)}

    def _in_table(self, table: dict[str, Any], name: str) -> dict[str, Any]:
        is_users_column = self.key.endswith(f".where.{name}")
        is_another = str(table.get(name)).casefold() != str(self.value).casefold()
        if name in _SELECTORS and is_another and not is_users_column:
            return {name: self.value}
        return table | {name: self.value}

    def _in_named_entries(self, entries: list[dict[str, Any]], path: str) -> list[Any]:
        if path.startswith("*."):
            return [self._in_entry(entry, path.removeprefix("*.")) for entry in entries]
        names = [str(entry.get("name")) for entry in entries]
        # A name may itself hold dots, so take the longest that fits.
        meant = max((name for name in names if path.startswith(f"{name}.")), key=len, default=None)
        if meant is None:
            raise self._no_such_entry(path.partition(".")[0], names)
        rest = path.removeprefix(f"{meant}.")
        named = zip(names, entries, strict=True)
        return [self._in_entry(entry, rest) if name == meant else entry for name, entry in named]

    def _in_entry(self, entry: dict[str, Any], path: str) -> Any:
        """A kind without a law of its own has that of `claims.size`, so a change of one key starts from there."""
        changes_a_law = _KEY_OF_A_KINDS_LAW.fullmatch(self.key) and path != "size.law"
        if changes_a_law and "size" not in entry:
            entry = entry | {"size": self.root["claims"].get("size", {})}
        return self.applied(entry, path)

    def _no_such_entry(self, asked: str, names: list[str]) -> InputError:
        what = "kind" if self.key.startswith("claims.") else "class"
        if asked in names:
            return InputError(f"{self.key}: name a key of the {what}, as in {self.key}.deductible.")
        return InputError(f"{self.key}: unknown {what} {asked!r}. {suggest(asked, names)}")

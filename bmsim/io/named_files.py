"""The files that a scenario names: claims for an empirical law, and the table of a scale.

Their readers bring in pandas, which most scenarios do not need, so they are imported late.
"""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from bmsim.errors import DataWarning, InputError, suggest, warn_caller
from bmsim.limits import positive_number
from bmsim.model.overrides import override

_DIALECT_KEYS = ("decimal", "encoding", "sheet")
_SCALE_FILE_KEYS = ("file", "cover", *_DIALECT_KEYS)


def with_files_read(data: dict[str, Any], changes: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The data after the changes, with the contents of each file that it names in place of the name."""

    def beside(key: str) -> Path:
        """A file named in the scenario lies beside it; one named in `changes` lies where the user stands."""
        return Path() if any(f"{key}.".startswith(f"{changed}.") for changed in changes) else folder

    of_classes = {key: value for key, value in changes.items() if str(key).startswith("scale.classes.")}
    others = {key: value for key, value in changes.items() if key not in of_classes}
    data = override(_without_replaced(data, changes), others)
    kinds = _table(data, "claims").get("kinds")
    owners = {"claims": _table(data, "claims")}
    owners |= {f"claims.kinds.{k['name']}": k for k in kinds if "name" in _table(k)} if isinstance(kinds, list) else {}
    for key, size in ((f"{place}.size", _table(owner, "size")) for place, owner in owners.items()):
        if "file" in size and str(size.get("law")).strip().casefold() == "empirical":
            data = override(data, {key: _read_losses(size, key, beside(f"{key}.file"))})
    if "file" in (scale := _table(data, "scale")):
        start = str(_table(data, "start").get("class", ""))
        data = override(data, {"scale": _read_scale(scale, start, beside("scale.file"))})
    return override(data, of_classes)


def _without_replaced(data: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A change that gives a scale's classes in one way replaces those that the scenario gives in the other."""
    replaced: tuple[str, ...] = ()
    if "scale.file" in changes:
        replaced = ("classes",)
    elif "scale.classes" in changes:
        replaced = _SCALE_FILE_KEYS
    if not replaced or not (scale := _table(data, "scale")):
        return data
    return data | {"scale": {key: value for key, value in scale.items() if key not in replaced}}


def _table(data: Any, *keys: str) -> dict[str, Any]:
    for key in keys:
        data = data.get(key) if isinstance(data, dict) else None
    return data if isinstance(data, dict) else {}


def _read_losses(size: dict[str, Any], place: str, folder: Path) -> dict[str, Any]:
    from bmsim.io.claims.sizes import read_losses

    if "values" in size:
        raise InputError(f"{place}: give either file or values, not both.")
    texts, others = ("file", "column", "count", "weight", *_DIALECT_KEYS), ("where", "id", "limit")
    for key in size:
        if key not in ("law", *texts, *others):
            raise InputError(f"{place}: unknown key {key!r}. {suggest(key, texts + others)}")
    options: dict[str, Any] = _text_keys(size, texts, place) | {key: size[key] for key in others if key in size}
    if not isinstance(options.get("limit", ""), str):
        positive_number(f"{place}.limit", options["limit"])
    values, weights, notes = read_losses(folder / options.pop("file"), **options)
    _pass_on(notes, size["file"])
    return {"law": "empirical", "values": values} | ({} if weights is None else {"weights": weights})


def _read_scale(scale: dict[str, Any], start: str, folder: Path) -> dict[str, Any]:
    from bmsim.io.scales.table import read_scale

    if "classes" in scale:
        raise InputError("scale: give either file or classes, not both.")
    options = _text_keys(scale, _SCALE_FILE_KEYS, "scale")
    others = {key: value for key, value in scale.items() if key not in options}
    classes, notes = read_scale(folder / options.pop("file"), start, **options)
    _pass_on(notes, scale["file"])
    return others | {"classes": classes}


def _text_keys(table: dict[str, Any], keys: tuple[str, ...], place: str) -> dict[str, str]:
    for key in keys:
        if key in table and (isinstance(table[key], bool) or not isinstance(table[key], str | int | PathLike)):
            raise InputError(f"{place}.{key}: must be text, not {table[key]!r}.")
    return {key: str(table[key]) for key in keys if key in table}


def _pass_on(notes: list[str], file: str) -> None:
    for note in notes:
        warn_caller(f"{file}: {note.removeprefix('Warning: ')}", DataWarning)

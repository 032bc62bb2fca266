"""Scenario files: TOML, format 1."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from bmsim import scenarios
from bmsim.errors import DataWarning, InputError, suggest, warn_caller
from bmsim.io.text import read_text
from bmsim.model.overrides import override
from bmsim.model.scenario import Scenario
from bmsim.model.utility import ExponentialUtility

FORMAT = 1
_READER_KEYS = ("column", "decimal", "encoding", "sheet")


def load(source: str | PathLike[str], changes: Mapping[str, Any] | None = None) -> Scenario:
    """Read a bundled scenario by name, or a scenario file by path.

    `changes` sets dotted keys, as `--set` does: `{"claims.rate": 2}`.
    """
    path = _find(source)
    text = read_text(path)
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = f": {text.split(chr(10))[int(place[1]) - 1][:80]!r}" if place else ""  # repr shows hidden characters
        raise InputError(f"{path} is not valid TOML: {error}{line}. `bmsim scenarios paper` shows the form.") from None
    data = override(data, changes or {})
    version = data.pop("format", FORMAT)
    if version != FORMAT or isinstance(version, bool):
        raise InputError(f"format: this bmsim reads format {FORMAT}, not {version!r}. Correct it, or upgrade bmsim.")
    size = data["claims"].get("size") if isinstance(data.get("claims"), dict) else None
    if isinstance(size, dict) and size.get("law") == "empirical" and "file" in size:
        # A file named in the scenario lies beside it; one named in `changes` lies where the user stands.
        moved = any(key in ("claims", "claims.size", "claims.size.file") for key in changes or ())
        data = override(data, {"claims.size": _read_values(size, Path() if moved else path.parent)})
    scenario = Scenario(**data)
    for slip in _likely_slips(scenario):
        warn_caller(slip, DataWarning)
    return scenario


def _likely_slips(scenario: Scenario) -> Iterator[str]:
    """Values that are allowed, but are usually a mistake of units."""
    if scenario.interest > 0.5:
        yield f"interest is {scenario.interest:.0%} a year. Write 4% as 0.04."
    if scenario.scale and scenario.scale.base_premium > 20 and min(c.relativity for c in scenario.scale.classes) > 10:
        yield "every relativity is above 10. If they are in per cent, write 75% as 0.75."
    unit = scenario.claims.size.unit
    if isinstance(scenario.utility, ExponentialUtility) and scenario.utility.risk_aversion * unit > 20:
        yield f"risk_aversion is per unit of money, and extreme for these losses. A usual value is {0.2 / unit:.1g}."


def dumps(scenario: Scenario) -> str:
    """The scenario as a file that stands alone: an empirical law carries its values."""
    data = {"format": FORMAT} | scenario.to_data()
    size = data["claims"]["size"]
    if isinstance(size, dict) and "values" in size:
        size["values"] = np.asarray(size["values"]).tolist()
    try:
        return tomli_w.dumps(data)
    except TypeError:
        raise InputError("a scenario that holds a function or a scipy law cannot be written to a file.") from None


def _find(source: str | PathLike[str]) -> Path:
    if not isinstance(source, str | PathLike):
        raise InputError(f"a scenario is a Scenario, a bundled name or a path, not {source!r}.")
    bundled, path = scenarios.bundled(), Path(source)
    if isinstance(source, str) and source in bundled:
        return bundled[source]
    if path.name == str(source) and not path.suffix and not path.is_file():
        raise InputError(f"no file or bundled scenario is named {str(source)!r}. {suggest(source, bundled)}")
    return path


def _read_values(size: dict[str, Any], folder: Path) -> dict[str, Any]:
    from bmsim.io.claims_file import read_losses  # brings in pandas, which most scenarios do not need

    if "values" in size:
        raise InputError("claims.size: give either file or values, not both.")
    for key, value in size.items():
        if key not in ("law", "file", *_READER_KEYS):
            raise InputError(f"claims.size: unknown key {key!r}. {suggest(key, ('file', *_READER_KEYS))}")
        if isinstance(value, bool) or not isinstance(value, str | int):
            raise InputError(f"claims.size.{key}: must be text, not {value!r}.")
    options = {key: str(size[key]) for key in _READER_KEYS if key in size}
    values, notes = read_losses(folder / str(size["file"]), **options)
    for note in notes:
        warn_caller(f"{size['file']}: {note}", DataWarning)
    return {"law": "empirical", "values": values}

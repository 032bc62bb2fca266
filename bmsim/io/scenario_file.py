"""Scenario files: TOML, format 1."""

import os
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from bmsim import scenarios
from bmsim.errors import DataWarning, InputError, suggest, warn_caller
from bmsim.io.named_files import with_files_read
from bmsim.io.text import read_text
from bmsim.model.scenario import Scenario
from bmsim.model.utility import ExponentialUtility

FORMAT = 1
_DEEPEST = 32  # A scenario nests 5 deep. Far deeper ones exhaust the stack of whatever walks them.
_LONGEST_INTEGER = 1024  # In bits: the range of a float. Python refuses even to print far longer ones.
_PLAIN_FORMS = {  # By Unicode's category of a sign.
    "Zs": "Type a plain space in its place, or delete it.",
    "Cf": "It cannot be seen: type the line anew.",
    "Pi": "Type a straight quote in its place.",
    "Pf": "Type a straight quote in its place.",
}


def load(source: str | PathLike[str], changes: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario: a bundled one by its name, or a file by its path.

    The files that it names, of claims or of a scale, are read too. Rows that they leave out draw a `DataWarning`.

    Args:
        source: A bundled name such as "paper" or "belgium", or the path of a TOML file. The command
            `bmsim scenarios` lists the names.
        changes: New values for dotted keys, as `--set` gives them: `{"claims.rate": 2}`.

    Returns:
        The `Scenario`, checked.

    Example:
        >>> import bmsim
        >>> bmsim.load("paper", {"claims.rate": 2}).claims.rate
        2.0
    """
    path = _find(source)
    data = with_files_read(_parse(path), _checked(changes or {}), path.parent)
    version = data.pop("format", FORMAT)
    if version != FORMAT or isinstance(version, bool):
        raise InputError(f"format: this bmsim reads format {FORMAT}, not {version!r}. Correct it, or upgrade bmsim.")
    try:
        scenario = Scenario(**data)
    except InputError as error:
        if "\\xa0" not in str(error):  # This is how a message quotes it.
            raise
        raise InputError(f"{error} The sign \\xa0 is a no-break space. {_PLAIN_FORMS['Zs']}") from None
    for slip in _likely_slips(scenario):
        warn_caller(slip, DataWarning)
    return scenario


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _not_toml(path, text, error) from None
    except RecursionError:
        raise _too_deep(str(path)) from None
    except ValueError:
        raise _too_long(str(path)) from None
    _check_size(data, str(path))
    return data


def _not_toml(path: Path, text: str, error: tomllib.TOMLDecodeError) -> InputError:
    lines = text.split("\n")
    place = re.search(r"at line (\d+), column (\d+)", str(error))
    line = lines[int(place[1]) - 1] if place else lines[-1]
    shown = f": {line[:80]!r}" if place else ""  # repr shows hidden characters
    at_fault = line[int(place[2]) - 1 :][:1] if place else ""
    if "twice" in str(error):
        remedy = "Delete one of the two."
    else:
        remedy = _about_lookalike(at_fault) or "`bmsim scenarios paper` shows the form."
    return InputError(f"{path} is not valid TOML: {error}{shown}. {remedy}")


def _about_lookalike(text: str) -> str:
    """Text copied from a web page or a word processor has signs that only look like those of a keyboard."""
    for sign in text:
        plain = _PLAIN_FORMS.get(unicodedata.category(sign))
        if plain and not sign.isascii():
            return f"It holds a {unicodedata.name(sign, 'hidden sign').lower()} (U+{ord(sign):04X}). {plain}"
    return ""


def _checked(changes: Mapping[str, Any]) -> Mapping[str, Any]:
    if not isinstance(changes, Mapping):
        raise InputError(f'changes must be a mapping such as {{"claims.rate": 2}}, not {changes!r}.')
    for key, value in changes.items():
        _check_size(value, f"the change to {str(key)[:40]}", depth=str(key).count("."))
    return changes


def _check_size(value: Any, place: str, depth: int = 0) -> None:
    if depth > _DEEPEST:
        raise _too_deep(place)
    if isinstance(value, int) and value.bit_length() > _LONGEST_INTEGER:
        raise _too_long(place)
    for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        if not isinstance(item, float):
            _check_size(item, place, depth + 1)


def _too_deep(place: str) -> InputError:
    return InputError(f"{place} nests lists or tables more than {_DEEPEST} deep. No scenario needs that: flatten it.")


def _too_long(place: str) -> InputError:
    return InputError(f"{place} holds a whole number of more than 300 digits. Correct it.")


def _likely_slips(scenario: Scenario) -> Iterator[str]:
    """Values that are allowed, but are usually a mistake of units."""
    if scenario.interest > 0.5:
        yield f"interest is {scenario.interest:.0%} a year. Write 4% as 0.04."
    if scenario.scale and scenario.scale.base_premium > 20 and min(c.relativity for c in scenario.scale.classes) > 10:
        yield "every relativity is above 10. If they are in per cent, write 75% as 0.75."
    unit = scenario.claims.unit
    if isinstance(scenario.utility, ExponentialUtility) and scenario.utility.risk_aversion * unit > 20:
        yield f"risk_aversion is per unit of money, and extreme for these losses. A usual value is {0.2 / unit:.1g}."


def dumps(scenario: Scenario) -> str:
    """The scenario as a file that stands alone: an empirical law carries its values, and a scale its classes."""
    data = {"format": FORMAT} | scenario.to_data()
    for size in (owner.get("size") for owner in (data["claims"], *data["claims"].get("kinds", ()))):
        if isinstance(size, dict):
            size |= {key: np.asarray(size[key]).tolist() for key in ("values", "weights") if key in size}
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
    if path.name == str(source) and not path.suffix and not os.path.isfile(path):
        raise InputError(f"no file or bundled scenario is named {str(source)[:80]!r}. {suggest(source, bundled)}")
    return path

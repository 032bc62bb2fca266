"""The options that commands share. Nothing here imports a numerical library."""

import math
import reprlib
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, BadParameter, Context, Option

from bmsim.errors import DataWarning, InputError, warn_caller

if TYPE_CHECKING:
    from bmsim.model.scenario import Scenario

_TEXT_KEYS = ("class", "name", "on_report", "to", "file", "column", "id", "sheet", "decimal", "encoding", "cover")
MOST_BANDS = 30  # rows of classes or levels that people are shown unasked
READ_PORTFOLIO = ("portfolio", "design", "calibrate", "project")  # the commands that use [portfolio]
_DEEPEST = 50  # levels of a key or a value; a scenario has about five


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"
    latex = "latex"


class By(StrEnum):
    class_ = "class"
    level = "level"


class Method(StrEnum):
    auto = "auto"
    wealth_grid = "wealth-grid"
    paper = "paper"


class Sampling(StrEnum):
    plain = "plain"
    sobol = "sobol"
    martingale = "martingale"


def _writable(folder: Path | None) -> Path | None:
    from bmsim.io.files import prepare

    if folder is not None:
        prepare(folder)
    return folder


def _note_idle_changes(context: Context, changes: list[str] | None) -> list[str] | None:
    """Every `--set` passes through here, so no command can ignore a key of `[portfolio]` in silence."""
    command = context.command.name
    if command in READ_PORTFOLIO or command == "occupancy":  # which says more about it itself
        return changes
    keys = [change.partition("=")[0].strip() for change in changes or ()]
    if idle := [key for key in keys if key.partition(".")[0] == "portfolio"]:
        warn_caller(
            f"--set {', '.join(idle)} has no effect here: {command} follows one driver, whose rate is claims.rate. "
            f"Only these commands use [portfolio]: {', '.join(READ_PORTFOLIO)}.",
            DataWarning,
        )
    return changes


def count(text: str) -> int:
    """A whole number, which may be written as 1e6."""
    try:
        number = float(text)
        return int(number) if number.is_integer() else int(text)
    except ValueError:
        raise BadParameter(f"{text!r} is not a whole number, such as 100000 or 1e5.") from None


_POLICIES = "optimal, best-per-class, best-constant, always, never, lookahead:3, constant:0.3 or per-class:C1=0.3,C2=0."
_STATE = (
    "As class=C2,time=1.6,clock=1.6,wealth=5; on a scale, reported=1 in place of the clock. "
    "A name with , or = may go in double quotes."
)

ScenarioArgument = Annotated[str, Argument(metavar="SCENARIO", help="A bundled name or a scenario file.")]
SetOption = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        callback=_note_idle_changes,
        help="Override a key, as in claims.rate=2. Repeatable.",
    ),
]
PolicyOption = Annotated[str, Option("--policy", metavar="POLICY", help=_POLICIES)]
PoliciesOption = Annotated[
    list[str] | None,
    Option("--policy", metavar="POLICY", help=f"{_POLICIES} Repeatable. Default: the first five."),
]
StateOption = Annotated[str | None, Option("--at", metavar="STATE", help=f"{_STATE} Default: the start.")]
StatesOption = Annotated[
    list[str] | None,
    Option("--at", metavar="STATE", help=f"{_STATE} Repeatable; class=* is every class. Default: the start."),
]
PathsOption = Annotated[
    int | None,
    Option(
        "--paths",
        parser=count,
        metavar="N",
        help="Paths to simulate. Default: a million; martingale, a thousand; with --target-se, a cap of a billion.",
    ),
]
ByOption = Annotated[
    By | None, Option("--by", help="A row for each class, or each level. Default: classes; for people, levels.")
]
YearsOption = Annotated[int | None, Option("--years", help="Years to show. Default: all; 30 if there is no end.")]
SeedOption = Annotated[int | None, Option("--seed", help="Repeats a run. Default: a fresh one, which is reported.")]
JobsOption = Annotated[int, Option("--jobs", help="Cores to use; -1 is all. The numbers do not depend on it.")]
SamplingOption = Annotated[
    Sampling, Option("--sampling", help="sobol gives smaller errors in the same time, and martingale far smaller.")
]
TargetOption = Annotated[
    float | None, Option("--target-se", help="Simulate until certainty equivalents have this standard error.")
]
SchedulerOption = Annotated[str | None, Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")]
FormatOption = Annotated[
    Format, Option("--format", help="table is rounded for people, and latex for a paper; csv and json hold everything.")
]
OutOption = Annotated[
    Path | None,
    Option(
        "--out",
        metavar="DIR",
        callback=_writable,
        help="Write the full table, figures and a record of the run.",
    ),
]
XlsxOption = Annotated[
    bool, Option("--xlsx", help="With --out, also write a workbook: the table, a summary and the assumptions.")
]


def parse_value(key: str, text: str) -> Any:
    """A number, a TOML value, or else plain text."""
    text = text.strip()
    if key.rpartition(".")[2] in _TEXT_KEYS and not text.startswith(('"', "'")):
        return text
    try:
        value = _literal(text)
        _check_size(value, _DEEPEST)
    except RecursionError:
        raise InputError(f"{key or 'a list'}: {reprlib.repr(text)} is nested over {_DEEPEST} deep.") from None
    except (OverflowError, ValueError):  # the second is Python's limit on the digits of an integer
        raise InputError(f"{key or 'a list'}: {reprlib.repr(text)} holds a number that is too large.") from None
    return value


def _literal(text: str) -> Any:
    import tomllib

    try:
        document = tomllib.loads(f"value = {text}", parse_float=_float)
        return document["value"] if len(document) == 1 else text  # a second line must not be dropped
    except tomllib.TOMLDecodeError:
        pass
    try:
        return _float(text)
    except ValueError:
        return text


def _float(text: str) -> float:
    """Only the word means infinity: digits that overflow are a mistake."""
    if math.isinf(number := float(text)) and "inf" not in text.lower():
        raise OverflowError
    return number


def _check_size(value: Any, levels: int) -> None:
    """Refuse what Python could parse, but would fail to convert or print later."""
    if levels < 0:
        raise RecursionError
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise OverflowError
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            _check_size(item, levels - 1)


def assignments(texts: list[str] | None, flag: str, example: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts or ():
        key, equals, value = (part.strip() for part in text.partition("="))
        if not (key and equals and value):
            raise InputError(f"{flag} {text!r}: write it as in {flag} {example}.")
        if key.count(".") > _DEEPEST:
            raise InputError(f"{flag}: the key {reprlib.repr(key)} is nested over {_DEEPEST} deep.")
        if key in found:
            raise InputError(f"{flag} names {key} twice. Give it once.")
        found[key] = value
    return found


def load_scenario(source: str, changes: list[str] | None) -> "Scenario":
    from bmsim.io.scenario_file import load

    texts = assignments(changes, "--set", "claims.rate=2")
    return load(source, {key: parse_value(key, text) for key, text in texts.items()})

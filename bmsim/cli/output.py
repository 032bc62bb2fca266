"""Results to standard output, messages to standard error, and runs to a folder."""

import sys
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bmsim import __version__
from bmsim.cli.options import Format
from bmsim.errors import InputError
from bmsim.rounding import is_number, listed, printable, rounded

if TYPE_CHECKING:
    import pandas as pd

    from bmsim.io.files import Content
    from bmsim.model.scenario import Scenario

WIDTH = 100
RUN_FORMAT = 1
_MOST_ROWS = 200  # that people are shown unasked
_MOST_LETTERS = 20  # that a warning about fonts lists

messages: list[str] = []  # what this run has said about its result, which a workbook repeats


def say(text: str, passing: bool = False) -> None:
    """A message. A `passing` one is about the run, and means nothing to a later reader of its result."""
    print(printable(text), file=sys.stderr)
    if not passing:
        messages.append(text)


def write(text: str = "", indent: str = "") -> None:
    """A paragraph of the result, for people."""
    print(textwrap.fill(printable(text), WIDTH, subsequent_indent=indent, break_on_hyphens=False))


def headings(*names: str) -> dict[str, str]:
    return {name: name.replace("_", "\n") for name in names}


def show(
    table: "pd.DataFrame | Mapping[str, Sequence[Any]]",
    format: Format,
    columns: Mapping[str, str],
    most: int = _MOST_ROWS,
) -> None:
    """CSV and JSON get the whole table; people get `columns`, under the headings given, and `most` rows.

    LaTeX gets every row of `columns` under their own names, or of all columns if none are given.
    The table may be a mapping of columns, which people are shown without the wait for pandas.
    """
    if format is Format.table:
        _show_people({name: table[name] for name in columns}, columns, most)
        return
    import pandas as pd

    from bmsim.io.latex import latex_lines
    from bmsim.io.tables import csv_pieces, json_pieces

    whole = pd.DataFrame(table)
    if format is Format.latex:
        sys.stdout.writelines(latex_lines(whole, list(columns)))
    elif format is Format.csv:
        sys.stdout.writelines(csv_pieces(whole))
    else:
        sys.stdout.writelines(json_pieces(whole))


def _show_people(columns: Mapping[str, Any], titles: Mapping[str, str], most: int) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name, column in columns.items():
        numeric = _is_numeric(column)
        heading = Text(printable(titles[name]))
        grid.add_column(heading, justify="right" if numeric else "left", overflow="fold", no_wrap=numeric)
    cells = [rounded(name, _head(column, most)) for name, column in columns.items()]
    for row in zip(*cells, strict=True):
        grid.add_row(*map(Text, row))
    Console(width=WIDTH, highlight=False).print(grid)
    rows = max(map(len, columns.values()), default=0)
    if rows > most:
        write(f"... and {rows - most:,} more rows. --format csv or --out gives them all.")


def _is_numeric(column: Any) -> bool:
    if hasattr(column, "dtype"):
        return column.dtype.kind in "iuf"
    return all(value is None or is_number(value) for value in column)


def _head(column: Any, most: int) -> list[Any]:
    return listed(column.iloc[:most] if hasattr(column, "iloc") else column[:most])


def shown_by(table: "pd.DataFrame", by: str | None) -> str:
    """People see levels, unless they ask otherwise or every class is its own level."""
    return by or ("level" if (table.level != table["class"]).any() else "class")


def explain_bands(table: "pd.DataFrame", by: str, rows: int) -> None:
    if rows < table[by].nunique():
        write(f"Neighbours with small shares are taken together. --by {by} shows each.")


def report_seed(given: int | None, table: "pd.DataFrame") -> None:
    if given is None and "seed" in table.attrs:
        seed = table.attrs["seed"]
        say(f"The seed was {seed}. Repeat this run with --seed {seed}.", passing=True)


@dataclass(frozen=True)
class Destination:
    """What `--out` and `--xlsx` ask for. A command makes it first, so that a mistake is refused before the work."""

    folder: Path | None
    xlsx: bool

    def __post_init__(self) -> None:
        if self.xlsx and self.folder is None:
            raise InputError("--xlsx adds a workbook to the files of --out. Give --out DIR too.")


def save(
    destination: Destination,
    name: str,
    table: "pd.DataFrame",
    figures: Mapping[str, Callable[[Any], Any]],
    settings: Mapping[str, Any],
    scenario: "Scenario | None" = None,
    more: "Mapping[str, Scenario] | None" = None,
    summary: Mapping[str, Any] | None = None,
) -> None:
    """Write the table, the figures, and all that is needed to repeat the run. `settings` are its options.

    `more` names scenarios that are results. `summary` is for the workbook: under each label in words a number, a
    text or a small table. A label or column with a word such as "ratio" or "share" is shown in per cent.
    """
    out = destination.folder
    if out is None:
        return
    import json

    from bmsim.io.files import write_files
    from bmsim.io.scenario_file import dumps
    from bmsim.io.tables import csv_pieces, strict

    results = more or {}
    options = {key: value for key, value in settings.items() if value is not None}
    if "seed" in table.attrs:
        options["seed"] = table.attrs["seed"]
    record = {"format": RUN_FORMAT, "version": __version__, "command": name, "options": options}

    files: dict[str, Content] = {f"{name}.csv": csv_pieces(table)}
    if destination.xlsx:
        from bmsim.cli.handout import reports
        from bmsim.io.workbook import workbook

        sheets = reports(
            name, table, summary=summary, messages=messages, options=options, scenario=scenario, results=results
        )
        files[f"{name}.xlsx"] = workbook(table, name, sheets)
    elif (out / f"{name}.xlsx").exists():
        say(f"Warning: {out / name}.xlsx is not of this run. --xlsx would write it anew.")
    if scenario is not None:
        record["scenario"] = f"{name}-scenario.toml"
        files[f"{name}-scenario.toml"] = dumps(scenario)
    files[f"{name}-run.json"] = json.dumps(strict(record), indent=2, default=str) + "\n"
    files |= {file: dumps(result) for file, result in results.items()}
    if figures:
        files |= _pictures(figures)
    write_files(out, files)
    say(f"Wrote to {out}: {', '.join(files)}.")


def _pictures(figures: Mapping[str, Callable[[Any], Any]]) -> dict[str, bytes]:
    from bmsim.cli.pictures import picture  # matplotlib is slow to import

    pictures = {f"{name}.png": picture(draw) for name, draw in figures.items()}
    if missing := {letter for each in pictures.values() for letter in each.missing_letters}:
        shown = " ".join(sorted(missing)[:_MOST_LETTERS])
        say(f"Warning: figures show boxes for letters that no installed font has: {shown}. Install a font for them.")
    return {file: each.png for file, each in pictures.items()}

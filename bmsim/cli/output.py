"""Results to standard output, messages to standard error, and runs to a folder."""

import io
import math
import sys
import textwrap
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bmsim import __version__
from bmsim.cli.options import Format
from bmsim.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from bmsim.io.files import Content
    from bmsim.model.scenario import Scenario

WIDTH = 100
RUN_FORMAT = 1
_MOST_ROWS = 200
_MOST_LETTERS = 20


def printable(text: object) -> str:
    """Control characters in a user's names are shown, not obeyed."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))


def say(text: str) -> None:
    print(printable(text), file=sys.stderr)


def write(text: str = "", indent: str = "") -> None:
    """A paragraph of the result, for people."""
    print(textwrap.fill(printable(text), WIDTH, subsequent_indent=indent, break_on_hyphens=False))


def _cells(name: str, values: list[Any]) -> list[str]:
    """Errors get two digits. Other numbers get about six, on one decimal point."""
    sizes = sorted(abs(v) for v in values if isinstance(v, float) and 0 < abs(v) < math.inf)
    decimals = max(5 - math.floor(math.log10(sizes[len(sizes) * 2 // 3])), 0) if sizes else 0
    if all(size == round(size, 3) for size in sizes):  # as the user typed them
        decimals = next(d for d in range(4) if all(size == round(size, d) for size in sizes))

    def cell(value: Any) -> str:
        if isinstance(value, bool) or not isinstance(value, Real):
            return "" if value is None else printable(value).replace("\n", "\\n")
        if not isinstance(value, float):
            return str(value)
        if math.isnan(value):
            return ""
        if name.endswith(("_se", "error", "tolerance")):
            return f"{value:.0f}" if 100 <= value < 1e6 else f"{value:.2g}"
        if name == "z":
            return f"{value:z.1f}"
        return f"{value:.5g}" if decimals > 9 or abs(value) >= 1e12 else f"{value:z.{decimals}f}"

    return [cell(value) for value in values]


def headings(*names: str) -> dict[str, str]:
    return {name: name.replace("_", "\n") for name in names}


def show(
    table: "pd.DataFrame | Mapping[str, Sequence[Any]]",
    format: Format,
    columns: Mapping[str, str],
    most: int = _MOST_ROWS,
) -> None:
    """CSV and JSON get the whole table; people get `columns`, under the headings given, and `most` rows.

    The table may be a mapping of columns, which people are shown without the wait for pandas.
    """
    if format is Format.table:
        _show_people({name: table[name] for name in columns}, columns, most)
        return
    import pandas as pd

    from bmsim.io.tables import csv_pieces, json_pieces

    pieces = csv_pieces if format is Format.csv else json_pieces
    sys.stdout.writelines(pieces(pd.DataFrame(table)))


def _show_people(columns: Mapping[str, Any], titles: Mapping[str, str], most: int) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name, column in columns.items():
        number = _is_numeric(column)
        grid.add_column(
            Text(printable(titles[name])), justify="right" if number else "left", overflow="fold", no_wrap=number
        )
    for row in zip(*(_cells(name, _head(column, most)) for name, column in columns.items()), strict=True):
        grid.add_row(*map(Text, row))
    Console(width=WIDTH, highlight=False).print(grid)
    if (more := max(map(len, columns.values()), default=0) - most) > 0:
        write(f"... and {more:,} more rows. --format csv or --out gives them all.")


def _is_numeric(column: Any) -> bool:
    if hasattr(column, "dtype"):
        return column.dtype.kind in "iuf"
    return all(value is None or (isinstance(value, Real) and not isinstance(value, bool)) for value in column)


def _head(column: Any, most: int) -> list[Any]:
    """The first values of a Series, array or list, with None for those that pandas marks as missing."""
    if hasattr(column, "iloc"):
        head = column.iloc[:most]
        return [None if missing else value for value, missing in zip(head.tolist(), head.isna(), strict=True)]
    return list(column[:most])


def shown_by(table: "pd.DataFrame", by: str | None) -> str:
    """People see levels, unless they ask otherwise or every class is its own level."""
    return by or ("level" if (table.level != table["class"]).any() else "class")


def explain_bands(table: "pd.DataFrame", by: str, rows: int) -> None:
    if rows < table[by].nunique():
        write(f"Neighbours with small shares are taken together. --by {by} shows each.")


def report_seed(given: int | None, table: "pd.DataFrame") -> None:
    if given is None and "seed" in table.attrs:
        say(f"The seed was {table.attrs['seed']}. Repeat this run with --seed {table.attrs['seed']}.")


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
) -> None:
    """Write the table, the figures, and all that is needed to repeat the run. `settings` are its options.

    `more` names scenarios that are results.
    """
    out = destination.folder
    if out is None:
        return
    import json

    from bmsim.io.files import write_files
    from bmsim.io.scenario_file import dumps
    from bmsim.io.tables import csv_pieces, strict, workbook

    options = {key: value for key, value in settings.items() if value is not None}
    record = {"format": RUN_FORMAT, "version": __version__, "command": name, "options": options}
    files: dict[str, Content] = {f"{name}.csv": csv_pieces(table)}
    if destination.xlsx:
        files[f"{name}.xlsx"] = workbook(table, name)
    elif (out / f"{name}.xlsx").exists():
        say(f"Warning: {out / name}.xlsx is not of this run. --xlsx would write it anew.")
    if "seed" in table.attrs:
        options["seed"] = table.attrs["seed"]
    if scenario is not None:
        record["scenario"] = f"{name}-scenario.toml"
        files[f"{name}-scenario.toml"] = dumps(scenario)
    files[f"{name}-run.json"] = json.dumps(strict(record), indent=2, default=str) + "\n"
    files |= {file: dumps(other) for file, other in (more or {}).items()}
    files |= _pictures(figures)
    write_files(out, files)
    say(f"Wrote to {out}: {', '.join(files)}.")


def _pictures(figures: Mapping[str, Callable[[Any], Any]]) -> dict[str, bytes]:
    pictures: dict[str, bytes] = {}
    unmet: set[str] = set()
    for name, draw in figures.items():
        pictures[f"{name}.png"], letters = _png(draw)
        unmet |= letters
    if unmet:
        shown = " ".join(sorted(unmet)[:_MOST_LETTERS])
        say(f"Warning: figures show boxes for letters that no installed font has: {shown}. Install a font for them.")
    return pictures


def _png(draw: Callable[[Any], Any]) -> tuple[bytes, set[str]]:
    """The picture, and the letters in it that no font has."""
    from matplotlib.figure import Figure

    from bmsim.plots.canvas import SIZE
    from bmsim.plots.fonts import add_fallbacks

    figure, picture = Figure(figsize=SIZE, layout="constrained"), io.BytesIO()
    draw(figure.add_subplot())
    unmet = {letter for ax in figure.axes for letter in add_fallbacks(ax)}
    with warnings.catch_warnings():
        if unmet:  # matplotlib would warn of each
            warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(picture, format="png", dpi=130)
    return picture.getvalue(), unmet

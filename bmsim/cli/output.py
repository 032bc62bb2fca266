"""Results to standard output, messages to standard error, and runs to a folder."""

import io
import json
import math
import sys
import textwrap
from collections.abc import Callable, Mapping
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bmsim import __version__
from bmsim.cli.options import Format
from bmsim.io.files import write_files

if TYPE_CHECKING:
    import pandas as pd

    from bmsim.model.scenario import Scenario

WIDTH = 100
RUN_FORMAT = 1
_MOST_ROWS = 200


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
    import pandas as pd

    sizes = sorted(abs(v) for v in values if isinstance(v, float) and 0 < abs(v) < math.inf)
    decimals = max(5 - math.floor(math.log10(sizes[len(sizes) * 2 // 3])), 0) if sizes else 0
    if all(size == round(size, 3) for size in sizes):  # as the user typed them
        decimals = next(d for d in range(4) if all(size == round(size, d) for size in sizes))

    def cell(value: Any) -> str:
        if isinstance(value, bool) or not isinstance(value, Real):
            return "" if value is None or value is pd.NA else printable(value).replace("\n", "\\n")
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


def show(table: "pd.DataFrame", format: Format, columns: Mapping[str, str]) -> None:
    """CSV and JSON get the whole table; people get `columns`, under the headings given."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from bmsim.io.tables import to_csv, to_json

    if format is not Format.table:
        sys.stdout.write(to_csv(table) if format is Format.csv else to_json(table))
        return
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name, heading in columns.items():
        number = table[name].dtype.kind in "iuf"
        grid.add_column(
            Text(printable(heading)), justify="right" if number else "left", overflow="fold", no_wrap=number
        )
    head = table.head(_MOST_ROWS)
    for row in zip(*(_cells(name, head[name].tolist()) for name in columns), strict=True):
        grid.add_row(*map(Text, row))
    Console(width=WIDTH, highlight=False).print(grid)
    if len(table) > _MOST_ROWS:
        write(f"... and {len(table) - _MOST_ROWS:,} more rows. --format csv or --out gives them all.")


def report_seed(given: int | None, table: "pd.DataFrame") -> None:
    if given is None and "seed" in table.attrs:
        say(f"The seed was {table.attrs['seed']}. Repeat this run with --seed {table.attrs['seed']}.")


def save(
    out: Path | None,
    name: str,
    table: "pd.DataFrame",
    figures: Mapping[str, Callable[[Any], Any]],
    settings: Mapping[str, Any],
    scenario: "Scenario | None" = None,
) -> None:
    """Write the table, the figures, and all that is needed to repeat the run. `settings` are its options."""
    if out is None:
        return
    from bmsim.io.scenario_file import dumps
    from bmsim.io.tables import strict, to_csv

    options = {key: value for key, value in settings.items() if value is not None}
    record = {"format": RUN_FORMAT, "version": __version__, "command": name, "options": options}
    files: dict[str, str | bytes] = {f"{name}.csv": to_csv(table)}
    if "seed" in table.attrs:
        options["seed"] = table.attrs["seed"]
    if scenario is not None:
        record["scenario"] = f"{name}-scenario.toml"
        files[f"{name}-scenario.toml"] = dumps(scenario)
    files[f"{name}-run.json"] = json.dumps(strict(record), indent=2, default=str) + "\n"
    files |= {f"{figure}.png": _png(draw) for figure, draw in figures.items()}
    write_files(out, files)
    say(f"Wrote to {out}: {', '.join(files)}.")


def _png(draw: Callable[[Any], Any]) -> bytes:
    from matplotlib.figure import Figure

    from bmsim.plots.canvas import SIZE

    figure, picture = Figure(figsize=SIZE, layout="constrained"), io.BytesIO()
    draw(figure.add_subplot())
    figure.savefig(picture, format="png", dpi=130)
    return picture.getvalue()

"""From rows of cells to the wanted columns."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.dtypes import StringDType

from bmsim.errors import InputError, LimitError
from bmsim.io.cells.header import TOP_ROWS, Header, Row, holds_data

MAX_ROWS = 20_000_000

_TOTAL = re.compile(
    r"\b((sub)?(totals?|totale|totaal|totalt)(?!.?(loss|theft))|sum(?!.?insured)|(gesamt|zwischen)?summe"
    r"|gesamt|somme|suma|average|mean)\b|^\W*all( years)?\W*$|итого|合計|合计",
    re.IGNORECASE,
)
_CHUNK = 500  # Rows are packed into arrays this often, before the garbage collector starts to scan them.

Arrays = tuple[np.ndarray, np.ndarray | None]


@dataclass(frozen=True)
class Column:
    """The text of each cell, and the numbers that a workbook or a DataFrame held as numbers (else NaN)."""

    name: str
    text: np.ndarray
    stored: np.ndarray | None = None


@dataclass(frozen=True)
class Cells:
    """The wanted columns of a table, by role, before any text is read as a number."""

    source: str
    unit: str  # "line" in a text file, "row" elsewhere.
    lines: np.ndarray
    columns: dict[str, Column]
    spare: list[Column] = field(default_factory=list)  # Columns that a user may have forgotten to name.
    labelled: list[int] = field(default_factory=list)  # Positions of rows that start with "Total" or such.
    short: list[int] = field(default_factory=list)  # Lines with too few cells, which are not among `lines`.
    above: list[int] = field(default_factory=list)  # Lines above the header that look like data.
    usual_mark: str | None = None  # The decimal mark, where the separator rules out the other.
    notes: list[str] = field(default_factory=list)

    def show(self, role: str, position: int) -> str:
        """A cell and its place, as in `line 12: 'n/a'`."""
        return f"{self.unit} {self.lines[position]}: {self.columns[role].text[position][:40]!r}"


def collect(rows: Iterable[Row], header: Header, source: str, unit: str) -> Cells:
    """The wanted cells of every row below the header. A row with too many cells stops the reading."""
    top = list(islice(rows := iter(rows), 2 * TOP_ROWS))
    full = [row for line, row in top if line > header.line and len(row) == header.width]
    places = [*header.places.values(), *header.spare(full[:TOP_ROWS])]
    chunks: list[tuple[np.ndarray, list[Arrays]]] = []
    lines: list[int] = []
    kept: list[Sequence[Any]] = []
    labelled, short, above, count = [], [], [], 0

    def pack() -> None:
        check_rows(count, source)
        chunks.append((np.array(lines), [as_arrays([row[i] for row in kept]) for i in places]))
        lines.clear()
        kept.clear()

    for line, row in chain(top, rows):
        if line <= header.line:
            if line < header.line and holds_data(row, header):
                above.append(line)
        elif len(row) == header.width:
            if is_total_label(row):
                labelled.append(count)
            lines.append(line)
            kept.append(row)
            count += 1
            if count % _CHUNK == 0:
                pack()
        elif len(row) < header.width:
            short.append(line)
        else:
            raise too_wide(row, header.width, f"{source}, {unit} {line}")
    if not count:
        raise InputError(f"{source} has no usable amounts: no full row follows the column names.")
    if lines:
        pack()
    columns = [_join(header.names[place], [parts[i] for _, parts in chunks]) for i, place in enumerate(places)]
    wanted, spare = dict(zip(header.places, columns, strict=False)), columns[len(header.places) :]
    return Cells(source, unit, np.concatenate([lines for lines, _ in chunks]), wanted, spare, labelled, short, above)


def check_rows(count: int, source: str) -> None:
    if count > MAX_ROWS:
        raise LimitError(f"{source} has more than {MAX_ROWS:,} rows. Split it, or take a sample.")


def too_wide(row: Sequence[Any], width: int, place: str) -> InputError:
    return InputError(
        f"{place}: {len(row)} cells where the table has {width}, in {str(list(row))[:100]}. "
        "Put quotes round any value that holds the separator."
    )


def is_total_label(row: Sequence[Any]) -> bool:
    """Whether the first filled cell of a row says "Total" or the like."""
    label = next(filter(None, row), "")
    return isinstance(label, str) and _TOTAL.search(label) is not None


def as_arrays(cells: list[Any]) -> Arrays:
    """The `text` and `stored` arrays of a `Column`."""
    if set(map(type, cells)) <= {str}:
        return np.array(cells, dtype=StringDType()), None
    numbers = int | float | Decimal | np.integer | np.floating
    stored = [c if isinstance(c, numbers) and not isinstance(c, bool) else np.nan for c in cells]
    return np.array([str(cell) for cell in cells], dtype=StringDType()), np.array(stored, dtype=float)


def _join(name: str, parts: list[Arrays]) -> Column:
    text = np.concatenate([text for text, _ in parts])
    if all(stored is None for _, stored in parts):
        return Column(name, text)
    return Column(name, text, np.concatenate([np.full(len(t), np.nan) if s is None else s for t, s in parts]))

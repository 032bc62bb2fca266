"""From rows of cells to the wanted columns."""

import re
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from itertools import chain, islice
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.dtypes import StringDType

from bmsim.errors import InputError, LimitError
from bmsim.io.cells.header import TOP_ROWS, Header, Row, holds_data
from bmsim.io.cells.markup import RECALCULATE, UNSAVED
from bmsim.io.cells.names import Wanted, as_typed, matches
from bmsim.io.cells.numbers import PerCent, is_error_value
from bmsim.io.cells.strays import Strays, find_strays

MAX_ROWS = 20_000_000

_TOTAL = re.compile(
    r"\b((sub)?(totals?|totale|totaal|totalt)(?!.?(loss|theft))|sum(?!.?insured)|(gesamt|zwischen)?summe"
    r"|gesamt|somme|suma|average|mean)\b|^\W*all( years)?\W*$|итого|合計|合计",
    re.IGNORECASE,
)
_BLANKS = ["", "-", "nan", "None", "NA", "<NA>", "NaT", "NULL"]
_CHUNK = 500  # Rows are packed into arrays this often, before the garbage collector starts to scan them.

Arrays = tuple[np.ndarray, np.ndarray | None]


@dataclass(frozen=True)
class Column:
    """The text of each cell, and the numbers that a workbook or a DataFrame held as numbers (else NaN)."""

    name: str
    text: np.ndarray
    stored: np.ndarray | None = None

    @cached_property
    def errors(self) -> np.ndarray:
        """The mask of cells that show a spreadsheet's error, such as #N/A."""
        found = np.strings.startswith(self.text, "#") | np.strings.startswith(self.text, "Err:")
        found[found] = [is_error_value(text) for text in self.text[found]]
        return found

    @cached_property
    def distinct(self) -> tuple[np.ndarray, list[str]]:
        """For each cell the place of its text among the distinct ones, or -1 if it is blank; and those texts."""
        text = np.strings.strip(self.text).astype(object)
        text[pd.Series(text, dtype=object).isin(_BLANKS).to_numpy() | self.errors] = None
        codes, labels = pd.factorize(text)
        return codes, labels.tolist()

    @cached_property
    def categories(self) -> tuple[np.ndarray, list[str]]:
        """The same, but texts that differ only as typing does are one, which is spelt as it first was."""
        codes, labels = self.distinct
        merged, _ = pd.factorize(np.array([*map(as_typed, labels)], dtype=object))
        return np.r_[merged, -1][codes], [labels[first] for first in np.unique(merged, return_index=True)[1]]

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, text=self.text[rows], stored=None if self.stored is None else self.stored[rows])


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
    names: Sequence[str] = ()  # Of all columns.
    hidden: list[int] = field(default_factory=list)  # Lines that a workbook does not show.
    copies: list[int] = field(default_factory=list)  # Lines whose amount is a merged cell that starts further up.
    strays: Strays = field(default_factory=Strays)  # Lines under the table that lack what the others have.
    account: list[str] = field(default_factory=list)  # What became of the options that say what a row is.
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def find(self, name: str) -> Column | None:
        columns = [*self.columns.values(), *self.spare]
        if len(places := matches([column.name for column in columns], "", name)) > 1:
            raise InputError(f"{self.source} has {len(places)} columns named {name!r}. Rename all but one.")
        return columns[places[0]] if places else None

    def require_saved(self, columns: Iterable[Column]) -> None:
        """Refuse a formula with no value, unless it is a total."""
        for column in columns:
            if (places := np.setdiff1d(np.flatnonzero(column.text == UNSAVED), self.labelled)).size:
                where = f"{self.source}, row {self.lines[places[0]]}"
                raise InputError(
                    f"{where}: {column.name!r} holds {UNSAVED[1:-1]}, {places.size:,} in all. {RECALCULATE}"
                )

    def take(self, rows: np.ndarray) -> Self:
        """Those in a mask."""
        columns = {role: column.take(rows) for role, column in self.columns.items()}
        labelled = np.flatnonzero(np.isin(np.flatnonzero(rows), self.labelled)).tolist()
        spare = [column.take(rows) for column in self.spare]
        return replace(self, lines=self.lines[rows], columns=columns, spare=spare, labelled=labelled)

    def show(self, role: str, position: int) -> str:
        """A cell and its place, as in `line 12: 'n/a'`."""
        return f"{self.unit} {self.lines[position]}: {self.columns[role].text[position][:40]!r}"


def collect(rows: Iterable[Row], header: Header, wanted: Wanted, source: str, unit: str) -> Cells:
    """The wanted cells of every row below the header. A row with too many cells stops the reading."""
    top = list(islice(rows := iter(rows), 2 * TOP_ROWS))
    full = [row for line, row in top if line > header.line and len(row) == header.width]
    places = [*header.places.values(), *header.spare(full[:TOP_ROWS], wanted)]
    chunks: list[tuple[np.ndarray, list[Arrays]]] = []
    lines: list[int] = []
    kept: list[Sequence[Any]] = []
    last_rows: deque[Row] = deque(maxlen=TOP_ROWS)
    labelled = []
    short = []
    above = []
    count = 0

    def pack() -> None:
        check_rows(count, source)
        chunks.append((np.array(lines), [as_arrays([row[i] for row in kept]) for i in places]))
        last_rows.extend(zip(lines, kept, strict=True))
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
    by_role, spare = dict(zip(header.places, columns, strict=False)), columns[len(header.places) :]
    all_lines = np.concatenate([lines for lines, _ in chunks])
    strays = find_strays(list(last_rows), header.measured, set(all_lines[labelled].tolist()))
    return Cells(source, unit, all_lines, by_role, spare, labelled, short, above, names=header.names, strays=strays)


def check_rows(count: int, source: str) -> None:
    if count > MAX_ROWS:
        raise LimitError(f"{source} has more than {MAX_ROWS:,} rows. Split it, or take a sample.")


def too_wide(row: Sequence[Any], width: int, place: str) -> InputError:
    return InputError(
        f"{place}: {len(row)} cells where the table has {width}, in {str(list(row))[:100]}. "
        "Put quotes round any value that holds the separator. If a column lacks a heading, give it one."
    )


def is_total_label(row: Sequence[Any]) -> bool:
    """Whether the first filled cell of a row says "Total" or the like."""
    label = next(filter(None, row), "")
    return isinstance(label, str) and _TOTAL.search(label) is not None


def as_arrays(cells: list[Any]) -> Arrays:
    """The `text` and `stored` arrays of a `Column`."""
    types = set(map(type, cells))
    if types <= {str}:
        return np.array(cells, dtype=StringDType()), None
    if types <= {int, float}:  # The usual column of a workbook, which needs no look at each cell.
        return np.array([str(cell).removesuffix(".0") for cell in cells], dtype=StringDType()), np.array(cells, float)
    numbers = int | float | Decimal | np.integer | np.floating
    values = (cell.number if type(cell) is PerCent else cell for cell in cells)
    stored = [value if isinstance(value, numbers) and not isinstance(value, bool) else np.nan for value in values]
    text = [str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell) for cell in cells]
    return np.array(text, dtype=StringDType()), np.array(stored, dtype=float)


def _join(name: str, parts: list[Arrays]) -> Column:
    text = np.concatenate([text for text, _ in parts])
    if all(stored is None for _, stored in parts):
        return Column(name, text)
    return Column(name, text, np.concatenate([np.full(len(t), np.nan) if s is None else s for t, s in parts]))

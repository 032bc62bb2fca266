"""From rows of cells to the wanted columns: find the header, and keep what each later row holds."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.dtypes import StringDType

from bmsim.errors import InputError, LimitError, suggest
from bmsim.io.numbers import is_number

MAX_ROWS = 20_000_000
TOP_ROWS = 200  # The header lies among the first so many rows that are not empty.

Row = tuple[int, Sequence[Any]]  # A line number, as an editor or a spreadsheet shows it, and the cells.
Wanted = Mapping[str, str | None]  # A role such as "amount" to its column; None asks for a usual name.

_USUAL_AMOUNT = re.compile(
    r"((claims?|total|gross|net) )*(amounts?|loss|losses|paid|costs?|size|severity|incurred)"
    r"( amount| paid| size)?( in \w+| eur| usd| gbp| chf)?"
)
_TOTAL = re.compile(
    r"\b((sub)?(totals?|totale|totaal|totalt)(?!.?(loss|theft))|sum(?!.?insured)|(gesamt|zwischen)?summe"
    r"|gesamt|somme|suma|average|mean)\b|итого|合計|合计",
    re.IGNORECASE,
)
_NAME_IT = "--amount (in a scenario, the key `column`)"
_CHUNK = 500  # Rows are packed into arrays this often, before the garbage collector starts to scan them.


@dataclass(frozen=True)
class Header:
    """The line of the column names, the cells in a row, and the place and name of each wanted column."""

    line: int
    width: int
    places: dict[str, int]
    names: dict[str, str]


@dataclass(frozen=True)
class Column:
    """The text of each cell, and the numbers that a workbook or a DataFrame held as numbers (else NaN)."""

    name: str
    text: np.ndarray
    stored: np.ndarray | None = None


@dataclass(frozen=True)
class Cells:
    """The wanted columns of a table, before any text is read as a number."""

    source: str
    unit: str  # "line" in a text file, "row" elsewhere.
    lines: np.ndarray
    columns: dict[str, Column]
    labelled: list[int] = field(default_factory=list)  # Positions of rows that start with "Total" or such.
    short: list[int] = field(default_factory=list)  # Lines with too few cells, which are not among `lines`.
    above: list[int] = field(default_factory=list)  # Lines above the header that look like data.
    usual_mark: str | None = None  # The decimal mark, where the separator rules out the other.


def find_header(top: Sequence[Row], wanted: Wanted, source: str) -> Header | None:
    """The row that names every wanted column. A title may use the same words, so the last before the data."""
    found = None
    several_columns = sum(any(row[1:]) for _, row in top) > len(top) / 2
    for line, row in top:
        if found and holds_amount(row, found):
            break
        is_title = several_columns and bool(row[0]) and not any(row[1:])
        is_data = None in wanted.values() and any(map(is_number, row))
        if not is_title and not is_data and (header := match_names(line, row, wanted, source)):
            found = header
    return found


def match_names(line: int, row: Sequence[Any], wanted: Wanted, source: str) -> Header | None:
    """The header that this row makes, if it names every wanted column."""
    names = [_name(cell) for cell in row]
    matches = {role: _matches(names, name) for role, name in wanted.items()}
    if not all(matches.values()):
        return None
    for role, places in matches.items():
        if len(places) > 1:
            listed = " and ".join(f"{names[place]!r} (column {place + 1})" for place in places[:5])
            remedy = "Rename all but one." if wanted[role] else f"Name one with {_NAME_IT}."
            raise InputError(f"{source}: the {role} could be {listed}. {remedy}")
    first = {role: places[0] for role, places in matches.items()}
    if len(set(first.values())) < len(first):
        raise InputError(f"{source}: {' and '.join(wanted)} must each have a column of their own.")
    return Header(line, len(row), first, {role: names[place] for role, place in first.items()})


def lone_column(top: Sequence[Row], wanted: Wanted) -> Header | None:
    """The header of a table of one column, which may have any name or none."""
    start = next((i for i, (_, row) in enumerate(top) if is_number(row[0])), None)
    if wanted != {"amount": None} or start is None:
        return None
    above = [(line, _name(row[0])) for line, row in top[:start] if not _name(row[0])[:1].isdigit()]
    line, name = above[-1] if above else (0, "column 1")
    return Header(line, 1, {"amount": 0}, {"amount": name})


def holds_amount(row: Sequence[Any], header: Header) -> bool:
    """Whether a row has the table's width and a number under the amount."""
    return len(row) == header.width and is_number(row[header.places["amount"]])


def no_header(top: Sequence[Row], wanted: Wanted, source: str) -> InputError:
    """Why no row would do as the header, with the names that the likeliest row offers."""
    rows = [[name for cell in row if (name := _name(cell))] for _, row in top]
    if not rows:
        return InputError(f"{source} is empty. It needs a row of column names, and the amounts below it.")
    fullest = max(rows, key=len)
    names = max((row for row in rows if not any(map(is_number, row))), key=len, default=[])
    if len(names) <= len(fullest) / 2:
        return InputError(f"{source} has no row of column names: it starts with {', '.join(rows[0])[:80]!r}. Add one.")
    choices = [name if name.isprintable() else repr(name) for name in names]
    role = next((role for role, name in wanted.items() if not _matches(names, name)), "amount")
    if (asked := wanted[role]) is None:
        listed = ", ".join(choices[:20])
        return InputError(f"{source}: name the column of amounts with {_NAME_IT}. The columns are {listed}.")
    message = f"{source} has no column {asked!r} for the {role}. {suggest(asked, choices)}"
    if not all(choice.isascii() for choice in choices):
        message += " If the names are garbled, give --encoding (in a scenario, the key `encoding`)."
    return InputError(message)


def collect(rows: Iterable[Row], header: Header, source: str, unit: str) -> Cells:
    """The wanted cells of every row below the header. A row with too many cells stops the reading."""
    chunks: list[tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray | None]]]] = []
    lines: list[int] = []
    kept: list[Sequence[Any]] = []
    labelled, short, above, count = [], [], [], 0

    def pack() -> None:
        chunks.append((np.array(lines), [as_arrays([row[i] for row in kept]) for i in header.places.values()]))
        lines.clear()
        kept.clear()

    for line, row in rows:
        if line <= header.line:
            if line < header.line and holds_amount(row, header):
                above.append(line)
        elif len(row) == header.width:
            if is_total_label(row):
                labelled.append(count)
            lines.append(line)
            kept.append(row)
            count += 1
            if count > MAX_ROWS:
                raise LimitError(f"{source} has more than {MAX_ROWS:,} rows. Split it, or take a sample.")
            if count % _CHUNK == 0:
                pack()
        elif len(row) < header.width:
            short.append(line)
        else:
            raise InputError(
                f"{source}, {unit} {line}: {len(row)} cells where the table has {header.width}, in "
                f"{str(list(row))[:100]}. Put quotes round any value that holds the separator."
            )
    if not count:
        raise InputError(f"{source} has no usable amounts: no full row follows the column names.")
    if lines:
        pack()
    columns = {
        role: _join(name, [parts[i] for _, parts in chunks]) for i, (role, name) in enumerate(header.names.items())
    }
    return Cells(source, unit, np.concatenate([lines for lines, _ in chunks]), columns, labelled, short, above)


def is_total_label(row: Sequence[Any]) -> bool:
    """Whether the first filled cell of a row says "Total" or the like."""
    label = next(filter(None, row), "")
    return isinstance(label, str) and _TOTAL.search(label) is not None


def as_arrays(cells: list[Any]) -> tuple[np.ndarray, np.ndarray | None]:
    """The `text` and `stored` arrays of a `Column`."""
    if set(map(type, cells)) <= {str}:
        return np.array(cells, dtype=StringDType()), None
    stored = [c if isinstance(c, int | float | np.number) and not isinstance(c, bool) else np.nan for c in cells]
    return np.array([str(cell) for cell in cells], dtype=StringDType()), np.array(stored, dtype=float)


def _join(name: str, parts: list[tuple[np.ndarray, np.ndarray | None]]) -> Column:
    text = np.concatenate([text for text, _ in parts])
    if all(stored is None for _, stored in parts):
        return Column(name, text)
    return Column(name, text, np.concatenate([np.full(len(t), np.nan) if s is None else s for t, s in parts]))


def _name(cell: Any) -> str:
    """A workbook holds the heading 2024 as the number 2024.0."""
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip()


def _words(name: str) -> str:
    """A name as plain words: ClaimAmount and CLAIM_AMOUNT both give `claim amount`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def _matches(names: list[str], name: str | None) -> list[int]:
    if name is None:
        bare = (_words(re.sub(r"[(\[].*[)\]]", "", each)) for each in names)
        return [i for i, words in enumerate(bare) if _USUAL_AMOUNT.fullmatch(words)]
    exact = [i for i, each in enumerate(names) if each == name.strip()]
    key = _words(name).replace(" ", "")
    return exact or [i for i, each in enumerate(names) if key and _words(each).replace(" ", "") == key]

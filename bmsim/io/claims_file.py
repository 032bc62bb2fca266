"""The one reader of claims files. Every row is either used or accounted for in a note."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from bmsim.errors import InputError
from bmsim.io.columns import Cells, Column, Wanted, as_arrays, is_total_label, match_names, no_header
from bmsim.io.delimited import read_delimited
from bmsim.io.numbers import MARKS, Readings, read_numbers
from bmsim.io.sheets import is_workbook, read_sheet
from bmsim.io.text import decode, read_bytes

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series | np.ndarray | list[float]

_MARK_NAMES = {".": "point", ",": "comma"}
_DECIMAL = "--decimal (in a scenario, the key `decimal`)"


@dataclass
class Claims:
    """The wanted columns as numbers (NaN where a cell holds none), and the account of rows left out."""

    cells: Cells
    values: dict[str, np.ndarray]
    notes: list[str] = field(default_factory=list)

    def leave_out(self, rows: np.ndarray, role: str, why: str, of: str = "") -> None:
        """Note why the rows in a mask are not used, and show the first."""
        if rows.any():
            self.notes.append(f"Left out {count_rows(rows.sum())}{of} where {why} ({self.show(role, rows)}).")

    def show(self, role: str, rows: np.ndarray) -> str:
        """The first cell in the masked rows, with its place."""
        return ("first at " if rows.sum() > 1 else "") + _show(self.cells, role, int(rows.argmax()))

    def name(self, role: str) -> str:
        """A column's name, quoted for a message."""
        return repr(self.cells.columns[role].name)

    def numeric(self, role: str, rows: np.ndarray, of: str = "") -> np.ndarray:
        """Those of the masked rows that hold a number of 0 or more. The others are noted."""
        values, name = self.values[role], self.name(role)
        missing = rows & ~np.isfinite(values)
        garbled = missing.copy()
        garbled[missing] = [bool(re.search(r"\d", text)) for text in self.cells.columns[role].text[missing]]
        if too_many(garbled.sum(), (rows & (values > 0)).sum()):
            raise InputError(
                f"{self.cells.source}: {name} cannot be read as a number in {count_rows(garbled.sum())} "
                f"({self.show(role, garbled)}). "
                "Write plain numbers, or name another column."
            )
        self.leave_out(missing, role, f"{name} is empty or not a finite number", of)
        self.leave_out(rows & ~missing & (values < 0), role, f"{name} is negative", of)
        return rows & ~missing & (values >= 0)

    def positive(self, role: str, rows: np.ndarray, of: str = "") -> np.ndarray:
        """Those of the masked rows that hold a number above 0. The others are noted."""
        rows = self.numeric(role, rows, of)
        zero = rows & (self.values[role] == 0)
        self.leave_out(zero, role, f"{self.name(role)} is zero", of)
        return rows & ~zero

    def amounts(self, rows: np.ndarray) -> np.ndarray:
        """The amounts in the masked rows, of which there must be some."""
        if not rows.any():
            problem = f"{self.cells.source} has no usable amounts in the column {self.name('amount')}."
            raise InputError(" ".join([problem, *self.notes, "Check the column: amounts must be above 0."]))
        return self.values["amount"][rows]

    def without_totals(self) -> np.ndarray:
        """The mask of rows that are claims or policies, and not totals of other rows."""
        amounts = np.nan_to_num(self.values["amount"], posinf=0, neginf=0)
        labelled = np.zeros(len(amounts), dtype=bool)
        labelled[self.cells.labelled] = True
        totals, doubtful = _totals(amounts, labelled)
        self.leave_out(totals, "amount", "the row is a total or summary of others")
        if doubtful.any():
            self.notes.append(
                f"Kept {count_rows(doubtful.sum())} that may be a total of others "
                f"({self.show('amount', doubtful)}). Delete any that is not a claim."
            )
        return ~totals


def read_losses(
    path: Path,
    column: str | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> tuple[np.ndarray, list[str]]:
    """The positive amounts in a column, and a note on each kind of row that was not used."""
    claims = read_claims(path, {"amount": column}, decimal=decimal, encoding=encoding, sheet=sheet)
    return claims.amounts(claims.positive("amount", claims.without_totals())), claims.notes


def read_claims(
    source: Source,
    wanted: Wanted,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Claims:
    """The wanted columns of a text file, a workbook or a DataFrame. One role must be "amount"."""
    if decimal is not None and decimal not in MARKS:
        raise InputError(f"{_DECIMAL} is {decimal!r}. It must be '.' or ','.")
    if isinstance(source, pd.DataFrame):
        cells = _from_frame(source, wanted)
    elif isinstance(source, pd.Series | np.ndarray | list | tuple):
        cells = _from_frame(pd.DataFrame(source), wanted)
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"claims are a path, a DataFrame or a list of amounts, not {source!r}.")
    elif is_workbook(data := read_bytes(path := Path(source))):
        cells = read_sheet(data, wanted, str(path), sheet)
    elif sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheet {sheet!r}. Leave the sheet out.")
    else:
        cells = read_delimited(decode(data, path, encoding=encoding), wanted, str(path), decimal)

    notes = _notes_on_layout(cells)
    readings = {role: _read(cells, role) for role in cells.columns}
    mark = _decimal_mark(cells, readings, decimal)
    return Claims(cells, {role: reading.values[mark] for role, reading in readings.items()}, notes)


def count_rows(count: int) -> str:
    """A count with its noun, for a message."""
    return "1 row" if count == 1 else f"{count:,} rows"


def too_many(bad: int, good: int) -> bool:
    """A few bad rows are typing errors. More are a form that is not understood, and may bias the rest."""
    return bad > max(2, 0.05 * good)


def _from_frame(frame: pd.DataFrame, wanted: Wanted) -> Cells:
    source, names = "The DataFrame", [str(name) for name in frame.columns]
    if len(names) == 1 and wanted == {"amount": None}:
        wanted = {"amount": names[0]}
    header = match_names(0, names, wanted, source)
    if header is None:
        raise no_header([(0, names)], wanted, source)
    columns = {
        role: Column(header.names[role], *as_arrays(frame.iloc[:, place].tolist()))
        for role, place in header.places.items()
    }
    labels = zip(frame.index, frame.iloc[:, 0], strict=True)
    labelled = [i for i, row in enumerate(labels) if any(is_total_label([c]) for c in row if type(c) is str)]
    return Cells(source, "position", np.arange(len(frame)), columns, labelled)


def _notes_on_layout(cells: Cells) -> list[str]:
    if too_many(len(cells.short), len(cells.lines)):
        raise InputError(
            f"{cells.source}: {count_rows(len(cells.short))} have fewer cells than the header, the first on "
            f"{cells.unit} {cells.short[0]}. Give every row the same separator and number of cells."
        )
    reasons = {"with fewer cells than the header": cells.short, "above the header": cells.above}
    return [
        f"Left out {count_rows(len(lines))} {why} ({'first at ' * (len(lines) > 1)}{cells.unit} {lines[0]})."
        for why, lines in reasons.items()
        if lines
    ]


def _read(cells: Cells, role: str) -> Readings:
    """Both readings of a column. What was stored as a number reads the same under either mark."""
    column = cells.columns[role]
    stored = np.full(len(column.text), np.nan) if column.stored is None else column.stored
    written = np.flatnonzero(np.isnan(stored))
    found = read_numbers(column.text[written])
    if len(found.currencies) > 1:
        first, second = (_show(cells, role, written[i]) for i in sorted(found.currencies.values())[:2])
        raise InputError(f"{cells.source}: {column.name!r} mixes currencies ({first}; {second}). Convert them to one.")
    readings = Readings({mark: stored.copy() for mark in MARKS}, found.currencies)
    for mark in MARKS:
        readings.values[mark][written] = found.values[mark]
    return readings


def _decimal_mark(cells: Cells, readings: dict[str, Readings], given: str | None) -> str:
    """The mark that the cells call for. One mark holds for the whole file."""
    proof: dict[str, str] = {}  # For each mark, a cell that is a number under that mark alone.
    doubt = None  # A cell that is a number under both, but not the same number.
    for role, reading in readings.items():
        point, comma = (reading.values[mark] for mark in MARKS)
        for mark, this, other in ((".", point, comma), (",", comma, point)):
            if (alone := ~np.isnan(this) & np.isnan(other)).any():
                proof.setdefault(mark, _show(cells, role, int(alone.argmax())))
        # Beside commas that separate cells, 1.234 has a decimal point; a quoted 1,234 is still in doubt.
        differ = abs(point) > abs(comma) if cells.usual_mark else (point < comma) | (point > comma)
        if doubt is None and differ.any():
            first = int(differ.argmax())
            doubt = f"{_show(cells, role, first)} may be {point[first]:g} or {comma[first]:g}"

    if len(proof) > 1:
        raise InputError(
            f"{cells.source} mixes decimal points ({proof['.']}) and decimal commas ({proof[',']}). "
            "Write all numbers in one way."
        )
    for mark, cell in proof.items():
        if given not in (None, mark):
            raise InputError(
                f"{cells.source} has a decimal {_MARK_NAMES[mark]} ({cell}), but {_DECIMAL} is {given!r}. "
                f"Change it to {mark!r}."
            )
        return mark
    if doubt and not given:
        raise InputError(
            f"{cells.source}: the decimal mark is ambiguous, as no value tells it from a thousands separator "
            f"({doubt}). Set {_DECIMAL} to '.' for the first reading or ',' for the second."
        )
    return given or "."


def _totals(amounts: np.ndarray, labelled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that surely sum others up, and those that may. "Total" can also be a kind of claim."""
    sure, maybe = np.zeros_like(labelled), labelled & (amounts > 0)
    plain, rows = np.flatnonzero(~labelled), np.flatnonzero(labelled)
    if plain.size == 0:
        return sure, maybe
    whole = amounts[plain].sum()

    # A labelled row is a total if it follows the data, or is the sum (but for rounding) of the
    # rows since the last label, of all rows above, or of the whole column.
    running = np.cumsum(np.where(labelled, 0, amounts))[rows]
    sums = np.array([np.diff(running, prepend=0), running, np.full(len(rows), whole)])
    sure[rows] = (rows > plain[-1]) | np.isclose(amounts[rows], sums, rtol=1e-3, atol=0).any(axis=0)

    # With no label, the first or last row may be the sum of the rest: by chance too, if they are few.
    ends, others = plain[[0, -1]], np.count_nonzero(amounts[plain]) - 1
    is_sum = np.isclose(2 * amounts[ends], whole, rtol=1e-5, atol=0)
    sure[ends], maybe[ends] = is_sum & (others >= 5), is_sum & (others >= 3)
    return sure, maybe & ~sure


def _show(cells: Cells, role: str, position: int) -> str:
    """A cell and its place, as in `line 12: 'n/a'`."""
    return f"{cells.unit} {cells.lines[position]}: {cells.columns[role].text[position][:40]!r}"

"""The rows that meet a condition. Values are compared as text, as numbers or as dates."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bmsim.errors import InputError, suggest
from bmsim.io.cells import dates
from bmsim.io.cells.columns import Cells, Column
from bmsim.io.cells.names import as_typed, cell_text, option, some_of
from bmsim.io.cells.numbers import MARKS, read_number
from bmsim.io.cells.values import decimal_mark_for, read_column
from bmsim.io.claims.conditions import USE_AN_OPERATOR, Condition, Value
from bmsim.io.claims.rows import count_rows

_VALUES_SHOWN = 5
_DATES_TRIED = 20  # So many distinct texts tell a column of dates from one of numbers, without reading it all.


def select(cells: Cells, column: Column, condition: Condition, decimal: str | None) -> Cells:
    """The rows that meet the condition, with an account of the others."""
    condition.check_name(column.name)
    comparer = _Comparer(cells, column, condition, decimal)
    kept = comparer.kept()
    if not kept.any():
        raise comparer.error(f"it keeps no row. {column.name!r} holds {_commonest(column.text)}.")

    said = f"Rows: kept {kept.sum():,} of {len(kept):,} in {cells.source}, by {column.name!r}."
    if not kept.all():
        said += f" The others have {_commonest(column.text[~kept])}."
    notes = comparer.notes
    if kept.all() and condition.is_order:
        notes.append(f"--where {str(condition)!r} leaves out no row.")
    return replace(cells.take(kept), account=[*cells.account, said], notes=[*cells.notes, *notes])


def _commonest(texts: np.ndarray) -> str:
    return some_of([repr(text[:40]) for text, _ in Counter(texts.tolist()).most_common()], _VALUES_SHOWN)


@dataclass(frozen=True)
class _Placing:
    """Where each cell lies from a value. A cell that cannot be compared with it is in none of the three masks."""

    below: np.ndarray
    at: np.ndarray
    above: np.ndarray

    @classmethod
    def of(cls, numbers: np.ndarray, first: float, last: float) -> "_Placing":
        return cls(numbers < first, (first <= numbers) & (numbers <= last), numbers > last)

    @property
    def known(self) -> np.ndarray:
        return self.below | self.at | self.above

    def meeting(self, operator: str) -> np.ndarray:
        """An operator such as <= takes in what each of its signs does."""
        masks = {"<": self.below, "=": self.at, ">": self.above}
        return np.any([masks[sign] for sign in operator], axis=0)

    def agrees_with(self, other: "_Placing") -> bool:
        return np.array_equal([self.below, self.at, self.above], [other.below, other.at, other.above])


class _Comparer:
    """Compares one column with the values of one condition."""

    def __init__(self, cells: Cells, column: Column, condition: Condition, decimal: str | None) -> None:
        self.cells = cells
        self.column = column
        self.condition = condition
        self.decimal = decimal
        self.notes: list[str] = []

    def error(self, text: str) -> InputError:
        return InputError(f"{self.cells.source}: --where {str(self.condition)!r}: {text}")

    def kept(self) -> np.ndarray:
        if self.condition.is_order:
            return self._in_order(self.condition.values[0])
        having = np.any([self._having(value) for value in self.condition.values], axis=0)
        return having if self.condition.operator == "=" else ~having

    def _having(self, value: Value) -> np.ndarray:
        """The rows with that text, however it is typed; failing those, with that number or date."""
        text = cell_text(value)
        codes, labels = self.column.categories
        alike = [as_typed(label) == as_typed(text) for label in labels]
        found = np.array([*alike, not text])[codes]  # A blank has the code -1.
        found |= np.strings.strip(self.column.text) == text
        if not found.any() and (placing := self._placing(value)):
            found = placing.at
        if not found.any():
            self._report_absent(text, labels)
        return found

    def _report_absent(self, text: str, labels: list[str]) -> None:
        if re.match(r"[=!<>~]", text):
            raise self.error(
                f"no row has the text {text!r}, and an operator cannot start a value. {USE_AN_OPERATOR} "
                'In a table of columns, write {"year>=": 2024}.'
            )
        hint = suggest(text, labels) if labels else "The column is empty."
        among = " among those kept" if self.cells.account else ""
        absent = f"no row with {text!r} in {self.column.name!r}, as there is none{among}. {hint}"
        if self.condition.operator == "=":
            raise InputError(f"{self.cells.source}: {option('where')} keeps {absent}")
        self.notes.append(f"Warning: --where leaves out {absent}")

    def _in_order(self, value: Value) -> np.ndarray:
        placing = self._placing(value)
        if placing is None or not placing.known.any():
            raise self.error(
                f"{self.condition.operator} compares numbers with a number, or dates with a date such as 2024-12-31. "
                f"{self.column.name!r} holds {_commonest(self.column.text)}."
            )
        unknown = ~placing.known
        unknown[self.cells.labelled] = False
        garbled = [place for place in np.flatnonzero(unknown).tolist() if re.search(r"\d", self.column.text[place])]
        if garbled:
            raise self.error(
                f"{self.column.name!r} cannot be compared in {count_rows(len(garbled))} ({self._show(garbled[0])}). "
                "Write all its values in one way, or leave those out with !=."
            )
        if unknown.any():
            self.notes.append(
                f"Warning: --where {str(self.condition)!r} leaves out {count_rows(unknown.sum())} with no value to "
                f"compare ({self._show(int(unknown.argmax()))})."
            )
        return placing.meeting(self.condition.operator)

    def _show(self, place: int) -> str:
        return f"{self.cells.unit} {self.cells.lines[place]}: {self.column.text[place][:40]!r}"

    def _placing(self, value: Value) -> _Placing | None:
        """None where the value is neither a number nor a date."""
        text = cell_text(value)
        is_number = any(np.isfinite(_number(text, mark)) for mark in MARKS)
        if is_number and not self._holds_dates(text):
            return self._among_numbers(value)
        if any(dates.period(text, order) for order in dates.ORDERS):
            return self._among_dates(text)
        return None

    def _holds_dates(self, value: str) -> bool:
        """20240301 is a date beside the year 2024, and otherwise compares rightly as a number."""
        labels = self.column.distinct[1][:_DATES_TRIED]
        days = next(iter(dates.days_by_order(labels).values()))
        mostly_dates = np.isfinite(days).sum() > len(labels) / 2
        return bool(mostly_dates) and dates.period(value, dates.YEAR_FIRST) is not None

    @cached_property
    def _numbers(self) -> dict[str, np.ndarray]:
        """Under each decimal mark. 50% is 0.5, as a workbook holds it."""
        text = np.strings.strip(self.column.text)
        readings = read_column(replace(self.column, text=np.strings.rstrip(text, "%"))).values
        in_per_cent = np.strings.endswith(text, "%")
        if self.column.stored is not None:
            in_per_cent &= np.isnan(self.column.stored)
        return {mark: np.where(in_per_cent, numbers / 100, numbers) for mark, numbers in readings.items()}

    def _among_numbers(self, value: Value) -> _Placing:
        same = np.array_equal(self._numbers["."], self._numbers[","], equal_nan=True)
        if same:
            mark = self.decimal or "."
        else:
            bare = replace(self.column, text=np.strings.rstrip(self.column.text, "% "))
            mark = decimal_mark_for(self.cells, bare, self.decimal)
        number = value if isinstance(value, float) else self._typed_number(value, mark)
        return _Placing.of(self._numbers[mark], number, number)

    def _typed_number(self, text: str, mark: str) -> float:
        """A point is a decimal point, unless the file's own numbers leave that in doubt."""
        with_point = _number(text, ".")
        with_comma = _number(text, ",")
        if np.isnan(with_point):
            return with_comma
        if abs(with_point - with_comma) > 0 and ("," in text or mark == ","):
            raise self.error(f"{text!r} may be {with_point:g} or {with_comma:g}. Write it with no mark of thousands.")
        return with_point

    def _among_dates(self, text: str) -> _Placing:
        if ":" in text:
            raise self.error("dates are compared by the day. Leave out the time.")
        codes, labels = self.column.distinct
        readings = dates.days_by_order(labels)
        placings = []
        for order, days in readings.items():
            if period := dates.period(text, order):
                placings.append(_Placing.of(np.append(days, np.nan)[codes], *period))
        if not placings:
            raise self.error(f"{text!r} is no date as {self.column.name!r} writes them. Write it as in 2024-12-31.")
        if not all(placing.agrees_with(placings[0]) for placing in placings):
            raise self.error(
                f"nothing tells the day from the month, in {text!r} or in {self.column.name!r} ({self._show(0)}), and "
                "that changes which rows are kept. Write dates as in 2024-12-31."
            )
        return placings[0]


def _number(text: str, mark: str) -> float:
    if text.endswith("%"):
        return read_number(text.removesuffix("%"), mark) / 100
    return read_number(text, mark)

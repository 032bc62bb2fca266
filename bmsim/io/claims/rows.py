"""The rows of a claims file as numbers, with the account of those that are left out."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bmsim.errors import InputError
from bmsim.io.cells.bands import is_band
from bmsim.io.cells.columns import Cells
from bmsim.io.cells.names import option, words
from bmsim.io.cells.shapes import are_days_of_cover, heap_at_a_year_of_days
from bmsim.io.cells.values import ByRole, read_values
from bmsim.io.claims.band_columns import join_band_columns
from bmsim.io.claims.totals import LARGEST, find_totals

SLIGHT = 0.05  # A share of rows or claims that may be amiss without calling the whole reading into doubt.

_MOST_YEARS = 31  # A column whose heading tells of days, but which stays below this, may be converted already.
_DIGITS = re.compile(r"\d")
_NOT_BLANK = re.compile(r"^(?!\W*(nan|n/?a|none|null|unknown|missing)?\W*$)", re.IGNORECASE)
_DASHES = ["-", "\u2013", "\u2014"]


@dataclass
class FileRows:
    """The wanted columns by role, with NaN where a cell holds no number. A band runs from `values` to `uppers`.

    The `doubts` are those of the notes that say that a result may be wrong altogether.
    """

    cells: Cells
    values: ByRole
    uppers: ByRole
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    ids: np.ndarray | None = None  # A number for each id.
    kinds: np.ndarray | None = None  # The name of each row's kind of claim.
    portion: np.ndarray | float = 1.0  # Of its exposure that is a row's own, where rows repeat a policy's.
    summed: frozenset[str] = frozenset()  # The roles whose values are sums over an id.

    @property
    def of_policies(self) -> bool:
        return bool({"count", "exposure", "policy"} & set(self.values))

    @property
    def measure(self) -> str:
        """The role of the column that the file is mainly about."""
        return next(role for role in ("amount", "count", "exposure", "policy") if role in self.values)

    @cached_property
    def weights(self) -> np.ndarray:
        """How many claims or policies each row stands for."""
        return self.values.get("weight", np.broadcast_to(1.0, len(self.cells.lines)))

    @cached_property
    def data(self) -> np.ndarray:
        """The mask of rows that stand for some claims or policies, and are not totals of other rows."""
        rows = self._without_totals()
        return self._weighted(rows) if "weight" in self.values else rows

    @cached_property
    def counted(self) -> np.ndarray:
        """The mask of those rows of data that have a count of claims."""
        blank = self.data & np.isnan(self.values["count"])
        idle = self._without_exposure(blank)
        blank &= ~idle
        # Blanks that stand for 0 would leave only the policies with claims, and a rate far too high.
        if too_many(self.weights[blank].sum(), self.weights[self.data & ~idle].sum()):
            raise self.error(
                f"{self.name('count')} has no number in {count_rows(blank.sum())} ({self.show('count', blank)}). "
                "Write 0 for a policy with no claim."
            )
        rows = self.numeric("count", self.data & ~idle)
        if (fractional := np.where(rows, self.values["count"], 0) % 1 != 0).any():
            raise self.error(
                f"{self.name('count')} is not a whole number ({self.show('count', fractional)}). "
                f"{option('count')} must name the number of claims."
            )
        return rows

    def thresholds(self, for_all: float) -> np.ndarray:
        """For each row, the amount below which no loss is reported. A blank or a negative code means none."""
        if "threshold" not in self.values:
            return np.broadcast_to(for_all, len(self.cells.lines))
        own = self.values["threshold"]
        return np.where(own > 0, own, 0.0)

    def per_id(self, values: Any, how: str) -> np.ndarray:
        """On each row, the "sum" or the like of the values on all rows of its id."""
        return pd.Series(values).groupby(self.ids, sort=False).transform(how).to_numpy(copy=True)

    def doubt(self, text: str) -> None:
        self.doubts.append(f"Warning: {text}")
        self.notes.append(self.doubts[-1])

    def error(self, text: str) -> InputError:
        return InputError(f"{self.cells.source}: {text}")

    def leave_out(self, rows: np.ndarray, role: str, why: str, of: str = "") -> None:
        """Note why the rows in a mask are not used, and show the first."""
        if rows.any():
            weight = self.weights[rows].sum()
            held = f", with a weight of {weight:,.10g}," if "weight" in self.values and role != "weight" else ""
            self.notes.append(f"Left out {count_rows(rows.sum())}{held}{of} where {why} ({self.show(role, rows)}).")

    def show(self, role: str, rows: np.ndarray) -> str:
        """The first cell in the masked rows, with its place."""
        in_all = f", and {self.values[role][rows.argmax()]:,.10g} for its id" if role in self.summed else ""
        return ("first at " if rows.sum() > 1 else "") + self.cells.show(role, int(rows.argmax())) + in_all

    def name(self, role: str) -> str:
        """A column's name, quoted for a message."""
        return repr(self.cells.columns[role].name)

    def finite(self, role: str, rows: np.ndarray, of: str = "") -> np.ndarray:
        """Those of the masked rows that hold a number. The others are noted."""
        values, name = self.values[role], self.name(role)
        missing = rows & ~(abs(values) < LARGEST)
        self.refuse_garbled(role, missing, good=(rows & (self.uppers[role] > 0)).sum())
        if "weight" in self.values and too_many(self.weights[missing].sum(), self.weights[rows].sum()):
            raise self.error(
                f"{name} has no number in {count_rows(missing.sum())} with a weight of "
                f"{self.weights[missing].sum():,.10g} ({self.show(role, missing)}). Fill it in, or delete the row."
            )
        self.leave_out(missing, role, f"{name} is empty or not a finite number", of)
        return rows & ~missing

    def numeric(self, role: str, rows: np.ndarray, of: str = "") -> np.ndarray:
        """Those of the masked rows that hold a number of 0 or more. The others are noted."""
        rows, name = self.finite(role, rows, of), self.name(role)
        negative = rows & (self.values[role] < 0)
        self.leave_out(negative, role, f"{name} is negative", of)
        if self.weights[negative].sum() > self.weights[rows & (self.uppers[role] > 0)].sum():
            self.doubt(f"{name} is mostly negative. If payments are booked so, change the sign of the column.")
        return rows & ~negative

    def positive(self, role: str, rows: np.ndarray, of: str = "") -> np.ndarray:
        """Those of the masked rows that hold a number above 0, or a band. The others are noted."""
        rows = self.numeric(role, rows, of)
        zero = rows & (self.uppers[role] == 0)
        self.leave_out(zero, role, f"{self.name(role)} is zero", of)
        return rows & ~zero

    def _without_exposure(self, blank: np.ndarray) -> np.ndarray:
        """Of the rows with no count, those that were not in force, and so had nothing to count. They are noted."""
        if "exposure" not in self.values:
            return np.zeros_like(blank)
        is_empty = self.cells.columns["exposure"].distinct[0] < 0 if blank.any() else blank
        idle = blank & ((self.values["exposure"] == 0) | is_empty) & ~self.cells.columns["count"].errors
        self.leave_out(idle, "exposure", "there is neither an exposure nor a count")
        return idle

    def _weighted(self, rows: np.ndarray) -> np.ndarray:
        """Those with a weight above 0. A dash is a table's zero; a row with no number at all is a remark."""
        name, known = self.name("weight"), (self.weights >= 0) & (self.weights < LARGEST)
        dashes = np.isin(np.strings.strip(self.cells.columns["weight"].text), _DASHES)
        remarks = rows & np.all([np.isnan(values) for values in self.values.values()], axis=0)
        if (unknown := rows & ~known & ~dashes & ~remarks).any():
            raise self.error(
                f"{name} is not a number of 0 or more in {count_rows(unknown.sum())} ({self.show('weight', unknown)}). "
                "Write how many the row stands for, or 0."
            )
        self.leave_out(remarks, "weight", "there is no number")
        if (fractional := np.where(rows & known, self.weights, 0) % 1 != 0).any():
            self.notes.append(
                f"Warning: {name} is not a whole number ({self.show('weight', fractional)}). Weights are taken as "
                "counts: if they are shares, the AIC and standard errors of a fit mean nothing."
            )
        return rows & known & (self.weights > 0)

    def refuse_garbled(self, role: str, missing: np.ndarray, good: int) -> None:
        """A table with counts has no row to spare: one may hold the whole tail. So may a band or a count in
        unknown words, which unlike a typing error comes again and again."""
        text, garbled, tabulated = self.cells.columns[role].text, missing.copy(), "weight" in self.values
        categories = role == "count" or (self.values[role] < self.uppers[role]).sum() > good / 2
        unreadable = _NOT_BLANK if tabulated or categories else _DIGITS
        garbled[missing] = [bool(unreadable.search(cell)) for cell in text[missing]]
        errors = missing & self.cells.columns[role].errors
        garbled |= errors
        recurs = categories and too_many(max(Counter(text[garbled].tolist()).values(), default=0), 0)
        if too_many(garbled.sum(), good) or (garbled.any() and tabulated) or recurs:
            remedy = "Write plain numbers, or name another column."
            if errors.any():
                remedy = "Mend the formulas that fail, or put the right numbers in their place."
            elif role == "amount" and is_band(text[garbled.argmax()]):
                remedy = "Bands give no empirical law: `bmsim fit` fits a law to them."
            elif role == "count":
                remedy = "Write counts as in 2 or 4+."
            elif (self.values[role] < self.uppers[role]).any():
                remedy = "Write bands as in 250-500 or 5000+."
            problem = f"{self.name(role)} cannot be read as a number in {count_rows(garbled.sum())}"
            raise self.error(f"{problem} ({self.show(role, garbled)}). {remedy}")

    def _without_totals(self) -> np.ndarray:
        """A total sums the weights of a table with counts; otherwise its measure."""
        measure = self.measure
        roles = ["weight", measure] if "weight" in self.values else [measure]
        if roles == ["count"] and "exposure" in self.values:
            roles.append("exposure")
        strays = self._strays()
        columns = [np.where(strays, np.nan, self.values[role]) for role in roles]
        totals, doubtful = find_totals(columns, self.cells.labelled, self.values[measure] < self.uppers[measure])
        self.leave_out(totals, roles[0], "the row is a total or summary of others")
        if doubtful.any():
            self.notes.append(
                f"Kept {count_rows(doubtful.sum())} that may be a total of others "
                f"({self.show(roles[0], doubtful)}). Delete any that is not a claim."
            )
        self._doubt_strays(~totals & ~strays)
        return ~totals & ~strays

    def _strays(self) -> np.ndarray:
        """The rows under the table that are no records. In a table with counts, no row is left out on such a sign."""
        strays = np.isin(self.cells.lines, self.cells.strays.sure) & ("weight" not in self.values)
        with_numbers = strays & np.isfinite(self.values[self.measure])
        self.leave_out(with_numbers, self.measure, "the row stands under the table, and lacks what all others have")
        return with_numbers

    def _doubt_strays(self, kept: np.ndarray) -> None:
        suspects = kept & np.isin(self.cells.lines, [*self.cells.strays.sure, *self.cells.strays.doubtful])
        suspects &= np.isfinite(self.values[self.measure]) & (self.values[self.measure] == self.uppers[self.measure])
        if "weight" in self.values:
            suspects &= np.isfinite(self.weights)
        if suspects.any():
            shown = "; ".join(self.cells.show(self.measure, place) for place in np.flatnonzero(suspects).tolist())
            self.doubt(
                f"the table ends with {count_rows(suspects.sum())} lacking what all others have ({shown}). "
                "Delete any that is a summary, and no record."
            )


def rows_of(cells: Cells, decimal: str | None, banded: Collection[str] = ()) -> FileRows:
    """The numbers in the wanted columns. The roles "lower" and "upper" become bands of "amount"."""
    cells.require_saved(cells.columns.values())
    notes = _notes_on_layout(cells)
    measured = {role: column for role, column in cells.columns.items() if role != "policy"}
    values, uppers = read_values(replace(cells, columns=measured), decimal, banded)
    if (
        "policy" in cells.columns
    ):  # Any column of a bare list of policies. An odd blank in it is a row of units or remarks.
        blank = cells.columns["policy"].distinct[0] < 0
        values["policy"] = uppers["policy"] = np.where(blank & (not too_many(blank.sum(), 0)), np.nan, 1)
    if "lower" in values:
        cells, values["amount"], uppers["amount"] = join_band_columns(cells, values["lower"], values["upper"])
    rows = FileRows(cells, values, uppers, [*cells.doubts, *cells.notes, *notes], list(cells.doubts))
    if "exposure" in values:
        _convert_days(rows)
    if cells.short and "weight" in values:
        rows.doubt(f"{cells.unit} {cells.short[0]} is left out for lack of cells. It may stand for many.")
    return rows


def _convert_days(rows: FileRows) -> None:
    """An exposure is in days if it heaps at 365, or if its heading says so."""
    exposure = rows.values["exposure"]
    is_record = np.isfinite(exposure) & (exposure > 0)
    is_record[rows.cells.labelled] = False
    days = exposure[is_record]
    heading = words(rows.cells.columns["exposure"].name).split()
    named_so = "days" in heading and days.max(initial=0) > _MOST_YEARS
    if named_so or (are_days_of_cover(days) and heap_at_a_year_of_days(days)):
        days_a_year = 365.25 if (days == 366).any() else 365
        rows.values["exposure"] = rows.uppers["exposure"] = exposure / days_a_year
        rows.notes.append(f"{rows.name('exposure')} holds days, and is divided by {days_a_year} to give years.")


def count_rows(count: int) -> str:
    """A count with its noun, for a message."""
    return "1 row" if count == 1 else f"{count:,} rows"


def too_many(bad: float, good: float) -> bool:
    """A few bad rows are typing errors. More are a form that is not understood, and may bias the rest."""
    return bad > max(2, SLIGHT * good)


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

"""The book that `calibrate` and `project` start from: given as weights, or read from a file of policies."""

import math
from collections.abc import Sequence

import numpy as np

from bmsim.arrays import Bools, Floats, Ints
from bmsim.errors import DataWarning, InputError, suggest, warn_caller
from bmsim.io.cells.columns import Column
from bmsim.io.cells.sources import Dialect, Source
from bmsim.io.claims.conditions import Where
from bmsim.io.claims.policy_rows import read_policy_rows
from bmsim.io.claims.rows import FileRows, count_rows
from bmsim.limits import positive_number
from bmsim.model.pairs import class_meant
from bmsim.model.policy import Always
from bmsim.model.scenario import Scenario, require_scenario
from bmsim.model.states import StateTable
from bmsim.portfolios.book import Book, PolicyRecords
from bmsim.portfolios.conduct import require_repeating
from bmsim.portfolios.levels import NameFinder, grouping
from bmsim.portfolios.weights import Weights, named_weights, number_or_text


def require_scale(scenario: Scenario, command: str) -> None:
    """Refuse a scenario whose years cannot be followed one by one, or whose claims have no mean cost."""
    require_scenario(scenario)
    if not scenario.scale:
        raise InputError(
            f"{command} follows a book from renewal to renewal, so it needs a [scale], and this scenario has "
            "[[classes]]. `portfolio` and `occupancy` take those."
        )
    if scenario.claims.mean_loss == math.inf:
        raise InputError(f"{command} needs losses with a finite mean. Under this law the claims paid are infinite.")
    require_repeating(scenario, Always())


def read_book(
    scenario: Scenario,
    *,
    spread: Weights | None = None,
    book: Source | None = None,
    class_: str | None = None,
    exposure: str | float | None = None,
    count: str | None = None,
    amount: str | None = None,
    weight: str | None = None,
    where: Where | None = None,
    id: str | Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Book | None:
    """The book that these options describe, or None if they describe none. Notes on a file come as warnings."""
    columns = {"exposure": exposure, "count": count, "amount": amount, "weight": weight, "where": where, "id": id}
    dialect = {"decimal": decimal, "encoding": encoding, "sheet": sheet}
    if book is None:
        if given := [name for name, value in ({"class": class_} | columns | dialect).items() if value is not None]:
            raise InputError(f"--{given[0]} describes the file of a book. Give that file with --book.")
        return None if spread is None else book_of_weights(scenario.states, spread, "spread")
    if spread is not None:
        raise InputError("--spread and --book both say where the policies are. Give one of them.")
    if class_ is None:
        raise InputError("--book needs --class, to name the column that holds each policy's class or level.")

    total_years = _total_years(exposure)
    if total_years is not None:
        columns["exposure"] = None
    rows, classes = read_policy_rows(book, str(class_), **columns, dialect=Dialect(**dialect))  # type: ignore[arg-type]
    found = _book_of_rows(scenario.states, rows, classes, total_years)
    for note in [*rows.cells.account, *rows.notes]:
        warn_caller(f"the book: {note.removeprefix('Warning: ')}", DataWarning)
    return found


def book_of_weights(states: StateTable, weights: Weights, option: str) -> Book:
    named = named_weights(weights, list(dict.fromkeys(states.levels)), option)
    written = [class_meant(name, {*states.names, *states.levels}) for name in named]
    empty, cell = _cells(states, written, option)
    return empty._replace(shares=np.bincount(cell, list(named.values()), len(empty.names)))


def _total_years(exposure: str | float | None) -> float | None:
    """As for `fit`, an exposure that is a number is the total of policy-years."""
    if isinstance(exposure, str):
        exposure = number_or_text(exposure)
    if exposure is None or isinstance(exposure, str):
        return None
    return positive_number("--exposure", exposure)


def _cells(states: StateTable, written: list[str], place: str) -> tuple[Book, Ints]:
    """A book with no policies yet, and the cell of each name. Its cells are levels if all the names are, or else
    classes."""
    strangers = {}
    for by in ("level", "class"):
        labels, cell_of_class = grouping(states, by)
        finder = NameFinder(labels[by])
        cells = [finder.find(name) for name in written]
        strangers[by] = [name for name, cell in zip(written, cells, strict=True) if cell is None]
        if not strangers[by]:
            return Book(tuple(labels[by]), cell_of_class, np.zeros(len(labels[by]))), np.array(cells, int)

    if unknown := [name for name in strangers["class"] if name in strangers["level"]]:
        others = f" Nor are {len(unknown) - 1:,} other names there." if len(unknown) > 1 else ""
        known = dict.fromkeys([*states.levels, *states.names])
        raise InputError(
            f"{place}: unknown class {unknown[0]!r}: it is no class or level of the scale.{others} "
            f"{suggest(unknown[0], known)}"
        )
    raise InputError(
        f"{place}: {strangers['level'][0]!r} is a class, but {strangers['class'][0]!r} is a level. "
        "Name only classes, or only levels."
    )


def _book_of_rows(states: StateTable, rows: FileRows, classes: Column, total_years: float | None) -> Book:
    used = _rows_with_policies(rows, classes)
    codes, labels = classes.distinct
    present, name_of_row = np.unique(codes[used], return_inverse=True)
    empty, cell_of_name = _cells(states, [labels[code] for code in present], f"{rows.cells.source}, {classes.name!r}")
    cell = cell_of_name[name_of_row]
    level_of_cell = np.zeros(len(empty.names), int)
    level_of_cell[empty.cell_of_class] = grouping(states, "level")[1]

    weight = np.array(rows.weights[used])
    exposure = (rows.values.get("exposure", np.ones(used.size)) * rows.portion)[used]
    if total_years is not None:
        exposure *= total_years / (weight @ exposure)
    count = _counts(rows)[used] if "count" in rows.values else None
    amount = _amounts(rows, used)[used] if "amount" in rows.values else None
    years = np.bincount(cell, weight * exposure, len(empty.names))
    records = PolicyRecords(cell, level_of_cell[cell], weight, exposure, count, amount)
    return empty._replace(shares=years / years.sum(), records=records)


def _rows_with_policies(rows: FileRows, classes: Column) -> Bools:
    """The mask of rows that have a class, a weight and an exposure. The others are noted."""
    used = rows.data
    if "exposure" in rows.values:
        used = rows.positive("exposure", used)
    no_class = used & (classes.distinct[0] < 0)
    if no_class.any():
        first = f"{rows.cells.unit} {rows.cells.lines[no_class.argmax()]}"
        rows.notes.append(f"Left out {count_rows(no_class.sum())} where {classes.name!r} is empty (first at {first}).")
    used = used & ~no_class
    if not used.any():
        raise rows.error(" ".join(["the book has no weight: no row has a class and some policy-years.", *rows.notes]))
    return used


def _counts(rows: FileRows) -> Floats:
    counted = rows.counted
    open_ended = counted & (rows.uppers["count"] > rows.values["count"])
    if open_ended.any():
        rows.notes.append(
            f"{rows.name('count')} is a range in {count_rows(open_ended.sum())} ({rows.show('count', open_ended)}). "
            "Its lower end is taken, so the book's own frequency is a little too low."
        )
    return np.where(counted, rows.values["count"], math.nan)


def _amounts(rows: FileRows, used: Bools) -> Floats:
    """A policy with no claim often has an empty cell for its amount, which then means 0."""
    amounts = rows.values["amount"]
    no_claim = np.isnan(amounts) & (rows.values.get("count", 0) == 0)
    known = rows.numeric("amount", used & ~no_claim, " from the claims paid")
    return np.select([known, no_claim], [amounts, 0.0], math.nan)

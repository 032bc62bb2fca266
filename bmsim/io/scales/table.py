"""A scale from a table: a row a class, with its relativity and the class after 0, 1, 2, ... reports."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bmsim.errors import InputError, LimitError, suggest
from bmsim.io.cells.columns import too_wide
from bmsim.io.cells.header import Row
from bmsim.io.cells.markup import RECALCULATE, UNSAVED
from bmsim.io.cells.names import cell_text
from bmsim.io.cells.numbers import is_error_value
from bmsim.io.cells.sources import Dialect, read_grids
from bmsim.io.scales.factors import read_numbers
from bmsim.io.scales.finding import (
    ScaleTable,
    as_number,
    cell_at,
    check_class_column,
    filled,
    find_table,
    is_class,
    is_share,
    of_one_cover,
    stored,
    without_per_cent,
)
from bmsim.io.scales.headings import (
    check_relativity_heading,
    in_order_of_reports,
    is_unit,
    may_count_years,
    names_a_discount,
    names_a_relativity,
    reports_in,
)
from bmsim.io.scales.sense import check_sense
from bmsim.limits import MAX_CLASSES

_FORM = "A row of a scale holds a class, its relativity, and the class after 0, 1, 2, ... reports."
_ROUNDING = 0.02  # Premiums that are rounded to whole units are still in proportion to within so much.

ClassesAndNotes = tuple[list[dict[str, Any]], list[str]]


def read_scale(
    source: Path | pd.DataFrame, start: str = "", cover: str | None = None, **options: str
) -> ClassesAndNotes:
    """The `classes` of a scenario's scale, and notes on what in the file was not used.

    A class shown as 50% has that name, unless the scenario calls its `start` by the number behind it, as 0.5.
    `cover` chooses among several whose rules stand side by side.
    """
    dialect = Dialect(**options)
    tables = [table for grid in read_grids(source, dialect) if (table := find_table(grid))]
    if not tables:
        name = "The DataFrame" if isinstance(source, pd.DataFrame) else source
        raise InputError(f"{name} holds no scale. {_FORM}")
    tables.sort(key=lambda table: -table.class_count)
    if tables[0].grid.separator is not None:  # The others are the same text under other separators.
        del tables[1:]

    scales = {}
    refusals = []
    for table in tables:
        try:
            scales[table.grid.source] = _read_table(_named_as(start, of_one_cover(table, cover)), dialect.decimal)
        except InputError as refusal:
            refusals.append(refusal)
    if len(scales) > 1:
        raise InputError(f"there is a scale in {' and in '.join(scales)}. Name one with the key `sheet`.")
    if not scales:
        raise refusals[0]
    ((classes, notes),) = scales.values()
    return classes, notes + [f"Left out a table that is no scale: {refusal}" for refusal in refusals]


def _named_as(start: str, table: ScaleTable) -> ScaleTable:
    """With per cents as the numbers behind them, if that is how the scenario names its first class."""
    classes = table.cells(table.layout.places["class"])
    if start in map(cell_text, classes) or start not in (cell_text(stored(cell)) for cell in classes):
        return table
    names = [table.layout.places["class"], table.layout.places.get("level"), *table.layout.rest]
    body: list[Row] = [
        (line, [stored(cell) if place in names else cell for place, cell in enumerate(row)]) for line, row in table.body
    ]
    return replace(table, body=body)


def _read_table(table: ScaleTable, decimal: str | None) -> ClassesAndNotes:
    places = table.layout.places
    notes: list[str] = []
    check_relativity_heading(table.relativity_heading, table.grid.source)
    check_class_column(table)
    rows = _class_rows(table, notes)
    names = _class_names(table, rows)
    _check_first_class(table, rows, names)
    moves = _move_columns(table, rows, names, notes)
    _check_error_values(table, rows, [*places.values(), *moves])
    numbers = read_numbers(table, rows, decimal)

    classes = []
    for i, (name, (line, row)) in enumerate(zip(names, rows, strict=True)):
        found: dict[str, Any] = {"name": name, "relativity": float(numbers["relativity"][i])}
        found["next"] = _moves(table, line, [cell_at(row, place) for place in moves], names)
        for key in ("deductible", "risk"):
            if key in numbers and not np.isnan(numbers[key][i]):
                found[key] = float(numbers[key][i])
        if "level" in places and (level := cell_text(cell_at(row, places["level"]))):
            found["level"] = level
        classes.append(found)
    if short := [line for (line, _), found in zip(rows, classes, strict=True) if len(found["next"]) < len(moves)]:
        notes.append(f"Where a row's last cells are empty, as on {table.unit} {short[0]}, its last move covers more.")
    notes += table.grid.notes
    return classes, notes + check_sense(classes, table.relativity_heading, table.grid.source)


def _check_error_values(table: ScaleTable, rows: list[Row], places: list[int]) -> None:
    for line, row in rows:
        for place in places:
            if is_error_value(text := cell_text(cell_at(row, place))):
                heading = table.headings[place] or f"column {place + 1}"
                raise table.error(line, f"{heading!r} holds the error {text!r}. Mend its formula, or type the value.")


def _class_rows(table: ScaleTable, notes: list[str]) -> list[Row]:
    """A row with one cell filled is a remark. Any other must be a class."""
    rows = [(line, row) for line, row in table.body if filled(row) > 1]
    if len(rows) > MAX_CLASSES:
        raise LimitError(f"{table.grid.source} has more than {MAX_CLASSES:,} classes, which is the limit.")
    while not is_class(rows[-1][1], table.layout) and len({*map(cell_text, rows[-1][1])} - {""}) <= 2:
        rows.pop()  # A footnote in two cells.
    if unsaved := [line for line, row in rows if UNSAVED in row]:
        raise table.error(unsaved[0], f"there is {UNSAVED[1:-1]}. {RECALCULATE}")
    if hidden := [line for line, _ in rows if line in table.grid.hidden]:
        notes.append(
            f"Warning: hidden rows are read as classes: {len(hidden)}, from row {hidden[0]}. Delete any that is none."
        )
    if remarks := sorted({line for line, _ in table.body} - {line for line, _ in rows}):
        more = f" and {len(remarks) - 1} more" * (len(remarks) > 1)
        notes.append(f"Left out {table.unit} {remarks[0]}{more}, as no class is described there.")
    for line, row in rows:
        if filled(row[len(table.headings) :]):
            raise too_wide(row, len(table.headings), f"{table.grid.source}, {table.unit} {line}")
    return rows


def _class_names(table: ScaleTable, rows: list[Row]) -> dict[str, float]:
    """Each with its number, or NaN."""
    names: dict[str, float] = {}
    for line, row in rows:
        name = cell_text(cell := cell_at(row, table.layout.places["class"]))
        if not name or name in names:
            raise table.error(line, f"the class {name!r} has a row already." if name else "the class has no name.")
        names[name] = as_number(cell)
    return names


def _check_first_class(table: ScaleTable, rows: list[Row], names: Collection[str]) -> None:
    """A first class whose relativity is mistyped would pass for the row of headings."""
    if not table.above:
        return
    line, row = table.above[-1]
    name, relativity = (cell_text(cell_at(row, table.layout.places[role])) for role in ("class", "relativity"))
    moves = [cell_text(cell_at(row, place)) for place in table.layout.rest]
    reached = name and name not in names and any(name in map(cell_text, cells) for _, cells in rows)
    counts_reports = moves == [str(reports) for reports in range(len(moves))]
    if reached or (name and set(moves) <= {name, *names} and not counts_reports and not is_unit(relativity or "?")):
        raise table.error(line, f"the relativity {relativity[:40]!r} is not a number of 0 or more.")


def _move_columns(table: ScaleTable, rows: list[Row], names: dict[str, float], notes: list[str]) -> list[int]:
    """A column that names no class, under a heading that gives no number of reports, holds remarks or the like.

    So does one that the class or the relativity parts from the moves.
    """
    among_moves = _side_of_the_moves(table)
    moves = []
    for place in table.layout.rest:
        heading = table.headings[place]
        cells = {cell_text(cell_at(row, place)) for _, row in rows} - {""}
        looks_like_moves = bool(cells & set(names)) or bool(cells and not heading)
        if reports_in(heading) is not None or (looks_like_moves and place in among_moves):
            moves.append(place)
        elif cells:
            _check_rival_relativities(table, rows, place)
            why = "which stands apart from the moves" if looks_like_moves else "which names no class"
            notes.append(f"Left out the column {heading or place + 1!r}, {why}.")
    if len(moves) < 2:
        raise InputError(f"{table.grid.source} lacks a column for the class after a report. {_FORM}")
    return in_order_of_reports(moves, table.headings, table.grid.source)


def _side_of_the_moves(table: ScaleTable) -> list[int]:
    """The free columns after both the class and the relativity; failing two of those, before both; or else all."""
    first, last = sorted(table.layout.places[role] for role in ("class", "relativity"))
    after = [place for place in table.layout.rest if place > last]
    before = [place for place in table.layout.rest if place < first]
    return next((side for side in (after, before) if len(side) >= 2), table.layout.rest)


def _check_rival_relativities(table: ScaleTable, rows: list[Row], place: int) -> None:
    """A column of numbers is passed over only where the headings, or its proportions, show that it may be."""
    heading = table.headings[place]
    cells = [cell_at(row, place) for _, row in rows]
    if place < table.layout.places["class"] or not all(is_share(cell) for cell in cells if cell_text(cell)):
        return
    if names_a_discount(table.relativity_heading):
        is_rival = names_a_discount(heading) and not may_count_years(heading)
    elif names_a_relativity(table.relativity_heading):
        chosen = [cell_at(row, table.layout.places["relativity"]) for _, row in rows]
        is_rival = names_a_relativity(heading) and _are_out_of_proportion(chosen, cells)
    else:
        is_rival = True
    if is_rival:
        raise InputError(
            f"{table.grid.source}: the relativities could be in the column {table.relativity_heading!r} or "
            f"{heading!r}. Give the right one the heading 'relativity', and delete the other."
        )


def _are_out_of_proportion(first: list[Any], second: list[Any]) -> bool:
    """A premium in money beside one in per cent is the same scale. That of another cover is not."""
    numbers = np.array([[as_number(without_per_cent(cell)) for cell in cells] for cells in (first, second)])
    numbers = numbers[:, (np.isfinite(numbers) & (numbers > 0)).all(axis=0)]
    log_ratios = np.log(numbers[0]) - np.log(numbers[1])
    return bool(log_ratios.size and np.ptp(log_ratios) > _ROUNDING)


def _moves(table: ScaleTable, line: int, written: list[Any], names: dict[str, float]) -> list[str]:
    while len(written) > 2 and not cell_text(written[-1]):
        written.pop()
    cells = [_class_named(cell, names) for cell in written]
    for reports, name in enumerate(cells):
        if name not in names:
            problem = f"is the unknown class {name!r}. {suggest(name, names)}" if name else f"is missing. {_FORM}"
            raise table.error(line, f"the class after {reports} report{'s' * (reports != 1)} {problem}")
    return cells


def _class_named(cell: Any, names: dict[str, float]) -> str:
    """A program that takes classes for numbers writes class 3 as 3.0 or 3,00, and class 50% as 50.0% or 0.5."""
    if (text := cell_text(cell)) in names:
        return text
    alike = [name for name, number in names.items() if number == as_number(cell)]
    return alike[0] if len(alike) == 1 else text

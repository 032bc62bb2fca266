"""Where a scale's table lies among the rows of a file, and which of its columns holds the classes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice, zip_longest
from typing import Any

from bmsim.errors import InputError, suggest
from bmsim.io.cells.header import TOP_ROWS, Row
from bmsim.io.cells.markup import UNSAVED
from bmsim.io.cells.names import cell_text, words
from bmsim.io.cells.numbers import PerCent, is_error_value, is_number, read_number, tidy
from bmsim.io.cells.sources import Grid
from bmsim.io.scales.covers import headings_by_cover
from bmsim.io.scales.headings import Layout, is_unit, layout_of, names_a_class, names_a_role, names_columns, reports_in
from bmsim.limits import MAX_CLASSES

_MOST_BEFORE_THE_CLASS = 3  # Columns, such as a row number and the claim-free years.


@dataclass(frozen=True)
class ScaleTable:
    """The rows from the first class on, and the rows of headings above them."""

    grid: Grid
    headings: list[str]
    layout: Layout
    body: list[Row]
    above: list[Row]

    @property
    def unit(self) -> str:
        return "row" if self.grid.separator is None else "line"

    @property
    def relativity_heading(self) -> str:
        return self.headings[self.layout.places["relativity"]]

    @property
    def class_count(self) -> int:
        return sum(is_class(row, self.layout) for _, row in self.body)

    def cells(self, place: int) -> list[Any]:
        """Down one column, without remarks."""
        return [cell_at(row, place) for _, row in self.body if filled(row) > 2]

    def error(self, line: int, text: str) -> InputError:
        return InputError(f"{self.grid.source}, {self.unit} {line}: {text}")


def find_table(grid: Grid) -> ScaleTable | None:
    """The table starts at the first row with a number where the rows above lead one to expect the relativity."""
    rows = _without_empty_columns(list(islice(grid.rows, 2 * TOP_ROWS + MAX_CLASSES)))
    tables = []
    for passed_over in range(_MOST_BEFORE_THE_CLASS + 1):
        if table := _table_from(rows, grid, passed_over):
            tables.append(table)
        if table and names_a_class(table.headings[table.layout.places["class"]]):
            break
    return max(tables, key=_moves_to_classes, default=None)


def _table_from(rows: list[Row], grid: Grid, passed_over: int) -> ScaleTable | None:
    above: list[Row] = []
    for start, (line, row) in enumerate(rows[:TOP_ROWS]):
        if filled(row) > 2:
            headings = _headings([cells for _, cells in above[-2:]], len(row))
            layout = layout_of(headings, passed_over)
            if layout and is_class(row, layout) and not names_columns([*map(cell_text, row)]):
                table = ScaleTable(grid, headings, layout, rows[start:], above)
                return table if not passed_over or _may_hold_the_classes(table) else None
        if filled(row) > 1 or (above and is_unit("".join(map(cell_text, row)))):
            above.append((line, row))
    return None


def _may_hold_the_classes(table: ScaleTable) -> bool:
    """A later column is taken for the classes only under headings, and if its names are distinct."""
    places = table.layout.places
    names = [cell_text(cell) for cell in table.cells(places["class"])]
    heads_moves = any(reports_in(table.headings[places[role]]) is not None for role in ("class", "relativity"))
    return bool(table.above) and not heads_moves and len(set(names)) == len(names)


def _moves_to_classes(table: ScaleTable) -> int:
    """How many cells after the class and the relativity name a class. That is how the column of classes is known."""
    places = table.layout.places
    names = {_key(cell) for cell in table.cells(places["class"])}
    later = [place for place in table.layout.rest if place > max(places["class"], places["relativity"])]
    headed = [place for place in table.layout.rest if reports_in(table.headings[place]) is not None]
    return sum(_key(cell) in names for place in headed or later for cell in table.cells(place))


def _key(cell: Any) -> str | float:
    """3, 3.0 and 3,00 are one class."""
    number = as_number(cell)
    return number if number == number else cell_text(cell)


def check_class_column(table: ScaleTable) -> None:
    """Where no heading says which column holds the classes, the moves must."""
    place = table.layout.places["class"]
    if names_a_class(table.headings[place]):
        return
    own = [_key(cell) for cell in table.cells(place)]
    moves = _moves_to_classes(table)
    for other in table.layout.rest:
        if other > table.layout.places["relativity"] or reports_in(table.headings[other]) is not None:
            continue
        rival = replace(table, layout=Layout(table.layout.places | {"class": other}, table.layout.rest))
        names = [_key(cell) for cell in table.cells(other)]
        if names != own and len(set(names)) == len(names) and 0 < moves <= _moves_to_classes(rival):
            raise InputError(
                f"{table.grid.source}: the classes could be in the column {table.headings[place]!r} or "
                f"{table.headings[other]!r}. Give the right one the heading 'class'."
            )


def of_one_cover(table: ScaleTable, cover: str | None) -> ScaleTable:
    """The table without the columns of other covers, if it has several."""
    width = len(table.headings)
    rows = [[], [], *(row for _, row in table.above)]
    upper, lower = ([cell_text(cell_at(row, place)) for place in range(width)] for row in rows[-2:])
    headings = headings_by_cover(upper, lower)
    source = table.grid.source
    if headings is None:
        if cover is not None:
            raise InputError(f"{source}: no headings tell of several covers. Leave out the key `cover`.")
        return table

    covers = list(dict.fromkeys(each.cover for each in headings if each.cover))
    if cover is None:
        raise InputError(
            f"{source}: the headings span {len(covers)} covers, {' and '.join(map(repr, covers))}, and a scale is "
            f'that of one. Choose it with the key `cover`, as in --set "scale.cover={covers[0]}".'
        )
    if words(cover) not in map(words, covers):
        raise InputError(f"{source} has no cover {cover!r}. {suggest(cover, covers)}")
    kept = [place for place, each in enumerate(headings) if each.cover is None or words(each.cover) == words(cover)]
    heading_row = (table.above[-1][0], [headings[place].text for place in kept])
    body = [(line, [*(cell_at(row, place) for place in kept), *row[width:]]) for line, row in table.body]
    chosen = find_table(table.grid._replace(rows=iter([heading_row, *body])))
    if chosen is None:
        raise InputError(
            f"{source}: the columns of the cover {cover!r} make no scale. Copy them to a table of their own."
        )
    return chosen


def _without_empty_columns(rows: list[Row]) -> list[Row]:
    """A column that only titles use is empty too."""
    used = sorted({i for _, row in rows if filled(row) > 1 for i, cell in enumerate(row) if cell_text(cell)})
    return [(line, [row[i] for i in used if i < len(row)]) for line, row in rows]


def _headings(rows: list[Sequence[Any]], width: int) -> list[str]:
    """A heading may take two rows, with the numbers of reports below "Class after", or "%" below "Premium"."""
    if not rows:
        return [""] * width
    ends_with_units = _gives_units(rows[-1], rows[0])
    headings = []
    for cells in zip_longest(*rows, fillvalue=""):
        texts = [text for text in map(cell_text, cells) if text] or [""]
        if is_unit(texts[-1]):
            headings.append(" ".join(texts))
        else:
            headings.append(texts[0] if ends_with_units else texts[-1])
    return headings


def _gives_units(lower: Sequence[Any], upper: Sequence[Any]) -> bool:
    """Units, such as EUR, do not say what a column holds, and each stands under a heading of its own that does."""
    headings = [cell_text(cell) for cell in upper]
    units = {place: cell_text(cell) for place, cell in enumerate(lower) if cell_text(cell)}
    above = [cell_at(headings, place) for place in units]
    each_has_its_own = all(above) and len(set(above)) == len(above)
    return each_has_its_own and sum(map(names_a_role, headings)) >= 2 and not any(map(names_a_role, units.values()))


def is_class(row: Sequence[Any], layout: Layout) -> bool:
    name = cell_at(row, layout.places["class"])
    relativity = cell_at(row, layout.places["relativity"])
    return bool(cell_text(name)) and is_share(relativity) and filled(row) > 2


def is_share(cell: Any) -> bool:
    """Or a formula that should have given one."""
    return cell == UNSAVED or is_error_value(cell_text(cell)) or is_number(without_per_cent(cell))


def as_number(cell: Any) -> float:
    return read_number(cell_text(stored(cell)).replace(",", "."), ".")


def stored(cell: Any) -> Any:
    return cell.number if isinstance(cell, PerCent) else cell


def without_per_cent(cell: Any) -> Any:
    if isinstance(cell, PerCent):
        return cell.points
    if isinstance(cell, str) and (text := tidy(cell).strip()).endswith("%"):
        return text[:-1]
    return cell


def cell_at(row: Sequence[Any], place: int) -> Any:
    return row[place] if place < len(row) else ""


def filled(row: Sequence[Any]) -> int:
    return sum(bool(cell_text(cell)) for cell in row)

"""The row that names the wanted columns, among the titles and notes at the top of a table."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bmsim.errors import InputError, suggest
from bmsim.io.cells.bands import is_value
from bmsim.io.cells.names import (
    DECIMAL,
    Wanted,
    cell_text,
    identifies,
    is_usual,
    matches,
    names_a_count,
    option,
    some_of,
)
from bmsim.io.cells.numbers import is_number, read_number
from bmsim.io.cells.shapes import are_days_of_cover, are_few_names, are_parts_of_a_year, numbers_in

TOP_ROWS = 200  # The header lies among the first so many rows that are not empty.
NAME_THE_SHEET = "--sheet (for --policies, --policies-sheet; in a scenario, the key `sheet`)"

Row = tuple[int, Sequence[Any]]  # A line number, as an editor or a spreadsheet shows it, and the cells.

_OTHER_FORMS = "For counts without amounts give --count, and for bands in two columns --lower and --upper."
_MOST_NAMES = 20


class MissingColumn(InputError):
    """The table has a row of names, and none of them is the one wanted."""

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = names


@dataclass(frozen=True)
class Header:
    """The line of the column names, the cells in a row, the place of each wanted column, and all the names."""

    line: int
    width: int
    places: dict[str, int]
    names: Sequence[str] = field(default=())

    @property
    def measured(self) -> list[int]:
        """The places of the wanted columns that hold numbers."""
        return [place for role, place in self.places.items() if role not in ("policy", "class")]

    def spare(self, top: Sequence[Sequence[Any]], wanted: Wanted) -> list[int]:
        """The other columns that may show the reading to be wrong, judged by the first full rows. To keep them all
        would take much time and memory, unless those are all the rows."""
        kept = {place for name in wanted.kept for place in matches(list(self.names), "", name)}
        amounts = [_roughly(row[self.places["amount"]]) for row in top] if "amount" in self.places else []

        def may_matter(name: str, cells: list[Any]) -> bool:
            if names_a_count(name) or identifies(name):
                return True
            if any(is_usual(name, role) for role in ("kind", "limit", "exposure")):
                return True
            if amounts and (are_few_names(cells) or _may_cap(amounts, cells)):
                return True
            numbers = numbers_in(cells)
            return are_parts_of_a_year(numbers) or are_days_of_cover(numbers)

        return [
            place
            for place, name in enumerate(self.names[: self.width])
            if place not in self.places.values()
            and (len(top) < TOP_ROWS or place in kept or may_matter(name, [row[place] for row in top]))
        ]


def _may_cap(amounts: list[float], cells: list[Any]) -> bool:
    """Limits are shared by several claims, and no amount passes its own."""
    limits = list(map(_roughly, cells))
    are_shared = 2 * len(set(map(str, cells))) <= len(cells)
    return are_shared and any(map(operator.lt, amounts, limits)) and not any(map(operator.gt, amounts, limits))


def _roughly(cell: Any) -> float:
    """Before the file's decimal mark is known."""
    return number if (number := read_number(text := cell_text(cell), ".")) == number else read_number(text, ",")


def find_header(top: Sequence[Row], wanted: Wanted, source: str) -> Header | None:
    """The row that names every wanted column. A title may use the same words, so the last before the data."""
    found = None
    several_columns = sum(any(row[1:]) for _, row in top) > len(top) / 2
    for line, row in top:
        if found and holds_data(row, found):
            break
        is_title = several_columns and bool(row[0]) and not any(row[1:])
        is_data = None in wanted.required.values() and any(map(is_number, row))
        if not is_title and not is_data and (header := match_names(line, row, wanted, source)):
            found = header
    return found


def match_names(line: int, row: Sequence[Any], wanted: Wanted, source: str) -> Header | None:
    """The header that this row makes, if it names every column that is required."""
    names = [cell_text(cell) for cell in row]
    found = {role: matches(names, role, name) for role, name in wanted.names.items()}
    taken = {place for role, name in wanted.required.items() if name for place in found[role]}
    for role in wanted.optional:
        found[role] = [place for place in found[role] if place not in taken]
    if not all(found[role] for role in wanted.required):
        return None
    for role, places in found.items():
        if len(places) > 1:
            listed = " and ".join(f"{names[place]!r} (column {place + 1})" for place in places[:5])
            alike = wanted.names[role] or len({names[place] for place in places}) == 1
            remedy = "Rename all but one." if alike else f"Name one with {option(role)}."
            raise InputError(f"{source}: the {role} could be {listed}. {remedy}")
    first = {role: places[0] for role, places in found.items() if places}
    if len(set(first.values())) < len(first):
        raise InputError(f"{source}: {' and '.join(first)} must each have a column of their own.")
    return Header(line, len(row), first, names)


def lone_column(top: Sequence[Row], wanted: Wanted) -> Header | None:
    """The header of a table of one column, which may have any name or none."""
    start = next((i for i, (_, row) in enumerate(top) if is_value(row[0])), None)
    if not wanted.any_one_column or start is None:
        return None
    above = [(line, cell_text(row[0])) for line, row in top[:start] if not cell_text(row[0])[:1].isdigit()]
    line, name = above[-1] if above else (0, "column 1")
    return Header(line, 1, {"amount": 0}, [name])


def choose_table(
    tops: Mapping[str, Sequence[Row]], wanted: Wanted, source: str, kind: str
) -> tuple[str, Header | None]:
    """Of the sheets or tables in one file, the only one that has the wanted columns, or else the only one."""
    if not tops:
        raise no_header([], wanted, source)
    found = {name: find_header(top, wanted, f"{source}, {kind} {name!r}") for name, top in tops.items()}
    most = max((len(header.places) for header in found.values() if header), default=0)
    best = [name for name, header in found.items() if not most or (header and len(header.places) == most)]
    if len(best) == 1:
        return best[0], found[best[0]]
    listed = ", ".join(map(repr, best))
    if most:
        raise InputError(f"{source}: the data could be in the {kind}s {listed}. Name one with {NAME_THE_SHEET}.")
    name = max(tops, key=lambda name: len(tops[name]))
    problem = no_header(tops[name], wanted, f"{source}, {kind} {name!r}")
    raise type(problem)(f"{problem} The {kind}s are {listed}: name one with {NAME_THE_SHEET}.")


def holds_data(row: Sequence[Any], header: Header) -> bool:
    """Whether a row has the table's width, and a number or a band under the first wanted column."""
    return len(row) == header.width and is_value(row[next(iter(header.places.values()))])


def no_header(top: Sequence[Row], wanted: Wanted, source: str) -> InputError:
    """Why no row would do as the header, with the names that the likeliest row offers."""
    rows = [[name for cell in row if (name := cell_text(cell))] for _, row in top]
    if not rows:
        return InputError(f"{source} is empty. It needs a row of column names, and the data below it.")
    fullest = max(rows, key=len)
    series = [row for row in rows if len(row) == len(fullest)]
    if 1 < len(series) < len(fullest) and all(not is_value(row[0]) and all(map(is_value, row[1:-1])) for row in series):
        return InputError(
            f"{source}: the table runs across, with names such as {series[0][0][:40]!r} down its first column. "
            "Turn it so that they are the first row, as Paste Special with Transpose does in a spreadsheet."
        )
    candidates = (row for row in rows if not any(map(is_number, row)))
    names = max(candidates, key=lambda row: (_answered(row, wanted), len(row)), default=[])
    if len(names) <= len(fullest) / 2:
        remedy = "Add one."
        if wanted.any_one_column and len(rows[0]) == 2 and all(cell.isdigit() for cell in rows[0]):
            remedy += f" If a line is one amount with a decimal comma, set {DECIMAL} to ','."
        return InputError(f"{source} has no row of column names: it starts with {', '.join(rows[0])[:80]!r}. {remedy}")
    choices = [name[:80] if name.isprintable() else repr(name[:80]) for name in names]
    listed = some_of(choices, _MOST_NAMES)
    missing = (role for role, name in wanted.required.items() if not matches(names, role, name))
    if (role := next(missing, None)) is None:
        return InputError(f"{source}: no row below the column names has a cell for each of {listed}.")
    if (asked := wanted.names[role]) is None:
        message = f"{source}: name the column of {role}s with {option(role)}. The columns are {listed}."
        return MissingColumn(f"{message} {_OTHER_FORMS}" if role == "amount" else message, names)
    message = f"{source} has no column {asked!r} for the {role}. {suggest(asked, choices)}"
    if not all(choice.isascii() for choice in choices):
        message += " If the names are garbled, give --encoding (in a scenario, the key `encoding`)."
    return MissingColumn(message, names)


def _answered(names: list[str], wanted: Wanted) -> int:
    return sum(bool(name and matches(names, role, name)) for role, name in wanted.required.items())

"""What the user says a row is: which rows count (`where`), which belong together (`id`), and of what `kind` each is."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from bmsim.errors import InputError, suggest
from bmsim.io.cells.columns import Cells, Column
from bmsim.io.cells.names import as_typed, cell_text, option, some_of
from bmsim.io.cells.numbers import read_number
from bmsim.io.cells.values import read_column
from bmsim.io.claims.ids import join_by_id
from bmsim.io.claims.rows import FileRows, count_rows, too_many
from bmsim.limits import MAX_KINDS

_VALUES_SHOWN = 5


@dataclass(frozen=True)
class Keys:
    where: dict[str, list[str]]
    ids: list[str]
    kind: list[str]  # One name, or none.

    @classmethod
    def of(cls, where: Any, ids: Any, kind: Any = None) -> Self:
        if not isinstance(where := {} if where is None else where, Mapping):
            raise InputError(f"{option('where')} must be a table of columns and their values, not {where!r}.")
        values = {str(name): _texts(value, "where") for name, value in where.items()}
        return cls(values, [] if ids is None else _texts(ids, "id"), [] if kind is None else [str(kind)])

    @property
    def names(self) -> list[str]:
        return [*self.where, *self.ids, *self.kind]

    def require(self, *files: Cells) -> None:
        """Each column must be in one of the files, and the kind in the first."""
        for role, names in (("where", self.where), ("id", self.ids), ("kind", self.kind)):
            among = files[:1] if role == "kind" else files
            for name in (name for name in names if not any(cells.find(name) for cells in among)):
                sources, known = " or ".join(c.source for c in among), [name for c in among for name in c.names if name]
                raise InputError(
                    f"there is no column {name!r} in {sources}, for {option(role)}. {suggest(name, known)}"
                )

    def select(self, cells: Cells) -> Cells:
        """The rows that `where` keeps."""
        cells.require_saved(filter(None, map(cells.find, self.names)))
        for name, values in self.where.items():
            if column := cells.find(name):
                kept = np.any([_having(value, column, cells) for value in values], axis=0)
                others = [repr(text[:40]) for text, _ in Counter(column.text[~kept].tolist()).most_common()]
                said = f"Rows: kept {kept.sum():,} of {len(kept):,} in {cells.source}, by {column.name!r}."
                said += f" The others have {some_of(others, _VALUES_SHOWN)}." * bool(others)
                cells = replace(cells.take(kept), account=[*cells.account, said])
        return cells

    def join(self, rows: FileRows) -> None:
        """Make the rows of each id one claim or one policy, and give each claim its kind."""
        ids, kind = ([each for name in names if (each := rows.cells.find(name))] for names in (self.ids, self.kind))
        rows.cells = replace(rows.cells, spare=[c for c in rows.cells.spare if not any(c is k for k in ids + kind)])
        if ids:
            join_by_id(rows, ids)
        if kind:
            _give_kinds(rows, kind[0])


def _texts(value: Any, role: str) -> list[str]:
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str | Mapping) else [value]
    if not values or not all(isinstance(each, str | Real | np.bool_) for each in values):
        raise InputError(f"{option(role)} takes text, a number or a list of them, not {value!r}.")
    return [cell_text(each) for each in values]


def _having(value: str, column: Column, cells: Cells) -> np.ndarray:
    """The rows with that text, however it is typed; failing those, with that number."""
    codes, labels = column.categories
    found = np.array([*(as_typed(label) == as_typed(value) for label in labels), not value])[codes]
    found |= np.strings.strip(column.text) == value
    if not found.any():
        found = read_column(column).values["."] == read_number(value, ".")
    if not found.any():
        among = " among those kept" * bool(cells.account)
        raise InputError(
            f"{cells.source}: {option('where')} keeps no row with {value!r} in {column.name!r}, as there is none"
            f"{among}. {suggest(value, labels) if labels else 'The column is empty.'}"
        )
    return found


def _give_kinds(rows: FileRows, column: Column) -> None:
    codes, labels = column.categories
    kinds = pd.Series(np.array([*labels, None], dtype=object)[codes])
    claimed = rows.data & (rows.uppers["amount"] > 0)
    if (found := kinds[claimed].nunique()) > MAX_KINDS or not found:
        raise rows.error(f"--kind {column.name!r} holds {found:,} kinds of claim. It must hold from 1 to {MAX_KINDS}.")
    if rows.of_policies and too_many((rows.data & ~claimed & kinds.isin(kinds[claimed].dropna())).sum(), claimed.sum()):
        raise rows.error(
            f"rows with no claim have a {column.name!r} too, so it is no kind of claim. Fit each with --where."
        )
    if rows.ids is not None and not rows.of_policies:
        if (mixed := rows.per_id(kinds, "nunique") > 1).any():
            raise rows.error(
                f"one claim has rows of several kinds ({rows.show('amount', mixed)}). "
                f"To take each part as a claim of its own, add {option('id', column.name)}."
            )
        kinds = pd.Series(rows.per_id(kinds, "first"))
    if (blank := claimed & kinds.isna().to_numpy()).any():
        rows.doubt(
            f"{column.name!r} is empty in {count_rows(blank.sum())} ({rows.show('amount', blank)}). "
            "Such claims count in the rate, and are taken to be like the others."
        )
    rows.kinds = kinds.to_numpy(object)

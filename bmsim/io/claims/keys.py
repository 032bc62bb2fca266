"""What the user says a row is: which rows count (`where`), which belong together (`id`), and of what `kind` each is."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from bmsim.errors import InputError, suggest
from bmsim.io.cells.columns import Cells, Column
from bmsim.io.cells.names import cell_text, option
from bmsim.io.claims.conditions import Condition, Where, conditions_of
from bmsim.io.claims.ids import join_by_id
from bmsim.io.claims.rows import FileRows, count_rows, too_many
from bmsim.io.claims.selection import select
from bmsim.limits import MAX_KINDS


@dataclass(frozen=True)
class Keys:
    conditions: list[Condition]
    ids: list[str]
    kind: list[str]  # One name, or none.

    @classmethod
    def of(cls, where: Where | None, ids: Any, kind: Any = None) -> Self:
        id_columns = [] if ids is None else _texts(ids, "id")
        kind_columns = [] if kind is None else [str(kind)]
        return cls(conditions_of(where), id_columns, kind_columns)

    @property
    def where(self) -> list[str]:
        """The columns on which there are conditions."""
        return [condition.column for condition in self.conditions]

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

    def select(self, cells: Cells, decimal: str | None) -> Cells:
        """The rows that meet the conditions on those columns that this file has."""
        cells.require_saved(filter(None, map(cells.find, self.names)))
        for condition in self.conditions:
            if column := cells.find(condition.column):
                cells = select(cells, column, condition, decimal)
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

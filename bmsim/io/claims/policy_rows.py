"""A book of policies, each with its class: a row a policy, or a row for many with a weight."""

from collections.abc import Sequence
from dataclasses import replace

from bmsim.io.cells.columns import Column
from bmsim.io.cells.names import Wanted
from bmsim.io.cells.sources import Dialect, Source, read_cells
from bmsim.io.claims.conditions import Where
from bmsim.io.claims.doubts import check_hidden_rows, check_unused_exposure
from bmsim.io.claims.keys import Keys
from bmsim.io.claims.rows import FileRows, rows_of


def read_policy_rows(
    source: Source,
    class_column: str,
    *,
    exposure: str | None = None,
    count: str | None = None,
    amount: str | None = None,
    weight: str | None = None,
    where: Where | None = None,
    id: str | Sequence[str] | None = None,
    dialect: Dialect | None = None,
) -> tuple[FileRows, Column]:
    """The numbers in the named columns, read as `fit` reads them, and the column of classes on the same rows."""
    dialect = dialect or Dialect()
    keys = Keys.of(where, id)
    named = {"count": count, "exposure": exposure, "amount": amount, "weight": weight}
    roles = {role: name for role, name in named.items() if name is not None}
    cells = read_cells(source, Wanted(roles | {"class": class_column}, kept=tuple(keys.names)), dialect)
    keys.require(cells)
    cells = keys.select(cells, dialect.decimal)
    cells.require_saved([cells.columns["class"]])

    # Classes are names, even where they look like numbers. So they have no say in the decimal mark.
    classes = cells.columns["class"]
    columns = {role: cells.columns[role] for role in roles}
    if count is None and exposure is None:
        columns["policy"] = classes
    rows = rows_of(replace(cells, columns=columns), dialect.decimal, banded=["count"])
    keys.join(rows)
    check_hidden_rows(rows)
    if exposure is None:
        check_unused_exposure(rows)
    return rows, classes

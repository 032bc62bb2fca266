"""Rows with one id: the payments of a claim, or the years of a policy."""

import numpy as np
import pandas as pd

from bmsim.io.cells.columns import Column
from bmsim.io.cells.names import identifies, names_a_summary
from bmsim.io.claims.rows import FileRows, count_rows
from bmsim.io.claims.totals import LARGEST

_ENOUGH_STEPS, _NEARLY_ALL = 8, 0.9
_SURE_DIGITS = 13  # Of a sum. The rest is rounding, which would leave a trace of a claim that was paid back in full.


def join_by_id(rows: FileRows, columns: list[Column]) -> None:
    name = " and ".join(repr(column.name) for column in columns)
    if "weight" in rows.values:
        raise rows.error(f"a row that stands for many has no id. Leave out either the weight or the id {name}.")
    parts = pd.DataFrame({place: column.distinct[0] for place, column in enumerate(columns)})
    blank = (parts < 0).any(axis=1).to_numpy()
    parts["alone"] = np.where(blank | ~rows.data, parts.index, -1)
    rows.ids = parts.groupby([*parts], sort=False).ngroup().to_numpy()
    if (lost := blank & rows.data & (rows.uppers[rows.measure] > 0)).any():
        rows.doubt(
            f"there is no id in {count_rows(lost.sum())}, so each stands alone ({rows.show(rows.measure, lost)})."
        )
    joined = f"{_firsts(rows, rows.data).sum():,} {'policies' if rows.of_policies else 'claims'}"
    rows.cells.account.append(f"Ids: by {name}, {count_rows(rows.data.sum())} are {joined}.")
    (_join_years if rows.of_policies else _join_payments)(rows, name)
    subject, other = ("policy", "claim") if rows.of_policies else ("claim", "policy")
    if all(identifies(column.name) == other for column in columns):
        rows.doubt(f"{name} seems to name a {other}, but the rows of each are added up as one {subject}.")


def _join_payments(rows: FileRows, name: str) -> None:
    """The first row of each claim takes its whole amount. A recovery is a negative payment."""
    paid = rows.finite("amount", rows.data)
    first = _firsts(rows, paid)
    if not _are_totals(rows, paid, name):
        _check_running_totals(rows, paid, name)
        _add_up(rows, "amount", paid)
    rows.data = first
    for role in ("limit", "threshold"):
        if role in rows.values:
            rows.values[role] = rows.per_id(rows.values[role], "max")


def _join_years(rows: FileRows, name: str) -> None:
    """The years of a policy are added up with its counts. Here each row is only made to hold its own part."""
    counted = "count" in rows.values
    if not counted and "amount" not in rows.values:
        return
    used, size = rows.counted if counted else rows.data, rows.per_id(rows.data, "sum")
    claims = rows.values["count"] if counted else size * (rows.values["amount"] > 0)
    several = used & ((size > 1) | (claims > 1))
    if several.any() and (claims == size)[several].all() and _is_constant(rows, "exposure", several):
        rows.notes.append(f"Each policy of {name} has a row for each of its claims. Its years are taken once.")
        rows.portion = 1 / np.maximum(size, 1)
        if counted:
            rows.values["count"][several] = rows.uppers["count"][several] = 1
    if "amount" in rows.values and _are_totals(rows, used, name):
        later = used & ~_firsts(rows, used)
        if counted:
            _add_up(rows, "count", used)
        for role in {"amount", "count"} & set(rows.values):
            rows.values[role][later] = rows.uppers[role][later] = 0


def _are_totals(rows: FileRows, among: np.ndarray, name: str) -> bool:
    repeated = among & (rows.per_id(among, "sum") > 1)
    if found := bool((rows.uppers["amount"][repeated] > 0).any()) and _is_constant(rows, "amount", repeated):
        rows.notes.append(f"{rows.name('amount')} is the same on all rows of each {name}: it is the total, taken once.")
    return found


def _check_running_totals(rows: FileRows, paid: np.ndarray, name: str) -> None:
    """Payments rise and fall. Totals that are stated again on each row do not."""
    steps = pd.Series(rows.values["amount"]).groupby(pd.Series(rows.ids).where(paid)).diff().dropna()
    hardly_fall = len(steps) >= _ENOUGH_STEPS and (steps >= 0).mean() >= _NEARLY_ALL
    repeat = len(steps) > 1 and (steps == 0).mean() > 0.5
    if hardly_fall or repeat or (len(steps) and names_a_summary(rows.name("amount"), "cumulative")):
        rows.doubt(
            f"{rows.name('amount')} is added up for each {name}, but may be its total, or its total so far. "
            "If so, keep only the last row of each claim."
        )


def _firsts(rows: FileRows, among: np.ndarray) -> np.ndarray:
    return among & ~pd.Series(rows.ids).where(among).duplicated().to_numpy()


def _is_constant(rows: FileRows, role: str, among: np.ndarray) -> bool:
    """Whether each id has one value in a column, if there is such a column."""
    if role not in rows.values:
        return True
    values = np.where(among, np.nan_to_num(rows.values[role]), np.nan)
    return bool((values == rows.per_id(values, "first"))[among].all())


def _add_up(rows: FileRows, role: str, among: np.ndarray) -> None:
    largest = np.abs(rows.values[role][among]).max(initial=1 / LARGEST)
    for ends in (rows.values, rows.uppers):
        sums = rows.per_id(np.where(among, ends[role], 0), "sum").round(_SURE_DIGITS - 1 - int(np.log10(largest)))
        ends[role] = np.where(among, sums, ends[role])
    rows.summed |= {role}

"""Columns that may not mean what they are taken for, and unused ones that would change the result."""

import numpy as np
import pandas as pd

from bmsim.io.cells.bands import is_band
from bmsim.io.cells.columns import Column
from bmsim.io.cells.header import TOP_ROWS
from bmsim.io.cells.names import (
    identifies,
    is_usual,
    names_a_count,
    names_a_label,
    names_a_summary,
    names_claims,
    option,
)
from bmsim.io.cells.shapes import are_days_of_cover, are_few_names, are_parts_of_a_year, numbers_in
from bmsim.io.cells.values import read_column
from bmsim.io.claims.covers import CoverColumn, cover_columns, doubt_covers
from bmsim.io.claims.rows import SLIGHT, FileRows, count_rows

_AVERAGES = "Amounts that are averages hide the spread, and give no law of sizes."
_LEAST_TABLE, _WIDEST_TABLE = 3, 4
_LEAST_REPEATS, _MOST = 5, 0.8
_ROWS_AN_ID = 12  # An id may have so many rows even in a file with fewer ids.
_VALUES_A_FILTER = 3


def check_columns(rows: FileRows, guessed: bool, counted: str | None = None) -> None:
    """Warn of what looks amiss. Where the column of amounts was `guessed` and looks like averages, refuse it.

    `counted` names the column of another file that counts these claims.
    """
    a_claim_each = "amount" in rows.values and "count" not in rows.values
    amount = rows.cells.columns["amount"].name if a_claim_each else ""
    if names_a_count(amount) and not names_claims(amount):
        rows.doubt(f"{amount!r} looks like a count, but is read as the amounts.")
    check_hidden_rows(rows)
    repeating = None
    if "weight" in rows.values:
        _check_table(rows, amount)
    elif rows.ids is None:
        repeating = _repeating_id(rows)
        if repeating is None:
            _check_repeats_without_ids(rows)

    ids = rows.ids if repeating is None else repeating.distinct[0]
    covers = cover_columns(rows, ids, counted) if rows.kinds is None else []
    if repeating is not None and not _has_a_row_for_each_cover(rows, repeating, covers):
        _doubt_id(rows, repeating)
    for each in covers:
        doubt_covers(rows, each, counted)
    for column in rows.cells.spare:
        _check_count(rows, column, amount, guessed)
        if "amount" in rows.values and "limit" not in rows.values and not identifies(column.name):
            _check_limit(rows, column)


def check_unused_exposure(rows: FileRows) -> None:
    """The likeliest column, by its name first."""
    for column in sorted(rows.cells.spare, key=lambda column: not is_usual(column.name, "exposure")):
        if what := _as_an_exposure(rows, column):
            remedy = option("exposure", column.name)
            rows.doubt(f"the column {column.name!r} looks like {what}, and is not used. Give {remedy}.")
            return


def _as_an_exposure(rows: FileRows, column: Column) -> str | None:
    """What kind of exposure a column may be. Beside a table of frequencies, parts of 1 are shares and not years."""
    if is_usual(column.name, "exposure"):
        return "an exposure"
    if _is_tabulated(rows) or identifies(column.name):
        return None
    numbers = numbers_in(column.text[rows.data][:TOP_ROWS])
    if are_parts_of_a_year(numbers) and "weight" not in rows.values:
        return "an exposure"
    if are_days_of_cover(numbers) and numbers.min() < 365:  # Whole years would change nothing.
        return "days of cover"
    return None


def check_hidden_rows(rows: FileRows) -> None:
    if not (hidden := rows.data & np.isin(rows.cells.lines, rows.cells.hidden)).any():
        return
    filters = []
    for column in [*rows.cells.spare, *rows.cells.columns.values()]:
        codes, labels = column.categories
        shown = np.unique(codes[rows.data & ~hidden])
        if 0 < len(shown) <= _VALUES_A_FILTER and shown[0] >= 0 and not np.isin(codes[hidden], shown).any():
            filters.append([f"{column.name}={labels[code]}" for code in shown])
    remedy = f"give {option('where', *min(filters, key=len))}" if filters else "copy the visible rows to a new sheet"
    rows.doubt(
        f"the sheet has {count_rows(hidden.sum()).replace(' ', ' hidden ')} among the data, read like the others "
        f"({rows.show(rows.measure, hidden)}). To leave them out, {remedy}."
    )


def _repeating_id(rows: FileRows) -> Column | None:
    """The column by which several rows seem to be of one claim, or of one policy. A policy may have several claims."""
    if not {"amount", "count"} & set(rows.values):
        return None
    subject = "policy" if rows.of_policies else "claim"
    named = [column for what in (subject, "either") for column in rows.cells.spare if identifies(column.name) == what]
    for column in named:
        sizes = _rows_of_each_id(rows, column)
        # A column that numbers the claims of each policy, as 1, 2, 1, 1, has few values with many rows each.
        if sizes.size > 1 and 1 < sizes.max() <= max(sizes.size, _ROWS_AN_ID):
            return column
    return None


def _rows_of_each_id(rows: FileRows, column: Column) -> np.ndarray:
    codes = column.distinct[0][rows.data]
    sizes = np.bincount(codes[codes >= 0])
    return sizes[sizes > 0]


def _has_a_row_for_each_cover(rows: FileRows, id_column: Column, covers: list[CoverColumn]) -> bool:
    """Whether the covers explain why an id repeats. Then `--id` would add up claims of different kinds."""
    if rows.of_policies:
        return False
    ids = id_column.distinct[0]
    kinds = [each.column.categories[0] for each in covers] if rows.kinds is None else [rows.kinds]
    known = rows.data & (ids >= 0)
    return any(not pd.DataFrame({"id": ids, "kind": kind})[known].duplicated().any() for kind in kinds)


def _doubt_id(rows: FileRows, column: Column) -> None:
    subject = "policy" if rows.of_policies else "claim"
    parts = "its years" if rows.of_policies else "its payments"
    sizes = _rows_of_each_id(rows, column)
    rows.doubt(
        f"{column.name!r} repeats: it has {sizes.size:,} values in {count_rows(sizes.sum())}, yet each row is read as "
        f"a {subject}. If rows with one value are one {subject} ({parts}), give {option('id', column.name)}."
    )


def _check_repeats_without_ids(rows: FileRows) -> None:
    remedy = f"Name the column that tells which rows belong together with {option('id')}"
    if (copies := rows.data & np.isin(rows.cells.lines, rows.cells.copies)).any():
        shown = f"{count_rows(copies.sum())} ({rows.show('amount', copies)})"
        rows.doubt(f"a merged cell repeats an amount in {shown}, which counts each time. {remedy}, or unmerge it.")
    if "count" not in rows.values:
        return
    # Joining policies to their claims repeats a policy with k claims on k rows, one after the other.
    counts, exposure = rows.values["count"], rows.values.get("exposure", rows.weights)
    starts = np.flatnonzero(np.r_[True, (counts[1:] != counts[:-1]) | (exposure[1:] != exposure[:-1])])
    several = (counts[starts] > 1) & (rows.uppers[rows.measure][starts] > 0)
    repeated = several & (np.diff(starts, append=counts.size) == counts[starts])
    if repeated.sum() >= max(_LEAST_REPEATS, _MOST * several.sum()):
        first = rows.cells.show("count", starts[repeated][0])
        rows.doubt(
            f"a policy with several claims seems to have a row for each ({first}), and counts as often. {remedy}."
        )


def _check_limit(rows: FileRows, column: Column) -> None:
    """Amounts reach a limit and never pass it. That holds for a claim's own total too, but only limits are shared."""
    if are_few_names(column.text[:TOP_ROWS]) and not is_usual(column.name, "limit"):
        return
    amounts = rows.values["amount"]
    limits = np.fmax(*read_column(column).values.values())
    known = rows.data & (amounts > 0) & (limits > 0) & (amounts == rows.uppers["amount"])
    reached, below, above = (known & compare(amounts, limits) for compare in (np.equal, np.less, np.greater))
    if not reached.any() or not below.any() or above.sum() > min(reached.sum(), SLIGHT * known.sum()):
        return
    shared = np.isin(limits[reached], limits[below]).mean() > 0.5 and 2 * len(np.unique(limits[known])) <= known.sum()
    if is_usual(column.name, "limit") or (shared and reached.sum() > 1 and not is_usual(column.name, "amount")):
        rows.doubt(
            f"{rows.name('amount')} reaches {column.name!r} in {count_rows(reached.sum())} "
            f"({rows.show('amount', reached)}). If those claims are capped, give {option('limit', column.name)}."
        )


def _check_count(rows: FileRows, column: Column, amount: str, guessed: bool) -> None:
    if not (uses := _uses(rows, column.name)) or not _looks_like_a_count(rows, column):
        return
    if guessed and names_a_summary(amount, "average"):
        raise rows.error(
            f"{amount!r} looks like the average of the claims counted in {column.name!r}. {_AVERAGES} "
            f"If it is no average, name it with {option('amount')}. To use the counts, give {uses}."
        )
    or_averages = f" {_AVERAGES}" if amount else ""
    rows.doubt(f"the column {column.name!r} looks like a count, and is not used. Give it as {uses}.{or_averages}")


def _check_table(rows: FileRows, amount: str) -> None:
    """A published table has averages, totals and running counts beside the sizes and counts that are needed."""
    weight = rows.name("weight")
    if names_a_summary(rows.cells.columns["weight"].name, "cumulative"):
        rows.doubt(f"{weight} looks cumulative, but is read as the count of each row alone.")
    if not amount or (rows.values["amount"] < rows.uppers["amount"]).any():
        return
    if names_a_summary(amount, "average"):
        rows.doubt(f"{amount!r} may be the average of the claims in {weight}. {_AVERAGES}")
    elif names_a_summary(amount, "total"):
        rows.doubt(f"{amount!r} may be the total of the claims in {weight}, but is read as the size of each.")
    for column in rows.cells.spare if _is_small(rows) else ():
        if all(map(is_band, column.text[rows.data][:_LEAST_TABLE])) and not names_a_label(column.name):
            rows.doubt(f"{column.name!r} holds bands, and is not used. If they are sizes, give it as --amount.")


def _uses(rows: FileRows, name: str) -> str:
    """The options that are still free to take the column."""
    uses = []
    if "weight" not in rows.values and not ("count" in rows.values and names_claims(name)):
        what = "policies" if rows.of_policies else "claims"
        uses.append(f"--weight if a row stands for that many {what}")
    if "count" not in rows.values:
        uses.append("--count if an amount is the total of that many claims")
    in_scenarios = " (in a scenario, a key of the same name)" * ("amount" in rows.values and bool(uses))
    return ", or ".join(uses) + in_scenarios


def _looks_like_a_count(rows: FileRows, column: Column) -> bool:
    """By its name; or, in any language, by whole numbers beside amounts that each occur once and in order."""
    named = names_a_count(column.name)
    if not named and (names_a_label(column.name) or not (_is_small(rows) and _is_tabulated(rows))):
        return False
    values = np.fmax(*read_column(column).values.values())[rows.data]
    if np.isnan(values).sum() > len(values) / 2 or (values < 0).any():
        return False
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    if (values == 1).all() or (len(values) >= _LEAST_TABLE and (steps == 1).all()):
        return False  # Ones change nothing, and 1, 2, 3 number the rows.
    whole = bool((values % 1 == 0).all())
    return (whole or not names_claims(column.name)) if named else whole and bool((steps < 0).any())


def _is_small(rows: FileRows) -> bool:
    return len(rows.cells.lines) < TOP_ROWS and len(rows.cells.names) <= _WIDEST_TABLE


def _is_tabulated(rows: FileRows) -> bool:
    values = rows.values[rows.measure][rows.data]
    steps = np.diff(values[np.isfinite(values)])
    return len(steps) >= _LEAST_TABLE - 1 and bool((steps > 0).all() or (steps < 0).all())

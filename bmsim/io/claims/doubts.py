"""Columns that may not mean what they are taken for, and unused ones that would change the result."""

import numpy as np

from bmsim.io.cells.bands import is_band
from bmsim.io.cells.columns import Column
from bmsim.io.cells.header import TOP_ROWS, may_be_an_exposure
from bmsim.io.cells.names import is_usual, names_a_count, names_a_summary, names_an_identifier, names_claims, option
from bmsim.io.cells.values import read_column
from bmsim.io.claims.rows import Rows

_AVERAGES = "Amounts that are averages hide the spread, and give no law of sizes."
_LEAST_TABLE = 3
_LEAST_REPEATS, _MOST = 5, 0.8


def check_columns(rows: Rows, guessed: bool) -> None:
    """Warn of what looks amiss. Where the column of amounts was `guessed` and looks like averages, refuse it."""
    a_claim_each = "amount" in rows.values and "count" not in rows.values
    amount = rows.cells.columns["amount"].name if a_claim_each else ""
    if names_a_count(amount) and not names_claims(amount):
        rows.doubt(f"{amount!r} looks like a count, but is read as the amounts.")
    if "weight" in rows.values:
        _check_table(rows, amount)
    elif "count" in rows.values:
        _check_joined(rows)
    for column in rows.cells.spare:
        uses = _uses(rows, column.name)
        if not uses or not _looks_like_a_count(rows, column):
            continue
        if guessed and names_a_summary(amount, "average"):
            raise rows.error(
                f"{amount!r} looks like the average of the claims counted in {column.name!r}. {_AVERAGES} "
                f"If it is no average, name it with {option('amount')}. To use the counts, give {uses}."
            )
        or_averages = f" {_AVERAGES}" if a_claim_each else ""
        rows.doubt(f"the column {column.name!r} looks like a count, and is not used. Give it as {uses}.{or_averages}")


def _check_table(rows: Rows, amount: str) -> None:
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
    for column in rows.cells.spare:
        if all(map(is_band, column.text[rows.data][:_LEAST_TABLE])) and not names_an_identifier(column.name):
            rows.doubt(f"{column.name!r} holds bands, and is not used. If they are sizes, give it as --amount.")


def _check_joined(rows: Rows) -> None:
    """Joining policies to their claims repeats a policy with k claims on k rows, one after the other."""
    counts, exposure = rows.values["count"], rows.values.get("exposure", rows.weights)
    starts = np.flatnonzero(np.r_[True, (counts[1:] != counts[:-1]) | (exposure[1:] != exposure[:-1])])
    several = counts[starts] > 1
    if "amount" in rows.values:
        several &= rows.uppers["amount"][starts] > 0
    repeated = several & (np.diff(starts, append=counts.size) == counts[starts])
    if repeated.sum() >= max(_LEAST_REPEATS, _MOST * several.sum()):
        first = rows.cells.show("count", starts[repeated][0])
        rows.doubt(
            f"a policy with several claims seems to have a row for each ({first}), and is then counted as often. "
            "Give the claims and the policies as two files, with --policies."
        )


def unused_exposure(rows: Rows) -> str | None:
    """The likeliest column, by its name first."""
    spare = sorted(rows.cells.spare, key=lambda column: not is_usual(column.name, "exposure"))
    return next((column.name for column in spare if may_be_an_exposure(column.name, column.text[:TOP_ROWS])), None)


def _uses(rows: Rows, name: str) -> str:
    """The options that are still free to take the column."""
    uses = []
    if "weight" not in rows.values and not ("count" in rows.values and names_claims(name)):
        what = "policies" if "count" in rows.values else "claims"
        uses.append(f"--weight if a row stands for that many {what}")
    if "count" not in rows.values:
        uses.append("--count if an amount is the total of that many claims")
    in_scenarios = " (in a scenario, a key of the same name)" * ("amount" in rows.values and bool(uses))
    return ", or ".join(uses) + in_scenarios


def _looks_like_a_count(rows: Rows, column: Column) -> bool:
    """By its name; or, in any language, by whole numbers beside amounts that each occur once and in order."""
    named = names_a_count(column.name)
    if not named and (names_an_identifier(column.name) or not _is_tabulated(rows)):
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


def _is_tabulated(rows: Rows) -> bool:
    values = rows.values[rows.measure][rows.data]
    steps = np.diff(values[np.isfinite(values)])
    return len(steps) >= _LEAST_TABLE - 1 and bool((steps > 0).all() or (steps < 0).all())

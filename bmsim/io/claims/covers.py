"""A column of covers that nobody has named. One law for glass and for injury would describe neither.

The sign is a column of a few names, between which the amounts clearly differ. With m the mean log amount of a name,
n its claims and s the spread within names, two of them differ clearly if

    m1 - m2 - t s sqrt(1/n1 + 1/n2) > log _CLEAR_RATIO,

where t is Student's quantile at the level _FALSE_ALARMS, shared among all pairs.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bmsim.io.cells.columns import Column
from bmsim.io.cells.header import TOP_ROWS
from bmsim.io.cells.names import as_typed, identifies, is_usual, option, some_of
from bmsim.io.cells.shapes import are_few_names
from bmsim.io.claims.rows import FileRows
from bmsim.limits import MAX_KINDS

# A lower ratio would raise doubts on regions and makes of car, and a higher one would miss covers that are alike.
_CLEAR_RATIO = 1.75
_FALSE_ALARMS = 0.01  # For names that are just that ratio apart. For names that are alike it is far less.
_MOST_CLAIMS = 50_000  # More would take time, and tell little more.
_SEED = 0


class CoverColumn(NamedTuple):
    """`names` has the commonest first. `counted` is the one that a file of policies counts, if any."""

    column: Column
    names: list[str]
    counted: str | None


def cover_columns(rows: FileRows, ids: np.ndarray | None, counted: str | None) -> list[CoverColumn]:
    """The unused columns that seem to hold covers. `counted` heads the counts of these claims in another file."""
    found = []
    for column in rows.cells.spare:
        if identifies(column.name):
            continue
        by_shape = _parts_the_amounts(rows, column)
        by_heading = is_usual(column.name, "kind") and (not rows.of_policies or _splits_policies(column, ids))
        if not (by_shape or by_heading or counted):
            continue
        names = _names_in(rows, column)
        own = next((name for name in names if as_typed(name) == as_typed(counted or "")), None)
        claims = rows.weights[rows.data].sum()
        if 1 < len(names) <= min(MAX_KINDS, claims / 2) and (by_shape or by_heading or own):
            found.append(CoverColumn(column, names, own))
    return found


def doubt_covers(rows: FileRows, covers: CoverColumn, counted: str | None) -> None:
    """Counts of all covers need the sizes of all, and counts of one cover its own."""
    heading = covers.column.name
    ways = []
    if covers.counted is None and _describes_claims(rows, covers.column):
        ways.append(f"{option('kind', heading)} to fit each")
    if covers.counted or not counted:
        condition = f"{heading}={covers.counted or covers.names[0]}"
        ways.append(f"{option('where', condition)} to keep one")
    listed = some_of([repr(name) for name in covers.names], 3)
    rows.doubt(
        f"{heading!r} seems to hold {len(covers.names)} covers ({listed}), read as one. Give {', or '.join(ways)}."
    )


def _describes_claims(rows: FileRows, column: Column) -> bool:
    """In a file of policies, a kind of claim is empty where there is no claim."""
    if not rows.of_policies:
        return True
    if "amount" not in rows.values:
        return False
    unclaimed = rows.data & ~(rows.uppers["amount"] > 0)
    return bool((column.categories[0][unclaimed] < 0).all())


def _names_in(rows: FileRows, column: Column) -> list[str]:
    codes, labels = column.categories
    named = rows.data & (codes >= 0)
    sizes = np.bincount(codes[named], rows.weights[named])
    return [labels[code] for code in np.argsort(-sizes, kind="stable") if sizes[code]]


def _splits_policies(column: Column, ids: np.ndarray | None) -> bool:
    """Policies may differ in their cover. Their counts are amiss only where one policy has a row for each."""
    if ids is None:
        return False
    return bool(pd.Series(column.categories[0]).groupby(ids).nunique().median() >= 2)


def _parts_the_amounts(rows: FileRows, column: Column) -> bool:
    if "amount" not in rows.values:
        return False
    places = _single_claims(rows)
    if not are_few_names(column.text[places[:TOP_ROWS]]) and not are_few_names(column.text[places[-TOP_ROWS:]]):
        return False
    codes, labels = column.take(places).categories
    if not 1 < len(labels) <= MAX_KINDS:
        return False
    named = places[codes >= 0]
    sizes = _typical_sizes(rows.values["amount"][named], rows.uppers["amount"][named])
    return _differ_clearly(np.log(sizes), rows.weights[named], codes[codes >= 0])


def _single_claims(rows: FileRows) -> np.ndarray:
    """The places of the rows that give the size of one claim; of a sample, if there are many."""
    usable = rows.data & (rows.uppers["amount"] > 0) & (rows.values["amount"] >= 0)
    usable &= np.isfinite(_typical_sizes(rows.values["amount"], rows.uppers["amount"]))
    usable &= (rows.values["amount"] > 0) | np.isfinite(rows.uppers["amount"])
    if "count" in rows.values:
        usable &= rows.values["count"] == 1
    places = np.flatnonzero(usable)
    if places.size > _MOST_CLAIMS:
        places = np.sort(np.random.default_rng(_SEED).choice(places, _MOST_CLAIMS, replace=False))
    return places


def _typical_sizes(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The middle of a band, or the start of one that has no end."""
    return np.where(np.isinf(upper), lower, lower / 2 + upper / 2)


def _differ_clearly(logs: np.ndarray, weights: np.ndarray, codes: np.ndarray) -> bool:
    claims = np.bincount(codes, weights)
    means = np.bincount(codes, weights * logs) / claims
    freedom = claims.sum() - claims.size
    if freedom < 1 or np.ptp(means) <= np.log(_CLEAR_RATIO):
        return False
    from scipy import special  # Slow to import, and most files do not get so far.

    spread = np.sqrt(weights @ (logs - means[codes]) ** 2 / freedom)
    pairs = claims.size * (claims.size - 1)
    margin = special.stdtrit(freedom, 1 - _FALSE_ALARMS / pairs) * spread
    least_gaps = np.subtract.outer(means, means) - margin * np.sqrt(np.add.outer(1 / claims, 1 / claims))
    has_several_rows = np.bincount(codes) > 1  # One odd row is no cover.
    return bool((least_gaps[np.ix_(has_several_rows, has_several_rows)] > np.log(_CLEAR_RATIO)).any())

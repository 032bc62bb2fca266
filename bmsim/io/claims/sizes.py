"""The sizes of claims in a file: exact amounts or bands, each with a weight."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bmsim.errors import InputError
from bmsim.io.cells.names import Wanted, option
from bmsim.io.cells.sources import Dialect, read_cells
from bmsim.io.claims.doubts import check_columns
from bmsim.io.claims.keys import Keys
from bmsim.io.claims.rows import SLIGHT, FileRows, count_rows, rows_of, too_many

_ROUNDINGS = (1, 0.1, 0.01)


class Sizes(NamedTuple):
    """`below` is the weight of the claims that were left out for being under the threshold."""

    lower: np.ndarray
    upper: np.ndarray
    weights: np.ndarray
    below: float
    kinds: np.ndarray | None
    thresholds: np.ndarray | float  # For each claim, or for all.


class FileLosses(NamedTuple):
    values: np.ndarray
    weights: np.ndarray | None
    notes: list[str]


def read_losses(
    path: Path,
    column: str | None = None,
    *,
    count: str | None = None,
    weight: str | None = None,
    limit: str | float | None = None,
    where: Any = None,
    id: Any = None,
    **dialect: str,
) -> FileLosses:
    """For an empirical law: the positive amounts of single claims, and a note on each kind of row not used."""
    keys, roles = Keys.of(where, id), {"count": count, "weight": weight, "limit": limit}
    wanted = Wanted({"amount": column} | {role: name for role, name in roles.items() if isinstance(name, str)})
    cells = read_cells(path, wanted.keeping(*keys.names), Dialect(**dialect))
    keys.require(cells)
    decimal = dialect.get("decimal")
    rows = rows_of(keys.select(cells, decimal), decimal, banded=["count"])
    keys.join(rows)
    check_columns(rows, guessed=column is None)
    used = _with_amounts(rows)
    _require_some(rows, used)
    amounts = rows.values["amount"]
    if limit is None:
        return FileLosses(amounts[used], None if weight is None else rows.weights[used], rows.notes)
    amounts, upper = _capped(rows, used, amounts, amounts, None if isinstance(limit, str) else limit)
    return FileLosses(*_product_limit(rows, amounts[used], np.isinf(upper[used]), rows.weights[used]), rows.notes)


def _product_limit(
    rows: FileRows, amounts: np.ndarray, capped: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Kaplan and Meier's law: a capped claim leaves its weight to the larger ones. The largest has to keep its own."""
    order = np.lexsort((capped, amounts))
    amounts, capped, weights = amounts[order], capped[order], weights[order]
    if capped[-1]:
        rows.doubt(f"the law ends at the limit of {amounts[-1]:,.10g}, though larger losses occur. A fit has a tail.")
    capped &= amounts < amounts[-1]
    hazards = np.where(capped, 0, weights / np.cumsum(weights[::-1])[::-1])
    return amounts[~capped], (hazards * np.cumprod(np.r_[1, 1 - hazards[:-1]]))[~capped]


def claim_sizes(rows: FileRows, threshold: float, limit: float | None) -> tuple[Sizes, str]:
    """The claims from their threshold upwards, with those at the limit as capped; and a note on what was used."""
    usable = _with_amounts(rows)
    unbounded = usable & (rows.values["amount"] == 0) & np.isinf(rows.uppers["amount"])
    rows.leave_out(unbounded, "amount", "the band takes in every amount")
    usable &= ~unbounded
    lower, upper = _closed_gaps(rows, usable)
    _check_overlaps(rows, usable, lower, upper)
    if "threshold" in rows.values:
        _check_own_thresholds(rows, usable)
    thresholds = rows.thresholds(threshold)
    used = _from_threshold(rows, usable, lower, upper, threshold)
    _require_some(rows, used)
    lower = np.maximum(lower, thresholds)
    _note_bands(rows, used, used & (lower < upper))
    if limit is not None or "limit" in rows.values:
        lower, upper = _capped(rows, used, lower, upper, limit)
        if (hidden := used & (lower < thresholds)).any():
            raise rows.error(f"a limit lies below --reported-above ({rows.show('amount', hidden)}). Check both.")

    kinds = None if rows.kinds is None else rows.kinds[used]
    below = rows.weights[usable & ~used].sum()
    own_or_shared = thresholds[used] if "threshold" in rows.values else threshold
    sizes = Sizes(lower[used], upper[used], rows.weights[used], below, kinds, own_or_shared)
    return sizes, _summary(rows, used)


def _with_amounts(rows: FileRows) -> np.ndarray:
    """The rows that give the size of one claim."""
    if "count" not in rows.values:
        return rows.positive("amount", rows.data)
    known, of = rows.counted, " from the sizes"
    most, paid, name = rows.uppers["count"], rows.uppers["amount"] > 0, rows.name("count")
    rows.leave_out(known & (most == 0) & ~paid, "count", f"{name} is zero", of)
    rows.leave_out(known & (most == 0) & paid, "amount", "there is an amount but no claim", of)
    rows.leave_out(known & (most > 1), "count", f"{name} is 2 or more", of)
    return rows.positive("amount", known & (rows.values["count"] == 1) & (most == 1), of)


def _closed_gaps(rows: FileRows, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bands such as 0-250 and 251-500 leave nothing out: they meet, at the rounder of the two numbers."""
    lower, upper = rows.values["amount"].copy(), rows.uppers["amount"].copy()
    bands = used & (lower < upper)
    starts, ends = np.unique(lower[bands])[1:], np.unique(upper[bands])[:-1]
    if not starts.size or starts.size != ends.size or (used & ~bands).any():
        return lower, upper
    gaps = (starts - ends).round(6)
    gap = gaps[gaps > 0].min(initial=np.inf)
    if gap not in _ROUNDINGS or 2 * gap >= (upper[bands] - lower[bands]).min():  # A wider gap is a band with no claim.
        return lower, upper
    starts, ends = starts[gaps == gap], ends[gaps == gap]
    for start, end in zip(starts, ends, strict=True):
        edge = start if round(start / gap) % 5 == 0 else end
        lower[bands & (lower == start)], upper[bands & (upper == end)] = edge, edge
    rows.notes.append(f"Closed the gaps of {gap:g} between bands, as from {ends[0]:,.10g} to {starts[0]:,.10g}.")
    return lower, upper


def _check_overlaps(rows: FileRows, usable: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    """The bands of a table should not overlap. Those known of single claims may."""
    bands = usable & (lower < upper)
    starts, ends = np.unique([lower[bands], upper[bands]], axis=1)
    if "weight" not in rows.values or not (ends[:-1] > starts[1:]).any():
        return
    if bands[usable].all() and ((starts == 0) | (ends == np.inf)).all():
        raise rows.error(
            f"every band is open on one side ({rows.show('amount', bands)}), so the counts may or may not be "
            "cumulative. Give both ends of each band, as in 250-500, with the claims in that band alone."
        )
    first = int((ends[:-1] > starts[1:]).argmax())
    shown = (rows.show("amount", bands & (lower == starts[i]) & (upper == ends[i])) for i in (first, first + 1))
    rows.doubt(f"some bands overlap ({'; '.join(shown)}). Check their ends, and that no claim is counted twice.")


def _check_own_thresholds(rows: FileRows, usable: np.ndarray) -> None:
    values = rows.values["threshold"]
    name = rows.name("threshold")
    rows.refuse_garbled("threshold", usable & np.isnan(values), good=usable.sum())
    if usable.any() and np.isnan(values[usable]).all():
        raise rows.error(
            f"{name} holds no number ({rows.show('threshold', usable)}). Give --reported-above an amount, or a "
            "column of amounts."
        )
    if (none := usable & ~(values >= 0)).any():
        rows.notes.append(f"Took {count_rows(none.sum())} to have no threshold ({rows.show('threshold', none)}).")


def _from_threshold(
    rows: FileRows, usable: np.ndarray, lower: np.ndarray, upper: np.ndarray, for_all: float
) -> np.ndarray:
    has_own = "threshold" in rows.values
    name = f"--reported-above {rows.name('threshold') if has_own else format(for_all, 'g')}"
    thresholds = rows.thresholds(for_all)
    # An amount at the threshold stays: files round to it, and it has no mass under any of the laws.
    below = usable & (lower < thresholds) & (upper <= thresholds)
    across = usable & (lower < thresholds) & (upper > thresholds)
    if below.any() and across.any():
        raise rows.error(
            f"{name} lies within a band ({rows.show('amount', across)}), so the file does not say "
            "how many claims exceed it. Give the edge of a band."
        )
    of = " from the sizes" if "count" in rows.values else ""
    rows.leave_out(below, "amount", f"{rows.name('amount')} is below {name}", of)
    if has_own and too_many(below.sum(), usable.sum()):
        rows.doubt(
            f"{rows.name('amount')} is below {rows.name('threshold')} in {count_rows(below.sum())}. "
            "If it is what was paid after a deductible, add that back first."
        )
    return usable & ~below


def _note_bands(rows: FileRows, used: np.ndarray, bands: np.ndarray) -> None:
    if not bands.any():
        return
    text = f"{count_rows(bands.sum())} as {'bands' if bands.sum() > 1 else 'a band'} of amounts"
    text += f" ({rows.show('amount', bands)})."
    if "weight" in rows.values or "lower" in rows.values or too_many(bands.sum(), used.sum()) or bands[used].all():
        rows.notes.append(f"Read {text}")
    else:
        rows.doubt(f"read {text} Delete any that is a date or a title.")


def _capped(
    rows: FileRows, used: np.ndarray, lower: np.ndarray, upper: np.ndarray, for_all: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """A claim at its limit is a loss of at least that. Where no row starts there, the top band holds such claims."""
    limit = for_all or _limits(rows, used)
    name = f"--limit {for_all:g}" if for_all else f"the limit in {rows.name('limit')}"
    reached, across = used & (lower >= limit), used & (lower < limit) & (upper > limit)
    if reached.any() and across.any():
        raise rows.error(f"{name} lies within a band ({rows.show('amount', across)}). Give the edge of one.")
    if reached[used].all():
        raise rows.error(f"every usable amount in {rows.name('amount')} reaches {name}. Check the limit.")
    capped, cut = reached if reached.any() else used & (upper >= limit) & (limit < np.inf), np.minimum(lower, limit)
    if capped.any():
        claims = f"{rows.weights[capped].sum():,.10g} of {rows.weights[used].sum():,.10g} claims"
        least = f"{cut[capped].min():,.10g}" if for_all else f"their {rows.name('limit')}"
        rows.notes.append(f"Limit: {claims} count as losses of {least} or more.")
    else:
        rows.notes.append(f"Warning: no amount reaches {name}. The largest is {upper[used].max():,.10g}.")
    if (above := used & (lower > limit)).any():
        problem = f"{rows.name('amount')} exceeds {name} in {count_rows(above.sum())} ({rows.show('amount', above)})."
        if not for_all and above.sum() > SLIGHT * used.sum():
            raise rows.error(f"{problem} A limit below its amount cannot have capped it. Correct it, or leave it out.")
        rows.doubt(f"{problem} These count as capped too.")
    return cut, np.where(capped, np.inf, upper)


def _limits(rows: FileRows, used: np.ndarray) -> np.ndarray:
    """Files mark a policy without a limit by a blank, a word, 0 or a code such as -99."""
    limits = rows.values["limit"]
    rows.refuse_garbled("limit", used & np.isnan(limits), good=used.sum())
    if np.isnan(limits[rows.data]).all():
        raise rows.error(
            f"{rows.name('limit')} holds no number ({rows.show('limit', used)}), so it gives no limits. "
            f"Name another column with {option('limit')}, or leave that out."
        )
    if (none := used & ~(limits > 0)).any():
        rows.notes.append(f"Took {count_rows(none.sum())} to have no limit ({rows.show('limit', none)}).")
    return np.where(limits > 0, limits, np.inf)


def _require_some(rows: FileRows, used: np.ndarray) -> None:
    if not used.any():
        problem = f"{rows.cells.source} has no usable amounts in the column {rows.name('amount')}."
        raise InputError(" ".join([problem, *rows.notes, "Check the column: amounts must be above 0."]))


def _summary(rows: FileRows, used: np.ndarray) -> str:
    total = count_rows(len(rows.cells.lines) + len(rows.cells.short))
    if rows.ids is not None and not rows.of_policies:
        return f"Sizes: used {rows.name('amount')} for {used.sum():,} claims, from {total}."
    which = ["the single-claim ones, since a total hides the sizes in it"] if "count" in rows.values else []
    if "weight" in rows.values:
        which.append(f"which stand for {rows.weights[used].sum():,.10g} claims by {rows.name('weight')}")
    return f"Sizes: used {rows.name('amount')} in {used.sum():,} of {total}, {', '.join(which) or 'a claim each'}."

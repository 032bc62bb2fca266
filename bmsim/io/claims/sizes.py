"""The sizes of claims in a file: exact amounts or bands, each with a weight."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from bmsim.errors import InputError
from bmsim.io.cells.names import Wanted
from bmsim.io.cells.sources import Dialect
from bmsim.io.claims.doubts import check_columns
from bmsim.io.claims.rows import Rows, count_rows, read_rows, too_many

_ROUNDINGS = (1, 0.1, 0.01)


class Sizes(NamedTuple):
    """`below` is the weight of the claims that were left out for being under the threshold."""

    lower: np.ndarray
    upper: np.ndarray
    weights: np.ndarray
    below: float


class Losses(NamedTuple):
    values: np.ndarray
    weights: np.ndarray | None
    notes: list[str]


def read_losses(
    path: Path, column: str | None = None, *, count: str | None = None, weight: str | None = None, **dialect: str
) -> Losses:
    """For an empirical law: the positive amounts of single claims, and a note on each kind of row not used."""
    named = {role: name for role, name in (("count", count), ("weight", weight)) if name is not None}
    rows = read_rows(path, Wanted({"amount": column} | named), Dialect(**dialect), banded=["count"])
    check_columns(rows, guessed=column is None)
    used = _with_amounts(rows)
    _require_some(rows, used)
    return Losses(rows.values["amount"][used], None if weight is None else rows.weights[used], rows.notes)


def claim_sizes(rows: Rows, threshold: float, limit: float | None) -> tuple[Sizes, str]:
    """The claims from the threshold upwards, with those at the limit as capped; and a note on what was used."""
    usable = _with_amounts(rows)
    unbounded = usable & (rows.values["amount"] == 0) & np.isinf(rows.uppers["amount"])
    rows.leave_out(unbounded, "amount", "the band takes in every amount")
    usable &= ~unbounded
    lower, upper = _closed_gaps(rows, usable)
    _check_overlaps(rows, usable, lower, upper)
    used = _from_threshold(rows, usable, lower, upper, threshold)
    _require_some(rows, used)
    lower = np.maximum(lower, threshold)
    _note_bands(rows, used, used & (lower < upper))
    if limit is not None:
        lower, upper = _capped(rows, used, lower, upper, limit)

    sizes = Sizes(lower[used], upper[used], rows.weights[used], rows.weights[usable & ~used].sum())
    _require_spread(rows, sizes)
    return sizes, _summary(rows, used)


def _with_amounts(rows: Rows) -> np.ndarray:
    """The rows that give the size of one claim."""
    if "count" not in rows.values:
        return rows.positive("amount", rows.data)
    known, of = rows.counted, " from the sizes"
    most, paid, name = rows.uppers["count"], rows.uppers["amount"] > 0, rows.name("count")
    rows.leave_out(known & (most == 0) & ~paid, "count", f"{name} is zero", of)
    rows.leave_out(known & (most == 0) & paid, "amount", "there is an amount but no claim", of)
    rows.leave_out(known & (most > 1), "count", f"{name} is 2 or more", of)
    return rows.positive("amount", known & (rows.values["count"] == 1) & (most == 1), of)


def _closed_gaps(rows: Rows, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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


def _check_overlaps(rows: Rows, usable: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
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


def _from_threshold(rows: Rows, usable: np.ndarray, lower: np.ndarray, upper: np.ndarray, x0: float) -> np.ndarray:
    # An amount at the threshold stays: files round to it, and it has no mass under any of the laws.
    below = usable & (lower < x0) & (upper <= x0)
    across = usable & (lower < x0) & (upper > x0)
    if below.any() and across.any():
        raise rows.error(
            f"--reported-above {x0:g} lies within a band ({rows.show('amount', across)}), so the file does not say "
            "how many claims exceed it. Give the edge of a band."
        )
    of = " from the sizes" if "count" in rows.values else ""
    rows.leave_out(below, "amount", f"{rows.name('amount')} is below --reported-above {x0:g}", of)
    return usable & ~below


def _note_bands(rows: Rows, used: np.ndarray, bands: np.ndarray) -> None:
    if not bands.any():
        return
    text = f"{count_rows(bands.sum())} as {'bands' if bands.sum() > 1 else 'a band'} of amounts"
    text += f" ({rows.show('amount', bands)})."
    if "weight" in rows.values or "lower" in rows.values or too_many(bands.sum(), used.sum()) or bands[used].all():
        rows.notes.append(f"Read {text}")
    else:
        rows.doubt(f"read {text} Delete any that is a date or a title.")


def _capped(
    rows: Rows, used: np.ndarray, lower: np.ndarray, upper: np.ndarray, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """A claim at the limit is a loss of at least that. Where no row starts there, the top band holds such claims."""
    reached, across = used & (lower >= limit), used & (lower < limit) & (upper > limit)
    if reached.any() and across.any():
        raise rows.error(f"--limit {limit:g} lies within a band ({rows.show('amount', across)}). Give the edge of one.")
    if reached[used].all():
        raise rows.error(f"every usable amount in {rows.name('amount')} reaches --limit {limit:g}. Check the limit.")
    capped = reached if reached.any() else used & (upper >= limit)
    if capped.any():
        claims = f"{rows.weights[capped].sum():,.10g} of {rows.weights[used].sum():,.10g} claims"
        rows.notes.append(f"Limit: {claims} count as losses of {min(lower[capped].min(), limit):,.10g} or more.")
    else:
        rows.notes.append(f"Warning: no amount reaches --limit {limit:g}. The largest is {upper[used].max():,.10g}.")
    if (above := used & (lower > limit)).any():
        rows.notes.append(
            f"Warning: {rows.name('amount')} exceeds --limit {limit:g} in {count_rows(above.sum())} "
            f"({rows.show('amount', above)}). These count as capped too."
        )
    return np.minimum(lower, limit), np.where(capped, np.inf, upper)


def _require_some(rows: Rows, used: np.ndarray) -> None:
    if not used.any():
        problem = f"{rows.cells.source} has no usable amounts in the column {rows.name('amount')}."
        raise InputError(" ".join([problem, *rows.notes, "Check the column: amounts must be above 0."]))


def _require_spread(rows: Rows, sizes: Sizes) -> None:
    if all(ends.max() <= ends.min() * (1 + 1e-6) for ends in (sizes.lower, sizes.upper)):
        lower, upper = sizes.lower[0], sizes.upper[0]
        what = f"{lower:g}" if sizes.upper.min() <= lower * (1 + 1e-6) else f"in the band from {lower:g} to {upper:g}"
        raise rows.error(f"every usable amount in {rows.name('amount')} is {what}. A fit needs amounts that differ.")


def _summary(rows: Rows, used: np.ndarray) -> str:
    total = count_rows(len(rows.cells.lines) + len(rows.cells.short))
    which = ["the single-claim ones, since a total hides the sizes in it"] if "count" in rows.values else []
    if "weight" in rows.values:
        which.append(f"which stand for {rows.weights[used].sum():,.10g} claims by {rows.name('weight')}")
    return f"Sizes: used {rows.name('amount')} in {used.sum():,} of {total}, {', '.join(which) or 'a claim each'}."

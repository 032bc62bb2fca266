"""Tables by class, summed by level for the public, and gathered into bands where people could not read them all."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from bmsim.arrays import Floats, Ints
from bmsim.errors import InputError, suggest
from bmsim.model.states import StateTable

GROUPINGS = ("class", "level")
Labels = dict[str, Sequence[str]]


def grouping(states: StateTable, by: str) -> tuple[Labels, Ints]:
    """The columns that name the rows of a table `by` class or level, and the row of each class."""
    if by not in GROUPINGS:
        raise InputError(f"by: unknown grouping {by!r}. {suggest(by, GROUPINGS)}")
    if by == "class":
        return {"class": states.names, "level": states.levels}, np.arange(len(states.names))
    return {"level": list(dict.fromkeys(states.levels))}, numbered(states.levels)


def numbered(keys: Sequence[Hashable]) -> Ints:
    """Equal keys get one number, in the order of their first appearance."""
    number = {key: k for k, key in enumerate(dict.fromkeys(keys))}
    return np.array([number[key] for key in keys])


def summed(values: Floats, row: Ints) -> Floats:
    """Along the last axis, into the given rows."""
    sums = np.zeros((row.max() + 1, *values.shape[:-1]))
    np.add.at(sums, row, np.moveaxis(values, -1, 0))
    return np.moveaxis(sums, 0, -1)


def shares_by_year(table: pd.DataFrame, by: str, most: int) -> pd.DataFrame:
    """The table of `occupancy` with a row a year, and a column a class, level or band."""
    wide = table.pivot_table("probability", "time", by, "sum", sort=False)
    labels, band = bands(wide.columns.map(str), wide.max().to_numpy(), most)
    return pd.DataFrame(summed(wide.to_numpy(), band), wide.index, labels)


def for_people(table: pd.DataFrame, by: str, means: dict[str, str], most: int) -> pd.DataFrame:
    """A table with shares, by class, level or band, indexed by their names.

    `means` maps each column to the one that weights it. Those are summed.
    """
    row, totals = numbered(table[by].tolist()), list(dict.fromkeys(means.values()))
    labels, band = bands(table[by].unique().astype(str).tolist(), summed(table[totals[0]].to_numpy(), row), most)
    rows = table.groupby(band[row])
    result = rows[totals].sum()
    for name, weight in means.items():
        mean = (table[name] * table[weight]).groupby(band[row]).sum(min_count=1) / result[weight]
        result[name] = mean.mask(rows[name].nunique() == 1, rows[name].first())
    return result.set_axis(labels)


def bands(names: Sequence[str], shares: Floats, most: int) -> tuple[list[str], Ints]:
    """At most `most` runs of neighbouring names, and the run of each. Those with the largest shares stay alone."""
    starts, sizes = list(range(len(names))), list(np.asarray(shares) + 1e-9)
    while len(starts) > most:
        k = int(np.argmin(np.add(sizes[:-1], sizes[1:])))
        sizes[k] += sizes.pop(k + 1)
        del starts[k + 1]
    ends = [start - 1 for start in (*starts[1:], len(names))]
    labels = [names[a] if a == b else f"{names[a]} to {names[b]}" for a, b in zip(starts, ends, strict=True)]
    return labels, np.searchsorted(starts, np.arange(len(names)), "right") - 1

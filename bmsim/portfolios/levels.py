"""Classes and levels: finding one by name, summing tables by level, and gathering bands where people could not read
them all."""

from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from bmsim.arrays import Floats, Ints
from bmsim.errors import InputError, suggest
from bmsim.model.states import StateTable

GROUPINGS = ("class", "level")
_SOME_SHARE = 1e-9  # is added to every share, so that empty neighbours are gathered into bands of even length
Labels = dict[str, Sequence[str]]


class NameFinder:
    """Finds a name as it is written or, failing that, by its value: a table of numbers holds "0.50" as 0.5."""

    def __init__(self, names: Sequence[str]) -> None:
        self._by_text = {name: place for place, name in enumerate(names)}
        values = [_value(name) for name in names]
        uses = Counter(values)
        self._by_value = {value: place for place, value in enumerate(values) if value is not None and uses[value] == 1}

    def find(self, written: str) -> int | None:
        """Its place among the names, if it has one."""
        if written in self._by_text:
            return self._by_text[written]
        value = _value(written)
        return None if value is None else self._by_value.get(value)


def _value(name: str) -> float | None:
    try:
        return float(name.replace(",", "."))
    except ValueError:
        return None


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


def summed(values: Floats, row: Ints, rows: int | None = None) -> Floats:
    """Along the last axis, into the given rows. There are so many `rows`, or else as many as are used."""
    sums = np.zeros((rows or row.max() + 1, *values.shape[:-1]))
    np.add.at(sums, row, np.moveaxis(values, -1, 0))
    return np.moveaxis(sums, 0, -1)


def shares_by_year(table: pd.DataFrame, by: str, most: int, column: str = "probability") -> pd.DataFrame:
    """A table of shares by year, as `occupancy` gives it, with a row a year and a column a class, level or band."""
    wide = table.pivot_table(column, "time", by, "sum", sort=False)
    labels, band = bands(wide.columns.map(str), wide.max().to_numpy(), most)
    return pd.DataFrame(summed(wide.to_numpy(), band), wide.index, labels)


def for_people(table: pd.DataFrame, by: str, means: dict[str, str], most: int) -> pd.DataFrame:
    """A table with shares, in at most so many rows: by class, level or band, and indexed by their names.

    `means` maps each column to the one that weights it. Those are summed, and the first of them decides the bands.
    """
    weight_columns = list(dict.fromkeys(means.values()))
    name_of_row = numbered(table[by].tolist())
    shares = summed(table[weight_columns[0]].to_numpy(), name_of_row)
    labels, band_of_name = bands(table[by].unique().astype(str).tolist(), shares, most)
    band_of_row = band_of_name[name_of_row]

    grouped = table.groupby(band_of_row)
    result = grouped[weight_columns].sum()
    for name, weight in means.items():
        mean = (table[name] * table[weight]).groupby(band_of_row).sum(min_count=1) / result[weight]
        all_alike = grouped[name].nunique() == 1  # then the value stands even where there is nobody
        result[name] = mean.mask(all_alike, grouped[name].first())
    return result.set_axis(labels)


def bands(names: Sequence[str], shares: Floats, most: int) -> tuple[list[str], Ints]:
    """At most `most` runs of neighbouring names, and the run of each. Those with the largest shares stay alone."""
    starts = list(range(len(names)))
    sizes = list(np.asarray(shares) + _SOME_SHARE)
    while len(starts) > most:
        smallest_pair = int(np.argmin(np.add(sizes[:-1], sizes[1:])))
        sizes[smallest_pair] += sizes.pop(smallest_pair + 1)
        del starts[smallest_pair + 1]
    ends = [start - 1 for start in (*starts[1:], len(names))]
    labels = [names[a] if a == b else f"{names[a]} to {names[b]}" for a, b in zip(starts, ends, strict=True)]
    return labels, np.searchsorted(starts, np.arange(len(names)), "right") - 1

"""Tables that come with their column names and types: a DataFrame, or what a library makes of a data file."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bmsim.errors import InputError
from bmsim.io.cells.columns import Cells, Column, as_arrays, check_rows, is_total_label
from bmsim.io.cells.header import TOP_ROWS, Header, Row, choose_table, match_names, no_header
from bmsim.io.cells.names import Wanted
from bmsim.io.cells.strays import find_strays


def read_frame(frame: pd.DataFrame, wanted: Wanted, source: str, unit: str = "row", first: int = 1) -> Cells:
    """The wanted columns, with rows numbered from `first`."""
    check_rows(len(frame), source)
    if frame.empty:
        raise InputError(f"{source} has no usable amounts: it is empty.")
    names = [str(name) for name in frame.columns]
    header = match_names(0, names, wanted, source)
    if header is None and len(names) == 1 and wanted.any_one_column:
        header = Header(0, 1, {"amount": 0}, names)
    if header is None:
        raise no_header([(0, names)], wanted, source)

    def column(place: int) -> Column:
        return Column(header.names[place], *as_arrays(frame.iloc[:, place].tolist()))

    columns = {role: column(place) for role, place in header.places.items()}
    spare = [column(place) for place in header.spare(frame.head(TOP_ROWS).to_numpy(object).tolist(), wanted)]
    labels = zip(frame.index, frame.iloc[:, 0], strict=True)
    labelled = [i for i, row in enumerate(labels) if any(is_total_label([c]) for c in row if type(c) is str)]
    lines = first + np.arange(len(frame))
    last_rows = zip(lines[-TOP_ROWS:].tolist(), frame.tail(TOP_ROWS).to_numpy(object).tolist(), strict=True)
    strays = find_strays(list(last_rows), header.measured, set(lines[labelled].tolist()))
    return Cells(source, unit, lines, columns, spare, labelled, names=names, strays=strays)


def read_frames(frames: Mapping[str, pd.DataFrame], wanted: Wanted, source: str) -> Cells:
    """The wanted columns of the only table that has them."""
    if len(frames) == 1:
        return read_frame(next(iter(frames.values())), wanted, source)
    tops = {name: [(0, [str(column) for column in frame.columns])] for name, frame in frames.items() if frame.size}
    name, _ = choose_table(tops, wanted, source, "table")
    return read_frame(frames[name], wanted, f"{source}, table {name!r}")


def frame_rows(frame: pd.DataFrame) -> list[Row]:
    """The names, and then the rows, with empty text where a value is missing."""
    rows = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    return list(enumerate([[str(name) for name in frame.columns], *rows]))

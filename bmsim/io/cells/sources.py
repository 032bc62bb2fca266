"""The one way in to a user's table, whatever its format."""

import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bmsim.errors import InputError
from bmsim.io import formats
from bmsim.io.cells import datasets
from bmsim.io.cells.columns import Cells
from bmsim.io.cells.delimited import read_delimited, splittings
from bmsim.io.cells.frames import frame_rows, read_frame, read_frames
from bmsim.io.cells.header import Row
from bmsim.io.cells.names import DECIMAL, Wanted
from bmsim.io.cells.numbers import MARKS
from bmsim.io.cells.sheets import Sheet, open_sheets, read_sheet
from bmsim.io.text import decode, read_bytes

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series | np.ndarray | list[float]

_READABLE = "CSV or other delimited text, xlsx, xls, xlsb, ods, Parquet, rda, rds or ARFF"


@dataclass(frozen=True)
class Dialect:
    """What a user may have to say about a file that leaves it in doubt."""

    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None and self.decimal not in MARKS:
            raise InputError(f"{DECIMAL} is {self.decimal!r}. It must be '.' or ','.")


class Grid(NamedTuple):
    """One way to see a file as rows: a sheet, or its text under one separator."""

    source: str
    rows: Iterator[Row]
    separator: str | None = None
    hidden: Collection[int] = ()
    notes: Sequence[str] = ()


class _Opened(NamedTuple):
    """One of these is given."""

    text: str | None = None
    sheets: dict[str, Sheet] | None = None
    frames: dict[str, pd.DataFrame] | None = None


def read_cells(source: Source, wanted: Wanted, dialect: Dialect) -> Cells:
    """The wanted columns of a file, a DataFrame or a list."""
    if isinstance(source, pd.DataFrame | pd.Series | np.ndarray | list | tuple):
        return read_frame(_as_frame(source), wanted, "The DataFrame", "position", first=0)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"claims are a path, a DataFrame or a list of amounts, not {source!r}.")
    text, sheets, frames = _open(path := Path(source), dialect)
    if text is not None:
        return read_delimited(text, wanted, str(path), dialect.decimal)
    return read_frames(frames, wanted, str(path)) if frames else read_sheet(sheets or {}, wanted, str(path))


def read_grids(path: Path | pd.DataFrame, dialect: Dialect) -> list[Grid]:
    """For a table whose columns are known by their order, and not by their names."""
    if isinstance(path, pd.DataFrame):
        frame = path.reset_index(allow_duplicates=True) if any(path.index.names) else path
        return [Grid("The DataFrame", iter(frame_rows(frame)))]
    text, sheets, frames = _open(path, dialect)
    if text is not None:
        return [Grid(str(path), rows, separator) for separator, rows in splittings(text, str(path)).items()]
    if frames:
        places = {name: f"{path}, table {name!r}" if name else str(path) for name in frames}
        return [Grid(places[name], iter(frame_rows(frame))) for name, frame in frames.items()]
    return [
        Grid(sheet.place, sheet.rows(), hidden=sheet.hidden, notes=sheet.notes(range(sheet.saved.width)))
        for sheet in (sheets or {}).values()
    ]


def _as_frame(source: Any) -> pd.DataFrame:
    try:
        return pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise InputError(f"the claims make no table ({error}). Give a DataFrame, or a flat list of amounts.") from None


def _open(path: Path, dialect: Dialect) -> _Opened:
    in_parts = os.path.isdir(path) and any(path.rglob("*.parq*"))
    data, source = b"" if in_parts else read_bytes(path), str(path)
    kind = formats.PARQUET if in_parts else formats.binary_format(data)
    if kind == formats.WORKBOOK:
        return _Opened(sheets=open_sheets(data, source, dialect.sheet))
    if kind == formats.R_DATA:
        return _Opened(frames=datasets.r_frames(data, source, dialect.sheet, dialect.encoding))
    if kind not in (None, formats.PARQUET):
        raise _not_read(source, kind)
    if dialect.sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheet {dialect.sheet!r}. Leave the sheet out.")
    if kind == formats.PARQUET:
        frame = datasets.parquet_folder_frame(path) if in_parts else datasets.parquet_frame(data, source)
        return _Opened(frames={"": frame})

    text = decode(data, path, encoding=dialect.encoding)
    if kind := formats.nested_format(text):
        raise _not_read(source, kind)
    if formats.is_arff(text):
        return _Opened(frames={"": datasets.arff_frame(text, source)})
    return _Opened(text)


def _not_read(source: str, kind: str) -> InputError:
    remedy = "Unpack it first." if kind == formats.COMPRESSED else f"Export the table as {_READABLE}."
    return InputError(f"{source} is {kind}, which bmsim does not read. {remedy}")

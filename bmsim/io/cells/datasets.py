"""Parquet, R and ARFF files as DataFrames, each through the library for its format."""

import importlib
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bmsim.errors import BmsimError, InputError, silenced
from bmsim.io.cells.columns import check_rows
from bmsim.io.formats import PARQUET, R_DATA

# liac-arff knows no dates, and cuts the fraction off whatever a file declares an integer.
_ARFF_TYPE = re.compile(r"""(?im)^([ \t]*@attribute)[ \t]+("[^"\n]*"|'[^'\n]*'|\S+)[ \t]+(integer\b|date\b.*)?""")
_R_MISSING_INTEGER64 = np.iinfo(np.int64).min


def parquet_frame(data: bytes, source: str) -> pd.DataFrame:
    arrow, parquet = (_library(name, PARQUET, source) for name in ("pyarrow", "pyarrow.parquet"))
    with _reading(PARQUET, source):
        file = parquet.ParquetFile(arrow.BufferReader(data))
        check_rows(file.metadata.num_rows, source)
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
        return frame.reset_index(allow_duplicates=True) if any(frame.index.names) else frame


def r_frames(data: bytes, source: str) -> dict[str, pd.DataFrame]:
    """The data frames, matrices and vectors in an .rda or .rds file, by name."""
    rdata = _library("rdata", R_DATA, source)
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "integer64": _integer64, "data.frame": _data_frame}
    with _reading(R_DATA, source):
        saved = rdata.conversion.convert(rdata.parser.parse_data(data), classes, default_encoding="utf-8")
        objects = saved if isinstance(saved, dict) else {"values": saved}
        frames = {str(name): _as_frame(str(name), value) for name, value in objects.items()}
    tables = {name: frame for name, frame in frames.items() if frame is not None}
    if not tables:
        raise InputError(f"{source} is {R_DATA}, but holds no data frame or vector. Save the table itself.")
    shapes = {table.shape for table in tables.values()}
    are_columns = len(tables) > 1 and shapes == {(max(shapes)[0], 1)}  # Vectors of one length belong together.
    return {"": pd.concat(tables.values(), axis=1)} if are_columns else tables


def arff_frame(text: str, source: str) -> pd.DataFrame:
    def plain_type(match: re.Match[str]) -> str:
        kind = "" if not match[3] else "numeric" if match[3].lower() == "integer" else "string"
        return f"{match[1]} {match[2]} {kind}"

    import arff

    with _reading("an ARFF file", source):
        table = arff.loads(_ARFF_TYPE.sub(plain_type, text))
        return pd.DataFrame(table["data"], columns=[name for name, _ in table["attributes"]])


def _library(name: str, kind: str, source: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f'{source} is {kind}, which needs the extra `files`. In a clone of bmsim, run pip install ".[files]", '
            "or export the table as CSV."
        ) from None


@contextmanager
def _reading(kind: str, source: str) -> Iterator[None]:
    """These libraries raise errors of every type on a damaged file."""
    try:
        with silenced():
            yield
    except BmsimError:
        raise
    except Exception as error:
        raise InputError(
            f"{source} is {kind}, but cannot be read ({_reason(error)}). Save it again, or export the table as CSV."
        ) from None


def _reason(error: Exception) -> str:
    try:
        return str(error)[:200].rstrip(". \n") or type(error).__name__
    except (TypeError, ValueError):  # liac-arff fails to word an error in a row that holds a per cent sign.
        return f"a fault at line {getattr(error, 'line', '?')}"


def _integer64(bits: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """R keeps a long integer in the bits of a double."""
    whole = np.asarray(bits, dtype=float).view(np.int64)
    return np.where(whole == _R_MISSING_INTEGER64, np.nan, whole)


def _data_frame(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.DataFrame:
    """Columns go by position. rdata's own way aligns them by their labels, which a column of class `table` has."""
    plain = {str(name): _plain_column(column) for name, column in columns.items()}
    return pd.DataFrame({name: column for name, column in plain.items() if column is not None})


def _plain_column(column: Any) -> Any:
    if isinstance(column, pd.Categorical | list):
        return pd.Series(column, dtype=object)
    values = column if np.ma.isMaskedArray(column) else np.asarray(column)
    return pd.Series(values.ravel()) if values.ndim and values.size == len(values) else None


def _as_frame(name: str, value: Any) -> pd.DataFrame | None:
    if isinstance(value, pd.DataFrame):
        return value
    if hasattr(value, "to_pandas") and value.ndim == 2:  # A matrix with names.
        return value.to_pandas()
    if hasattr(value, "to_pandas") and value.ndim == 1:  # A vector with names, or what `table` counted.
        return pd.DataFrame({"name": value.to_pandas().index, name: value.to_numpy()})
    is_vector = isinstance(value, np.ndarray | pd.Series) and value.ndim == 1 and value.dtype.kind in "iuf"
    return pd.DataFrame({name: _plain_column(value)}) if is_vector and len(value) > 1 else None

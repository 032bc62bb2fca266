"""Parquet, R and ARFF files as DataFrames, each through the library for its format."""

import importlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd

from bmsim.errors import BmsimError, InputError, silenced, suggest
from bmsim.io.cells.columns import check_rows
from bmsim.io.formats import PARQUET, R_DATA

# liac-arff knows no dates, cuts the fraction off whatever a file declares an integer, and takes no tab for a space.
_ARFF_LINE = re.compile(
    r"""(?im)^[ \t]*(@attribute|@relation)[ \t]+("[^"\n]*"|'[^'\n]*'|\S+)[ \t]*(integer\b|date\b.*)?"""
)
_FOLDER = "a folder of Parquet files"
_EXPORT = "Save it again, or export the table as CSV."
_ALONE = 'In R, save the table alone: saveRDS(as.data.frame(as.list(x)), "x.rds"), or write.csv(x, "x.csv").'


def parquet_frame(data: bytes, source: str) -> pd.DataFrame:
    arrow, parquet = (_library(name, PARQUET, source) for name in ("pyarrow", "pyarrow.parquet"))
    with _reading(PARQUET, source):
        file = parquet.ParquetFile(arrow.BufferReader(data))
        check_rows(file.metadata.num_rows, source)
        return _from_arrow(file.read(use_threads=False))


def parquet_folder_frame(folder: Path) -> pd.DataFrame:
    """The parts as one table. A subfolder such as year=2024 gives a column."""
    with _reading(_FOLDER, source := str(folder)):
        parts = _library("pyarrow.dataset", _FOLDER, source).dataset(folder, format="parquet", partitioning="hive")
        if (folder / "_delta_log").exists():
            raise InputError(f"{folder} is a Delta table, whose files may hold deleted rows. Export it as Parquet.")
        if len({frozenset(part.physical_schema.names) for part in parts.get_fragments()}) > 1:
            raise InputError(f"{folder} holds Parquet files with different columns, so it is no one table. Name one.")
        check_rows(parts.count_rows(), source)
        return _from_arrow(parts.to_table(use_threads=False))


def _from_arrow(table: Any) -> pd.DataFrame:
    frame = table.to_pandas(use_threads=False, integer_object_nulls=True)  # As floats, long ids would run together.
    return frame.reset_index(allow_duplicates=True) if any(frame.index.names) else frame


def r_frames(data: bytes, source: str, name: str | None, encoding: str | None) -> dict[str, pd.DataFrame]:
    """The tables in an .rda or .rds file, or the one with that name."""
    _library("rdata", R_DATA, source)
    from bmsim.io.cells import r_objects

    with _reading(R_DATA, source, _ALONE):
        tables = r_objects.tables(data, encoding)
    if not tables:
        raise InputError(f"{source} is {R_DATA}, but holds no data frame or vector. Save the table itself.")
    if not (named := [(key, table) for key, table in tables if name in (None, key)]):
        raise InputError(f"{source} holds no table {name!r}. {suggest(name, dict(tables))}")
    if len(named) > 1 and {table.shape for _, table in named} == {(len(named[0][1]), 1)}:
        return {"": pd.concat([table for _, table in named], axis=1)}  # Vectors of one length belong together.
    if len(dict(named)) < len(named):
        raise InputError(f"{source} holds several tables of one name. {_ALONE}")
    return dict(named)


def arff_frame(text: str, source: str) -> pd.DataFrame:
    def plain_type(match: re.Match[str]) -> str:
        kind = "" if not match[3] else "numeric" if match[3].lower() == "integer" else "string"
        return f"{match[1]} {match[2]} {kind}"

    import arff

    with _reading("an ARFF file", source):
        table = arff.loads(_ARFF_LINE.sub(plain_type, text))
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
def _reading(kind: str, source: str, remedy: str = _EXPORT) -> Iterator[None]:
    """These libraries raise errors of every type on a damaged file."""
    try:
        with silenced():
            yield
    except BmsimError:
        raise
    except Exception as error:
        raise InputError(f"{source} is {kind}, but cannot be read ({_reason(error)}). {remedy}") from None


def _reason(error: Exception) -> str:
    try:
        return str(error)[:200].rstrip(". \n") or type(error).__name__
    except (TypeError, ValueError):  # liac-arff fails to word an error in a row that holds a per cent sign.
        return f"a fault at line {getattr(error, 'line', '?')}"

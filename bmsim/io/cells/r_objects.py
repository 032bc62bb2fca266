"""The tables among the objects in an R data file.

rdata parses the file. Its converter is not used, since that drops declared missing values and repeated names, and
fails on a model or a function that merely lies beside the table.
"""

import bz2
import gzip
import lzma
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from rdata import parser

_SECONDS_A_DAY = 86_400
_MISSING_INTEGER64 = np.iinfo(np.int64).min
# R's codes for objects that rdata cannot parse, and for others that are stored alike. None of them is ever a table.
_STORED_ALIKE = {252: 253, 250: 253, 248: 249, 247: 249, 24: 9}
_UNPACK: dict[bytes, Any] = {b"\x1f": gzip.decompress, b"B": bz2.decompress, b"\xfd": lzma.decompress}


def tables(data: bytes, encoding: str | None) -> list[tuple[str, pd.DataFrame]]:
    """The data frames, named matrices and vectors, each with its name. `encoding` overrules the file's own."""
    try:
        parsed = parser.parse_data(data)
    except (ValueError, NotImplementedError):
        parsed = _parse_past_other_objects(data)
    saved = parsed.object
    _decode_texts(saved, encoding, parsed.extra.encoding)
    if saved.info.type.name == "LIST":
        objects = list(_pairs(saved))
    else:
        objects = _members(saved) if saved.info.type.name == "VEC" and not _is_frame(saved) else [("values", saved)]
    return [(name, table) for name, each in objects if (table := _table(name, each)) is not None]


def _parse_past_other_objects(data: bytes) -> Any:
    from rdata.parser._xdr import ParserXDR

    class Lenient(ParserXDR):
        def parse_R_object(
            self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
        ) -> Any:
            if not info_int:  # Otherwise the object's code has been read already.
                stream, code = self.file.getbuffer(), self.file.tell() + 3
                stream[code] = _STORED_ALIKE.get(stream[code], stream[code])
            return super().parse_R_object(reference_list, bytecode_rep_list, info_int)

    body = memoryview(_UNPACK.get(data[:1], bytes)(data).partition(b"X\n")[2])
    return Lenient(body, expand_altrep=True, altrep_constructor_dict=parser.DEFAULT_ALTREP_MAP).parse_all()


def _decode_texts(saved: Any, given: str | None, declared: str | None) -> None:
    """Put text in place of the bytes of every string. Each says what its encoding is, or else has the file's."""
    waiting = [saved]
    seen = set()
    while waiting:
        each = waiting.pop()
        if not isinstance(each, parser.RObject) or id(each) in seen:
            continue
        seen.add(id(each))
        if each.info.type.name == "CHAR" and isinstance(each.value, bytes):
            each.value = _decoded(each.value, each.info.gp, given, declared)
        elif isinstance(each.value, list | tuple):
            waiting += each.value
        else:
            waiting.append(each.value)
        waiting += [each.attributes, each.tag, each.referenced_object]


def _decoded(data: bytes, flags: int, given: str | None, declared: str | None) -> str:
    if flags & parser.CharFlags.UTF8:
        return data.decode("utf-8", errors="replace")
    if not flags & parser.CharFlags.LATIN1:
        if given:
            return data.decode(given)
        for encoding in (declared or "utf-8", "utf-8"):  # Before R 3.6, files declare none.
            with suppress(UnicodeError, LookupError):
                return data.decode(encoding)
    return data.decode("cp1252", errors="replace")  # This is also what R means by latin1.


def _table(name: str, saved: Any) -> pd.DataFrame | None:
    if _is_frame(saved):
        columns = [(key, _vector(each)) for key, each in _members(saved) if np.prod(_attribute(each, "dim")[1:]) == 1]
        series = [pd.Series(values, name=key) for key, values in columns if values is not None]
        return pd.concat(series, axis=1) if series else None
    if (values := _vector(saved)) is None:
        return None
    shape, labels = _attribute(saved, "dim"), _attribute(saved, "dimnames")
    if len(shape) == 2 and labels:
        return pd.DataFrame(values.reshape(int(shape[0]), int(shape[1]), order="F"), index=labels[0], columns=labels[1])
    if len(shape) > 1 or values.dtype.kind != "f":
        return None
    if names := labels[0] if labels else _attribute(saved, "names"):  # As `table` counts them.
        return pd.DataFrame({"name": names, name: values})
    return pd.DataFrame({name: values}) if len(values) > 1 else None


def _vector(saved: Any) -> np.ndarray | None:
    """With NaN for what is missing, or is declared so as in SPSS."""
    if (values := _plain(saved)) is None or saved.info.type.name == "VEC":
        return None
    if "integer64" in _attribute(saved, "class"):  # R keeps a long integer in the bits of a double.
        whole = values.view(np.int64)
        return np.where(whole == _MISSING_INTEGER64, np.nan, whole.astype(object))
    if {"Date", "POSIXct"} & set(_attribute(saved, "class")) and values.dtype.kind == "f":
        return _dates(saved, values)
    if levels := _attribute(saved, "levels"):
        return np.array([np.nan, *levels], dtype=object)[np.nan_to_num(values).astype(int)]
    if saved.info.type.name == "LGL":
        return np.where(np.isnan(values), np.nan, (values == 1).astype(object))
    missing = pd.Series(values).isin(_attribute(saved, "na_values"))
    if ends := _attribute(saved, "na_range"):
        missing |= pd.Series(values).between(*ends)
    return np.where(missing, np.nan, values)


def _dates(saved: Any, values: np.ndarray) -> np.ndarray:
    """R counts days or seconds from 1970. A time is taken in its own zone, or in UTC if that is not known here."""
    seconds = values * _SECONDS_A_DAY if "Date" in _attribute(saved, "class") else values
    moments = pd.to_datetime(np.where(np.isfinite(seconds), seconds, np.nan), unit="s", utc=True, errors="coerce")
    with suppress(LookupError, ValueError, TypeError):
        moments = moments.tz_convert(_attribute(saved, "tzone")[0] or "UTC")
    return moments.tz_localize(None).to_numpy(object)


def _plain(saved: Any) -> Any:
    """Numbers or text as an array, and a list of such as a list of lists. Anything else is None."""
    match saved.info.type.name:
        case "LGL" | "INT" | "REAL":
            return np.ma.filled(saved.value.astype(float), np.nan)
        case "STR":
            return np.array([each.value for each in saved.value], object)
        case "VEC":
            return [None if (values := _plain(each)) is None else list(values) for each in saved.value]
    return None


def _attribute(saved: Any, name: str) -> list[Any]:
    found = dict(_pairs(saved.attributes)).get(name)
    return [] if found is None or (values := _plain(found)) is None else list(values)


def _is_frame(saved: Any) -> bool:
    return saved.info.type.name == "VEC" and "data.frame" in _attribute(saved, "class")


def _members(saved: Any) -> list[tuple[str, Any]]:
    return list(zip(map(str, _attribute(saved, "names")), saved.value, strict=False))


def _pairs(link: Any) -> Iterator[tuple[str, Any]]:
    """The names and values along a linked list. A name that was met before is stored as a reference to it."""
    while link is not None and link.info.type.name == "LIST":
        symbol, (value, link) = link.tag.referenced_object or link.tag, link.value
        yield symbol.value.value, value

"""What kind of file some bytes are. Judged by content, since exports often call a text file .xls."""

import bz2
import json
import lzma
import re
import zlib
from contextlib import suppress
from typing import Any

WORKBOOK, PARQUET, R_DATA = "a workbook or a zip archive", "a Parquet file", "an R data file"
COMPRESSED = "a compressed file"

_SIGNATURES = {
    WORKBOOK: rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    PARQUET: rb"PAR1[\x00-\x08\x15]",
    R_DATA: rb"RD[ABX][23]\r?\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
    COMPRESSED: rb"\x1f\x8b|BZh\d1AY&SY|\xfd7zXZ\0|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar *\0",
    "a SAS file": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "an SPSS file": rb"\$FL[23]@",
    "a Stata file": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\0",
    "an SQLite database": rb"SQLite format 3\0",
    "an Access database": rb"\0\x01\0\0Standard (Jet|ACE)",
    "an Arrow or Feather file": rb"ARROW1\0|FEA1\0",
    "an HDF5 file": rb"\x89HDF",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "a NumPy file": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "a PDF file": rb"%PDF-\d",
    "an image": rb"\x89PNG|\xff\xd8\xff",
}
_HEAD = 4_000_000  # Enough to hold a whole block of bzip2.
_ARFF = re.compile(r"(?:[ \t]*(?:%.*)?\n)*+[ \t]*@(?:relation|attribute)\s", re.IGNORECASE)
_MARKUP = re.compile(r"\s*+<(?:\?xml|!doctype|html|table)\b", re.IGNORECASE)
_JSON = re.compile(r"\s*+[\[{]")


def binary_format(data: bytes) -> str | None:
    """The name of the format, for a message; None for text, or for a format that is not known here."""
    name = _by_signature(data)
    return R_DATA if name == COMPRESSED and _by_signature(_unpacked_head(data)) == R_DATA else name


def is_arff(text: str) -> bool:
    return _ARFF.match(text) is not None


def nested_format(text: str) -> str | None:
    """The name of a text format that is not rows of cells."""
    if _MARKUP.match(text):
        return "an HTML or XML file"
    if _JSON.match(text):
        with suppress(ValueError, RecursionError):
            value, end = json.JSONDecoder().raw_decode(text := text.lstrip())
            if isinstance(value, dict) or not text[end:].strip():  # A band such as [0,250] may start a table.
                return "a JSON file"
    return None


def _by_signature(data: bytes) -> str | None:
    return next((name for name, signature in _SIGNATURES.items() if re.match(signature, data, re.DOTALL)), None)


def _unpacked_head(data: bytes) -> bytes:
    """R compresses what it saves, in any of three ways."""
    unpackers: list[Any] = [zlib.decompressobj(wbits=31), bz2.BZ2Decompressor(), lzma.LZMADecompressor()]
    for unpacker in unpackers:
        with suppress(zlib.error, OSError, lzma.LZMAError):
            return unpacker.decompress(data[:_HEAD], 64)
    return b""

"""The one place that turns a user's file into text."""

import codecs
import re
from pathlib import Path

from bmsim.errors import InputError
from bmsim.io.formats import binary_format
from bmsim.io.inputs import remember

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# All of these agree with ASCII on digits, signs and decimal marks, so a wrong guess can garble
# a name but cannot change a number.
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)]
_OTHER_ALPHABETS = ("cp1251", "cp1253", "cp1255", "cp1256")
_WESTERN = "cp1252"
_WESTERN_SIGNS = "€£¥\u2019\xa0".encode(_WESTERN)
_SAMPLE = 65_536
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_REMEDY = "Save it as UTF-8, or name its encoding with --encoding (in a scenario, the key `encoding`)."


def read_text(path: Path, *, encoding: str | None = None) -> str:
    """The text of a file, with no byte-order mark and with every line end as a line feed.

    Without `encoding` the file may be UTF-8 or UTF-16, with or without a mark, or in a Windows code page.
    """
    return decode(read_bytes(path), path, encoding=encoding)


def decode(data: bytes, path: Path, *, encoding: str | None = None) -> str:
    """As `read_text`, for bytes already read from `path`. A byte-order mark overrules `encoding`."""
    if name := binary_format(data):
        raise InputError(f"{path} is {name}, not text.")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if not (marked or encoding or _unmarked_utf16(data)):
        _refuse_binary(data[:_SAMPLE].decode("latin-1"), path)
    try:
        text = _decode(data, marked or encoding)
    except UnicodeError as error:
        where = f" (at byte {error.start:,})" if isinstance(error, UnicodeDecodeError) else ""
        raise InputError(f"{path} is not {marked or encoding or 'readable'} text{where}. {_REMEDY}") from None
    except (LookupError, ValueError):
        raise InputError(
            f"{path}: the encoding {encoding!r} is unknown. Use a name such as utf-8, utf-16 or cp1252."
        ) from None
    _refuse_binary(text[:_SAMPLE], path)
    # Ctrl-Z is the end-of-file mark that `copy` leaves on Windows.
    return text.replace("\r\n", "\n").replace("\r", "\n").removeprefix("\ufeff").removesuffix("\x1a")


def read_bytes(path: Path) -> bytes:
    """The bytes of a file, or an `InputError` that says why there are none."""
    remember(path)
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the name and the folder.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Name a file in it.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {reason}. Check the name and its permissions.") from None


def _refuse_binary(sample: str, path: Path) -> None:
    if len(_CONTROL.findall(sample)) > len(sample) / 20:
        raise InputError(f"{path} holds binary data, in a format that bmsim does not read. Export it as text.")


def _decode(data: bytes, encoding: str | None) -> str:
    if encoding := encoding or _unmarked_utf16(data):
        return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode(_code_page(data))


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits and separators leave a zero in every other byte of UTF-16; the side gives the byte order."""
    sample = data[:_SAMPLE]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if abs(odd - even) <= len(sample) / 8:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _code_page(data: bytes) -> str:
    from charset_normalizer import from_bytes  # Slow to import, and few files need it.

    # Only lines with letters beyond ASCII tell code pages apart, and they may lie far down the file.
    lines = (line for line in data.splitlines() if not line.isascii())
    telling = b"\n".join(line for line in lines if not line.translate(None, _WESTERN_SIGNS).isascii())
    if not telling:
        return _WESTERN
    # Whole words of high bytes belong to another script. A few accents among plain letters do not.
    other_script = re.search(rb"[\xc0-\xff]{3}", telling)
    pages = _CODE_PAGES if other_script else [page for page in _CODE_PAGES if page not in _OTHER_ALPHABETS]
    matches = from_bytes(telling, cp_isolation=pages, threshold=1.0, preemptive_behaviour=False)
    if (best := matches.best()) is None:
        return _WESTERN
    # A few accents fit many pages equally well, and then the commonest wins.
    fitting = {page for match in matches if match.chaos <= best.chaos for page in match.could_be_from_charset}
    return _WESTERN if _WESTERN in fitting and not other_script else best.encoding

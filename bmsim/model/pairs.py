"""Lists such as `class=C2,time=1.6` and `C1=0.3,C2=0`, in which a class may have any name.

A name that would be misread goes in double quotes, with JSON's escapes: `class="a,b=c",time=1`.
"""

import json
import re
from collections.abc import Container, Iterable

from bmsim.errors import InputError

_QUOTED = r'"(?:[^"\\]|\\["\\/bfnrt]|\\u[0-9a-fA-F]{4})*"'
# Each finds one part. A bare key runs to the last = before a comma; a bare value, to the comma before the next key.
_NAME_IS_KEY = re.compile(rf"(\s*{_QUOTED}\s*=[^,=]*(?=,|\Z)|[^=]*=[^,]*|.+),?", re.DOTALL)
_NAME_IS_VALUE = re.compile(rf"([^,=]*=\s*{_QUOTED}\s*|.+?)(?:,(?=[^,]*=)|\Z)", re.DOTALL)


def pairs(text: str, what: str, named_keys: bool = False) -> dict[str, str]:
    """Read `a=1,b=2`. Class names are the values or, with `named_keys`, the keys: look them up with `class_meant`."""
    text = text.strip().strip(",")
    found: dict[str, str] = {}
    for part in (_NAME_IS_KEY if named_keys else _NAME_IS_VALUE).findall(text):
        key, value = _split(part, named_keys)
        if "=" not in part or key in found:
            raise InputError(f"{what} {text!r}: write each part once, as KEY=VALUE, with commas between.")
        found[key] = value
    return found


def class_meant(written: str, names: Container[str]) -> str:
    """Quotes are taken off, unless they belong to the name of a class."""
    return written if written in names else _unquoted(written)


def pairs_text(items: Iterable[tuple[str, str]]) -> str:
    """The text that `pairs` reads with `named_keys`. Only names that would be misread get quotes."""
    text = ""
    for position, (name, value) in reversed(list(enumerate(items))):
        rest = f"={value},{text}" if text else f"={value}"
        bare = name + rest if position else (name + rest).lstrip(",")
        first = _NAME_IS_KEY.match(bare)
        reads_back = first is not None and _split(first[1], named_keys=True) == (name, value)
        text = (name if reads_back else json.dumps(name, ensure_ascii=False)) + rest
    return text


def spaced(text: str) -> str:
    """A list with named keys, with a space after each part, at which a long line may be wrapped."""
    return ", ".join(_NAME_IS_KEY.findall(text))


def _split(part: str, named_keys: bool) -> tuple[str, str]:
    key, _, value = (word.strip() for word in (part.rpartition("=") if named_keys else part.partition("=")))
    return _unquoted(key) if "=" in key else key, value


def _unquoted(text: str) -> str:
    return json.loads(text, strict=False) if re.fullmatch(_QUOTED, text) else text

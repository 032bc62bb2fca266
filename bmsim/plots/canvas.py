"""What all figures share: axes, colours, a legend, and users' text."""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

from bmsim.errors import InputError
from bmsim.plots.fonts import add_fallbacks

SIZE = (7.5, 4.4)  # inches
_MOST_DISTINCT = 5  # more lines than these are easier to follow in the order of a ramp
_RAMPS = ("viridis", "autumn", "cool", "copper", "gray")
_RAMP_END = 0.92  # its last shades are too pale for a line
_ELLIPSIS = "\N{HORIZONTAL ELLIPSIS}"


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # only here, so that a caller with its own axes needs no backend

        ax = pyplot.figure(figsize=SIZE, layout="constrained").add_subplot()
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be matplotlib axes, not {type(ax).__name__}. Give the other options by keyword.")
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    return ax


def require(table: object, source: str, *columns: str) -> None:
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table.columns):
        raise InputError(f"this figure needs the table that {source} returns.")
    if table.empty:
        raise InputError(f"this figure needs some rows of the table that {source} returns, and got none.")


def require_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")


def plain(text: object) -> str:
    """A user's text as matplotlib will show it to the letter: no mathematics, and not hidden from legends."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text)).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def short(text: object, most: int = 32) -> str:
    """`plain`, and no wider than so many letters. The middle is cut, since long names often differ at their ends."""
    whole = str(text)
    if sum(map(_width, whole)) <= most:
        return plain(whole)
    end = _start_of(whole[::-1], most // 4)[::-1]
    start = _start_of(whole, most - 1 - most // 4)
    return plain(f"{start}{_ELLIPSIS}{end}")


def _width(letter: str) -> int:
    return 2 if unicodedata.east_asian_width(letter) in "WF" else 1


def _start_of(text: str, width: int) -> str:
    ends = np.cumsum([_width(letter) for letter in text[:width]])
    return text[: np.searchsorted(ends, width, side="right")]


def colours(count: int, ax: Axes | None = None) -> Sequence[Any]:
    """Distinct colours for a few lines, and an ordered ramp for many. None of them is yet in use on `ax`."""
    used = set() if ax is None else _colours_on(ax)
    if count <= _MOST_DISTINCT:
        usual = rcParams["axes.prop_cycle"].by_key().get("color", [])
        spare = colormaps["tab20b"](np.arange(20)).tolist()
        free = [colour for colour in map(to_hex, [*usual, *spare]) if colour not in used]
        if len(free) >= count:
            return free[:count]
    name = next((name for name in _RAMPS if to_hex(colormaps[name](0.0)) not in used), _RAMPS[0])
    return [to_hex(colour) for colour in colormaps[name](np.linspace(0, _RAMP_END, count))]


def _colours_on(ax: Axes) -> set[str]:
    of_lines = [line.get_color() for line in ax.lines]
    of_marks = [colour for marks in ax.collections for colour in marks.get_edgecolor()]
    return {to_hex(colour) for colour in [*of_lines, *of_marks]}  # type: ignore[arg-type]


def legend(ax: Axes, title: str | None = None, **options: Any) -> None:
    """Beside the axes, where it hides no data. It is the last step of a figure, so all texts get their fonts here."""
    ax.legend(title=title, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small", **options)
    add_fallbacks(ax)

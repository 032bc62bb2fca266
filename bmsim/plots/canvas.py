"""What all figures share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes

from bmsim.errors import InputError
from bmsim.plots.fonts import add_fallbacks

SIZE = (7.5, 4.4)


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # only here, so that a caller with its own axes needs no backend

        ax = pyplot.figure(figsize=SIZE, layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    return ax


def require(table: object, source: str, *columns: str) -> None:
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table.columns):
        raise InputError(f"this figure needs the table that {source} returns.")


def plain(text: object) -> str:
    """A user's text as matplotlib will show it to the letter: no mathematics, and not hidden from legends."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text)).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def short(text: object, most: int = 32) -> str:
    return plain(text if len(str(text)) <= most else f"{str(text)[: most - 1]}\N{HORIZONTAL ELLIPSIS}")


def colours(count: int) -> Sequence[Any]:
    """Distinct colours for a few lines; an ordered ramp for many."""
    return [f"C{k}" for k in range(count)] if count <= 5 else list(colormaps["viridis"](np.linspace(0, 0.92, count)))


def legend(ax: Axes, title: str | None = None, **options: Any) -> None:
    """Beside the axes, where it hides no data. It is the last step of a figure, so all texts get their fonts here."""
    ax.legend(title=title, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small", **options)
    add_fallbacks(ax)

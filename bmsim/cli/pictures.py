"""The figures of a saved run, as PNG files."""

import io
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from bmsim.plots.canvas import SIZE
from bmsim.plots.fonts import add_fallbacks

_DOTS_AN_INCH = 130  # about a thousand pixels across


class Picture(NamedTuple):
    png: bytes
    missing_letters: set[str]  # those that no installed font has


def picture(draw: Callable[[Any], Any]) -> Picture:
    """Have `draw` fill new axes. No window opens, and pyplot is not involved."""
    figure = Figure(figsize=SIZE, layout="constrained")
    draw(figure.add_subplot())
    missing = {letter for ax in figure.axes for letter in add_fallbacks(ax)}
    file = io.BytesIO()
    with warnings.catch_warnings():
        if missing:  # matplotlib would warn of each
            warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(file, format="png", dpi=_DOTS_AN_INCH)
    return Picture(file.getvalue(), missing)

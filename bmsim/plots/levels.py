"""An axis of levels, which the figures of portfolios, designs and calibrations share."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bmsim.plots.canvas import short
from bmsim.plots.layers import Layer
from bmsim.portfolios.levels import bands

_MOST_BANDS = 26  # more names would not fit along the axis
_LETTERS_ACROSS = 50  # names that are longer together are turned upright


def by_band(layer: Layer, table: pd.DataFrame, banded: Callable[..., pd.DataFrame]) -> pd.DataFrame:
    """A row for each band of neighbouring levels, indexed by its place on the axis.

    The bands of earlier layers stay, so that a tick means the same for every curve. New levels get new places.
    """
    band_of: dict[str, str] = layer.shared.setdefault("bands", {})
    levels = table.level.astype(str)
    shares = table.share.groupby(levels, sort=False).sum()
    new = shares[~shares.index.isin(band_of)]
    if len(new):
        names, band = bands(new.index.tolist(), new.to_numpy(), _MOST_BANDS)
        band_of |= {level: names[k] for level, k in zip(new.index, band, strict=True)}

    all_bands = list(dict.fromkeys(band_of.values()))
    ticks = [short(name, 14) for name in all_bands]
    upright = sum(map(len, ticks)) > _LETTERS_ACROSS
    layer.ax.set_xticks(range(len(ticks)), ticks, rotation=90 if upright else 0, size="small")
    rows = banded(table.assign(level=levels.map(band_of)), "level", len(all_bands))
    return rows.set_axis([all_bands.index(name) for name in rows.index]).sort_index()


def draw_column(layer: Layer, column: pd.Series, look: str, colour: str, text: str) -> None:
    (line,) = layer.ax.plot(column.index.to_numpy(), column.to_numpy(), look, color=colour, markersize=4)
    if layer.below:  # so that an earlier curve shows through where the two agree
        line.set(markersize=7, markerfacecolor="none", linewidth=0.7)
    layer.name(line, f"{text} (infinite)" if np.isinf(column).any() else text)
    layer.ax.autoscale(axis="y")  # the limits of an earlier layer must not cut this one off
    layer.ax.set_ylim(bottom=0)

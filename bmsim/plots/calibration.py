"""A calibrated book: actual against expected claims, by level."""

import pandas as pd
from matplotlib.axes import Axes

from bmsim.evaluation.actual_claims import banded, beyond_chance
from bmsim.plots.canvas import require
from bmsim.plots.layers import Layer
from bmsim.plots.levels import by_band, draw_column

_STANDARD_ERRORS = 1.96  # each way, for a 95% interval


def plot_calibration(table: pd.DataFrame, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Draw the claim frequency that the calibrated model expects of each level, beside the book's own.

    A ring marks each level that is further off than chance explains.

    Args:
        table: What `calibrate` returned.
        ax: The axes to draw on, perhaps over an earlier figure. By default, those of a new one.
        label: What the legend calls this table, where several are drawn together.

    Returns:
        The axes.

    Example:
        >>> import bmsim
        >>> table = bmsim.calibrate(bmsim.load("malaysia", {"portfolio.responding": 0.5}))
        >>> bmsim.plots.plot_calibration(table).get_title()
        'Expected claims with 50% responding'
    """
    require(table, "calibrate", "level", "share", "reported_frequency", "actual_frequency", "exposure")
    layer = Layer(ax, label)
    rows = by_band(layer, table, lambda levels, _, most: banded(levels, most))
    (colour,) = layer.colours(1)
    draw_column(layer, rows.reported_frequency, ".-", colour, "expected")

    counted = rows.dropna(subset="actual_frequency")
    if len(counted):
        margin = _STANDARD_ERRORS * counted.actual_frequency_se
        bars = layer.ax.errorbar(counted.index, counted.actual_frequency, margin, fmt="o", markersize=3, color="0.25")
        layer.name(bars, "actual, with 95% interval", common=True)
    misfits = rows[beyond_chance(rows.z)]
    if len(misfits):
        size = 9 + 4 * len(layer.below)  # so that the rings of several layers all show
        (rings,) = layer.ax.plot(misfits.actual_frequency, "o", markersize=size, markerfacecolor="none", color=colour)
        layer.name(rings, "off by more than chance")

    layer.ax.autoscale(axis="y")
    layer.ax.set_ylim(bottom=0)
    subject = "Actual against expected claims" if len(counted) else "Expected claims"
    responding = f"with {100 * table.responding.iloc[0]:.3g}% responding"
    return layer.finish(subject, [responding], x="level", y="claims, a policy and year")

"""Figures. Each function draws on the matplotlib axes that it is given, or on new ones, and returns them.

To lay one figure over another, pass the axes of the first, and give each a `label`. The second takes new colours,
and the legend explains both.
"""

from bmsim.plots.barrier_map import plot_barrier_map
from bmsim.plots.calibration import plot_calibration
from bmsim.plots.comparisons import plot_differences
from bmsim.plots.curves import plot_barrier, plot_value
from bmsim.plots.outcomes import plot_occupancy, plot_paths
from bmsim.plots.portfolios import plot_design, plot_portfolio
from bmsim.plots.projections import plot_projection
from bmsim.plots.quantiles import plot_fit
from bmsim.plots.sweeps import plot_sweep
from bmsim.plots.wealth import plot_wealth

__all__ = [
    "plot_barrier",
    "plot_barrier_map",
    "plot_calibration",
    "plot_design",
    "plot_differences",
    "plot_fit",
    "plot_occupancy",
    "plot_paths",
    "plot_portfolio",
    "plot_projection",
    "plot_sweep",
    "plot_value",
    "plot_wealth",
]

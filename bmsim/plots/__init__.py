"""Figures. Each function draws on the matplotlib axes that it is given, or on new ones, and returns them."""

from bmsim.plots.barriers import plot_barrier
from bmsim.plots.comparisons import plot_differences, plot_sweep
from bmsim.plots.outcomes import plot_occupancy, plot_paths, plot_wealth
from bmsim.plots.portfolios import plot_design, plot_portfolio
from bmsim.plots.quantiles import plot_fit

__all__ = [
    "plot_barrier",
    "plot_design",
    "plot_differences",
    "plot_fit",
    "plot_occupancy",
    "plot_paths",
    "plot_portfolio",
    "plot_sweep",
    "plot_wealth",
]

"""The Q-Q figure of a fit: the claims against what each law expects of them."""

import pandas as pd
from matplotlib.axes import Axes

from bmsim.errors import InputError
from bmsim.plots.canvas import axes, plain

_MARKERS = "os^Dv"  # Laws stay apart in black and white.


def plot_fit(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw the laws in a table from `fit`, but for those with no maximum. A good law follows the diagonal."""
    if "quantiles" not in getattr(table, "attrs", ()):
        raise InputError("this figure needs the quantiles in the table that fit returns. Pass it, or rows of it.")
    ax = axes(ax)
    quantiles, name = table.attrs["quantiles"], plain(table.attrs["amount"])
    observed = quantiles["observed"]
    laws = table[table["converged"]]
    for law, aic, marker in zip(laws["law"], laws["aic"], _MARKERS, strict=False):
        behind = aic - laws["aic"].min()
        label = f"{law} (AIC +{behind:,.1f})" if behind else f"{law} (best AIC)"
        ax.plot(observed, quantiles[law], marker, markersize=3, label=label, zorder=2 if behind else 3)
    ends = [observed[0], observed[-1]]
    ax.plot(ends, ends, color="black", linewidth=0.8, zorder=4)
    ax.set(xscale="log", yscale="log", xlabel=f"Observed quantile of {name}", ylabel="Fitted quantile")
    # A poor law can miss by many powers of ten, which would flatten the good ones.
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(bottom, ends[0] / 30), min(top, ends[1] * 30))
    ax.set_title(f"Fitted laws against {table['n'].max():,} claims")
    ax.legend()
    return ax

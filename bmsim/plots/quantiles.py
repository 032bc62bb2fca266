"""The figure of a fit: the claims against what each law expects of them."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from bmsim.errors import InputError
from bmsim.plots.canvas import axes, plain

_MARKERS = "os^Dv"  # Laws stay apart in black and white.
_FEW_POINTS = 30


def plot_fit(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw the laws in a table from `fit`, but for those with no maximum. A good law follows the diagonal.

    For counts without amounts, draw the policies by their number of claims.
    """
    attrs = getattr(table, "attrs", {})
    if "quantiles" not in attrs and "frequencies" in attrs:
        return _plot_counts(attrs["frequencies"], axes(ax))
    if "quantiles" not in attrs:
        raise InputError("this figure needs the quantiles in the table that fit returns. Pass it, or rows of it.")
    if not attrs["quantiles"]["observed"]:
        raise InputError("the bands of this fit overlap, so no quantile of the claims is known that could be drawn.")
    return _plot_quantiles(table, axes(ax))


def _plot_quantiles(table: pd.DataFrame, ax: Axes) -> Axes:
    quantiles, name = table.attrs["quantiles"], plain(table.attrs["amount"])
    observed = quantiles["observed"]
    laws, size = table[table["converged"]], 3 if len(observed) > _FEW_POINTS else 6
    for law, aic, marker in zip(laws["law"], laws["aic"], _MARKERS, strict=False):
        behind = aic - laws["aic"].min()
        label = f"{law} (AIC +{behind:,.1f})" if behind else f"{law} (best AIC)"
        ax.plot(observed, quantiles[law], marker, markersize=size, label=label, zorder=2 if behind else 3)
    ends = [observed[0], observed[-1]]
    ax.plot(ends, ends, color="black", linewidth=0.8, zorder=4)
    ax.set(xscale="log", yscale="log", xlabel=f"Observed quantile of {name}", ylabel="Fitted quantile")
    # A poor law can miss by many powers of ten, which would flatten the good ones.
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(bottom, ends[0] / 30), min(top, ends[1] * 30))
    ax.set_title(f"Fitted laws against {table['n'].max():,.10g} claims")
    if len(laws):
        ax.legend()
    return ax


def _plot_counts(frequencies: dict[str, list[Any]], ax: Axes) -> Axes:
    claims, observed = frequencies["claims"], frequencies["observed"]
    ax.bar(claims, observed, color="0.8", label="observed")
    for law, marker in zip(list(frequencies)[2:], _MARKERS, strict=False):
        ax.plot(claims, frequencies[law], marker, label=law)
    ax.set(yscale="log", xlabel="Claims", ylabel="Policies")
    ax.set_ylim(bottom=min(count for count in observed if count) / 30)
    ax.set_title(f"Fitted laws against the claim counts of {sum(observed):,.10g} policies")
    ax.legend()
    return ax

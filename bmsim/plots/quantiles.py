"""The figure of a fit: the claims against what each law expects of them."""

from itertools import cycle
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter

from bmsim.errors import InputError
from bmsim.plots.canvas import short
from bmsim.plots.layers import Layer

_MARKERS = "os^Dv"  # so that laws stay apart in black and white
_FEW_POINTS = 30
_FURTHEST = 30  # times beyond the claims. A poor law can miss by far more, which would flatten the good ones


class _FittedQuantiles(NamedTuple):
    name: str
    observed: list[float]
    fitted: list[float]


def plot_fit(table: pd.DataFrame, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Draw each law's quantiles against those of the claims. A good law follows the diagonal.

    Laws whose likelihood has no maximum are left out. Of several kinds of claim, the best law of each is drawn.
    For counts without amounts, the figure shows the policies by their number of claims.

    Args:
        table: What `fit` returns, or some of its rows.
        ax: The axes to draw on, over any figure that is there. By default new ones.
        label: A name for this call's laws in the legend.

    Returns:
        The axes.

    Example:
        >>> import bmsim
        >>> import pandas as pd
        >>> claims = pd.DataFrame({"amount": [120, 340, 560, 800, 1500, 2100, 4800, 15_000]})
        >>> bmsim.plots.plot_fit(bmsim.fit(claims)).get_title()
        'Fitted laws against 8 claims'
    """
    attrs = getattr(table, "attrs", {})
    if "quantiles" not in attrs and "frequencies" in attrs:
        return _draw_counts(Layer(ax, label), attrs["frequencies"])
    if "quantiles" not in attrs:
        raise InputError("this figure needs the quantiles in the table that fit returns. Pass it, or rows of it.")
    observed = [amount for each in _quantiles_by_kind(table).values() for amount in each["observed"]]
    if not observed:
        raise InputError("the bands of this fit overlap, so no quantile of the claims is known that could be drawn.")
    return _draw_quantiles(Layer(ax, label), table, observed)


def _quantiles_by_kind(table: pd.DataFrame) -> dict[str, dict[str, list[float]]]:
    quantiles = table.attrs["quantiles"]
    return {kind: quantiles[kind] for kind in table["kind"]} if "kind" in table else {"": quantiles}


def _laws_drawn(table: pd.DataFrame) -> list[_FittedQuantiles]:
    """Every law of one kind of claim, or the best law of each of several."""
    laws = table[table["converged"]]
    by_kind = _quantiles_by_kind(table)
    if len(by_kind) > 1:
        best = laws.drop_duplicates("kind")
        return [
            _FittedQuantiles(f"{short(kind, 22)}: {law}", by_kind[kind]["observed"], by_kind[kind][law])
            for kind, law in zip(best["kind"], best["law"], strict=True)
        ]
    (quantiles,) = by_kind.values()
    drawn = []
    for law, behind in zip(laws["law"], laws["aic"] - laws["aic"].min(), strict=True):
        rank = f"AIC +{behind:,.1f}" if behind else "best AIC"
        drawn.append(_FittedQuantiles(f"{law} ({rank})", quantiles["observed"], quantiles[law]))
    return drawn


def _draw_quantiles(layer: Layer, table: pd.DataFrame, observed: list[float]) -> Axes:
    ax = layer.ax
    laws = _laws_drawn(table)
    for rank, (law, colour, marker) in enumerate(zip(laws, layer.colours(len(laws)), cycle(_MARKERS))):
        size = 3 if len(law.observed) > _FEW_POINTS else 6
        depth = 3 if rank == 0 else 2  # the best law lies on top
        (points,) = ax.plot(law.observed, law.fitted, marker, color=colour, markersize=size, zorder=depth)
        layer.name(points, law.name)
    if not laws:
        layer.say_instead("no law fits these claims")

    all_observed = layer.shared.setdefault("claims", [])
    all_observed += observed
    ends = [min(all_observed), max(all_observed)]
    ax.plot(ends, ends, color="black", linewidth=0.8, zorder=4)
    ax.set(xscale="log", yscale="log")
    for axis in (ax.xaxis, ax.yaxis):  # powers of ten with their factors are so wide that they run together
        axis.set_major_formatter("{x:.10g}")
        axis.set_minor_formatter(LogFormatter())
    ax.autoscale(axis="y")
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(bottom, ends[0] / _FURTHEST), min(top, ends[1] * _FURTHEST))

    claims = table.drop_duplicates("kind")["n"].sum() if "kind" in table else table["n"].max()
    x_name = f"observed quantile of {short(table.attrs['amount'])}"
    return layer.finish("Fitted laws", [f"against {claims:,.10g} claims"], x=x_name, y="fitted quantile")


def _draw_counts(layer: Layer, frequencies: dict[str, list[Any]]) -> Axes:
    ax = layer.ax
    claims = frequencies["claims"]
    observed = frequencies["observed"]
    laws = [name for name in frequencies if name not in ("claims", "observed")]
    palette = layer.colours(len(laws))
    # A later layer's bars are outlines, so that the first one's show through.
    look: dict[str, Any] = {"fill": False, "edgecolor": palette[0]} if layer.below else {"color": "0.8"}
    layer.name(ax.bar(claims, observed, **look), "observed")
    for law, colour, marker in zip(laws, palette, cycle(_MARKERS)):
        (points,) = ax.plot(claims, frequencies[law], marker, color=colour)
        layer.name(points, law)

    all_counts = layer.shared.setdefault("counts", [])
    all_counts += [count for count in observed if count]
    ax.set_yscale("log")
    ax.autoscale(axis="y")
    ax.set_ylim(bottom=min(all_counts) / _FURTHEST)
    fact = f"against the claim counts of {sum(observed):,.10g} policies"
    return layer.finish("Fitted laws", [fact], x="claims", y="policies")

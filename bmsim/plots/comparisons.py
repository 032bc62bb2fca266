"""Differences between policies, with their intervals."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bmsim.digits import significant
from bmsim.plots.canvas import axes, colours, legend, plain, require, short


def _trusted(rows: pd.DataFrame) -> pd.Series:
    return (rows.warning.isna() | (rows.warning == "")) & np.isfinite(rows.difference.astype(float))


def plot_differences(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Each policy's certainty equivalent less the first's, from `compare`: simulated, and solved.

    A row with a warning is written out instead of drawn, unless all rows have one.
    """
    require(table, "compare", "solver_ce", "difference_low")
    ax = axes(ax)
    solved = (table.solver_ce - table.solver_ce.iloc[0]).to_numpy()
    drawn = (_trusted(table) if _trusted(table).any() else np.isfinite(table.difference)).to_numpy()
    rows, y = table[drawn], np.flatnonzero(drawn)
    ax.scatter(solved[drawn], y, 110, "none", edgecolors="C1", label="solved")
    half = (rows.difference_high - rows.difference_low) / 2
    ax.errorbar(rows.difference, y, xerr=half, fmt=".", color="C0", capsize=4, label="simulated, with\n95% interval")
    for k, difference, width in zip(y[y > 0], rows.difference[y > 0], half[y > 0], strict=True):
        ax.annotate(
            f"{significant(difference, 4)} ± {significant(width, 2)}",
            (difference, k),
            (0, 9),
            textcoords="offset points",
            ha="center",
            size="small",
        )
    for k in np.flatnonzero(~drawn).tolist():
        text = f"solved {significant(solved[k], 4)}; not drawn: see the table's warning"
        ax.text(0.02, k, text, transform=ax.get_yaxis_transform(), va="center", size="small")
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.margins(x=0.18)
    ax.set_yticks(range(len(table)), [short(name) for name in table.policy])
    ax.set(
        ylim=(len(table) - 0.5, -0.5),
        xlabel=f"certainty equivalent less that of {short(table.policy.iloc[0])}",
    )
    ax.set_title("What each policy gains or loses")
    legend(ax)
    return ax


def plot_sweep(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Differences from the first policy against the first varied key, from `sweep`.

    A colour is a policy, and a marker a setting of the other keys. With one policy, its certainty equivalent.
    """
    require(table, "sweep", "policy", "error")
    ax = axes(ax)
    key, *others = table.columns[: table.columns.get_loc("policy")]
    policies = list(table.policy.unique())
    column, bounds = ("difference", "difference") if len(policies) > 1 else ("certainty_equivalent", "ce")
    rows = table[table.policy.isin(policies[1:] or policies)]
    trusted = _trusted(rows)
    rest = rows[others].map(str).agg(", ".join, axis=1) if others else pd.Series("", rows.index)
    x = rows[key] if rows[key].dtype.kind in "iuf" else rows[key].map(short)
    settings, shown = list(rest.unique()), list(rows.policy[trusted].unique())
    palette = colours(len(shown) if len(shown) > 1 else len(settings))
    for (policy, setting), line in rows[trusted].groupby([rows.policy, rest], sort=False):
        line = line.sort_values(key) if x.dtype.kind in "iuf" else line
        k = settings.index(setting)
        label = ", ".join(filter(None, [short(policy), short(setting)]))
        ax.errorbar(
            x[line.index],
            line[column],
            (line[f"{bounds}_high"] - line[f"{bounds}_low"]) / 2,
            color=palette[shown.index(policy) if len(shown) > 1 else k],
            marker="osD^v<>P"[k % 8],
            markersize=4,
            label=label if len(ax.containers) < 20 else None,
        )
    left_out = int((~trusted).sum())
    ax.set_xlabel(plain(key) + (f"\n(left out: {left_out} rows with a warning)" if left_out else ""))
    ax.set_ylabel(f"certainty equivalent{f' less that of {short(policies[0])}' if len(policies) > 1 else ''}")
    ax.set_title("Sweep, with 95% intervals")
    if shown:
        legend(ax, "\n".join(["policy", *map(short, others)]))
    return ax

"""A column of a sweep, as lines along one key or as a map over two."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bmsim.errors import InputError, suggest
from bmsim.plots.canvas import plain, require, require_choice, short
from bmsim.plots.comparisons import flagged
from bmsim.plots.layers import Layer
from bmsim.rounding import is_number

_MARKERS = "osD^v<>P"
_MOST_MARKED = 40  # points on a line
_MOST_WRITTEN = (10, 16)  # columns and rows of a map in which numbers still fit
_MOST_TICKS = 12
_NORMAL_95 = 1.96
_NOTHING_TO_DRAW = "no value to draw: see the table's warnings"
# The simulated means of utility, which a warning calls into doubt, and the prefix of the columns of their errors.
_MEAN_UTILITIES = {"certainty_equivalent": "ce", "expected_utility": "utility", "difference": "difference", "z": "z"}


class _Quantity(NamedTuple):
    """What is drawn. `rows` has the keys, and the columns `policy`, `value`, `half_width` and `simulated`."""

    rows: pd.DataFrame
    name: str


def plot_sweep(
    table: pd.DataFrame,
    ax: Axes | None = None,
    *,
    column: str | None = None,
    view: str = "lines",
    against: str | Sequence[str] | None = None,
    policy: str | None = None,
    limits: tuple[float, float] | None = None,
    label: str | None = None,
) -> Axes:
    """Draw a column of a sweep, as lines along one key or as a map over two.

    Simulated values have 95% intervals. A simulated mean of utility is left out where its row has a warning.

    Args:
        table: What `sweep` returns, or some of its rows.
        ax: The axes to draw on, over any lines that are there. By default new ones.
        column: Any column of numbers, such as "barrier". By default each policy's solved certainty equivalent less
            the first policy's; or, with one policy, that equivalent itself. Only what was not solved is taken from
            the simulation.
        view: "lines", with a line for each policy and setting of the other keys; or "map".
        against: The key along the horizontal axis; for a map, that key and the vertical one. By default the first
            that vary.
        policy: The one policy to draw. By default all for lines, and for a map the first that lines would show.
        limits: The ends of the vertical axis, or of a map's colours, as (low, high).
        label: A name for this call's lines in the legend, or for a map in its title.

    Returns:
        The axes.

    Example:
        >>> import bmsim
        >>> vary = {"claims.rate": [0.5, 1], "utility.risk_aversion": [0.1, 0.5]}
        >>> table = bmsim.sweep(bmsim.load("paper"), vary, ["always", "optimal"], paths=100, seed=1)
        >>> bmsim.plots.plot_sweep(table).lines[1].get_ydata().round(3).tolist()
        [0.208, 0.064]
        >>> bmsim.plots.plot_sweep(table, view="map").get_ylabel()
        'utility.risk_aversion'
    """
    require(table, "sweep", "policy", "solver_ce", "error")
    require_choice("view", view, ("lines", "map"))
    table = table.reset_index(drop=True)
    keys = list(table.columns[: table.columns.get_loc("policy")])
    settings = table[keys].map(_hashable)
    varying = [key for key in keys if settings[key].nunique(dropna=False) > 1]
    along = _keys_along(keys, varying, against, count=1 if view == "lines" else 2)
    others = [key for key in varying if key not in along]

    quantity = _gains(table, settings) if column is None else _column(table, settings, column)
    quantity = quantity._replace(rows=_rows_of(quantity.rows, policy))
    facts = [f"at {short(key)} = {_written(settings[key][0])}" for key in keys if key not in (*along, *others)]

    if view == "map":
        if others:
            raise InputError(f"a map shows two keys, but {others[0]} varies too. Pass the rows of one of its values.")
        return _draw_map(Layer(ax, label), quantity, along, facts, limits)
    return _draw_lines(Layer(ax, label), quantity, along[0], others, facts, limits)


def _hashable(value: Any) -> Any:
    return str(value) if isinstance(value, list | dict | None) else value


def _written(value: Any, most: int = 20) -> str:
    return f"{value:.6g}" if is_number(value) else short(value, most)


def _keys_along(keys: list[str], varying: list[str], against: str | Sequence[str] | None, count: int) -> list[str]:
    if against is None:
        along = list(dict.fromkeys([*varying, *keys]))[:count]
    else:
        along = [against] if isinstance(against, str) else list(against)
    for key in along:
        if key not in keys:
            raise InputError(f"against: the sweep has no key {key!r}. {suggest(key, keys)}")
    if len(along) != count or len(set(along)) != count:
        needs = "lines need one key" if count == 1 else "a map needs two keys"
        raise InputError(f"{needs}, not {along}. The sweep varies {', '.join(keys) or 'none'}.")
    return along


def _column(table: pd.DataFrame, settings: pd.DataFrame, column: str) -> _Quantity:
    numeric = [name for name in table.columns.difference(settings.columns, sort=False) if _has_numbers(table[name])]
    if column not in numeric:
        raise InputError(f"column: the sweep has no numbers under {column!r}. {suggest(column, numeric)}")
    rows = settings.assign(policy=table.policy, value=table[column].astype(float))
    rows["half_width"] = _half_widths(table, column)
    rows["simulated"] = rows.half_width.notna()
    if column in _MEAN_UTILITIES:
        rows["value"] = rows.value.mask(flagged(table))
    return _Quantity(rows, plain(column))


def _has_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and bool(column.notna().any())


def _half_widths(table: pd.DataFrame, column: str) -> pd.Series:
    """Of the 95% intervals: the table's own, or else from its standard errors. Missing where it has neither."""
    prefix = _MEAN_UTILITIES.get(column, column)
    if f"{prefix}_high" in table:
        return (table[f"{prefix}_high"] - table[f"{prefix}_low"]).astype(float) / 2
    if f"{prefix}_se" in table:
        return _NORMAL_95 * table[f"{prefix}_se"].astype(float)
    return pd.Series(np.nan, table.index)


def _gains(table: pd.DataFrame, settings: pd.DataFrame) -> _Quantity:
    """The default: solved where that is known, and otherwise simulated."""
    first = table.policy.iloc[0]
    solved = table.solver_ce.astype(float)
    if (table.policy == first).all():
        name = "certainty equivalent"
        simulated_column = "certainty_equivalent"
        is_drawn = table.policy == first
    else:
        name = f"certainty equivalent less that of {short(first)}"
        simulated_column = "difference"
        is_drawn = table.policy != first
        by_setting = solved.where(table.policy == first).groupby([settings[key] for key in settings], sort=False)
        solved = solved - by_setting.transform("first")
    rows = settings.assign(policy=table.policy, value=solved, half_width=np.nan, simulated=False)

    unsolved = solved.isna()
    if simulated_column in table and _has_numbers(table[simulated_column]):
        # The table's differences are from the sweep's first policy, which a choice of rows may have dropped.
        same_baseline = simulated_column != "difference" or not table.difference[table.policy == first].any()
        if same_baseline:
            rows.loc[unsolved] = _column(table, settings, simulated_column).rows.loc[unsolved]
    rows = rows[is_drawn]
    return _Quantity(rows, name if rows.simulated.any() else f"solved {name}")


def _rows_of(rows: pd.DataFrame, policy: str | None) -> pd.DataFrame:
    if policy is None:
        return rows
    known = list(rows.policy.unique())
    if policy not in known:
        raise InputError(f"policy: this figure has no policy {policy!r}. {suggest(policy, known)}")
    return rows[rows.policy == policy]


def _in_order(values: pd.Series) -> list[Any]:
    """Numbers in rising order, and anything else as it was given."""
    distinct = list(dict.fromkeys(values))
    return sorted(distinct) if all(map(is_number, distinct)) else distinct


def _left_out(rows: pd.DataFrame) -> str:
    count = int((~np.isfinite(rows.value)).sum())
    return f"\n(left out: {count} of {len(rows)} values, which are missing, infinite or in doubt)" if count else ""


def _draw_lines(
    layer: Layer, quantity: _Quantity, key: str, others: list[str], facts: list[str], limits: tuple[float, float] | None
) -> Axes:
    """A colour is a policy, and a marker a setting of the other keys. With one policy, a colour is a setting too."""
    rows = quantity.rows.assign(place=_places(layer, quantity.rows[key]))
    rows["setting"] = list(rows[others].itertuples(index=False, name=None)) if others else [()] * len(rows)
    policies = list(rows.policy.unique())
    settings = list(dict.fromkeys(rows.setting))
    if all(is_number(value) for setting in settings for value in setting):
        settings.sort()
    lines = dict(iter(rows.groupby(["policy", "setting"], sort=False)))
    palette = layer.colours(len(policies) if len(policies) > 1 else len(settings))

    for p, policy in enumerate(policies):
        for s, setting in enumerate(settings):
            line = lines.get((policy, setting))
            if line is None or not np.isfinite(line.value).any():
                continue
            line = line.sort_values("place")
            drawn = layer.ax.errorbar(
                line.place.to_numpy(),
                line.value.where(np.isfinite(line.value)).to_numpy(),
                line.half_width.to_numpy() if line.simulated.any() else None,
                color=palette[p if len(policies) > 1 else s],
                marker=_MARKERS[s % len(_MARKERS)],
                markersize=4,
                markevery=_marked(line.value),
            )
            layer.name(drawn, ", ".join([short(policy), *map(_written, setting)]))
    if not np.isfinite(rows.value).any():
        layer.say_instead(_NOTHING_TO_DRAW)
    if limits:
        layer.ax.set_ylim(*limits)
    if rows.simulated.any():
        facts = [*facts, "with 95% intervals where simulated"]
    heading = "\n".join(["policy", *map(short, others)])
    return layer.finish("Sweep", facts, x=short(key, 60) + _left_out(rows), y=quantity.name, heading=heading)


def _marked(values: pd.Series) -> int:
    """Every how many points a marker stands. A line with gaps needs them all, or a lone point would not show."""
    return 1 + len(values) // _MOST_MARKED if np.isfinite(values).all() else 1


def _places(layer: Layer, values: pd.Series) -> pd.Series:
    """Finite numbers stand where they are. Other values stand side by side, each at a tick of its own."""
    if "sweep values" not in layer.shared and all(is_number(value) and np.isfinite(value) for value in values):
        return values.astype(float)
    place_of = layer.shared.setdefault("sweep values", {})
    for value in _in_order(values):
        place_of.setdefault(value, len(place_of))
    _set_ticks(layer.ax.xaxis, list(place_of))
    return values.map(place_of).astype(float)


def _set_ticks(axis: Any, values: list[Any]) -> None:
    step = 1 + (len(values) - 1) // _MOST_TICKS
    texts = [_written(float(f"{value:.4g}") if isinstance(value, float) else value) for value in values[::step]]
    is_crowded = axis.axis_name == "x" and sum(len(text) + 1 for text in texts) > 55
    axis.set_ticks(range(0, len(values), step), texts, rotation=45 if is_crowded else 0)


def _draw_map(
    layer: Layer, quantity: _Quantity, along: list[str], facts: list[str], limits: tuple[float, float] | None
) -> Axes:
    """A cell for each setting, all of one size. Few cells carry their numbers, and many have a bar of colours."""
    policy = quantity.rows.policy.iloc[0]
    rows = quantity.rows[quantity.rows.policy == policy]
    x_key, y_key = along
    xs = _in_order(rows[x_key])
    ys = _in_order(rows[y_key])
    values = np.full((len(ys), len(xs)), np.nan)
    values[[ys.index(y) for y in rows[y_key]], [xs.index(x) for x in rows[x_key]]] = rows.value

    layer.cover()
    ax = layer.ax
    ax.grid(False)
    low, high = limits or (None, None)
    cells = ax.pcolormesh(
        np.arange(len(xs) + 1) - 0.5, np.arange(len(ys) + 1) - 0.5, np.ma.masked_invalid(values), vmin=low, vmax=high
    )
    _set_ticks(ax.xaxis, xs)
    _set_ticks(ax.yaxis, ys)
    if not np.isfinite(values).any():
        layer.say_instead(_NOTHING_TO_DRAW)
    elif len(xs) <= _MOST_WRITTEN[0] and len(ys) <= _MOST_WRITTEN[1]:
        _write_in_cells(ax, values, cells)
    else:
        ax.figure.colorbar(cells, ax=ax)
    subject = f"{short(policy)}: {quantity.name}"
    return layer.finish(subject, facts, x=short(x_key, 60) + _left_out(rows), y=short(y_key, 50))


def _write_in_cells(ax: Axes, values: np.ndarray, cells: Any) -> None:
    # Three digits of the largest colour, so that maps with the same limits have the same decimals.
    largest = max(abs(end) for end in cells.get_clim()) or 1.0
    decimals = max(2 - math.floor(math.log10(largest)), 0)
    for (row, column), value in np.ndenumerate(values):
        if np.isfinite(value):
            red, green, blue, _ = cells.to_rgba(value)
            is_dark = 0.3 * red + 0.6 * green + 0.1 * blue < 0.5  # about as the eye weighs them
            colour = "white" if is_dark else "black"
            ax.text(column, row, f"{value:z,.{decimals}f}", ha="center", va="center", size="small", color=colour)

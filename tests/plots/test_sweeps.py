"""The tables here are made up, so that solved and simulated values differ by far."""

import math
from itertools import product

import numpy as np
import pandas as pd
import pytest

import bmsim
from bmsim.plots import plot_sweep
from tests.cases import ROOT


@pytest.fixture
def table():
    rows = pd.DataFrame(product([2, 0.5, 1], [10, 20], ["first", "second"]), columns=["a", "b", "policy"])
    is_second = rows.policy == "second"
    difference = np.where(is_second, -7.0, 0.0)
    return rows.assign(
        solver_ce=rows.a + np.where(is_second, rows.a * rows.b, 0),
        difference=difference,
        difference_low=difference - 1,
        difference_high=difference + 1,
        ruin=rows.a / 10,
        ruin_se=0.01,
        warning="",
        error="",
    )


def curves(ax):
    return {each.get_label(): each.lines[0].get_xydata().tolist() for each in ax.containers}


def test_solved_gains_are_drawn_in_the_order_of_the_key(table, ax):
    expected = {"second, 10": [[0.5, 5], [1, 10], [2, 20]], "second, 20": [[0.5, 10], [1, 20], [2, 40]]}
    assert curves(plot_sweep(table, ax)) == expected
    assert ax.get_ylabel().replace("\n", " ") == "solved certainty equivalent less that of first"
    unsimulated = table[["a", "b", "policy", "solver_ce", "error"]]
    assert curves(plot_sweep(unsimulated)) == expected


def test_only_what_was_not_solved_is_taken_from_the_simulation(table, ax):
    table.loc[(table.a == 1) & (table.policy == "second"), "solver_ce"] = math.nan
    table.loc[(table.a == 1) & (table.b == 20), "warning"] = "a few paths carry the mean"
    lines = curves(plot_sweep(table, ax))
    assert lines["second, 10"] == [[0.5, 5], [1, -7], [2, 20]]
    assert math.isnan(lines["second, 20"][1][1])
    assert "left out: 1 of 6" in ax.get_xlabel()


def test_any_column_is_drawn_along_any_key_with_its_interval(table, ax):
    plot_sweep(table[table.a == 2], ax, column="ruin", against="b", policy="first")
    assert curves(ax) == {"first": [[10, 0.2], [20, 0.2]]}
    bar = ax.containers[0].lines[2][0].get_segments()[0]
    assert bar[:, 1] == pytest.approx([0.2 - 0.0196, 0.2 + 0.0196])
    assert "a = 2" in ax.get_title()


@pytest.mark.parametrize(
    ("values", "ticks"),
    [
        ([math.inf, 5, 30], ["5", "30", "inf"]),
        (["z", "x", "y"], ["z", "x", "y"]),
        ([[1], [2], [3]], ["[1]", "[2]", "[3]"]),
    ],
)
def test_values_with_no_place_on_an_axis_stand_side_by_side(table, ax, values, ticks):
    table["a"] = table.a.map(dict(zip([2, 0.5, 1], values, strict=True)).get)
    places, gains = np.transpose(curves(plot_sweep(table, ax))["second, 10"])
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ticks
    assert places.tolist() == [0, 1, 2]
    assert dict(zip(ticks, gains, strict=True)) == dict(zip(map(str, values), [20, 5, 10], strict=True))


def test_a_map_has_a_cell_for_each_setting(table, ax):
    plot_sweep(table, ax, view="map")
    assert ax.collections[0].get_array().reshape(2, 3).tolist() == [[5, 10, 20], [10, 20, 40]]
    assert {text.get_position(): text.get_text() for text in ax.texts}[2, 1] == "40.0"
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["0.5", "1", "2"]
    turned = plot_sweep(table, view="map", against=["b", "a"], column="solver_ce", policy="first", limits=(0, 9))
    assert turned.collections[0].get_array().reshape(3, 2).tolist() == [[0.5, 0.5], [1, 1], [2, 2]]
    assert turned.collections[0].get_clim() == (0, 9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": "runi"}, "Did you mean 'ruin'"),
        ({"column": "warning"}, "no numbers under 'warning'"),
        ({"against": "c"}, "no key 'c'"),
        ({"policy": "third"}, "no policy 'third'"),
        ({"view": "map", "against": "a"}, "a map needs two keys"),
        ({"view": "bars"}, "view must be"),
    ],
)
def test_a_wrong_option_is_named(table, options, message):
    with pytest.raises(bmsim.InputError, match=message):
        plot_sweep(table, **options)


def test_a_map_does_not_hide_a_third_key(table):
    table.insert(2, "c", 0)
    with pytest.raises(bmsim.InputError, match="c varies too"):
        plot_sweep(pd.concat([table, table.assign(c=1)]), view="map")


def test_a_sweep_read_back_from_its_file_is_drawn(ax):
    table = pd.read_csv(ROOT / "tests" / "stored" / "format-1" / "sweep.csv").query("policy == 'optimal'")
    assert plot_sweep(table, ax).lines[0].get_ydata().tolist() == table.solver_ce.tolist()

"""What must hold of every figure: it can be laid over another, and long names leave it room."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex

import bmsim
from bmsim import plots
from tests.cases import scale_with_kinds, small_scale

LONG = "a name that goes on and on, " * 6


@pytest.fixture(scope="module")
def figures():
    """Each figure but for its axes and label. Classes, kinds and policies have long names, alike but for their ends."""
    classes = [f"{LONG}{k}" for k in range(3)]
    scale = bmsim.Scale.from_rules(dict(zip(classes, [0.5, 1, 2], strict=True)), base_premium=1, up=1)
    kinds = [{"name": f"{LONG}kind {k}", "share": 0.5, "points": k + 1} for k in range(2)]
    scenario = small_scale().replace({"scale": scale, "start.class": classes[1]})
    solution = bmsim.solve(scenario)
    policies = {f"{LONG}a": "always", f"{LONG}b": "constant:0.1"}
    amounts = np.random.default_rng(1).lognormal(6, 1, 60)
    claims = pd.DataFrame({LONG.strip(): amounts, "cover": np.resize(classes[:2], 60)})
    counts = pd.DataFrame({"claims": [0, 1, 2, 3], "policies": [900, 90, 15, 4]})
    paths = {name: bmsim.simulate(scenario, policy, paths=200, seed=1) for name, policy in policies.items()}
    with_kinds = scenario.replace({"claims.kinds": kinds})
    sweep = bmsim.sweep(scenario, {"start.class": classes, "claims.rate": [1, 2]}, policies, paths=50, seed=1)
    return {
        "barrier": partial(plots.plot_barrier, solution),
        "kinds": partial(plots.plot_barrier, bmsim.solve(with_kinds)),
        "value": partial(plots.plot_value, solution),
        "paths": partial(plots.plot_paths, bmsim.simulate(with_kinds, "always", paths=2, seed=1, events=True)),
        "wealth": partial(plots.plot_wealth, paths),
        "density": partial(plots.plot_wealth, paths, view="density"),
        "differences": partial(plots.plot_differences, bmsim.compare(scenario, policies, paths=500, seed=1)),
        "sweep": partial(plots.plot_sweep, sweep),
        "portfolio": partial(plots.plot_portfolio, bmsim.portfolio(scenario, "always")),
        "design": partial(plots.plot_design, bmsim.design(scenario, "always")),
        "projection": partial(plots.plot_projection, bmsim.project(scenario, "always", years=3)),
        "calibration": partial(plots.plot_calibration, bmsim.calibrate(scenario, "always")),
        "fit": partial(plots.plot_fit, bmsim.fit(claims, amount=LONG.strip(), kind="cover")),
        "counts": partial(plots.plot_fit, bmsim.fit(counts, count="claims", weight="policies")),
        "barrier map": partial(plots.plot_barrier_map, solution),
        "sweep map": partial(plots.plot_sweep, sweep, view="map"),
        "occupancy": partial(plots.plot_occupancy, bmsim.occupancy(scenario, "always")),
    }


LINES = ["barrier", "kinds", "value", "paths", "wealth", "density", "differences", "sweep", "portfolio", "design"]
LINES += ["projection", "calibration", "fit", "counts"]
FILLED = ["barrier map", "sweep map", "occupancy"]


def legend_of(ax):
    return [" ".join(text.get_text().split()) for text in ax.get_legend().texts]


def colours_of(lines):
    return {to_hex(line.get_color()) for line in lines} - {to_hex("black"), to_hex("grey")}


@pytest.mark.parametrize("name", LINES)
def test_a_second_figure_takes_new_colours_and_keeps_the_first_legend(figures, ax, name):
    figures[name](ax, label="before")
    first_lines = list(ax.lines)
    first_legend = legend_of(ax)
    figures[name](ax, label="after")
    second_colours = colours_of(ax.lines[len(first_lines) :])
    assert second_colours
    assert not second_colours & colours_of(first_lines)
    assert set(first_legend) <= set(legend_of(ax))
    assert {text.split()[-1] for text in legend_of(ax)} >= {"before", "after"}


@pytest.mark.parametrize("name", FILLED)
def test_a_figure_that_hides_another_says_so(figures, ax, name):
    figures[name](ax, label="before")
    with pytest.warns(bmsim.DataWarning, match="hides"):
        figures[name](ax, label="after")
    assert ax.get_title().startswith("after: ")


@pytest.mark.parametrize("name", LINES + FILLED)
def test_long_names_cover_nothing_and_stay_apart(figures, ax, name):
    figures[name](ax)
    ax.figure.draw_without_rendering()
    page = ax.figure.bbox.padded(1)
    assert ax.bbox.width > 0.4 * page.width
    assert ax.bbox.height > 0.45 * page.height
    texts = [text for text in (ax.title, ax.xaxis.label, ax.yaxis.label) if text.get_text()]
    for text in filter(None, [*texts, ax.get_legend()]):
        assert all(page.contains(*corner) for corner in text.get_window_extent().corners()), text
    if ax.get_legend():
        assert not ax.get_legend().get_window_extent().overlaps(ax.bbox)
        assert len(set(legend_of(ax))) == len(legend_of(ax))


def test_without_labels_the_legend_says_what_differs_and_the_title_what_does_not(paper, optimum, ax):
    plots.plot_barrier(optimum, ax, against="clock", classes="C2")
    plots.plot_barrier(bmsim.solve(paper, "always"), ax, against="clock", classes="C2")
    assert legend_of(ax) == ["C2, under optimal", "C2, under always"]
    assert ax.get_title() == "Barrier at time 2"


def test_what_the_user_drew_keeps_its_colour_and_its_legend(optimum, ax):
    ax.plot([0, 5], [0.15, 0.15], label="mine")
    plots.plot_barrier(optimum, ax)
    plots.plot_barrier(optimum, ax)
    assert legend_of(ax) == ["C1, layer 1", "C2, layer 1", "C1, layer 2", "C2, layer 2", "mine"]
    assert len(colours_of(ax.lines)) == 5
    ax.clear()
    assert legend_of(plots.plot_barrier(optimum, ax)) == ["C1", "C2"]


def test_a_legend_that_is_too_long_says_how_much_is_missing(ax):
    paths = {f"policy {k}": pd.DataFrame({"terminal_wealth": [k, k + 1.0]}) for k in range(60)}
    *named, last = legend_of(plots.plot_wealth(paths, ax))
    ax.figure.draw_without_rendering()
    assert last == f"and {60 - len(named)} more"
    assert ax.get_legend().get_window_extent().y0 >= 0


def test_a_level_has_one_place_in_all_layers_and_none_is_cut_off(ax):
    table = bmsim.portfolio(scale_with_kinds(), "always")
    plots.plot_portfolio(table, ax)
    plots.plot_portfolio(table.assign(premium=10 * table.premium).iloc[:0:-1], ax)
    first, _, second, _ = ax.lines
    assert second.get_xydata() == pytest.approx(first.get_xydata()[1:] * [1, 10])
    assert ax.get_ylim()[1] > second.get_ydata().max()


def test_the_rows_of_a_second_comparison_do_not_take_the_names_of_the_first(ax):
    for policies in (["a", "b"], ["a", "c"]):
        plots.plot_differences(pd.DataFrame({"policy": policies, "solver_ce": [1.0, 3.0]}), ax)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["a", "b", "a", "c"]
    assert ax.collections[1].get_offsets().tolist() == [[0, 2], [2, 3]]

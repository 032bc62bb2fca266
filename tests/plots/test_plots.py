import math

import numpy as np
import pandas as pd
import pytest

import bmsim
from bmsim import plots
from tests.cases import ROOT, scale_with_kinds, small_scale


def test_the_barrier_is_drawn_for_each_class(optimum, ax):
    assert plots.plot_barrier(optimum, ax, against="clock", time=2) is ax
    assert [line.get_label() for line in ax.lines] == ["C1", "C2"]
    assert ax.lines[0].get_xydata()[-1] == pytest.approx([2, 0.522773], abs=1e-5)


@pytest.mark.parametrize(("against", "fixed"), [("time", {}), ("clock", {"time": 4})])
def test_on_a_scale_the_barrier_ends_at_the_deductible(against, fixed):
    ax = plots.plot_barrier(bmsim.solve(small_scale()), against=against, classes=["mid"], **fixed)
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(0.3)


def test_each_kind_has_its_dashes_and_a_flat_barrier_is_drawn_once(ax):
    solution = bmsim.solve(scale_with_kinds())
    plots.plot_barrier(solution, ax, against="clock", classes=["low", "mid"])
    starts = solution.barrier(["low", "mid"], kind=[["scrape"], ["crash"]]).ravel()
    assert [line.get_ydata()[0] for line in ax.lines] == pytest.approx([*starts, 0, 0.05])
    assert [line.is_dashed() for line in ax.lines] == [False, False, True, True, True, True]
    keys = [text.get_text().strip() for text in ax.get_legend().texts]
    assert keys == ["low", "mid", "kind", "scrape", "crash", "injury: 0", "glass: 0.05"]


def test_one_kind_may_be_named(ax):
    solution = bmsim.solve(scale_with_kinds().replace({"claims.kinds.crash.name": "$x$"}))
    plots.plot_barrier(solution, ax, kind="$x$")
    assert ax.get_title().startswith(r"Barrier for \$x\$")
    assert [line.get_ydata()[-1] for line in ax.lines] == pytest.approx([0.25] * 3)
    for wrong in ("crash", []):
        with pytest.raises(bmsim.InputError, match=r"^kind"):
            plots.plot_barrier(solution, ax, kind=wrong)


@pytest.mark.parametrize("count", [3, 20])
def test_losses_are_marked_by_kind_if_the_shapes_suffice(paper, ax, count):
    scenario = paper.replace({"claims.kinds": [{"name": k, "share": 1 / count} for k in range(count)]})
    events = bmsim.simulate(scenario, "constant:0.5", seed=1, events=True)
    marks = {c.get_label(): len(c.get_offsets()) for c in plots.plot_paths(events, ax).collections}
    kept = events[events.event == "keep"]
    expected = (
        {f"{kind}, kept": n for kind, n in kept.kind.value_counts().items()} if count == 3 else {"loss kept": len(kept)}
    )
    assert {label: n for label, n in marks.items() if label.endswith("kept")} == expected


def test_every_loss_is_marked(paper, optimum, ax):
    events = bmsim.simulate(paper, optimum, paths=5, seed=1, events=True)
    marks = {c.get_label(): len(c.get_offsets()) for c in plots.plot_paths(events, ax).collections}
    assert marks["loss kept"] + marks["loss reported"] == events.loss.count()


def test_wealth_is_drawn_as_a_distribution_function(paper, ax):
    paths = bmsim.simulate(paper, "always", paths=1001, seed=1)
    wealth, chance = plots.plot_wealth({"always": paths}, ax).lines[0].get_data()
    assert (wealth[1000], chance[1000]) == (paths.terminal_wealth.median(), 0.5)


def test_a_flagged_difference_is_written_out_and_not_drawn(paper, optimum, ax):
    plots.plot_differences(bmsim.compare(paper, [optimum, "always", "never"], paths=5000, seed=1), ax)
    assert ax.get_xlim()[0] > -0.2
    assert any("solved -8.072" in text.get_text() for text in ax.texts)


@pytest.mark.parametrize("time", [0, 1e-6, 5])
def test_the_barrier_against_the_clock_is_never_blank(optimum, ax, time):
    clocks, barriers = plots.plot_barrier(optimum, ax, against="clock", time=time, classes="C2").lines[0].get_data()
    assert (clocks[0], clocks[-1]) == pytest.approx((0, 2))
    assert barriers == pytest.approx(optimum.barrier("C2", time=time, clock=clocks))


def test_on_a_scale_the_horizon_belongs_to_the_last_year(ax):
    scenario = small_scale()
    plots.plot_barrier(bmsim.solve(scenario), ax, against="clock", time=scenario.horizon)
    assert np.ptp(ax.lines[0].get_xdata()) > 0.1


def test_a_premium_function_is_drawn_as_far_as_it_is_known(paper, ax):
    solution = bmsim.solve(paper.replace({"classes.C1.premium": lambda clock: 1 - 0.3 * clock, "horizon": 3}))
    plots.plot_barrier(solution, ax, against="clock", time=0, classes="C1")
    plots.plot_barrier(solution, ax, clock=1, classes="C1")
    at_the_start, at_clock_1 = ax.lines
    assert (at_the_start.get_xdata().max(), at_the_start.get_marker()) == (0, "o")
    assert at_clock_1.get_xdata()[[0, -1]] == pytest.approx([1, 3])


def test_a_class_that_has_timed_out_is_not_passed_off_as_at_the_clock_given(optimum, ax):
    plots.plot_barrier(optimum, ax, clock=3)
    assert [line.get_label() for line in ax.lines] == ["C1", "C2 (at its time-out, 2)"]


def test_a_figure_with_nothing_to_draw_says_why(paper):
    never = bmsim.solve(paper, "never")
    for plot in (plots.plot_barrier, plots.plot_barrier_map):
        assert "no loss is reported" in plot(never).texts[0].get_text()
    heavy = paper.replace({"claims.size": {"law": "lognormal", "mean": 1, "sd": 2}})
    assert "minus infinity" in plots.plot_value(bmsim.solve(heavy, "never")).texts[0].get_text()


def test_an_option_that_has_no_effect_gets_a_note(optimum):
    with pytest.warns(bmsim.DataWarning, match="time has no effect"):
        plots.plot_barrier(optimum, time=2)
    with pytest.warns(bmsim.DataWarning, match="on a scale"):
        plots.plot_value(bmsim.solve(small_scale()), clock=0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"against": "age"}, "against must be"),
        ({"what": "barrier"}, "what must be"),
        ({"classes": []}, "names no class"),
        ({"classes": "C3"}, "unknown class"),
        ({"span": (2, 1)}, "span must be"),
        ({"span": (0, 6)}, "from 0 to 5"),
        ({"against": "wealth", "wealth": [0, 5]}, "give span"),
        ({"against": "clock", "time": 6}, "from 0 to 5"),
        ({"ax": "time"}, "matplotlib axes"),
    ],
)
def test_a_wrong_section_is_refused(optimum, options, message):
    with pytest.raises(bmsim.InputError, match=message):
        plots.plot_value(optimum, **options)


@pytest.mark.parametrize("against", ["time", "clock", "wealth"])
def test_the_value_with_no_losses_is_the_utility_of_what_is_saved(paper, ax, against):
    """In C1 with a flat premium of 1 and an income of 1.2, wealth grows by 0.2 a year until time 5."""
    solution = bmsim.solve(paper.replace({"claims.rate": 0, "classes.C1.premium": 1}))
    fixed = {name: value for name, value in {"time": 1, "wealth": 3}.items() if name != against}
    plots.plot_value(solution, ax, against=against, classes="C1", span=(0.5, 2), **fixed)
    plots.plot_value(solution, ax, against=against, classes="C1", span=(0.5, 2), what="certainty_equivalent", **fixed)
    x = ax.lines[0].get_xdata()
    state = fixed | {against: x}
    saved = state["wealth"] + 0.2 * (5 - state["time"]) + 0 * x
    assert (x[0], x[-1]) == pytest.approx((0.5, 2))
    assert ax.lines[0].get_ydata() == pytest.approx(-np.exp(-0.5 * saved))
    assert ax.lines[1].get_ydata() == pytest.approx(saved)


def test_the_barrier_is_drawn_against_wealth(optimum, ax):
    def richer_keep_more(wealth):
        return 0.1 * np.clip(wealth, 0, 5)

    plots.plot_barrier(optimum, ax, against="wealth", time=1.6, clock=1.6, classes="C2")
    assert ax.lines[0].get_ydata() == pytest.approx(0.13327, abs=1e-5)  # under exponential utility, at any wealth
    steps = bmsim.PaperSteps(wealth_step=0.25)
    given = bmsim.solve(optimum.scenario, richer_keep_more, method="paper", steps=steps)
    wealths, barriers = plots.plot_barrier(given, against="wealth", classes="C1").lines[0].get_data()
    assert wealths[::20].tolist() == [0, 2.5, 5]
    assert barriers[::20].tolist() == [0, 0.25, 0.5]


def test_each_cell_of_the_map_has_the_barrier_of_its_middle(paper, ax):
    def sloped(time, clock):
        return 0.01 * time + 0.1 * clock

    cells = plots.plot_barrier_map(bmsim.solve(paper, sloped, tolerance=1e-2), ax, class_="C2").collections[0]
    corners = cells.get_coordinates()
    time, clock = np.moveaxis((corners[1:, 1:] + corners[:-1, :-1]) / 2, -1, 0)
    barriers = cells.get_array().reshape(time.shape)
    assert corners[-1, -1].tolist() == [5, 2]
    assert (barriers.mask == (clock > time)).all()
    assert barriers.compressed() == pytest.approx(sloped(time, clock)[clock <= time])


def test_the_map_of_a_scale_has_a_column_a_year(ax):
    scenario = scale_with_kinds()
    solution = bmsim.solve(scenario)
    cells = plots.plot_barrier_map(solution, ax, class_="mid", kind="crash").collections[0]
    years = math.ceil(scenario.horizon)
    first_row = cells.get_array().reshape(-1, years)[0]
    times = np.arange(years) + cells.get_coordinates()[1, 0, 1] / 2
    assert first_row.tolist() == pytest.approx(solution.barrier("mid", time=times, kind="crash"))


def test_the_tail_shows_rare_chances_on_a_logarithmic_scale(ax):
    paths = pd.DataFrame({"terminal_wealth": np.arange(1.0, 10_001)})
    wealth, chance = plots.plot_wealth(paths, ax, view="tail").lines[0].get_data()
    assert ax.get_yscale() == "log"
    assert (chance[0], chance[-1]) == pytest.approx((1e-3, 0.5))
    assert wealth == pytest.approx(10_000 * chance, abs=1.001)


def test_the_density_leaves_out_an_atom_and_gives_its_chance(ax):
    wealths = np.r_[np.linspace(0, 2, 8000), np.full(2000, 1.5)]
    plots.plot_wealth(pd.DataFrame({"terminal_wealth": wealths}), ax, view="density")
    histogram, atom = ax.lines
    assert histogram.get_ydata()[1:-1] == pytest.approx(0.8 / 2, rel=0.01)
    assert (atom.get_xdata()[0], ax.texts[0].get_text().strip()) == (1.5, "20.0%")


@pytest.mark.parametrize("view", ["distribution", "density", "tail"])
@pytest.mark.parametrize("count", [1, 50])
def test_a_wealth_that_is_certain_is_drawn(ax, view, count):
    plots.plot_wealth(pd.DataFrame({"terminal_wealth": [2.0] * count}), ax, view=view)
    low, high = ax.get_xlim()
    assert low < 2 < high


def test_a_design_is_drawn_in_premiums_also_from_a_table_without_them():
    table = bmsim.design(bmsim.load("malaysia", {"portfolio": {}}), "always", loss_ratio=0.4)
    assert table.base_premium[0] == pytest.approx(0.14 * 1450 / 0.4)
    for version in (table, table.drop(columns=["premium", "new_premium"])):
        old, new = plots.plot_design(version).lines
        assert old.get_ydata() == pytest.approx([400, 300, 280, 246.68, 220, 180])
        assert new.get_ydata() == pytest.approx(0.14 * 1450 / 0.4, rel=1e-3)  # all drivers cost the same
    stored = pd.read_csv(ROOT / "tests" / "stored" / "release-0.3.0" / "design" / "design.csv")
    assert plots.plot_design(stored).lines[0].get_ydata()[0] == pytest.approx(400, rel=1e-3)


@pytest.mark.parametrize("name", plots.__all__)
def test_a_figure_of_the_wrong_thing_says_what_it_needs(name, paper):
    with pytest.raises(bmsim.InputError, match="needs"):
        getattr(plots, name)(paper)

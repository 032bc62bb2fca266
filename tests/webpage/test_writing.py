"""`bmsim page` and its tables, without a browser."""

import math

import numpy as np
import pytest

import bmsim
from bmsim.webpage import tables
from bmsim.webpage.periods import calendar_of
from tests.cases import small_scale

FREQUENT_ATOMS = {"rate": 3.0, "size": {"law": "empirical", "values": [0.3, 0.6, 2.0]}}


def test_the_command_writes_one_file(command, tmp_path):
    run = command(
        "page malaysia --currency RM --set scale.base_premium=900 --title", "Claim or not?", "--out", tmp_path
    )
    assert (run.status, [path.name for path in tmp_path.iterdir()]) == (0, ["index.html"])
    assert str(tmp_path / "index.html") in run.out
    text = (tmp_path / "index.html").read_text(encoding="utf-8")
    assert all(part in text for part in ("<h1>Claim or not?</h1>", '"currency":"RM"', '"basePremium":900.0'))


@pytest.mark.parametrize(
    ("words", "cause"), [("paper", "[[classes]]"), ("malaysia --set scale.base_premium=0", "scale.base_premium is 0")]
)
def test_a_scenario_without_a_page_is_refused(command, tmp_path, words, cause):
    run = command(f"page {words} --out", tmp_path / "site")
    assert (run.status, cause in run.err, (tmp_path / "site").exists()) == (2, True, False)


@pytest.mark.parametrize("option", ["out", "title", "currency", "language", "words"])
def test_a_wrong_argument_is_named(tmp_path, option):
    with pytest.raises(bmsim.InputError, match=f"^{option} must be"):
        bmsim.page(small_scale(), **{"out": tmp_path, option: 3})


def test_grids_are_refined_where_the_cost_bends():
    scenario = small_scale(horizon=3, claims=FREQUENT_ATOMS)
    found = tables.tabulate_costs(scenario, 1.0)
    premiums, _, _, times = found.cost.shape
    assert (premiums > 5, times > 3, found.error <= 0.5) == (True, True, True)
    barrier = bmsim.solve(scenario).barrier("low", time=1 + np.linspace(1e-6, 1 - 1e-6, times))
    assert found.cost[premiums // 2, found.row_of[0, 0, 0], 1] + 0.1 == pytest.approx(barrier, rel=1e-4)


def test_tables_that_miss_the_promise_say_so(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_MOST_STEPS", 2)
    with pytest.warns(bmsim.AccuracyWarning, match="may be off by"):
        path = bmsim.page(small_scale(claims=FREQUENT_ATOMS), tmp_path)
    assert float(path.read_text(encoding="utf-8").partition('"ofBarrier":')[2].partition(",")[0]) > 0.01


def test_tables_too_large_for_a_page_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_MOST_ENTRIES", 100)
    with pytest.raises(bmsim.LimitError, match="Shorten the horizon"):
        bmsim.page(small_scale(), tmp_path)


@pytest.mark.parametrize(
    ("horizon", "trend", "last_edges", "repeats"),
    [
        (math.inf, [[3, 2]], [0, 1], True),
        (math.inf, [[0, 2], [2, 1], [50, 1]], [1, 2, 3], True),
        (math.inf, [[0, 2], [2.5, 1]], [2, 2.5, 3, 4], True),
        (math.inf, [[0, 2], [99.5, 1]], [99, 99.5, 100], False),
        (3.5, [[0, 2], [2.5, 1], [3.2, 2]], [2, 2.5, 3], False),
    ],
)
def test_tables_are_cut_at_the_corners_of_a_trend_and_repeat_after_the_last(horizon, trend, last_edges, repeats):
    scenario = small_scale(horizon=horizon, utility={"kind": "linear"}).replace({"claims.trend": trend})
    calendar = calendar_of(scenario)
    assert calendar.edges[-len(last_edges) :].tolist() == last_edges
    assert calendar.repeats == repeats

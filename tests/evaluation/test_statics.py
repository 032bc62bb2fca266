"""Comparative statics: solved values without paths, the column `barrier`, and ranges."""

import math

import pandas as pd
import pytest

import bmsim
from tests.cases import scale_with_kinds

SOLVED = ["policy", "solver_ce", "solver_error", "barriers", "barrier"]


def test_without_paths_only_the_solved_columns_have_values(paper, optimum):
    policies = [optimum, "constant:0.3", "always"]
    solved = bmsim.compare(paper, policies, paths=0)
    simulated = bmsim.compare(paper, policies, paths=1000, seed=1)
    assert solved.columns.tolist() == simulated.columns.tolist()
    pd.testing.assert_frame_equal(solved[SOLVED], simulated[SOLVED])
    assert solved.drop(columns=[*SOLVED, "warning", "paths"]).isna().all(axis=None)
    assert solved.warning.tolist() == ["", "", ""]
    assert solved.barrier.tolist() == pytest.approx([0.2357, 0.3, 0], abs=5e-4)


def test_a_sampling_without_paths_is_noted(paper, optimum):
    with pytest.warns(bmsim.DataWarning, match="no effect"):
        bmsim.compare(paper, optimum, paths=0, sampling="sobol")


def test_the_barrier_is_that_of_the_state_asked_for(paper):
    """0.13327 is worked out by hand in the manual's equations."""
    policies = ["optimal", "per-class:C1=0.3,C2=0.1", "never"]
    table = bmsim.compare(paper, policies, paths=0, at="class=C2,time=1.6,clock=1.6")
    assert table.barrier.tolist() == pytest.approx([0.13327, 0.1, math.inf], abs=1e-5)
    assert bmsim.compare(paper, lambda time: time, paths=0, at={"time": 1.6}).barrier[0] == 1.6
    with pytest.raises(bmsim.InputError, match="unknown class"):
        bmsim.sweep(paper, {"claims.rate": [1, 2]}, at="class=C3")


def test_the_barrier_is_for_the_first_kind_with_a_choice():
    scenario = scale_with_kinds().replace({"claims.kinds.scrape.must_report": True})
    solution = bmsim.solve(scenario)
    for at, kind, deductible in ((None, "crash", 0.25), ("kind=glass", "glass", 0.05)):
        table = bmsim.compare(scenario, [solution, "always"], paths=0, at=at)
        assert table.barrier.tolist() == [solution.barrier(kind=kind), deductible]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0.5:2:7", [0.5, 0.75, 1, 1.25, 1.5, 1.75, 2]),
        ("0.2:-0.1:4", [0.2, 0.1, 0, -0.1]),
        ("0,1:3:3,10", [0, 1, 2, 3, 10]),
    ],
)
def test_a_range_gives_evenly_spaced_values(command, text, values):
    rows = command(
        "sweep paper --policy always --paths 0 --jobs 1 --format json --vary", f"start.wealth={text}"
    ).records
    assert [row["start.wealth"] for row in rows] == values
    assert [row["solver_ce"] for row in rows] == pytest.approx([0.758377 + value for value in values], abs=1e-6)
    assert {row["certainty_equivalent"] for row in rows} == {None}


@pytest.mark.parametrize("text", ["1:2", "1:2:0.5", "1:2:1", "1:1:3", "a:2:3", "1:2:3:4", "1:inf:3", "1:2:1e9", "::"])
def test_a_malformed_range_is_refused_by_its_key(command, text):
    run = command("sweep paper --paths 0 --vary", f"claims.rate={text}")
    assert run.status == 2
    assert "claims.rate" in run.err


def test_a_name_with_colons_is_no_range(command):
    run = command("sweep paper --paths 0 --vary start.class=1:2:3")
    assert "'1:2:3'" in run.err
    assert "range" not in run.err


def test_a_solved_sweep_resumes_and_keeps_its_state_apart(paper, tmp_path):
    call = {"vary": {"claims.rate": "1:2:2"}, "policies": "constant:0.2", "paths": 0, "out": tmp_path}
    first = bmsim.sweep(paper, at="time=1", **call)
    again = bmsim.sweep(paper, at={"time": 1}, **call)
    assert again.attrs["resumed"] == 2
    pd.testing.assert_frame_equal(first, again)
    with pytest.raises(bmsim.InputError, match="differs in its state for the barrier"):
        bmsim.sweep(paper, **call)


def test_processes_give_the_rows_that_one_thread_does(paper, monkeypatch):
    monkeypatch.setattr("bmsim.evaluation.sweep._SOLVES_WORTH_PROCESSES", 2)
    call = {"vary": {"claims.rate": "-1:2:4"}, "policies": ["optimal", lambda clock: 0.1 * clock], "paths": 0}
    alone = bmsim.sweep(paper, n_jobs=1, **call)
    pd.testing.assert_frame_equal(bmsim.sweep(paper, n_jobs=2, **call), alone, check_exact=True)


def test_varying_the_portfolio_is_noted():
    with pytest.warns(bmsim.DataWarning, match="portfolio.responding has no effect"):
        bmsim.sweep(bmsim.load("belgium", {"horizon": 2}), {"portfolio.responding": [0.5]}, "always", paths=0)

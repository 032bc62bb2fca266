"""The options of `compare`, `simulate` and `sweep` reach the library."""

import json

import pytest

import bmsim

ALWAYS = "paper --policy always --seed 1 --jobs 1"


@pytest.mark.parametrize("start", ["compare", "sweep --vary claims.rate=1"])
def test_a_target_error_decides_the_paths(command, start):
    [row] = command(f"{start} {ALWAYS} --target-se 1e-3 --format json").records
    assert 0.5e-3 < row["ce_se"] <= 1e-3
    assert row["paths"] < 1_000_000


def test_path_gives_the_events_behind_a_row(command):
    rows = command(f"simulate {ALWAYS} --paths 20 --format json").records
    events = command(f"simulate {ALWAYS} --path 17 --path 3 --format json").records
    ends = {event["path"]: event["wealth"] for event in events if event["event"] == "end"}
    assert ends == pytest.approx({path: rows[path]["terminal_wealth"] for path in (3, 17)}, abs=1e-12)


@pytest.mark.parametrize("start", ["compare", "sweep --vary claims.rate=1"])
def test_risks_and_the_state_reach_the_table_and_are_shown(command, paper, start):
    line = f"{start} paper --policy per-class:C1=0.3,C2=0.1 --seed 1 --jobs 1 --paths 5000"
    line += " --tail 0.1 --ruin-below -0.05 --at class=C2"
    [row] = command(line, "--format", "json").records
    options = {"paths": 5000, "seed": 1, "tail": 0.1, "ruin_below": -0.05}
    expected = bmsim.compare(paper, "per-class:C1=0.3,C2=0.1", **options).iloc[0]
    assert (row["tail_mean"], row["ruin"], row["barrier"]) == pytest.approx((expected.tail_mean, expected.ruin, 0.1))
    shown = command(line).out
    assert all(heading in shown for heading in ("worst 10%", "below -0.05", "barrier"))


def test_a_run_without_paths_is_saved_and_names_no_seed(command, tmp_path):
    run = command("compare paper --policy optimal --policy always --paths 0 --jobs 1 --out", tmp_path)
    assert run.status == 0
    assert "0.8220" in run.out
    assert "seed" not in run.err
    assert json.loads((tmp_path / "compare-run.json").read_text())["options"]["paths"] == 0

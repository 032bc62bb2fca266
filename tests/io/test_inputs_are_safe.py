"""No command writes over a file that it read, and a killed save loses nothing."""

import os
import shutil
import subprocess
import sys

import pytest

from bmsim import DataWarning
from bmsim.folders import scratch_folder
from bmsim.io.files import write_files
from bmsim.io.inputs import protecting_inputs
from bmsim.io.scenario_file import dumps, load
from tests.cases import ROOT

CLAIMS = "amount\n100\n250\n900\n"
SIMULATE = "simulate --policy never --paths 1 --seed 1 --out"
KILLED_SAVE = """
import os, pathlib, sys
from bmsim.io.files import write_files

def pieces():
    yield "the start" * 10_000
    if sys.argv[2] == "writing":
        os._exit(9)

replace = os.replace
os.replace = lambda source, target: os._exit(9) if target.name == "b" else replace(source, target)
write_files(pathlib.Path(sys.argv[1]), {"a": pieces(), "b": "new b"})
"""


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    """Drawing would take most of these tests' time."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.mark.parametrize("name", ["out/fit.csv", "out/../out/fit.csv", "link.csv"])
def test_fit_does_not_replace_its_claims(command, tmp_path, name):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "fit.csv").write_text(CLAIMS)
    os.link(tmp_path / "out" / "fit.csv", tmp_path / "link.csv")
    run = command("fit --out", tmp_path / "out", tmp_path / name)
    assert run.status == 2
    assert "fit.csv was read by this command" in run.err
    assert "[claims]" in run.out
    assert contents(tmp_path / "out") == {"fit.csv": CLAIMS.encode()}


def test_a_file_that_a_scenario_names_is_safe_for_that_command_only(command, tmp_path):
    (claims := tmp_path / "simulate.csv").write_text(CLAIMS)
    size = f"claims.size={{law='empirical', file='{claims}'}}"
    assert "was read by this command" in command(SIMULATE, tmp_path, "malaysia", "--set", size).err
    assert claims.read_text() == CLAIMS
    assert command(SIMULATE, tmp_path, "malaysia").status == 0


def test_a_saved_run_may_be_repeated_but_not_changed(command, tmp_path):
    assert command(SIMULATE, tmp_path, "paper").status == 0
    saved = tmp_path / "simulate-scenario.toml"
    saved.write_text("# My own remark.\n" + saved.read_text())
    before = contents(tmp_path)
    assert command(SIMULATE, tmp_path, saved).status == 0
    assert "was read by this command" in command(SIMULATE, tmp_path, saved, "--set", "claims.rate=2").err
    assert contents(tmp_path) == before


@pytest.mark.parametrize("stored", sorted((ROOT / "tests" / "stored").glob("*/*/*-scenario.toml")))
def test_a_run_of_an_earlier_release_may_be_repeated(tmp_path, stored):
    shutil.copy(stored, tmp_path)
    with protecting_inputs():
        write_files(tmp_path, {stored.name: dumps(load(tmp_path / stored.name))})
    assert contents(tmp_path) == {stored.name: stored.read_bytes()}


def kill_a_save(folder, when):
    write_files(folder, {"a": "old a", "b": "old b"})
    assert subprocess.run([sys.executable, "-c", KILLED_SAVE, folder, when], cwd=ROOT).returncode == 9
    assert len(list(folder.glob(".writing-*"))) == 1


def test_a_save_that_was_killed_while_writing_leaves_no_trace(tmp_path):
    kill_a_save(tmp_path, "writing")
    write_files(tmp_path, {"c": "c"})
    assert sorted(os.listdir(tmp_path)) == ["a", "b", "c"]


def test_a_save_that_was_killed_while_moving_loses_neither_run(tmp_path):
    kill_a_save(tmp_path, "moving")
    with pytest.warns(DataWarning, match="cut short.*a.old, b"):
        write_files(tmp_path, {"c": "c"})
    (kept,) = tmp_path.glob("interrupted-save-*")
    assert contents(kept) == {"a.old": b"old a", "b": b"new b"}
    assert sorted(os.listdir(tmp_path)) == ["a", "b", "c", kept.name]


def test_the_folder_of_a_save_that_is_running_is_left_alone(tmp_path):
    (scratch_folder(tmp_path) / "a.part").write_text("so far")
    elsewhere = tmp_path / ".writing-0123456789ab-00000000-1"
    elsewhere.mkdir()
    write_files(tmp_path, {"c": "c"})
    assert len(list(tmp_path.glob(".writing-*"))) == 2
    os.utime(elsewhere, (0, 0))
    write_files(tmp_path, {"c": "c"})
    assert [path.name for path in tmp_path.glob(".writing-*/*")] == ["a.part"]
    assert not elsewhere.exists()

"""What users stored with a release still opens. The stored files stand for theirs, and are never written again."""

import pickle
import shutil

import pandas as pd
import pytest

import bmsim
from tests.cases import ROOT

STORED = ROOT / "tests" / "stored"
FIRST, SECOND, THIRD = STORED / "format-1", STORED / "release-0.2.0", STORED / "release-0.3.0"


@pytest.mark.parametrize(
    ("stored", "rates", "policies"),
    [
        (FIRST, [0.5, 1], ["optimal", "never"]),
        (SECOND / "sweep", [0.1, 0.2], ["optimal", "lookahead:3"]),
        (THIRD / "sweep", [0.1, 0.2], ["optimal", "lookahead:3"]),
    ],
    ids=["0.1.0", "0.2.0", "0.3.0"],
)
def test_a_stored_sweep_opens_whole(tmp_path, stored, rates, policies):
    folder = shutil.copytree(stored, tmp_path / "run")
    scenario, saved = bmsim.load(folder / "sweep-scenario.toml"), pd.read_csv(folder / "sweep.csv")
    table = bmsim.sweep(scenario, {"claims.rate": rates}, policies, paths=1000, out=folder)
    assert table.attrs["resumed"] == 2
    numbers = saved.select_dtypes(float).dropna(axis=1, how="all").columns
    pd.testing.assert_frame_equal(table[numbers], saved[numbers])


@pytest.mark.parametrize(
    ("stored", "name", "changes"),
    [
        (FIRST / "belgium", "belgium", {}),
        (SECOND / "unfinished", "france", {"horizon": 5}),
        (THIRD / "unfinished", "france-kinds", {"horizon": 5}),
    ],
)
def test_an_unfinished_sweep_of_a_bundled_scale_resumes_although_there_are_new_keys(tmp_path, stored, name, changes):
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    call = {"vary": {"claims.rate": [0.1, 0.2]}, "policies": "always", "paths": 1000, "out": tmp_path}
    assert bmsim.sweep(bmsim.load(name, changes), **call).attrs["resumed"] == 1
    with pytest.raises(bmsim.InputError, match="differs in its scenario"):
        bmsim.sweep(bmsim.load(name, changes | {"lapse": 0.1}), **call)


def test_a_saved_portfolio_can_be_repeated():
    saved = pd.read_csv(SECOND / "portfolio" / "portfolio.csv")
    table = bmsim.portfolio(bmsim.load(SECOND / "portfolio" / "portfolio-scenario.toml"))
    assert list(table.columns[: saved.columns.size]) == list(saved.columns)
    assert table.share.to_numpy() == pytest.approx(saved.share, abs=2e-5)


def test_pickled_scenarios_and_policies_open():
    stored = pickle.loads((SECOND / "scenarios.pickle").read_bytes())
    for name in ("paper", "power-utility", "malaysia", "taiwan"):
        assert stored["scenarios"][name] == bmsim.load(name)
    assert stored["policies"] == [bmsim.Constant(0.3), bmsim.PerClass({"C1": 0.3, "C2": 0}), bmsim.Lookahead(3)]
    assert bmsim.solve(stored["scenarios"]["empirical"]).converged


def test_pickled_scenarios_with_kinds_and_lapses_open():
    stored = pickle.loads((THIRD / "scenarios.pickle").read_bytes())["scenarios"]
    for name in ("paper", "power-utility", "three-classes", "malaysia", "taiwan"):
        assert stored[name] == bmsim.load(name)
    for name in ("clock-kinds", "lapsing"):
        assert stored[name] == bmsim.load(ROOT / "data" / "reference" / f"{name}.toml")
    assert bmsim.solve(stored["japan-kinds"].replace({"horizon": 5})).converged


def test_a_saved_design_can_be_repeated():
    saved = pd.read_csv(THIRD / "design" / "design.csv")
    table = bmsim.design(bmsim.load(THIRD / "design" / "design-scenario.toml"), form="monotone")
    assert list(table.columns[: saved.columns.size]) == list(saved.columns)
    assert table.new_relativity.to_numpy() == pytest.approx(saved.new_relativity, rel=1e-4)
    assert bmsim.load(THIRD / "design" / "designed.toml").scale

import shutil

import pandas as pd
import pytest

import bmsim
from bmsim.io.scenario_file import dumps
from bmsim.scenarios import bundled
from tests.cases import ROOT, random_scenario

TEXT = bundled()["paper"].read_text()
STORED = ROOT / "tests" / "stored" / "format-1"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_resaved_files_load(tmp_path, encoding, newline):
    path = tmp_path / "scenario.toml"
    path.write_bytes(TEXT.replace("C2", "pénalité").replace("\n", newline).encode(encoding))
    scenario = bmsim.load(path)
    assert (scenario.classes[1].name, scenario.classes[1].claim_free.after) == ("pénalité", 2)


@pytest.mark.parametrize("scenario", [*map(bmsim.load, bundled()), *map(random_scenario, range(5))])
def test_a_written_scenario_reads_back_the_same(tmp_path, scenario):
    (tmp_path / "copy.toml").write_text(dumps(scenario))
    assert bmsim.load(tmp_path / "copy.toml") == scenario


def test_a_claims_file_lies_beside_the_scenario_and_unused_rows_are_reported(tmp_path):
    (tmp_path / "claims.csv").write_text("id;Paid \n1;1.234,50\n2;\n3;20,25\n")
    size = '{ law = "empirical", file = "claims.csv", column = "paid" }'
    (tmp_path / "s.toml").write_text(TEXT.replace('{ law = "exponential", mean = 1.0 }', size))
    with pytest.warns(bmsim.DataWarning, match="claims.csv"):
        assert bmsim.load(tmp_path / "s.toml", {"utility.kind": "linear"}).claims.size.values.tolist() == [
            20.25,
            1234.5,
        ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("horizon = 5,0", "not valid TOML.*line 1"),
        (TEXT.replace("format = 1", "format = 2"), "reads format 1, not 2"),
        ("", "horizon: is missing|empty"),
    ],
)
def test_bad_files_are_refused(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(bmsim.InputError, match=message):
        bmsim.load(tmp_path / "s.toml")


def test_a_sweep_stored_in_format_1_opens_whole(tmp_path):
    """The stored files stand for users' own, and must never be written again."""
    folder = shutil.copytree(STORED, tmp_path / "run")
    scenario, stored = bmsim.load(folder / "sweep-scenario.toml"), pd.read_csv(folder / "sweep.csv")
    table = bmsim.sweep(scenario, {"claims.rate": [0.5, 1]}, ["optimal", "never"], paths=1000, out=folder)
    assert table.attrs["resumed"] == 2
    numbers = stored.select_dtypes(float).dropna(axis=1, how="all").columns
    pd.testing.assert_frame_equal(table[numbers], stored[numbers])

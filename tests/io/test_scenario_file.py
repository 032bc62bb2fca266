import re

import pytest

import bmsim
from bmsim.io.scenario_file import dumps
from bmsim.scenarios import bundled
from tests.cases import ROOT, random_scenario

TEXT = bundled()["paper"].read_text()
FORMS = ROOT / "tests" / "forms"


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


@pytest.mark.parametrize(("name", "risk"), [("paper", "classes.C2.risk"), ("malaysia", "scale.classes.0.risk")])
def test_rates_that_change_are_written_only_where_they_are_given(tmp_path, name, risk):
    scenario = bmsim.load(name, {"claims.trend": [[0, 1.5], [2.5, 0]], risk: 1.25})
    (tmp_path / "copy.toml").write_text(dumps(scenario))
    assert bmsim.load(tmp_path / "copy.toml") == scenario != bmsim.load(name)
    assert not re.search(r"\b(trend|risk) =", dumps(bmsim.load(name)))


def test_a_claims_file_lies_beside_the_scenario_and_unused_rows_are_reported(tmp_path):
    (tmp_path / "claims.csv").write_text("id;Paid \n1;1.234,50\n2;\n3;20,25\n")
    size = '{ law = "Empirical", file = "claims.csv", column = "paid" }'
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
        ("horizon =\xa05", r"line 1.*no-break space \(U\+00A0\)"),
        ("horizon = 1\u202f000", "narrow no-break space"),
        ("start.class = “C1”", "left double quotation mark.*straight quote"),
        (TEXT.replace('class = "C', 'class = "\xa0C\xa0'), "is a no-break space"),
        ("", "horizon: is missing|empty"),
        ("horizon = " + "[" * 2000 + "]" * 2000, "more than 32 deep"),
        ("horizon = " + "{a=" * 2000 + "1" + "}" * 2000, "more than 32 deep"),
        ("horizon" + ".a" * 2000 + " = 1", "more than 32 deep"),
        ("horizon = " + "9" * 5000, "more than 300 digits"),
        ("horizon = 0x" + "f" * 5000, "more than 300 digits"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_files_are_refused(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(bmsim.InputError, match=message):
        bmsim.load(tmp_path / "s.toml")


@pytest.mark.parametrize("name", ["x" * 300, "x" * 300 + ".toml", "a\0b"], ids=["long", "long file", "null"])
def test_a_name_that_no_file_can_have_is_refused(name):
    with pytest.raises(bmsim.InputError, match=r"no file or bundled scenario|cannot be read"):
        bmsim.load(name)


@pytest.mark.parametrize("changes", [{"horizon": 10**5000}, {"a." * 2000 + "b": 1}], ids=["long", "deep"])
def test_changes_have_the_limits_of_a_file(changes):
    with pytest.raises(bmsim.InputError, match=r"300 digits|32 deep"):
        bmsim.load("paper", changes)


def empirical(file, **keys):
    return bmsim.load("malaysia", {"claims.size": {"law": "empirical", "file": str(FORMS / file), **keys}})


def test_an_empirical_law_takes_weights_and_is_saved_with_them(tmp_path):
    scenario = empirical("sizes-with-counts.csv", weight="number of claims")
    assert (scenario.claims.size.expectation, scenario.claims.size.survival(100)) == pytest.approx((250, 0.4))
    (tmp_path / "copy.toml").write_text(dumps(scenario))
    assert bmsim.load(tmp_path / "copy.toml") == scenario


def test_an_empirical_law_keeps_the_single_claims_or_names_the_count():
    with pytest.warns(bmsim.DataWarning, match="Left out"):
        assert empirical("policy-totals.csv", count="claims").claims.size.values.tolist() == [100, 200]
    with pytest.warns(bmsim.DataWarning) as caught:
        empirical("policy-totals.csv")
    assert "'claims' looks like a count" in str(caught[0].message)


def test_bands_give_no_empirical_law():
    with pytest.raises(bmsim.InputError, match="`bmsim fit` fits a law to them"):
        empirical("bands.csv", weight="number of claims")

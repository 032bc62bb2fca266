"""Ordinary files that are easy to misread, each with its right result."""

import shlex

import pytest

import bmsim
from bmsim import InputError
from tests.cases import ROOT
from tests.evaluation.test_fit import notes
from tests.evaluation.test_fit_forms import law, same_fit

AWKWARD = ROOT / "tests" / "awkward"
COVERS = {"policies": AWKWARD / "covers-policies.csv", "count": "TPL"}


def fit(file, **options):
    return bmsim.fit(AWKWARD / file, **options)


def test_merged_cells_fill_their_range():
    advice = bmsim.advise(bmsim.load(AWKWARD / "merged.toml"), loss=300, at="class=5,reported=1").iloc[0]
    assert (advice["decision"], advice["barrier"]) == ("pay", pytest.approx(1109.91, abs=0.005))


@pytest.mark.parametrize("names", [["0%", "20%", "30%", "50%"], ["0", "0.2", "0.3", "0.5"]])
def test_classes_are_named_as_shown_unless_the_scenario_calls_them_by_their_numbers(names):
    classes = bmsim.load(AWKWARD / "percent-classes.toml", {"start.class": names[-1]}).scale.classes
    assert [(each.name, each.relativity) for each in classes] == list(zip(names, [1, 0.8, 0.7, 0.5], strict=True))
    assert classes[-1].next == (names[3], names[1], names[0])


@pytest.mark.parametrize("heading", ["más de 3", "più di 3", "3回超", "fler än 3"])
def test_a_last_heading_in_any_language(tmp_path, heading):
    text = (AWKWARD / "more-than.csv").read_text(encoding="utf-8")
    for name, last in (("plain.csv", "4+"), ("other.csv", heading)):
        (tmp_path / name).write_text(text.replace("más de 3", last), encoding="utf-8")
    plain, other = (bmsim.load(AWKWARD / "more-than.toml", {"scale.file": f}) for f in sorted(tmp_path.iterdir()))
    assert plain == other == bmsim.load(AWKWARD / "more-than.toml")
    assert plain.scale.classes[-1].next == tuple("DCBBA")


@pytest.mark.parametrize(
    ("line", "doubt", "advice", "n", "mean", "rate"),
    [
        ("filtered.xlsx", "6 hidden rows", "--where Cover=Liability", 6, 2000, None),
        ("payments.csv --exposure 100", "'claim_no' repeats", "--id claim_no", 8, 1500, 0.08),
        ("payments.csv --exposure 100 --amount payment_size", "'claim_no' repeats", "--id claim_no", 8, 1500, 0.08),
        ("hidden-no-r.xlsx", "10 hidden rows", "--where year=2024", 10, 163, None),
        ("censored.csv", "reaches 'Limit'", "--limit Limit", 10, 2571.43, None),
        (
            "covers-claims.csv --policies covers-policies.csv --count TPL",
            "2 covers",
            "--where guarantee=TPL",
            6,
            2000,
            0.2,
        ),
    ],
)
def test_a_doubt_in_the_block_leads_to_the_right_answer(command, monkeypatch, line, doubt, advice, n, mean, rate):
    monkeypatch.chdir(AWKWARD)
    block = command(f"fit {line}").out.partition("[claims]")[2].replace("\n# ", " ")
    assert doubt in block
    assert advice in block
    run = command(f"fit {line} --format json", *shlex.split(advice))
    (row,) = (row for row in run.records if row["law"] == "exponential")
    assert (row["n"], row["mean"], row["rate"]) == (n, pytest.approx(mean, abs=0.005), rate)
    assert "# Warning" not in run.err


def test_the_years_of_a_policy_are_one_driver():
    (doubt,) = fit("panel.csv", count="numclaims").attrs["doubts"]
    assert "--id policyID" in doubt
    table = fit("panel.csv", count="numclaims", id="policyID")
    assert (table["rate"][0], table["mixing_shape"][0]) == pytest.approx((0.35, 1.130), abs=5e-4)
    assert not table.attrs["doubts"]


def test_files_that_count_other_claims_are_in_doubt():
    assert "count 6 claims, but 12 have" in fit("covers-claims.csv", **COVERS).attrs["doubts"][-1]


def test_a_bare_list_of_policies_is_a_year_each():
    table = fit("covers-claims.csv", policies=AWKWARD / "bare-policies.csv")
    assert (table["rate"] == 0.4).all()
    assert "a year a policy" in notes(table)


def test_amounts_and_exposures_give_a_rate():
    table = fit("amount-exposure.csv", exposure="Exposure")
    assert (table["rate"] == 0.5).all()
    assert "total may hide several" in notes(table)


def test_shares_are_not_taken_for_exposures():
    table = fit("shares.csv", count="claims", weight="N")
    assert (table["rate"][0], table["mixing_shape"][0]) == pytest.approx((0.1135, 0.72437), abs=5e-6)
    assert "Proportion" not in notes(table) + notes(fit("shares.csv", count="claims"))


def test_counts_and_round_bands_have_no_three_decimals():
    assert "5,735 claims in 57,705 policy-years" in notes(
        fit("counts-thousands.csv", count="claims", weight="policies")
    )
    guessed, told = (fit("bands-thousands.tsv", amount="size", weight="claims", decimal=mark) for mark in (None, "."))
    assert same_fit(guessed, told)
    assert ["decimal mark is taken" in notes(table) for table in (guessed, told)] == [True, False]


def test_two_covers_under_one_heading():
    with pytest.raises(InputError, match="'Haftpflicht' and 'Vollkasko'"):
        bmsim.load(AWKWARD / "two-covers.toml")
    scenario = bmsim.load(AWKWARD / "two-covers.toml", {"scale.cover": "Haftpflicht"})
    advice = bmsim.advise(scenario, loss=300, at="class=SF5,reported=1").iloc[0]
    assert (advice["decision"], advice["barrier"]) == ("pay", pytest.approx(1226.54, abs=0.005))


def test_a_ladder_with_the_claim_free_years_first():
    with pytest.warns(bmsim.DataWarning, match="Left out the column 'schadevrije jaren'"):
        top = bmsim.load(AWKWARD / "ladder.toml").scale.classes[-1]
    assert (top.name, top.relativity, top.next) == ("7", 0.4, ("7", "4", "1"))


@pytest.mark.parametrize(
    ("file", "message"),
    [("error-deductible.toml", "row 4: .*'#N/A'"), ("formula-poi.toml", "row 2: .*no saved value.*recalculate all")],
)
def test_a_deductible_that_no_formula_gave(file, message):
    with pytest.raises(InputError, match=message):
        bmsim.load(AWKWARD / file)


def test_optional_digits_of_a_per_cent_are_shown():
    classes = bmsim.load(AWKWARD / "pct-hash.toml", {"start.class": "32.5%"}).scale.classes
    assert [each.name for each in classes] == ["0%", "32.5%", "62.5%"]


@pytest.mark.parametrize(
    ("file", "options", "rate", "note"),
    [
        ("true-zero.xlsx", {"exposure": "years"}, 1, "30 claims"),
        ("stray-count.csv", {}, 0.25, "stands under the table, and lacks what all others have (line 22"),
        ("days.csv", {"exposure": "days_covered"}, 0.511, "holds days"),
        ("idle-years.csv", {"exposure": "exposure"}, 9 / 21, "Left out 7 rows where there is neither an exposure"),
    ],
)
def test_rates(file, options, rate, note):
    table = fit(file, count="claims", **options)
    assert table["rate"][0] == pytest.approx(rate, abs=5e-4)
    assert note in notes(table)
    assert not table.attrs["doubts"]


@pytest.mark.parametrize(
    ("file", "amount", "n", "mean", "note"),
    [
        ("cp1252.rds", "Schadenhöhe", 20, 451.5, "20 of 20 rows"),
        ("stray-total.csv", None, 12, 2428.37, "Left out 2 rows where the row stands under the table"),
        ("row-names.csv", "montant", 12, 2428.37, "12 of 12 rows"),
    ],
)
def test_sizes(file, amount, n, mean, note):
    table = fit(file, amount=amount)
    assert law(table, "exponential")[["n", "mean"]].tolist() == pytest.approx([n, mean], abs=0.005)
    assert note in notes(table)


def test_covers_under_any_heading_are_not_added_up():
    (doubt,) = fit("claims-type.csv", amount="Cost_claims_by_type").attrs["doubts"]
    assert "--kind Claims_type" in doubt
    assert not fit("claims-type.csv", amount="Cost_claims_by_type", kind="Claims_type").attrs["doubts"]


def test_days_of_cover_under_any_heading():
    (doubt,) = fit("days.csv", count="claims").attrs["doubts"]
    assert "--exposure days_covered" in doubt


def test_each_claim_has_its_own_deductible(command):
    best = command("fit --amount loss --reported-above deductible --format json", AWKWARD / "own-deductibles.csv")
    assert best.records[0]["parameters"] == pytest.approx({"meanlog": 6.99218, "sdlog": 1.03395}, abs=5e-6)


def test_r_data_keep_their_meaning():
    row = law(fit("declared-missing.rds"), "exponential")
    assert (row["n"], row["mean"]) == pytest.approx((197, 657.68), abs=0.005)
    assert (fit("workspace.rda", sheet="d")["n"] == 200).all()
    assert (fit("grouped.rds", amount="cj", weight="nj")["n"] == 76).all()


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        (
            "formulas.xlsx",
            {},
            "row 24: 'amount' holds a formula with no saved value, 19 in all.*recalculate it and save",
        ),
        ("wide-freq.csv", {}, "the table runs across"),
        ("wide-freq.csv", {"count": "Number of claims", "weight": "Number of policies"}, "the table runs across"),
        ("twice-named.rds", {}, r"column 1\).*column 2\). Rename"),
        ("twice-named.rds", {"amount": "amount"}, r"column 1\).*column 2\). Rename"),
        ("bare-policies.csv", {}, "factor19 and 5 more"),
    ],
)
def test_refusals(file, options, message):
    with pytest.raises(InputError, match=message):
        fit(file, **options)

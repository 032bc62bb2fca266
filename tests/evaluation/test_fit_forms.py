"""Tables with counts, bands, limits, and counts on their own."""

import numpy as np
import pandas as pd
import pytest

from bmsim import InputError, fit
from bmsim.fitting import ranking
from tests.cases import ROOT
from tests.evaluation.test_fit import draw, notes

FORMS = ROOT / "tests" / "forms"
BANDED = pytest.approx({"meanlog": 5.74887, "sdlog": 0.89164}, abs=1e-5)
BELGIAN = {"count": "claims", "weight": "policies"}


@pytest.fixture
def fit_text(tmp_path):
    def fit_text(text, **options):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return fit(tmp_path / "table.csv", **options)

    return fit_text


@pytest.fixture
def one_law(monkeypatch):
    """Where a test is about the reading, the lognormal law shows as much as all five, in a fraction of the time."""
    monkeypatch.setattr(ranking, "LAWS", [each for each in ranking.LAWS if each.name == "lognormal"])


def law(table, name):
    return table.set_index("law").loc[name]


def bands(*labels, counts=(40, 30, 20, 10)):
    return "amount;n\n" + "".join(f'"{label}";{count}\n' for label, count in zip(labels, counts, strict=True))


def same_fit(left, right):
    for column in ("n", "rate", "rate_se", "log_likelihood", "ks", "mixing_shape"):
        assert left[column].tolist() == pytest.approx(right[column].tolist(), rel=1e-6, nan_ok=True)
    return left["law"].tolist() == right["law"].tolist()


@pytest.mark.parametrize(
    ("file", "options", "n", "mean", "rate"),
    [
        ("sizes-with-counts.csv", {"weight": "number of claims"}, 100, 250, np.nan),
        ("claims.arff", {}, 6, 5200 / 6, np.nan),
        ("claims.parquet", {}, 5, 958, np.nan),
        ("claims.rda", {}, 5, 958, np.nan),
        ("their-claims.csv", {"policies": FORMS / "policies.csv"}, 3, 2200 / 3, 0.75),
        ("their-claims.csv", {"policies": FORMS / "policies.csv", "exposure": "exposure"}, 3, 2200 / 3, 0.75),
        ("their-claims.csv", {"policies": FORMS / "policies.csv", "count": "ClaimNb"}, 3, 2200 / 3, 3 / 5),
        ("their-claims.csv", {"policies": FORMS / "policies.csv", "exposure": "6"}, 3, 2200 / 3, 3 / 6),
        ("two-tables.rda", {"policies": FORMS / "two-tables.rda"}, 3, 2200 / 3, 0.75),
        (
            "one-year-each.csv",
            {"amount": "Cost_claims_year", "count": "N_claims_year", "exposure": "6"},
            3,
            590.25,
            5 / 6,
        ),
    ],
)
def test_the_forms_give_their_claims(file, options, n, mean, rate):
    row = law(fit(FORMS / file, **options), "exponential")
    assert (row["n"], row["mean"], row["rate"]) == pytest.approx((n, mean, rate), nan_ok=True)


def test_a_weight_is_a_repeated_row():
    generator = np.random.default_rng(1)
    frame = pd.DataFrame({"years": generator.choice([0.5, 1], 300), "k": generator.negative_binomial(1, 0.5, 300)})
    frame["amount"], frame["times"] = frame["k"] * draw("gamma", 300), generator.integers(0, 9, 300)
    repeated = frame.loc[frame.index.repeat(frame["times"])].drop(columns="times")
    options = {"count": "k", "exposure": "years", "reported_above": 200, "limit": 2000}
    assert same_fit(fit(frame, weight="times", **options), fit(repeated, **options))


@pytest.mark.parametrize(
    "name", ["number of claims", "ClaimNb", "Claim_Count", "freq", "# claims", "Anzahl", "määrä", "Count of ClaimID"]
)
def test_an_unused_count_is_named_with_the_options_that_would_use_it(fit_text, name):
    (doubt,) = fit_text(f"amount,{name}\n100,60\n200,25\n500,10\n").attrs["doubts"]
    assert all(part in doubt for part in (repr(name), "--weight", "--count"))


def test_an_unused_count_is_found_however_long_the_file(fit_text):
    rows = "".join(f"{100 + k},1\n" for k in range(900))
    assert "'nclaims' looks like a count" in notes(fit_text(f"amount,nclaims\n{rows}50,3\n"))
    assert not fit_text(f"amount,nclaims\n{rows}").attrs["doubts"]


@pytest.mark.parametrize("name", ["claim number", "Policy no", "id", "year", "age", "number of doors"])
def test_other_whole_numbers_draw_no_warning(fit_text, name):
    assert not fit_text(f"amount,{name}\n300,61\n200,25\n500,40\n").attrs["doubts"]


def test_averages_give_no_law_unless_the_user_insists():
    with pytest.raises(InputError, match=r"'Severity' looks like the average .* 'Claim_Count'.*no law of sizes"):
        fit(FORMS / "averages.csv")
    for options in ({"amount": "Severity"}, {"weight": "Claim_Count"}):
        (doubt,) = fit(FORMS / "averages.csv", **options).attrs["doubts"]
        assert "'Claim_Count'" in doubt
        assert "no law of sizes" in doubt


@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("bands.csv", {"weight": "number of claims"}),
        ("bands-two-columns.csv", {"lower": "lower", "upper": "upper", "weight": "claims"}),
        ("cut.rds", {"weight": "Freq"}),
    ],
)
@pytest.mark.usefixtures("one_law")
def test_bands(file, options):
    assert law(fit(FORMS / file, **options), "lognormal")["parameters"] == BANDED


@pytest.mark.parametrize(
    "labels",
    [
        ("0 \u2013 250", "250 \u2013 500", "500 \u2013 1 000", "1 000 \u2013 5 000"),
        ("under 250", "250 to 500", "500 to 1,000", "1,000 to 5,000"),
        ("bis 250 €", "250 € bis 500 €", "500 € bis 1.000 €", "1.000 € bis 5.000 €"),
        ("<=$250", "$251-$500", "$501-$1,000", "$1,001-$5,000"),
        ("0-249,99", "250-499,99", "500-999,99", "1000-5000"),
        ("[0,250)", "[250, 500)", "]500;1000]", "(1e+03,5e+03]"),
        ("-250", ">250-500", "between 500 and 1000", "de 1000 à 5000 €"),
        ("0..250", "250-<500", "'500-1000", "1000~5000"),
    ],
)
@pytest.mark.usefixtures("one_law")
def test_bands_as_people_write_them(fit_text, labels):
    assert law(fit_text(bands(*labels), weight="n"), "lognormal")["parameters"] == BANDED


@pytest.mark.usefixtures("one_law")
@pytest.mark.parametrize(
    "top", ["1000+", "> 1000", "1000 or more", "over 1000", "1000-", "(1000,Inf]", "1001+", "1000 upwards"]
)
def test_an_open_band(fit_text, top):
    expected = fit_text("a,b,n\n,250,40\n250,500,30\n500,1000,20\n1000,,10\n", lower="a", upper="b", weight="n")
    assert same_fit(fit_text(bands("0-250", "250-500", "500-1000", top), weight="n"), expected)


def test_a_limit_opens_the_top_band(fit_text):
    expected = fit_text(bands("0-250", "250-500", "500-1000", "1000+"), weight="n")
    assert same_fit(fit(FORMS / "bands.csv", weight="number of claims", limit=5000), expected)


def test_a_plus_after_every_amount_is_a_sign(fit_text):
    assert law(fit_text("id,amount\na,100+\nb,300+\nc,50-\n"), "exponential")["mean"] == 200


@pytest.mark.parametrize("last", ["Total;100", ";100", "All claims;100"])
@pytest.mark.usefixtures("one_law")
def test_the_total_of_a_table_is_no_band(fit_text, last):
    table = fit_text(f"{bands('0-250', '250-500', '500-1000', '1000-5000')}5000+;-\n{last}\n", weight="n")
    assert law(table, "lognormal")["parameters"] == BANDED
    assert "total or summary" in notes(table)


def test_a_row_that_happens_to_be_the_sum_of_the_others_stays(fit_text):
    table = fit_text(bands(100, 200, 300, 400, 500, 1500, counts=(50, 25, 10, 8, 4, 3)), weight="n")
    assert (table["n"] == 100).all()


def test_capped_amounts_give_the_closed_form():
    amounts = np.minimum(draw("exponential", 400), 1500)
    table = fit(amounts, limit=1500)
    mean = amounts.sum() / (amounts < 1500).sum()
    assert law(table, "exponential")["mean"] == pytest.approx(mean)
    assert law(table, "exponential")["parameters_se"]["mean"] == pytest.approx(mean / (amounts < 1500).sum() ** 0.5)
    assert max(table.attrs["quantiles"]["observed"]) == 1500
    assert "heap" not in notes(table)
    assert "give it as --limit" in notes(fit(amounts))
    assert "no amount reaches --limit" in notes(fit(amounts, limit=2000))
    assert same_fit(fit(draw("exponential", 400), limit=1500), table)


def test_a_frequency_table_gives_one_row_with_no_law():
    table = fit(FORMS / "frequency-table.csv", **BELGIAN)
    (row,) = table.to_dict("records")
    assert (row["law"], row["rate"], row["mixing_shape"]) == pytest.approx((None, 0.101081, 1.63127), abs=5e-6)
    assert "a year a policy" in notes(table)
    assert table.columns.tolist() == fit([1, 2, 4]).columns.tolist()


def test_more_than_three_is_four_or_more(fit_text):
    text = (FORMS / "frequency-table.csv").read_text()
    exact, *open_ended = (fit_text(text.replace("4,9", f"{last},9"), **BELGIAN) for last in ("4", "4+", ">3"))
    assert same_fit(*open_ended)
    assert 0 < open_ended[0]["rate"][0] - exact["rate"][0] < 9 / 106_974  # Few of the nine had a fifth claim.


def test_policies_without_amounts():
    assert fit(FORMS / "policies.csv", count="ClaimNb", exposure="Exposure")["rate"].tolist() == [0.75]
    table = fit(FORMS / "policies.csv", count="ClaimNb")
    assert table["rate"].tolist() == [0.6]
    assert "'Exposure' looks like an exposure" in table.attrs["doubts"][0]


@pytest.mark.parametrize("name", ["earned_car_years", "durée"])
def test_an_unused_exposure_is_known_by_its_parts_of_a_year(fit_text, name):
    policies = pd.DataFrame({"id": range(900), "age": 40, "power": 0.5 + np.arange(900) % 3, "claims": [0, 0, 1] * 300})
    assert not fit(policies, count="claims").attrs["doubts"]
    policies[name] = [0.25, 1, 0.5] * 300
    for table in (fit(policies, count="claims"), fit_text(policies.to_csv(sep=";", decimal=","), count="claims")):
        assert f"{name!r} looks like an exposure" in table.attrs["doubts"][0]


def test_policies_with_exposures_alone_give_the_rate_of_the_claims_listed():
    policies = pd.DataFrame({"IDpol": [1, 2, 3], "Exposure": [0.5, 1, 0.5]})
    for options in ({}, {"exposure": "Exposure"}):
        assert (fit([100, 200, 50], policies=policies, **options)["rate"] == 1.5).all()


def test_policies_joined_to_their_claims_are_not_taken_for_more_policies():
    generator = np.random.default_rng(1)
    policies = pd.DataFrame({"k": generator.poisson(0.3, 2000), "years": generator.uniform(0.1, 1, 2000).round(2)})
    policies["amount"] = policies["k"] * draw("gamma", 2000)
    joined, options = policies.loc[policies.index.repeat(policies["k"].clip(lower=1))], {"exposure": "years"}
    assert "a row for each" in fit(joined, count="k", **options).attrs["doubts"][0]
    for each in (policies, policies.sort_values(["k", "years"])):
        assert not fit(each, count="k", **options).attrs["doubts"]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (["0-250"] * 99 + ["250-500"] * 99 + ["500 o piú"] * 3, {"amount": "x"}, "3 rows.*'500 o piú'.*Write bands"),
        (["0"] * 99 + ["1"] * 99 + ["two+"] * 3, {"count": "x"}, r"3 rows.*'two\+'.*Write counts"),
    ],
)
def test_a_rare_category_in_unknown_words_is_not_left_out(rows, options, message):
    with pytest.raises(InputError, match=message):
        fit(pd.DataFrame({"x": rows}), **options)
    assert "Left out 1 row" in notes(fit(pd.DataFrame({"x": rows[:-2]}), **options))


def test_rows_for_all_years_are_totals(fit_text):
    rows = [f"{year};{band};{n}" for year in (2024, 2025) for band, n in (("0-250", 6), ("250-900", 4))]
    text = "\n".join(["year;amount;n", *rows, "All;0-250;12", "All;250-900;8"])
    assert (fit_text(text, weight="n")["n"] == 20).all()


@pytest.mark.parametrize("gap", [" ", "\t"])
def test_the_row_names_of_r_are_no_column(fit_text, gap):
    text = '"id" "amount"\n"1" 7 100.5\n"2" 9 299.5\n'.replace(" ", gap)
    assert law(fit_text(text), "exponential")["mean"] == 200


def test_a_column_may_be_named_like_a_total_of_years():
    frame = pd.DataFrame({"claims": [0, 1, 2], "2024": [1, 0.5, 0.5]})
    assert fit(frame, count="claims", exposure="2024")["rate"].tolist() == [1.5]


def test_a_threshold_thins_the_rate_and_leaves_the_mixing():
    generator = np.random.default_rng(1)
    counts = generator.negative_binomial(2, 0.8, 5000)
    amounts = draw("exponential", counts.sum())
    options = {"policies": pd.DataFrame({"claims": counts})}
    whole, cut = (law(fit(amounts, reported_above=x0, **options), "exponential") for x0 in (0, 300))
    assert cut["rate"] == pytest.approx((amounts > 300).sum() / 5000 * np.exp(300 / cut["mean"]))
    assert cut["mixing_shape"] == whole["mixing_shape"]

    totals = np.bincount(np.repeat(np.arange(5000), counts), amounts, minlength=5000)
    one_file = fit(pd.DataFrame({"k": counts, "amount": totals}), count="k", exposure=5000, reported_above=300)
    assert (one_file["mixing_shape"] == whole["mixing_shape"]).all()


def test_files_that_disagree_on_the_claims_say_so():
    assert "count 3 claims, but 2 have" in notes(fit([100, 200], policies=FORMS / "policies.csv"))
    assert "count 3 claims, but 4 have" in notes(fit([100, 200, 50, 75], policies=FORMS / "policies.csv"))
    assert "the policies count" not in notes(fit([100, 200, 50], policies=FORMS / "policies.csv"))


def test_the_weight_may_be_in_the_file_of_policies():
    table = fit([100, 200], policies=FORMS / "frequency-table.csv", **BELGIAN)
    assert (table["n"][0], table["rate"][0]) == (2, 10_813 / 106_974)


@pytest.mark.parametrize(
    ("text", "options", "doubt"),
    [
        (bands("0-250", "250-500", "400-1000", "1000+"), {"weight": "n"}, "bands overlap (line 3"),
        ("band,n,paid\n0-250,40,5000\n250-500,30,11000\n", {"weight": "n"}, "'band' holds bands"),
        ("n,total paid\n40,5000\n30,11000\n", {"weight": "n"}, "may be the total"),
        ("amount,cum n\n0-100,60\n100-200,85\n", {"weight": "cum n"}, "looks cumulative"),
        ("amount,n\n0-100,50\n100-200,30\n200-900;5\n", {"weight": "n"}, "line 4 is left out"),
        ("Claims\n2019-2020\n100\n200\n350\n", {}, "1 row as a band of amounts (line 2"),
        ("count\n3\n1\n5\n", {}, "looks like a count, but is read as the amounts"),
        ("k\n1\n2\n1\n", {"count": "k"}, "'k' is never 0"),
        ("id,paid\na,-100\nb,-250\nc,-70\nd,20\ne,35\n", {}, "'paid' is mostly negative"),
        ("k,paid\n0,0\n1,0\n2,0\n1,50\n1,70\n", {"count": "k", "exposure": 5}, "3 of 5 claims have no amount"),
        ("paid\n" + "100\n250\n" * 60, {"exposure": "10.500"}, "high for one policy"),
        ("k,n\n0,900\n1,90\n2,0\n", {"count": "n"}, "high for one policy"),
        ("k,policies\n0,900\n1,90\n2,10\n", {"count": "k"}, "'policies' looks like a count"),
        ("k,years\n0,300\n40,350\n", {"count": "k", "exposure": "years"}, "group of policies"),
    ],
)
def test_doubts(fit_text, text, options, doubt):
    assert doubt in " ".join(fit_text(text, **options).attrs["doubts"])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (bands("0-250", "250-500", "500-1000", "1k-5k"), {}, "line 5: '1k-5k'.*Write bands"),
        (bands("0-250", "500-250", "500-1000", "1000+"), {}, "line 3: '500-250'"),
        (bands("<250", "<500", "<1000", "<5000"), {}, "may or may not be cumulative"),
        (bands("<=250", "<=500", "<=1000", "over 1000"), {}, "may or may not be cumulative"),
        (bands("0+", "250+", "500+", "1000+"), {}, "may or may not be cumulative"),
        (bands(1, 2, counts=(1, 1)), {"exposure": "10,500"}, "policy-years plainly"),
        (bands("0-250", "", "500-1000", "1000+"), {}, "no number in 1 row with a weight of 30"),
        (bands(1, 2, 3, counts=(5, "", 4)), {}, "'n' is not a number of 0 or more.*line 3"),
        (bands(1, 2, 3, counts=(5, -1, 4)), {}, "'n' is not a number of 0 or more.*line 3"),
        (bands("0-250", "0-250", counts=(1, 2)), {}, "every usable amount .* in the band from 0 to 250"),
        (bands("0-250", "250-500", "500-1000", "1000+"), {"reported_above": 300}, "300 lies within a band .line 3"),
        (bands("0-250", "250-500", "500-1000", "1000+"), {"limit": 700}, "700 lies within a band .line 4"),
        (bands(1, 2, counts=(1, 1)), {"limit": 5, "reported_above": 5}, "--limit is 5. It must be above"),
        (bands(1, 2, counts=(1, 1)), {"limit": np.nan}, "--limit must be a finite number"),
        (bands(1, 2, counts=(1, 1)), {"limit": 1}, "every usable amount .* reaches --limit 1"),
        (bands("0+", 2, counts=(1, 1)), {}, "amounts that differ"),
        ("k,n\n0,900\n1,90\ntwo or more,1\n", {"count": "k"}, "line 4: 'two or more'"),
        ("k,n\n1+,900\n", {"count": "k"}, "open-ended"),
        ("a,b,n\n5,1,3\n", {"lower": "a", "upper": "b"}, "ends below its start .line 2"),
        ("a,b,n\n1,5,3\n", {"lower": "a"}, "Give both"),
        ("a,b,n\n1,5,3\n", {"lower": "a", "upper": "b", "amount": "a"}, "either --amount"),
        ("a,b,n\n1,5,3\n", {}, "--lower and --upper"),
        ("k,n\n0,5\n1,3\n", {"count": "k", "reported_above": 5}, "need amounts"),
        ("k,n,e\n0,900,810\n1,90,85\n", {"count": "k", "exposure": "e"}, "total of a row's policies.*895"),
        ("amount\n1\n2\n", {"policies": FORMS / "policies.csv"}, "neither .* has a column 'n'"),
        ("amount,n\n1,1\n2,1\n", {"policies": FORMS / "their-claims.csv"}, "name the column of counts with --count"),
    ],
)
def test_refusals(fit_text, text, options, message):
    with pytest.raises(InputError, match=message):
        fit_text(text, weight="n", **options)

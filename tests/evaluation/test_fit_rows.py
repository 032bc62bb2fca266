"""The user says what a row is, with `where`, `id`, `limit` and `kind`; and an unused column shows when that is due."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import bmsim
from bmsim import DataWarning, InputError, fit
from bmsim.io.scenario_file import dumps
from bmsim.plots import plot_fit
from tests.evaluation.test_fit import draw, notes
from tests.evaluation.test_fit_forms import law, same_fit

BY_POLICY = {"count": "k", "exposure": "years"}


@pytest.fixture
def generator():
    return np.random.default_rng(1)


@pytest.fixture
def claims(generator):
    covers = generator.choice(["glass", "theft", "own damage"], 400, p=[0.5, 0.2, 0.3])
    amounts = np.where(covers == "glass", draw("gamma", 400), draw("lognormal", 400)).round(2)
    return pd.DataFrame({"claim": range(400), "cover": covers, "amount": amounts})


@pytest.fixture
def panel(generator):
    """Three years of 300 policies, a year at a time, so that no id repeats among the first rows."""
    years, risk = generator.choice([0.5, 1], 900), np.tile(generator.gamma(1, 0.4, 300), 3)
    frame = pd.DataFrame({"IDpol": np.tile(np.arange(300), 3), "years": years, "k": generator.poisson(years * risk)})
    return frame.assign(amount=(frame["k"] * draw("gamma", 900)).round(2))


def table_of(text):
    names, *rows = (line.split(",") for line in text.split())
    return pd.DataFrame(rows, columns=names)


def doubts(table):
    return "\n".join(table.attrs["doubts"])


def same_counts(left, right):
    columns = ["rate", "rate_se", "mixing_shape"]
    return left[columns].iloc[0].tolist() == pytest.approx(right[columns].iloc[0].tolist(), rel=1e-6)


def test_where_is_the_table_of_those_rows(claims):
    claims["year"] = [2024.0, 2025.0] * 200
    table = fit(claims, where={"COVER": ["Glass ", "theft"], "year": 2024})
    assert same_fit(table, fit(claims.query("cover != 'own damage' and year == 2024")["amount"]))


def test_rows_are_chosen_before_they_are_read():
    frame = table_of("currency,amount EUR,€5 GBP,£6 EUR,€9 GBP,x Total,20")
    assert law(fit(frame, where={"currency": "EUR"}), "exponential")["mean"] == 7


def test_a_value_is_the_same_however_it_is_typed():
    frame = table_of("cover,amount Vol\xe9,5 VOL\xc9.,6 vole\u0301,7 \uff36ol\xe9,10 A+,90 A-,80")
    table = fit(frame, where={"cover": "vol\xe9"})
    assert law(table, "exponential")["mean"] == 7
    assert "The others have 'A+', 'A-'." in notes(table)
    assert not doubts(table)
    assert fit(frame, kind="cover")["kind"].unique().tolist() == ["Vol\xe9", "A+", "A-"]


def test_a_claim_with_no_exposure_is_not_in_the_rate():
    assert fit(table_of("years,CLAIMAMOUNT 1,5 1,0 ,6 2,0"), exposure="years")["rate"][0] == 1 / 4


def test_a_bare_list_may_name_its_policies_in_words(tmp_path):
    (tmp_path / "policies.csv").write_text("Book of 2026\nreference;area\n-;\nP1;n\nP2;s\nP3;n\nP4;n\n")
    assert fit([5, 9], policies=tmp_path / "policies.csv")["rate"][0] == 2 / 4


def test_codes_that_are_equal_only_as_numbers_stay_apart():
    frame = table_of("code,amount 1.1,5 1.10,60 1.1,9 1.10,80")
    assert law(fit(frame, where={"code": "1.10"}), "exponential")["mean"] == 70


def test_where_acts_in_each_file_that_has_the_column():
    claims, policies = table_of("area,amount n,5 n,9 s,70"), table_of("area,claims n,2 n,0 n,0 n,0 s,1")
    row = law(fit(claims, policies=policies, where={"area": "n"}), "exponential")
    assert (row["mean"], row["rate"]) == (7, 0.5)


def test_payments_in_any_order_add_up_to_their_claims(claims, generator):
    parts = [claims.assign(amount=claims["amount"] * share) for share in (0.3, 0.9, -0.2)]
    refunded = pd.DataFrame({"claim": 999, "amount": [0.1, 0.2, -0.3]})
    payments = pd.concat([*parts, refunded]).sample(frac=1, random_state=generator)
    table = fit(payments.drop(columns="cover"), id="claim", exposure=1000)
    assert same_fit(table, fit(claims["amount"], exposure=1000))
    assert not doubts(table)
    assert same_fit(fit(payments, id="claim", kind="cover"), fit(claims, kind="cover"))


def test_an_id_may_take_two_columns():
    frame = table_of("policy,number,amount a,1,5 a,1,6 a,2,7 b,1,9")
    assert law(fit(frame, id=["policy", "number"]), "exponential")[["n", "mean"]].tolist() == [3, 9]


def test_the_years_of_a_policy_add_up_and_each_keeps_its_single_claim(panel):
    panel["cover"] = panel["IDpol"] % 2  # Policies differ in it, but none has a row for each.
    table, summed = fit(panel, id="IDpol", **BY_POLICY), panel.groupby("IDpol").sum()
    assert same_counts(table, fit(summed, **BY_POLICY))
    assert (table["n"] == (panel["k"] == 1).sum()).all()
    assert not doubts(table)
    assert "--id IDpol" in doubts(fit(panel, **BY_POLICY))


def test_a_policys_total_on_each_of_its_years_is_taken_once(panel):
    totals = panel.assign(amount=panel.groupby("IDpol")["amount"].transform("sum"))
    assert same_fit(fit(totals, id="IDpol", **BY_POLICY), fit(panel.groupby("IDpol").sum(), **BY_POLICY))


@pytest.mark.parametrize("exposure", ["years", 500])
def test_a_policy_with_a_row_for_each_claim_is_one_policy(panel, exposure):
    policies = panel.assign(IDpol=range(900))
    joined = policies.loc[policies.index.repeat(policies["k"].clip(lower=1))]
    joined = joined.assign(amount=np.where(joined["k"] > 0, draw("gamma", len(joined)), 0))
    table = fit(joined, id="IDpol", count="k", exposure=exposure)
    assert same_counts(table, fit(policies, count="k", exposure=exposure))
    assert (table["n"] == policies["k"].sum()).all()


def test_an_id_in_both_files_does_not_join_the_claims_of_a_policy(panel):
    claims = panel.loc[panel.index.repeat(panel["k"]), ["IDpol"]].assign(amount=draw("gamma", panel["k"].sum()))
    table = fit(claims, policies=panel, id="IDpol", **BY_POLICY)
    assert (table["n"] == len(claims)).all()
    assert same_counts(table, fit(panel, id="IDpol", **BY_POLICY))
    assert not doubts(table)


@pytest.mark.parametrize("name", ["Policy limit", "obergrens"])
def test_each_claim_is_capped_at_its_own_limit(generator, name):
    limits = generator.choice([500, 2000, np.inf], 600)
    amounts = np.minimum(draw("exponential", 600), limits)
    frame = pd.DataFrame({"amount": amounts, name: np.where(np.isinf(limits), -99 if " " in name else np.nan, limits)})
    table = fit(frame, limit=name)
    assert law(table, "exponential")["mean"] == pytest.approx(amounts.sum() / (amounts < limits).sum())
    assert not doubts(table)
    assert f"reaches {name!r}" in doubts(fit(frame))


@pytest.mark.parametrize("name", ["ClaimID", "claim number", "Claim #", "ClNr", "Schadennummer", "num_sinistre", "id"])
def test_an_id_that_repeats_is_known_by_many_names(name):
    assert f"{name!r} repeats" in doubts(fit(pd.DataFrame({name: np.arange(900) % 700, "paid": draw("gamma", 900)})))


def test_columns_that_repeat_or_are_reached_for_good_reasons_raise_no_doubt(generator):
    incurred = draw("gamma", 900).round(-1) + 10
    frame = pd.DataFrame(
        {
            "policy_id": np.arange(900) // 2,
            "claim_no": [1, 2] * 450,
            "date": pd.date_range("2024", periods=300).repeat(3),
            "paid": np.where(generator.random(900) < 0.7, incurred, incurred / 2),
            "incurred": incurred,
            "limit": 10**6,
            "region": generator.choice(list("nsew"), 900),
            "cover": "glass",
        }
    )
    assert not doubts(fit(frame, amount="paid"))


@pytest.mark.parametrize(
    ("text", "options", "doubt"),
    [
        ("c,paid 1,5 ,6 ,7 2,9", {"id": "c"}, "no id in 2 rows, so each stands alone"),
        ("policy,paid 1,5 1,6 2,9", {"id": "policy"}, "seems to name a policy"),
        ("c,paid " + " ".join(f"{k // 3},{k + 1}" for k in range(15)), {"id": "c"}, "its total so far"),
        ("c,paid 1,5 1,5 1,5 2,9 2,9 3,7 3,6", {"id": "c"}, "may be its total"),
        ("c,k,years a,1,1 ,0,1 a,2,1", {"where": {"c": "a"}, **BY_POLICY}, "'k' is never 0"),
        ("c,paid a,5 ,6 a,7", {"kind": "c"}, "'c' is empty in 1 row"),
        ("years,paid 1,5 0.5,6", {"exposure": "years"}, "every row has an amount"),
        ("paid 5 6 70", {"limit": 10}, "exceeds --limit 10 in 1 row"),
        ("policy,cover,k 1,a,0 1,b,1 2,a,0 2,b,0", {"count": "k"}, "--where cover=a"),
    ],
)
def test_doubts(text, options, doubt):
    assert doubt in doubts(fit(table_of(text), **options))


def test_the_advice_on_covers_keeps_the_sizes_and_the_rate_of_the_same_claims(claims):
    doubt = doubts(fit(claims, policies=pd.DataFrame({"claims": [0, 1] * 400})))
    assert ("--kind cover" in doubt, "--where" in doubt) == (True, False)
    doubt = doubts(
        fit(claims.rename(columns={"cover": "x"})[:99], policies=pd.DataFrame({"theft": [0, 1]}), count="theft")
    )
    assert ("--kind" in doubt, "--where x=theft" in doubt) == (False, True)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("c,paid a,5 b,6", {"where": {"cover": "a"}}, "no column 'cover' .* --where"),
        ("claim,paid a,5 b,6", {"id": "clam"}, "no column 'clam' .* --id.*Did you mean 'claim'"),
        ("c,paid a,5 b,6", {"kind": "x"}, "no column 'x' .* --kind"),
        ("c,paid a,5 b,6", {"limit": "cap"}, "no column 'cap' for the limit"),
        ("c,paid a,5 b,6", {"limit": "5,000"}, "Write it plainly"),
        ("c,paid glass,5 b,6", {"where": {"c": "glas"}}, "keeps no row with 'glas' in 'c'.*Did you mean 'glass'"),
        ("c,d,paid a,x,5 b,y,6", {"where": {"c": "a", "d": "y"}}, "none among those kept"),
        ("c,paid a,5 b,6", {"where": 5}, "or a table of columns"),
        ("c,paid a,5 b,6", {"where": {"c": []}}, "takes text, a number, a date or a list"),
        ("c,c,paid a,a,5 b,b,6", {"id": "c"}, "2 columns named 'c'"),
        (
            "cap,paid 9,5 4,6",
            {"limit": "cap"},
            "exceeds the limit in 'cap' in 1 row .position 1.*limit below its amount",
        ),
        ("cap,paid glass,5 theft,6 ,7", {"limit": "cap"}, "'cap' holds no number"),
        ("cap,paid 1M,5 1M,6 2M,7", {"limit": "cap"}, "'cap' cannot be read as a number"),
        ("c,n,paid a,2,5 b,3,6", {"id": "c", "weight": "n"}, "stands for many has no id"),
        ("i,c,paid 1,a,5 1,b,6", {"id": "i", "kind": "c"}, "several kinds.*add --id c"),
        ("c,paid " + " ".join(f"k{k},{k + 1}" for k in range(21)), {"kind": "c"}, "21 kinds"),
        ("c,k a,0 b,1", {"count": "k", "kind": "c"}, "need amounts"),
        ("c,k,paid a,0,0 a,0,0 a,0,0 a,1,5 b,1,6", {"count": "k", "kind": "c"}, "no kind of claim"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(InputError, match=message):
        fit(table_of(text), **options)


def test_each_kind_is_fitted_as_if_it_were_alone(claims):
    options = {"exposure": 1000, "reported_above": 200}
    table = fit(claims, kind="cover", **options)
    assert table.columns.tolist() == [*fit([1, 2, 4]).columns, "kind", "share"]
    best = table[table["converged"]].drop_duplicates("kind").set_index("kind")
    assert best["share"].tolist() == pytest.approx((best["rate"] / best["rate"].sum()).tolist())
    for kind, rows in table.groupby("kind"):
        assert same_fit(rows, fit(claims, where={"cover": kind}, **options))


def test_the_block_of_kinds_can_be_pasted(command, claims, tmp_path):
    names = {"glass": 'Glas "groß"', "theft": "=1+1", "own damage": "18/2 \U0001f468\u200d\U0001f4bb"}
    rare = pd.DataFrame({"cover": ["007"], "amount": [900]})
    pd.concat([claims.replace(names), rare]).to_csv(tmp_path / "claims.csv", index=False)
    run = command("fit --kind cover --exposure 1000 --xlsx --out", tmp_path, tmp_path / "claims.csv")
    pasted = bmsim.load("brazil", tomllib.loads(run.out[run.out.index("[claims]") :])).claims
    shares = {**claims["cover"].map(names).value_counts() / 401, "007": 1 / 401}
    assert (pasted.rate, {kind.name: kind.share for kind in pasted.by_kind}) == (0.401, pytest.approx(shares, abs=1e-6))
    assert pasted.by_kind[-1].law.expectation == 900
    assert "'=1+1" in (tmp_path / "fit.csv").read_text(encoding="utf-8")
    assert set(pd.read_excel(tmp_path / "fit.xlsx", engine="calamine", dtype=object)["kind"]) == set(shares)
    assert json.loads((tmp_path / "fit-run.json").read_text())["options"]["kind"] == "cover"


def test_the_figure_has_the_best_law_of_each_kind_or_all_of_one(claims):
    table = fit(claims, kind="cover")
    whole, one = (plot_fit(rows, Figure().subplots()) for rows in (table, table[table["kind"] == "glass"]))
    assert [text.get_text().split(":")[0] for text in whole.get_legend().get_texts()] == [
        "glass",
        "own damage",
        "theft",
    ]
    assert "400 claims" in whole.get_title()
    assert one.lines[0].get_xdata().max() == claims.query("cover == 'glass'")["amount"].max()


def test_a_kind_reads_its_own_claims_and_a_saved_scenario_holds_them(tmp_path, monkeypatch):
    (tmp_path / "claims.csv").write_text("no,cover,amount\n1,glass,100\n2,theft,900\n1,glass,200\n3,glass,50\n")
    size = {"law": "empirical", "file": "claims.csv", "id": "no"}
    kinds = [
        {"name": "glass.x", "share": 0.4, "points": 0, "deductible": 5, "size": size | {"where": {"cover": "glass"}}},
        {"name": "theft", "must_report": True},
    ]
    text = dumps(bmsim.load("brazil", {"claims.kinds": [{"name": "all"}]}))
    (path := tmp_path / "s.toml").write_text(text)
    monkeypatch.chdir(tmp_path)
    scenario = bmsim.load(path, {"claims.kinds": kinds})
    assert scenario.claims.by_kind[0].law.values.tolist() == [50, 300]
    path.write_text(dumps(scenario))
    assert bmsim.load(path) == scenario
    with pytest.raises(InputError, match=r"claims\.kinds\.theft\.size: unknown key 'were'. Did you mean 'where'"):
        bmsim.load(path, {"claims.kinds.theft.size": size | {"were": {}}})


def test_an_empirical_law_with_limits_is_that_of_kaplan_and_meier(tmp_path, generator):
    limits = generator.choice([500, 1000, 2000], 200)
    amounts = np.minimum(draw("exponential", 200).round(-1) + 5, limits)
    pd.DataFrame({"amount": amounts, "cap": limits}).to_csv(tmp_path / "claims.csv", index=False)
    size = {"law": "empirical", "file": tmp_path / "claims.csv", "limit": "cap"}
    with pytest.warns(DataWarning) as caught:
        found = bmsim.load("brazil", {"claims.size": size}).claims.size
    assert "the law ends at the limit of 2,000" in str(caught[-1].message)
    expected = stats.ecdf(stats.CensoredData.right_censored(amounts, amounts == limits)).sf
    sizes = np.arange(0, 2000, 7.0)
    assert found.survival(sizes) == pytest.approx(expected.evaluate(sizes))

"""`calibrate`: against the reference books, closed forms, `portfolio`, and books that are simulated in plain code."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bmsim
from studies import simulated_books
from tests.cases import DATA, reference, scale_with_kinds

BOOKS = json.loads((DATA / "reference" / "books.json").read_text())
BELGIAN_LEVELS = DATA / "reference" / "belgian-levels.csv"
BELGIAN_BOOK = {"book": BELGIAN_LEVELS, "class_": "level", "exposure": "years"}
PORTFOLIO = DATA / "reference" / "portfolio.toml"
COLUMNS = {"class_": "level", "count": "claims", "amount": "amount"}

pytestmark = pytest.mark.filterwarnings("ignore:the (model does not fit|book has):bmsim.DataWarning")


def half_responding(**changes):
    return reference("portfolio").replace({"portfolio.responding": 0.5} | changes)


def alike(**changes):
    """Drivers with one claim rate and exponential sizes, for sums by hand."""
    claims = {"rate": 0.2, "size": {"law": "exponential", "mean": 1000}}
    return reference("portfolio").replace({"claims": claims, "portfolio": {"responding": 0.6}}).replace(changes)


def totals(scenario, policy="optimal"):
    """The reports and the claims paid of the steady state."""
    steady = bmsim.portfolio(scenario, policy)
    return steady.mean_reported_frequency[0], (steady.share * steady.claims_paid).sum()


@pytest.mark.parametrize("case", BOOKS["calibrate"], ids=lambda case: f"{case['scenario']} {case.get('set', '')}")
def test_the_reference_books(case):
    scenario = reference(case["scenario"].removesuffix(".toml")).replace(case.get("set", {}))
    table = bmsim.calibrate(scenario, **(BELGIAN_BOOK if "book" in case else {}))
    whole = table.iloc[0]
    assert whole.error < 1e-3
    assert whole.mean_true_rate == pytest.approx(case["true_rate"], rel=whole.error + 1e-5)
    assert whole.mean_true_size == pytest.approx(case["true_mean_size"], rel=whole.error + 1e-5)
    assert table.reported_frequency.tolist() == pytest.approx(case["reported_frequency_by_level"], rel=1e-3)
    assert whole.mean_reported_frequency == pytest.approx(scenario.claims.rate, rel=1e-4)
    assert whole.mean_claims_paid == pytest.approx(scenario.claims.rate * scenario.claims.mean_loss, rel=1e-4)


def test_the_reference_projection_of_a_calibrated_book():
    (case,) = (case for case in BOOKS["project"] if case.get("calibrated"))
    true = bmsim.calibrate(reference("reported"), **BELGIAN_BOOK).attrs["scenario"]
    options = {"to": DATA / "reference" / case["to"], **BELGIAN_BOOK}
    table = bmsim.project(true, **options)
    for name, expected in case["cases"].items():
        for column in ("mean_premium", "reported_frequency", "claims_paid"):
            assert table[table.case == name][column].tolist() == pytest.approx(expected[column], rel=1e-3)
    winners = bmsim.project(true, winners=True, **options)
    for column in ("cost_before", "cost"):
        assert winners[column].tolist() == pytest.approx(case[column], rel=2e-3)


def test_under_one_barrier_for_all_the_losses_below_it_are_scaled_up():
    """60% keep every loss up to 300. So below 300 there are 1 / 0.4 losses for each claim."""
    true = bmsim.calibrate(alike(), "constant:300").attrs["scenario"]
    sizes = np.array([0, 100, 299, 300, 301, 5000])
    claims_above = 0.2 * np.exp(-sizes / 1000)
    kept_above = 1.5 * (claims_above - 0.2 * math.exp(-0.3)).clip(min=0)
    assert true.claims.rate * true.claims.size.survival(sizes) == pytest.approx(claims_above + kept_above, rel=1e-6)


def test_an_empirical_law_gets_new_weights_and_a_loss_on_the_barrier_is_kept():
    scenario = alike(**{"claims.size": {"law": "empirical", "values": [100, 300.1, 900], "weights": [2, 1, 1]}})
    true = bmsim.calibrate(scenario, "constant:300.1").attrs["scenario"].claims
    assert true.size.values.tolist() == [100, 300.1, 900]
    assert true.rate * true.size.weights / true.size.weights.sum() == pytest.approx([0.25, 0.125, 0.05])


def test_an_empirical_law_reports_its_claims_under_barriers_that_move():
    values = np.round(stats.lognorm(1.2, scale=600).ppf(np.linspace(0.01, 0.99, 40)), -1)
    scenario = alike(**{"claims.size": {"law": "empirical", "values": values}})
    table = bmsim.calibrate(scenario)
    assert totals(table.attrs["scenario"]) == pytest.approx((0.2, 0.2 * values.mean()), rel=table.error[0])


def test_the_claims_above_a_deductible_are_matched():
    table = bmsim.calibrate(alike(**{"scale.deductible": 250}))
    above = 0.2 * math.exp(-0.25)
    assert totals(table.attrs["scenario"]) == pytest.approx((above, 1000 * above), rel=1e-4)
    assert table.mean_true_rate[0] > 0.25


@pytest.mark.parametrize(
    ("scenario", "policy"),
    [
        (half_responding(**{"portfolio.responding": 0}), "optimal"),
        (reference("portfolio"), "always"),
        (scale_with_kinds(portfolio={"responding": 0}), "optimal"),  # whose deductibles differ by class
        (half_responding(**{"scale.classes.*.relativity": 1}), "optimal"),
    ],
)
def test_where_no_loss_is_kept_nothing_changes(scenario, policy):
    assert bmsim.calibrate(scenario, policy).attrs["scenario"] == scenario


def test_each_kind_reports_its_own_claims():
    kinds = [
        {"name": "scrape", "share": 0.5, "size": {"law": "gamma", "mean": 400, "sd": 300}},
        {"name": "crash", "share": 0.2, "points": 2},
        {"name": "injury", "share": 0.1, "must_report": True},
        {"name": "glass", "points": 0},
    ]
    scenario = alike(**{"claims.kinds": kinds})
    true = bmsim.calibrate(scenario).attrs["scenario"]
    losses = [true.claims.rate * kind.share for kind in true.claims.by_kind]
    assert losses[2:] == pytest.approx([0.02, 0.04])
    assert [kind.law for kind in true.claims.by_kind[2:]] == [scenario.claims.size] * 2
    assert 2 < losses[0] / 0.1 < 2.5  # nearly all are below a barrier, and 40% of the drivers report those
    assert totals(true) == pytest.approx((0.2, 0.2 * scenario.claims.mean_loss), rel=1e-4)


def test_tariff_groups_keep_their_premiums_and_report_their_mean_rate():
    groups = [{"rate": 0.1, "weight": 2}, {"rate": 0.4, "weight": 1}]
    true = bmsim.calibrate(alike(**{"portfolio.groups": groups}), "lookahead:3").attrs["scenario"]
    assert [group.rate / true.claims.rate for group in true.portfolio.groups] == pytest.approx([0.5, 2])
    assert totals(true, "lookahead:3") == pytest.approx((0.2, 200), rel=1e-4)


def test_a_class_risk_counts_and_the_book_still_reports_the_fitted_rate():
    risky = {"scale.classes.5.risk": 3}
    table = bmsim.calibrate(alike(**risky, **{"portfolio.responding": 0}), spread={0: 1, 5: 1})
    assert table.reported_frequency[[0, 5]].tolist() == pytest.approx([0.1, 0.3])
    assert table.attrs["scenario"].claims.rate == pytest.approx(0.1)
    assert totals(bmsim.calibrate(alike(**risky)).attrs["scenario"]) == pytest.approx((0.2, 200), rel=1e-4)


def test_it_settles_where_plain_rounds_would_swing():
    """Nearly all small claims are second ones, and more losses make more of those."""
    with pytest.warns(bmsim.DataWarning, match="When so few are reported"):
        table = bmsim.calibrate(alike(**{"portfolio.responding": 0.999, "scale.base_premium": 60}))
    assert totals(table.attrs["scenario"]) == pytest.approx((0.2, 200), rel=1e-3)


def test_everyone_may_respond_if_no_claim_lies_below_the_barriers():
    scenario = alike(**{"portfolio.responding": 1, "claims.size": stats.uniform(200, 800)})
    true = bmsim.calibrate(scenario, "per-class:0=100,1=500,2=500,3=500,4=500,5=500").attrs["scenario"]
    assert true.claims.rate > 0.21
    assert totals(true, "per-class:0=100,1=500,2=500,3=500,4=500,5=500") == pytest.approx((0.2, 120), rel=1e-4)


def test_claims_below_every_barrier_are_counted_in_the_error():
    book = pd.DataFrame({"level": [0, 1], "years": [4000, 1000], "claims": [700, 300]})
    everyone = alike(**{"portfolio.responding": 1})
    with pytest.raises(bmsim.InputError, match=r"25.9% .*about 259 of the book's 1,000.*portfolio\.responding"):
        bmsim.calibrate(everyone, "constant:300", book=book, class_="level", exposure="years", count="claims")


def test_actual_claims_by_hand():
    book = pd.DataFrame(
        {
            "level": [0, 0, 0, 0, 2, 2],
            "years": [1, 1, 0.5, 0.5, 1, 1],
            "claims": [0, 0, 0, 3, 1, 1],
            "amount": [0, 0, 0, 900, 400, 600],
        }
    )
    scenario = alike(**{"scale.deductible": 100, "portfolio.responding": 0})
    table = bmsim.calibrate(scenario, book=book, exposure="years", **COLUMNS).set_index("level")
    assert table.share.tolist() == pytest.approx([0.6, 0, 0.4, 0, 0, 0])
    assert table.actual_frequency[["0", "2"]].tolist() == pytest.approx([1, 1])
    assert table.actual_frequency_se[["0", "2"]].tolist() == pytest.approx([math.sqrt(8.5) / 3, math.sqrt(2) / 2])
    assert table.actual_paid[["0", "2"]].tolist() == pytest.approx([200, 400])
    assert table.loc["1", ["reported_frequency", "actual_frequency", "z"]].isna().all()


@pytest.mark.parametrize(
    ("claims", "message"),
    [
        ([2300, 1700, 2000], "more claims than it expects in level 0, and fewer claims than it expects in level 1"),
        ([3000, 3000, 3000], "the book has 0.3 claims a policy and year, but .* report 0.2"),
    ],
)
def test_it_says_where_the_model_does_not_fit(claims, message):
    book = pd.DataFrame({"level": [0, 1, 2], "years": 10_000, "claims": claims})
    with pytest.warns(bmsim.DataWarning, match=message):
        table = bmsim.calibrate(alike(), "always", book=book, class_="level", exposure="years", count="claims")
    assert table.z[0] == pytest.approx((claims[0] - 2000) / math.sqrt(2000), rel=0.1)


@pytest.fixture(scope="module")
def market():
    return simulated_books.Market(reference("reported"))


def simulated(market, share, policies):
    random = np.random.default_rng(round(10 * share))
    return market.book(market.steady_state(policies, share, random), random)


@pytest.mark.parametrize("share", simulated_books.SHARES)
def test_a_known_share_of_responding_is_found(market, share):
    found = simulated_books.estimated(market.scenario, simulated(market, share, 50_000))
    assert found["responding_low"] <= share <= found["responding_high"] < found["responding_low"] + 0.15


def test_a_handful_of_claims_cannot_tell_how_many_respond():
    book = pd.DataFrame({"level": [0, 0, 0, 3, 3, 3], "claims": 1, "amount": [700, 900, 4000, 800, 3000, 5000]})
    with pytest.warns(bmsim.DataWarning, match="the book cannot tell how many drivers respond"):
        bmsim.calibrate(alike(), "lookahead:2", book=book, **COLUMNS, estimate_responding=True)


def test_a_book_with_one_level_keeps_the_scenarios_share_and_notes_impossible_claims():
    book = pd.DataFrame({"level": 0, "claims": [1, 1, 1, 0, 0, 0], "amount": [50, 400, 900, 0, 0, 0]})
    scenario = alike(**{"scale.deductible": 50})
    with pytest.warns(bmsim.DataWarning) as notes:
        table = bmsim.calibrate(scenario, "constant:500", book=book, **COLUMNS, estimate_responding=True)
    assert table.loc[0, ["responding", "responding_low", "responding_high"]].tolist() == [0.6, 0, 1]
    said = " ".join(str(note.message) for note in notes)
    assert "0.60, the scenario's own" in said
    assert "leaves out 1 claims that are not above" in said


TWO_LEVELS = pd.DataFrame(
    [(0, 1, 200, 900), (0, 1, 2000, 1000), (0, 0, 0, 18_000), (5, 1, 200, 1000), (5, 1, 2000, 1000)],
    columns=["level", "claims", "amount", "n"],
)
ONE_BARRIER = "per-class:0=500,1=0,2=0,3=0,4=0,5=0"


def test_the_estimate_by_hand():
    """In the level with a barrier, a tenth of the small claims is missing. The interval is that of an odds ratio.

    Losses are so rare that responding does not move anyone, nor make a second claim less likely.
    """
    scenario = alike(**{"claims.rate": 1e-3, "lapse": 0.3})
    table = bmsim.calibrate(scenario, ONE_BARRIER, book=TWO_LEVELS, **COLUMNS, weight="n", estimate_responding=True)
    margin = 1.96 * math.sqrt(1 / 900 + 3 / 1000)
    expected = [0.1, 0, 1 - 0.9 * math.exp(-margin)]
    assert table.loc[0, ["responding", "responding_low", "responding_high"]].tolist() == pytest.approx(
        expected, abs=5e-4
    )


@pytest.fixture(scope="module")
def saved(command, tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrate")
    TWO_LEVELS.to_csv(folder / "book.csv", index=False)
    line = "calibrate --estimate-responding --class level --count claims --amount amount --weight n --xlsx"
    options = ("--policy", ONE_BARRIER, "--set", "portfolio={}", "--book", folder / "book.csv", "--out", folder)
    return command(line, *options, PORTFOLIO), folder


def test_the_command_states_the_assumption_and_saves_its_results(saved):
    run, folder = saved
    assert run.status == 0
    assert "assumes that true sizes do not depend on the level" in " ".join(run.out.split())
    assert {"calibrate.png", "calibrate.xlsx", "calibrated.toml"} <= {file.name for file in folder.iterdir()}
    table = pd.read_csv(folder / "calibrate.csv")
    true = bmsim.load(folder / "calibrated.toml")
    assert (true.portfolio.responding, true.claims.rate) == pytest.approx(
        (table.responding[0], table.mean_true_rate[0])
    )

    ax = bmsim.plots.plot_calibration(table)
    assert ax.lines[0].get_ydata() == pytest.approx(table.reported_frequency.to_numpy(), nan_ok=True)
    assert ax.lines[1].get_ydata() == pytest.approx(table.actual_frequency.dropna().to_numpy())


@pytest.mark.parametrize(
    "line",
    [
        "solve",
        "advise --loss 500",
        "compare --paths 2000 --seed 1 --policy optimal --policy always",
        "simulate --paths 5 --seed 1",
        "sweep --vary interest=0.03,0.05 --paths 100 --seed 1 --policy optimal",
        "occupancy --set horizon=2",
        "portfolio",
        "design --policy always",
        "project --years 2",
        "certify --paths 100 --seed 1 --set horizon=2",
        "validate --paths 2000 --seed 1 --set horizon=1.5",
    ],
)
def test_the_calibrated_scenario_runs_in_every_command(command, saved, line):
    run = command(line, saved[1] / "calibrated.toml")
    assert run.status == 0, run.err


def test_the_calibrated_scenario_makes_a_page(saved, tmp_path):
    bmsim.page(bmsim.load(saved[1] / "calibrated.toml"), tmp_path / "page.html")
    assert (tmp_path / "page.html").stat().st_size


def test_calibrating_twice_gets_a_warning(saved):
    with pytest.warns(bmsim.DataWarning, match="calibrated already"):
        bmsim.calibrate(bmsim.load(saved[1] / "calibrated.toml"), "always")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("paper", "this scenario has [[classes]]"),
        ("malaysia", "portfolio.responding"),
        ("malaysia --set claims.trend=[[0,1],[5,2]]", "claims.trend"),
        ("malaysia --set claims.rate=0", "no claims to calibrate to"),
        ("malaysia --set portfolio.responding=1.5", "must be 1 or less"),
        ("malaysia --set scale.classes.*.risk=0 --policy always", "a risk of 0"),
        ("malaysia --spread 0=0", "no weight"),
        ("malaysia --spread 77=1", "unknown class '77'"),
        ("malaysia --estimate-responding", "--count and --amount"),
    ],
)
def test_bad_input_exits_2_with_the_cause(command, line, message):
    run = command(f"calibrate {line}")
    assert run.status == 2
    assert message in " ".join(run.err.split())

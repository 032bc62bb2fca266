"""`project`: against a separate implementation, against the other commands, and against years worked out by hand."""

import json
import math

import numpy as np
import pandas as pd
import pytest

import bmsim
from tests.cases import DATA, reference, scale_with_kinds, small_scale

HARSHER = DATA / "reference" / "portfolio-harsher.toml"
BOOKS = json.loads((DATA / "reference" / "books.json").read_text())["project"]
TOTALS = ["mean_premium", "reported_frequency", "claims_paid", "self_paid"]
LASTING = {"horizon": math.inf, "utility": {"kind": "linear"}}
GROUPS = [{"rate": 0.4, "weight": 1}, {"rate": 1.0, "weight": 1}]
MIXED = {"mixing": {"law": "gamma", "shape": 2}, "responding": 0.6}


def two_classes(**changes):
    """A year with a report leads to `bad`, and one without to `good`. Losses have a mean of 1."""
    classes = [
        {"name": "good", "relativity": 1, "next": ["good", "bad"]},
        {"name": "bad", "relativity": 3, "next": ["good", "bad"]},
    ]
    keys = {
        "scale": {"base_premium": 1, "classes": classes},
        "start": {"class": "bad"},
        "claims": {"rate": 0.7, "size": {"law": "exponential", "mean": 1}},
    }
    return small_scale(**LASTING | keys).replace(changes)


def case(table, name):
    return table[table.case == name].reset_index(drop=True)


@pytest.mark.filterwarnings("ignore:the proposal differs")
@pytest.mark.parametrize("book", [book for book in BOOKS if not book.get("calibrated")])
def test_the_reference_books(book):
    scenario = reference("portfolio").replace(book.get("set", {}))
    given = {"to": DATA / "reference" / book["to"], "spread": book["book"]}
    table = bmsim.project(scenario, churn=book.get("churn", 0), entrants=book.get("entrants"), by="level", **given)
    assert table.case.unique().tolist() == list(book["cases"])
    for name, expected in book["cases"].items():
        rows = case(table, name)
        for column in ("mean_premium", "reported_frequency", "claims_paid"):
            assert rows.drop_duplicates("time")[column].tolist() == pytest.approx(expected[column], rel=1e-4)
        assert rows.share[rows.time == 9].tolist() == pytest.approx(expected["last_shares"], abs=1e-5)
    winners = bmsim.project(scenario, winners=True, **given)
    for column in ("cost_before", "cost"):
        assert winners[column].tolist() == pytest.approx(book[column], rel=1e-4)
    assert winners.share @ winners.premium == pytest.approx(book["cases"]["new"]["mean_premium"][0])
    assert max(table.error[0], winners.error[0]) < 1e-4


def test_lapses_churn_and_a_deductible_by_hand():
    table = bmsim.project(
        two_classes(lapse=0.1),
        "always",
        change={"scale.deductible": 0.5},
        spread={"good": 3, "bad": 1},
        churn=0.2,
        entrants={"good": 1},
        years=2,
    )
    reports = 0.7 * math.exp(-0.5)
    bad = 0.9 * 0.8 * (1 - math.exp(-reports)) + 0.1
    new = case(table, "new")
    assert new.mean_premium.tolist() == pytest.approx([1.5, 1 + 2 * bad], rel=1e-5)
    assert new[TOTALS[1:]].iloc[1].tolist() == pytest.approx([reports, reports, 0.7 - reports], rel=1e-5)
    assert new.loss_ratio[0] == pytest.approx(reports / 1.5, rel=1e-5)


def test_the_cost_to_come_is_what_solve_gives():
    scenario = scale_with_kinds(**LASTING, lapse=0.1, income=0).replace({"scale.classes.mid.risk": 1.5})
    winners = bmsim.project(scenario, change={"scale.base_premium": 1.3}, winners=True)
    for column, contract in (("cost_before", scenario), ("cost", winners.attrs["proposal"])):
        solved = -bmsim.solve(contract).certainty_equivalent(["low", "mid", "top"], wealth=0)
        assert winners[column].tolist() == pytest.approx(solved.tolist(), rel=2e-5)


@pytest.mark.parametrize("policy", ["optimal", "constant:0.05", "lookahead:2"])
def test_with_no_change_all_cases_agree(policy):
    """The constant barrier lies below the deductible, and must stay there under old habits."""
    scenario = scale_with_kinds(**LASTING, lapse=0.05, portfolio={"groups": GROUPS, "responding": 0.6})
    table = bmsim.project(scenario, policy, to=scenario, spread="low=1,top=2", churn=0.1, years=4)
    for name in ("new", "old-habits"):
        assert case(table, name)[TOTALS].to_numpy() == pytest.approx(case(table, "today")[TOTALS].to_numpy(), rel=1e-6)


def test_one_kind_of_driver_gives_occupancy():
    scenario = scale_with_kinds(**LASTING)
    table = bmsim.project(scenario, spread="low=1,top=2", by="class", years=5)
    single = bmsim.occupancy(scenario, spread="low=1,top=2", years=4)
    assert table.share.tolist() == pytest.approx(single.probability.tolist(), abs=1e-4)
    for column in ("mean_premium", "reported_frequency"):
        assert table[column].tolist() == pytest.approx(single[column].tolist(), rel=2e-4)


def test_without_churn_a_long_projection_ends_at_the_steady_state():
    scenario = small_scale(**LASTING, lapse=0.1, portfolio=MIXED).replace({"claims.rate": 0.2})
    table = bmsim.project(scenario, change={"scale.deductible": 0.4}, spread="top=1", by="class", years=50)
    last = case(table, "new").tail(3)
    steady = bmsim.portfolio(table.attrs["proposal"])
    assert last.share.tolist() == pytest.approx(steady.share.tolist(), abs=1e-4)
    for ours, theirs in (("premium", "premium"), ("reports", "reported_frequency"), ("paid", "claims_paid")):
        assert last[ours].tolist() == pytest.approx(steady[theirs].tolist(), rel=2e-4)


def test_old_habits_tell_apart_counts_of_reports_that_the_proposal_does_not():
    """The proposal stops counting at one report. The habit is to keep a third loss, however large."""
    today = two_classes(**{"scale.classes.*.next": ["good", "bad", "bad"]})
    table = bmsim.project(
        today,
        lambda reported: np.where(reported < 2, 0, math.inf),
        change={"scale.classes.*.next": ["good", "bad"]},
        years=1,
    )
    at_most_two = 2 - math.exp(-0.7) * (2 + 0.7)
    assert table.reported_frequency.tolist() == pytest.approx([at_most_two, 0.7, at_most_two], rel=1e-4)


def test_a_kind_that_must_now_be_reported_is_reported_under_old_habits_too():
    scenario = two_classes(**{"claims.kinds": [{"name": "dent", "share": 0.75}, {"name": "injury"}]})
    table = bmsim.project(scenario, "never", change={"claims.kinds.injury.must_report": True}, years=1)
    assert table.reported_frequency.tolist() == pytest.approx([0, 0.175, 0.175])


def test_simulated_policies_agree():
    scenario = scale_with_kinds(**LASTING, lapse=0.1, portfolio={"groups": GROUPS, "responding": 0.6})
    scenario = scenario.replace({"scale.classes.top.risk": 1.5})
    change = {"scale.deductible": 0.3, "scale.classes.low.next": ["low", "top"], "start.class": "top"}
    options = {"spread": "low=2,mid=1", "churn": 0.2, "entrants": "top=1", "map": "mid=low", "by": "class"}
    table = bmsim.project(scenario, change=change, years=3, paths=40_000, seed=1, **options)
    assert 1 < table.z.abs().max() < 4
    for column in TOTALS:
        standard_error = table[f"simulated_{column}_se"]
        assert (abs(table[f"simulated_{column}"] - table[column]) < 4 * standard_error).all()
        assert (standard_error < 0.02 * table[column]).all()


def test_the_simulation_notices_a_wrong_year(monkeypatch):
    from bmsim.portfolios import projection

    right = projection.year_of
    monkeypatch.setattr(projection, "year_of", lambda *given: right(*given).with_losses_times(1.1))
    with pytest.warns(bmsim.AccuracyWarning, match="standard errors from the solved"):
        bmsim.project(two_classes(), "always", years=1, paths=20_000, seed=1)


OTHER_SCALE = pd.DataFrame(
    {"class": ["A", "B"], "relativity": [0.5, 2], "0 claims": ["A", "A"], "1 or more": ["B", "B"]}
)


def test_a_map_takes_the_book_and_the_starting_class_to_another_scale(tmp_path):
    OTHER_SCALE.to_csv(file := tmp_path / "other.csv", index=False)
    scenario = two_classes(lapse=0.5)
    for to in (file, OTHER_SCALE):
        table = bmsim.project(scenario, "never", to=to, map="good=A,bad=B", spread="good=1,bad=3", years=2)
        assert table.case.unique().tolist() == ["today", "new"]
        assert case(table, "new").mean_premium.tolist() == pytest.approx([0.25 * 0.5 + 0.75 * 2, 0.5 * 0.5 + 0.5 * 2])


def test_a_class_that_the_proposal_lacks_goes_to_its_level():
    today = small_scale(**LASTING).replace({"scale.classes.top.level": "mid"})
    classes = [{"name": "low", "relativity": 1, "next": ["low"]}, {"name": "mid", "relativity": 7, "next": ["low"]}]
    table = bmsim.project(today, "always", change={"scale.classes": classes}, spread="top=1", years=1)
    assert table.mean_premium.tolist() == pytest.approx([1.5, 7, 7])


def test_only_the_contract_of_a_proposal_counts():
    with pytest.warns(bmsim.DataWarning, match="differs in lapse, claims.rate, which has no effect"):
        table = bmsim.project(two_classes(), "always", change={"claims.rate": 2, "lapse": 0.3}, years=1)
    assert table.reported_frequency.tolist() == pytest.approx([0.7] * 3)


def test_a_solution_that_cannot_respond_to_the_proposal_gets_a_note():
    scenario = two_classes()
    with pytest.warns(bmsim.DataWarning, match="solved for another scenario, which differs in scale.base_premium"):
        bmsim.project(scenario, bmsim.solve(scenario), change={"scale.base_premium": 2}, years=1)


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"entrants": "good=1"}, "no effect without churn"),
        ({"winners": True, "churn": 0.1, "map": "bad=good"}, "churn has no effect on winners"),
        ({"change": {"scale.classes.bad.risk": 2}}, "changes how many losses"),
    ],
)
def test_an_input_that_may_mislead_gets_a_note(options, note):
    with pytest.warns(bmsim.DataWarning, match=note):
        bmsim.project(two_classes(), "always", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"to": OTHER_SCALE, "map": "bad=B"}, "class 'good' is unmapped"),
        ({"to": OTHER_SCALE, "map": "good=A"}, "no class 'bad', in which new drivers start"),
        ({"to": OTHER_SCALE, "map": "good=C,bad=B"}, "unknown class 'C' in the proposal"),
        ({"map": "god=bad"}, "unknown class 'god' on today's scale"),
        ({"change": {"claims.kinds": [{"name": "glass"}]}}, "other kinds of claim"),
        ({"to": "paper"}, r"the proposal has \[\[classes"),
        ({"change": {"scale.base_premium": -3}}, "scale.base_premium: must be 0 or more"),
        ({"to": 3}, "to must be a scenario"),
        ({"churn": 15}, "churn must be a share from 0 to 1"),
        ({"churn": -0.1}, "churn must be a share from 0 to 1"),
        ({"churn": 0.1, "entrants": "ugly=1"}, "entrants: unknown class 'ugly'"),
        ({"years": 0}, "years must be a whole number"),
        ({"winners": True}, "Give one, with --to or --change"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(bmsim.InputError, match=message):
        bmsim.project(two_classes(), "always", **options)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (bmsim.load("paper"), r"needs a \[scale\]"),
        (two_classes(**{"claims.size": {"law": "pareto", "shape": 0.9, "scale": 1}}), "finite mean"),
        (two_classes(**{"claims.trend": [[0, 2], [5, 1]]}), "claims.trend makes the claim rate depend on the date"),
    ],
)
def test_a_scenario_whose_book_cannot_be_followed_is_refused(scenario, message):
    with pytest.raises(bmsim.InputError, match=message):
        bmsim.project(scenario, "always")


def test_the_command_leads_with_the_change_and_the_response(command, tmp_path):
    line = f"project {DATA / 'reference' / 'portfolio.toml'} --spread 0=45,1=10,2=15,3=10,4=5,5=15 --to {HARSHER}"
    run = command(f"{line} --xlsx --out", tmp_path)
    means = {name: np.mean(each["mean_premium"]) for name, each in BOOKS[0]["cases"].items()}
    change = means["new"] - means["today"]
    expected = f"premium {means['today']:.1f} {means['new']:.1f} {change:+.1f} {change / means['today']:+.1%}"
    assert f"{expected} {means['new'] - means['old-habits']:+.1f}" in " ".join(run.out.split())
    assert bmsim.load(tmp_path / "project-proposal.toml").scale.deductible == 50
    assert (tmp_path / "project.png").stat().st_size > 0
    assert "7,165 7,112 -0.7%" in " ".join(command(f"{line} --winners").out.split())


def test_the_figure_draws_each_case_and_the_change_at_each_level():
    options = {"change": {"scale.base_premium": 1.2}, "spread": "uniform"}
    table = bmsim.project(two_classes(), "always", by="class", years=3, **options)
    lines = {line.get_label(): line.get_ydata() for line in bmsim.plots.plot_projection(table).lines}
    assert len(lines) == 6
    assert lines["premium: proposal"] == pytest.approx(1.2 * lines["premium: today"])
    assert lines["claims paid: today"] == pytest.approx([0.7] * 3)
    bars = bmsim.plots.plot_projection(bmsim.project(two_classes(), "always", winners=True, **options)).patches
    assert [bar.get_height() for bar in bars] == pytest.approx([20] * 4)

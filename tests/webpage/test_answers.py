"""The numbers of the page, in Chromium, against those of `advise`."""

import math

import numpy as np
import pytest

import bmsim
from tests.cases import random_scenario, scale_with_kinds, small_scale

EXAMPLE = "class=11&time=0.5&reported=0&base_premium=400&loss=700"
VERDICTS = {"report": "Report", "pay": "Pay", "repay": "Repay", "leave": "Do not repay"}


def advice(scenario, class_, time, reported, base_premium, loss=None, repay=None, **kind):
    at = {"class": class_, "time": time, "reported": reported, **kind}
    return bmsim.advise(scenario.replace({"scale.base_premium": base_premium}), loss=loss, repay=repay, at=at).iloc[0]


def random_entries(scenario, count, years=None):
    """The kinds take turns. After each round of them, the question changes."""
    rng = np.random.default_rng(count)
    kinds = scenario.states.kinds
    for turn in range(count):
        kind = kinds[turn % len(kinds)]
        repays = turn // len(kinds) % 2 == 1
        yield {
            "class_": str(rng.choice(scenario.states.names)),
            "time": rng.uniform(0, years or scenario.horizon),
            "reported": int(rng.choice([0, 0, 0, 0, 1, 1, 2, 40])) + (kind.points if repays else 0),
            "base_premium": scenario.scale.base_premium * 4 ** rng.uniform(-1, 1),
            "repay" if repays else "loss": scenario.claims.unit * rng.lognormal(-0.7, 1),
        } | ({"kind": kind.name} if kind.name else {})


def check_against_advise(page, scenario, entries, saving=True):
    """The premium of the promise is this year's or the base, whichever is less."""
    expected = advice(scenario, **entries)
    relativity = next(c.relativity for c in scenario.scale.classes if c.name == entries["class_"])
    allowed = max(0.01 * expected.barrier, 0.001 * entries["base_premium"] * min(relativity, 1))
    page.follow(**entries)
    assert page.number("barrier") == pytest.approx(expected.barrier, abs=allowed), entries
    assert (page.number("saving") is None) == math.isnan(expected.saving), entries
    if not expected.saving <= 2 * allowed:
        assert page.text().startswith(VERDICTS[expected.decision]), entries
    if saving and expected.saving > 2 * allowed:
        assert page.number("saving") == pytest.approx(expected.saving, rel=0.01, abs=allowed), entries
    return expected


@pytest.mark.parametrize(("name", "count"), [("belgium", 16), ("france", 8)])
def test_random_entries_get_the_answer_of_advise(visit, name, count):
    page = visit(name)
    scenario = bmsim.load(name)
    decisions = {check_against_advise(page, scenario, entries).decision for entries in random_entries(scenario, count)}
    assert decisions == set(VERDICTS)


def test_the_page_of_france_is_under_two_megabytes(written):
    assert written("france").stat().st_size < 2_000_000


def test_the_edges_of_the_tables(visit):
    page = visit("belgium")
    scenario = bmsim.load("belgium")
    for base_premium in (100, 1600):
        for time in (0, 0.999999, 1, 28.999, 29, 30):
            entries = {"class_": "18/2", "time": time, "reported": 0, "base_premium": base_premium, "loss": 700}
            check_against_advise(page, scenario, entries)


@pytest.mark.parametrize("horizon", [4.5, 0.75])
def test_deductibles_risk_aversion_and_a_short_last_year(visit, horizon):
    scenario = small_scale(horizon=horizon)
    page = visit(scenario)
    for entries in random_entries(scenario, 10):
        check_against_advise(page, scenario, entries)
    page.follow(class_="mid", loss=0.2)
    assert "within the example\u2019s deductible of 0.30" in page.text()
    sure = math.log((1 + math.exp(0.4)) / 2) / 0.4
    assert f"pay {sure:.2f} to avoid an even chance of losing 1.00" in page.text("#assumptions")
    page.follow(time=horizon + 0.1)
    assert "The contract ends after" in page.message("Months since")


@pytest.mark.parametrize("utility", [{"kind": "linear"}, {"kind": "exponential", "risk_aversion": 0.4}])
def test_a_contract_with_lapses_and_no_end(visit, utility):
    scenario = small_scale(horizon=math.inf, lapse=0.15, utility=utility)
    page = visit(scenario)
    for entries in random_entries(scenario, 4, years=40):
        check_against_advise(page, scenario, entries)
    assert "with no end date" in page.text("#assumptions")
    assert "15% chance that you leave" in page.text("#assumptions")
    page.follow(time=250.5)
    repeats = utility["kind"] == "linear"
    assert page.message("years") == ("" if repeats else "This page covers 0 to 99 years.")


def test_a_report_that_is_a_gain(visit):
    classes = [
        {"name": "dear", "relativity": 1.5, "next": ["dear", "cheap"]},
        {"name": "cheap", "relativity": 1.0, "next": ["cheap", "dear"]},
    ]
    scenario = small_scale(start={"class": "dear"}, scale={"base_premium": 1.0, "deductible": 0.3, "classes": classes})
    page = visit(scenario)
    entries = {"class_": "dear", "time": 0.4, "reported": 0, "base_premium": 1.7, "loss": 0.1}
    assert check_against_advise(page, scenario, entries).barrier == 0
    assert "a report works in your favour" in page.text()
    assert "off your next 4 premiums" in page.text("#premiums-summary")


@pytest.mark.parametrize("seed", [5, 8])
def test_scales_with_arbitrary_moves(visit, seed):
    scenario = random_scenario(seed, money=1000.0)
    page = visit(scenario)
    for entries in random_entries(scenario, 10):
        check_against_advise(page, scenario, entries)


def test_power_utility_names_its_wealth_and_calls_the_saving_rough(visit):
    utility = {"kind": "power", "risk_aversion": 2.0, "linear_below": 4.0}
    scenario = small_scale(horizon=2.5, utility=utility, start={"class": "mid", "wealth": 20.0})
    page = visit(scenario)
    for entries in random_entries(scenario, 3, years=2):
        check_against_advise(page, scenario, entries, saving=False)
    page.follow(loss=3)
    assert "roughly" in page.text()
    assert "have 20.00 after this year" in page.text("#assumptions")


@pytest.mark.parametrize("changes", [{}, {"horizon": math.inf, "lapse": 0.1, "utility": {"kind": "linear"}}])
def test_kinds_with_their_own_deductibles(visit, changes):
    scenario = scale_with_kinds(**changes)
    page = visit(scenario)
    decisions = {check_against_advise(page, scenario, each).decision for each in random_entries(scenario, 16, years=3)}
    assert decisions == set(VERDICTS)


def test_under_power_utility_a_loss_has_yet_to_bear_its_deductible_and_a_claim_has_borne_it(visit):
    classes = [
        {"name": "low", "relativity": 1, "next": ["low", "top"]},
        {"name": "top", "relativity": 2, "next": ["top"]},
    ]
    scenario = small_scale(
        horizon=1.5,
        start={"class": "low", "wealth": 14.0},
        claims={"rate": 0.5, "size": {"law": "exponential", "mean": 3.0}},
        utility={"kind": "power", "risk_aversion": 2.0, "linear_below": 4.0},
        scale={"base_premium": 0.5, "deductible": 7.0, "classes": classes},
    )
    page = visit(scenario)
    where = {"class_": "low", "time": 0.1, "base_premium": 0.5}
    on_loss = check_against_advise(page, scenario, where | {"reported": 0, "loss": 1}, saving=False)
    cost = page.number("barrier") - 7
    on_repaying = check_against_advise(page, scenario, where | {"reported": 1, "repay": 1}, saving=False)
    assert cost == pytest.approx(on_loss.barrier - 7, rel=0.01)
    assert cost > 1.05 * on_repaying.barrier


def test_an_answer_says_if_the_solver_missed_its_tolerance(visit, monkeypatch):
    assert "rough guide" not in visit("belgium").text()
    monkeypatch.setattr(bmsim.Solution, "converged", False)
    page = visit(small_scale(horizon=2))
    assert "rough guide" in page.text()
    assert "right to within" not in page.text("#assumptions")


def test_a_free_year_asks_for_the_base_premium(visit):
    scenario = small_scale().replace({"scale.classes.low.relativity": 0})
    page = visit(scenario, "class=low&time=0.5")
    page.put("Your base premium", "2")
    assert page.number("barrier") == pytest.approx(advice(scenario, "low", 0.5, 0, 2, 1).barrier, rel=0.01)


def test_the_charts_have_the_premiums_and_barriers_of_the_scale(visit):
    page = visit("belgium", EXAMPLE)
    page.open_tables()
    assert "1 €420 (15) €324 (10) 2 €400 (14) €308 (9)" in page.text("#premiums-table")
    relativity = {c.name: c.relativity for c in bmsim.load("belgium").scale.classes}
    extra = sum(400 * (relativity[str(15 - k)] - relativity[str(max(10 - k, 0))]) for k in range(15))
    assert f"adds €{extra:.0f} to your next 13 premiums" in page.text("#premiums-summary")
    assert f" 6 €{page.number('barrier'):.0f} 7 " in page.text("#year-table")
    assert page.count("#premiums-chart polyline") == 2
    assert page.count("circle") == 1


def test_japan_with_its_kinds(visit):
    scenario = bmsim.load("japan-kinds", {"horizon": 5})
    page = visit(scenario)
    for entries in random_entries(scenario, 8):
        check_against_advise(page, scenario, entries)


# Claim rates that change

# It falls to 0 and returns, with corners between renewals, and a short burst that even nodes would step over.
TREND = [[0, 3], [0.6, 0], [1.3, 0], [1.55, 1], [1.56, 30], [1.57, 1], [2.4, 0.5]]
LINEAR = {"kind": "linear"}


def at_times(times, class_="low"):
    return [{"class_": class_, "time": time, "reported": 0, "base_premium": 1.3, "loss": 0.7} for time in times]


def test_a_trend_and_risks_get_the_answer_of_advise(visit):
    scenario = scale_with_kinds(horizon=3).replace(
        {"claims.trend": TREND, "scale.classes.low.risk": 0.5, "scale.classes.top.risk": 2}
    )
    page = visit(scenario)
    for entries in random_entries(scenario, 8, years=2):
        check_against_advise(page, scenario, entries)
    for entries in at_times([0.6, 1.549, 1.556, 1.565, 1.58]):
        check_against_advise(page, scenario, entries | {"kind": "scrape"})


def test_an_endless_page_repeats_only_once_its_trend_has_ended(visit):
    scenario = small_scale(horizon=math.inf, utility=LINEAR).replace({"claims.trend": [[0, 3], [2.4, 0.2]]})
    page = visit(scenario)
    barriers = [check_against_advise(page, scenario, each).barrier for each in at_times([0.1, 1.1, 2.1, 3.1, 250.1])]
    settled = barriers[3]
    assert all(barrier != pytest.approx(settled, rel=0.05) for barrier in barriers[:2])  # no one year stands for all
    assert barriers[4] == pytest.approx(settled, rel=1e-3)


def test_classes_with_the_same_moves_and_other_risks_have_their_own_answers(visit):
    classes = [
        {"name": "calm", "level": "1", "relativity": 1, "next": ["calm", "2"]},
        {"name": "shaken", "level": "1", "relativity": 1, "next": ["calm", "2"], "risk": 4},
        {"name": "2", "relativity": 2, "next": ["shaken", "2"]},
    ]
    scenario = small_scale(horizon=2.5, start={"class": "2"}, scale={"base_premium": 1.0, "classes": classes})
    page = visit(scenario)
    calm, shaken = (check_against_advise(page, scenario, *at_times([0.1], name)) for name in ("calm", "shaken"))
    assert calm.barrier > 1.5 * shaken.barrier


@pytest.mark.parametrize(
    ("language", "trend", "risk", "now"),
    [
        ("en", "by 3 at the start and 0.5 after 2.5 years", "between 1 and 1.5. Yours is 1.5.", "about 1.6 a year"),
        ("fr", "par 3 au début et 0,5 après 2,5 ans", "entre 1 et 1,5. Le vôtre est de 1,5.", "environ 1,6 par an"),
        ("de", "3 zu Beginn und 0,5 nach 2,5 Jahren", "Bei Ihnen beträgt er 1,5.", "etwa 1,6 pro Jahr"),
        ("ja", "開始時に3倍、2.5年後に0.5倍", "あなたの場合は1.5倍です。", "年に約1.6回"),
    ],
    ids=["en", "fr", "de", "ja"],
)
def test_each_language_states_the_trend_and_the_risk_and_asks_for_the_year(visit, language, trend, risk, now):
    scenario = small_scale(horizon=2).replace({"claims.trend": [[0, 3], [2.5, 0.5]], "scale.classes.top.risk": 1.5})
    page = visit(scenario, "class=top&time=0.5", language=language)
    page.put("years", "1")
    for words in (trend, risk, now):  # now, the rate is 0.7 * 1.5 * 1.5
        assert words in page.text("#assumptions")


def test_factors_that_never_change_are_stated_as_part_of_the_rate(visit):
    page = visit(small_scale(horizon=1).replace({"claims.trend": [[0, 2], [5, 2]], "scale.classes.*.risk": 3}))
    assert "about 4.2 a year" in page.text("#assumptions")
    assert "multiplied" not in page.text("#assumptions")
    assert "years" not in page.entries()


def test_a_long_trend_is_stated_by_its_range(visit):
    page = visit(small_scale(horizon=1).replace({"claims.trend": TREND}), "time=0.8")
    assert "between 0 and 30, which stays at 0.5 after 2.4 years" in page.text("#assumptions")
    assert "just now, that makes no losses" in page.text("#assumptions")

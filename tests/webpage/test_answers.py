"""The page in Chromium. Its numbers are checked against `advise`."""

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
    rng, kinds = np.random.default_rng(count), scenario.states.kinds
    for turn in range(count):
        kind, repays = kinds[turn % len(kinds)], turn // len(kinds) % 2
        yield {
            "class_": str(rng.choice(scenario.states.names)),
            "time": rng.uniform(0, years or scenario.horizon),
            "reported": int(rng.choice([0, 0, 0, 0, 1, 1, 2, 40])) + repays * kind.points,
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


@pytest.mark.parametrize(("name", "count"), [("belgium", 25), ("france", 12)])
def test_random_entries_get_the_answer_of_advise(visit, name, count):
    page, scenario = visit(name), bmsim.load(name)
    decisions = {check_against_advise(page, scenario, entries).decision for entries in random_entries(scenario, count)}
    assert decisions == set(VERDICTS)


def test_the_edges_of_the_tables(visit):
    page, scenario = visit("belgium"), bmsim.load("belgium")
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
    assert "within your deductible of 0.30" in page.text()
    sure = math.log((1 + math.exp(0.4)) / 2) / 0.4
    assert f"pay {sure:.2f} to avoid an even chance of losing 1.00" in page.text("#assumptions")
    page.follow(time=horizon + 0.1)
    assert "The contract ends after" in page.message("Months since")


@pytest.mark.parametrize("utility", [{"kind": "linear"}, {"kind": "exponential", "risk_aversion": 0.4}])
def test_a_contract_with_lapses_and_no_end(visit, utility):
    scenario = small_scale(horizon=math.inf, lapse=0.15, utility=utility)
    page = visit(scenario)
    for entries in random_entries(scenario, 6, years=40):
        check_against_advise(page, scenario, entries)
    assert "with no end date" in page.text("#assumptions")
    assert "15% chance that you leave" in page.text("#assumptions")
    page.follow(time=250.5)
    repeats = utility["kind"] == "linear"
    assert page.message("years of the contract") == ("" if repeats else "This page covers 0 to 99 years.")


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
    decisions = {check_against_advise(page, scenario, each).decision for each in random_entries(scenario, 32, years=3)}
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
    page, where = visit(scenario), {"class_": "low", "time": 0.1, "base_premium": 0.5}
    on_loss = check_against_advise(page, scenario, where | {"reported": 0, "loss": 1}, saving=False)
    cost = page.number("barrier") - 7
    on_repaying = check_against_advise(page, scenario, where | {"reported": 1, "repay": 1}, saving=False)
    assert cost == pytest.approx(on_loss.barrier - 7, rel=0.01)
    assert cost > 1.05 * on_repaying.barrier


def test_the_page_says_when_a_kind_does_not_count_or_must_be_reported(visit):
    page = visit(scale_with_kinds(), "class=low&time=0.5&loss=0.2")  # as release 0.2.0 wrote it
    assert page.field("Kind of loss").input_value() == "scrape"
    assert page.text().endswith("“scrape” counts 1 point.")
    assert "1 for “scrape”, 2 for “crash”, 2 for “injury”, and 0 for “glass”" in page.text("form")
    page.field("Kind of loss").select_option("injury")
    assert page.text().startswith("Report this loss of 0.20. A loss of this kind must be reported")
    assert "The choice is yours" not in page.text("#assumptions")
    assert [page.tab.locator(f"#{name}-chart").is_visible() for name in ("premiums", "year")] == [True, False]
    page.field("Kind of loss").select_option("glass")
    page.tab.reload()
    assert page.text().endswith("deductible of 0.05. A claim of the kind “glass” does not count against your bonus.")
    assert not page.tab.locator("#reasons").is_visible()
    page.follow(kind="glass", repay=0.2)
    assert "nothing is worth repaying" in page.text()


def test_the_offer_to_repay_counts_the_claim_and_keeps_it_in_the_address(visit):
    scenario = bmsim.load("japan-kinds", {"horizon": 5})
    page = visit(scenario, "class=12&time=0.5", currency="€")
    page.field("pay back a claim").check()
    assert (page.field("Claim points").input_value(), page.field("Size of the loss").is_visible()) == ("3", False)
    page.field("Kind of loss").select_option("glass or theft")
    page.field("Sum to pay back").fill("150")
    expected = {"class": "12", "time": "0.5", "reported": "1", "base_premium": "600", "kind": "glass or theft"}
    assert page.address() == expected | {"repay": "150"}
    page.tab.reload()
    assert page.text().startswith("Repay this claim of €150.")
    assert "If you leave it (level)If you repay (level)1€480 (11)€294 (13)" in page.tab.text_content("#premiums-table")

    page.field("Claim points").fill("2")  # a person's own count stays
    page.field("Kind of loss").select_option("collision")
    assert ("enter 3 or more" in page.message("Claim points"), page.number("barrier")) == (True, None)
    page.field("report a loss").check()
    assert (page.address()["reported"], "repay" in page.address()) == ("2", False)
    for entries in random_entries(scenario, 8):
        check_against_advise(page, scenario, entries)


def test_an_answer_says_if_the_solver_missed_its_tolerance(visit, monkeypatch):
    assert "rough guide" not in visit("belgium").text()
    monkeypatch.setattr(bmsim.Solution, "converged", False)
    page = visit(small_scale())
    assert "rough guide" in page.text()
    assert "right to within" not in page.text("#assumptions")


def test_what_is_typed_gives_the_base_premium_and_the_address(visit):
    page = visit("belgium")
    page.field("premium").fill("615,50")
    page.field("bonus-malus level").select_option("18")
    page.field("Claim-free years in a row").select_option(label="2 years")
    page.field("Months since").fill("3")
    page.field("Size of the loss").fill("700,50")
    address = page.address()
    assert float(address.pop("base_premium")) == pytest.approx(615.5 / 1.23)
    assert address == {"class": "18/2", "time": "0.25", "reported": "0", "loss": "700.5"}
    expected = advice(bmsim.load("belgium"), "18/2", 0.25, 0, 615.5 / 1.23, 700.5)
    assert page.number("barrier") == pytest.approx(expected.barrier, rel=0.01)

    before = page.text()
    page.tab.reload()
    assert (page.text(), page.field("premium").input_value()) == (before, "615.5")


def test_twelve_months_is_the_eve_of_the_renewal(visit):
    page = visit("belgium", EXAMPLE)
    page.field("Months since").fill("12")
    page.tab.reload()
    assert page.field("Months since").input_value() == "12"
    expected = advice(bmsim.load("belgium"), "11", 0.9999, 0, 400, 700)
    assert page.number("barrier") == pytest.approx(expected.barrier, rel=0.01)


def test_memory_is_asked_only_where_it_matters(visit):
    page = visit("belgium", EXAMPLE)
    assert page.tab.get_by_role("combobox").count() == 1
    page.field("bonus-malus level").select_option("21")
    assert page.tab.get_by_role("combobox", name="Claim-free years in a row").is_visible()
    assert page.field("premium").input_value() == "640"  # the example follows the level


def test_a_free_year_asks_for_the_base_premium(visit):
    scenario = small_scale().replace({"scale.classes.low.relativity": 0})
    page = visit(scenario, "class=low&time=0.5")
    page.field("Your base premium").fill("2")
    assert page.number("barrier") == pytest.approx(advice(scenario, "low", 0.5, 0, 2, 1).barrier, rel=0.01)


def test_numbers_are_read_as_people_write_them(visit):
    page = visit("belgium")
    for typed in ["1200.50", "1200,50", "1 200,50", "1.200,50", "1,200.50", "1'200.5", " € 1200,5 ", "1\u202f200.5"]:
        page.field("Size of the loss").fill(typed)
        assert "loss of €1 200.50." in page.text(), typed


def test_a_bad_entry_gets_a_message_beside_its_field_and_no_answer(visit):
    page = visit("belgium", EXAMPLE)
    everywhere = {"": "Enter a number", "-3": "negative", "abc": "not a number", "1,2,3": "not a number"}
    own = {
        "Claims reported": {"1.5": "whole number"},
        "Months since": {"13": "0 to 12"},
        "premium": {"84.99": "from €85 to €1\u202f360", "1360.01": "from €85 to €1\u202f360"},
        "Size of the loss": {"0": "above 0", "1.200": "1200 or 1.2?", "1,200": "1200 or 1.2?", "9" * 400: "too large"},
    }
    for label, faults in own.items():
        good = page.field(label).input_value()
        for typed, words in (everywhere | faults).items():
            page.field(label).fill(typed)
            assert words in page.message(label), (label, typed)
            assert page.number("barrier") is None
        assert not page.tab.locator("#year-chart").is_visible()
        page.field(label).fill(good)
        assert (page.message(label), page.number("barrier") > 0) == ("", True)


def test_a_bad_address_is_not_guessed_at(visit):
    page = visit("belgium")
    for entries, label in [
        ({"class_": "99"}, "bonus-malus level"),
        ({"time": 31}, "years of the contract"),
        ({"time": -0.5}, "Months since"),
        ({"time": "soon"}, "Months since"),
        ({"reported": 0.5}, "Claims reported"),
        ({"base_premium": 99}, "premium"),
        ({"base_premium": "1,200"}, "premium"),
        ({"loss": "1e999"}, "Size of the loss"),
        ({"loss": ""}, "Size of the loss"),
        ({"kind": "glass"}, "Kind of loss"),
        ({"repay": 500}, "Claims reported"),
        ({"repay": -500, "reported": 1}, "Sum to pay back"),
        ({"repay": 500, "loss": 500, "reported": 1}, "Your question"),
    ]:
        page.follow(**entries)
        assert (bool(page.message(label)), page.number("barrier")) == (True, None), entries


def test_the_charts_have_the_premiums_and_barriers_of_the_scale(visit):
    page = visit("belgium", EXAMPLE)
    for summary in page.tab.locator("summary").all():
        summary.click()
    assert "1 €420 (15) €324 (10) 2 €400 (14) €308 (9)" in page.text("#premiums-table")
    relativity = {c.name: c.relativity for c in bmsim.load("belgium").scale.classes}
    extra = sum(400 * (relativity[str(15 - k)] - relativity[str(max(10 - k, 0))]) for k in range(15))
    assert f"adds €{extra:.0f} to your next 13 premiums" in page.text("#premiums-summary")
    assert f" 6 €{page.number('barrier'):.0f} 7 " in page.text("#year-table")
    assert (page.tab.locator("#premiums-chart polyline").count(), page.tab.locator("circle").count()) == (2, 1)


def test_names_titles_and_currencies_stay_text(visit):
    names = ["</script><b>", "<!--<script>", "a&b=c #$title"]
    scale = bmsim.Scale.from_rules(dict(zip(names, [0.5, 1, 2], strict=True)), base_premium=1, up=1)
    title, currency = "</title><b>$data &amp;", "<b>$"
    kinds = ['"><b>${1}`', "=1+1 & 50%", "__proto__", names[0]]
    scenario = small_scale(scale=scale, start={"class": names[0]}).replace(
        {"claims.kinds": [{"name": name, "share": 0.25, "points": 2} for name in kinds]}
    )
    page = visit(scenario, title=title, currency=currency)
    assert page.tab.locator("#level option").all_text_contents() == names
    for name in kinds:
        page.field("Kind of loss").select_option(name)
        page.tab.reload()
        assert all(f"“{name}”" in page.text(part) for part in ("#answer", "#points-hint", "#assumptions"))
    assert (page.tab.title(), page.text("h1")) == (title, title)
    assert f"loss of {currency}0.50" in page.text()
    assert names[0] in page.tab.text_content("#premiums-table")
    assert page.tab.locator("b").count() == 0
    page.field("bonus-malus level").select_option(index=2)
    page.tab.reload()
    assert page.field("bonus-malus level").input_value() == names[2]


def test_the_keyboard_reaches_everything_and_each_stop_has_a_name(visit):
    page = visit("belgium", "class=20")
    keys, stops = page.tab.keyboard, []
    for _ in range(9):
        keys.press("Tab")
        stops.append(page.tab.locator(":focus").aria_snapshot().split(":")[0].removesuffix(" [required]"))
    assert stops[:7] == [
        '- radio "Should I report a loss?" [checked]',
        '- combobox "Your bonus-malus level"',
        '- combobox "Claim-free years in a row"',
        '- textbox "Claims reported since renewal"',
        '- textbox "Months since your last renewal"',
        '- textbox "This year\u2019s premium (€)"',
        '- textbox "Size of the loss (€)"',
    ]
    keys.press("Enter")
    assert page.tab.get_by_role("columnheader", name="Break-even loss").is_visible()
    assert page.tab.get_by_role("img", name="Chart of").count() == 2

    page.field("Size of the loss").select_text()
    keys.type("5000")
    keys.press("Enter")
    assert page.text(":focus").startswith("Report this loss of €5 000.")


@pytest.mark.parametrize("width", [320, 800, 1280])
def test_nothing_runs_off_the_screen(visit, width):
    page = visit("france", "class=0.50/3&base_premium=2400&loss=123456789.5&time=3.9")
    page.tab.set_viewport_size({"width": width, "height": 700})
    page.field("Claims reported").fill("1")
    for summary in page.tab.locator("summary").all():
        summary.click()
    assert page.tab.evaluate("document.documentElement.scrollWidth") <= width


def test_a_long_name_of_a_kind_fits_a_phone(visit):
    page = visit(scale_with_kinds(horizon=2).replace({"claims.kinds.scrape.name": "W" * 80}), "reported=1&repay=0.1")
    page.tab.set_viewport_size({"width": 320, "height": 700})
    page.field("Sum to pay back").fill("0.2")
    assert "W" * 80 in page.text()
    assert page.tab.evaluate("document.documentElement.scrollWidth") <= 320

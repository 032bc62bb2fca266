"""The page as a driver uses it. A test that takes `everywhere` runs in Chromium and in Firefox."""

import json
import re

import pytest

import bmsim
from bmsim.webpage.words import choose_words
from tests.cases import ROOT, scale_with_kinds, small_scale
from tests.webpage.spellings import spellings
from tests.webpage.visit import DESKTOP, PHONE

EXAMPLE = "class=11&time=0.5&reported=0&base_premium=400&loss=700"
JAPAN = bmsim.load("japan-kinds", {"horizon": 4, "scale.deductible": 50})
FRANCE = bmsim.load("france", {"horizon": 3})
INJURY = "injury to someone else"
UNCOUNTED = "own injury or legal costs only"

# Chromium takes the tests with no mark. Each browser has a phone's screen, unless a test asks for another.
everywhere = pytest.mark.parametrize("tab", ["chromium", "firefox"], indirect=True)


@pytest.fixture
def tab(request):
    return request.getfixturevalue(f"{getattr(request, 'param', 'chromium')}_tab")


@pytest.fixture(scope="module", params=["en", "fr", "de", "ja"])
def language(request):
    """With this scope pytest runs the tests of one language together, and they share its page."""
    return request.param


@pytest.fixture
def japan(visit):
    return lambda address="", language="en": visit(JAPAN, address, currency="€", language=language)


@pytest.fixture
def small_french(visit):
    """Three of the French levels, and two that are numbers of another kind."""
    levels = {"0.50": 0.5, "0.79": 0.79, "1.00": 1.0, "25%": 1.25, "SF 1/2": 1.4}
    scale = bmsim.Scale.from_rules(levels, base_premium=1, up=1)
    scenario = small_scale(horizon=2, scale=scale, start={"class": "1.00"})
    return lambda address="": visit(scenario, address, language="fr")


# Amounts


@everywhere
def test_a_price_is_read_as_it_is_typed(visit):
    page = visit("belgium", EXAMPLE)
    for typed, shown in {"450€50": "450.50", "1200 €": "1 200", "1200 EUR": "1 200", "1.200,-": "1 200"}.items():
        page.type("Size of the loss", typed)
        assert f"this loss of €{shown}" in page.text(), typed
        assert page.decision() == ("pay" if typed == "450€50" else "report")
    page.type("premium", "425€85")
    assert float(page.address()["base_premium"]) == pytest.approx(425.85 / 0.85)


_READ_EACH = """texts => {
    const field = document.getElementById("loss");
    let address;
    history.replaceState = (state, title, url) => (address = url);  // the real one is too slow for so many
    const found = JSON.parse(texts).map(text => {
        field.value = text;
        field.dispatchEvent(new Event("input", {bubbles: true}));
        const loss = new URLSearchParams(address).get("loss");
        return loss === null ? document.getElementById("loss-message").textContent : Number(loss);
    });
    delete history.replaceState;
    return JSON.stringify(found);
}"""


def read_each(page, texts):
    """For each text, the loss that the page takes it for, or else its message."""
    page.put("months", "")  # with no answer to draw, each takes less time
    return json.loads(page.tab.evaluate(_READ_EACH, json.dumps(texts)))


@everywhere
def test_no_generated_spelling_is_read_as_another_amount(japan, language):
    cases = spellings(seed=language, count=300)
    found = read_each(japan(language=language), [case.text for case in cases])
    for case, reading in zip(cases, found, strict=True):
        if isinstance(reading, str):
            assert reading, case
            assert not case.is_plain, (case, reading)
        else:
            assert reading == pytest.approx(case.value, abs=1e-6), case


def test_a_question_is_asked_unless_the_page_writes_thousands_that_way(japan, language):
    page = japan(language=language)
    found = read_each(page, ["1.200", "1,200"])
    expected = {"en": ["?", "?"], "fr": ["?", "?"], "de": [1200, "?"], "ja": ["?", 1200]}[language]
    assert ["?" if isinstance(reading, str) else reading for reading in found] == expected

    # Both readings that a question offers can be typed as they are shown.
    questions = read_each(page, ["1234.567", "1234,567", "450€5"])
    offered = [number for question in questions for number in re.findall(r"\d[\d.,]*", question)]
    assert read_each(page, offered) == [1234567, 1234.567, 1234567, 1234.567, 450.5, 450.05]


@pytest.mark.parametrize(
    ("currency", "read", "refused"),
    [
        ("CHF", ["Fr. 12.50", "Fr.12.50", "12 Fr. 50", "chf 12.50"], ["12.50 €", "CHF.50"]),
        ("kr.", ["12,50 kr.", "kr 12,50"], ["12,50 $"]),
        ("R$", ["R$ 12,50", "12$50"], ["12,50 USD"]),
        ("", ["12,50 €", "$12.50", "12€50"], ["12,50 k", "€12.50$"]),
    ],
)
def test_other_currencies(visit, currency, read, refused):
    found = read_each(visit(small_scale(horizon=1), currency=currency), read + refused)
    assert found[: len(read)] == [12.5] * len(read)
    assert all(isinstance(message, str) for message in found[len(read) :])


def test_a_bad_entry_gets_a_message_beside_its_field_and_no_answer(visit):
    page = visit("belgium", EXAMPLE)
    in_all = {"": "Enter a number", "-3": "negative", "abc": "not a number", "1,2,3": "not a number"}
    own = {
        "Claims reported": {"1.5": "whole number", "1€": "not a number"},
        "Months since": {"13": "0 to 12"},
        "premium": {"84.99": "from €85 to €1\u202f360", "1360.01": "from €85 to €1\u202f360"},
        "Size of the loss": {"0": "above 0", "1.200": "1200 or 1.2?", "9" * 400: "too large", "9$": "counts in €"},
    }
    for label, faults in own.items():
        good = page.value(label)
        for typed, words in (in_all | faults).items():
            page.put(label, typed)
            assert words in page.message(label), (label, typed)
            assert page.number("barrier") is None
        assert page.count("#year-chart") == 0
        page.put(label, good)
        assert page.message(label) == ""
        assert page.number("barrier") > 0


# Kinds that leave nothing to weigh


@everywhere
@pytest.mark.parametrize(("field", "wrong"), [("premium", "5"), ("loss", ""), ("level", "x")])
def test_what_the_kind_settles_is_said_although_an_entry_is_wrong(japan, field, wrong):
    page = japan()
    page.put(field, wrong)
    assert page.text().startswith("No answer yet.")

    page.put("Kind of loss", INJURY)
    assert page.text().startswith("Report this loss. A loss of this kind must be reported")
    assert "must be reported" in page.text("#kind-note")
    assert page.decision() == "report"
    assert page.number("barrier") is None
    page.tap("#show-answer")
    assert page.is_in_sight("#verdict")

    page.put("Kind of loss", UNCOUNTED)
    assert page.text().startswith("A claim of this kind does not count against your bonus.")
    assert "does not count" in page.text("#kind-note")
    assert page.message(field).split()[-1] in page.text("#explanation small")


@everywhere
def test_a_loss_that_must_be_reported_has_no_cheaper_line(japan):
    page = japan("class=12&kind=injury")
    page.open_tables()
    assert page.count("#premiums-chart polyline") == 1
    assert page.count("#premiums-chart polygon, #premiums-legend, #year") == 0
    assert page.text("#premiums-table") == "Renewal If you report (level) 1 €492 (9) 2 €486 (10) 3 €480 (11)"
    assert "adds" not in page.text("#premiums-summary")
    assert "The choice is yours" not in page.text("#assumptions")
    page.put("Kind of loss", "collision with a car or object")
    assert page.count("#premiums-chart polyline") == 2


def test_a_kind_that_does_not_count(japan):
    page = japan("kind=no+count&loss=200")
    assert "all but the example\u2019s deductible of €50. A claim of this kind does not count" in page.text()
    assert page.count("#reasons") == 0
    for repay in (200, "x"):
        page.follow(kind=UNCOUNTED, repay=repay)  # by its description
        assert page.decision() == "leave"
        assert "nothing is worth repaying" in page.text()


# The address


@everywhere
def test_a_half_typed_amount_does_not_come_back_as_an_answer(visit):
    page = visit("belgium", EXAMPLE)
    page.type("Size of the loss", "1.200")
    page.reload()
    assert page.value("Size of the loss") == "1.200"
    assert "1200 or 1.2?" in page.message("Size of the loss")
    assert page.decision() is None


@everywhere
def test_a_reload_keeps_the_form_whatever_is_wrong_with_it(japan):
    page = japan("time=1.5&class=12/3", language="de")
    rounds = [
        {"loss": "", "months": "3,5"},
        {"premium": "9", "years": "x&y=1#", "reported": "1,5"},
        {"level": "99", "premium": "612,5", "months": "13"},
        {"level": "17", "years": "2", "months": "12", "reported": "1", "loss": "700,5"},
    ]
    for changes in rounds:
        for field, text in changes.items():
            page.put(field, text)
        before = (page.entries(), page.text())
        page.reload()
        assert (page.entries(), page.text()) == before, changes
    assert page.decision()


def test_a_wrong_link_stays_wrong_when_another_field_changes(japan):
    page = japan("kind=hail&loss=100&repay=200")
    page.put("months", "3")
    page.reload()
    assert page.message("Kind of loss")
    assert page.message("Your question")


@everywhere
@pytest.mark.parametrize(("premium", "level"), [("340", "11"), ("400", "14"), ("150", "22")])
def test_a_typed_premium_stays_after_a_reload_and_a_change_of_level(visit, premium, level):
    """The first two are the example's at that level, and the last is too low for it."""
    page = visit("belgium", EXAMPLE)
    page.type("premium", premium)
    page.put("level", level)
    page.reload()
    page.put("level", "5")
    assert page.value("premium") == premium


def test_the_example_premium_follows_the_level_also_after_a_reload(visit):
    page = visit("belgium", EXAMPLE)
    page.put("level", "21")
    assert page.value("premium") == "640"
    page.reload()
    page.put("level", "14")
    assert page.value("premium") == "400"


def test_an_address_that_the_browser_refused_is_written_later(visit):
    page = visit("belgium", EXAMPLE)
    page.tab.evaluate("() => { history.replaceState = () => delete history.replaceState; }")
    page.put("loss", "900")
    page.tab.wait_for_function("location.hash.endsWith('loss=900')")


def test_what_is_typed_gives_the_state_of_advise(visit):
    page = visit("belgium")
    page.put("premium", "615,50")
    page.put("level", "18")
    page.put("Claim-free years in a row", "2 years")
    page.put("Months since", "3")
    page.put("Size of the loss", "700,50")
    address = page.address()
    assert float(address.pop("base_premium")) == pytest.approx(615.5 / 1.23)
    assert address == {"class": "18/2", "time": "0.25", "reported": "0", "loss": "700.5"}

    solution = bmsim.solve(bmsim.load("belgium", {"scale.base_premium": 615.5 / 1.23}))
    assert page.number("barrier") == pytest.approx(solution.barrier("18/2", time=0.25), rel=0.01)
    page.put("Months since", "12")  # the eve of the renewal
    page.reload()
    assert page.number("barrier") == pytest.approx(solution.barrier("18/2", time=0.9999), rel=0.01)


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
        assert page.message(label), entries
        assert page.number("barrier") is None, entries


# Levels


@everywhere
def test_a_level_can_be_typed_and_the_answer_names_it(visit, small_french):
    page = visit("belgium", "class=1")
    page.tap("#level")
    page.tab.keyboard.type("11")
    assert "This is for level 11." in page.text()
    page.type("level", "18")
    assert "This is for level 18 (Claim-free years in a row: None)." in page.text()

    page = small_french()
    page.type("level", "0,79")
    assert page.address()["class"] == "0.79"
    assert "pour le niveau 0,79." in page.text()


def test_a_level_is_found_however_it_is_spelt_and_never_guessed(small_french):
    page = small_french()
    spelt = {"0.79": "0.79", ",79": "0.79", "0,5": "0.50", "1": "1.00", "25": "25%", "25 %": "25%", "sf1/2": "SF 1/2"}
    unknown = dict.fromkeys(["", "0,7", "0,791", "79", "1%", "SF", "2 5"])
    for typed, level in (spelt | unknown).items():
        page.put("level", typed)
        assert page.address().get("class") == level, typed
        assert bool(page.message("level")) == (level is None), typed


@everywhere
def test_a_level_can_be_chosen_from_the_list(small_french):
    page = small_french()
    page.tap("#level-list summary")
    assert page.text("#level-buttons") == "0,50 0,79 1,00 25% SF 1/2"
    page.tap("#level-buttons :last-child")
    assert page.address()["class"] == "SF 1/2"
    assert page.count("#level-buttons") == 0


def test_memory_is_asked_only_where_it_matters(visit):
    page = visit("belgium", EXAMPLE)
    assert page.count("select") == 0
    page.put("level", "17")
    assert page.options("Claim-free years in a row") == ["None, or 1 year", "2 years", "3 years"]
    assert visit(FRANCE, "class=0.50/3").value("in a row at this level") == "3 years or more"


def test_classes_that_no_count_tells_apart_are_described_by_their_moves(visit):
    classes = [
        {"name": "plain", "level": "good", "relativity": 0.5, "next": ["plain", "bad"]},
        {"name": "protected", "level": "good", "relativity": 0.6, "next": ["protected", "plain", "bad"]},
        {"name": "bad", "relativity": 1.0, "next": ["protected", "bad"]},
    ]
    scenario = scale_with_kinds(horizon=1, start={"class": "plain"}, scale={"base_premium": 1.0, "classes": classes})
    assert visit(scenario).options("Your class at this level") == [
        "plain: next plain, or bad after a claim",
        "protected: next protected, or plain or bad after a claim",
    ]


# Reaching the answer


@everywhere
def test_on_a_phone_one_tap_leads_to_the_answer_or_to_the_fault(japan):
    page = japan()
    page.tab.set_viewport_size(PHONE | {"height": 280})  # what the keypad leaves
    page.type("loss", "5000")
    assert not page.is_in_sight("#verdict")
    page.tap("#show-answer", scroll=False)
    assert page.is_in_sight("#verdict")
    assert page.text(":focus").startswith("Report this loss of €5 000.")

    page.put("level", "")
    page.tap("#show-answer")
    assert page.is_in_sight("#level:focus + .message")


@everywhere
def test_on_a_wide_screen_the_answer_stays_beside_the_form(visit):
    page = visit(JAPAN, screen=DESKTOP, currency="€", language="en")
    page.tap("#loss")
    assert page.is_in_sight("[role=status]")
    page.type("loss", "5000")
    page.tab.keyboard.press("Enter")
    assert page.text("#answer:focus").startswith("Report this loss of €5 000.")


def test_the_keyboard_reaches_everything_and_each_stop_has_a_name(visit):
    tab = visit("belgium", "class=20").tab
    tab.reload()  # so that the first Tab starts from the top
    stops = []
    for _ in range(11):
        tab.keyboard.press("Tab")
        stops.append(tab.locator(":focus").aria_snapshot().split(":")[0].removesuffix(" [required]"))
    assert stops[:2] == ['- radio "Should I report a loss?" [checked]', '- textbox "Your bonus-malus level"']
    assert stops[3:9] == [
        '- combobox "Claim-free years in a row"',
        '- textbox "Claims reported since renewal"',
        '- textbox "Months since your last renewal"',
        '- textbox "This year\u2019s premium (€)"',
        '- textbox "Size of the loss (€)"',
        '- button "Show the answer"',
    ]
    tab.keyboard.press("Enter")
    assert tab.get_by_role("columnheader", name="Break-even loss").is_visible()
    assert tab.get_by_role("img", name="Chart of").count() == 2


@pytest.mark.parametrize("width", [320, 800, 1280])
def test_nothing_runs_off_the_screen(visit, width):
    screen = {"width": width, "height": 700}
    page = visit(FRANCE, "class=0.50/3&base_premium=2400&loss=123456789.5&time=1.9&reported=1", screen=screen)
    page.open_tables()
    assert page.fits()


def test_a_long_name_of_a_kind_fits_a_phone(visit):
    scenario = scale_with_kinds(horizon=2).replace({"claims.kinds.scrape.name": "W" * 80})
    page = visit(scenario, "reported=1&repay=0.1", screen={"width": 320, "height": 700})
    assert "W" * 80 in page.text()
    assert page.fits()


# Repaying


@everywhere
def test_the_heading_follows_the_question_and_a_repayment_is_told_to_wait(japan):
    page = japan("class=12&time=0.5")
    assert page.text("h1") == "Should I report this loss?"
    assert "The deductible of €50 is the example\u2019s" in page.text()
    assert "wait" not in page.text()
    page.tap("#ask-repay")
    assert page.text("h1") == "Should I pay back this claim?"
    assert page.tab.evaluate("() => document.title") == page.text("h1")
    assert "If you may wait until just before the renewal" in page.text()


def test_the_offer_to_repay_counts_the_claim_and_keeps_it_in_the_address(japan):
    page = japan("class=12&time=0.5")
    page.tap("#ask-repay")
    assert page.value("Claim points") == "3"
    assert "loss" not in page.entries()
    page.put("Kind of loss", "glass, theft, storm or vandalism")
    page.put("Sum to pay back", "150")
    expected = {"class": "12", "time": "0.5", "reported": "1", "base_premium": "600", "kind": "glass or theft"}
    assert page.address() == expected | {"repay": "150"}
    page.reload()
    page.open_tables()
    assert page.text().startswith("Repay this claim of €150.")
    assert "If you leave it (level) If you repay (level) 1 €480 (11) €294 (13)" in page.text("#premiums-table")

    page.put("Claim points", "2")  # a person's own count stays
    page.put("Kind of loss", "collision with a car or object")
    assert "enter 3 or more" in page.message("Claim points")
    page.tap("#ask-loss")
    assert page.address()["reported"] == "2"
    assert "repay" not in page.address()


# Languages and words


@pytest.fixture(scope="module")
def first_seen():
    """What the first language showed, for the others to match."""
    return {}


WRITTEN = {
    "en": ("Report this loss of €1 234.50.", "4%", "collision with a car or object"),
    "fr": ("Déclarez ce sinistre de 1 234,50 €.", "4 %", "collision (véhicule ou objet)"),
    "de": ("Melden Sie diesen Schaden von 1.234,50 €.", "4 %", "Kollision mit Auto oder Objekt"),
    "ja": ("この€1,234.50の損害には保険を使いましょう。", "4%", "車や物との衝突"),
}


@everywhere
def test_each_language_writes_the_same_numbers_in_its_own_way(japan, first_seen, language):
    verdict, interest, kind = WRITTEN[language]
    page = japan("class=17/3&time=0.25&loss=1234.5", language)
    numbers = (page.number("barrier"), page.number("saving"), shown_digits(page))
    assert numbers == first_seen.setdefault("numbers", numbers)
    assert page.text("#verdict") == verdict
    assert interest in page.text("#assumptions")
    assert page.options("kind")[0] == kind
    assert page.tab.evaluate("() => document.documentElement.lang") == language
    assert page.fits()


def shown_digits(page):
    """The digits of each figure in the answer and the tables."""
    page.open_tables()
    cells = page.tab.evaluate("() => [...document.querySelectorAll('strong, td')].map(cell => cell.textContent)")
    return [re.sub(r"\D", "", cell) for cell in cells]


def test_no_english_is_left_on_a_japanese_page(japan):
    page = japan(language="ja")
    for entries in [
        {"class_": "17/3"},
        {"kind": "injury"},
        {"kind": "no count", "loss": 10},
        {"reported": 3, "repay": 100, "time": 1.5},
        {"kind": "hail", "class_": "0", "time": 9, "reported": 0.5, "loss": "1.2.3", "base_premium": ""},
    ]:
        page.follow(**entries)
        page.open_tables()
        labels = page.tab.evaluate("() => [...document.querySelectorAll('[aria-label]')].map(each => each.ariaLabel)")
        assert set(re.findall("[A-Za-z]+", " ".join([page.text("body"), *labels]))) == {"bmsim"}, entries


@everywhere
def test_a_publishers_words_and_names_stay_text(visit):
    marked = '</script><b>$data ${1} &amp; "{0}" $&'
    english = choose_words("en", {}, []).texts
    words = {key: marked + (text if isinstance(text, str) else text["other"]) for key, text in english.items()}
    names = ["</script><b>", "<!--<script>", "a&b=c #$title"]
    kinds = ['"><b>${1}`', "=1+1 & {count}", "__proto__", names[0]]
    scale = bmsim.Scale.from_rules(dict(zip(names, [0.5, 1, 2], strict=True)), base_premium=1, up=1)
    scenario = small_scale(horizon=2, scale=scale, start={"class": names[0]}).replace(
        {"claims.kinds": [{"name": name, "share": 0.25, "points": 2} for name in kinds]}
    )
    title = "</title><b>$data &amp;"
    page = visit(scenario, title=title, currency="<b>$", words=words)
    page.open_tables()
    assert page.text("h1") == title
    assert page.tab.evaluate("() => document.title") == title
    assert page.text("#level-buttons") == " ".join(names)
    for part in ("#verdict", "#show-answer", "#year-summary", "#assumptions", "footer"):
        assert page.text(part).startswith(marked), part
    assert "<b>$0.50" in page.text()
    assert page.options("kind") == kinds

    page.put("level", names[2])
    page.put("kind", kinds[1])
    page.reload()
    assert page.value("level") == names[2]
    assert all(f"“{kinds[1]}”" in page.text(part) for part in ("#answer", "#points-hint", "#assumptions"))
    assert page.count("b") == 0


def test_a_publishers_own_language_sets_its_numbers_and_plurals(visit, tmp_path):
    text = (ROOT / "bmsim" / "webpage" / "languages" / "en.toml").read_text(encoding="utf-8")
    polish = 'counts.few = "{kind}: {count} punkty."\ncounts.one'
    (tmp_path / "pl.toml").write_text(text.replace('"en"', '"pl"').replace("counts.one", polish), encoding="utf-8")
    page = visit(scale_with_kinds(horizon=2), "kind=crash&loss=12345.5", words=tmp_path / "pl.toml", currency="zł")
    assert page.text("#verdict") == "Report this loss of 12 345,50 zł."
    assert "crash: 2 punkty." in page.text()

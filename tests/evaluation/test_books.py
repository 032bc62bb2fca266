"""Reading a book, and seating drivers in it, as `project` shows them in year 0."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bmsim
from tests.cases import reference
from tests.evaluation.test_project import GROUPS, two_classes

POLICIES = pd.DataFrame({"level": ["good", "bad", "good"], "years": [1, 0.5, 0.5], "claims": [1, 0, 1]})


def year_0(scenario, by="class", **options):
    return bmsim.project(scenario, "always", by=by, years=1, **options)


def test_raking_keeps_the_odds_ratio_of_the_steady_state():
    """Two groups on two classes make a table of four cells, which its margins and its odds ratio decide."""
    odds = np.expm1([0.4, 1.0])  # of being in `bad`

    def bad(factor):
        return 0.5 * factor * odds / (1 + factor * odds)

    seats = bad(optimize.brentq(lambda factor: bad(factor).sum() - 0.2, 0, 9))
    table = year_0(two_classes(portfolio={"groups": GROUPS}), spread={"good": 8, "bad": 2})
    assert table.share.tolist() == pytest.approx([0.8, 0.2], abs=1e-9)
    assert table.reports[1] == pytest.approx(seats @ [0.4, 1.0] / 0.2, rel=1e-4)
    assert table.reported_frequency[0] == pytest.approx(0.7)


def test_an_entry_class_that_the_steady_state_never_reaches_gets_its_drivers():
    everyone = year_0(reference("entry-class"), spread="new=1")
    assert (everyone.share[3], everyone.reports[3]) == pytest.approx((1, 0.15))
    some = year_0(reference("entry-class"), spread="A=6,C=1,new=3")
    assert some.share.tolist() == pytest.approx([0.6, 0, 0.1, 0.3], abs=1e-9)
    assert some.reports[0] < some.reports[3] < some.reports[2]


def test_a_name_is_a_level_unless_another_name_is_only_a_class():
    belgium = bmsim.load("belgium", {"portfolio": None})
    by_level = year_0(belgium, spread="17=1").set_index("class").share
    assert by_level[["17", "17/2", "17/3"]].sum() == pytest.approx(1)
    assert by_level["17/2"] > 0.05
    by_class = year_0(belgium, spread="17=1,17/2=3").set_index("class").share
    assert by_class[["17", "17/2"]].tolist() == pytest.approx([0.25, 0.75])


def test_policies_count_by_their_exposure_or_their_weight(tmp_path):
    POLICIES.to_csv(file := tmp_path / "book.csv", index=False, sep=";", decimal=",")
    for options in ({"book": file, "exposure": "years"}, {"book": POLICIES, "weight": "years"}):
        with warnings.catch_warnings(action="ignore", category=bmsim.DataWarning):
            assert year_0(two_classes(), class_="level", **options).share.tolist() == pytest.approx([0.75, 0.25])


def test_a_class_that_was_stored_as_a_number_is_found():
    names = {"scale.classes.good.level": "0.50", "scale.classes.bad.level": "1.00"}
    book = pd.DataFrame({"coefficient": [0.5, 0.5, 0.5, 1.0]})
    assert year_0(two_classes(**names), "level", book=book, class_="coefficient").share.tolist() == [0.75, 0.25]


def test_no_policy_is_dropped_without_a_note():
    book = pd.DataFrame({"level": ["good", None, "bad", "bad", "bad"], "years": [1, 1, 0, 1, 1], "cover": [*"aaaab"]})
    with pytest.warns(bmsim.DataWarning) as notes:
        table = year_0(two_classes(), book=book, class_="level", exposure="years", where={"cover": "a"})
    assert table.share.tolist() == pytest.approx([0.5, 0.5])
    said = " ".join(str(note.message) for note in notes)
    for reason in ("kept 4 of 5", "1 row where 'years' is zero", "1 row where 'level' is empty"):
        assert reason in said


def test_claims_that_year_0_clearly_misses_get_a_warning_that_names_calibrate():
    book = pd.DataFrame({"level": "good", "claims": [0, 1], "paid": [None, 1.0], "policies": [3000, 7000]})
    options = {"book": book, "class_": "level", "count": "claims", "amount": "paid", "weight": "policies"}
    with warnings.catch_warnings(action="error"):
        year_0(two_classes(), **options)
    with pytest.warns(bmsim.DataWarning, match=r"0\.6 reports a policy, where the book has 0\.7.*`calibrate`"):
        year_0(two_classes(**{"claims.rate": 0.6}), **options)
    with pytest.warns(bmsim.DataWarning, match=r"gives claims paid of 1\.4 a policy, where the book has 0\.7"):
        year_0(two_classes(**{"claims.size.mean": 2}), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spread": "good=1,ugly=1"}, "unknown class 'ugly'"),
        ({"spread": "good=0"}, "no weight above 0"),
        ({"spread": "good=-1,bad=2"}, "the weight of 'good' must be a number, 0 or more"),
        ({"spread": [1, 2]}, "weights by name"),
        ({"book": POLICIES.replace("bad", "7"), "class_": "level"}, "'level': unknown class '7'"),
        ({"book": POLICIES.assign(years=0), "class_": "level", "exposure": "years"}, "the book has no weight"),
        ({"book": POLICIES.assign(years=0), "class_": "level", "weight": "years"}, "the book has no weight"),
        ({"book": POLICIES}, "--book needs --class"),
        ({"book": POLICIES, "class_": "level", "spread": "good=1"}, "Give one of them"),
        ({"spread": "good=1", "count": "claims"}, "--count describes the file of a book"),
    ],
)
def test_a_bad_book_names_its_cause(options, message):
    with pytest.raises(bmsim.InputError, match=message):
        year_0(two_classes(), **options)

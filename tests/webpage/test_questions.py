import pytest

import bmsim
from bmsim.webpage.questions import levels_of


def asked(scenario):
    """For each class that is asked about: the question, and the fewest and most years that lead to it."""
    return {
        scenario.states.names[class_]: (level["question"], answer.get("years"))
        for level in levels_of(scenario)
        for answer in level["answers"]
        for class_ in answer["classes"]
        if level["question"]
    }


def test_belgium_asks_for_claim_free_years():
    found = asked(bmsim.load("belgium"))
    assert {question for question, _ in found.values()} == {"claim_free"}
    assert {name.partition("/")[0] for name in found} == {"16", "17", "18", "19", "20", "21"}
    answers = [found[name][1] for name in ("18", "18/1", "18/3", "17", "16")]
    assert answers == [(0, 0), (1, 1), (3, 3), (0, 1), (0, 2)]


def test_france_asks_about_each_of_its_two_rules():
    found = asked(bmsim.load("france"))
    assert found["0.50/3"] == ("claim_free_here", (3, None))
    assert found["1.18/1"] == ("claim_free", (1, 1))
    assert "1.01/1" not in found  # a clean year takes it below 1.00 with or without the rule
    assert len({question for question, _ in found.values()}) == 2


def test_japan_asks_for_its_counter():
    found = asked(bmsim.load("japan"))
    assert {question for question, _ in found.values()} == {"surcharge"}
    for name, (_, (fewest, most)) in found.items():
        counter = int(name.partition("/")[2] or 0)
        assert fewest <= counter <= most, name
        assert fewest in (0, most), name


@pytest.mark.parametrize("name", ["france-kinds", "japan-kinds"])
def test_the_scales_with_points_are_asked_about_in_years(name):
    assert all(years for _, years in asked(bmsim.load(name)).values())


def test_classes_that_differ_only_in_their_risk_are_told_apart():
    classes = [
        {"name": "calm", "level": "1", "relativity": 1, "next": ["calm", "2"]},
        {"name": "shaken", "level": "1", "relativity": 1, "next": ["calm", "2"]},
        {"name": "2", "relativity": 2, "next": ["shaken", "2"]},
    ]
    scenario = bmsim.load("malaysia", {"start.class": "2", "scale.classes": classes})
    assert asked(scenario) == {}
    assert set(asked(scenario.replace({"scale.classes.shaken.risk": 2}))) == {"calm", "shaken"}


@pytest.mark.parametrize("name", ["france", "japan"])
def test_classes_that_share_an_answer_share_their_barriers(name):
    scenario = bmsim.load(name, {"horizon": 12})
    solution = bmsim.solve(scenario)
    names = scenario.states.names
    answers = [answer["classes"] for level in levels_of(scenario) for answer in level["answers"]]
    assert sorted(class_ for classes in answers for class_ in classes) == list(range(len(names)))
    pairs = [[names[classes[0]], names[other]] for classes in answers for other in classes[1:]]
    assert pairs
    for reported in range(3):
        first, other = solution.barrier(pairs, time=0.5, reported=reported).T
        assert first == pytest.approx(other, abs=1e-6)

"""Natural mistakes in a scenario or a function: each gets the number that it always got, and a word."""

import warnings

import numpy as np
import pytest

import bmsim


@pytest.fixture
def no_warning():
    with warnings.catch_warnings(action="error"):
        yield


@pytest.fixture(scope="module")
def brazil():
    return bmsim.load("brazil", {"horizon": 2})


@pytest.mark.parametrize("argument", ["time", "deductible", "wealth", "age"])
def test_a_premium_function_is_told_that_it_gets_the_clock(paper, argument):
    premium = eval(f"lambda {argument}: 1 + 0.1 * {argument}")
    with pytest.warns(bmsim.DataWarning, match=rf"classes.C2.premium.*'{argument}'.*given the clock") as caught:
        slipped = paper.replace({"classes.C2.premium": premium})
    assert caught[0].filename == __file__
    line = paper.replace({"classes.C2.premium": [[0, 1], [10, 2]]})
    assert bmsim.solve(slipped).barrier() == pytest.approx(bmsim.solve(line).barrier(), abs=1e-6)


@pytest.mark.parametrize("premium", [lambda clock: 1 + clock, lambda s: 1 + s, np.exp])
def test_a_premium_function_of_the_clock_is_left_in_peace(paper, premium, no_warning):
    assert paper.replace({"classes.C2.premium": premium}).classes[1].premium is premium


@pytest.mark.parametrize(
    "policy",
    [
        lambda class_: np.where(class_ == 6, 1e9, 0.0),
        lambda class_: np.where(class_ != 6.0, 0.0, 1e9),
        lambda class_: 1e9 * np.isin(class_, [5, 6]),
        lambda class_: 1e9 if class_ in (5, 6) else 0.0,
        lambda class_, time: 1e9 if time >= 0 and class_ == 6 else 0.0,
    ],
)
def test_a_class_compared_with_a_number_is_noticed(brazil, policy):
    with pytest.warns(bmsim.DataWarning, match="never matches"):
        barrier = bmsim.solve(brazil, policy).barrier("6")
    assert barrier == 0


@pytest.mark.parametrize(
    "policy",
    [
        lambda class_: np.where(class_ == "6", 50.0, 0.0),
        lambda class_: np.where(class_.astype(int) == 6, 50.0, 0.0),
        lambda class_: 50.0 * np.isin(class_, ["6"]),
        lambda class_: {"6": 50.0}.get(class_, 0.0),
        lambda class_: 50.0 * (int(class_) == 6),
    ],
)
def test_a_class_read_as_text_is_left_in_peace(brazil, policy, no_warning):
    assert list(bmsim.solve(brazil, policy).barrier(["5", "6"])) == [0, 50]


@pytest.mark.parametrize(
    ("name", "key", "message"),
    [
        ("paper", "claims.kinds.glass.points", "has no kinds of claim"),
        ("paper", "claims.kinds.*.points", "has no kinds of claim"),
        ("paper", "scale.classes.C1.deductible", r"has no \[scale\]"),
        ("brazil", "classes.1.deductible", "at scale.classes"),
    ],
)
def test_a_key_in_a_table_that_is_not_there_says_so(name, key, message):
    with pytest.raises(bmsim.InputError, match=message):
        bmsim.load(name, {key: 1})


def test_a_kinds_law_is_changed_from_the_one_that_it_inherits(paper):
    gamma = {"law": "gamma", "mean": 1.0, "sd": 2.0}
    kinds = paper.replace({"claims.size": gamma, "claims.kinds": [{"name": "a", "share": 0.5}, {"name": "b"}]})

    def laws(changes):
        return [kind.law.to_data() for kind in kinds.replace(changes).claims.by_kind]

    assert laws({"claims.kinds.b.size.mean": 3}) == [gamma, gamma | {"mean": 3}]
    assert laws({"claims.kinds.b.size.mean": 3, "claims.size.sd": 5})[1] == gamma | {"mean": 3, "sd": 5}
    new_law = {"claims.kinds.b.size.mean": 3, "claims.kinds.b.size.law": "exponential"}
    assert laws(new_law) == [gamma, {"law": "exponential", "mean": 3}]


def test_a_law_or_a_utility_may_be_in_any_letter_case(paper):
    assert paper.replace({"claims.size.law": "Exponential", "utility.kind": "EXPONENTIAL"}) == paper
    assert paper.replace({"utility": {"kind": "Linear"}}) == paper.replace({"utility.kind": "linear"})


@pytest.mark.parametrize("name", ["paper", "power-utility"])
def test_a_risk_aversion_of_0_is_linear(name):
    assert bmsim.load(name, {"utility.risk_aversion": 0}) == bmsim.load(name, {"utility.kind": "linear"})
    with pytest.raises(bmsim.InputError, match="unknown key 'flor'"):
        bmsim.load(name, {"utility.risk_aversion": 0, "utility.flor": -3})
    with pytest.raises(bmsim.InputError, match=r"risk_aversion: must be 0 or more"):
        bmsim.load(name, {"utility.risk_aversion": -1})


def test_a_floor_is_said_to_have_no_effect_at_a_risk_aversion_of_0(paper):
    with pytest.warns(bmsim.DataWarning, match="floor has no effect"):
        paper.replace({"utility.risk_aversion": 0, "utility.floor": -3})

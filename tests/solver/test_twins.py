"""States of a scale that have the same future, of which an endless solve follows only one."""

import math

import numpy as np
import pytest

import bmsim
from bmsim.solver.endless.twins import stand_ins
from tests.cases import small_scale


def all_but_twins(**changes):
    """After a claim, b is a twin of a. The classes c, d and e differ from b in one thing each."""
    classes = [
        {"name": "a", "relativity": 0.6, "next": ["a", "c", "e"]},
        {"name": "b", "relativity": 0.8, "next": ["d", "c", "e"]},
        {"name": "c", "relativity": 1.0, "next": ["a", "c", "e"], "deductible": 0.4},
        {"name": "d", "relativity": 1.2, "next": ["b", "c", "e"], "risk": 2.0},
        {"name": "e", "relativity": 1.9, "next": ["d", "c", "d"]},
    ]
    scale = {"base_premium": 1.0, "deductible": 0.1, "classes": classes}
    return small_scale(scale=scale, start={"class": "b"}, horizon=math.inf, interest=0, lapse=0.3).replace(changes)


def stand_in_of(scenario):
    states = scenario.states
    names = list(zip(states.labels.tolist(), states.reported.tolist(), strict=True))
    return {name: names[state] for name, state in zip(names, stand_ins(states.rules), strict=True)}


def test_twins_by_hand():
    found = stand_in_of(all_but_twins())
    assert {name: twin for name, twin in found.items() if twin != name} == {("a", 1): ("b", 1), ("a", 2): ("b", 2)}

    belgian = stand_in_of(bmsim.load("belgium"))
    assert belgian["10", 2] == belgian["15", 1] != belgian["10", 1]


@pytest.mark.parametrize("kinds", [None, [{"name": "dent", "share": 0.7}, {"name": "crash", "points": 2}]])
def test_every_state_has_the_value_of_a_long_horizon(kinds):
    """A solve with a horizon follows all states."""
    scenario = all_but_twins(**{"claims.kinds": kinds})
    endless, long = (bmsim.solve(one) for one in (scenario, scenario.replace({"horizon": 90})))
    where = {"class": "*", "time": 0.37, "reported": np.arange(3)} | ({"kind": "crash"} if kinds else {})
    found, expected = endless.table(where), long.table(where)
    for column in ("certainty_equivalent", "barrier"):
        assert (abs(found[column] - expected[column]) <= found.error + expected.error).all()


def test_a_steady_state_is_that_of_the_solved_policy_as_a_table():
    """A fixed policy is followed in all states."""
    scenario = all_but_twins()
    merged, whole = (bmsim.portfolio(scenario, policy) for policy in ("optimal", bmsim.solve(scenario).policy))
    for column in ("share", "reported_frequency", "claims_paid"):
        assert merged[column].tolist() == pytest.approx(whole[column].tolist(), rel=1e-4)

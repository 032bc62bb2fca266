"""The keys that make a claim rate change."""

import numpy as np
import pytest

import bmsim
from bmsim.compiled import as_python
from bmsim.model.rates import trend_at


def test_the_rate_factor_is_the_risk_times_the_trend(paper):
    states = paper.replace({"claims.trend": [[1, 2], [2, 1], [3, 0], [5, 4]], "classes.C2.risk": 1.5}).states
    times = np.array([0, 1, 1.5, 3, 4.5, 9])
    by_hand = [2, 2, 1.5, 0, 3, 4]
    assert list(states.rate_factor(0, times)) == by_hand
    assert list(states.rate_factor(1, times) / 1.5) == by_hand
    assert [as_python(trend_at)(states.rules.trend, time) for time in times] == by_hand
    assert list(states.trend_corners) == [1, 3, 5]
    assert states.highest_rate_factor == 6


def test_a_scenario_without_these_keys_is_written_without_them(paper):
    assert paper.replace({"classes.*.risk": 1}).to_data() == paper.to_data()
    assert "risk" not in paper.to_data()["classes"][0]
    assert not paper.states.rates_vary


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"claims.trend": [[0, 1], [2, -1]]}, "claims.trend: the factor at time 2 is -1"),
        ({"claims.trend": [[2, 1], [1, 1]]}, "claims.trend: the times must rise"),
        ({"claims.trend": [[2024, 1], [2030, 2]]}, "claims.trend: a time is in years since the start"),
        ({"claims.trend": [1.5, 0.5]}, r"claims.trend: must be \[time, factor\] points"),
        ({"claims.trend": 0.02}, r"claims.trend: must be \[time, factor\] points"),
        ({"claims.trend": [[t, 1] for t in range(201)]}, "claims.trend has 201 points, and the limit is 200"),
        ({"claims.trend": [[0, 1e6]]}, "highest of claims.trend is 5e"),
        ({"classes.C2.risk": -1}, "classes.C2.risk: must be 0 or more"),
    ],
)
def test_bad_rates_are_refused_by_their_key(paper, changes, message):
    with pytest.raises(bmsim.BmsimError, match=message):
        paper.replace(changes)

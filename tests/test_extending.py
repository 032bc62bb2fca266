"""The guide's three examples, each held to something that does not use it."""

import numpy as np
import pytest
from scipy import stats

import bmsim
from bmsim.model.losses import LAWS
from bmsim.model.utility import UTILITIES
from tests.test_manual import blocks


@pytest.fixture(scope="module")
def guide():
    laws, utilities, names = list(LAWS), list(UTILITIES), {"__name__": __name__}
    exec("\n".join(blocks("docs/extending.md", "python")), names)
    yield names
    LAWS[:], UTILITIES[:] = laws, utilities


def assert_simulation_agrees(scenario, policies):
    table = bmsim.compare(scenario, policies, paths=20_000, seed=1)
    assert list(table.warning) == [""] * len(policies)
    assert (table.z.abs() < 4).all()


def test_the_new_utility(guide):
    scenario = guide["one_switch"].replace({"horizon": 2})
    mean = bmsim.solve(scenario.replace({"utility.kind": "linear"}), 0.3).value()
    exponential = bmsim.solve(scenario.replace({"utility": {"kind": "exponential", "risk_aversion": 0.2}}), 0.3).value()
    assert bmsim.solve(scenario, 0.3).value() == pytest.approx(mean + 5 * exponential, abs=2e-4)
    assert_simulation_agrees(scenario, ["optimal", "always"])
    neutral = bmsim.portfolio(scenario.replace({"utility.kind": "linear"}), 0.3)
    assert list(bmsim.portfolio(scenario, 0.3).share) == pytest.approx(list(neutral.share), abs=1e-5)
    with pytest.raises(bmsim.InputError, match="never settles"):
        bmsim.portfolio(scenario)


def test_the_new_law(guide):
    scenario = guide["loglogistic"].replace({"horizon": 3, "portfolio": None})
    mean = 300 * (np.pi / 5) / np.sin(np.pi / 5)
    assert scenario.claims.mean_loss == pytest.approx(mean)
    from_scipy = scenario.replace({"claims.size": stats.burr12(5, 1, scale=300)})
    assert bmsim.solve(scenario).barrier() == pytest.approx(bmsim.solve(from_scipy).barrier(), abs=1e-6 * mean)
    assert_simulation_agrees(scenario, ["optimal", "never"])
    reported = scenario.claims.rate / (1 + (400 / 300) ** 5)
    assert bmsim.portfolio(scenario, 400).mean_reported_frequency[0] == pytest.approx(reported, rel=1e-6)


def test_the_new_policy(guide):
    scenario = bmsim.load("brazil", {"horizon": 3, "portfolio": None, "scale.deductible": 50})
    policy = guide["ShareOfPremium"](0.5)

    def by_hand(premium_factor):
        base = premium_factor * scenario.scale.base_premium
        return bmsim.PerClass({c.name: 50 + 0.5 * base * c.relativity for c in scenario.scale.classes})

    solved = bmsim.solve(scenario, policy).certainty_equivalent()
    assert solved == pytest.approx(bmsim.solve(scenario, by_hand(1)).certainty_equivalent(), abs=1e-6)
    assert_simulation_agrees(scenario, [policy])

    # A group with twice the rate pays twice the premiums, and so keeps more.
    rate = scenario.claims.rate
    groups = [{"rate": factor * rate, "weight": 1} for factor in (1, 2)]
    alone = [bmsim.portfolio(scenario.replace({"claims.rate": factor * rate}), by_hand(factor)) for factor in (1, 2)]
    together = bmsim.portfolio(scenario.replace({"portfolio.groups": groups}), policy)
    expected = np.mean([table.mean_reported_frequency[0] for table in alone])
    assert together.mean_reported_frequency[0] == pytest.approx(expected, rel=1e-4)

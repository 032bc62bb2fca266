import math

import numpy as np
import pytest
from scipy import integrate, special

import bmsim
from bmsim import limits
from tests.cases import DATA, HEAVY_TAILS, small_scale

POWER = {"kind": "power", "risk_aversion": 2.0, "linear_below": 1.0}


def test_never_under_power_utility_is_an_integral_over_the_total_loss():
    """The total of Poisson(5) unit exponentials has an atom at 0 and a Bessel density."""
    scenario = bmsim.load("power-utility")

    def term(y):
        root = 2 * math.sqrt(5 * y)
        return scenario.utility(3.75 - y) * math.sqrt(5 / y) * special.i1e(root) * math.exp(root - 5 - y)

    expected = math.exp(-5) * scenario.utility(3.75) + integrate.quad(term, 0, 120, points=[3.25], limit=200)[0]
    solution = bmsim.solve(scenario, "never")
    assert solution.value() == pytest.approx(expected, abs=8 * solution.error)  # the utility's slope there is 8


@pytest.mark.parametrize("utility", [lambda x: -np.exp(-0.5 * x), lambda x: 3 - math.exp(-x / 2)])
def test_a_python_function_gives_what_the_named_utility_does(paper, utility):
    solution = bmsim.solve(paper.replace({"utility": utility}))
    assert solution.certainty_equivalent() == pytest.approx(0.822070, abs=2e-5)
    assert solution.barrier() == pytest.approx(0.236067, abs=2e-5)


def test_wealth_far_from_the_start_gets_its_own_grid(power_optimum, paper):
    """The very rich are all but neutral to risk, and so are those far down the utility's tangent."""
    neutral = bmsim.solve(paper.replace({"utility.kind": "linear"})).barrier()
    assert power_optimum.barrier(wealth=[-500, 1e5]) == pytest.approx(neutral, abs=1e-4)


def test_a_policy_refuses_a_start_that_it_was_not_solved_for(power_optimum):
    with pytest.raises(bmsim.InputError, match="not solved for a start"):
        bmsim.simulate(power_optimum.scenario, power_optimum, at="wealth=500")


@pytest.mark.parametrize(
    ("size", "policy"),
    [
        ({"law": "empirical", "values": [0.2, 0.5, 0.5, 3]}, "optimal"),
        ({"law": "empirical", "values": [0.2, 0.5, 0.5, 3]}, "constant:0.5"),
        (HEAVY_TAILS[0], "never"),
        (HEAVY_TAILS[2], lambda wealth, reported: 0.3 + 0.2 * np.tanh(wealth - 2) + 0.1 * reported),
    ],
)
def test_a_scale_with_interest_and_deductibles_agrees_with_simulation(size, policy):
    scenario = small_scale(utility=POWER).replace({"claims.size": size})
    row = bmsim.compare(scenario, [policy], paths=300_000, seed=1).iloc[0]
    assert abs(row.z) < 4
    assert row.solver_error <= 1e-4 * scenario.claims.size.unit


def test_the_best_fixed_barriers_are_peaks():
    scenario = small_scale(utility=POWER, horizon=3, start={"class": "mid", "wealth": 4})
    constant, per_class = (bmsim.solve(scenario, name) for name in ("best-constant", "best-per-class"))
    for step in (-0.04, 0.04):
        nearby = bmsim.solve(scenario, bmsim.Constant(constant.policy.barrier + step))
        assert nearby.certainty_equivalent() < constant.certainty_equivalent() < per_class.certainty_equivalent()
        moved = per_class.policy.barriers | {"mid": per_class.policy.barriers["mid"] + step}
        assert bmsim.solve(scenario, bmsim.PerClass(moved)).certainty_equivalent() < per_class.certainty_equivalent()


@pytest.mark.parametrize(
    ("utility", "message"),
    [
        (lambda x: -x, "decreases"),
        (lambda x: x - x**2, "decreases"),
        (np.log, "returns -inf"),
        (math.sqrt, "returns nan"),
        (lambda x: 1 + 1e-14 * x, "too flat"),
    ],
)
def test_a_bad_utility_is_refused(paper, utility, message):
    with pytest.raises(bmsim.InputError, match=message):
        bmsim.solve(paper.replace({"utility": utility}))


def test_a_utility_need_only_be_defined_where_wealth_can_go(paper):
    rich = paper.replace({"start.wealth": 50})
    named = rich.replace({"utility": {"kind": "power", "risk_aversion": 1, "linear_below": 1}})
    assert bmsim.solve(rich.replace({"utility": np.log})).value() == pytest.approx(bmsim.solve(named).value(), abs=1e-6)


@pytest.mark.parametrize("size", [HEAVY_TAILS[0], {"law": "weibull", "shape": 0.8, "scale": 1}])
def test_a_python_utility_whose_expectation_is_infinite_is_refused(paper, size):
    scenario = paper.replace({"utility": lambda x: -np.exp(-x / 10), "claims.size": size})
    with pytest.raises(bmsim.BmsimError, match=r"minus infinity|returns -inf"):
        bmsim.solve(scenario, "never")


def test_a_grid_that_would_not_fit_is_refused_before_the_work(monkeypatch):
    monkeypatch.setattr(limits, "total_memory", lambda: 4e9)
    scale = bmsim.Scale.from_rules(np.linspace(0.5, 2, 1000), base_premium=1, up=50)
    with pytest.raises(bmsim.LimitError, match="GB of memory"):
        bmsim.solve(small_scale(scale=scale, start={"class": 0}, utility=POWER, horizon=100))


def test_a_sharp_bend_far_below_the_policyholder_changes_nothing(paper):
    """Ruin is out of reach, so it cannot matter where the utility turns straight."""
    money = {"income": 1000, "start.wealth": 20_000, "claims.rate": 0.2, "claims.size.mean": 1500}
    scenario = paper.replace(money | {"classes.C1.premium": 500, "classes.C2.premium": 1000})
    gentle, sharp = (
        bmsim.solve(scenario.replace({"utility": {"kind": "power", "risk_aversion": 3, "linear_below": knee}}))
        for knee in (5000, 1)
    )
    assert sharp.certainty_equivalent() == pytest.approx(gentle.certainty_equivalent(), abs=0.15)
    assert sharp.barrier() == pytest.approx(gentle.barrier(), abs=0.15)


def test_a_floor_out_of_reach_changes_nothing(paper):
    solution = bmsim.solve(paper.replace({"utility.floor": -1e10, "start.wealth": 5000, "horizon": 1}), "never")
    assert solution.certainty_equivalent() - 5000 == pytest.approx(0.27 - 2, abs=2e-4)


@pytest.mark.parametrize("start", ["0", "3"])
def test_the_tolerance_is_met_from_either_end_of_a_scale(start):
    """From the other end, at the same wealth, premiums alone would lead off the grid."""
    scenario = bmsim.load(DATA / "reference" / "missed-tolerance.toml", {"start.class": start})
    solution, other = bmsim.solve(scenario, "always"), "0" if start == "3" else "3"
    assert solution.error <= 1e-4 * scenario.claims.size.unit
    from_there = bmsim.solve(scenario.replace({"start.class": other, "start.wealth": 8.8}), "always")
    assert solution.certainty_equivalent(other, wealth=8.8) == pytest.approx(
        from_there.certainty_equivalent(), abs=2e-4
    )


def test_a_wide_grid_is_refined_before_its_depth_is_judged():
    """Over so many years the first spacing is far too wide for this utility."""
    scenario = bmsim.load("power-utility", {"horizon": 30, "lapse": 0.4})
    solution = bmsim.solve(scenario, "always", tolerance=3e-3)
    row = bmsim.compare(scenario, [solution], paths=100_000, seed=1).iloc[0]
    assert (solution.converged, abs(row.z) < 4) == (True, True)

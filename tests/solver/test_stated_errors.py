"""A stated error is true, and asking for a smaller one never gives a worse answer."""

import math

import numpy as np
import pytest

import bmsim
from bmsim.solver.backward import refinement
from studies import stated_errors
from tests.cases import reference


def test_a_far_end_that_fades_slowly_is_in_the_error():
    """The value is from a separate implementation, to 7 decimals."""
    solution = bmsim.solve(reference("slow-far-end"))
    assert abs(solution.certainty_equivalent() + 5.4305028) <= solution.error + 5e-8
    assert solution.error <= 1e-6


def test_a_far_end_beyond_the_longest_cut_is_in_the_error():
    scenario = reference("slow-far-end").replace({"lapse": 0.2, "utility.risk_aversion": 0.72})
    with pytest.warns(bmsim.AccuracyWarning, match="cut at 1000 years"):
        solution = bmsim.solve(scenario)
    expected, _, _ = stated_errors.at_long_horizon(scenario, "optimal", 1e-4, horizon=2000)
    assert 1e-4 < abs(solution.certainty_equivalent() - expected[0, 0]) <= solution.error < 0.1


def test_a_far_end_that_does_not_fade_has_no_bound():
    """Without interest this is worth minus infinity, and so little of it takes many thousand years to tell."""
    scenario = reference("slow-far-end").replace({"interest": 1e-7, "utility.risk_aversion": 2.5})
    with pytest.warns(bmsim.AccuracyWarning, match="error has no bound|error estimate is"):
        solution = bmsim.solve(scenario, "always")
    assert solution.error > abs(solution.certainty_equivalent())


@pytest.mark.parametrize("seed", [0, 2, 4, 9])
def test_random_endless_contracts_against_a_long_horizon(seed):
    assert stated_errors.outcome(seed)["ratio"] <= 1


def test_a_wealth_grid_is_cut_early_where_lapses_alone_end_the_contract():
    """Premiums ahead then grow with the horizon, so a nearer one lies off the grid unless that is moved."""
    scenario, policy, _ = stated_errors.case(7)
    endless = bmsim.solve(scenario, policy)
    long = bmsim.solve(scenario.replace({"horizon": 30}), policy)
    assert endless.converged
    assert abs(endless.certainty_equivalent() - long.certainty_equivalent()) <= endless.error + long.error


@pytest.mark.filterwarnings("ignore::bmsim.AccuracyWarning")
def test_a_tolerance_out_of_reach_gives_no_worse_an_answer(monkeypatch):
    """The grid must go deeper than first thought. The spacing alone could use up all the work that is allowed."""
    monkeypatch.setattr(refinement, "PATIENCE", 4e5)
    solutions = [bmsim.solve(reference("rare-ruin-six"), tolerance=tolerance) for tolerance in (1e-2, 1e-4, 1e-7)]
    errors = [solution.error for solution in solutions]
    assert errors == sorted(errors, reverse=True)
    assert abs(solutions[-1].certainty_equivalent() - 8.766828) <= min(errors[-1], 1e-4)


@pytest.mark.filterwarnings("ignore::bmsim.AccuracyWarning")
def test_a_tolerance_out_of_reach_does_not_move_a_cut_so_far_that_the_grid_suffers(monkeypatch):
    monkeypatch.setattr(refinement, "PATIENCE", 2e5)
    scenario, policy, _ = stated_errors.case(7)
    loose, tight = (bmsim.solve(scenario, policy, tolerance=tolerance).error for tolerance in (1e-4, 1e-12))
    assert tight <= loose


@pytest.mark.parametrize(
    ("utility", "remedy"),
    [
        (lambda x: np.minimum(x, 0), "Give a utility that rises and bends gently"),
        ({"kind": "power", "risk_aversion": 8, "linear_below": 1e-4}, "Raise linear_below"),
    ],
)
def test_a_utility_that_no_grid_resolves_gets_a_remedy_of_its_own(paper, monkeypatch, utility, remedy):
    monkeypatch.setattr(refinement, "PATIENCE", 1e5)
    with pytest.raises(bmsim.LimitError, match=remedy):
        bmsim.solve(paper.replace({"utility": utility, "start.wealth": -1}))


def test_the_best_constant_counts_the_years_after_an_early_cut(paper):
    """So little risk aversion needs only a near cut, and changes next to nothing."""
    linear = paper.replace({"horizon": math.inf, "interest": 0.1, "utility.kind": "linear"})
    averse = linear.replace({"utility": {"kind": "exponential", "risk_aversion": 1e-6}})
    found, expected = (bmsim.solve(scenario, "best-constant").policy.barrier for scenario in (averse, linear))
    assert found == pytest.approx(expected, abs=2e-4)

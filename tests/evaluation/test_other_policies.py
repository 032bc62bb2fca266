"""Policies that are not what their class or their name suggests: borrowed solutions, and a user's own classes."""

import math
import warnings

import numpy as np
import pytest

import bmsim
from bmsim.model.policy import Policy, StateBarriers


@pytest.mark.parametrize("as_given", [lambda solution: solution, lambda solution: solution.policy])
def test_a_solution_of_another_scenario_keeps_its_label_and_is_flagged(paper, optimum, as_given):
    other = paper.replace({"claims.rate": 0.3})
    table = bmsim.compare(other, [as_given(optimum), "always"], paths=0)
    assert table.policy.tolist() == ["optimal", "always"]
    assert "another scenario, which differs in claims.rate" in table.warning[0]
    assert table.barrier[0] == pytest.approx(optimum.barrier(), abs=1e-4)
    with pytest.warns(bmsim.DataWarning, match="need not be optimal here"):
        bmsim.simulate(other, as_given(optimum), paths=10)


def test_beside_the_true_optimum_it_has_another_label(paper, optimum):
    table = bmsim.sweep(paper, {"claims.rate": [1, 0.3]}, [optimum, "optimal"], paths=0)
    assert table.policy.tolist() == ["optimal (solved elsewhere)", "optimal"] * 2
    assert (table.warning != "").tolist() == [False, False, True, False]
    assert table.solver_ce[2] < table.solver_ce[3]


def test_only_what_can_change_the_best_policy_is_flagged(paper, optimum):
    moved = paper.replace({"start.class": "C2"})
    with warnings.catch_warnings(action="error", category=bmsim.DataWarning):
        bmsim.simulate(moved, optimum, paths=10)
        bmsim.simulate(paper.replace({"claims.rate": 2}), bmsim.solve(paper, "always"), paths=10)
    assert "start.class" in bmsim.compare(moved, bmsim.solve(paper, "best-constant"), paths=0).warning[0]


class KeepsLate:
    """Barriers of a user's own: report everything in the first year, and nothing after it."""

    uses_time = True
    uses_clock = uses_wealth = False

    def at(self, positions, kind):
        return np.where(positions.time < 1, 0.0, math.inf)


class OwnPolicy(Policy):
    name = "always"  # which it is not

    def __init__(self, barriers):
        self.barriers = barriers

    def bind(self, scenario):
        return self.barriers


def test_a_new_class_of_barriers_is_asked_whether_it_keeps_large_losses(paper):
    table = bmsim.compare(paper, OwnPolicy(KeepsLate()), paths=2000, seed=1)
    assert "variance of utility is infinite" in table.warning[0]


def test_a_subclass_of_a_table_is_asked_for_its_barriers(paper):
    class NeverReports(StateBarriers):
        def at(self, positions, kind):
            return super().at(positions, kind) + math.inf

    policy = OwnPolicy(NeverReports(np.zeros((2, 1))))
    assert bmsim.simulate(paper, policy, paths=100, seed=1).reports.sum() == 0


def test_a_sweep_does_not_store_a_policy_that_its_name_does_not_fix(paper, tmp_path):
    with pytest.raises(bmsim.InputError, match="a policy of your own"):
        bmsim.sweep(paper, {"claims.rate": [1]}, OwnPolicy(KeepsLate()), paths=100, out=tmp_path)

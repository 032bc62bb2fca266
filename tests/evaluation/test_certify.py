import dataclasses
import math
import re

import numpy as np
import pandas as pd
import pytest

import bmsim
from bmsim.evaluation.bounds import BoundBudget, BoundSimulator, as_candidate, covering_error
from bmsim.simulation.martingale.compensator import Compensator
from bmsim.simulation.workers import Workers
from studies.planted_faults import bumped
from tests.cases import random_scenario, reference, small_scale

EXACT = 0.8220702


def widened(row):
    return row.lower - 4 * row.lower_se, row.upper + 4 * row.upper_se


@pytest.mark.parametrize(
    ("name", "exact", "rounding", "span"),
    [
        ("paper", EXACT, 5e-8, 1e-5),
        ("three-classes", 2.936949, 5e-7, 2e-5),
        ("france", -8333.851, 5e-4, 2e-5),
        ("power-utility", 1.755733, 5e-7, 5e-4),
        ("clock-kinds", 1.383913, 5e-7, 2e-5),
        ("ageing", 0.791073, 5e-7, 2e-5),
    ],
)
def test_the_bounds_hold_the_reference_value_closely(name, exact, rounding, span, request):
    scenario = reference(name)
    candidate = request.getfixturevalue("power_optimum") if name == "power-utility" else None
    row = bmsim.certify(scenario, candidate, seed=1, paths=300).iloc[0]
    low, high = widened(row)
    assert low - rounding <= exact <= high + rounding
    assert high - low <= span * scenario.claims.unit
    assert (row.holds, row.note) == (True, "")


@pytest.mark.parametrize("factor", [1.0005, 0.9995])
def test_a_claim_rate_that_is_slightly_wrong_is_found_out(paper, factor):
    row = bmsim.certify(paper, bmsim.solve(paper.replace({"claims.rate": factor})), seed=1, paths=200).iloc[0]
    low, high = widened(row)
    assert (row.holds, low <= EXACT <= high) == (False, True)


@pytest.fixture(scope="module")
def rare_ruin():
    return bmsim.solve(reference("rare-ruin"))


def test_a_rare_ruinous_loss_does_not_move_the_bounds(rare_ruin):
    low, high = widened(row := bmsim.certify(rare_ruin.scenario, rare_ruin, seed=3, paths=300).iloc[0])
    assert (row.holds, row.note) == (True, "")
    assert 8.7441 < low <= 8.74433 <= high < 8.7446


def test_a_claim_that_overrates_a_rare_ruin_is_refuted(rare_ruin):
    row = bmsim.certify(*bumped(rare_ruin, lambda _, time, __: -7.8e-4 * (time == 0)), seed=3, paths=300).iloc[0]
    assert row.holds is np.False_


def test_a_solved_policy_above_the_upper_bound_withholds_the_verdict(paper, optimum, monkeypatch):
    """Both bounds are biased, so that they would confirm a claim that is too low by as much."""
    right = Compensator.advance

    def biased(self, ledger, since, until, numbers):
        return right(self, ledger, since, until, numbers) - 1e-4 * (until - since)

    monkeypatch.setattr(Compensator, "advance", biased)
    row = bmsim.certify(*bumped(optimum, lambda _, time, __: -5e-4 * (time == 0)), seed=1, paths=200).iloc[0]
    assert (row.holds is pd.NA, "lies above the upper bound" in row.note) == (True, True)


def test_what_foresight_gains_at_a_loss_that_no_path_meets_is_counted(monkeypatch):
    """The guess is right, but its barriers keep a rare, large loss. Only the regret at that loss shows it."""
    monkeypatch.setattr("bmsim.simulation.martingale.tilts._ADDED_DEVIATIONS", np.zeros(4))
    monkeypatch.setattr("bmsim.simulation.martingale.tilts._SHOCKS_A_PATH", 0)
    rare = {"must_report": False, "deductible": 0, "share": 1e-5}
    scenario = reference("rare-ruin").replace({f"claims.kinds.rare.{key}": value for key, value in rare.items()})
    solution = bmsim.solve(scenario)
    candidate = as_candidate(scenario, solution)
    report_costs = candidate.implied.report_costs.copy()
    report_costs[1] = 9
    careless = candidate._replace(implied=dataclasses.replace(candidate.implied, report_costs=report_costs))
    budget = BoundBudget(0, 0, 0, sharp=False, more_if_in_doubt=1)
    upper = BoundSimulator(scenario, careless, budget, 500, 1, Workers(1)).upper()
    assert 1e-4 < solution.certainty_equivalent() - upper.value < 4 * upper.se
    assert not upper.reliable


def test_a_wide_error_reaches_as_far_as_it_does_in_utility(paper):
    utility = paper.replace({"utility.risk_aversion": 1}).utility
    assert 4 * covering_error(utility, 3.0, 0.2, 4) == pytest.approx(-math.log(1 - 0.8))
    assert covering_error(utility, 3.0, 0.2, -4) == 0.2
    assert covering_error(utility, 3.0, 0.3, 4) == math.inf


def with_a_free_class(name, **changes):
    scenario = bmsim.load("belgium", {"horizon": 10, "start.class": "0", "claims.rate": 0.07} | changes)
    return scenario, bmsim.solve(scenario.replace({f"scale.classes.{name}.relativity": 1e-9}))


def test_a_fault_in_a_class_that_few_reach_widens_the_bounds():
    """Without tilts, the lower bound lay thousands of standard errors above the optimum."""
    scenario, candidate = with_a_free_class("22")
    low, high = widened(bmsim.certify(scenario, candidate, seed=1, paths=5000).iloc[0])
    assert low <= bmsim.solve(scenario).certainty_equivalent() <= high < low + 0.05


def test_a_fault_that_no_path_meets_is_named(monkeypatch):
    monkeypatch.setattr("bmsim.simulation.martingale.tilts._ADDED_DEVIATIONS", np.zeros(4))
    monkeypatch.setattr("bmsim.simulation.martingale.tilts._SHOCKS_A_PATH", 0)
    scenario, candidate = with_a_free_class("22")
    low, high = widened(row := bmsim.certify(scenario, candidate, seed=1, paths=100).iloc[0])
    assert (row.holds is pd.NA, "states too rare for the paths, such as class" in row.note) == (True, True)
    assert low <= bmsim.solve(scenario).certainty_equivalent() <= high


@pytest.mark.parametrize(("interest", "note"), [(0.002, "upper bound"), (0, "may be minus infinity")])
def test_a_claim_that_forgets_the_very_old_does_not_hold(interest, note):
    scenario = reference("rare-old-age").replace({"interest": interest})
    short = bmsim.solve(scenario.replace({"horizon": 80}))

    def held_still(class_, time, reported, wealth):
        return short.certainty_equivalent(class_, time=np.minimum(time, 80), reported=reported, wealth=wealth)

    row = bmsim.certify(scenario, held_still, seed=1, paths=100).iloc[0]
    assert (row.holds is pd.NA, note in row.note, row.lower - 4 * row.lower_se > -4040.973) == (True, True, False)


def test_a_poor_guess_gives_wide_bounds_that_still_hold(paper):
    row = bmsim.certify(paper, lambda wealth: wealth, seed=1, paths=500).iloc[0]
    low, high = widened(row)
    assert (row.holds, row.claimed_ce, low <= EXACT <= high) == (False, 0, True)
    assert abs(row.lower - 0.758377) < 4 * row.lower_se  # the guess sees no harm in a report, so it always reports


def test_a_researchers_own_solution_is_certified():
    """One report loses the bonus for good. The cost of a report D obeys D' = 0.4 - (1 - exp(-D)) in the time left."""
    classes = [{"name": "A", "premium": 1.0, "on_report": "B"}, {"name": "B", "premium": 1.4, "on_report": "B"}]
    scenario = bmsim.load("paper").replace({"classes": classes, "start.class": "A", "utility.kind": "linear"})

    def own(class_, time, wealth):
        report = np.log((1 - 0.4 * np.exp(-0.6 * (5 - time))) / 0.6)
        return wealth - 0.2 * (5 - time) + report * (class_ == "A")

    low, high = widened(row := bmsim.certify(scenario, own, seed=1, paths=500).iloc[0])
    assert (row.holds, high - low < 1e-5) == (True, True)


@pytest.mark.parametrize("utility", [{"kind": "linear"}, {"kind": "power", "risk_aversion": 2, "linear_below": 1}])
def test_a_function_on_a_scale_is_as_good_as_its_solution(utility):
    scenario = small_scale(utility=utility, horizon=1.5)
    solution = bmsim.solve(scenario)

    def own(class_, time, reported, wealth):
        near = wealth.clip(-4, 4)  # further out it would solve again and again
        return (
            solution.certainty_equivalent(class_, time=time, reported=reported, wealth=near)
            + (wealth - near) / 1.05**time
        )

    row = bmsim.certify(scenario, own, seed=1, paths=500).iloc[0]
    low, high = widened(row)
    assert low - solution.error <= row.claimed_ce <= high + solution.error
    assert high - low < (2e-5 if solution.method == "reduced" else 2e-3)


def test_the_bounds_of_a_fixed_policy_hold_its_value_and_the_optimum(paper):
    row = bmsim.certify(paper, bmsim.solve(paper, "always"), seed=1, paths=500).iloc[0]
    assert row.lower == pytest.approx(0.758377, abs=4 * row.lower_se + 5e-7)
    assert (row.holds, EXACT < widened(row)[1] < EXACT + 0.1) == (True, True)


def test_a_report_that_is_a_gain_is_certified():
    low, high = widened(row := bmsim.certify(random_scenario(1), seed=1, paths=400).iloc[0])
    assert (row.holds, high - low < 2e-5) == (True, True)


def test_losses_with_no_mean_do_not_overflow_the_upper_bound(paper):
    scenario = paper.replace({"claims.size": {"law": "pareto", "shape": 0.8, "scale": 0.3}})
    row = bmsim.certify(scenario, seed=1, paths=400).iloc[0]
    low, high = widened(row)
    assert (row.holds, high - low < 1e-5) == (True, True)


def test_where_foresight_is_too_large_there_is_a_lower_bound_and_a_reason(command):
    run = command("certify power-utility --set claims.rate=3 --set horizon=3 --set start.wealth=9 --paths 200 --seed 1")
    assert (run.status, "at most" in run.out) == (0, False)
    assert "against a limit of 7" in " ".join(run.out.split())


def test_the_command_gives_a_sentence_and_exits_1_on_a_false_claim(command, monkeypatch):
    run = command("certify paper --set horizon=1 --method paper --seed 1 --paths 200")
    assert (run.status, "holds, within its stated error" in " ".join(run.out.split())) == (0, True)
    in_table, in_sentence = re.search(
        r"claim +\S+ +(\S+).* stated error of (\S+)\.", " ".join(run.out.split())
    ).groups()
    assert in_table == in_sentence
    wrong = bmsim.solve(bmsim.load("paper", {"claims.rate": 1.01}))
    monkeypatch.setitem(vars(bmsim), "solve", lambda *_, **__: wrong)
    run = command("certify paper --seed 1 --paths 100")
    assert (run.status, "DOES NOT HOLD" in " ".join(run.out.split())) == (1, True)


@pytest.mark.parametrize(
    ("candidate", "message"),
    [
        (lambda time, wealth: np.where(time > 3, math.nan, wealth), r"the candidate gives nan at \(time=3"),
        (lambda wealth: np.zeros((len(wealth), 2)), "the candidate must return a number for each entry"),
        (lambda x: x, "the candidate has an argument 'x'"),
        ("optimal", "a candidate is a Solution"),
    ],
)
def test_a_bad_candidate_is_refused(paper, candidate, message):
    with pytest.raises(bmsim.InputError, match=message):
        bmsim.certify(paper, candidate)


def test_a_candidate_with_other_classes_is_refused(optimum):
    with pytest.raises(bmsim.InputError, match="candidate was solved for other classes"):
        bmsim.certify(small_scale(), optimum)

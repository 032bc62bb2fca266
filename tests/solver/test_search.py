import numpy as np
import pytest
from scipy import optimize

import bmsim
from bmsim.model.policy import StateBarriers
from bmsim.solver import search, solve
from bmsim.solver.backward.traces import Traces
from tests.cases import random_scenario, small_scale

POWER = {"kind": "power", "risk_aversion": 2.0, "linear_below": 1.0}


@pytest.mark.parametrize(
    ("scenario", "method", "allowed"),
    [
        (random_scenario(0), "auto", 1e-5),
        (random_scenario(1), "auto", 1e-5),
        (small_scale(), "auto", 1e-5),
        (small_scale(utility=POWER), "auto", 1e-2),
        (random_scenario(10), "wealth-grid", 1e-2),
    ],
)
def test_the_forward_pass_gives_the_derivative_for_every_barrier(scenario, method, allowed):
    """Against central differences of the value. Some of the barriers lie below their deductibles."""
    finder, law = solve.Solver(scenario, method)._search, scenario.claims.size
    barriers = np.linspace(0.05, 0.9, len(scenario.states.names))

    def value(moved):
        policy = StateBarriers(moved[scenario.states.class_of])
        return Traces(finder.plan, finder.equation, policy).read(finder.start).equivalent[0]

    steps = 1e-4 * np.eye(barriers.size)
    rises = np.array([value(barriers + step) - value(barriers - step) for step in steps])
    expected = rises / (law.survival(barriers - 1e-4) - law.survival(barriers + 1e-4))
    found = finder._pull(finder._try(barriers)).gain
    assert found == pytest.approx(expected, abs=allowed * np.abs(expected).max())


def test_no_general_optimiser_finds_better_barriers():
    scenario = bmsim.load("three-classes")

    def loss(barriers):
        policy = bmsim.PerClass(dict(zip(scenario.states.names, np.abs(barriers), strict=True)))
        return -bmsim.solve(scenario, policy, tolerance=1e-4).certainty_equivalent()

    general = optimize.minimize(loss, [1, 1, 1], method="Nelder-Mead", options={"xatol": 1e-3, "fatol": 1e-7})
    found = list(bmsim.solve(scenario, "best-per-class").policy.barriers.values())
    assert found == pytest.approx(general.x, abs=3e-3)


@pytest.mark.parametrize("seed", [8, 23, 38])
def test_with_a_few_atoms_no_choice_of_them_is_better(seed):
    scenario = random_scenario(seed)
    names, best = scenario.states.names, bmsim.solve(scenario, "best-per-class")
    for name in names:
        for atom in (0, *scenario.claims.size.atoms):
            other = bmsim.solve(scenario, bmsim.PerClass(best.policy.barriers | {name: atom}))
            assert other.certainty_equivalent() <= best.certainty_equivalent() + 2e-6


def test_the_best_fixed_policies_of_belgium():
    table = bmsim.compare(bmsim.load("belgium"), ["best-constant", "best-per-class"], paths=100, seed=1)
    assert table.solver_ce.tolist() == pytest.approx([-5058.498, -4989.979], abs=1e-3)


def count_calls(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *parts, **keys: calls.append(parts) or original(*parts, **keys))
    return calls


def test_the_number_of_solves_does_not_grow_with_the_classes(monkeypatch):
    trials = count_calls(monkeypatch, search.Search, "_try")
    bmsim.solve(bmsim.load("france"), "best-per-class")
    assert len(trials) < 30


def test_a_comparison_solves_and_searches_once(paper, monkeypatch):
    solves, climbs = (
        count_calls(monkeypatch, solve.Adaptive, "__init__"),
        count_calls(monkeypatch, search.Search, "_climb"),
    )
    bmsim.compare(paper, ["best-per-class", "best-constant", "optimal", "best-constant"], paths=100, seed=1)
    assert (len(solves), len(climbs)) == (3, 2)

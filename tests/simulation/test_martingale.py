import itertools
import math

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bmsim
from bmsim.evaluation.bounds import as_candidate
from bmsim.model.losses import as_loss_law
from bmsim.model.positions import locate_one
from bmsim.simulation.experiment import Experiment
from bmsim.simulation.histories import Source
from bmsim.simulation.martingale.integrals import SurvivalIntegral
from bmsim.simulation.martingale.penalised import Penalised
from bmsim.simulation.martingale.scouts import Scouts
from bmsim.simulation.martingale.tilts import Tilts
from bmsim.simulation.replay import Replayer, advance
from bmsim.simulation.workers import Workers
from studies.random_contracts import contract
from tests.cases import HEAVY_TAILS, random_scenario, reference, small_scale

POWER = {"kind": "power", "risk_aversion": 2.0, "linear_below": 1.0}


@pytest.mark.parametrize(
    "size",
    [{"law": "gamma", "mean": 1, "sd": 2}, HEAVY_TAILS[0], stats.uniform(0.2, 0.9), stats.poisson(1.5)],
)
def test_the_means_are_those_of_quadrature(size):
    law, theta, sizes = as_loss_law(size), np.array([0.031, 0.1, 0.077]), np.array([0.37, 1.0, 6.1])

    def integral(theta, size):
        cuts = np.arange(1, 70) / 10
        return integrate.quad(
            lambda y: math.exp(theta * y) * law.survival(y), 0, size, points=cuts[cuts < size], limit=300
        )[0]

    assert SurvivalIntegral(law, 0.02, 0.1).up_to(theta, sizes) == pytest.approx(
        list(map(integral, theta, sizes)), rel=2e-8
    )


@pytest.mark.parametrize(
    ("scenario", "sharpness"),
    [
        *((random_scenario(seed), 1e-4) for seed in (0, 1, 3, 5)),
        (small_scale(lapse=0.2), 1e-4),
        (contract(8, kinds=True), 1e-4),
        (contract(6, kinds=True), 2e-3),
        (small_scale(utility=POWER, horizon=2.5, lapse=0.1), 2e-3),
        (bmsim.load("paper", {"lapse": 0.3, "horizon": math.inf}), 1e-4),
    ],
)
def test_each_kind_of_policy_agrees_sharply_with_the_solver(scenario, sharpness):
    policies = ["optimal", "constant:0.05", lambda clock: 0.7 + 0.1 * np.minimum(clock, 1)]
    table = bmsim.compare(scenario, policies, sampling="martingale", paths=1000, seed=1)
    assert (abs(table.certainty_equivalent - table.solver_ce) <= 4 * table.ce_se + table.solver_error).all()
    assert (table.ce_se < sharpness * scenario.claims.unit).all()


def wrong_guess(class_, time, clock, wealth):
    return (
        wealth + 0.3 * np.sin(3 * time + 2 * clock) + 0.2 * (clock > 0.4) + 0.3 * np.isin(class_, ["C1", "low", "good"])
    )


def with_wrong_guess(scenario, policy):
    costs, barriers = as_candidate(scenario, wrong_guess).costs, policy.bind(scenario)
    penalised = Penalised(scenario, costs, barriers)

    def run(paths, seed, rare_states=True):
        found = Experiment(scenario, locate_one(scenario), [barriers], seed, [penalised], rare_states).run(
            paths, "martingale", Workers()
        )
        return found.columns["certainty_equivalent"][0], found.columns["ce_se"][0]

    return run


def test_with_a_wrong_value_intervals_still_cover(paper):
    run = with_wrong_guess(paper, bmsim.Constant(0.3))
    value, se = np.transpose([run(400, seed, rare_states=False) for seed in range(200)])
    assert 0.90 <= np.mean(np.abs(value - 0.693542) <= 1.96 * se) <= 0.99


@pytest.mark.parametrize("changes", [{"lapse": 0.25}, {"utility": POWER, "lapse": 0.25, "horizon": 3}])
def test_a_wrong_value_leaves_no_bias_with_lapses_and_deductibles(changes):
    scenario = small_scale(**changes)
    value, se = with_wrong_guess(scenario, bmsim.Constant(0.2))(30_000, 1)
    assert abs(value - bmsim.solve(scenario, "constant:0.2").certainty_equivalent()) < 4 * se


def scripted(choices, states):
    """Reports the k-th loss if the k-th choice says so, while the martingale keeps its own barriers."""
    left = iter(choices)

    def barriers(at, kind):
        chosen = -1.0 if next(left, False) else math.inf
        return np.where(states.to_decide[kind], chosen, states.barriers_if_free[at.state, kind])[:, None]

    return barriers


class SameNumbers:
    def random(self, size):
        return np.full(size, 0.3)


@pytest.mark.parametrize(
    "scenario",
    [
        bmsim.load("three-classes"),
        small_scale(lapse=0.1),
        random_scenario(0),
        small_scale(utility=POWER),
        reference("clock-kinds"),
    ],
)
def test_the_inner_maximum_is_that_of_trying_every_choice(scenario):
    candidate, replayer = as_candidate(scenario, wrong_guess), Replayer(scenario, locate_one(scenario))
    block = Source(scenario, 0.0, 1).plain_up_to(0, 12)
    counts = np.searchsorted(-np.diff(block.first), -np.arange(block.paths))
    short = block.select(np.flatnonzero(counts <= 5))
    best = Penalised(scenario, candidate.costs, candidate.implied, True).utility(replayer, short, 1.0, SameNumbers())

    fixed, tried = Penalised(scenario, candidate.costs, candidate.implied), []
    for choices in itertools.product([False, True], repeat=short.first.size - 1):
        fixed.choices = scripted(choices, scenario.states)
        tried.append(fixed.utility(replayer, short, 1.0, SameNumbers()))
    assert best == pytest.approx(np.max(tried, axis=0), abs=1e-10)
    assert np.ptp(tried, axis=0).max() > 0.1


@pytest.mark.parametrize("scenario", [small_scale(lapse=0.3, horizon=12.5), bmsim.load("paper", {"lapse": 0.6})])
def test_tilted_paths_weigh_back_to_the_true_law(scenario):
    histories, weights, _ = Tilts(scenario, 0.0, 1.0).draw(np.random.default_rng(1), 40_000)
    path = np.concatenate([np.arange(size) for size in np.diff(histories.first)])
    staying = (1 - scenario.lapse) ** np.arange(13)
    years = staying.sum() - staying[-1] / 2 if scenario.scale else (1 - 0.4**5) / scenario.lapse_force
    stays = histories.end > scenario.horizon - 1e-9
    for found, exact in (
        (1, 1),
        (np.bincount(path, histories.losses.size, weights.size), scenario.claims.rate * years),
        (stays, staying[int(scenario.horizon)]),
    ):
        assert abs(np.mean(weights * found) - exact) < 4 * stats.sem(weights * found)
    assert stays.mean() > 5 * staying[int(scenario.horizon)]


def test_tilted_paths_meet_a_rare_kind_and_weigh_it_back(paper):
    kinds = [{"name": "common"}, {"name": "rare", "share": 1e-6, "size": {"law": "exponential", "mean": 50}}]
    histories, weights, _ = Tilts(paper.replace({"claims.kinds": kinds}), 0.0, 1.0).draw(
        np.random.default_rng(1), 40_000
    )
    path = np.concatenate([np.arange(size) for size in np.diff(histories.first)])
    paid = weights * np.bincount(path, histories.losses.size * histories.losses.kind, weights.size)
    assert abs(paid.mean() - 5 * 1e-6 * 50) < 4 * stats.sem(paid) < paid.mean() / 2


def test_scouts_know_the_chance_of_each_class():
    """Under `always` a scale is a Markov chain."""
    scenario = bmsim.load("belgium", {"horizon": 6, "start.class": "0", "claims.rate": 0.02})
    replayer, states = Replayer(scenario, locate_one(scenario)), scenario.states
    scouts = Scouts(replayer, bmsim.Constant(0).bind(scenario), Tilts(scenario, 0.0, 1.0))
    for step in scouts.steps():
        party = step.party
        advance(replayer.rules, replayer.years, party.ledger, np.empty(step.until.size, np.uint32), step.until)
    found = np.bincount(states.class_of[party.ledger["state"]], party.chance, len(states.names))
    moves = np.zeros((found.size, found.size))
    for row, one in zip(moves, scenario.scale.classes, strict=True):
        np.add.at(row, [states.names.index(name) for name in one.next], stats.poisson.pmf(range(len(one.next)), 0.02))
    exact = np.linalg.matrix_power(moves, 5)[states.names.index("0")]
    assert found[exact > 1e-8] == pytest.approx(exact[exact > 1e-8], rel=0.1)


def test_late_years_that_carry_the_value_are_sampled():
    """One path in 60 million lasts for 80 years, but by then it is so poor that it counts."""
    (row,) = bmsim.compare(reference("rare-old-age"), "always", sampling="martingale", seed=1).itertuples()
    assert abs(row.certainty_equivalent - row.solver_ce) < 4 * row.ce_se + row.solver_error


def test_a_policy_with_no_finite_value_is_sampled_plainly(paper):
    table = bmsim.compare(
        paper.replace({"claims.size": HEAVY_TAILS[0]}), ["always", "never"], sampling="martingale", seed=1
    )
    assert table.ce_se[0] < 1e-5
    assert (table.certainty_equivalent[1], "sampled plainly" in table.warning[1]) == (-math.inf, True)


def test_a_target_is_reached_with_the_same_numbers_for_any_jobs(paper, optimum):
    one, two = (
        bmsim.compare(paper, [optimum], sampling="martingale", target_se=7e-8, seed=1, n_jobs=n) for n in (1, 2)
    )
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert 2e-8 < one.ce_se[0] <= 7e-8
    assert abs(one.certainty_equivalent[0] - 0.8220702) < 4 * one.ce_se[0] + 5e-8

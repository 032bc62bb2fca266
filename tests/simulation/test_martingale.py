import itertools
import math

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bmsim
from bmsim.evaluation import closed_forms
from bmsim.evaluation.bounds import as_candidate
from bmsim.model.losses import as_loss_law
from bmsim.model.policy import as_policy
from bmsim.model.positions import locate_one
from bmsim.model.states import Positions
from bmsim.simulation.experiment import Experiment
from bmsim.simulation.histories import Source
from bmsim.simulation.martingale.bands import TailSizes
from bmsim.simulation.martingale.integrals import SurvivalIntegral
from bmsim.simulation.martingale.jumps import Jumps
from bmsim.simulation.martingale.mean_jumps import SizeNumbers, mean_jumps
from bmsim.simulation.martingale.penalised import Penalised
from bmsim.simulation.martingale.scouts import Scouts
from bmsim.simulation.martingale.tilts import Tilts
from bmsim.simulation.replay import Replayer, advance
from bmsim.simulation.workers import Workers
from studies.random_contracts import contract
from tests.cases import HEAVY_TAILS, random_scenario, reference, scale_with_kinds, small_scale

POWER = {"kind": "power", "risk_aversion": 2.0, "linear_below": 1.0}
CHANGING_RATES = {
    "claims.trend": [[0.3, 1.6], [1.2, 0], [1.9, 0], [3.4, 1.1]],
    "scale.classes.low.risk": 0.4,
    "scale.classes.top.risk": 1.5,
}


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
        *((random_scenario(seed), 1e-4) for seed in (0, 1, 3)),
        (small_scale(lapse=0.2).replace(CHANGING_RATES), 1e-4),
        (contract(8, kinds=True), 1e-4),
        (scale_with_kinds(utility=POWER, horizon=1.5, lapse=0.1).replace(CHANGING_RATES), 2e-3),
        (bmsim.load("paper", {"lapse": 0.6, "horizon": math.inf}), 1e-4),
    ],
)
def test_each_kind_of_policy_agrees_sharply_with_the_solver(scenario, sharpness):
    policies = ["optimal", "constant:0.05", lambda clock: 0.7 + 0.1 * np.minimum(clock, 1)]
    table = bmsim.compare(scenario, policies, sampling="martingale", paths=1000, seed=1)
    assert (abs(table.certainty_equivalent - table.solver_ce) <= 4 * table.ce_se + table.solver_error).all()
    assert (table.ce_se < sharpness * scenario.claims.unit).all()


def test_the_far_tail_keeps_its_digits():
    law = as_loss_law({"law": "exponential", "mean": 1.0})
    area = SurvivalIntegral(law).between(np.array([60.0]), np.array([61.0]))
    assert area == pytest.approx(math.exp(-60) - math.exp(-61), rel=2e-6, abs=0)


def test_a_moment_that_is_nearly_infinite_is_not_cut_short():
    integral = SurvivalIntegral(as_loss_law({"law": "exponential", "mean": 1.0}), 0.995, 0.995)
    assert integral.up_to(np.array([0.995]), np.array([math.inf])) == pytest.approx(200, rel=1e-8)


@pytest.mark.parametrize("size", [*HEAVY_TAILS, {"law": "gamma", "mean": 1, "sd": 0.3}, stats.poisson(1.5)])
def test_sizes_are_found_far_out_in_the_tail(size):
    law = as_loss_law(size)
    tails = 10.0 ** -np.array([1, 5, 7, 20, 90])
    sizes = TailSizes(law).at(tails)
    assert (law.survival(sizes * 1.0001) <= tails).all()
    assert (law.survival(sizes * 0.9999) >= tails).all()


def mean_jump(scenario, barrier, kind, wealth, draws):
    """Of a guess that is the utility itself, over evenly spread draws."""
    costs = as_candidate(scenario, lambda wealth: wealth).costs
    jumps = Jumps(scenario, costs, bmsim.Constant(barrier).bind(scenario), 8.0)
    at = Positions(np.zeros(draws, int), np.full(draws, 0.5), np.full(draws, 0.5), np.full(draws, wealth))
    numbers = SizeNumbers((np.arange(draws) + 0.5) / draws, np.arange(draws))
    return mean_jumps(scenario, costs)[kind].at(jumps, at, numbers).mean()


@pytest.mark.parametrize(("barrier", "kind"), [(0.0, 1), (3.0, 1), (7.9, 0), (math.inf, 0)])
def test_the_mean_jump_is_unbiased_where_the_utility_bends_sharply(barrier, kind):
    scenario = reference("rare-ruin").replace({"claims.kinds.rare.must_report": False})
    found = mean_jump(scenario, barrier, kind, wealth=8.2, draws=2000)

    def jump_times_density(size):
        paid = size if size <= barrier else min(size, [0, 8][kind])
        before, after = scenario.utility.scaled(np.array([8.2, 8.2 - paid]), 8.0)
        return (after - before) * math.exp(-size / [1, 20][kind]) / [1, 20][kind]

    exact = integrate.quad(jump_times_density, 0, 800, points=[3, 7, 7.7, 7.9, 8, 20, 100], limit=200)[0]
    assert found == pytest.approx(exact, rel=1e-5)


def test_a_rare_size_does_not_hide_behind_a_common_one():
    """The two lie so close that one band would hold both, and no draw from it would find the second."""
    size = {"law": "empirical", "values": [0.5, 7.3, 7.5], "weights": [13, 1, 1e-7]}
    scenario = reference("rare-ruin").replace({"claims.size": size, "claims.kinds": [{"name": "any"}]})
    found = mean_jump(scenario, math.inf, 0, wealth=7.9, draws=10)
    jumps = scenario.utility.scaled(7.9 - np.array(size["values"]), 8.0) - scenario.utility.scaled(np.array(7.9), 8.0)
    assert found == pytest.approx(np.average(jumps, weights=size["weights"]), rel=1e-11)


def test_an_error_in_the_table_of_a_law_is_measured(paper, optimum, monkeypatch):
    """With slices of 60% the mean over a loss is off, on every path alike, by ten times the noise."""
    monkeypatch.setattr("bmsim.simulation.martingale.integrals._THIN_SLICES", 1.6 ** np.arange(-40.0, 60))
    monkeypatch.setattr("bmsim.simulation.martingale.integrals._RANKS", np.array([0.999]))
    monkeypatch.setattr("bmsim.simulation.martingale.integrals._PART_OF_A_SLICE_RULE", (np.zeros(1), np.full(1, 2.0)))
    (row,) = bmsim.compare(paper, [optimum], sampling="martingale", paths=4000, seed=1).itertuples()
    assert 3e-6 < abs(row.certainty_equivalent - row.solver_ce) < row.ce_se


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
    value, se = np.transpose([run(200, seed, rare_states=False) for seed in range(200)])
    assert 0.90 <= np.mean(np.abs(value - 0.693542) <= 1.96 * se) <= 0.99


@pytest.mark.parametrize("changes", [{"lapse": 0.25}, {"utility": POWER, "lapse": 0.25, "horizon": 1.5}])
def test_a_wrong_value_leaves_no_bias_with_lapses_and_deductibles(changes):
    scenario = small_scale(**changes)
    value, se = with_wrong_guess(scenario, bmsim.Constant(0.2))(30_000, 1)
    assert abs(value - bmsim.solve(scenario, "constant:0.2").certainty_equivalent()) < 4 * se


def test_a_wrong_value_leaves_no_bias_where_the_rate_changes():
    scenario = small_scale(utility={"kind": "linear"}, lapse=0.1).replace(CHANGING_RATES)
    value, se = with_wrong_guess(scenario, as_policy("always"))(10_000, 1)
    assert abs(value - closed_forms.always_on_scale(scenario, scenario.scale)) < 4 * se < 0.1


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
        small_scale().replace(CHANGING_RATES),
    ],
)
def test_the_inner_maximum_is_that_of_trying_every_choice(scenario):
    candidate, replayer = as_candidate(scenario, wrong_guess), Replayer(scenario, locate_one(scenario))
    block = Source(scenario, 0.0, 1).plain_up_to(0, 12)
    counts = np.searchsorted(-np.diff(block.first), -np.arange(block.paths))
    short = block.select(np.flatnonzero(counts <= 5))
    best = Penalised(scenario, candidate.costs, candidate.implied, True).utility(replayer, short, 1.0, SameNumbers())

    fixed = Penalised(scenario, candidate.costs, candidate.implied, True)
    tried = []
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


def test_tilted_paths_meet_the_far_tail_and_weigh_it_back(paper):
    """Even the weakest tilts, which are all that foresight can bear."""
    histories, weights, _ = Tilts(paper, 0.0, 0.01).draw(np.random.default_rng(1), 40_000)
    path = np.concatenate([np.arange(size) for size in np.diff(histories.first)])
    vast = weights * np.bincount(path, histories.losses.size > 40, weights.size)
    assert abs(vast.mean() - 5 * math.exp(-40)) < 4 * stats.sem(vast) < vast.mean()


@pytest.mark.parametrize(("risk", "trend"), [(1, 1), (0.25, 2)])
def test_scouts_know_the_chance_of_each_class(risk, trend):
    """Under `always` a scale is a Markov chain. The risk is that of the first class."""
    changes = {"claims.rate": 0.02 / trend, "claims.trend": [[0, trend]], "scale.classes.0.risk": risk}
    scenario = bmsim.load("belgium", {"horizon": 6, "start.class": "0"} | changes)
    replayer, states = Replayer(scenario, locate_one(scenario)), scenario.states
    scouts = Scouts(replayer, bmsim.Constant(0).bind(scenario), Tilts(scenario, 0.0, 1.0))
    for step in scouts.steps():
        party = step.party
        advance(replayer.rules, replayer.years, party.ledger, np.empty(step.until.size, np.uint32), step.until)
    found = np.bincount(states.class_of[party.ledger["state"]], party.chance, len(states.names))
    moves = np.zeros((found.size, found.size))
    for row, one in zip(moves, scenario.scale.classes, strict=True):
        reports = stats.poisson.pmf(range(len(one.next)), 0.02 * one.risk)
        np.add.at(row, [states.names.index(name) for name in one.next], reports)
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
        bmsim.compare(paper, [optimum], sampling="martingale", target_se=1.4e-7, seed=1, n_jobs=n) for n in (1, 2)
    )
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert 4e-8 < one.ce_se[0] <= 1.4e-7
    assert abs(one.certainty_equivalent[0] - 0.8220702) < 4 * one.ce_se[0] + 5e-8

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bmsim
from tests.cases import DATA, HEAVY_TAILS, random_scenario, reference, small_scale

EXACT = 0.8220702


@pytest.mark.parametrize("name", ["paper", "three-classes", "belgium-23", "power-utility"])
def test_simulation_agrees_with_the_solver_at_four_million_paths(name, request):
    best = request.getfixturevalue("power_optimum") if name == "power-utility" else "optimal"
    table = bmsim.compare(reference(name), [best, "always", "constant:0.25"], paths=4_000_000, seed=1, n_jobs=2)
    assert (table.z.abs() < 4).all()
    assert (table.warning == "").all()


@pytest.mark.parametrize("seed", range(10))
def test_simulation_agrees_on_random_contracts(seed):
    scenario = random_scenario(seed)
    policies = ["optimal", "constant:0.2", lambda time, clock: 0.6 + 0.05 * time + 0.07 * clock]
    solutions = [bmsim.solve(scenario, policy) for policy in policies]
    # Sobol errors come from 32 scramblings, so the same rarity lies further out.
    for sampling, allowed in (("plain", 4), ("sobol", stats.t.isf(stats.norm.sf(4), 31))):
        table = bmsim.compare(scenario, solutions, paths=2**17, seed=seed, sampling=sampling)
        assert (abs(table.certainty_equivalent - table.solver_ce) <= allowed * table.ce_se + table.solver_error).all()


@pytest.mark.parametrize("sampling", ["plain", "sobol"])
def test_intervals_cover_the_exact_value(paper, optimum, sampling):
    policies = [optimum, bmsim.solve(paper, "always")]
    tables = [bmsim.compare(paper, policies, paths=5120, seed=seed, sampling=sampling) for seed in range(200)]
    assert 0.90 <= np.mean([t.ce_low[0] <= EXACT <= t.ce_high[0] for t in tables]) <= 0.99
    assert 0.90 <= np.mean([t.difference_low[1] <= 0.758377 - EXACT <= t.difference_high[1] for t in tables]) <= 0.99


def test_sobol_points_cut_the_variance(paper, optimum):
    plain, sobol = (bmsim.compare(paper, [optimum], paths=2**19, seed=1, sampling=s) for s in ("plain", "sobol"))
    assert (plain.ce_se[0] / sobol.ce_se[0]) ** 2 > 40


@pytest.mark.parametrize("paths", [30, 50_000])
def test_the_summary_is_that_of_the_paths(paper, optimum, paths):
    row = bmsim.compare(paper, ["always", optimum], paths=paths, seed=4).iloc[1]
    first, table = (bmsim.simulate(paper, policy, paths=paths, seed=4) for policy in ("always", optimum))
    wealth, relative = table.terminal_wealth, table.utility / table.utility.mean()
    expected = {
        "expected_utility": table.utility.mean(),
        "utility_se": table.utility.sem(),
        "certainty_equivalent": -2 * math.log(-table.utility.mean()),
        "ce_se": 2 * relative.sem(),
        "difference": -2 * math.log(table.utility.mean() / first.utility.mean()),
        "difference_se": 2 * (relative - first.utility / first.utility.mean()).sem(),
        "mean_wealth": wealth.mean(),
        "sd_wealth": wealth.std(),
        **table[["reports", "premiums", "self_paid", "insurer_paid"]].mean(),
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected, rel=1e-9)
    assert row.wealth_q05 == pytest.approx(np.quantile(wealth, 0.05, method="inverted_cdf"), abs=2e-4)


def test_the_quantile_is_exact_at_an_atom():
    scenario = bmsim.load("malaysia", {"horizon": 3})
    wealth = bmsim.simulate(scenario, "always", paths=20_000, seed=1).terminal_wealth
    found = bmsim.compare(scenario, "always", paths=20_000, seed=1).wealth_q05[0]
    assert found == pytest.approx(np.quantile(wealth, 0.05, method="inverted_cdf"), rel=1e-12)


@pytest.mark.parametrize("options", [{"paths": 500_001}, {"paths": 300_000, "sampling": "sobol"}, {"target_se": 7e-4}])
def test_a_seed_gives_the_same_numbers_for_any_jobs(paper, optimum, options):
    one, three = (bmsim.compare(paper, [optimum, "never"], seed=7, n_jobs=jobs, **options) for jobs in (1, 3))
    pd.testing.assert_frame_equal(one, three, check_exact=True)


@pytest.mark.parametrize(("sampling", "target"), [("plain", 5e-4), ("sobol", 1e-4)])
def test_a_target_error_is_reached_without_waste(paper, optimum, sampling, target):
    table = bmsim.compare(paper, [optimum, "never"], target_se=target, sampling=sampling, seed=1)
    assert target / 2 < table.ce_se[0] <= target
    capped = bmsim.compare(paper, [optimum], target_se=target / 100, paths=65_536, sampling=sampling, seed=1)
    assert "at the cap of 65,536 paths" in capped.warning[0]


@pytest.mark.parametrize("seed", range(6))
def test_changing_the_money_unit_scales_the_results(seed):
    ones, cents = (
        bmsim.compare(random_scenario(seed, money), ["optimal", bmsim.Constant(0.3 * money)], paths=5000, seed=1)
        for money in (1, 1e4)
    )
    columns = ["certainty_equivalent", "ce_se", "solver_ce", "difference", "sd_wealth", "wealth_q05", "insurer_paid"]
    assert cents[columns].to_numpy() == pytest.approx(1e4 * ones[columns].to_numpy(), rel=1e-6, abs=1e-4)
    assert cents.reports.tolist() == ones.reports.tolist()


def test_rows_that_may_mislead_are_flagged(paper):
    table = bmsim.compare(paper, ["always", "never", "constant:30"], paths=200_000, seed=1)
    assert table.warning[0] == ""
    assert "variance of utility is infinite" in table.warning[1]
    assert "a few paths carry" in table.warning[2]
    assert table.solver_ce[1] == pytest.approx(-7.25)
    assert "first row" in bmsim.compare(paper, ["never", "always"], paths=10_000, seed=1).warning[1]


@pytest.mark.parametrize("size", HEAVY_TAILS)
def test_minus_infinity_replaces_the_simulated_number(paper, size):
    row = bmsim.compare(paper.replace({"claims.size": size}), ["always", "never"], paths=1000, seed=1).iloc[1]
    assert row.expected_utility == row.certainty_equivalent == row.solver_ce == row.difference == -math.inf
    assert math.isnan(row.ce_se)
    assert "is infinite" in row.warning


def test_an_infinite_mean_loss_shows_in_who_pays(paper):
    scenario = paper.replace({"claims.size": {"law": "pareto", "shape": 0.8, "scale": 1}, "utility.kind": "linear"})
    table = bmsim.compare(scenario, ["optimal", "never", lambda time: time + np.inf], paths=100_000, seed=1)
    assert table.mean_wealth[2] == -math.inf
    assert abs(table.z[0]) < 4
    assert (table.insurer_paid[0], table.mean_wealth[1], table.solver_ce[1]) == (math.inf, -math.inf, -math.inf)


@pytest.mark.parametrize("wealth", [5000, -5000])
def test_extreme_wealth_only_shifts_the_certainty_equivalent(paper, wealth):
    base, far = (
        bmsim.compare(paper.replace({"start.wealth": x}), "optimal", paths=20_000, seed=1) for x in (0, wealth)
    )
    assert far.certainty_equivalent[0] - wealth == pytest.approx(base.certainty_equivalent[0], abs=1e-9)
    assert far.ce_se[0] == pytest.approx(base.ce_se[0])
    assert "floating-point range" in far.warning[0]


def test_without_losses_nothing_is_random(paper):
    table = bmsim.compare(paper.replace({"claims.rate": 0}), paths=100, seed=1)
    assert table.certainty_equivalent.tolist() == pytest.approx([2.75] * 5)
    assert (table.warning == "").all()


def test_a_policy_solved_for_another_claim_rate_runs_and_loses(paper, optimum):
    table = bmsim.compare(
        paper.replace({"claims.rate": 0.3}), {"right": "optimal", "wrong": optimum}, paths=10**5, seed=1
    )
    assert (table.z.abs() < 4).all()
    assert table.difference_high[1] < 0
    with pytest.raises(bmsim.InputError, match="solved for other classes"):
        bmsim.compare(small_scale(), [optimum])


@pytest.mark.parametrize(
    "options",
    [
        {"paths": 1},
        {"paths": 2.5},
        {"seed": -1},
        {"n_jobs": 0},
        {"sampling": "qmc"},
        {"target_se": 0},
        {"policies": []},
    ],
)
def test_bad_options_are_refused(paper, options):
    with pytest.raises(bmsim.InputError):
        bmsim.compare(paper, **options)


def test_a_target_does_not_chase_a_row_that_a_few_paths_carry(paper, optimum):
    table = bmsim.compare(paper, [optimum, "constant:30"], target_se=1e-3, seed=1)
    assert table.paths[0] < 5_000_000
    assert "a few paths carry" in table.warning[1]


@pytest.mark.parametrize("wealth", [10, 10 - 9.533062739938])
def test_a_value_that_is_certain_but_for_rounding_draws_no_warning(wealth):
    """A barrier of 1e-10 keeps a few losses of that size. With the second wealth, nothing is left at the end."""
    scenario = bmsim.load(DATA / "reference" / "no-variance.toml", {"start.wealth": wealth})
    table = bmsim.compare(scenario, ["optimal", "constant:1e-10"], paths=100_000, seed=1)
    assert table.warning.tolist() == ["", ""]


def test_a_gap_of_rounding_is_no_disagreement():
    """With losses this rare, the martingale's standard error is 1e-12 of the mean loss."""
    moves = [[2, 4], [3, 2], [0, 4, 4, 0], [1], [4, 3]]
    classes = [
        {"name": k, "relativity": relativity, "next": moves[k], "deductible": 5e5 * (k in (2, 4))}
        for k, relativity in enumerate([1.14, 1.13, 1.05, 1.05, 0.53])
    ]
    scenario = bmsim.Scenario(
        horizon=float("inf"),
        lapse=0.4,
        income=1e6,
        start={"class": 0},
        claims={"rate": 0.002, "size": {"law": "lognormal", "mean": 1e6, "sd": 3e6}},
        utility={"kind": "exponential", "risk_aversion": 2e-8},
        scale={"base_premium": 1e6, "classes": classes},
    )
    table = bmsim.compare(scenario, ["optimal", "always"], sampling="martingale", seed=10)
    assert not table.warning.str.contains("disagree").any()


def test_only_the_kind_with_no_mean_makes_a_payer_pay_without_bound(paper):
    wild = {"name": "wild", "size": {"law": "pareto", "shape": 0.8, "scale": 1}}
    kinds = [wild, {"name": "tame", "share": 0.5, "must_report": True}]
    scenario = paper.replace({"utility.kind": "linear", "claims.kinds": kinds})
    policies = ["always", "never", lambda kind: np.where(kind == "wild", math.inf, 1.0)]
    table = bmsim.compare(scenario, policies, paths=2000, seed=1)
    assert np.isinf(table.insurer_paid).tolist() == [True, False, False]
    assert np.isinf(table.self_paid).tolist() == [False, True, True]

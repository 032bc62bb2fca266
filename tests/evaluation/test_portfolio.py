"""`portfolio`, and the published steady states with their designs."""

import json
import math
import re
import warnings

import numpy as np
import pytest
from scipy import stats

import bmsim
from bmsim.model.policy import Policy
from tests.cases import DATA, reference, scale_with_kinds, scale_with_moves, small_scale

CASES = json.loads((DATA / "reference" / "portfolios.json").read_text())
MIXED = {"mixing": {"law": "gamma", "shape": 1.2}}
LINEAR = {"kind": "linear"}
TWO_GROUPS = [{"rate": 0.4, "weight": 2}, {"rate": 1.3, "weight": 1}]  # with the mean rate of `small_scale`


@pytest.mark.parametrize("case", CASES)
def test_the_reference_portfolios(case):
    scenario = reference("portfolio").replace(case["set"])
    table = bmsim.portfolio(scenario, case["policy"])
    assert table.share.tolist() == pytest.approx(case["share"], abs=2e-5)
    for column in ("true_rate", "reported_frequency", "claims_paid"):
        assert table[column].tolist() == pytest.approx(case[column], rel=2e-4)
    for column in ("mean_premium", "rsal", "premium_cv", "efficiency"):
        assert table[column].tolist() == pytest.approx([case[column]] * 6, rel=2e-4)
    assert table.error[0] <= 1e-5
    if scenario.portfolio.mixing and not scenario.portfolio.groups:
        variance = np.dot(case["share"], (np.divide(case["true_rate"], scenario.claims.rate) - 1) ** 2)
        assert table.explained[0] == pytest.approx(variance / scenario.portfolio.mixing.variance, rel=2e-4)
    for form, expected in case["new_relativity"].items():
        assert bmsim.design(scenario, case["policy"], form=form).new_relativity.tolist() == pytest.approx(
            expected, abs=2e-3
        )


def test_the_relativities_of_denuit_et_al_2007_table_4_5():
    """Denuit, Marechal, Pitrebois and Walhin, Actuarial Modelling of Claim Counts: the scale -1/+2."""
    found = 100 * bmsim.design(reference("portfolio"), "always").new_relativity
    assert found.tolist() == pytest.approx([62.4, 130.2, 142.9, 207.7, 241.4, 309.1], abs=0.06)


def test_the_tariff_groups_of_denuit_et_al_2007_example_4_12():
    """The scale -1/top, with the groups of their Table 2.16."""
    rates = [2950, 2759, 3173, 2968, 3833, 3586, 1960, 1833, 2108, 1972, 2547, 2382, 1519, 1420, 1634, 1528, 1974, 1846]
    weights = [82, 43, 63, 37, 44, 31, 788, 464, 832, 466, 689, 399, 1259, 702, 1381, 724, 1268, 730]
    groups = [{"rate": rate / 1e4, "weight": weight} for rate, weight in zip(rates, weights, strict=True)]
    drivers = {"mixing": {"law": "lognormal", "sdlog": 0.677}, "groups": groups}
    table = bmsim.design(scale_with_moves([[max(k - 1, 0), 5] for k in range(6)], portfolio=drivers), "always")
    found = 100 * table.share[0], 100 * table.new_relativity[0], 100 * table.new_relativity[5]
    assert found == pytest.approx((46.6, 70.6, 146.9), abs=0.06)


def test_the_shares_of_loss_data_analytics_table_15_5():
    """Loss Data Analytics, second edition, Open Actuarial Textbooks."""
    groups = [{"rate": 0.1, "weight": 0.6}, {"rate": 0.3, "weight": 0.3}, {"rate": 0.5, "weight": 0.1}]
    table = bmsim.portfolio(bmsim.load("malaysia", {"portfolio.groups": groups}), "always")
    assert (100 * table.share).tolist() == pytest.approx([16.22, 11.29, 8.49, 6.69, 5.44, 51.87], abs=0.01)


def test_one_driver_on_two_classes_by_hand():
    """After a report the premium is 3, else 1. The chance of that is p = 1 - exp(-0.7 P(Y > 0.5))."""
    scenario = scale_with_moves(
        [[0, 1], [0, 1]], relativities=[1, 3], **{"claims.size": stats.expon(), "scale.deductible": 0.2}
    )
    table, rate = bmsim.portfolio(scenario, "constant:0.5"), 0.7 * math.exp(-0.5)
    p = 1 - math.exp(-rate)
    expected = {
        "share": p,
        "reported_frequency": rate,
        "claims_paid": rate * 1.3,
        "loss_ratio": rate * 1.3 / 3,
        "mean_premium": 1 + 2 * p,
        "rsal": p,
        "premium_cv": 2 * math.sqrt(p * (1 - p)) / (1 + 2 * p),
        "efficiency": 2 * rate * (1 - p) / (1 + 2 * p),
    }
    assert table.iloc[1][list(expected)].to_dict() == pytest.approx(expected, abs=2e-6)


def test_classes_with_a_clock_by_hand(paper):
    """C1 holds those with no report in two years. Its premium falls by 0.14 a year, for five."""
    table = bmsim.portfolio(paper, "always")
    assert table.share[0] == pytest.approx(math.exp(-2), abs=1e-5)
    assert table.premium.tolist() == pytest.approx([1 - 0.14 * (1 - math.exp(-5)), 1.1], abs=1e-5)


def test_where_a_report_changes_nothing_losses_within_the_deductible_are_not_reported():
    """Every count of reports leads to the same class, so the optimal policy is `always`."""
    scenario = scale_with_moves([[1, 1, 1], [1, 1, 1]], interest=0.04, **{"scale.deductible": 0.5})
    assert bmsim.portfolio(scenario).reported_frequency[1] == pytest.approx(0.7 * scenario.claims.size.survival(0.5))


def test_the_steady_state_is_where_occupancy_leads():
    scenario = bmsim.load("brazil", {"horizon": math.inf, "portfolio": None, "claims.rate": 0.5})
    late = bmsim.occupancy(scenario, years=150).query("time == 150")
    assert bmsim.portfolio(scenario).share.tolist() == pytest.approx(late.probability.tolist(), abs=2e-5)


@pytest.mark.parametrize(
    ("scenario", "policy"),
    [
        (small_scale(utility=LINEAR, lapse=0.1, portfolio={"groups": TWO_GROUPS, "responding": 0.6}), "optimal"),
        (small_scale(lapse=0.1, portfolio={"groups": TWO_GROUPS}), "lookahead:2"),
        (bmsim.load("three-classes", {"lapse": 0.4, "portfolio": MIXED}), "constant:0.4"),
        (bmsim.load("three-classes", {"lapse": 0.4, "classes.good.risk": 0.4}), "optimal"),
        (small_scale(utility=LINEAR, lapse=0.05), "best-per-class"),
        (scale_with_kinds(utility=LINEAR, lapse=0.1).replace({"scale.classes.top.risk": 1.6}), "optimal"),
        (reference("clock-kinds").replace({"lapse": 0.4, "utility": LINEAR}), "optimal"),
    ],
)
def test_simulated_drivers_agree(scenario, policy):
    paths = 40_000
    solved = bmsim.portfolio(scenario, policy)
    drawn = bmsim.portfolio(scenario, policy, paths=paths, seed=1)
    assert (drawn.z.abs() < 4).all()
    assert abs(drawn.mean_premium[0] - solved.mean_premium[0]) < 4 * drawn.mean_premium_se[0]
    # Here the reports of a driver have a standard deviation below twice the mean rate, and the claims paid one below
    # three times the mean of all losses.
    rate = solved.mean_true_rate[0]
    for column, sd in (("reported_frequency", 2 * rate), ("claims_paid", 3 * rate * scenario.claims.mean_loss)):
        gap = (drawn.share * drawn[column]).sum() - (solved.share * solved[column]).sum()
        assert abs(gap) < 4 * sd / math.sqrt(paths)


def test_the_true_rate_is_recovered_from_the_reported_one_with_a_note_on_sizes():
    """Losses have a mean of 1 and no memory. So those above a barrier of 0.5 have a mean of 1.5."""
    scenario = scale_with_moves(
        [[0, 1], [0, 1]], portfolio=MIXED, **{"claims.size": stats.expon(), "scale.deductible": 0}
    )
    with pytest.warns(bmsim.DataWarning, match=r"size is 1 under .* and 1\.5 once .*: 50% more.*`calibrate`"):
        found = bmsim.portfolio(scenario, "constant:0.5", reported_frequency=0.2).iloc[0]
    assert (found.claim_rate, found.mean_reported_size) == pytest.approx((0.2 * math.exp(0.5), 1.5))
    with warnings.catch_warnings(action="error"):
        bmsim.portfolio(scenario, "always", reported_frequency=0.2)


def test_with_tariff_groups_a_note_says_that_the_claim_rate_sets_only_premiums():
    scenario = scale_with_moves([[0, 1], [0, 1]], portfolio={"groups": TWO_GROUPS})
    with warnings.catch_warnings(action="error"):
        before = bmsim.portfolio(scenario, "always").iloc[0]
    with pytest.warns(bmsim.DataWarning, match=r"claims.rate \(1.4\) sets no losses.*pay 0.5 times"):
        after = bmsim.portfolio(scenario.replace({"claims.rate": 1.4}), "always").iloc[0]
    assert (after.mean_true_rate, after.mean_premium) == pytest.approx((0.7, before.mean_premium / 2))


class OwnRule(Policy):
    """A user's policy, which declares nothing. As a dataclass that is not frozen would be, it is not hashable."""

    name = "own"
    __hash__ = None

    def __init__(self, barrier):
        self.barrier = barrier

    def bind(self, scenario):
        return bmsim.Constant(self.barrier(scenario)).bind(scenario)


@pytest.mark.parametrize("barrier", [lambda s: 0.7 * s.scale.base_premium, lambda s: s.claims.rate])
def test_a_new_policy_is_bound_to_each_drivers_own_premium_and_rate(barrier):
    """Either way a group's barrier is its rate."""
    scenario = scale_with_moves([[0, 1], [0, 1]], portfolio={"groups": TWO_GROUPS}, **{"claims.size": stats.expon()})
    expected = (2 * 0.4 * math.exp(-0.4) + 1.3 * math.exp(-1.3)) / 3
    assert bmsim.portfolio(scenario, OwnRule(barrier)).mean_reported_frequency[0] == pytest.approx(expected)


def test_a_risk_on_two_classes_by_hand():
    """A driver goes up with the chance `up`, and down with the chance `down`."""
    scenario = scale_with_moves([[0, 1], [0, 1]], **{"scale.deductible": 0, "scale.classes.1.risk": 2})
    up = 1 - math.exp(-0.7)
    down = math.exp(-1.4)
    table = bmsim.portfolio(scenario, "always")
    assert table.share[1] == pytest.approx(up / (up + down), abs=1e-5)
    for column in ("true_rate", "reported_frequency", "claims_paid"):
        assert table[column].tolist() == pytest.approx([0.7, 1.4])
    assert table.mean_true_rate[0] == pytest.approx(table.share @ [0.7, 1.4])


def test_one_risk_in_all_classes_is_a_scaled_claim_rate():
    scenario = reference("two-kinds")
    risky = bmsim.portfolio(scenario.replace({"scale.classes.*.risk": 3}))
    scaled = bmsim.portfolio(scenario.replace({"claims.rate": 0.45}))
    for column in ("share", "true_rate", "reported_frequency", "claims_paid", "efficiency", "mean_true_rate"):
        assert risky[column].tolist() == pytest.approx(scaled[column].tolist(), rel=1e-4)


def many_groups(count):
    generator = np.random.default_rng(1)
    rates = 0.7 * generator.lognormal(0, 0.5, count)
    return rates, generator.dirichlet(np.ones(count))


def test_ten_thousand_groups_by_hand():
    """With gamma mixing, a group has had no report last year with the chance (1 + rate / shape)^-shape."""
    rates, weights = many_groups(10_000)
    groups = [{"rate": rate, "weight": weight} for rate, weight in zip(rates, weights, strict=True)]
    scenario = scale_with_moves([[0, 1], [0, 1]], portfolio=MIXED | {"groups": groups}, **{"scale.deductible": 0})
    table = bmsim.portfolio(scenario.replace({"claims.rate": rates @ weights}), "always")
    share = weights @ (1 + rates / 1.2) ** -1.2
    assert abs(table.share[0] - share) < table.error[0] < 1e-5
    assert table.true_rate[0] == pytest.approx(weights @ (rates * (1 + rates / 1.2) ** -2.2) / share, rel=1e-5)


@pytest.mark.filterwarnings("ignore:with tariff groups")
def test_stand_ins_agree_with_solving_each_group_that_responds():
    rates, weights = many_groups(24)
    groups = [{"rate": rate, "weight": weight} for rate, weight in zip(rates, weights, strict=True)]
    scenario = small_scale(utility=LINEAR)
    alone = [bmsim.portfolio(scenario.replace({"portfolio.groups": [group]})) for group in groups]
    together = scenario.replace({"portfolio.groups": groups})
    expected = weights @ [table.share for table in alone]
    assert bmsim.portfolio(together).share.tolist() == pytest.approx(expected, abs=1e-5)
    premium = weights @ [table.mean_premium[0] for table in alone]
    assert bmsim.project(together, years=1).mean_premium[0] == pytest.approx(premium, rel=1e-4)


@pytest.mark.filterwarnings("ignore:with tariff groups")
def test_where_results_jump_from_group_to_group_every_group_is_solved():
    """Every loss is 1, and a group's barrier is its rate. So just the groups with a rate below 1 report."""
    rates, weights = many_groups(130)
    groups = [{"rate": rate, "weight": weight} for rate, weight in zip(rates, weights, strict=True)]
    changes = {"claims.size": {"law": "empirical", "values": [1]}, "portfolio.groups": groups}
    table = bmsim.portfolio(
        scale_with_moves([[0, 1], [0, 1]], **changes), OwnRule(lambda s: 0.7 * s.scale.base_premium)
    )
    assert table.mean_reported_frequency[0] == pytest.approx(weights @ np.where(rates < 1, rates, 0))


def test_levels_sum_their_classes():
    classes, levels = (bmsim.portfolio(bmsim.load("belgium"), "always", by=by) for by in ("class", "level"))
    rows, level = classes[classes.level == "18"], levels.iloc[18]
    assert (level.level, level.relativity, level.share) == ("18", 1.23, pytest.approx(rows.share.sum()))
    assert level.claims_paid == pytest.approx(np.average(rows.claims_paid, weights=rows.share))


@pytest.mark.parametrize("rate", [0.14, 20])
def test_on_a_flat_scale_the_optimal_policy_is_always(rate):
    changes = {"portfolio": None, "scale.deductible": 300, "scale.classes.*.relativity": 1, "claims.rate": rate}
    best, always = (bmsim.portfolio(bmsim.load("taiwan", changes), policy) for policy in ("optimal", "always"))
    assert best.share.tolist() == pytest.approx(always.share.tolist(), abs=2e-5)
    assert best.mean_reported_frequency[0] == pytest.approx(always.mean_reported_frequency[0], rel=1e-5)


@pytest.mark.parametrize(
    ("scenario", "policy", "message"),
    [
        (scale_with_moves([[1, 2], [1], [2]]), "always", "no single steady state"),
        (scale_with_moves([[1], [0]]), "always", "in a cycle"),
        (small_scale(), "optimal", "never settles"),
        (small_scale().replace({"claims.trend": [[0, 2], [5, 1]]}), "always", "claims.trend makes the claim rate"),
        (small_scale(), lambda time: time, "depends on the date"),
        (scale_with_moves([[0, 1], [0, 1]]), "optimal", "Set interest or lapse above 0"),
    ],
)
def test_without_a_steady_state_it_says_so(scenario, policy, message):
    with pytest.raises(bmsim.InputError, match=message):
        bmsim.portfolio(scenario, policy)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("portfolio malaysia --set portfolio.groups=[{rate=0.1,weight=-1}]", "groups[0].weight: must be 0 or more"),
        ("portfolio malaysia --set portfolio.groups=[{rate=0.1,weight=0}]", "Give some a weight above 0"),
        ("portfolio malaysia --set portfolio.responding=60", "must be 1 or less"),
        ("portfolio malaysia --policy never --reported-frequency 0.1", "no claim rate gives"),
        ("portfolio malaysia --reported-frequency 1000", "as 0.14 for 14%"),
        ("design paper", "this scenario has [[classes]]"),
        ("design malaysia --policy never", "pays no claims"),
        ("design malaysia --loss-ratio 70", "Write 70% as 0.7"),
        ("design malaysia --loss-ratio today", "such as 0.7, or 'same', not 'today'"),
        ("design malaysia --loss-ratio same --set scale.classes.*.relativity=0", "no loss ratio to keep"),
    ],
)
def test_bad_input_exits_2_with_the_remedy(command, line, message):
    run = command(line)
    assert (run.status, message in run.err) == (2, True)


def test_a_finite_horizon_is_ignored_with_a_word(command):
    run = command("portfolio singapore --policy always")
    assert (run.status, "horizon of 30 years is ignored" in run.err) == (0, True)


def test_groups_give_the_same_numbers_on_processes(monkeypatch):
    scenario = small_scale(utility=LINEAR, portfolio={"groups": TWO_GROUPS})
    monkeypatch.setattr("bmsim.portfolios.cohorts._WORTH_PROCESSES", 0)
    one, two = (bmsim.portfolio(scenario, n_jobs=jobs).share.tolist() for jobs in (1, 2))
    assert two == one


def test_a_barrier_at_an_atom_does_not_keep_the_steady_state_from_settling():
    """For one of these drivers, Newton's method hops across the point at which a time step is taken for a kink."""
    size = {"law": "empirical", "values": [100, 200, 500, 1000, 5000], "weights": [60, 25, 10, 4, 1]}
    changes = {"claims": {"rate": 0.1, "size": size}, "scale.base_premium": 400, "interest": 0.03, "income": 0}
    scenario = scale_with_moves([[0, 1, 2], [0, 2, 2], [1, 2, 2]], 2, [0.6, 0.8, 1], **changes)
    mixed = scenario.replace({"portfolio.mixing": {"law": "gamma", "shape": 1.5}})
    assert bmsim.portfolio(mixed, paths=20_000, seed=1).z.abs().max() < 4


def test_drivers_with_hundreds_of_losses_and_few_reports_move_at_their_own_pace():
    """With two classes, a driver is in the worse one if the year before had a report."""
    mixed = {"claims.rate": 2, "portfolio.mixing": {"law": "lognormal", "sdlog": 1.2}}
    scenario = scale_with_moves([[0, 1], [0, 1]], **mixed).replace({"claims.size": {"law": "exponential", "mean": 1}})
    normal = np.arange(-9, 9, 0.1)
    rate = 2 * np.exp(1.2 * normal - 0.72)
    worse = 0.1 * stats.norm.pdf(normal) * -np.expm1(-rate * math.exp(-6))
    table = bmsim.portfolio(scenario, "constant:6")
    assert (table.share[1], table.true_rate[1]) == pytest.approx((worse.sum(), worse @ rate / worse.sum()), rel=1e-4)


def test_simulated_drivers_are_not_all_seen_in_an_even_year():
    nearly_a_cycle = scale_with_moves([[1, 1, 0], [0]], **{"claims.rate": 0.02})
    assert bmsim.portfolio(nearly_a_cycle, "always", paths=20_000, seed=1).z.abs().max() < 4


def test_millions_are_written_without_an_exponent(command):
    out = command("portfolio malaysia --policy always --set scale.base_premium=4e6").out
    assert re.search(r"mean premium +\d,\d{3},\d00\n", out)


def test_rsal_leaves_out_a_premium_beyond_the_time_out():
    """C2 times out at 2, so what its curve says of later clocks changes nothing."""
    paper = bmsim.load("paper")
    tails = [[[0, 1.1], [2, 1.1], [9, premium]] for premium in (1.1, 3)]
    flat, rising = (bmsim.portfolio(paper.replace({"classes.C2.premium": tail}), policy="always") for tail in tails)
    assert rising["rsal"].iloc[0] == pytest.approx(flat["rsal"].iloc[0])
    assert rising["rsal"].iloc[0] == pytest.approx(0.95956, abs=5e-6)


def test_rsal_leaves_out_a_class_to_which_no_move_leads():
    table = bmsim.portfolio(scale_with_moves([[0, 1], [0, 1], [0, 1]], relativities=[1, 3, 9]), "always")
    assert table.rsal[0] == pytest.approx(table.share[1])


def test_the_true_rate_of_tariff_groups_is_their_mean(command, tmp_path):
    groups = "portfolio.groups=[{rate=0.1,weight=1},{rate=0.4,weight=1}]"
    line = f"portfolio --reported-frequency 0.2 --set {groups} --out"
    assert "true claim rate is 0.23697" in command(line, tmp_path, DATA / "reference" / "entry-class.toml").out
    again = bmsim.portfolio(bmsim.load(tmp_path / "true-rates.toml"))
    assert again.mean_reported_frequency[0] == pytest.approx(0.2, rel=1e-5)
    assert (again.mean_true_rate[0], (again.share * again.true_rate).sum()) == pytest.approx([0.236972] * 2, rel=1e-5)


def test_explained_with_tariff_groups_by_hand():
    """Two classes, of which the better holds those with no report last year. The gamma law gives both sums."""
    rates, shape = np.array([0.2, 0.9]), 1.2
    groups = [{"rate": rate, "weight": 1} for rate in rates]
    scenario = scale_with_moves([[0, 1], [0, 1]], portfolio=MIXED | {"groups": groups}, **{"scale.deductible": 0})
    share, factors = (np.mean((1 + rates / shape) ** -power) for power in (shape, shape + 1))
    variance = factors**2 / share + (1 - factors) ** 2 / (1 - share) - 1
    assert bmsim.portfolio(scenario, "always").explained[0] == pytest.approx(variance * shape, rel=1e-4)
    assert bmsim.portfolio(scenario.replace({"portfolio.mixing": None}), "always").explained.isna().all()


@pytest.mark.parametrize("case", json.loads((DATA / "reference" / "kinds-portfolio.json").read_text()))
def test_the_reference_portfolios_with_kinds(case):
    table = bmsim.portfolio(reference(case["scenario"]), case["policy"])
    assert table.share.tolist() == pytest.approx(case["share"], abs=2e-5)
    for column in ("true_rate", "reported_frequency", "claims_paid"):
        assert table[column].tolist() == pytest.approx(case[column], rel=2e-4)


def test_a_kind_without_a_mean_makes_claims_infinite_only_where_it_is_reported():
    wild = {"name": "wild", "size": {"law": "pareto", "shape": 0.8, "scale": 1}}
    kinds = [{"name": "injury", "share": 0.4, "must_report": True}, wild]
    scenario = scale_with_moves([[0, 1], [0, 1]], **{"claims.kinds": kinds})
    table = bmsim.portfolio(scenario, "per-class:0=inf,1=0")
    assert table.claims_paid.tolist() == pytest.approx([0.7 * 0.4, math.inf])
    sizes = bmsim.occupancy(scenario, "per-class:0=inf,1=0").groupby("time").mean_reported_size.first()
    assert sizes[:2].tolist() == pytest.approx([1, math.inf])


def test_the_efficiency_with_mixing_is_loimarantas_weighted_by_premium():
    """On two classes a driver pays 3 - 2 exp(-rate) on average."""
    scenario = scale_with_moves([[0, 1], [0, 1]], relativities=[1, 3], portfolio=MIXED, **{"scale.deductible": 0})
    rates = stats.gamma(1.2, scale=0.7 / 1.2)
    expected = rates.expect(lambda rate: 2 * rate * np.exp(-rate)) / rates.expect(lambda rate: 3 - 2 * np.exp(-rate))
    assert bmsim.portfolio(scenario, "always").efficiency[0] == pytest.approx(expected, abs=1e-5)

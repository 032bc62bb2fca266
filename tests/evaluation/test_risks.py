"""Tail risk, ruin, and the least wealth of a path."""

import math

import numpy as np
import pandas as pd
import pytest

import bmsim
from studies import tail_coverage
from tests.cases import small_scale

RISKS = ["tail_quantile", "tail_quantile_se", "tail_mean", "tail_mean_se", "ruin", "ruin_se"]


@pytest.mark.parametrize("sampling", ["plain", "sobol"])
@pytest.mark.parametrize("case", tail_coverage.CASES)
def test_tails_and_ruin_agree_with_closed_forms(case, sampling):
    errors = tail_coverage.errors(tail_coverage.CASES[case](), sampling, paths=2**16, seeds=1)
    assert (errors.abs() < 4).all(axis=None)


@pytest.mark.parametrize("sampling", ["plain", "sobol"])
def test_standard_errors_have_the_size_of_the_errors(sampling):
    """The spread of 25 errors is known to 14%."""
    spread = tail_coverage.errors(tail_coverage.fixed_horizon(), sampling, paths=2560, seeds=25).std()
    assert spread.between(0.5, 1.5).all()


@pytest.mark.parametrize("share", [0.07, 0.0005, 0.9])
def test_the_figures_are_those_of_the_paths(paper, optimum, share):
    paths = 20_000
    row = bmsim.compare(paper, ["never", optimum], paths=paths, seed=4, tail=share, ruin_below=-0.1).iloc[1]
    table = bmsim.simulate(paper, optimum, paths=paths, seed=4)
    worst = table.terminal_wealth.nsmallest(round(share * paths))
    shortfall = (worst.max() - table.terminal_wealth).clip(lower=0)
    ruined = table.min_wealth < -0.1
    assert row.tail_quantile == pytest.approx(worst.max(), abs=0.05 * row.tail_quantile_se)
    assert row.tail_mean == pytest.approx(worst.mean(), abs=0.01 * row.tail_mean_se)
    assert row.tail_mean_se == pytest.approx(shortfall.sem() / share, rel=0.02)
    assert (row.ruin, row.ruin_se) == pytest.approx((ruined.mean(), ruined.sem()))


def test_wealth_can_be_least_between_two_events(paper):
    """The net income is -0.4 + 0.14 s, so wealth is least at s = 20 / 7, by half of 0.4 times that."""
    scenario = paper.replace({"claims.rate": 0, "income": 0.6})
    assert bmsim.simulate(scenario, "always", paths=1).min_wealth[0] == pytest.approx(-4 / 7, abs=1e-14)
    for level, ruin in ((-0.571, 1), (-0.572, 0)):
        assert bmsim.compare(scenario, "always", paths=10, ruin_below=level).ruin[0] == ruin


def test_wealth_can_be_least_at_a_time_out_or_where_a_premium_jumps(paper):
    quiet = paper.replace({"claims.rate": 0, "start.class": "C2", "start.clock": 0.5, "classes.C2.premium": 1.5})
    assert bmsim.simulate(quiet, "always", paths=1).min_wealth[0] == pytest.approx(-0.3 * 1.5)
    jumping = quiet.replace({"classes.C2.premium": lambda clock: np.where(clock < 1.3, 1.5, 0.2)})
    assert bmsim.simulate(jumping, "always", paths=1).min_wealth[0] == pytest.approx(-0.3 * 0.8, abs=1e-7)


@pytest.mark.parametrize("most_entries", [2**20, 15], ids=["at once", "in parts"])
def test_on_a_scale_wealth_is_least_after_an_event(monkeypatch, most_entries):
    monkeypatch.setattr("bmsim.simulation.clean_years._MOST_ENTRIES", most_entries)
    scenario = small_scale(horizon=20.5, income=0.75).replace({"claims.rate": 0.15})
    options = {"paths": 200, "seed": 1, "at": "time=0.4"}
    log = bmsim.simulate(scenario, "constant:0.5", events=True, **options)
    least = (log.wealth * 1.05**-log.time).groupby(log.path).min()
    assert bmsim.simulate(scenario, "constant:0.5", **options).min_wealth.to_numpy() == pytest.approx(least, abs=1e-12)


def test_a_function_has_the_least_wealth_of_the_table_that_it_equals(paper):
    scenario = paper.replace({"income": 0.9, "interest": 0.05, "claims.rate": 0.4})
    table, function = (bmsim.simulate(scenario, policy, paths=300, seed=1) for policy in ("constant:0.3", lambda: 0.3))
    pd.testing.assert_frame_equal(table, function)


def test_wealth_that_only_touches_the_level_is_not_ruined(paper):
    scenario = paper.replace({"classes.*.premium": 1.2, "interest": 0.03})
    table = bmsim.compare(scenario, "always", paths=1000, seed=1, ruin_below=0)
    assert (table.ruin[0], table.warning[0]) == (0, "")


def test_too_few_paths_in_the_tail_draw_a_warning(paper, optimum):
    def warnings(**options):
        return bmsim.compare(paper, [optimum, "always"], paths=5000, seed=1, **options).warning.tolist()

    assert warnings(tail=0.02, ruin_below=0) == ["", ""]  # `always` can never be ruined here
    assert "give 10,000 or more" in warnings(tail=0.01)[0]
    assert "too few paths are ruined" in warnings(ruin_below=-0.3)[0]
    assert "none is ruined, which shows only that its chance is below 0.0006" in warnings(ruin_below=-9)[0]


@pytest.mark.parametrize(
    ("size", "warning"),
    [
        ({"law": "pareto", "shape": 1.5, "scale": 1}, "tail_mean is likely too high"),
        ({"law": "lognormal", "mean": 1, "sd": 20}, "a few paths carry tail_mean"),
    ],
)
def test_the_mean_of_a_heavy_tail_is_flagged(paper, size, warning):
    scenario = paper.replace({"claims.size": size, "utility.kind": "linear"})
    assert warning in bmsim.compare(scenario, "never", paths=10_000, seed=1, tail=0.05).warning[0]


def test_a_tail_without_a_mean_is_minus_infinity(paper):
    scenario = paper.replace({"claims.size": {"law": "pareto", "shape": 0.8, "scale": 1}, "utility.kind": "linear"})
    row = bmsim.compare(scenario, "never", paths=10_000, seed=1, tail=0.05).iloc[0]
    assert row.tail_mean == -math.inf < row.tail_quantile


def test_risks_change_no_other_column_and_depend_on_no_workers(paper, optimum):
    options = {"paths": 300_000, "seed": 1}
    one, two = (bmsim.compare(paper, optimum, tail=0.01, ruin_below=0, n_jobs=jobs, **options) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    pd.testing.assert_frame_equal(one.drop(columns=RISKS), bmsim.compare(paper, optimum, **options), rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"tail": 5}, "tail"),
        ({"tail": 0}, "tail"),
        ({"tail": "5%"}, "tail"),
        ({"ruin_below": math.nan}, "ruin_below"),
        ({"paths": 0, "tail": 0.05}, "tail"),
        ({"paths": 0, "ruin_below": 0}, "ruin_below"),
        ({"paths": 0, "target_se": 0.1}, "target_se"),
    ],
)
def test_bad_options_are_refused_by_name(paper, options, key):
    with pytest.raises(bmsim.InputError, match=key):
        bmsim.compare(paper, **options)

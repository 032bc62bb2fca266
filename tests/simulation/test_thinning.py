"""Claim rates that change with the date and the class."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bmsim
from tests.cases import reference, scale_with_kinds

TREND = [[0.5, 2.0], [2.0, 0.0], [3.0, 0.0], [4.0, 1.0]]  # it falls to 0 and returns
AREA = 1 + 1.5 + 0.5 + 1  # under it, over the paper's five years
GRID = np.linspace(0, 5, 5001)


def area_to(time):
    heights = np.interp(GRID, *np.transpose(TREND))
    areas = np.r_[0, np.cumsum(heights[1:] + heights[:-1]) * GRID[1] / 2]
    return np.interp(time, GRID, areas)


@pytest.fixture(scope="module")
def varied(paper):
    return paper.replace({"claims.trend": TREND, "classes.C2.risk": 0.4})


def test_the_times_of_losses_follow_the_trend(paper):
    log = bmsim.simulate(paper.replace({"claims.trend": TREND}), "never", paths=2000, seed=1, events=True)
    times = log.time[log.event == "keep"]
    assert abs(len(times) / 2000 - AREA) < 4 * math.sqrt(AREA / 2000)
    assert stats.kstest(area_to(times) / AREA, "uniform").pvalue > 1e-4
    assert not times.between(2, 3).any()


def test_each_class_has_losses_at_its_own_rate(varied):
    log = bmsim.simulate(varied, "constant:0.5", paths=3000, seed=1, events=True)
    log["exposure"] = pd.Series(area_to(log.time)).groupby(log.path).diff()
    for name, risk in (("C1", 1), ("C2", 0.4)):
        stays = log[log.class_before == name]
        expected = risk * stays.exposure.sum()
        assert abs(stays.loss.count() - expected) < 4 * math.sqrt(expected)


@pytest.mark.parametrize("sampling", ["plain", "sobol"])
def test_a_class_without_risk_ends_the_losses(paper, sampling):
    """Whoever reports has just one loss, if any. Whoever never does has them all."""
    changes = {"claims.rate": 0.3, "claims.trend": TREND, "classes.C2.risk": 0, "classes.C2.claim_free": None}
    paths = 2**16
    table = bmsim.compare(paper.replace(changes), ["always", "never"], paths=paths, seed=1, sampling=sampling)
    mean = 0.3 * AREA
    allowed = 4 if sampling == "plain" else 1  # standard errors of plain sampling
    assert abs(table.reports[0] + math.expm1(-mean)) < allowed * math.sqrt(0.25 / paths)
    assert abs(table.self_paid[1] - mean) < allowed * math.sqrt(2 * mean / paths)


def test_all_policies_meet_the_same_losses_in_the_same_class(varied):
    """The class of a reporter is never the riskier one, so its losses are among those of a keeper."""
    reporter, keeper = (
        bmsim.simulate(varied, policy, paths=50, seed=1, events=True).dropna() for policy in ("always", "never")
    )
    assert set(zip(reporter.time, reporter.loss, strict=True)) < set(zip(keeper.time, keeper.loss, strict=True))


@pytest.mark.parametrize("on_a_scale", [False, True])
def test_the_paths_are_those_of_the_event_log(varied, on_a_scale):
    """One comes from the whole kernel, and the other a round at a time."""
    if on_a_scale:
        varied = scale_with_kinds(lapse=0.1).replace({"claims.trend": TREND, "scale.classes.top.risk": 2.5})
    table = bmsim.simulate(varied, "constant:0.5", paths=700, seed=2)
    paths = bmsim.simulate(varied, "constant:0.5", paths=700, seed=2, events=True).groupby("path")
    assert table.losses.tolist() == paths.loss.count().tolist()
    discount = (1 + varied.interest) ** -paths.time.last()
    assert table.terminal_wealth.to_numpy() == pytest.approx(paths.wealth.last() * discount, abs=1e-12)


@pytest.mark.parametrize("changes", [{"claims.trend": [[0, 1.5], [9, 1.5]]}, {"classes.*.risk": 1.5}])
def test_a_constant_factor_is_a_scaled_claim_rate(paper, changes):
    by_factor, by_rate = (
        bmsim.simulate(paper.replace(one), "constant:0.3", paths=100, seed=1) for one in (changes, {"claims.rate": 1.5})
    )
    pd.testing.assert_frame_equal(by_factor, by_rate)


def test_a_late_start_meets_only_the_rest_of_the_trend(paper):
    table = bmsim.simulate(paper.replace({"claims.trend": TREND}), "never", at="time=2.5", seed=1)
    assert abs(table.losses.mean() - 1.5) < 4 * math.sqrt(1.5 / len(table))


@pytest.mark.parametrize("sampling", ["plain", "sobol"])
@pytest.mark.parametrize("name", ["ageing", "young-driver"])
def test_simulation_agrees_with_the_solver(name, sampling):
    table = bmsim.compare(reference(name), ["optimal", "always"], paths=2**16, seed=1, sampling=sampling)
    assert (table.z.abs() < 4).all()

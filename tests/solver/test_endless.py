"""Contracts with no end, and lapses."""

import math
import pickle

import numpy as np
import pytest

import bmsim
from bmsim.model.positions import locate_one
from bmsim.solver.solve import first_solve
from tests.cases import DATA, HEAVY_TAILS, random_scenario, small_scale

LINEAR, POWER = {"kind": "linear"}, {"kind": "power", "risk_aversion": 2.0, "linear_below": 1.0}
ENDLESS = {
    "linear scale": small_scale(horizon=math.inf, interest=0.25, utility=LINEAR),
    "exponential scale": small_scale(horizon=math.inf, interest=0, lapse=0.25),
    "exponential scale, cut": small_scale(horizon=math.inf, interest=0.1, lapse=0.2),
    "linear clocks": random_scenario(0).replace({"horizon": math.inf, "interest": 0.1, "lapse": 0.2}),
    "exponential clocks": bmsim.load("three-classes", {"horizon": math.inf, "lapse": 0.3}),
    "exponential clocks, cut": bmsim.load("paper", {"horizon": math.inf, "interest": 0.3}),
}


@pytest.mark.parametrize("name", ENDLESS)
@pytest.mark.parametrize("policy", ["optimal", "lookahead:2"])
def test_an_endless_contract_is_the_limit_of_long_horizons(name, policy):
    scenario = ENDLESS[name]
    endless, long = (bmsim.solve(one, policy, tolerance=1e-5) for one in (scenario, scenario.replace({"horizon": 70})))
    where = [{"class": name, "time": time} for name in scenario.states.names for time in (0, 2, 7.3)]
    for column in ("certainty_equivalent", "barrier"):
        assert endless.table(where)[column].tolist() == pytest.approx(long.table(where)[column].tolist(), abs=3e-5)


@pytest.mark.parametrize(
    "scenario",
    [
        *ENDLESS.values(),
        bmsim.load(DATA / "reference" / "endless.toml"),
        bmsim.load(DATA / "reference" / "lapsing.toml"),
        small_scale(utility=POWER, lapse=0.2),
        small_scale(utility=POWER, horizon=math.inf, lapse=0.5, interest=0.3),
        bmsim.load("power-utility", {"lapse": 0.2}),
    ],
)
def test_simulation_agrees(scenario):
    table = bmsim.compare(scenario, ["optimal", "constant:0.2"], paths=200_000, seed=1)
    assert (table.z.abs() < 4).all()
    assert (table.warning == "").all()


def test_the_wealth_grid_reaches_as_deep_as_those_who_lapse_feel():
    """The utility is straight below the grid's usual end, but not for a driver who lapses and saves a premium."""
    row = bmsim.compare(small_scale(utility=POWER, lapse=0.2), "optimal", sampling="martingale", seed=1).iloc[0]
    assert row.ce_se < 1e-4
    assert abs(row.certainty_equivalent - row.solver_ce) <= 4 * row.ce_se + row.solver_error


@pytest.mark.parametrize("utility", [{"kind": "exponential", "risk_aversion": 0.5}, POWER])
@pytest.mark.parametrize("contract", [small_scale(), bmsim.load("paper", {"start.wealth": 3})], ids=["scale", "clocks"])
def test_a_closed_cut_agrees_with_a_far_later_open_one(contract, utility):
    scenario = contract.replace({"horizon": math.inf, "interest": 0.6, "utility": utility})
    endless, long = bmsim.solve(scenario), bmsim.solve(scenario.replace({"horizon": 35}))
    assert endless.converged
    assert first_solve(endless._method).problem.scenario.horizon < 25
    found, expected = (one.table(["class=*", "class=*,time=3.3"]) for one in (endless, long))
    for column in ("certainty_equivalent", "barrier"):
        assert (abs(found[column] - expected[column]) <= found.error + expected.error).all()


@pytest.mark.parametrize("name", ["exponential scale, cut", "exponential clocks, cut"])
def test_the_table_of_a_cut_holds_for_ever(name):
    """Interest wears the risk aversion away, so long after the cut the barrier is that of linear utility."""
    scenario = ENDLESS[name].replace({"interest": 0.5})
    solution = bmsim.solve(scenario)
    linear = bmsim.solve(scenario.replace({"utility": LINEAR}))
    table = solution.policy.bind(scenario)
    for solved, time in ((solution, 0.3), (solution, 4.3), (linear, 20.3), (linear, 200.3)):
        position = locate_one(scenario, {"time": time, "clock": 0.3})
        assert table.at(position, 0)[0] == pytest.approx(solved.barrier(time=time, clock=0.3), abs=1e-3)


@pytest.mark.parametrize("scenario", [small_scale(lapse=0.2), ENDLESS["exponential clocks"]])
def test_sobol_points_draw_the_lapse_too(scenario):
    plain, sobol = (bmsim.compare(scenario, "always", paths=2**16, seed=1, sampling=s) for s in ("plain", "sobol"))
    assert abs(sobol.z[0]) < 4.5
    assert sobol.ce_se[0] < plain.ce_se[0] / 2


@pytest.mark.parametrize("horizon", [4.0, math.inf])
def test_under_linear_utility_a_lapse_is_so_much_interest(horizon):
    clocks = bmsim.load("three-classes", {"utility.kind": "linear", "horizon": horizon, "interest": 0.03, "lapse": 0.1})
    matching = clocks.replace({"lapse": 0, "interest": 1.03 / 0.9 - 1})
    found, expected = (bmsim.solve(one).barrier(clocks.states.names, time=1.3, clock=0.4) for one in (clocks, matching))
    assert found == pytest.approx(expected, abs=3e-6)


def test_one_class_for_ever_is_an_annuity():
    """Premium 2 at each renewal, lapses of 20%, interest of 5%, and 0.7 losses a year, each of mean 1."""
    scale = {"base_premium": 2, "classes": [{"name": "mid", "relativity": 1, "next": ["mid"]}]}
    scenario = small_scale(horizon=math.inf, lapse=0.2, income=0, utility=LINEAR, scale=scale)
    yearly = 2 + 0.7 * (1 - 1 / 1.05) / math.log(1.05)
    assert bmsim.solve(scenario, "never").certainty_equivalent() == pytest.approx(
        2 - yearly / (1 - 0.8 / 1.05), abs=1e-6
    )


@pytest.mark.parametrize("name", ["linear scale", "exponential clocks", "exponential scale, cut"])
def test_the_best_fixed_barriers_are_those_of_a_long_horizon(name):
    endless, long = (
        bmsim.solve(one, "best-per-class") for one in (ENDLESS[name], ENDLESS[name].replace({"horizon": 60}))
    )
    assert endless.policy.barriers == pytest.approx(long.policy.barriers, abs=1e-3)


@pytest.mark.parametrize("name", ["linear scale", "exponential clocks, cut"])
def test_a_solution_can_be_pickled(name):
    solution = bmsim.solve(ENDLESS[name])
    assert pickle.loads(pickle.dumps(solution)).barrier(time=7.5) == solution.barrier(time=7.5)


def test_costs_that_outrun_lapses_are_minus_infinity(paper):
    """Under `never` the risk aversion times the certain cost a year, 0.5 (2 - 0.9), exceeds the lapse rate."""
    scenario = paper.replace({"horizon": math.inf, "lapse": 0.2})
    table = bmsim.compare(scenario, ["always", "never"], paths=1000, seed=1)
    assert (math.isfinite(table.solver_ce[0]), table.certainty_equivalent[1]) == (True, -math.inf)
    assert "faster than lapses" in table.warning[1]
    assert math.isfinite(bmsim.solve(scenario.replace({"lapse": 0.7}), "never").certainty_equivalent())
    assert bmsim.solve(scenario.replace({"claims.size": HEAVY_TAILS[0], "lapse": 0.7}), "never").value() == -math.inf
    with pytest.raises(bmsim.LimitError, match="whatever is reported"):
        bmsim.solve(scenario.replace({"income": 0}))


def test_under_negative_interest_an_endless_contract_is_refused_if_the_policyholder_fears_risk():
    scenario = small_scale(horizon=math.inf, interest=-0.02, lapse=0.3)
    with pytest.raises(bmsim.LimitError, match="under negative interest"):
        bmsim.solve(scenario, "always")
    assert abs(bmsim.compare(scenario.replace({"utility": LINEAR}), "optimal", paths=100_000, seed=1).z[0]) < 4


def test_a_lapse_ends_the_event_log_before_its_premium():
    scenario = small_scale(lapse=0.4, income=0, interest=0, horizon=math.inf).replace({"claims.rate": 0})
    events = bmsim.simulate(scenario, "always", paths=2000, seed=1, events=True)
    last = events.groupby("path").last()
    assert (last.event == "lapse").all()
    assert last.wealth.tolist() == pytest.approx((2 - 1 - 0.6 * (last.time - 1)).tolist())
    assert abs(last.time.mean() - 2.5) < 4 * math.sqrt(0.6 / 0.16 / 2000)


def test_tables_that_would_have_no_end_stop_after_some_years():
    scenario = ENDLESS["linear scale"]
    assert bmsim.simulate(scenario, "always", events=True, seed=1).time.max() == 30
    assert bmsim.simulate(scenario, "always", events=True, seed=1, years=4).time.max() == 4
    assert bmsim.occupancy(scenario).time.max() == 30
    assert bmsim.occupancy(scenario, years=3).reported_frequency.notna().all()


@pytest.mark.parametrize("name", ["exponential scale", "linear clocks"])
def test_occupancy_counts_those_who_are_still_insured(name):
    scenario, paths = ENDLESS[name], 100_000
    exact, drawn = (bmsim.occupancy(scenario, "constant:0.6", years=4, paths=n, seed=1) for n in (None, paths))
    assert exact.in_force.tolist() == pytest.approx(((1 - scenario.lapse) ** exact.time).tolist(), abs=1e-5)
    assert (abs(exact.probability - drawn.probability) <= 4.5 * drawn.error + 2 / paths).all()
    rate = scenario.claims.rate * scenario.claims.size.survival(0.6)
    assert exact.reported_frequency.tolist() == pytest.approx([rate] * len(exact), abs=1e-5)
    assert (abs(drawn.reported_frequency - rate) < 4.5 * np.sqrt(rate / (0.8 * paths * exact.in_force))).all()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--set horizon=inf", "Set interest or lapse above 0"),
        ("--set horizon=inf --set interest=-0.2 --set lapse=0.1", "Set interest or lapse above 0"),
        ("--set lapse=1", "Write 10% as 0.1"),
        ("--set lapse=10", "Write 10% as 0.1"),
        ("--set horizon=-inf", "horizon: must be a finite number"),
        ("--set lapse=0.1 --method paper", "knows no lapses"),
    ],
)
def test_bad_ends_are_refused_with_the_remedy(command, line, message):
    run = command(f"solve paper {line}")
    assert (run.status, message in run.err) == (2, True)

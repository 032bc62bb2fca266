"""Claim rates that change: `claims.trend`, and the `risk` of a class."""

import math

import numpy as np
import pytest
from scipy import integrate

import bmsim
from tests.cases import HEAVY_TAILS, random_scenario, scale_with_kinds, small_scale

LINEAR = {"kind": "linear"}
POWER = {"kind": "power", "risk_aversion": 2.0, "linear_below": 1.0}
PAUSE = [[0.3, 1.6], [1.2, 0.0], [2.45, 0.0], [2.7, 2.2], [3.9, 0.8]]  # it falls to 0, and returns
STATES = ["class=*", "class=*,time=1.7"]
CONTRACTS = {"clocks": bmsim.load("paper", {"interest": 0.04}), "scale": scale_with_kinds()}


def with_risks(scenario, *risks):
    """The classes take the risks in turn."""
    key = "scale.classes" if scenario.scale else "classes"
    names = scenario.states.names
    return scenario.replace({f"{key}.{name}.risk": risks[k % len(risks)] for k, name in enumerate(names)})


def assert_same(found, expected, states=STATES):
    found = found.table(states)
    expected = expected.table(states)
    for column in ("certainty_equivalent", "barrier"):
        assert (abs(found[column] - expected[column]) <= found.error + expected.error).all()


@pytest.mark.parametrize("seed", range(6))
def test_a_constant_trend_or_one_risk_for_all_is_a_scaled_rate(seed):
    scenario = random_scenario(seed)
    if seed >= 4:
        scenario = scenario.replace({"horizon": math.inf, "interest": 0.3, "lapse": 0.4})
    policy = ["optimal", "best-per-class", "lookahead:2"][seed % 3]
    scaled = bmsim.solve(scenario.replace({"claims.rate": 1.7 * scenario.claims.rate}), policy)
    for varied in (scenario.replace({"claims.trend": [[1, 1.7], [2, 1.7]]}), with_risks(scenario, 1.7)):
        assert_same(bmsim.solve(varied, policy), scaled)


@pytest.mark.parametrize(("method", "aversion"), [("auto", 0.5), ("wealth-grid", 0.05)])
@pytest.mark.parametrize("trend", [PAUSE, [[1.3, 2.0], [1.3 + 1e-9, 0.5]]], ids=["pause", "jump"])
def test_never_is_a_compound_poisson_moment(trend, method, aversion):
    """The driver stays in C1, whose risk is 0.6. A unit exponential Y has E[exp(g Y)] - 1 = g / (1 - g)."""
    scenario = CONTRACTS["clocks"].replace({"claims.trend": trend, "utility.risk_aversion": aversion})
    scenario = with_risks(scenario, 0.6, 1.2)
    times, factors = np.transpose(trend)

    def flow(t):
        v = 1.04**-t
        return v * (1.2 - (1 - 0.14 * t)) - 0.6 * np.interp(t, times, factors) * v / (1 - aversion * v)

    solution = bmsim.solve(scenario, "never", method=method)
    assert solution.converged
    assert abs(solution.certainty_equivalent() - integrate.quad(flow, 0, 5, points=times)[0]) <= solution.error


def test_on_a_scale_only_the_losses_expected_in_each_year_count():
    """With linear utility and no interest, a trend only changes the pace at which the year passes."""
    scenario = small_scale(utility=LINEAR, interest=0, horizon=3)
    swinging = [[0, 2], [0.2, 0], [0.6, 0], [0.8, 4], [1, 2], [1.5, 0], [2, 2], [2.25, 0], [2.5, 1], [3, 1.5]]
    found = bmsim.solve(scenario.replace({"claims.trend": swinging}))  # whose mean is 1.2, 1 and 1 in the years
    steady = [[1 - 1e-9, 1.2], [1, 1]]
    assert_same(found, bmsim.solve(scenario.replace({"claims.trend": steady})), ["class=*", "class=*,time=2"])
    assert_same(found, bmsim.solve(scenario), ["class=*,time=1"])


@pytest.mark.parametrize("name", CONTRACTS)
def test_the_two_solvers_agree(name):
    scenario = with_risks(CONTRACTS[name].replace({"claims.trend": PAUSE, "lapse": 0.1}), 1.3, 0.0, 0.6)
    assert_same(bmsim.solve(scenario, method="wealth-grid"), bmsim.solve(scenario))


@pytest.mark.parametrize("name", CONTRACTS)
@pytest.mark.parametrize(
    "changes",
    [{"utility": LINEAR, "interest": 0.3}, {"interest": 0, "lapse": 0.5}, {"interest": 0.2, "lapse": 0.3}],
    ids=["linear", "no interest", "cut"],
)
def test_an_endless_contract_is_the_limit_of_long_horizons(name, changes):
    scenario = with_risks(CONTRACTS[name].replace(changes | {"claims.trend": [*PAUSE, [8.5, 0.4]]}), 1.3, 0.6)
    endless = bmsim.solve(scenario.replace({"horizon": math.inf}), tolerance=1e-5)
    long = bmsim.solve(scenario.replace({"horizon": 64}), tolerance=1e-5)
    assert endless.converged
    assert_same(endless, long, [*STATES, "class=*,time=11.2"])


@pytest.mark.parametrize("name", CONTRACTS)
@pytest.mark.parametrize("horizon", [4.5, math.inf])
def test_the_simulators_table_follows_the_solution(name, horizon):
    scenario = CONTRACTS[name].replace({"claims.trend": PAUSE, "utility": LINEAR, "horizon": horizon, "lapse": 0.1})
    solution = bmsim.solve(scenario)
    events = bmsim.simulate(scenario, solution, paths=100, seed=1, events=True)
    losses = events[events.barrier.notna()]
    state = {key: losses.get(f"{key}_before") for key in ("clock", "reported")}
    exact = solution.barrier(losses.class_before, time=losses.time, kind=losses.get("kind"), **state)
    assert losses.barrier.to_numpy() == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("clocks", {"claims.trend": PAUSE}),
        ("scale", {"claims.trend": PAUSE, "utility": POWER, "start.wealth": 4}),
        ("scale", {"claims.trend": PAUSE, "utility": LINEAR, "horizon": math.inf}),
        ("scale", {"utility": LINEAR, "horizon": math.inf}),
    ],
)
def test_the_best_constant_barrier_is_a_peak(name, changes):
    scenario = with_risks(CONTRACTS[name].replace(changes), 1.5, 0.4)
    best = bmsim.solve(scenario, "best-constant")
    step = 0.03 if best.method == "wealth-grid" else 0.005
    assert not best.notes
    for barrier in (best.policy.barrier - step, best.policy.barrier + step):
        assert bmsim.solve(scenario, bmsim.Constant(barrier)).certainty_equivalent() < best.certainty_equivalent()


@pytest.mark.parametrize("on_scale", [False, True])
def test_the_chance_of_a_first_report_is_that_of_a_poisson_process(on_scale):
    """A report leads from `new` to `old`, for good."""
    if on_scale:
        classes = [
            {"name": "new", "relativity": 1, "risk": 0.5, "next": ["new", "old"]},
            {"name": "old", "relativity": 2, "risk": 0.0, "next": ["old"]},
        ]
        contract = {"scale": {"base_premium": 1, "classes": classes}}
    else:
        new = {"name": "new", "premium": 1, "risk": 0.5, "on_report": "old"}
        contract = {"classes": [new, {"name": "old", "premium": 2, "risk": 0.0, "on_report": "old"}]}
    claims = {"rate": 0.8, "trend": PAUSE, "size": {"law": "exponential", "mean": 1}}
    scenario = bmsim.Scenario(horizon=4, start={"class": "new"}, claims=claims, utility=LINEAR, **contract)
    table = bmsim.occupancy(scenario, "constant:0.3")
    rows = table[table["class"] == "new"]

    times, factors = np.transpose(PAUSE)
    exposure = [integrate.quad(np.interp, 0, year, (times, factors), points=times)[0] for year in rows.time]
    reports = 0.8 * 0.5 * math.exp(-0.3) * np.array(exposure)
    assert rows.probability.to_numpy() == pytest.approx(np.exp(-reports), abs=1e-5)
    # On a scale, the rest of the year is still spent in `new`.
    a_year = np.exp(-reports[:-1]) * np.diff(reports) if on_scale else -np.diff(np.exp(-reports))
    assert rows.reported_frequency.to_numpy()[:-1] == pytest.approx(a_year, abs=1e-5)


def test_keeping_every_loss_is_harmless_where_there_are_none(paper):
    heavy = paper.replace({"claims.size": HEAVY_TAILS[0]})
    solution = bmsim.solve(with_risks(heavy, 0.0, 1.0), "per-class:C1=inf,C2=0")
    assert not solution.notes
    assert solution.certainty_equivalent() == pytest.approx(2.75)
    ended = bmsim.solve(heavy.replace({"claims.trend": [[1, 1], [2, 0]]}), "never")
    assert ended.certainty_equivalent(time=[0, 4], clock=[0, 4]) == pytest.approx([-math.inf, 0.83])


def test_what_cannot_take_them_says_so(paper):
    for varied in (paper.replace({"claims.trend": PAUSE}), with_risks(paper, 1.0, 0.5)):
        with pytest.raises(bmsim.InputError, match=r"neither claims\.trend nor the risk of a class"):
            bmsim.solve(varied, method="paper")

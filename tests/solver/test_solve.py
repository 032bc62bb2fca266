import math
import pickle

import numpy as np
import pytest
from scipy import integrate, stats

import bmsim
from bmsim.evaluation import closed_forms
from bmsim.model.positions import locate_one
from bmsim.solver.backward import refinement
from bmsim.solver.backward.problem import Problem, Resolution
from bmsim.solver.hjb.reporting import OPTIMUM
from tests.cases import HEAVY_TAILS, random_scenario, small_scale


def test_one_report_loses_the_bonus_for_good():
    """With linear utility the barrier obeys b' = gap - rate (1 - exp(-b)) in the time left, which is a
    linear equation in exp(b)."""
    classes = [{"name": "A", "premium": 1.0, "on_report": "B"}, {"name": "B", "premium": 1.4, "on_report": "B"}]
    scenario = bmsim.load("paper").replace({"classes": classes, "start.class": "A", "utility.kind": "linear"})
    time = np.array([0, math.pi, 4.999, 5])
    expected = np.log((1 - 0.4 * np.exp(-0.6 * (5 - time))) / 0.6)
    assert bmsim.solve(scenario).barrier("A", time=time, clock=7.7) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("interest", [0, 0.05, -0.03])
@pytest.mark.parametrize(
    ("size", "mgf"),
    [
        ({"law": "gamma", "mean": 1, "sd": 1.2}, lambda g: (1 - 1.44 * g) ** (-1 / 1.44)),
        ({"law": "empirical", "values": [0.5, 0.5, 3]}, lambda g: (2 * np.exp(0.5 * g) + np.exp(3 * g)) / 3),
        (stats.uniform(0.2, 0.5), lambda g: (np.exp(0.7 * g) - np.exp(0.2 * g)) / (0.5 * g)),
        (stats.poisson(1.5), lambda g: np.exp(1.5 * np.expm1(g))),
    ],
)
def test_never_is_a_compound_poisson_moment(paper, size, mgf, interest):
    scenario = paper.replace({"claims.size": size, "interest": interest})

    def flow(t):
        v = (1 + interest) ** -t
        return v * (1.2 - (1 - 0.14 * t)) - (mgf(0.5 * v) - 1) / 0.5

    assert bmsim.solve(scenario, "never").certainty_equivalent() == pytest.approx(
        integrate.quad(flow, 0, 5)[0], abs=2e-6
    )


@pytest.mark.parametrize("method", ["auto", "wealth-grid"])
def test_always_on_a_scale_is_a_markov_chain(method):
    scenario = small_scale(utility={"kind": "linear"})
    solution = bmsim.solve(scenario, "always", method=method)
    expected = closed_forms.always_on_scale(scenario, scenario.scale)
    assert solution.certainty_equivalent() == pytest.approx(expected, abs=solution.error)


@pytest.mark.parametrize("size", HEAVY_TAILS)
@pytest.mark.parametrize("method", ["auto", "wealth-grid"])
def test_an_infinite_loss_of_utility_is_minus_infinity_with_the_reason(paper, size, method):
    solution = bmsim.solve(paper.replace({"claims.size": size, "interest": 0.03}), "never", method=method)
    assert solution.value() == solution.certainty_equivalent() == -math.inf
    assert solution.certainty_equivalent(time=5, wealth=1) == pytest.approx(1.03**-5)
    assert "is infinite" in solution.notes[0]


def test_minus_infinity_spreads_only_to_states_that_can_reach_it(paper):
    changes = {"claims.size": HEAVY_TAILS[0], "classes.C2.claim_free": None, "start.class": "C2"}
    solution = bmsim.solve(paper.replace(changes), "per-class:C1=inf,C2=0")
    assert solution.certainty_equivalent(["C1", "C2"]) == pytest.approx([-math.inf, 0.5])


@pytest.mark.parametrize("seed", range(12))
def test_no_policy_beats_the_optimum(seed):
    scenario, rng = random_scenario(seed), np.random.default_rng(seed)
    by_class = bmsim.PerClass(dict(zip(scenario.states.names, rng.uniform(0, 1, 9), strict=False)))
    policies = {
        "optimal": "optimal",
        "best-per-class": "best-per-class",
        "best-constant": "best-constant",
        "rising": lambda time: 0.25 + 0.05 * time,
        "by class": by_class,
        "always": "always",
        "0": 0.0,
        "0.3": 0.3,
        "0.6": 0.6,
    }
    table = bmsim.compare(scenario, policies, paths=0)  # the searches then share one solve of the optimum
    assert (table.warning == "").all()
    value = table.set_index("policy").solver_ce
    slack = 2e-6 * scenario.claims.size.unit
    assert value["optimal"] >= max(value["best-per-class"], value["rising"]) - slack
    assert value["best-per-class"] >= max(value["best-constant"], value["always"], value["by class"]) - slack
    assert value["best-constant"] >= max(value["0"], value["0.3"], value["0.6"]) - slack


@pytest.mark.parametrize("seed", range(5))
def test_the_two_solvers_agree(seed):
    scenario = random_scenario(seed)
    reduced, grid = bmsim.solve(scenario), bmsim.solve(scenario, method="wealth-grid")
    names = scenario.states.names
    assert grid.certainty_equivalent(names) == pytest.approx(
        reduced.certainty_equivalent(names), abs=grid.error + reduced.error
    )


def test_a_report_that_is_a_gain_has_barrier_zero(paper):
    scenario = paper.replace({"classes.C2.premium": 0.1, "classes.*.deductible": 0.4})
    assert bmsim.solve(scenario).barrier("C1", time=[1, 5]) == pytest.approx([0, 0.4])


@pytest.mark.parametrize("method", ["auto", "wealth-grid"])
@pytest.mark.parametrize("wealth", [5000, -5000])
def test_extreme_wealth_only_shifts_the_certainty_equivalent(paper, wealth, method):
    solution = bmsim.solve(paper.replace({"start.wealth": wealth}), method=method)
    assert solution.certainty_equivalent() - wealth == pytest.approx(0.822070, abs=2e-5)


def orders(scenario, policy, resolutions):
    """From the changes between solves, each twice as fine as the last."""
    barriers, start = policy.bind(scenario) if policy else OPTIMUM, locate_one(scenario)
    on_grid = resolutions[-1].wealth > 0
    problem = Problem(scenario=scenario, barriers=barriers, on_grid=on_grid, asked=start, tolerance=1e-6)
    changes = np.diff([problem.solve(resolution).read(start).equivalent[0] for resolution in resolutions])
    return np.log2(changes[:-1] / changes[1:])


@pytest.mark.parametrize("policy", [bmsim.Constant(0.3), None], ids=["fixed", "optimal"])
@pytest.mark.parametrize(
    "scenario",
    [bmsim.load("paper"), small_scale().replace({"scale.classes.*.deductible": 0.1})],
    ids=["clocks", "scale"],
)
def test_the_time_step_is_of_order_four(scenario, policy):
    assert orders(scenario, policy, [Resolution(time) for time in (1, 2, 3, 4)]) == pytest.approx([4, 4], abs=0.35)


@pytest.mark.parametrize("policy", [bmsim.Constant(1.0), None], ids=["fixed", "optimal"])
def test_the_spacing_of_wealth_is_of_order_four(paper, policy):
    found = orders(paper, policy, [Resolution(0, wealth, depth=2) for wealth in (4, 6, 8, 10)])
    assert found == pytest.approx([4, 4], abs=0.35)


def test_a_tighter_tolerance_is_met(paper, optimum):
    tight = bmsim.solve(paper, tolerance=1e-9)
    assert tight.error <= 1e-9 < optimum.error
    assert abs(tight.certainty_equivalent() - optimum.certainty_equivalent()) <= optimum.error


def test_a_tolerance_that_cannot_be_met_is_reported(paper, monkeypatch):
    monkeypatch.setattr(refinement, "PATIENCE", 1e5)
    with pytest.warns(bmsim.AccuracyWarning, match="above the 1e-11 asked for") as caught:
        solution = bmsim.solve(paper, tolerance=1e-11)
    assert caught[0].filename == __file__
    assert not solution.converged
    assert solution.error > 1e-11


def test_queries_broadcast_and_a_solution_pickles(optimum):
    barriers = pickle.loads(pickle.dumps(optimum)).barrier([["C1"], ["C2"]], time=[1.6, 3, 4], clock=1.6)
    assert barriers.shape == (2, 3)
    assert barriers[1] == pytest.approx([0.133274, 0.101951, 0.042050], abs=2e-6)


def test_the_simulators_table_follows_the_solution(paper, optimum):
    losses = bmsim.simulate(paper, optimum, paths=300, seed=1, events=True).dropna()
    exact = optimum.barrier(losses.class_before, time=losses.time, clock=losses.clock_before)
    assert losses.barrier.to_numpy() == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ("time=5.1", "time is 5.1, but must be from 0 to 5"),
        ("class=C2,clock=2.1", "from 0 to 2 in class 'C2'"),
        ("class=C3", "unknown class 'C3'"),
        ("reported=1", "unless the contract is a scale"),
        ("wealth=nan", "finite"),
        ("tme=1", "Did you mean 'time'"),
        ("time=1,time=2", "each part once"),
    ],
)
def test_bad_states_are_refused(optimum, at, message):
    with pytest.raises(bmsim.InputError, match=message):
        optimum.table(at)


@pytest.mark.parametrize("seed", range(9))
def test_the_solver_accepts_every_state_that_the_simulator_writes(seed):
    changes = [{}, {"lapse": 0.2}, {"horizon": 3}][seed // 3]
    scenario = random_scenario(seed).replace(changes | {"claims.rate": 0.4})
    solution = bmsim.solve(scenario, tolerance=1e-4)
    events = bmsim.simulate(scenario, solution, paths=100, seed=seed, events=True)
    after, before = (
        solution.certainty_equivalent(
            events[f"class{when}"],
            time=events.time,
            **{key: events.get(f"{key}{when}") for key in ("clock", "reported", "wealth")},
        )
        for when in ("", "_before")
    )
    assert np.isfinite([after, before]).all()
    foreseen = events.event.isin(["claim_free", "end"] + ["renewal"] * (not scenario.lapse)).to_numpy()
    due = (
        np.where(events.event == "renewal", events.wealth_before - events.wealth, 0)
        / (1 + scenario.interest) ** events.time
    )
    assert (after + due)[foreseen].tolist() == pytest.approx(before[foreseen].tolist(), abs=3e-4)


def test_a_renewal_date_includes_its_premium():
    solution = bmsim.solve(small_scale())
    on, after = solution.certainty_equivalent("top", time=[2, 2 + 1e-9])
    assert after - on == pytest.approx(1.5 * 1.05**-2, abs=1e-6)


def test_a_premium_function_is_the_same_as_its_points(paper):
    scenario = paper.replace({"classes.C1.premium": lambda clock: 1 - 0.14 * clock})
    assert bmsim.solve(scenario).certainty_equivalent() == pytest.approx(0.822070, abs=2e-6)


def test_the_stated_limits_of_years_and_classes_can_be_solved():
    scale = bmsim.Scale.from_rules(np.linspace(0.5, 2, 1000), base_premium=1, up=1000)
    keys = {"start": {"class": 0}, "utility": {"kind": "linear"}}
    long = bmsim.Scale.from_rules([0.5, 1, 2], base_premium=1, up=1)
    for scenario in (small_scale(scale=scale, **keys), small_scale(scale=long, horizon=500, **keys)):
        expected = closed_forms.always_on_scale(scenario, scenario.scale)
        assert bmsim.solve(scenario, "always").certainty_equivalent() == pytest.approx(expected, abs=2e-6)


def test_frequent_losses_agree_with_simulation(paper):
    """At this rate a characteristic is followed only near its end."""
    scenario = paper.replace({"claims.rate": 60, "horizon": 1, "classes.C2.claim_free.after": 0.03125})
    table = bmsim.compare(scenario, ["optimal", "constant:0.01"], paths=100_000, seed=1)
    assert (table.z.abs() < 4).all()


def test_classes_out_of_reach_do_not_change_the_best_barriers():
    """No run of reports leads 150 classes up, so the longer scale has the same answer."""

    def best(classes):
        scale = bmsim.Scale.from_rules(0.5 + 0.1 * np.arange(classes), base_premium=1, up=1, up_further=0)
        return bmsim.solve(small_scale(scale=scale, start={"class": 2}), "best-per-class")

    short, long = best(9), best(150)
    assert long.certainty_equivalent() == pytest.approx(short.certainty_equivalent(), abs=2e-6)
    assert long.policy.barriers["2"] == pytest.approx(short.policy.barriers["2"], abs=1e-4)
    assert long.policy.barriers["100"] > 0.3

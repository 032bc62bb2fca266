"""The plain model against reference values, and the kernels against the plain model."""

import math

import numpy as np
import pandas as pd
import pytest

import bmsim
from studies import plain
from studies.random_contracts import with_kinds
from tests.cases import DATA, ROOT, random_scenario, reference, small_scale
from tests.test_layers import names_reached

VALUES = pd.concat(pd.read_csv(path, dtype={"class": str}) for path in sorted(DATA.glob("reference/values*.csv")))
PLAIN_ERROR = 1e-4  # in mean losses


def contract(seed):
    """Classes and scales, five laws and two utilities, with and without interest and lapses.

    From 6 on they have kinds, and from 9 on a rate that falls to 0 and returns, and differs by class.
    """
    scenario = random_scenario(seed).replace({"lapse": 0.2 if seed % 4 > 1 else 0.0})
    if seed >= 6:
        scenario = with_kinds(scenario, seed)
    if seed >= 9:
        classes = "scale.classes" if scenario.scale else "classes"
        trend = [[0.3, 1.6], [1.1, 0], [1.4, 0], [2.7, 1.2]]
        scenario = scenario.replace({"claims.trend": trend, f"{classes}.K0.risk": 0.6, f"{classes}.K1.risk": 1.5})
    return scenario


def wavering(class_, time, clock, wealth):
    """A policy that reads every part of the state."""
    return np.abs(np.sin(time + 2 * clock + wealth)) * np.where(class_ == "K1", 0.3, 1.0)


def by_kind(kind):
    return np.where(kind == "kind 1", 0.2, 0.9)


def plain_policy(scenario, policy):
    """What the manual says that the policy is."""
    deductible = plain.Contract(scenario).deductible

    def barrier(time, state, wealth, kind):
        if policy is wavering:
            return wavering(state.name, time, state.clock, wealth / plain.discount(scenario, time))
        if policy is by_kind:
            return by_kind(kind.name)
        if policy == "never":
            return math.inf
        return deductible(state, kind) if policy == "always" or not kind.points else float(policy.partition(":")[2])

    return barrier


def assert_same_paths(scenario, policy, paths=12):
    """The losses in the simulator's log, taken through the plain event loop, give its events and its totals."""
    log = bmsim.simulate(scenario, policy, paths=paths, seed=1, events=True)
    totals = bmsim.simulate(scenario, policy, paths=paths, seed=1)
    kinds = {kind.name: kind for kind in scenario.claims.by_kind}
    for path, events in log[log.event != "start"].groupby("path"):
        losses = [
            plain.Loss(row.time, kinds[getattr(row, "kind", "")], row.loss)
            for row in events.dropna(subset="loss").itertuples()
        ]
        followed = plain.follow(scenario, plain_policy(scenario, policy), losses, end=events.time.iloc[-1])
        times, states, wealth = zip(*followed, strict=True)
        assert [state.name for state in states] == list(events["class"])
        assert [state.reported for state in states] == list(events.get("reported", [0] * len(events)))
        assert [state.clock for state in states] == pytest.approx(list(events.clock), abs=1e-9)
        assert times == pytest.approx(list(events.time), abs=1e-9)
        assert wealth == pytest.approx(list(events.wealth * plain.discount(scenario, events.time)), abs=1e-9)
        assert wealth[-1] == pytest.approx(totals.terminal_wealth[path], abs=1e-9)


def assert_same_value(scenario, steps=32):
    found = bmsim.solve(scenario).certainty_equivalent()
    assert found == pytest.approx(plain.solve(scenario, steps), abs=PLAIN_ERROR * scenario.claims.unit)


@pytest.mark.parametrize(
    "name",
    [
        "paper",
        "three-classes",
        "belgium-23",
        "lapsing",
        "endless",
        "clock-kinds",
        "two-kinds",
        "japan-kinds",
        "france-kinds",
        "ageing",
        "young-driver",
    ],
)
def test_the_plain_recursion_gives_the_reference_values(name):
    scenario = reference(name)
    expected = VALUES.query("scenario == @name and policy == 'optimal'").iloc[0]
    assert (expected["class"], expected.time) == (scenario.start.class_, 0)
    found = plain.solve(scenario, steps=4 if scenario.scale else 32)
    assert found == pytest.approx(expected.certainty_equivalent, abs=PLAIN_ERROR * scenario.claims.unit)


def test_the_plain_event_loop_has_the_solved_mean():
    rates = {"claims.trend": [[0, 2], [3, 0.2]], "scale.classes.top.risk": 1.7}
    scenario, rng = small_scale(lapse=0.3, utility={"kind": "linear"}).replace(rates), np.random.default_rng(1)
    barrier = plain_policy(scenario, "constant:0.5")
    wealth = [list(plain.follow(scenario, barrier, *plain.draw(scenario, rng)))[-1][2] for _ in range(1000)]
    solved = bmsim.solve(scenario, "constant:0.5").certainty_equivalent()
    assert np.mean(wealth) == pytest.approx(solved, abs=4 * np.std(wealth) / math.sqrt(len(wealth)))


def test_the_plain_model_stands_alone(monkeypatch):
    used = names_reached((ROOT / "studies" / "plain.py").read_bytes(), "studies")
    assert {name for name in used if name.startswith("bmsim")} == {
        "bmsim.io.scenario_file",
        "bmsim.model.claims.Kind",
        "bmsim.model.scenario",
    }
    scenario = contract(1)
    monkeypatch.setattr(bmsim.Scenario, "states", property(lambda _: pytest.fail("it reads the table of states")))
    assert math.isfinite(plain.solve(scenario, steps=4))
    assert list(plain.follow(scenario, lambda *_: 0.5, *plain.draw(scenario, np.random.default_rng(1))))


@pytest.mark.parametrize("changes", [{"utility.floor": -1e10}, {"horizon": math.inf, "lapse": 0.5}])
def test_the_plain_recursion_refuses_what_it_cannot_solve(paper, changes):
    with pytest.raises(ValueError, match="linear utility"):
        plain.solve(paper.replace(changes))


@pytest.mark.parametrize("seed", range(12))
def test_the_simulator_follows_the_plain_paths(seed):
    scenario = contract(seed)
    for policy in ("always", "never", "constant:0.6", wavering, *([by_kind] if scenario.claims.kinds else [])):
        assert_same_paths(scenario, policy, paths=5)


@pytest.mark.parametrize("seed", range(12))
def test_the_solver_finds_the_plain_value(seed):
    assert_same_value(contract(seed), steps=128)  # a time-out may be short, and fall between two steps


def test_the_solver_finds_the_plain_value_of_a_scale_with_memory():
    assert_same_value(bmsim.load("belgium"))


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("three-classes", {"classes.good.on_report": "poor"}),
        ("three-classes", {"classes.poor.claim_free.after": 1.02}),
        ("clock-kinds", {"claims.kinds.serious.points": 1}),
        ("clock-kinds", {"claims.kinds.glass.deductible": 0.06}),
        ("small", {"scale.classes.low.next": ["low", "top", "top"]}),
        ("small", {"scale.classes.top.relativity": 1.51}),
    ],
)
@pytest.mark.parametrize("check", [assert_same_value, lambda scenario: assert_same_paths(scenario, "always", 40)])
def test_a_fault_planted_in_the_table_of_states_is_found(name, fault, check):
    """The solvers and the simulator read one table, so they would agree with each other on such a fault."""
    scenario = small_scale() if name == "small" else reference(name)
    check(scenario)
    vars(scenario)["states"] = scenario.replace(fault).states
    with pytest.raises(AssertionError):
        check(scenario)


@pytest.mark.parametrize("name", ["three-classes", "belgium"])
def test_the_solver_refuses_a_rule_for_the_clock_that_it_would_misread(name):
    scenario = reference(name)
    restarts = scenario.states.rules.reports.restarts_clock
    restarts[0] = ~restarts[0]
    with pytest.raises(NotImplementedError, match="restart the clock"):
        bmsim.solve(scenario)

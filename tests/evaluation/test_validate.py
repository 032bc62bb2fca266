import math

import numpy as np
import pytest

import bmsim
from bmsim.evaluation.solved_checks import closed_form_checks, convergence_checks
from bmsim.model import contract_states
from bmsim.solver.backward import discrete, problem
from bmsim.solver.backward.adaptive import Adaptive
from bmsim.solver.mesh import mesh
from studies.random_contracts import FAMILIES, contract
from tests.cases import random_scenario, reference, small_scale

QUICK = {"seed": 1, "paths": 1000}


def failures(scenario, paths=1000):
    table = bmsim.validate(scenario, seed=1, paths=paths)
    return " | ".join(table.check[~table.passed])


@pytest.mark.parametrize("seed", [2])
def test_a_right_solver_passes(seed):
    assert failures(random_scenario(seed)) == ""


@pytest.mark.parametrize("seed", [0, 5])
def test_a_right_solver_passes_with_kinds_of_claim(seed):
    assert failures(contract(seed, kinds=True)) == ""


@pytest.mark.parametrize("seed", [1, 5, 17])
def test_a_right_solver_passes_where_the_rate_changes(seed):
    assert failures(FAMILIES["rates"](seed)) == ""


def test_a_table_of_states_that_ignores_the_trend_fails_the_closed_forms(monkeypatch):
    right = contract_states.as_trend
    monkeypatch.setattr(contract_states, "as_trend", lambda _: right(None))
    scenario = small_scale().replace({"claims.trend": [[1, 1], [1.1, 0], [1.2, 1]]})
    assert [check.passed for check in closed_form_checks(scenario)] == [True, False, False]


def test_a_rare_ruinous_loss_raises_no_false_alarm():
    assert failures(reference("rare-ruin")) == ""


def test_a_report_that_counts_one_point_too_few_fails_the_closed_form(monkeypatch):
    """The simulator shares the table of states, so only a check that reads the scenario as written can tell."""
    right = contract_states.tabulate_reports
    monkeypatch.setattr(
        contract_states,
        "tabulate_reports",
        lambda kinds, *rest, **keys: right([k._replace(points=1) for k in kinds], *rest, **keys),
    )
    kinds = [{"name": "light", "share": 0.9}, {"name": "heavy", "points": 2}]
    scenario = small_scale().replace({"claims.kinds": kinds})
    assert [check.check for check in closed_form_checks(scenario) if not check.passed] == [
        "closed form: always, linear utility"
    ]


def test_every_kind_of_check_runs_for_a_utility_that_depends_on_wealth():
    table = bmsim.validate(small_scale(utility={"kind": "power", "risk_aversion": 2, "linear_below": 0.5}), **QUICK)
    assert table.passed.all()
    for kind in (
        "terminal",
        "boundary",
        "closed form",
        "two solvers",
        "order",
        "class top",
        "time",
        "raising",
        "lowering",
    ):
        assert table.check.str.contains(kind).any()


def plant(monkeypatch, change):
    """Give the solver, but not the simulator, a wrong table of states."""
    build = problem.geometry_of

    def faulty(*arguments, **keywords):
        geometry = build(*arguments, **keywords)
        change(geometry)
        return geometry

    monkeypatch.setattr(problem, "geometry_of", faulty)


def test_a_late_boundary_is_caught(paper, monkeypatch):
    plant(monkeypatch, lambda geometry: np.add(geometry.span, 0.125, out=geometry.span, where=geometry.span == 2))
    found = failures(paper)
    assert "boundary condition" in found
    assert "simulation from class C2" in found


def test_a_dropped_deductible_is_caught(monkeypatch):
    right = mesh.steps_along
    monkeypatch.setattr(mesh, "steps_along", lambda *parts: right(*parts)._replace(deductible=np.zeros((3, 1))))
    assert "simulation from class good" in failures(bmsim.load("three-classes"))


@pytest.mark.parametrize(("shift", "remedy"), [(0.08, "lowering"), (-0.15, "raising")])
def test_a_shifted_barrier_is_caught(shift, remedy, monkeypatch):
    barriers = Adaptive.barrier_table
    monkeypatch.setattr(Adaptive, "barrier_table", lambda *arguments: barriers(*arguments).shifted(shift))
    assert f"gain from {remedy}" in failures(bmsim.load("three-classes"), paths=None)


def test_the_command_exits_1_when_a_check_fails(command, monkeypatch):
    monkeypatch.setattr("bmsim.evaluation.closed_forms.never", lambda *_: -7.0)
    run = command("validate paper --set horizon=1 --paths 1000 --seed 1")
    assert run.status == 1
    assert "NO" in run.out


def test_the_simulations_are_sharp_enough_to_see_a_slightly_wrong_rate(paper, monkeypatch):
    table = bmsim.validate(paper, **QUICK)
    assert table.passed.all()
    assert table.tolerance[table.check.str.match("simulation from|upper bound")].max() <= 2e-5
    right = discrete.reporting_by_state
    monkeypatch.setattr(discrete, "reporting_by_state", lambda states, rate, rest: right(states, 1.0002 * rate, rest))
    assert {"simulation from class C1", "upper bound on the optimum"} <= set(failures(paper).split(" | "))


def test_a_check_that_could_not_run_is_no_pass(command, monkeypatch):
    monkeypatch.setattr("bmsim.simulation.martingale.effort.MOST_POINTS_A_PATH", 10)
    line = "validate paper --paths 1000 --seed 1"
    (row,) = (row for row in command(line, "--format", "json").records if row["passed"] is not True)
    assert (row["check"], row["passed"]) == ("upper bound on the optimum", None)
    run = command(line)
    assert (run.status, run.out.endswith("19 of 19 checks passed. 1 more could not run.\n")) == (0, True)


@pytest.mark.parametrize(
    "scenario",
    [
        small_scale(lapse=0.15),
        small_scale(lapse=0.3, horizon=np.inf, utility={"kind": "linear"}),
        bmsim.load("paper", {"lapse": 0.5, "interest": 0.2, "horizon": np.inf}),
    ],
)
def test_lapses_and_endless_contracts_pass(scenario):
    assert failures(scenario) == ""


def test_no_order_is_demanded_of_errors_that_are_all_within_the_tolerance():
    """With four sizes of loss, the coarsest grid is by chance better than the next two."""
    classes = [
        {"name": "0", "premium": 219.12, "on_report": "1", "claim_free": {"after": 2.2, "to": "2"}},
        {"name": "1", "premium": 559.65, "deductible": 500, "on_report": "0", "claim_free": {"after": 2.2, "to": "0"}},
        {
            "name": "2",
            "premium": [[0, 499.68], [1.5, 861.34]],
            "on_report": "0",
            "claim_free": {"after": 2.2, "to": "2"},
        },
    ]
    claims = {"rate": 0.05, "size": {"law": "empirical", "values": [100, 500, 1000, 5000], "weights": [4, 3, 2, 1]}}
    keys = {"horizon": math.inf, "interest": 0.3, "start": {"class": "2"}, "utility": {"kind": "linear"}}
    table = bmsim.validate(bmsim.Scenario(classes=classes, claims=claims, **keys), seed=1)
    assert table.check[table.passed.isna()].tolist() == ["order of convergence, at least"]
    assert table.passed.dropna().all()


def test_a_kink_beside_a_probe_does_not_hide_the_order():
    """On five grids the order seems to be 1.4."""
    *_, order = convergence_checks(bmsim.solve(contract(181, kinds=True)))
    assert (order.passed, order.note) == (True, "")


def test_an_error_of_first_order_fails_on_finer_grids_too(monkeypatch):
    checks = convergence_checks(bmsim.solve(bmsim.load("paper", {"horizon": 2.5})))
    assert next(checks).passed  # the error estimate, before the fault
    read = discrete.DiscreteSolution.read

    def faulty(self, positions):
        reading = read(self, positions)
        return reading._replace(equivalent=reading.equivalent + 0.1 / self.mesh.grid.nodes.size)

    monkeypatch.setattr(discrete.DiscreteSolution, "read", faulty)
    order = next(checks)
    assert (order.passed, 0.9 < order.found < 1.3) == (False, True)

"""`advise`, on a loss and on an offer to buy a claim back."""

import csv
import io
import json
import math

import numpy as np
import pytest

import bmsim
from bmsim.io.scenario_file import dumps
from tests.cases import DATA, reference, scale_with_kinds, small_scale

LINEAR = {"kind": "linear"}
EXPONENTIAL = {"kind": "exponential", "risk_aversion": 0.4}
POWER = {"kind": "power", "risk_aversion": 2.0, "linear_below": 4.0}
STATE = ["decision", "class", "time", "clock", "reported", "wealth"]


def one(scenario, at, **amount):
    (row,) = bmsim.advise(scenario, at=at, **amount).itertuples()
    return row


@pytest.mark.parametrize(("loss", "decision"), [(900, "pay"), (2000, "report")])
def test_advice_on_a_scale_is_worth_the_distance_from_the_barrier(loss, decision):
    scenario = bmsim.load(DATA / "reference" / "belgium-23.toml")
    row = bmsim.advise(scenario, loss=loss, at="class=11,time=0.5").iloc[0]
    assert (row.decision, row.saving) == (decision, pytest.approx(abs(loss - 925.771), abs=0.01))


def test_advice_within_the_deductible_saves_the_cost_of_the_report():
    row = bmsim.advise(bmsim.load("three-classes"), loss=0.1).iloc[0]
    assert (row.decision, row.saving) == ("pay", pytest.approx(1.105846 - 0.2, abs=1e-5))


def test_advice_follows_wealth_under_power_utility():
    """The barriers at these two levels of wealth are 0.177166 and 0.235239."""
    poor, rich = (bmsim.advise(bmsim.load("power-utility", {"start.wealth": x}), loss=0.2).iloc[0] for x in (1, 5))
    assert (poor.decision, rich.decision) == ("report", "pay")
    assert rich.saving == pytest.approx(0.235239 - 0.2, abs=2e-3)


def test_the_eve_of_a_renewal_belongs_to_the_old_year():
    eve, before = (one(small_scale(), at, loss=2) for at in ("time=1,clock=1", "time=0.9999999"))
    assert (eve.barrier, eve.saving) == pytest.approx((before.barrier, before.saving), abs=1e-5)


def test_only_a_scenario_with_kinds_has_their_columns():
    plain = [*STATE, "barrier", "error", "saving", "loss", "deductible"]
    assert bmsim.advise(small_scale(), loss=1).columns.tolist() == plain
    named = [*STATE, "kind", *plain[len(STATE) :], "points", "must_report"]
    assert bmsim.advise(scale_with_kinds(), loss=1).columns.tolist() == named


@pytest.mark.parametrize("utility", [LINEAR, EXPONENTIAL, POWER])
def test_with_no_later_losses_a_claim_costs_the_premiums_that_it_adds(utility):
    """From `low`, one point gives the premiums 1, 0.6 in place of 0.6, 0.6. Two or more give 1.5, 1."""
    scenario = scale_with_kinds(horizon=2.5, utility=utility).replace({"claims.rate": 0, "start.wealth": 20})
    one_point, two_points = 0.4 / 1.05**0.75, 0.9 / 1.05**0.75 + 0.4 / 1.05**1.75
    table = bmsim.advise(scenario, loss=1, at="class=low,time=0.25")
    assert table.kind.tolist() == ["scrape", "crash", "injury", "glass"]
    assert table.decision.tolist() == ["report", "pay", "report", "report"]
    assert table.barrier.tolist() == pytest.approx([0.1 + one_point, 0.25 + two_points, 0, 0.05], abs=1e-4)
    savings = [0.9 - one_point, two_points - 0.75, math.nan, 0.95]
    assert table.saving.tolist() == pytest.approx(savings, abs=1e-4, nan_ok=True)

    # The list of `low` ends at two points. A third adds nothing, but three less two are still one.
    for reported, worth in {
        2: [two_points - one_point, two_points, two_points, 0],
        3: [0, two_points - one_point, two_points - one_point, 0],
        4: [0, 0, 0, 0],
    }.items():
        table = bmsim.advise(scenario, repay=1, at=f"class=low,time=0.25,reported={reported}")
        assert table.barrier.tolist() == pytest.approx(worth, abs=1e-4)
        assert table.decision.tolist() == ["repay" if most > 1 else "leave" for most in worth]
        assert table.saving.tolist() == pytest.approx(np.abs(np.subtract(worth, 1)), abs=1e-4)


def test_a_kind_of_no_points_leaves_the_clock_running():
    table = bmsim.advise(reference("clock-kinds"), loss=0.5, at="class=good,time=2,clock=2")
    assert table.saving.tolist() == pytest.approx(np.abs(table.barrier - 0.5), abs=1e-5)
    assert table.saving.iloc[-1] == pytest.approx(0.45)


@pytest.mark.parametrize("changes", [{"utility": LINEAR}, {}, {"utility": LINEAR, "horizon": math.inf, "lapse": 0.1}])
def test_the_most_to_repay_is_the_barrier_before_the_claim_less_its_deductible(changes):
    scenario = scale_with_kinds(**changes)
    solution = bmsim.solve(scenario)
    for class_, before, kind, points in [("low", 0, "scrape", 1), ("low", 1, "crash", 2), ("mid", 0, "scrape", 1)]:
        row = one(scenario, {"class": class_, "time": 1.3, "reported": before + points, "kind": kind}, repay=0.2)
        barrier = solution.barrier(class_, time=1.3, reported=before, kind=kind)
        assert (row.barrier, row.barrier > 0.1) == (pytest.approx(barrier - row.deductible, abs=1e-5), True)


def test_under_power_utility_repaying_undoes_a_report_at_the_wealth_before_it():
    scenario = scale_with_kinds(horizon=2.5, utility=POWER, start={"class": "low", "wealth": 8.0})
    at = "time=0.5,reported=2,kind=crash"
    most = one(scenario, at, repay=0.01)
    barrier = bmsim.solve(scenario).barrier(time=0.5, wealth=8.25, kind="crash")
    assert most.barrier == pytest.approx(barrier - 0.25, abs=3e-4)
    assert abs(most.saving + 0.01 - most.barrier) > 3e-3  # so the gap between the two values would not have done
    assert one(scenario, at, repay=most.barrier).saving < 1e-4


def test_after_the_last_renewal_nothing_is_worth_repaying():
    table = bmsim.advise(scale_with_kinds(horizon=0.75), repay=1e-9, at="class=low,time=0.3,reported=2")
    assert (set(table.decision), set(table.barrier)) == ({"leave"}, {0})


def test_a_claim_that_was_a_gain_is_left():
    classes = [
        {"name": "dear", "relativity": 1.5, "next": ["dear", "cheap"]},
        {"name": "cheap", "relativity": 1.0, "next": ["cheap"]},
    ]
    scale = {"base_premium": 1.0, "classes": classes}
    scenario = small_scale(horizon=2, interest=0, start={"class": "dear"}, scale=scale).replace({"claims.rate": 0})
    row = one(scenario, "time=0.5,reported=1", repay=0.2)
    assert (row.decision, row.barrier, row.saving) == ("leave", 0, pytest.approx(0.7))


def test_a_repayment_has_rows_only_for_the_kinds_that_the_claim_can_be(command):
    run = command("advise japan-kinds --set horizon=3 --repay 50 --at reported=1 --format json")
    assert [row["kind"] for row in run.records] == ["glass or theft", "no count"]
    assert "too few points for a claim of kind 'collision' or 'injury'" in run.err
    assert one(scale_with_kinds(), "kind=glass", repay=1).decision == "leave"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("belgium", "give loss or repay:"),
        ("belgium --loss 1 --repay 1", "give loss or repay, not both"),
        ("belgium --repay 0 --at reported=1", "repay must be a finite number above 0"),
        ("belgium --repay 1e200 --at reported=1", "repay is 1e+200"),
        ("belgium --repay 1", "reported is 0, so there is no claim to repay"),
        ("belgium --repay 1 --at reported=0.5", "reported is 0.5, but must be a whole number"),
        ("belgium --loss 1 --at kind=glass", "no claims.kinds"),
        ("malaysia --set horizon=inf --loss 1 --at time=1e6", "time is 1e+06"),
        ("paper --repay 1", "repay needs a scenario with a [scale]"),
        ("japan-kinds --repay 1", "reported is 0, so there is no claim to repay"),
        ("japan-kinds --repay 1 --at reported=2,kind=injury", "a claim of kind 'injury' counts 3"),
        ("japan-kinds --loss 1 --at kind=injry", "kind: unknown kind of claim 'injry'. Did you mean 'injury'"),
    ],
)
def test_a_question_with_no_answer_names_its_key(command, words, message):
    run = command(f"advise {words}")
    assert (run.status, run.out) == (2, "")
    assert message in run.err


def test_each_kind_gets_its_own_sentences(command, tmp_path):
    (tmp_path / "s.toml").write_text(dumps(scale_with_kinds()))

    def paragraphs(words):
        return [" ".join(part.split()) for part in command(f"advise {words}", tmp_path / "s.toml").out.split("\n\n")]

    scrape, _, injury, glass = paragraphs("--loss 0.08")
    assert scrape.startswith("scrape: Pay this loss of 0.0800 yourself. Counting future premiums")
    assert injury == "injury: Report this loss of 0.0800. A loss of this kind must be reported, whatever its size."
    assert glass.endswith("does not count against your bonus, and the insurer pays all but your deductible of 0.0500.")
    assert "within your deductible" in paragraphs("--loss 0.01 --at kind=glass")[0]
    scrape, crash, _, glass = paragraphs("--repay 0.1 --at reported=2")
    assert scrape.endswith("nothing is worth repaying.")
    assert crash.startswith("crash: Repay this claim of 0.1000.")
    assert glass.endswith("repaying it gains nothing.")


@pytest.mark.parametrize("name", ["=1+1", '<b>"a,b=c"', "[bold]@x\x1b[31m", "007"])
def test_the_name_of_a_kind_stays_text(command, tmp_path, name):
    (tmp_path / "s.toml").write_text(dumps(scale_with_kinds().replace({"claims.kinds.glass.name": name})))
    line = "advise --loss 1", tmp_path / "s.toml", "--at", f"kind={json.dumps(name)},time=0.5"
    assert command(*line, "--format", "json").records[0]["kind"] == name
    (row,) = csv.DictReader(io.StringIO(command(*line, "--format", "csv").out))
    assert row["kind"] == ("'=1+1" if name == "=1+1" else name)
    assert command(*line).out.startswith(name.replace("\x1b", "\\x1b") + ": Report")


def test_a_kind_is_shown_with_its_description_and_may_be_asked_for_by_it(command):
    scenario = bmsim.load("japan-kinds", {"horizon": 3})
    kind = scenario.claims.kinds[1]
    row = bmsim.advise(scenario, loss=500, at={"kind": kind.description}).iloc[0]
    assert (row.kind, row.description) == (kind.name, kind.description)
    printed = command("advise japan-kinds --set horizon=3 --loss 500 --at", f"kind={kind.name}").out
    assert " ".join(printed.split()).startswith(f"{kind.name} ({kind.description}): ")

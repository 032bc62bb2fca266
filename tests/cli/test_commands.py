import io
import json
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest

import bmsim
from bmsim.scenarios import bundled

STATE = "class time clock reported wealth"
COMPARE = (
    "policy expected_utility utility_se certainty_equivalent ce_se solver_ce z difference difference_se "
    "mean_wealth sd_wealth wealth_q05 reports premiums self_paid insurer_paid warning"
)
COMMANDS = {
    "compare paper --paths 2000 --seed 1": COMPARE,
    "compare brazil --set horizon=3 --paths 2000 --seed 1 --sampling sobol": COMPARE,
    "solve paper --at class=C2,time=1.6,clock=1.6": f"{STATE} barrier value certainty_equivalent error",
    "simulate brazil --paths 30 --seed 1": "path terminal_wealth utility",
    "simulate paper --events --seed 1": "path time event class clock loss barrier wealth",
    "validate paper --paths 1000 --seed 1": "check expected found tolerance passed",
    "certify paper --paths 100 --seed 1": "claimed_ce lower lower_se upper upper_se holds",
    "compare paper --set horizon=inf --set lapse=0.8 --sampling martingale --paths 200 --seed 1": COMPARE,
    "simulate brazil --set horizon=inf --events --years 3 --seed 1": "path time event",
    "occupancy malaysia --set horizon=inf --set lapse=0.1 --years 4 --by level": "time level probability in_force",
    "portfolio malaysia --policy always --paths 500 --seed 1": "class relativity share mean_premium efficiency z",
    "design singapore --form linear": "class relativity new_relativity share loss_ratio",
    "calibrate malaysia --set portfolio.responding=0.5": "level share reported_frequency claims_paid",
    "project malaysia --change scale.deductible=100 --years 3": "case time mean_premium claims_paid loss_ratio",
    "advise singapore --at class=3,time=2.5,reported=1 --loss 300": "decision barrier saving",
    "occupancy malaysia --set horizon=3 --spread 0=1,5=3": "time class probability",
    "sweep paper --vary start.class=C1,C2 --vary horizon=2,3 --policy optimal --policy never --paths 500 --seed 1": (
        f"start.class horizon {COMPARE}"
    ),
}


@pytest.mark.parametrize(("line", "columns"), COMMANDS.items())
def test_each_command_in_each_format(command, tmp_path, line, columns):
    records, people = command(line, "--format", "json").records, command(line, "--out", tmp_path)
    assert set(columns.split()) <= set(records[0])
    assert people.status == 0
    assert 20 < max(map(len, people.out.splitlines())) <= 100
    assert "…" not in people.out
    name = line.split()[0]
    table = pd.read_csv(io.StringIO(command(line, "--format", "csv").out))
    pd.testing.assert_frame_equal(table, pd.read_csv(tmp_path / f"{name}.csv"))
    assert (len(table), table.columns.tolist()) == (len(records), list(records[0]))
    assert json.loads((tmp_path / f"{name}-run.json").read_text())["version"] == bmsim.__version__


def test_a_saved_run_holds_what_is_needed_to_repeat_it(command, tmp_path):
    first = command("compare paper --set claims.rate=2 --set start.class=C2 --paths 900 --format json --out", tmp_path)
    run = json.loads((tmp_path / "compare-run.json").read_text())
    assert f"--seed {run['options']['seed']}" in first.err
    options = [word for key, value in run["options"].items() for word in (f"--{key}", value)]
    assert command("compare --format json", tmp_path / run["scenario"], *options).records == first.records
    figures = {"barrier-time", "barrier-clock", "paths", "wealth", "differences"}
    assert {path.stem for path in tmp_path.glob("*.png")} == figures


def test_json_is_strict(command):
    law = "--set claims.size.mean=1 --set claims.size.law=lognormal --set claims.size.sd=2"
    (row,) = command(f"compare paper {law} --policy never --paths 100 --format json").records
    assert (row["certainty_equivalent"], row["ce_se"]) == ("-inf", None)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve papr", "Did you mean 'paper'"),
        ("solve missing.toml", "missing.toml"),
        ("solve paper --set horizon=nan", "horizon: must be a finite number"),
        ("solve paper --set horizon", "write it as in"),
        ("solve paper --set claims.rate=1e9", "the limit is"),
        ("solve paper --tolerance -1", "tolerance must be"),
        ("solve paper --jumps 5", "belong to the method paper"),
        ("solve brazil --at time=0.5,clock=0.2", "give `reported`"),
        ("solve brazil --set scale.classes.3.next=[]", "scale.classes.3.next: is empty"),
        ("compare paper --paths 1", "paths must be"),
        ("compare paper --policy constant:x", "must be a number"),
        ("advise paper --loss -3", "loss must be"),
        ("sweep paper --vary claims.rate", "write it as in"),
        ("sweep paper --vary horizon=1,000,2,000", "a value twice"),
        ("scenarios belgum", "Did you mean 'belgium'"),
    ],
)
def test_bad_input_exits_2_with_one_message(command, line, message):
    run = command(line)
    assert (run.status, run.out, len(run.err.splitlines())) == (2, "", 1)
    assert message in run.err


def test_a_printed_scenario_is_one_to_start_from(command, tmp_path):
    assert [row["name"] for row in command("scenarios --format json").records] == list(bundled())
    (tmp_path / "mine.toml").write_text(command("scenarios switzerland").out)
    assert bmsim.load(tmp_path / "mine.toml") == bmsim.load("switzerland")


def test_advice_is_a_sentence(command):
    out = command("advise paper --at class=C2,time=1.6,clock=1.6 --loss 0.1").out
    assert out.startswith("Pay this loss of 0.100 yourself.")
    assert "0.033 better off" in out


@pytest.mark.parametrize("name", ["=1+[bold]$\\x$", "_a\x1b[31m"])
def test_a_users_names_stay_text(command, tmp_path, name):
    (tmp_path / "s.toml").write_text(bundled()["paper"].read_text().replace('"C1"', json.dumps(name)))
    shown = command("solve", tmp_path / "s.toml", "--out", tmp_path).out
    assert name.replace("\x1b", "\\x1b") in shown
    assert pd.read_csv(tmp_path / "solve.csv")["class"][0] == ("'" + name if name[0] == "=" else name)
    assert command("solve --format json", tmp_path / "s.toml").records[0]["class"] == name


def python(*words, **options):
    return subprocess.run([sys.executable, *words], capture_output=True, text=True, check=True, **options)


def test_help_lists_every_command_in_a_group(command):
    shown = command("--help").out
    assert shown.index("For an insurer:") < shown.index("portfolio") < shown.index("Checks:")
    assert all(f"\n  {name} " in shown for name in bmsim.__all__ if name.islower() and name not in ("load", "plots"))


def test_help_imports_no_numerical_library():
    imported = imported_by("--help")[1]
    assert "typer" in imported
    assert not imported & {"numpy", "scipy", "pandas", "numba", "matplotlib", "joblib"}


def imported_by(*words, **options):
    run = subprocess.run([sys.executable, "-X", "importtime", "-m", "bmsim", *words], capture_output=True, **options)
    return run.returncode, {line.split("|")[-1].strip() for line in run.stderr.decode().splitlines()}


@pytest.mark.parametrize("command", ["compare", "solve", "validate", "occupancy"])
def test_a_wrong_key_is_refused_before_the_heavy_imports(command):
    status, imported = imported_by(command, "belgium", "--set", "claims.rat=1")
    assert (status, "pydantic" in imported, imported & {"scipy", "pandas", "numba"}) == (2, True, set())


def test_advice_needs_no_tables_and_no_compiler():
    line = "advise", "belgium", "--loss", "700"
    imported_by(*line)
    status, imported = imported_by(*line)
    assert (status, "numba" in imported, imported & {"pandas", "scipy.stats", "scipy.linalg"}) == (0, True, set())


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_leaves_only_whole_files(tmp_path):
    rates = ",".join(str(1 + k / 1000) for k in range(500))
    line = f"-m bmsim sweep paper --vary claims.rate={rates} --policy always --jobs 2 --out {tmp_path}"
    with subprocess.Popen([sys.executable, *line.split()], stderr=subprocess.PIPE, text=True) as process:
        while not (tmp_path / "sweep-state" / "1.json").exists() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 130
    assert [path.name for path in tmp_path.iterdir()] == ["sweep-state"]
    assert all(json.loads(path.read_text()) for path in (tmp_path / "sweep-state").iterdir())


@pytest.mark.parametrize(
    ("change", "hint"),
    [
        ("--set interest=1", "Write 4% as 0.04"),
        ("--set scale.classes.*.relativity=75", "write 75% as 0.75"),
        ("--set utility.kind=exponential --set utility.risk_aversion=0.5", "A usual value is 0.0001"),
    ],
)
def test_a_likely_slip_of_units_gets_a_warning(command, change, hint):
    run = command(f"simulate malaysia --policy always --paths 1e1 {change}")
    assert (run.status, hint in run.err) == (0, True)


def test_the_barriers_of_a_row_are_a_policy_whatever_the_names(command, tmp_path):
    (tmp_path / "s.toml").write_text(bundled()["paper"].read_text().replace("C1", "new, no proof"))
    (row,) = command("compare --policy best-per-class --paths 100 --format json", tmp_path / "s.toml").records
    rows = command("solve --at class=* --format json", tmp_path / "s.toml", "--policy", row["barriers"]).records
    assert {row["class"]: row["barrier"] for row in rows} == pytest.approx(
        {"new, no proof": 0.3242, "C2": 0.0186}, abs=1e-4
    )


@pytest.mark.filterwarnings("default::bmsim.errors.AccuracyWarning")  # it says that it stopped early
def test_the_papers_scheme_stops_after_so_many_policies(command):
    def solved(*more):
        line = "solve paper --set horizon=3 --method paper --wealth-step 0.2 --time-step 0.125 --format json"
        return command(line, *more).records[0]["certainty_equivalent"]

    # The first policy reports everything, and each later one improves on it.
    assert solved("--policy-iterations", 1) == pytest.approx(solved("--policy", "always"), abs=1e-9)
    assert solved("--policy-iterations", 1) < solved("--policy-iterations", 3) <= solved() + 1e-9

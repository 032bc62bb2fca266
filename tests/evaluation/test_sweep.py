import pandas as pd
import pytest

import bmsim
from bmsim.evaluation import sweep as sweeping

VARY = {"claims.rate": [0.5, 2], "classes.*.deductible": [0, 0.1]}
OPTIONS = {"policies": ["optimal", "never"], "paths": 2000}


def test_each_setting_is_a_compare(paper):
    table = bmsim.sweep(paper, VARY, seed=1, n_jobs=2, **OPTIONS)
    alone = bmsim.compare(paper.replace({"claims.rate": 2, "classes.*.deductible": 0}), seed=1, **OPTIONS)
    assert table.columns.tolist() == [*VARY, *alone.columns.drop("barrier"), "error", "barrier"]
    pd.testing.assert_frame_equal(table.loc[4:5, alone.columns].reset_index(drop=True), alone, check_dtype=False)


def test_a_failed_setting_is_a_row_and_a_mistyped_key_is_an_error(paper):
    table = bmsim.sweep(paper, {"claims.rate": [-1, 1]}, "always", paths=1000, seed=1)
    assert "must be 0 or more" in table.error[0]
    assert (table.error[1], table.solver_ce[1]) == ("", pytest.approx(0.758377, abs=1e-6))
    with pytest.raises(bmsim.InputError, match="Did you mean 'rate'"):
        bmsim.sweep(paper, {"claims.rat": [1, 2]})


def test_an_interrupted_sweep_resumes_with_its_own_seed(paper, tmp_path, monkeypatch):
    done, run_comparison = [], sweeping.run_comparison

    def interrupted_at_the_third(*arguments):
        done.append(arguments[0])
        if len(done) == 3:
            raise KeyboardInterrupt
        return run_comparison(*arguments)

    monkeypatch.setattr(sweeping, "run_comparison", interrupted_at_the_third)
    with pytest.raises(KeyboardInterrupt):
        bmsim.sweep(paper, VARY, out=tmp_path, **OPTIONS)
    resumed = bmsim.sweep(paper, VARY, out=tmp_path, **OPTIONS)
    assert (resumed.attrs["resumed"], len(done)) == (2, 5)
    pd.testing.assert_frame_equal(
        resumed, bmsim.sweep(paper, VARY, seed=resumed.attrs["seed"], **OPTIONS), check_exact=True
    )


@pytest.mark.parametrize(
    ("change", "what"),
    [
        ({"scenario": bmsim.load("paper", {"income": 1.3})}, "scenario"),
        ({"vary": {"claims.rate": [2]}}, "varied keys"),
        ({"policies": "never"}, "policies"),
        ({"seed": 2}, "seed"),
        ({"paths": 200}, "paths"),
        ({"sampling": "sobol"}, "sampling"),
    ],
)
def test_results_of_other_settings_are_not_mixed_in(paper, tmp_path, change, what):
    call = {
        "scenario": paper,
        "vary": {"claims.rate": [1]},
        "policies": "always",
        "paths": 100,
        "seed": 1,
        "out": tmp_path,
    }
    bmsim.sweep(**call)
    with pytest.raises(bmsim.InputError, match=f"differs in its {what}"):
        bmsim.sweep(**call | change)

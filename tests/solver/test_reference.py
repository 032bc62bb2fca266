"""Against values from a separate implementation, and against a published table."""

import numpy as np
import pandas as pd
import pytest

import bmsim
from tests.cases import DATA, reference

FILES = ("values.csv", "values-with-kinds.csv", "values-with-trends.csv")
VALUES = pd.concat(pd.read_csv(DATA / "reference" / name, dtype={"class": str}) for name in FILES)
SLOW_ON_A_GRID = ("power-utility", "france", "endless", "two-kinds", "france-kinds", "japan-kinds", "young-driver")
CASES = [
    (name, policy, method)
    for name, policy in VALUES[["scenario", "policy"]].drop_duplicates().to_numpy()
    for method in (["auto"] if name in SLOW_ON_A_GRID else ["auto", "wealth-grid"])
]


@pytest.mark.parametrize(("name", "policy", "method"), CASES)
def test_reference_values_and_error_estimates(name, policy, method, request):
    rows, scenario = VALUES[(VALUES.scenario == name) & (VALUES.policy == policy)], reference(name)
    power = name == "power-utility"
    solution = request.getfixturevalue("power_optimum") if power else bmsim.solve(scenario, policy, method=method)
    states = rows[["class", "time", "clock", "reported", "wealth", "kind"]]
    found = solution.table([row.dropna().to_dict() for _, row in states.iterrows()])
    unit, rounding = scenario.claims.unit, 5e-4 if scenario.scale else 5e-7
    shares = (2e-5, 5e-5) if solution.method == "reduced" else (2e-4, 1e-3)
    for column, share in zip(("certainty_equivalent", "barrier"), shares, strict=True):
        miss = np.nan_to_num(np.abs(found[column].to_numpy() - rows[column].to_numpy()))
        assert np.isfinite(found[column]).all()
        assert (miss <= share * unit).all()
        assert (miss <= found.error + rounding).all()
    assert solution.converged


def test_best_fixed_barriers_of_the_paper(paper):
    constant, per_class = bmsim.solve(paper, "best-constant"), bmsim.solve(paper, "best-per-class")
    assert constant.policy.barrier == pytest.approx(0.0868, abs=1e-4)
    assert constant.certainty_equivalent() == pytest.approx(0.774138, abs=2e-6)
    assert per_class.policy.barriers == pytest.approx({"C1": 0.3242, "C2": 0.0186}, abs=1e-4)
    assert per_class.certainty_equivalent() == pytest.approx(0.809282, abs=2e-6)


@pytest.mark.parametrize(("policy", "value", "allowed"), [("optimal", 0.822070, 2e-4), ("never", -7.243486, 2e-3)])
def test_the_papers_floor(paper, policy, value, allowed):
    solution = bmsim.solve(paper.replace({"utility.floor": -1e10}), policy)
    assert solution.certainty_equivalent() == pytest.approx(value, abs=allowed)
    assert abs(solution.certainty_equivalent() - value) <= solution.error + 5e-7


def test_de_pril_efficiency_of_denuit_et_al_2007_table_5_11():
    """Denuit, Marechal, Pitrebois and Walhin, Actuarial Modelling of Claim Counts. See data/README.md."""
    scenario, step = bmsim.load(DATA / "published" / "denuit-top.toml"), 1e-3
    for rate, rows in pd.read_csv(DATA / "published" / "de-pril-efficiency.csv").groupby("claim_rate"):
        low, high = (
            -bmsim.solve(scenario.replace({"claims.rate": rate * np.exp(move)}), "always").certainty_equivalent(
                rows["class"]
            )
            for move in (-step, step)
        )
        assert np.log(high / low) / (2 * step) == pytest.approx(rows.efficiency.to_numpy(), abs=2e-7)

import math
import warnings

import numpy as np
import pandas as pd
import pytest

import bmsim
from tests.cases import DATA, random_scenario, reference, small_scale


@pytest.mark.parametrize("name", ["brazil", "malaysia"])
def test_class_distributions_of_loss_data_analytics_chapter_15(name):
    """Loss Data Analytics, second edition, Open Actuarial Textbooks. See data/README.md."""
    scenario = bmsim.load(name, {"claims.rate": 0.1, "scale.base_premium": 1000, "horizon": 40})
    table = bmsim.occupancy(scenario, "always", spread="uniform")
    stationary, premiums = (
        pd.read_csv(DATA / "published" / f"{file}.csv").set_index("scenario").loc[name]
        for file in ("stationary-classes", "mean-premiums")
    )
    assert table.probability[table.time == 40].tolist() == pytest.approx(stationary.probability.tolist(), abs=2e-4)
    by_year = table.groupby("time").mean_premium.first()
    assert by_year[premiums.renewals].tolist() == pytest.approx(premiums.mean_premium.tolist(), abs=0.1)


def test_a_constant_barrier_thins_the_losses(paper):
    """Reports are Poisson at rate exp(-b), and C1 holds those with none in the last 1.3 years."""
    table = bmsim.occupancy(paper.replace({"classes.C2.claim_free.after": 1.3, "horizon": 3.5}), "constant:0.4")
    rows, rate = table[table["class"] == "C1"], math.exp(-0.4)
    assert rows.probability.tolist() == pytest.approx(np.exp(-rate * np.array([0, 1, 1.3, 1.3])), abs=2e-6)
    assert rows.reported_frequency.tolist() == pytest.approx([rate] * 4, abs=2e-6)
    assert rows.mean_reported_size.tolist() == pytest.approx([1.4] * 4)


@pytest.mark.parametrize(
    "scenario",
    [bmsim.load("three-classes"), small_scale(), random_scenario(0), random_scenario(3), reference("clock-kinds")],
)
def test_the_exact_answer_agrees_with_simulation(scenario):
    policy, paths = bmsim.solve(scenario), 100_000
    exact, drawn = (bmsim.occupancy(scenario, policy, spread="uniform", paths=n, seed=1) for n in (None, paths))
    noise = np.sqrt(exact.probability * (1 - exact.probability) / paths)
    assert (abs(exact.probability - drawn.probability) <= 4.5 * noise + 2 / paths).all()
    assert exact.groupby("time").probability.sum().tolist() == pytest.approx([1] * exact.time.nunique())
    whole = exact.time + 1 <= scenario.horizon
    # Bounds on the standard deviations: of a premium, of a count of reports, and of a reported size.
    for column, sd in (("mean_premium", 0.6), ("reported_frequency", 1.5), ("mean_reported_size", 3)):
        assert (abs(exact[column] - drawn[column])[whole] <= 4 * sd / math.sqrt(paths)).all()


def test_a_policy_that_depends_on_wealth_is_simulated(power_optimum):
    table = bmsim.occupancy(power_optimum.scenario, power_optimum, paths=20_000, seed=1)
    ends = bmsim.simulate(power_optimum.scenario, power_optimum, paths=20_000, seed=1).final_class
    assert table.probability.iloc[-1] == (ends == "C2").mean()


@pytest.mark.parametrize("spread", ["even", {"C1": -1}, {"C1": 0}, {"C7": 1}, "C1=a", 3])
def test_a_bad_spread_is_refused(paper, spread):
    with pytest.raises(bmsim.InputError):
        bmsim.occupancy(paper, "always", spread=spread)


def test_a_portfolio_that_is_left_out_gets_a_note():
    with pytest.warns(bmsim.DataWarning, match=r"leaves out \[portfolio\] \(mixing\).*`project`"):
        bmsim.occupancy(bmsim.load("malaysia"), "always", years=1)
    with warnings.catch_warnings(action="error"):
        bmsim.occupancy(bmsim.load("malaysia", {"portfolio": {"responding": 1}}), "always", years=1)


@pytest.mark.parametrize("paths", [None, 200_000])
def test_a_trend_and_a_risk_by_hand(paths):
    """The factor falls from 2 to 1 in the first year, so its mean there is 1.5. A report leads to `top`."""
    changes = {"scale.classes.*.next": ["low", "top"], "scale.classes.*.deductible": 0, "scale.classes.top.risk": 2}
    scenario = small_scale().replace(changes | {"claims.trend": [[0, 2], [1, 1]]})
    table = bmsim.occupancy(scenario, "always", years=1, paths=paths, seed=1)
    top = table[table["class"] == "top"]
    reported = 1 - math.exp(-0.7 * 1.5)
    tolerance = 4 * 1.2 / math.sqrt(paths) if paths else 1e-5  # a year's reports have a standard deviation below 1.2
    assert top.probability.tolist() == pytest.approx([0, reported], abs=tolerance)
    assert top.reported_frequency.tolist() == pytest.approx([0.7 * 1.5, 0.7 * (1 + reported)], abs=tolerance)

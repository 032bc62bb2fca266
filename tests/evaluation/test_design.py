"""`design`: its premiums, its notes, and tariffs that can be filed. test_portfolio.py holds the published scales."""

import warnings

import numpy as np
import pytest

import bmsim
from tests.cases import DATA, reference, scale_with_moves, small_scale

MIXED = {"mixing": {"law": "gamma", "shape": 1.2}}


def test_premiums_are_the_base_premium_times_the_relativity():
    table = bmsim.design(reference("portfolio"), "always", loss_ratio=0.7)
    assert table.premium.tolist() == pytest.approx([249.6, 520.8, 571.6, 830.8, 965.6, 1236.4])
    assert table.share @ table.new_premium == pytest.approx(0.1474 * 1450 / 0.7, rel=1e-4)


def test_with_tariff_groups_a_note_says_that_classes_pay_only_on_average():
    groups = [{"rate": 0.0474, "weight": 1}, {"rate": 0.2474, "weight": 1}]
    with pytest.warns(bmsim.DataWarning, match="only on average") as notes:
        table = bmsim.design(reference("portfolio").replace({"portfolio.groups": groups}), "always")
    assert f"from {table.loss_ratio.min():.3g} to {table.loss_ratio.max():.3g}" in str(notes[0].message)
    with warnings.catch_warnings(action="error"):
        bmsim.design(reference("portfolio").replace({"portfolio.groups": [{"rate": 0.1474, "weight": 1}]}), "always")


def test_a_design_that_is_no_answer_is_refused(monkeypatch):
    classes = [{"name": k, "relativity": 1, "next": [min(k + 1, 4), 0]} for k in range(5)]
    steep = small_scale(scale={"base_premium": 1, "classes": classes}, start={"class": 0}, interest=0)
    steep = steep.replace({"claims.rate": 8, "portfolio": {"mixing": {"law": "gamma", "shape": 0.3}}})
    with pytest.raises(bmsim.LimitError, match="class '4' a negative relativity"):
        bmsim.design(steep, "always", form="linear")
    assert bmsim.design(steep, "always", form="linear", between=(0.1, 9)).new_relativity[4] == pytest.approx(0.1)
    monkeypatch.setattr("bmsim.portfolios.designer._MOST_ROUNDS", 1)
    with pytest.raises(bmsim.LimitError, match="does not settle"):
        bmsim.design(reference("portfolio"))


def test_a_free_design_gives_every_class_the_same_loss_ratio(command, tmp_path):
    run = command("design --loss-ratio 0.7 --format json --out", tmp_path, DATA / "reference" / "portfolio.toml")
    rows = command("portfolio --format json", tmp_path / "designed.toml").records
    assert [row["loss_ratio"] for row in rows] == pytest.approx([0.7] * 6, abs=1e-4)
    assert [row["relativity"] for row in rows] == [row["new_relativity"] for row in run.records]
    assert sum(row["share"] * row["relativity"] for row in rows) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("name", ["brazil", "portfolio"])
def test_a_monotone_design_runs_one_way(name):
    new = bmsim.design(reference(name), form="monotone").new_relativity
    assert new.is_monotonic_decreasing if name == "brazil" else new.is_monotonic_increasing
    assert new.max() > 1.5 * new.min()


def test_levels_that_are_listed_out_of_order_get_a_warning():
    with pytest.warns(bmsim.DataWarning, match="both up and down"):
        bmsim.design(
            scale_with_moves([[1, 2], [1, 0], [0, 2]], relativities=[1, 0.5, 2], portfolio=MIXED),
            "always",
            form="linear",
        )


def test_a_level_shares_its_relativity_and_a_class_out_of_reach_keeps_its_own():
    moves, levels = [[0, 2], [0, 2], [1, 2], [2, 2]], {f"scale.classes.{k}.level": "up" for k in (1, 2)}
    table = bmsim.design(scale_with_moves(moves, 3, [1, 2, 2, 7], portfolio=MIXED, **levels), "always")
    assert table.new_relativity[0] < 1 < table.new_relativity[1] == table.new_relativity[2]
    assert (table.new_relativity[3], table.share[3]) == (7, 0)


def test_a_design_gives_the_same_numbers_on_threads(monkeypatch):
    monkeypatch.setattr("bmsim.portfolios.cohorts._STEP_TIME", 1)
    one, two = (bmsim.design(reference("two-kinds"), n_jobs=jobs) for jobs in (1, 2))
    assert two.equals(one)


@pytest.mark.parametrize("top", [2, 6, 1000])
def test_a_design_does_not_hang_on_an_old_relativity_that_deters_every_report(top):
    table = bmsim.design(reference("two-designs").replace({"scale.classes.3.relativity": top}))
    assert table.new_relativity.tolist() == pytest.approx([0.959, 1.207, 1.315, 1.856], abs=1e-3)


def test_a_class_that_is_all_but_empty_follows_its_neighbour():
    """Its old relativity would deter the reports of the class below."""
    moves = [[max(k - 1, 0), min(k + 1, 7)] for k in range(8)]
    steep = scale_with_moves(moves, 0, [1] * 7 + [50], interest=0.04, **{"claims.rate": 0.01})
    assert bmsim.design(steep).new_relativity.tolist() == pytest.approx([1] * 8, abs=2e-3)


def test_cover_for_nothing_gets_a_warning():
    scenario = scale_with_moves([[0, 1], [0, 1]], 1, lapse=0.1)
    with pytest.warns(bmsim.DataWarning, match="class '0' gets a relativity of 0"):
        bmsim.design(scenario, "per-class:0=inf,1=0")


def test_a_class_that_nobody_holds_takes_the_value_of_the_form():
    monotone, linear = (bmsim.design(reference("entry-class"), form=f).new_relativity for f in ("monotone", "linear"))
    assert monotone[2:].tolist() == pytest.approx([1.694] * 2, abs=1e-3)
    assert np.diff(linear) == pytest.approx([linear[1] - linear[0]] * 3)


def test_the_same_loss_ratio_is_that_of_the_old_scale(command):
    old, new = bmsim.portfolio(reference("portfolio")), bmsim.design(reference("portfolio"), loss_ratio="same")
    assert new.loss_ratio.tolist() == pytest.approx([old.share @ old.claims_paid / old.mean_premium[0]] * 6, rel=1e-4)
    assert new.explained_before[0] == pytest.approx(old.explained[0], rel=1e-4)
    assert new.explained[0] == pytest.approx(bmsim.portfolio(new.attrs["scenario"]).explained[0], rel=1e-4)
    assert "--loss-ratio same" in command("design malaysia --policy always").out
    assert "--loss-ratio same" not in command("design malaysia --policy always --loss-ratio same").out


@pytest.fixture(scope="module")
def unlimited():
    return bmsim.design(reference("portfolio"), loss_ratio=0.7)


def test_limits_that_do_not_bind_change_nothing(unlimited):
    table = bmsim.design(reference("portfolio"), loss_ratio=0.7, between=(0.01, 50), max_change=4)
    assert table.equals(unlimited)


def test_an_anchor_changes_no_premium(unlimited):
    table = bmsim.design(reference("portfolio"), loss_ratio=0.7, anchor=3)
    assert table.new_relativity[3] == 1
    assert table.new_premium.tolist() == pytest.approx(unlimited.new_premium.tolist(), rel=1e-12)
    assert table.attrs["scenario"].scale.base_premium == pytest.approx(unlimited.new_premium[3])


def test_what_a_cap_leaves_unpaid_is_spread_in_proportion():
    """Denuit et al. (2007), Table 4.5, has 62.4, 130.2, 142.9, 207.7, 241.4 and 309.1 per cent."""
    table = bmsim.design(reference("portfolio"), "always", between="0.5,2")
    published = np.array([0.624, 1.302, 1.429])
    loading = (1 - 2 * table.share[3:].sum()) / (table.share[:3] @ published)
    assert table.new_relativity.tolist() == pytest.approx([*loading * published, 2, 2, 2], abs=2e-3)


@pytest.mark.parametrize(
    "limits",
    [
        {"between": (0.8, 1.6)},
        {"between": (0.6, 1.2), "anchor": 2},
        {"step": 0.05},
        {"step": 0.1, "anchor": 1, "between": (0.5, 2)},
        {"max_change": 0.2},
        {"max_change": 0.25, "anchor": 2, "between": (0.4, 1.8), "step": 0.01, "form": "monotone"},
        {"between": (0.7, 2), "form": "linear"},
        {"max_change": 0.25, "anchor": 0, "form": "linear"},
    ],
    ids=str,
)
def test_a_filed_tariff_meets_its_limits_and_is_the_one_to_which_drivers_respond(limits, unlimited):
    table = bmsim.design(reference("portfolio"), loss_ratio=0.7, **limits)
    new = table.new_relativity.to_numpy()
    assert not np.allclose(table.new_premium, unlimited.new_premium, rtol=1e-3)

    low, high = limits.get("between", (0, np.inf))
    assert low <= new.min() <= new.max() <= high
    assert (table.new_premium / table.premium - 1).abs().max() <= limits.get("max_change", np.inf) + 1e-9
    if "anchor" in limits:
        assert new[limits["anchor"]] == 1
    if "step" in limits:
        assert new / limits["step"] == pytest.approx(np.round(new / limits["step"]), abs=1e-9)
    if limits.get("form") == "linear":
        assert np.diff(new, 2) == pytest.approx(0, abs=1e-9)
    if limits.get("form") == "monotone":
        assert (np.diff(new) >= 0).all()

    again = bmsim.portfolio(table.attrs["scenario"])
    assert table.share.tolist() == pytest.approx(again.share.tolist(), abs=2e-5)
    assert table.loss_ratio.tolist() == pytest.approx(again.loss_ratio.tolist(), rel=2e-4)
    assert again.share @ again.claims_paid / again.mean_premium[0] == pytest.approx(0.7, abs=1e-4)


def test_the_fixed_point_is_found_under_the_limits_and_not_clipped_afterwards(unlimited):
    table = bmsim.design(reference("portfolio"), loss_ratio=0.7, between=(0.5, 1.8))
    free = table[table.new_relativity < 1.8]
    assert 1 < len(free) < 6
    assert free.loss_ratio.tolist() == pytest.approx([free.loss_ratio[0]] * len(free), rel=1e-4)
    assert (table.loss_ratio[len(free) :] > free.loss_ratio[0]).all()


def test_each_rounded_relativity_is_the_step_nearest_to_what_its_drivers_cost():
    table = bmsim.design(reference("portfolio"), step=0.1)
    cost = table.loss_ratio * table.new_premium
    assert (table.new_relativity - cost / (table.share @ cost)).abs().max() <= 0.05
    assert table.base_premium[0] == 400


def test_without_a_loss_ratio_the_mean_premium_gives_way_to_a_cap_on_changes():
    with pytest.warns(bmsim.DataWarning, match="every premium rises as far as it may"):
        table = bmsim.design(reference("portfolio"), max_change=0.1)
    assert table.new_premium.tolist() == pytest.approx((1.1 * table.premium).tolist())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--max-change 0.05 --loss-ratio 0.2", "--max-change 0.05, --loss-ratio 0.2 cannot all be met: the nearest"),
        ("--max-change 0.05 --between 0.5,2", "--between 0.5,2, --max-change 0.05 cannot all be met"),
        ("--max-change 0.05 --between 0.5,2 --anchor 2", "leave no premium for class"),
        ("--max-change 0.01 --step 0.25", "no multiple of the step"),
        ("--max-change 0.01 --form linear", "no straight line"),
        ("--between 1.5,3", "relativities have a mean of 1"),
        ("--between 50,200 --anchor 0", "--anchor 0 has a relativity of 1"),
        ("--anchor 0 --step 0.3", "no multiple of the step"),
        ("--anchor top", "unknown level 'top'"),
        ("--between 2,0.5", "the lower first"),
        ("--between 0.5", "as 0.5,2"),
        ("--between 0.5,nan", "two finite numbers"),
        ("--step 5", "Write 5% as 0.05"),
        ("--step 0", "--step"),
        ("--max-change 10", "Write 10% as 0.1"),
        ("--max-change -0.1", "0 or more"),
    ],
)
def test_limits_that_cannot_be_met_are_an_error_that_names_them(command, options, message):
    run = command(f"design --policy always {options}", DATA / "reference" / "portfolio.toml")
    assert run.status == 2
    assert message in " ".join(run.err.split())


def test_a_class_risk_is_priced():
    """Without mixing every driver is alike, so a class costs what its own risk says."""
    scenario = reference("portfolio").replace({"portfolio": None, "scale.classes.5.risk": 2})
    new = bmsim.design(scenario, "always").new_relativity
    assert (new / new[0]).tolist() == pytest.approx([1, 1, 1, 1, 1, 2], rel=1e-4)


def test_a_trend_is_refused():
    with pytest.raises(bmsim.InputError, match="trend"):
        bmsim.design(reference("portfolio").replace({"claims.trend": [[0, 1], [5, 2]]}), "always")

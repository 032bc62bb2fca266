"""`design`: its premiums, its notes, and tariffs that can be filed. test_portfolio.py holds the published scales."""

import warnings

import pytest

import bmsim
from tests.cases import reference


def test_premiums_are_the_base_premium_times_the_relativity():
    table = bmsim.design(reference("portfolio"), "always", loss_ratio=0.7)
    assert table.premium.tolist() == pytest.approx([249.6, 520.8, 571.6, 830.8, 965.6, 1236.4])
    assert table.share @ table.new_premium == pytest.approx(0.1474 * 1450 / 0.7, rel=1e-4)


def test_with_tariff_groups_a_note_says_that_classes_pay_only_on_average():
    groups = [{"rate": 0.05, "weight": 1}, {"rate": 0.3, "weight": 1}]
    with pytest.warns(bmsim.DataWarning, match="only on average") as notes:
        table = bmsim.design(reference("portfolio").replace({"portfolio.groups": groups}), "always")
    assert f"from {table.loss_ratio.min():.3g} to {table.loss_ratio.max():.3g}" in str(notes[0].message)
    with warnings.catch_warnings(action="error"):
        bmsim.design(reference("portfolio").replace({"portfolio.groups": groups[:1]}), "always")

"""Loss laws, utilities and premium curves against scipy and closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import bmsim
from bmsim.model.losses import as_loss_law
from bmsim.model.premiums import as_curve, paid_to, stack
from bmsim.model.utility import as_utility

LAWS = [
    ({"law": "exponential", "mean": 2}, stats.expon(scale=2), 0.5),
    ({"law": "gamma", "mean": 1, "sd": 2}, stats.gamma(0.25, scale=4), 0.25),
    ({"law": "lognormal", "meanlog": 1, "sdlog": 0.5}, stats.lognorm(0.5, scale=math.e), 0),
    ({"law": "lognormal", "mean": math.exp(0.5), "sd": math.sqrt(math.e**2 - math.e)}, stats.lognorm(1), 0),
    ({"law": "weibull", "shape": 0.7, "scale": 3}, stats.weibull_min(0.7, scale=3), 0),
    ({"law": "weibull", "shape": 2, "scale": 3}, stats.weibull_min(2, scale=3), math.inf),
    ({"law": "pareto", "shape": 3, "scale": 2}, stats.lomax(3, scale=2), 0),
]


@pytest.mark.parametrize(("keys", "frozen", "tail_rate"), LAWS)
def test_a_law_by_name_or_from_scipy_is_the_same_law(keys, frozen, tail_rate):
    levels = np.array([1e-9, 0.01, 0.5, 0.99, 1 - 1e-9])
    for law in (as_loss_law(keys), as_loss_law(frozen)):
        assert law.quantile(levels) == pytest.approx(frozen.ppf(levels), rel=1e-6)
        assert law.survival(1.7) == pytest.approx(frozen.sf(1.7))
        assert law.expectation == pytest.approx(frozen.mean())
        assert law.tail_rate == pytest.approx(tail_rate, rel=1e-6)


@pytest.mark.parametrize(("keys", "frozen", "tail_rate"), LAWS)
def test_draws_follow_the_law(keys, frozen, tail_rate):
    assert stats.kstest(as_loss_law(keys).draw(np.random.default_rng(1), 20_000), frozen.cdf).pvalue > 1e-4


def test_a_weight_stands_for_that_many_values():
    weighted = as_loss_law({"law": "empirical", "values": [5, 1, 2], "weights": [0.5, 0.5, 1]})
    repeated = as_loss_law({"law": "empirical", "values": [2, 1, 2, 5]})
    sizes, levels = np.arange(7) - 0.0, np.arange(8) / 8
    assert weighted.survival(sizes) == pytest.approx(repeated.survival(sizes))
    assert weighted.quantile(levels).tolist() == repeated.quantile(levels).tolist()
    assert weighted.expectation == 2.5


def test_a_scipy_law_with_arrays_as_parameters_is_refused(paper):
    with pytest.raises(bmsim.InputError, match="arrays as parameters"):
        paper.replace({"claims.size": stats.expon(scale=[1, 2])})


def test_a_loss_equal_to_the_barrier_is_not_above_it():
    law = as_loss_law({"law": "empirical", "values": [2, 1, 2, 5]})
    assert law.survival([0, 1, 1.99, 2, 5]) == pytest.approx([1, 0.75, 0.75, 0.25, 0])


@pytest.mark.parametrize(
    ("keys", "wealth", "expected"),
    [
        ({"kind": "exponential", "risk_aversion": 0.5, "floor": -10}, [2, -100], [-1 / math.e, -10]),
        ({"kind": "power", "risk_aversion": 3, "linear_below": 0.5}, [2, 0], [0.375, -1.5 - 8 * 0.5]),
        ({"kind": "power", "risk_aversion": 1, "linear_below": 1}, [math.e, -1], [1, -2]),
    ],
)
def test_utilities_follow_their_formulas(keys, wealth, expected):
    assert as_utility(keys)(wealth) == pytest.approx(expected)


@pytest.mark.parametrize("aversion", [0.3, 1, 1 + 1e-10, 3, 12])
def test_scaled_power_utility_keeps_its_digits_at_large_wealth(aversion):
    utility = as_utility({"kind": "power", "risk_aversion": aversion, "linear_below": 1000})
    wealth = np.array([-500, 900, 19_999.99, 20_000, 35_000])
    assert utility.equivalent(utility.scaled(wealth, 20_000), 20_000) == pytest.approx(wealth, rel=1e-11)


@pytest.mark.parametrize("force", [0, 1e-7, 0.3])
@pytest.mark.parametrize(
    ("premium", "rate"),
    [
        (((0.5, 2.0), (1.25, 1.0)), lambda s: np.interp(s, [0.5, 1.25], [2, 1])),
        *((f, f) for f in (lambda s: math.exp(-s), lambda s: np.where(s < 0.7, 2.0, 1.0))),
    ],
)
def test_premiums_add_up_to_their_integral(premium, rate, force):
    premiums = stack([as_curve(premium, "premium", 3.0)], force)
    for clock in (0.2, 0.9, 2.8):
        knots = [k for k in (0.5, 0.7, 1.25) if k < clock]
        expected = integrate.quad(lambda s: rate(s) * math.exp(-force * s), 0, clock, points=knots or None)[0]
        assert paid_to(premiums, np.array([0]), np.array([clock]))[0] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("force", [-0.05, 1e-9, 0.05])
def test_premiums_keep_their_digits_in_short_stays_and_long_ones(force):
    clocks = np.r_[np.geomspace(1e-6, 40, 30), 4.999, 5.001]  # the last two lie where the formula changes
    premiums = stack([as_curve(((0.0, 1.0), (40.0, 9.0)), "premium", 40.0)], force)
    expected = [integrate.quad(lambda s: (1 + s / 5) * math.exp(-force * s), 0, clock)[0] for clock in clocks]
    np.testing.assert_allclose(paid_to(premiums, np.zeros(clocks.size, int), clocks), expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("optimul", "Did you mean 'optimal'"),
        ("constant:-1", "0 or more"),
        ("constant:nan", "0 or more"),
        ("per-class:C1=0.3", "'C2' has no barrier"),
        ("per-class:C1=0.3,C3=1", "unknown class 'C3'"),
        (lambda t: t, "argument 't'"),
        (lambda time: time - 1, "must be 0 or more"),
        (lambda time: [1, 2, 3], "a number for each entry"),
        (None, "a policy is a name"),
        (True, "must be a number"),
        (-0.3, "0 or more"),
    ],
)
def test_bad_policies_are_refused(paper, policy, message):
    with pytest.raises(bmsim.InputError, match=message):
        bmsim.solve(paper, policy)


def test_a_premium_collected_on_one_day_is_not_missed():
    curve = as_curve(lambda s: np.where((s % 1 >= 0.3) & (s % 1 < 0.3 + 1 / 365), 365.0, 0.0), "premium", 5.0)
    assert paid_to(stack([curve], 0.0), np.array([0]), np.array([5.0]))[0] == pytest.approx(5, abs=1e-5)


@pytest.mark.parametrize(
    ("frozen", "aversion", "infinite"),
    [
        (stats.expon(), 1, True),
        (stats.gamma(40), 0.999, False),
        (stats.invgauss(1), 0.5, False),
        (stats.invgauss(1), 0.501, True),
        (stats.weibull_min(0.995), 0.1, True),
        (stats.invweibull(0.4), 0, True),
        (stats.lomax(1), 0, True),
        (stats.lomax(1.01), 0, False),
        (stats.lognorm(3), 0, False),
    ],
)
def test_the_tail_of_a_scipy_law_decides_which_moments_exist(frozen, aversion, infinite):
    assert as_loss_law(frozen).infinite_moment(aversion) == infinite

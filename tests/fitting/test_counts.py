import numpy as np
import pytest
from scipy import optimize, stats

from bmsim.fitting.counts import Counts, estimate_frequency, frequency_table
from tests.fitting.test_likelihood import hessian

RATE, SHAPE = 0.4, 1.5


def book(seed, policies=3000, shape=SHAPE):
    generator = np.random.default_rng(seed)
    years = generator.choice([0.25, 0.5, 1.0], policies)
    factors = generator.gamma(shape, 1 / shape, policies) if shape < np.inf else 1
    return generator.poisson(RATE * years * factors).astype(float), years


def counts_of(claims, years, open_from=np.inf):
    upper = np.where(claims >= open_from, np.inf, claims)
    return Counts.of(np.minimum(claims, open_from), upper, years, np.ones(claims.size))


@pytest.mark.parametrize("open_from", [np.inf, 2])
def test_a_general_optimiser_finds_the_same_negative_binomial(open_from):
    claims, years = book(1)
    years = years * np.random.default_rng(2).uniform(0.9, 1, years.size)

    def cost(logs):
        shape, rate = np.exp(logs)
        law = stats.nbinom(shape, shape / (shape + rate * years))
        return -np.where(claims < open_from, law.logpmf(claims), law.logsf(open_from - 1)).sum()

    shape, rate = np.exp(optimize.minimize(cost, [0.5, -1], method="Nelder-Mead", options={"xatol": 1e-7}).x)
    found = estimate_frequency(counts_of(claims, years, open_from))
    assert found.shape == pytest.approx(shape, rel=1e-5)
    assert found.rate == pytest.approx(claims.sum() / years.sum() if open_from == np.inf else rate, rel=1e-6)


def negative_binomial(claims, years, shape, rate):
    return stats.nbinom.logpmf(claims, shape, shape / (shape + rate * years)).sum()


def test_standard_errors_are_those_of_the_information_and_of_a_sum_of_counts():
    """`studies/fit_coverage.py` shows how often they cover the truth."""
    claims, years = book(1)
    found = estimate_frequency(counts_of(claims, years))
    curvature = hessian(lambda at: negative_binomial(claims, years, *at), np.array([found.shape, found.rate]))
    assert found.shape_se == pytest.approx(np.sqrt(np.linalg.inv(-curvature)[0, 0]), rel=5e-3)
    variances = stats.nbinom.var(found.shape, found.shape / (found.shape + found.rate * years))
    assert found.rate_se == pytest.approx(np.sqrt(variances.sum()) / years.sum())
    assert abs(found.shape - SHAPE) < 3 * found.shape_se


def test_mixing_is_shown_only_where_it_lowers_the_aic():
    """One more parameter must gain more than 1 in the log-likelihood. These counts lie on both sides of that."""
    gains = []
    for twos in (14, 16, 18, 21):
        claims = np.repeat([0.0, 1, 2], [850, 130, twos])
        years = np.ones(claims.size)
        best = optimize.minimize_scalar(
            lambda shape, claims=claims: -negative_binomial(claims, 1, shape, claims.mean()), bounds=(0.1, 100)
        )
        gains.append(-best.fun - stats.poisson.logpmf(claims, claims.mean()).sum())
        found = estimate_frequency(counts_of(claims, years))
        assert found.aic_gain == pytest.approx(2 * gains[-1] - 2, abs=1e-6)
        assert np.isnan(found.shape) == (gains[-1] < 1)
    assert 0 < min(gains) < 1 < max(gains)


def test_a_table_of_none_or_some_gives_the_poisson_rate_and_no_shape():
    found = estimate_frequency(Counts.of(np.array([0.0, 1]), np.array([0, np.inf]), np.ones(2), np.array([900.0, 100])))
    assert found.rate == pytest.approx(-np.log(0.9))
    assert found.rate_se == pytest.approx(np.sqrt(0.1 / 0.9 / 1000), rel=1e-5)
    assert np.isnan(found.shape)


def test_expected_frequencies_are_those_of_each_law():
    claims, years = book(1)
    counts = counts_of(claims, years)
    found = estimate_frequency(counts)
    table = frequency_table(counts, found)
    assert table["observed"] == np.bincount(claims.astype(int)).tolist()
    assert table["Poisson"][0] == pytest.approx(np.exp(-found.rate * years).sum())
    assert table["negative binomial"][0] == pytest.approx(
        ((1 + found.rate * years / found.shape) ** -found.shape).sum()
    )
    assert sum(table["negative binomial"]) == pytest.approx(claims.size)

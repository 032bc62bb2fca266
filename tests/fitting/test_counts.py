import numpy as np
import pytest
from scipy import optimize, stats

from bmsim.fitting.counts import Counts, estimate_frequency, frequency_table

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


def test_intervals_cover_the_rate_and_the_shape():
    found = [estimate_frequency(counts_of(*book(seed, 20_000))) for seed in range(200)]
    rate = np.mean([abs(each.rate - RATE) < 1.96 * each.rate_se for each in found])
    shape = np.mean([abs(each.shape - SHAPE) < 1.96 * each.shape_se for each in found])
    assert 0.90 <= rate <= 0.99
    assert 0.90 <= shape <= 0.99


def test_poisson_counts_show_mixing_only_as_often_as_the_aic_errs():
    """The statistic is 0 half of the time, and otherwise chi-squared with one degree of freedom."""
    chance, seeds = stats.chi2(1).sf(2) / 2, 200
    mixed = [not np.isnan(estimate_frequency(counts_of(*book(seed, shape=np.inf))).shape) for seed in range(seeds)]
    assert abs(np.mean(mixed) - chance) < 4 * np.sqrt(chance * (1 - chance) / seeds)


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

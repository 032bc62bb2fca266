"""Claims that each have a threshold of their own, against closed forms and the truth behind generated claims."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bmsim
from tests.evaluation.test_fit_forms import law, same_fit
from tests.fitting.test_likelihood import hessian

RATE, MEAN = 0.6, 1000


def book(seed, policies):
    """A row a policy, whose losses are exponential."""
    generator = np.random.default_rng(seed)
    deductibles = generator.choice([0, 500, 1500], policies)
    counts = generator.poisson(RATE * np.exp(-deductibles / MEAN))
    totals = counts * deductibles + generator.gamma(counts, MEAN)
    return pd.DataFrame({"d": deductibles, "k": counts, "years": 1, "amount": totals})


@pytest.fixture(scope="module")
def claims():
    return book(1, 2000).query("k == 1")[["d", "amount"]]


@pytest.fixture(scope="module")
def table(claims):
    return bmsim.fit(claims, reported_above="d", exposure=1000)


def test_the_exponential_law_has_closed_forms(claims, table):
    """The mean is that of the excesses, and a claim stands for exp(d / mean) losses."""
    row = law(table, "exponential")
    mean = (claims["amount"] - claims["d"]).mean()
    losses = np.exp(claims["d"] / mean)
    assert (row["mean"], row["rate"]) == pytest.approx((mean, losses.sum() / 1000), rel=1e-6)
    from_the_mean = (losses * claims["d"] / mean).sum() / np.sqrt(len(claims))
    assert row["rate_se"] == pytest.approx(np.hypot(np.sqrt((losses**2).sum()), from_the_mean) / 1000, rel=1e-4)


def test_two_parameters_have_the_maximum_and_the_errors_of_the_likelihood(claims, table):
    def log_likelihood(parameters):
        weibull = stats.weibull_min(parameters[0], scale=parameters[1])
        return (weibull.logpdf(claims["amount"]) - weibull.logsf(claims["d"])).sum()

    best = optimize.minimize(lambda at: -log_likelihood(at), [1, MEAN], method="Nelder-Mead").x
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian(log_likelihood, best))))
    row = law(table, "weibull")
    assert list(row["parameters"].values()) == pytest.approx(best, rel=1e-4)
    assert list(row["parameters_se"].values()) == pytest.approx(errors, rel=1e-3)


def test_claims_are_compared_with_the_mixture_of_their_own_laws(claims, table):
    row = law(table, "exponential")

    def mixture(amounts):
        return stats.expon(claims["d"], row["mean"]).cdf(np.reshape(amounts, (-1, 1))).mean(axis=1)

    assert row["ks"] == pytest.approx(stats.ks_1samp(claims["amount"], mixture).statistic)
    quantiles = table.attrs["quantiles"]
    ranks = np.searchsorted(np.sort(claims["amount"]), quantiles["observed"])
    assert mixture(quantiles["exponential"]) == pytest.approx((ranks + 0.5) / len(claims))


def test_the_rate_of_policies_counts_those_with_several_claims_at_their_own_threshold():
    policies = book(1, 2000)
    row = law(bmsim.fit(policies, reported_above="d", count="k", exposure="years"), "exponential")
    assert row["rate"] == pytest.approx((policies["k"] * np.exp(policies["d"] / row["mean"])).mean())
    assert abs(row["rate"] - RATE) < 3 * row["rate_se"]


def test_a_column_of_one_value_is_that_number(claims):
    options = {"exposure": 1000, "amount": "amount"}
    assert same_fit(
        bmsim.fit(claims.assign(d=300), reported_above="d", **options), bmsim.fit(claims, reported_above=300, **options)
    )


def test_payments_after_a_deductible_are_in_doubt_and_words_are_refused(claims):
    paid = claims.assign(amount=claims["amount"] - claims["d"]).head(60)
    assert "add that back" in bmsim.fit(paid, reported_above="d").attrs["doubts"][0]
    with pytest.raises(bmsim.InputError, match="'d' holds no number"):
        bmsim.fit(claims.assign(d="none"), reported_above="d")

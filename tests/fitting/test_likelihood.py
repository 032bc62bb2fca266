"""Fits to points and intervals, against scipy's laws and optimisers and against the truth.

How often the intervals cover the truth takes many fits to see: `studies/fit_coverage.py` does that.
"""

import numpy as np
import pytest
from scipy import optimize, stats

from bmsim.fitting import diagnostics, laws
from bmsim.fitting.counts import poisson_frequency
from bmsim.fitting.likelihood import estimate
from bmsim.fitting.ranking import law_rows
from bmsim.fitting.sample import SizeSample
from tests.evaluation.test_fit import LAWS

FITTED = {law.name: law for law in laws.LAWS}
THRESHOLD, LIMIT = 200, 3000
EDGES = np.array([THRESHOLD, 350, 500, 750, 1000, 1500, 2000, LIMIT, np.inf])
RATE, YEARS = 0.2, 10_000


def observed(law, seed, banded):
    """Losses above the threshold, capped at the limit. Of a share `banded`, only the band is known."""
    make, true = LAWS[law]
    generator = np.random.default_rng(seed)
    losses = make(**true).rvs(generator.poisson(RATE * YEARS), random_state=generator)
    losses = losses[losses > THRESHOLD]
    band, vague = np.searchsorted(EDGES, losses), (generator.random(losses.size) < banded) | (losses > LIMIT)
    return np.where(vague, EDGES[band - 1], losses), np.where(vague, EDGES[band], losses)


def sample_of(lower, upper):
    return SizeSample.of(lower, upper, np.ones(lower.size), THRESHOLD)


def log_likelihood(law, parameters, lower, upper):
    distribution = LAWS[law][0](*parameters)
    exact = lower == upper
    above = distribution.sf(EDGES)
    bands = above[np.searchsorted(EDGES, lower[~exact])] - above[np.searchsorted(EDGES, upper[~exact])]
    return distribution.logpdf(lower[exact]).sum() + np.log(bands).sum() - lower.size * np.log(above[0])


def hessian(function, at):
    steps = np.diag(1e-3 * at)

    def second(h, k):
        return (function(at + h + k) - function(at + h - k) - function(at - h + k) + function(at - h - k)) / 4

    return np.array([[second(h, k) / (h.sum() * k.sum()) for k in steps] for h in steps])


@pytest.mark.parametrize("banded", [0, 0.5, 1])
@pytest.mark.parametrize("law", LAWS)
def test_a_general_optimiser_finds_the_same_maximum_and_curvature(law, banded):
    lower, upper = observed(law, 1, banded)
    true = LAWS[law][1]
    best = optimize.minimize(
        lambda logs: -log_likelihood(law, np.exp(logs), lower, upper),
        np.log(list(true.values())),
        method="Nelder-Mead",
        options={"xatol": 1e-7},
    )
    covariance = np.linalg.inv(-hessian(lambda at: log_likelihood(law, at, lower, upper), np.exp(best.x)))
    sample = sample_of(lower, upper)
    found = estimate(FITTED[law], sample)
    assert [found.parameters[key] for key in true] == pytest.approx(np.exp(best.x), rel=1e-5)
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert [found.parameters_se[key] for key in true] == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)

    def log_reported(parameters):
        return LAWS[law][0](*parameters).logsf(THRESHOLD)

    (row,) = law_rows([found], sample, poisson_frequency(sample.n, YEARS))
    rate = sample.n / YEARS / np.exp(log_reported(np.exp(best.x)))
    slope = optimize.approx_fprime(np.exp(best.x), log_reported, 1e-6 * np.exp(best.x))
    rate_se = rate * np.sqrt(1 / sample.n + slope @ covariance @ slope)
    assert (row["rate"], row["rate_se"]) == pytest.approx((rate, rate_se), rel=1e-3)
    assert abs(row["rate"] - RATE) < 4 * row["rate_se"]


def test_exact_amounts_have_the_textbook_standard_errors():
    amounts = np.random.default_rng(1).lognormal(6, 1.2, 500)
    sample, sdlog = SizeSample.of(amounts, amounts, np.ones(500)), np.log(amounts).std()
    assert estimate(FITTED["exponential"], sample).parameters_se == pytest.approx({"mean": amounts.mean() / 500**0.5})
    errors = {"meanlog": sdlog / 500**0.5, "sdlog": sdlog / 1000**0.5}
    assert estimate(FITTED["lognormal"], sample).parameters_se == pytest.approx(errors, rel=1e-5)


@pytest.mark.parametrize(
    ("lower", "upper"),
    [([0, 250], [250, np.inf]), ([0, 250], [250, 500]), ([100, 200], [np.inf, np.inf]), ([0, 0], [100, 200])],
)
def test_two_bands_cannot_settle_two_parameters(lower, upper):
    sample = SizeSample.of(np.array(lower, float), np.array(upper, float), np.array([60.0, 40.0]))
    for law in ("gamma", "lognormal", "weibull", "pareto"):
        found = estimate(FITTED[law], sample)
        assert found.fault, law
        assert np.isnan(list(found.parameters_se.values())).all()


@pytest.mark.parametrize(("lower", "upper"), [([100, 200], [np.inf, np.inf]), ([0, 0], [100, 200])])
def test_bands_open_on_one_side_cannot_settle_even_a_mean(lower, upper):
    sample = SizeSample.of(np.array(lower, float), np.array(upper, float), np.array([60.0, 40.0]))
    assert estimate(FITTED["exponential"], sample).fault


def test_bands_are_compared_with_a_law_at_their_edges():
    sample = SizeSample.of(np.array([0, 100.0, 300]), np.array([100, 300, np.inf]), np.array([50.0, 20, 30]))
    found = estimate(FITTED["exponential"], sample)
    law = stats.expon(scale=found.parameters["mean"])
    assert diagnostics.ks_distance(found, sample) == pytest.approx(np.abs(law.cdf([100, 300]) - [0.5, 0.7]).max())
    expected = {"observed": [100, 300], "exponential": pytest.approx(law.ppf([0.5, 0.7]))}
    assert diagnostics.quantiles([found], sample) == expected

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from bmsim.errors import InputError
from bmsim.evaluation.fit import fit

# Each law from its keys in a scenario, and true values for them.
LAWS = {
    "exponential": (lambda mean: stats.expon(scale=mean), {"mean": 900}),
    "gamma": (lambda mean, sd: stats.gamma((mean / sd) ** 2, scale=sd**2 / mean), {"mean": 900, "sd": 600}),
    "lognormal": (
        lambda meanlog, sdlog: stats.lognorm(sdlog, scale=np.exp(meanlog)),
        {"meanlog": 6.5, "sdlog": 1.2},
    ),
    "weibull": (lambda shape, scale: stats.weibull_min(shape, scale=scale), {"shape": 0.7, "scale": 900}),
    "pareto": (lambda shape, scale: stats.lomax(shape, scale=scale), {"shape": 2.5, "scale": 1500}),
}
POLICIES = {"amount": "cost", "count": "claims", "exposure": "years"}


def draw(law, n, seed=1):
    make, true = LAWS[law]
    return make(**true).rvs(n, random_state=np.random.default_rng(seed))


def fit_amounts(amounts, **options):
    return fit(pd.DataFrame({"loss": amounts}), **options).set_index("law")


def policies(*rows):
    return pd.DataFrame(rows, columns=["years", "claims", "cost"])


def notes(table):
    return "\n".join(table.attrs["notes"])


def log_densities(law, parameters, amounts, threshold):
    distribution = LAWS[law][0](*parameters)
    return distribution.logpdf(amounts) - distribution.logsf(threshold)


def slopes(function, at):
    return np.array([(function(at + h) - function(at - h)) / (2 * h.sum()) for h in np.diag(1e-5 * at)])


@pytest.mark.parametrize("law", LAWS)
def test_a_truncated_fit_recovers_the_law_and_the_rate(law):
    years, rate, threshold = 100_000, 0.2, 300
    make, true = LAWS[law]
    losses = draw(law, np.random.default_rng(2).poisson(rate * years))
    seen = losses[losses > threshold]
    row = fit_amounts(seen, reported_above=threshold, exposure=years).loc[law]

    truth = np.array(list(true.values()), dtype=float)
    scores = slopes(lambda p: log_densities(law, p, seen, threshold), truth)
    covariance = np.linalg.inv(scores @ scores.T)
    found = np.array([row["parameters"][key] for key in true])
    assert row["converged"]
    assert np.all(abs(found - truth) < 4 * np.sqrt(np.diag(covariance)))
    gradient = slopes(lambda p: make(*p).logsf(threshold), truth)
    assert abs(np.log(row["rate"] / rate)) < 4 * np.sqrt(1 / len(seen) + gradient @ covariance @ gradient)


@pytest.mark.parametrize("threshold", [0, 300])
@pytest.mark.parametrize("law", LAWS)
def test_a_general_optimiser_finds_the_same_maximum(law, threshold):
    seen = np.array([loss for loss in draw(law, 500).round(1) if loss > threshold])
    true = LAWS[law][1]
    best = optimize.minimize(
        lambda logs: -log_densities(law, np.exp(logs), seen, threshold).sum(),
        np.log(list(true.values())),
        method="Nelder-Mead",
        options={"xatol": 1e-7},
    )
    table = fit_amounts(seen, reported_above=threshold)
    assert table.loc[law, "parameters"] == pytest.approx(dict(zip(true, np.exp(best.x), strict=True)), rel=1e-5)
    assert table.loc[law, "aic"] == pytest.approx(2 * len(true) + 2 * best.fun, abs=1e-6)
    assert table["aic"].is_monotonic_increasing


@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
def test_the_lognormal_fit_is_the_closed_form_in_any_unit(unit):
    amounts = unit * draw("lognormal", 2000)
    best = fit_amounts(amounts).iloc[0]
    meanlog, sdlog = np.log(amounts).mean(), np.log(amounts).std()
    assert best.name == "lognormal"
    assert best["parameters"] == pytest.approx({"meanlog": meanlog, "sdlog": sdlog}, rel=1e-6)
    assert best["ks"] == pytest.approx(stats.kstest(np.log(amounts), "norm", (meanlog, sdlog)).statistic, abs=1e-6)


def test_pareto_has_no_maximum_for_a_light_tail():
    table = fit_amounts(draw("gamma", 1000))
    assert table.index[~table["converged"]].tolist() == ["pareto"]
    assert table.loc["pareto", "warning"] == "no maximum: the scale runs to infinity"
    assert "pareto" not in table.attrs["quantiles"]


def test_a_truncated_fit_with_no_maximum_gives_no_rate():
    amounts = stats.pareto(1.2).ppf(np.linspace(0.001, 0.999, 500))
    table = fit_amounts(amounts, reported_above=1, exposure=100)
    assert not table.loc["gamma", "converged"]
    assert np.isnan(table.loc["gamma", "rate"])


def test_the_last_law_standing_is_not_passed_off_as_good():
    table = fit_amounts([1] * 50 + [10, 1e3, 1e6], reported_above=1)
    assert table.index[table["converged"]].tolist() == ["exponential"]
    assert "fits far worse than" in table.loc["exponential", "warning"]


def test_claims_that_hug_the_threshold_give_no_infinite_rate():
    table = fit_amounts(np.linspace(1000, 1001, 50), reported_above=1000, exposure=10)
    assert not table.loc["exponential", "converged"]
    assert not np.isinf(table["rate"]).any()


def test_policies_give_the_rate_from_all_rows_and_the_sizes_from_single_claims():
    rows = [(1, 0, 0), (0.5, 1, 100), (1, 1, 300), (0.5, 2, 9000), (1, 1, 0), (0, 1, 200), (1, 0, 50)]
    table = fit(policies(*rows), **POLICIES).set_index("law")
    assert table.loc["exponential", "parameters"] == {"mean": 200}
    assert (table["n"] == 3).all()
    assert (table["rate"] == 5 / 5).all()
    for part in [
        "3 of 7 rows, the single-claim",
        "2 or more",
        "amount but no claim",
        "rate where 'years' is zero",
    ]:
        assert part in notes(table)


def test_claims_below_the_threshold_leave_both_the_sizes_and_the_count():
    rows = [(1, 1, 50), (1, 1, 100), (1, 1, 300), (1, 2, 800), (1, 0, 0)]
    row = fit(policies(*rows), **POLICIES, reported_above=100).set_index("law").loc["exponential"]
    assert row["parameters"] == {"mean": 100}
    assert row["rate"] == pytest.approx(4 / 5 * np.e)


def test_a_file_and_a_dataframe_agree(tmp_path):
    frame = policies((0.5, 1, 1.234), (1, 1, 2.345), (1, 0, 0), (0.25, 1, 7.5))
    frame.to_csv(tmp_path / "policies.csv", sep=";", decimal=",", index=False)
    pd.testing.assert_frame_equal(fit(tmp_path / "policies.csv", **POLICIES), fit(frame, **POLICIES))


def test_notes_on_the_rate_heaps_and_small_losses():
    amounts = draw("lognormal", 900)
    smooth, heaped = fit_amounts(amounts), fit_amounts([*amounts, *[500] * 100])
    assert smooth["rate"].isna().all()
    assert "no exposure" in notes(smooth)
    assert "understate small losses" in notes(smooth)
    assert "heap" not in notes(smooth)
    assert "100 claims (10.0%) at 500" in notes(heaped)


def test_the_quantiles_are_those_of_the_truncated_law():
    exact = 100 + stats.expon(scale=50).ppf((np.arange(40) + 0.5) / 40)
    table = fit_amounts(exact, reported_above=100)
    stretch = table.loc["exponential", "parameters"]["mean"] / 50
    assert table.attrs["quantiles"]["observed"] == exact.tolist()
    assert table.attrs["quantiles"]["exponential"] == pytest.approx(100 + stretch * (exact - 100))


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([(1, 1, 5), (1, 1, 5)], {}, "amounts that differ"),
        ([(1, 0, 0), (1, 2, 5)], {}, "no usable amounts"),
        ([(1, 1, 5), (1, 0.5, 6)], {}, "'claims' is not a whole number .position 1"),
        ([(1, 1, 5), (1, 1, 6), *[(1, None, 0)] * 3], {}, "Write 0 for a policy with no claim"),
        ([(0, 1, 5), (0, 1, 6)], {}, "no exposure in 'years'"),
        ([(1, 1, 5), (1, 1, 6)], {"reported_above": 10}, "no usable amounts.*below --reported-above 10"),
        ([(1, 1, 5), (1, 1, 6)], {"reported_above": np.nan}, "--reported-above is nan"),
        ([(1, 1, 5), (1, 1, 6)], {"count": None}, "give --count too"),
        ([(1, 1, 5), (1, 1, 6)], {"count": "cost"}, "a column of their own"),
        ([(1, 1, 5), (1, 1, 6)], {"exposure": -1}, "must be above 0"),
    ],
)
def test_refusals(rows, options, message):
    with pytest.raises(InputError, match=message):
        fit(policies(*rows), **POLICIES | options)


@pytest.mark.parametrize("kind", [list, np.array, pd.Series])
def test_plain_amounts_can_be_fitted(kind):
    table = fit(kind([100.0, 200.0, 350.0, 900.0, 40.0, 90.0])).set_index("law")
    assert table.parameters["exponential"]["mean"] == pytest.approx(280)

"""How often do the intervals of `fit` cover the truth? Each is the estimate with 1.96 standard errors either way.

python -m studies.fit_coverage [SAMPLES]
"""

import sys
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats

import bmsim
from bmsim.fitting import ranking
from studies.common import save_table

RATE = 0.2
YEARS = 10_000
MIXING_SHAPE = 1.5
EDGES = np.array([200, 350, 500, 750, 1000, 1500, 2000, 3000, np.inf])  # The first is the threshold.
DEDUCTIBLES = [0, 250, 750]
LAWS = {
    "exponential": (stats.expon(scale=800), {"mean": 800}),
    "gamma": (stats.gamma(2.25, scale=400), {"mean": 900, "sd": 600}),
    "lognormal": (stats.lognorm(1.1, scale=np.exp(6.5)), {"meanlog": 6.5, "sdlog": 1.1}),
    "weibull": (stats.weibull_min(0.8, scale=700), {"shape": 0.8, "scale": 700}),
    "pareto": (stats.lomax(2.5, scale=1200), {"shape": 2.5, "scale": 1200}),
}

Errors = dict[str, float]  # Of each quantity, in its own standard errors.


def banded(law: str, rng: np.random.Generator) -> Errors:
    """Losses above a threshold, of which only the band is known. The top band has no end."""
    losses = LAWS[law][0].rvs(rng.poisson(RATE * YEARS), random_state=rng)
    bands = pd.DataFrame({"from": EDGES[:-1], "to": EDGES[1:], "claims": np.histogram(losses, EDGES)[0]})
    table = bmsim.fit(bands, lower="from", upper="to", weight="claims", reported_above=EDGES[0], exposure=YEARS)
    return errors_of(table, law)


def own_deductibles(law: str, rng: np.random.Generator) -> Errors:
    losses = LAWS[law][0].rvs(rng.poisson(RATE * YEARS), random_state=rng)
    claims = pd.DataFrame({"loss": losses, "deductible": rng.choice(DEDUCTIBLES, losses.size)})
    return errors_of(bmsim.fit(claims.query("loss > deductible"), reported_above="deductible", exposure=YEARS), law)


def mixed_counts(rng: np.random.Generator) -> Errors:
    years = rng.choice([0.25, 0.5, 1.0], 2 * YEARS)
    factors = rng.gamma(MIXING_SHAPE, 1 / MIXING_SHAPE, years.size)
    policies = pd.DataFrame({"years": years, "claims": rng.poisson(RATE * years * factors)})
    alike = policies.value_counts().rename("policies").reset_index()
    row = bmsim.fit(alike, count="claims", exposure="years", weight="policies").iloc[0]
    return {
        "rate": (row["rate"] - RATE) / row["rate_se"],
        "mixing_shape": (row["mixing_shape"] - MIXING_SHAPE) / row["mixing_shape_se"],
    }


def errors_of(table: pd.DataFrame, law: str) -> Errors:
    row = table.set_index("law").loc[law]
    errors = {key: (row["parameters"][key] - true) / row["parameters_se"][key] for key, true in LAWS[law][1].items()}
    return errors | {"rate": (row["rate"] - RATE) / row["rate_se"]}


def coverage(data: str, law: str, samples: list[Errors]) -> Iterator[dict[str, Any]]:
    """A fit with no estimate counts as a miss."""
    for quantity, errors in pd.DataFrame(samples).items():
        covered = (errors.abs() < 1.96).mean()
        yield {"data": data, "law": law, "quantity": quantity, "covered": covered, "median_error": errors.median()}


def main(samples: int = 200) -> None:
    rng = np.random.default_rng(1)
    rows = list(coverage("counts", "negative binomial", [mixed_counts(rng) for _ in range(samples)]))
    for data, draw in (("bands", banded), ("own deductibles", own_deductibles)):
        for law in LAWS:
            only_the_true_law = [each for each in ranking.LAWS if each.name == law]  # The others would only take time.
            with mock.patch.object(ranking, "LAWS", only_the_true_law):
                rows += coverage(data, law, [draw(law, rng) for _ in range(samples)])
    save_table(pd.DataFrame(rows), "fit_coverage")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
